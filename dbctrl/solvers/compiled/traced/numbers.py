"""Numbers that write down the arithmetic done on them, as instructions for `program`.

Constants are folded, so the zeros of an operator cost nothing. Matrices are NumPy arrays of these
numbers.
"""

import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from dbctrl.solvers.compiled.traced import program as code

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
        self.inputs, self.longest = inputs, longest
        self.instructions: list[tuple[int, Part, Part]] = []
        self._known: dict[tuple[int, Part, type, Part, type], int] = {}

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
        key = (operation, a, type(a), b, type(b))
        if key not in self._known:
            if len(self.instructions) >= self.longest:
                raise UntraceableError
            self._known[key] = self.inputs + len(self.instructions)
            self.instructions.append((operation, a, b))
        return self._known[key]

    def finish(self, outputs: Sequence[Part]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The instructions that the outputs need, their constants, and the outputs' registers."""
        needed, kept = {part for part in outputs if isinstance(part, int)}, []
        for place, row in reversed(list(enumerate(self.instructions, self.inputs))):
            if place in needed:
                kept.append((place, row))
                needed.update(part for part in row[1:] if isinstance(part, int))
        kept.reverse()
        parts = [*outputs, *(part for _, row in kept for part in row[1:])]
        constants = sorted({part for part in parts if isinstance(part, float)})
        fixed = {value: index for index, value in enumerate(constants, self.inputs)}
        moved = {place: index for index, (place, _) in enumerate(kept, self.inputs + len(fixed))}

        def register(part: Part) -> int:
            return fixed[part] if isinstance(part, float) else moved.get(part, part)

        rows = [(operation, register(a), register(b)) for _, (operation, a, b) in kept]
        table = np.array(rows, np.int32).reshape(-1, 3)
        return table, np.array(constants), np.array([register(p) for p in outputs], np.int32)


class Number:
    """A complex number. Division and the named functions take the real part alone."""

    __slots__ = ("trace", "re", "im")

    def __init__(self, trace: Trace, re: Part, im: Part = 0.0) -> None:
        self.trace, self.re, self.im = trace, re, im

    def _parts(self, other: "Number | complex") -> tuple[Part, Part]:
        if isinstance(other, Number):
            return other.re, other.im
        return float(other.real), float(other.imag)

    def _each(self, operation: int, other: "Number | complex") -> "Number":
        (re, im), emit = self._parts(other), self.trace.emit
        return Number(self.trace, emit(operation, self.re, re), emit(operation, self.im, im))

    def __add__(self, other: "Number | complex") -> "Number":
        return NotImplemented if isinstance(other, np.ndarray) else self._each(code.ADD, other)

    def __sub__(self, other: "Number | complex") -> "Number":
        return self._each(code.SUBTRACT, other)

    def __rsub__(self, other: complex) -> "Number":
        return Number(self.trace, *self._parts(other)) - self

    def __mul__(self, other: "Number | complex") -> "Number":
        if isinstance(other, np.ndarray):
            return NotImplemented
        (c, d), emit = self._parts(other), self.trace.emit
        ac, bd = emit(code.MULTIPLY, self.re, c), emit(code.MULTIPLY, self.im, d)
        ad, bc = emit(code.MULTIPLY, self.re, d), emit(code.MULTIPLY, self.im, c)
        return Number(self.trace, emit(code.SUBTRACT, ac, bd), emit(code.ADD, ad, bc))

    __radd__, __rmul__ = __add__, __mul__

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
        return Number(self.trace, self.trace.emit(operation, self.re, self._parts(other)[0]))
