"""Records in Excel workbooks. A sheet is read as the table that it would be saved as."""

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from dbctrl.errors import InputError, import_extra, warn
from dbctrl.records.archive import RECORD_NAMES, as_input_error
from dbctrl.records.axes import numbered_shots
from dbctrl.records.cells import bare_name, is_value, stated_order
from dbctrl.records.columns import table_series
from dbctrl.records.series import Request, Series, find_named
from dbctrl.records.shots import as_channels, as_shots
from dbctrl.records.table import Table

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_BLOCK_ROWS, _LOOKED_AT = 10_000, 200
_SPACED = str.maketrans('\t\n\r"', "   '")


def spreadsheet_series(path: Path, request: Request) -> Series:
    """The one sheet of numbers; or sheets named as shots, or as channels, joined."""
    openpyxl = import_extra("openpyxl", "excel")
    with as_input_error(path, "Excel"), path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles, which are not read
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}

        def read(name: str, request: Request = request) -> Series:
            title = f"{path}, sheet {name!r}" if len(sheets) > 1 else str(path)
            return table_series(Table(title, _blocks(sheets[name]), request.decimal, "\t"), request)

        names = list(sheets)
        if request.dataset is not None:
            return read(names[find_named(request.dataset, names, str(path))])
        sizes = {name: _rows_of_numbers(sheets[name]) for name in names}
        names = [name for name in names if sizes[name] and 4 * sizes[name] >= max(sizes.values())]
        names = (
            [name for name in names if bare_name(name) in RECORD_NAMES] or names or [*sheets][:1]
        )
        if len(names) == 1:
            if passed := [name for name in sheets if sizes[name] > 2 and name != names[0]]:
                warn(f"{path}: sheet {names[0]!r} was read and not {passed}; choose with dataset=")
            return read(names[0])
        if len(shots := numbered_shots(names) or {}) == 1:
            return as_shots([read(names[place]) for place in shots.popitem()[1]], str(path))
        order = stated_order(names)
        if order and not bare_name(names[0])[-1:].isdigit() or bare_name(names[0])[:2] == "ch":
            places = [find_named(name, names, str(path)) for name in request.channels] or order
            whole = request.choosing(None, channels=())
            parts = {names[k]: read(names[k], whole) for k in places or range(len(names))}
            return as_channels(parts, str(path))
        raise InputError(
            f"{path} has numbers in the sheets {names[:20]}; choose one with dataset=, or name "
            "them shot 1, shot 2, … if each is a shot"
        )


def _lines(sheet: "Worksheet") -> Iterator[str]:
    sheet.reset_dimensions()  # some programs state a wrong size
    for row in sheet.iter_rows(values_only=True):
        yield "\t".join("" if cell is None else str(cell).translate(_SPACED) for cell in row)


def _blocks(sheet: "Worksheet") -> Iterator[str]:
    lines = _lines(sheet)
    while block := list(itertools.islice(lines, _BLOCK_ROWS)):
        yield "\n".join(block) + "\n"


def _rows_of_numbers(sheet: "Worksheet") -> int:
    rows = (line.split() for line in itertools.islice(_lines(sheet), _LOOKED_AT))
    return sum(bool(cells) and 2 * sum(map(is_value, cells[:9])) > len(cells[:9]) for cells in rows)
