"""Input that could be taken in two ways is honoured, refused or warned of, never silently bent."""

import math

import numpy as np
import pytest
import qutip
import torch

import dbctrl
from dbctrl import Channel, DbctrlWarning, InputError, System, load_task, simulate

X, Z, LOWER, UP = qutip.sigmax(), qutip.sigmaz(), qutip.sigmam(), qutip.basis(2, 0)
QUBIT = {"channels": ["Z"], "efficiency": 0.8, "controls": ["Y"], "limit": 8, "start": "|0>"}
QUBIT |= {"target": "|1>", "period": 0.05, "duration": 0.5}
TIMES = np.linspace(0, 1, 51)


class Idle(dbctrl.Controller):
    def forward(self, samples, memory):
        return 0 * samples, memory


@pytest.mark.parametrize(
    "feedback",
    [qutip.MCSolver.CollapseFeedback, qutip.SMESolver.WienerFeedback, qutip.MESolver.StateFeedback],
)
def test_qutips_feedback_is_refused(feedback):
    terms, args = [Z, [X, lambda t, seen: 1.0]], {"seen": feedback()}
    for build in (
        lambda: System(qutip.QobjEvo(terms, args=args)),
        lambda: System(terms, args=args),
        lambda: Channel(qutip.QobjEvo(terms, args=args)),
    ):
        with pytest.raises(InputError, match="controller"):
            build()


def test_args_reach_coefficients_and_jump_operators_as_in_qutip():
    weight = qutip.coefficient(lambda t, w: w, args={"w": 0.2})
    hamiltonian, jump = [0 * Z, [X, weight]], qutip.QobjEvo([LOWER, weight])
    exact = qutip.mesolve(hamiltonian, UP, TIMES, [jump], e_ops=[Z], args={"w": 1.5}).expect[0]
    system = System(hamiltonian, [Channel(jump, efficiency=0)], args={"w": 1.5})
    np.testing.assert_allclose(
        simulate(system, UP, 1, 0.02, 1, 0, [Z]).expect[0, :, 0], exact, 0, 1e-3
    )
    own = Channel(jump, efficiency=0, args={"w": 0.5})
    assert System(hamiltonian, [own], args={"w": 1.5}).operators.abs().max() == 0.5


def test_observables_may_depend_on_time():
    turning = [LOWER, lambda t: np.exp(3j * t)]
    real = qutip.QobjEvo([Z, turning, [LOWER.dag(), lambda t: np.exp(-3j * t)]])
    for seen, is_complex in (([X, real], False), ([qutip.QobjEvo(turning), Z], True)):
        exact = np.transpose(qutip.sesolve(X + Z, UP, TIMES, e_ops=seen).expect)
        found = simulate(System(X + Z), UP, 1, 0.02, 1, 0, seen).expect[0]
        assert found.is_complex() == is_complex
        np.testing.assert_allclose(found, exact, 0, 1e-4)
    with pytest.raises(InputError, match=r"f\(t, state\)"):
        simulate(System(X), UP, 1, 0.02, 1, 0, [lambda t, state: t])


def test_an_array_that_fits_both_the_batch_and_the_run_is_warned_of():
    with pytest.warns(DbctrlWarning, match="tlist"):
        run = simulate(System([0 * Z, [X, TIMES]]), UP, 1, 0.02, len(TIMES), 0, [Z])
    np.testing.assert_allclose(run.expect[:, -1, 0], np.cos(2 * TIMES), 0, 1e-9)


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        ({"controls": ["p1"], "gates": {"turn": {"generator": "p1*Y/2"}}}, "p1"),
        ({"controls": {"x": "X/2"}, "hamiltonian": "x*Z*x"}, "called x"),
        ({"g": 1, "controls": ["g"], "hamiltonian": "g*X"}, "called g"),
        (
            {"subsystems": [20], "channels": ["x"], "controls": ["p"], "start": "thermal(300)"},
            "94%",
        ),
        ({"subsystems": [8], "channels": ["x"], "controls": ["p"], "start": "coherent(3)"}, "68%"),
        (
            {
                "w": 1,
                "spread": {"w": {"normal": 1}},
                "hamiltonian": "w*Z",
                "target": "exp(i*w*X)*|0>",
            },
            "central",
        ),
    ],
)
def test_a_task_that_may_not_mean_what_it_says_is_warned_of(changes, word):
    with pytest.warns(DbctrlWarning, match=word):
        load_task(QUBIT | changes)


def test_a_ket_that_would_become_too_large_a_matrix_is_refused_on_loading():
    chain = {"subsystems": 13, "channels": ["Z1"], "controls": ["Y1"], "start": f"|{'0' * 13}>"}
    chain |= {"target": "start"}
    with pytest.raises(InputError, match="8,192.*2,048"):
        load_task(QUBIT | chain)
    assert load_task(QUBIT | chain | {"efficiency": 1}).start.shape == (8192,)


@pytest.mark.parametrize(
    ("cost", "operator"),
    [
        ("1 - expect(|1><1|)", [[1, 0], [0, 0]]),
        ("(1 + real(tr(rho*Y)))/2", [[0.5, -0.5j], [0.5j, 0.5]]),
        ("2*imag(<0|rho|1>) + <1|rho|1>", [[0, 1j], [-1j, 1]]),
        ("expect(Z)^2", None),
        ("abs(expect(Z))", None),
        ("1/(2 + expect(Z))", None),
    ],
)
def test_a_linear_cost_is_known_for_one(cost, operator):
    task = load_task(QUBIT | {"target": None, "cost": cost})
    assert task.is_linear == (operator is not None)
    if operator is not None:
        np.testing.assert_allclose(task.cost_operator, operator, 0, 1e-12)
        assert task.floor == pytest.approx(min(np.linalg.eigvalsh(operator)[0], 0))


def test_a_linear_cost_gets_the_filter_baseline():
    task = load_task(QUBIT | {"target": None, "cost": "1 - expect(|1><1|)"})
    scores = dbctrl.evaluate(Idle(), task, ["filter"], trajectories=32, effort=0.05).scores
    assert scores["filter"].hold < 0.3 < scores["learned"].hold


def test_a_cost_that_averages_over_its_batch_is_refused():
    def variance(rho):
        return (rho[:, 0, 0].real - rho[:, 0, 0].real.mean()) ** 2

    with pytest.raises(InputError, match="others in its batch"):
        dbctrl.Task(system=System(X), start=UP, period=1, duration=1, cost=variance)


@pytest.mark.parametrize(
    ("periods", "late"),
    [("2*k + 1 for k in 0..9", 0.5), ("3*k for k in 2..6", 1 / 3), ("0..4", 0), ([11, 14], 0)],
)
def test_a_schedule_that_repeats_goes_on_in_a_longer_run(periods, late):
    read = {"kraus": ["|0><0|", "|1><1|"], "periods": periods}
    changes = {"channels": None, "efficiency": None, "measurements": {"read": read}}
    task = load_task(QUBIT | changes | {"start": "|1>", "period": 1, "duration": 20})
    records = task.rollout(trajectories=1, seed=0, duration=80).records
    assert float(records[0, 20:].mean()) == pytest.approx(late)


def test_a_filter_that_is_told_many_applied_amplitudes_has_a_gradient():
    changes = {"subsystems": [16], "channels": ["x"], "controls": ["p"], "period": 0.01}
    task = load_task(QUBIT | changes | {"duration": 0.7})
    policy = dbctrl.train(task, "filter", steps=0, start="random", validation_trajectories=1)
    noise = torch.Generator().manual_seed(0)
    samples, applied = torch.randn(2, 2, 70, 1, generator=noise) / 10
    policy.advise(samples, applied).square().sum().backward()
    assert (
        math.isfinite(
            total := sum(w.grad.norm() for w in policy.parameters() if w.grad is not None)
        )
        and total > 0
    )
