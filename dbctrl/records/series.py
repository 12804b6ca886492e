"""The numbers of a record file before calibration, and the period that their times imply."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dbctrl.errors import InputError
from dbctrl.records.cells import bare_name, folded, role_of
from dbctrl.records.names import Names, named_channels, named_controls

Array = NDArray[np.float64]
Choice = Sequence[str | int]

TICKS = "ticks"  # as the unit of times that count the cycles of an unknown clock
UNLESS_STOPPED = "if they stop early, give the task its stop, or pass ragged=True"

_TELLING = 10**5  # values that are enough to show a pattern
_JITTER, _MOST_ROUNDING = 1e-3, 0.05  # shares of a period by which a time may be off


@dataclass(frozen=True)
class Request:
    """What to take from a file. The fields are the arguments of `read_records`.

    `fewest` columns of a table stay channels, however much they look like trajectory labels.
    `known` are the task's names. Time tags are counted in bins of `dt`, in the file's unit.
    If shots may be `ragged`, a missing value is read as NaN, and short shots are filled up with it.
    """

    channels: Choice = ()
    amplitudes: Choice = ()
    dataset: str | None = None
    axes: tuple[str, ...] | None = None
    encoding: str | None = None
    decimal: str | None = None
    fewest: int = 1
    known: Names = Names()
    dt: float | None = None
    ragged: bool = False

    def among(self, names: Sequence[str]) -> "Request":
        """With the task's channels and controls chosen, if a file's `names` hold them all."""
        asked = (*self.channels, *self.amplitudes)
        if not any(self.known) or not all(name in names for name in asked):
            return self
        free = [name for name in names if name not in asked]
        channels = self.channels or named_channels(self.known.channels, free)
        free = [name for name in free if name not in channels]
        driven = named_controls(self.known.controls, free)
        others = [name for name in free if name not in driven and not role_of(name)]
        driven = driven if channels or others else []
        return replace(self, channels=channels, amplitudes=self.amplitudes or driven)

    def choosing(self, dataset: str | None, channels: Choice | None = None) -> "Request":
        return replace(
            self, dataset=dataset, channels=self.channels if channels is None else channels
        )


@dataclass(frozen=True)
class Series:
    """`values` and `amplitudes` are [trajectory, period, column]; `source` is for messages.

    Attributes:
        controls: the names of the amplitudes' columns.
        shots: the labels of the trajectories.
        begins: the time of each trajectory's first sample, or of all, in periods.
        chosen: the options, "channels" and "amplitudes", by which the user has set an order.
        are_counts: whether the values are counts of time tags, to which no calibration applies.
    """

    values: Array
    names: tuple[str, ...]
    source: str
    dt: float | None = None
    time_unit: str | None = None
    amplitudes: Array | None = None
    controls: tuple[str, ...] = ()
    shots: tuple[str, ...] = ()
    begins: Array | None = None
    chosen: tuple[str, ...] = ()
    are_counts: bool = False


def find_named(wanted: str | int, names: Sequence[str], source: str) -> int:
    """The place of a name, whatever its case and unit. A number is a place, counted from 0."""
    if not isinstance(wanted, str):
        found = [place for place in range(len(names)) if place == wanted]
    else:
        spellings: list[Callable[[str], str]] = [str, folded]
        if "," not in wanted.partition("(")[0]:  # "I,Q" is no I with the unit Q
            spellings.append(bare_name)
        matches = (
            [place for place, name in enumerate(names) if spell(name) == spell(wanted)]
            for spell in spellings
        )
        found = next(filter(None, matches), [])
        if not found and wanted.isascii() and wanted.isdigit():
            return find_named(int(wanted), names, source)
    if len(found) != 1:
        listed = ", ".join(repr(name or place) for place, name in enumerate(names[:20]))
        amount = "more than one" if found else "nothing"
        raise InputError(f"{source} has {amount} named {wanted!r}; choose from {listed}")
    return found[0]


def rises_evenly(values: Array) -> bool:
    """Whether most steps are the same and positive, as no noisy record's are."""
    if len(values) < 3:
        return False
    with np.errstate(all="ignore"):
        steps = np.diff(values[:_TELLING])
        usual = np.quantile(steps, 0.5, method="higher")
        return bool(usual > 0 and np.mean(np.abs(steps - usual) < 0.05 * usual) > 0.6)


def even_period(times: Array, where: Callable[[int, int], str]) -> float | None:
    """The step of times [trajectory, period], which may be off only by their rounding."""
    if times.shape[1] < 2:
        return None
    with np.errstate(all="ignore"):
        steps = np.diff(times)
        usual = float(np.quantile(steps, 0.5, method="lower"))
        rounding = max(_last_digit(times), 1e-5 * np.abs(times).max(), _JITTER * usual)
        slack = min(1.01 * rounding, _MOST_ROUNDING * usual)
        wrong = ~((steps > 0) & (np.abs(steps - usual) <= 2 * abs(slack)))
        count = steps.shape[1]
        del steps
        period = float((times[:, -1] - times[:, 0]).mean()) / count
        drift = times - times[:, :1]
        drift -= period * np.arange(count + 1)
        np.abs(drift, out=drift)
        single = 1e-7 if (times.astype(np.float32) == times).all() else 0.0
    if not wrong.any() and not drift.max() <= slack:
        wrong = ~(drift[:, 1:] < drift.max())
    if wrong.any():
        trajectory, step = map(int, np.argwhere(wrong)[0])
        before, time = times[trajectory, step : step + 2]
        remedy = (
            f"the usual step is {usual:.6g}: fill the gap, or save evenly spaced times in full"
            if time > before
            else "times must rise; if a new trajectory starts here, add a trajectory column"
        )
        raise InputError(
            f"{where(trajectory, step + 1)}: uneven times, {time:.10g} follows {before:.10g}; "
            f"{remedy}"
        )
    return shortest_decimal(period, max(2 * float(drift.max()) / count, single * period))


def with_all_times(times: Array) -> Array:
    """Times [trajectory, period] that run on, as the longest shot's do, where a shot has ended."""
    if not (missing := np.isnan(times)).any():
        return times
    longest = missing.sum(1).argmin()
    count = max(int((~missing[longest]).sum()), 1)
    times, missing, model = times[:, :count], missing[:, :count], times[longest, :count]
    return np.where(missing, np.nan_to_num(times[:, :1] - model[0]) + model, times)


def stacked(shots: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays along a new first axis, with a mask over what the smaller ones lack."""
    if len({shot.shape for shot in shots}) == 1:
        return np.ma.stack(shots)
    depth = max(shot.ndim for shot in shots)
    shots = [shot.reshape((1,) * (depth - shot.ndim) + shot.shape) for shot in shots]
    shape = np.max([shot.shape for shot in shots], 0)
    joined = np.ma.masked_array(np.zeros((len(shots), *shape), np.result_type(*shots)), True)
    for row, shot in zip(joined, shots, strict=True):
        row[tuple(map(slice, shot.shape))] = shot
    return joined


def by_shot(order: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The places of a flat list's samples, [shot, period], with −1 after a shot's end."""
    places = np.full((len(lengths), lengths.max()), -1, order.dtype)
    places[np.arange(lengths.max()) < lengths[:, None]] = order
    return places


def at_places(values: Array, places: np.ndarray) -> Array:
    """With NaN at the place −1."""
    found = values[places]
    found[places < 0] = np.nan
    return found


def in_periods(first_times: Array | float | None, period: float | None) -> Array | None:
    return None if first_times is None or not period else np.atleast_1d(first_times) / period


def in_seconds(times: np.ndarray) -> Array:
    """Of NumPy's durations, or of its dates since the first. NaT becomes NaN."""
    origin = times.flat[0] if times.dtype.kind == "M" and times.size else np.timedelta64(0, "s")
    seconds: Array = (times - origin) / np.timedelta64(1, "s")
    return seconds


def shortest_decimal(value: float, uncertainty: float = 0.0) -> float:
    """The number with the fewest digits that `value` may stand for."""
    allowed = max(uncertainty, 1e-13 * abs(value))
    candidates = (float(f"{value:.{digits}e}") for digits in range(17))
    return next((short for short in candidates if abs(short - value) <= allowed), value)


def _last_digit(times: Array) -> float:
    """The place value of the last digit with which the times were written."""
    sample = times.ravel()[:1000]
    top = np.floor(np.log10(np.abs(sample).max()))
    for place in 10.0 ** (top - np.arange(10)):
        if np.abs(sample / place - np.round(sample / place)).max() < 1e-4:
            return float(place) if place < _MOST_ROUNDING * np.ptp(sample[:2]) else 0.0
    return 0.0
