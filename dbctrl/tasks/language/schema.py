"""Checking and changing the description of a task. Nothing here imports torch."""

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dbctrl.errors import InputError
from dbctrl.tasks.language import keys
from dbctrl.tasks.language.arrays import read_npy, to_entries
from dbctrl.tasks.language.problem import Problem
from dbctrl.tasks.language.syntax import Fault


def check_spec(spec: Mapping[str, Any], folder: str | Path | None = None) -> None:
    """Raise the InputError that `build_task` would, before any heavy import."""
    resolve(spec, folder)


def resolve(spec: Mapping[str, Any], folder: str | Path | None = None) -> Problem:
    spec = plain_spec(spec, None if folder is None else Path(folder))
    keys.check_keys(spec)
    return Problem(keys.with_format(spec))


def parameter_values(spec: Mapping[str, Any]) -> dict[str, float]:
    """The task's real parameters, with efficiency, T1 and T2: all that can be fitted."""
    return resolve(spec).numbers()


def override(spec: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with values replaced, as in `{"alpha": 0.5, "channels.decay.rate": 2}`.

    A .npy file among the changes is read from the current folder. A parameter that the changes
    leave without a use is dropped.
    """
    result = plain_spec(spec)
    kept, parameters = {*keys.unused_parameters(result)}, set(keys.parameter_names(result))
    changes = plain_spec({key.removeprefix("task."): changes[key] for key in changes}, Path())
    for path, value in changes.items():
        *parents, last = steps = path.split(".")
        kept.add(steps[0])
        section: Any = result
        for depth, step in enumerate(parents):
            place = _place(section, step, path)
            member = depth == 1 and steps[0] in ("channels", "controls")
            if isinstance(section, dict) and section.get(place) is None:
                adding = f"{steps[0]}.{step}.operator"
                if member and adding not in changes and step not in section:
                    remedy = keys.suggestion(step, section, f"to add it, set task.{adding} too")
                    raise InputError(f"task.{steps[0]}.{step} is not in the task; {remedy}")
                section[place] = {}
            if member and (not isinstance(section[place], dict) or "shape" in section[place]):
                section[place] = {"operator": section[place]}
            section = section[place]
        section[_place(section, last, path)] = value
    result = plain_spec(result)
    # A parameter with the name of a later key must not become that key once it is out of use.
    for name in parameters - set(keys.parameter_names(result)) - kept:
        del result[name]
    for name in set(keys.unused_parameters(result)) - kept:
        del result[name]
    keys.check_keys(result)
    return result


def _place(section: keys.Plain, step: str, path: str) -> str | int:
    if isinstance(section, dict):
        return step
    if isinstance(section, list) and step in map(str, range(len(section))):
        return int(step)
    raise InputError(f"task.{path} is not in the task, which has no {step!r} there; check the key")


def plain_spec(spec: Mapping[str, Any], folder: Path | None = None) -> dict[str, Any]:
    """A copy that JSON can hold. Given a folder, .npy files are read into it as well."""
    if not isinstance(spec, Mapping):
        raise InputError(f"the task is a {type(spec).__name__}; give lines of `key: value`")
    room = 6 * keys.MAX_ENTRIES

    def copy(value: Any, key: str, depth: int) -> keys.Plain:
        nonlocal room
        room -= 1 + (len(value) if isinstance(value, str) else 0)
        if room < 0 or depth > keys.MAX_NESTING:
            raise InputError(f"task.{key[:60]} is too large or too deeply nested; simplify it")
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        if getattr(value, "shape", None) == ():
            value = value.item()
        if folder and keys.is_file(value) and key.split(".")[0] not in keys.VERBATIM:
            value = _read_file(key, value, folder)
        if value is None or isinstance(value, bool | str):
            return value
        if isinstance(value, numbers.Real):
            if value == math.inf and (key in ("T1", "T2") or key.endswith(("limit", "bandwidth"))):
                return None
            if not isinstance(value, numbers.Integral) and not math.isfinite(value):
                raise keys.refusal(key, float(value), "it has no finite value; give one")
            return int(value) if isinstance(value, numbers.Integral) else float(value)
        if isinstance(value, complex):
            return str(value)
        if isinstance(value, Mapping):
            return {str(k): copy(v, f"{key}.{k}", depth + 1) for k, v in value.items()}
        if isinstance(value, Sequence):
            return [copy(item, key, depth + 1) for item in value]
        try:
            entries = to_entries(value)
        except Fault as fault:
            raise keys.refusal(key, value, fault) from None
        room -= 5 * len(entries["entries"])
        return entries

    return {str(key): copy(value, str(key), 1) for key, value in spec.items()}


def _read_file(key: str, path: str, folder: Path) -> np.ndarray:
    try:
        return read_npy(folder / os.path.expanduser(path.strip().replace("\\", "/")))
    except (Fault, ValueError) as fault:
        raise keys.refusal(key, path, fault) from None
