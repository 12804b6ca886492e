"""The classical Runge–Kutta method, for the deterministic flows."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from dbctrl.errors import InputError

_MOST_STEPS = 10**7


def runge_kutta(
    velocity: Callable[[float, Tensor], Tensor], state: Tensor, times: Tensor, longest_step: float
) -> Tensor:
    """Solve dx/dt = velocity(t, x) from t = 0, to fourth order. Returns x as [time, ...]."""
    end = float(times.detach()[-1])
    if end > _MOST_STEPS * longest_step:
        raise InputError(
            f"reaching t={end:g} would take {end / longest_step:.1e} steps of {longest_step:.2g}; "
            "check the units, or ask for earlier times"
        )
    states, start = [], 0.0
    for span in times.diff(prepend=times.new_zeros(1)):
        length = float(span.detach())
        steps = math.ceil(length / longest_step)
        h = span / max(steps, 1)
        for step in range(steps):
            before, middle, after = (start + (step + x) * length / steps for x in (0, 0.5, 1))
            k1 = velocity(before, state)
            k2 = velocity(middle, state + h / 2 * k1)
            k3 = velocity(middle, state + h / 2 * k2)
            k4 = velocity(after, state + h * k3)
            state = state + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        states.append(state)
        start += length
    return torch.stack(states)
