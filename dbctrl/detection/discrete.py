"""Discrete measurements: Kraus operators M_i, reported through a confusion matrix P(j|i)."""

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.base import UNLIKELY, Detection, Reading, pick, require_whole, uniform
from dbctrl.errors import InputError
from dbctrl.model.measurement import Kraus
from dbctrl.model.operators import trace
from dbctrl.model.states import States, normalise, populations, transform
from dbctrl.model.structure import Local, overlaps


class Discrete(Detection):
    """A sample is the index of the reported outcome. Networks see it one-hot."""

    kind, is_index = "discrete", True

    def __init__(self, outcomes: int) -> None:
        self.width = outcomes

    @property
    def likely(self) -> list[float]:
        return [float(outcome) for outcome in range(self.width)]

    def encode(self, scaled: Float[Tensor, "*leading"]) -> Float[Tensor, "*leading width"]:
        outcomes = torch.arange(self.width, dtype=scaled.dtype, device=scaled.device)
        return (1 - (scaled[..., None] - outcomes).abs()).clamp(min=0)

    def decoding(self) -> Float[Tensor, " width"]:
        return torch.arange(self.width, dtype=torch.float32)

    def check(self, samples: Tensor, name: str) -> None:
        require_whole(samples, name, "outcome", self.width)


def branches_of(kraus: Kraus | list[Local], state: States) -> list[States]:
    """M_i ψ or M_i ρ M_i†, for each outcome."""
    if isinstance(kraus, list):
        return [operator(state) for operator in kraus]
    return [transform(operator, state) for operator in kraus.unbind(1)]


def measure(
    state: States,
    kraus: Kraus | list[Local],
    confusion: Float[Tensor, "#batch outcome reported"] | None,
    given: Float[Tensor, " batch"],
    replaying: bool,
) -> Reading:
    """ρ → Σ_i P(j|i) M_i ρ M_i† / p_j. `given` holds a unit normal, or when replaying j.

    A ket draws the true outcome i together with j.
    """
    is_ket, shape = state.ndim == 2, (-1, *[1] * (state.ndim - 1))
    diagonals = kraus if isinstance(kraus, Tensor) and kraus.ndim == 3 else None
    if diagonals is not None:
        true = ((diagonals * diagonals.conj()).real * populations(state)[:, None]).sum(2)
    else:
        branches = branches_of(kraus, state)
        true = torch.stack([overlaps(b, b) if is_ket else trace(b).real for b in branches], 1)
    if ((total := true.detach().sum(1)) - 1).abs().gt(1e-3).any():
        raise InputError(
            f"a measurement's probabilities sum to {float(total[(total - 1).abs().argmax()]):.4g}; "
            "make Σ M†M = 1 at every value of its controls"
        )
    reported = true
    if confusion is not None:
        joint = true[:, :, None] * confusion
        reported = joint.mT.flatten(1) if is_ket else joint.sum(1)
    outcome = given.round().long() if replaying else pick(reported, uniform(given) * total)
    indices = torch.arange(reported.shape[1], device=outcome.device)
    weights = (outcome[:, None] == indices).to(true.dtype)
    probability = (reported * weights).sum(1)
    if confusion is not None and is_ket:
        outcome = outcome // true.shape[1]
        weights = weights.view(len(true), -1, true.shape[1]).sum(1)
    elif confusion is not None:
        weights = (confusion * weights[:, None]).sum(2)  # P(j|i)
    if diagonals is None:
        terms = (b * w.view(shape) for b, w in zip(branches, weights.T, strict=True))
        after = sum(terms, next(terms))
    elif is_ket:
        after = state * (weights[..., None] * diagonals).sum(1)
    else:
        after = (weights[..., None] * diagonals).mT @ diagonals.conj() * state
    if not (possible := probability > UNLIKELY).all():
        after = torch.where(possible.view(shape), after, state)
    signal = (reported * indices).sum(1) if replaying else outcome.to(given.dtype)
    return Reading(
        after * overlaps(after, after).rsqrt()[:, None] if is_ket else normalise(after),
        signal[:, None],
        probability.clamp(min=UNLIKELY).log(),
    )
