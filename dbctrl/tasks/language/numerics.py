"""Computing a value for a batch of its unknowns: in NumPy to check it, and in torch to use it."""

import functools
import math
import operator
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import TypeAlias, cast

import numpy as np
from scipy.linalg import expm

from dbctrl.tasks.language.scalars import Numeric, compute, is_tensor, value_of
from dbctrl.tasks.language.values import STATE, Deferred, Terms, Value, is_diagonal, shape_of

_ON_REALS = ("min", "max", "mod", "step")
_TINY = 1e-30
# Or a tensor: only what NumPy and torch spell alike is used, so NumPy's types check both.
Array: TypeAlias = np.ndarray


class Program:
    """Values as arrays: a number [...], a diagonal operator [..., d], any other [..., m, n].

    So a function of diagonal operators costs d operations. Real entries stay real.
    """

    def __init__(self, library: str = "numpy") -> None:
        self._library = library
        self._constants: dict[tuple[Terms, str], list[Array]] = {}

    @property
    def library(self) -> ModuleType:
        return sys.modules[self._library]

    def matrix(self, value: Value, values: Mapping[str, Numeric]) -> Array:
        """[..., m, n], complex, whether or not it is diagonal."""
        result = self.compact(value, values)
        return (self._embedded(result) if is_diagonal(value) else result) + 0j

    def compact(self, value: Value, values: Mapping[str, Numeric]) -> Array:
        if isinstance(value, Deferred):
            return self._deferred(value, values)
        if not isinstance(value, Terms):
            return self._array(value_of(value, values), values)
        axes, matrices = 2 - value.is_diagonal, self._matrices(value, values)
        weights = [self.compact(coefficient, values) for coefficient in value.parts]
        products = [_spread(w, axes) * m for w, m in zip(weights, matrices, strict=True)]
        return functools.reduce(operator.add, products)

    def _array(self, given: Numeric, values: Mapping[str, Numeric]) -> Array:
        if is_tensor(given):
            return cast(Array, given)
        if self.library is np:
            return np.asarray(given)
        return self.library.tensor(np.asarray(given), device=_device(values))

    def _matrices(self, terms: Terms, values: Mapping[str, Numeric]) -> list[Array]:
        key = (terms, _device(values))
        if key not in self._constants:
            diagonal = terms.is_diagonal
            arrays = [m.diagonal() if diagonal else m.toarray() for m in terms.parts.values()]
            arrays = [array if array.imag.any() else array.real for array in arrays]
            self._constants[key] = [self._array(array, values) for array in arrays]
        return self._constants[key]

    def _embedded(self, diagonal: Array) -> Array:
        if is_tensor(diagonal):
            return self.library.diag_embed(diagonal)
        return diagonal[..., None] * np.eye(diagonal.shape[-1])

    def _deferred(self, node: Deferred, values: Mapping[str, Numeric]) -> Array:
        name, arguments = node.function, node.arguments
        if name == STATE:
            return self._array(values[STATE], values)
        if node.is_diagonal or not any(map(shape_of, arguments)):
            return self._elementwise(node, values)
        if name in ("+", "-", "*", "/"):
            return self._arithmetic(node, values)
        if name == "expect":  # Tr(Oρ) with no matrix product
            weights, state = self.compact(arguments[0], values), self._array(values[STATE], values)
            if is_diagonal(arguments[0]):
                return (weights * state.diagonal(0, -2, -1)).sum(-1)
            return (weights * state.swapaxes(-1, -2)).sum((-2, -1))
        if node.spectrum is not None:
            basis = self.matrix(node.spectrum[0], values)
            levels = _compute(name, [self.compact(node.spectrum[1], values)])
            return (basis * levels[..., None, :]) @ basis.conj().T
        return self._of_matrices(node, [self.matrix(part, values) for part in arguments])

    def _elementwise(self, node: Deferred, values: Mapping[str, Numeric]) -> Array:
        name, parts = node.function, [self.compact(part, values) for part in node.arguments]
        if name == "tensor":
            product = parts[0][..., :, None] * parts[1][..., None, :]
            return product.reshape(*product.shape[:-2], -1)
        if name == "^" and isinstance(power := node.arguments[1], float) and power.is_integer():
            return parts[0] ** int(power)  # finite at 0, and so is its gradient
        for index, argument in enumerate(node.arguments):
            parts[index] = _spread(parts[index], bool(node.shape) and not shape_of(argument))
        parts = [part.real for part in parts] if name in _ON_REALS else parts
        return _compute("conj" if name == "dag" else name, parts)

    def _arithmetic(self, node: Deferred, values: Mapping[str, Numeric]) -> Array:
        sign, (left, right) = node.function, node.arguments
        if sign == "*" and shape_of(left) and shape_of(right):
            if is_diagonal(left):
                return self.compact(left, values)[..., :, None] * self.matrix(right, values)
            if is_diagonal(right):
                return self.matrix(left, values) * self.compact(right, values)[..., None, :]
            product = self.matrix(left, values) @ self.matrix(right, values)
            return product if node.shape else product[..., 0, 0]
        parts = []
        for part in node.arguments:
            if shape_of(part):
                parts.append(self.matrix(part, values))
            else:
                unit = np.eye(node.shape[0]) if sign in "+-" else 1.0
                parts.append(_spread(self.compact(part, values), 2) * self._array(unit, values))
        return _compute(sign, parts)

    def _of_matrices(self, node: Deferred, parts: list[Array]) -> Array:
        first, library = parts[0], self.library
        exp = expm if library is np else lambda x: library.matrix_exp(x.contiguous())
        match node.function:
            case "dag":
                return first.conj().swapaxes(-1, -2)
            case "tensor":
                product = first[..., :, None, :, None] * parts[1][..., None, :, None, :]
                return product.reshape(*product.shape[:-4], *node.shape)
            case "tr":
                return first.diagonal(0, -2, -1).sum(-1)
            case "tr*":
                return (first * parts[1].swapaxes(-1, -2)).sum((-2, -1))
            case "entropy":
                weights = library.linalg.eigvalsh(first).clip(_TINY, None)
                return -(weights * library.log(weights)).sum(-1)
            case "ptrace":
                return _partial_trace(first, *node.sites)
            case "exp":
                return exp(first)
            case "cos":
                return (exp(1j * first) + exp(-1j * first)) / 2
        return (exp(1j * first) - exp(-1j * first)) / 2j


def _compute(function: str, arguments: list[Array]) -> Array:
    return cast(Array, compute(function, [*arguments]))


def _spread(number: Array, axes: int) -> Array:
    return number[(..., *[None] * axes)]


def _device(values: Mapping[str, Numeric]) -> str:
    return next(
        (str(cast(Array, value).device) for value in values.values() if is_tensor(value)), "cpu"
    )


def _partial_trace(matrix: Array, levels: tuple[int, ...], kept: tuple[int, ...]) -> Array:
    left = list(levels)
    for site in range(len(levels), 0, -1):
        if site not in kept:
            split = (math.prod(left[: site - 1]), left.pop(site - 1), math.prod(left[site - 1 :]))
            batch, size = matrix.shape[:-2], split[0] * split[2]
            traced = matrix.reshape(*batch, *split, *split).diagonal(0, -5, -2).sum(-1)
            matrix = traced.reshape(*batch, size, size)
    return matrix
