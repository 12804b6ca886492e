"""Each row of the table in docs/speed.md runs the path that it names."""

import math

import pytest
import torch

import dbctrl
from dbctrl.controllers.recurrent import RecurrentPolicy
from dbctrl.solvers.compiled.simd import threads
from dbctrl.solvers.noise import Noise
from support.solvers import UP, Leaky, X, Y, Z


def qubit(hamiltonian=Z):
    return dbctrl.System(hamiltonian, [dbctrl.Channel(Z, 1, 0.5)], [X, Y])


def recurrent(system):
    task = dbctrl.Task(system=qubit(), start=UP, target=UP, period=0.01, duration=0.02)
    return RecurrentPolicy(task, hidden=4).double()


def law(system):
    return dbctrl.LinearLaw(X, [Y])


@pytest.mark.parametrize(
    "system, controller, options, path",
    [
        (qubit(), recurrent, {}, "compiled loop"),
        (qubit(), law, {"delay": 0.01}, "compiled loop"),
        (qubit(), law, {"detector_bandwidth": 5}, "compiled step"),
        (qubit([Z, (X, math.cos)]), recurrent, {}, "compiled loop"),
        (qubit(Z.clone().requires_grad_()), recurrent, {}, "compiled loop"),
        (qubit(), Leaky, {}, "compiled step"),
        (qubit(), lambda system: None, {}, "compiled step"),
        (qubit(), recurrent, {"solver": "plain"}, "plain"),
        (qubit(), law, {"solver": "torchsde", "substeps": 4}, "torchsde"),
    ],
)
def test_the_path_can_be_read_back(system, controller, options, path):
    run = dbctrl.simulate(system, UP, 0.02, 0.01, controller=controller(system), **options)
    assert run.path == path


@pytest.mark.parametrize(
    "levels, banded, trajectories, path",
    [
        (40, False, 4, "plain"),
        (40, False, 5, "compiled step"),
        (40, True, 1, "compiled step"),
        (130, True, 5, "plain"),
    ],
)
def test_large_density_matrices_go_to_blas(levels, banded, trajectories, path):
    a = dbctrl.annihilation(levels)
    system = dbctrl.System(0 * a + (not banded) / levels, [dbctrl.Channel(a, 0.1, 0.5)])
    assert dbctrl.simulate(system, torch.eye(levels)[0], 0.01, 0.01, trajectories).path == path


@pytest.mark.parametrize("name", ["dolinar", "adaptive_phase"])
def test_a_small_steered_measurement_is_traced(name):
    task = dbctrl.load_task(name, duration=0.02)
    assert task.rollout(RecurrentPolicy(task), trajectories=2, seed=0).path == "compiled loop"


@pytest.mark.parametrize(
    "channel, path",
    [
        (dbctrl.Channel(X, counting=True), "compiled step"),
        (dbctrl.Channel(X, torch.tensor(1.0, requires_grad=True), counting=True), "plain"),
        (dbctrl.Channel(X, "1 + t"), "plain"),
    ],
)
def test_counted_and_varying_channels(channel, path):
    assert dbctrl.simulate(dbctrl.System(Z, [channel]), UP, 0.02, 0.01).path == path


def test_the_plain_solver_runs_no_compiled_code(monkeypatch):
    def refuse(task, workers):
        raise AssertionError("a kernel was launched")

    monkeypatch.setattr(threads, "run", refuse)
    policy = recurrent(None)
    with pytest.raises(AssertionError, match="launched"):
        dbctrl.simulate(qubit(), UP, 0.02, 0.01, controller=policy)
    run = dbctrl.simulate(qubit(), UP, 0.05, 0.01, 3, 0, [Z], controller=policy, solver="plain")
    run.expect.mean().backward()
    assert policy.head.bias.grad.abs().max() > 0


def test_both_paths_draw_the_same_noise():
    noise = Noise(seed=3, trajectories=500, first_trajectory=7)
    assert torch.equal(noise.draw(5, 40, 2, compiled=False), noise.draw(5, 40, 2))
