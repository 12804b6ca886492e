"""A start for estimation from shots: the design rule, with the exponent that does best."""

import math
from typing import cast

import torch
from torch import nn

from dbctrl import progress
from dbctrl.controllers.filter.design import DesignPolicy, design_obstacle
from dbctrl.tasks.task import Task
from dbctrl.training.starts.base import Context, Start

_EXPONENTS = (1.0, 0.7, 0.5, 0.35, 0.2)
_LAST_SHOTS = 4  # over which it returns to 1, which is exact for the last one
_TRAJECTORIES = 4096  # posterior variances have heavy tails


def _obstacle(task: Task, policy: nn.Module) -> str | None:
    return None if isinstance(policy, DesignPolicy) else "only a design policy has that rule"


def _searched(policy: nn.Module, context: Context) -> None:
    exponents = cast(DesignPolicy, policy).exponents
    left = torch.arange(len(exponents) - 1, -1, -1)
    choices = [1 + (least - 1) * (left / _LAST_SHOTS).clamp(max=1) for least in _EXPONENTS]
    count, losses = math.ceil(_TRAJECTORIES * min(context.effort, 1)), []
    with progress.stage("searching the design's exponent"):
        for choice in choices:
            exponents.copy_(choice)
            losses.append(context.evaluator.scores(policy, "design", count)["loss"])
    exponents.copy_(choices[losses.index(min(losses))])


DESIGN = Start(
    _searched,
    _obstacle,
    lambda task, batch: [("design", 1.0)] * (not design_obstacle(task)),
    learning_rate=0.0003,
    most_steps=48,  # only small offsets are left to learn
    replaces=("random", "bayesian"),  # descent finds none of the rule's many jumps
)
