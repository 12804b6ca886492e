"""Discrete measurements: Kraus operators M_i, reported through a confusion matrix P(j|i)."""

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.base import UNLIKELY, Detection, Reading, pick, require_whole, uniform
from dbctrl.errors import InputError
from dbctrl.model.measurement import Kraus
from dbctrl.model.operators import dagger, trace
from dbctrl.model.states import States, act, normalise, populations


class Discrete(Detection):
    """A sample is the index of the reported outcome. Networks see it one-hot."""

    kind = "discrete"

    def __init__(self, outcomes: int) -> None:
        self.width = outcomes

    def encode(self, scaled: Float[Tensor, "*leading"]) -> Float[Tensor, "*leading width"]:
        outcomes = torch.arange(self.width, dtype=scaled.dtype, device=scaled.device)
        return (1 - (scaled[..., None] - outcomes).abs()).clamp(min=0)

    def decoding(self) -> Float[Tensor, " width"]:
        return torch.arange(self.width, dtype=torch.float32)

    def check(self, samples: Tensor, name: str) -> None:
        require_whole(samples, name, "outcome", self.width)


def measure(
    state: States,
    kraus: Kraus,
    confusion: Float[Tensor, "#batch outcome reported"] | None,
    given: Float[Tensor, " batch"],
    replaying: bool,
) -> Reading:
    """ρ → Σ_i P(j|i) M_i ρ M_i† / p_j. `given` holds a unit normal, or when replaying j."""
    if kraus.ndim == 3:
        true = ((kraus * kraus.conj()).real * populations(state)[:, None]).sum(2)
    elif state.ndim == 2:
        branches = act(kraus, state)
        true = (branches * branches.conj()).real.sum(2)
    else:
        branches = kraus @ state[:, None] @ dagger(kraus)
        true = trace(branches).real
    if ((total := true.detach().sum(1)) - 1).abs().gt(1e-3).any():
        raise InputError(
            f"a measurement's probabilities sum to {float(total[(total - 1).abs().argmax()]):.4g}; "
            "make Σ M†M = 1 at every value of its controls"
        )
    reported = true if confusion is None else (true[:, :, None] * confusion).sum(1)
    outcome = given.round().long() if replaying else pick(reported, uniform(given) * total)
    indices = torch.arange(reported.shape[1], device=outcome.device)
    chosen = (outcome[:, None] == indices).to(true.dtype)
    probability = (reported * chosen).sum(1)
    weights = chosen if confusion is None else (confusion * chosen[:, None]).sum(2)  # P(j|i)
    if kraus.ndim == 4:
        after = (weights.view(*weights.shape, *[1] * (state.ndim - 1)) * branches).sum(1)
    elif state.ndim == 2:
        after = (weights[..., None] * kraus).sum(1) * state
    else:
        after = (weights[..., None] * kraus).mT @ kraus.conj() * state
    possible = (probability > UNLIKELY).view(-1, *[1] * (state.ndim - 1))
    signal = (reported * indices).sum(1) if replaying else outcome.to(given.dtype)
    return Reading(
        normalise(torch.where(possible, after, state)),
        signal[:, None],
        probability.clamp(min=UNLIKELY).log(),
    )
