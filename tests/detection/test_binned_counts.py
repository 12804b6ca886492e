"""Replays of counts in long periods, against the master equation resolved by the count."""

import itertools

import numpy as np
import pytest
import torch
from scipy import linalg, stats

import dbctrl
from dbctrl import Channel, DbctrlWarning, System, replay
from dbctrl.loop.substeps.choice import Obeyed
from dbctrl.solvers import binned
from support.solvers import LOWER, PLUS, UP, X, Y, Z, assert_close

ONE, EXCITED = np.eye(2), torch.outer(UP, UP)


def resolved(hamiltonian, counters, dt, most=6):
    """The period's map for each tuple of counts. A counter is (C, γ, η, r)."""
    h, sizes = np.asarray(hamiltonian), [most + 1] * len(counters)
    quiet, total = -1j * (np.kron(h, ONE) - np.kron(ONE, h.T)), 0
    for k, (c, rate, efficiency, dark) in enumerate(counters):
        c = np.asarray(c)
        jump, decay = rate * np.kron(c, c.conj()), rate * c.conj().T @ c
        click = efficiency * jump + dark * np.eye(4)
        quiet = quiet + jump - click - (np.kron(decay, ONE) + np.kron(ONE, decay.T)) / 2
        shift = np.ones((1, 1))
        for j, size in enumerate(sizes):
            shift = np.kron(shift, np.eye(size, k=-(j == k)))
        total = total + np.kron(shift, click)
    generator = total + np.kron(np.eye(np.prod(sizes)), quiet)
    return linalg.expm(dt * generator)[:, :4].reshape(*sizes, 4, 4)


def filtered(maps, record):
    rho, total = EXCITED.numpy().ravel(), 0.0
    for period, counts in zip(maps, record, strict=False):
        rho = period[tuple(counts)] @ rho
        chance = (rho[0] + rho[3]).real
        rho, total = rho / chance, total + np.log(chance)
    return rho.reshape(2, 2), total


def counted(counters):
    return [Channel(c, g, eta, counting=True, dark_rate=r) for c, g, eta, r in counters]


@pytest.mark.parametrize(
    "counters",
    [
        [(LOWER, 1.0, 1.0, 0.0)],
        [(LOWER, 1.0, 0.7, 0.1)],
        [(EXCITED, 4.0, 1.0, 0.2)],
        [(LOWER, 1.0, 0.8, 0.0), (EXCITED, 2.0, 1.0, 0.3)],
    ],
)
@pytest.mark.parametrize("driven", [False, True])
def test_the_state_and_the_likelihood_sum_over_the_times_of_the_clicks(counters, driven):
    records = np.array([[[1, 0], [0, 3], [2, 1]], [[0, 2], [1, 0], [0, 0]]])[..., : len(counters)]
    pushes = [0.5, -1.0, 0.0] if driven else [0.0] * 3
    maps = [resolved(1.5 * X + u * Y, counters, 0.8, most=3) for u in pushes]
    given = {"amplitudes": np.array(pushes)[:, None]} if driven else {}
    system = System(1.5 * X, counted(counters), [Y])
    run = replay(system, UP, records, 0.8, substeps=100, **given)
    for record, state, likelihood in zip(records, run.final_state, run.log_likelihood, strict=True):
        rho, exact = filtered(maps, record)
        assert_close(state, torch.tensor(rho), 0.01)
        assert float(likelihood) == pytest.approx(exact, abs=0.02)


def test_a_count_is_predicted_from_the_whole_of_its_period():
    counters = [(LOWER.T, 1.0, 0.8, 0.05)]
    chances = (resolved(1.5 * X, counters, 0.5) @ EXCITED.numpy().ravel())[:, [0, 3]].sum(1).real
    given = (System(1.5 * X, counted(counters)), UP, np.zeros((1, 1, 1)), 0.5)
    assert float(replay(*given).predicted) == pytest.approx(chances @ np.arange(7), rel=0.01)
    fine = replay(*given, substeps=Obeyed(256, sums_clicks=False))  # of first order in the step
    assert float(fine.predicted) == pytest.approx(chances @ np.arange(7), rel=1e-3)


def test_beside_a_homodyne_record_the_counts_have_probabilities_that_sum_to_one():
    system = System(X, [Channel(Z, 0.5, 0.6), Channel(LOWER, 1, 0.7, counting=True)])
    records = torch.tensor([[[0.4, n]] for n in range(6)], dtype=torch.float64)
    run = replay(system, UP, records, 0.5, substeps=160)
    unread = System(X, [Channel(Z, 0.5, 0), Channel(LOWER, 1, 0)])
    mean = dbctrl.simulate(unread, UP, 0.5, 0.001, observables=[Z, EXCITED])
    signal, clicks = torch.trapezoid(mean.expect[0], mean.times, dim=0).tolist()
    assert run.predicted[0, 0].tolist() == pytest.approx(
        [0.6**0.5 * signal, 0.7 * clicks], rel=0.01
    )
    density = stats.norm.logpdf(0.4, float(run.predicted[0, 0, 0]), 0.5)
    assert float((run.log_likelihood - density).exp().sum()) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("increment, count", [(0.4, 0), (-0.7, 2)])
def test_an_increment_and_a_count_weigh_the_levels_by_bayes_rule(increment, count):
    system = System(0 * Z, [Channel(Z, 0.5, 0.6), *counted([(EXCITED, 3.0, 0.7, 0.4)])])
    run = replay(system, PLUS, [[increment, count]], 0.5, observables=[EXCITED], substeps=100)
    signals, rates = 2 * 0.6**0.5 * 0.5 * np.array([1, -1]), np.array([0.7 * 3 + 0.4, 0.4])
    weights = stats.norm.pdf(increment, 0.5 * signals, 0.5) * stats.poisson.pmf(count, 0.5 * rates)
    assert float(run.expect[0, -1]) == pytest.approx(weights[0] / weights.sum(), abs=0.005)


def test_a_fit_of_coarse_counts_finds_the_maximum_of_the_exact_likelihood():
    def maps(drive):
        return itertools.repeat(resolved(drive * X, [(LOWER, 1.0, 0.8, 0.05)], 1.0))

    def system(drive):
        return System(drive * X, counted([(LOWER, 1.0, 0.8, 0.05)]))

    records = dbctrl.simulate(system(1.5), UP, 6, 1, 300, seed=0).records
    found = dbctrl.fit(system, records, {"drive": 1.4}, dt=1, start=UP)
    best, error = abs(found.values["drive"]), found.errors["drive"]
    near = [maps(best + k * error / 2) for k in (-1, 0, 1)]
    totals = [sum(filtered(m, record)[1] for record in records.long().numpy()) for m in near]
    assert np.argmax(totals) == 1 and abs(best - 1.5) < 4 * error


def test_a_system_too_large_for_the_sum_is_replayed_with_a_warning():
    a = dbctrl.annihilation(70)
    system = System(0 * a, [Channel(a, counting=True)])
    with pytest.warns(DbctrlWarning, match="evenly spaced"):
        run = replay(system, torch.eye(70)[2], [[1]], 0.01, observables=[a.mH @ a], substeps=2)
    assert run.final_state.shape == (1, 70) and float(run.expect[0, -1]) == pytest.approx(1)


@pytest.mark.parametrize("hamiltonian", ["steady", "pulsed", "controlled"])
def test_a_step_as_one_matrix_gives_the_values_and_slopes_of_its_maps(monkeypatch, hamiltonian):
    a, results = dbctrl.annihilation(3), []
    rng = np.random.default_rng(0)
    records = np.stack(
        [rng.poisson(0.7, (5, 4)), rng.normal(size=(5, 4)), rng.poisson(0.3, (5, 4))], 2
    )
    given = {"amplitudes": rng.normal(size=(5, 4, 1))} if hamiltonian == "controlled" else {}
    monkeypatch.setattr(binned, "_FORMED", 1000)  # two periods at a time
    for widest in (1000, 0):
        monkeypatch.setattr(binned, "_WIDEST_STEP", widest)
        numbers = torch.tensor([0.8, 0.6, 1.3], dtype=torch.float64, requires_grad=True)
        terms = [numbers[2] * (a + a.mH), *[[a.mH @ a, np.cos]] * (hamiltonian == "pulsed")]
        counters = counted([(a, numbers[0], 0.7, 0.1), (a.mH @ a, 0.3, 1.0, 0.0)])
        channels = [counters[0], Channel(1j * a, 0.5, numbers[1]), counters[1]]
        system = System(terms, channels, [1j * (a - a.mH)])
        run = replay(system, torch.eye(3)[1], records, 0.3, substeps=Obeyed(5), **given)
        slopes = torch.autograd.grad(run.log_likelihood.sum(), numbers)
        results.append([run.final_state, run.predicted, run.log_likelihood, *slopes])
    for ours, theirs in zip(*results, strict=True):
        assert_close(ours, theirs, 1e-9)
