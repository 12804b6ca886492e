"""What a start is, and what it is given to work with."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import nn

from dbctrl import progress
from dbctrl.controllers.filter.quantum import QuantumFilter
from dbctrl.controllers.policy import Policy
from dbctrl.evaluation.baselines import KINDS, Baselines
from dbctrl.tasks.run_costs import RunCost
from dbctrl.tasks.task import Task
from dbctrl.training.evaluator import Evaluator, Row


class Entry(NamedTuple):
    """A trial of a race. `spread` multiplies the random weights of its output layer."""

    kind: str
    start: str
    spread: float = 1.0

    @property
    def learns(self) -> bool:
        """Whether its filter learns the task's spreads."""
        return self.start in ("bayesian", "design")


@dataclass
class Context:
    """`effort` scales a start's own search. The evaluator has the task, the seed and the loss."""

    evaluator: Evaluator
    baselines: Baselines
    effort: float

    @functools.cached_property
    def scores(self) -> dict[str, Row]:
        """On the validation noise, of the baselines that some policy can start as."""
        with progress.stage("validating the baselines", announce=False):
            task = self.baselines.task
            names = [name for name, kind in KINDS.items() if kind.starts and not kind.expense(task)]
            tuned = self.baselines.named(names)
            rows = {each.name: self.evaluator.baseline_scores(each.controller) for each in tuned}
        return {name: row for name, row in rows.items() if math.isfinite(row["loss"])}


class Start(NamedTuple):
    """A way to the first weights.

    Attributes:
        prepare: sets them, and may return a more exact name for what it has done.
        obstacle: why a policy of a task cannot start so, if it cannot.
        entrants: the (kind, spread) of the trials that it enters in a race with at most that batch.
        learning_rate: of those trials. The nearer it starts to an optimum, the lower.
        most_steps: of those trials, if not the usual number for their kind.
        replaces: the starts that have nothing to add once it has entered.
    """

    prepare: Callable[[nn.Module, Context], str | None]
    obstacle: Callable[[Task, nn.Module], str | None] = lambda task, policy: None
    entrants: Callable[[Task, float], Sequence[tuple[str, float]]] = lambda task, batch: ()
    learning_rate: float = 0.005
    most_steps: int | None = None
    replaces: Sequence[str] = ()


def usual_kinds(task: Task) -> list[tuple[str, float]]:
    has_filter = bool(task.system.record_width) and not QuantumFilter.obstacle(task)
    has_filter &= not isinstance(task.cost, RunCost) or bool(task.cost.watched)
    return [("filter", 1.0)] * has_filter + [("recurrent", 1.0)]


def own_class(policy: nn.Module) -> str | None:
    return None if isinstance(policy, Policy) else "only a built-in policy can start so"
