"""All that moves a state during a run, each part at its strongest, as NumPy and SciPy arrays."""

import functools
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from torch import Tensor

from dbctrl.detection.base import Detection
from dbctrl.detection.kinds import kind_of
from dbctrl.detection.unmonitored import SERIES_LEVELS, ExactDecay
from dbctrl.loop.plant import Span
from dbctrl.loop.substeps.pulses import NODES, Pulses, find_pulses
from dbctrl.model.control import Control
from dbctrl.model.convert import to_numpy
from dbctrl.model.measurement import Gate
from dbctrl.model.states import KETS
from dbctrl.model.system import System
from dbctrl.model.timing import Wait
from dbctrl.solvers.base import Model
from dbctrl.solvers.spec import RunSpec

Matrix: TypeAlias = np.ndarray | sparse.csr_array

_FAINTEST_PULSE = 1e-3  # the angle of one that counts
_MOST_PULSES = 32  # whose peaks are looked at


class Coupling(NamedTuple):
    """A homodyne, counted or unmonitored channel."""

    operator: Matrix
    detected: float  # ηγ
    undetected: float  # (1 − η)γ
    shift: float  # the size of its displacement
    kind: type[Detection]


def matrices(stack: Tensor) -> list[Matrix]:
    """[n, d, d], dense or sparse."""
    if not stack.is_sparse:
        return list(to_numpy(stack))
    stack, (count, d, _) = stack.coalesce(), stack.shape
    (which, rows, columns), values = to_numpy(stack.indices()), to_numpy(stack.values())
    return [
        sparse.csr_array((values[which == k], (rows[which == k], columns[which == k])), (d, d))
        for k in range(count)
    ]


def shifted(operator: Matrix, amount: complex) -> Matrix:
    d = operator.shape[0]
    return operator + amount * (sparse.eye_array(d) if sparse.issparse(operator) else np.eye(d))


def norm(operator: Matrix, centred: bool = False) -> float:
    """A bound on ‖O‖, or on the least ‖O − c‖, which is half the range of a Hermitian O."""
    sizes, diagonal = abs(operator), operator.diagonal()
    change = 0.0
    if centred:
        middle = (diagonal.real.max() + diagonal.real.min()) / 2 + 1j * diagonal.imag.mean()
        change = abs(diagonal - middle) - abs(diagonal)
    rows, columns = (max(0.0, float((sizes.sum(axis) + change).max())) for axis in (0, 1))
    return math.sqrt(rows * columns)


class Samples(NamedTuple):
    """Functions of time at the `NODES` of some steps, and how far a unit of each moves a state."""

    values: np.ndarray  # [trajectory, step, node, function]
    weights: np.ndarray  # [function]
    step: float

    def _angles(self, rule: list[float]) -> np.ndarray:
        sizes = abs(np.einsum("bsnf,n->bsf", self.values, np.array(rule))).max(0)
        angles: np.ndarray = self.step * sizes @ self.weights
        return angles

    def midpoint_errors(self) -> np.ndarray:
        """Of each step's integral, if the functions are smooth within it."""
        return self._angles([0, 0.5, -1, 0.5, 0])

    def changes(self) -> np.ndarray:
        return self._angles([-1, 0, 0, 0, 1])

    def roughness(self) -> np.ndarray:
        """What no cubic explains: an edge within a step, or an oscillation that it misses."""
        return self._angles([0.25, -0.75, 1, -0.75, 0.25])


@dataclass
class Motion:
    """A system over a span.

    Attributes:
        ranges: the lowest and highest amplitudes, [2, control].
        watched: the Hermitian operators whose means are read.
        are_costs: whether they are to be kept low, so that their upper ends do not matter.
        are_drawn: whether the states are kets that stand for density matrices only on average.
    """

    system: System
    span: Span
    ranges: np.ndarray | None
    watched: Sequence[Matrix] = ()
    are_costs: bool = False
    are_drawn: bool = False

    def __post_init__(self) -> None:
        system = self.system
        self.hamiltonian, self.drives = (
            matrices(system.hamiltonian[None])[0],
            matrices(system.drives),
        )
        self.controls = matrices(system.controls)
        idle = [control.idle if control else 0.0 for control in system.named_controls]
        self.idle = np.array(idle)
        self.reach = abs(self.idle if self.ranges is None else abs(self.ranges).max(0))
        if not system.time_dependent:
            self._look([self.span.start_time])
            return
        self._look(self._nodes(np.arange(self.span.periods), 1))
        self.roughness, self.pulses = self.samples().roughness(), self._pulses()
        missed = self.pulses.angles * (self.pulses.angles > 2 * self.roughness)
        highest = np.argsort(-missed, kind="stable")[:_MOST_PULSES]
        self.hidden = highest[missed[highest] > _FAINTEST_PULSE]  # the periods with such a pulse
        self.roughness = np.maximum(self.roughness, missed)
        if len(self.hidden):
            self._look(self._times + self.pulses.times[self.hidden].tolist())

    def _look(self, times: list[float]) -> None:
        """Take every function at the largest that it is at these times."""
        self._times, self._factors = times, self._operator_factors(times)
        self._coefficients = to_numpy(self.system.drive_coefficients(times))
        self._rates = to_numpy(self.system.rates_at(times))
        self.peaks = _signed_peaks(self._coefficients)
        self.couplings = self._couplings()

    def _pulses(self) -> Pulses:
        def sizes(operators: list[Tensor]) -> np.ndarray:
            return np.array([norm(matrices(operator[None])[0]) for operator in operators])

        system, span = self.system, self.span
        functions = [(f, 2 * sizes(terms)) for f, terms in system.hamiltonian_terms.functions()]
        for k, row in enumerate(system.rows):
            size = sizes([row.terms.constant, *row.terms.operators]).sum()
            (rate, phase), fastest = row.rate_and_phase, 2 * self._rates[..., k].max() * size
            functions += [(f, fastest * sizes(terms)) for f, terms in row.terms.functions()]
            functions += [(rate, np.array([2 * size**2])), (phase, np.array([fastest * size]))]
        varying = [pair for pair in functions if pair[0].varies]
        begin = span.start_time + span.first * span.period
        return find_pulses(varying, begin, span.period, span.periods)

    def _nodes(self, periods: np.ndarray, substeps: int) -> list[float]:
        span, inside = self.span, (np.arange(substeps)[:, None] + NODES).ravel() / substeps
        times = span.start_time + span.period * ((span.first + periods)[:, None] + inside)
        listed: list[float] = times.ravel().tolist()
        return listed

    def _operator_factors(self, times: list[float]) -> dict[int, np.ndarray]:
        """For each channel whose operator varies, the coefficients [time, term] of its terms."""
        rows = enumerate(self.system.rows)
        return {k: to_numpy(row.factors_at(times)) for k, row in rows if row.operator_varies}

    @functools.cached_property
    def _term_norms(self) -> dict[int, np.ndarray]:
        terms = {k: self.system.rows[k].terms for k in self._factors}
        return {
            k: np.array([norm(matrices(o[None])[0]) for o in (t.constant, *t.operators)])
            for k, t in terms.items()
        }

    def _amplitude(self, part: Control | Tensor | None) -> float:
        if isinstance(part, Control):
            return float(self.reach[self.system.control_index(part)])
        return 0.0 if part is None else abs(float(to_numpy(part)))

    def _couplings(self) -> list[Coupling]:
        system, couplings = self.system, []
        efficiencies = np.atleast_2d(to_numpy(system.efficiencies))
        for k, (row, operator) in enumerate(
            zip(system.rows, matrices(system.operators), strict=True)
        ):
            rates = self._rates[:, :, k]
            if k in self._factors:
                sizes = abs(self._factors[k]) @ self._term_norms[k]
                peak = int((rates.max(0) * sizes**2).argmax())
                operator = matrices(system.channels_at([self._times[peak]])[0].select(0, 0))[k]
                rates = rates[:, peak : peak + 1]
            rates, etas = rates.max(1), efficiencies[:, k]
            if row.rate_control:
                rates = np.array([self._amplitude(row.rate_control) / len(row.phasors)])
            shift = math.hypot(*map(self._amplitude, row.displacement))
            shares = (float((rates * share).max()) for share in (etas, 1 - etas))
            couplings.append(Coupling(operator, next(shares), next(shares), shift, kind_of(row)))
        return couplings

    @functools.cached_property
    def frequency(self) -> float:
        """A bound on the range of H's eigenvalues."""
        amplitudes = [1.0, *abs(self.peaks), *self.reach]
        terms = zip(amplitudes, [self.hamiltonian, *self.drives, *self.controls], strict=True)
        return 2 * float(sum(size * norm(term, centred=True) for size, term in terms if size))

    @functools.cached_property
    def margins(self) -> list[tuple[Matrix, float]]:
        """How far each watched mean is from either end of its range, and that range.

        An infidelity is such a margin, and has to be right at its own size.
        """
        found = []
        for operator in self.watched:
            if isinstance(operator, np.ndarray):
                low, high = np.linalg.eigvalsh(operator)[[0, -1]]
            else:
                diagonal = operator.diagonal().real
                radii = abs(operator).sum(1) - abs(diagonal)
                low, high = (diagonal - radii).min(), (diagonal + radii).max()
            ends = [shifted(operator, -low), shifted(-operator, high)][: 2 - self.are_costs]
            found += [(end, high - low) for end in ends if high > low]
        return found

    @functools.cached_property
    def exact(self) -> list[int]:
        """The channels whose map is exact at any step."""
        if not all(c.kind.is_gaussian for c in self.couplings):  # a `Model` is slow to build
            return []
        return self._model.order[: self._model.exact]

    @property
    def decay_is_exact(self) -> bool:
        if not any(c.undetected for c in self.couplings) or not self._model.lossy:
            return True
        if (fixed := self._model.fixed_decay()) is None:
            return self.system.dimension <= SERIES_LEVELS
        return isinstance(fixed, ExactDecay)

    @functools.cached_property
    def _model(self) -> Model:
        return Model.of(RunSpec(system=self.system, period=self.span.period, form=KETS))

    def hamiltonians(self) -> list[Matrix]:
        """H with every term at its peak: once as they are, and once with mixed signs."""
        amplitudes, terms = np.concatenate([self.peaks, self.reach]), self.drives + self.controls
        mixed = np.where(np.arange(len(terms)) % 3, 1, -1)
        patterns = [amplitudes, amplitudes * mixed] if amplitudes.any() else [amplitudes]
        return [
            sum((u * term for u, term in zip(pattern, terms, strict=True) if u), self.hamiltonian)
            for pattern in patterns
        ]

    def samples(self, periods: np.ndarray | None = None, substeps: int = 1) -> Samples:
        """Every function of time, in some periods or in all."""
        coefficients, rates, factors = self._coefficients, self._rates, self._factors
        if periods is not None:
            times = self._nodes(periods, substeps)
            coefficients = to_numpy(self.system.drive_coefficients(times))
            rates, factors = to_numpy(self.system.rates_at(times)), self._operator_factors(times)
        sizes = [norm(coupling.operator) for coupling in self.couplings]
        weights = [2 * norm(drive, centred=True) for drive in self.drives]
        weights += [2 * size**2 for size in sizes]
        for k in factors:
            weights += list(2 * self._rates[..., k].max() * sizes[k] * self._term_norms[k])
        parts = [coefficients, rates, *(values[None] for values in factors.values())]
        batch = max(len(part) for part in parts)
        values = np.concatenate([np.broadcast_to(p, (batch, *p.shape[1:])) for p in parts], 2)
        shape = (batch, -1, len(NODES), len(weights))
        values = values[:, : self.span.periods * len(NODES) if periods is None else None]
        return Samples(values.reshape(shape), np.array(weights), self.span.period / substeps)

    def numbers(self) -> np.ndarray:
        """What sets each trajectory's system apart, [trajectory or 1, number]."""
        efficiencies = np.atleast_2d(to_numpy(self.system.efficiencies))
        parts = [self._coefficients.max(1), self._rates.max(1), efficiencies]
        angles = (u for _, u in _gate_terms(self.system) if isinstance(u, Tensor))
        waits = (entry.constant for entry in self.system.cycle if isinstance(entry, Wait))
        parts += [to_numpy(u).reshape(-1, 1) for u in (*angles, *waits)]
        batch = max(len(part) for part in parts)
        return np.concatenate([np.broadcast_to(p, (batch, p.shape[1])) for p in parts], 1)

    def digest(self, start: np.ndarray) -> bytes:
        """Equal for runs that evolve alike from `start`, but for their gates and measurements."""
        system = self.system
        digest = hashlib.blake2b(
            repr(
                (self.span, self.are_costs, self.are_drawn, [c[1:] for c in self.couplings])
            ).encode()
        )
        digest.update(
            repr([[(p, c.name) for p, c in row.controls] for row in system.rows]).encode()
        )
        arrays = [start, self._coefficients, self._rates, *self._factors.values()]
        arrays += [self.idle if self.ranges is None else self.ranges, to_numpy(system.dark_rates)]
        operators = [self.hamiltonian, *self.drives, *self.controls, *self.watched]
        operators += [c.operator for c in self.couplings] + matrices(system.channel_terms)
        for operator in operators:
            if isinstance(operator, np.ndarray):
                arrays.append(operator)
            else:
                arrays += [operator.data, operator.indices, operator.indptr]
        for array in arrays:
            digest.update(repr(array.shape).encode() + array.tobytes())
        return digest.digest()


def _gate_terms(system: System) -> list[tuple[Tensor, Control | Tensor]]:
    return [term for step in system.operations if isinstance(step, Gate) for term in step.terms]


def gentle_amplitudes(system: System, span: Span) -> np.ndarray:
    """For each control, one that moves the state off its start but needs no substep itself."""
    time = max(span.duration / 4, 8 * span.period)
    angles = np.array([time * norm(g, centred=True) for g in matrices(system.controls)])
    for generator, u in _gate_terms(system):
        if isinstance(u, Control):
            angles[system.control_index(u)] += norm(to_numpy(generator), centred=True)
    return np.divide(1, angles, np.zeros_like(angles), where=angles > 0)


def _signed_peaks(coefficients: np.ndarray) -> np.ndarray:
    """The value of largest size in each column of [trajectory, time, drive]."""
    highest, lowest = coefficients.max((0, 1)), coefficients.min((0, 1))
    return np.where(highest >= -lowest, highest, lowest)
