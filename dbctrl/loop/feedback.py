"""The path from detector to actuator: low pass, delay line, controller, clip, low pass."""

from typing import Any

import torch
from torch import Tensor, nn

from dbctrl.errors import InputError
from dbctrl.loop.controller import (
    CompiledLoop,
    Controller,
    ControllerLike,
    first_real_tensor,
    without_kernels,
)
from dbctrl.loop.plant import Plant
from dbctrl.loop.run import Carry
from dbctrl.loop.whitening import on_increments
from dbctrl.model.convert import largest_entry
from dbctrl.solvers.base import Solver

_SPAN = 256  # periods
_TAPE = 320  # about the count of numbers that a controller keeps a period, unless it says


def low_pass(values: Tensor, last: Tensor | None, retention: float) -> tuple[Tensor, Tensor | None]:
    """z_k = a z_(k−1) + (1 − a) x_k along axis 1 of [batch, period, n], and the last z."""
    if not retention:
        return values, None
    if values.shape[1] > _SPAN:  # the matrix below grows as the square
        parts = []
        for part in values.split(_SPAN, 1):
            result, last = low_pass(part, last, retention)
            parts.append(result)
        return torch.cat(parts, 1), last
    lags = torch.arange(values.shape[1]).to(values)
    gaps = lags[:, None] - lags
    result = ((1 - retention) * retention ** gaps.clamp(min=0) * (gaps >= 0)) @ values
    if last is not None:
        result = result + (retention ** (lags + 1))[:, None] * last[:, None]
    return result, result[:, -1]


class Wiring:
    """All of a plant's loop but its controller.

    With a delay of m periods, period k's amplitudes come from sample k − 1 − m. So the next
    `block` = m + 1 periods depend only on samples already taken.

    Attributes:
        bounds: the largest size of each amplitude.
    """

    def __init__(self, plant: Plant, real: torch.dtype) -> None:
        system, centres, limits = plant.system, plant.centres, plant.limits
        self.block, self.records, self.real = plant.delay_periods + 1, system.record_width, real
        self.limits = limits.to(system.device, real)
        self.bounds = (limits + centres.abs()).to(self.limits)
        low, high = ((centres + sign * limits).to(self.limits) for sign in (-1, 1))
        self._ends: tuple[Tensor, Tensor] | tuple[float, float] = (low, high)
        if len(low.unique()) == len(high.unique()) == 1:  # clamping to numbers is much the faster
            self._ends = (float(low[0]), float(high[0]))
        self.detector = plant.retention(plant.detector_bandwidth)
        self.actuator = plant.retention(plant.actuator_bandwidth)

    def empty_line(self, batch: int) -> Tensor:
        return self.limits.new_zeros(self.block, self.records, batch).permute(2, 0, 1)

    def actuate(self, carry: Carry, commands: Tensor) -> tuple[Tensor, Carry]:
        """The amplitudes that these commands [batch, period, control] apply."""
        clipped = commands.to(self.real).clamp(*self._ends)
        amplitudes, applied = low_pass(clipped, carry.applied, self.actuator)
        return amplitudes, carry._replace(applied=applied)

    def receive(self, carry: Carry, samples: Tensor) -> Carry:
        """Push the samples of the periods just run into the delay line."""
        assert carry.pending is not None
        samples, detected = low_pass(samples, carry.detected, self.detector)
        if samples.shape[1] < self.block:
            samples = torch.cat([carry.pending[:, samples.shape[1] :], samples], 1)
        return carry._replace(pending=samples, detected=detected)


class Feedback(Wiring):
    """A controller wired to a plant. With solver="plain" it uses no kernel either."""

    def __init__(
        self, controller: ControllerLike, plant: Plant, real: torch.dtype, solver: str
    ) -> None:
        super().__init__(plant, real)
        controller = checked_controller(controller, plant)
        self.controller: Any = without_kernels(controller) if solver == "plain" else controller
        self.tape_per_period = getattr(controller, "tape_per_period", _TAPE)
        like = first_real_tensor(controller) if isinstance(controller, nn.Module) else None
        self.precision = real if like is None else like.dtype

    @property
    def learns(self) -> bool:
        if not isinstance(self.controller, nn.Module):
            return False
        weights = (*self.controller.parameters(), *self.controller.buffers())
        return any(weight.requires_grad for weight in weights)

    def begin(self, carry: Carry) -> Carry:
        """Fill in an empty memory and delay line, unless the carry continues a controlled run."""
        batch = len(carry.state)
        fresh = self.controller.initial_state(batch)
        if carry.pending is None:
            return Carry(carry.state, fresh, self.empty_line(batch), stop_times=carry.stop_times)
        resized = isinstance(fresh, Tensor) and getattr(carry.memory, "shape", None) != fresh.shape
        if resized or carry.pending.shape[1:] != (self.block, self.records):
            raise InputError(
                "the run to continue had another controller, delay or number of records; pass "
                "the same, or start afresh from run.final_state with another seed"
            )
        return carry._replace(pending=carry.pending.to(self.real))

    def compiled_loop(self, solver: Solver) -> CompiledLoop | None:
        """The controller's offer. None has a low pass."""
        if self.detector or self.actuator:
            return None
        offers = isinstance(self.controller, Controller)
        return self.controller.compiled_loop(solver, self.limits) if offers else None

    def command(self, carry: Carry, periods: int) -> tuple[Tensor, Carry]:
        """The amplitudes applied in the next `periods` ≤ `block` periods."""
        assert carry.pending is not None
        samples = carry.pending if periods == self.block else carry.pending[:, :periods]
        amplitudes, memory = self.controller(samples.to(self.precision), carry.memory)
        wanted = (len(samples), periods, len(self.limits))
        if amplitudes.shape != wanted:
            raise InputError(
                f"the controller returned amplitudes of shape {list(amplitudes.shape)}; return "
                f"[batch, period, control] = {list(wanted)}"
            )
        return self.actuate(carry._replace(memory=memory), amplitudes)


def checked_controller(controller: Any, plant: Plant) -> Any:
    """A controller of increments that fits the plant; a law becomes the one that runs it."""
    controller = on_increments(controller, runs=True)
    if hasattr(controller, "sampled"):
        controller = controller.sampled(plant)
    if not (callable(controller) and hasattr(controller, "initial_state")):
        raise InputError(
            f"controller is a {type(controller).__name__}; pass a LinearLaw, or a module with "
            "initial_state(batch) and forward(samples, memory) → (amplitudes, memory)"
        )
    _require_same_controls(getattr(controller, "controls", None), plant.system.controls)
    records = plant.system.record_width
    expected = getattr(controller, "channels", records)
    if isinstance(expected, int) and expected != records:
        raise InputError(
            f"the controller reads {expected} records but the system has {records} channels "
            "with efficiency above 0 and measurements; use a controller made for this system"
        )
    return controller


def _require_same_controls(theirs: Tensor | None, ours: Tensor) -> None:
    if not len(ours):
        raise InputError("the system has no controls to drive; pass System(..., controls=[...])")
    if not isinstance(theirs, Tensor) or theirs.is_sparse or ours.is_sparse:
        return
    if theirs.shape != ours.shape:
        raise InputError(
            f"the controller drives controls of shape {list(theirs.shape)} but the system's are "
            f"{list(ours.shape)}; build the system with controls=controller.controls"
        )
    # A mere change of strength is a miscalibration, which users may want to study.
    first, second = (torch.view_as_real(c.detach().to(ours)).flatten(1) for c in (theirs, ours))
    overlaps = torch.cosine_similarity(first, second, eps=1e-300)
    if largest_entry(ours) and (overlaps[ours.abs().amax((1, 2)) > 0] < 0.5).any():
        raise InputError(
            "the controller drives other operators than the system's controls, or in another "
            "order; build the system with controls=controller.controls"
        )
