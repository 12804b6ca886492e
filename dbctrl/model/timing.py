"""When things happen within a period: waits between its gates and measurements, and stops."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl.errors import InputError
from dbctrl.model.control import Control
from dbctrl.model.held import held_numbers
from dbctrl.model.measurement import Operation
from dbctrl.model.terms import shallow_copy
from dbctrl.model.types import ArrayLike

_SLACK = 3e-7  # of the period: room for times that were computed in float32


class Wait(nn.Module):
    """The continuous evolution, under H and the channels, for a time within the period.

    What the waits leave of the period passes after the last entry of `measurements=`. So a period
    always evolves for Δ in all, and a channel's sample is the integral over all of it.

    Args:
        time: a number, or a `Control` whose range has no negative value.
        scale: multiplies `time`, as for the two halves of an echo.
        offset: is added to that, and may need a gradient.

    Example:
        >>> X, Z = dbctrl.pauli("X"), dbctrl.pauli("Z")
        >>> tau, half_turn = dbctrl.Control("tau", range=(0, 4)), dbctrl.Gate([(X, math.pi / 4)])
        >>> read = dbctrl.Measurement([[[1, 0], [0, 0]], [[0, 1], [0, 0]]])
        >>> ramsey = dbctrl.System(Z / 2, [], [tau], [half_turn, dbctrl.Wait(tau), half_turn, read])
        >>> run = dbctrl.simulate(ramsey, [1, 0], 10, 5, amplitudes=[[0], [math.pi]])
        >>> run.records.flatten().tolist()
        [1.0, 0.0]
    """

    def __init__(
        self, time: ArrayLike | Control, scale: float = 1.0, offset: ArrayLike = 0.0
    ) -> None:
        super().__init__()
        self.controls = (time,) if isinstance(time, Control) else ()
        if isinstance(time, Control) and time.range is None:
            raise InputError(
                f"the control {time.name!r} sets a wait, but has no range; give it one, as in "
                f"Control({time.name!r}, range=(0, 1))"
            )
        self.scale = float(scale)
        self._time, self._offset = (
            held_numbers(value, "wait", -math.inf, math.inf, "a time")
            for value in (0.0 if isinstance(time, Control) else time, offset)
        )
        ends = [self.scale * end for u in self.controls for end in u.range or ()]
        shortest = float(self.constant.detach().min()) + min(ends, default=0.0)
        if not shortest >= -_SLACK * max(map(abs, ends), default=0.0):
            raise InputError(f"a wait can be as short as {shortest:g}; keep it at 0 or above")

    @property
    def constant(self) -> Float[Tensor, "*batch"]:
        """The part of its time that no control sets."""
        return self.scale * self._time.forward() + self._offset.forward()

    @property
    def ensemble_sizes(self) -> list[int]:
        return list(self.constant.shape)

    def member(self, index: int) -> Self:
        other = shallow_copy(self)
        other._time, other._offset = self._time.member(index), self._offset.member(index)
        return other


class Stop(nn.Module):
    """Ends a trajectory at this place of the period, if `control` is above the middle of its range.

    Its state then stays as it is, its later samples are 0, and `run.stop_times` has the time.

    Example:
        >>> done = dbctrl.Control("done", range=(0, 1))
        >>> system = dbctrl.System(dbctrl.pauli("X"), [], [done], [dbctrl.Stop(done)])
        >>> dbctrl.simulate(system, [1, 0], 3, 1, amplitudes=[[0], [1], [0]]).stop_times.tolist()
        [2.0]
    """

    ensemble_sizes: Sequence[int] = ()

    def __init__(self, control: Control) -> None:
        super().__init__()
        if not isinstance(control, Control) or control.range is None:
            raise InputError(
                f"a stop was given {control!r}; pass a Control with a range, as in "
                "Stop(Control('done', range=(0, 1)))"
            )
        self.controls, self.threshold = (control,), sum(control.range) / 2


Entry = Operation | Wait | Stop


class Evolution(NamedTuple):
    """A stretch of a period that lasts constant + Σ weights × amplitudes."""

    constant: Float[Tensor, "*batch"]
    weights: Float[Tensor, " control"]
    longest: float

    @property
    def is_fixed(self) -> bool:
        return not (self.weights.any() or self.constant.ndim or self.constant.requires_grad)

    def time(self, amplitudes: Float[Tensor, "#batch *period control"]) -> Tensor:
        constant = self.constant.to(amplitudes).view(-1, *[1] * (amplitudes.ndim - 2))
        time = constant + amplitudes @ self.weights.to(amplitudes)
        return time + (time.clamp(min=0) - time).detach()  # a wait of 0 keeps its slope


Stage = Operation | Evolution | Stop


def stages_of(
    entries: Sequence[Entry], controls: Sequence[Control | None], period: float
) -> list[Stage]:
    """A period from its beginning to its end. With no wait, its evolution comes first."""
    names = [control.name if control else None for control in controls]
    ranges = [control.range if control and control.range else (0, 0) for control in controls]
    ends = torch.tensor(ranges, dtype=torch.float64).view(-1, 2)

    def evolution(constant: Tensor, weights: Tensor) -> Evolution:
        most = constant.detach().max() + (weights[:, None] * ends).amax(1).sum()
        return Evolution(constant, weights, float(most))

    stages: list[Stage] = []
    total = evolution(ends.new_zeros(()), ends.new_zeros(len(names)))
    for entry in entries:
        if isinstance(entry, Wait):
            weights = ends.new_zeros(len(names))
            weights[[names.index(u.name) for u in entry.controls]] = entry.scale
            stages.append(evolution(entry.constant.cpu(), weights))
            total = evolution(total.constant + entry.constant.cpu(), total.weights + weights)
        else:
            stages.append(shallow_copy(entry) if any(s is entry for s in stages) else entry)
    if total.longest > period * (1 + _SLACK):
        raise InputError(
            f"the waits can add up to {total.longest:g}, but the period is {period:g}; shorten "
            "them or their ranges, or lengthen the period"
        )
    rest = evolution(period - total.constant, -total.weights)
    stages.insert(len(stages) if any(isinstance(e, Wait) for e in entries) else 0, rest)
    return [s for s in stages if not isinstance(s, Evolution) or s.longest > _SLACK * period]
