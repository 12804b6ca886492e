"""A policy in a race. Its schedule answers to validation, and its weights are averaged."""

import contextlib
import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from dbctrl.training.learner import Learner, Row
from dbctrl.training.settings import TrainingSettings

_SETBACK = 0.3  # of the loss, which is a logarithm: the learning rate was too high
_PROGRESS = 0.003  # the least that counts, between two spans of validations
_SPAN = 3
_HOLD_PENALTY = 4.0

Weights = dict[str, torch.Tensor]


@dataclass
class Bar:
    """What the baselines reach on the validation noise, and so what a result has to reach.

    Attributes:
        floor: the least possible cost.
        loss: that of the best start. A row above it never goes before one that is not.
        hold: the least hold of any baseline, where hold is what the task is judged by.
    """

    floor: float
    loss: float = math.inf
    hold: float = math.inf

    def merit(self, row: Row) -> float:
        """The loss, with a penalty for buying a faster approach with a baseline's lead in hold."""
        ours, theirs = row["validation_hold"] - self.floor, self.hold - self.floor
        behind = math.log(ours / theirs) if ours > theirs > 0 else 0.0
        return row["validation_loss"] + _HOLD_PENALTY * behind

    def rank(self, row: Row) -> tuple[bool, float]:
        return row["validation_loss"] > self.loss, self.merit(row)


@dataclass
class Pace:
    """The state of an entrant's schedule."""

    steps: int  # planned
    rate: float = 1.0  # the share of the learning rate that setbacks have left
    reach: float = 1.0  # and of the horizon
    hold_emphasis: float = 1.0
    stop_at: int | None = None  # set once validation has stopped improving
    outcome: str = "running"


class Entrant(Learner):
    """Adam at a steady rate for half of the steps, which then falls to zero.

    Gradients through a few dozen trajectories are noisy, so what is validated and kept is a
    moving average of the weights. With `exact`, every one of `settings.steps` is taken.
    """

    def __init__(
        self, policy: nn.Module, settings: TrainingSettings, start: str, bar: Bar, exact: bool
    ) -> None:
        self.bar, self.exact, self.pace = bar, exact, Pace(settings.steps)
        self.first_weights: Weights = {}
        self.last_weights: Weights = {}
        super().__init__(policy, settings, start)

    def _prepare(self) -> None:
        self.optimizer = torch.optim.Adam(self.weights, self.settings.learning_rate, (0.9, 0.99))
        self.averages = [weight.detach().clone() for weight in self.weights]

    @property
    def last_step(self) -> int:
        pace = self.pace
        return pace.steps if pace.stop_at is None else min(pace.steps, pace.stop_at)

    @property
    def hold_emphasis(self) -> float:  # type: ignore[override]
        return self.pace.hold_emphasis

    @property
    def reach(self) -> float:  # type: ignore[override]
        return self.pace.reach

    @property
    def _cooling(self) -> int:
        return max(self.pace.steps // 12, 1)

    def refine(self, substeps: int) -> None:
        """Finer steps cost more, so the budget buys fewer."""
        if not self.exact:
            left = self.pace.steps - self.standing.step
            dearer = (substeps + 1) / (self.substeps + 1)
            self.pace.steps = self.standing.step + math.ceil(left / dearer)
        super().refine(substeps)

    def learning_rate(self) -> float:
        pace, step = self.pace, self.standing.step
        share = min(1.0, (step + 1) / max(self.settings.warmup * pace.steps, 1))
        share *= min(1.0, 2 * (1 - step / pace.steps))
        if pace.stop_at is not None:
            share *= min(1.0, (pace.stop_at - step) / self._cooling)
        return self.settings.learning_rate * pace.rate * share

    @torch.no_grad()
    def stepped(self) -> None:
        window = 1 + min(self.standing.step / 6, self.pace.steps / 24)
        self.averages = [
            average.to(weight).lerp(weight, 1 / window)
            for average, weight in zip(self.averages, self.weights, strict=True)
        ]
        self.standing.step += 1

    @contextlib.contextmanager
    def for_validation(self) -> Iterator[nn.Module]:
        latest = [weight.detach().clone() for weight in self.weights]
        self._set_weights(self.averages if self.standing.step else latest)
        try:
            with super().for_validation() as policy:
                yield policy
        finally:
            self._set_weights(latest)

    @torch.no_grad()
    def _set_weights(self, values: list[torch.Tensor]) -> None:
        for weight, value in zip(self.weights, values, strict=True):
            weight.copy_(value)

    def _is_better(self, row: Row, other: Row) -> bool:
        return self.bar.rank(row) < self.bar.rank(other)

    def record(self, scores: Row) -> Row:
        row = super().record(scores)
        self.last_weights = {
            name: value.detach().cpu().clone() for name, value in self.policy.state_dict().items()
        }
        if not self.standing.step:
            self.first_weights = self.last_weights
        return row

    def results(self) -> list[tuple[Row, Weights]]:
        """What it may return: its first, best and last weights, with their validations."""
        history, best = self.standing.history, self.standing.best
        if best is None:
            return []
        rows = (history[0], history[-1], best)
        weights = (self.first_weights, self.last_weights, self.standing.best_weights)
        return list({row["step"]: (row, w) for row, w in zip(rows, weights, strict=True)}.values())

    def adapt(self) -> None:
        """Answer to the newest validation."""
        pace, standing = self.pace, self.standing
        row, best = standing.history[-1], standing.best
        if best is not None and row["validation_loss"] > best["validation_loss"] + _SETBACK:
            self.retreat()
        elif standing.step and row["validation_loss"] <= self.bar.loss:
            behind = row["validation_hold"] > self.bar.hold
            pace.hold_emphasis = min(pace.hold_emphasis * (1 + behind), 8.0)
        if not self.exact and pace.stop_at is None and self._has_stalled():
            pace.stop_at = standing.step + self._cooling

    def retreat(self) -> None:
        """Go back to the best weights, and on from there with shorter strides."""
        self.policy.load_state_dict(self.standing.best_weights)
        self.averages = [weight.detach().clone() for weight in self.weights]
        self.pace.rate *= 0.4

    def _has_stalled(self) -> bool:
        merits = [self.bar.merit(row) for row in self.standing.history[1:]]
        if len(merits) < 2 * _SPAN or 4 * self.standing.step < self.pace.steps:
            return False
        span = max(_SPAN, len(merits) // 3)
        earlier, later = merits[-2 * span : -span], merits[-span:]
        return statistics.fmean(later) > statistics.fmean(earlier) - _PROGRESS

    def promise(self) -> float:
        """The merit to be hoped for, if the next round gains as much as the last."""
        history, best = self.standing.history, self.standing.best
        assert best is not None
        halfway = [self.bar.merit(row) for row in history if 2 * row["step"] <= self.standing.step]
        gain = max(min(halfway) - self.bar.merit(best), 0.0)
        # The first steps from random weights gain much that says little about later ones.
        return self.bar.merit(best) - gain * (1.0 if len(halfway) > 1 else 0.25)

    def _schedule_state(self) -> dict[str, Any]:
        ends = {"first_weights": self.first_weights, "last_weights": self.last_weights}
        return {"pace": vars(self.pace), "start": self.start, "averages": self.averages, **ends}

    def _load_schedule(self, state: dict[str, Any]) -> None:
        self.pace, self.averages = Pace(**state["pace"]), state["averages"]
        self.start, self.first_weights = state["start"], state["first_weights"]
        self.last_weights = state["last_weights"]
