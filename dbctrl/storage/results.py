"""Reading and writing results.json, the scores of one run."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias, cast

from dbctrl.atomic import write_atomically
from dbctrl.errors import InputError
from dbctrl.storage.result_types import ERRORS, Results
from dbctrl.text import checked_file, read_text

FILE_NAME = "results.json"
FORMAT = "dbctrl-results"
FORMAT_VERSION = 1
FIGURES = tuple(ERRORS)
LEARNED = "learned"
_LARGEST_FILE = 50_000_000
Json: TypeAlias = "dict[str, Json] | list[Json] | tuple[Json, ...] | str | float | None"

# What readers rely on. A dict lists required keys ("?" marks optional ones, "*" stands for every
# key), a list gives its items' shape, and a float may be null, which stands for NaN.
_ESTIMATES = {key: float for name in FIGURES for key in (name, f"{name}_error")}
_ROW = {**_ESTIMATES, "power": float, "clipped": float, "sees": str, "drives": str}
_ROW_IN_COMPARISON = {**_ROW, "?minus_learned": _ESTIMATES, "?bits": int}
_HISTORY = [{"step": int, "*": float}]
_SHAPE = {
    "task": {"name": str, "cost_name": str, "efficiencies": [float], "?goal": str}
    | dict.fromkeys(("floor", "duration", "period", "delay"), float),
    "scoring": {"trajectories": int, "substeps": int, "seed": int},
    "policy": {"kind": str, "weights": int},
    "times": [float],
    "controllers": {"*": {**_ROW_IN_COMPARISON, "curve": [float], "curve_error": [float]}},
    "references": {
        "*": {
            **{str(name): float for name in FIGURES},
            "sees": str,
            "drives": str,
            "curve": [float],
        }
    },
    "verdict": [str],
    "?left_out": {"*": str},
    "?race": {
        "winner": str,
        "stopped": str,
        "entrants": [{"name": str, "steps": int, "outcome": str, "history": _HISTORY}],
    },
    "?long_run": {
        "duration": float,
        "trajectories": int,
        "hold": float,
        "hold_error": float,
        "?baselines": {"*": {**_ESTIMATES, "minus_learned": _ESTIMATES}},
    },
    "?history": _HISTORY,
    "?sweep": [{"values": {}, "controllers": {"*": _ROW_IN_COMPARISON}, "verdict": [str]}],
}


def write_results(path: str | Path, results: Mapping[str, Any]) -> Path:
    """Write strict JSON: a number that is not finite becomes null."""
    text = json.dumps(_finite(results), indent=1, ensure_ascii=False, allow_nan=False, default=str)
    return write_atomically(path, (text + "\n").encode(errors="replace"))


def read_results(path: str | Path) -> Results:
    """The contents of a results file, or of the one in a run folder. A null score reads as NaN."""
    path = Path(path).expanduser()
    path = path / FILE_NAME if path.is_dir() else path
    remedy = f"pass a run folder, or the {FILE_NAME} that dbctrl train or evaluate wrote"
    if not path.is_file():
        raise InputError(f"{path} does not exist; {remedy}")
    checked_file(path, _LARGEST_FILE)
    foreign = f"{path} is not a dbctrl results file; {remedy}"
    repair = "restore it, or score the policy again with dbctrl evaluate"
    try:
        text = read_text(path, max_bytes=_LARGEST_FILE)
    except InputError as error:
        raise InputError(foreign) from error
    try:
        results = json.loads(text)
    except (ValueError, RecursionError) as error:
        if FORMAT in text or len(text.strip()) < 40 and text.strip()[:1] in ("", "{"):
            raise InputError(f"{path} is truncated or damaged ({error}); {repair}") from error
        raise InputError(foreign) from error
    if not isinstance(results, dict) or results.get("format") != FORMAT:
        raise InputError(foreign)
    version = results.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, which is newer than this dbctrl reads "
            f"(up to {FORMAT_VERSION}); upgrade dbctrl"
        )
    try:
        checked = cast(Results, _checked(results, {"format_version": int, **_SHAPE}, ""))
        _require_consistent(checked)
    except _DamageError as error:
        raise InputError(f"{path} is damaged: {error}; {repair}") from None
    return checked


class _DamageError(Exception):
    pass


def _checked(value: Any, shape: Any, where: str) -> Json:
    if shape is float and (value is None or type(value) is int and abs(value) < 1e300):
        return math.nan if value is None else float(value)
    kind = shape if isinstance(shape, type) else type(shape)
    if type(value) is not kind:
        raise _DamageError(f"{where} should be of type {kind.__name__}")
    if isinstance(value, list) and isinstance(shape, list):
        return [_checked(item, shape[0], f"{where}[{i}]") for i, item in enumerate(value)]
    if not isinstance(value, dict) or not isinstance(shape, dict):
        return cast(Json, value)
    prefix = f"{where}." if where else ""
    for key in shape:
        if key[0] not in "?*" and key not in value:
            raise _DamageError(f"{prefix}{key} is missing")
    shapes = {key: shape.get(key, shape.get(f"?{key}", shape.get("*"))) for key in value}
    return {
        key: item if shapes[key] is None else _checked(item, shapes[key], prefix + key)
        for key, item in value.items()
    }


def _require_consistent(results: Results) -> None:
    points = results.get("sweep", [])
    for rows in (results["controllers"], *(point["controllers"] for point in points)):
        if [name for name, row in rows.items() if "minus_learned" not in row] != [LEARNED]:
            raise _DamageError(f"controllers needs {LEARNED!r}, and minus_learned in the others")
    if any(not p["values"] or list(p["values"]) != list(points[0]["values"]) for p in points):
        raise _DamageError("the points of the sweep do not name the same parameters")
    if not results["times"]:
        raise _DamageError("times is empty")
    curves = [(name, row["curve"]) for name, row in results["references"].items()]
    for name, row in results["controllers"].items():
        curves += [(name, row["curve"]), (name, row["curve_error"])]
    for name, curve in curves:
        if len(curve) != len(results["times"]):
            raise _DamageError(f"the curve of {name!r} has not one value for each time")


def _finite(value: "Json | Mapping[str, Any]") -> Json:
    if isinstance(value, Mapping):
        return {str(key): _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
