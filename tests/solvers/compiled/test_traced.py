"""The traced step against its twin, the plain step: values and gradients."""

import pytest
import torch

import dbctrl
from dbctrl import Channel, Control, System, Task, replay, simulate
from dbctrl.controllers.recurrent import RecurrentPolicy
from dbctrl.loop.substeps.choice import Obeyed
from dbctrl.tasks.objective import Objective
from support.solvers import LOWER, PLUS, X, Y, Z, assert_close

pytestmark = pytest.mark.filterwarnings("ignore::dbctrl.DbctrlWarning")
U, V, RATE = Control("u"), Control("v"), Control("rate", range=(0.5, 3))
A = dbctrl.annihilation(3)
SYSTEMS = {
    "displaced clicks": System(0 * Z, [Channel(0.7 * Z, counting=True, displacement=U)], [U]),
    "phase": System(X, [Channel(LOWER, phase=U)], [U]),
    "lossy heterodyne": System(Z, [Channel(LOWER + Z / 3, 2, 0.6, U, True)], [U, X]),
    "local oscillator": System(
        Z, [Channel(LOWER, counting=True, phase=V, displacement=(U, V))], [U, V]
    ),
    "rate": System(X, [Channel(Z, RATE, 0.7), Channel(LOWER, 0.3, 0)], [RATE, Y]),
    "pure rate": System(0 * X, [Channel(X, RATE)], [RATE, Y]),
    "mixed": System(
        A.mH @ A,
        [Channel(A, RATE, 0.8, counting=True, dark_rate=0.4), Channel(A.mH, 0.5, 0.5)],
        [A + A.mH, RATE],
    ),
}


def task_of(name, **options):
    system = SYSTEMS[name]
    start = PLUS if system.dimension == 2 else torch.ones(3) / 3**0.5
    cost = {"cost": lambda rho: 1 - (rho[:, 0, 1] + 0.2j).abs()}
    return Task(system=system, start=start, period=0.1, duration=0.6, limit=2, **cost, **options)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("goal, delay, substeps", [("final", 0, 1), ("hold", 0.2, 2)])
def test_the_compiled_loop_matches_the_plain_step(name, goal, delay, substeps):
    torch.manual_seed(0)
    task = task_of(name, goal=goal, delay=delay)
    policy, results = RecurrentPolicy(task, hidden=4).double(), []
    policy.head.weight.data.normal_()
    for solver in ("kraus", "plain"):
        options = {"substeps": substeps, "dtype": torch.complex128, "solver": solver}
        run = task.rollout(policy, trajectories=21, seed=0, **options)
        gradients = torch.autograd.grad(task.costs(run).mean(), list(policy.parameters()))
        results.append([run.expect, run.records, run.amplitudes, run.final_state, *gradients])
        assert run.path == ("plain" if solver == "plain" else "compiled loop")
    for compiled, plain in zip(*results, strict=True):
        assert_close(compiled, plain, 1e-9)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("substeps", [1, 3])
def test_a_replay_matches_the_plain_step(name, substeps):
    torch.manual_seed(0)
    task, results = task_of(name), []
    with torch.no_grad():
        run = task.rollout(RecurrentPolicy(task), trajectories=19, seed=0, substeps=substeps)
    amplitudes = (run.amplitudes.double() + 0.3).requires_grad_()
    for solver in ("kraus", "plain"):
        options = {"amplitudes": amplitudes, "substeps": Obeyed(substeps, False), "solver": solver}
        found = replay(task.system, task.start, run.records, 0.1, [task.cost], **options)
        total = found.log_likelihood.sum() + found.expect.sum() + found.predicted.sum()
        results.append([found.log_likelihood, found.predicted, found.expect])
        results[-1] += torch.autograd.grad(total, amplitudes)
        assert found.path == ("plain" if solver == "plain" else "compiled step")
    for compiled, plain in zip(*results, strict=True):
        assert_close(compiled, plain, 1e-8)


def test_single_precision_gives_the_same_cost():
    torch.manual_seed(0)
    task = task_of("displaced clicks", goal="final")
    policy, objective = RecurrentPolicy(task, hidden=4), Objective.of(task)
    curves = [
        objective.curve(policy, trajectories=64, seed=0, solver=s) for s in ("kraus", "plain")
    ]
    assert_close(*curves, 1e-5)


def test_a_displacement_with_no_limit_takes_the_plain_step():
    task = task_of("displaced clicks")
    run = simulate(task.system, PLUS, 0.1, 0.1, controller=RecurrentPolicy(task), substeps=1)
    assert run.path == "plain"


def test_states_are_saved_under_a_policy():
    task = task_of("phase")
    options = {"controller": RecurrentPolicy(task).double(), "limit": 2, "save_states": True}
    run = simulate(task.system, PLUS, 0.3, 0.1, 2, **options)
    assert run.states.shape == (2, 4, 2)
    assert_close(run.states[:, -1], run.final_state, 0)
