"""Measured records together with all that was done to take them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from dbctrl.errors import InputError, warn
from dbctrl.inference.timing import Policies, Timing, timing_of
from dbctrl.loop.plant import Plant
from dbctrl.loop.replay import ONE_WAIT, split_sample
from dbctrl.loop.stopped import Shots, padded, with_stops, without_gaps
from dbctrl.loop.substeps.choice import StepChoice, Substeps, as_substeps, ranges_of
from dbctrl.loop.substeps.motion import Span
from dbctrl.model.convert import as_number, as_states, as_tensor
from dbctrl.model.operators import projector
from dbctrl.model.system import System
from dbctrl.model.types import ArrayLike, RealLike
from dbctrl.records.axes import axis_role
from dbctrl.records.cells import role_of
from dbctrl.records.formats import read_series
from dbctrl.records.matching import ON_TIME, matched, shot_order, warn_if_late, with_amplitudes
from dbctrl.records.names import Names
from dbctrl.records.reading import Records, as_stored, check_samples

_SAMPLES_AT_ONCE = 2**20
_LONGEST_WAIT = 10**6  # periods before the first sample
_STRAY = 5.0  # −log of the chance that rounding on the hardware moves a shot's stop
_FEWEST_SHOTS = 16  # the kernels take this many for the price of one


@dataclass(frozen=True, eq=False)
class Experiment:
    """`starts` and `amplitudes` have one row for each shot, or one for all.

    The first sample begins `wait` after the start, and `earlier` are the amplitudes until then.
    `timing` says where the amplitudes come from. Shots that came with different `lengths` are
    filled up with zeros, and `strays` of them end elsewhere than that timing would have it.
    """

    stored: Float[Tensor, "shot period column"]
    dt: float
    starts: Complex[Tensor, "#shot *state"]
    amplitudes: Float[Tensor, "#shot period control"] | None = None
    channels: tuple[str, ...] = ()
    time_unit: str | None = None
    wait: float = 0.0
    earlier: Float[Tensor, "#shot _ control"] | None = None
    timing: Timing = Timing()
    lengths: Tensor | None = None
    strays: tuple[int, int] = (0, 0)  # it would stop them earlier, and later

    def timed(self, timing: Timing, system: System) -> "Experiment":
        """With the amplitudes of another timing."""
        applied, strays = timing.amplitudes(self.stored, system), (0, 0)
        if system.stops:
            applied, off = with_stops(system, self.dt, Shots(self.stored, self.lengths, applied))
            strays = (int(off[0].sum()), int(off[1].sum()))
        return replace(self, amplitudes=applied, timing=timing, strays=strays)

    @property
    def handicap(self) -> float:
        """What speaks against the timing before any replay, as a log-likelihood."""
        return self.timing.handicap + _STRAY * sum(self.strays) * bool(self.timing.policies)

    @property
    def shots(self) -> int:
        return self.stored.shape[0]

    @property
    def periods(self) -> int:
        return self.stored.shape[1]

    def title(self, column: int) -> str:
        name = self.channels[column] if self.channels else ""
        return f"channel {repr(name) if name else column + 1}"

    def substeps(self, system: System, wanted: Substeps) -> int:
        """One number for every replay of these records. One that is too coarse draws a warning."""
        ranges = None if self.amplitudes is None else ranges_of(self.amplitudes)
        starts = self.starts
        if starts.ndim == 2 and not system.keeps_purity:
            starts = projector(starts)
        span = Span(self.dt, self.periods + math.ceil(self.wait / self.dt - ON_TIME))
        choice = StepChoice(system, starts, span, ranges)
        return choice.resolve(as_substeps(wanted))

    def rows(self, shots: slice | Tensor) -> "Experiment":
        parts = {name: getattr(self, name) for name in ("starts", "amplitudes", "earlier")}
        own = {name: p[shots] for name, p in parts.items() if p is not None and len(p) > 1}
        return replace(self, stored=self.stored[shots], **own)

    def batches(self) -> Iterator["Experiment"]:
        size = max(1, _SAMPLES_AT_ONCE // self.periods)
        return (self.rows(slice(first, first + size)) for first in range(0, self.shots, size))

    def sample(self, size: int) -> "Experiment":
        """About `size` periods: shots drawn at random, cut short only if they are very long."""
        count = max(_FEWEST_SHOTS, size // self.periods)
        drawn = torch.randperm(self.shots, generator=torch.Generator().manual_seed(0))[:count]
        part = self if count >= self.shots else self.rows(drawn)
        periods = max(size // part.shots, 2)
        if periods >= self.periods / 2:
            return part
        applied = None if part.amplitudes is None else part.amplitudes[:, :periods]
        return replace(part, stored=part.stored[:, :periods], amplitudes=applied)


def checked_experiment(
    given: Records | RealLike,
    system: System,
    start: ArrayLike,
    amplitudes: Records | RealLike | None,
    dt: float | None,
    usual_period: float | None,
    has_detector: bool,
    names: Names | None = None,
    plant: Plant | None = None,
    policy: Policies | None = None,
) -> Experiment:
    """The period is `dt`, else the file's, else `usual_period`. Columns are matched to `names`."""
    if isinstance(given, str | Path):
        raise InputError(f"records={given!r} is a path; pass dbctrl.read_records({given!r})")
    file = _as_records(given, "records", names, ragged := bool(system.stops))
    if amplitudes is not None:
        other = _as_records(amplitudes, "amplitudes", names and Names(names.controls), ragged)
        file = with_amplitudes(file, other, "the amplitudes")
    file = file if names is None else matched(file, names, system.record_width)
    if dt is not None and file.dt is not None and not math.isclose(dt, file.dt, rel_tol=1e-3):
        raise InputError(f"dt={dt:g} but the records have dt={file.dt:g}; leave it out")
    unit = file.time_unit
    if dt is None and file.dt and usual_period and has_detector:
        dt = _in_the_tasks_unit(file.dt, usual_period)
        unit = unit if math.isclose(dt, file.dt, rel_tol=1e-3) else None
    dt = as_number((file.dt or usual_period) if dt is None else dt, "dt")
    if trouble := split_sample(system, dt):
        raise InputError(f"{trouble}, so these records have no likelihood here; {ONE_WAIT}")
    values, lengths, logged = without_gaps(system, file.values, file.amplitudes)
    stored = _series(values, "records", system.record_width, "columns in its record")
    check_samples(replace(file, values=stored, dt=dt), system)
    shots, periods = stored.shape[:2]
    starts = as_states(start, "start", system.dimension).detach()
    if len(starts) not in (1, shots):
        raise InputError(
            f"start holds {len(starts):,} states but the records {shots:,} shots; pass one state "
            "for all, or one for each"
        )
    applied = None
    if logged is not None:
        applied = _series(logged, "amplitudes", len(system.controls), "controls")
        if applied.shape[:2] not in ((shots, periods), (1, periods)):
            raise InputError(
                f"amplitudes have shape {list(applied.shape)} but the records hold {shots} "
                f"trajectories of {periods} periods; pass one row of amplitudes for each sample"
            )
    warn_if_late(file, dt)
    wait = as_number(file.start_time or 0, "start_time", allow_zero=True) * dt / (file.dt or dt)
    earlier = _before_the_records(file, system, wait / dt)
    if wait and policy is not None:
        raise InputError(
            "the records begin after their start, so they lack samples that the policy saw; pass "
            "the amplitudes in its place"
        )
    data = Experiment(stored, dt, starts, None, file.channels, unit, wait, earlier, lengths=lengths)
    data = data.timed(replace(timing_of(plant, policy, shots, dt), log=applied), system)
    if data.strays[0] and policy is None:
        warn(
            f"{data.strays[0]:,} shots have samples after their amplitudes have asked for a stop, "
            "and are taken to go on; if those samples are no data, set them to NaN"
        )
    return data


def warn_of_unordered_starts(given: Records | RealLike, data: Experiment) -> None:
    if isinstance(given, Records):
        shot_order(given.shots, data.shots, (), len(data.starts), "the starts")


def _as_records(given: Any, name: str, names: Names | None, ragged: bool) -> Records:
    """An array is taken by position, unless it names its axes or its columns, as xarray does."""
    columns = [column for column in getattr(given, "columns", ()) if isinstance(column, str)]
    axes = [*getattr(given, "dims", ()), *getattr(getattr(given, "index", ()), "names", ())]
    if (
        hasattr(given, "data_vars")
        or any(map(role_of, columns))
        or any(map(axis_role, map(str, axes)))
    ):
        return as_stored(read_series(given, known=names, ragged=ragged))
    file = given if isinstance(given, Records) else Records(given, None, tuple(columns))
    values = padded(file.values) if ragged else file.values
    if not (ragged and isinstance(values, Tensor) and values.isnan().any()):
        values = _real(values, name)
    return replace(file, values=values[None] if values.ndim == 2 else values)


def _before_the_records(file: Records, system: System, periods: float) -> Tensor | None:
    """The amplitudes in the periods before the first sample."""
    count = round(periods)
    if periods > _LONGEST_WAIT:
        raise InputError(
            f"the records begin {periods:.3g} periods after their start; check time_zero="
        )
    if system.cycle and abs(periods - count) > ON_TIME:
        raise InputError(
            f"the records begin {periods:.3g} periods after their start, but gates and "
            "measurements have their places in whole periods; choose another time_zero="
        )
    if not periods or file.amplitudes is None:
        return None
    if (
        file._earlier is not None
        and file._earlier.shape[1] >= count > 0
        and abs(periods - count) < ON_TIME
    ):
        return file._earlier[:, -count:]
    warn(
        "the controls are taken to be idle before the first sample; if they were not, give the "
        "amplitudes from the start on, in a file with times"
    )
    return None


def _in_the_tasks_unit(dt: float, period: float) -> float:
    """A free gain hides the size of the noise, which otherwise betrays a wrong unit of time."""
    thousands = round(math.log10(period / dt) / 3)
    if math.isclose(dt * 1e3**thousands, period, rel_tol=1e-3):
        if thousands:
            warn(
                f"the records' dt={dt:g} was taken for the task's period {period:g} in another "
                f"unit; pass time_scale={1e3**thousands:g} to confirm that"
            )
        return period
    if not 0.01 < dt / period < 100:
        raise InputError(
            f"the records have dt={dt:g} but the task has the period {period:g}; convert the "
            f"file's unit with time_scale={1e3**thousands:g}, or change the task's period"
        )
    return dt


def _real(values: RealLike, name: str) -> Tensor:
    if isinstance(values, Tensor) and values.dtype == torch.float64 and values.isfinite().all():
        return values.detach().contiguous()
    if any(map(np.ma.is_masked, values if isinstance(values, list | tuple) else [values])):
        raise InputError(f"{name} have masked values, which are no data; remove their trajectories")
    if isinstance(values, list | tuple) and len({np.shape(shot)[:1] for shot in values}) > 1:
        raise InputError(
            f"{name} hold shots of different lengths, but the system has no stop; cut all to one "
            "length, or give it its stop"
        )
    series = as_tensor(values, name).detach()
    if series.imag.any():
        raise InputError(f"{name} are complex; pass real values, with a column for each quadrature")
    return series.real.contiguous()


def _series(values: RealLike, name: str, width: int, columns: str) -> Tensor:
    series = _real(values, name)
    shape, series = list(series.shape), series[None] if series.ndim == 2 else series
    if series.ndim != 3 or series.shape[2] != width or 0 in series.shape[:2]:
        raise InputError(
            f"{name} have shape {shape} but the system has {width} {columns}; "
            f"pass [trajectory, period, {width}]"
        )
    return series
