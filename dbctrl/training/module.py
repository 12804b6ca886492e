"""The LightningModule: one step backpropagates through one batch of trajectories."""

import copy
import dataclasses
import math
from collections.abc import Sequence

import torch
from jaxtyping import Float
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from dbctrl.controllers.copies import in_precision
from dbctrl.errors import DivergedError
from dbctrl.loop.controller import ControllerLike
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.objective import LONGER, Objective, drawn_run
from dbctrl.tasks.task import Task
from dbctrl.training.learner import Learner, Row, Standing
from dbctrl.training.ranks import share, summed
from dbctrl.training.settings import TrainingSettings
from dbctrl.training.substeps import harmless_substeps

_DEAD = 1e-5  # a gradient's norm; the loss is a logarithm, so it has no unit


class Observer:
    """Is told of each step and each validation of the policy that will be returned.

    That is in the first process only, and in a race only once the race is decided.
    """

    def started(self, module: "PolicyTraining") -> None:
        """Before the first step that it hears of. The history may have rows already."""

    def stepped(self, module: "PolicyTraining", values: dict[str, float]) -> None:
        """`values` has the loss, the gradient's norm and the learning rate."""

    def validated(self, module: "PolicyTraining", row: Row) -> None:
        """`row` is the newest of `module.standing.history`."""

    def raced(self, module: "PolicyTraining", news: Sequence[str]) -> None:
        """After each validation in an undecided race, with a line for each thing that happened."""


class PolicyTraining(LightningModule):
    """Descends the `Objective` for one `Learner`, and validates it from time to time."""

    def __init__(self, task: Task, learner: Learner, seed: int, solver: str) -> None:
        super().__init__()
        self.automatic_optimization = False  # a gradient that is not finite must never be applied
        self.task, self.learner, self.seed, self.solver = task, learner, seed, solver
        self.policies = nn.ModuleList([each.policy for each in self.learners])
        self.objective = Objective.of(task, vars(learner.settings))
        self.observers: Sequence[Observer] = ()
        self._rank, self._ranks = 0, 1
        self._scored: dict[ControllerLike | None, Row] = {}
        self._attempts = 0  # at this step, that ended in a NaN

    @property
    def learners(self) -> Sequence[Learner]:
        return [self.learner]

    @property
    def policy(self) -> nn.Module:
        return self.learner.policy

    @property
    def settings(self) -> TrainingSettings:
        return self.learner.settings

    @property
    def standing(self) -> Standing:
        return self.learner.standing

    @property
    def optimizer(self) -> torch.optim.Optimizer:
        return self.learner.optimizer

    @property
    def steps_left(self) -> int:
        """At most, for all learners together."""
        return sum(each.last_step - each.standing.step for each in self.learners)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return [each.optimizer for each in self.learners]

    def on_fit_start(self) -> None:
        self._rank, self._ranks = self.global_rank, self.trainer.world_size
        self.objective = Objective.of(_on_device(self.task, self.device), vars(self.settings))
        self.observers = self.observers if self._rank == 0 else ()
        if self._ranks > 1:  # only the first process has tuned the baselines
            weights = {name: value.cpu() for name, value in self.policies.state_dict().items()}
            self.policies.load_state_dict(self.trainer.strategy.broadcast(weights))
        self._begin()

    def _begin(self) -> None:
        for observer in self.observers:
            observer.started(self)
        if not self.standing.history and (row := self._validate()) is not None:
            self._report(row)

    def training_step(self, _batch: int) -> None:
        learner = self.learner
        values = self._gradient()
        if not all(map(math.isfinite, values.values())):
            self._attempts += 1
            self._diverged(learner.standing.step + 1)
            return
        self._attempts = 0
        values["learning_rate"] = learner.learning_rate()
        learner.optimizer.param_groups[0]["lr"] = values["learning_rate"]
        optimizers = self.optimizers()
        wrapped = optimizers if isinstance(optimizers, list) else [optimizers]
        wrapped[self.learners.index(learner)].step()
        learner.stepped()
        learner.losses.append(values["loss"])
        never_moved = learner.standing.nudges == learner.standing.step - 1
        self._stepped(values, is_dead=never_moved and values["gradient_norm"] < _DEAD)

    def _gradient(self) -> dict[str, float]:
        self.optimizer.zero_grad()
        loss = self.batch_loss(self.standing.step)
        self.manual_backward(loss)
        largest = self.settings.gradient_clip or math.inf
        norm = nn.utils.clip_grad_norm_(self.learner.weights, largest)
        return {"loss": float(loss.detach()), "gradient_norm": float(norm)}

    def _stepped(self, values: dict[str, float], is_dead: bool) -> None:
        step, settings = self.standing.step, self.settings
        if is_dead and settings.start == "auto" and self.learner.start != "given":
            self.learner.nudge(self.seed)
        for observer in self.observers:
            observer.stepped(self, values)
        due = step == settings.steps or step % settings.validation_every == 0
        if due and (row := self._validate()) is not None:
            self._report(row)

    def headline(self, row: Row) -> str:
        """The figures of a validation that the loss is made of."""
        names = [
            name for name in ("hold", "mean", "final") if vars(self.objective)[f"{name}_weight"]
        ]
        return ", ".join(f"{name} {row[f'validation_{name}']:.4g}" for name in names)

    def _report(self, row: Row) -> None:
        for observer in self.observers:
            observer.validated(self, row)

    def _diverged(self, step: int) -> None:
        self.standing.diverged_at, self.trainer.should_stop = step, True

    def batch_loss(self, step: int) -> Float[Tensor, ""]:
        """The loss on the noise of step `step`, counted from 0."""
        settings, learner = self.settings, self.learner
        long = settings.long_every and (step + 1) % settings.long_every == 0
        factor = settings.long_factor if long else 1
        periods = factor * round((settings.horizon or self.task.duration) / self.task.period)
        trajectories = max(settings.batch // factor, 1)
        if settings.long_every is None and self.objective.endures:
            periods, trajectories = drawn_run(step, periods, trajectories, settings.long_factor)
        periods = math.ceil(learner.reach * periods)
        seed = derive_seed(self.seed, "train", step)
        if self._attempts:  # the same noise would overflow again
            seed = derive_seed(seed, "again", self._attempts)
        figures = self._figures(
            self.policy, seed, trajectories, periods, learner.substeps, settings.hold_from
        )
        weight = learner.hold_emphasis * self.objective.hold_weight
        return dataclasses.replace(self.objective, hold_weight=weight).loss(figures)

    def validation_scores(self, baseline: ControllerLike | None) -> Row:
        """The scores on the validation noise of a controller that does not change."""
        if baseline not in self._scored:
            lasting = len(self.learners) > 1 or self.learner.start == "baseline"
            controller = in_precision(baseline, torch.float32)
            self._scored[baseline] = self._scores(controller, lasting=lasting)
        return self._scored[baseline]

    @torch.no_grad()
    def _scores(
        self,
        controller: ControllerLike | None,
        noise: str = "validation",
        count: int = 0,
        lasting: bool = True,
    ) -> Row:
        """Over the task's whole duration, always on the same noise.

        If the hold has to last, the loss takes the worse of that and of a long run's.
        """
        seed, settings = derive_seed(self.seed, noise), self.settings
        given = settings.substeps
        substeps = given if isinstance(given, int) else self.task.substeps()
        count, periods = count or settings.validation_trajectories, self.task.periods
        figures = self._figures(controller, seed, count, periods, substeps, hold_from=0.5)
        row = dict(zip(("hold", "mean", "final"), figures.tolist(), strict=True))
        first = self.standing.history[:1]  # older checkpoints have no long run to compare with
        if lasting and self.objective.endures and all("validation_long_hold" in r for r in first):
            longer = (max(count // LONGER, 1), LONGER * periods, substeps)
            late = self._figures(controller, derive_seed(seed, "long"), *longer, hold_from=0.5)[0]
            row["long_hold"], figures[0] = float(late), figures[0].maximum(late)
        return row | {"loss": float(self.objective.loss(figures))}

    def _figures(
        self,
        controller: ControllerLike | None,
        seed: int,
        trajectories: int,
        periods: int,
        substeps: int,
        hold_from: float,
    ) -> Float[Tensor, "3"]:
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
                substeps=substeps,
                solver=self.solver,
                exact=self.objective.is_exact(trajectories, periods * self.task.period),
            )
        except DivergedError:  # every process must still reach the sum and the backward pass
            curve = (self.learner.weights[0].sum().real * math.nan).expand(periods)
        return summed(self.objective.figures(curve, hold_from) * (len(mine) / total), self._ranks)

    def _validate(self) -> Row | None:
        """The learner's new row of history, unless it has diverged."""
        learner = self.learner
        with learner.for_validation() as policy:
            scores = self._scores(policy)
            row = learner.record(scores) if math.isfinite(scores["loss"]) else None
            if row is not None and self._substeps_are_due():
                count = min(max(self.settings.validation_trajectories // 2, 8), 256)
                substeps = harmless_substeps(
                    self.objective, policy, learner.substeps, count, self.seed, self.solver
                )
                learner.refine(self.trainer.strategy.broadcast(substeps))
        if row is None:
            self._diverged(learner.standing.step)
        return row

    def _substeps_are_due(self) -> bool:
        """At the first validation past an eighth of the steps, and the first past half."""
        history, last = self.standing.history, self.learner.last_step
        if self.settings.substeps != "auto" or len(history) < 2 or history[-1]["step"] >= last:
            return False
        before, now = history[-2]["step"], history[-1]["step"]
        return last >= 24 and any(before < mark <= now for mark in (last / 8, last / 2))


def _on_device(task: Task, device: torch.device) -> Task:
    if task.system.device == device:
        return task
    vary = task.vary
    return dataclasses.replace(
        task,
        system=copy.deepcopy(task.system).to(device),
        vary=None if vary is None else lambda *which: vary(*which).to(device),
    )
