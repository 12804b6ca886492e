"""What halving the step changes in a run's means, and what that comparison misses."""

import math

import numpy as np

from dbctrl.solvers.motion import Motion, norm
from dbctrl.solvers.step_size import FAINT, JUMPS, Term, covariances_of, gram, populations

_SMALLEST = 0.1  # of its peak: a mean that ends up smaller is judged at this size
_IN_TURN = 0.3  # from the mean counts of pumped qubits and cavities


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
            worst = max(worst, peak if channels[index].counted else peak / 2, end)
    return float(worst)


def pumping_errors(motion: Motion, times: np.ndarray, states: np.ndarray) -> list[Term]:
    """Of each counter, as it acts in turn with the unmonitored jumps 𝓓 that feed or drain it.

    The size is h |⟨𝓓†N⟩|/⟨N⟩ for N = C†C. Halving the step with every η at 0 does not show it,
    since Euler's step of all channels at once keeps their stationary state.
    """
    unseen, terms = [c for c in motion.couplings if c.undetected], []
    for counter in (c for c in motion.couplings if c.counted and c.detected and unseen):
        number = counter.operator.conj().T @ counter.operator
        change = 0 * number
        for c in unseen:
            adjoint = c.operator.conj().T
            change = change + c.undetected * (adjoint @ number - number @ adjoint) @ c.operator
        means = gram([number, change], states, states.ndim == 3)[..., 0, 1:].real.mean(1)
        size, flow = np.diff(times) @ (abs(means[1:]) + abs(means[:-1])) / 2
        size += counter.shift**2 * (times[-1] - times[0])
        if size > 0:
            terms.append(Term(_IN_TURN * motion.span.period * flow / size, 1, JUMPS))
    return terms


def _excess(gaps: np.ndarray) -> np.ndarray:
    """The size of the mean over trajectories, less what noise could explain at any time."""
    count = gaps.shape[1]
    noise = gaps.std(1).max(0) / math.sqrt(max(count - 1, 1))
    return np.asarray((abs(gaps.mean(1)) - 2 * noise).clip(0))


def _relative(gaps: np.ndarray, sizes: np.ndarray, floor: float) -> tuple[float, float]:
    """The largest gap over the peak size, and the same for the last times."""
    peak, last = max(sizes.max(), floor, 1e-300), slice(-max(1, len(sizes) // 6), None)
    return gaps.max() / peak, gaps[last].max() / max(sizes[last].max(), _SMALLEST * peak)
