"""Photon counting: clicks at the rate λ = ηγ⟨C†C⟩ + r, any number of them in a step.

With E = exp(−hηγC†C/4) and 𝓙ρ = hηγ CρC† + hrρ, n clicks in a step h leave

    ρ_n = exp(−rh) E 𝓙ⁿ(EρE) E / n!,   with the probability Tr ρ_n.

This puts the clicks at the middle of the step. Exact for n = 0, and for all n if [C, C†] = 0.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.base import UNLIKELY, Detection, Reading, pick, require_whole, uniform
from dbctrl.detection.channels import Channels
from dbctrl.model.operators import dagger
from dbctrl.model.states import States, act, populations, transform

_NEGLIGIBLE = 1e-10  # of the probability so far: where the sum over n stops


class Counting(Detection):
    """A sample is the number of clicks in a period. Networks see it over its typical size."""

    kind, has_jumps, likely = "counting", True, (0.0, 1.0, 2.0)

    def __init__(self, most_clicks: float) -> None:
        self.scale = max(1.0, most_clicks**0.5)

    def check(self, samples: Tensor, name: str) -> None:
        require_whole(samples, name, "count", None)

    @staticmethod
    def degraded(
        perfect: Tensor, efficiency: Tensor, strength: Tensor, darks: Tensor, normals: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A binomial share of the clicks, plus Poisson's dark counts."""
        most = float(darks.detach().max())
        clicks, eta, darks = (
            part.double()[..., None] for part in (perfect.detach(), efficiency, darks)
        )
        counts = torch.arange(int(clicks.max() + (most > 0) * (most + 8 * most**0.5 + 8)) + 1).to(
            eta
        )

        def power(base: Tensor, exponent: Tensor) -> Tensor:  # its logarithm, which is 0 for 0⁰
            return exponent * base.clamp(min=1e-300).log()

        lost = (clicks - counts).clamp(min=0)
        ways = (clicks + 1).lgamma() - (counts + 1).lgamma() - (lost + 1).lgamma()
        chances = (ways + power(eta, counts) + power(1 - eta, lost)).exp() * (counts <= clicks)
        if most:
            false = (power(darks, counts) - darks - (counts + 1).lgamma()).exp()
            gaps = (counts - counts[:, None]).long()
            chances = (chances[..., None, :] @ (false[..., gaps.abs()] * (gaps >= 0)))[..., 0, :]
        chosen = pick(chances.flatten(0, 1), uniform(normals.flatten())).view_as(normals)
        chance = chances.gather(2, chosen[..., None])[..., 0].clamp(min=UNLIKELY)
        return chosen.to(normals), chance.log().to(normals)


class CountingMap:
    """One step of one counted channel, on a normalised state."""

    def __init__(self, channel: Channels) -> None:
        assert channel.darks is not None
        self.operator, self.damping = channel.operators, channel.damping()
        self.dark = channel.darks[:, 0]  # rh, [batch or 1]; a ket has none
        self.detected = channel.strengths * channel.efficiencies  # ηγh, [batch or 1, 1]

    def click(self, state: States, number: int) -> States:
        """𝓙/n, or on a ket its square root."""
        if state.ndim == 2:
            size = (self.detected / number).clamp(min=torch.finfo(self.detected.dtype).tiny).sqrt()
            return size * act(self.operator, state)[:, 0]
        c = self.operator.select(-3, 0)
        clicked = self.detected[..., None] * (c @ state @ dagger(c))
        return (clicked + self.dark[:, None, None] * state) / number

    def __call__(self, state: States, given: Float[Tensor, " batch"], replaying: bool) -> Reading:
        """`given` holds a unit normal, or when replaying the count."""
        before, state = state, transform(self.damping, state)
        draw = given if replaying else uniform(given)
        states, weights = [], []
        total = torch.zeros_like(draw)
        while True:
            states.append(transform(self.damping, state))
            weight = populations(states[-1]).sum(1)
            weights.append(weight * (-self.dark).exp())
            total = total + weights[-1].detach()
            more = draw >= len(states) if replaying else draw > total
            if not (more & (weights[-1] > _NEGLIGIBLE * total * (not replaying))).any():
                break
            state = self.click(state, len(states))
        probabilities = torch.stack(weights, 1)
        if replaying:  # a count that cannot be, under this model, is taken as the largest that can
            counts, possible = given.long(), (probabilities > UNLIKELY).flip(1).cummax(1).values
            taken = torch.minimum(counts, (possible.sum(1) - 1).clamp(min=0))
            signal = populations(self.click(before, 1)).sum(1)
        else:  # what the sum lacks of 1, which is of third order in h, is shared out evenly
            draw = torch.where(draw > total, (draw - total) / (1 - total) * total, draw)
            counts = taken = pick(probabilities, draw)
            signal = counts.to(given.dtype)
        rows = torch.arange(len(taken), device=taken.device)
        state = torch.stack(states, 1)[rows, taken] if len(states) > 1 else states[0]
        probability = (probabilities[rows, taken] * (taken == counts)).clamp(min=UNLIKELY)
        return Reading(state, signal[:, None], probability.log())


def spread_counts(
    counts: Float[Tensor, "batch period column"], substeps: int
) -> tuple[Float[Tensor, "batch step column"], Float[Tensor, "batch period"]]:
    """A period's clicks at even intervals over its steps, as a controller's filter takes them.

    Also returns the logarithm of sⁿ Π n_j!/n!, which turns the probability of that one placement
    into that of the count.
    """
    edges = torch.arange(substeps + 1).to(counts)[:, None] / substeps
    shares = (counts[:, :, None] * edges + 0.5).floor().diff(dim=2)
    ways = counts * counts.new_tensor(substeps).log() - (counts + 1).lgamma()
    return shares.flatten(1, 2), (ways + (shares + 1).lgamma().sum(2)).sum(2)
