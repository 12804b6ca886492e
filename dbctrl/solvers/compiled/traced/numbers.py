"""Numbers that write down the arithmetic done on them, as instructions for `program`.

Constants are folded, so the zeros of an operator cost nothing. Matrices are NumPy arrays of these
numbers.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dbctrl.solvers.compiled.traced import program as code
from dbctrl.solvers.compiled.traced.program import Program

_FOLDED: dict[int, Callable[..., float]] = {
    code.MULTIPLY: operator.mul,
    code.ADD: operator.add,
    code.SUBTRACT: operator.sub,
    code.DIVIDE: operator.truediv,
    code.LARGER: max,
    code.ABOVE: lambda a, b: float(a > b),
    code.SQRT: lambda a, _: math.sqrt(a),
    code.EXP: lambda a, _: math.exp(a),
    code.LOG: lambda a, _: math.log(a),
    code.SIN: lambda a, _: math.sin(a),
    code.COS: lambda a, _: math.cos(a),
}

Part = int | float  # an int is a place in the trace, and a float a constant


class UntraceableError(Exception):
    """The step has no short program, and is left to the plain solver."""


class Trace:
    """The instructions so far. The first places are the inputs."""

    def __init__(self, inputs: int, longest: int) -> None:
        self.inputs, self.room = inputs, longest  # a product in a sum counts as an instruction
        self.instructions: list[tuple[int, Sequence[Part]]] = []
        self._known: dict[tuple[Part | tuple[float], ...], int] = {}

    def emit(self, operation: int, a: Part, b: Part = 0.0) -> Part:
        if isinstance(a, float):
            if isinstance(b, float):
                return float(_FOLDED[operation](a, b))
            if operation in (code.MULTIPLY, code.ADD):
                a, b = b, a
            elif operation == code.DIVIDE and a == 0:
                return 0.0
        if isinstance(b, float):
            if operation == code.MULTIPLY and b in (0, 1):
                return a if b else 0.0
            if operation in (code.ADD, code.SUBTRACT) and b == 0:
                return a
        return self._placed(operation, (a, b))

    def dot(self, pairs: Iterable[tuple[Part, Part]]) -> Part:
        """Σ a × b."""
        operands: list[Part] = []
        constant = 0.0
        for a, b in pairs:
            if type(a) is float:
                a, b = b, a
            if type(a) is float:
                constant += a * b
            elif b or type(b) is int:
                operands += (a, b)
        if len(operands) <= 2:
            total = self.emit(code.MULTIPLY, *operands) if operands else 0.0
        else:
            is_fixed = all(type(b) is float for b in operands[1::2])
            total = self._placed(code.WEIGH if is_fixed else code.DOT, operands)
        return self.emit(code.ADD, total, constant)

    def _placed(self, operation: int, operands: Sequence[Part]) -> int:
        key = (operation, *(part if type(part) is int else (part,) for part in operands))
        if key not in self._known:
            self.room -= len(operands) // 2
            if self.room < 0:
                raise UntraceableError
            self._known[key] = self.inputs + len(self.instructions)
            self.instructions.append((operation, operands))
        return self._known[key]

    def needed_for(self, outputs: Iterable[Part]) -> dict[int, tuple[int, Sequence[Part]]]:
        """The instructions that the outputs need, by their places and in order."""
        needed, kept = {part for part in outputs if type(part) is int}, []
        for place, row in reversed(list(enumerate(self.instructions, self.inputs))):
            if place in needed:
                kept.append((place, row))
                needed.update(part for part in row[1] if type(part) is int)
        return dict(reversed(kept))


class Segment(NamedTuple):
    """A part of a period."""

    trace: Trace
    state: list[Part]
    outputs: dict[int, Part]  # by their column
    repeats: int
    row: int


def linked(segments: Sequence[Segment], generators: int, channels: int, steps: int) -> Program:
    """The segments with their registers numbered, and their constants shared."""
    inputs, ends = segments[0].trace.inputs, [[*s.state, *s.outputs.values()] for s in segments]
    bodies = [segment.trace.needed_for(own) for segment, own in zip(segments, ends, strict=True)]
    used = itertools.chain(*ends, *(row[1] for body in bodies for row in body.values()))
    constants = sorted({part for part in used if type(part) is float})
    fixed = {value: index for index, value in enumerate(constants, inputs)}
    code_rows: list[Sequence[int]] = []
    factors: list[int] = []
    outputs: list[tuple[int, int]] = []
    table, states = [], []
    for segment, body in zip(segments, bodies, strict=True):
        moved = {place: index for index, place in enumerate(body, inputs + len(fixed))}

        def registers(parts: Iterable[Part], moved: dict[int, int] = moved) -> list[int]:
            return [moved.get(p, p) if isinstance(p, int) else fixed[p] for p in parts]

        begun = (len(code_rows), len(outputs))
        for operation, operands in body.values():
            if operation in (code.DOT, code.WEIGH):
                code_rows.append((operation, len(factors) // 2, len(operands) // 2))
                factors += registers(operands)
            else:
                code_rows.append((operation, *registers(operands)))
        outputs += zip(registers(segment.outputs.values()), segment.outputs, strict=True)
        states.append(registers(segment.state))
        table.append((begun[0], len(code_rows), *segment[3:], begun[1], len(outputs)))
    return Program(
        instructions=np.array(code_rows, np.int32).reshape(-1, 3),
        factors=np.array(factors, np.uint32).reshape(-1, 2),
        constants=np.array(constants, np.float64),
        segments=np.array(table, np.int64),
        states=np.array(states, np.int32),
        outputs=np.array(outputs, np.int32).reshape(-1, 2),
        inputs=inputs,
        registers=inputs + len(fixed) + max(map(len, bodies)),
        generators=generators,
        channels=channels,
        steps=steps,
        runs=sum(segment.repeats for segment in segments),
    )


class Number:
    """A complex number. The named functions but `exp` take the real part alone."""

    __slots__ = ("trace", "re", "im")

    def __init__(self, trace: Trace, re: Part, im: Part = 0.0) -> None:
        self.trace, self.re, self.im = trace, re, im

    def _each(self, operation: int, other: "Number | complex") -> "Number":
        (re, im), emit = _parts(other), self.trace.emit
        return Number(self.trace, emit(operation, self.re, re), emit(operation, self.im, im))

    def __add__(self, other: "Number | complex") -> "Number":
        return NotImplemented if isinstance(other, np.ndarray) else self._each(code.ADD, other)

    def __sub__(self, other: "Number | complex") -> "Number":
        return NotImplemented if isinstance(other, np.ndarray) else self._each(code.SUBTRACT, other)

    def __rsub__(self, other: complex) -> "Number":
        return Number(self.trace, *_parts(other)) - self

    def __mul__(self, other: "Number | complex") -> "Number":
        if isinstance(other, np.ndarray):
            return NotImplemented
        (c, d), emit = _parts(other), self.trace.emit
        ac, bd = emit(code.MULTIPLY, self.re, c), emit(code.MULTIPLY, self.im, d)
        ad, bc = emit(code.MULTIPLY, self.re, d), emit(code.MULTIPLY, self.im, c)
        return Number(self.trace, emit(code.SUBTRACT, ac, bd), emit(code.ADD, ad, bc))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: "Number | complex") -> "Number":
        return self * (other**-1 if isinstance(other, Number) else 1 / other)

    def __pow__(self, power: float) -> "Number":
        if power != round(power):
            return (self.log() * power).exp()
        result = functools.reduce(operator.mul, [self] * abs(round(power)), Number(self.trace, 1.0))
        if power >= 0:
            return result
        size = (result * result.conjugate()).real
        return result.conjugate() * Number(self.trace, 1.0).apply(code.DIVIDE, size)

    def __neg__(self) -> "Number":
        return 0 - self

    # NumPy applies its functions to an array of objects through methods of the same names.
    def exp(self) -> "Number":
        angle = Number(self.trace, self.im)
        return self.apply(code.EXP) * (angle.cos() + 1j * angle.sin())

    cos, sin, log, sqrt = (
        functools.partialmethod(lambda self, operation: self.apply(operation), operation)
        for operation in (code.COS, code.SIN, code.LOG, code.SQRT)
    )

    def conjugate(self) -> "Number":
        return Number(self.trace, self.re, self.trace.emit(code.SUBTRACT, 0.0, self.im))

    @property
    def real(self) -> "Number":
        return Number(self.trace, self.re)

    @property
    def is_constant(self) -> bool:
        return isinstance(self.re, float) and isinstance(self.im, float)

    @property
    def is_zero(self) -> bool:
        return self.is_constant and not self.re and not self.im

    def apply(self, operation: int, other: "Number | float" = 0.0) -> "Number":
        """One of the operations of `program`, on real parts."""
        return Number(self.trace, self.trace.emit(operation, self.re, _parts(other)[0]))


def _parts(number: Number | complex) -> tuple[Part, Part]:
    if isinstance(number, Number):
        return number.re, number.im
    return float(number.real), float(number.imag)


def product(trace: Trace, left: np.ndarray, right: np.ndarray, upper: bool = False) -> np.ndarray:
    """left @ right, for matrices of numbers or constants. If `upper`, zeros below the diagonal."""

    def nonzero(vector: np.ndarray) -> dict[int, tuple[Part, Part]]:
        each = enumerate(map(_parts, vector.tolist()))
        return {k: z for k, z in each if any(part or type(part) is int for part in z)}

    rows, columns = list(map(nonzero, left)), list(map(nonzero, right.T))
    result = np.full((len(rows), len(columns)), Number(trace, 0.0))
    for (i, row), (j, column) in itertools.product(enumerate(rows), enumerate(columns)):
        pairs = [(row[k], column[k]) for k in row if k in column and (j >= i or not upper)]
        if pairs:
            squares = (trace.dot((a[n], b[n]) for a, b in pairs) for n in (0, 1))
            crossed = trace.dot((a[n], b[1 - n]) for a, b in pairs for n in (0, 1))
            result[i, j] = Number(trace, trace.emit(code.SUBTRACT, *squares), crossed)
    return result
