"""The share of each channel that no detector sees, as a map that keeps the trace at any step.

With X = h Σ γ (1 − η) C†C:

    ρ → R ρ R + h Σ γ (1 − η) C W ρ W C†,   W = (1 + X⁴)^(−1/8),   R = √(1 − X W²)

Up to X⁴ this is Euler's step for the jumps, with R = √(1 − X). W saturates the jumps of levels
where X nears 1, so that R exists. A map that lost or gained trace would select among the levels.
"""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from dbctrl.detection.channels import Channels, Matrix
from dbctrl.model.operators import dagger
from dbctrl.model.states import transform

_DERIVATIVES = 2  # the orders that are exact where X is not diagonal


class UnmonitoredMap:
    """`no_jump` is R, `saturation` is W, and `losses` are hγ(1 − η), [batch, channel]."""

    def __init__(self, channels: Channels) -> None:
        self.operators = channels.operators.to_dense()
        self.losses = channels.strengths * (1 - channels.efficiencies)
        decay = channels.decay(self.losses)
        precise = decay.to(torch.promote_types(decay.dtype, torch.float64))
        factors = _of_levels(precise) if decay.ndim == 2 else _of_matrix(precise)
        self.no_jump, self.saturation = (factor.to(decay.dtype) for factor in factors)

    def __call__(self, rho: Complex[Tensor, "batch d d"]) -> Complex[Tensor, "batch d d"]:
        jumps = self.operators @ transform(self.saturation, rho)[:, None] @ dagger(self.operators)
        return transform(self.no_jump, rho) + (self.losses[..., None, None] * jumps).sum(1)


def _of_levels(x: Float[Tensor, "batch d"]) -> tuple[Tensor, Tensor]:
    saturation = (1 + x**4) ** -0.125
    return (1 - x * saturation**2).clamp(min=1e-16).sqrt(), saturation


def _of_matrix(x: Matrix) -> tuple[Tensor, Tensor]:
    levels, basis = torch.linalg.eigh(x.detach())

    def matrix(values: Tensor) -> Tensor:
        return (basis * values[:, None]) @ dagger(basis)

    def root(square: Tensor, values: Tensor) -> Tensor:
        """The root whose eigenvalues are known. Each Newton step gives it one more derivative.

        Those of an eigendecomposition would be singular where eigenvalues meet.
        """
        result = matrix(values)
        for _ in range(_DERIVATIVES):
            residual = dagger(basis) @ (square - result @ result) @ basis
            change = (residual - residual.detach()) / (values[:, :, None] + values[:, None, :])
            result = result + basis @ change @ dagger(basis)
        return result

    no_jump, saturation = _of_levels(levels)
    if not x.requires_grad:
        return matrix(no_jump), matrix(saturation)
    identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    power = torch.linalg.inv(identity + torch.linalg.matrix_power(x, 4))
    for exponent in (4, 2, 1):
        power = root(power, saturation**exponent)
    return root(identity - power @ x @ power, no_jump), power
