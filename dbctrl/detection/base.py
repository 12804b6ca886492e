"""What a kind of measurement provides. Nothing else knows how its samples are distributed."""

from typing import ClassVar, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.model.states import States


class Reading(NamedTuple):
    """The result of a measurement: a drawn one, or when replaying a given one."""

    state: States
    signal: Float[Tensor, "batch column"]  # the sample, or when replaying its predicted mean
    log_probability: Float[Tensor, " batch"] | None = None  # unless the gradient is pathwise


class Detection:
    """One column of the record.

    Attributes:
        kind: its name in messages and files.
        scale: the typical size of a sample.
        width: the inputs of a network that stand for one sample.
    """

    kind: ClassVar[str]
    scale: float = 1.0
    width: int = 1

    def encode(self, scaled: Float[Tensor, "*leading"]) -> Float[Tensor, "*leading width"]:
        """How a network sees samples that have been divided by `scale`."""
        return scaled[..., None]

    def decoding(self) -> Float[Tensor, " width"]:
        """The weights that sum an encoding back to its scaled sample."""
        return torch.ones(1)

    def check(self, samples: Tensor, name: str) -> None:
        """Refuse finite numbers that this detector cannot have produced."""
