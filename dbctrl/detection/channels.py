"""The channels of a system as they are during one step."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Inexact
from torch import Tensor

from dbctrl.model.operators import dagger
from dbctrl.model.states import Operators, join, weighted

Matrix = Inexact[Tensor, "#batch d *columns"]  # [batch, d] is the diagonal of a diagonal matrix


class Channels(NamedTuple):
    """Every leading axis is the trajectory's, or 1."""

    operators: Operators
    strengths: Float[Tensor, "#batch n"]  # γh
    efficiencies: Float[Tensor, "#batch n"]
    diagonal: Sequence[bool]  # whether each C†C is diagonal, and stays so as parameters move
    darks: Float[Tensor, "#batch n"] | None = None  # rh, of the counters

    def select(self, indices: Sequence[int]) -> "Channels":
        if list(indices) == list(range(len(self.diagonal))):
            return self
        index = torch.tensor(indices, dtype=torch.long, device=self.strengths.device)
        operators = self.operators.index_select(-3, index)
        return Channels(
            join(operators),
            self.strengths[:, index],
            self.efficiencies[:, index],
            [self.diagonal[k] for k in indices],
            None if self.darks is None else self.darks[:, index],
        )

    def decay(self, weights: Float[Tensor, "#batch n"]) -> Matrix:
        """Σ weights × C†C."""
        operators = self.operators
        if not all(self.diagonal):
            operators = operators.to_dense()
            return weighted(weights, dagger(operators) @ operators)
        squares = (operators * operators.conj()).sum(-2).to_dense().real
        return (weights[..., None] * squares).sum(1)

    def damping(self) -> Matrix:
        """E = exp(−(h/4) Σ ηγ C†C): half a step in which nothing is detected."""
        exponent = self.decay(self.strengths * self.efficiencies / -4)
        return exponent.exp() if exponent.ndim == 2 else torch.linalg.matrix_exp(exponent)


def have_diagonal_decay(operators: Tensor) -> list[bool]:
    """For each C of [n, d, d], whether no row has two entries, so that C†C is diagonal."""
    if operators.requires_grad:  # its zeros have gradients too
        return [False] * len(operators)
    count, d, _ = operators.shape
    which, rows, _ = operators.indices() if operators.is_sparse else operators.nonzero().T
    entries = torch.bincount(which * d + rows, minlength=count * d)
    return (entries.view(count, d) <= 1).all(1).tolist()
