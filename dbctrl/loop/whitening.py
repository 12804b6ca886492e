"""Controllers that take a real detector's samples as they are stored.

Whitening undoes the detector exactly, so the loop, training and the baselines all work on
increments. A trained policy is wrapped on its way out, and unwrapped when it meets a loop again.
"""

from typing import Any, TypeVar, cast

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl.detection.response import Detector
from dbctrl.errors import InputError
from dbctrl.loop.controller import Controller, first_real_tensor

_Module = TypeVar("_Module")


class Whitened(Controller):
    """`inner`, a controller of increments, behind a stage that undoes `detector`.

    The zeros that a loop sends before the first sample are passed on as zeros: the stage waits for
    the first row that is not all zero, and takes the detector to have been at rest until then.
    The memory is (the detector's past, 1 once a sample has come, the memory of `inner`).
    Other attributes, such as `controls` and `task`, are those of `inner`.
    """

    def __init__(self, detector: Detector, inner: nn.Module) -> None:
        super().__init__()
        self.detector, self.inner, self.training = detector, inner, inner.training
        self.memory_size = self.initial_state(1).shape[1]

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or name == "inner":
                raise
            return getattr(self.inner, name)

    def initial_state(self, batch: int) -> Float[Tensor, "batch memory"]:
        memory = self.inner.initial_state(batch)  # type: ignore[operator]
        if not isinstance(memory, Tensor) or memory.ndim != 2:
            raise InputError(
                f"{type(self.inner).__name__}.initial_state does not return one tensor "
                "[batch, memory], which a task with a detector needs; join its parts into one"
            )
        return torch.cat([memory.new_zeros(batch, self.detector.memory_size + 1), memory], 1)

    def forward(
        self, samples: Float[Tensor, "..."], memory: Float[Tensor, "..."]
    ) -> tuple[Float[Tensor, "batch period control"], Float[Tensor, "batch memory"]]:
        detector, size = self.detector, self.detector.memory_size
        if samples.ndim != 3 or samples.shape[2] != detector.channels:
            raise InputError(
                f"samples have shape {list(samples.shape)}; "
                f"pass [batch, period, channel] with {detector.channels} channels"
            )
        if memory.shape != (len(samples), self.memory_size):
            raise InputError(
                f"memory has shape {list(memory.shape)}; pass policy.initial_state({len(samples)}) "
                "or the memory that the last call returned"
            )
        begun = _begun(samples, memory[:, size : size + 1])
        stored = torch.where(begun[:, 1:, None], samples, detector.offset.to(samples.device))
        increments, past = detector.whiten(stored, memory[:, :size])
        like = first_real_tensor(self.inner)
        increments = increments.to(memory.dtype if like is None else like.dtype)
        amplitudes, rest = self.inner(increments, memory[:, size + 1 :])
        return amplitudes, torch.cat([past.to(rest), begun[:, -1:].to(rest), rest], 1)


class _BehindDetector(Controller):
    """Hands a controller of stored samples what `detector` stores of the increments."""

    def __init__(self, detector: Detector, inner: nn.Module) -> None:
        super().__init__()
        self.detector, self.inner = detector, inner
        self.memory_size, self.channels = self.initial_state(1).shape[1], detector.channels
        if hasattr(inner, "controls"):
            self.controls = cast(Controller, inner).controls

    def initial_state(self, batch: int) -> Float[Tensor, "batch memory"]:
        memory = self.inner.initial_state(batch)  # type: ignore[operator]
        return torch.cat([memory.new_zeros(batch, self.detector.memory_size + 1), memory], 1)

    def forward(
        self, samples: Float[Tensor, "batch period channel"], memory: Float[Tensor, "batch memory"]
    ) -> tuple[Float[Tensor, "batch period control"], Float[Tensor, "batch memory"]]:
        size = self.detector.memory_size
        begun = _begun(samples, memory[:, size : size + 1])
        stored, past = self.detector.store(samples, memory[:, :size])
        amplitudes, rest = self.inner(stored * begun[:, 1:, None], memory[:, size + 1 :])
        return amplitudes, torch.cat([past.to(rest), begun[:, -1:].to(rest), rest], 1)


def _begun(samples: Tensor, flag: Tensor) -> Tensor:
    """Whether a sample has come: before the first period, then in each, [batch, 1 + period]."""
    return torch.cat([flag > 0.5, (samples != 0).any(2)], 1).cumsum(1) > 0


def with_detector(policy: _Module, detector: Detector | None) -> _Module | Whitened:
    """The policy as users get it: behind its task's detector, if the task has one."""
    if detector is None or not isinstance(policy, nn.Module) or isinstance(policy, Whitened):
        return policy
    return policy if getattr(policy, "reads_stored", None) else Whitened(detector, policy)


def on_increments(
    controller: _Module, detector: Detector | None = None, runs: bool = False
) -> _Module | nn.Module:
    """A controller of increments that acts as `controller` does in a loop with `detector`.

    With no detector given, the loop has the controller's own. A controller that whitens by itself
    names its detector as `reads_stored`. One that `runs` keeps a `Whitened` stage that has hooks.
    """
    if isinstance(controller, nn.Module) and (own := getattr(controller, "reads_stored", None)):
        return _BehindDetector(detector or own, controller)
    if not isinstance(controller, Whitened):
        return controller
    hooked = runs and (controller._forward_hooks or controller._forward_pre_hooks)
    if (detector is None or detector.same_as(controller.detector)) and not hooked:
        return controller.inner
    return _BehindDetector(detector or controller.detector, controller)
