"""From trajectories to costs, figures and a loss. Training, tuning and scoring all come here."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.loop.controller import ControllerLike
from dbctrl.loop.gradients import control_variate
from dbctrl.loop.histories import count_histories
from dbctrl.model.operators import norm_bound
from dbctrl.tasks.task import Task

_RESOLUTION = 1e-8  # of a cost in float32, relative to its operator
_SMALL_TREE = 256  # histories that are summed over, even if fewer trajectories are asked for


def figures_of(
    costs: Float[Tensor, "*leading period"], hold_from: float = 0.5
) -> dict[str, Tensor]:
    """The mean cost over each window of the run."""
    periods = costs.shape[-1]
    starts = {"hold": int(hold_from * periods), "mean": 0, "last_third": 2 * periods // 3}
    return {name: costs[..., k:].mean(-1) for name, k in (starts | {"final": -1}).items()}


@dataclass(frozen=True)
class Objective:
    """The loss Σ weight × log(figure − floor), over the figures hold, mean and final.

    Through the logarithms, the gradient depends neither on the cost's unit nor on its size.
    """

    task: Task
    hold_weight: float = 1.0
    mean_weight: float = 0.5
    final_weight: float = 0.0

    @classmethod
    def of(cls, task: Task, settings: Mapping[str, Any] | None = None) -> Self:
        """With the weights among these training settings, by default the task's own."""
        if task.goal == "final":
            return cls(task, hold_weight=0.0, mean_weight=0.0, final_weight=1.0)
        settings = task.training if settings is None else settings
        names = ("hold_weight", "mean_weight", "final_weight")
        return cls(task, **{name: settings[name] for name in names if name in settings})

    def is_exact(self, trajectories: int = 1, duration: float | None = None) -> bool:
        """Whether `curve` sums over all outcomes, and so has no noise."""
        task = self.task
        periods = round((duration or task.duration) / task.period)
        small = count_histories(task.system, periods) <= max(trajectories, _SMALL_TREE)
        return small and bool(task.system.record_width) and task.vary is None and not task.detector

    def curve(
        self,
        controller: ControllerLike | None,
        *,
        trajectories: int,
        seed: int,
        first_trajectory: int = 0,
        duration: float | None = None,
        substeps: int = 1,
        solver: str = "kraus",
    ) -> Float[Tensor, " period"]:
        """An unbiased estimate of the mean cost at the end of each period, and of its gradient."""
        if self.is_exact(trajectories, duration):
            run, probabilities = self.task.histories(
                controller, duration=duration, substeps=substeps, solver=solver
            )
            return probabilities @ self.task.costs(run)
        run = self.task.rollout(
            controller,
            trajectories=trajectories,
            seed=seed,
            first_trajectory=first_trajectory,
            duration=duration,
            substeps=substeps,
            solver=solver,
        )
        costs = self.task.costs(run)
        if run._pathwise is None or run._draws is None:
            return costs.mean(0)
        return costs.mean(0) + control_variate(costs, run._draws[:, 1:])

    def figures(
        self, curve: Float[Tensor, "*leading period"], hold_from: float = 0.5
    ) -> Float[Tensor, "*leading 3"]:
        """Hold, mean and final cost."""
        figures = figures_of(curve, hold_from)
        return torch.stack([figures["hold"], figures["mean"], figures["final"]], -1)

    def loss(self, figures: Float[Tensor, "*leading 3"]) -> Float[Tensor, "*leading"]:
        observable = self.task.observable
        least = _RESOLUTION * (1.0 if observable is None else norm_bound(observable) or 1.0)
        excess = (figures - self.task.floor).clamp(min=least)  # rounding can reach below the floor
        weights = (self.hold_weight, self.mean_weight, self.final_weight)
        return excess.log() @ excess.new_tensor(weights)

    def __call__(self, curve: Float[Tensor, "*leading period"]) -> Float[Tensor, "*leading"]:
        return self.loss(self.figures(curve))
