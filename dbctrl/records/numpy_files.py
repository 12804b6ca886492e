"""Records in NPY and NPZ files. Pickled objects are never loaded."""

import functools
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from dbctrl.errors import InputError
from dbctrl.records.archive import Archive, Entry, as_input_error
from dbctrl.records.series import Request, Series


def npy_series(path: Path, request: Request) -> Series:
    with as_input_error(path, "NPY"):
        entry = _entry(lambda: path.open("rb"))
    return Archive(path, "NPY", {"records": entry}).series(request)


def npz_series(path: Path, request: Request) -> Series:
    with as_input_error(path, "NPZ"), zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise InputError(
                f"{path} is an archive with no NumPy array and no Excel sheet; unpack it, or "
                "save the records as CSV"
            )
        entries = {name[:-4]: _entry(functools.partial(archive.open, name)) for name in members}
        return Archive(path, "NPZ", entries).series(request)


def _entry(opener: Callable[[], IO[bytes]]) -> Entry:
    formats = np.lib.format
    with opener() as file:
        old = formats.read_magic(file) == (1, 0)
        read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
        shape, _, dtype = read_header(file)

    def load() -> np.ndarray:
        with opener() as file:
            return formats.read_array(file, allow_pickle=False)

    return Entry(shape, dtype, load)
