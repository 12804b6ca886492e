"""Joining records to a task and to their amplitudes: by name, by label and by time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dbctrl.errors import InputError, warn
from dbctrl.model.system import System
from dbctrl.records.cells import stated_order
from dbctrl.records.names import (
    Names,
    are_rising,
    named_channels,
    named_controls,
    places_of,
    places_within,
)
from dbctrl.tasks.task import Task

if TYPE_CHECKING:
    from dbctrl.records.reading import Records

ON_TIME = 0.01  # the share of a period by which a time may be off


def names_of(model: Task | System) -> Names:
    if isinstance(model, Task):
        return Names(model.system.record_names, tuple(model.control_names))
    controls = model.control_titles or model.control_names
    return Names(model.record_names, tuple(name or "" for name in controls))


def matched(records: "Records", names: Names, width: int) -> "Records":
    """The records with their channels and amplitudes in the task's order."""
    given = records.channels
    if len(given) > width and len(given) == records.values.shape[-1]:
        rest = [name for name in given if name not in named_channels(names.channels, given)]
        if records.amplitudes is None and (driven := named_controls(names.controls, rest)):
            applied = records.values[..., [given.index(name) for name in driven]]
            records = replace(records, amplitudes=applied, controls=tuple(driven))
            records = _with_channels(records, [k for k, n in enumerate(given) if n not in driven])
    if order := _order(records.channels, names.channels, "channels", records):
        records = _with_channels(records, order)
    if records.amplitudes is not None and (
        order := _order(records.controls, names.controls, "amplitudes", records)
    ):
        controls = tuple(records.controls[place] for place in order)
        records = replace(records, amplitudes=records.amplitudes[..., order], controls=controls)
        if records._earlier is not None:
            records = replace(records, _earlier=records._earlier[..., order])
    return records


def _with_channels(records: "Records", places: list[int]) -> "Records":
    names = tuple(records.channels[place] for place in places)
    return replace(records, values=records.values[..., places], channels=names)


def _order(
    given: Sequence[str], wanted: Sequence[str], option: str, records: "Records"
) -> list[int] | None:
    """The places among `given` of the wanted columns, unless they are to stay as they are."""
    places, chosen = places_of(wanted, given), option in records._chosen
    if not (sure := None not in places):
        plain = list(range(len(wanted)))
        if len(given) != len(wanted) or stated_order([*given]) == plain == stated_order([*wanted]):
            return None  # as ch0, ch1 stand for ch1, ch2
        places = places_within(wanted, given)
    rest = [place for place in range(len(given)) if place not in places]
    rest = [rest[k] for k in stated_order([given[place] for place in rest]) or range(len(rest))]
    order = [rest.pop(0) if place is None else place for place in places]
    if order == list(range(len(given))) or set(places) <= {None}:
        return None
    if chosen:
        warn(
            f"{option}= takes {list(given)} in this order, which is kept, but the task has "
            f"{list(wanted)}; list them as the task does, unless the file's names are wrong"
        )
        return None
    if not sure:
        warn(
            f"the file's {[given[place] for place in order]} were taken for the task's "
            f"{list(wanted)}; give them those names, or their order with {option}="
        )
    return order


def shot_order(
    ours: Sequence[str], shots: int, labels: Sequence[str], count: int, what: str
) -> list[int] | None:
    """For each of the records' shots its row among `count` others, if their labels tell it."""
    rows = {label: row for row, label in enumerate(labels)}
    if count == 1:
        return None
    if ours and all(label in rows for label in ours):
        return [rows[label] for label in ours]
    if count != shots:
        return None  # which the caller refuses
    if ours and labels:
        missing = next(label for label in ours if label not in rows)
        trouble = f"the records have the shot {missing!r}, which {what} lack"
    elif not are_rising(listed := ours or labels):
        first = next(k for k in range(len(listed)) if not are_rising(listed[k : k + 2]))
        holder = "the records" if ours else what
        trouble = f"in {holder}, shot {listed[first + 1]} follows shot {listed[first]}"
    else:
        return None
    warn(f"{trouble}, and the two were paired row by row; give the shots of both the same labels")
    return None


def with_amplitudes(records: "Records", applied: "Records", source: str) -> "Records":
    """The records with the amplitudes that another file holds as its values."""
    if applied.dt and records.dt and not math.isclose(applied.dt, records.dt, rel_tol=1e-3):
        raise InputError(
            f"{source} have times in steps of {applied.dt:g} but the records in steps of "
            f"{records.dt:g}; save one row of amplitudes for each sample"
        )
    values, earlier = applied.values, None
    if values.ndim != 3 or records.values.ndim != 3:
        return replace(records, amplitudes=values, controls=())  # which the caller refuses
    periods = records.values.shape[1]
    if rows := shot_order(records.shots, len(records.values), applied.shots, len(values), source):
        values = values[rows]
    ours, theirs = (_beginning(part) for part in (records, applied))
    if ours is not None and theirs is not None:
        ahead, spare = ours - theirs, values.shape[1] - periods
        if abs(ahead - (skipped := round(ahead))) < ON_TIME and 0 <= skipped <= spare:
            earlier, values = values[:, :skipped], values[:, skipped : skipped + periods]
        elif not spare and max(abs(ahead), ours, theirs) > 1 + ON_TIME:
            dt = records.dt or 1.0
            warn(
                f"{source} begin at t = {theirs * dt:.7g} and the records at {ours * dt:.7g}, and "
                "the two were paired row by row; save the amplitudes at the records' times"
            )
    chosen = {*records._chosen} - {"amplitudes"}
    chosen |= {"amplitudes"} if "channels" in applied._chosen else set()
    return replace(
        records,
        amplitudes=values,
        controls=applied.channels,
        _earlier=earlier,
        _chosen=tuple(chosen),
    )


def _beginning(records: "Records") -> float | None:
    """The time of the first sample in periods, if all shots share one."""
    begins = records._begins
    return None if begins is None or np.ptp(begins) > ON_TIME else float(begins[0])


def from_time_zero(records: "Records", time_zero: float | str | None) -> "Records":
    """The records without their samples before `time_zero`, and with the wait after it."""
    if time_zero is None or time_zero == "first":
        return records if time_zero is None else replace(records, start_time=0.0)
    if not isinstance(time_zero, int | float | np.number) or not math.isfinite(time_zero):
        raise InputError(f"time_zero={time_zero!r} is not allowed; give a time, or 'first'")
    if records.dt is None:
        raise InputError(
            f"time_zero={time_zero:g} needs the period, which the file lacks; pass dt="
        )
    begins = 0.0 if records._begins is None else _beginning(records)
    if begins is None:
        raise InputError(
            f"time_zero={time_zero:g} cannot serve shots that begin at different times; cut them "
            "to the same times, or pass time_zero=first"
        )
    wait = begins - float(time_zero) / records.dt
    wait = round(wait) if abs(wait - round(wait)) < ON_TIME else wait
    if (early := max(0, math.ceil(-wait))) >= records.values.shape[1]:
        raise InputError(f"time_zero={time_zero:g} comes after the last sample; check its unit")
    return replace(
        records,
        values=records.values[:, early:],
        amplitudes=None if records.amplitudes is None else records.amplitudes[:, early:],
        start_time=(wait + early) * records.dt,
        _begins=np.array([begins + early]),
    )


def warn_if_late(records: "Records", dt: float) -> None:
    """A time may mark the beginning, the middle or the end of its period, so up to Δ is on time."""
    if records.start_time is not None or (begins := records._begins) is None:
        return
    periods = records.values.shape[1]
    if len(begins) > 1 and (np.diff(np.sort(begins)) > periods - 1).all():
        begins = begins[(begins == begins.min()) & (begins < periods)]  # one clock runs through all
    if not len(off := begins[np.abs(begins - 0.5) > 0.5 + ON_TIME]):
        return
    time = off[np.abs(off).argmax()] * (records.dt or dt)
    use = "let the state evolve unseen until then" if time > 0 else "leave out the samples before 0"
    remedy = (
        f"pass time_zero=0 to {use}" if np.ptp(begins) < ON_TIME else "cut all to the same times"
    )
    warn(
        f"{'the' if len(off) == len(begins) else 'some'} records begin at t = {time:.7g}, but "
        f"their first sample is taken to begin at time 0, in the starting state; {remedy}, or pass "
        "time_zero=first to confirm that"
    )
