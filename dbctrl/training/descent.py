"""Improving a controller that is already good, by gradients through its task's loop."""

import copy
import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl.controllers.compiled_loop import NetworkLoop
from dbctrl.controllers.policy import natural_scales
from dbctrl.evaluation.baselines.tuning import tuning_substeps
from dbctrl.loop.controller import CompiledLoop, Controller, Memory, Samples
from dbctrl.solvers.base import Solver
from dbctrl.tasks.objective import SMALL_TREE
from dbctrl.tasks.task import Task
from dbctrl.training.evaluator import Evaluator
from dbctrl.training.settings import TrainingSettings
from dbctrl.training.soap import soap_descent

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
        periods: the least length of a training run.
    """

    def __init__(self, task: Task, seed: int) -> None:
        self.task, self.seed, suggested = task, seed, task.training
        horizon = (not task.deadline and suggested.get("horizon")) or task.duration
        self.periods = min(max(round(horizon / task.period), 1), task.periods)
        given = suggested.get("substeps")
        self.substeps = given if isinstance(given, int) else tuning_substeps(task)
        own = {key: value for key, value in suggested.items() if key.endswith("_weight")}
        own |= {"horizon": self.periods * task.period, "substeps": self.substeps}
        settings = TrainingSettings(**own, validation_trajectories=_VALIDATION_TRAJECTORIES)
        self.evaluator = Evaluator(task, settings, seed)

    def validation_loss(self, controller: nn.Module) -> float:
        """Always on the same noise; infinite if it diverges."""
        loss = self.evaluator.scores(controller)["loss"]
        return math.inf if math.isnan(loss) else loss

    def improve(
        self, controller: Controller, *, steps: int, rate: float, batch: int, validations: int
    ) -> float:
        """Leaves the weights that validate best, which may be the first, and returns their loss."""
        first, kept = self.evaluator.scores(controller), copy.deepcopy(controller.state_dict())
        best = math.inf if math.isnan(first["loss"]) else first["loss"]
        # With clicks or outcomes the rare trajectories carry the gradient, and must stay whole.
        driver = _Clipped(controller, self.task) if self.task.system.diffusive else controller
        batch = SMALL_TREE if self.evaluator.objective.is_exact(SMALL_TREE) else batch

        def loss(step: int) -> Tensor:
            return self.evaluator.batch_loss(driver, step, batch, self.substeps, first)

        checks = {math.ceil(steps * (k + 1) / validations) for k in range(validations)}
        for done, _ in enumerate(soap_descent(controller, loss, steps, rate), 1):
            if done in checks and (found := self.validation_loss(controller)) < best:
                best, kept = found, copy.deepcopy(controller.state_dict())
        controller.load_state_dict(kept)
        return best
