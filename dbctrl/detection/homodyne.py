"""Homodyne detection: the diffusive record dy = 2√η γ⟨A⟩ dt + dW, with dW² = γ dt."""

import functools
import math

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.base import Detection, Reading
from dbctrl.detection.channels import Channels
from dbctrl.model.lazy import for_the_whole_run
from dbctrl.model.operators import dagger, multiply, norm_bound
from dbctrl.model.states import (
    States,
    expect,
    exponential_action,
    join,
    populations,
    transform,
    weighted,
    weighted_action,
)

EMPTY = 1e-30  # a population below this counts as none


class Homodyne(Detection):
    """A sample is the integral of dy over a period. Networks see it in standard deviations."""

    kind, is_gaussian, phase_period, likely = "homodyne", True, math.pi, (-1.0, 1.0)

    def __init__(self, rate: float, period: float) -> None:
        self.scale = self.impulse = math.sqrt(rate * period) or 1.0

    @staticmethod
    def degraded(
        perfect: Tensor, efficiency: Tensor, strength: Tensor, darks: Tensor, normals: Tensor
    ) -> tuple[Tensor, None]:
        """√η y + √((1 − η) ∫γ dt) ξ."""
        variance = (1 - efficiency) * strength
        spread = variance.clamp(min=torch.finfo(variance.dtype).tiny).sqrt() * (variance > 0)
        return efficiency.sqrt() * perfect + spread * normals, None


def log_density(
    innovations: Float[Tensor, "batch period column"],
    variances: Float[Tensor, "#batch #period column"],
) -> Float[Tensor, "batch period"]:
    """To first order in Δ, a sample is Gaussian about its predicted mean, with variance γΔ."""
    emitting = variances > 0  # a channel at rate 0 says nothing about the state
    variances = torch.where(emitting, variances, 1)
    surprise = innovations.square() / variances + (2 * math.pi * variances).log()
    return -(surprise * emitting).sum(2) / 2


class HomodyneMap:
    """One step of the homodyne channels, the first `records` of `channels`: ρ → MρM†.

    The result is not normalised. Subclasses give M for the increments √η dy.
    """

    def __init__(self, channels: Channels, records: int) -> None:
        self.channels, self.records = channels, records
        self.detected = channels.strengths * channels.efficiencies  # ηγh
        strengths = channels.strengths[:, :records]
        self.roots = channels.efficiencies[:, :records].sqrt()
        self.gains = 2 * self.roots * strengths
        tiny = torch.finfo(strengths.dtype).tiny
        self.spreads = strengths.clamp(min=tiny).sqrt() * (strengths > 0)

    def __call__(
        self, state: States, given: Float[Tensor, "batch record"], replaying: bool
    ) -> Reading:
        """`given` holds unit normals, or when replaying the increments dy."""
        mean = self.gains * expect(self.channels.operators, state)[:, : self.records]
        dy = given if replaying else mean + self.spreads * given
        increments = self.roots * dy
        if silent := len(self.channels.diagonal) - self.records:
            increments = torch.nn.functional.pad(increments, (0, silent))
        return Reading(self.update(state, increments), mean if replaying else dy)

    def update(self, state: States, increments: Float[Tensor, "batch n"]) -> States:
        raise NotImplementedError


class RouchonMap(HomodyneMap):
    """M = E (1 − (h/2) Σ ηγ C² + S + S²/2) E, with S = Σ √η C dy and E = exp(−(h/4) Σ ηγ C†C).

    The middle factor is that of Rouchon and Ralph (arXiv:1410.5345). `damping` is E, or None where
    it is too large to form and acts through its series.
    """

    def __init__(self, channels: Channels) -> None:
        super().__init__(channels, len(channels.diagonal))
        operators = channels.operators
        formed = all(channels.diagonal) or not operators.is_sparse
        self.damping = channels.damping() if formed else None
        if operators.is_sparse:
            self.squares = join(*(multiply(c, c)[None] for c in operators))
        else:
            self.squares = operators @ operators
        if not formed:
            self.decays = join(*(multiply(dagger(c), c)[None] for c in operators))
            sizes = self.detected.new_tensor([norm_bound(decay) for decay in self.decays])
            self.bound = float((self.detected.detach() @ sizes).max()) / 4

    def _damp(self, state: States) -> States:
        if self.damping is None:
            return exponential_action(self.detected / -4, self.decays, state, self.bound)
        return transform(self.damping, state)

    def update(self, state: States, increments: Float[Tensor, "batch n"]) -> States:
        operators, state = self.channels.operators, self._damp(state)
        if state.ndim == 2:
            first = weighted_action(increments, operators, state)
            second = weighted_action(increments, operators, first)
            second = second - weighted_action(self.detected, self.squares, state)
            return self._damp(state + first + second / 2)
        s = weighted(increments, operators)
        identity = torch.eye(s.shape[-1], dtype=s.dtype, device=s.device)
        middle = identity + s + (s @ s - weighted(self.detected, self.squares)) / 2
        return self._damp(transform(middle, state))


class DiagonalMap(HomodyneMap):
    """The exact map of commuting Hermitian channels, in their eigenbasis, with their losses.

    M = exp Σ (√η c dy − ηγh c²), then ρ_ij is multiplied by `dephasing`,
    exp(−½ Σ (1 − η) γh (c_i − c_j)²).
    """

    def __init__(self, channels: Channels, records: int, values: Float[Tensor, "n d"]) -> None:
        super().__init__(channels, records)
        self.values = values

    @functools.cached_property
    @for_the_whole_run()
    def dephasing(self) -> Tensor:
        gaps = (self.values[:, :, None] - self.values[:, None, :]).square()
        return (weighted(self.detected - self.channels.strengths, gaps) / 2).exp()

    def update(self, state: States, increments: Float[Tensor, "batch n"]) -> States:
        # Centring c on ⟨C⟩ changes only the norm, and keeps an offset in C from costing digits.
        values, filled = self.values, populations(state).detach()
        centres = (filled @ values.T)[..., None]
        slopes = increments[..., None] - self.detected[..., None] * (values + centres)
        exponents = ((values - centres) * slopes).sum(1)
        top = exponents.detach().masked_fill(filled < EMPTY, -1e30).amax(1, keepdim=True)
        state = transform(torch.where(exponents > top, 0, exponents - top).exp(), state)
        return state if state.ndim == 2 else state * self.dephasing


class ExponentialMap(HomodyneMap):
    """`DiagonalMap` with no eigenbasis, whose derivative is safe when C itself needs gradients."""

    @functools.cached_property
    @for_the_whole_run()
    def dephasing(self) -> Tensor:
        """The superoperator, [batch, d², d²]."""
        c = self.channels.operators
        squares, identity = dagger(c) @ c, torch.eye(c.shape[-1], dtype=c.dtype, device=c.device)
        dissipators = (
            torch.einsum("kab,kcd->kacbd", c, c.conj())
            - torch.einsum("kab,cd->kacbd", squares, identity) / 2
            - torch.einsum("ab,kdc->kacbd", identity, squares) / 2
        )
        losses = self.channels.strengths - self.detected
        return torch.linalg.matrix_exp(weighted(losses, dissipators.flatten(3).flatten(1, 2)))

    def update(self, state: States, increments: Float[Tensor, "batch n"]) -> States:
        c = self.channels.operators
        exponent = weighted(increments, c) - weighted(self.detected, (dagger(c) + c) @ c) / 2
        state = transform(torch.linalg.matrix_exp(exponent), state)
        if state.ndim == 2:
            return state
        return (self.dephasing @ state.flatten(1)[..., None]).view_as(state)
