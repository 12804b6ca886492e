"""Between a `Task` and its description, the JSON-able mapping that files hold."""

import functools
import json
import math
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from dbctrl.errors import InputError, warn
from dbctrl.model.system import System
from dbctrl.tasks.costs import Cost
from dbctrl.tasks.describe import describe_task
from dbctrl.tasks.ensemble import Ensemble
from dbctrl.tasks.language.costs import Parts, sees_only_the_state
from dbctrl.tasks.language.device import Device
from dbctrl.tasks.language.keys import Plain, later_keys, version_of
from dbctrl.tasks.language.problem import Problem
from dbctrl.tasks.language.schema import override, parameter_values, plain_spec, resolve
from dbctrl.tasks.language.values import Deferred
from dbctrl.tasks.record_names import record_names
from dbctrl.tasks.rules import Trusted
from dbctrl.tasks.run_costs import Formula, PosteriorVariance, RunCost
from dbctrl.tasks.systems import assemble, to_tensor
from dbctrl.tasks.task import Task

__all__ = ["build_system", "build_task", "override", "parameter_values", "task_spec"]

# `dataclasses.replace` copies a task's spec along with its other fields; only these match theirs.
_AS_BUILT: weakref.WeakSet[Task] = weakref.WeakSet()


def build_task(
    spec: Mapping[str, Any], folder: str | Path | None = None, trust: bool = False
) -> Task:
    """The task that `spec` describes. Only with a `folder` may it name .npy files, and
    only with `trust` classes.
    """
    problem = resolve(spec, folder)
    spec, vary = problem.spec, None
    if problem.varied is not None:
        vary = Ensemble(
            problem.varied, problem.spreads, problem.settings["period"], version_of(spec) >= 3
        )
        vary.warn_if_clipped()
    for doubt in problem.doubts():
        warn(doubt)
    for step in problem.device.steps:
        periods = round(problem.settings["duration"] / problem.settings["period"])
        if step.periods and step.periods[-1] >= periods:
            warn(
                f"task.{step.key}.periods includes {step.periods[-1]}, which is never reached: "
                f"periods count from 0 to {periods - 1}"
            )
    cost = _cost(problem)
    later: dict[str, Any] = problem.later | ({"goal": "final"} if problem.estimated else {})
    task = Task(
        system=assemble(problem.device, {}),
        start=cast(Tensor, None if problem.start is None else torch.from_numpy(problem.start)),
        target=None if problem.target is None else torch.from_numpy(problem.target),
        observable=None if problem.observable is None or cost else to_tensor(problem.observable),
        cost=cost,
        limit=problem.limits,
        name="task" if spec.get("name") is None else str(spec["name"]),
        control_names=[control.label or control.name for control in problem.device.controls],
        truncations=tuple((name, to_tensor(top)) for name, top in problem.truncations.items()),
        vary=vary,
        training=spec.get("training") or {},
        spec=Trusted(spec) if trust else spec,
        **problem.settings,
        **problem.memory,
        **{key: later[key] for key in later.keys() & {"detector", "goal"}},
    )
    task.system.record_names = record_names(task, problem)
    task.system.control_titles = tuple(task.control_names)
    _AS_BUILT.add(task)
    return task


def _cost(problem: Problem) -> Cost | RunCost | None:
    if problem.estimated:
        return PosteriorVariance(problem.later["estimate"], problem.estimated)
    if (value := problem.cost) is None:
        return None
    if isinstance(value, Deferred) and sees_only_the_state(value):
        return Cost.from_formula(value, problem.levels)
    parts, controls = Parts(value, math.prod(problem.levels)), problem.device.controls
    centres = {name: spread.centre for name, spread in problem.spreads.items()}
    return Formula(
        problem.later["cost"], parts, problem.levels, [c.name for c in controls], centres
    )


def chosen_observables(task: Task) -> dict[str, Tensor | Cost]:
    """Those that the task's description wants in the report."""
    if task.spec is None or "observables" not in later_keys(task.spec):
        return {}
    problem = resolve(task.spec)
    return {
        name: Cost.from_formula(value, problem.levels)
        if isinstance(value, Deferred)
        else to_tensor(value)
        for name, value in problem.observables.items()
    }


def build_system(spec: Mapping[str, Any], values: Mapping[str, Tensor]) -> System:
    """The task's system at other values of its parameters, differentiable in these."""
    device = _device(json.dumps(plain_spec(spec)), tuple(sorted(values)))
    return assemble(device, {k: torch.as_tensor(v, dtype=torch.float64) for k, v in values.items()})


@functools.lru_cache(maxsize=4)
def _device(spec: str, names: tuple[str, ...]) -> Device:
    return resolve(json.loads(spec)).device_in(names)


def task_spec(task: Task) -> dict[str, Any]:
    """A description that needs no other file, from which `build_task` makes the task again.

    A task from a file keeps its parameters and expressions. One made in Python is written as
    matrices, with each function of time as a table.
    """
    if task.spec is not None and task in _AS_BUILT:
        return plain_spec(task.spec)
    described = describe_task(task)
    if (amended := _amended(task, described)) is not None:
        return amended
    if isinstance(task.cost, RunCost):
        raise InputError(
            "the task's cost names parts of a task file that it no longer matches; make the change "
            "with load_task(..., key=value)"
        )
    if task.system.channels_vary:
        resolve(described)  # their tables can outgrow a task file, which would not open again
    if task.vary is not None or task.system.ensemble is not None:
        warn(
            "the task's per-trajectory numbers come from Python and are not stored, only its "
            "central system; to keep them, describe them under `spread:` and use load_task"
        )
    return described


def _amended(task: Task, described: dict[str, Any]) -> dict[str, Any] | None:
    """The spec of a copied task with its changed fields, if that does describe it."""
    if task.spec is None or not isinstance(task.vary, Ensemble | None):
        return None
    try:
        before = describe_task(build_task(task.spec))
        keys = [key for key in before | described if key != "format"]
        changes = {k: described.get(k) for k in keys if not _same(described.get(k), before.get(k))}
        spec = override(task.spec, changes | ({} if task.vary else {"spread": None}))
        return spec if _same(describe_task(build_task(spec)), described) else None
    except InputError:
        return None


def _same(left: Plain, right: Plain) -> bool:
    """Equal but for the rounding that normalising a state again leaves."""
    if isinstance(left, dict) and isinstance(right, dict):
        return _same([*left, *left.values()], [*right, *right.values()])
    if isinstance(left, list) and isinstance(right, list):
        return len(left) == len(right) and all(map(_same, left, right))
    if isinstance(left, float) and isinstance(right, float):
        return math.isclose(left, right, rel_tol=1e-13)
    return bool(left == right)
