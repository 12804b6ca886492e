"""Improving a controller that is already good, by gradients through its task's loop."""

import copy
import math

import torch
from torch import nn

from dbctrl import progress
from dbctrl.deploy.soap import Soap
from dbctrl.errors import DivergedError
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.objective import Objective
from dbctrl.tasks.task import Task

_VALIDATION_TRAJECTORIES = 512


class Descent:
    """The task's own loss, on noise that scoring never uses.

    Attributes:
        periods: the length of a training run.
    """

    def __init__(self, task: Task, seed: int) -> None:
        self.task, self.seed, self.objective = task, seed, Objective.of(task)
        horizon = (task.goal == "hold" and task.training.get("horizon")) or task.duration
        self.periods = min(max(round(horizon / task.period), 1), task.periods)
        substeps = task.training.get("substeps")
        self.substeps = substeps if isinstance(substeps, int) else 1

    @torch.no_grad()
    def validation_loss(self, controller: nn.Module) -> float:
        """Over the task's whole duration, always on the same noise; infinite if it diverges."""
        seed = derive_seed(self.seed, "validation")
        try:
            curve = self.objective.curve(
                controller, trajectories=_VALIDATION_TRAJECTORIES, seed=seed, substeps=self.substeps
            )
        except DivergedError:
            return math.inf
        return float(self.objective(curve).nan_to_num(math.inf, math.inf))

    def improve(
        self,
        controller: nn.Module,
        stage: progress.Stage,
        *,
        steps: int,
        rate: float,
        batch: int,
        validations: int,
    ) -> float:
        """Leaves the weights that validate best, which may be the first, and returns their loss."""
        best, kept = self.validation_loss(controller), copy.deepcopy(controller.state_dict())
        optimiser = Soap(controller, rate, steps)
        checks = {math.ceil(steps * (k + 1) / validations) for k in range(validations)}
        for step in range(1, steps + 1):
            stage.detail = f"step {step} of {steps}"
            curve = self.objective.curve(
                controller,
                trajectories=batch,
                seed=derive_seed(self.seed, "descent", step),
                duration=self.periods * self.task.period,
                substeps=self.substeps,
            )
            optimiser.step(self.objective(curve))
            if step in checks and (loss := self.validation_loss(controller)) < best:
                best, kept = loss, copy.deepcopy(controller.state_dict())
        controller.load_state_dict(kept)
        controller.zero_grad()
        return best
