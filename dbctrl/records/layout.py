"""Finding the table in a text's first lines: its separator, its header and its decimal mark."""

import csv
import re
from collections import Counter
from collections.abc import Iterator

from dbctrl.errors import InputError, warn
from dbctrl.records.cells import (
    bare_name,
    decimal_mark,
    is_complex,
    is_unit,
    is_value,
    parse_instant,
    role_of,
    shown,
    time_unit,
)
from dbctrl.records.oscilloscope import PREAMBLE_ROWS, read_preamble

MAX_LINE_LENGTH = 2**22
_SEPARATORS = ("\t", ";", "|", ",", " ")  # in order of preference
_SAMPLE_ROWS, _SAMPLE_CELLS = 100, 64
BLANK = re.compile(r'(?!""$)[\s,;|"]*$')  # a lone "" is how one column's missing value is saved
# A spreadsheet's #N/A or #### in the first column is a missing sample, not a comment.
COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]\s*[-\d])|%|//|```)')
BOOLEANS = {"false": 0, "true": 1}
_TIME_AXES = ("x-axis", "x_value")  # as Keysight and LabVIEW name the time
_DECLARED = re.compile(r'"?sep=(.)"?\W*$', re.IGNORECASE)
_TWO_INTEGERS = re.compile(r"\s*[-+\u2212]?\d+(,\d+)?([eE][-+]?\d+)?\s*$")


class Layout:
    """The rows of a delimited text, without its titles, comments and blank rows.

    Attributes:
        names: of the columns; empty where the file gives none.
        rows: the line number of each data row, which is also its row in a spreadsheet.
        header_row: that of the header, or of the first data row if there is none.
        preamble: what an instrument says above the table.
    """

    def __init__(
        self, path: str, lines: list[str], decimal: str | None, separator: str | None, fewest: int
    ) -> None:
        self.path, self.lines, self._fewest = path, ["", *lines], fewest
        content, comments, declared = self._sort_lines()
        if not content:
            raise InputError(f"{path} holds no rows; export the records again")
        self.separator = separator or declared or self._find_separator(content, comments, decimal)
        self._sample = content[-max(5, min(_SAMPLE_ROWS, 10**5 // len(self.lines[content[-1]]))) :]
        self.preamble = read_preamble({row: self.cells(row) for row in content[:PREAMBLE_ROWS]})
        for row, cells in self.preamble.rewritten.items():
            quoted = (f'"{cell}"' if self.separator in cell else cell for cell in cells)
            self.lines[row] = self.separator.join(quoted)
        self.names: list[str] = []
        self._find_header(content, comments)
        self.names = self.preamble.names or self.names
        self.decimal = decimal or self._find_decimal()
        spaced = self.rows[:: max(1, len(self.rows) // len(self._sample))]
        self._examples = [self.cells(row) for row in spaced]

    def _sort_lines(self) -> tuple[list[int], list[int], str | None]:
        content, comments, declared = list[int](), list[int](), None
        for row, line in enumerate(self.lines):
            if len(line) > MAX_LINE_LENGTH:
                raise InputError(
                    f"{self.path}, row {row}, is longer than {MAX_LINE_LENGTH:,} characters; "
                    "write one row for each period and one column for each channel"
                )
            if COMMENT.match(line):
                comments.append(row)
            elif not content and (found := _DECLARED.match(line)) and found[1] in _SEPARATORS:
                declared = found[1]
            elif not BLANK.match(line):
                content.append(row)
        return content, comments, declared

    def cells(self, row: int, separator: str | None = None) -> list[str]:
        line = self.lines[row]
        line = line.lstrip("#%/ \t") if COMMENT.match(line) else line
        return split_line(line, separator or self.separator)

    def _find_separator(self, content: list[int], comments: list[int], decimal: str | None) -> str:
        sample = content[-_SAMPLE_ROWS:]
        starts = [self.lines[row][: 30 * _SAMPLE_CELLS] for row in sample]

        def score(separator: str) -> int:
            rows = ([is_value(c) for c in split_line(line, separator) if c] for line in starts)
            return sum(max(0, 3 * sum(values) - len(values)) for values in rows)

        whole = "".join(starts)
        absent = [separator for separator in _SEPARATORS if separator not in whole]
        separator = max((s for s in _SEPARATORS if s not in absent[1:]), key=score)
        if split_line(starts[-1], "\t") == split_line(starts[-1], separator) and "\t" in starts[-1]:
            return "\t"  # a space splits the numbers as well, but also names such as "shot 1"
        if separator != "," or decimal == "." or (self._fewest > 1 and not decimal):
            return separator
        # Rows such as 12,5 are two whole numbers, or one with a decimal comma.
        pairs = [row for row in sample if is_value(self.lines[row].partition(",")[0].strip(' "'))]
        lines = [self.lines[row] for row in pairs]
        if not all(map(_TWO_INTEGERS.match, lines)):
            return separator
        if decimal == "," or any(re.search(r"[-\u2212]0,|,0\d|\d[eE]", line) for line in lines):
            return ";"
        first = next((row for row in content if _TWO_INTEGERS.match(self.lines[row])), content[0])
        above = [row for row in (*content[:_SAMPLE_ROWS], *comments) if row < first]
        if lines and not (above and len(self.cells(max(above), ",")) > 1):
            raise self._ambiguous(pairs[0], lines[0])
        return separator

    def _find_header(self, content: list[int], comments: list[int]) -> None:
        def pattern(row: int) -> tuple[int, ...]:
            cells = self.cells(row)[:_SAMPLE_CELLS]
            return tuple(i for i, cell in enumerate(cells) if is_value(cell))

        patterns = Counter(filter(None, map(pattern, reversed(self._sample))))
        if not patterns:
            raise InputError(
                f"{self.path} holds no rows of numbers (row {content[-1]} is "
                f"{shown(self.lines[content[-1]])}); write one row for each period"
            )
        usual = max(patterns, key=lambda columns: (patterns[columns], len(columns)))
        first = next(i for i, row in enumerate(content) if set(usual) <= set(pattern(row)))
        width = len(self.cells(content[first]))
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
        cells = self.cells(row)
        if self.separator == " " and not all(map(is_unit, cells)):  # time (µs) is one name
            return re.findall(r"[^\t]+(?:\t[(\[][^\t]*)?", "\t".join(cells))
        return cells

    def _is_header(self, row: int, width: int) -> bool:
        names = self._names(row)
        filled = [name for name in names if name]
        if not filled or names == ["", *map(str, range(width - 1))]:  # pandas numbers its columns
            return bool(filled)
        if len(filled) > 1 and any(map(role_of, filled)) and len(names) == width:
            return not is_value(names[0])
        if len(names) == width > 1 and bare_name(names[0]) in _TIME_AXES:  # x-axis,1,2
            return True
        if any(map(is_value, filled)):
            return False
        if width == 1 and len(names) == 1:
            return not re.search(r"\d[.,]\d", names[0])
        if self.separator == " ":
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
        if bare_name(self.names[0]) in _TIME_AXES or (units and time_unit(units[0])):
            stated = time_unit(self.names[0])
            if role_of(self.names[0]) is None:
                self.names[0] = f"time ({stated})" if stated else "time"

    def _check_start(self, above: list[int], width: int) -> None:
        """With no header to mark where the data begin, no row may be dropped in silence."""
        for row in above:
            cells = self.cells(row)
            damaged = len(cells) == width > 1 and re.search(r"\d", cells[0]) and is_value(cells[-1])
            if not any(cells) or is_value(cells[0]) or damaged or _begins_late(cells):
                self.rows = [other for other in above if other >= row] + self.rows
                return
            if len(cells) == width and re.search(r"\d", self.lines[row]):
                warn(
                    f"{self.path}, row {row}, {shown(self.lines[row])}, was skipped as a title; "
                    "if it is a sample, mend it, and if not, start it with #"
                )
        if self.cells(self.rows[0]) == [str(index) for index in range(width)]:
            warn(
                f"{self.path}, row {self.rows[0]}, was read as a sample; if it numbers the "
                "columns, delete it or give the columns names"
            )

    def _find_decimal(self) -> str:
        if self.separator == "," and not any('"' in self.lines[row] for row in self.rows):
            return "."
        votes: Counter[str | None] = Counter()
        doubtful = None
        for row in self.rows:
            if votes["."] + votes[","] > _SAMPLE_ROWS:
                break
            if "," in self.lines[row] or "." in self.lines[row]:
                cells = [cell for cell in self.cells(row) if is_value(cell)]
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

    def _filled(self, column: int) -> list[str]:
        return [row[column] for row in self._examples if column < len(row) and row[column]]

    def is_text(self, column: int) -> bool:
        """Whether a column holds remarks: some words, and nothing that was meant as a number."""
        cells = self._filled(column)
        numeric = (is_value(cell) or re.match(r"[-+\u2212(]?[.,]?\d", cell) for cell in cells)
        return bool(cells) and not any(numeric)

    def is_boolean(self, column: int) -> bool:
        cells = self._filled(column)
        return bool(cells) and all(cell.lower() in BOOLEANS for cell in cells)

    def is_empty(self, column: int) -> bool:
        if self._filled(column):
            return False
        return not any(any(self.cells(row)[column : column + 1]) for row in self.rows[:1000])

    def is_instant(self, column: int) -> bool:
        """Whether a column holds dates with times, times of day, or durations such as 0:00:01.5."""
        cells = self._filled(column)
        return 2 * sum(parse_instant(cell) is not None for cell in cells) > len(cells)

    def is_complex(self, column: int) -> bool:
        return any(map(is_complex, self._filled(column)[:8]))


def _begins_late(cells: list[str]) -> bool:
    """Whether a row has an empty first cell, and then a number."""
    return not cells[0] and any(map(is_value, cells))


def split_line(line: str, separator: str) -> list[str]:
    """The cells of a line, up to the last one that is filled."""
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        reader: Iterator[list[str]] = csv.reader([line], delimiter=separator, skipinitialspace=True)
        cells = [cell.strip() for cell in next(reader, [])]
    except csv.Error:  # a cell of more than 131,072 characters
        cells = [line]
    while cells and not cells[-1]:
        cells.pop()
    return cells
