"""Records with named axes: xarray's objects, and so netCDF, Quantify's and QCoDeS's data sets."""

import math
import numbers
import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dbctrl.errors import InputError, import_extra, warn
from dbctrl.records.archive import RECORD_NAMES, Entry, loaded, stated_period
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
)
from dbctrl.records.cells import bare_name, role_of, stated_order, time_unit
from dbctrl.records.series import Array, Request, Series, even_period, find_named

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


def labelled_series(data: "Dataset | DataArray", path: str, request: Request) -> Series:
    """`path` stands for the data in messages."""
    xarray = import_extra("xarray", "netcdf")
    if isinstance(data, xarray.DataArray):
        data = data.to_dataset(name="records" if data.name in (None, *data.coords) else data.name)
    decoded = xarray.decode_cf(data, decode_times=False, decode_timedelta=False)
    return _Labelled(_with_coordinates(decoded), path, request).series()


def _title(array: "DataArray") -> str:
    """Quantify calls its variables x0, y0, y1, and keeps their names as attributes."""
    name = str(array.name)
    if re.fullmatch(r"[xy]\d+", name):
        return str(array.attrs.get("name") or array.attrs.get("long_name") or name)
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

    def series(self) -> Series:
        request = self.request
        driven = [self._named(name) for name in request.amplitudes]
        driven = driven or [a for a in self.arrays if bare_name(_title(a)) == "amplitudes"]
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
            return values if places is None else values[0][places]

        parts = [gathered(array.transpose(*first.dims)) for array in arrays]
        shots = numbered_shots([_title(array) for array in arrays]) if len(arrays) > 1 else None
        if shots:
            parts = [np.concatenate([parts[place] for place in group]) for group in shots.values()]
        values = np.concatenate(parts, -1)
        names = list(shots or self._channel_names(arrays, roles))
        names = names if len(names) == values.shape[2] else [""] * values.shape[2]
        order = [find_named(name, names, source) for name in request.channels if not picked]
        if not picked and (order := order or stated_order(names) or []):
            values, names = values[..., order], [names[place] for place in order]
        dt, unit = self._period(first, clock, roles, places)
        applied = np.concatenate([gathered(array) for array in driven], -1) if driven else None
        return Series(values, tuple(names), source, dt, unit, applied)

    def _load(self, array: "DataArray") -> np.ndarray:
        entry = Entry(array.shape, array.dtype, lambda: array.values)
        return loaded(entry, f"{self.path}, array {_title(array)!r},", self.path, "netCDF")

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
        timed.sort(key=lambda c: not (time_unit(_unit(c)) or role_of(_title(c)) == "time"))
        unnamed = [c for c in along if _role(c) is None and c.dtype.kind == "f"]
        return timed[0] if timed else unnamed[0] if len(unnamed) == 1 else None

    def _times(self, clock: "DataArray") -> Array:
        if clock.dtype.kind not in "mM":
            return self._load(clock).real
        seconds: Array = (clock.values - clock.values.flat[0]) / np.timedelta64(1, "s")
        return seconds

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
        if len(set(lengths := np.bincount(labels).tolist())) > 1:
            raise InputError(
                f"{source} has shots of {min(lengths)} to {max(lengths)} samples; remove those "
                "that are incomplete"
            )
        keys = [labels] if clock is None else [self._times(clock), labels]
        return np.lexsort(keys).reshape(len(lengths), -1)

    def _channel_names(
        self, arrays: Sequence["DataArray"], roles: dict[Hashable, str]
    ) -> list[str]:
        axes = [axis for axis, role in roles.items() if role == CHANNEL]
        if len(arrays) == 1 and len(axes) == 1 and (along := self._along(arrays[0], axes[0])):
            labels = along[0].values.tolist()
            return [n.decode(errors="replace") if isinstance(n, bytes) else str(n) for n in labels]
        return [_title(array) for array in arrays]

    def _period(
        self,
        array: "DataArray",
        clock: "DataArray | None",
        roles: dict[Hashable, str],
        places: np.ndarray | None,
    ) -> tuple[float | None, str | None]:
        if clock is not None:
            times = arranged(self._times(clock), [roles[axis] for axis in clock.dims])[..., 0]
            times = times if places is None else times[0][places]
            step = even_period(times, lambda _, k: f"{self.path}, {_title(clock)}[{k}]")
            unit = time_unit(_unit(clock)) or time_unit(_title(clock))
            if step != 1 or unit:  # else it only numbers the samples
                return step, unit
        scalars = {n: v.values for n, v in self.data.variables.items() if v.size == 1}
        for name, given in [*array.attrs.items(), *self.data.attrs.items(), *scalars.items()]:
            value = np.ravel(given)[0] if np.size(given) == 1 else None
            if isinstance(value, numbers.Real) and 0 < float(value) < math.inf:
                if bare_name(str(name)).split("_")[0] == "dt":
                    return float(str(value)), time_unit(str(name))
                if dt := stated_period(str(name), float(str(value))):
                    return dt, None
        return None, None
