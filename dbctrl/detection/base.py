"""What a kind of measurement provides. Nothing else knows how its samples are distributed."""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.model.states import States

UNLIKELY = 1e-20  # a given sample that is less likely than this leaves the state as it was


class Reading(NamedTuple):
    """The result of a measurement: a drawn one, or when replaying a given one."""

    state: States
    signal: Float[Tensor, "batch column"]  # the sample, or when replaying its predicted mean
    log_probability: Float[Tensor, " batch"] | None = None  # unless the gradient is pathwise


class Detection:
    """One column of the record. Other folders ask it for these facts, and never for its kind.

    Attributes:
        kind: its name in messages and files.
        is_gaussian: a sample is a real number with Gaussian noise, and so has a slope and a gain.
        has_jumps: a sample counts jumps of the state, whose rate goes with ⟨C†C⟩.
        is_index: a sample names an outcome, and has no size.
        phase_period: the change of C's phase that changes a sample by its sign at most.
        scale: the typical size of a sample.
        impulse: the change of one sample by which a controller's response is shown.
        width: the inputs of a network that stand for one sample.
    """

    kind: ClassVar[str]
    is_gaussian: ClassVar[bool] = False
    has_jumps: ClassVar[bool] = False
    is_index: ClassVar[bool] = False
    phase_period: ClassVar[float] = 2 * math.pi
    scale: float = 1.0
    impulse: float = 1.0
    width: int = 1

    @property
    def likely(self) -> Sequence[float]:
        """Samples that stand for all in a period. Gaussian ones are in standard deviations."""
        raise NotImplementedError

    @staticmethod
    def degraded(
        perfect: Tensor, efficiency: Tensor, strength: Tensor, darks: Tensor, normals: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """A channel's samples, from those at η = 1, and any log-probability of that draw.

        `strength` is ∫γ dt and `darks` is ∫r dt. All broadcast to [batch, period].
        """
        raise NotImplementedError

    def encode(self, scaled: Float[Tensor, "*leading"]) -> Float[Tensor, "*leading width"]:
        """How a network sees samples that have been divided by `scale`."""
        return scaled[..., None]

    def decoding(self) -> Float[Tensor, " width"]:
        """The weights that sum an encoding back to its scaled sample."""
        return torch.ones(1)

    def check(self, samples: Tensor, name: str) -> None:
        """Refuse finite numbers that this detector cannot have produced."""


def uniform(
    normals: Float[Tensor, " batch"], dtype: torch.dtype = torch.float64
) -> Float[Tensor, " batch"]:
    """The loop draws normals for every kind of measurement."""
    return (normals.to(dtype) * -(0.5**0.5)).erfc_().mul_(0.5)


def pick(probabilities: Float[Tensor, "batch n"], draw: Float[Tensor, " batch"]) -> Tensor:
    """The index whose stretch of the cumulative probability holds the draw."""
    edges = probabilities.detach().double().clamp(min=0).cumsum(1)
    return (edges[:, :-1] < torch.minimum(draw, edges[:, -1])[:, None]).sum(1)


def require_whole(samples: Tensor, name: str, noun: str, below: int | None) -> None:
    """Refuse samples [trajectory, period] that are no whole numbers from 0 to `below` − 1."""
    wrong = (samples < 0) | (samples != samples.round()) | (samples >= (below or math.inf))
    if wrong.any():
        *trajectory, period = place = wrong.nonzero()[0].tolist()
        where = "".join(f"trajectory {k}, " for k in trajectory) + f"period {period}"
        allowed = f"from 0 to {below - 1}" if below else "of at least 0"
        raise InputError(
            f"{name} has the {noun} {float(samples[tuple(place)]):g} in {where}; "
            f"give each {noun} as a whole number {allowed}, with no gain or offset"
        )
