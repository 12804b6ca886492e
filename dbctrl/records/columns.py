"""Turning a table's columns into trajectories: which is time, which a label, which a channel."""

import contextlib
from typing import TypeAlias

import numpy as np

from dbctrl.errors import InputError, warn
from dbctrl.records.axes import (
    MOST_CHANNELS,
    SHOT,
    TIME,
    arranged,
    numbered_shots,
    require_axes,
    shot_numbers,
)
from dbctrl.records.cells import (
    bare_name,
    folded,
    parse_number,
    role_of,
    stated_order,
    time_unit,
)
from dbctrl.records.frame import Frame
from dbctrl.records.names import column_names, shot_labels
from dbctrl.records.series import (
    UNLESS_STOPPED,
    Array,
    Request,
    Series,
    at_places,
    by_shot,
    even_period,
    find_named,
    in_periods,
    rises_evenly,
    with_all_times,
)
from dbctrl.records.table import Columns, Places
from dbctrl.records.table import Table as TextTable

Table: TypeAlias = TextTable | Frame

_ROWS_TO_OVERRULE_A_NAME = 16
CHUNK = "chunk"
_LEADING = 3  # the columns among which times and labels are looked for by their numbers
_PLAIN_COUNTERS = ("sample", "sample no", "sample number", "no", "nr", "point")
_NAMES = {"time": "time", "counter": "index", "trajectory": "trajectory"}


def table_series(table: Table, request: Request) -> Series:
    """A long table has a row for each sample of each shot; a wide one, a column for each shot."""
    table.ragged = request.ragged
    source = f"{table.path}, row {table.header_row}," if table.header_row else table.path
    request = request.among([name for k, name in enumerate(table.names) if not table.is_empty(k)])
    driven = [find_named(name, table.names, source) for name in request.amplitudes]
    wide = _wide_columns(table, driven, request)
    if wide:
        chosen = [column for columns in wide.values() for column in columns]
    else:
        chosen = [find_named(name, table.names, source) for name in request.channels]
    taken = {*driven, *chosen}
    others = [column for column in range(len(table.names)) if column not in taken]
    roles, others = _named_roles(table, others)
    others = _without_remarks(table, others, request.fewest, quietly=bool(chosen))
    if chosen:
        _warn_of_unused_roles(table, [c for c in others[:_LEADING] if table.names[c]], roles)
        others = [column for column in others[:_LEADING] if not table.names[column]]

    clocks = [roles[role] for role in ("time", "counter") if role in roles]
    read = table.read([*chosen, *driven, *others, *clocks], roles.get("trajectory"))
    if request.axes is None or request.axes[0] == TIME:
        read = _take_evident_roles(table, read, roles, others, len(chosen), request.fewest)
    chosen = chosen or _in_order([c for c in others if c not in roles.values()], table.names)
    if not chosen:
        raise InputError(f"{source} names no channel; add one column for each, or pass channels=")
    names = tuple(table.names[column] for column in chosen)
    if across := _axes_if_time_runs_across(table, request, roles, read, names):
        values = np.stack([read.values.pop(column) for column in chosen], -1)
        values = arranged(values, across)
        (dt, first), unnamed = _header_times(table, names), ("",) * values.shape[2]
        labels = shot_labels(read.keys if across[0] == SHOT else ())
        labels = labels if len(labels) == len(values) else ()
        return Series(values, unnamed, source, dt, shots=labels, begins=in_periods(first, dt))

    clock = roles.get("time", roles.get("counter"))
    if size := table.preamble.segment_size:
        read = read._replace(labels=np.arange(len(read.rows), dtype=np.int32) // size, keys=())
    elif "trajectory" in roles and bare_name(table.names[roles["trajectory"]]) == CHUNK:
        read = _joined_chunks(read, clock)
    places = _by_trajectory(table, read, clock)
    step = None if clock is None else _period(table, read, clock, places)
    dt, unit = table.preamble.dt, table.preamble.time_unit
    begins = None if clock is None else in_periods(read.values[clock].real[places[:, 0]], step)
    if "time" in roles:
        unit = "s" if table.is_instant(roles["time"]) else time_unit(table.names[roles["time"]])
        dt = step
    elif table.preamble.first_time is not None:
        begins = in_periods(table.preamble.first_time, dt)
    if clock is None and read.blank_row and "trajectory" not in roles:
        warn(
            f"{table.path}, row {read.blank_row}, is blank and was skipped; if a sample is missing "
            "or a trajectory ends there, add a time or trajectory column"
        )

    def gathered(group: list[int]) -> Array:
        parts = [part for column in group for part in _quadratures(read.values[column])]
        values = np.empty((*places.shape, len(parts)))
        for place, part in enumerate(parts):
            values[..., place] = at_places(part, places)
        return values

    def titles(group: list[int], names: list[str]) -> tuple[str, ...]:
        return column_names(names, (len(_quadratures(read.values[c])) for c in group))

    applied, labels = gathered(driven) if driven else None, shot_labels(read.keys)
    if wide is None and request.axes == (TIME, SHOT):
        wide = {"": chosen}
    if wide:
        shots = [gathered([*group]) for group in zip(*wide.values(), strict=True)]
        values, names = np.concatenate(shots), titles([c[0] for c in wide.values()], [*wide])
        labels = shot_numbers([table.names[column] for column in next(iter(wide.values()))])
        begins = begins if begins is None else np.tile(begins, len(shots))
    else:
        values, names = gathered(chosen), titles(chosen, [*names])
        if len(chosen) > MOST_CHANNELS and request.axes is None and not request.channels:
            warn(
                f"{source} was read as {len(chosen):,} channels; if each column is a shot, pass "
                "axes='time,shot', and if each row is, axes='shot,time'"
            )
    controls = titles(driven, [table.names[column] for column in driven])
    labels = labels if len(labels) == len(values) else ()
    return Series(values, names, source, dt, unit, applied, controls, labels, begins)


def _joined_chunks(read: Columns, clock: int | None) -> Columns:
    """LabOne saves a shot as a chunk, but also cuts one stream into chunks."""
    if clock is None or len(steps := np.diff(read.values[clock].real)) < 2:
        return read
    if np.ptp(steps) > 0.01 * steps[0]:
        return read
    return read._replace(labels=np.zeros_like(read.labels), keys=())


def _quadratures(column: np.ndarray) -> list[Array]:
    return [column.real, column.imag] if np.iscomplexobj(column) else [column]


def _wide_columns(table: Table, driven: list[int], request: Request) -> dict[str, list[int]] | None:
    """Each channel's columns, if the header numbers shots, as shot_1, shot_2 do."""
    if request.axes not in (None, (TIME, SHOT)):
        return None
    columns = [
        column
        for column, name in enumerate(table.names)
        if name and column not in driven and role_of(name) not in ("time", "counter")
    ]
    beside = {column for column in columns if not numbered_shots([table.names[column]])}
    columns = [column for column in columns if column not in beside]
    found = numbered_shots([table.names[column] for column in columns])
    if not found or (beside and len(columns) == len(found)):
        return None
    names = list(found)
    try:
        wanted = [find_named(name, names, "") for name in request.channels if isinstance(name, str)]
    except InputError:
        return None  # whole columns were asked for
    if len(wanted) < len(request.channels):
        return None
    numeric = [
        table.names[c] for c in sorted(beside) if not (table.is_text(c) or table.is_empty(c))
    ]
    if numeric and not wanted:
        warn(
            f"{table.path}: the columns {numeric[:8]} are not numbered as shots, and were left "
            "out; to read each column as a channel, name them with channels="
        )
    wanted = wanted or stated_order(names) or list(range(len(names)))
    return {names[k]: [columns[place] for place in found[names[k]]] for k in wanted}


def _axes_if_time_runs_across(
    table: Table, request: Request, roles: dict[str, int], read: Columns, names: tuple[str, ...]
) -> tuple[str, ...] | None:
    if request.axes is not None:
        require_axes(request.axes, 2, f"the table {table.path}")
        return None if request.axes[0] == TIME else request.axes
    one_row_each = "trajectory" in roles and read.labels[-1] + 1 == len(read.labels)
    numbered = stated_order(list(names)) or _header_times(table, names)[0]
    if one_row_each and numbered and "time" not in roles and len(names) > MOST_CHANNELS:
        return SHOT, TIME
    return None


def _header_times(table: Table, names: tuple[str, ...]) -> tuple[float | None, float | None]:
    """The step and the first of a header whose cells are times."""
    times = np.array([parse_number(name, table.decimal) for name in names], dtype=np.float64)
    if not np.isfinite(times).all() or not rises_evenly(times) or times[1] - times[0] == 1:
        return None, None
    return even_period(times[None], lambda *_: f"{table.path}, row {table.header_row}"), times[0]


def _named_roles(table: Table, columns: list[int]) -> tuple[dict[str, int], list[int]]:
    """The columns that their names give a role, and the others."""
    roles, others = dict[str, int](), []
    dated = [column for column in columns if table.is_instant(column)]
    columns = [column for column in columns if column not in dated]
    for column in columns:
        if bare_name(table.names[column]) == CHUNK and "trajectory" not in map(
            role_of, table.names
        ):
            roles["trajectory"] = column
        elif not (role := role_of(table.names[column])):
            others.append(column)
        elif folded(table.names[roles.setdefault(role, column)]) != folded(table.names[column]):
            raise InputError(  # a name that is repeated is one column, given for each channel
                f"{table.path}, row {table.header_row}: {table.title(roles[role])} and "
                f"{table.title(column)} both name the {role}; rename or remove one"
            )
    for column in dated:  # beside a plain time, they are the wall clock's
        if role_of(table.names[column]) == "trajectory":
            roles.setdefault("trajectory", column)
        elif "time" not in roles and (
            role_of(table.names[column])
            or rises_evenly(table.read([column], None, False)[0][column])
        ):
            roles["time"] = column
    return roles, others


def _without_remarks(table: Table, columns: list[int], fewest: int, quietly: bool) -> list[int]:
    """True and False are clicks or outcomes if the record needs their column, else remarks."""
    kept = []
    named = sum(bool(table.names[column]) and not table.is_text(column) for column in columns)
    for column in columns:
        if named < fewest and table.names[column] and table.is_boolean(column):
            kept.append(column)
        elif (empty := table.is_empty(column)) or table.is_text(column):
            if not quietly and (table.names[column] or not empty):
                trouble = "is empty" if empty else "holds text"
                warn(f"{table.path}: {table.title(column)} {trouble} and was left out")
                quietly = True
        else:
            kept.append(column)
    return kept


def _take_evident_roles(
    table: Table, read: Columns, roles: dict[str, int], others: list[int], chosen: int, fewest: int
) -> Columns:
    """Add to `roles` those that the numbers show, and label the rows by them."""
    real = [column for column in others[:_LEADING] if not np.iscomplexobj(read.values[column])]
    evident = {c: _evident_role(read.values[c], table.names[c]) for c in real}
    if not chosen and others == real and all(rises_evenly(read.values[c]) for c in others):
        evident = {}
    elif not roles and len(real) > 1 and _time_is_outer_loop(*(read.values[c] for c in real[:2])):
        evident = {real[0]: "time", real[1]: "trajectory"}
    for role in ("time", "counter", "trajectory"):
        column = next((column for column in evident if evident[column] == role), None)
        left = chosen + len(set(others) - set(roles.values()))
        if column is None or role in roles or left <= (fewest if role == "trajectory" else 1):
            continue
        roles[role] = column
        if role == "trajectory":
            keys, labels = np.unique(read.values[column], return_inverse=True)
            read = read._replace(labels=labels.astype(np.int32), keys=keys.tolist())
        if table.names[column] and bare_name(table.names[column]) not in _PLAIN_COUNTERS:
            warn(
                f"{table.path}: {table.title(column)} was taken for the {_NAMES[role]}; give it "
                "that name, or choose the columns with channels="
            )
    return read


def _time_is_outer_loop(outer: Array, inner: Array) -> bool:
    """Whether two columns are a sweep of times, with all the shots taken at each."""
    shots = int(np.argmax(outer != outer[0]))
    if shots < 2 or len(outer) % shots or (outer == np.round(outer)).all():
        return False
    times, labels = outer.reshape(-1, shots), inner.reshape(-1, shots)
    counted = (labels == np.round(labels[0, 0]) + np.arange(shots)).all()
    return bool(counted and (times == times[:, :1]).all() and rises_evenly(times[:, 0]))


def _warn_of_unused_roles(table: Table, columns: list[int], roles: dict[str, int]) -> None:
    for column in columns:
        with contextlib.suppress(InputError):  # A column that was left out may hold anything.
            values = table.read([column], None, whole=False).values[column].real
            role = _evident_role(values, table.names[column])
            if role in ("time", "trajectory") and role not in roles:
                warn(
                    f"{table.path}: {table.title(column)} was left out but looks like the {role}; "
                    "if it is, give it that name"
                )


def _evident_role(values: Array, name: str) -> str | None:
    """The role of a column whose name does not settle it, if its numbers show one."""
    telling = not name or bare_name(name) in _PLAIN_COUNTERS
    if len(values) < (3 if telling else _ROWS_TO_OVERRULE_A_NAME):
        return None
    whole = bool((values == np.round(values)).all())
    if rises_evenly(values):
        return "counter" if whole and values[1] == values[0] + 1 else "time"
    changes = np.count_nonzero(values[1:] != values[:-1])
    in_blocks = whole and changes + 1 == len(np.unique(values)) <= len(values) / 3
    return "trajectory" if in_blocks and (changes or not name) else None


def _in_order(columns: list[int], names: list[str]) -> list[int]:
    order = stated_order([names[column] for column in columns])
    return [columns[place] for place in order] if order else columns


def _period(table: Table, read: Columns, clock: int, places: Places) -> float | None:
    times = with_all_times(at_places(read.values[clock].real, places))
    return even_period(times, lambda *at: f"{table.path}, row {read.rows[places[at]]}")


def _by_trajectory(table: Table, read: Columns, clock: int | None) -> Places:
    """The place among the data rows of each sample, [trajectory, period]."""
    lengths = np.bincount(read.labels)
    usual = int(np.quantile(lengths, 0.5, method="higher"))
    if len(odd := np.flatnonzero(lengths != usual)) and not table.ragged:
        places = np.flatnonzero(read.labels == odd[0]).astype(np.int32)
        if clock is not None:  # The times show the very row of a gap.
            _period(table, read, clock, places[None])
        first, last = read.rows[places[[0, -1]]]
        raise InputError(
            f"{table.path}, row {first} to row {last}: this trajectory has {lengths[odd[0]]} "
            f"samples but others have {usual}; fill the gap, cut all to one length, or "
            f"{UNLESS_STOPPED}"
        )
    return by_shot(np.argsort(read.labels, kind="stable").astype(np.int32), lengths)
