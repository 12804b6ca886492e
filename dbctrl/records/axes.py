"""Which axis of an array counts the shots, which the time, and which the channels."""

import re
from collections.abc import Sequence

import numpy as np

from dbctrl.errors import InputError, warn
from dbctrl.records.cells import SHOT_WORDS, natural_key, role_of, time_unit, words_of
from dbctrl.records.names import shot_labels
from dbctrl.records.series import Array

SHOT, TIME, CHANNEL = ORDER = ("shot", "time", "channel")
MOST_CHANNELS = 16  # an axis that is longer than this hardly counts channels
_WORDS = {
    CHANNEL: re.compile(r"(ch|chan|channel|quadrature|quad|iq|component|port|detector)s?|reim"),
    SHOT: re.compile(f"({SHOT_WORDS}|repeat|iteration|reali[sz]ation|frame|sweep|record)s?"),
    TIME: re.compile(r"(t|time|timestamp|sample|period|step|tau|bin)s?"),
}


def axis_role(name: str, unit: str = "") -> str | None:
    """What an axis counts, by a word of its name (`adc_time`, `shotIndex`) or by its unit."""
    roles = [role for word in words_of(name) for role in _WORDS if _WORDS[role].fullmatch(word)]
    if roles:  # the last word is the noun, as in ch1_time and trace_time
        return roles[-1]
    return TIME if role_of(name) == "time" or (len(unit) < 14 and time_unit(unit)) else None


def one_time(roles: Sequence[str | None], names: Sequence[str]) -> list[str | None]:
    """Beside an axis that is called time, one called sample or step counts something else."""
    called = [bool({"t", "time"}.intersection(words_of(name))) for name in names]
    weaker = [
        role == TIME and any(called) and not is_called
        for role, is_called in zip(roles, called, strict=True)
    ]
    return [None if weak else role for role, weak in zip(roles, weaker, strict=True)]


def parse_axes(given: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """The option `axes=`, as one of ORDER for each axis."""
    if given is None:
        return None
    words = re.findall(r"\w+", given) if isinstance(given, str) else given
    roles = [axis_role(str(word)) for word in words] if isinstance(words, Sequence) else []
    if None in roles or roles.count(TIME) != 1:
        raise InputError(
            f"axes={given!r} is not allowed; name each axis in turn as shot, time or channel, "
            "with one time among them, as in 'time,shot'"
        )
    return tuple(map(str, roles))


def require_axes(roles: Sequence[str], dimensions: int, source: str) -> Sequence[str]:
    if len(roles) != dimensions:
        raise InputError(
            f"axes='{','.join(roles)}' names {len(roles)} axes, but {source} has {dimensions}; "
            "name each of them"
        )
    return roles


def completed(known: Sequence[str | None], shape: Sequence[int], source: str) -> list[str]:
    """Roles for all axes, given those that names reveal. Every guess draws a warning."""
    roles = [role or (SHOT if size == 1 else "") for role, size in zip(known, shape, strict=True)]
    if roles.count(TIME) > 1:
        raise InputError(f"{source} has several axes of time; say which is which with axes=")
    unknown, sure = [axis for axis, role in enumerate(roles) if not role], True
    if TIME not in roles:
        if not unknown:
            raise InputError(f"{source} has no axis of time; say which it is with axes=")
        long = [axis for axis in unknown if shape[axis] > MOST_CHANNELS]
        usual = unknown[1] if len(unknown) > 2 else max(unknown, key=shape.__getitem__)
        sure, axis = len(unknown) == 1, long[-1] if long else usual
        roles[axis] = TIME
        unknown.remove(axis)
    sure &= len(unknown) <= 1
    for axis in sorted(unknown, key=lambda axis: (shape[axis], -axis)):
        has_shots = any(role == SHOT and n > 1 for role, n in zip(roles, shape, strict=True))
        if CHANNEL in roles or shape[axis] > MOST_CHANNELS:
            roles[axis], sure = SHOT, sure and not has_shots
        else:
            few = shape[axis] <= 2 or has_shots or len(unknown) > 1
            roles[axis], sure = CHANNEL if few else SHOT, sure and has_shots and shape[axis] <= 2
    if not sure:
        warn_of_guess(roles, source)
    return roles


def warn_of_guess(roles: Sequence[str], source: str) -> None:
    warn(
        f"{source} was read as [{', '.join(roles)}]; pass axes='{','.join(roles)}' to confirm "
        "that, or name its axes otherwise"
    )


def arranged(values: np.ndarray, roles: Sequence[str]) -> Array:
    """[shot, time, channel]. Axes with one role are joined, and I + iQ becomes I and Q."""
    groups = [[axis for axis, role in enumerate(roles) if role == wanted] for wanted in ORDER]
    sizes = [int(np.prod([values.shape[axis] for axis in group])) for group in groups]
    values = values.transpose([axis for group in groups for axis in group]).reshape(sizes)
    if np.iscomplexobj(values):
        values = np.stack([values.real, values.imag], -1).reshape(*sizes[:2], -1)
    return np.ascontiguousarray(values, dtype=np.float64)


_NUMBERED_SHOT = re.compile(
    rf"(?<![a-z])(?:{SHOT_WORDS}|frame|sweep)[ _.#-]*(?:no\.? ?|nr\.? ?)?([0-9]{{1,12}})", re.I
)


def shot_numbers(names: Sequence[str]) -> tuple[str, ...]:
    """The labels of shots with names such as I_shot3."""
    found = [_NUMBERED_SHOT.findall(name) for name in names]
    return shot_labels(numbers[-1] for numbers in found) if all(found) else ()


def numbered_shots(names: Sequence[str]) -> dict[str, list[int]] | None:
    """For names such as I_shot1, Q_shot1, I_shot2, …: each channel's places, in order of shot."""
    channels: dict[str, dict[int, int]] = {}
    for place, name in enumerate(names):
        if not (found := list(_NUMBERED_SHOT.finditer(name))):
            return None
        rest = name[: found[-1].start()].rstrip(" _.-/") + " " + name[found[-1].end() :]
        shots = channels.setdefault(" ".join(rest.replace("/", " ").split()).strip(" _.-"), {})
        if shots.setdefault(int(found[-1][1]), place) != place:
            return None
    if len({frozenset(shots) for shots in channels.values()}) != 1:
        return None
    return {
        name: [channels[name][shot] for shot in sorted(channels[name])]
        for name in sorted(channels, key=natural_key)
    }
