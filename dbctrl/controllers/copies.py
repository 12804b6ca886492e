"""Copies of a controller in another precision, for scoring, rounding and export."""

import copy
import functools
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from dbctrl.controllers.filter import QuantumFilter
from dbctrl.controllers.policy import Policy
from dbctrl.controllers.real_filter import RealFilter
from dbctrl.loop.plant import Plant


def in_precision(controller: Any, real: torch.dtype = torch.float64) -> Any:
    """A frozen copy of a module, in evaluation mode. Laws and None are returned as they are."""
    if not isinstance(controller, nn.Module):
        return controller
    # Seeding deepcopy's memo shares what has no precision, and reaches unregistered tensors.
    memo: dict[int, Any] = {}
    for module in controller.modules():
        for value in (*vars(module).values(), *module.buffers(recurse=False)):
            if isinstance(value, Plant | QuantumFilter | Tensor):
                memo[id(value)] = _cast(value, real)
    twin: Any = copy.deepcopy(controller, memo)
    twin = twin.double() if real == torch.float64 else twin.float()
    if hasattr(type(twin), "initial_state"):
        twin.initial_state = functools.partial(_initial_state, twin, real)
    return twin.eval().requires_grad_(False)


def with_limits(controller: Any, limits: Tensor) -> Any:
    """The controller, or a copy of a policy whose own clip differs, set to clip at `limits`."""
    if not isinstance(controller, Policy) or controller.limits.shape != limits.shape:
        return controller
    if torch.allclose(controller.limits, limits.to(controller.limits), atol=0):
        return controller
    twin = in_precision(controller, controller.limits.dtype)
    twin.limits.copy_(limits)
    del twin.initial_state  # a policy's own follows its precision
    return twin


def traceable(controller: nn.Module, real: torch.dtype, channels: int) -> Any:
    """A copy that makes the same plain, real torch operations in every period."""
    twin = in_precision(controller, real)
    for module in list(twin.modules()):
        if hasattr(module, "fused"):
            module.fused = False
        if isinstance(module, Policy):  # its len(samples) would fix the batch size in a trace
            vars(module)["_check"] = lambda samples, memory: None
        for name, value in list(vars(module).items()):
            if isinstance(value, QuantumFilter):
                setattr(module, name, RealFilter(value).to(real))
    with torch.no_grad():  # whatever the controller prepares on first use
        twin(torch.zeros(1, 1, channels, dtype=real), twin.initial_state(1))
    return twin


def _initial_state(module: Any, real: torch.dtype, batch: int) -> Any:
    """Users' modules tend to return float32 zeros, whatever their weights are."""
    return tree_map(lambda part: _cast(part, real), type(module).initial_state(module, batch))


def _cast(value: Any, real: torch.dtype) -> Any:
    if isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex()):
        return value.detach().to(real.to_complex() if value.is_complex() else real, copy=True)
    return value
