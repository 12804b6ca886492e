"""The split step of a small system whose channels are steered or counted, written as a program.

The general kernels take their channels' maps as constants. Here the maps are worked out in every
step, from the amplitudes. `RouchonSolver` is the twin.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from dbctrl.detection.base import UNLIKELY
from dbctrl.detection.homodyne import EMPTY
from dbctrl.detection.unmonitored import ExactDecay, series_plan
from dbctrl.solvers.base import Model
from dbctrl.solvers.compiled.traced import program as code
from dbctrl.solvers.compiled.traced.numbers import Number, Trace, UntraceableError
from dbctrl.solvers.compiled.traced.program import Program
from dbctrl.solvers.schedule import Schedule
from dbctrl.solvers.splitting import fixed_decay

_LONGEST = 30_000  # instructions: beyond this the plain step's batched products are as fast
_MOST_CLICKS = 40
_TINY = 1e-30


def _numbers(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to_dense().resolve_conj().numpy()


def _adjoint(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().T


def _norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, 2))


class _Step:
    def __init__(self, model: Model, replaying: bool) -> None:
        self.model, self.replaying, d = model, replaying, model.dimension
        self.parts, generators = 2 * d ** (1 if model.ket else 2), len(model.generators)
        self.trace = Trace(self.parts + generators + model.records + 1, _LONGEST)
        self.zero = Number(self.trace, 0.0)
        self.identity = np.eye(d) + np.array(self.zero)
        inputs = [Number(self.trace, place) for place in range(self.parts, self.trace.inputs)]
        self.amplitudes, self.given = inputs[:generators], inputs[generators:-1]
        self.substep = inputs[-1]
        entries = [Number(self.trace, place, place + 1) for place in range(0, self.parts, 2)]
        state = np.array(entries).reshape([d] * (1 if model.ket else 2))
        self.state = self._hermitian(state)
        self.signals, self.log_probability = [self.zero] * model.records, self.zero
        self.efficiencies = _numbers(model.efficiencies[0]).tolist()
        self.rounding = torch.finfo(model.real).eps
        self._steer()

    def _steer(self) -> None:
        """Each channel's C and γh, the exponent of U, and bounds on them; see `Schedule`."""
        model, schedule, h = self.model, Schedule(self.model), self.model.step
        amplitudes = np.array(self.amplitudes or [self.zero + u for u in model.idle[0].tolist()])
        reach = _numbers(model.reach if model.controlled else model.idle[0].abs())

        def combined(weights: np.ndarray) -> tuple[Number, float]:
            used = weights != 0
            return self.zero + amplitudes @ weights, float(reach[used] @ abs(weights[used]))

        hamiltonian = _numbers(model.hamiltonian[0])
        exponent, bound = hamiltonian * (h / 2) + self.zero, _norm(hamiltonian) * h / 2
        for u, top, generator in zip(
            self.amplitudes, reach, _numbers(model.generators), strict=False
        ):
            if generator.any():
                exponent, bound = (
                    exponent + generator * (h / 2) * u,
                    bound + top * _norm(generator) * h / 2,
                )
        self.operators, self.strengths, self.bounds = [], [], []  # C, γh, and the most γh‖C‖²
        for k, fixed in enumerate(_numbers(model.operators)):
            strength, top = combined(_numbers(schedule.rates[:, k]) * h)
            if not top:
                top = float(model.rates[0, k]) * h
                strength = strength + top
            strength = strength.apply(code.LARGER, 0.0)
            phase = combined(_numbers(schedule.phases[:, k]))[0]
            operator = fixed * (phase.apply(code.COS) - 1j * phase.apply(code.SIN))
            shift, far = combined(_numbers(schedule.shifts[:, k]))
            shift, far = (
                shift + complex(schedule.offsets[k]),
                far + abs(complex(schedule.offsets[k])),
            )
            if schedule.compensates and far:
                half = operator * (-0.25j * strength * shift.conjugate())
                exponent, bound = (
                    exponent + half + _adjoint(half),
                    bound + top * far * _norm(fixed) / 2,
                )
            self.operators.append(operator + self.identity * shift)
            self.strengths.append(strength)
            self.bounds.append(top * (_norm(fixed) + far) ** 2)
        self.propagator = self._exponential(exponent * -1j, bound)

    def _hermitian(self, state: np.ndarray) -> np.ndarray:
        """A matrix from its upper triangle, so that the rest is never computed."""
        for i in range(len(state) if state.ndim == 2 else 0):
            state[i, i], state[i, :i] = state[i, i].real, state[:i, i].conj()
        return state

    def _transform(self, operator: np.ndarray, state: np.ndarray) -> np.ndarray:
        moved = operator @ state
        return moved if state.ndim == 1 else self._hermitian(moved @ _adjoint(operator))

    def _expect(self, operator: np.ndarray, state: np.ndarray) -> Number:
        total = state.conj() @ (operator @ state) if state.ndim == 1 else (operator * state.T).sum()
        return (self.zero + total).real

    def _normalised(self, state: np.ndarray) -> np.ndarray:
        size = self._expect(self.identity, state)
        size = size.apply(code.SQRT) if state.ndim == 1 else size
        return state * (self.zero + 1).apply(code.DIVIDE, size)

    def _exponential(self, x: np.ndarray, bound: float) -> np.ndarray:
        if all(entry.is_constant for entry in x.flat):
            values = np.array([complex(entry.re, entry.im) for entry in x.flat])
            return (
                _numbers(torch.linalg.matrix_exp(torch.from_numpy(values.reshape(x.shape))))
                + self.zero
            )
        if _is_diagonal(x):
            angles = [(entry * -1j).real for entry in x.diagonal()]
            phasors = [angle.apply(code.COS) + 1j * angle.apply(code.SIN) for angle in angles]
            return self.identity * phasors * [entry.apply(code.EXP) for entry in x.diagonal()]
        if not math.isfinite(bound):
            raise UntraceableError
        halvings = max(0, math.ceil(math.log2(2 * bound + _TINY)))
        x, bound = x * 0.5**halvings, bound * 0.5**halvings
        degree = max(series_plan(bound, self.rounding)[1], 2)
        result = self.identity
        for order in range(degree, 0, -1):
            result = self.identity + x @ result * (1 / order)
        for _ in range(halvings):
            result = result @ result
        return result

    def _decay(self, weights: dict[int, Number]) -> np.ndarray:
        """Σ weights × C†C."""
        terms = (_adjoint(self.operators[k]) @ self.operators[k] * w for k, w in weights.items())
        return self._hermitian(sum(terms, self.identity * 0))

    def _damping(self, channels: list[int]) -> np.ndarray:
        weights = {k: self.strengths[k] * (self.efficiencies[k] / -4) for k in channels}
        bound = sum(self.efficiencies[k] * self.bounds[k] for k in channels) / 4
        return self._exponential(self._decay(weights), bound)

    def _homodyne(self, state: np.ndarray, channels: list[int]) -> np.ndarray:
        means, increments = {}, {}
        for k in channels:
            root, means[k] = math.sqrt(self.efficiencies[k]), self._expect(self.operators[k], state)
            predicted = 2 * root * self.strengths[k] * means[k]
            spread = self.strengths[k].apply(code.LARGER, _TINY).apply(code.SQRT)
            dy = self.given[k] if self.replaying else predicted + spread * self.given[k]
            self.signals[k], increments[k] = predicted if self.replaying else dy, root * dy
        if self.model.exact:
            return self._diagonal_map(state, means, increments)
        s = sum((self.operators[k] * increments[k] for k in channels), self.identity * 0)
        middle = self.identity + s + s @ s * 0.5
        for k in channels:
            detected = self.strengths[k] * (self.efficiencies[k] / 2)
            middle = middle - self.operators[k] @ self.operators[k] * detected
        damping = self._damping(channels)
        return self._transform(damping @ middle @ damping, state)

    def _diagonal_map(
        self, state: np.ndarray, means: dict[int, Number], increments: dict[int, Number]
    ) -> np.ndarray:
        assert self.model.eigenvalues is not None
        values, exponents = _numbers(self.model.eigenvalues), self.identity[0] * 0
        for k, mean in means.items():
            slopes = (values[k] + mean) * (self.strengths[k] * -self.efficiencies[k]) + increments[
                k
            ]
            exponents = exponents + (values[k] - mean) * slopes
        top = self.zero - 1e30
        filled = state * state.conj() if state.ndim == 1 else state.diagonal()
        for exponent, population in zip(exponents, filled, strict=True):
            top = top.apply(
                code.LARGER, exponent - 1e30 * (1 - population.apply(code.ABOVE, EMPTY))
            )
        factors = [(-1 * (top - e).apply(code.LARGER, 0.0)).apply(code.EXP) for e in exponents]
        state = self._transform(self.identity * factors, state)
        for k, c in enumerate(values if state.ndim == 2 else ()):
            gaps = (c[:, None] - c) ** 2 * (self.strengths[k] * ((self.efficiencies[k] - 1) / 2))
            state = state * np.vectorize(lambda gap: gap.apply(code.EXP), [object])(gaps)
        return state

    def _count(self, state: np.ndarray, k: int) -> np.ndarray:
        model, c, damping = self.model, self.operators[k], self._damping([k])
        detected = self.strengths[k] * self.efficiencies[k]
        dark = float(model.dark_rates[0, k]) * model.step

        def click(state: np.ndarray, number: int) -> np.ndarray:
            share = detected * (1 / number)
            if state.ndim == 1:
                return c @ state * share.apply(code.LARGER, _TINY).apply(code.SQRT)
            return self._transform(c, state) * share + state * (dark / number)

        mean = self.efficiencies[k] * self.bounds[k] + dark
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
        inner = self._transform(damping, state)
        states: list[np.ndarray] = []
        while len(states) <= most and not all(entry.is_zero for entry in inner.flat):
            states.append(self._transform(damping, inner))
            inner = click(inner, len(states))
        weights = [self._expect(self.identity, s) * math.exp(-dark) for s in states]
        edges = list(itertools.accumulate(weights))
        if self.replaying:
            self.signals[k] = self._expect(self.identity, click(state, 1))
            whole = (self.given[k] * model.substeps + 0.5).apply(code.FLOOR) * (1 / model.substeps)
            first, last = (
                (whole * (self.substep + j) + 0.5 + 1e-6).apply(code.FLOOR) for j in (0, 1)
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
        return self._normalised(state)

    def _unmonitored(self, rho: np.ndarray) -> np.ndarray:
        model, fixed = self.model, fixed_decay(self.model)
        if isinstance(fixed, ExactDecay):
            (rows, columns, values), result = fixed.entries(), self.identity * 0
            for row, column, value in zip(rows, columns, _numbers(values[0]).tolist(), strict=True):
                result.flat[row] += rho.flat[column] * value
            return self._hermitian(result)
        losses = {k: self.strengths[k] * (1 - self.efficiencies[k]) for k in model.lossy}

        def jumped(state: np.ndarray) -> np.ndarray:
            each = (self._transform(self.operators[k], state) * losses[k] for k in losses)
            return sum(each, self.identity * 0)

        if fixed is not None:
            factors = (_numbers(factor[0]) for factor in fixed.factors)
            no_jump, first, no_second, second = (f if f.ndim == 2 else np.diag(f) for f in factors)
            once = jumped(self._transform(first, rho))
            twice = jumped(self._transform(second, once))
            return self._transform(no_jump, rho) + self._transform(no_second, once) + twice
        bound = 2 * sum(self.bounds[k] * (1 - self.efficiencies[k]) for k in losses)
        if not math.isfinite(bound):
            raise UntraceableError
        (pieces, degree), decay = series_plan(bound, self.rounding), self._decay(losses) * 0.5
        for _ in range(pieces):
            term = rho
            for order in range(1, degree + 1):
                lost = decay @ term
                term = (jumped(term) - lost - _adjoint(lost)) * (1 / (order * pieces))
                rho = rho + self._hermitian(term)
        return rho

    def program(self) -> Program:
        model = self.model
        state = self._transform(self.propagator, self.state)
        diffusive = [k for k in range(model.records) if k not in model.counted]
        if diffusive or model.exact:
            state = self._homodyne(state, diffusive)
            state = self._normalised(state) if model.counted else state
        for k in model.counted:
            state = self._count(state, k)
        if model.lossy:
            state = self._unmonitored(state)
        state = self._normalised(self._transform(self.propagator, state))
        values = [self._expect(observable, state) for observable in _numbers(model.observables)]
        outputs = [part for entry in state.flat for part in (entry.re, entry.im)]
        outputs += [number.re for number in (*self.signals, *values, self.log_probability)]
        sizes = (self.parts, len(model.generators), model.records, len(values), model.substeps)
        return Program(*self.trace.finish(outputs), *sizes)


def _is_diagonal(matrix: np.ndarray) -> bool:
    return all(entry.is_zero for entry in matrix[~np.eye(len(matrix), dtype=bool)])


def trace_step(model: Model, replaying: bool) -> Program:
    """Raises `UntraceableError` for a long program, or a control that lacks a needed limit."""
    return _Step(model, replaying).program()
