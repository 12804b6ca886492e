"""Records in Parquet and Feather files, which PyArrow reads."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dbctrl.errors import InputError, import_extra
from dbctrl.records.archive import Archive, Entry, as_input_error
from dbctrl.records.axes import SHOT, TIME
from dbctrl.records.cells import role_of
from dbctrl.records.columns import table_series
from dbctrl.records.frame import Frame
from dbctrl.records.series import UNLESS_STOPPED, Request, Series, stacked
from dbctrl.solvers.memory import require_memory

if TYPE_CHECKING:
    import pyarrow


def parquet_series(path: Path, request: Request) -> Series:
    library = import_extra("pyarrow.parquet", "parquet")
    with as_input_error(path, "Parquet"), library.ParquetFile(path) as file:
        count = file.metadata.num_rows * file.metadata.num_columns
        require_memory({f"split {path} into files of fewer trajectories": 32 * count})
        table = file.read()
    return _series(table, path, "Parquet", request)


def feather_series(path: Path, request: Request) -> Series:
    library = import_extra("pyarrow.ipc", "parquet")
    with as_input_error(path, "Feather"), path.open("rb") as file:
        table = library.open_file(file).read_all()
    return _series(table, path, "Feather", request)


def _series(table: "pyarrow.Table", path: Path, kind: str, request: Request) -> Series:
    """A row is a sample, or a shot if its cells are lists."""
    with as_input_error(path, kind):
        table = table.flatten()
        columns = {
            name: _array(column.combine_chunks(), f"{path}, column {name!r},", request.ragged)
            for name, column in zip(table.column_names, table.columns, strict=True)
        }
        for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(index, dict) and index["name"]:  # pandas stores a range by its ends
                columns[index["name"]] = np.arange(index["start"], index["stop"], index["step"])
    if any(column.ndim > 1 for column in columns.values()):
        entries = {n: Entry.holding(c, (SHOT, TIME) * (c.ndim == 2)) for n, c in columns.items()}
        return Archive(path, kind, entries).series(request)
    for name in [name for name in columns if name.startswith("__index_level_")]:
        index = columns.pop(name)  # pandas' index with no name: row numbers, or else times
        if index.dtype.kind in "fmM" and "time" not in map(role_of, columns):
            columns["time"] = index
    return table_series(Frame(str(path), list(columns), list(columns.values())), request)


def _array(column: "pyarrow.Array", source: str, ragged: bool) -> np.ndarray:
    """With a mask over the nulls."""
    types = import_extra("pyarrow.types", "parquet")
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if hasattr(column, "value_lengths") and hasattr(column, "flatten"):
        inner = _array(column.flatten(), source, ragged)
        if not column.null_count and len(column.value_lengths().unique()) <= 1:
            return inner.reshape(len(column), -1, *inner.shape[1:])
        if not ragged:
            raise InputError(
                f"{source} has lists of unequal lengths; cut all shots to one length, or "
                f"{UNLESS_STOPPED}"
            )
        return stacked(np.split(inner, np.cumsum(column.value_lengths().fill_null(0))[:-1]))
    if types.is_decimal(column.type) or types.is_null(column.type):
        column = column.cast("float64")
    elif types.is_time(column.type):
        column = column.cast("time64[ns]").cast("int64").cast("duration[ns]")
    elif types.is_string(column.type) or types.is_large_string(column.type):
        with contextlib.suppress(ValueError):  # numbers that were saved as text
            column = column.cast("float64")
    nulls = column.is_null().to_numpy(zero_copy_only=False)
    values = column.fill_null(False) if types.is_boolean(column.type) else column
    values = values.to_numpy(zero_copy_only=False)
    return np.ma.masked_array(values.astype(str) if values.dtype.kind == "O" else values, nulls)
