"""Checked operators and numbers, kept so that an optimiser reaches those that need gradients."""

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor, nn

from dbctrl.errors import InputError
from dbctrl.model.convert import as_operator, as_tensor, holds_tensors
from dbctrl.model.types import ArrayLike

DENSE_LIMIT = 256  # above this dimension, operators that need no gradient are stored sparsely


class Held(nn.Module):
    """A checked value. A tensor that needs gradients is kept itself, so optimisers reach it."""

    value: Tensor

    def __init__(self, given: ArrayLike, checked: Tensor) -> None:
        super().__init__()
        self.dtype = checked.dtype
        if isinstance(given, nn.Parameter):
            self.value = given
        elif isinstance(given, Tensor) and given.requires_grad:
            self.register_buffer("value", given)
        else:
            self.register_buffer("value", checked.clone())

    def forward(self) -> Tensor:
        return self.value.to(self.dtype)

    def member(self, index: int) -> "Held":
        """Of one number or one for each trajectory, that of one trajectory."""
        values = self.forward()
        return Held(values[index], values[index]) if values.ndim else self


def held_operator(
    given: ArrayLike, name: str, dimension: int | None = None, hermitian: bool = False
) -> Held:
    matrix = as_operator(given, name, dimension, hermitian, keep_sparse=True)
    sparse = len(matrix) > DENSE_LIMIT and not matrix.requires_grad
    return Held(given, matrix.to_sparse() if sparse else matrix.to_dense())


def as_numbers(given: ArrayLike, name: str, remedy: str) -> Tensor:
    """One number or a row of them, in the type that they have."""
    if holds_tensors(given):
        values = as_tensor(given, name)
        return values if values.imag.any() else values.real
    try:
        return given if isinstance(given, Tensor) else torch.tensor(np.array(given, order="C"))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}={given!r} is no number; use {remedy}") from error


def held_numbers(given: ArrayLike, name: str, low: float, high: float, remedy: str) -> Held:
    """One real number from `low` to `high`, or one for each trajectory."""
    values = as_numbers(given, name, remedy)
    if values.is_complex() or values.ndim > 1 or values.numel() == 0:
        raise InputError(f"{name}={given!r} must be one real number, or one for each trajectory")
    values = values.to(torch.float64)
    wrong = values.detach()[~((values >= low) & (values <= high) & values.isfinite())]
    if len(wrong):
        raise InputError(f"{name}={float(wrong[0]):g} is out of range; use {remedy}")
    return Held(given, values)


def stack_operators(
    operators: list[Tensor], dimension: int, device: torch.device
) -> Complex[Tensor, "n d d"]:
    """A sparse stack if all the operators are sparse."""
    if not operators:
        return torch.zeros(0, dimension, dimension, dtype=torch.complex128, device=device)
    if all(operator.is_sparse for operator in operators):
        return torch.stack(operators).coalesce()
    return torch.stack([operator.to_dense() for operator in operators])
