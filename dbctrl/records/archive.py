"""Finding the records, their times and their amplitudes among a file's named arrays."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dbctrl.errors import InputError, warn
from dbctrl.records.axes import (
    MOST_CHANNELS,
    ORDER,
    SHOT,
    TIME,
    arranged,
    axis_role,
    completed,
    numbered_shots,
    one_time,
    require_axes,
)
from dbctrl.records.cells import bare_name, role_of, stated_order, time_unit
from dbctrl.records.series import Array, Choice, Request, Series, even_period, find_named
from dbctrl.solvers.memory import require_memory

MAX_NUMBERS = 2**30
RECORD_NAMES = ("records", "record", "values", "increments", "currents", "data")
_INTERVAL = re.compile(
    r"dt|ts|tinterval|xinc|deltat|timestep|period|sampl(e|ing)(interval|period|time)"
)
_RATE = re.compile(r"fs|sampl(e|ing)(rate|freq|frequency)")


class Entry(NamedTuple):
    """An array that is not loaded yet, so that its size can be checked first."""

    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]
    load: Callable[[], np.ndarray]
    axes: tuple[str, ...] = ()  # their names, if the file has any

    @classmethod
    def holding(cls, values: np.ndarray, axes: tuple[str, ...] = ()) -> "Entry":
        return cls(values.shape, values.dtype, lambda: values, axes)


@contextlib.contextmanager
def as_input_error(path: Path | str, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # On a damaged file these libraries raise errors of every type.
        raise InputError(
            f"{path} is a damaged or incomplete {kind} file ({error}); save or copy it again"
        ) from error


def loaded(entry: Entry, source: str, path: Path | str, kind: str) -> np.ndarray:
    """The entry's finite numbers, as float64, or complex128 if they have imaginary parts."""
    if entry.dtype.kind not in "biufc":
        raise InputError(f"{source} holds {entry.dtype}; save a rectangular array of numbers")
    count = math.prod(entry.shape)
    if not 0 < count <= MAX_NUMBERS:
        raise InputError(f"{source} must hold from 1 to {MAX_NUMBERS:,} numbers; save it so")
    require_memory({f"split {path} into files of fewer trajectories": 32 * count})
    with as_input_error(path, kind), np.errstate(all="ignore"):
        stored = np.asarray(entry.load())
        values = stored.astype(np.complex128 if stored.dtype.kind == "c" else np.float64)
    if not np.isfinite(values).all():
        index = [int(place) for place in np.argwhere(np.atleast_1d(~np.isfinite(values)))[0]]
        raise InputError(
            f"{source} has a NaN or an infinity at index {index}; mend that sample, or "
            "remove its trajectory"
        )
    return values if np.iscomplexobj(values) and values.imag.any() else values.real


def stated_period(name: str, value: float) -> float | None:
    """The period, if a number of this name gives one, as Ts and sample_rate do."""
    word = re.sub(r"[ _-]", "", bare_name(name))
    if not 0 < value < math.inf:
        return None
    return value if _INTERVAL.fullmatch(word) else 1 / value if _RATE.fullmatch(word) else None


def leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _with_fields(entries: dict[str, Entry]) -> dict[str, Entry]:
    """The fields of a structured array count as arrays of their own."""

    def field(entry: Entry, name: str) -> Entry:
        assert entry.dtype.fields is not None
        kind = entry.dtype.fields[name][0]
        return Entry(entry.shape + kind.shape, kind.base, lambda: entry.load()[name])

    plain = {name: entry for name, entry in entries.items() if not entry.dtype.names}
    return plain | {
        f"{name}/{part}": field(entry, part)
        for name, entry in entries.items()
        for part in entry.dtype.names or ()
    }


class Archive:
    """The arrays of one file, by path. Unnamed axes are [trajectory, period, channel]."""

    def __init__(self, path: Path, kind: str, entries: dict[str, Entry]) -> None:
        self.path, self.kind, self.entries = path, kind, _with_fields(entries)

    def series(self, request: Request) -> Series:
        self._join_shots(request)
        names = tuple(channel for channel in request.channels if isinstance(channel, str))
        if len(names) < len(request.channels) or all(name.isdigit() for name in names):
            names = () if not set(names) & set(map(leaf, self.entries)) else names
        parts = [self._named(name, request.dataset) for name in names]
        parts = parts or self._main(request.dataset)
        main = parts[0]
        clock = self._beside(main, lambda name: role_of(name) == "time", arrays_only=True)
        times = None if clock is None else self._load(clock)
        if names or len(parts) > 1:
            values = self._stacked(parts, times, request.axes)
        else:
            values, times = self._shaped(main, times, request.axes)
        shown = names or (tuple(map(leaf, parts)) if len(parts) > 1 else ())
        shown = shown if len(shown) == values.shape[2] else ("",) * values.shape[2]
        if request.channels and not names:
            places = [find_named(c, shown, self._source(main)) for c in request.channels]
            values, shown = values[..., places], tuple(shown[place] for place in places)

        step = self._beside(main, lambda name: bare_name(name).split("_")[0] == "dt")
        dt = None if step is None else self._scalar(step)
        if times is not None:
            spacing = self._period(clock or main, times, values.shape)
            if dt and spacing and not math.isclose(dt, spacing, rel_tol=1e-3):
                raise InputError(
                    f"{self.path} has {step}={dt:g} but {clock} in steps of {spacing:g}; "
                    "remove the wrong one"
                )
            dt = dt or spacing
        applied = self._amplitudes(main, request.amplitudes, values.shape)
        unit = time_unit(leaf(step or clock or ""))
        return Series(values, shown, self._source(main), dt or self._other_period(), unit, applied)

    def _amplitudes(self, main: str, wanted: Choice, shape: tuple[int, ...]) -> Array | None:
        stored = self._beside(main, lambda name: bare_name(name) == "amplitudes")
        if len(wanted) > 1:
            return self._stacked([self._named(name) for name in wanted], np.empty(shape[1]), None)
        if not (name := self._named(wanted[0]) if wanted else stored):
            return None
        if self.entries[name].shape == shape[:2] and shape[0] > 1:
            return arranged(self._load(name), (SHOT, TIME))
        return Archive._shaped(self, name, np.empty(shape[1]), None)[0]

    def _other_period(self) -> float | None:
        return None

    def _source(self, name: str) -> str:
        title = "" if self.kind == "NPY" else f" {name!r}"
        return f"{self.path}, array{title} of shape {list(self.entries[name].shape)},"

    def _load(self, name: str) -> np.ndarray:
        return loaded(self.entries[name], self._source(name), self.path, self.kind)

    def _in(self, group: str | None) -> list[str]:
        """The entries of a group or a struct, if there is one of that name."""
        path = (group or "").strip("/") + "/"
        return [name for name in self.entries if name.startswith((path, path.replace(".", "/")))]

    def _named(self, wanted: str | int, group: str | None = None) -> str:
        names = self._in(group) or list(self.entries)
        if isinstance(wanted, str):
            wanted = wanted.lstrip("/")
            if exact := [n for n in (wanted, wanted.replace(".", "/")) if n in names]:
                return exact[0]
        spelled = names if "/" in str(wanted) else [leaf(name) for name in names]
        return names[find_named(wanted, spelled, str(self.path))]

    def _candidates(self, group: str | None) -> list[str]:
        """All arrays but times, amplitudes and labels; `traces` may be records, not labels."""
        roles = {
            name: None if numbered_shots([leaf(name)]) else role_of(leaf(name))
            for name in self._in(group) or self.entries
            if self.entries[name].shape and bare_name(leaf(name)) not in ("dt", "amplitudes")
        }
        shots = [name for name, role in roles.items() if role == "trajectory"]
        plain = [name for name, role in roles.items() if role is None]
        return plain + [name for name in shots if not plain or len(self.entries[name].shape) > 1]

    def _join_shots(self, request: Request) -> None:
        """Arrays such as shot_1/I, shot_2/I become one array I, with an axis for the shots."""
        arrays = self._candidates(None)
        asked = [str(name) for name in (request.dataset or "", *request.channels)]
        if len(arrays) < 2 or any(numbered_shots([name]) for name in asked):
            return
        for name, places in (numbered_shots(arrays) or {}).items():
            parts = [self.entries[arrays[place]] for place in places]
            if len(parts) < 2 or len(parts[0].shape) > 2:
                return
            if odd := [k for k, part in enumerate(parts) if part.shape != parts[0].shape]:
                raise InputError(
                    f"{self._source(arrays[places[odd[0]]])} differs from the first shot's "
                    f"{list(parts[0].shape)}; cut all shots to one length"
                )
            group = arrays[places[0]].rpartition("/")[0]
            for place in places:
                del self.entries[arrays[place]]
            self.entries[f"{group}/{name.split()[-1] if name else 'records'}".lstrip("/")] = Entry(
                (len(parts), *parts[0].shape),
                parts[0].dtype,
                lambda parts=parts: np.stack([part.load() for part in parts]),  # type: ignore[misc]
                ORDER[: len(parts[0].shape) + 1],
            )

    def _main(self, dataset: str | None) -> list[str]:
        """The array of records, or one array for each channel."""
        if dataset is not None and (dataset.strip("/") in self.entries or not self._in(dataset)):
            return [self._named(dataset)]
        arrays = self._candidates(dataset)
        found = [name for name in arrays if bare_name(leaf(name)) in RECORD_NAMES] or arrays
        numeric = [name for name in found if self.entries[name].dtype.kind in "biufc"] or found
        sizes = [math.prod(self.entries[name].shape) for name in numeric]
        # Settings, and values that come once a shot, are far smaller than the records.
        found = [
            name for name, n in zip(numeric, sizes, strict=True) if 8 * n > max(sizes) or not n
        ]
        if len(found) == 1:
            return found
        alike = len({(self.entries[name].shape, name.rpartition("/")[0]) for name in found}) == 1
        alike &= 0 < len(found) <= MOST_CHANNELS and len(self.entries[found[0]].shape) <= 2
        if alike and (order := stated_order([leaf(name) for name in found])):
            return [found[place] for place in order]
        raise InputError(
            f"{self.path} holds {list(self.entries)[:20]}; name the array of records with "
            "dataset=, or one array for each channel with channels="
        )

    def _beside(
        self, main: str, matches: Callable[[str], bool], arrays_only: bool = False
    ) -> str | None:
        """The matching entry nearest to `main`: its attribute, then up through its groups."""
        parts = main.split("/")
        others = [n for n, e in self.entries.items() if n != main and (e.shape or not arrays_only)]
        for depth in range(len(parts), -1, -1):
            for name in others:
                if name.split("/")[:-1] == parts[:depth] and matches(leaf(name)):
                    return name
        return None

    def _scalar(self, name: str) -> float:
        value = self._load(name).ravel()
        if len(np.unique(value)) != 1 or np.iscomplexobj(value) or value[0] <= 0:
            raise InputError(
                f"{self.path}: {name}={value[:3]} is no period; save a positive number"
            )
        single = self.entries[name].dtype == np.float32
        return float(str(np.float32(value[0]))) if single else float(value[0])

    def _stated_axes(self, name: str, axes: Sequence[str] | None) -> Sequence[str] | None:
        """The roles that the option or the file gives to an array's axes."""
        entry, source = self.entries[name], self._source(name)
        if axes is not None:
            return require_axes(axes, len(entry.shape), source)
        known = one_time([axis_role(axis) for axis in entry.axes], entry.axes)
        return completed(known, entry.shape, source) if any(known) else None

    def _shaped(
        self, name: str, times: Array | None, axes: Sequence[str] | None
    ) -> tuple[Array, Array | None]:
        """An array that holds all channels, and its times."""
        values = self._load(name)
        if roles := self._stated_axes(name, axes):
            return arranged(values, roles), times
        if not 1 <= values.ndim <= 3:
            raise InputError(
                f"{self._source(name)} must be [trajectory, period, channel]; or name its axes "
                "with axes=, as in 'shot,shot,time,channel'"
            )
        if values.ndim == 2 and time_axes(values.shape, times) == [1]:
            return arranged(values, (SHOT, TIME)), times
        if values.ndim > 1 and values.shape[-1] > max(values.shape[-2], MOST_CHANNELS):
            remedy = "its rows are trajectories, pass axes='shot,time'"
            warn(
                f"{self._source(name)} was read as [{'trajectory, ' * (values.ndim - 2)}period, "
                f"channel]; if {remedy if values.ndim == 2 else 'it is not, pass axes='}"
            )
        return arranged(values, (TIME,) if values.ndim == 1 else ORDER[-values.ndim :]), times

    def _channel_axes(self, name: str, times: Array | None) -> Sequence[str]:
        """Those of a matrix that holds one channel."""
        return (TIME, SHOT) if time_axes(self.entries[name].shape, times) == [0] else (SHOT, TIME)

    def _stacked(self, names: list[str], times: Array | None, axes: Sequence[str] | None) -> Array:
        """One array, [period] or [trajectory, period], for each channel."""
        arrays = [np.atleast_1d(self._load(name)) for name in names]
        roles = self._stated_axes(names[0], axes)
        shapes = {np.atleast_2d(array).shape for array in arrays}
        if len(shapes) > 1 or (arrays[0].ndim > 2 and not roles):
            raise InputError(
                f"{self.path}: {names} have shapes {[list(a.shape) for a in arrays]}; "
                "each must be the same [trajectory, period]"
            )
        label = self._beside(names[0], lambda name: role_of(name) == "trajectory")
        if label and arrays[0].ndim == 1 and len(np.unique(self._load(label))) > 1:
            raise InputError(
                f"{self.path} has its trajectories end to end, as {label!r} shows; save each "
                "channel as [trajectory, period]"
            )
        roles = roles or ((TIME,) if arrays[0].ndim == 1 else self._channel_axes(names[0], times))
        return np.concatenate([arranged(a.reshape(arrays[0].shape), roles) for a in arrays], -1)

    def _period(self, name: str, times: Array, shape: tuple[int, ...]) -> float | None:
        times = np.atleast_2d(np.squeeze(times))
        times = times.T if times.shape == shape[1::-1] != shape[:2] else times
        if np.iscomplexobj(times) or times.ndim > 2 or times.shape[1] - shape[1] not in (0, 1):
            raise InputError(
                f"{self._source(name)} does not give the times of records of shape {list(shape)}; "
                "save a time for each period, or name the records' axes with axes="
            )
        return even_period(times, lambda _, period: f"{self.path}, {name}[{period}]")


def time_axes(shape: Sequence[int], times: Array | None) -> list[int]:
    """The axes whose length suits the times, which may include the last period's end."""
    if times is None or not times.ndim:
        return []
    count = np.squeeze(times).shape[-1] if times.size > 1 else 1
    exact = [axis for axis, size in enumerate(shape) if size == count]
    return exact or [axis for axis, size in enumerate(shape) if size == count - 1]
