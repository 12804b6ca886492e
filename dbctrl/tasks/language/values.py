"""What an expression can stand for, besides a number: operators and kets, with their unknowns."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from scipy import sparse

from dbctrl.tasks.language.scalars import MAX_FORMULA_DEPTH, MAX_FORMULA_SIZE, Scalar, unknowns
from dbctrl.tasks.language.syntax import Fault

STATE = "ρ"  # the unknown of a cost

Matrix: TypeAlias = sparse.csr_array  # kets are columns


@dataclass(frozen=True, eq=False)
class Terms:
    """Σ coefficient × matrix. The constant term has the coefficient 1."""

    parts: dict[Scalar, Matrix]

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = next(iter(self.parts.values())).shape
        return rows, columns

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*map(unknowns, self.parts))

    @cached_property
    def is_diagonal(self) -> bool:
        return self.shape[0] == self.shape[1] and all(
            matrix.count_nonzero() == (matrix.diagonal() != 0).sum()
            for matrix in self.parts.values()
        )

    def fixed(self, use: str) -> Matrix:
        if self.names:
            raise Fault(f"{use} cannot vary with {min(self.names)}; move that out of it")
        return self.parts[1.0]


@dataclass(frozen=True, eq=False)
class Deferred:
    """What is no sum of fixed matrices, such as cos(gN) for a control g, or Tr ρ².

    It is computed once its unknowns have values; see `numerics.Program`.

    Attributes:
        shape: of a matrix, or () for a number.
        spectrum: for a function of commuting operators, their eigenvectors and diagonal form.
        sites: for a partial trace, every subsystem's levels, and which of them are kept.
    """

    function: str
    arguments: tuple["Value", ...]
    shape: tuple[int, ...]
    names: frozenset[str]
    is_diagonal: bool = False
    spectrum: tuple[Terms, Terms] | None = None
    sites: tuple[tuple[int, ...], tuple[int, ...]] = ((), ())
    size: int = 1
    depth: int = 1


Value: TypeAlias = Scalar | Terms | Deferred


def shape_of(value: Value) -> tuple[int, ...]:
    return value.shape if isinstance(value, Terms | Deferred) else ()


def names_of(value: Value) -> frozenset[str]:
    return value.names if isinstance(value, Terms | Deferred) else unknowns(value)


def degree_in(value: Value, name: str) -> float:
    """As a polynomial in the unknown `name`, and infinite if it is none."""
    if name not in names_of(value):
        return 0
    if not isinstance(value, Deferred):
        return math.inf
    degrees = [degree_in(part, name) for part in value.arguments] or [1]
    if value.function in ("*", "tr*", "tensor", "expect"):
        return sum(degrees)
    linear = value.function in (name, "+", "-", "tr", "ptrace", "dag", "conj", "real", "imag")
    return max(degrees) if linear or (value.function == "/" and not degrees[1]) else math.inf


def is_diagonal(value: Value) -> bool:
    return isinstance(value, Terms | Deferred) and value.is_diagonal


def describe(value: Value) -> str:
    if not isinstance(value, Value):
        return "a function"
    if not (shape := shape_of(value)):
        return "a number"
    if 1 in shape:
        return f"a {'ket' if shape[1] == 1 else 'bra'} of dimension {max(shape)}"
    return f"a {shape[0]}×{shape[1]} matrix"


def defer(
    function: str,
    arguments: tuple[Value, ...],
    shape: tuple[int, ...],
    spectrum: tuple[Terms, Terms] | None = None,
    sites: tuple[tuple[int, ...], tuple[int, ...]] = ((), ()),
) -> Deferred:
    size = 1 + sum(getattr(argument, "size", 1) for argument in arguments)
    depth = 1 + max(getattr(argument, "depth", 1) for argument in arguments)
    if size > MAX_FORMULA_SIZE or depth > MAX_FORMULA_DEPTH:
        raise Fault("it is too long a formula; simplify it")
    names = frozenset().union(*map(names_of, arguments))
    diagonal = bool(shape) and function != "ptrace"
    diagonal = diagonal and all(is_diagonal(each) for each in arguments if shape_of(each))
    return Deferred(function, arguments, shape, names, diagonal, spectrum, sites, size, depth)


def combine_deferred(sign: str, left: Value, right: Value) -> Deferred:
    """One of + − * / ^, with its shapes checked."""
    first, second = shape_of(left), shape_of(right)
    shape = first or second
    if second and sign in "/^":
        raise Fault(f"{describe(right)} follows {sign}; put a number there")
    if sign == "*" and first and second:
        if first[1] != second[0]:
            raise Fault(f"it multiplies {describe(left)} by {describe(right)}; match their sizes")
        shape = () if first[0] == second[1] == 1 else (first[0], second[1])
    alike = first == second or (not (first and second) and shape[0] == shape[1])
    if sign in "+-" and not alike:
        raise Fault(f"it adds {describe(left)} and {describe(right)}; make them alike")
    return defer(sign, (left, right), shape)
