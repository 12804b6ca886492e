"""The samples of Zurich Instruments' demodulators, as LabOne saves them in CSV, MATLAB or HDF5.

Times count the ticks of the device's clock. A chunk is a shot, unless it continues the last one.
"""

import functools
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from dbctrl.errors import InputError, warn
from dbctrl.records.archive import Entry, leaf
from dbctrl.records.cells import bare_name, natural_key
from dbctrl.records.columns import CHUNK, Table, table_series
from dbctrl.records.frame import Frame
from dbctrl.records.series import TICKS, Request, Series, shortest_decimal

_FIELD = re.compile(r"(?:(\d+)/)?(.*demods/\d+)/sample/(\w+)")

_Fields = dict[str, list[Entry]]


def labone_table_series(table: Table, request: Request) -> Series | None:
    """None for a table that is not LabOne's."""
    names = [bare_name(name) for name in table.names]
    if not {CHUNK, "timestamp"} <= set(names):
        return None
    if "size" in names[2:3]:
        raise InputError(
            f"{table.path} holds a row for each of LabOne's sweeps or segments; save the "
            "demodulator's samples instead"
        )
    if not request.among(table.names).channels and {"x", "y"} <= set(names):
        request = request.choosing(request.dataset, ["x", "y"])
    return replace(table_series(table, request), time_unit=TICKS, begins=None)


def demodulators(entries: Mapping[str, Entry]) -> dict[str, _Fields]:
    """The chunks of each field of each demodulator that has samples."""
    found: dict[str, _Fields] = {}
    for name in sorted(entries, key=natural_key):
        if (parts := _FIELD.fullmatch(name)) and entries[name].shape:
            found.setdefault(parts[2], {}).setdefault(parts[3], []).append(entries[name])
    return {name: fields for name, fields in found.items() if "timestamp" in fields}


def labone_series(path: Path, kind: str, entries: Mapping[str, Entry], request: Request) -> Series:
    """Demodulators run side by side, so each gives its own channels."""
    found = demodulators(entries)
    if request.dataset is not None:
        wanted = request.dataset.replace(".", "/").strip("/").removesuffix("/sample")
        if not (chosen := {name: found[name] for name in found if wanted in f"{name}/"}):
            raise InputError(f"{path} has nothing named {wanted!r}; choose from {list(found)}")
        found = chosen
    ticks = {name: _flat(fields["timestamp"])[0].astype(np.int64) for name, fields in found.items()}
    shared = functools.reduce(np.intersect1d, ticks.values())
    if (longest := max(map(len, ticks.values()))) > len(shared):
        if 10 * len(shared) < 9 * longest:
            raise InputError(
                f"{path} holds {list(found)}, which were not sampled together; choose one with "
                "dataset="
            )
        warn(f"{path}: only the {len(shared):,} of {longest:,} times that all share were read")
    fields = [str(field) for field in request.channels] or ["x", "y"]
    names, columns = [CHUNK, "timestamp"], list[np.ndarray]()
    for name, own in found.items():
        kept = np.isin(ticks[name], shared)
        columns = columns or [_flat(own["timestamp"])[1][kept], (ticks[name] - shared[0])[kept]]
        for field in dict.fromkeys([*fields, *map(str, request.amplitudes)]):
            if field not in own:
                raise InputError(f"{path} has nothing named {field!r}; choose from {list(own)}")
            if field in fields or field not in names:
                several = len(found) > 1 and field in fields
                names.append(f"demod{leaf(name)} {field}" if several else field)
                columns.append(_flat(own[field])[0][kept])
    taken = [name for name in names[2:] if name not in request.amplitudes]
    series = table_series(Frame(str(path), names, columns), request.choosing(None, taken))
    clocks = [entry for name, entry in entries.items() if leaf(name) == "clockbase"]
    if not clocks or not series.dt or not (rate := float(np.ravel(clocks[0].load())[0])) > 0:
        return replace(series, time_unit=TICKS, begins=None)
    return replace(series, dt=shortest_decimal(series.dt / rate), time_unit="s", begins=None)


def _flat(chunks: list[Entry]) -> tuple[np.ndarray, np.ndarray]:
    """All samples, and the number of each one's chunk."""
    rows = [row for chunk in chunks for row in np.ma.atleast_2d(chunk.load())]
    return np.ma.concatenate(rows), np.repeat(range(len(rows)), [len(row) for row in rows])
