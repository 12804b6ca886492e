"""The numbers that keep a task from being ideal, and how to change each in its description."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from dbctrl.tasks.language.discrete import MeasurementStep
from dbctrl.tasks.language.keys import later_keys
from dbctrl.tasks.language.problem import Problem
from dbctrl.tasks.language.schema import resolve
from dbctrl.tasks.spec import task_spec
from dbctrl.tasks.task import Task

# A number that is removed keeps its place, so that the policy's shape and the noise stay the same.
_GONE = 1e-6
_AMPLE = 4.0  # times a limit, which no simulation can make infinite
_FASTER = 2.0  # times a measurement's rate, which has its best value on the way there
_FACTOR = 1.15  # of a difference: its error of second order is 1%, and rare events still change


class Imperfection(NamedTuple):
    """
    Attributes:
        key: its place in the task.
        words: its name in a sentence.
        scaled: what stands at the key if the number is so many times as large.
        ideal: the factor that removes it, if there is one.
        steps: the factors on either side that give its slope.
    """

    key: str
    words: str
    value: float
    scaled: Callable[[float], Any]
    ideal: float | None
    steps: tuple[float, float] = (1 / _FACTOR, _FACTOR)

    def ideal_text(self) -> str:
        if self.ideal is None:
            return ""
        if not _GONE < self.ideal < 1 / _GONE:
            return "0" if self.ideal < 1 else "∞"
        return f"{self.value * self.ideal:.3g}" if self.value == self.value else f"× {self.ideal:g}"


def imperfections(task: Task) -> list[Imperfection]:
    problem = resolve(task_spec(task))
    found = [*_of_channels(problem), *_of_readouts(problem), *_of_spreads(problem)]
    for key in ("T1", "T2"):
        given = problem.spec.get(key)
        for place, time in enumerate(given) if isinstance(given, list) else [(None, given)]:
            if time is not None:
                path, words = (key, key) if place is None else (f"{key}.{place}", f"{key}[{place}]")
                value = _value(problem, time)
                found.append(Imperfection(path, words, value, _times(time), 1 / _GONE))
    return [*found, *_of_the_loop(problem, task)]


def _times(given: Any) -> Callable[[float], Any]:
    def scaled(factor: float, given: Any = given) -> Any:
        if isinstance(given, list):
            return [scaled(factor, item) for item in given]
        return f"({given})*{factor!r}" if isinstance(given, str) else given and given * factor

    return scaled


def _value(problem: Problem, given: Any) -> float:
    """NaN for a list, or for what depends on time."""
    value = problem._reader.value(given) if isinstance(given, str) else given
    return float(value) if isinstance(value, int | float) else math.nan


def _entry(spec: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    section, _, name = key.partition(".")
    entry = spec[section]
    entry = entry[int(name)] if isinstance(entry, list) else entry.get(name, entry)
    return entry if isinstance(entry, dict) else {}


def _of_channels(problem: Problem) -> Iterator[Imperfection]:
    couplings = {c.key: c for c in problem.device.couplings if c.key.startswith("channels.")}
    is_one = sum(c.efficiency != 0 for c in couplings.values()) == 1
    for key, c in couplings.items():
        entry, name = _entry(problem.spec, key), key.removeprefix("channels.")
        name = f"channel {name}" if name.isdigit() else name
        whose = "the detector's {}" if is_one and c.efficiency != 0 else None

        def words(what: str, whose: str | None = whose, name: str = name) -> str:
            return whose.format(what) if whose else f"the {what} of {name}"

        if isinstance(eta := c.efficiency, float) and eta > 0:
            given = entry.get("efficiency") or "efficiency"
            steps = (1 / _FACTOR, min(_FACTOR, _below_one(eta)))
            ideal = _below_one(eta) if eta < 1 else None
            yield Imperfection(
                f"{key}.efficiency", words("efficiency"), eta, _times(given), ideal, steps
            )
        if c.rate != 0 and entry.get("rate") not in [u.name for u in problem.device.controls]:
            value = c.rate if isinstance(c.rate, float) else math.nan
            rate = "the measurement's rate" if whose else words("rate")
            ideal = _FASTER if c.efficiency != 0 else _GONE
            yield Imperfection(f"{key}.rate", rate, value, _times(entry.get("rate") or 1), ideal)
        if isinstance(c.dark_rate, float) and c.dark_rate:
            scaled = _times(entry["dark_rate"])
            yield Imperfection(f"{key}.dark_rate", words("dark rate"), c.dark_rate, scaled, _GONE)


def _below_one(efficiency: float) -> float:
    """The factor that takes it to 1, less the rounding that could take it beyond."""
    return 1.0 if efficiency == 1 else (1 - 1e-12) / efficiency


def _of_readouts(problem: Problem) -> Iterator[Imperfection]:
    steps = {step.key: step for step in problem.device.steps if isinstance(step, MeasurementStep)}
    for key, step in steps.items():
        if not step.confusion:
            continue
        matrix = np.array(step.confusion, dtype=float)
        right = np.eye(matrix.shape[1])[matrix.argmax(1)]

        def scaled(factor: float, right: np.ndarray = right, matrix: np.ndarray = matrix) -> Any:
            return (right + factor * (matrix - right)).tolist()

        if error := float(1 - matrix.max(1).mean()):
            words = f"the readout error of {key.partition('.')[2]}"
            yield Imperfection(f"{key}.confusion", words, error, scaled, _GONE)


def _of_spreads(problem: Problem) -> Iterator[Imperfection]:
    estimated = str(later_keys(problem.spec).get("estimate")) if problem.spreads else ""
    for name in problem.spreads:
        for word, given in problem.spec["spread"][name].items():
            is_time = word == "correlation_time"
            words = f"the {'correlation time' if is_time else 'spread'} of {name}"
            ideal = None if name in estimated else 1 / _GONE if is_time else _GONE
            if given is not None:
                key = f"spread.{name}.{word}"
                yield Imperfection(key, words, _value(problem, given), _times(given), ideal)


def _of_the_loop(problem: Problem, task: Task) -> Iterator[Imperfection]:
    spec = problem.spec
    limits: dict[str, Any] = {f"{u.key}.limit": u.limit for u in problem.device.controls if u.limit}
    if any(u.limit is None and u.range is None for u in problem.device.controls):
        limits["limit"] = spec.get("limit")
    for key, given in limits.items():
        if given:
            words = "the limit" + (f" of {key.split('.')[1]}" if "." in key else "")
            yield Imperfection(key, words, _value(problem, given), _times(given), _AMPLE)
    for part in ("detector", "actuator"):
        if (value := getattr(task, key := f"{part}_bandwidth")) is not None:
            yield Imperfection(key, f"the {part}'s bandwidth", value, _times(value), 1 / _GONE)
    if periods := task.delay_periods:
        share = max(round(periods * (_FACTOR - 1)), 1) / periods

        def whole(factor: float) -> float:
            return round(periods * factor) * task.period

        yield Imperfection("delay", "the delay", task.delay, whole, 0.0, (1 - share, 1 + share))
