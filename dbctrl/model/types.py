"""What users may pass as an operator, a state or a number, without importing QuTiP or SciPy."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
from jaxtyping import Complex, Float
from torch import Tensor


@runtime_checkable
class SparseMatrix(Protocol):
    """A sparse matrix or array of SciPy."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def tocoo(self) -> "SparseMatrix": ...


@runtime_checkable
class Qobj(Protocol):
    """An operator, a ket or a bra of QuTiP."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dims(self) -> list[list[int]]: ...

    @property
    def isbra(self) -> bool: ...

    def dag(self) -> "Qobj": ...

    def to(self, data_type: str) -> "Qobj": ...

    def data_as(self, format: str) -> SparseMatrix: ...


Array: TypeAlias = Tensor | np.ndarray | SparseMatrix | Qobj
_Entry: TypeAlias = int | float | complex | np.generic | Array
_Real: TypeAlias = int | float | np.generic | np.ndarray | Tensor

# An operator or a state, or a batch of them: an array, or nested sequences of numbers or arrays.
ArrayLike: TypeAlias = _Entry | Sequence[_Entry | Sequence[_Entry | Sequence[_Entry]]]
# One real number or an array of them: a rate, a time, a record.
RealLike: TypeAlias = _Real | Sequence[_Real | Sequence[_Real | Sequence[_Real]]]
# Several operators: a sequence, a stack [n, d, d] or a mapping by name. One alone also does.
Operators: TypeAlias = ArrayLike | Mapping[str, ArrayLike]

# Checked tensors with any batch axes.
Matrices: TypeAlias = Complex[Tensor, "... d d"]
Kets: TypeAlias = Complex[Tensor, "... d"]
Reals: TypeAlias = Float[Tensor, "..."]

# f(t), f(t, args) or f(t, **args); a QobjEvo is one too. `Args` are the values that they name.
TimeFunction: TypeAlias = Callable[..., ArrayLike]
Args: TypeAlias = Mapping[str, Any] | None
# A number that may depend on time or on the trajectory; a string is a formula in t.
CoefficientLike: TypeAlias = ArrayLike | str | TimeFunction
# An operator that may depend on time, such as [H0, [H1, f]].
OperatorLike: TypeAlias = CoefficientLike | Sequence[CoefficientLike | Sequence[CoefficientLike]]
