"""The keys of a task, and the checks on its structure that need no arithmetic."""

import difflib
import reprlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from dbctrl.errors import InputError
from dbctrl.tasks.language.syntax import names_in

Plain: TypeAlias = "None | bool | int | float | str | list[Plain] | dict[str, Plain]"

FORMAT = 3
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
# The keys that each later format added. In an earlier format, such a word is a parameter if the
# keys that it has depend on it.
_ADDED = {
    2: ("cost", "gates", "measurements", "rules", "order", "goal", "detector"),
    3: ("time_cost", "code", "logical", "break_even", "score_every", "estimate", "observables"),
}
LATER_KEYS = tuple(key for added in _ADDED.values() for key in added)
_NO_EXPRESSIONS = ("goal", "detector")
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


def is_class(name: object) -> bool:
    """Whether a rule is named as module:Class."""
    module, _, cls = str(name).partition(":")
    return all(word.isidentifier() for word in (*module.split("."), *cls.split(".")))


def is_file(value: Plain) -> bool:
    return isinstance(value, str) and value.strip().lower().endswith(".npy")


def require_keys(key: str, section: Mapping[str, Any], allowed: Collection[str]) -> None:
    for name in section:
        if name not in allowed:
            remedy = f"use {', '.join(allowed)}"
            if section[name] is None:
                remedy += '; inside {…}, put "quotes" round a value with a comma'
            raise InputError(f"task.{key}.{name} is not a key; {suggestion(name, allowed, remedy)}")


def version_of(spec: Mapping[str, Any]) -> int:
    given = 1 if spec.get("format") is None else spec["format"]
    for version in range(1, FORMAT + 1):
        if str(given) in (str(version), str(float(version))):
            return version
    raise refusal("format", given, f"this dbctrl reads formats 1 to {FORMAT}; upgrade it")


def parameter_names(spec: Mapping[str, Any]) -> list[str]:
    names, meant = [key for key in spec if key not in KEYS], set[str]()
    for version, added in _ADDED.items():
        found = set(names).intersection(added)
        if found and version_of(spec) < version:
            found &= _unreached(spec, set(names) - meant, (*NAMED, *_COMPOUND, *meant))
        meant |= found
    return [name for name in names if name not in meant]


def later_keys(spec: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of later formats that are set, and that mean the key."""
    parameters = parameter_names(spec)
    given = [key for key in spec if key in LATER_KEYS and key not in parameters]
    return {key: spec[key] for key in given if spec[key] is not None}


def with_format(spec: Mapping[str, Any]) -> dict[str, Any]:
    """With the oldest format that says the same, so that older releases read what they can."""
    later, parameters, version = later_keys(spec), set(parameter_names(spec)), version_of(spec)
    timed = any(isinstance(entry, Mapping) for entry in _listed(later.get("order")))
    spreads = spec["spread"].values() if isinstance(spec.get("spread"), Mapping) else ()
    words = {word for given in spreads if isinstance(given, Mapping) for word in given}
    timed |= bool(words & {"telegraph", "correlation_time"})
    for newer, added in _ADDED.items():
        if newer > version and parameters.intersection(added):
            break
        if later.keys() & set(added) or (timed and newer == 3):
            version = max(version, newer)
    return {"format": version} | dict(spec) | {"format": version}


def _listed(value: Plain) -> list[Plain]:
    return value if isinstance(value, list) else []


def unused_parameters(spec: Mapping[str, Any], by: Iterable[str] | None = None) -> list[str]:
    """The parameters that none of these keys depends on: misspelt keys, most likely."""
    names = parameter_names(spec)
    every = [key for key in (*NAMED, *_COMPOUND, *LATER_KEYS) if key not in names]
    unused = _unreached(spec, names, every if by is None else by)
    return [name for name in names if name in unused]


def _unreached(spec: Mapping[str, Any], names: Iterable[str], by: Iterable[str]) -> set[str]:
    unused, keys = set(names), set(by).difference(_NO_EXPRESSIONS)
    pending = [spec.get(key) for key in keys - {"order"}]
    if "order" in keys:  # its other entries are the names of gates and measurements
        pending += [entry for entry in _listed(spec.get("order")) if isinstance(entry, Mapping)]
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
    version_of(spec)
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
    later = later_keys(spec)
    for key, meaning in _REQUIRED.items():
        if spec.get(key) is None and not (key == "start" and "code" in later):
            raise InputError(f"task.{key} is missing; give {meaning}")
    stated = [key for key in ("target", "observable") if spec.get(key) is not None]
    stated += [key for key in ("cost", "code", "estimate") if key in later]
    others = {"code": ["start"] * (spec.get("start") is not None), "estimate": []}
    for aim in filter(others.__contains__, stated):
        if rivals := [key for key in stated + others[aim] if key != aim]:
            raise InputError(f"task.{aim} stands in place of task.{rivals[0]}; keep one of them")
        if later.get("goal", "final") != "final":
            raise refusal("goal", later["goal"], f"task.{aim} sets the goal; leave it out")
    if not stated:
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
