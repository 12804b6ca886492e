"""Turning a table's columns into trajectories: which is time, which a label, which a channel."""

import contextlib
import re

import numpy as np
from numpy.typing import NDArray

from dbctrl.errors import InputError, warn
from dbctrl.records.cells import bare_name, role_of, time_unit
from dbctrl.records.series import Array, Choice, Series, even_period, find_named
from dbctrl.records.table import Table

_ROWS_TO_OVERRULE_A_NAME = 16
_LEADING = 3  # the columns among which times and labels are looked for by their numbers
_NAMES = {"time": "time", "counter": "index", "trajectory": "trajectory"}


def table_series(table: Table, channels: Choice | None, amplitudes: Choice, fewest: int) -> Series:
    """`fewest` columns stay channels, however much they look like trajectory labels."""
    source = f"{table.path}, row {table.header_row},"
    driven = [find_named(name, table.names, source) for name in amplitudes]
    chosen = [find_named(name, table.names, source) for name in channels or ()]
    others = [column for column in range(len(table.names)) if column not in driven + chosen]
    roles = _named_roles(table, others)
    others = [column for column in others if column not in roles.values()]
    remarks = [column for column in others if table.is_text(column)]
    if remarks and not chosen:
        warn(f"{table.path}: {table.title(remarks[0])} holds text and was left out")
    others = [column for column in others if column not in remarks]
    if chosen:
        _warn_of_unused_roles(table, [c for c in others[:_LEADING] if table.names[c]], roles)
        others = [column for column in others[:_LEADING] if not table.names[column]]

    clocks = [roles[role] for role in ("time", "counter") if role in roles]
    numeric = [*chosen, *driven, *others, *clocks]
    values, labels = table.read(numeric, roles.get("trajectory"))
    columns = dict(zip(numeric, values.T, strict=True))
    evident = {c: _evident_role(columns[c], bool(table.names[c])) for c in others[:_LEADING]}
    if not chosen and all(_rises_evenly(columns[column]) for column in others):
        evident = {}
    for role in ("time", "counter", "trajectory"):
        column = next((column for column in evident if evident[column] == role), None)
        left = len(chosen) + len(set(others) - set(roles.values()))
        if column is None or role in roles or left <= (fewest if role == "trajectory" else 1):
            continue
        roles[role] = column
        if role == "trajectory":
            labels = np.unique(columns[column], return_inverse=True)[1]
        if table.names[column]:
            warn(
                f"{table.path}: {table.title(column)} was taken for the {_NAMES[role]}; give it "
                "that name, or choose the columns with channels="
            )
    chosen = chosen or _in_order([c for c in others if c not in roles.values()], table.names)
    if not chosen:
        raise InputError(f"{source} names no channel; add one column for each, or pass channels=")

    clock = roles.get("time", roles.get("counter"))
    times = None if clock is None else columns[clock]
    places = _by_trajectory(table, labels, times)
    step = None if times is None else _period(table, times, places)
    dt, unit = (step, time_unit(table.names[roles["time"]])) if "time" in roles else (None, None)
    if times is None and table.skipped and "trajectory" not in roles:
        warn(
            f"{table.path}, row {table.skipped}, is blank and was skipped; if a sample is missing "
            "or a trajectory ends there, add a time or trajectory column"
        )

    def gathered(group: list[int]) -> Array:
        return np.stack([columns[column][places] for column in group], -1)

    names = tuple(table.names[column] for column in chosen)
    return Series(gathered(chosen), names, source, dt, unit, gathered(driven) if driven else None)


def _named_roles(table: Table, columns: list[int]) -> dict[str, int]:
    roles: dict[str, int] = {}
    for column in columns:
        role = role_of(table.names[column])
        if role and roles.setdefault(role, column) != column:
            raise InputError(
                f"{table.path}, row {table.header_row}: {table.title(roles[role])} and "
                f"{table.title(column)} both name the {role}; rename or remove one"
            )
    return roles


def _warn_of_unused_roles(table: Table, columns: list[int], roles: dict[str, int]) -> None:
    for column in columns:
        with contextlib.suppress(InputError):  # A column that was left out may hold anything.
            role = _evident_role(table.read([column], None)[0][:, 0], named=True)
            if role in ("time", "trajectory") and role not in roles:
                warn(
                    f"{table.path}: {table.title(column)} was left out but looks like the {role}; "
                    "if it is, give it that name"
                )


def _rises_evenly(values: Array) -> bool:
    """Whether most steps are the same and positive, as no noisy record's are."""
    if len(values) < 3:
        return False
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        usual = np.quantile(steps, 0.5, method="higher")
        return bool(usual > 0 and np.mean(np.abs(steps - usual) < 0.05 * usual) > 0.6)


def _evident_role(values: Array, named: bool) -> str | None:
    """The role of a column whose name says nothing, if its numbers show one."""
    if len(values) < (_ROWS_TO_OVERRULE_A_NAME if named else 3):
        return None
    whole = bool((values == np.round(values)).all())
    if _rises_evenly(values):
        return "counter" if whole and values[1] == values[0] + 1 else "time"
    changes = np.count_nonzero(values[1:] != values[:-1])
    in_blocks = changes + 1 == len(np.unique(values)) <= len(values) / 3
    return "trajectory" if whole and in_blocks and (changes or not named) else None


def _in_order(columns: list[int], names: list[str]) -> list[int]:
    """The file's order, unless the names state another, as y2, y1 and Q, I do."""
    bare = {column: bare_name(names[column]) for column in columns}
    if sorted(bare.values()) == ["i", "q"]:
        return sorted(columns, key=bare.__getitem__)
    stems = {re.sub(r"\d{1,9}$", "#", name) for name in bare.values()}
    if len(stems) == 1 and (stem := stems.pop()).endswith("#"):
        return sorted(columns, key=lambda column: int(bare[column][len(stem) - 1 :]))
    return columns


def _period(table: Table, times: Array, places: NDArray[np.intp]) -> float | None:
    return even_period(times[places], lambda *at: f"{table.path}, row {table.rows[places[at]]}")


def _by_trajectory(
    table: Table, labels: NDArray[np.int64], times: Array | None
) -> NDArray[np.intp]:
    """The place among the data rows of each sample, [trajectory, period]."""
    lengths = np.bincount(labels)
    usual = int(np.quantile(lengths, 0.5, method="higher"))
    if len(odd := np.flatnonzero(lengths != usual)):
        places = np.flatnonzero(labels == odd[0])
        if times is not None:  # The times show the very row of a gap.
            _period(table, times, places[None])
        first, last = table.rows[places[0]], table.rows[places[-1]]
        raise InputError(
            f"{table.path}, row {first} to row {last}: this trajectory has {lengths[odd[0]]} "
            f"samples but others have {usual}; fill the gap, or cut all to one length"
        )
    return np.argsort(labels, kind="stable").reshape(len(lengths), usual)
