"""The policy that training starts from: random weights, a linear law or a trained policy."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from dbctrl.controllers.policy import Policy
from dbctrl.errors import InputError
from dbctrl.evaluation.baselines import starting_law
from dbctrl.loop.feedback import checked_controller
from dbctrl.solvers.noise import derive_seed
from dbctrl.storage.policy_file import load_policy, stored_kind
from dbctrl.storage.policy_kinds import build_policy, kind_name, kind_of, policy_class
from dbctrl.tasks.task import Task

DEFAULT_KIND = "recurrent"


def starting_policy(
    task: Task, policy: Any, start: str, seed: int, suggested: bool
) -> tuple[nn.Module, str]:
    """The module to train, and what it starts from. The arguments are those of `train`.

    A law that the task only `suggested` is passed over where it does not apply. Tuning the linear
    one takes time, so that is left to the caller.
    """
    if not len(task.system.controls):
        raise InputError("the task has no controls for a policy to drive; add controls to it")
    given = isinstance(policy, nn.Module)
    settings = dict(policy) if isinstance(policy, Mapping) else {"kind": policy}
    kind = type(policy) if given else settings.pop("kind", None)
    cls = None if kind is None else policy_class(kind)
    trained = None if start in ("auto", "law", "linear", "random") else _loaded(start, cls)
    if not given:
        if trained is not None and cls in (None, type(trained)):
            cls, settings = type(trained), kind_of(trained)[1] | settings
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(derive_seed(seed, "weights"))
            policy = build_policy(cls or DEFAULT_KIND, task, settings)
    checked_controller(policy, task)
    if trained is not None:
        checked_controller(trained, task)
        _copy_weights(trained, policy, start)
        return policy, start
    insists, able = start in ("law", "linear") and not suggested, hasattr(policy, "start_from")
    if given and not insists:
        return policy, "given"
    if able and start == "linear" and task.system.monitored:
        return policy, "linear"
    if able and start != "random" and (law := starting_law(task)) is not None:
        policy.start_from(law)
        return policy, "law"
    if insists:
        reason = "no analytic law fits this task" if able else "the policy has no start_from(law)"
        raise InputError(f"training.start={start}, but {reason}; use training.start=random")
    return policy, "random"


def _loaded(start: str, cls: type[nn.Module] | None) -> nn.Module:
    try:  # a file may name the one class that the user has named as well
        return load_policy(start, trust=cls is not None and stored_kind(start) == kind_name(cls))
    except InputError as error:
        choices = "auto, law, random, linear or a policy"
        raise InputError(f"training.start takes {choices}: {error}") from None


def _copy_weights(trained: nn.Module, policy: nn.Module, start: str) -> None:
    weights = trained.state_dict()
    if isinstance(policy, Policy):  # the clip belongs to the new task
        weights["limits"] = policy.limits.clone()
    try:
        policy.load_state_dict(weights)
    except RuntimeError:
        theirs, ours = (" ".join(map(str, kind_of(module))) for module in (trained, policy))
        raise InputError(
            f"training.start={start} is the policy {theirs}, whose weights do not fit {ours}; "
            "leave out the policy and its settings to take those of the start"
        ) from None
