"""The thresholds of rules that stop. One run that only watches its stops tries them all."""

import copy
import functools
from collections.abc import Callable
from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.controllers.filter.steering import Steering
from dbctrl.controllers.filter.threshold import Threshold, ramp, with_stop
from dbctrl.controllers.laws import AffineController
from dbctrl.evaluation.baselines.tuning import Tuning, tuning_substeps
from dbctrl.loop.controller import Controller
from dbctrl.loop.run import Run
from dbctrl.model.operators import expectation
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.objective import Objective, blocks
from dbctrl.tasks.run_costs import RunCost
from dbctrl.tasks.task import Task

_LEVELS = torch.logspace(-5, 0, 76)  # thresholds, as shares of the highest cost met
_TRAJECTORIES = 4096  # a threshold is decided by the rare trajectories that stop in error


def _stopped(task: Task, run: Run, doubts: Tensor) -> tuple[float, Float[Tensor, " trajectory"]]:
    """The best threshold for the `doubts` [trajectory, place], and what each then pays."""
    costs = torch.cat([task.stop_costs(run)[0], task.costs(run)[:, -1:]], 1)
    lowest, levels = doubts.cummin(1).values, _LEVELS.to(doubts) * doubts.max()
    firsts = torch.searchsorted(-lowest.contiguous(), -levels.repeat(len(costs), 1))
    paid = costs.gather(1, firsts)
    best = int(paid.mean(0).argmin())
    return float(levels[best]), paid[:, best]


class _WellStopped(Objective):
    """As if each trajectory stopped at a threshold on its true cost."""

    def costs(self, run: Run) -> Float[Tensor, "trajectory period"]:
        assert run._at_stops is not None
        paid = _stopped(self.task, run, run._at_stops[..., 0].real - self.task.floor)[1]
        return paid[:, None].expand(-1, run.amplitudes.shape[1])


@torch.no_grad()
def _tuned(tuning: Tuning, rule: Callable[[float], Controller]) -> Controller:
    task, seed = tuning.task, derive_seed(tuning.seed, "tuning", "threshold")
    count, steps = blocks(_TRAJECTORIES * min(tuning.effort, 1)), tuning_substeps(task)
    costs = task.rollout(rule(1.0), trajectories=16, seed=seed, stops="watch").expect[..., 0].real
    widest = float(costs.max()) - task.floor or 1.0
    run = task.rollout(rule(widest), trajectories=count, seed=seed, substeps=steps, stops="watch")
    top = float(ramp(torch.zeros(()), 1.0))
    return rule(widest * _stopped(task, run, 1 - task.stop_costs(run)[1] / top)[0] or 1e-12)


def stopping_rule(tuning: Tuning, best: Callable[[Tuning], Steering]) -> Controller:
    """The `best` steering, with a threshold on the cost that its filter has before it acts."""
    task, tracker, steering = tuning.task, tuning.tracker, copy.copy(tuning)
    steering.objective = _WellStopped.of(task)
    excess = tracker.inside(task.cost_operator) - task.floor * torch.eye(tracker.levels)
    return _tuned(tuning, functools.partial(with_stop, best(steering), excess))


def best_threshold(tuning: Tuning) -> Controller:
    task, steering = tuning.task, tuning.tuned("filter")
    rule = steering or cast(AffineController, tuning.tuned("constant")).bias
    cost = task.cost or functools.partial(expectation, task.cost_operator.to_dense())
    given = (tuning.tracker, cast(Steering | Tensor, rule), lambda rho: cost(rho) - task.floor)
    return _tuned(tuning, functools.partial(Threshold, *given))


def threshold_obstacle(task: Task) -> str | None:
    if not task.system.stops:
        return "the task has no stop"
    return (
        "the cost is no function of the filter's state" if isinstance(task.cost, RunCost) else None
    )
