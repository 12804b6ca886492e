"""The default step serves the figure that is read, however rare the events that make it up."""

import math
import warnings

import numpy as np
import pytest
import qutip
import torch
from scipy.interpolate import CubicSpline

import dbctrl
from dbctrl import Channel, DbctrlWarning, System, simulate

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

X, Z, LOWER, UP = qutip.sigmax(), qutip.sigmaz(), qutip.sigmam(), qutip.basis(2, 0)


def assert_within_one_per_cent(values, exact):
    values = values.double().numpy()
    error = values.std() / len(values) ** 0.5
    assert error <= 0.005 * exact, "too few trajectories to see 1%"
    assert abs(values.mean() - exact) <= 0.01 * exact + 3 * error, (values.mean(), exact)


@pytest.mark.parametrize("levels", [6, 30, 80])
@pytest.mark.parametrize("photons", [2, 3])
@pytest.mark.parametrize("rate", [1 / 100, "1/100 + 0*t"])
def test_losing_every_photon_in_one_period(levels, photons, rate):
    a = qutip.destroy(levels)
    system, empty = System(0 * a, [Channel(a, rate, 0)]), qutip.fock_dm(levels, 0)
    run = simulate(system, qutip.basis(levels, photons), 8, 8, 1, 0, [empty])
    assert_within_one_per_cent(run.expect[:, -1, 0], (1 - math.exp(-0.08)) ** photons)


@pytest.mark.parametrize("levels", [3, 60])
def test_a_tasks_step_serves_a_cost_of_double_jumps(levels):
    spec = {"subsystems": [levels], "T1": 25, "start": "|2>", "observable": "|0><0|"}
    score = dbctrl.score(dbctrl.load_task(spec | {"period": 1, "duration": 1}), None, 2)
    assert score.final == pytest.approx((1 - math.exp(-1 / 25)) ** 2, rel=0.01)


def rare(seed):
    """A weakly driven, decaying ladder or pair of qubits, and a level that it seldom reaches."""
    draw = np.random.default_rng(seed)
    if seed % 2:
        a = qutip.destroy(int(draw.choice([5, 9])))
        hamiltonian = draw.uniform(0, 3) * a.dag() ** 2 * a**2 + draw.uniform(0.1, 0.4) * (
            a + a.dag()
        )
        jumps = [(a, draw.uniform(0.5, 2)), (a.dag(), draw.uniform(0.01, 0.1))]
        return hamiltonian, jumps, qutip.basis(a.shape[0], 0), qutip.fock_dm(a.shape[0], 2)
    first, second = (qutip.expand_operator(qutip.destroy(2), [2, 2], k) for k in (0, 1))
    hamiltonian = draw.uniform(0.2, 3) * (first.dag() * second + second.dag() * first)
    jumps = [(first, draw.uniform(0.5, 2)), (second.dag(), draw.uniform(0.05, 0.3))]
    return hamiltonian, jumps, qutip.basis([2, 2], [0, 0]), qutip.basis([2, 2], [1, 1]).proj()


SEEDS = [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 40))]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("efficiency", [0, 0.3])
@pytest.mark.parametrize("dt", [0.1, 2])
def test_a_rare_level_of_a_drawn_system(seed, efficiency, dt):
    hamiltonian, jumps, start, level = rare(seed)
    pairs = zip(jumps, (efficiency, 0), strict=True)
    channels = [Channel(*jump, eta, counting=bool(eta) and seed % 4 > 1) for jump, eta in pairs]
    options = {"save_every": 100, "save_records": False, "dtype": torch.complex64}
    count = 2**15 if efficiency else 1
    run = simulate(System(hamiltonian, channels), start, 2, dt, count, seed, [level], **options)
    collapse = [rate**0.5 * operator for operator, rate in jumps]
    exact = qutip.mesolve(hamiltonian, start, [0, 2], collapse, e_ops=[level]).expect[0][-1]
    values = run.expect[:, -1, 0].double()
    error = float(values.std(correction=0)) / count**0.5
    assert exact < 0.05 and error < 0.01 * exact
    assert abs(float(values.mean()) - exact) <= 0.01 * exact + 3 * error


@pytest.mark.parametrize("counting", [False, True])
def test_the_errors_of_a_pumped_qubit_together_stay_within_one_per_cent(counting):
    system = System(0 * Z, [Channel(LOWER, counting=counting), Channel(LOWER.dag(), 0.5, 0)])
    options = {"save_records": False, "dtype": torch.complex64}
    run = simulate(system, UP, 6, 2, 2**16, 0, [UP], **options)
    assert_within_one_per_cent(run.expect[:, -1, 0], 1 / 3 + 2 / 3 * math.exp(-9))


def test_borns_rule_for_a_rare_outcome():
    start, options = [0.1**0.5, 0.9**0.5], {"save_records": False, "dtype": torch.complex64}
    run = simulate(System(0 * Z, [Channel(Z)]), start, 1, 1, 2**19, 0, [UP], **options)
    assert_within_one_per_cent(run.expect[:, -1, 0], 0.1)


def test_a_bright_counter_takes_few_steps():
    a = qutip.destroy(32)
    hamiltonian, start = 1.9 * (a + a.dag()) + a.dag() ** 2 * a**2 / 64, qutip.basis(32, 0)
    system = System(hamiltonian, [Channel(a, counting=True)])
    run = simulate(system, start, 5, 1, 2048, 0, [a.dag() * a])
    exact = qutip.mesolve(hamiltonian, start, [0, 5], [a], e_ops=[a.dag() * a]).expect[0][-1]
    assert run.substeps <= 8
    assert_within_one_per_cent(run.expect[:, -1, 0], exact)


TIMES = np.linspace(0, 20, 40_001)


def flip(times, centre, width):
    return np.exp(-(((times - centre) / width) ** 2) / 2) * (math.pi / 2) ** 0.5 / width


SAMPLES = flip(TIMES, 13.3712, 1.5e-3)
PULSES = {
    "function": lambda: System([0 * Z, [X / 2, lambda t: flip(t, 13.333, 0.01)]]),
    "square": lambda: System([0 * Z, [X / 2, lambda t: 50 * math.pi if 13.3 < t < 13.32 else 0]]),
    "array": lambda: System([0 * Z, [X / 2, SAMPLES]], tlist=TIMES),
    "QobjEvo": lambda: System(qutip.QobjEvo([0 * Z, [X / 2, SAMPLES]], tlist=TIMES)),
    "product": lambda: System([0 * Z, [X / 2, qutip.coefficient(SAMPLES, tlist=TIMES).conj()]]),
    "spline": lambda: System([0 * Z, [X / 2, CubicSpline(TIMES, SAMPLES)]]),
    "rate": lambda: System(0 * Z, [Channel(LOWER, 3 * SAMPLES, 0, tlist=TIMES)]),
    "table": lambda: (
        dbctrl.load_task(
            {"f": {"step": 5e-4, "values": SAMPLES}, "hamiltonian": "f(t)*X/2", "start": "|0>"}
            | {"target": "|1>", "period": 1, "duration": 20}
        ).system
    ),
}


@pytest.mark.parametrize("form", PULSES)
def test_a_pulse_far_shorter_than_a_period_is_found(form):
    system = PULSES[form]()
    with warnings.catch_warnings(record=True, action="always") as caught:
        run = simulate(system, UP, 1, 1, 1, 0, [Z], start_time=13)
    assert not caught and run.expect[0, -1, 0] == pytest.approx(-1, abs=0.01)
    with pytest.warns(DbctrlWarning, match="a function of time.*substeps="):
        simulate(system, UP, 20, 1, substeps=2)
