"""Records with named axes: xarray's objects, and so netCDF, Quantify's and QCoDeS's data sets."""

import math
import numbers
import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dbctrl.errors import InputError, import_extra, warn
from dbctrl.records.archive import RECORD_NAMES, Entry, loaded, stated_period, texts_of
from dbctrl.records.axes import (
    CHANNEL,
    MOST_CHANNELS,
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
from dbctrl.records.missing import masked_after_unpacking
from dbctrl.records.names import column_names, shot_labels
from dbctrl.records.series import (
    UNLESS_STOPPED,
    Array,
    Request,
    Series,
    at_places,
    by_shot,
    even_period,
    find_named,
    in_periods,
    with_all_times,
)

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


def labelled_series(data: "Dataset | DataArray", path: str, request: Request) -> Series:
    """`path` stands for the data in messages."""
    xarray = import_extra("xarray", "netcdf")
    if isinstance(data, xarray.DataArray):
        data = data.to_dataset(name="records" if data.name in (None, *data.coords) else data.name)
    foreign = [name for name, v in data.variables.items() if not isinstance(v.dtype, np.dtype)]
    data = data.assign({name: (data[name].dims, _plain(data[name])) for name in foreign})
    decoded = xarray.decode_cf(data, decode_times=False, decode_timedelta=False)
    return _Labelled(_with_coordinates(_as_acquired(decoded, path)), path, request).series()


def _plain(array: "DataArray") -> np.ndarray:
    """One of pandas' own types as NumPy's, with NaN for NA."""
    kind = {"M": "datetime64[ns]", "O": object}.get(array.dtype.kind, float)
    values: np.ndarray = array.to_series().to_numpy(kind)
    return values


def _as_acquired(data: "Dataset", path: str) -> "Dataset":
    """Quantify's scheduler gives each channel axes of its own: acq_index_0 and trace_index_0."""
    arrays = {}
    for name, array in data.data_vars.items():
        own = {
            str(axis).partition("_index")[0]: axis for axis in array.dims if "_index" in str(axis)
        }
        if "acq" not in own:
            return data
        if str(array.attrs.get("acq_protocol")).strip('"') == "TimetagTrace":
            raise InputError(f"{path} holds Quantify's time tags; save their counts in each period")
        roles = {"acq": "shot", "trace": "sample"} if "trace" in own else {"acq": "sample"}
        arrays[name] = array.rename({own[key]: role for key, role in roles.items()})
    if len({array.shape for array in arrays.values()}) != 1:  # then one of them is to be chosen
        arrays = {
            name: array.rename({axis: f"{axis} {place}" for axis in array.dims})
            for place, (name, array) in enumerate(arrays.items())
        }
    return type(data)(arrays, attrs=data.attrs) if arrays else data


def _title(array: "DataArray") -> str:
    """Quantify calls its variables x0, y0, y1, and keeps their names as attributes."""
    name = str(array.name)
    if re.fullmatch(r"[xy]\d+", name):
        return str(array.attrs.get("name") or array.attrs.get("long_name") or name).strip('"')
    return name


def _unit(array: "DataArray") -> str:
    if array.dtype.kind in "mM":
        return "s"
    return str(array.attrs.get("units") or array.attrs.get("unit") or "").partition(" since ")[0]


def _role(array: "DataArray") -> str | None:
    names = [_title(array), *(str(array.attrs.get(key, "")) for key in ("long_name", "label"))]
    if role := next(filter(None, map(axis_role, names)), axis_role("", _unit(array))):
        return role
    return CHANNEL if array.dtype.kind in "OSU" and array.size <= MOST_CHANNELS else None


def _with_coordinates(data: "Dataset") -> "Dataset":
    """Times and shot numbers as coordinates, also those that were gathered into one index."""
    for name, index in list(data.coords.items()):
        if gathered := str(index.attrs.get("compress", "")).split():  # CF's rule, as in QCoDeS
            places = np.unravel_index(index.values, [data.sizes[axis] for axis in gathered])
            spread = {
                axis: (name, data[axis].values[place], data[axis].attrs)
                for axis, place in zip(gathered, places, strict=True)
            }
            data = data.drop_vars([name, *gathered]).assign_coords(spread)
    settings = [
        name
        for name, array in data.data_vars.items()
        if re.fullmatch(r"x\d+", str(name)) and "y0" in data
        or role_of(_title(array)) and array.ndim == 1 and not numbered_shots([_title(array)])
    ]  # fmt: skip
    return data.set_coords(settings)


class _Labelled:
    def __init__(self, data: "Dataset", path: str, request: Request) -> None:
        self.data, self.path, self.request = data, path, request
        self.arrays = [a for a in data.data_vars.values() if a.ndim and a.dtype.kind in "biufc"]
        if request.dataset is None:
            largest = max((array.size for array in self.arrays), default=0)
            named = request.among([_title(array) for array in self.arrays])
            small = {_title(array) for array in self.arrays if array.size < largest}
            self.request = request if small.intersection(named.channels) else named

    def series(self) -> Series:
        request = self.request
        driven = [self._named(name) for name in request.amplitudes]
        if not driven and len(self.arrays) > 1:
            driven = [array for array in self.arrays if bare_name(_title(array)) == "amplitudes"]
        arrays, picked = self._records({array.name for array in driven})
        first = arrays[0]
        shape = ", ".join(f"{axis}: {size}" for axis, size in first.sizes.items())
        source = f"{self.path}, array {_title(first)!r} ({shape}),"
        if any(set(array.dims) != set(first.dims) for array in arrays):
            raise InputError(
                f"{self.path}: {[_title(a) for a in arrays]} have different axes; choose arrays "
                "that were measured together, with channels="
            )
        roles = self._roles(first, source)
        clock = self._clock(first, roles)
        places = self._grid(first, roles, clock, source)

        def gathered(array: "DataArray") -> Array:
            mine = [roles.get(axis, CHANNEL) for axis in array.dims]
            values = arranged(self._load(array), mine)
            return values if places is None else at_places(values[0], places)

        parts = [gathered(array.transpose(*first.dims)) for array in arrays]
        shots = numbered_shots([_title(array) for array in arrays]) if len(arrays) > 1 else None
        labels = self._shot_labels(first, roles, places)
        if shots:
            parts = [np.concatenate([parts[place] for place in group]) for group in shots.values()]
            labels = shot_numbers([_title(arrays[place]) for place in next(iter(shots.values()))])
        values = np.concatenate(parts, -1)
        names = column_names([*shots], (part.shape[2] for part in parts)) if shots else ()
        names = names or self._column_names(arrays, parts, roles)
        order = [find_named(name, names, source) for name in request.channels if not picked]
        if not picked and (order := order or stated_order(list(names)) or []):
            values, names = values[..., order], tuple(names[place] for place in order)
        dt, unit, begins = self._period(first, clock, roles, places)
        applied = [gathered(array) for array in driven]
        return Series(
            values,
            names,
            source,
            dt,
            unit,
            np.concatenate(applied, -1) if driven else None,
            self._column_names(driven, applied, roles),
            labels if len(labels) == len(values) else (),
            begins if begins is None or len(begins) in (1, len(values)) else begins[:1],
        )

    def _load(self, array: "DataArray") -> np.ndarray:
        def load() -> np.ndarray:
            return masked_after_unpacking(array.values, array.attrs, array.encoding)

        entry = Entry(array.shape, array.dtype, load)
        return loaded(
            entry,
            f"{self.path}, array {_title(array)!r},",
            self.path,
            "netCDF",
            self.request.ragged,
        )

    def _named(self, wanted: str | int) -> "DataArray":
        keys = [str(array.name) for array in self.arrays]
        titles = [_title(array) for array in self.arrays]
        return self.arrays[find_named(wanted, keys if wanted in keys else titles, self.path)]

    def _records(self, driven: set[Hashable]) -> tuple[list["DataArray"], bool]:
        """The arrays of records, and whether `channels=` has picked them."""
        if self.request.dataset is not None:
            return [self._named(self.request.dataset)], False
        arrays = [array for array in self.arrays if array.name not in driven]
        if not arrays:
            raise InputError(f"{self.path} holds no array of numbers; export the records again")
        wanted = self.request.channels
        if wanted and all(isinstance(name, str) for name in wanted):
            try:
                return [self._named(name) for name in wanted], True
            except InputError:
                if len(arrays) > 1 and all(array.ndim < 3 for array in arrays):
                    raise  # otherwise they may be labels along an axis
        arrays = [a for a in arrays if bare_name(_title(a)) in RECORD_NAMES] or arrays
        largest = max(arrays, key=lambda array: array.size)
        arrays = [a for a in arrays if not set(a.dims) < set(largest.dims)]  # as one value a shot
        titles = [_title(array) for array in arrays]
        if len(arrays) > 1 and not (wanted or stated_order(titles) or numbered_shots(titles)):
            warn(f"{self.path}: {titles} were read as channels; choose among them with channels=")
        return arrays, False

    def _along(self, array: "DataArray", axis: Hashable) -> list["DataArray"]:
        """The coordinates of one axis, but for an index that only gathers others."""
        along = [c for c in array.coords.values() if c.dims == (axis,)]
        return [c for c in along if c.name != axis or len(along) == 1 or c.dtype.kind != "O"]

    def _roles(self, array: "DataArray", source: str) -> dict[Hashable, str]:
        if self.request.axes is not None:
            roles = require_axes(self.request.axes, array.ndim, source)
            return dict(zip(array.dims, roles, strict=True))
        known = []
        for axis in array.dims:
            labelled = [_role(coordinate) for coordinate in self._along(array, axis)]
            own = axis_role(str(axis)) or (TIME if TIME in labelled else None)
            known.append(own or next(filter(None, labelled), None))
        known = one_time(known, [str(axis) for axis in array.dims])
        if array.ndim == 1:
            known = [TIME]
        elif array.ndim == 3 and not any(known) and array.shape[2] <= MOST_CHANNELS:
            known = [SHOT, TIME, CHANNEL]
        elif len(self.arrays) > 1 and array.ndim == 2 and known.count(None) == 1 and TIME in known:
            known[known.index(None)] = SHOT  # the arrays are the channels
        return dict(zip(array.dims, completed(known, array.shape, source), strict=True))

    def _clock(self, array: "DataArray", roles: dict[Hashable, str]) -> "DataArray | None":
        axis = next(axis for axis, role in roles.items() if role == TIME)
        along = [c for c in array.coords.values() if axis in c.dims and c.dtype.kind in "iufmM"]
        timed = [c for c in along if _role(c) == TIME]
        timed.sort(key=lambda c: c.dtype.kind in "iu")  # whole numbers may only count the samples
        timed.sort(key=lambda c: not (time_unit(_unit(c)) or role_of(_title(c)) == "time"))
        unnamed = [c for c in along if _role(c) is None and c.dtype.kind == "f"]
        return timed[0] if timed else unnamed[0] if len(unnamed) == 1 else None

    def _grid(
        self, array: "DataArray", roles: dict[Hashable, str], clock: "DataArray | None", source: str
    ) -> np.ndarray | None:
        """For a sweep that is laid out flat, the place of each point, [shot, time]."""
        if array.ndim > 1:
            return None
        name = None if clock is None else clock.name
        settings = [c for c in self._along(array, array.dims[0]) if c.name != name]
        settings = [c for c in settings if 1 < len(np.unique(c.values)) < array.size]
        if not settings:
            return None
        if clock is None and not all(_role(c) == SHOT for c in settings):
            raise InputError(
                f"{source} sweeps {[_title(c) for c in settings]}, and none is known as the time; "
                "name one of them time, or give it the unit s"
            )
        settings = [c for c in settings if _role(c) != TIME]  # a second count of the samples
        if unclear := [_title(c) for c in settings if _role(c) != SHOT]:
            warn(f"{source} sweeps {unclear}; each value was taken for a shot of its own")
        codes = [np.unique(c.values, return_inverse=True)[1] for c in settings]
        labels = np.unique(np.stack(codes, 1), axis=0, return_inverse=True)[1].ravel()
        if len(set(lengths := np.bincount(labels).tolist())) > 1 and not self.request.ragged:
            raise InputError(
                f"{source} has shots of {min(lengths)} to {max(lengths)} samples; remove those "
                f"that are incomplete, or {UNLESS_STOPPED}"
            )
        keys = [labels] if clock is None else [self._load(clock).real, labels]
        return by_shot(np.lexsort(keys), np.array(lengths))

    def _column_names(
        self, arrays: Sequence["DataArray"], parts: Sequence[Array], roles: dict[Hashable, str]
    ) -> tuple[str, ...]:
        """The arrays' names, or the labels along their axis of channels, or both."""
        names, widths = [], []
        for array, part in zip(arrays, parts, strict=True):
            axes = [axis for axis in array.dims if roles.get(axis, CHANNEL) == CHANNEL]
            along = self._along(array, axes[0]) if len(axes) == 1 else []
            along = [c for c in along if c.size > 1 or len(arrays) == 1]
            along.sort(key=lambda coordinate: coordinate.dtype.kind not in "OSU")
            own = texts_of(along[0].values) if along else [_title(array)]
            names += [f"{n} {_title(array)}" for n in own] if along and arrays[1:] else own
            widths += [part.shape[2] // len(own)] * len(own)
        return column_names(names, widths)

    def _shot_labels(
        self, array: "DataArray", roles: dict[Hashable, str], places: np.ndarray | None
    ) -> tuple[str, ...]:
        axes = [axis for axis in array.dims if roles[axis] == SHOT or places is not None]
        along = self._along(array, axes[0]) if len(axes) == 1 else []
        along = [c for c in along if _role(c) == SHOT or places is None and c.name == axes[0]]
        rows = slice(None) if places is None else places[:, 0]
        return shot_labels(texts_of(along[0].values[rows])) if along else ()

    def _period(
        self,
        array: "DataArray",
        clock: "DataArray | None",
        roles: dict[Hashable, str],
        places: np.ndarray | None,
    ) -> tuple[float | None, str | None, Array | None]:
        """The period, its unit, and the first sample's time in periods."""
        begins = None
        if clock is not None:
            times = arranged(self._load(clock).real, [roles[axis] for axis in clock.dims])[..., 0]
            times = with_all_times(times if places is None else at_places(times[0], places))
            step = even_period(times, lambda _, k: f"{self.path}, {_title(clock)}[{k}]")
            unit = time_unit(_unit(clock)) or time_unit(_title(clock))
            begins = in_periods(times[:, 0], step)
            if step != 1 or unit:  # else it only numbers the samples
                return step, unit, begins
        scalars = {n: v.values for n, v in self.data.variables.items() if v.size == 1}
        for name, given in [*array.attrs.items(), *self.data.attrs.items(), *scalars.items()]:
            value = np.ravel(given)[0] if np.size(given) == 1 else None
            if isinstance(value, numbers.Real) and 0 < float(value) < math.inf:
                if bare_name(str(name)).split("_")[0] == "dt":
                    return float(str(value)), time_unit(str(name)), begins
                if dt := stated_period(str(name), float(str(value))):
                    return dt, None, begins
        return None, None, begins
