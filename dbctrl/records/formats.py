"""Choosing the reader for a file, by its first bytes and whatever its name. It needs no torch."""

import contextlib
import dataclasses
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from dbctrl import progress
from dbctrl.errors import DbctrlWarning, InputError
from dbctrl.records.axes import parse_axes
from dbctrl.records.cells import folded
from dbctrl.records.columns import table_series
from dbctrl.records.hdf5 import hdf5_series
from dbctrl.records.labelled import labelled_series
from dbctrl.records.labone import labone_table_series
from dbctrl.records.matlab import matlab5_series, matlab73_series
from dbctrl.records.names import Names
from dbctrl.records.netcdf import netcdf_series
from dbctrl.records.numpy_files import npy_series, npz_series
from dbctrl.records.parquet import feather_series, parquet_series
from dbctrl.records.photons import ptu_series
from dbctrl.records.series import Choice, Request, Series
from dbctrl.records.shots import as_shots, file_numbers, files_of
from dbctrl.records.spreadsheet import spreadsheet_series
from dbctrl.records.table import MAX_TABLE_BYTES, Table
from dbctrl.records.tdms import tdms_series
from dbctrl.text import checked_file, text_blocks

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Source: TypeAlias = "str | os.PathLike[str] | Sequence[str | Path] | Dataset | DataArray"
Reader: TypeAlias = Callable[[Path, Request], Series]

_READERS: dict[bytes, Reader] = {
    b"MATLAB 7.3": matlab73_series,
    b"MATLAB 5.0": matlab5_series,
    b"\x89HDF": hdf5_series,
    b"CDF\x01": netcdf_series,
    b"CDF\x02": netcdf_series,
    b"\x93NUM": npy_series,
    b"PK\x03\x04": npz_series,
    b"PK\x05\x06": npz_series,
    b"PAR1\x15": parquet_series,
    b"ARROW1\0": feather_series,
    b"TDSm": tdms_series,
    b"PQTTTR\0": ptu_series,
}
_REFUSED = {
    b"SQLite format 3": "a database; if QCoDeS wrote it, pass load_by_id(...) or export('netcdf')",
    b"\xd0\xcf\x11\xe0": "an old or locked Excel workbook; save it as .xlsx or CSV",
    b"CDF\x05": "a CDF-5 file; convert it with `nccopy -k nc4`",
    b"TDSh": "the index of a TDMS file; give the .tdms file beside it",
    b"\x1f\x8b": "compressed; unpack it first",
}


def read_series(
    source: Source,
    channels: Choice | str | None = None,
    amplitudes: Choice | str = (),
    dataset: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    axes: Sequence[str] | str | None = None,
    fewest: int = 1,
    known: Names | None = None,
    dt: float | None = None,
    ragged: bool = False,
) -> Series:
    """The numbers as they are stored. The arguments are the fields of a `Request`."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal={decimal!r} is no decimal mark; use '.' or ','")
    chosen = (_choice(channels, "channels"), _choice(amplitudes, "amplitudes"))
    request = Request(
        *chosen, dataset, parse_axes(axes), encoding, decimal, fewest, known or Names(), dt, ragged
    )
    options = tuple(name for name in ("channels", "amplitudes") if getattr(request, name))
    try:
        return dataclasses.replace(_read(source, request), chosen=options)
    except InputError:
        if isinstance(channels, str) and len(request.channels) > 1:  # one name with a comma?
            with contextlib.suppress(InputError):
                series = _read(source, dataclasses.replace(request, channels=[channels]))
                if folded(series.names[0]) == folded(channels):
                    return series
        raise


def _choice(given: Choice | str | None, name: str) -> Choice:
    if isinstance(given, int):
        raise InputError(f"{name}={given} is not a list; pass names or places, such as [0, 1]")
    if isinstance(given, str):  # at the commas outside brackets
        return [part.strip() for part in re.split(r",(?![^(\[]*[)\]])", given) if part.strip()]
    return [] if given is None else list(given)


def _read(source: Source, request: Request) -> Series:
    for conversion in ("to_xarray_dataset", "to_xarray"):  # QCoDeS, pandas
        if hasattr(source, conversion):
            source = getattr(source, conversion)()
    if hasattr(source, "coords") and hasattr(source, "dims"):
        return labelled_series(source, f"the {type(source).__name__}", request)  # type: ignore
    listed = list(source) if isinstance(source, list | tuple) else [source]
    paths = [Path(path) for path in listed if isinstance(path, str | os.PathLike)]
    if not paths or len(paths) < len(listed):
        raise InputError(
            f"cannot read records from a {type(source).__name__}; pass a file, a folder, a "
            "pattern or an xarray object. Arrays go straight to fit or replay"
        )
    files = [file for path in paths for file in files_of(path.expanduser())]
    with progress.stage("reading the records", announce=False) as reading:
        parts = [_read_file(files[0], request)]
        with warnings.catch_warnings(record=True) as caught:
            for count, file in enumerate(files[1:], 2):
                reading.detail = f"file {count:,} of {len(files):,}"
                parts.append(_read_file(file, request))
    for warning in caught[:1] + [w for w in caught[1:] if w.category is not DbctrlWarning]:
        warnings.warn(warning.message, stacklevel=2)  # the other files mostly repeat it
    return (
        parts[0]
        if len(parts) == 1
        else as_shots(parts, str(listed[0]), file_numbers(files), request.ragged)
    )


def _read_file(path: Path, request: Request) -> Series:
    if reader := _binary_reader(path := checked_file(path)):
        return reader(path, request)
    if request.dataset is not None:
        raise InputError(
            f"dataset={request.dataset!r} does not apply to the table {path}; use channels="
        )
    with contextlib.closing(text_blocks(path, request.encoding, MAX_TABLE_BYTES)) as blocks:
        table = Table(str(path), blocks, request.decimal, fewest=request.fewest)
        return labone_table_series(table, request) or table_series(table, request)


def _binary_reader(path: Path) -> Reader | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(520)
    if refused := [what for mark, what in _REFUSED.items() if head.startswith(mark)]:
        raise InputError(f"{path} is {refused[0]}")
    reader = next((reader for mark, reader in _READERS.items() if head.startswith(mark)), None)
    if reader is npz_series:
        with (
            contextlib.suppress(Exception),
            zipfile.ZipFile(path) as archive,
        ):  # its reader says why
            return spreadsheet_series if "xl/workbook.xml" in archive.namelist() else reader
    if reader is None and head[512:516] == b"\x89HDF":  # behind a header of the user's
        return hdf5_series
    is_level_4 = path.suffix.lower() == ".mat" and b"\0\0" in head[:20]  # it has no mark
    return reader or (matlab5_series if is_level_4 or head[124:128] == b"\x00\x01IM" else None)
