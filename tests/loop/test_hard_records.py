"""Records, replays and joined runs, against independent answers, on every solver."""

import math
import warnings

import numpy as np
import pytest
import torch

from dbctrl import Channel, System, annihilation, replay, simulate
from support.solvers import (
    LOWER,
    PLUS,
    UP,
    Leaky,
    X,
    Y,
    Z,
    assert_close,
    assert_mean,
    every_solver,
    slope,
)

pytestmark = [every_solver, pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")]


def driven(efficiency=0.6):
    channels = [Channel(LOWER, 0.8, efficiency), Channel(Z, 0.5)]
    return System([Z, (X, lambda t: 2 * math.cos(5 * t))], channels, controls=[X, Y])


@pytest.mark.parametrize("substeps", [1, 2, 7])
def test_records_keep_their_mean_and_variance_whatever_the_substeps(solver, substeps):
    system = System(0 * Z, [Channel(Z, 3.0, 0.49), Channel(-Z, 0.2)])
    run = simulate(system, UP, 0.1, 0.02, 2000, seed=substeps, substeps=substeps, solver=solver)
    variances = torch.tensor([3.0, 0.2]) * 0.02
    noise = (run.records - variances * torch.tensor([1.4, -2.0])) / variances.sqrt()
    assert_mean(noise.flatten(0, 1), 0.0)
    assert_mean(noise.flatten(0, 1).square(), 1.0)
    assert_mean(noise.prod(2).flatten(), 0.0)
    assert_mean((noise[:, 1:] * noise[:, :-1]).flatten(0, 1), 0.0)


@pytest.mark.parametrize("efficiency", [0.6, 1.0])
def test_a_replay_with_one_substep_returns_the_states(solver, efficiency):
    system, options = driven(efficiency), {"save_states": True, "substeps": 1, "solver": solver}
    loop = {"controller": Leaky(system), "delay": 0.02, "limit": 2, "actuator_bandwidth": 40}
    run = simulate(system, PLUS, 0.3, 0.01, 5, **loop, **options)
    seen = replay(system, PLUS, run.records, 0.01, amplitudes=run.amplitudes, **options)
    assert run.amplitudes.abs().max() > 1
    assert_close(seen.states, run.states.detach(), 1e-12)


def test_a_replay_with_substeps_comes_closer_as_the_period_shrinks(solver):
    system, errors = System(2 * X, [Channel(LOWER, efficiency=0.8)], controls=[Y]), []
    for dt in (periods := [0.04, 0.02, 0.01]):
        options = {"substeps": 3, "solver": solver}
        with torch.no_grad():
            run = simulate(system, UP, 0.4, dt, 100, controller=Leaky(system, 1.0), **options)
        seen = replay(system, UP, run.records, dt, amplitudes=run.amplitudes, **options)
        errors.append(float((seen.final_state - run.final_state).norm(dim=(1, 2)).mean()))
    assert 0.8 < slope(periods, errors) < 1.3 and errors[-1] < 0.005


def test_the_likelihood_is_that_of_independent_gaussians_in_an_eigenstate(solver):
    records = torch.randn(3, 20, 1, generator=torch.Generator().manual_seed(0)).double() / 5
    seen = replay(System(Z, [Channel(Z, 3.0, 0.49)]), UP, records, 0.002, solver=solver)
    mean, spread = torch.tensor([1.4 * 0.006, 0.006**0.5], dtype=torch.float64)
    expected = torch.distributions.Normal(mean, spread).log_prob(records).sum((1, 2))
    assert_close(seen.log_likelihood, expected, 1e-6)


@pytest.mark.parametrize("efficiency", [0.6, 1.0])
@pytest.mark.parametrize("cut", [1, 7])
def test_two_halves_of_a_run_equal_the_whole(solver, efficiency, cut):
    system = driven(efficiency)
    options = {"observables": [Z], "substeps": 2, "solver": solver}
    loop = {"controller": Leaky(system), "delay": 0.03, **options}
    loop |= {"detector_bandwidth": 60, "actuator_bandwidth": 40}
    with torch.no_grad():
        whole = simulate(system, PLUS, 0.16, 0.01, 3, seed=4, **loop)
        first = simulate(system, PLUS, cut * 0.01, 0.01, 3, seed=4, **loop)
        second = simulate(system, first, (16 - cut) * 0.01, 0.01, **loop)
    assert_close(torch.cat([first.times, second.times[1:]]), whole.times, 1e-15)
    assert_close(torch.cat([first.expect, second.expect[:, 1:]], 1), whole.expect, 1e-12)
    assert_close(torch.cat([first.records, second.records], 1), whole.records, 1e-12)
    assert_close(torch.cat([first.amplitudes, second.amplitudes], 1), whole.amplitudes, 1e-12)

    def replayed(start, part):
        return replay(system, start, part.records, 0.01, amplitudes=part.amplitudes, **options)

    at_once, begun = replayed(PLUS, whole), replayed(PLUS, first)
    ended = replayed(begun, second)
    assert_close(ended.final_state, at_once.final_state, 1e-12)
    assert_close(begun.log_likelihood + ended.log_likelihood, at_once.log_likelihood, 1e-10)


@pytest.mark.parametrize("efficiency", [0.64, 1.0])
def test_heterodyne_detection_of_a_coherent_state_with_imaginary_amplitude(solver, efficiency):
    # The state stays coherent whatever the noise, and only the second quadrature has a signal.
    a, alpha, rate = annihilation(10), 0.9j, 2.0
    ket = np.array([alpha**n / math.factorial(n) ** 0.5 for n in range(10)])
    system = System(0 * a, [Channel(a, rate, efficiency, heterodyne=True)])
    run = simulate(system, ket / np.linalg.norm(ket), 0.4, 0.01, 150, 0, [a], solver=solver)
    assert_close(run.expect[..., 0].mean(0), alpha * torch.exp(-rate * run.times / 2), 5e-3)
    assert run.expect[:, -1, 0].std() < 0.01
    integral = 2 * efficiency**0.5 * alpha.imag * (1 - math.exp(-rate * 0.4 / 2))
    assert_mean(run.records.sum(1), [0.0, integral])
    assert_mean(run.records.diff(dim=1)[:, ::2].square().flatten(0, 1) / 2, rate / 2 * 0.01)


def finely_measured(operators, steps=2048, trajectories=200, duration=0.5):
    """Kets and records for H = Y, by exact measurements of one Pauli operator after another."""
    rng, h = np.random.default_rng(0), duration / steps
    kets = np.tile([1.0, 0.0], (trajectories, 1))
    records = np.empty((trajectories, steps, len(operators)))
    turn = np.array([[np.cos(h), -np.sin(h)], [np.sin(h), np.cos(h)]])
    for step in range(steps):
        for place, operator in enumerate(operators):
            moved = kets @ operator.real.numpy()
            dy = 2 * h * (kets * moved).sum(1) + rng.normal(size=trajectories) * h**0.5
            kets = np.cosh(dy)[:, None] * kets + np.sinh(dy)[:, None] * moved
            kets /= np.linalg.norm(kets, axis=1, keepdims=True)
            records[:, step, place] = dy
        kets = kets @ turn.T
    return torch.tensor(kets), torch.tensor(records)


@pytest.mark.parametrize(("operators", "order"), [([X, Z], 0.5), ([Z], 1.0)], ids=["XZ", "Z"])
def test_the_strong_order_is_a_half_if_channels_do_not_commute(solver, operators, order):
    exact, fine = finely_measured(operators)
    system, errors = System(Y, [Channel(operator) for operator in operators]), []
    for periods in (counts := [16, 32, 64, 128]):
        records = fine.unflatten(1, (periods, -1)).sum(2)
        with warnings.catch_warnings(action="ignore"):  # the coarse steps are the point
            seen = replay(system, UP, records, 0.5 / periods, substeps=1, solver=solver)
        errors.append(float((seen.final_state - exact).norm(dim=1).mean()))
    assert -slope(counts, errors) == pytest.approx(order, abs=0.12)
    assert errors[-1] < (0.5 / 128) ** order


@pytest.mark.parametrize("efficiency", [0.4, 1.0])
def test_substeps_predict_a_sample_from_its_whole_period(solver, efficiency):
    rates = torch.tensor([1e-6, 3e-6], dtype=torch.float64)  # too weak to disturb the oscillation
    omega = torch.tensor(20.0, dtype=torch.float64, requires_grad=True)
    system = System(omega * X / 2, [Channel(Z, rates, efficiency)])
    seen = replay(system, UP, torch.zeros(2, 5, 1), 0.05, substeps=32, solver=solver)
    integrals = (omega * 0.05 * torch.arange(6)).sin().diff() / omega
    found = seen.predicted[..., 0] / (2 * efficiency**0.5 * rates[:, None])
    assert_close(found, integrals.detach().expand(2, -1), 1e-4)
    ours, exact = (torch.autograd.grad(x.sum(), omega)[0] for x in (found[1], integrals))
    assert float(ours) == pytest.approx(float(exact), rel=5e-3)
