"""Where a policy's first weights come from. A new start is a file and a line in `STARTS`."""

import math
from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import nn

from dbctrl.controllers.policy import Policy
from dbctrl.evaluation.scores import require_task
from dbctrl.loop.whitening import with_detector
from dbctrl.model.convert import as_count
from dbctrl.solvers.noise import derive_seed
from dbctrl.storage.policy_kinds import build_policy
from dbctrl.tasks.goals import goal_for
from dbctrl.tasks.task import Task
from dbctrl.training.starts import baseline, design, lookahead, mean, table
from dbctrl.training.starts.base import Entry as Entry
from dbctrl.training.starts.base import Start, usual_kinds

DEFAULT_KIND = "recurrent"
_SPREADS = {"filter": (8.0,), "recurrent": (4.0, 12.0)}


def _random_entrants(task: Task, batch: float) -> list[tuple[str, float]]:
    """A sequence of choices before a deadline has many local optima, some far from zero."""
    wide = [(kind, spread) for kind, _ in usual_kinds(task) for spread in _SPREADS[kind]]
    return usual_kinds(task) + wide * goal_for(task).has_deadline


STARTS = {
    "design": design.DESIGN,
    "bayesian": baseline.BAYESIAN,
    "lookahead": lookahead.LOOKAHEAD,
    "baseline": baseline.BEST,
    "law": baseline.LAW,
    "linear": baseline.LINEAR,
    "linear_filter": baseline.LINEAR_FILTER,
    "table": table.TABLE,
    "mean": mean.MEAN,
    "random": Start(lambda policy, context: None, entrants=_random_entrants, learning_rate=0.01),
}


def start_named(name: str) -> Start:
    """A baseline, a rule or a trained policy is as good a start as the best baseline."""
    return STARTS.get(name, STARTS["baseline"])


def lineup(task: Task, batch: float = math.inf) -> list[Entry]:
    """The trials of a race. Filters come first, since they are the dearest."""
    entrants = {name: start.entrants(task, batch) for name, start in STARTS.items()}
    replaced = {other for name in STARTS if entrants[name] for other in STARTS[name].replaces}
    entries = [Entry(kind, name, spread) for name in STARTS for kind, spread in entrants[name]]
    return sorted((e for e in entries if e.start not in replaced), key=lambda e: e.kind != "filter")


def make_policy(
    task: Task, kind: str | type[nn.Module] = DEFAULT_KIND, *, seed: int = 0, **settings: Any
) -> Any:
    """An untrained policy for the task, with small random weights.

    Args:
        task: gives its inputs, its controls and their scales.
        kind: "recurrent", "linear", "linear_filter", "window" or "filter", or a class that takes
            the task first.
        seed: fixes the weights, which are those that `train` draws.
        settings: its sizes, such as `hidden`.

    Example:
        >>> policy = dbctrl.make_policy(dbctrl.load_task("qubit_prep"), "recurrent", hidden=16)
        >>> policy.initial_state(4).shape
        torch.Size([4, 16])
    """
    require_task(task)
    seed = derive_seed(as_count(seed, "seed", least=0), "weights")
    policy: Any = random_policy(task, kind, settings, seed)
    policy.task, policy.provenance = task, {}
    return with_detector(policy, task.detector)


def random_policy(
    task: Task, kind: str | type, settings: Mapping[str, Any], seed: int, spread: float = 1.0
) -> nn.Module:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        policy = build_policy(kind, task, settings)
    for weight in cast(Policy, policy).head.parameters() if spread != 1 else ():
        weight.data.mul_(spread)
    return policy
