"""The stages of a small system's period, written as a program.

The general kernels take their channels' maps as constants. Here the maps are worked out in every
step, from the amplitudes. The twins are `RouchonSolver` and `OperationSolver`.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dbctrl.detection.base import UNLIKELY
from dbctrl.detection.homodyne import EMPTY
from dbctrl.detection.unmonitored import SERIES_LEVELS, ExactDecay, series_plan
from dbctrl.model.control import Control
from dbctrl.model.measurement import Gate, Measurement, Operation
from dbctrl.model.span import level_blocks, shared_eigenbasis
from dbctrl.model.timing import Evolution, Stage, Stop
from dbctrl.solvers.base import Model
from dbctrl.solvers.compiled.traced import program as code
from dbctrl.solvers.compiled.traced.numbers import (
    Number,
    Segment,
    Trace,
    UntraceableError,
    linked,
    product,
)
from dbctrl.solvers.compiled.traced.program import Program
from dbctrl.solvers.schedule import Schedule

_LONGEST = 400_000  # multiplications: beyond this the plain step's batched products are as fast
_MOST_CLICKS = 40
_TINY = 1e-30
_ROUNDING = 1e-14

# A Hermitian operator, its coefficient, and the largest size of that.
Term = tuple[np.ndarray, Number, float]


def _numbers(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to_dense().resolve_conj().numpy()


def _adjoint(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().T


def _norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, 2))


class _Algebra:
    """The inputs of a segment, and matrices of traced numbers."""

    def __init__(self, model: Model) -> None:
        d, shape = model.dimension, model.spec.form.shape(model.dimension)
        parts, generators = 2 * math.prod(shape), len(model.generators)
        self.trace = trace = Trace(parts + generators + model.columns.width + 1, _LONGEST)
        self.zero, self.rounding = Number(trace, 0.0), torch.finfo(model.real).eps
        self.identity = np.eye(d) + np.array(self.zero)
        inputs = [Number(trace, place) for place in range(parts, trace.inputs)]
        self.coefficients, self.given = inputs[:generators], inputs[generators:-1]
        self.repeat = inputs[-1]
        self.amplitudes = self.coefficients[model.drives :]
        self.bounds = _numbers(
            model.idle[0].abs() if model.spec.bounds is None else model.spec.bounds
        )
        if not model.controlled:
            self.amplitudes = [self.zero + u for u in model.idle[0].tolist()]
        entries = [Number(trace, place, place + 1) for place in range(0, parts, 2)]
        self.state = self.hermitian(np.array(entries).reshape(shape))

    def combined(self, weights: np.ndarray) -> tuple[Number, float]:
        """Σ weights × amplitudes, and the largest size of that."""
        used = weights != 0
        total = sum(u * w for u, w in zip(self.amplitudes, weights.tolist(), strict=True))
        return self.zero + total, float(self.bounds[used] @ abs(weights[used]))

    def times(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return product(self.trace, left, right.reshape(len(right), -1)).reshape(right.shape)

    def hermitian(self, state: np.ndarray) -> np.ndarray:
        """A matrix from its upper triangle, so that the rest is never computed."""
        for i in range(len(state) if state.ndim == 2 else 0):
            state[i, i], state[i, :i] = state[i, i].real, state[:i, i].conj()
        return state

    def transform(self, operator: np.ndarray, state: np.ndarray) -> np.ndarray:
        moved = self.times(operator, state)
        if state.ndim == 1:
            return moved
        return self.hermitian(product(self.trace, moved, _adjoint(operator), upper=True))

    def expect(self, operator: np.ndarray, state: np.ndarray) -> Number:
        pair = (
            (state.conj(), self.times(operator, state)) if state.ndim == 1 else (operator, state.T)
        )
        total: Number = product(self.trace, pair[0].reshape(1, -1), pair[1].reshape(-1, 1))[0, 0]
        return total.real

    def normalised(self, state: np.ndarray) -> np.ndarray:
        size = self.expect(np.eye(len(state)), state)
        size = size.sqrt() if state.ndim == 1 else size
        return state * (self.zero + 1).apply(code.DIVIDE, size)

    def exponential(self, x: np.ndarray, bound: float) -> np.ndarray:
        if all(entry.is_constant for entry in x.flat):
            values = np.array([complex(entry.re, entry.im) for entry in x.flat]).reshape(x.shape)
            return _numbers(torch.linalg.matrix_exp(torch.from_numpy(values))) + self.zero
        identity = self.identity[: len(x), : len(x)]
        if all(entry.is_zero for entry in x[~np.eye(len(x), dtype=bool)]):
            return identity * [entry.exp() for entry in x.diagonal()]
        if not math.isfinite(bound):
            raise UntraceableError
        halvings = max(0, math.ceil(math.log2(2 * bound + _TINY)))
        x, result = x * 0.5**halvings, identity
        for order in range(max(series_plan(bound * 0.5**halvings, self.rounding)[1], 2), 0, -1):
            result = identity + self.times(x, result) * (1 / order)
        for _ in range(halvings):
            result = self.times(result, result)
        return result

    def unitary(self, terms: Sequence[Term]) -> np.ndarray:
        """exp(−i Σ c G), taken on each block of levels that the G join."""
        result = self.identity.copy()
        for levels in level_blocks(sum((abs(g) for g, _, _ in terms), np.eye(len(result)))):
            block = np.ix_(levels, levels)
            if inside := [(g[block], c, top) for g, c, top in terms if g[block].any()]:
                result[block] = self._block_unitary(inside)
        return result

    def _block_unitary(self, terms: Sequence[Term]) -> np.ndarray:
        operators = np.array([g for g, _, _ in terms], complex)
        x, size = np.array(sum(g * c for g, c, _ in terms) + self.zero), len(operators[0])
        if size == 1 or all(c.is_constant for _, c, _ in terms):
            return self.exponential(x * -1j, 0)
        if (found := shared_eigenbasis(torch.from_numpy(operators))) is not None:
            basis = _numbers(found)
            levels = np.einsum("ia,kij,ja->ka", basis.conj(), operators, basis).real
            levels *= abs(levels) > _ROUNDING * abs(levels).max()
            angles = sum(values * c for values, (_, c, _) in zip(levels, terms, strict=True))
            projectors = np.einsum("ia,ja->ija", basis, basis.conj()).reshape(-1, size)
            projectors = sum(z * p * (abs(p) > _ROUNDING) for z, p in _halves(projectors))
            phasors = np.array([(self.zero + angle * -1j).exp() for angle in np.ravel(angles)])
            return product(self.trace, np.asarray(projectors), phasors[:, None]).reshape(size, size)
        if size > 2:
            return self.exponential(x * -1j, sum(top * _norm(g) for g, _, top in terms))
        # exp(−i(m + A)) = exp(−im) (cos θ − iA sin θ / θ), for a traceless A with A² = θ².
        identity, mean = np.eye(2), (x[0, 0] + x[1, 1]).real * 0.5
        traceless = x - identity * mean
        angle = (self.times(traceless, traceless)[0, 0].real + self.rounding**2).sqrt()
        turn = identity * angle.cos() + traceless * (angle.sin().apply(code.DIVIDE, angle) * -1j)
        return np.asarray(turn * (mean * -1j).exp())


def _halves(matrix: np.ndarray) -> list[tuple[complex, np.ndarray]]:
    return [(1, matrix.real), (1j, matrix.imag)]


class _Step:
    """One step of an evolution. `signals` and `log_probability` are what it adds to a period's."""

    def __init__(self, algebra: _Algebra, model: Model, whole: Model) -> None:
        self.algebra, self.model, self.replaying = algebra, model, model.spec.replaying
        self.zero, self.identity = algebra.zero, algebra.identity
        self.signals: dict[int, Number] = {}
        self.log_probability, self.efficiencies = self.zero, model.efficiencies[0].tolist()
        self.share = self.zero + 1  # of the longest time that it may take
        if model.wait:
            time = algebra.combined(_numbers(model.wait.weights))[0] + float(model.wait.constant)
            self.share = time.apply(code.LARGER, 0.0) * (1 / model.period)
        # A replayed sample comes shared evenly among the period's steps, and belongs by time.
        portion = self.share * (whole.steps * model.step / whole.period)
        self.given = [y * portion if self.replaying else y for y in algebra.given]
        self._steer()

    def _steer(self) -> None:
        """Each channel's C and γh, with bounds on them, and U; see `Schedule`."""
        algebra, model, h = self.algebra, self.model, self.model.step
        schedule, half = Schedule(model), self.share * (h / 2)
        tops = [*drive_bounds(model), *algebra.bounds]
        each = zip(_numbers(model.generators), algebra.coefficients, tops, strict=False)
        terms = [(_numbers(model.hamiltonian[0]), half, h / 2)]
        terms += [(generator, c * half, top * h / 2) for generator, c, top in each]
        self.operators, self.strengths, self.bounds = [], [], []  # C, γh, and the most γh‖C‖²
        for k, fixed in enumerate(_numbers(model.operators)):
            strength, top = algebra.combined(_numbers(schedule.rates[:, k]) * h)
            if not top:
                top = float(model.rates[0, k]) * h
                strength = strength + top
            strength = strength.apply(code.LARGER, 0.0) * self.share
            phasor = (algebra.combined(_numbers(schedule.phases[:, k]))[0] * -1j).exp()
            shift, far = algebra.combined(_numbers(schedule.shifts[:, k]))
            offset = complex(schedule.offsets[k])
            shift, far = shift + offset, far + abs(offset)
            if schedule.compensates and far:
                weight = phasor * shift.conjugate() * strength * -0.25j
                for part in (1, 1j):
                    operator = part * fixed + _adjoint(part * fixed)
                    terms.append((operator, (weight * part.conjugate()).real, top * far / 4))
            self.operators.append(fixed * phasor + self.identity * shift)
            self.strengths.append(strength)
            self.bounds.append(top * (_norm(fixed) + far) ** 2)
        self.terms = [term for term in terms if not term[1].is_zero]

    def _decay(self, weights: dict[int, Number]) -> np.ndarray:
        """Σ weights × C†C."""
        c, times = self.operators, self.algebra.times
        terms = (times(_adjoint(c[k]), c[k]) * weight for k, weight in weights.items())
        return self.algebra.hermitian(sum(terms, self.identity * 0))

    def _damping(self, channels: list[int]) -> np.ndarray:
        weights = {k: self.strengths[k] * (self.efficiencies[k] / -4) for k in channels}
        bound = sum(self.efficiencies[k] * self.bounds[k] for k in channels) / 4
        return self.algebra.exponential(self._decay(weights), bound)

    def _homodyne(self, state: np.ndarray, channels: list[int]) -> np.ndarray:
        means, increments = {}, {}
        for k in channels:
            root, means[k] = (
                math.sqrt(self.efficiencies[k]),
                self.algebra.expect(self.operators[k], state),
            )
            predicted = 2 * root * self.strengths[k] * means[k]
            spread = self.strengths[k].apply(code.LARGER, _TINY).apply(code.SQRT)
            dy = self.given[k] if self.replaying else predicted + spread * self.given[k]
            self.signals[k], increments[k] = predicted if self.replaying else dy, root * dy
        if self.model.exact:
            return self._diagonal_map(state, means, increments)
        s = sum((self.operators[k] * increments[k] for k in channels), self.identity * 0)
        times = self.algebra.times
        middle = self.identity + s + times(s, s) * 0.5
        for k in channels:
            detected = self.strengths[k] * (self.efficiencies[k] / 2)
            middle = middle - times(self.operators[k], self.operators[k]) * detected
        damping = self._damping(channels)
        return self.algebra.transform(times(damping, times(middle, damping)), state)

    def _diagonal_map(
        self, state: np.ndarray, means: dict[int, Number], increments: dict[int, Number]
    ) -> np.ndarray:
        assert self.model.eigenvalues is not None
        values, exponents = _numbers(self.model.eigenvalues), self.identity[0] * 0
        for k, mean in means.items():
            detected = self.strengths[k] * self.efficiencies[k]
            slopes = (values[k] + mean) * -detected + increments[k]
            exponents = exponents + (values[k] - mean) * slopes
        top = self.zero - 1e30
        filled = state * state.conj() if state.ndim == 1 else state.diagonal()
        for exponent, population in zip(exponents, filled, strict=True):
            top = top.apply(
                code.LARGER, exponent - 1e30 * (1 - population.apply(code.ABOVE, EMPTY))
            )
        factors = [(-1 * (top - e).apply(code.LARGER, 0.0)).apply(code.EXP) for e in exponents]
        state = self.algebra.transform(self.identity * factors, state) if means else state
        for k, c in enumerate(values if state.ndim == 2 else ()):
            gaps = (c[:, None] - c) ** 2 * (self.strengths[k] * ((self.efficiencies[k] - 1) / 2))
            state = state * np.vectorize(lambda gap: gap.apply(code.EXP), [object])(gaps)
        return state

    def _count(self, state: np.ndarray, k: int) -> np.ndarray:
        model, c, damping = self.model, self.operators[k], self._damping([k])
        detected = self.strengths[k] * self.efficiencies[k]
        most_dark = float(model.dark_rates[0, k]) * model.step
        dark = self.share * most_dark

        def click(state: np.ndarray, number: int) -> np.ndarray:
            share = detected * (1 / number)
            if state.ndim == 1:
                return self.algebra.times(c, state) * share.apply(code.LARGER, _TINY).apply(
                    code.SQRT
                )
            return self.algebra.transform(c, state) * share + state * (dark / number)

        mean = self.efficiencies[k] * self.bounds[k] + most_dark
        most = next(
            (
                n
                for n in range(1, _MOST_CLICKS)
                if n > mean and mean ** (n + 1) < UNLIKELY * math.factorial(n + 1)
            ),
            None,
        )
        if most is None:
            raise UntraceableError
        inner = self.algebra.transform(damping, state)
        states: list[np.ndarray] = []
        while len(states) <= most and not all(entry.is_zero for entry in inner.flat):
            states.append(self.algebra.transform(damping, inner))
            inner = click(inner, len(states))
        weights = [self.algebra.expect(self.identity, s) * (-dark).exp() for s in states]
        edges = list(itertools.accumulate(weights))
        if self.replaying:
            self.signals[k] = self.algebra.expect(self.identity, click(state, 1))
            whole = (self.given[k] * model.substeps + 0.5).apply(code.FLOOR) * (1 / model.substeps)
            first, last = (
                (whole * (self.algebra.repeat + j) + 0.5 + 1e-6).apply(code.FLOOR) for j in (0, 1)
            )
            beyond = [(last - first).apply(code.ABOVE, n + 0.5) for n in range(len(states))]
            reached = [
                b * w.apply(code.ABOVE, UNLIKELY) for b, w in zip(beyond, weights[1:], strict=False)
            ]
        else:
            draw, total = self.given[k].apply(code.NDTR), edges[-1]
            again = (draw - total).apply(code.DIVIDE, (1 - total).apply(code.LARGER, _TINY)) * total
            over = draw.apply(code.ABOVE, total)
            draw = draw * (1 - over) + again * over
            reached = [
                draw.apply(code.ABOVE, edge) * w.apply(code.ABOVE, UNLIKELY)
                for edge, w in zip(edges, weights[1:], strict=False)
            ]
            self.signals[k], beyond = sum(reached, self.zero), [*reached, self.zero]
        state = states[0]
        for more, clicked in zip(reached, states[1:], strict=True):
            state = state * (1 - more) + clicked * more
        exactly = [a - b for a, b in zip([self.zero + 1, *beyond], beyond, strict=False)]
        probability = sum((e * w for e, w in zip(exactly, weights, strict=True)), self.zero)
        self.log_probability += probability.apply(code.LARGER, UNLIKELY).apply(code.LOG)
        return self.algebra.normalised(state)

    def _unmonitored(self, rho: np.ndarray) -> np.ndarray:
        model, algebra, fixed = self.model, self.algebra, self.model.fixed_decay()
        if isinstance(fixed, ExactDecay):
            (rows, columns, values), entries = fixed.entries(), rho.size
            matrix = np.zeros((entries, entries), complex)
            matrix[rows, columns] = _numbers(values[0])
            matrix *= np.triu(np.ones(rho.shape)).reshape(-1, 1) * (
                abs(matrix) > algebra.rounding / 100
            )
            return algebra.hermitian(algebra.times(matrix, rho.reshape(-1)).reshape(rho.shape))
        losses = {k: self.strengths[k] * (1 - self.efficiencies[k]) for k in model.lossy}

        def jumped(state: np.ndarray) -> np.ndarray:
            each = (algebra.transform(self.operators[k], state) * losses[k] for k in losses)
            return sum(each, self.identity * 0)

        if fixed is not None:
            factors = (_numbers(factor[0]) for factor in fixed.factors)
            no_jump, first, no_second, second = (f if f.ndim == 2 else np.diag(f) for f in factors)
            once = jumped(algebra.transform(first, rho))
            twice = jumped(algebra.transform(second, once))
            return algebra.transform(no_jump, rho) + algebra.transform(no_second, once) + twice
        bound = 2 * sum(self.bounds[k] * (1 - self.efficiencies[k]) for k in losses)
        if not math.isfinite(bound) or len(rho) > SERIES_LEVELS:
            raise UntraceableError
        (pieces, degree), decay = series_plan(bound, algebra.rounding), self._decay(losses) * 0.5
        for _ in range(pieces):
            term = rho
            for order in range(1, degree + 1):
                lost = algebra.times(decay, term)
                term = (jumped(term) - lost - _adjoint(lost)) * (1 / (order * pieces))
                rho = rho + algebra.hermitian(term)
        return rho

    def __call__(self, state: np.ndarray) -> np.ndarray:
        algebra, model, columns = self.algebra, self.model, self.model.columns
        if not len(model.operators):  # the two halves are one
            doubled = [(2 * g, c, top) for g, c, top in self.terms]
            return algebra.transform(algebra.unitary(doubled), state)
        propagator = algebra.unitary(self.terms)
        state = algebra.transform(propagator, state)
        if columns.diffusive or model.exact:
            state = self._homodyne(state, columns.diffusive)
            state = algebra.normalised(state) if columns.counted else state
        for k in columns.counted:
            state = self._count(state, k)
        if model.lossy:
            state = self._unmonitored(state)
        if self.replaying:  # later steps' prediction has seen the sample
            first = (1 - algebra.repeat.apply(code.ABOVE, 0.5)) * model.substeps
            self.signals = {k: signal * first for k, signal in self.signals.items()}
        return algebra.normalised(algebra.transform(propagator, state))


def drive_bounds(model: Model) -> list[float]:
    """In powers of 2, so that one program serves many draws of a spread."""
    if model.system.time_dependent:
        return [math.inf] * model.drives
    sizes = model.system.drive_coefficients([0.0]).detach().abs().amax((0, 1))
    bounds: list[float] = sizes.log2().ceil().exp2().tolist()
    return bounds


def _kraus(algebra: _Algebra, model: Model, measurement: Measurement) -> Sequence[np.ndarray]:
    """A function of the controls has to be an expression that NumPy can apply to numbers."""
    if not measurement.controls:
        kraus = _numbers(measurement.kraus()[0])
        return [np.diag(m) if m.ndim == 1 else m for m in kraus]
    symbolic = getattr(measurement.function, "on_objects", None)
    if symbolic is None or measurement.is_transformed:
        raise UntraceableError
    probes = [float(np.mean(u.range or (0, 1))) * 0.927 for u in measurement.controls]
    expected = _numbers(
        measurement.kraus(torch.tensor(probes, dtype=torch.float64)[:, None].unbind())[0]
    )
    expected = expected[..., None] * np.eye(model.dimension) if expected.ndim == 2 else expected
    try:
        found = symbolic(*(algebra.zero + probe for probe in probes))
        values = [complex(z.re, z.im) for z in (np.array(found) + algebra.zero).flat]
        if np.allclose(values, expected.ravel(), 0, 1e-12):
            places = map(model.system.control_index, measurement.controls)
            return list(np.array(symbolic(*(algebra.amplitudes[j] for j in places))) + algebra.zero)
    except (TypeError, AttributeError, ValueError, ArithmeticError):
        pass
    raise UntraceableError


class _Part(_Algebra):
    """Stages that run together. `outputs` are numbered as in `Program`."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.model, self.repeats = model, 1
        self.row: int | None = None
        self.outputs: dict[int, Number] = {}
        self.schedule: Operation | None = None

    def _add(self, column: int, value: Number) -> None:
        self.outputs[column] = self.outputs.get(column, self.zero) + value

    def evolve(self, own: Model, row: int, drawn: int) -> None:
        step, self.repeats = _Step(self, own, self.model), own.substeps
        self.state, self.row = step(self.state), row
        for column, value in {**step.signals, drawn: step.log_probability}.items():
            self._add(column, value)

    def turn(self, gate: Gate) -> None:
        terms: list[Term] = []
        for operator, u in gate.terms:
            if isinstance(u, Control):
                place = self.model.system.control_index(u)
                terms.append((_numbers(operator), self.amplitudes[place], self.bounds[place]))
            else:
                terms.append((_numbers(operator), self.zero + float(u), abs(float(u))))
        unitary = self.unitary(terms) if gate.unitary is None else _numbers(gate.unitary)
        self.state = self.transform(unitary, self.state)

    def measure(self, measurement: Measurement, drawn: int) -> None:
        """As `detection.discrete.measure`."""
        model, state, column = self.model, self.state, self.model.column_of(measurement)
        kraus, given = _kraus(self, model, measurement), measurement.confusion
        confusion = np.eye(len(kraus)) if given is None else _numbers(given).reshape(len(kraus), -1)
        true = [self.expect(self.times(_adjoint(m), m), state) for m in kraus]
        reported = list(product(self.trace, confusion.T, np.array(true)[:, None])[:, 0])
        edges, indices = list(itertools.accumulate(reported)), range(len(reported))
        if model.spec.replaying:
            beyond = [
                (self.given[column] * model.steps).apply(code.ABOVE, j + 0.5) for j in indices
            ]
            self._add(column, sum((p * j for j, p in enumerate(reported)), self.zero))
        else:
            draw = self.given[column].apply(code.NDTR) * edges[-1]
            beyond = [draw.apply(code.ABOVE, edge) for edge in edges]
            self._add(column, sum(beyond[:-1], self.zero))
        chosen = np.array([self.zero + 1, *beyond[:-1]]) - [*beyond[:-1], self.zero]
        probability = product(self.trace, chosen[None], np.array(reported)[:, None])[0, 0]
        self._add(drawn, probability.apply(code.LARGER, UNLIKELY).log())
        possible = probability.apply(code.ABOVE, UNLIKELY)
        weights = product(self.trace, confusion, chosen[:, None])[:, 0] * possible
        if given is None:
            operator = sum(m * w for m, w in zip(kraus, weights, strict=True))
            after = self.transform(operator + self.identity * (1 - possible), state)
        else:
            branches = (self.transform(m, state) * w for m, w in zip(kraus, weights, strict=True))
            after = self.hermitian(sum(branches, state * (1 - possible)))
        self.state = self.normalised(after)

    def watch(self, first: int) -> None:
        for column, observable in enumerate(_numbers(self.model.observables), first):
            self._add(column, self.expect(observable, self.state))

    def segment(self) -> Segment:
        state = [part for entry in self.state.flat for part in (entry.re, entry.im)]
        outputs = {k: value.re for k, value in self.outputs.items() if not value.is_zero}
        return Segment(self.trace, state, outputs, self.repeats, self.row or 0)


def trace_period(
    model: Model, stages: Sequence[Stage], watching: bool
) -> tuple[Program, list[Operation | None]]:
    """The program, and for each segment the operation whose schedule it follows, if any.

    Its columns of `expect` are the observables at the end and at each stop if `watching`, and
    then the log-probability. Raises `UntraceableError` for a long program, or for a control
    that lacks a limit which a series needs.
    """
    watched, width = len(model.observables) * watching, model.columns.width
    stops = [stage for stage in stages if isinstance(stage, Stop)]
    drawn, parts = width + watched * (1 + len(stops)), [_Part(model)]
    evolutions = model.evolutions if len(model.stages) > 1 else [model]
    rows = list(itertools.accumulate((own.substeps for own in evolutions), initial=0))

    def part(alone: bool = False) -> _Part:
        last = parts[-1]
        if last.repeats > 1 or last.schedule or (alone and last.trace.instructions):
            parts.append(_Part(model))
        return parts[-1]

    for stage in stages:
        if isinstance(stage, Evolution):
            index = [own.stages[0] is stage for own in evolutions].index(True)
            own = evolutions[index]
            if not own.still or len(own.operators):
                alone = own.substeps > 1 or parts[-1].row is not None
                part(alone).evolve(own, rows[index], drawn)
        elif isinstance(stage, Stop):
            part().watch(width + watched * (1 + stops.index(stage)))
        else:
            current = part(alone=stage.periods is not None)
            current.schedule = None if stage.periods is None else stage
            if isinstance(stage, Gate):
                current.turn(stage)
            elif isinstance(stage, Measurement):
                current.measure(stage, drawn)
    if watching:
        part().watch(width)
    sizes = (len(model.generators), model.records, model.steps)
    return linked([p.segment() for p in parts], *sizes), [p.schedule for p in parts]
