"""Homodyne detection: the diffusive record dy = 2√η γ⟨A⟩ dt + dW, with dW² = γ dt."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.base import Detection

EMPTY = 1e-30  # a population below this counts as none


class Homodyne(Detection):
    """A sample is the integral of dy over a period. Networks see it in standard deviations."""

    kind = "homodyne"

    def __init__(self, rate: float, period: float) -> None:
        self.scale = math.sqrt(rate * period) or 1.0


def log_density(
    innovations: Float[Tensor, "batch period column"],
    variances: Float[Tensor, "#batch #period column"],
) -> Float[Tensor, "batch period"]:
    """To first order in Δ, a sample is Gaussian about its predicted mean, with variance γΔ."""
    emitting = variances > 0  # a channel at rate 0 says nothing about the state
    variances = torch.where(emitting, variances, 1)
    surprise = innovations.square() / variances + (2 * math.pi * variances).log()
    return -(surprise * emitting).sum(2) / 2
