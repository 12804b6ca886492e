"""Reading measured records."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike

import numpy as np
import torch
from torch import Tensor

from dbctrl.detection.kinds import detections, kind_of
from dbctrl.errors import InputError, warn
from dbctrl.loop.stopped import shot_lengths
from dbctrl.model.convert import as_number
from dbctrl.model.operators import norm_bound
from dbctrl.model.system import System, require_system
from dbctrl.records.formats import Source, read_series
from dbctrl.records.matching import from_time_zero, matched, names_of, warn_if_late
from dbctrl.records.missing import OVERFLOW
from dbctrl.records.names import Names
from dbctrl.records.noise import TOLERANCE, check_noise
from dbctrl.records.series import TICKS, Array, Series, shortest_decimal


@dataclass(frozen=True, eq=False)
class Records:
    """Measured records, as `replay` and `fit` take them.

    Attributes:
        values: increments y_k, counts or outcomes, float64 [trajectory, period, channel];
            NaN after the end of a shot that stopped early.
        dt: the period Δ, or None if neither the file nor the caller gave one.
        channels: the channels' names; empty where the file gives none.
        amplitudes: those applied, [trajectory, period, control], if the file has them.
        time_unit: the unit of `dt`, such as "µs", if the file names it.
        controls: the names of the amplitudes' columns, likewise.
        shots: the trajectories' labels, likewise.
        start_time: the time from the starting state to the first sample, if that was stated.

    Example:
        >>> dbctrl.Records(torch.zeros(10, 50, 2, dtype=torch.float64), 0.02, ("I", "Q")).dt
        0.02
    """

    values: Tensor
    dt: float | None
    channels: tuple[str, ...] = ()
    amplitudes: Tensor | None = None
    time_unit: str | None = None
    controls: tuple[str, ...] = ()
    shots: tuple[str, ...] = field(default=(), repr=False)
    start_time: float | None = None
    _begins: Array | None = field(default=None, repr=False)  # these two as in `Series`
    _chosen: tuple[str, ...] = field(default=(), repr=False)
    _earlier: Tensor | None = field(default=None, repr=False)  # amplitudes before the first sample


def read_records(
    path: Source,
    *,
    dt: float | None = None,
    currents: bool = False,
    gain: float | Sequence[float] = 1.0,
    offset: float | Sequence[float] = 0.0,
    time_scale: float = 1.0,
    channels: Sequence[str | int] | str | None = None,
    amplitudes: Sequence[str | int] | str = (),
    system: System | None = None,
    dataset: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    axes: Sequence[str] | str | None = None,
    time_zero: float | str | None = None,
    ragged: bool | None = None,
) -> Records:
    """Read records from a table, a workbook, a file of arrays, or an instrument's own file.

        y = (stored − offset) / gain,   times dt if the file holds currents

    A table has one row a period, an optional time column, an optional trajectory column and one
    column a channel, or else a column a shot. An array's axes are known by their names, or are
    [trajectory, period, channel], [period, channel] or [period].

    Args:
        path: a file; a folder, a pattern or a list of files; an xarray or QCoDeS data set.
        dt: the period, for a file with no times, or the bin in which to count time tags.
        currents: the file holds dy/dt, not increments.
        gain: one number, or one for each channel, in the task's order.
        offset: likewise, in the file's units.
        time_scale: multiplies the file's times: 1e-3 takes nanoseconds to microseconds.
        channels: the columns or arrays to take, in order, by name or by place from 0, as "I,Q".
        amplitudes: likewise, those that hold the amplitudes applied.
        system: the system measured, against which the columns and the noise are checked.
        dataset: the array, group or sheet of records in a file that has several.
        encoding: of a text file in a code page other than Windows-1252.
        decimal: "." or ",", for a table that leaves it in doubt.
        axes: what each axis of an array, or a table's rows and columns, counts, as "time,shot".
        time_zero: the time, after `time_scale`, at which each shot was in its starting state, or
            "first" for its first sample. That is also the default, which warns of other times.
            With a number, each sample's time is taken as the beginning of its period.
        ragged: shots may end early, with fewer rows or with NaN; by default if `system` has a stop.

    Example:
        >>> _ = open("lab.csv", "w").write("time,I,Q\\n0,0.3,0.1\\n0.02,-0.1,0.2\\n")
        >>> file = dbctrl.read_records("lab.csv", gain=2)
        >>> file.values.tolist(), file.dt, file.channels
        ([[[0.15, 0.05], [-0.05, 0.1]]], 0.02, ('I', 'Q'))
    """
    if system is not None:
        require_system(system)
    fewest, names = (1, Names()) if system is None else (system.record_width, names_of(system))
    saved = (dataset, encoding, decimal, axes)
    ragged = bool(system is not None and system.stops) if ragged is None else ragged
    bins = in_file(dt, time_scale)
    series = read_series(path, channels, amplitudes, *saved, fewest, names, bins, ragged)
    records = calibrated(series, dt, currents, gain, offset, time_scale, system, names)
    records = from_time_zero(records, time_zero)
    check_records(records, system, source=f"{path}: " if isinstance(path, str | PathLike) else "")
    if system is not None:
        warn_if_late(records, 1.0)
    return records


def in_file(dt: float | None, time_scale: float) -> float | None:
    """A period in the file's own unit."""
    return None if dt is None else as_number(dt, "dt") / as_number(time_scale, "time_scale")


def as_stored(series: Series, time_scale: float = 1.0) -> Records:
    values, applied = series.values, series.amplitudes
    if applied is not None and applied.shape[:2] not in (values.shape[:2], (1, values.shape[1])):
        raise InputError(
            f"{series.source} comes with amplitudes of shape {list(applied.shape)}; save one row "
            "of amplitudes for each sample"
        )
    for numbers in (values, applied):
        if numbers is not None and (np.abs(numbers) >= OVERFLOW).any():
            shot, period, _ = place = np.argwhere(np.abs(numbers) >= OVERFLOW)[0]
            raise InputError(
                f"{series.source} has {numbers[tuple(place)]:g} in trajectory {shot}, period "
                f"{period}, which marks a missing value; mend it, or remove that trajectory"
            )
    shot_lengths(torch.from_numpy(values), series.source)
    time_scale = as_number(time_scale, "time_scale")
    dt = series.dt and as_number(shortest_decimal(series.dt * time_scale), "the file's period")
    return Records(
        values=torch.from_numpy(values),
        dt=dt,
        channels=series.names,
        amplitudes=None if applied is None else torch.from_numpy(applied),
        time_unit=series.time_unit if time_scale == 1 else None,
        controls=series.controls,
        shots=series.shots,
        _begins=series.begins,
        _chosen=series.chosen,
    )


def calibrated(
    series: Series,
    dt: float | None,
    currents: bool,
    gain: float | Sequence[float],
    offset: float | Sequence[float],
    time_scale: float,
    system: System | None,
    names: Names,
) -> Records:
    """The samples that the stored numbers stand for. Only homodyne ones are scaled and shifted."""
    records = as_stored(series, time_scale)
    if system is not None:
        records = matched(records, names, system.record_width)
        _require_channels(records, system, series.source)
    records = _with_period(records, None if dt is None else as_number(dt, "dt"), series)
    dt, stored = records.dt, records.values.numpy()
    if currents and dt is None:
        raise InputError(f"{series.source} has no times to turn currents into increments; pass dt=")
    count = stored.shape[2]
    gains, offsets = _per_channel(gain, "gain", count), _per_channel(offset, "offset", count)
    if series.are_counts:
        return records
    with np.errstate(all="ignore"):
        values = stored - offsets
        values /= gains
        values *= dt if dt and currents else 1.0
    kinds = detections(system, dt or 1.0) if system else []
    for place, kind in enumerate(kinds):
        if kind.has_jumps and dt:
            alone = not any(other.is_gaussian for other in kinds)
            title = _title(records, place, f"{series.source} ")
            values[..., place] = _counts(stored[..., place], dt, currents, alone, title)
        elif not kind.is_gaussian:
            values[..., place] = stored[..., place]
    if (np.isfinite(values) != np.isfinite(stored)).any():
        raise InputError(f"gain={gain!r} makes the records infinite; use a gain away from 0")
    if currents and not kinds and _are_whole(values):  # a photocurrent, but for its rounding
        values = values.round()
    return replace(records, values=torch.from_numpy(values))


def _with_period(records: Records, dt: float | None, series: Series) -> Records:
    if records.time_unit == TICKS:
        if dt is None:
            warn(
                f"{series.source} has times in steps of {records.dt:g} ticks of the instrument's "
                "clock; pass time_scale= with the length of a tick, 1/clockbase"
            )
        return replace(records, dt=dt or records.dt, time_unit=None if dt else TICKS)
    if dt and records.dt and series.dt and not math.isclose(dt, records.dt, rel_tol=1e-3):
        raise InputError(
            f"dt={dt:g}, but {series.source} has times in steps of {records.dt:g}; leave out dt, "
            f"or convert the file's unit with time_scale={dt / series.dt:g}"
        )
    return replace(records, dt=dt or records.dt)


def _are_whole(values: Array) -> bool:
    """But for rounding, as that of a rate written with five digits."""
    parts = (values.ravel()[:1000], values)
    return not any((np.abs(part - part.round()) > 1e-4 * np.abs(part)).any() for part in parts)


def _counts(stored: Array, dt: float, currents: bool, alone: bool, title: str) -> Array:
    """A photocurrent is clicks over Δ. Beside homodyne currents there may be plain counts."""
    if not _are_whole(stored * dt) or not (stored > 0).any():
        return stored
    if currents and (alone or dt < 1 or not _are_whole(stored)):
        return (stored * dt).round()
    if not currents and dt < 1 and np.count_nonzero(stored > 0) > 2:
        warn(f"{title} has only multiples of 1/dt; if it is a photocurrent, pass currents=True")
    return stored


def _per_channel(given: float | Sequence[float], name: str, count: int) -> Array:
    try:
        values = np.broadcast_to(np.asarray(given, dtype=np.float64), count)
    except (TypeError, ValueError):
        values = np.array(math.nan)
    if not np.isfinite(values).all():
        raise InputError(f"{name}={given!r} is not allowed; give one number, or {count}")
    return values


def _require_channels(records: Records, system: System, source: str) -> None:
    count, wanted = records.values.shape[2], system.record_width
    if count != wanted:
        names = f" {list(records.channels[:8])}" if any(records.channels) else ""
        raise InputError(
            f"{source} has {count} channels{names} but the system has {wanted}, one for "
            "each channel with efficiency above 0 and each measurement; choose among them with "
            "channels=, or name the axes with axes="
        )


def check_samples(records: Records, system: System, source: str = "") -> None:
    """Refuse what no detector of the system can have reported, such as half a click."""
    for place, kind in enumerate(detections(system, records.dt or 1.0)):
        kind.check(records.values[..., place].nan_to_num(), _title(records, place, source))


def _title(records: Records, place: int, source: str) -> str:
    name = records.channels[place] if records.channels else ""
    return f"{source}channel {repr(name) if name else place + 1}"


def check_records(
    records: Records, system: System | None, source: str = "", tolerance: float = TOLERANCE
) -> None:
    """Warn of each channel whose noise or mean no state of the system would give."""
    if system is not None:
        check_samples(records, system, source)
    for place, samples in enumerate(records.values.detach().cpu().numpy().transpose(2, 0, 1)):
        title = _title(records, place, source)
        if np.isnan(samples).any() or (system is not None and system.stops):
            samples = samples[np.nan_to_num(samples) != 0][None]  # the shots, end to end
        if system is None:
            if not (samples == samples.round()).all():  # counts, outcomes or a digitiser's steps
                check_noise(samples, title, records.dt)
            continue
        if place >= len(system.monitored):
            continue
        coupling = system.rows[channel := system.monitored[place]]
        is_steered = coupling.varies or coupling.controls or coupling.displaced
        if not kind_of(coupling).is_gaussian or is_steered:
            continue  # the tests of a model cover these
        rate = float(system.rates.detach()[..., channel].mean())
        largest_mean = 2 * rate * norm_bound(system.operators[channel])
        check_noise(samples, title, records.dt, rate, largest_mean, tolerance)
