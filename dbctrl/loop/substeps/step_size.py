"""The error that the split step leaves in a mean, relative to that mean's size.

Each source of error is a `Term`, with its size at one substep and its order in the step h:

| source | size | order |
|---|---|---|
| a Gaussian sample stands in for the true mixture | h (0.22 (3V² + μ₄) + 0.6 ε)/V | 1 |
| the Kraus operator is cut off after two jumps | (hηγ⟨C†C⟩)²/2, less near an eigenstate of C | 2 |
| a step's clicks all come at its middle | (hηγ‖[C†, C]‖)²/12 | 2 |
| what is detected acts before what is not | h/2 × the lesser of their rates, at most | 1 |
| the unmonitored map, where it is not exact | (h (1 − η)γ‖C‖²)²/6 at most | 2 |
| H rotates a channel, at the frequency ω | (ωh)²/24 | 2 |
| a channel damps what H drives, at the rate Γ | (Γh)²/6 | 2 |
| functions of time are read once a step | by quadrature | 2, or 1 at an edge |

The errors may all have one sign, so it is their sum that is held to the tolerance.
V, μ₄ and ε are moments of √(ηγ) C, as in `_Moments`. `bounds` holds for every state.
`local_errors` takes the moments from states that a run reaches.
"""

import bisect
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dbctrl.loop.substeps.motion import Coupling, Matrix, Motion, norm, shifted
from dbctrl.model.convert import to_numpy

TOLERANCE = 0.01
# From comparisons with finer steps on the same noise: qubits, spins and oscillators.
_GAUSSIAN, _MANY_LEVELS = 0.22, 0.6
_RARE = 0.65  # from the exact mean of a measured qubit under Gaussian samples
_UNAVOIDABLE = 0.2  # the part of a cost that remains at η = 1, as a loss of efficiency
_COLLAPSE = 0.1  # ∫ηγV dt over which errors are averaged; a rarer event counts in proportion
FAINT = 1e-4  # of ‖O‖: a mean that never grows beyond this is judged at this size
_MOST_CLICKS = 60  # in a step: beyond about 80 the chance of none underflows in single precision
_ROUGHEST_PERIODS, _MOST_SAMPLES = 32, 2**15

RATES, JUMPS = "the rates", "the unmonitored jumps"
_HAMILTONIAN = "the Hamiltonian, which rotates a channel within it"
_FUNCTIONS = "a function of time, which changes within it"
_CLICKS = f"the clicks, of which it can hold about {_MOST_CLICKS}"
ALIASING = (_HAMILTONIAN, _FUNCTIONS, _CLICKS)


class Term(NamedTuple):
    error: float  # at one substep
    order: float
    cause: str

    def at(self, substeps: int) -> float:
        return float(self.error / substeps**self.order)


def error(terms: Sequence[Term], substeps: int) -> float:
    return math.fsum(term.at(substeps) for term in terms)


def need(terms: Sequence[Term]) -> int:
    """The fewest substeps at which the terms together are within the tolerance."""
    most = max((float(t.error * len(terms) / TOLERANCE) ** (1 / t.order) for t in terms), default=1)
    counts = range(1, math.ceil(min(1e15, most)) + 1)
    return 1 + bisect.bisect(counts, False, key=lambda n: error(terms, n) <= TOLERANCE * (1 + 1e-6))


def bounds(motion: Motion) -> list[Term]:
    """From norms alone, which is quick."""
    h, couplings = motion.span.period, motion.couplings
    radii = np.array([norm(c.operator, centred=True) for c in couplings]) ** 2
    sizes = np.array([norm(c.operator) + c.shift for c in couplings]) ** 2
    detected, undetected = (np.array([c[k] for c in couplings]) for k in (1, 2))
    decays = sizes + [_square_norm(c.operator) for c in couplings]
    stiffness, angle = h * (detected + undetected) @ radii, h * motion.frequency
    if max(h * undetected @ decays, (h * detected @ sizes) ** 2 / 2) > TOLERANCE / 2:
        exact = motion.exact  # such a channel errs only in its order with the others
        sizes[exact], decays[exact] = 0, radii[exact] * (len(exact) < len(couplings))
    terms = [
        Term(h * min(undetected @ decays, detected @ decays) / 2, 1, JUMPS),
        Term((h * undetected @ decays) ** 2 / 6, 2, JUMPS),
        Term(_GAUSSIAN * h * 4 * detected @ radii, 1, RATES),
        Term((h * detected @ sizes) ** 2 / 2, 2, RATES),
        Term(angle**2 / 24 * (stiffness > 0), 2, _HAMILTONIAN),
        Term(stiffness**2 / 3 * (angle > 0), 2, RATES),
    ]
    if motion.system.time_dependent:
        samples = motion.samples()
        commutators = samples.changes().sum() * (angle + 4 * stiffness) / 12
        terms.append(Term(samples.midpoint_errors().sum() + commutators, 2, _FUNCTIONS))
        terms.append(Term(motion.roughness.sum(), 1, _FUNCTIONS))
    return terms


def _square_norm(operator: Matrix) -> float:
    sizes = abs(operator)
    return math.sqrt((sizes @ sizes.sum(1)).max() * (sizes.sum(0) @ sizes).max())


def sampling_error(motion: Motion) -> Term:
    """What a coarse step gives away to feedback, relative to a cost.

    A sample is an integral, and hides the share (ωΔ)²/12 of the signal when H turns the channel
    within its period. With s substeps, 1/s² of that loss is left out. A cost that grows as
    1 − η + `_UNAVOIDABLE` is then too low, and most so for a perfect detector.
    """
    homodyne = [c for c in motion.couplings if c.detected and c.kind.is_gaussian]
    efficiency = max((c.detected / (c.detected + c.undetected) for c in homodyne), default=0.0)
    hidden = (motion.span.period * motion.frequency) ** 2 / 12
    error = hidden * efficiency / (1 - efficiency + _UNAVOIDABLE)
    return Term(error, 2, _HAMILTONIAN)


def double_jump_error(motion: Motion) -> Term:
    """Relative to a cost that is made of double jumps, as that of a code under feedback is."""
    rates = [c.undetected * norm(c.operator) ** 2 for c in motion.couplings]
    return Term(motion.span.period * sum(rates) / 4 * (not motion.decay_is_exact), 2, JUMPS)


def midpoint_rule_errors(motion: Motion) -> list[Term]:
    """What solver="torchsde" adds: it drifts in phase, and is unstable on any stiff level."""
    h, duration = motion.span.period, motion.span.duration
    decay = sum((c.detected + c.undetected) * norm(c.operator) ** 2 for c in motion.couplings)
    phase = motion.frequency * duration * (h * motion.frequency) ** 2 / 6
    return [Term(phase, 2, "the Hamiltonian"), Term((h * decay) ** 2 / 6, 2, RATES)]


def crowding(motion: Motion, most_clicks: float = math.inf) -> Term:
    """The substeps that keep the clicks of a step within what floating point can weigh."""
    dark = float(to_numpy(motion.system.dark_rates).max(initial=0.0))
    counters = [c for c in motion.couplings if c.kind.has_jumps]
    rates = (c.detected * (norm(c.operator) + c.shift) ** 2 for c in counters)
    clicks = min(motion.span.period * (max(rates, default=0.0) + dark), most_clicks)
    return Term(TOLERANCE * min(clicks / _MOST_CLICKS, 1e15) ** 4, 4, _CLICKS)


def roughness(motion: Motion) -> list[Term]:
    """The substeps that resolve every function of time, so that no comparison of steps aliases."""
    if not motion.system.time_dependent:
        return []
    each, pulses, hidden = motion.roughness, motion.pulses, motion.hidden
    worst = np.argsort(-each, kind="stable")[:_ROUGHEST_PERIODS]
    substeps, error = 1, float(each.sum())
    widths = pulses.angles[hidden] / pulses.heights[hidden]
    fewest = motion.span.period / widths.min(initial=math.inf)  # a longer step could miss one
    while error > TOLERANCE and substeps * len(worst) < _MOST_SAMPLES:
        substeps = math.ceil(max(substeps * 1.5, fewest))
        if substeps > _MOST_SAMPLES:
            break
        error = motion.samples(worst, substeps).roughness().sum() * each.sum() / each[worst].sum()
    return [Term(max(error, TOLERANCE * (substeps > 1)) * substeps, 1, _FUNCTIONS)]


def gram(operators: Sequence[Matrix], states: np.ndarray, kets: bool) -> np.ndarray:
    """⟨O_k† O_l⟩, [..., k, l], with the identity put first."""
    d = states.shape[-1]
    if kets:
        columns = states.reshape(-1, d).T
        acted = np.stack([columns, *(operator @ columns for operator in operators)]).transpose(
            2, 0, 1
        )
        products: np.ndarray = acted.conj() @ acted.transpose(0, 2, 1)
        return products.reshape(*states.shape[:-1], *products.shape[1:])
    dense = np.stack(
        [np.eye(d), *(o if isinstance(o, np.ndarray) else o.toarray() for o in operators)]
    )
    flat = states.reshape(-1, d * d)
    rows = [flat @ (dense.transpose(0, 2, 1) @ left.conj()).reshape(-1, d * d).T for left in dense]
    return np.stack(rows, 1).reshape(*states.shape[:-2], len(dense), len(dense))


def covariances_of(products: np.ndarray) -> np.ndarray:
    return np.asarray(products[..., 1:, 1:] - products[..., 1:, :1] * products[..., :1, 1:])


def populations(states: np.ndarray, kets: bool) -> np.ndarray:
    return abs(states) ** 2 if kets else np.einsum("...ii->...i", states).real


def local_errors(motion: Motion, times: np.ndarray, states: np.ndarray) -> list[Term]:
    """The errors of the monitored maps and of the splitting, on states [time, trajectory, ...]."""
    h, kets = motion.span.period, states.ndim == 3
    occupied = populations(states, kets).mean(1)
    weights = np.diff(np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]]))
    monitored = [c for c in motion.couplings if c.detected]
    moments = [_Moments.of(c, states, occupied.mean(0)) for c in monitored]
    homodyne = [(c, m) for c, m in zip(monitored, moments, strict=True) if c.kind.is_gaussian]
    terms = [Term((h * _frequency(motion, occupied)) ** 2 / 24, 2, _HAMILTONIAN)]
    if not any(c.undetected for c in motion.couplings):  # else halving the step shows it
        terms.append(Term((h * _damping(motion, occupied)) ** 2 / 6, 2, RATES))
    if homodyne:
        rates = np.array(
            [m.error_rate(weights, motion.are_drawn and motion.are_costs) for _, m in homodyne]
        )
        joint = _joint_rate(rates, [c.operator for c, _ in homodyne], states)
        joint = max(joint, _selection_rate(motion, [c for c, _ in homodyne], states))
        terms.append(Term(h * joint, 1, RATES))
    if moments:
        # A counter's map has any number of clicks, unless a local oscillator makes them its drive.
        jumps = sum(
            m.change / 6**0.5 if c.kind.has_jumps and not c.shift else m.jumps * m.disturbance()
            for c, m in zip(monitored, moments, strict=True)
        )
        terms.append(Term(h**2 * np.square(jumps).mean(1).max() / 2, 2, RATES))
    if len(homodyne) < len(monitored) > 1:  # counted channels act in turn, and need not commute
        rates = np.sort([(m.variance + m.reversed).mean(1).max() for m in moments])
        terms.append(Term(h * rates[-2] / 4, 1, RATES))
    return terms


class _Moments(NamedTuple):
    """Of L = √(ηγ) C and u = L − ⟨L⟩, each [time, trajectory]."""

    jumps: np.ndarray  # ⟨L†L⟩
    variance: np.ndarray  # V = ⟨u†u⟩, which is 0 in a coherent state
    reversed: np.ndarray  # ⟨uu†⟩
    fourth: np.ndarray  # μ₄ = ⟨u†²u²⟩
    excess: np.ndarray  # ε, the part of μ₄ that 1 and u do not explain: 0 on two levels
    change: np.ndarray  # ‖[L†, L] Lψ‖/‖Lψ‖: by how much a click changes the rate of clicks

    @classmethod
    def of(cls, coupling: Coupling, states: np.ndarray, occupied: np.ndarray) -> "_Moments":
        root = math.sqrt(coupling.detected)
        offset = root * occupied @ coupling.operator.diagonal()  # would cost digits
        c = shifted(root * coupling.operator, -offset)
        kets = states.ndim == 3
        products = gram([c, c @ c, c.conj().T], states, kets)
        mean, covariances = products[..., 0, 1], covariances_of(products)
        square = np.stack([mean**2, -2 * mean, np.ones_like(mean)], -1)
        fourth = np.einsum(
            "...k,...kl,...l->...", square.conj(), products[..., :3, :3], square
        ).real
        variance, squares, reverse = (covariances[..., k, k].real.clip(0) for k in range(3))
        explained = abs(covariances[..., 0, 1]) ** 2 / variance.clip(1e-300)
        excess = (squares - explained).clip(0, fourth.clip(0))
        jumps = variance + (abs(mean + offset) + root * coupling.shift) ** 2
        if norm(c - c.conj().T) <= 1e-10 * norm(c) and not coupling.shift:
            jumps = variance  # its map is exact, or as good as it is for C without its offset
        change = np.zeros_like(jumps)
        if coupling.kind.has_jumps:
            whole = root * coupling.operator
            sizes = gram([whole, (c.conj().T @ c - c @ c.conj().T) @ whole], states, kets)
            clicks, changed = (sizes[..., k, k].real.mean(1, keepdims=True) for k in (1, 2))
            change += np.sqrt(changed.clip(0) / clicks.clip(1e-300))
        return cls(jumps, variance, reverse, fourth.clip(0), excess, change)

    def error_rate(self, weights: np.ndarray, overall: bool) -> float:
        """Averaged with the weight V dt, over the stretch of time where it is largest.

        Nobody reads how fast a drawn ket collapses, so its costs feel only the `overall` average.
        """
        sources = _GAUSSIAN * (3 * self.variance**2 + self.fourth) + _MANY_LEVELS * self.excess
        flux, errors = (
            np.concatenate([[0], np.cumsum(values.mean(1) * weights)])
            for values in (self.variance, sources)
        )
        flux, errors = (flux[[0, -1]], errors[[0, -1]]) if overall else (flux, errors)
        return float(((errors - errors[:, None]) / (flux - flux[:, None]).clip(_COLLAPSE)).max())

    def disturbance(self) -> np.ndarray:
        """How much a jump changes the state: 0 in an eigenstate of C, and at most 1."""
        total = self.variance + self.reversed
        share = np.divide(
            self.variance, total, np.zeros_like(total), where=total > 1e-9 * self.jumps
        )
        return np.asarray(np.minimum(2 * share, 1) ** 0.25)


def _joint_rate(rates: np.ndarray, operators: list[Matrix], states: np.ndarray) -> float:
    """Between the largest rate, for independent channels, and their sum, for correlated ones."""
    if len(rates) == 1:
        return float(rates[0])
    kets, count = states.ndim == 3, len(rates)
    both = operators + [operator.conj().T for operator in operators]
    covariances = abs(covariances_of(gram(both, states[:, :2], kets))).mean((0, 1))
    spreads = np.sqrt(covariances.diagonal()) + 1e-5 * np.array([norm(o) or 1 for o in both])
    correlations = (
        (covariances / np.outer(spreads, spreads)).reshape(2, count, 2, count).max((0, 2))
    )
    np.fill_diagonal(correlations, 1)
    return float(np.linalg.eigvalsh(correlations * np.sqrt(np.outer(rates, rates)))[-1])


def _selection_rate(motion: Motion, homodyne: list[Coupling], states: np.ndarray) -> float:
    """Born's probability of a rare eigenvalue comes out too low by the share 0.65 h ηγ Δc².

    That arises in the rare trajectories that collapse to it, which no pilot has. Δc is the gap
    between ⟨C⟩ where a watched margin lies and ⟨C⟩ in all.
    """
    fastest = 0.0
    for margin, width in motion.margins:
        operators = [margin, margin @ margin]
        operators += [o for c in homodyne for o in (c.operator, margin @ c.operator @ margin)]
        means = gram(operators, states, states.ndim == 3)[..., 0, 1:].real.mean(1)
        for size, square, *pairs in means[[means[:, 0].argmax(), -1]]:
            if size > FAINT * width / 2:
                gaps = np.array(pairs[1::2]) / square - pairs[::2]
                rate = float(gaps**2 @ [c.detected for c in homodyne])
                collapses = min(1.0, rate * motion.span.duration / (1 + math.log(width / size)))
                fastest = max(fastest, _RARE * rate * collapses)
    return fastest


def _inner(levels: np.ndarray, left: Matrix, right: Matrix) -> float:
    """Of two operators, with each entry weighed by the populations of its row and its column."""
    entries = (left.conj() * right).real
    return float(levels @ (entries.sum(0) + entries.sum(1)))


def _damping(motion: Motion, occupied: np.ndarray) -> float:
    """Γ = ‖𝓓†𝓓†H‖/‖𝓓†H‖. It counts even if the state barely leaves a level that nothing damps."""

    def damped(operator: Matrix) -> Matrix:
        total = 0 * operator
        for c, rate, *_ in motion.couplings:
            adjoint = c.conj().T
            left = (adjoint @ operator - operator @ adjoint) @ c
            total = total + rate / 2 * (left + left.conj().T)
        return total

    inner, fastest = functools.partial(_inner, occupied.mean(0)), 0.0
    for first in map(damped, motion.hamiltonians()):
        second = damped(first)
        speed, curvature = inner(first, first), inner(second, second)
        rate = math.sqrt(curvature / speed) if speed else 0.0
        if speed * max(motion.span.duration * rate, 1) > (FAINT * rate**2) ** 2:
            fastest = max(fastest, rate)
    return fastest


def _frequency(motion: Motion, occupied: np.ndarray) -> float:
    """The fastest rotation of a channel by H, on levels with the populations [time, d]."""
    span, levels = motion.span, occupied.mean(0)
    if (span.period * motion.frequency) ** 2 / 24 <= TOLERANCE:
        return 0.0

    inner, fastest = functools.partial(_inner, levels), 0.0
    for hamiltonian in motion.hamiltonians():
        for coupling in motion.couplings:
            c = shifted(coupling.operator, -levels @ coupling.operator.diagonal())
            first, size = hamiltonian @ c - c @ hamiltonian, inner(c, c)
            # With no local oscillator, the phase at which all of C rotates plays no part.
            is_blind = not coupling.detected or (coupling.kind.has_jumps and not coupling.shift)
            own = inner(c, first) / size if size and is_blind else 0.0
            first = first - own * c
            second = hamiltonian @ first - first @ hamiltonian - own * first
            speed, curvature = inner(first, first), inner(second, second)
            if speed <= (1e-12 * motion.frequency) ** 2 * size:
                continue
            # A small, fast part of C counts by its share, unless it adds up over the run.
            squared = curvature / speed
            transitions = (coupling.detected + coupling.undetected) * span.duration * speed
            share = math.sqrt(speed**2 / (curvature * size)) if curvature * size else 1.0
            weight = max(share, min(1.0, transitions / (squared or 1.0) / _COLLAPSE))
            significance = (coupling.detected + coupling.undetected) * span.duration
            significance *= size + speed / (squared or math.inf)
            fastest = max(fastest, squared * min(1.0, weight, significance / TOLERANCE))
    return math.sqrt(fastest)


def extremes(motion: Motion, states: np.ndarray, count: int) -> list[int]:
    """Of a batch of starts or of systems: all that differ, or else `count` extreme ones."""
    kets, numbers = states.ndim == 2, motion.numbers()
    rates = numbers[:, len(motion.drives) :][:, : len(motion.couplings)]
    jumps = spreads = np.zeros(max(len(states), len(numbers)))
    for coupling, rate in zip(motion.couplings, rates.T, strict=True):
        products = gram([coupling.operator], states, kets)
        jumps = jumps + rate * products[:, 1, 1].real
        spreads = spreads + rate * covariances_of(products)[:, 0, 0].real
    flat = states.reshape(len(states), -1)
    marks = flat @ np.exp(1j * np.arange(flat.shape[1]) ** 2)
    columns = np.broadcast_arrays(
        spreads, jumps, *abs(numbers).T, *numbers.T, marks.real, marks.imag
    )
    distinct = np.unique(np.stack(columns, 1), axis=0, return_index=True)[1]
    if len(distinct) <= count:
        return [int(index) for index in distinct]
    # A low rate or a small detuning can let the state climb, so the least of each counts too.
    varying = [column for column in columns[: 2 + numbers.shape[1]] if np.ptp(column)] or columns[
        -1:
    ]
    ranked = [column.argmax() for column in varying] + [column.argmin() for column in varying[::-1]]
    return list(dict.fromkeys(map(int, ranked)))[:count]
