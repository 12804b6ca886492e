"""The keys of a task, and the checks on its structure that need no arithmetic."""

import difflib
import reprlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from dbctrl.errors import InputError
from dbctrl.tasks.language.syntax import names_in

Plain: TypeAlias = "None | bool | int | float | str | list[Plain] | dict[str, Plain]"

FORMAT = 2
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
# The keys of format 2. In format 1, one that the keys above depend on is a parameter.
_LATER_EXPRESSIONS = ("cost", "gates", "measurements", "rules")
LATER_KEYS = (*_LATER_EXPRESSIONS, "goal", "order", "detector")
GOALS = ("hold", "final")
# The rules of controllers/rules.py, each with the numbers that it needs.
RULES = {
    "dolinar": ("amplitude",),
    "wiseman": (),
    "heterodyne": (),
    "binary_digits": (),
    "lyapunov": ("gain", "threshold"),
}
_REQUIRED = {
    "start": 'the state at time 0, such as "|0>" or mixed',
    "period": "the time between samples",
    "duration": "the length of a run",
}

_SHORT = reprlib.Repr()
_SHORT.maxstring, _SHORT.maxlevel, _SHORT.maxlist, _SHORT.maxdict = 90, 2, 4, 2


def refusal(key: str, value: Plain, reason: object) -> InputError:
    return InputError(f"task.{key}={_SHORT.repr(value)}: {reason}")


def suggestion(word: object, known: Iterable[str], otherwise: str) -> str:
    lowered = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower()[:100], lowered, n=1, cutoff=0.7)
    return f"did you mean {lowered[close[0]]}?" if close else otherwise


def is_file(value: Plain) -> bool:
    return isinstance(value, str) and value.strip().lower().endswith(".npy")


def require_keys(key: str, section: Mapping[str, Any], allowed: Collection[str]) -> None:
    for name in section:
        if name not in allowed:
            remedy = f"use {', '.join(allowed)}"
            if section[name] is None:
                remedy += '; inside {…}, put "quotes" round a value with a comma'
            raise InputError(f"task.{key}.{name} is not a key; {suggestion(name, allowed, remedy)}")


def _version(spec: Mapping[str, Any]) -> int:
    given = 1 if spec.get("format") is None else spec["format"]
    for version in range(1, FORMAT + 1):
        if str(given) in (str(version), str(float(version))):
            return version
    raise refusal("format", given, f"this dbctrl reads formats 1 to {FORMAT}; upgrade it")


def parameter_names(spec: Mapping[str, Any]) -> list[str]:
    names = [key for key in spec if key not in KEYS]
    later = set(names).intersection(LATER_KEYS)
    if later and _version(spec) == 1:
        later &= _unreached(spec, names, (*NAMED, *_COMPOUND))
    return [name for name in names if name not in later]


def later_keys(spec: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of format 2 that are set, and that mean the key."""
    parameters = parameter_names(spec)
    given = [key for key in spec if key in LATER_KEYS and key not in parameters]
    return {key: spec[key] for key in given if spec[key] is not None}


def with_format(spec: Mapping[str, Any]) -> dict[str, Any]:
    """With the oldest format that says the same, so that older releases read what they can."""
    if set(parameter_names(spec)).intersection(LATER_KEYS) or not later_keys(spec):
        return {"format": 1} | dict(spec)
    return {"format": 1} | dict(spec) | {"format": FORMAT}


def unused_parameters(spec: Mapping[str, Any], by: Iterable[str] | None = None) -> list[str]:
    """The parameters that none of these keys depends on: misspelt keys, most likely."""
    names = parameter_names(spec)
    every = [key for key in (*NAMED, *_COMPOUND, *_LATER_EXPRESSIONS) if key not in names]
    unused = _unreached(spec, names, every if by is None else by)
    return [name for name in names if name in unused]


def _unreached(spec: Mapping[str, Any], names: Iterable[str], by: Iterable[str]) -> set[str]:
    unused, pending = set(names), [spec.get(key) for key in by]
    while pending:
        found = unused.intersection(mentions(pending.pop()))
        unused -= found
        pending += [spec[name] for name in found]
    return unused


def mentions(value: Plain) -> Iterator[str]:
    if isinstance(value, str) and not is_file(value):
        yield from names_in(value)
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from mentions(item)


def check_keys(spec: Mapping[str, Any]) -> None:
    _version(spec)
    if unused := unused_parameters(spec):
        used = [name for name in parameter_names(spec) if name not in unused]
        hints = {name: suggestion(name, [*KEYS, *LATER_KEYS, *used], "") for name in unused}
        name = next((name for name in unused if hints[name]), unused[0])
        mentioned = set(mentions([spec[key] for key in spec if key not in VERBATIM])) - set(spec)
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
    later = later_keys(spec)
    stated = [key for key in ("target", "observable") if spec.get(key) is not None]
    if not stated and "cost" not in later:
        raise InputError(
            "the task has no objective; give task.target or task.observable, or task.cost"
        )
    if later.get("goal", "hold") not in GOALS:
        remedy = suggestion(later["goal"], GOALS, "use hold or final")
        raise refusal("goal", later["goal"], f"it is no goal; {remedy}")
    if not isinstance(later.get("detector", {}), Mapping):
        raise refusal("detector", later["detector"], "write it as {gain: …, offset: …, memory: …}")
    for key in ("spread", "truncations", "training"):
        if spec.get(key) is not None and not isinstance(spec[key], Mapping):
            raise refusal(key, spec[key], "it is no mapping; write it as lines of `name: value`")
    if isinstance(spec.get("name"), Mapping | list):
        raise refusal("name", spec["name"], "it is no text; put it in quotes")
