"""From trajectories to costs, figures and a loss. Training, tuning and scoring all come here."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.controllers.table import TablePolicy
from dbctrl.errors import InputError
from dbctrl.loop.controller import ControllerLike
from dbctrl.loop.gradients import control_variate
from dbctrl.loop.histories import count_histories
from dbctrl.loop.run import Run
from dbctrl.model.operators import norm_bound
from dbctrl.solvers.spec import Stops
from dbctrl.tasks.goals import goal_for
from dbctrl.tasks.goals.base import Goal, figures_of
from dbctrl.tasks.mean import MeanRun, mean_obstacle
from dbctrl.tasks.run_costs import RunCost
from dbctrl.tasks.task import Task

Loss = Callable[[Float[Tensor, "trajectory period"]], Tensor]
FIGURES = ("hold", "mean", "final")  # of the loss
_RESOLUTION = 1e-8  # of a cost in float32, relative to its operator
SMALL_TREE = 256  # histories that are worth summing over, where nobody has asked for fewer
LONGER = 4  # a long run lasts so many durations, and has so many times fewer trajectories
BLOCK = 16  # the trajectories that the kernels run for the price of one
_GOLDEN = (5**0.5 - 1) / 2


def blocks(trajectories: float) -> int:
    """About so many trajectories, in whole blocks."""
    return BLOCK * max(1, round(trajectories / BLOCK))


def drawn_run(step: int, periods: int, batch: int, longest: float = LONGER) -> tuple[int, int]:
    """The periods and trajectories of a step's run, which is from 1 to `longest` times as long.

    Evenly spread lengths weigh all late times alike, so a policy gains nothing by counting periods.
    """
    factor = 1 + (longest - 1) * (step * _GOLDEN % 1)
    return round(factor * periods), min(batch, blocks(batch / factor)) if factor > 1 else batch


def growth(task: Task) -> float:
    """By what factor drives and channels outgrow the task on a long run. Raises if they end."""
    system, peaks = task.system, []
    for length in (task.duration, LONGER * task.duration) if system.time_dependent else ():
        times = torch.linspace(task.period / 2, length - task.period / 2, 257).tolist()
        parts = [system.drive_coefficients(times), system.rates_at(times)]
        parts += [channel.factors_at(times) for channel in system.rows]
        peaks.append(torch.cat([part.abs().flatten(0, -2).amax(0) for part in parts]).detach())
    return float((peaks[1] / peaks[0]).nan_to_num(1.0).max()) if peaks else 1.0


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
        """With the goal's weights for these training settings, by default the task's own."""
        weights = goal_for(task).weights(task.training if settings is None else settings)
        return cls(task, *(weights[name] for name in FIGURES))

    @property
    def goal(self) -> Goal:
        return goal_for(self.task)

    @property
    def weights(self) -> dict[str, float]:
        weights = (self.hold_weight, self.mean_weight, self.final_weight)
        return dict(zip(FIGURES, weights, strict=True))

    @property
    def stops(self) -> Stops:
        """Watching them gives the same costs in one compiled call, and their gradient."""
        task = self.task
        looks = bool(task.system.stops) and task.watched(task.subspace.system).need_state
        return "obey" if looks and not torch.is_grad_enabled() else "watch"

    def costs(self, run: Run) -> Float[Tensor, "trajectory period"]:
        return self.goal.costs(self.task, run)

    @functools.cached_property
    def endures(self) -> bool:
        """Whether the hold has to last: it is what counts, and the device goes on as it was."""
        if self.goal.has_deadline or not self.hold_weight or self.final_weight:
            return False
        ends = (max(s.periods) for s in self.task.system.operations if s.periods and not s.cycle)
        if any(2 * end >= self.task.periods for end in ends):  # a schedule that does not repeat
            return False
        try:
            return growth(self.task) < 2  # room for a peak that falls between the times tried
        except (ValueError, LookupError, ArithmeticError):
            return False

    @functools.cached_property
    def mean_run(self) -> MeanRun:
        return MeanRun.converged(self.task)

    def is_exact(self, most: float, duration: float | None = None) -> bool:
        """Whether all outcomes can be summed over, in at most so many histories."""
        task = self.task
        periods = round((duration or task.duration) / task.period)
        small = count_histories(task.system, periods) <= most
        if isinstance(task.cost, RunCost) and task.cost.pools:
            return False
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
        exact: bool | None = None,
    ) -> Float[Tensor, " period"]:
        """An unbiased estimate of the mean cost at the end of each period, and of its gradient.

        If `exact`, which by default holds for a small tree of outcomes, it is the sum over those.
        That of a table is exact too, and for a memory is continued to the task's end.
        """
        task = self.task
        if type(controller) is TablePolicy and task.vary is None and not mean_obstacle(task):
            periods = round((duration or task.duration) / task.period)
            return self.mean_run.costs(controller.table[None], periods)[0]
        if self.is_exact(max(trajectories, SMALL_TREE), duration) if exact is None else exact:
            run, probabilities = self.task.histories(
                controller, duration=duration, substeps=substeps, solver=solver, stops=self.stops
            )
            return probabilities @ self.costs(run)
        run = self.task.rollout(
            controller,
            trajectories=trajectories,
            seed=seed,
            first_trajectory=first_trajectory,
            duration=duration,
            substeps=substeps,
            solver=solver,
            kets=self.task.prefers_kets,
            stops=self.stops,
        )
        costs = self.costs(run)
        if run._pathwise is None or run._draws is None or run._at_stops is not None:
            return costs.mean(0)
        return costs.mean(0) + control_variate(costs, run._draws[:, 1:])

    def sample(
        self, controller: ControllerLike | None, **options: Any
    ) -> Float[Tensor, "2 trajectory period"]:
        """The costs of a rollout, with pathwise gradients, and its draws' log-probabilities."""
        run = self.task.rollout(controller, stops=self.stops, **options)
        costs = self.costs(replace(run._pathwise or run, _draws=None))
        return torch.stack([costs, 0 * costs.detach() if run._draws is None else run._draws[:, 1:]])

    def figures(
        self, curve: Float[Tensor, "*leading period"], hold_from: float = 0.5
    ) -> Float[Tensor, "*leading 3"]:
        """Hold, mean and final cost."""
        figures = figures_of(curve, hold_from)
        return torch.stack([figures[name] for name in FIGURES], -1)

    def loss(self, figures: Float[Tensor, "*leading 3"]) -> Float[Tensor, "*leading"]:
        observable = self.task.observable
        least = _RESOLUTION * (1.0 if observable is None else norm_bound(observable) or 1.0)
        excess = (figures - self.task.floor).clamp(min=least)  # rounding can reach below the floor
        return excess.log() @ excess.new_tensor([*self.weights.values()])

    def __call__(self, curve: Float[Tensor, "*leading period"]) -> Float[Tensor, "*leading"]:
        return self.loss(self.figures(curve))


def own_loss(
    loss: Loss, costs: Float[Tensor, "batch period"], draws: Float[Tensor, "batch period"]
) -> Float[Tensor, ""]:
    """loss(costs), whose gradient is unbiased through clicks and outcomes even if it is not linear.

    A trajectory's draws are weighed by what it adds to the loss, against the others' mean in its
    place. The linear part of that goes to the draws before each cost alone, which is less noisy.
    """
    value = loss(costs)
    if not isinstance(value, Tensor) or value.numel() != 1 or value.is_complex():
        found = list(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise InputError(f"loss returned {found}; return one real tensor, such as costs.mean()")
    if costs.requires_grad and not value.requires_grad:
        raise InputError("loss returned a number with no gradient; compute it with torch")
    if not (draws.requires_grad and draws.any()):
        return value.reshape(())
    fixed, scores = costs.detach().requires_grad_(), draws - draws.detach()
    slopes = torch.autograd.grad(loss(fixed), fixed)[0].mean(0)
    with torch.no_grad():
        others, rows = (fixed.sum(0) - fixed) / max(len(fixed) - 1, 1), torch.eye(len(fixed)).bool()
        without = torch.stack([loss(others.where(row[:, None], fixed)).sum() for row in rows])
        linear = (fixed - others) * slopes
        rest = value.sum() - without - linear.sum(1)
    return value.sum() + (linear * scores.cumsum(1)).sum() + rest @ scores.sum(1)
