"""The loss: a weighted sum of logarithms of costs that are averaged over all trajectories."""

import torch
from torch import Tensor, distributed

from dbctrl.model.operators import norm_bound
from dbctrl.tasks.task import Task
from dbctrl.training.settings import TrainingSettings

_RESOLUTION = 1e-8  # of a cost in float32, relative to its operator


def share(trajectories: int, rank: int, ranks: int) -> range:
    """The trajectories that one process runs. Together the processes run each exactly once."""
    return range(trajectories * rank // ranks, trajectories * (rank + 1) // ranks)


def mean_figures(costs: Tensor, hold_from: float, total: int, ranks: int = 1) -> Tensor:
    """Hold, mean and final cost of `total` trajectories, from this process's [trajectory, period].

    The logarithm of a mean is no mean of logarithms, so processes add up their costs before the
    loss is taken. The gradient is this process's part times `ranks`, since DDP then averages.
    """
    curve = costs.sum(0) / total
    figures = torch.stack([curve[int(hold_from * len(curve)) :].mean(), curve.mean(), curve[-1]])
    if ranks == 1:
        return figures
    whole = figures.detach().clone()
    distributed.all_reduce(whole)
    return whole + ranks * (figures - figures.detach())


class Loss:
    """Σ weight × log(figure − floor), over the figures hold, mean and final.

    Through the logarithms, the gradient depends neither on the cost's unit nor on its size.
    """

    def __init__(self, task: Task, settings: TrainingSettings) -> None:
        self.weights = (settings.hold_weight, settings.mean_weight, settings.final_weight)
        self.floor = task.floor
        scale = 1.0 if task.observable is None else norm_bound(task.observable) or 1.0
        self.least = _RESOLUTION * scale

    def __call__(self, figures: Tensor) -> Tensor:
        excess = (figures - self.floor).clamp(min=self.least)  # rounding can reach below the floor
        return excess.log() @ excess.new_tensor(self.weights)
