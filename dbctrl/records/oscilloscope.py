"""What oscilloscopes write above and beside a table: the period, the segments, the channels."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from dbctrl.records.cells import bare_name, folded, is_value, parse_number, time_unit

PREAMBLE_ROWS = 60
_INTERVAL = re.compile(r"(sampl(e|ing)|time) ?(interval|period)|x? ?increment|hresolution|delta_x")
_RATE = re.compile(r"sampl(e|ing) ?(rate|frequency)")
_QUANTITY = re.compile(r"(?:\w+:)?\s*([-+\d.,]+(?:[eE][-+]?\d+)?)\s*([pnuµμmkMG]?)(s|Hz|Sa?/s)?")
_SCALES = dict(zip("pnuµμmkMG", [1e-12, 1e-9, 1e-6, 1e-6, 1e-6, 1e-3, 1e3, 1e6, 1e9], strict=True))
_SETTING = re.compile(r"(t0|tinc)\s*=\s*(.*)", re.IGNORECASE)
_SIDE_WIDTH = 6  # Tektronix TDS gives each channel: setting, value, unit, time, sample, a gap


@dataclass
class Preamble:
    """
    Attributes:
        dt: the period, for a table with no times.
        time_unit: its unit.
        first_time: that of the first sample, likewise.
        segment_size: the samples of each shot, where shots follow one another.
        rewritten: the cells of rows that held settings, without these, by row.
        names: of the columns, where the file has them elsewhere than in a header.
    """

    dt: float | None = None
    time_unit: str | None = None
    first_time: float | None = None
    segment_size: int | None = None
    rewritten: dict[int, list[str]] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)


def read_preamble(rows: Mapping[int, list[str]]) -> Preamble:
    """`rows` are the cells of a table's first rows, by line number."""
    found, numbered = Preamble(), [(row, cells) for row, cells in rows.items() if cells]
    for place, (row, cells) in enumerate(numbered):
        if is_value(cells[0]):
            continue
        keys = [bare_name(cell) for cell in cells[:40]]
        if keys[-2:] == ["start", "increment"] and place + 1 < len(numbered):
            _settings_as_columns(found, numbered[place], numbered[place + 1])
        elif settings := [match for cell in cells[:40] if (match := _SETTING.fullmatch(cell))]:
            found.rewritten[row] = [cell for cell in cells if not _SETTING.fullmatch(cell)]
            steps = [_quantity(match[2]) for match in settings if folded(match[1]) == "tinc"]
            found.dt, found.time_unit = (steps[0], "s") if steps else (None, None)
            firsts = [_signed(match[2]) for match in settings if folded(match[1]) == "t0"]
            found.first_time = firsts[0] if firsts else None
        elif keys[0] == "record length" and len(cells) >= 5 and all(map(is_value, cells[3:5])):
            _settings_at_the_side(found, dict(numbered[place:]))
            break
        elif keys[:3:2] == ["segments", "segmentsize"] and len(cells) > 3:  # LeCroy
            found.segment_size = int(_quantity(cells[3]) or 0) or None
        elif len(cells) > 1 and (value := _quantity(cells[1])) and found.dt is None:
            if _INTERVAL.fullmatch(keys[0]):
                found.dt, found.time_unit = value, time_unit(cells[0]) or "s"
            elif _RATE.fullmatch(keys[0]) and not re.search(
                "[kMG](Hz|Sa?/s)", " ".join(cells[::2])
            ):
                found.dt, found.time_unit = 1 / value, "s"
    return found


def _quantity(cell: str) -> float | None:
    """A positive number, which may have a unit, as 2e-8, 20ns and 50 MSa/s do."""
    if not (parts := _QUANTITY.fullmatch(cell.strip())):
        return None
    number = parse_number(parts[1], ".") or parse_number(parts[1], ",") or 0.0
    return number * _SCALES.get(parts[2], 1.0) if 0 < number < 1e300 else None


def _signed(cell: str) -> float:
    return (_quantity(cell.strip(" -")) or 0.0) * (-1 if cell.lstrip().startswith("-") else 1)


def _settings_as_columns(
    found: Preamble, header: tuple[int, list[str]], below: tuple[int, list[str]]
) -> None:
    """Rigol: X,CH1,Start,Increment above Sequence,Volt,t0,dt. X numbers the samples."""
    (header_row, names), (units_row, units) = header, below
    if len(units) == len(names) > 2 and not is_value(units[0]):
        found.dt, found.time_unit = _quantity(units[-1]), "s"
        found.first_time = _signed(units[-2])
        first = "index" if folded(units[0]) == "sequence" else names[0]
        found.rewritten |= {header_row: [first, *names[1:-2]], units_row: units[:-2]}


def _settings_at_the_side(found: Preamble, rows: Mapping[int, list[str]]) -> None:
    """Tektronix TDS and DPO: settings fill the three columns to the left of each trace."""
    width = len(next(iter(rows.values())))
    found.names = [""] * width
    for start in range(0, width - 4, _SIDE_WIDTH):
        sides = (cells[start : start + 2] for cells in rows.values())
        sources = [side[1] for side in sides if len(side) == 2 and folded(side[0]) == "source"]
        found.names[start + 3 : start + 5] = "time (s)", sources[0] if sources else ""
    for row, cells in rows.items():
        found.rewritten[row] = [
            c * (place % _SIDE_WIDTH in (3, 4)) for place, c in enumerate(cells)
        ]
