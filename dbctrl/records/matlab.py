"""Records in MATLAB files: version 7.3, which is HDF5, and the earlier ones, which SciPy reads."""

import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dbctrl.errors import InputError, import_extra, warn
from dbctrl.records.archive import (
    Archive,
    Entry,
    as_input_error,
    is_setting,
    leaf,
    stated_period,
    time_axes,
)
from dbctrl.records.axes import (
    CHANNEL,
    MOST_CHANNELS,
    ORDER,
    SHOT,
    TIME,
    arranged,
    axis_role,
    completed,
    warn_of_guess,
)
from dbctrl.records.cells import role_of
from dbctrl.records.labone import demodulators, labone_series
from dbctrl.records.series import Array, Request, Series, rises_evenly, stacked
from dbctrl.solvers.memory import require_memory

if TYPE_CHECKING:
    import h5py

_NUMERIC = (b"double", b"single", b"logical", b"int", b"uint")
_DEEPEST = 16  # structs within structs

_Entries = Iterator[tuple[str, Entry]]


def matlab5_series(path: Path, request: Request) -> Series:
    import scipy.io

    with as_input_error(path, "MATLAB"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", 'Duplicate variable name "None"')  # of objects
        try:
            count = sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(path, appendmat=False))
        except TypeError:  # it cannot list a string, a date or a table, which loadmat passes over
            count = path.stat().st_size // 8
        require_memory({f"split {path} into files of fewer trajectories": 32 * count})
        variables = scipy.io.loadmat(path, appendmat=False)
        entries = {
            name: entry
            for key, value in variables.items()
            if not key.startswith("__")
            for name, entry in _from_scipy(key, value)
        }
    opaque = [v for v in variables.values() if isinstance(v, scipy.io.matlab.MatlabOpaque)]
    objects = {_decoded(value[0][0]): _decoded(value[0][2]) for value in opaque}
    return _series(path, entries, objects, request)


def _decoded(text: object) -> str:
    return text.decode(errors="replace") if isinstance(text, bytes) else str(text)


def _series(
    path: Path, entries: dict[str, Entry], objects: dict[str, str], request: Request
) -> Series:
    """`objects` are the classes of the variables that only MATLAB can read."""
    if demodulators(entries):
        return labone_series(path, "MATLAB", entries, request)
    if objects and not any(entry.shape for entry in entries.values()):
        name, kind = objects.popitem()
        raise InputError(
            f"{path} holds no array, and {name!r} is a MATLAB {kind}, which only MATLAB reads; "
            "save plain arrays, or use writetable or parquetwrite"
        )
    series = _Workspace(path, "MATLAB", entries).series(request)
    if series.dt is None and (clocks := [name for name in objects if role_of(name) == "time"]):
        warn(
            f"{path}: {clocks[0]!r} is a MATLAB {objects[clocks[0]]} and was not read; save it in "
            "seconds, or pass dt="
        )
    return series


def matlab73_series(path: Path, request: Request) -> Series:
    with as_input_error(path, "MATLAB"), import_extra("h5py", "hdf5").File(path, "r") as file:
        entries = {
            name: entry
            for key in file
            if not key.startswith("#")
            for name, entry in _from_hdf5(key, file[key])
        }
        opaque = [key for key in file if "MATLAB_object_decode" in file[key].attrs]
        objects = {key: _decoded(file[key].attrs.get("MATLAB_class", "object")) for key in opaque}
        return _series(path, entries, objects, request)


def _trimmed(shape: Sequence[int]) -> tuple[int, ...]:
    """MATLAB has no numbers and no vectors, only matrices of one row or column."""
    return tuple(size for size in shape if size != 1) if len(shape) == 2 else tuple(shape)


def _from_scipy(name: str, value: np.ndarray) -> _Entries:
    if type(value) is not np.ndarray or not value.size or name.count("/") > _DEEPEST:
        return  # a sparse matrix, a function or an object
    if value.dtype.names and leaf(name) == "demods" and "sample" in value.dtype.names:
        for place, cell in enumerate(value["sample"].ravel("F")):  # LabOne's run side by side
            yield from _from_scipy(f"{name}/{place}/sample", cell)
    elif value.dtype.kind == "U":
        yield from _text(name, value.ravel())
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _from_scipy(f"{name}/{field}", value[field])
    elif value.dtype.kind == "O":
        yield from _joined([dict(_from_scipy(name, cell)) for cell in value.ravel("F")])
    elif value.dtype.kind in "biufc":
        yield name, Entry.holding(value.reshape(_trimmed(value.shape)))


def _text(name: str, lines: np.ndarray) -> _Entries:
    """Names of channels, controls or shots: one in each row, each cell or each struct."""
    if leaf(name) in ("name", "label") and axis_role(leaf(name.rpartition("/")[0])) == CHANNEL:
        name += "s"
    if is_setting(leaf(name)) and leaf(name) != "dt":
        yield name, Entry.holding(lines if len(lines) > 1 else lines.reshape(()))


def _from_hdf5(name: str, node: "h5py.HLObject") -> _Entries:
    kind = bytes(np.bytes_(node.attrs.get("MATLAB_class", b"double")))
    if (
        node.attrs.get("MATLAB_empty")
        or "MATLAB_sparse" in node.attrs
        or name.count("/") > _DEEPEST
    ):
        return
    if hasattr(node, "keys"):
        for field in node:
            yield from _from_hdf5(f"{name}/{field}", node[field])
    elif node.dtype.kind == "O":  # a cell array, or a field of an array of structs
        cells = (node.file[reference] for reference in node[()].ravel())
        if name.endswith("demods/sample"):
            for place, cell in enumerate(cells):
                yield from _from_hdf5(f"{name.removesuffix('sample')}{place}/sample", cell)
        else:
            yield from _joined([dict(_from_hdf5(name, cell)) for cell in cells])
    elif kind == b"char" and node.ndim == 2:
        yield from _text(name, np.array(["".join(map(chr, row)) for row in node[()].T]))
    elif kind.startswith(_NUMERIC):
        shape, is_complex = _trimmed(node.shape[::-1]), node.dtype.names == ("real", "imag")

        def load() -> np.ndarray:
            values: np.ndarray = node[()].T.reshape(shape)  # stored with its axes reversed
            return values["real"] + 1j * values["imag"] if is_complex else values

        yield name, Entry(shape, np.dtype(complex) if is_complex else node.dtype, load)


def _joined(cells: list[dict[str, Entry]]) -> _Entries:
    """Cells, or the structs of an array, as one array for each name, with a shot for each cell."""
    for name, first in cells[0].items() if cells else ():
        parts = [cell[name] for cell in cells if name in cell]
        if len(cells) == 1:
            yield name, first
        elif len(parts) == len(cells) and len(first.shape) <= 2:
            yield name, _shots(name, parts)


def _shots(name: str, parts: list[Entry]) -> Entry:
    shape, uneven = max((part.shape for part in parts), key=math.prod), ""
    if odd := [place for place, part in enumerate(parts) if part.shape != parts[0].shape]:
        uneven = (
            f"{name} has the shape {list(parts[odd[0]].shape)} in shot {odd[0] + 1} but "
            f"{list(parts[0].shape)} in the first"
        )
    # The axis along which shots differ is the time, however short they are.
    across = len(shape) == 2 and len({p.shape[0] for p in parts if len(p.shape) == 2}) == 1
    across = across if odd else shape[:1] < shape[1:]

    def load() -> np.ndarray:
        shots = [part.load() for part in parts]
        return stacked([s[:, None] if across and s.ndim == 1 else s for s in shots])

    within = (CHANNEL, TIME) if across else (TIME, CHANNEL)
    axes = (SHOT, *within[: len(shape)]) if shape else ()
    if shape and CHANNEL in map(axis_role, name.split("/")[-2:-1]):  # as channels(2).data
        axes = (CHANNEL, TIME) if len(shape) == 1 else (CHANNEL, "", "")
    kind = np.result_type(*{part.dtype for part in parts})
    return Entry((len(parts), *shape), kind, load, axes, uneven)


class _Workspace(Archive):
    """MATLAB has no custom for the order of axes, so the sizes and the times must tell."""

    def _other_period(self) -> float | None:
        for name, entry in self.entries.items():
            if not entry.shape and (dt := stated_period(leaf(name), float(entry.load().real))):
                return dt
        return None

    def _shaped(
        self, name: str, times: Array | None, axes: Sequence[str] | None
    ) -> tuple[Array, Array | None]:
        entry, source = self.entries[name], self._source(name)
        if len(entry.shape) not in (2, 3) or entry.axes or (axes and len(entry.shape) == 3):
            return super()._shaped(name, times, axes)
        values = self._load(name)
        if values.ndim == 2 and times is None and min(values.shape) > 1 and max(values.shape) > 8:
            values, times = _without_times(values, source)
        if axes is not None:
            self._stated_axes(name, axes)
            return arranged(values, axes), times
        along = time_axes(values.shape, times)
        if values.ndim == 3 and (1 in along or not along) and values.shape[2] <= MOST_CHANNELS:
            roles: Sequence[str] = ORDER
            if values.shape[0] > MOST_CHANNELS and values.shape[1] <= 2:  # [time, channel, shot]
                roles = TIME, CHANNEL, SHOT
                warn_of_guess(roles, source)
        elif values.ndim == 3:
            known = [TIME if [axis] == along else None for axis in range(3)]
            roles = completed(known, values.shape, source)
        else:
            roles = _matrix_axes(values.shape, along, source)
        return arranged(values, roles), times

    def _channel_axes(self, name: str, times: Array | None) -> Sequence[str]:
        shape = self.entries[name].shape
        if len(along := time_axes(shape, times)) == 1:
            return (TIME, SHOT) if along == [0] else (SHOT, TIME)
        roles = (TIME, SHOT) if shape[0] > MOST_CHANNELS >= shape[1] else (SHOT, TIME)
        warn_of_guess(roles, self._source(name))
        return roles


def _without_times(values: np.ndarray, source: str) -> tuple[np.ndarray, Array | None]:
    """Split off a first column or row of times, as in [t I Q]."""
    for line, times, rest in (
        ("column", values[:, 0].real, values[:, 1:]),
        ("row", values[0].real, values[1:]),
    ):
        if len(times) > 8 and rises_evenly(times):
            warn(f"{source} rises evenly in its first {line}, which was taken for the time")
            return rest, times
    return values, None


def _matrix_axes(shape: Sequence[int], along: list[int], source: str) -> Sequence[str]:
    rows, columns = shape
    tall = along == [0] if len(along) == 1 else rows >= columns and columns <= MOST_CHANNELS
    others = columns if tall else rows
    if tall:
        roles = (TIME, CHANNEL) if others <= MOST_CHANNELS else (TIME, SHOT)
        sure = others <= 2 or others > MOST_CHANNELS
    else:
        roles, sure = (SHOT, TIME), others == 1 or (len(along) == 1 and others > MOST_CHANNELS)
    if not sure:
        warn_of_guess(roles, source)
    return roles
