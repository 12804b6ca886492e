"""All that decides how a run is computed, said once and never changed."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.model.states import MATRICES, StateForm
from dbctrl.model.system import System
from dbctrl.solvers.noise import Noise

Stops = Literal["obey", "watch", "ignore"]


class Signals(NamedTuple):
    """The first controls of a run's system, which follow hidden parameters and no controller."""

    values: Float[Tensor, "#batch #period signal"]  # from the run's first period on
    factors: tuple[int | None, ...]  # the place of the amplitude that multiplies each, if any
    bounds: Float[Tensor, " signal"]  # of the values

    @property
    def multiply(self) -> bool:
        """Whether any has a factor, which a compiled loop cannot apply."""
        return any(index is not None for index in self.factors)

    def scaled(self, values: Tensor, amplitudes: Tensor) -> Tensor:
        """Both have the same leading axes."""
        if not self.multiply:
            return values
        padded = torch.nn.functional.pad(amplitudes, (0, 1), value=1.0)
        return values * padded[..., [-1 if index is None else index for index in self.factors]]


@dataclass(frozen=True, kw_only=True, eq=False)
class RunSpec:
    """
    Attributes:
        form: what a state is. Kets of a system that would mix them draw the rest from `noise`.
        observables: Hermitian operators [n, d, d] whose means are taken after each period.
        bounds: the largest |u_j|, infinite where unknown; None if nothing sets the controls.
        solver: "kraus", "plain" or "torchsde".
        replaying: whether the samples are given, and not drawn.
        predicts: whether a replay predicts each sample from the whole of its period.
        most_counts: of each counter, if a replay sums over the times of its clicks.
        differentiable: whether a gradient is known to be needed.
        keeps_records: if not, a solver may leave the samples unset.
        stops: "obey" ends trajectories. "watch" runs on, and takes the means at each stop too.
    """

    system: System
    period: float
    substeps: int = 1
    start_time: float = 0.0
    dtype: torch.dtype = torch.complex128
    form: StateForm = MATRICES
    noise: Noise | None = None
    observables: Tensor | None = None
    bounds: Float[Tensor, " control"] | None = None
    trajectories: int = 256
    solver: str = "kraus"
    replaying: bool = False
    predicts: bool = False
    most_counts: tuple[int, ...] | None = None
    differentiable: bool = False
    keeps_records: bool = True
    stops: Stops = "obey"
    signals: Signals | None = None

    def __post_init__(self) -> None:
        if self.solver not in ("kraus", "plain", "torchsde"):
            raise InputError(
                f"solver={self.solver!r} is unknown; use 'kraus', 'plain' or 'torchsde'"
            )
