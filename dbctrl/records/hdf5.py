"""Records in HDF5 files. Those that netCDF wrote are passed on to its reader."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dbctrl.errors import import_extra
from dbctrl.records.archive import Archive, Entry, as_input_error, leaf
from dbctrl.records.cells import bare_name
from dbctrl.records.netcdf import netcdf_series
from dbctrl.records.series import Request, Series

if TYPE_CHECKING:
    import h5py

_NETCDF_MARKS = {"_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates"}
_AXIS_ATTRIBUTES = ("axes", "dims", "dimensions", "_ARRAY_DIMENSIONS")


def hdf5_series(path: Path, request: Request) -> Series:
    library = import_extra("h5py", "hdf5")
    entries, marks = dict[str, Entry](), set[str]()

    def visit(name: str, node: "h5py.HLObject") -> None:
        marks.update(_NETCDF_MARKS.intersection(node.attrs))
        if isinstance(node, library.Dataset) and node.shape is not None:
            entries[name] = Entry(node.shape, node.dtype, lambda: node[()], _axis_names(node))
        for key in (key for key in node.attrs if bare_name(key) == "dt"):
            entries[f"{name}/{key}".lstrip("/")] = Entry.holding(np.asarray(node.attrs[key]))

    with as_input_error(path, "HDF5"), library.File(path, "r") as file:
        visit("", file)
        file.visititems(visit)
        if not marks:
            return Archive(path, "HDF5", entries).series(request)
    return netcdf_series(path, request, engine="h5netcdf")


def _axis_names(array: "h5py.Dataset") -> tuple[str, ...]:
    """From an attribute that lists them, or else the dimensions' labels or scales."""
    for key in (key for key in _AXIS_ATTRIBUTES if key in array.attrs):
        parts = np.atleast_1d(array.attrs[key]).tolist()
        text = ",".join(
            p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts
        )
        if len(names := re.findall(r"\w+", text)) == array.ndim:
            return tuple(names)
    if "DIMENSION_LABELS" not in array.attrs and "DIMENSION_LIST" not in array.attrs:
        return ()
    return tuple(axis.label or (leaf(axis[0].name) if len(axis) else "") for axis in array.dims)
