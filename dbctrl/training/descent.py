"""Improving a controller that is already good, by gradients through its task's loop."""

import copy
import dataclasses
import functools
import math

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl import progress
from dbctrl.controllers.compiled_loop import NetworkLoop
from dbctrl.controllers.policy import natural_scales
from dbctrl.errors import DivergedError
from dbctrl.evaluation.tuning import tuning_substeps
from dbctrl.loop.controller import CompiledLoop, Controller, Memory, Samples
from dbctrl.solvers.base import Solver
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.objective import LONGER, Objective, drawn_run
from dbctrl.tasks.task import Task
from dbctrl.training.soap import Soap

_VALIDATION_TRAJECTORIES = 1024
_UNCLIPPED = 0.9  # the share of trajectories, in each block of periods


def clip_trajectories(gradient: np.ndarray, scale: np.ndarray) -> None:
    """Shorten the largest few trajectories' ∂loss/∂u [period, control, batch], in place.

    Near a threshold, feedback amplifies a change again with every trip round the loop. A few such
    trajectories would otherwise make up the whole gradient, which is then mostly noise.
    """
    norms = np.sqrt(np.square(gradient * scale[:, None]).sum((0, 1)))
    place = int(_UNCLIPPED * len(norms))
    if (most := np.partition(norms, place)[place]) > 0:
        gradient *= most / np.maximum(norms, most)


class _Clipped(Controller):
    """`inner`, with `clip_trajectories` on the gradient of its amplitudes."""

    def __init__(self, inner: Controller, task: Task) -> None:
        super().__init__()
        self.inner = inner
        self.clip = functools.partial(clip_trajectories, scale=natural_scales(task)[1].numpy())

    def initial_state(self, batch: int) -> Tensor:
        return self.inner.initial_state(batch)

    def forward(self, samples: Samples, memory: Memory) -> tuple[Tensor, Tensor]:
        amplitudes, memory = self.inner(samples, memory)
        amplitudes.register_hook(self._clipped)
        return amplitudes, memory

    def _clipped(self, gradient: Float[Tensor, "batch period control"]) -> Tensor:
        gradient = gradient.clone()
        self.clip(gradient.numpy().transpose(1, 2, 0))
        return gradient

    def compiled_loop(self, solver: Solver, limits: Tensor) -> CompiledLoop | None:
        loop = self.inner.compiled_loop(solver, limits)
        return dataclasses.replace(loop, hook=self.clip) if isinstance(loop, NetworkLoop) else loop


class Descent:
    """The task's own loss, on noise that scoring never uses.

    Attributes:
        periods: the length of a training run.
    """

    def __init__(self, task: Task, seed: int) -> None:
        self.task, self.seed, self.objective = task, seed, Objective.of(task)
        horizon = (task.goal == "hold" and task.training.get("horizon")) or task.duration
        self.periods = min(max(round(horizon / task.period), 1), task.periods)
        self.longest = LONGER if self.objective.endures else 1
        substeps = task.training.get("substeps")
        self.substeps = substeps if isinstance(substeps, int) else tuning_substeps(task)

    @torch.no_grad()
    def validation_loss(self, controller: nn.Module) -> float:
        """Always on the same noise, and with the worse hold of the usual run and a long one."""
        seed, figures = derive_seed(self.seed, "validation"), []
        try:
            for factor in {1, self.longest}:
                curve = self.objective.curve(
                    controller,
                    trajectories=_VALIDATION_TRAJECTORIES // factor,
                    seed=seed,
                    duration=factor * self.task.duration,
                    substeps=self.substeps,
                )
                figures.append(self.objective.figures(curve))
        except DivergedError:
            return math.inf
        figures[0][0] = figures[0][0].maximum(figures[-1][0])
        return float(self.objective.loss(figures[0]).nan_to_num(math.inf, math.inf))

    def improve(
        self,
        controller: Controller,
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
        # With clicks or outcomes the rare trajectories carry the gradient, and must stay whole.
        driver = _Clipped(controller, self.task) if self.task.system.diffusive else controller
        checks = {math.ceil(steps * (k + 1) / validations) for k in range(validations)}
        for step in range(1, steps + 1):
            stage.detail = f"step {step} of {steps}"
            periods, count = drawn_run(step, self.periods, batch, self.longest)
            curve = self.objective.curve(
                driver,
                trajectories=count,
                seed=derive_seed(self.seed, "descent", step),
                duration=periods * self.task.period,
                substeps=self.substeps,
            )
            optimiser.step(self.objective(curve))
            if step in checks and (loss := self.validation_loss(controller)) < best:
                best, kept = loss, copy.deepcopy(controller.state_dict())
        controller.load_state_dict(kept)
        controller.zero_grad()
        return best
