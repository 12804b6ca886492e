"""Starting as a baseline: the paper's law, the best linear law or filter, or the best of all."""

from typing import Any, cast

from torch import nn

from dbctrl.controllers.filter.policy import FilterPolicy
from dbctrl.controllers.laws import AffineController, LinearLaw
from dbctrl.controllers.linear_filter import usual_modes
from dbctrl.controllers.policy import Policy
from dbctrl.evaluation.baselines import KINDS, obstacle
from dbctrl.evaluation.baselines.paper import law_obstacle, law_or_obstacle
from dbctrl.tasks.task import Task
from dbctrl.training.starts.base import Context, Start, usual_kinds


def start_as(policy: Any, baseline: object, task: Task) -> None:
    """Set the weights so that the policy acts as the baseline does."""
    if isinstance(baseline, AffineController) and not isinstance(policy, Policy):
        baseline = baseline.law(task.period)  # all that a user's own class is asked to take
    policy.start_from(baseline)


def _unable(task: Task, policy: nn.Module) -> str | None:
    return None if hasattr(policy, "start_from") else "the policy has no start_from(law)"


def _no_law(task: Task, policy: nn.Module) -> str | None:
    reason = law_obstacle(task)
    return _unable(task, policy) or (reason and f"no analytic law fits this task: {reason}")


def _as_law(policy: nn.Module, context: Context) -> None:
    task = context.evaluator.task
    start_as(policy, cast(LinearLaw, law_or_obstacle(task)), task)


def _as_linear(policy: nn.Module, context: Context) -> None:
    start_as(policy, context.baselines.tuned("linear"), context.evaluator.task)


def _no_room(task: Task, policy: nn.Module) -> str | None:
    """Why the policy cannot hold the modes of the linear filter."""
    if not isinstance(policy, Policy) or policy.kind not in KINDS["linear_filter"].starts:
        return "only a recurrent or linear_filter policy can start so"
    needed = 2 * usual_modes(task)
    room = policy.settings.get("hidden", policy.memory_size)
    return f"it remembers {needed} numbers, and the policy only {room}" if room < needed else None


def _as_linear_filter(policy: nn.Module, context: Context) -> None:
    start_as(policy, context.baselines.tuned("linear_filter"), context.evaluator.task)


def _learns(policy: nn.Module) -> bool:
    return isinstance(policy, FilterPolicy) and bool(policy.filter.extras)


def _as_best(policy: nn.Module, context: Context) -> str:
    kind = policy.kind if isinstance(policy, Policy) else "linear"
    names = [name for name in context.scores if kind in KINDS[name].starts]
    if _no_room(context.evaluator.task, policy):
        names = [name for name in names if name != "linear_filter"]
    names = [name for name in names if name != "bayesian" or _learns(policy)]
    best = min(names, key=lambda name: context.scores[name]["loss"], default="random")
    if names:
        start_as(policy, context.baselines.tuned(best), context.evaluator.task)
    return best


BEST = Start(_as_best, _unable, lambda task, batch: usual_kinds(task))
BAYESIAN = Start(
    lambda policy, context: start_as(
        policy, context.baselines.tuned("bayesian"), context.evaluator.task
    ),
    lambda task, policy: (
        obstacle(task, "bayesian", True)
        if _learns(policy)
        else "only a filter that learns a spread can"
    ),
    lambda task, batch: [("filter", 1.0)] * (not obstacle(task, "bayesian")),
    learning_rate=0.001,
)
LAW = Start(_as_law, _no_law, lambda task, batch: [("recurrent", 1.0)] * (not law_obstacle(task)))
LINEAR = Start(_as_linear, lambda task, policy: _unable(task, policy) or obstacle(task, "linear"))
LINEAR_FILTER = Start(
    _as_linear_filter,
    lambda task, policy: _no_room(task, policy) or obstacle(task, "linear_filter"),
    learning_rate=0.001,  # its slow modes are near the edge of stability
)
