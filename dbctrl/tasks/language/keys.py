"""The keys of a task, and the checks on its structure that need no arithmetic."""

import difflib
import reprlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from dbctrl.errors import InputError
from dbctrl.tasks.language.syntax import names_in

FORMAT = 1
MAX_ENTRIES = 2**20
MAX_NESTING = 8

# Keys that expressions may use as names, with their defaults.
NAMED = {"hamiltonian": 0, "efficiency": 1, "delay": 0, "power_cost": 0, "slew_cost": 0} | (
    dict.fromkeys(["T1", "T2", "start", "target", "observable", "period", "duration", "limit"])
    | dict.fromkeys(["detector_bandwidth", "actuator_bandwidth"])
)
_COMPOUND = ("subsystems", "channels", "controls", "spread", "truncations")
VERBATIM = ("format", "name", "training")
KEYS = (*NAMED, *_COMPOUND, *VERBATIM)
_REQUIRED = {
    "start": 'the state at time 0, such as "|0>" or mixed',
    "period": "the time between samples",
    "duration": "the length of a run",
}

_SHORT = reprlib.Repr()
_SHORT.maxstring, _SHORT.maxlevel, _SHORT.maxlist, _SHORT.maxdict = 90, 2, 4, 2


def refusal(key: str, value: Any, reason: object) -> InputError:
    return InputError(f"task.{key}={_SHORT.repr(value)}: {reason}")


def suggestion(word: object, known: Iterable[str], otherwise: str) -> str:
    lowered = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower()[:100], lowered, n=1, cutoff=0.7)
    return f"did you mean {lowered[close[0]]}?" if close else otherwise


def is_file(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower().endswith(".npy")


def require_keys(key: str, section: Mapping[str, Any], allowed: Collection[str]) -> None:
    for name in section:
        if name not in allowed:
            remedy = f"use {', '.join(allowed)}"
            if section[name] is None:
                remedy += '; inside {…}, put "quotes" round a value with a comma'
            raise InputError(f"task.{key}.{name} is not a key; {suggestion(name, allowed, remedy)}")


def parameter_names(spec: Mapping[str, Any]) -> list[str]:
    return [key for key in spec if key not in KEYS]


def unused_parameters(
    spec: Mapping[str, Any], by: Iterable[str] = (*NAMED, *_COMPOUND)
) -> list[str]:
    """The parameters that none of these keys depends on: misspelt keys, most likely."""
    unused = set(parameter_names(spec))
    pending = [spec.get(key) for key in by]
    while pending:
        found = unused.intersection(_mentions(pending.pop()))
        unused -= found
        pending += [spec[name] for name in found]
    return [key for key in spec if key in unused]


def _mentions(value: Any) -> Iterator[str]:
    if isinstance(value, str) and not is_file(value):
        yield from names_in(value)
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _mentions(item)


def check_keys(spec: Mapping[str, Any]) -> None:
    version = spec.get("format", FORMAT)
    if str(version) not in (str(FORMAT), str(float(FORMAT))):
        raise refusal("format", version, f"this dbctrl reads format {FORMAT}; upgrade it")
    if unused := unused_parameters(spec):
        used = [name for name in parameter_names(spec) if name not in unused]
        hints = {name: suggestion(name, [*KEYS, *used], "") for name in unused}
        name = next((name for name in unused if hints[name]), unused[0])
        mentioned = set(_mentions([spec[key] for key in spec if key not in VERBATIM])) - set(spec)
        remedy = f"remove it, or use a key or one of the parameters ({', '.join(used) or 'none'})"
        if meant := difflib.get_close_matches(name, mentioned, n=1, cutoff=0.7):
            remedy = f"an expression has {meant[0]}, so spell the two alike"
        raise InputError(
            f"task.{name} is not a key, and no expression uses it as a parameter; "
            f"{hints[name] or remedy}"
        )
    for key, meaning in _REQUIRED.items():
        if spec.get(key) is None:
            raise InputError(f"task.{key} is missing; give {meaning}")
    if spec.get("target") is None and spec.get("observable") is None:
        raise InputError("the task has no objective; give task.target or task.observable")
    for key in ("spread", "truncations", "training"):
        if spec.get(key) is not None and not isinstance(spec[key], Mapping):
            raise refusal(key, spec[key], "it is no mapping; write it as lines of `name: value`")
    if isinstance(spec.get("name"), Mapping | list):
        raise refusal("name", spec["name"], "it is no text; put it in quotes")
