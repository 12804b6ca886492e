"""Finding the records, their times and their amplitudes among a file's named arrays."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dbctrl.errors import DbctrlWarning, InputError, warn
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
    shot_numbers,
)
from dbctrl.records.cells import bare_name, role_of, stated_order, time_unit
from dbctrl.records.columns import table_series
from dbctrl.records.frame import Frame
from dbctrl.records.names import column_names, shot_labels
from dbctrl.records.oscilloscope import Preamble
from dbctrl.records.series import (
    UNLESS_STOPPED,
    Array,
    Request,
    Series,
    even_period,
    find_named,
    in_periods,
    in_seconds,
    stacked,
    with_all_times,
)
from dbctrl.solvers.memory import require_memory

MAX_NUMBERS = 2**30
RECORD_NAMES = ("records", "record", "values", "increments", "currents", "data")
_INTERVAL = re.compile(
    r"dt|ts|tinterval|xinc|deltat|timestep|period|sampl(e|ing)(interval|period|time)"
)
_RATE = re.compile(r"fs|sampl(e|ing)(rate|freq|frequency)")
_FIRST_TIME = re.compile(r"t[ _]?0|t[ _]?start|start[ _]?time")
_CHANNEL_NAMES = re.compile(r"(ch|channel|column)s?([ _]?(name|label)s?)?|names|labels")
_CONTROL_NAMES = re.compile(r"controls?([ _]?(name|label)s?)?|amplitudes?[ _]?(name|label)s?")
_A_DATE = 1e9  # a first time above this counts the seconds since 1970
_STREAM = {"value", "timestamp"}  # the fields of a stream of Quantum Machines


class Entry(NamedTuple):
    """An array that is not loaded yet, so that its size can be checked first."""

    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]
    load: Callable[[], np.ndarray]
    axes: tuple[str, ...] = ()  # their names, if the file has any
    uneven: str = ""  # how its shots differ in length, if they do

    @classmethod
    def holding(cls, values: np.ndarray, axes: tuple[str, ...] = ()) -> "Entry":
        return cls(values.shape, values.dtype, lambda: values, axes)


@contextlib.contextmanager
def as_input_error(path: Path | str, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, DbctrlWarning):  # which the caller may have made an error
        raise
    except Exception as error:  # On a damaged file these libraries raise errors of every type.
        raise InputError(
            f"{path} is a damaged or incomplete {kind} file ({error}); save or copy it again"
        ) from error


def loaded(entry: Entry, source: str, path: Path | str, kind: str, ragged: bool) -> np.ndarray:
    """The entry's finite numbers, as float64, or complex128 if they have imaginary parts."""
    if entry.uneven and not ragged:
        raise InputError(f"{entry.uneven}; cut all shots to one length, or {UNLESS_STOPPED}")
    if entry.dtype.kind not in "biufcmM":
        raise InputError(f"{source} holds {entry.dtype}; save a rectangular array of numbers")
    count = math.prod(entry.shape)
    if not 0 < count <= MAX_NUMBERS:
        raise InputError(f"{source} must hold from 1 to {MAX_NUMBERS:,} numbers; save it so")
    require_memory({f"split {path} into files of fewer trajectories": 32 * count})
    with as_input_error(path, kind), np.errstate(all="ignore"):
        given = entry.load()
        stored = in_seconds(given) if entry.dtype.kind in "mM" else np.asarray(given)
        values = stored.astype(np.complex128 if stored.dtype.kind == "c" else np.float64)
    faults = {
        "a value that is marked as missing": np.ma.getmask(given),
        "a NaN, an infinity or a missing value": ~np.isfinite(values),
    }
    if ragged:
        values[np.ma.getmaskarray(given)] = np.nan
        faults = {"an infinity": np.isinf(values)}
    for fault, wrong in faults.items():
        if wrong.any():
            index = [int(place) for place in np.argwhere(np.atleast_1d(wrong))[0]]
            raise InputError(
                f"{source} has {fault} at index {index}; mend that sample, or remove its trajectory"
            )
    is_complex = np.iscomplexobj(values) and values.imag[~np.isnan(values)].any()
    return np.where(np.isnan(values), np.nan * 1j, values) if is_complex else values.real


def stated_period(name: str, value: float) -> float | None:
    """The period, if a number of this name gives one, as Ts and sample_rate do."""
    word = re.sub(r"[ _-]", "", bare_name(name))
    if not 0 < value < math.inf:
        return None
    return value if _INTERVAL.fullmatch(word) else 1 / value if _RATE.fullmatch(word) else None


def texts_of(values: np.ndarray) -> list[str]:
    parts = np.ravel(values).tolist()
    return [(p.decode(errors="replace") if isinstance(p, bytes) else str(p)).strip() for p in parts]


def _is_array(name: str, entry: Entry) -> bool:
    return bool(entry.shape) and not (entry.shape == (1,) and is_setting(leaf(name)))


def _is_amplitudes(name: str) -> bool:
    return bare_name(name) == "amplitudes"


def leaf(name: str) -> str:
    return name.rpartition("/")[2]


def is_setting(name: str) -> bool:
    """Whether an attribute or a text of this name says something of the records beside it."""
    bare, patterns = bare_name(name), (_FIRST_TIME, _CHANNEL_NAMES, _CONTROL_NAMES)
    named = any(pattern.fullmatch(bare) for pattern in patterns)
    return named or bare == "dt" or role_of(name) == "trajectory"


def _with_fields(entries: dict[str, Entry]) -> dict[str, Entry]:
    """The fields of a structured array count as arrays of their own."""

    def field(entry: Entry, name: str) -> Entry:
        assert entry.dtype.fields is not None
        kind = entry.dtype.fields[name][0]
        shape = entry.shape + kind.shape
        buffered = name == "value" and len(shape) == 2 and shape[1] > MOST_CHANNELS
        return Entry(shape, kind.base, lambda: entry.load()[name], (SHOT, TIME) * buffered)

    flat = {}
    for name, entry in entries.items():
        stream, _, last = name.rpartition("_")
        name = f"{stream}/timestamp" if last == "timestamps" and stream in entries else name
        if not (fields := entry.dtype.names):
            flat[name] = entry
            continue
        for part in fields:
            own = part == "value" and set(fields) <= _STREAM
            flat |= _with_fields({name if own else f"{name}/{part}": field(entry, part)})
    return flat


class Archive:
    """The arrays of one file, by path. Unnamed axes are [trajectory, period, channel]."""

    def __init__(self, path: Path, kind: str, entries: dict[str, Entry]) -> None:
        self.path, self.kind, self.entries = path, kind, _with_fields(entries)
        self._shots: tuple[str, ...] = ()
        self._ragged = False
        self._texts = {
            name: self.entries.pop(name)
            for name, entry in list(self.entries.items())
            if entry.dtype.kind in "SU" and is_setting(leaf(name)) and leaf(name) != "dt"
        }

    def series(self, request: Request) -> Series:
        self._ragged = request.ragged
        self._join_shots(request)
        if frame := self._long_table(request.dataset):
            alone = request.dataset in self.entries and not self._in(request.dataset)
            return table_series(
                frame, request.choosing(None, [leaf(str(request.dataset))]) if alone else request
            )
        if request.dataset is None or self._in(request.dataset):
            arrays = self._candidates(request.dataset)
            request = self._named_by_the_task(request, arrays)
        names = tuple(channel for channel in request.channels if isinstance(channel, str))
        if len(names) < len(request.channels) or all(name.isdigit() for name in names):
            names = () if not set(names) & set(map(leaf, self.entries)) else names
        if any(_CHANNEL_NAMES.fullmatch(bare_name(leaf(name))) for name in self._texts):
            names = names if set(names) <= {*self.entries, *map(leaf, self.entries)} else ()
        inside = [*map(leaf, self._in(request.dataset))]
        driven = [
            self._named(n, request.dataset if n in inside else None) for n in request.amplitudes
        ]
        parts = [self._named(name, request.dataset) for name in names]
        parts = parts or self._main(request.dataset, driven)
        main = parts[0]
        clock = self._beside(main, lambda name: role_of(name) == "time", arrays_only=True)
        times = None if clock is None else self._load(clock)
        if names or len(parts) > 1:
            values, shown = self._stacked(parts, times, request.axes, names)
        else:
            values, times = self._shaped(main, times, request.axes)
            kind = _CONTROL_NAMES if _is_amplitudes(leaf(main)) else _CHANNEL_NAMES
            shown = self._columns(main, kind, values.shape[2])
        if request.channels and not names:
            places = [find_named(c, shown, self._source(main)) for c in request.channels]
            values, shown = values[..., places], tuple(shown[place] for place in places)
        elif not names and (order := stated_order(list(shown))):
            values, shown = values[..., order], tuple(shown[place] for place in order)

        dt, unit, begins = self._timing(main, clock, times, values.shape)
        applied, controls = self._amplitudes(main, driven, values.shape, request.axes)
        shots = self._labels(main, len(values))
        return Series(values, shown, self._source(main), dt, unit, applied, controls, shots, begins)

    def _long_table(self, dataset: str | None) -> Frame | None:
        """Vectors that hold the shots end to end, as one of them shows by repeating its labels."""
        names = [name for name in self._in(dataset) or self.entries if self.entries[name].shape]
        arrays = {name: self.entries[name] for name in names} | self._texts
        size = max((math.prod(entry.shape) for entry in arrays.values()), default=0)
        vectors = {name: entry for name, entry in arrays.items() if entry.shape == (size,)}
        labels = [name for name in vectors if role_of(leaf(name)) == "trajectory"]
        if len(labels) != 1 or len(vectors) < 2 or not 1 < size <= MAX_NUMBERS:
            return None
        group = labels[0].rpartition("/")[0]
        vectors = {n: entry for n, entry in vectors.items() if n.rpartition("/")[0] == group}
        with as_input_error(self.path, self.kind):
            keys = np.asarray(vectors[labels[0]].load())
            is_signal = keys.dtype.kind in "fc" and (keys != keys.round()).any()
            if is_signal or not 1 < len(np.unique(keys)) <= size / 2:
                return None
            columns = [entry.load() for entry in vectors.values()]
        dt = self._timing(labels[0], None, None, ())[0]
        return Frame(str(self.path), [*map(leaf, vectors)], columns, Preamble(dt))

    def _named_by_the_task(self, request: Request, arrays: list[str]) -> Request:
        """A small array with a channel's name is one of its settings."""
        sizes = {name: math.prod(self.entries[name].shape) for name in arrays}
        named = request.among([leaf(name) for name in arrays])
        largest = max(sizes.values(), default=0)
        small = {leaf(name) for name in arrays if 8 * sizes[name] <= largest}
        return request if small.intersection(named.channels) else named

    def _timing(
        self, main: str, clock: str | None, times: Array | None, shape: tuple[int, ...]
    ) -> tuple[float | None, str | None, Array | None]:
        """The period, its unit, and the first sample's time in periods."""
        step = self._beside(main, lambda name: bare_name(name).split("_")[0] == "dt")
        dt = None if step is None else self._scalar(step)
        first = self._beside(main, lambda name: bool(_FIRST_TIME.fullmatch(bare_name(name))))
        firsts = None
        if times is not None:
            times = with_all_times(self._times(clock or main, times, shape))
            spacing = even_period(times, lambda _, k: f"{self.path}, {clock or main}[{k}]")
            if dt and spacing and not math.isclose(dt, spacing, rel_tol=1e-3):
                raise InputError(
                    f"{self.path} has {step}={dt:g} but {clock} in steps of {spacing:g}; "
                    "remove the wrong one"
                )
            dt, firsts = dt or spacing, times[:, 0]
        elif first and self.entries[first].dtype.kind in "iuf":
            firsts = np.ravel(self.entries[first].load()).astype(np.float64)
            is_time = len(firsts) in (1, *shape[:1]) and (np.abs(firsts) < _A_DATE).all()
            firsts = firsts if is_time else None
        dt, dated = dt or self._other_period(), clock and self.entries[clock].dtype.kind in "mM"
        return dt, "s" if dated else time_unit(leaf(step or clock or "")), in_periods(firsts, dt)

    def _amplitudes(
        self, main: str, wanted: list[str], shape: tuple[int, ...], axes: Sequence[str] | None
    ) -> tuple[Array | None, tuple[str, ...]]:
        """The amplitudes, and the names of their columns."""
        times, stored = np.empty(shape[1]), self._beside(main, _is_amplitudes)
        wanted = wanted or ([stored] if stored else self._amplitudes_in_a_group(main))
        if len(wanted) > 1:
            return self._stacked(wanted, times, None)
        if not wanted:
            return None, ()
        if self.entries[name := wanted[0]].shape == shape[:2] and shape[0] > 1:
            values = arranged(self._load(name), (SHOT, TIME))
        else:
            alike = axes and len(axes) == len(self.entries[name].shape) == 3
            alike = alike and self.entries[name].shape[:2] not in (shape[:2], (1, shape[1]))
            values = Archive._shaped(self, name, times, axes if alike else None)[0]
        return values, self._columns(name, _CONTROL_NAMES, values.shape[2])

    def _amplitudes_in_a_group(self, main: str) -> list[str]:
        """The arrays of a group or a struct called amplitudes, one for each control."""
        groups = {name: name.rpartition("/")[0] for name in self.entries}
        return [
            name
            for name, group in groups.items()
            if _is_amplitudes(leaf(group)) and group not in self.entries
            if self.entries[name].shape and not role_of(leaf(name)) and not main.startswith(group)
            if main.startswith(group.rpartition("/")[0])
        ]

    def _text(
        self, main: str, kind: re.Pattern[str], count: int, nearest: bool = False
    ) -> tuple[str, ...]:
        """The `count` names in a list of texts; if `nearest`, in one that belongs to `main`."""
        texts = {n: e for n, e in self._texts.items() if not nearest or n.startswith(f"{main}/")}
        if found := self._beside(main, lambda n: bool(kind.fullmatch(bare_name(n))), among=texts):
            names = texts_of(texts[found].load())
            names = re.split(r"\s*[,;]\s*", names[0]) if len(names) == 1 < count else names
            return tuple(names) if len(names) == count else ()
        return ()

    def _columns(self, main: str, kind: re.Pattern[str], count: int) -> tuple[str, ...]:
        if names := self._text(main, _CHANNEL_NAMES, count, nearest=True):
            return names
        if self.entries[main].dtype.kind == "c" and (names := self._text(main, kind, count // 2)):
            return column_names(names, [count // len(names)] * len(names))
        return self._text(main, kind, count) or ("",) * count

    def _labels(self, main: str, count: int) -> tuple[str, ...]:
        lists = {n: e for n, e in (self.entries | self._texts).items() if e.shape == (count,)}
        found = self._beside(main, lambda name: role_of(name) == "trajectory", among=lists)
        if found and lists[found].dtype.kind in "iufSU":
            return shot_labels(texts_of(lists[found].load()))
        return self._shots if len(self._shots) == count else ()

    def _other_period(self) -> float | None:
        return None

    def _source(self, name: str) -> str:
        title = "" if self.kind == "NPY" else f" {name!r}"
        return f"{self.path}, array{title} of shape {list(self.entries[name].shape)},"

    def _load(self, name: str) -> np.ndarray:
        return loaded(self.entries[name], self._source(name), self.path, self.kind, self._ragged)

    def _in(self, group: str | None) -> list[str]:
        """The entries of a group or a struct, if there is one of that name."""
        path = (group or "").strip("/") + "/"
        return [name for name in self.entries if name.startswith((path, path.replace(".", "/")))]

    def _named(self, wanted: str | int, group: str | None = None) -> str:
        names = self._in(group) or list(self.entries)
        if isinstance(wanted, str):
            wanted = wanted.lstrip("/")
            spelt = (wanted, wanted.replace(".", "/"), wanted.removesuffix("/value"))
            if exact := [name for name in spelt if name in names]:
                return exact[0]
            streams = [name for name in names if self.entries[name].shape and "/" not in name]
            if wanted == "value" and len(streams) == 1 and "value" not in map(leaf, names):
                return streams[0]
        spelled = names if "/" in str(wanted) else [leaf(name) for name in names]
        return names[find_named(wanted, spelled, str(self.path))]

    def _candidates(self, group: str | None) -> list[str]:
        """All arrays but times, amplitudes and labels; `traces` may be records, not labels."""
        roles = {
            name: None if numbered_shots([leaf(name)]) else role_of(leaf(name))
            for name in self._in(group) or self.entries
            if self.entries[name].shape and bare_name(leaf(name)) not in ("dt", "amplitudes")
            if not _FIRST_TIME.fullmatch(bare_name(leaf(name)))
            if group or not _is_amplitudes(leaf(name.rpartition("/")[0]))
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
        if not (found := numbered_shots(arrays)):
            return
        beside = [n for n in self.entries if n not in arrays and numbered_shots([n])]
        for word in ("amplitudes", "time"):  # each shot may have its own
            own = [n for n in beside if word in (bare_name(leaf(n)), role_of(leaf(n)))]
            if len(own) == len(next(iter(found.values()))) and self.entries[own[0]].shape:
                found, arrays = numbered_shots([*arrays, *own]) or found, [*arrays, *own]
        for name, places in found.items():
            paths = [arrays[place] for place in places]
            parts = [self.entries[path] for path in paths]
            if len(parts) < 2 or len(parts[0].shape) > 2:
                return
            odd = [self._source(p) for p in paths if self.entries[p].shape != parts[0].shape]
            for path in paths:
                del self.entries[path]
            joined, self._shots = paths[0], shot_numbers(paths)
            if leaf(joined) != leaf(paths[1]):
                title = name.split()[-1] if name else "records"
                joined = f"{joined.rpartition('/')[0]}/{title}".lstrip("/")
            self.entries[joined] = Entry(
                (len(parts), *max(part.shape for part in parts)),
                parts[0].dtype,
                lambda parts=parts: stacked([part.load() for part in parts]),  # type: ignore[misc]
                ORDER[: len(parts[0].shape) + 1],
                f"{odd[0]} differs from the first shot's {list(parts[0].shape)}" if odd else "",
            )

    def _main(self, dataset: str | None, driven: Sequence[str]) -> list[str]:
        """The array of records, or one array for each channel."""
        if dataset is not None and (dataset.strip("/") in self.entries or not self._in(dataset)):
            return [self._named(dataset)]
        arrays = [name for name in self._candidates(dataset) if name not in driven]
        arrays = arrays or [name for name in self.entries if _is_amplitudes(leaf(name))]  # alone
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
        self,
        main: str,
        matches: Callable[[str], bool],
        arrays_only: bool = False,
        among: dict[str, Entry] | None = None,
    ) -> str | None:
        """The matching entry nearest to `main`: its attribute, then up through its groups."""
        parts, entries = main.split("/"), self.entries if among is None else among
        others = [n for n, e in entries.items() if n != main]
        others = [n for n in others if not arrays_only or _is_array(n, entries[n])]
        for depth in range(len(parts), -1, -1):
            for name in others:
                if name.split("/")[:-1] == parts[:depth] and matches(leaf(name)):
                    return name
        return None

    def _scalar(self, name: str) -> float:
        value = self._load(name).ravel()
        if len(np.unique(value)) != 1 or np.iscomplexobj(value) or not value[0] > 0:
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

    def _stacked(
        self,
        names: list[str],
        times: Array | None,
        axes: Sequence[str] | None,
        titles: Sequence[str] = (),
    ) -> tuple[Array, tuple[str, ...]]:
        """One array, [period] or [trajectory, period], for each channel; and the columns' names."""
        arrays = [np.atleast_1d(self._load(name)) for name in names]
        roles = self._stated_axes(names[0], axes)
        shapes = {np.atleast_2d(array).shape for array in arrays}
        if len(shapes) > 1 or (arrays[0].ndim > 2 and not roles):
            raise InputError(
                f"{self.path}: {names} have shapes {[list(a.shape) for a in arrays]}; "
                "each must be the same [trajectory, period]"
            )
        roles = roles or ((TIME,) if arrays[0].ndim == 1 else self._channel_axes(names[0], times))
        parts = [arranged(array.reshape(arrays[0].shape), roles) for array in arrays]
        shown = column_names(titles or [*map(leaf, names)], (part.shape[2] for part in parts))
        return np.concatenate(parts, -1), shown

    def _times(self, name: str, times: Array, shape: tuple[int, ...]) -> Array:
        """[trajectory, period], or one row for all."""
        times = np.atleast_2d(np.squeeze(times))
        times = times.T if times.shape == shape[1::-1] != shape[:2] else times
        if np.iscomplexobj(times) or times.ndim > 2 or times.shape[1] - shape[1] not in (0, 1):
            raise InputError(
                f"{self._source(name)} does not give the times of records of shape {list(shape)}; "
                "save a time for each period, or name the records' axes with axes="
            )
        return times


def time_axes(shape: Sequence[int], times: Array | None) -> list[int]:
    """The axes whose length suits the times, which may include the last period's end."""
    if times is None or not times.ndim:
        return []
    count = np.squeeze(times).shape[-1] if times.size > 1 else 1
    exact = [axis for axis, size in enumerate(shape) if size == count]
    return exact or [axis for axis, size in enumerate(shape) if size == count - 1]
