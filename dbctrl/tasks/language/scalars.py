"""Numbers, and formulas for those that wait for a time, a trajectory's draw or a fitted value."""

import cmath
import operator
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from dbctrl.errors import InputError
from dbctrl.tasks.language.syntax import Fault

if TYPE_CHECKING:
    from torch import Tensor

Numeric: TypeAlias = "float | complex | np.ndarray | Tensor"

MAX_FORMULA_SIZE = 2000
MAX_FORMULA_DEPTH = 150

_ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
# NumPy and torch give these functions the same names.
_UNARY = "sqrt exp log sin cos tan arcsin arccos arctan sinh cosh tanh abs conj real imag"
_BINARY = {"min": "minimum", "max": "maximum", "mod": "remainder"}
ARGUMENT_COUNTS = dict.fromkeys([*_UNARY.split(), "step"], 1) | dict.fromkeys(_BINARY, 2)


@dataclass(frozen=True, eq=False)
class Table:
    """A function given at 0, step, 2 step, …, and linear between these."""

    key: str
    step: float
    values: np.ndarray

    def __call__(self, time: Numeric) -> np.ndarray:
        if is_tensor(time):
            raise InputError(f"task.{self.key} is a table; keep fitted values out of its argument")
        place, last = np.asarray(time) / self.step, len(self.values) - 1
        outside = ~((place >= -1e-6) & (place <= last + 1e-6))
        if outside.any():
            raise InputError(
                f"task.{self.key} is a table from 0 to {last * self.step:g}, but is needed at "
                f"{np.asarray(time)[outside].flat[0]:g}; lengthen it or shorten the run"
            )
        below = np.clip(place.astype(int), 0, last - 1)
        return self.values[below] + (place - below) * (self.values[below + 1] - self.values[below])


@dataclass(frozen=True)
class Formula:
    """A function of `arguments` or, with none of them, the unknown that `function` names."""

    function: str | Table
    arguments: tuple["Scalar", ...]
    names: frozenset[str]
    is_complex: bool = False
    size: int = 1
    depth: int = 1


Scalar = float | complex | Formula


def is_tensor(value: Numeric) -> bool:
    return hasattr(value, "requires_grad")


def unknown(name: str) -> Formula:
    return Formula(name, (), frozenset([name]))


def unknowns(scalar: Scalar) -> frozenset[str]:
    return scalar.names if isinstance(scalar, Formula) else frozenset()


def is_complex(scalar: Scalar) -> bool:
    return scalar.is_complex if isinstance(scalar, Formula) else isinstance(scalar, complex)


def finite(number: Numeric, origin: str) -> float | complex:
    """A Python number, which is a float unless it has an imaginary part."""
    try:
        value = complex(number)
    except OverflowError:
        value = complex("inf")
    if not cmath.isfinite(value):
        raise Fault(f"{origin} has no finite value; change the numbers in it")
    return value if value.imag else value.real


def apply(function: str | Table, *arguments: Scalar) -> Scalar:
    """A number if all arguments are numbers, and otherwise the formula for it."""
    imaginary = any(map(is_complex, arguments))
    if imaginary and (isinstance(function, Table) or function in (*_BINARY, "step")):
        raise Fault(f"{getattr(function, 'key', function)} was given a complex number; use reals")
    formulas = [argument for argument in arguments if isinstance(argument, Formula)]
    if not formulas:
        shown = [f"{argument:g}" for argument in arguments]
        origin = f"{getattr(function, 'key', function)}({', '.join(shown)})"
        origin = f" {function} ".join(shown) if function in _ARITHMETIC else origin
        return finite(compute(function, cast(list[Numeric], list(arguments))), origin)
    if function == "*" and 1 in arguments or function in ("conj", "real") and not imaginary:
        return formulas[0]
    size, depth = 1 + sum(f.size for f in formulas), 1 + max(f.depth for f in formulas)
    if size > MAX_FORMULA_SIZE or depth > MAX_FORMULA_DEPTH:
        raise Fault("a coefficient in it is too long a formula; give that as a table")
    if isinstance(function, Table):
        imaginary = np.iscomplexobj(function.values)
    imaginary = imaginary and function not in ("abs", "real", "imag")
    names = frozenset().union(*(formula.names for formula in formulas))
    return Formula(function, arguments, names, imaginary, size, depth)


def affine(scalar: Scalar, names: frozenset[str]) -> dict[str, Scalar] | None:
    """The c of c[""] + Σ c[name] × name, or None if `scalar` is not of that form."""
    if not isinstance(scalar, Formula) or not scalar.names & names:
        return {"": scalar}
    if not scalar.arguments:
        return {str(scalar.function): 1.0}
    parts = [part for each in scalar.arguments if (part := affine(each, names)) is not None]
    if len(parts) < len(scalar.arguments):
        return None
    function, first, last = scalar.function, parts[0], parts[-1]
    if function in ("conj", "real", "imag"):  # the names are real
        return {name: apply(function, c) for name, c in first.items()}
    if function in ("+", "-"):
        return {n: apply(function, first.get(n, 0.0), last.get(n, 0.0)) for n in first | last}
    if function == "*" and set(first) == {""}:
        first, last = last, first
    if function in ("*", "/") and set(last) == {""}:
        return {name: apply(function, c, last[""]) for name, c in first.items()}
    return None


def knots(scalar: Scalar) -> Iterator[np.ndarray]:
    """The times at which the tables in it have a value, where they are read at a + b t."""
    if not isinstance(scalar, Formula):
        return
    if isinstance(table := scalar.function, Table):
        line = affine(scalar.arguments[0], frozenset("t")) or {}
        slope, offset = line.get("t"), line.get("", 0.0)
        if isinstance(slope, float) and isinstance(offset, float) and slope:
            yield (table.step * np.arange(len(table.values)) - offset) / slope
    for argument in scalar.arguments:
        yield from knots(argument)


def value_of(scalar: Scalar, values: Mapping[str, Numeric]) -> Numeric:
    """Fill in the unknowns: numbers, NumPy arrays, or torch tensors, whose gradients are kept."""
    if not isinstance(scalar, Formula):
        return scalar
    if not scalar.arguments:
        return values[str(scalar.function)]
    return compute(scalar.function, [value_of(part, values) for part in scalar.arguments])


def compute(function: str | Table, arguments: list[Numeric]) -> Numeric:
    if isinstance(function, Table):
        return function(*arguments)
    library: ModuleType = np
    if any(is_tensor(argument) for argument in arguments):
        library = sys.modules["torch"]
        arguments = [a if is_tensor(a) else library.tensor(np.asarray(a)) for a in arguments]
    else:
        arguments = [np.asarray(argument) for argument in arguments]
    if function == "step":
        return library.ones_like(arguments[0]) * library.greater_equal(arguments[0], 0)
    if function == "imag":  # torch refuses the imaginary part of a real tensor
        return library.imag(arguments[0] + 0j)
    with np.errstate(all="ignore"):
        known = _ARITHMETIC.get(function) or getattr(library, _BINARY.get(function, function))
        return known(*arguments)
