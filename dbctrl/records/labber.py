"""Records in Labber's logs, which are HDF5.

Traces/NAME is [time, real or imaginary part, shot], with its length in NAME_N and its first time
and its step in NAME_t0dt. Data/Data is [inner step, channel, outer step]. A later log is in Log_2.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dbctrl.errors import InputError, warn
from dbctrl.records.archive import Archive, Entry, leaf, texts_of
from dbctrl.records.axes import SHOT, TIME, axis_role
from dbctrl.records.cells import natural_key, time_unit
from dbctrl.records.columns import table_series
from dbctrl.records.frame import Frame
from dbctrl.records.series import Request, Series
from dbctrl.records.shots import as_shots

if TYPE_CHECKING:
    import h5py


def _traces(log: "h5py.Group") -> list[str]:
    group = log.get("Traces")
    names = list(group) if hasattr(group, "keys") else []
    return [name for name in names if f"{name}_N" in names or f"{name}_t0dt" in names]


def is_labber(file: "h5py.File") -> bool:
    return bool(_traces(file)) or "Data/Channel names" in file


def labber_series(file: "h5py.File", path: Path, request: Request) -> Series:
    later = sorted(filter(re.compile(r"Log_\d+").fullmatch, file), key=natural_key)
    logs, (first, _, rest) = (
        [file, *(file[n] for n in later)],
        (request.dataset or "").partition("/"),
    )
    if first in later:
        logs, request = [file[first]], request.choosing(rest or None)
    reader = _from_traces if _traces(file) else _from_steps
    parts = [reader(log, path, request) for log in logs]
    return parts[0] if len(parts) == 1 else as_shots(parts, str(path), (), request.ragged)


def _from_traces(log: "h5py.Group", path: Path, request: Request) -> Series:
    group, entries = log["Traces"], dict[str, Entry]()
    for name in _traces(log):
        entries[f"Traces/{name}"] = _trace(group, name, path)
        if f"{name}_t0dt" in group:
            first, step = np.reshape(group[f"{name}_t0dt"][()], (-1, 2)).T
            entries |= {f"Traces/{name}/t_start": Entry.holding(first)}
            entries |= {f"Traces/{name}/dt": Entry.holding(step)}
    series = Archive(path, "Labber", entries).series(replace(request, axes=None))
    steps = {name: column for name, column in _steps(log).items() if name in _stepped(log)}
    swept = [name for name, column in steps.items() if len(np.unique(column)) > 1]
    if unclear := [name for name in swept if axis_role(name) != SHOT]:
        warn(f"{path} sweeps {unclear}; each value was taken for a shot of its own")
    units = {time_unit(str(group[name].attrs.get("x, unit", ""))) for name in _traces(log)}
    return replace(series, time_unit=units.pop() if len(units) == 1 else None)


def _trace(group: "h5py.Group", name: str, path: Path) -> Entry:
    stored = group[name]
    lengths = np.ravel(group[f"{name}_N"][()] if f"{name}_N" in group else len(stored))
    length, is_complex = min(int(lengths.max()), len(stored)), stored.shape[1] == 2

    def load() -> np.ndarray:
        parts: np.ndarray = stored[:length].T
        values = parts[:, 0] + 1j * parts[:, 1] if is_complex else parts[:, 0]
        ended = np.broadcast_to(np.arange(length) >= lengths[:, None], values.shape)
        return np.ma.masked_array(values, ended)

    kind = np.dtype(complex if is_complex else float)
    uneven = f"{path}, trace {name!r}, has shots of {lengths.min()} to {length} samples"
    shape = (stored.shape[2], length)
    return Entry(shape, kind, load, (SHOT, TIME), uneven if lengths.min() < length else "")


def _stepped(log: "h5py.Group") -> list[str]:
    return texts_of(log["Step list"]["channel_name"]) if "Step list" in log else []


def _steps(log: "h5py.Group") -> dict[str, np.ndarray]:
    """The settings and the single results, each [outer step, inner step]."""
    if "Data/Channel names" not in log:
        return {}
    names, data = log["Data/Channel names"][()], log["Data/Data"][()]
    columns: dict[str, np.ndarray] = {}
    for place, name in enumerate(texts_of(names["name"])):
        factor = 1j if texts_of(names["info"])[place] == "Imaginary" else 1
        columns[name] = columns.get(name, 0) + factor * data[:, place].T
    return columns


def _from_steps(log: "h5py.Group", path: Path, request: Request) -> Series:
    """With no traces, the inner step is the time, and each outer step a shot."""
    columns, stepped = _steps(log), _stepped(log)
    inner, *outer = stepped or [next(iter(columns))]
    if axis_role(leaf(inner)) != TIME:
        raise InputError(f"{path} has no traces, and steps {inner!r} first; step the time first")
    if unclear := [
        n for n in outer if n in columns and np.ptp(columns[n]) and axis_role(n) != SHOT
    ]:
        warn(f"{path} sweeps {unclear}; each value was taken for a shot of its own")
    times = columns.pop(inner)
    columns = {name: column for name, column in columns.items() if name not in outer}
    columns |= {"time": times, "shot": np.indices(times.shape)[0]}
    frame = Frame(str(path), list(columns), [column.ravel() for column in columns.values()])
    return replace(table_series(frame, request), shots=())
