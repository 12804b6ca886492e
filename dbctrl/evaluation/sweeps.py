"""Scoring one policy away from the point that it was trained at."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from tqdm import tqdm

from dbctrl.errors import InputError
from dbctrl.evaluation.comparison import Comparison, evaluate
from dbctrl.loop.feedback import checked_controller
from dbctrl.tasks.spec import build_task, override, task_spec
from dbctrl.tasks.task import Task

MOST_POINTS = 1000


def changed_task(policy: Any, changes: Mapping[str, Any]) -> Task:
    """The policy's task with other settings, which the policy must still fit."""
    task: Task = policy.task
    if not changes:
        return task
    task = build_task(override(task_spec(task), changes))
    try:
        checked_controller(policy, task)
    except InputError as error:
        given = " ".join(f"task.{key}={value}" for key, value in changes.items())
        raise InputError(
            f"the policy does not fit the task with {given}, which changes its records or its "
            "controls; leave that out, or train a policy for it"
        ) from error
    return task


def sweep_points(
    policy: Any, axes: Mapping[str, Sequence[Any]], fixed: Mapping[str, Any]
) -> list[tuple[dict[str, Any], Task]]:
    """Each combination of the swept values with its task, all checked before any work."""
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise InputError(f"the sweep has {count:,} points; use at most {MOST_POINTS:,}")
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    return [(values, changed_task(policy, {**fixed, **values})) for values in points if values]


def sweep(
    centre: Comparison, points: Sequence[tuple[dict[str, Any], Task]], **options: Any
) -> list[dict[str, Any]]:
    """The "sweep" of results.json. The baselines are tuned anew at each point; the policy is not.

    `options` are those of `evaluate` that made `centre`, which serves for a point that it equals.
    """
    rows = []
    for values, task in tqdm(points, "sweep", unit="point", disable=None if points else True):
        same = task_spec(task) == task_spec(centre.task)
        found = centre if same else evaluate(centre.policy, task, long_run=False, **options)
        results = found.to_dict()
        controllers = {
            name: {key: value for key, value in row.items() if not key.startswith("curve")}
            for name, row in results["controllers"].items()
        }
        rows.append({"values": values, "controllers": controllers, "verdict": results["verdict"]})
    return rows
