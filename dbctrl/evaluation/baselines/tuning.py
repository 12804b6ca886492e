"""What the searches for baselines share: the policy's loss, on noise of their own."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dbctrl.controllers.filter.quantum import QuantumFilter
from dbctrl.loop.controller import Controller, ControllerLike
from dbctrl.tasks.objective import SMALL_TREE, Objective
from dbctrl.tasks.run_costs import PosteriorVariance
from dbctrl.tasks.task import Task

SAMPLE, HISTORY = "the newest delayed sample", "all delayed samples, and the model"
_PLAIN_PERIOD = 3000  # what a period outside the kernels costs, in units of d³
_DEAR = 4e6  # periods × d³ at which a step on the fewest trajectories takes a second
_LEAST_VALUE = 50  # the same for one value of a filter that learns
_AFFORDABLE = 8e4  # periods × d³ up to which tuning takes its full effort


class Kind(NamedTuple):
    """A baseline before it is tuned.

    Attributes:
        sees: what it knows, for the table of scores.
        build: tunes it.
        obstacles: each gives a reason why it does not apply to a task, or None.
        starts: the kinds of policy that can start as exactly this controller.
        is_rare: whether its absence is worth a line only if it was asked for.
        expense: why it is tuned only if it is asked for, or None.
    """

    sees: str
    build: Callable[["Tuning"], Controller | None]
    obstacles: Sequence[Callable[[Task], str | None]] = ()
    starts: Sequence[str] = ()
    is_rare: Callable[[Task], bool] = lambda task: False
    expense: Callable[[Task], str | None] = lambda task: None


def needs_controls(task: Task) -> str | None:
    return None if len(task.system.controls) else "the task has no controls"


def needs_feedback(task: Task) -> str | None:
    blind = None if task.system.record_width else "the task has no record to feed back"
    return needs_controls(task) or blind


def tuning_substeps(task: Task) -> int:
    """Scoring allows for all controls at their limits, and for 1%. A search needs neither."""
    return math.ceil(task.substeps() / 8)


class Tuning:
    """`effort` scales the steps and trajectories that a search takes."""

    def __init__(self, task: Task, seed: int = 0, effort: float = 1.0) -> None:
        self.task, self.seed, self.effort = task, seed, effort
        self.objective = Objective.of(task)

    def tuned(self, name: str) -> Controller | None:
        """Another baseline to start from, if it applies."""
        raise NotImplementedError

    @functools.cached_property
    def tracker(self) -> QuantumFilter:
        return QuantumFilter(self.task)

    def share(self, affordable: float = _AFFORDABLE, mixed: bool = False) -> float:
        """Of its full work that a search takes, so that its time hardly grows with d."""
        return min(max(affordable / self._work(mixed), 1 / 16), 1.0)

    @property
    def thrift(self) -> float:
        """Of its steps, where even a descent's least share would take many minutes."""
        return 1.0 if self.task.prefers_kets else min(max(_DEAR / self._work(False), 1 / 4), 1.0)

    def _work(self, mixed: bool) -> float:
        task, space = self.task, self.task.subspace
        d, ket = space.system.dimension, space.start.ndim == 1 and space.system.keeps_purity
        work = d**2 * (min(d, 4 + len(task.system.controls) / 4) if ket and not mixed else d)
        if not task.system.diffusive or task.system.channels_vary:
            work = max(work, _PLAIN_PERIOD)
        if isinstance(task.cost, PosteriorVariance):  # each value of its filter is a trajectory
            work = max(work, math.prod(task.cost.bank(task).sizes) * max(d * d, _LEAST_VALUE))
        return task.periods * work * tuning_substeps(task)

    def loss(self, controller: ControllerLike, trajectories: int, seed: int) -> Tensor:
        curve = self.objective.curve(
            controller,
            trajectories=trajectories,
            seed=seed,
            substeps=tuning_substeps(self.task),
            exact=self.objective.is_exact(max(trajectories, SMALL_TREE * self.share())),
        )
        return self.objective(curve)

    @torch.no_grad()
    def ranking(self, rivals: Sequence[ControllerLike], trajectories: int, seed: int) -> list[int]:
        """Their indices on shared noise: the best first, and of equals the earlier."""
        return ascending(torch.stack([self.loss(rival, trajectories, seed) for rival in rivals]))


def ascending(losses: Tensor) -> list[int]:
    return losses.nan_to_num(torch.inf, torch.inf).argsort(stable=True).tolist()
