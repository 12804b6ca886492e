"""Taking a trained policy over to a task with other numbers."""

import contextlib
import copy
from collections.abc import Mapping
from typing import Any, cast

from torch import Tensor, nn

from dbctrl.controllers.filter.controller import FilterController
from dbctrl.errors import InputError
from dbctrl.evaluation.scores import require_task, score_at
from dbctrl.inference.likelihood import on_trial
from dbctrl.loop.feedback import checked_controller
from dbctrl.loop.whitening import Whitened, on_increments, with_detector
from dbctrl.model.terms import shallow_copy
from dbctrl.storage.policy_kinds import kind_of
from dbctrl.tasks.goals import goal_for
from dbctrl.tasks.rules import is_trusted
from dbctrl.tasks.spec import build_task, override, task_spec
from dbctrl.tasks.task import Task
from dbctrl.training import plan
from dbctrl.training.settings import TrainingSettings
from dbctrl.training.starts import Entry, given, random_policy
from dbctrl.training.train import train

_VALIDATED = 120  # steps between validations, which a short training cannot afford more often
_VALIDATION_BATCHES = 16  # the most, in a validation


def task_of(policy: Any, task: Task | None) -> Task:
    if not hasattr(policy, "sampled") and not isinstance(policy, nn.Module):
        raise InputError(
            f"policy is a {type(policy).__name__}; pass a policy, such as load_policy('runs/mine')"
        )
    if (task := task or getattr(policy, "task", None)) is None:
        raise InputError("the controller has no task of its own; pass task=")
    require_task(task)
    checked_controller(policy, task)
    return task


def changed(task: Task, changes: Mapping[str, Any]) -> Task | None:
    """None if the task cannot have these values."""
    spec = task_spec(task)
    with contextlib.suppress(InputError), on_trial():
        return build_task(override(spec, changes), trust=is_trusted(task))
    return None


def wired(policy: Any, task: Task) -> Any:
    """The same commands, to controls that the task may have turned round."""
    if isinstance(policy, Whitened):
        return Whitened(policy.detector, wired(policy.inner, task))
    if isinstance(policy, nn.Module) and isinstance(getattr(policy, "controls", None), Tensor):
        policy = shallow_copy(policy)
        policy.controls = task.system.controls.detach()
    return policy


def judged(task: Task) -> str:
    return goal_for(task).judged[0]


def figures(task: Task, policy: Any, trajectories: int, substeps: int, seed: int) -> Tensor:
    """Each trajectory's share in what the task is judged by. One seed gives all the same noise."""
    found = score_at(
        task, wired(policy, task), trajectories, substeps, seed, task.duration, "scoring"
    )
    return found.per_trajectory[judged(task)]


def kind_for_planning(policy: Any) -> str:
    return "filter" if isinstance(on_increments(policy), FilterController) else "recurrent"


def planned(task: Task, policy: Any) -> TrainingSettings:
    """As a race would train a policy of this kind."""
    fixed = plan.fixed_settings(task, {}, "kraus") | {"start": "auto"}
    return plan.planned(task, Entry(kind_for_planning(policy), "random"), fixed)


def moved(policy: Any, task: Task) -> Any:
    """A built-in policy with the same weights, but this task's clip and model; else None."""
    inner = on_increments(wired(policy, task))
    if given.goes_on_as(inner, None):
        with contextlib.suppress(InputError), on_trial():
            network = random_policy(task, *kind_of(given.network_of(inner)), 0)
            return given.with_weights_of(inner, network, "policy", task).eval()
    return None


def retrained(
    policy: Any, task: Task, settings: TrainingSettings, steps: int, seed: int, over: Task | None
) -> Any:
    """A copy for `task`, trained on it or `over` spreads of it that the policy is not told of."""
    inner, kept = (
        on_increments(wired(policy, task)),
        ("batch", "horizon", "long_every", "substeps", "warmup"),
    )
    chosen = {key: getattr(settings, key) for key in (*kept, "learning_rate")}
    chosen |= {"steps": steps, "validation_every": max(min(steps, _VALIDATED), 1), "seed": seed}
    chosen["validation_trajectories"] = min(
        settings.validation_trajectories, settings.batch * min(1 + steps // 16, _VALIDATION_BATCHES)
    )
    start: Any = moved(policy, task)
    if start is not None:
        chosen["start"] = "auto"
    elif given.goes_on_as(inner, None):  # a filter whose weights lack some of the task's levels
        start = {
            "kind": type(given.network_of(inner)),
            "hidden": kind_of(given.network_of(inner))[1]["hidden"],
        }
    elif isinstance(inner, nn.Module) and any(w.requires_grad for w in inner.parameters()):
        start, chosen["start"] = copy.deepcopy(inner), "auto"
    else:
        chosen["start"] = inner
    with on_trial():
        trained = cast(Any, on_increments(train(over or task, start, progress=False, **chosen)))
    trained.task = task
    return with_detector(trained, task.detector)
