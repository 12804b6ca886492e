"""The LightningModule: one step backpropagates through one batch of trajectories."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from dbctrl.errors import DivergedError, InputError
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.objective import Objective
from dbctrl.tasks.task import Task
from dbctrl.training.ranks import share, summed
from dbctrl.training.settings import TrainingSettings


@dataclass
class Standing:
    """How far training has come. Noise is derived from the step, so no random state is needed."""

    step: int = 0
    history: list[dict[str, float]] = field(default_factory=list)  # one row a validation
    best: dict[str, float] | None = None  # the row with the least validation loss
    best_weights: dict[str, Tensor] = field(default_factory=dict)
    diverged_at: int | None = None


class Observer:
    """Is told of each step and each validation, in the first process only."""

    def started(self, module: "PolicyTraining") -> None:
        """Before the first step, also of a resumed run."""

    def stepped(self, module: "PolicyTraining", values: dict[str, float]) -> None:
        """`values` has the loss, the gradient's norm and the learning rate."""

    def validated(self, module: "PolicyTraining", row: dict[str, float]) -> None:
        """`row` is the newest of `module.standing.history`."""


class PolicyTraining(LightningModule):
    """Adam with a one-cycle schedule on the `Objective`, keeping the weights that validate best."""

    def __init__(
        self, task: Task, policy: nn.Module, settings: TrainingSettings, seed: int, solver: str
    ) -> None:
        super().__init__()
        self.automatic_optimization = False  # a gradient that is not finite must never be applied
        self.task, self.policy, self.settings = task, policy, settings
        self.seed, self.solver = seed, solver
        self.objective, self.standing = Objective.of(task, vars(settings)), Standing()
        self.observers: Sequence[Observer] = ()
        self._rank, self._ranks = 0, 1
        self._losses: list[float] = []
        self._weights = [weight for weight in policy.parameters() if weight.requires_grad]
        if not self._weights:
            raise InputError("the policy has no weights to train; give it an nn.Parameter")
        self.optimizer = torch.optim.Adam(self._weights, settings.learning_rate)
        total = max(settings.steps, 3)  # the schedule needs room for both of its phases
        rising = min(max(settings.warmup * total, 1.5), total - 1)
        self.schedule = torch.optim.lr_scheduler.OneCycleLR(
            self.optimizer, settings.learning_rate, total, pct_start=rising / total
        )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def on_fit_start(self) -> None:
        self._rank, self._ranks = self.global_rank, self.trainer.world_size
        self.objective = Objective.of(_on_device(self.task, self.device), vars(self.settings))
        self.observers = self.observers if self._rank == 0 else ()
        for observer in self.observers:
            observer.started(self)
        if not self.standing.history:
            self._validate()

    def training_step(self, _batch: Any) -> None:
        standing, optimizer = self.standing, self.optimizers()
        assert not isinstance(optimizer, list)
        self.optimizer.zero_grad()
        loss = self.batch_loss(standing.step)
        self.manual_backward(loss)
        norm = nn.utils.clip_grad_norm_(self._weights, self.settings.gradient_clip or math.inf)
        values = {"loss": float(loss.detach()), "gradient_norm": float(norm)}
        if not all(map(math.isfinite, values.values())):
            standing.diverged_at, self.trainer.should_stop = standing.step + 1, True
            return
        values["learning_rate"] = self.optimizer.param_groups[0]["lr"]
        optimizer.step()
        self.schedule.step()
        standing.step += 1
        self._losses.append(values["loss"])
        for observer in self.observers:
            observer.stepped(self, values)
        last = standing.step == self.settings.steps
        if last or standing.step % self.settings.validation_every == 0:
            self._validate()

    def batch_loss(self, step: int) -> Tensor:
        """The loss on the noise of step `step`, counted from 0."""
        settings = self.settings
        long = settings.long_every and (step + 1) % settings.long_every == 0
        factor = settings.long_factor if long else 1
        periods = factor * round((settings.horizon or self.task.duration) / self.task.period)
        trajectories = max(settings.batch // factor, 1)
        seed = derive_seed(self.seed, "train", step)
        return self.objective.loss(
            self._figures(self.policy, seed, trajectories, periods, settings.hold_from)
        )

    @torch.no_grad()
    def validation_scores(self, controller: Any) -> dict[str, float]:
        """A controller's scores over the task's whole duration, always on the same noise."""
        seed, count = derive_seed(self.seed, "validation"), self.settings.validation_trajectories
        figures = self._figures(controller, seed, count, self.task.periods, hold_from=0.5)
        values = [*figures.tolist(), float(self.objective.loss(figures))]
        return dict(zip(("hold", "mean", "final", "loss"), values, strict=True))

    def _figures(
        self, controller: Any, seed: int, trajectories: int, periods: int, hold_from: float
    ) -> Tensor:
        total = max(trajectories, self._ranks)
        mine = share(total, self._rank, self._ranks)
        # For modules that draw random numbers of their own, such as dropout.
        generator = torch.default_generator if self.device.type == "cpu" else torch
        generator.manual_seed(derive_seed(seed, "module", self._rank))
        try:
            curve = self.objective.curve(
                controller,
                trajectories=len(mine),
                first_trajectory=mine.start,
                seed=seed,
                duration=periods * self.task.period,
                substeps=self.settings.substeps,
                solver=self.solver,
            )
        except DivergedError:  # every process must still reach the sum and the backward pass
            curve = (self._weights[0].sum().real * math.nan).expand(periods)
        return summed(self.objective.figures(curve, hold_from) * (len(mine) / total), self._ranks)

    def _validate(self) -> None:
        standing = self.standing
        self.policy.eval()
        scores = self.validation_scores(self.policy)
        self.policy.train()
        if not math.isfinite(scores["loss"]):
            standing.diverged_at, self.trainer.should_stop = standing.step, True
            return
        row: dict[str, float] = {"step": standing.step}
        if self._losses:
            row["loss"], self._losses = sum(self._losses) / len(self._losses), []
        row |= {f"validation_{name}": value for name, value in scores.items()}
        standing.history.append(row)
        if standing.best is None or row["validation_loss"] < standing.best["validation_loss"]:
            standing.best, standing.best_weights = row, copy.deepcopy(self.policy.state_dict())
        for observer in self.observers:
            observer.validated(self, row)


def _on_device(task: Task, device: torch.device) -> Task:
    if task.system.device == device:
        return task
    vary = task.vary
    return dataclasses.replace(
        task,
        system=copy.deepcopy(task.system).to(device),
        vary=None if vary is None else lambda *which: vary(*which).to(device),
    )
