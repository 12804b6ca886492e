"""Records in NPY, NPZ and HDF5 files. Sizes are checked before anything is loaded."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dbctrl.errors import InputError, import_extra, warn
from dbctrl.records.cells import bare_name, role_of, time_unit
from dbctrl.records.series import Array, Choice, Series, even_period, find_named
from dbctrl.solvers.memory import require_memory

MAX_NUMBERS = 2**30
_MOST_CHANNELS = 16  # more columns than this, and than rows, suggest a transposed array
_RECORD_NAMES = ("records", "record", "values", "increments", "currents", "data")


class _Entry(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Any]


def array_format(path: Path) -> str | None:
    """ "NPY", "NPZ" or "HDF5", by the file's first bytes and whatever its name."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(520)
    if b"\x89HDF" in (head[:4], head[512:516]):  # MATLAB writes a header of its own first
        return "HDF5"
    return {b"\x93NUM": "NPY", b"PK\x03\x04": "NPZ", b"PK\x05\x06": "NPZ"}.get(head[:4])


def array_series(
    path: Path, kind: str, dataset: str | None, channels: Choice | None, amplitudes: Choice
) -> Series:
    with contextlib.ExitStack() as stack:
        with _as_input_error(path, kind):
            entries = _LISTERS[kind](path, stack)
        return _Archive(path, kind, _with_fields(entries)).series(dataset, channels, amplitudes)


@contextlib.contextmanager
def _as_input_error(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # On a damaged file these libraries raise errors of every type.
        raise InputError(
            f"{path} is a damaged or incomplete {kind} file ({error}); save or copy it again"
        ) from error


def _npy_entry(opener: Callable[[], Any]) -> _Entry:
    formats = np.lib.format
    with opener() as file:
        old = formats.read_magic(file) == (1, 0)
        read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
        shape, _, dtype = read_header(file)

    def load() -> Any:
        with opener() as file:
            return formats.read_array(file, allow_pickle=False)

    return _Entry(shape, dtype, load)


def _list_npy(path: Path, stack: contextlib.ExitStack) -> dict[str, _Entry]:
    return {"records": _npy_entry(lambda: path.open("rb"))}


def _list_npz(path: Path, stack: contextlib.ExitStack) -> dict[str, _Entry]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise InputError(
            f"{path} is a workbook or other archive with no NumPy array; save the records as CSV"
        )
    return {name[:-4]: _npy_entry(functools.partial(archive.open, name)) for name in members}


def _list_hdf5(path: Path, stack: contextlib.ExitStack) -> dict[str, _Entry]:
    h5py = import_extra("h5py", "hdf5")
    file, entries = stack.enter_context(h5py.File(path, "r")), {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            entries[name] = _Entry(node.shape, node.dtype, lambda: node[()])
        for key in (key for key in node.attrs if bare_name(key) == "dt"):
            step = np.asarray(node.attrs[key])
            entries[f"{name}/{key}".lstrip("/")] = _Entry(step.shape, step.dtype, step.copy)

    visit("", file)
    file.visititems(visit)
    return entries


_LISTERS = {"NPY": _list_npy, "NPZ": _list_npz, "HDF5": _list_hdf5}


def _with_fields(entries: dict[str, _Entry]) -> dict[str, _Entry]:
    """The fields of a structured array count as arrays of their own."""

    def field(entry: _Entry, name: str) -> _Entry:
        kind = entry.dtype[name]
        return _Entry(entry.shape + kind.shape, kind.base, lambda: entry.load()[name])

    plain = {name: entry for name, entry in entries.items() if not entry.dtype.names}
    return plain | {
        f"{name}/{part}": field(entry, part)
        for name, entry in entries.items()
        for part in entry.dtype.names or ()
    }


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


class _Archive:
    def __init__(self, path: Path, kind: str, entries: dict[str, _Entry]) -> None:
        self.path, self.kind, self.entries = path, kind, entries

    def series(self, dataset: str | None, channels: Choice | None, amplitudes: Choice) -> Series:
        names = tuple(channel for channel in channels or () if isinstance(channel, str))
        wanted = names[0] if names else dataset
        main = self._main() if wanted is None else self._named(wanted)
        clock = self._beside(main, lambda name: role_of(name) == "time")
        times = None if clock is None else self._load(clock)
        values = self._stacked(names) if names else self._shaped(main, times)
        if channels and not names:
            blank = [""] * values.shape[2]
            values = values[..., [find_named(c, blank, self._source(main)) for c in channels]]

        step = self._beside(main, lambda name: bare_name(name).split("_")[0] == "dt")
        dt = None if step is None else self._scalar(step)
        if clock is not None and times is not None:
            spacing = self._period(clock, times, values.shape)
            if dt and spacing and not math.isclose(dt, spacing, rel_tol=1e-3):
                raise InputError(
                    f"{self.path} has {step}={dt:g} but {clock} in steps of {spacing:g}; "
                    "remove the wrong one"
                )
            dt = dt or spacing

        stored = self._beside(main, lambda name: bare_name(name) == "amplitudes")
        applied = None
        if len(amplitudes) > 1:
            applied = self._stacked(amplitudes)
        elif name := (self._named(amplitudes[0]) if amplitudes else stored):
            applied = self._shaped(name, np.empty(values.shape[1]))
        unit = time_unit(_leaf(step or clock or ""))
        names = names if len(names) == values.shape[2] else ("",) * values.shape[2]
        return Series(values, names, self._source(main), dt, unit, applied)

    def _source(self, name: str) -> str:
        title = "" if self.kind == "NPY" else f" {name!r}"
        return f"{self.path}, array{title} of shape {list(self.entries[name].shape)},"

    def _named(self, wanted: str | int) -> str:
        names = list(self.entries)
        if isinstance(wanted, str) and (wanted := wanted.lstrip("/")) in names:
            return wanted
        spelled = names if "/" in str(wanted) else [_leaf(name) for name in names]
        return names[find_named(wanted, spelled, str(self.path))]

    def _main(self) -> str:
        arrays = [
            name
            for name, entry in self.entries.items()
            if entry.shape and not role_of(_leaf(name))
            if bare_name(_leaf(name)) not in ("dt", "amplitudes")
        ]
        found = [name for name in arrays if bare_name(_leaf(name)) in _RECORD_NAMES] or arrays
        if len(found) != 1:
            raise InputError(
                f"{self.path} holds {list(self.entries)[:20]}; name the array of records with "
                "dataset=, or one array for each channel with channels="
            )
        return found[0]

    def _beside(self, main: str, matches: Callable[[str], bool]) -> str | None:
        """The matching entry nearest to `main`: its attribute, then up through its groups."""
        parts = main.split("/")
        for depth in range(len(parts), -1, -1):
            for name in self.entries:
                if name != main and name.split("/")[:-1] == parts[:depth] and matches(_leaf(name)):
                    return name
        return None

    def _load(self, name: str) -> Any:
        entry, source = self.entries[name], self._source(name)
        if entry.dtype.kind not in "iufc":
            raise InputError(f"{source} holds {entry.dtype}; save a rectangular array of numbers")
        count = math.prod(entry.shape)
        if not 0 < count <= MAX_NUMBERS:
            raise InputError(f"{source} must hold from 1 to {MAX_NUMBERS:,} numbers; save it so")
        require_memory({f"split {self.path} into files of fewer trajectories": 32 * count})
        with _as_input_error(self.path, self.kind), np.errstate(all="ignore"):
            stored = np.asarray(entry.load())
            values = stored.astype(np.complex128 if stored.dtype.kind == "c" else np.float64)
        if not np.isfinite(values).all():
            index = [int(place) for place in np.argwhere(np.atleast_1d(~np.isfinite(values)))[0]]
            raise InputError(
                f"{source} has a NaN or an infinity at index {index}; mend that sample, or "
                "remove its trajectory"
            )
        return values if values.imag.any() else values.real

    def _scalar(self, name: str) -> float:
        value = self._load(name).ravel()
        if len(value) != 1 or np.iscomplexobj(value) or value[0] <= 0:
            raise InputError(
                f"{self.path}: {name}={value[:3]} is no period; save a positive number"
            )
        single = self.entries[name].dtype == np.float32
        return float(str(np.float32(value[0]))) if single else float(value[0])

    def _shaped(self, name: str, times: Array | None) -> Array:
        values = self._load(name)
        if not 1 <= values.ndim <= 3:
            raise InputError(f"{self._source(name)} must be [trajectory, period, channel]")
        if values.ndim == 2:
            rows, columns = values.shape
            periods = () if times is None or not times.ndim else (max(times.shape[-1:]),)
            if any(0 <= n - columns <= 1 and not 0 <= n - rows <= 1 for n in periods):
                return _quadratures(values[..., None])
            if columns > max(rows, _MOST_CHANNELS):
                warn(
                    f"{self._source(name)} was read as [period, channel]; if its rows are "
                    "trajectories, save array[:, :, None]"
                )
        return _quadratures(
            values.reshape((1, -1, 1) if values.ndim == 1 else (-1, *values.shape[-2:]))
        )

    def _stacked(self, wanted: Choice) -> Array:
        """One array, [period] or [trajectory, period], for each column."""
        arrays = [np.atleast_2d(self._load(self._named(name))) for name in wanted]
        shapes = {array.shape for array in arrays}
        if len(shapes) > 1 or arrays[0].ndim > 2:
            raise InputError(
                f"{self.path}: {list(wanted)} have shapes {[list(a.shape) for a in arrays]}; "
                "each must be the same [trajectory, period]"
            )
        label = self._beside(self._named(wanted[0]), lambda name: role_of(name) == "trajectory")
        if label and len(arrays[0]) == 1 and len(np.unique(self._load(label))) > 1:
            raise InputError(
                f"{self.path} has its trajectories end to end, as {label!r} shows; save each "
                "channel as [trajectory, period]"
            )
        return np.concatenate([_quadratures(array[..., None]) for array in arrays], -1)

    def _period(self, name: str, times: Any, shape: tuple[int, ...]) -> float | None:
        times = np.atleast_2d(np.squeeze(times))
        if np.iscomplexobj(times) or times.ndim > 2 or times.shape[1] - shape[1] not in (0, 1):
            raise InputError(
                f"{self._source(name)} does not give the times of records of shape {list(shape)}; "
                "save the records as [trajectory, period, channel], with a time for each period"
            )
        return even_period(times, lambda _, period: f"{self.path}, {name}[{period}]")


def _quadratures(values: Any) -> Array:
    """A complex channel I + iQ as the two channels I and Q."""
    if np.iscomplexobj(values):
        values = np.stack([values.real, values.imag], -1).reshape(*values.shape[:2], -1)
    return np.ascontiguousarray(values, dtype=np.float64)
