"""Arithmetic on packs. Scalars, real or complex, are spread over the trajectories.

Each function is written once on `_Vector`s, which emit LLVM instructions as they are combined.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable

from dbctrl.solvers.compiled.simd.packs import Pack


class _Vector:
    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value
        self.bits = 32 if isinstance(value.type.element, ir.FloatType) else 64

    def _raw(self, other: Any) -> Any:
        kind = self.value.type
        return other.value if isinstance(other, _Vector) else kind([float(other)] * kind.count)

    def _emit(self, name: str, *others: Any) -> "_Vector":
        value = getattr(self.builder, name)(self.value, *map(self._raw, others))
        return _Vector(self.builder, value)

    def __add__(self, other: Any) -> "_Vector":
        return self._emit("fadd", other)

    def __sub__(self, other: Any) -> "_Vector":
        return self._emit("fsub", other)

    def __mul__(self, other: Any) -> "_Vector":
        return self._emit("fmul", other)

    def __truediv__(self, other: Any) -> "_Vector":
        return self._emit("fdiv", other)

    def __neg__(self) -> "_Vector":
        return self._emit("fneg")

    def call(self, name: str, *others: Any) -> "_Vector":
        kind, arguments = self.value.type, [self.value, *map(self._raw, others)]
        function = cgutils.get_or_insert_function(
            self.builder.module,
            ir.FunctionType(kind, [kind] * len(arguments)),
            f"llvm.{name}.v{kind.count}f{self.bits}",
        )
        return _Vector(self.builder, self.builder.call(function, arguments))

    def fma(self, factor: Any, addend: Any) -> "_Vector":
        return self * factor if addend is None else self.call("fmuladd", factor, addend)

    def where(self, relation: str, other: Any, then: Any, otherwise: Any) -> "_Vector":
        holds = self.builder.fcmp_ordered(relation, self.value, self._raw(other))
        chosen = self.builder.select(holds, self._raw(then), self._raw(otherwise))
        return _Vector(self.builder, chosen)

    def fold(self, combine: Callable[["_Vector", "_Vector"], "_Vector"]) -> Any:
        """The scalar left after combining the two halves over and over."""
        vector, count, index = self, self.value.type.count, ir.IntType(32)
        for shift in (count >> level for level in range(1, count.bit_length())):
            order = ir.VectorType(index, count)([lane ^ shift for lane in range(count)])
            swapped = self.builder.shuffle_vector(vector.value, vector.value, order)
            vector = combine(vector, _Vector(self.builder, swapped))
        return self.builder.extract_element(vector.value, index(0))


class _Number(NamedTuple):
    re: _Vector
    im: Any = None  # None if the number is real


def _unpack(context: Any, builder: Any, kind: Any, value: Any, like: Pack) -> _Number:
    is_complex = _is_complex(kind)
    parts = [builder.extract_value(value, part) for part in (0, 1)] if is_complex else [value]
    if not isinstance(kind, Pack):
        scalar, index = kind.underlying_float if is_complex else kind, ir.IntType(32)
        first = ir.VectorType(index, like.width)(None)
        parts = [context.cast(builder, part, scalar, like.real) for part in parts]
        parts = [builder.insert_element(like.vector(None), part, index(0)) for part in parts]
        parts = [builder.shuffle_vector(part, part, first) for part in parts]
    return _Number(*(_Vector(builder, part) for part in parts))


def _is_complex(kind: Any) -> bool:
    return kind.is_complex if isinstance(kind, Pack) else isinstance(kind, types.Complex)


def _result_type(kinds: tuple[Any, ...], gives: str) -> Any:
    packs = [kind for kind in kinds if isinstance(kind, Pack)]
    if not packs or not all(isinstance(kind, Pack | types.Number) for kind in kinds):
        return None
    is_complex = gives == "complex" or (gives == "widest" and any(map(_is_complex, kinds)))
    return packs[0].real if gives == "scalar" else Pack(packs[0].real, is_complex)


def _generator(rule: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        like = next(kind for kind in signature.args if isinstance(kind, Pack))
        pairs = zip(signature.args, arguments, strict=True)
        result = rule(*(_unpack(context, builder, kind, value, like) for kind, value in pairs))
        if isinstance(result, _Number) and result.im is not None:
            return cgutils.make_anonymous_struct(builder, [result.re.value, result.im.value])
        result = result.re if isinstance(result, _Number) else result
        return result.value if isinstance(result, _Vector) else result

    return generate


def _function(gives: str, rule: Callable[..., Any]) -> Any:
    """A function for kernels, whose result is "real", "complex", "widest" or a "scalar"."""

    def typed(*kinds: Any) -> Any:
        result = _result_type(kinds, gives)
        return None if result is None else (result(*kinds), _generator(rule))

    definitions = [
        lambda typing, a: typed(a),
        lambda typing, a, b: typed(a, b),
        lambda typing, a, b, c: typed(a, b, c),
    ]
    return intrinsic(definitions[rule.__code__.co_argcount - 1])


def _operator(rule: Callable[..., Any], *names: Any) -> None:
    for name in names:
        type_callable(name)(lambda context: lambda a, b: _result_type((a, b), "widest"))
        for kinds in ((Pack, Pack), (Pack, types.Number), (types.Number, Pack)):
            lower_builtin(name, *kinds)(_generator(rule))


def _sum(a: _Number, b: _Number) -> _Number:
    return _Number(a.re + b.re, a.im + b.im if a.im and b.im else a.im or b.im)


def _fma(a: _Number, b: _Number, c: Any) -> _Number:
    re, im = a.re.fma(b.re, c and c.re), c and c.im
    if b.im:
        im = a.re.fma(b.im, im)
    if a.im:
        im = a.im.fma(b.re, im)
    return _Number((-a.im).fma(b.im, re) if a.im and b.im else re, im)


def _quotient(a: _Number, b: _Number) -> _Number:
    assert b.im is None, "packs are divided by real numbers only"
    return _Number(a.re / b.re, a.im and a.im / b.re)


def _larger(a: _Vector, b: _Vector) -> _Vector:
    return a.where("<", b, b, a)


def _exp(number: _Number) -> _Vector:
    """exp(x) = 2ⁿ exp(x − n ln 2), the second factor by its series."""
    x = number.re
    mantissa, bias, reach, degree = (23, 127, 87, 7) if x.bits == 32 else (52, 1023, 708, 13)
    x = x.where("<", -reach, -reach, x.where(">", reach, reach, x))
    rounding = 1.5 * 2.0**mantissa + bias  # adding it leaves n + bias in the lowest bits
    shifted = x.fma(1 / math.log(2), rounding)
    n = shifted - rounding
    rest = n.fma(2.121944400546905827679e-4, n.fma(-0.693359375, x))  # ln 2 in two parts
    series = rest.fma(1 / math.factorial(degree), 1 / math.factorial(degree - 1))
    for order in reversed(range(degree - 1)):
        series = series.fma(rest, 1 / math.factorial(order))
    builder, count = x.builder, x.value.type.count
    integers = ir.VectorType(ir.IntType(x.bits), count)
    power = builder.shl(builder.bitcast(shifted.value, integers), integers([mantissa] * count))
    return series * _Vector(builder, builder.bitcast(power, x.value.type))


_operator(_sum, operator.add, operator.iadd)
_operator(lambda a, b: _sum(a, _Number(-b.re, b.im and -b.im)), operator.sub, operator.isub)
_operator(lambda a, b: _fma(a, b, None), operator.mul, operator.imul)
_operator(_quotient, operator.truediv)

fma = _function("widest", _fma)  # a b + c
dot = _function("real", lambda a, b, c: a.im.fma(b.im, a.re.fma(b.re, c.re)))  # Re(a* b) + c
conj = _function("complex", lambda a: _Number(a.re, -a.im))
times_i = _function("complex", lambda a: _Number(-a.im, a.re))
real = _function("real", lambda a: a.re)
imag = _function("real", lambda a: a.im)
combine = _function("complex", lambda re, im: _Number(re.re, im.re))
size = _function("real", lambda a: a.im.fma(a.im, a.re * a.re).call("sqrt"))
sqrt = _function("real", lambda a: a.re.call("sqrt"))
exp = _function("real", _exp)
larger = _function("real", lambda a, b: _larger(a.re, b.re))
clip = _function("real", lambda a, top: -_larger(-_larger(a.re, -top.re), -top.re))
if_within = _function("real", lambda a, top, b: a.re.call("fabs").where("<", top.re, b.re, 0))
is_above = _function("real", lambda a, b: a.re.where(">", b.re, 1, 0))
lane_sum = _function("scalar", lambda a: a.re.fold(operator.add))
lane_max = _function("scalar", lambda a: a.re.where("==", a.re, a.re, 0).fold(_larger))  # no NaNs
