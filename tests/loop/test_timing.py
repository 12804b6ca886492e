"""Waits and stops, against closed forms and against the exponential of the Liouvillian."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import dbctrl
from dbctrl import Channel, Control, Gate, InputError, Measurement, Stop, System, Task, Wait
from dbctrl.controllers.recurrent import RecurrentPolicy
from support.solvers import LOWER, PLUS, UP, X, Y, Z, assert_close

TAU, ANGLE, DONE = Control("tau", range=(0, 1)), Control("angle"), Control("done", range=(0, 1))
READ = Measurement([[[1, 0], [0, 0]], [[0, 0], [0, 1]]], [[0.9, 0.1], [0.2, 0.8]])
SOLVERS = pytest.mark.parametrize("solver", ["kraus", "plain"])


def liouvillian(hamiltonian, jumps):
    h, one = hamiltonian.numpy(), np.eye(len(hamiltonian))
    total = -1j * (np.kron(h, one) - np.kron(one, h.T))
    for c in (jump.numpy() for jump in jumps):
        decay = c.conj().T @ c
        total = total + np.kron(c, c.conj()) - (np.kron(decay, one) + np.kron(one, decay.T)) / 2
    return total


@SOLVERS
@pytest.mark.parametrize("tau", [0.0, 0.3, 1.0])
def test_a_ramsey_fringe_and_its_slope_in_the_wait(solver, tau):
    # The state is turned back onto the z axis, where the rest of the period leaves it alone.
    cycle = [Gate([(Y / 2, math.pi / 2)]), Wait(TAU), Gate([(Y / 2, -math.pi / 2)])]
    system = System(1.5 * Z, [Channel(Z, 0.2, 0)], [TAU], cycle)
    time = torch.tensor([[tau]], dtype=torch.float64, requires_grad=True)
    run = dbctrl.simulate(system, UP, 2, 2, observables=[Z], amplitudes=time, solver=solver)
    (slope,) = torch.autograd.grad(fringe := run.expect[0, -1, 0], time)
    decay = math.exp(-0.4 * tau)
    assert float(fringe.detach()) == pytest.approx(decay * math.cos(3 * tau), abs=1e-9)
    exact = -decay * (0.4 * math.cos(3 * tau) + 3 * math.sin(3 * tau))
    assert float(slope) == pytest.approx(exact, abs=1e-8)


@SOLVERS
@pytest.mark.parametrize("d", [2, 5])
def test_a_period_evolves_for_its_whole_length(solver, d):
    a = dbctrl.annihilation(d)
    hamiltonian, kick, jumps = a + a.mH, 1j * (a - a.mH), [0.7 * a, 0.4 * a.mH @ a]
    cycle = [Wait(0.2), Gate([(kick, ANGLE)]), Wait(TAU, 0.5, 0.1), Gate([(kick, 0.4)])]
    system = System(hamiltonian, [Channel(c, efficiency=0) for c in jumps], [TAU, ANGLE], cycle)
    commands, rho = [[0.4, 0.9], [1.0, -0.3]], np.diag(np.eye(d)[1] + 0j)
    options = {"amplitudes": commands, "substeps": 200, "solver": solver}
    run = dbctrl.simulate(system, rho, 2, 1, **options)
    generator = liouvillian(hamiltonian, jumps)
    for tau, angle in commands:
        for time, turn in ((0.2, angle), (0.1 + tau / 2, 0.4), (0.7 - tau / 2, 0)):
            rho, u = (
                (expm(time * generator) @ rho.ravel()).reshape(d, d),
                expm(-1j * turn * kick.numpy()),
            )
            rho = u @ rho @ u.conj().T
    assert_close(run.final_state[0], torch.from_numpy(rho), 2e-5)


@SOLVERS
def test_a_sample_is_the_integral_over_all_waits(solver):
    system = System(0 * Z, [Channel(Z, 2.0, 0.5)], [TAU], [Wait(TAU), Gate(X)])
    run = dbctrl.simulate(system, UP, 1.5, 1.5, 4000, amplitudes=[[0.25]], solver=solver)
    samples = run.records.flatten()
    assert samples.mean() == pytest.approx(
        2 * 2 * 0.5**0.5 * (0.25 - 1.25), abs=4 * (3 / 4000) ** 0.5
    )
    assert samples.var() == pytest.approx(3, abs=4 * 3 * (2 / 4000) ** 0.5)


def test_a_gate_before_the_first_wait_acts_with_no_idle_time():
    def excited(cycle):
        system = System(0 * Z, [Channel(LOWER, 1, 0)], measurements=cycle)
        return float(dbctrl.simulate(system, [0, 1], 1, 1, observables=[UP]).expect[0, -1, 0])

    assert excited([Gate(X), Wait(1)]) == pytest.approx(math.exp(-1))
    assert excited([Gate(X)]) == pytest.approx(1)


CYCLES = {
    "echo": [Wait(TAU, 0.05), Gate([(X / 2, ANGLE)]), Wait(TAU, 0.05), READ],
    "gate first": [Gate([(X / 2, ANGLE)]), Wait(0.03), READ, Wait(TAU, 0.1, 0.02)],
    "scheduled": [Gate([(X / 2, ANGLE), (Y, 0.3)], periods=[1, 3]), Wait(TAU, 0.2), READ],
    "stops": [Stop(DONE), Gate([(X / 2, ANGLE)]), Wait(TAU, 0.1), Stop(DONE), READ],
}
CHANNELS = {
    "none": [],
    "homodyne": [Channel(Z, 1, 0.6), Channel(LOWER, 0.5, 0)],
    "counter": [Channel(LOWER, 2, 0.8, counting=True, dark_rate=0.2)],
}


def task_of(cycle, channels, **options):
    controls = [TAU, ANGLE, *[DONE] * (cycle == "stops")]
    system = System(Z + 0.5 * X, CHANNELS[channels], controls, CYCLES[cycle])
    loop = {"period": 0.2, "duration": 1, "limit": [None, 3, None][: len(controls)]}
    return Task(system=system, start=PLUS, target=UP, **loop | {"goal": "final"} | options)


def lively_policy(task):
    torch.manual_seed(0)
    policy = RecurrentPolicy(task, hidden=4).double()
    policy.head.weight.data.normal_()
    return policy


@pytest.mark.parametrize("channels", CHANNELS)
@pytest.mark.parametrize("cycle", CYCLES)
def test_a_compiled_cycle_matches_the_plain_one(cycle, channels):
    task, results = task_of(cycle, channels, delay=0.2 * (cycle == "echo")), []
    policy = lively_policy(task)
    for solver in ("kraus", "plain"):
        options = {"substeps": 4, "dtype": torch.complex128, "solver": solver, "stops": "watch"}
        run = task.rollout(policy, trajectories=21, seed=0, **options)
        loss = task.costs(run).mean() + (task.stop_costs(run)[0].mean() if cycle == "stops" else 0)
        gradients = torch.autograd.grad(loss, list(policy.parameters()))
        results.append([loss, run.expect, run.records, run.amplitudes, run.final_state, *gradients])
        assert run.path == ("plain" if solver == "plain" else "compiled loop")
    for compiled, plain in zip(*results, strict=True):
        assert_close(compiled, plain, 1e-8)


class StopsOnOne(dbctrl.Controller):
    def initial_state(self, batch):
        return None

    def forward(self, samples, memory):
        outcome = samples[..., -1:]
        return torch.cat([0.7 - 0.4 * outcome, samples[..., :1], outcome], 2), memory


@SOLVERS
@pytest.mark.parametrize("channels", CHANNELS)
@torch.no_grad()
def test_a_stop_changes_nothing_that_came_before(solver, channels):
    task = task_of("stops", channels, time_cost=0.3)
    options = {"trajectories": 64, "seed": 1, "dtype": torch.complex128, "solver": solver}
    policy = StopsOnOne()
    obeyed, watched = (task.rollout(policy, stops=s, **options) for s in ("obey", "watch"))
    costs, commands = task.stop_costs(watched)
    costs = torch.cat([costs, task.costs(watched)[:, -1:]], 1)
    first = torch.cat([commands > 0, torch.ones(64, 1)], 1).argmax(1, keepdim=True)
    assert len(first.unique()) > 1
    assert_close(task.costs(obeyed)[:, -1], costs.gather(1, first)[:, 0], 1e-9)


@SOLVERS
def test_a_stopped_trajectory_is_left_as_it_is(solver):
    system = System(X / 2, [Channel(torch.eye(2), 1)], [DONE], [Wait(0.25), Stop(DONE)])
    commands = [[[0], [0.6], [0]], [[0.5], [0.4], [0]]]
    options = {"observables": [Z], "amplitudes": commands, "solver": solver}
    run = dbctrl.simulate(system, UP, 3, 1, **options)
    assert run.stop_times.tolist() == [1.25, math.inf]
    assert_close(run.expect[:, -1, 0], torch.tensor([1.25, 3.0]).double().cos(), 1e-9)
    assert (run.records[0] != 0).flatten().tolist() == [True, True, False]
    later = dbctrl.simulate(system, run, 1, 1, observables=[Z], amplitudes=[[0]], solver=solver)
    assert later.stop_times.tolist() == [1.25, math.inf]
    assert_close(later.expect[:, -1, 0], torch.tensor([1.25, 4.0]).double().cos(), 1e-9)


@SOLVERS
def test_the_likelihood_of_a_shot_covers_only_the_time_before_its_stop(solver):
    system = System(0 * Z, [Channel(Z, 2.0)], [DONE], [Wait(0.25), Stop(DONE)])
    records, commands = [[[3.0], [0.5], [0.0]]], [[0], [1], [0]]
    run = dbctrl.replay(system, UP, records, 1, amplitudes=commands, solver=solver)
    periods = [(3.0, 1.0), (0.5, 0.25)]
    exact = sum(-((y - 4 * t) ** 2) / (4 * t) - math.log(4 * math.pi * t) / 2 for y, t in periods)
    assert float(run.log_likelihood) == pytest.approx(exact, abs=1e-9)


@SOLVERS
def test_the_outcomes_of_a_cycle_with_waits_have_probabilities_that_sum_to_one(solver):
    task = task_of("echo", "none", duration=0.6)
    _, chances = task.histories(lively_policy(task), dtype=torch.complex128, solver=solver)
    assert len(chances) == 8 and float(chances.detach().sum()) == pytest.approx(1, abs=1e-9)


def test_waits_that_could_overrun_the_period_are_refused():
    system = System(Z, [], [TAU], [Wait(TAU), Wait(0.2)])
    with pytest.raises(InputError, match=r"add up to 1\.2, but the period is 1"):
        dbctrl.simulate(system, UP, 1, 1)
    with pytest.raises(InputError, match=r"add up to 1\.2, but the period is 1"):
        Task(system=system, start=UP, target=UP, period=1, duration=1)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: Wait(ANGLE), "has no range"),
        (lambda: Wait(-1), "as short as -1"),
        (lambda: Wait(TAU, -1, 0.5), r"as short as -0\.5"),
        (lambda: Stop(ANGLE), "a Control with a range"),
        (lambda: task_of("stops", "none", goal="hold"), "use the goal final"),
        (lambda: task_of("echo", "none", time_cost=1), "add a stop"),
    ],
)
def test_bad_timing_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_given_amplitudes_meet_the_clip_and_the_low_pass():
    system = System(0 * Z, [], [X / 2])
    options = {"limit": 2, "actuator_bandwidth": math.log(2), "observables": [Z]}
    run = dbctrl.simulate(system, UP, 2, 1, amplitudes=[[5], [-1]], **options)
    assert run.amplitudes.flatten().tolist() == pytest.approx([1, 0])
    assert float(run.expect[0, -1, 0]) == pytest.approx(math.cos(1))
