"""Arrays in a task: in a .npy file, as nested lists, or as their nonzero entries."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dbctrl.tasks.language.algebra import MAX_DIMENSION
from dbctrl.tasks.language.keys import MAX_ENTRIES
from dbctrl.tasks.language.syntax import Fault
from dbctrl.tasks.language.values import Matrix
from dbctrl.text import checked_file


def read_npy(path: Path) -> np.ndarray:
    """A vector or matrix of numbers. Pickled objects are never loaded."""
    checked_file(path, max_bytes=2**28 + 2**16)
    try:  # Mapping the file checks the header's shape against its size before anything is read.
        array = np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # a damaged header raises almost anything
        raise Fault(f"it is no array of numbers ({error}); write it with numpy.save") from None
    if array.dtype.kind not in "biufc" or array.ndim not in (1, 2) or not array.size:
        raise Fault(
            f"it holds {array.dtype} of shape {list(array.shape)}; save a vector or a matrix"
        )
    if np.count_nonzero(array) > MAX_ENTRIES:
        raise Fault(f"it has over {MAX_ENTRIES:,} nonzero entries; use a smaller array")
    return np.asarray(array)


def to_entries(array: Any) -> dict[str, Any]:
    """{shape: [rows, columns], entries: [[row, column, real, imaginary], …]}; a ket is a column."""
    if hasattr(array, "data_as"):  # QuTiP
        # In its own storage, since QuTiP's conversions drop entries below about 1e-14.
        return to_entries(array.data_as()) | {"dims": [list(side) for side in array.dims]}
    if hasattr(array, "detach"):  # torch
        array = array.detach().cpu()
        if array.is_sparse:
            array = array.coalesce()
            places = tuple(array.indices().numpy())
            array = sparse.coo_array((array.values().resolve_conj().numpy(), places), array.shape)
        else:
            array = array.to_dense().resolve_conj().resolve_neg().numpy()
    if not sparse.issparse(array):
        array = np.asarray(array)
        if array.dtype.kind not in "biufc" or array.ndim not in (1, 2) or not array.size:
            raise Fault("it is no vector or matrix of numbers; pass one, or an expression")
        array = array.reshape(len(array), -1)
        places = np.nonzero(array)
        array = sparse.coo_array((array[places].astype(complex), places), array.shape)
    matrix = sparse.csr_array(array, dtype=complex).sorted_indices().tocoo()
    rows = zip(matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist(), strict=True)
    entries = [[row, column, z.real, z.imag] for row, column, z in rows if z]
    return {"shape": [int(size) for size in matrix.shape], "entries": entries}


def from_entries(value: Mapping[str, Any]) -> Matrix:
    remedy = "write {shape: [rows, columns], entries: [[row, column, real, imaginary], …]}"
    if set(value) - {"dims"} != {"shape", "entries"}:
        raise Fault(f"it is no expression, matrix or table; for a sparse matrix, {remedy}")
    try:
        shape = np.array(value["shape"], dtype=float).reshape(2)
        entries = np.array(value["entries"], dtype=float).reshape(len(value["entries"]), 4)
    except (TypeError, ValueError, OverflowError):
        raise Fault(f"its shape or entries are malformed; {remedy}") from None
    if not np.isfinite(entries).all():
        raise Fault("it holds a NaN or an infinity; make every entry finite")
    places, largest = entries[:, :2], MAX_ENTRIES if 1 in shape else MAX_DIMENSION
    if not all(1 <= size <= largest and size == math.floor(size) for size in shape):
        raise Fault(f"its shape is not allowed; use whole numbers from 1 to {largest:,}")
    if (places % 1).any() or (places < 0).any() or (places >= shape).any():
        raise Fault("an entry lies outside its shape; count rows and columns from 0")
    values = entries[:, 2] + 1j * entries[:, 3]
    return sparse.csr_array((values, tuple(places.T.astype(int))), tuple(shape.astype(int)))
