"""All the records of a system that has only discrete measurements, for exact sums over them."""

import itertools
import math

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.model.measurement import Measurement
from dbctrl.model.system import System


def branches(system: System, periods: int) -> list[int]:
    """The number of outcomes of each discrete measurement of each period, in order."""
    measurements = [m for m in system.operations if isinstance(m, Measurement)]
    return [m.reported if m.acts_in(k) else 1 for k in range(periods) for m in measurements]


def count_histories(system: System, periods: int) -> float:
    """How many records there can be: infinitely many with a monitored channel."""
    return math.inf if system.monitored else math.prod(branches(system, periods))


def every_record(system: System, periods: int, real: torch.dtype) -> Float[Tensor, "history _ _"]:
    every = list(itertools.product(*map(range, branches(system, periods))))
    records = torch.tensor(every, dtype=real, device=system.device)
    return records.view(len(every), periods, system.record_width)
