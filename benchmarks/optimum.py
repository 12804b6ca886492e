"""The best feedback on a qubit with one homodyne channel and no delay, by dynamic programming.

The filter's Bloch vector holds all that the record has told, so the value of a state is a function
on the ball. It is kept on a spherical grid, and found by policy iteration. Interpolating adds a
diffusion that can bias the grid's own value by a tenth, so the feedback is then run with no grid.
Only the task's matrices come from dbctrl.
"""

import itertools

import numpy as np
from numpy.polynomial import hermite_e
from scipy import linalg, sparse

import dbctrl

Shape = tuple[int, int, int]
_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_GRID, _RUNS = (49, 33, 65), 20_000  # radii, polar angles and azimuths; trajectories
_SAMPLES = 5  # Gauss–Hermite nodes for a period's sample
_AMPLITUDES = {1: 31, 2: 9}  # that each of so many controls can take; closer ones near 0
_STEPS, _SETTLED = 100, 5e-5  # periods between two improvements, and the gain at which they end


def applies(task: dbctrl.Task) -> bool:
    system, filters = task.system, (task.detector_bandwidth, task.actuator_bandwidth)
    varies = system.time_dependent or system.channels_vary or task.vary
    if not system.diffusive or varies or task.delay or any(filters):
        return False
    holds = task.goal == "hold" and task.cost_name == "infidelity" and task.start.ndim == 1
    is_limited = len(task.limits) in _AMPLITUDES and bool(task.limits.isfinite().all())
    return holds and is_limited and system.dimension == 2 and system.record_width == 1


def _on_bloch(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """ρ → left ρ right†, as a matrix on (1, x, y, z)."""
    return np.einsum("aij,jk,bkl,il->ab", _PAULIS, left, _PAULIS, right.conj()).real / 2


def _periods(task: dbctrl.Task, amplitudes: np.ndarray) -> np.ndarray:
    """The unnormalised maps of one period, [amplitudes, sample, 4, 4]."""
    system, step, one = task.system, task.period, _PAULIS[0]
    numbers = (system.hamiltonian, system.controls, system.operators)
    steady, controls, jumps = (part.detach().resolve_conj().numpy() for part in numbers)
    rates, etas = system.rates.detach().numpy() * step, system.efficiencies.detach().numpy()
    missed = sum(
        rate * (_on_bloch(c, c) - _on_bloch(c.conj().T @ c, one))
        for c, rate in zip(jumps, rates * (1 - etas), strict=True)
    )
    half, (k,) = linalg.expm(missed / 2), system.monitored
    c, (nodes, weights) = jumps[k] * (rates[k] * etas[k]) ** 0.5, hermite_e.hermegauss(_SAMPLES)
    kraus = [linalg.expm(y * c - (c.conj().T + c) @ c / 2) for y in nodes]
    seen = np.stack(
        [w * half @ _on_bloch(m, m) @ half for m, w in zip(kraus, weights, strict=True)]
    )
    turns = (
        linalg.expm(-0.5j * step * (steady + np.tensordot(u, controls, 1))) for u in amplitudes
    )
    return np.stack([(turn := _on_bloch(u, u)) @ seen @ turn for u in turns])


def _bloch(ket: np.ndarray) -> np.ndarray:
    return np.einsum("i,aij,j->a", ket.conj(), _PAULIS[1:], ket).real


def _outcomes(maps: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's probability [point, sample], and the Bloch vector that it leaves."""
    after = (maps @ np.insert(points, 0, 1, 1)[:, None, :, None])[..., 0]
    return after[..., 0] / after[..., 0].sum(1, keepdims=True), after[..., 1:] / after[..., :1]


def _places(points: np.ndarray, shape: Shape) -> list[np.ndarray]:
    """In steps of the grid."""
    x, y, z = np.moveaxis(points, -1, 0)
    radius, polar = np.linalg.norm(points, axis=-1), np.arctan2(np.hypot(x, y), z)
    shares = (radius, polar / np.pi, np.arctan2(y, x) / (2 * np.pi) + 0.5)
    return [np.clip(s * (n - 1), 0, n - 1 - 1e-9) for s, n in zip(shares, shape, strict=True)]


def _interpolation(chances: np.ndarray, after: np.ndarray, shape: Shape) -> sparse.csr_array:
    """From values on the grid to their mean over each point's outcomes."""
    places = _places(after, shape)
    columns, weights = [], []
    for corner in itertools.product((0, 1), repeat=3):
        pairs = list(zip(places, corner, strict=True))
        columns.append(np.ravel_multi_index([p.astype(int) + up for p, up in pairs], shape))
        weights.append(chances * np.prod([p % 1 if up else 1 - p % 1 for p, up in pairs], 0))
    entries = (np.stack(weights, -1).ravel().astype("f"), np.stack(columns, -1).ravel().astype("i"))
    starts = 8 * chances.shape[1] * np.arange(len(after) + 1, dtype="i")
    matrix = sparse.csr_array((*entries, starts), (len(after), np.prod(shape)))
    matrix.sum_duplicates()
    return matrix


def optimum(task: dbctrl.Task, shape: Shape = _GRID) -> tuple[float, float]:
    """The task's hold under the feedback with the least stationary infidelity, and its error."""
    ends = ((0, 1), (0, np.pi), (-np.pi, np.pi))
    axes = (np.linspace(*end, size) for end, size in zip(ends, shape, strict=True))
    radius, polar, angle = (axis.ravel() for axis in np.meshgrid(*axes, indexing="ij"))
    ring = radius * np.sin(polar)
    points = np.stack([ring * np.cos(angle), ring * np.sin(angle), radius * np.cos(polar)], 1)

    evenly = np.linspace(-1, 1, _AMPLITUDES[len(task.limits)])
    tried = itertools.product(evenly * abs(evenly) ** 0.5, repeat=len(task.limits))
    maps = _periods(task, np.array([*tried]) * task.limits.numpy())

    def period(maps: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        chances, after = _outcomes(maps, points)
        costs = (chances * (1 - after @ _bloch(task.target.numpy())) / 2).sum(1)
        return costs, _interpolation(chances, after, shape)

    costs, steps = zip(*(period(each, points) for each in maps), strict=True)
    value, level, before = np.zeros(len(points)), 0.0, np.inf
    while abs(level - before) > _SETTLED:
        expected = [c + step @ value.astype("f") for c, step in zip(costs, steps, strict=True)]
        (cost, step), before = period(best := maps[np.argmin(expected, 0)], points), level
        for _ in range(_STEPS):
            value = cost + step @ value
            value -= (level := float(value.mean()))
    costs = _run(task, best, shape)[task.periods // 2 :].mean(0)
    return float(costs.mean()), float(costs.std() / _RUNS**0.5)


def _run(task: dbctrl.Task, maps: np.ndarray, shape: Shape) -> np.ndarray:
    """The infidelities [period, trajectory], if each state takes the maps of its nearest point."""
    rng, target, costs = np.random.default_rng(0), _bloch(task.target.numpy()), []
    states = np.tile(_bloch(task.start.numpy()), (_RUNS, 1))
    for _ in range(task.periods):
        nearest = np.ravel_multi_index(
            [p.round().astype(int) for p in _places(states, shape)], shape
        )
        chances, after = _outcomes(maps[nearest], states)
        drawn = (chances.cumsum(1)[:, :-1] < rng.random((_RUNS, 1))).sum(1)
        states = after[np.arange(_RUNS), drawn]
        costs.append((1 - states @ target) / 2)
    return np.array(costs)
