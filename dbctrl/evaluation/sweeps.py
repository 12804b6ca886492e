"""Scoring one policy away from the point that it was trained at."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack, cast

from torch import nn
from tqdm import tqdm

from dbctrl import progress
from dbctrl.errors import InputError
from dbctrl.evaluation.comparison import Comparison, Rivals, evaluate
from dbctrl.loop.feedback import checked_controller
from dbctrl.loop.substeps.choice import Substeps
from dbctrl.storage.result_types import SweepPoint
from dbctrl.tasks.rules import is_trusted
from dbctrl.tasks.spec import build_task, override, task_spec
from dbctrl.tasks.task import Task

MOST_POINTS = 1000


class Options(TypedDict, total=False):
    """Those of `evaluate`."""

    baselines: Rivals | None
    trajectories: int
    substeps: Substeps
    seed: int
    effort: float
    bits: int | Sequence[int]


def changed_task(policy: nn.Module, changes: Mapping[str, Any]) -> Task:
    """The policy's task with other settings, which the policy must still fit."""
    task = cast(Task, policy.task)
    if not changes:
        return task
    task = build_task(override(task_spec(task), changes), trust=is_trusted(task))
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
    policy: nn.Module, axes: Mapping[str, Sequence[Any]], fixed: Mapping[str, Any]
) -> list[tuple[dict[str, Any], Task]]:
    """Each combination of the swept values with its task, all checked before any work."""
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise InputError(f"the sweep has {count:,} points; use at most {MOST_POINTS:,}")
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    return [(values, changed_task(policy, {**fixed, **values})) for values in points if values]


def sweep(
    centre: Comparison, points: Sequence[tuple[dict[str, Any], Task]], **options: Unpack[Options]
) -> list[SweepPoint]:
    """The "sweep" of results.json. The baselines are tuned anew at each point; the policy is not.

    `options` are those of `evaluate` that made `centre`, which serves for a point that it equals.
    """
    rows: list[SweepPoint] = []
    for values, task in tqdm(points, "sweep", unit="point", disable=None if points else True):
        same = task_spec(task) == task_spec(centre.task)
        with progress.stage(f"point {len(rows) + 1} of {len(points)} of the sweep", announce=False):
            found = centre if same else evaluate(centre.policy, task, long_run=False, **options)
        results = found.to_dict()
        controllers = results["controllers"]
        for row in controllers.values():
            del row["curve"], row["curve_error"]
        rows.append({"values": values, "controllers": controllers, "verdict": results["verdict"]})
    return rows
