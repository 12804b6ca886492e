"""The sampled loop: its delay line, clip, low passes, recomputation and limits on memory."""

import math

import pytest
import torch

import dbctrl
from dbctrl import Channel, InputError, System, simulate
from dbctrl.controllers.laws import AffineController
from dbctrl.controllers.policies import POLICIES
from dbctrl.solvers import memory
from dbctrl.solvers.noise import Noise
from support.solvers import PLUS, UP, X, Y, Z, assert_close, every_solver
from support.systems import bell_task

QUBIT = System(Y, [Channel(Z, efficiency=0.8)], controls=[X, Y])


def echo(bias=0.0, gain=1.0):
    double = {"dtype": torch.float64}
    return AffineController(
        torch.full((2,), bias, **double), torch.full((1, 2), gain, **double), QUBIT.controls
    )


@pytest.mark.parametrize("delay", [0, 1, 5])
@pytest.mark.parametrize("kind", POLICIES)
def test_a_sample_changes_no_amplitude_before_its_delay_has_passed(kind, delay, monkeypatch):
    torch.manual_seed(0)
    task, changed, draw = bell_task(duration=0.2, delay=0.01 * delay), 8, Noise.draw
    policy = POLICIES[kind](task)
    first = task.rollout(policy, trajectories=3, seed=0)
    monkeypatch.setattr(
        Noise, "draw", lambda *given, **how: draw(*given) + (torch.arange(20) == changed)[:, None]
    )
    second = task.rollout(policy, trajectories=3, seed=0)

    def first_change(name):
        return int((getattr(first, name) != getattr(second, name)).any(2).any(0).nonzero()[0])

    assert first_change("records") == changed
    assert first_change("amplitudes") == changed + 1 + delay


@every_solver
@pytest.mark.parametrize("delay", [0, 3])
def test_the_controller_is_fed_zeros_and_then_each_sample_once(solver, delay):
    options = {"controller": echo(), "delay": 0.01 * delay, "substeps": 2, "solver": solver}
    run = simulate(QUBIT, PLUS, 0.11, 0.01, 2, **options)
    late = torch.cat([torch.zeros(2, delay + 1, 1), run.records[:, : -delay - 1]], 1)
    assert_close(run.amplitudes, late, 1e-15)


@every_solver
def test_the_clipped_amplitude_is_the_one_that_acts(solver):
    closed = System(0 * Z, controls=[X, Y])
    drive = AffineController(torch.tensor([-9.0, 0.4]), torch.zeros(0, 2), closed.controls)
    options = {"controller": drive, "limit": [0.3, 5], "substeps": 4, "solver": solver}
    run = simulate(closed, UP, 1.0, 0.05, observables=[Z], **options)
    assert_close(run.amplitudes, [-0.3, 0.4], 1e-7)
    assert_close(run.expect[0, :, 0], torch.cos(2 * 0.5 * run.times), 1e-4)


def test_an_actuator_of_finite_bandwidth_rises_exponentially():
    run = simulate(
        QUBIT, PLUS, 0.2, 0.01, controller=echo(2.0, 0.0), delay=0.02, actuator_bandwidth=30
    )
    assert_close(run.amplitudes[0, :, 0], 2 * (1 - torch.exp(-30 * run.times[1:])), 1e-12)


def test_a_detector_of_finite_bandwidth_smooths_what_the_controller_sees():
    run = simulate(QUBIT, PLUS, 0.2, 0.01, controller=echo(), delay=0.02, detector_bandwidth=30)
    kept, smooth = math.exp(-0.3), [0.0]
    for sample in run.records[0, :-3, 0].tolist():
        smooth.append(kept * smooth[-1] + (1 - kept) * sample)
    assert_close(run.amplitudes[0, 2:, 0], smooth, 1e-12)


@pytest.mark.parametrize("fused", [True, False])
def test_recomputing_segments_changes_no_gradient(fused, monkeypatch):
    torch.manual_seed(0)
    task = bell_task(duration=0.6)
    policy = POLICIES["recurrent"](task, hidden=4).double()
    policy.fused = fused

    def gradients():
        run = task.rollout(policy, trajectories=5, seed=0, dtype=torch.complex128)
        return torch.autograd.grad(task.costs(run).sum(), list(policy.parameters()))

    whole = gradients()
    monkeypatch.setattr(memory, "TAPE_BUDGET", 1e3)
    torch.testing.assert_close(gradients(), whole, rtol=1e-10, atol=1e-12)


def test_a_run_that_cannot_fit_is_refused_with_its_size_and_a_remedy():
    with pytest.raises(InputError, match=r"about [\d,.]+ GB.*lower trajectories or duration"):
        simulate(QUBIT, PLUS, 1e5, 0.01, 10**6)
    with pytest.raises(InputError, match="raise save_every"):
        simulate(System(torch.eye(200)), torch.eye(200) / 200, 1e4, 0.01, 100, save_states=True)


def test_the_solvers_agree_on_each_trajectory_of_the_main_task():
    task, gaps = bell_task(duration=0.2), []
    law = dbctrl.state_agnostic(task.system, task.target, causal=True)
    for substeps in (4, 32):
        options = {"trajectories": 16, "seed": 0, "substeps": substeps, "dtype": torch.complex128}
        kraus, midpoint = (task.rollout(law, solver=s, **options) for s in ("kraus", "torchsde"))
        gaps.append((kraus.expect - midpoint.expect).abs().mean())
    assert gaps[1] < gaps[0] / 4 and gaps[1] < kraus.expect[:, -1].std() / 100


def test_a_run_cannot_go_on_under_a_controller_with_another_memory():
    task = bell_task()
    small, large = (POLICIES["recurrent"](task, hidden).double() for hidden in (2, 32))
    first = simulate(task.system, task.start, 0.1, 0.01, controller=small)
    with pytest.raises(InputError, match="another controller"):
        simulate(task.system, first, 0.1, 0.01, controller=large)


def test_a_long_run_shows_its_progress(capsys):
    simulate(QUBIT, PLUS, 0.1, 0.01, progress=True)
    assert "/10" in capsys.readouterr().err
