"""Common operators, and the matrix algebra that the rest of the package is written in."""

import functools
import itertools
import warnings

import torch
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.model.convert import as_tensor
from dbctrl.model.types import ArrayLike

_PAULI: dict[str, list[list[complex]]] = {
    "I": [[1, 0], [0, 1]],
    "X": [[0, 1], [1, 0]],
    "Y": [[0, -1j], [1j, 0]],
    "Z": [[1, 0], [0, -1]],
}


def tensor(*factors: ArrayLike) -> Tensor:
    """The tensor product of operators or of kets; the first factor is the leftmost.

    Example:
        >>> dbctrl.tensor([0, 1], [1, 0]).real.tolist()  # |1⟩ ⊗ |0⟩
        [0.0, 0.0, 1.0, 0.0]
    """
    parts = [as_tensor(factor, "factor") for factor in factors]  # a bra arrives as its ket
    bras = [bool(getattr(factor, "isbra", False)) for factor in factors]
    if not all(bras):
        parts = [dagger(part) if bra else part for part, bra in zip(parts, bras, strict=True)]
    if any(part.ndim == 2 for part in parts):  # kron would take a flat ket for a row
        parts = [part[:, None] if part.ndim == 1 else part for part in parts]
    return functools.reduce(torch.kron, (part.contiguous() for part in parts))


def pauli(string: str) -> Tensor:
    """The Pauli string with one letter a qubit, qubit 1 first: `pauli("XI")` is X₁.

    Example:
        >>> dbctrl.pauli("ZI").diag().real.tolist()
        [1.0, 1.0, -1.0, -1.0]
    """
    if not string or set(string) - set(_PAULI):
        raise InputError(f"{string!r} is no Pauli string; use one of I, X, Y, Z for each qubit")
    return tensor(*(_PAULI[letter] for letter in string))


def pauli_strings(qubits: int) -> dict[str, Tensor]:
    """All 4ⁿ − 1 Pauli strings but the identity, by name.

    Example:
        >>> list(dbctrl.pauli_strings(2))[:5]
        ['IX', 'IY', 'IZ', 'XI', 'XX']
    """
    names = ["".join(letters) for letters in itertools.product(_PAULI, repeat=qubits)]
    return {name: pauli(name) for name in names[1:]}


def annihilation(levels: int) -> Tensor:
    """The lowering operator a|n⟩ = √n |n − 1⟩ on the lowest `levels` number states.

    Example:
        >>> a = dbctrl.annihilation(3)
        >>> (a.mH @ a).diag().real.round().tolist()
        [0.0, 1.0, 2.0]
    """
    return torch.arange(1, levels, dtype=torch.float64).sqrt().diag(1).to(torch.complex128)


def dagger(operator: Tensor) -> Tensor:
    """The adjoint over the last two axes."""
    return operator.transpose(-1, -2).conj().resolve_conj()


def multiply(left: Tensor, right: Tensor) -> Tensor:
    """The matrix product, without the notice that torch gives for sparse ones."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support")
        return left @ right


def commutator(left: Tensor, right: Tensor) -> Tensor:
    return left @ right - right @ left


def anticommutator(left: Tensor, right: Tensor) -> Tensor:
    return left @ right + right @ left


def trace(operator: Tensor) -> Tensor:
    return operator.diagonal(dim1=-2, dim2=-1).sum(-1)


def expectation(operator: Tensor, rho: Tensor) -> Tensor:
    """Re Tr(Oρ), broadcast over leading axes."""
    return (operator * rho.mT).sum((-2, -1)).real


def projector(ket: Tensor) -> Tensor:
    """|ψ⟩⟨ψ| for kets [..., d]."""
    return ket.unsqueeze(-1) * ket.conj().unsqueeze(-2)


def norm_bound(operator: Tensor) -> float:
    """An upper bound on the spectral norm that is cheap for sparse operators too."""
    size = operator.detach().abs()
    rows, columns = (float(size.sum(axis).to_dense().max()) for axis in (0, 1))
    return float((rows * columns) ** 0.5)
