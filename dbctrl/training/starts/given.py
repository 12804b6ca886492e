"""Starting from what the user has: a trained policy, or a controller of any kind."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from dbctrl.controllers.corrected import Corrected
from dbctrl.controllers.filter.policy import FilterPolicy
from dbctrl.controllers.hooks import is_altered
from dbctrl.controllers.laws import AffineController
from dbctrl.controllers.policies import BUILT_IN
from dbctrl.controllers.policy import Policy
from dbctrl.errors import InputError
from dbctrl.loop.feedback import checked_controller
from dbctrl.loop.whitening import on_increments
from dbctrl.storage.policy_file import load_policy, stored_kind
from dbctrl.storage.policy_kinds import kind_name, kind_of, policy_class
from dbctrl.tasks.rules import is_trusted
from dbctrl.tasks.task import Task
from dbctrl.training.starts.baseline import start_as

CONTROLLER = "controller"  # what the settings call a start that is an object


def class_of(policy: nn.Module | Mapping[str, Any] | None) -> type[nn.Module] | None:
    """That of a module, or of the kind that a mapping names, if any."""
    if isinstance(policy, nn.Module):
        return type(policy)
    return policy_class(policy["kind"]) if policy and "kind" in policy else None


def network_of(policy: nn.Module) -> nn.Module:
    return policy.network if isinstance(policy, Corrected) else policy


def described(policy: nn.Module) -> dict[str, Any]:
    """The `policy=` that, with the same start, gives this one."""
    kind, sizes = kind_of(network_of(policy))
    return {"kind": kind, **sizes}


def loaded(start: str, cls: type[nn.Module] | None, task: Task) -> nn.Module:
    try:  # a file may name the one class that the user has named as well
        trust = is_trusted(task) or (cls is not None and stored_kind(start) == kind_name(cls))
        return on_increments(load_policy(start, trust=trust))
    except InputError as error:
        choices = "auto, law, random, linear, a rule or a policy"
        raise InputError(f"training.start takes {choices}: {error}") from None


def goes_on_as(controller: object, cls: type[nn.Module] | None) -> bool:
    """Whether it is a built-in policy that can be trained further, rather than corrected."""
    if not isinstance(controller, Policy) or is_altered(network := network_of(controller)):
        return False
    return type(network) in BUILT_IN.values() and cls in (None, type(network))


def with_weights_of(trained: nn.Module, policy: Any, start: str, task: Task) -> nn.Module:
    checked_controller(trained, task)
    if isinstance(trained, Corrected):
        policy = Corrected(task, trained.rule, policy)
    clips = {  # they belong to the new task
        f"{path}.limits".lstrip("."): part.limits.clone()
        for path, part in policy.named_modules()
        if isinstance(part, Policy) and not path.startswith("rule")
    }
    try:
        policy.load_state_dict({**trained.state_dict(), **clips})
    except RuntimeError:
        theirs, ours = (" ".join(map(str, kind_of(network_of(each)))) for each in (trained, policy))
        raise InputError(
            f"training.start={start} is the policy {theirs}, whose weights do not fit {ours}; "
            "leave out the policy and its settings to take those of the start"
        ) from None
    return policy


def acting_as(rule: object, start: str, network: nn.Module, task: Task) -> nn.Module:
    """The network set to run a linear law, or else silenced and added to the rule."""
    controller = checked_controller(rule, task)
    is_law = type(controller) is AffineController and not is_altered(controller)
    if is_law and hasattr(network, "start_from"):
        start_as(network, controller, task)
        return network
    if not isinstance(network, Policy) or isinstance(network, FilterPolicy | Corrected):
        raise InputError(
            f"a {kind_name(type(network))} policy cannot learn a correction to the start {start}; "
            "use the kind recurrent, window or linear"
        )
    for weight in network.head.parameters():
        weight.data.zero_()
    return Corrected(task, controller, network, None if start == CONTROLLER else start)


def sizes_of(policy: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in policy.items() if key != "kind"}
