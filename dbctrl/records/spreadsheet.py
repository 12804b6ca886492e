"""Records in Excel workbooks. A sheet is read as the table that it would be saved as."""

import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from dbctrl.errors import import_extra
from dbctrl.records.archive import as_input_error
from dbctrl.records.cells import is_value, parse_instant
from dbctrl.records.columns import table_series
from dbctrl.records.series import Request, Series
from dbctrl.records.shots import joined_tables
from dbctrl.records.table import UNCOMPUTED, Table

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_BLOCK_ROWS, _LOOKED_AT = 10_000, 200
_SPACED = str.maketrans('\t\n\r"', "   '")


def spreadsheet_series(path: Path, request: Request) -> Series:
    openpyxl = import_extra("openpyxl", "excel")
    with as_input_error(path, "Excel"), path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles, which are not read
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        formulas = openpyxl.load_workbook(file, read_only=True) if _awaits_computing(path) else None

        def read(name: str, request: Request) -> Series:
            title = f"{path}, sheet {name!r}" if len(sheets) > 1 else str(path)
            rows = _rows(sheets[name])
            rows = _marked(sheets[name], formulas[name]) if formulas else rows
            table = Table(title, _blocks(rows), request.decimal, "\t", request.fewest)
            return table_series(table, request)

        sizes = {name: _rows_of_numbers(sheet) for name, sheet in sheets.items()}
        return joined_tables(sizes, read, request, str(path), "sheet")


def _awaits_computing(path: Path) -> bool:
    """Whether a library wrote formulas, and left it to Excel to compute them on loading."""
    with zipfile.ZipFile(path) as archive:
        if not re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")):
            return False
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        return any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in sheets)


def _rows(sheet: "Worksheet") -> Iterator[Sequence[object]]:
    sheet.reset_dimensions()  # some programs state a wrong size
    yield from sheet.iter_rows(values_only=True)


def _marked(results: "Worksheet", formulas: "Worksheet") -> Iterator[Sequence[object]]:
    """The rows, with a mark for the formulas of each column whose results are all 0 or empty."""

    def cells() -> Iterator[list[tuple[object, bool]]]:
        for stored, written in zip(_rows(results), _rows(formulas), strict=True):
            yield [(value, value != text) for value, text in zip(stored, written, strict=True)]

    computed = {k for row in cells() for k, (value, formula) in enumerate(row) if formula and value}
    for row in cells():
        yield [UNCOMPUTED if f and k not in computed else value for k, (value, f) in enumerate(row)]


def _lines(rows: Iterator[Sequence[object]]) -> Iterator[str]:
    for row in rows:
        yield "\t".join("" if cell is None else str(cell).translate(_SPACED) for cell in row)


def _blocks(rows: Iterator[Sequence[object]]) -> Iterator[str]:
    lines = _lines(rows)
    while block := list(itertools.islice(lines, _BLOCK_ROWS)):
        yield "\n".join(block) + "\n"


def _rows_of_numbers(sheet: "Worksheet") -> int:
    lines = itertools.islice(_lines(_rows(sheet)), _LOOKED_AT)
    rows = (
        [part for cell in line.split("\t") if not parse_instant(cell) for part in cell.split()]
        for line in lines
    )
    return sum(bool(cells) and 2 * sum(map(is_value, cells[:9])) > len(cells[:9]) for cells in rows)
