"""A system in its feedback loop: all that a controller may know when it is built."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.model.convert import as_number, as_states, to_numpy
from dbctrl.model.dims import agreed_dims
from dbctrl.model.system import System, require_system


def count_periods(time: float, period: float, name: str, period_name: str = "dt") -> int:
    """`time` in periods, or an error that names the nearest times that would do."""
    exact = time / period
    if not math.isclose(exact, round(exact), rel_tol=3e-7):  # room for a float32 period
        below, above = math.floor(exact) * period, math.ceil(exact) * period
        choices = f"{below:.10g} or {above:.10g}" if below or "delay" in name else f"{above:.10g}"
        raise InputError(
            f"{name}={time:.10g} is not a whole number of periods "
            f"({period_name}={period:.10g}); use {choices}"
        )
    return round(exact)


class Span(NamedTuple):
    """The time that a run covers."""

    period: float
    periods: int
    first: int = 0  # the periods that an earlier run has done
    start_time: float = 0.0

    @property
    def duration(self) -> float:
        return self.period * self.periods


@dataclass(frozen=True, kw_only=True, eq=False)
class Plant:
    """The fields are those of `Task`, which documents them."""

    system: System
    start: Tensor
    period: float
    delay: float = 0.0
    limit: Any = None
    detector_bandwidth: float | None = None
    actuator_bandwidth: float | None = None

    def __post_init__(self) -> None:
        require_system(self.system)
        names = ("system", "start", "target", "observable", "truncations")  # a Task's too
        agreed_dims(**{name: getattr(self, name, None) for name in names})
        starts = as_states(self.start, "the starting state", self.system.dimension)
        if len(starts) != 1:
            raise InputError(f"start holds {len(starts)} states; pass one ket or density matrix")
        self._set("start", starts[0])
        self._set("period", as_number(self.period, "period"))
        self._set("delay", as_number(self.delay, "delay", allow_zero=True))
        for name in ("detector_bandwidth", "actuator_bandwidth"):
            if getattr(self, name) is not None:
                self._set(name, as_number(getattr(self, name), name))
        count_periods(self.delay, self.period, "delay", "period")
        as_limits(self.limit, len(self.system.controls))
        self.system.stages(self.period)
        if self.detector_bandwidth and self.system.record_width > len(self.system.monitored):
            raise InputError(
                f"detector_bandwidth={self.detector_bandwidth:g} would smooth the indices of a "
                "measurement's outcomes; leave it out, and model errors by a confusion matrix"
            )

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    @property
    def delay_periods(self) -> int:
        return round(self.delay / self.period)

    @property
    def limits(self) -> Tensor:
        """The largest distance of each control from its centre, infinite where there is none."""
        limits = as_limits(self.limit, len(self.system.named_controls))
        for j, control in enumerate(self.system.named_controls):
            if control and control.range:
                limits[j] = (control.range[1] - control.range[0]) / 2
        return limits

    @property
    def centres(self) -> Tensor:
        return self.system.centres

    @property
    def ranges(self) -> np.ndarray:
        """The lowest and the highest value of each control, [2, control]."""
        return to_numpy(self.centres) + np.outer([-1, 1], to_numpy(self.limits))

    @property
    def deadline(self) -> int | None:
        """The periods until the end, if only the end is scored. A controller may count them."""
        return None

    def retention(self, bandwidth: float | None) -> float:
        """The share of its last output that a first-order low pass keeps each period."""
        return 0.0 if bandwidth is None else math.exp(-bandwidth * self.period)


def as_limits(limit: Any, controls: int) -> Tensor:
    single = not isinstance(limit, list | tuple) and getattr(limit, "ndim", 0) == 0
    limits = [limit] * controls if single else list(limit)
    if len(limits) != controls:
        raise InputError(
            f"limit has {len(limits)} values for {controls} controls; give one, or one for each"
        )
    values = [
        math.inf if value is None or value == math.inf else as_number(value, "limit", True)
        for value in limits
    ]
    return torch.tensor(values, dtype=torch.float64)
