"""Expressions against the same operators built with QuTiP."""

import math

import numpy as np
import pytest
import qutip as qt

from dbctrl.errors import InputError
from dbctrl.tasks.language.device import DeviceReader
from dbctrl.tasks.language.scalars import value_of

X, Y, Z, ONE = qt.sigmax(), qt.sigmay(), qt.sigmaz(), qt.qeye(2)
A = qt.destroy(5)
MIXED = {"qubit": 2, "cavity": 5}


def evaluate(text, subsystems=1, **parameters):
    reader = DeviceReader({"subsystems": subsystems, **parameters})
    with reader.blaming("hamiltonian", text):
        return reader.value(text)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*3 - 4/8", 6.5),
        ("8/4/2 - 1 - 1", -1),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("7E-1 + 1e-3 + .5 + 2.", 3.201),
        ("2×π·3² − 1", 18 * math.pi - 1),
        ("(1 + 2i)*conj(1 + 2j) + i^2", 4),
        ("real(exp(i*pi/3)) + imag(3i) + imag(4) + abs(3 + 4i)", 8.5),
        ("step(0) + step(-1e-9) + min(1, 2) + max(1, 2) + mod(-1, 3)", 6),
        ("sum(k^2 for k in 1..4) + product(k for k in 1..4)", 54),
        ("sum(k for k in 2..1) + product(k for k in 2..1)", 1),
        ("sum(sum(j for j in 1..k) for k in 1..3)", 10),
        ("<+|*X*|+> + <0||1>", 1),
    ],
)
def test_numbers(text, value):
    assert evaluate(text) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "subsystems", "expected"),
    [
        ("X + 2*Y - Z/2 + 3", 1, X + 2 * Y - Z / 2 + 3),
        ("1 - Z", 1, 1 - Z),
        ("sm", 1, (X - 1j * Y) / 2),
        ("sp - sm'", 1, 0 * X),
        ("XIZ", 3, qt.tensor(X, ONE, Z)),
        ("X1*Y[1 + 2] + I", 3, qt.tensor(X, ONE, Y) + 1),
        ("tensor(ZI/2)", 2, qt.tensor(Z, ONE) / 2),
        ("i*comm(X, Y)", 1, -2 * Z),
        ("exp(-i*0.3*Y)", 1, (-0.3j * Y).expm()),
        ("sum(Z[k]*Z[mod(k, 3) + 1] for k in 1..3)", 3, qt.qdiags([3, *[-1] * 6, 3], 0)),
        ("a'^2*a^2 + dag(a)*a - N + a†", [5], A.dag() ** 2 * A**2 + A.dag()),
        ("x^2 + 2*p", [5], qt.position(5) ** 2 + 2 * qt.momentum(5)),
        ("sp[qubit]*a[cavity] + N2", MIXED, (qt.sigmap() & A) + (ONE & qt.num(5))),
        ("on(cavity, |3><1| + a)", MIXED, ONE & (qt.projection(5, 3, 1) + A)),
        ("|13>", MIXED, qt.basis([2, 5], [1, 3])),
        ("|1,11>", [2, 12], qt.basis([2, 12], [1, 11])),
        ("|11>", [12], qt.basis(12, 11)),
        ("1/sqrt(2)|0> - 1/sqrt(2)|1⟩ - |->", 1, 0 * qt.basis(2, 0)),
        ("tensor(on(1, |1>), on(2, exp(a' - a)*|0>))", MIXED, qt.basis(2, 1) & qt.coherent(5, 1)),
        ("unit(|01> - |10>)", 2, qt.singlet_state()),
        ("tensor(|1> for k in 1..3)", 3, qt.basis(8, 7)),
        ("ground(XX + YY + ZZ)", 2, qt.singlet_state()),
        ("mixed", [3], qt.qeye(3) / 3),
        ([[0, "-i"], ["1j", 0]], 1, Y),
        ([0.6, 0.8], 1, qt.Qobj([[0.6], [0.8]])),
        ({"shape": [2, 2], "entries": [[0, 1, 0, -1], [1, 0, 0, 1]]}, 1, Y),
    ],
)
def test_operators_and_kets(text, subsystems, expected):
    matrix = evaluate(text, subsystems).fixed("it").toarray()
    np.testing.assert_allclose(matrix, expected.full(), atol=1e-14)


def test_parameters_may_be_operators_and_functions_in_any_order():
    value = evaluate(
        "on(2, Z*κ) + pair(1, 2)", 2, pair="j, k -> lambda*X[j]*Y[k]", κ="2*lambda", **{"lambda": 3}
    )
    np.testing.assert_allclose(value.fixed("it").toarray(), (6 * (ONE & Z) + 3 * (X & Y)).full())


def test_a_parameter_means_the_same_inside_on():
    with pytest.raises(InputError, match="subsystem 2 has 2 levels, but was given a 4×4"):
        evaluate("on(2, h)", 2, h="Z1")


def test_a_table_is_linear_between_its_points_and_ends_where_they_do():
    formula = evaluate("pulse(t/2)", pulse={"step": 0.5, "values": [0, 2, "-1"]})
    np.testing.assert_allclose(
        value_of(formula, {"t": np.array([0, 0.5, 1.5, 2])}), [0, 1, 0.5, -1]
    )
    with pytest.raises(InputError, match="from 0 to 1, but is needed at 1.5"):
        value_of(formula, {"t": 3.0})


def test_the_ground_state_of_a_large_chain_is_found_sparsely():
    # The transverse-field chain of n spins has E₀ = 1 − 1/sin(π/(4n + 2)).
    chain = "-sum(Z[k]*Z[k+1] for k in 1..10) - sum(X[k] for k in 1..11)"
    energy = evaluate("q'*h*q", 11, h=chain, q="ground(h)")
    assert energy == pytest.approx(1 - 1 / math.sin(math.pi / 46), rel=1e-10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "out of place"),
        ("X1.__class__", "out of place"),
        ("a1.dag()", "a' or dag"),
        ("2 X1", "put \\* between"),
        ("20 ns", "without units"),
        ("0,7", "decimals with a point"),
        ("(X1", "should follow"),
        ("|g>", "write kets as"),
        ("|0,q>", "q is not defined"),
        ("sum(|k,0> for k in 1..2)", "label '2'"),
        ("sum(|k> for k in 10..10)", "label '10'"),
        ("X", "write X1 or X\\[1\\]"),
        ("X3", "no subsystem 3; use 1 to 2"),
        ("XYZ", "3 letters"),
        ("|02>", "label '2'"),
        ("|000>", "3 labels"),
        ("X1 + |00>", "adds"),
        ("|00>*|00>", "multiplies"),
        ("1/X1", "put a number there"),
        ("X1^0.5", "whole powers"),
        ("sqrt(-1)", "sqrt\\(-1\\) has no finite value"),
        ("X1/0", "no finite value"),
        ("1e999", "no finite value"),
        ("max(X1, 1)", "give it numbers"),
        ("cos(1, 2)", "give it 1"),
        ("sqr(2)", "did you mean sqrt"),
        ("n", "number operator is N"),
        ("pi(2)", "no function"),
        ("sum(X[i] for i in 1..2)", "imaginary unit"),
        ("sum(k for k in 1..2.5)", "2.5; make it a whole number"),
        ("sqrt(t*X1 + Z1)", "Hermitian and commute"),
        ("ground(ZZ)", "degenerate"),
        ("unit(0*|00>)", "no finite value"),
        ("(" * 41 + "1" + ")" * 41, "nests over 40"),
        ("-" * 5000 + "1", "nests over 40"),
        ("1+" * 10_000 + "1", "over 20,000 characters"),
        ("X1^1e9", "whole powers"),
        ("9^9^9^9", "no finite value"),
        ("sum(k for k in 1..1e12)", "over 1,000 members"),
        ("tensor(XX for k in 1..100)", "exceeds dimension"),
        ("(cos(t)*X1 + sin(t)*Z1)^20", "varying terms"),
        ("sum(cos(k*t) for k in 1..900)*X1", "too long a formula"),
    ],
    ids=lambda value: value[:25],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message) as caught:
        evaluate(text, 2)
    assert str(caught.value).startswith("task.hamiltonian=") and len(str(caught.value)) < 300


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"f": "g + 1", "g": "2*f"}, "in terms of itself"),
        ({"f": "g(1)", "g": "k -> g(k)"}, "nest over 100"),
        ({"f": "f0"} | {f"f{k}": f"f{k + 1}" for k in range(500)}, "nest over 100"),
        ({"f": "g(g(g(g(g(g(g(g(t))))))))", "g": "k -> k*k*k*k"}, "too long a formula"),
    ],
)
def test_definitions_cannot_run_away(parameters, message):
    with pytest.raises(InputError, match=message):
        evaluate("f", **parameters)


def test_work_is_bounded(monkeypatch):
    monkeypatch.setattr("dbctrl.tasks.language.algebra.MAX_WORK", 1e7)
    with pytest.raises(InputError, match="too much arithmetic"):
        evaluate("sum(sum(sum(1 for j in 1..999) for k in 1..999) for m in 1..999)")


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("sum(sqrt(k+1)*|k><k+1| for k in 0..3)", "a"),
        ("sum(k*|k><k| for k in 0..4)", "N"),
        ("|n><2*n - 4|", "|3><2|"),
    ],
)
def test_a_label_may_be_an_expression(text, same):
    found, wanted = (evaluate(t, [5], n=3).fixed("it").toarray() for t in (text, same))
    assert np.allclose(found, wanted)
