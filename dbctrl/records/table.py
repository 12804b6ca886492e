"""Parsing the columns of a text table, a block of lines at a time."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbctrl.errors import InputError
from dbctrl.records.cells import is_value, parse_complex, parse_instant, parse_number, shown
from dbctrl.records.layout import BLANK, BOOLEANS, COMMENT, Layout, split_line

MAX_TABLE_BYTES = 2**30
UNCOMPUTED = "#UNCOMPUTED!"  # stands for a formula whose result a workbook lacks
_GAPS = ("", "nan", "na", "n/a", "#n/a")
_DAY = 86_400 * 10**9
_HEAD_ROWS = 1000  # rows of content from which the layout is found, if the file has that many

Places = NDArray[np.int32]


class Columns(NamedTuple):
    """What was read of a table.

    Attributes:
        values: each column's numbers, real or complex, by its place.
        labels: the label of each row, as 0, 1, … in order of appearance.
        rows: the line number of each row.
        blank_row: that of the first blank row among the data, if any.
        keys: the labels as they are written.
    """

    values: dict[int, np.ndarray]
    labels: Places
    rows: Places
    blank_row: int | None
    keys: Sequence[object] = ()


class Table(Layout):
    """A table whose text comes in blocks of whole lines. It can be read through once."""

    ragged = False  # whether an empty cell or a NaN may mark the end of a shot

    def __init__(
        self,
        path: str,
        blocks: Iterable[str],
        decimal: str | None,
        separator: str | None = None,
        fewest: int = 1,
    ) -> None:
        self._blocks, self._stated = iter(blocks), decimal is not None
        self._clocks: dict[int, tuple[int, int]] = {}  # each column's first and latest instant
        head, content, self._rest = list[str](), 0, list[str]()
        for block in self._blocks:
            lines = block.removesuffix("\n").split("\n")
            for place, line in enumerate(lines):
                content += not (COMMENT.match(line) or BLANK.match(line))
                if content > _HEAD_ROWS:
                    lines, self._rest = lines[:place], lines[place:]
                    break
            head += lines
            if self._rest:
                break
        super().__init__(path, head, decimal, separator, fewest)

    def read(self, numbers: Sequence[int], label: int | None, whole: bool = True) -> Columns:
        """The columns `numbers` and `label`, of the whole table or only of its first rows."""
        numbers = list(dict.fromkeys(numbers))
        self._clocks.clear()
        parts: dict[int, list[np.ndarray]] = {column: [] for column in numbers}
        labels, rows, blanks, codes = [], [], list[int](), dict[str | float, int]()
        for lines, places in self._pieces(whole):
            quick = self._quickly(lines, numbers, label)
            if quick is None:
                blank = np.array([bool(BLANK.match(line)) for line in lines], dtype=bool)
                kept = ~blank & [not COMMENT.match(line) for line in lines]
                blanks += places[blank][:1].tolist()
                lines, places = [lines[place] for place in np.flatnonzero(kept)], places[kept]
                if not lines:
                    continue
                quick = None if kept.all() else self._quickly(lines, numbers, label)
            values, keys = quick or self._slowly(lines, places, numbers, label)
            for column, part in zip(numbers, values, strict=True):
                parts[column].append(part.copy())
            if keys is not None:
                starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
                known = [codes.setdefault(key, len(codes)) for key in keys[starts].tolist()]
                labels.append(np.array(known, np.int32).repeat(np.diff(starts, append=len(keys))))
            rows.append(places)
        every_row = np.concatenate(rows)
        above = range(self.header_row, self.rows[0])
        blanks = [row for row in above if BLANK.match(self.lines[row])] + blanks
        return Columns(
            {column: np.concatenate(parts.pop(column)) for column in numbers},
            np.zeros(len(every_row), np.int32) if label is None else np.concatenate(labels),
            every_row,
            blanks[0] if blanks and blanks[0] < every_row[-1] else None,
            list(codes),
        )

    def _pieces(self, whole: bool) -> Iterator[tuple[list[str], Places]]:
        first, lines = self.rows[0], self.lines[self.rows[0] :] + self._rest
        while True:
            yield lines, np.arange(first, first + len(lines), dtype=np.int32)
            first += len(lines)
            if not whole or (block := next(self._blocks, None)) is None:
                return
            lines = block.removesuffix("\n").split("\n")

    def _quickly(
        self, lines: list[str], numbers: list[int], label: int | None
    ) -> tuple[list[np.ndarray], np.ndarray | None] | None:
        """NumPy's parser, for rows that are all alike and hold only plain, finite numbers."""
        separator, width = self.separator, len(self.names)
        text = given = "\n".join([*lines, ""])
        if self.decimal == ",":
            if "." in text or separator == ",":
                return None
            text = text.replace(",", ".")
        if separator != " ":
            for _ in range(lines[0].count(separator) + 1 - width):
                text = text.replace(separator + "\n", "\n")
            if text.count(separator) != len(lines) * (width - 1):
                return None
        if "#" in text or "%" in text or "/" in text and "//" in text:
            return None
        named = label is not None and self.is_text(label)
        wanted = numbers if label is None or named else [*numbers, label]
        lines, spaced = lines if text is given else text[:-1].split("\n"), separator == " "
        with contextlib.suppress(ValueError, IndexError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of blank lines, which the count below finds
            mark, picked = (None, None) if spaced else (separator, wanted)
            read = np.loadtxt(lines, float, None, mark, usecols=picked, ndmin=2, quotechar='"')
            if len(read) != len(lines) or (spaced and read.shape[1] != width):
                return None
            read = read[:, wanted] if spaced else read
            if not np.isfinite(read).all():
                return None
            if named:
                words = np.loadtxt(lines, str, None, mark, usecols=label, ndmin=1, quotechar='"')
                keys = np.strings.strip(words)
                odd = any(not key or is_value(key) for key in set(keys.tolist()))
                return None if odd else ([*read.T], keys)
            if label is None:
                return [*read.T], None
            if np.abs(read[:, -1]).max() < 2**53:
                return [*read.T[:-1]], read[:, -1]
        return None

    def _slowly(
        self, lines: list[str], rows: Places, numbers: list[int], label: int | None
    ) -> tuple[list[np.ndarray], np.ndarray | None]:
        """Reads more forms of numbers, and finds the row at fault."""
        cells = list(zip(*self._padded(lines, rows), strict=True))
        values = [self._parse(cells[column], rows, column) for column in numbers]
        if label is None:
            return values, None
        keys = {c: self._label(c, rows, cells[label], label) for c in dict.fromkeys(cells[label])}
        return values, np.array([keys[cell] for cell in cells[label]], dtype=object)

    def _padded(self, lines: list[str], rows: Places) -> Iterator[list[str]]:
        width, separator = len(self.names), self.separator
        for line, row in zip(lines, rows.tolist(), strict=True):
            simple = '"' not in line and separator != " "
            cells = line.split(separator) if simple else split_line(line, separator)
            if len(cells) > width and any(cell.strip() for cell in cells[width:]):
                raise InputError(
                    f"{self.path}, row {row}, has {len(split_line(line, separator))} columns but "
                    f"row {self.header_row} has {width}; give every row the same columns"
                )
            yield cells if len(cells) == width else (cells + [""] * width)[:width]

    def _parse(self, cells: Sequence[str], rows: Places, column: int) -> np.ndarray:
        joined = "\n".join(cells)
        if "_" not in joined and (self.decimal == "." or "." not in joined):
            with contextlib.suppress(ValueError):
                values = np.array(joined.replace(self.decimal, ".").split("\n"), dtype=np.float64)
                if np.isfinite(values).all():
                    return values
        if self.is_instant(column):
            values = np.array([self._seconds(cell, column) for cell in cells], np.float64)
        elif self.is_boolean(column):
            values = np.array([BOOLEANS.get(cell.strip().lower()) for cell in cells], np.float64)
        elif self.is_complex(column):
            values = np.array([parse_complex(cell) for cell in cells], dtype=np.complex128)
        else:
            parsed = [parse_number(cell, self.decimal, self._stated) for cell in cells]
            values = np.array(parsed, dtype=np.float64)
        wrong = np.flatnonzero(~np.isfinite(values)).tolist()
        if wrong := [k for k in wrong if not self.ragged or cells[k].strip().lower() not in _GAPS]:
            raise self._bad_cell(cells[wrong[0]], rows[wrong[0]], column)
        return values

    def _seconds(self, cell: str, column: int) -> float | None:
        """Dates count from the first, since they do not tell when a shot began."""
        if (instant := parse_instant(cell)) is None:
            return None
        time, dated = instant
        origin, latest = self._clocks.get(column, (time * dated, time))
        time += _DAY * max(0, round((latest - time) / _DAY))  # past midnight
        self._clocks[column] = origin, time
        return (time - origin) / 1e9

    def _label(self, cell: str, rows: Places, cells: Sequence[str], column: int) -> str | float:
        number = parse_number(cell, self.decimal, stated=True)
        if number is None and (not cell.strip() or is_value(cell)):
            raise self._bad_cell(cell, rows[cells.index(cell)], column)
        return cell.strip() if number is None or abs(number) >= 2**53 else number

    def _bad_cell(self, cell: str, row: int, column: int) -> InputError:
        where = f"{self.path}, row {row}, {self.title(column)}"
        if not cell.strip():
            return InputError(
                f"{where} is empty; fill the gap, remove that trajectory, or leave the column "
                "out by naming the others in channels="
            )
        if cell.strip() == UNCOMPUTED:
            return InputError(
                f"{where} is a formula that was never computed; open the workbook in Excel and "
                "save it, or write values in place of formulas"
            )
        other = "," if self.decimal == "." else "."
        if other in cell and parse_number(cell, other) is not None:
            return InputError(
                f"{where}: {shown(cell)} does not have the file's decimal mark "
                f"{self.decimal!r}; write every number with the same one, or pass decimal="
            )
        return InputError(
            f"{where}: {shown(cell)} is not a finite number; write one such as -1.5e-3, or "
            "remove that trajectory"
        )
