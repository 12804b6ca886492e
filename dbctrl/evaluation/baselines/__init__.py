"""The controllers that a learned policy has to beat. A new one is a file and a line in `KINDS`."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from dbctrl import progress
from dbctrl.errors import InputError
from dbctrl.evaluation.baselines import bayesian, linear, paper, steering, table
from dbctrl.evaluation.baselines.tuning import Kind, Tuning
from dbctrl.loop.controller import Controller
from dbctrl.tasks.rules import named_rules, untrusted_rules
from dbctrl.tasks.task import Task

KINDS = {
    "none": Kind("nothing", lambda tuning: None),
    "constant": linear.CONSTANT,
    "published": paper.PUBLISHED,
    "causal": paper.CAUSAL,
    "linear": linear.LINEAR,
    "linear_filter": linear.LINEAR_FILTER,
    "table": table.TABLE,
    "filter": steering.GREEDY,
    "ground_filter": steering.GROUND_STATE,
    "lookahead": steering.LOOKAHEAD,
    "threshold": steering.THRESHOLD,
    "bayesian": bayesian.BAYESIAN,
    "schedule": bayesian.SCHEDULE,
    "least_variance": bayesian.LEAST_VARIANCE,
}
RULES = "rule"  # stands for all the rules that a task names


class Baseline(NamedTuple):
    name: str
    controller: Controller | None
    sees: str
    drives: str


def obstacle(task: Task, name: str, asked: bool = False) -> str | None:
    """Why this baseline does not apply to the task, or why not unless it is `asked` for."""
    reasons = [*KINDS[name].obstacles, *[KINDS[name].expense] * (not asked)]
    return next(filter(None, (reason(task) for reason in reasons)), None)


def drives(task: Task, controller: object) -> str:
    if controller is None:
        return "nothing"
    count = len(task.system.controls)
    return f"the task's {count} controls" if count > 1 else "the task's control"


class Baselines(Tuning):
    """Those of one task, each tuned on first use."""

    def __init__(self, task: Task, seed: int = 0, effort: float = 1.0) -> None:
        super().__init__(task, seed, effort)
        self._obstacle = functools.cache(functools.partial(obstacle, task))
        self._tuned: dict[str, Controller | None] = {}

    @functools.cached_property
    def rules(self) -> dict[str, Controller]:
        return named_rules(self.task)

    @property
    def _rule_names(self) -> list[str]:
        return [*self.rules, *untrusted_rules(self.task)]

    def tuned(self, name: str) -> Controller | None:
        if name not in self._tuned:
            with progress.stage(f"tuning the baseline {name}", announce=False):
                self._tuned[name] = None if self._obstacle(name, True) else KINDS[name].build(self)
        return self._tuned[name]

    def named(self, names: Sequence[str] | None = None) -> list[Baseline]:
        """Those of the named baselines, by default all, that apply to the task."""
        found: dict[str, tuple[Controller | None, str]] = {}
        for name in self.checked(names):
            if name not in KINDS:
                rules = {own: rule for own, rule in self.rules.items() if name in (RULES, own)}
                found |= {
                    n: (r, getattr(r, "sees", "all delayed samples")) for n, r in rules.items()
                }
            elif not self._obstacle(name, names is not None):
                found[name] = (self.tuned(name), KINDS[name].sees)
        return [
            Baseline(n, each, sees, drives(self.task, each)) for n, (each, sees) in found.items()
        ]

    def left_out(self, names: Sequence[str] | None = None) -> dict[str, str]:
        """The others, each with its reason."""
        usual = [name for name, kind in KINDS.items() if not kind.is_rare(self.task)]
        asked = usual if names is None else self.checked(names)
        reasons = {n: self._obstacle(n, names is not None) for n in asked if n in KINDS}
        untrusted = untrusted_rules(self.task)
        reasons |= {
            n: why for n, why in untrusted.items() if names is None or {n, RULES} & {*asked}
        }
        if RULES in asked and not (self.rules or untrusted):
            reasons[RULES] = "the task names no textbook rule"
        return {name: reason for name, reason in reasons.items() if reason}

    def checked(self, names: Sequence[str] | None) -> Sequence[str]:
        general = [*KINDS, RULES]
        if unknown := [n for n in names or () if n not in general and n not in self._rule_names]:
            choices = ", ".join([*general, *self._rule_names])
            raise InputError(f"the baseline {unknown[0]!r} is unknown; use {choices}")
        return general if names is None else names
