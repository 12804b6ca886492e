"""Each form in which QuTiP takes an operator that depends on time, against QuTiP's reading."""

import copy
import math
import pickle
import warnings

import numpy as np
import pytest
import qutip
import torch

import dbctrl
from dbctrl import Channel, DbctrlWarning, InputError, System
from support.solvers import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:.*(cython|deprecated)")

A = qutip.destroy(3)
N, Q = A.dag() * A, A + A.dag()
X, Z = qutip.sigmax(), qutip.sigmaz()
ARGS = {"w": 1.3, "size": 0.7}
TLIST = np.linspace(0, 2, 9) ** 2 / 2
TIMES = [0.0, 0.37, 1.9, 2.5]

HERMITIAN = {
    "string": [N, [Q, "size * cos(w*t) * erf(t) + np.tanh(t) * (t > 1)"]],
    "args as a whole": [N, [Q, lambda t, args: args["size"] * t]],
    "args by name": [N, [Q, lambda t, w: math.sin(w * t)]],
    "all args by name": [N, [Q, lambda t, **args: args["w"] * t]],
    "array": [N, [Q, np.sin(TLIST)]],
    "complex strings": [N, [A, "exp(1j*w*t)"], [A.dag(), "conj(exp(1j*w*t))"]],
    "complex arrays": [[A, np.exp(1j * TLIST)], [A.dag(), np.exp(-1j * TLIST)]],
    "complex numbers": [[A, 0.5j], [A.dag(), -0.5j]],
    "complex pair on one operator": [[Q, "exp(1j*t)"], [Q, "exp(-1j*t)"]],
    "anti-Hermitian operator": [N, [A - A.dag(), "1j*t"]],
    "constant halves": [A, A.dag(), [N, "t"]],
    "one pair": [Q, "t"],
    "coefficient": [N, [Q, qutip.coefficient(lambda t: t**2)]],
    "function": lambda t, w: N + (A * np.exp(1j * w * t) + A.dag() * np.exp(-1j * w * t)),
    "function in a list": [N, lambda t: Q * t, [N, "t"]],
}


@pytest.mark.parametrize("evolving", [False, True])
@pytest.mark.parametrize("form", HERMITIAN)
def test_a_hamiltonian_is_read_as_qutip_reads_it(form, evolving):
    reference = qutip.QobjEvo(HERMITIAN[form], args=ARGS, tlist=TLIST)
    system = System(reference) if evolving else System(HERMITIAN[form], args=ARGS, tlist=TLIST)
    assert system.ensemble is None
    for time in TIMES:
        assert_close(system.hamiltonian_at(time), reference(time).full(), 1e-12)


def test_a_product_of_evolving_operators_and_new_args():
    drive = qutip.QobjEvo(lambda t, w: A * np.exp(1j * w * t) + N, args={"w": 1.0})
    product = drive.dag() * drive
    assert_close(System(product, args={"w": 2.0}).hamiltonian_at(1), product(1, w=2).full(), 1e-12)


@pytest.mark.parametrize("form", [[A, "sqrt(size) * exp(1j*t)"], [A, [N, np.cos(TLIST)]]])
@pytest.mark.parametrize("rate", ["w * t", lambda t, w: w * t, 1.3 * TLIST])
def test_channels_that_depend_on_time(form, rate):
    channel = Channel(form, rate, 0.5, lambda t: 2 * t, True, args=ARGS, tlist=TLIST)
    system = System(N, [channel, Channel(Q, [0.1, 0.2], 0)])
    times = np.array(TIMES[:3])
    operators, rates = system.channels_at(times.tolist())
    reference = qutip.QobjEvo(form, args=ARGS, tlist=TLIST)
    expected = np.array([reference(t).full() * np.exp(-2j * t) for t in times])
    assert system.channels_vary and system.time_dependent and rates.shape == (2, 3, 3)
    assert_close(operators, np.stack([expected, -1j * expected, [Q.full()] * 3], 1), 1e-12)
    assert_close(rates[1], np.stack([0.65 * times, 0.65 * times, 0.2 + 0 * times], 1), 1e-12)


def test_large_operators_stay_sparse_in_time():
    a = qutip.destroy(300)
    system = System([[a, "exp(1j*t)"], [a.dag(), "exp(-1j*t)"]], [Channel([a, "t"], "2*t")])
    operators, rates = system.channels_at([0.5, 2.0])
    assert system.drives.is_sparse and operators.is_sparse
    assert_close(operators.to_dense()[1, 0], 2 * a.full(), 1e-12)
    assert_close(system.hamiltonian_at(math.pi / 2), (1j * (a - a.dag())).full(), 1e-12)


def test_a_system_with_strings_is_copied_and_transformed_whole():
    system = System([N, [Q, "w*t"]], [Channel([A, "t"], "2*t")], args=ARGS)
    for other in (copy.deepcopy(system), pickle.loads(pickle.dumps(system)), system.transformed()):
        assert_close(other.hamiltonian_at(1), (N + 1.3 * Q).full(), 1e-12)
        assert_close(other.channels_at([3.0])[0], 3 * A.full(), 1e-12)
    small = system.transformed(lambda operator: operator[:2, :2], efficiency=0.0)
    assert (small.dimension, small.monitored, system.dimension, system.monitored) == (2, [], 3, [0])


def test_a_function_need_not_be_defined_at_time_zero():
    system = System([N, [Q, lambda t: 1 / t]], [Channel(A, lambda t: math.log(t))])
    assert_close(system.hamiltonian_at(2), (N + Q / 2).full(), 1e-12)
    assert_close(system.rates_at([math.e]), 1, 1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: System([1e9 * N, [A, "exp(1j*t)"]]), r"not Hermitian at t=0.*conjugate"),
        (lambda: System([[A, "exp(1j*t)"], [A.dag(), "exp(1j*t)"]]).hamiltonian_at(1), "at t=1"),
        (lambda: System([N, [Q, "cos(w*t)"]]), r"w is unknown.*args=\{'w'"),
        (lambda: System([N, [Q, "cos(t"]]), "no formula in t"),
        (lambda: System([N, [Q, "t^2"]]), r"\*\* for a power"),
        (lambda: System([N, [Q, "t.__class__"]]), "no formula in t"),
        (lambda: System([N, [Q, np.ones(4)]], tlist=TLIST), r"4 values but tlist has shape \[9\]"),
        (lambda: System(lambda t: t), "returns no operator"),
        (lambda: System(qutip.liouvillian(N, [A])), "type 'super'.*Channel"),
        (lambda: Channel([A, np.ones(4)]), "tlist="),
        (lambda: Channel(A, "1 - t").rate_at([0.0, 2.0]), "rate=-1 at t=2.*at least 0"),
        (lambda: Channel(A, lambda t: 1j).rate_at([0.0]), "out of range"),
        (lambda: Channel(A, efficiency=lambda t: 1), "efficiency=.* is no number"),
    ],
)
def test_a_bad_form_is_named_with_its_remedy(call, message):
    with pytest.raises(InputError, match=message):
        call()


QUBIT_FIRST, QUBIT_LAST = qutip.tensor(X, qutip.qeye(3)), qutip.tensor(N, qutip.qeye(2))


@pytest.mark.parametrize(
    "call",
    [
        lambda: System(QUBIT_FIRST, [Channel(QUBIT_LAST)]),
        lambda: System(QUBIT_FIRST.full(), [Channel(QUBIT_FIRST), Channel([QUBIT_LAST, "t"])]),
        lambda: System([QUBIT_FIRST, [QUBIT_LAST, "t"]]),
        lambda: System([QUBIT_FIRST, lambda t: QUBIT_LAST]),
        lambda: System(qutip.QobjEvo([QUBIT_FIRST, "t"]), controls={"u": QUBIT_LAST}),
        lambda: System(qutip.Qobj(np.eye(6), dims=[[2, 3], [3, 2]])),
    ],
)
def test_tensor_factors_that_disagree_are_refused(call):
    with pytest.raises(InputError, match=r"dims \[3, 2\], but .* dims \[2, 3\]"):
        call()


def test_flat_dims_and_plain_arrays_agree_with_any_factors():
    flat = qutip.Qobj(QUBIT_LAST.full())
    assert System(QUBIT_FIRST, [Channel(flat)], [QUBIT_LAST.full()]).dims == (2, 3)
    assert System(flat).dims is None


def test_a_bra_stands_for_its_ket_except_in_an_outer_product():
    ket = (qutip.basis(2, 0) + 1j * qutip.basis(2, 1)).unit()
    assert_close(dbctrl.tensor(ket.dag(), ket.dag()), qutip.tensor(ket, ket).full(), 1e-15)
    assert_close(dbctrl.tensor(ket, ket.dag()), ket.proj().full(), 1e-15)


@pytest.mark.parametrize("scale", [1e-34, 1e30])
@pytest.mark.parametrize("kind", ["dense", "csr", "dia"])
def test_entries_in_si_units_survive(scale, kind):
    with qutip.CoreOptions(auto_tidyup=False):
        given = qutip.Qobj(Q.full()).to(kind) * scale
    assert_close(System(given).hamiltonian / scale, Q.full(), 1e-15)
    with pytest.raises(InputError, match="not Hermitian"):
        System(A.full() * scale)
    with pytest.raises(InputError, match="not Hermitian"):
        System([[Q, lambda t: scale * np.exp(1j * t)]]).drive_coefficients([0.5, 1.0])


@pytest.mark.parametrize(
    "pulse",
    [
        lambda w: lambda t: math.cos(w * t),
        lambda w: lambda t: w * math.cos(w * t) if t > 1 else 0.0,
        lambda w: lambda t: torch.tensor([w * t]).cos(),
        lambda w: lambda t: (w * t).item(),
        lambda w: lambda t: 1.0 if t < w else 0.0,
        lambda w: qutip.coefficient(lambda t: complex(w * t)),
    ],
)
def test_a_lost_gradient_is_reported_once(pulse):
    w = torch.tensor(1.0, requires_grad=True)
    with pytest.warns(DbctrlWarning, match="gradient is lost") as caught:
        system = System([Z, [X, pulse(w)]])
        system.drive_coefficients([0.5, 1.5])
        system.drive_coefficients([0.5, 1.5])
    assert sum(issubclass(item.category, DbctrlWarning) for item in caught) == 1


def test_numpy_on_a_gradient_is_refused():
    w = torch.tensor(1.0, requires_grad=True)
    with pytest.raises(InputError, match="NumPy a tensor"):
        System([Z, [X, lambda t: np.cos(w * t)]]).drive_coefficients([1.0])


@pytest.mark.parametrize(
    "build",
    [
        lambda w: System([Z, [X, lambda t: torch.sin(w * t) if t < 2 * w else 0.0]]),
        lambda w: System([Z, [X, "sin(w*t) + 0 * np.cos(w)"]], args={"w": w}),
        lambda w: System([Z, [X, [torch.sin(w * t) for t in range(5)]]], tlist=range(5)),
        lambda w: System(lambda t: [[1, torch.sin(w * t)], [torch.sin(w * t), -1]]),
        lambda w: System(
            [[qutip.sigmam(), torch.sin(w) + 1j], [qutip.sigmap(), torch.sin(w) - 1j]]
        ),
    ],
)
def test_a_kept_gradient_is_right_and_draws_no_warning(build):
    w = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        build(w).hamiltonian_at(1.0)[0, 1].real.backward()
    assert float(w.grad) == pytest.approx(math.cos(0.8))
