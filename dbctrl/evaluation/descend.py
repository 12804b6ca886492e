"""Gradient descent for the searches beside training: baselines, tables, imitation and students."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from dbctrl import progress
from dbctrl.errors import DivergedError


def trapezoid(
    peak: float, steps: int, rise: float = 1, fall: float = 0.5
) -> Callable[[int], float]:
    """A learning rate that rises for so many steps, stays, and falls over that share of all."""
    return lambda step: peak * min((step + 1) / rise, 1, (1 - step / max(steps, 1)) / fall)


def descend(
    optimizer: torch.optim.Optimizer,
    loss: Callable[[int], Tensor],
    steps: int,
    rate: Callable[[int], float],
    clip: float = math.inf,
) -> Iterator[float]:
    """Yields `loss(step)` after each step, so that the caller can look, project or stop.

    `rate(step)` is the learning rate. A step whose gradient is not finite is passed over.
    """
    weights = [weight for group in optimizer.param_groups for weight in group["params"]]
    for step in range(steps):
        for group in optimizer.param_groups:
            group["lr"] = rate(step)
        try:
            with torch.enable_grad(), progress.stage(f"step {step + 1} of {steps}", announce=False):
                value = loss(step)
                value.backward()
        except DivergedError:
            value = torch.tensor(math.nan)
        if nn.utils.clip_grad_norm_(weights, clip).isfinite():
            optimizer.step()
        optimizer.zero_grad()
        yield float(value.detach())
