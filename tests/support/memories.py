"""The two bosonic memories in NumPy, sharing no code with dbctrl. Each gives an exact mean.

A controller may look at its last `depth` outcomes, and at the period's number modulo 4.
"""

import functools

import numpy as np
import torch
from scipy.linalg import expm, sqrtm
from scipy.special import comb, eval_hermite, factorial

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _answer(controller, phase, history, controls):
    if controller is None:
        return np.zeros(controls)
    samples = torch.tensor([0.0] * (5 + phase - len(history)) + [*history])[None, :, None]
    return controller(samples, controller.initial_state(1))[0][0, -1].detach().double().numpy()


def _photon_loss(rho, kept):
    """On the axes 1 and 3 of [matrix, n, ancilla, n, ancilla]."""
    n, out = np.arange(rho.shape[1]), np.zeros_like(rho)
    for k in range(min(len(n), 7)):
        w = np.sqrt(comb(n[k:], k) * kept ** (n[k:] - k) * (1 - kept) ** k)
        out[:, : len(w), :, : len(w)] += rho[:, k:, :, k:] * np.outer(w, w)[:, None, :, None]
    return out


def _correlations(period, words, x, z, periods, depth):
    """λ_X, λ_Y and λ_Z after each period. `period` gives the matrices for each outcome."""
    paulis = np.stack([x, 0.5j * (x @ z - z @ x), z])
    found, states = [], {(0,) * depth: np.stack([words.T @ p @ words.conj() for p in (X, Y, Z)])}
    for k in range(periods):
        after = {}
        for history, rho in states.items():
            for outcome, branch in enumerate(period(k % 4, history, rho)):
                later = (*history, outcome)[1:]
                after[later] = after.get(later, 0) + branch
        states = after
        found.append(np.einsum("pij,pji->p", paulis, sum(states.values())).real / 2)
    return np.array(found)


def binomial(controller, depth):
    e = np.eye(6)
    zero, two = (e[0] + e[4]) / 2**0.5, e[2]
    repair, flip = (
        np.outer(zero, e[3]) + np.outer(two, e[1]),
        np.outer(zero, two) + np.outer(e[3], e[1]),
    )
    z = np.outer(zero, zero) + np.diag(e[3] - e[2] - e[1])

    def period(phase, history, rho):
        recover, tilt = _answer(controller, phase, history, 2)
        u = expm(tilt * (np.outer(e[0], e[4]) - np.outer(e[4], e[0])))
        u = u @ expm(-0.5j * recover * (repair + repair.T))
        rho = _photon_loss((u @ rho @ u.conj().T).reshape(3, 6, 1, 6, 1), np.exp(-23 / 578))
        even, odd = (rho.reshape(3, 6, 6) * np.outer(p, p) for p in (e[::2].sum(0), e[1::2].sum(0)))
        return 0.995 * even + 0.02 * odd, 0.005 * even + 0.98 * odd

    return _correlations(period, np.stack([zero, two]), flip + flip.T, z, 100, depth)


def gkp(controller, depth, levels=60, periods=200):
    n, one, root = np.arange(levels), np.eye(levels), np.pi**0.5
    a = np.diag(n[1:] ** 0.5, 1)

    def waves(x):
        norms = np.sqrt(2.0**n * factorial(n) * root)[:, None]
        return eval_hermite(n[:, None], x) * np.exp(-x * x / 2) / norms

    combs = [waves((2 * np.arange(-6, 7) + mu) * root).sum(1) for mu in (0, 1)]
    words = np.exp(-(0.34**2) * n) * combs
    words /= np.linalg.norm(words, axis=1, keepdims=True)
    words = np.kron(np.linalg.inv(sqrtm(words @ words.T)) @ words, [1, 0])
    grid = (np.arange(-2400, 2400) + 0.5) * root / 200
    z = waves(grid) * np.sign(np.cos(root * grid)) @ waves(grid).T * root / 200
    x = 1j ** (n[:, None] - n) * z

    def rotation(u, v):
        return np.kron(one, expm(-0.5j * (u * X + v * Y)))

    def echoed(beta):
        return np.kron(one, X) @ expm(np.kron(beta * a.T - np.conj(beta) * a, Z) / 2)

    @functools.cache
    def gates(phase, history):
        u = _answer(controller, phase, history, 15)
        return [
            np.diag(np.exp(-1j * (np.pi / 2 + u[14]) * n).repeat(2)),
            echoed(u[8] + 1j * (0.2 + u[9])) @ rotation(u[0], np.pi / 2 + u[1]),
            echoed(2**0.5 * root + u[10] + 1j * u[11]) @ rotation(u[2] - np.pi / 2, u[3]),
            echoed(u[12] + 1j * (0.2 + u[13])) @ rotation(np.pi / 2 + u[4], u[5]),
            rotation(u[6], u[7] - np.pi / 2),
        ]

    def wait(rho, time):
        rho = _photon_loss(rho.reshape(3, levels, 2, levels, 2), np.exp(-time / 245))
        rho[:, :, 0, :, 0] += -np.expm1(-time / 50) * rho[:, :, 1, :, 1]
        rho *= np.exp(-time * np.array([[0, 1 / 60], [1 / 60, 1 / 50]]))[:, None]
        return rho.reshape(3, 2 * levels, 2 * levels)

    def period(phase, history, rho):
        for u, time in zip(gates(phase, history), (1.1, 0.5, 0.7, 0.3, 0.1), strict=True):
            rho = wait(u @ rho @ u.conj().T, time)
        cavities = (rho[:, k::2, k::2].reshape(3, levels, 1, levels, 1) for k in (0, 1))
        cavities = (_photon_loss(each, np.exp(-2.3 / 245))[:, :, 0, :, 0] for each in cavities)
        return [np.kron(each, np.diag([1, 0])) for each in cavities]

    return _correlations(
        period, words, np.kron(x, np.eye(2)), np.kron(z, np.eye(2)), periods, depth
    )


def infidelity(correlations):
    return 0.5 - correlations[-1].sum() / 6
