"""Copies of a controller in another precision, for scoring, rounding and export."""

import copy
import functools
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from dbctrl.controllers.filter.controller import FilterController
from dbctrl.controllers.filter.quantum import QuantumFilter
from dbctrl.controllers.hooks import hooks_of
from dbctrl.controllers.policy import Policy
from dbctrl.controllers.real.filter import FrozenLaw, RealFilter
from dbctrl.errors import InputError
from dbctrl.loop.controller import Controller
from dbctrl.loop.plant import Plant
from dbctrl.loop.whitening import Whitened

Kind = TypeVar("Kind")
Module = TypeVar("Module", bound=nn.Module)


def in_precision(controller: Kind, real: torch.dtype = torch.float64) -> Kind:
    """A frozen copy of a module, in evaluation mode. Laws and None are returned as they are."""
    if not isinstance(controller, nn.Module):
        return controller
    # Seeding deepcopy's memo shares what has no precision, and reaches unregistered tensors.
    memo: dict[int, Any] = {}
    for module in controller.modules():
        for value in (*vars(module).values(), *module.buffers(recurse=False)):
            if isinstance(value, Plant | QuantumFilter | Tensor):
                memo[id(value)] = _cast(value, real)
        for hook in hooks_of(module):  # one that takes notes must go on writing in the user's own
            if not isinstance(getattr(hook, "__self__", hook), nn.Module):
                memo[id(hook)] = hook
    twin = copy.deepcopy(controller, memo)
    twin.double() if real == torch.float64 else twin.float()
    if hasattr(type(twin), "initial_state"):
        vars(twin)["initial_state"] = functools.partial(_initial_state, twin, real)
    return twin.eval().requires_grad_(False)


def with_limits(controller: Kind, limits: Tensor) -> Kind:
    """The controller, or a copy of a policy whose own clip differs, set to clip at `limits`."""
    if isinstance(controller, Whitened):
        inner = with_limits(controller.inner, limits)
        same = inner is controller.inner
        return controller if same else cast(Kind, Whitened(controller.detector, inner))
    if not isinstance(controller, Policy) or controller.limits.shape != limits.shape:
        return controller
    if torch.allclose(controller.limits, limits.to(controller.limits), atol=0):
        return controller
    twin = in_precision(controller, controller.limits.dtype)
    twin.limits.copy_(limits)
    del vars(twin)["initial_state"]  # a policy's own follows its precision
    return twin


def traceable(controller: Module, real: torch.dtype, channels: int) -> Module:
    """A copy that makes the same plain, real torch operations in every period."""
    twin = in_precision(controller, real)
    for module in list(twin.modules()):
        if isinstance(module, FilterController) and module.filter.extras:
            raise InputError(
                "a filter that learns a spread cannot be exported or rounded; make a recurrent "
                "policy of it with dbctrl distil"
            )
        if hasattr(module, "fused"):
            cast(Policy, module).fused = False
        if isinstance(module, Policy):  # its len(samples) would fix the batch size in a trace
            vars(module)["_check"] = lambda samples, memory: None
        if isinstance(module, FilterController):
            module.frozen = FrozenLaw(module.law())
            vars(module)["law"] = module.frozen
        for name, value in list(vars(module).items()):
            if isinstance(value, QuantumFilter):
                setattr(module, name, RealFilter(value).to(real))
    with torch.no_grad():  # whatever the controller prepares on first use
        twin(torch.zeros(1, 1, channels, dtype=real), cast(Controller, twin).initial_state(1))
    return twin


def _initial_state(module: Any, real: torch.dtype, batch: int) -> Tensor | tuple[Tensor, ...]:
    """Users' modules tend to return float32 zeros, whatever their weights are."""
    memory: Tensor | tuple[Tensor, ...] = tree_map(
        lambda part: _cast(part, real), type(module).initial_state(module, batch)
    )
    return memory


def _cast(value: Kind, real: torch.dtype) -> Kind | Tensor:
    if isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex()):
        return value.detach().to(real.to_complex() if value.is_complex() else real, copy=True)
    return value
