"""The five detection problems in NumPy, sharing no code with dbctrl. Controllers get raw samples.

Each function returns a mean cost and its standard error, which is 0 for an exact sum.
"""

import itertools

import numpy as np
import torch
from scipy.linalg import expm


class Stepper:
    """Feeds a controller one sample a period, with zeros until the first one arrives."""

    def __init__(self, controller, batch, limits, delay=0):
        self.controller, self.limits = controller, np.array(limits)
        self.memory, self.line = controller.initial_state(batch), [np.zeros(batch)] * (delay + 1)

    @torch.no_grad()
    def controls(self):
        sample = torch.tensor(self.line.pop(0)).to(self.memory.dtype)[:, None, None]
        amplitudes, self.memory = self.controller(sample, self.memory)
        return amplitudes[:, 0].double().numpy().clip(-self.limits, self.limits).T

    def record(self, sample):
        self.line.append(sample.astype(float))


def _mean(costs):
    return costs.mean(), costs.std() / len(costs) ** 0.5


def _lowering(levels):
    return np.diag(np.sqrt(np.arange(1, levels)), 1)


def _thermal(levels, mean):
    weights = (mean / (1 + mean)) ** np.arange(levels)
    return weights / weights.sum()


def dolinar(controller, runs, seed=0):
    """Poisson clicks at the rate (β ± α)², and Bayes's rule for the sign."""
    random, loop = np.random.default_rng(seed), Stepper(controller, runs, [5])
    truth, belief = random.integers(2, size=runs), np.full((runs, 2), 0.5)
    for _ in range(100):
        means = 0.01 * (loop.controls().T + np.array([1, -1]) * 0.5**0.5) ** 2
        clicks = random.poisson(means[np.arange(runs), truth])
        belief *= means ** clicks[:, None] * np.exp(-means)
        belief /= belief.sum(1, keepdims=True)
        loop.record(clicks)
    return _mean(belief.min(1))


def adaptive_phase(controller, runs, seed=0, substeps=8):
    """The state is |00⟩ + R|10⟩ + exp(−t/2)|11⟩, with dR = exp(−iφ − t/2) dy."""
    random, loop = np.random.default_rng(seed), Stepper(controller, runs, [np.inf])
    r, h = np.zeros(runs, complex), 0.01 / substeps
    for period in range(500):
        oscillator, sample = np.exp(-1j * loop.controls()[0]), 0
        for step in range(period * substeps, (period + 1) * substeps):
            left = np.exp(-(step + 0.5) * h / 2)
            signal = 2 * (oscillator * r.conj()).real * left / (1 + abs(r) ** 2 + left**2)
            dy = signal * h + random.normal(size=runs) * h**0.5
            r, sample = r + oscillator * left * dy, sample + dy
        loop.record(sample)
    return _mean(1 - 2 * abs(r) / (1 + abs(r) ** 2 + np.exp(-5)))


def _kraus(gamma, delta, outcomes, levels):
    angles = gamma[:, None] * np.arange(levels) + delta[:, None] / 2
    return np.where(outcomes[:, None], np.sin(angles), np.cos(angles))


def purification(controller, periods=5):
    histories = np.array(list(itertools.product((0, 1), repeat=periods)))
    loop, weights = Stepper(controller, len(histories), [np.pi, 2 * np.pi]), _thermal(30, 2)
    for outcomes in histories.T:
        weights = weights * _kraus(*loop.controls(), outcomes, 30) ** 2
        loop.record(outcomes)
    return 1 - ((weights**2).sum(1) / weights.sum(1).clip(1e-300)).sum(), 0.0


def cavity_superposition(controller):
    histories = np.array(list(itertools.product((0, 1), repeat=5)))
    loop = Stepper(controller, 32, [np.inf] * 6)
    raising = np.array([[0, 1], [0, 0]])
    couplings = np.kron(np.eye(20), raising), np.kron(_lowering(20), raising)
    roots = np.kron(np.diag(_thermal(20, 1) ** 0.5), [[1], [0]])  # ρ = roots roots†
    for period in range(6):
        u = loop.controls()
        for k, coupling in enumerate(couplings if period else ()):
            term = (u[2 * k] + 1j * u[2 * k + 1])[:, None, None] * coupling
            roots = expm(-0.5j * (term + term.conj().swapaxes(1, 2))) @ roots
        if period < 5:
            roots = _kraus(u[4], u[5], histories[:, period], 20).repeat(2, 1)[..., None] * roots
            loop.record(histories[:, period])
    return 1 - (abs(roots[:, [2, 4, 6]].sum(1)) ** 2).sum() / 3, 0.0


def photon_box(controller, runs, seed=0):
    random, loop = np.random.default_rng(seed), Stepper(controller, runs, [0.1], delay=4)
    a, one = _lowering(10), np.eye(10)
    lindblad = sum(
        rate * (np.kron(c, c) - (np.kron(c.T @ c, one) + np.kron(one, c.T @ c)) / 2)
        for c, rate in ((a, 1.05 / 800), (a.T, 0.05 / 800))
    )
    half, (levels, basis) = expm(lindblad / 2).T, np.linalg.eigh(1j * (a.T - a))
    theta = np.pi / 4 + (np.arange(10) - 3) * np.pi / 8
    true = np.array([np.outer(m, m) for m in (np.cos(theta), np.sin(theta))])
    reported = np.einsum("ij,imn->jmn", [[0.7, 0.1, 0.2], [0.1, 0.7, 0.2]], true)
    ket = expm(3**0.5 * (a.T - a))[:, 0]
    rho, costs = np.tile(np.outer(ket, ket), (runs, 1, 1)), []
    for _ in range(600):
        push = ((basis * np.exp(-1j * loop.controls().T * levels)[:, None]) @ basis.conj().T).real
        rho = push @ (rho.reshape(runs, -1) @ half).reshape(rho.shape) @ push.swapaxes(1, 2)
        rho = (rho.reshape(runs, -1) @ half).reshape(rho.shape)
        chances = np.einsum("jmm,bmm->bj", reported, rho)
        outcomes = (random.random((runs, 1)) > chances.cumsum(1)[:, :2]).sum(1)
        rho = reported[outcomes] * rho / chances[np.arange(runs), outcomes, None, None]
        loop.record(outcomes)
        costs.append(1 - rho[:, 3, 3])
    return _mean(np.mean(costs[300:], 0))
