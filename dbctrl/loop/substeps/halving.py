"""What halving the step changes in a run's means, and what that comparison misses."""

import math

import numpy as np

from dbctrl.loop.substeps.motion import Matrix, Motion, norm
from dbctrl.loop.substeps.step_size import FAINT, JUMPS, Term, covariances_of, gram, populations

_SMALLEST = 0.1  # of its peak: a mean that ends up smaller is judged at this size
_HIGHER_ORDERS = 1.25  # room for them, from the means of pumped qubits


def difference(motion: Motion, coarse: np.ndarray, fine: np.ndarray) -> float:
    """How far the means of two runs on the same noise differ, beyond their statistical error.

    The states are [time, trajectory, ...]. The means are the populations, each ⟨C⟩ and ⟨C†C⟩, and
    those of the terms of H. Each is judged by its peak, and at the end by the size it has there.
    """
    kets = fine.ndim == 3
    worst = _excess(populations(coarse, kets) - populations(fine, kets)).max()
    channels = [c for c in motion.couplings if c.detected + c.undetected]
    terms = [motion.hamiltonian, *motion.drives[:8], *motion.controls[:8]]
    operators = [c.operator for c in channels] + terms
    for index, operator in enumerate(operators):
        before, after = (gram([operator], states, kets) for states in (coarse, fine))
        gaps, sizes = _excess(before - after), abs(after.mean(1))
        spread = np.sqrt(abs(covariances_of(after)).mean(1).max())
        floor = max(spread, FAINT * norm(operator))
        worst = max(worst, *_relative(gaps[:, 0, 1], sizes[:, 0, 1], floor))
        if index < len(channels):
            peak, end = _relative(gaps[:, 1, 1], sizes[:, 1, 1], FAINT * norm(operator) ** 2)
            # It moves twice as fast as ⟨C⟩, but it is what a counter records.
            worst = max(worst, peak if channels[index].kind.has_jumps else peak / 2, end)
    for margin, width in motion.margins:
        before, after = (gram([margin], states, kets)[..., 0, 1] for states in (coarse, fine))
        gaps, sizes = _excess(before - after), abs(after.mean(1))
        worst = max(worst, *_relative(gaps, sizes, FAINT * width, smallest=0))
    return float(worst)


def ordering_error(motion: Motion, times: np.ndarray, states: np.ndarray) -> Term:
    """The monitored map 𝓜 acts before the unmonitored 𝓓, which halving at η = 0 does not show.

    Where one feeds what the other drains, a mean is off by half a step of either: (h/2) ⟨𝓓†O⟩.
    That is never more than (h/2) ∫ ⟨[𝓜†, 𝓓†]O⟩ dt, which is 0 if they commute.
    """

    def flow(operator: Matrix, detected: bool) -> Matrix:
        total = 0 * operator
        for c, *rates, _, _ in motion.couplings:
            if rate := rates[not detected]:
                adjoint = c.conj().T
                total = total + rate / 2 * (
                    (adjoint @ operator - operator @ adjoint) @ c
                    + adjoint @ (operator @ c - c @ operator)
                )
        return total

    kets, worst, h = states.ndim == 3, 0.0, motion.span.period
    channels = [c.operator for c in motion.couplings if c.detected]
    judged = [(c, norm(c), _SMALLEST) for c in channels]
    judged += [(c.conj().T @ c, FAINT * norm(c) ** 2, _SMALLEST) for c in channels]
    for operator, floor, smallest in judged + [(m, FAINT * w, 0.0) for m, w in motion.margins]:
        seen, unseen = flow(operator, True), flow(operator, False)
        bracket = flow(unseen, True) - flow(seen, False)
        means = gram([operator, seen, unseen, bracket], states, kets)[..., 0, 1:].mean(1)
        sizes, seen, unseen, bracket = abs(means).T
        summed = np.concatenate([[0], np.cumsum(np.diff(times) * (bracket[1:] + bracket[:-1]) / 2)])
        gaps = h / 2 * np.minimum(np.minimum(*map(np.maximum.accumulate, (seen, unseen))), summed)
        gaps = np.minimum(gaps, h / 2 * np.maximum(seen, unseen))
        worst = max(worst, *_relative(gaps, sizes, floor, smallest))
    return Term(_HIGHER_ORDERS * float(worst), 1, JUMPS)


def _excess(gaps: np.ndarray) -> np.ndarray:
    """The size of the mean over trajectories, less what noise could explain at any time."""
    count = gaps.shape[1]
    noise = gaps.std(1).max(0) / math.sqrt(max(count - 1, 1))
    return np.asarray((abs(gaps.mean(1)) - 2 * noise).clip(0))


def _relative(
    gaps: np.ndarray, sizes: np.ndarray, floor: float, smallest: float = _SMALLEST
) -> tuple[float, float]:
    """The largest gap over the peak size, and the same for the last times."""
    peak, last = max(sizes.max(), floor, 1e-300), slice(-max(1, len(sizes) // 6), None)
    least = smallest * peak or floor
    return gaps.max() / peak, gaps[last].max() / max(sizes[last].max(), least)
