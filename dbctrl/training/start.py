"""The policy that training starts from: random weights, a linear law or a trained policy."""

from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import nn

from dbctrl.controllers.laws import AffineController, LinearLaw
from dbctrl.controllers.policy import Policy
from dbctrl.errors import InputError
from dbctrl.evaluation.baselines import starting_law
from dbctrl.loop.controller import Controller
from dbctrl.loop.feedback import checked_controller
from dbctrl.loop.whitening import on_increments
from dbctrl.solvers.noise import derive_seed
from dbctrl.storage.policy_file import load_policy, stored_kind
from dbctrl.storage.policy_kinds import build_policy, kind_name, kind_of, policy_class
from dbctrl.tasks.task import Task

DEFAULT_KIND = "recurrent"

PolicyChoice = str | Mapping[str, Any] | type[nn.Module] | nn.Module | None


def random_policy(
    task: Task, kind: str | type[nn.Module], settings: Mapping[str, Any], seed: int
) -> nn.Module:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return build_policy(kind, task, settings)


def start_as(policy: nn.Module, baseline: Controller | LinearLaw, task: Task) -> None:
    """Set the weights so that the policy acts as the baseline does."""
    if isinstance(baseline, AffineController) and not isinstance(policy, Policy):
        baseline = baseline.law(task.period)  # all that a user's own class is asked to take
    cast(Policy, policy).start_from(cast(LinearLaw, baseline))


def starting_policy(
    task: Task, policy: PolicyChoice, start: str, seed: int, suggested: bool
) -> tuple[nn.Module, str]:
    """The module to train, and what it starts from. The arguments are those of `train`.

    A law that the task only `suggested` is passed over where it does not apply. Tuning a
    baseline takes time, so the starts "linear" and "baseline" are left to the caller.
    """
    given = isinstance(policy, nn.Module)
    settings = dict(policy) if isinstance(policy, Mapping) else {"kind": policy}
    kind = type(policy) if given else settings.pop("kind", None)
    cls = None if kind is None else policy_class(cast(str | type, kind))
    trained = None if start in ("auto", "law", "linear", "random") else _loaded(start, cls)
    if isinstance(policy, nn.Module):
        module = policy
    else:
        if trained is not None and cls in (None, type(trained)):
            cls, settings = type(trained), kind_of(trained)[1] | settings
        module = random_policy(task, cls or DEFAULT_KIND, settings, derive_seed(seed, "weights"))
    checked_controller(module, task)
    if trained is not None:
        checked_controller(trained, task)
        _copy_weights(trained, module, start)
        return module, start
    insists, able = start in ("law", "linear") and not suggested, hasattr(module, "start_from")
    if given and not insists:
        return module, "given"
    if able and start == "linear" and task.system.record_width:
        return module, "linear"
    if start == "auto" and kind_of(module)[0] == "filter":
        return module, "baseline"
    law = starting_law(task) if able and start != "random" and task.system.diffusive else None
    if law is not None:
        start_as(module, law, task)
        return module, "law"
    if insists:
        reason = "no analytic law fits this task" if able else "the policy has no start_from(law)"
        raise InputError(f"training.start={start}, but {reason}; use training.start=random")
    return module, "random"


def _loaded(start: str, cls: type[nn.Module] | None) -> nn.Module:
    try:  # a file may name the one class that the user has named as well
        trust = cls is not None and stored_kind(start) == kind_name(cls)
        return on_increments(load_policy(start, trust=trust))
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
