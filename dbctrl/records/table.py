"""Finding the table in a text file (separator, header, decimal mark) and parsing its columns."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dbctrl.errors import InputError, warn
from dbctrl.records.cells import decimal_mark, is_unit, is_value, parse_number, role_of, shown
from dbctrl.text import read_text

MAX_TABLE_BYTES = 2**29
MAX_LINE_LENGTH = 2**16
_SEPARATORS = ("\t", ";", "|", ",", " ")  # in order of preference
_SAMPLE_ROWS, _CHUNK_ROWS = 100, 50_000
_BLANK = re.compile(r'(?!""$)[\s,;|"]*$')  # a lone "" is how one column's missing value is saved
# A spreadsheet's #N/A or #### in the first column is a missing sample, not a comment.
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]\s*[-\d])|%|//|```)')
_DECLARED = re.compile(r'"?sep=(.)"?\W*$', re.IGNORECASE)
_TWO_INTEGERS = re.compile(r"\s*[-+\u2212]?\d+(,\d+)?([eE][-+]?\d+)?\s*$")


class Table:
    """The rows of a delimited text file, without its titles, comments and blank rows.

    Attributes:
        names: of the columns; empty where the file gives none.
        rows: the line number of each data row, which is also its row in a spreadsheet.
        header_row: that of the header, or of the first data row if there is none.
        skipped: the line number of the first blank row among the data, if any.
    """

    def __init__(self, path: Path, encoding: str | None, decimal: str | None) -> None:
        self.path, self._stated = path, decimal is not None
        self._lines = ["", *read_text(path, encoding, MAX_TABLE_BYTES).split("\n")]
        content, comments, declared = self._sort_lines()
        if not content:
            raise InputError(f"{path} holds no rows; export the records again")
        self._separator = declared or self._find_separator(content, comments, decimal)
        self._find_header(content, comments)
        self._decimal = decimal or self._find_decimal()
        inside = range(self.header_row, self.rows[-1])
        self.skipped = next((row for row in inside if _BLANK.match(self._lines[row])), None)

    def _sort_lines(self) -> tuple[list[int], list[int], str | None]:
        content, comments, declared = list[int](), list[int](), None
        for row, line in enumerate(self._lines):
            if len(line) > MAX_LINE_LENGTH:
                raise InputError(
                    f"{self.path}, row {row}, is longer than {MAX_LINE_LENGTH:,} characters; "
                    "write one row for each period and one column for each channel"
                )
            if _COMMENT.match(line):
                comments.append(row)
            elif not content and (found := _DECLARED.match(line)) and found[1] in _SEPARATORS:
                declared = found[1]
            elif not _BLANK.match(line):
                content.append(row)
        return content, comments, declared

    def _cells(self, row: int, separator: str | None = None) -> list[str]:
        line = self._lines[row]
        if _COMMENT.match(line):
            line = line.lstrip("#%/ \t")
        cells = [cell.strip() for cell in next(_reader([line], separator or self._separator), [])]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def _find_separator(self, content: list[int], comments: list[int], decimal: str | None) -> str:
        sample = content[-_SAMPLE_ROWS:]

        def score(separator: str) -> int:
            rows = ([is_value(c) for c in self._cells(row, separator) if c] for row in sample)
            return sum(max(0, 3 * sum(values) - len(values)) for values in rows)

        separator = max(_SEPARATORS, key=score)
        # Rows such as 12,5 are two whole numbers, or one with a decimal comma.
        pairs = [row for row in sample if any(map(is_value, self._cells(row, ",")[:1]))]
        lines = [self._lines[row] for row in pairs]
        if separator != "," or decimal == "." or not all(map(_TWO_INTEGERS.match, lines)):
            return separator
        if decimal == "," or any(re.search(r"[-\u2212]0,|,0\d|\d[eE]", line) for line in lines):
            return ";"
        first = next((row for row in content if _TWO_INTEGERS.match(self._lines[row])), content[0])
        above = [row for row in (*content[:_SAMPLE_ROWS], *comments) if row < first]
        if lines and not (above and len(self._cells(max(above), ",")) > 1):
            raise self._ambiguous(pairs[0], lines[0])
        return separator

    def _find_header(self, content: list[int], comments: list[int]) -> None:
        def pattern(row: int) -> tuple[int, ...]:
            return tuple(i for i, cell in enumerate(self._cells(row)) if is_value(cell))

        patterns = Counter(filter(None, map(pattern, reversed(content[-_SAMPLE_ROWS:]))))
        if not patterns:
            raise InputError(
                f"{self.path} holds no rows of numbers (row {content[-1]} is "
                f"{shown(self._lines[content[-1]])}); write one row for each period"
            )
        usual = max(patterns, key=lambda columns: (patterns[columns], len(columns)))
        first = next(i for i, row in enumerate(content) if set(usual) <= set(pattern(row)))
        width = len(self._cells(content[first]))
        headers = [row for row in content[:first] if self._is_header(row, width)]
        if not headers:  # numpy.savetxt writes its header as a comment
            headers = [row for row in comments if row < content[first]][-2:]
            headers = [row for row in headers if len(self._names(row)) == width]
            headers = [row for row in headers if self._is_header(row, width)]
        if headers:
            self.rows = [row for row in content if row > headers[-1]]
            self._take_names(headers)
            return
        self.rows, self.names, self.header_row = content[first:], [""] * width, content[first]
        self._check_start(content[:first], width)

    def _names(self, row: int) -> list[str]:
        cells = self._cells(row)
        if self._separator == " " and not all(map(is_unit, cells)):  # time (µs) is one name
            return re.findall(r"[^\t]+(?:\t[(\[][^\t]*)?", "\t".join(cells))
        return cells

    def _is_header(self, row: int, width: int) -> bool:
        names = self._names(row)
        filled = [name for name in names if name]
        if not filled or names == ["", *map(str, range(width - 1))]:  # pandas numbers its columns
            return bool(filled)
        if len(filled) > 1 and any(map(role_of, filled)) and len(names) == width:
            return not is_value(names[0])
        if any(map(is_value, filled)):
            return False
        if width == 1 and len(names) == 1:
            return not re.search(r"\d[.,]\d", names[0])
        if self._separator == " ":
            return len(names) == width
        return len(filled) > 1 or not names[0] or is_unit(names[0])

    def _take_names(self, headers: list[int]) -> None:
        units = self._names(headers[-1])
        if len(headers) > 1 and all(is_unit(unit) for unit in units if unit):
            headers = headers[:-1]
        else:
            units = []
        self.header_row, self.names = headers[-1], self._names(headers[-1])
        for index, unit in enumerate(units[: len(self.names)]):
            self.names[index] += f" ({unit.strip('()[]')})" if unit else ""

    def _check_start(self, above: list[int], width: int) -> None:
        """With no header to mark where the data begin, no row may be dropped in silence."""
        for row in above:
            cells = self._cells(row)
            damaged = len(cells) == width > 1 and re.search(r"\d", cells[0]) and is_value(cells[-1])
            if not cells or not cells[0] or is_value(cells[0]) or damaged:
                self.rows = [other for other in above if other >= row] + self.rows
                return
            if len(cells) == width and re.search(r"\d", self._lines[row]):
                warn(
                    f"{self.path}, row {row}, {shown(self._lines[row])}, was skipped as a title; "
                    "if it is a sample, mend it, and if not, start it with #"
                )
        if self._cells(self.rows[0]) == [str(index) for index in range(width)]:
            warn(
                f"{self.path}, row {self.rows[0]}, was read as a sample; if it numbers the "
                "columns, delete it or give the columns names"
            )

    def _find_decimal(self) -> str:
        if self._separator == "," and not any('"' in self._lines[row] for row in self.rows):
            return "."
        votes: Counter[str | None] = Counter()
        doubtful = None
        for row in self.rows:
            if votes["."] + votes[","] > _SAMPLE_ROWS:
                break
            if "," in self._lines[row] or "." in self._lines[row]:
                cells = [cell for cell in self._cells(row) if is_value(cell)]
                votes.update(map(decimal_mark, cells))
                doubtful = doubtful or next(((row, cell) for cell in cells if "," in cell), None)
        if doubtful and not votes["."] and not votes[","]:
            raise self._ambiguous(*doubtful)
        return "," if votes[","] > votes["."] else "."

    def _ambiguous(self, row: int, text: str) -> InputError:
        return InputError(
            f"{self.path}, row {row}: the comma in {shown(text)} may or may not be a decimal "
            "mark; pass decimal=',' if it is, and decimal='.' if not"
        )

    def title(self, column: int) -> str:
        name = self.names[column]
        return f"column {column + 1}" + (f" ({shown(name)})" if name else "")

    def is_text(self, column: int) -> bool:
        """Whether a column holds remarks: some words, and nothing that was meant as a number."""
        sample = (self._cells(row) for row in self.rows[:: max(1, len(self.rows) // _SAMPLE_ROWS)])
        cells = [row[column] for row in sample if column < len(row) and row[column]]
        numeric = (is_value(cell) or re.match(r"[-+\u2212(]?[.,]?\d", cell) for cell in cells)
        return bool(cells) and not any(numeric)

    def read(
        self, numbers: Sequence[int], label: int | None
    ) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """The columns `numbers` as [row, column], and column `label` as 0, 1, … by appearance."""
        values = np.empty((len(self.rows), len(numbers)))
        labels, codes = np.zeros(len(self.rows), dtype=np.int64), dict[str | float, int]()
        for start in range(0, len(self.rows), _CHUNK_ROWS):
            rows = self.rows[start : start + _CHUNK_ROWS]
            columns = list(zip(*self._padded(rows), strict=True))
            for place, column in enumerate(numbers):
                values[start : start + len(rows), place] = self._parse(
                    columns[column], rows, column
                )
            if label is not None:
                cells = columns[label]
                keys = {c: self._label(c, rows, cells, label) for c in dict.fromkeys(cells)}
                known = {cell: codes.setdefault(key, len(codes)) for cell, key in keys.items()}
                labels[start : start + len(rows)] = [known[cell] for cell in cells]
        return values, labels

    def _padded(self, rows: list[int]) -> Iterator[list[str]]:
        width = len(self.names)
        for row in rows:
            line = self._lines[row]
            simple = '"' not in line and self._separator != " "
            cells = line.split(self._separator) if simple else self._cells(row)
            if len(cells) > width and any(cell.strip() for cell in cells[width:]):
                raise InputError(
                    f"{self.path}, row {row}, has {len(self._cells(row))} columns but row "
                    f"{self.header_row} has {width}; give every row the same columns"
                )
            yield cells if len(cells) == width else (cells + [""] * width)[:width]

    def _parse(self, cells: Sequence[str], rows: list[int], column: int) -> NDArray[np.float64]:
        joined = "\n".join(cells)
        if "_" not in joined and (self._decimal == "." or "." not in joined):
            try:
                values = np.array(joined.replace(self._decimal, ".").split("\n"), dtype=np.float64)
                if np.isfinite(values).all():
                    return values
            except ValueError:
                pass  # The slow way below reads more forms, and finds the row at fault.
        parsed = [parse_number(cell, self._decimal, self._stated) for cell in cells]
        values = np.array(parsed, dtype=np.float64)
        if len(wrong := np.flatnonzero(~np.isfinite(values))):
            raise self._bad_cell(cells[wrong[0]], rows[wrong[0]], column)
        return values

    def _label(self, cell: str, rows: list[int], cells: Sequence[str], column: int) -> str | float:
        number = parse_number(cell, self._decimal, stated=True)
        if number is None and (not cell.strip() or is_value(cell)):
            raise self._bad_cell(cell, rows[cells.index(cell)], column)
        return cell.strip() if number is None or abs(number) > 2**53 else number

    def _bad_cell(self, cell: str, row: int, column: int) -> InputError:
        where = f"{self.path}, row {row}, {self.title(column)}"
        if not cell.strip():
            return InputError(
                f"{where} is empty; fill the gap, remove that trajectory, or leave the column "
                "out by naming the others in channels="
            )
        other = "," if self._decimal == "." else "."
        if other in cell and parse_number(cell, other) is not None:
            return InputError(
                f"{where}: {shown(cell)} does not have the file's decimal mark "
                f"{self._decimal!r}; write every number with the same one, or pass decimal="
            )
        return InputError(
            f"{where}: {shown(cell)} is not a finite number; write one such as -1.5e-3, or "
            "remove that trajectory"
        )


def _reader(lines: list[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)
