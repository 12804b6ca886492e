"""From a policy's kind and settings to its module, and back."""

import functools
import importlib
import inspect
import os
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from torch import nn

from dbctrl.controllers.policies import POLICIES
from dbctrl.errors import InputError
from dbctrl.tasks.task import Task

MAX_SIZE = 2048  # of a built-in policy's settings, such as its hidden units


def policy_class(kind: str | type) -> type[nn.Module]:
    """The class for a built-in kind, a class or the import path of one."""
    cls = (POLICIES.get(kind) or _imported(kind)) if isinstance(kind, str) else kind
    if not (isinstance(cls, type) and issubclass(cls, nn.Module)):
        raise InputError(
            f"policy={kind!r} is no policy; use one of {', '.join(POLICIES)}, an nn.Module, "
            "or the import path of one, as in module.Class"
        )
    return cls


def kind_name(cls: type[nn.Module]) -> str:
    names = [name for name, known in POLICIES.items() if known is cls]
    return names[0] if names else f"{cls.__module__}:{cls.__qualname__}"


def build_policy(kind: str | type, task: Task, settings: Mapping[str, Any]) -> nn.Module:
    """`cls(task, **settings)`, with the settings checked."""
    cls = policy_class(kind)
    built_in = cls in POLICIES.values()
    signature = inspect.signature(cls)
    try:
        signature.bind(task, **settings)
    except TypeError as error:
        known = ", ".join(list(signature.parameters)[1:]) or "none"
        raise InputError(
            f"the policy {cls.__name__} cannot be built from a task and {dict(settings)} "
            f"({error}); it must take the task first, and its settings are: {known}"
        ) from None
    for name, value in settings.items():
        if built_in and isinstance(value, int | float) and value > MAX_SIZE:
            raise InputError(f"policy.{name}={value} is too large; use at most {MAX_SIZE}")
    policy = cls(task, **settings)
    if not hasattr(policy, "settings"):
        vars(policy)["settings"] = dict(settings)
    if not hasattr(policy, "controls"):
        policy.controls = task.system.controls.detach()
    return policy


def kind_of(policy: nn.Module) -> tuple[str, dict[str, Any]]:
    """What `build_policy` needs to make a module like this one."""
    return kind_name(type(policy)), dict(getattr(policy, "settings", {}))


def _imported(path: str) -> ModuleType | type | None:
    module, _, name = path.rpartition(":" if ":" in path else ".")
    if not module or module.startswith("."):
        return None
    if os.getcwd() not in sys.path:  # an installed command does not look there by itself
        sys.path.append(os.getcwd())
    try:
        return functools.reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"the policy class {path!r} cannot be imported ({error}); write it as module.Class, "
            "with the module installed or in the working folder"
        ) from error
