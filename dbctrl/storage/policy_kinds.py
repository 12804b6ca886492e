"""From a policy's kind and settings to its module, and back."""

import inspect
from collections.abc import Mapping
from typing import Any, cast

from torch import nn

from dbctrl.controllers.corrected import Corrected
from dbctrl.controllers.policies import BUILT_IN
from dbctrl.controllers.policy import Policy
from dbctrl.errors import InputError
from dbctrl.imports import imported
from dbctrl.storage import stored_rules
from dbctrl.tasks.task import Task

MAX_SIZE = 2048  # of a built-in policy's settings, such as its hidden units


def policy_class(kind: str | type) -> type[nn.Module]:
    """The class for a built-in kind, a class or the import path of one."""
    cls = (
        (BUILT_IN.get(kind) or imported(kind, "the policy class"))
        if isinstance(kind, str)
        else kind
    )
    if not (isinstance(cls, type) and issubclass(cls, nn.Module)):
        raise InputError(
            f"policy={kind!r} is no policy; use one of {', '.join(BUILT_IN)}, an nn.Module, "
            "or the import path of one, as in module.Class"
        )
    return cls


def kind_name(cls: type[nn.Module]) -> str:
    names = [
        name for name, known in {**BUILT_IN, Corrected.kind: Corrected}.items() if known is cls
    ]
    return names[0] if names else f"{cls.__module__}:{cls.__qualname__}"


def build_policy(kind: str | type, task: Task, settings: Mapping[str, Any]) -> nn.Module:
    """`cls(task, **settings)`, with the settings checked."""
    if kind == Corrected.kind:
        return _corrected(task, settings)
    cls = policy_class(kind)
    built_in = cls in BUILT_IN.values()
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
    if type(policy) is Corrected:
        kind, sizes = kind_of(policy.network)
        return policy.kind, {
            "network": {"kind": kind, **sizes},
            "rule": stored_rules.stored_rule(policy),
        }
    return kind_name(type(policy)), dict(getattr(policy, "settings", {}))


def runs_code(kind: str, settings: Mapping[str, Any]) -> bool:
    """Whether building the policy imports or unpickles anything of the user's."""
    if kind == Corrected.kind:
        network = settings.get("network")
        known = isinstance(network, dict) and network.get("kind") in [*BUILT_IN]
        return not known or stored_rules.runs_code(settings.get("rule"))
    return kind not in BUILT_IN


def _corrected(task: Task, settings: Mapping[str, Any]) -> Corrected:
    rule, network = settings.get("rule"), settings.get("network")
    if not (isinstance(rule, dict) and isinstance(network, dict) and "kind" in network):
        raise InputError(
            "a corrected policy needs a rule; use dbctrl.train(task, start=controller)"
        )
    sizes = {key: value for key, value in network.items() if key != "kind"}
    inner = cast(Policy, build_policy(network["kind"], task, sizes))
    return Corrected(task, stored_rules.rebuilt_rule(rule, task), inner, rule.get("name"))
