"""A table whose columns are arrays already, as Parquet, TDMS and Labber store them."""

from collections.abc import Sequence

import numpy as np

from dbctrl.errors import InputError
from dbctrl.records.cells import shown
from dbctrl.records.oscilloscope import Preamble
from dbctrl.records.series import in_seconds
from dbctrl.records.table import Columns


class Frame:
    """It answers as a `Table` does. Missing values are masked, and rows count from 1."""

    header_row, decimal, ragged = 0, ".", False

    def __init__(
        self,
        path: str,
        names: Sequence[str],
        columns: Sequence[np.ndarray],
        preamble: Preamble | None = None,
    ) -> None:
        self.path, self.names, self._columns = path, list(names), columns
        self.preamble = preamble or Preamble()
        if not any(map(len, columns)):
            raise InputError(f"{path} holds no rows; export the records again")

    def title(self, column: int) -> str:
        return f"column {shown(self.names[column]) if self.names[column] else column + 1}"

    def is_text(self, column: int) -> bool:
        return self._columns[column].dtype.kind not in "iufcmM"

    def is_boolean(self, column: int) -> bool:
        return self._columns[column].dtype.kind == "b"

    def is_instant(self, column: int) -> bool:
        return self._columns[column].dtype.kind in "mM"

    def is_empty(self, column: int) -> bool:
        return bool(np.ma.getmaskarray(self._columns[column]).all())

    def read(self, numbers: Sequence[int], label: int | None, whole: bool = True) -> Columns:
        wanted = [*numbers, *([] if label is None else [label])]
        if len(lengths := {len(self._columns[column]) for column in wanted}) > 1:
            sizes = ", ".join(f"{self.title(c)} {len(self._columns[c])}" for c in wanted)
            raise InputError(
                f"{self.path} has columns of different lengths ({sizes}); choose those that were "
                "measured together with channels="
            )
        rows = np.arange(1, max(lengths, default=0) + 1, dtype=np.int32)
        values = {column: self._numbers(column) for column in numbers}
        if label is None:
            return Columns(values, np.zeros_like(rows), rows, None)
        keys, firsts, codes = np.unique(self._present(label), True, True)
        order = firsts.argsort()
        labels = order.argsort()[codes].astype(np.int32)
        return Columns(values, labels, rows, None, keys[order].tolist())

    def _present(self, column: int) -> np.ndarray:
        values = np.asarray(self._columns[column])
        wrong = np.ma.getmaskarray(self._columns[column])
        wrong = wrong | ~np.isfinite(values) if values.dtype.kind in "fcmM" else wrong
        if wrong.any():
            raise InputError(
                f"{self.path}, row {wrong.argmax() + 1}, {self.title(column)} is missing or not "
                "finite; fill the gap, or remove that trajectory"
            )
        return values

    def _numbers(self, column: int) -> np.ndarray:
        if self.is_text(column) and not self.is_boolean(column):
            raise InputError(f"{self.path}, {self.title(column)} holds text; save it as numbers")
        values = self._columns[column]
        may_end = self.ragged and values.dtype.kind in "biufc" and not np.isinf(values).any()
        if may_end and (np.ma.is_masked(values) or np.isnan(values).any()):
            gap = np.nan * 1j if values.dtype.kind == "c" else np.nan
            return np.ma.filled(values.astype(np.result_type(values, np.float64)), gap)
        values = self._present(column)
        if self.is_instant(column):
            return in_seconds(values)
        if values.dtype.kind in "iu" and values.min() > 2**53:  # ticks, which a float would round
            values = values - values.min()
        return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64)
