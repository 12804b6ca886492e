"""One policy under training: its optimiser, its schedule and the weights that validated best."""

import contextlib
import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from dbctrl.errors import InputError
from dbctrl.solvers.noise import derive_seed
from dbctrl.training.settings import TrainingSettings

Row = dict[str, float]  # one validation

_NUDGE = 0.03  # policies are scaled so that their weights are of order 1


@dataclass
class Standing:
    """How far training has come. Noise is derived from the step, so no random state is needed."""

    step: int = 0
    history: list[Row] = field(default_factory=list)
    best: Row | None = None  # the row of `best_weights`
    best_weights: dict[str, Tensor] = field(default_factory=dict)
    diverged_at: int | None = None
    substeps: int = 1  # in training, while `training.substeps` is auto
    nudges: int = 0  # off a dead gradient


class Learner:
    """Adam with a one-cycle schedule, for exactly `settings.steps` steps.

    Attributes:
        start: what the policy starts from: a baseline's name, "law", "random", "given" or a file.
        losses: those of the steps since the last validation.
    """

    hold_emphasis = 1.0
    reach = 1.0  # the share of the horizon that a training run takes

    def __init__(self, policy: nn.Module, settings: TrainingSettings, start: str) -> None:
        self.policy, self.settings, self.start = policy, settings, start
        self.standing = Standing()
        self.losses: list[float] = []
        self.weights = [weight for weight in policy.parameters() if weight.requires_grad]
        if not self.weights:
            raise InputError("the policy has no weights to train; give it an nn.Parameter")
        self._prepare()

    def _prepare(self) -> None:
        settings = self.settings
        self.optimizer = torch.optim.Adam(self.weights, settings.learning_rate)
        total = max(settings.steps, 3)  # the schedule needs room for both of its phases
        rising = min(max(settings.warmup * total, 1.5), total - 1)
        self.schedule = torch.optim.lr_scheduler.OneCycleLR(
            self.optimizer, settings.learning_rate, total, pct_start=rising / total
        )

    @property
    def last_step(self) -> int:
        return self.settings.steps

    @property
    def substeps(self) -> int:
        given = self.settings.substeps
        return given if isinstance(given, int) else self.standing.substeps

    def refine(self, substeps: int) -> None:
        self.standing.substeps = substeps

    def learning_rate(self) -> float:
        """That of the coming step."""
        return float(self.optimizer.param_groups[0]["lr"])

    def stepped(self) -> None:
        self.schedule.step()
        self.standing.step += 1

    @torch.no_grad()
    def nudge(self, seed: int) -> None:
        """Leave a point where the gradient vanishes, as it does by symmetry at many laws."""
        generator = torch.Generator().manual_seed(derive_seed(seed, "nudge", self.standing.step))
        for weight in self.weights:
            weight.add_(_NUDGE * torch.randn(weight.shape, generator=generator).to(weight))
        self.standing.nudges += 1

    @contextlib.contextmanager
    def for_validation(self) -> Iterator[nn.Module]:
        """The policy as it would be returned."""
        try:
            yield self.policy.eval()
        finally:
            self.policy.train()

    def record(self, scores: Row) -> Row:
        """Add a validation to the history. Call it inside `for_validation`."""
        standing = self.standing
        row: Row = {"step": standing.step}
        if self.losses:
            row["loss"], self.losses = math.fsum(self.losses) / len(self.losses), []
        row |= {f"validation_{name}": value for name, value in scores.items()}
        standing.history.append(row)
        if standing.best is None or self._is_better(row, standing.best):
            standing.best, standing.best_weights = row, copy.deepcopy(self.policy.state_dict())
        return row

    def _is_better(self, row: Row, other: Row) -> bool:
        return row["validation_loss"] < other["validation_loss"]

    def state(self) -> dict[str, Any]:
        return {
            "weights": self.policy.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "standing": vars(self.standing),
            **self._schedule_state(),
        }

    def load(self, state: dict[str, Any]) -> None:
        self.policy.load_state_dict(state["weights"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.standing = Standing(**state["standing"])
        self._load_schedule(state)

    def _schedule_state(self) -> dict[str, Any]:
        return {"schedule": self.schedule.state_dict()}

    def _load_schedule(self, state: dict[str, Any]) -> None:
        self.schedule.load_state_dict(state["schedule"])
