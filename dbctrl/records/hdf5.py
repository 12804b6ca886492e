"""Records in HDF5 files. Layouts that have a reader of their own are passed on to it."""

import functools
import itertools
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dbctrl.errors import import_extra, warn
from dbctrl.records.archive import Archive, Entry, as_input_error, is_setting, leaf, texts_of
from dbctrl.records.axes import CHANNEL, SHOT, axis_role
from dbctrl.records.labber import is_labber, labber_series
from dbctrl.records.labone import demodulators, labone_series
from dbctrl.records.missing import MARKS, masked
from dbctrl.records.netcdf import netcdf_series
from dbctrl.records.photons import is_photon_hdf5, photon_hdf5_series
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
            if library.check_string_dtype(node.dtype) and is_setting(leaf(name)):
                entries[name] = _setting(node[()])
            else:
                load = functools.partial(_values, node)
                entries[name] = Entry(node.shape, node.dtype, load, _axis_names(node))
                entries.update(_axis_labels(name, node))
        if node.attrs.get("wf_increment", 1) != 1:  # as npTDMS exports a channel
            entries[f"{name}/dt"] = _setting(node.attrs["wf_increment"])
        for key in filter(is_setting, node.attrs):
            if (
                (setting := _setting(node.attrs[key])).dtype.kind == "U"
                or not setting.shape
                or key == "dt"
            ):
                entries.setdefault(f"{name}/{key}".lstrip("/"), setting)

    with as_input_error(path, "HDF5"), library.File(path, "r") as file:
        if is_photon_hdf5(file):
            return photon_hdf5_series(file, path, request)
        if is_labber(file):
            return labber_series(file, path, request)
        visit("", file)
        file.visititems(visit)
        if demodulators(entries):
            return labone_series(path, "HDF5", entries, request)
        if not marks:
            return Archive(path, "HDF5", entries).series(request)
    return netcdf_series(path, request, engine="h5netcdf")


def _setting(value: object) -> Entry:
    array = np.asarray(value)
    return Entry.holding(np.array(texts_of(array), str) if array.dtype.kind in "OSU" else array)


def _values(array: "h5py.Dataset") -> np.ndarray:
    """With a mask over the fill value, over what attributes rule out, and over unwritten parts."""
    values = np.asarray(array[()])
    marks = {key: array.attrs[key] for key in MARKS if key in array.attrs}
    if values.dtype.kind in "iuf" and array.fillvalue != 0:
        marks.setdefault("_FillValue", array.fillvalue)
    values = masked(values, marks)
    if (unwritten := _unwritten(array)) is None:
        return values
    if values.dtype.kind in "fc":
        return np.ma.masked_array(values, unwritten)
    warn(  # a counter's file may leave out its zeros on purpose
        f"{array.file.filename}, array {array.name!r}, was never written from index "
        f"{np.argwhere(unwritten)[0].tolist()}, and reads as 0 there; if it is unfinished, cut it"
    )
    return values


def _unwritten(array: "h5py.Dataset") -> np.ndarray | None:
    if not array.shape or array.is_virtual or array.external:
        return None
    if array.chunks is None:
        return None if array.id.get_storage_size() else np.ones(array.shape, bool)
    corners = [range(0, n, size) for n, size in zip(array.shape, array.chunks, strict=True)]
    if array.id.get_num_chunks() >= math.prod(map(len, corners)):
        return None
    unwritten = np.zeros(array.shape, bool)
    for corner in itertools.product(*corners):
        block = tuple(slice(k, k + n) for k, n in zip(corner, array.chunks, strict=True))
        unwritten[block] = not array.id.get_chunk_info_by_coord(corner).size
    return unwritten


def _axis_labels(name: str, array: "h5py.Dataset") -> dict[str, Entry]:
    """The names of channels and the labels of shots that scales give to an array's axes."""
    if "DIMENSION_LIST" not in array.attrs or _NETCDF_MARKS.intersection(array.attrs):
        return {}
    labels = {}
    for title, axis in zip(_axis_names(array), array.dims, strict=False):
        if len(axis) and axis[0].dtype.kind in "OS":
            role = SHOT if axis_role(title) == SHOT else CHANNEL
            labels[f"{name}/{role}s"] = _setting(axis[0][()])
    return labels


def _axis_names(array: "h5py.Dataset") -> tuple[str, ...]:
    """From an attribute that lists them, or else the dimensions' labels or scales."""
    for key in (key for key in _AXIS_ATTRIBUTES if key in array.attrs):
        text = ",".join(texts_of(np.asarray(array.attrs[key])))
        if len(names := re.findall(r"\w+", text)) == array.ndim:
            return tuple(names)
    if "DIMENSION_LABELS" not in array.attrs and "DIMENSION_LIST" not in array.attrs:
        return ()
    return tuple(axis.label or (leaf(axis[0].name) if len(axis) else "") for axis in array.dims)
