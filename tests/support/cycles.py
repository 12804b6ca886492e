"""A reset, two Ramsey loops and a memory in NumPy, sharing no code with dbctrl.

Controllers get raw samples. Each function returns a mean cost and its standard error.
"""

import numpy as np
import torch
from scipy.linalg import expm
from scipy.special import comb


def _asked(controller, samples, memory):
    with torch.no_grad():
        amplitudes, memory = controller(torch.tensor(samples).to(memory)[:, None], memory)
    return amplitudes[:, 0].double().numpy().T, memory


def _mean(costs):
    return costs.mean(), costs.std() / len(costs) ** 0.5


def _turns(angles, level):
    """exp(−i angle X/2) on two neighbouring levels of three."""
    u, pair = np.tile(np.eye(3, dtype=complex), (len(angles), 1, 1)), [level, level + 1]
    u[:, pair, pair] = np.cos(angles / 2)[:, None]
    u[:, pair, pair[::-1]] = -1j * np.sin(angles / 2)[:, None]
    return u


def reset(controller, runs, seed=0, substeps=2):
    """The readout is diagonal, so its step is exact: a level is drawn, and then its Gaussian."""
    random, h, one = np.random.default_rng(seed), 0.1 / substeps, np.eye(3)
    lowering, rates = np.diag([1, 2**0.5], 1), 0
    for c in (lowering / 30**0.5, lowering.T * (0.02 / 30) ** 0.5):
        rates += np.kron(c, c) - (np.kron(c.T @ c, one) + np.kron(one, c.T @ c)) / 2
    decay, levels = expm(rates * h / 2), 2 * np.array([[-1, 1, 0], [0, 0, 1.5]])
    unseen = np.exp(-0.6 * h * ((levels[:, :, None] - levels[:, None]) ** 2).sum(0) / 2)
    signals = 2 * 0.4**0.5 * levels * h
    rho = np.tile(np.diag([0.45, 0.45, 0.1 + 0j]), (runs, 1, 1))
    samples, memory = np.zeros((runs, 2)), controller.initial_state(runs)
    costs = np.full(runs, np.nan)
    for period in range(30):
        (ef, ge, done), memory = _asked(controller, samples, memory)
        u = _turns(ge.clip(0, np.pi), 0) @ _turns(ef.clip(0, np.pi), 1)
        rho, stops = u @ rho @ u.conj().swapaxes(1, 2), np.isnan(costs) & (done > 0.5)
        costs[stops], samples = 1 - rho[stops, 0, 0].real + 0.001 * period, np.zeros((runs, 2))
        for _ in range(substeps):
            rho = (rho.reshape(runs, 9) @ decay.T).reshape(runs, 3, 3)
            chances = rho.diagonal(0, 1, 2).real.cumsum(1)
            drawn = (random.random((runs, 1)) > chances[:, :2]).sum(1)
            dy = signals.T[drawn] + h**0.5 * random.standard_normal((runs, 2))
            weights = np.exp(-((dy[:, :, None] - signals) ** 2).sum(1) / (4 * h))
            rho = rho * unseen * weights[:, :, None] * weights[:, None]
            rho = (rho.reshape(runs, 9) @ decay.T).reshape(runs, 3, 3)
            rho, samples = rho / rho.trace(0, 1, 2)[:, None, None], samples + 2 * dy  # √γ dy
    return _mean(np.where(np.isnan(costs), 1 - rho[:, 0, 0].real + 0.03, costs))


def _read_one(z):
    """The chance of the outcome 1, given ⟨Z⟩."""
    return 0.05 + 0.85 * (1 - z) / 2


def ramsey(controller, runs, seed=0):
    random, grid = np.random.default_rng(seed), (np.arange(400) + 0.5) * 2 * np.pi / 400
    truth, belief = random.uniform(0, 2 * np.pi, runs), np.ones((runs, len(grid)))
    samples, memory = np.zeros((runs, 1)), controller.initial_state(runs)
    for _ in range(20):
        (tau, phi), memory = _asked(controller, samples, memory)
        tau, phi = tau.clip(0.05, 10)[:, None], phi.clip(-np.pi, np.pi)[:, None]
        true, each = (
            _read_one(np.exp(-tau / 10) * np.cos(w * tau + phi)) for w in (truth[:, None], grid)
        )
        samples = 1.0 * (random.random((runs, 1)) < true)
        belief *= np.where(samples, each, 1 - each)
        belief /= belief.sum(1, keepdims=True)
    return _mean(belief @ grid**2 - (belief @ grid) ** 2)


def tracking(controller, runs, seed=0, periods=200):
    random, sigma, kept = np.random.default_rng(seed), 2 * np.pi * 0.02, np.exp(-20 / 2000)
    delta, costs = sigma * random.standard_normal(runs), []
    samples, memory = np.zeros((runs, 1)), controller.initial_state(runs)
    for _ in range(periods):
        (f, tau), memory = _asked(controller, samples, memory)
        detuning, tau = delta - f.clip(-4 * sigma, 4 * sigma), tau.clip(1, 18)
        chance = _read_one(np.exp(-tau / 20) * np.sin(detuning * tau))
        samples = 1.0 * (random.random(runs) < chance)[:, None]
        costs.append((detuning / sigma) ** 2)
        delta = kept * delta + sigma * (1 - kept**2) ** 0.5 * random.standard_normal(runs)
    return _mean(np.mean(costs[periods // 2 :], 0))


def binomial(controller, runs, seed=0):
    """Each run carries the images of the code's 1, X, Y and Z, over the first one's trace."""
    random, e, kept = np.random.default_rng(seed), np.eye(6), np.exp(-23 / 578)
    words, lost = np.stack([(e[0] + e[4]) / 2**0.5, e[2]]), e[[3, 1]]
    paulis = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    rho = np.tile(words.T @ paulis @ words / 2, (runs, 1, 1, 1))
    readers = words.T @ paulis[1:] @ words + lost.T @ paulis[1:] @ lost
    n, repair, tilting = np.arange(6), words.T @ lost, np.outer(e[0], e[4]) - np.outer(e[4], e[0])
    losses = [np.diag((comb(n[k:], k) * kept ** n[: 6 - k] * (1 - kept) ** k) ** 0.5, k) for k in n]
    decay, same = sum(np.kron(c, c) for c in losses), n[:, None] % 2 == n % 2
    odd = np.where(n % 2, 0.98, 0.005)
    samples, memory = np.zeros((runs, 1)), controller.initial_state(runs)
    for _ in range(100):
        (recover, tilt), memory = _asked(controller, samples, memory)
        u = expm(tilt.clip(-0.3, 0.3)[:, None, None] * tilting)
        u = u @ expm(-0.5j * recover.clip(-3.5, 3.5)[:, None, None] * (repair + repair.T))
        rho = u[:, None] @ rho @ u.conj().swapaxes(1, 2)[:, None]
        rho = (rho.reshape(-1, 36) @ decay.T).reshape(rho.shape) * same
        samples = 1.0 * (random.random(runs) < rho[:, 0].diagonal(0, 1, 2).real @ odd)[:, None]
        rho *= np.where(samples, odd, 1 - odd)[:, None, None]
        rho /= rho[:, 0].trace(0, 1, 2)[:, None, None, None]
    return _mean(0.5 - np.einsum("pij,rpji->r", readers, rho[:, 1:]).real / 6)
