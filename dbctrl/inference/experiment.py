"""Measured records together with all that was done to take them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from dbctrl.errors import InputError, warn
from dbctrl.loop.substeps import StepChoice, Substeps, as_substeps, ranges_of
from dbctrl.model.convert import as_number, as_states, as_tensor
from dbctrl.model.operators import projector
from dbctrl.model.system import System
from dbctrl.model.types import ArrayLike, RealLike
from dbctrl.records.reading import Records, check_samples
from dbctrl.solvers.motion import Span

_SAMPLES_AT_ONCE = 2**20
_FEWEST_SHOTS = 16  # the kernels take this many for the price of one


@dataclass(frozen=True, eq=False)
class Experiment:
    """`starts` and `amplitudes` have one row for each shot, or one for all."""

    stored: Float[Tensor, "shot period column"]
    dt: float
    starts: Complex[Tensor, "#shot *state"]
    amplitudes: Float[Tensor, "#shot period control"] | None = None
    channels: tuple[str, ...] = ()
    time_unit: str | None = None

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
        choice = StepChoice(system, starts, Span(self.dt, self.periods), ranges)
        return choice.resolve(as_substeps(wanted))

    def rows(self, shots: slice | Tensor) -> "Experiment":
        applied = self.amplitudes
        return replace(
            self,
            stored=self.stored[shots],
            starts=self.starts if len(self.starts) == 1 else self.starts[shots],
            amplitudes=applied if applied is None or len(applied) == 1 else applied[shots],
        )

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
    amplitudes: RealLike | None,
    dt: float | None,
    usual_period: float | None,
    has_detector: bool,
) -> Experiment:
    """The period is `dt`, else the file's, else `usual_period`."""
    if isinstance(given, str | Path):
        raise InputError(f"records={given!r} is a path; pass dbctrl.read_records({given!r})")
    file = given if isinstance(given, Records) else Records(_real(given, "records"), None)
    if dt is not None and file.dt is not None and not math.isclose(dt, file.dt, rel_tol=1e-3):
        raise InputError(f"dt={dt:g} but the records have dt={file.dt:g}; leave it out")
    unit = file.time_unit
    if dt is None and file.dt and usual_period and has_detector:
        dt = _in_the_tasks_unit(file.dt, usual_period)
        unit = unit if math.isclose(dt, file.dt, rel_tol=1e-3) else None
    dt = as_number((file.dt or usual_period) if dt is None else dt, "dt")
    stored = _series(file.values, "records", system.record_width, "columns in its record")
    check_samples(replace(file, values=stored, dt=dt), system)
    shots, periods = stored.shape[:2]
    starts = as_states(start, "start", system.dimension).detach()
    if len(starts) not in (1, shots):
        raise InputError(
            f"start holds {len(starts):,} states but the records {shots:,} shots; pass one state "
            "for all, or one for each"
        )
    applied = None
    if (amplitudes := file.amplitudes if amplitudes is None else amplitudes) is not None:
        applied = _series(amplitudes, "amplitudes", len(system.controls), "controls")
        if applied.shape[:2] not in ((shots, periods), (1, periods)):
            raise InputError(
                f"amplitudes have shape {list(applied.shape)} but the records hold {shots} "
                f"trajectories of {periods} periods; pass one row of amplitudes for each sample"
            )
    return Experiment(stored, dt, starts, applied, file.channels, unit)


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
