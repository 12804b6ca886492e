"""Telling when a module must really be called, since the kernels only read its weights."""

from collections.abc import Callable, Iterator
from typing import Any

from torch import nn
from torch.nn.modules import module as every_module

_HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")
_METHODS = ("__call__", "forward", "encode")


def hooks_of(module: nn.Module) -> Iterator[Callable[..., Any]]:
    """Those on the module itself."""
    return (hook for kind in _HOOKS for hook in getattr(module, kind).values())


def is_altered(*modules: nn.Module) -> bool:
    """Whether any of these, or a part of one, has a hook or a method of the user's."""
    if any(getattr(every_module, f"_global{kind}") for kind in _HOOKS):
        return True
    parts = (part for module in modules for part in module.modules())
    return any([*hooks_of(part)] or _has_own_method(part) for part in parts)


def _has_own_method(module: nn.Module) -> bool:
    homes = (getattr(type(module), name, nn.Module).__module__ for name in _METHODS)
    replaced = any(name in vars(module) for name in _METHODS)
    return replaced or not all(home.startswith(("torch.", "dbctrl.")) for home in homes)
