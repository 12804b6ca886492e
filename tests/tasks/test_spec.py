"""Built tasks against QuTiP's operators and closed forms, and their way back to a description."""

import dataclasses
import json
import math
import pickle

import numpy as np
import pytest
import qutip as qt
import torch
from scipy import stats

from dbctrl import Channel, DbctrlWarning, InputError, System, Task, load_task, pauli_strings
from dbctrl.tasks.spec import build_system, build_task, override, task_spec

X, Y, Z, ONE = qt.sigmax(), qt.sigmay(), qt.sigmaz(), qt.qeye(2)
QUBIT = {"start": "|+>", "target": "|0>", "period": 0.01, "duration": 1}
EXACT = {"seed": 0, "dtype": torch.complex128, "solver": "plain"}


def assert_same(actual, expected, atol=1e-13):
    if isinstance(expected, qt.Qobj):
        expected = expected.full().squeeze()
    elif isinstance(expected, list) and isinstance(expected[0], qt.Qobj):
        expected = [operator.full() for operator in expected]
    np.testing.assert_allclose(actual.detach().to_dense().numpy(), expected, atol=atol, rtol=0)


def loop(task):
    return task.limit, task.delay, task.period, task.duration


def test_bell_steer():
    task = load_task("bell_steer")
    assert_same(
        task.system.operators, [(X & ONE) * (1 - (Z & Z)) / 2, (Z & ONE) * (1 - (X & X)) / 2]
    )
    assert_same(task.system.hamiltonian, np.zeros((4, 4)))
    assert_same(task.system.controls, torch.stack(list(pauli_strings(2).values())))
    assert_same(task.target, [0.75**0.5, 0, 0, 0.5])
    assert_same(task.start, np.eye(4) / 4)
    assert task.system.rates.tolist() == [3, 3] and task.system.efficiencies.tolist() == [0.7] * 2
    assert loop(task) == (30, 0.05, 0.01, 8) and task.control_names == tuple(pauli_strings(2))

    task = load_task("bell_steer", controls="local", alpha=0.5, efficiency=0.95, delay=0.8)
    assert_same(task.system.controls, [X & ONE, Y & ONE, Z & ONE, ONE & X, ONE & Y, ONE & Z])
    assert_same(task.target, qt.bell_state("00"))
    assert task.delay_periods == 80 and task.system.efficiencies.tolist() == [0.95] * 2


def test_qubit_prep():
    task = load_task("qubit_prep")
    assert_same(task.system.operators, [(X - 1j * Y) / 2, (X + 1j * Y) / 2])
    assert_same(task.system.controls, [X, Y, Z])
    assert_same(task.start, [0, 1])
    assert qt.expect([X, Y, Z], qt.Qobj(task.target.numpy())) == pytest.approx([0.5, 0.5, 0.5**0.5])
    assert task.system.rates.tolist() == [1, 4] and loop(task) == (30, 0.05, 0.01, 8)


@pytest.mark.parametrize(
    ("n", "energy", "overlap"),
    [(4, -6.4641016151, 0.933013), (6, -9.9743085356, 0.850205), (10, -17.0321408291, 0.682614)],
)
def test_heisenberg_ground(n, energy, overlap):
    task = load_task("heisenberg_ground", n=n)
    system, target = task.system, task.target
    assert_same(system.hamiltonian @ target, (energy + 18) * target, atol=1e-9)
    assert_same(system.operators[0], system.hamiltonian.to_dense())
    assert float(target.vdot(task.start).abs() ** 2) == pytest.approx(overlap, abs=1e-6)
    assert len(system.controls) == 2 * n - 3 and task.periods == 300
    assert task.cost_name == "infidelity" and system.rates.tolist() == [0.4]


def test_heisenberg_controls_and_odd_length():
    bond = (X & X) + (Y & Y) + (Z & Z)
    bonds = [bond & ONE & ONE, ONE & bond & ONE, ONE & ONE & bond]
    currents = [1j * qt.commutator(*bonds[k : k + 2]) for k in range(2)]
    assert_same(load_task("heisenberg_ground").system.controls, bonds + currents)
    with pytest.raises(InputError, match="with n=5, .* is 2.5"):
        load_task("heisenberg_ground", n=5)


def test_fluorescence_and_half_parity():
    task = load_task("fluorescence")
    assert_same(task.system.hamiltonian, 10 * Z)
    assert_same(torch.cat([task.system.operators, task.system.controls]), [qt.sigmam(), X / 2])
    assert task.target.tolist() == [1, 0] and loop(task) == (10, 0, 0.02, 3)
    task = load_task("half_parity")
    assert_same(task.system.operators, [((Z & ONE) + (ONE & Z)) / 2])
    assert_same(task.system.controls, [((Y & ONE) + (ONE & Y)) / 2])
    assert_same(torch.stack([task.start, task.target]), [[0.5] * 4, [0, 0.5**0.5, 0.5**0.5, 0]])
    assert loop(task) == (30, 0, 0.01, 2)


@pytest.mark.parametrize(("t1", "t2", "coherence"), [(2, 1.5, 1.5), (2, None, 4), (2, 4, 4)])
def test_t1_and_t2_are_the_decay_times_of_population_and_coherence(t1, t2, coherence):
    task = load_task(QUBIT, subsystems=[3], T1=t1, T2=t2)
    state = task.rollout(trajectories=1, substeps=16, **EXACT).final_state[0]
    assert task.system.monitored == []
    assert state[1, 1].real == pytest.approx(math.exp(-1 / t1) / 2, rel=1e-3)
    assert state[0, 1].real == pytest.approx(math.exp(-1 / coherence) / 2, rel=1e-3)


def test_times_for_each_subsystem():
    task = load_task(QUBIT, subsystems=2, start="|00>", target="|00>", T1=[None, 4], T2=[1, None])
    assert_same(task.system.operators, [qt.num(2) & ONE, ONE & qt.destroy(2)])
    assert task.system.rates.tolist() == [2, 0.25]


def test_imperfections_and_costs_reach_the_task():
    task = load_task(
        QUBIT,
        subsystems={"cavity": 4},
        channels=[
            {"operator": "a", "rate": 2, "heterodyne": "yes", "phase": "pi/2"},
            {"operator": "N", "efficiency": "efficiency/2"},
        ],
        efficiency=0.6,
        controls={"force": {"operator": "x", "limit": 2}, "shift": "N"},
        observable="N",
        target=None,
        delay="3*period",
        detector_bandwidth=50,
        actuator_bandwidth="0.2/period",
        power_cost=0.5,
        slew_cost="1e-3",
    )
    a = qt.destroy(4)
    assert_same(task.system.operators, [-1j * a, -a, a.dag() * a])
    assert task.system.rates.tolist() == [1, 1, 1]
    assert task.system.efficiencies.tolist() == [0.6, 0.6, 0.3]
    assert task.limits.tolist() == [2, math.inf] and task.control_names == ("force", "shift")
    assert (task.detector_bandwidth, task.actuator_bandwidth, task.delay_periods) == (50, 20, 3)
    assert (task.power_cost, task.slew_cost, task.cost_name) == (0.5, 1e-3, "cost")
    [(name, top)] = task.truncations
    assert name == "cavity"
    assert_same(top, qt.fock_dm(4, 3))


def test_only_ladders_count_as_truncated():
    spec = QUBIT | {"subsystems": [2, 3, 3], "start": "|000>", "target": "|000>", "T1": 1}
    spec["hamiltonian"] = "x1 + on(2, |0><2| + |2><0|) + on(3, x)"
    assert [name for name, _ in build_task(spec).truncations] == ["subsystem 3"]
    assert not load_task(spec, truncations={}).truncations


def test_a_drive_with_complex_coefficients_matches_qutip():
    spec = QUBIT | {"subsystems": [4], "w": 3, "drive": "step(t - 0.25)*exp(i*w*t)*a"}
    task = load_task(spec, hamiltonian="w*N + drive + drive' + cos(t)^2*x")
    a = qt.destroy(4)

    def hamiltonian(t):
        drive = (t >= 0.25) * np.exp(3j * t) * a
        return 3 * a.dag() * a + drive + drive.dag() + np.cos(t) ** 2 * qt.position(4)

    for t in (0.0, 0.25, 0.7):
        assert_same(task.system.hamiltonian_at(t), hamiltonian(t))
    start, options = qt.Qobj(task.start.numpy()), {"atol": 1e-10, "rtol": 1e-10}
    final = qt.sesolve(qt.QobjEvo(hamiltonian), start, [0, 0.25, 1], options=options).states[-1]
    assert_same(task.rollout(trajectories=1, substeps=16, **EXACT).final_state[0], final, atol=5e-5)


SPREAD = QUBIT | {
    "detuning": 1,
    "time": 2,
    "hamiltonian": "detuning*Z/2",
    "channels": [{"operator": "Z", "rate": "1/time"}],
    "efficiency": 0.6,
    "spread": {"detuning": {"normal": 1.5}, "efficiency": {"uniform": 0.2}, "time": {"uniform": 1}},
}


def test_spreads_have_their_distributions_and_are_independent():
    task = build_task(SPREAD)
    system = task.vary(1, 0, 4000)
    detunings = 2 * system.hamiltonian_at(0.0)[:, 0, 0].real
    draws = torch.stack([detunings, system.efficiencies[:, 0], 1 / system.rates[:, 0]])
    laws = [stats.norm(1, 1.5), stats.uniform(0.4, 0.4), stats.uniform(1, 2)]
    for values, law in zip(draws.numpy(), laws, strict=True):
        assert stats.kstest(values, law.cdf).pvalue > 1e-3
    assert (draws.corrcoef() - torch.eye(3)).abs().max() < 4 / 4000**0.5
    assert not torch.equal(task.vary(2, 0, 4000).rates, system.rates)
    assert_same(task.system.hamiltonian, Z / 2)


def test_a_trajectory_is_the_same_in_any_batch_and_any_process():
    task = load_task(SPREAD, duration=0.2)
    whole = task.rollout(trajectories=7, **EXACT)
    copy = pickle.loads(pickle.dumps(task))
    for first, count in ((2, 3), (6, 1)):
        part = copy.rollout(trajectories=count, first_trajectory=first, **EXACT)
        assert_same(part.final_state, whole.final_state[first : first + count], atol=1e-12)
    assert task_spec(copy) == task_spec(task)


def test_a_spread_of_detuning_gives_gaussian_ramsey_decay():
    task = load_task(QUBIT, w=1, hamiltonian="w*Z/2", spread={"w": {"normal": 1.5}}, period=0.1)
    x = task.rollout(trajectories=4000, observables=[X], **EXACT).expect[:, 1:, 1].real
    t = torch.arange(1, 11) / 10
    assert ((x.mean(0) - t.cos() * (-((1.5 * t) ** 2) / 2).exp()).abs() < 4 * x.std(0) / 63).all()


def test_draws_out_of_range_are_clipped_with_a_warning():
    with pytest.warns(DbctrlWarning, match="draws of the efficiency"):
        task = load_task(SPREAD, spread={"efficiency": {"normal": 1}})
    efficiencies = task.vary(0, 0, 200).efficiencies
    assert efficiencies.max() == 1 and 0 < efficiencies.min() < 1e-9


def test_the_system_is_differentiable_in_its_parameters():
    spec = QUBIT | {"w": 2, "g": 0.4, "h": "2*g", "T1": 3, "T2": 2, "efficiency": 0.5}
    spec["hamiltonian"] = "sqrt(w)*Z + h*exp(i*w*t)*sm + h*exp(-i*w*t)*sp"
    spec["channels"] = [{"operator": "sm + g*Z", "rate": "g^2", "phase": "w"}]
    spec["controls"] = ["g*X"]
    names = ["w", "g", "T1", "T2", "efficiency"]

    def numbers(system):
        parts = [system.hamiltonian_at(0.3), system.operators, system.controls]
        return torch.cat([part.flatten() for part in [*parts, system.rates, system.efficiencies]])

    def built(values):
        return numbers(build_system(spec, dict(zip(names, values, strict=True))))

    values = torch.tensor([1.5, 0.7, 4, 3, 0.8], dtype=torch.float64, requires_grad=True)
    moved = build_task(override(spec, dict(zip(names, values.detach(), strict=True))))
    assert_same(built(values), numbers(moved.system))
    assert torch.autograd.gradcheck(built, values, fast_mode=True)
    with pytest.raises(InputError, match="did you mean efficiency"):
        build_system(spec, {"efficency": values[0]})


def stored(task):
    return build_task(json.loads(json.dumps(task_spec(task), allow_nan=False)))


def python_task(drive=math.cos, **changes):
    a = qt.destroy(3)
    channels = [Channel(a, 2, 0.5, phase=0.3, heterodyne=True), Channel(a.dag() * a, 0.1, 0)]
    hamiltonian = [a.dag() * a, (qt.momentum(3), drive), (qt.position(3), 0.25)]
    fields = {
        "system": System(hamiltonian, channels, [qt.position(3), qt.momentum(3)]),
        "start": qt.thermal_dm(3, 0.3),
        "observable": qt.num(3),
        "period": 0.02,
        "duration": 0.2,
        "delay": 0.04,
        "limit": [1.0, None],
        "detector_bandwidth": 30,
        "actuator_bandwidth": 40,
        "power_cost": 0.1,
        "slew_cost": 0.01,
        "name": "data.npy",
        "control_names": ["shape", "$p$ for <b>"],
        "truncations": [("mode", torch.diag(torch.tensor([0.0, 0, 1])))],
        "training": {"steps": 5},
    }
    return Task(**fields | changes)


def test_a_python_task_comes_back_with_the_same_trajectories():
    task = python_task()
    copy = stored(task)
    options = EXACT | {"trajectories": 2, "substeps": 4, "duration": 0.8}
    assert_same(copy.rollout(**options).expect, task.rollout(**options).expect, atol=1e-12)
    assert_same(copy.system.controls, task.system.controls)
    assert_same(copy.truncations[0][1], qt.fock_dm(3, 2))
    assert torch.equal(copy.limits, task.limits)
    for field in dataclasses.fields(task):
        if isinstance(value := getattr(task, field.name), float | str | dict):
            assert getattr(copy, field.name) == value
    assert copy.control_names == task.control_names
    swept = build_task(override(task_spec(task), {"efficiency": 0.9}))
    assert swept.system.efficiencies.tolist() == [0.9, 0.9, 0]


def test_a_drive_that_ends_with_the_task_is_stored_that_far():
    copy = stored(python_task(lambda t: math.sqrt(0.21 - t)))
    assert copy.system.drive_coefficients([0.2])[0, 0, 0] == pytest.approx(0.1)
    with pytest.raises(InputError, match="table from 0 to 0.2,"):
        copy.system.hamiltonian_at(0.3)


def test_a_sparse_task_comes_back():
    task = dataclasses.replace(load_task("heisenberg_ground", n=10, controls=["X1"]), spec=None)
    copy = stored(task)
    assert_same(copy.system.hamiltonian, task.system.hamiltonian.to_dense())
    assert_same(copy.target, task.target)


def test_a_changed_copy_is_stored_as_changed():
    task = load_task("bell_steer", spread={"rate": {"normal": 0.1}})
    spec = task_spec(dataclasses.replace(task, delay=0.1))
    assert spec == task_spec(task) | {"delay": 0.1}
    assert stored(dataclasses.replace(task, vary=None)).vary is None
    other = load_task("half_parity").system
    copy = stored(dataclasses.replace(task, system=other, control_names=(), vary=None))
    assert_same(copy.system.operators, other.operators)


def test_a_python_spread_is_not_lost_silently():
    task = python_task()
    with pytest.warns(DbctrlWarning, match="not stored"):
        assert stored(dataclasses.replace(task, vary=lambda *_: task.system)).vary is None


def test_a_mapping_may_hold_arrays_and_qutip_objects():
    spec = QUBIT | {"h": Z, "w": np.float64(2), "hamiltonian": "w*h", "controls": [X, Y.full()]}
    copy = stored(load_task(spec, start=qt.basis(2, 1), target=torch.tensor([0, 1j]), w=3))
    assert_same(copy.system.hamiltonian, 3 * Z)
    assert_same(copy.system.controls, [X, Y])
    assert_same(torch.stack([copy.start, copy.target]), [[0, 1], [0, 1j]])
