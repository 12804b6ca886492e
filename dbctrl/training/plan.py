"""Who enters a race, and with which sizes: a function of the task alone, never of the clock."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from dbctrl.controllers.filter.quantum import QuantumFilter
from dbctrl.controllers.policy import half_ranges
from dbctrl.evaluation.baselines import Baselines, starting_law
from dbctrl.loop.histories import count_histories
from dbctrl.tasks.objective import Objective, drawn_run
from dbctrl.tasks.task import Task
from dbctrl.training import tables
from dbctrl.training.settings import TrainingSettings
from dbctrl.training.work import Work

FEWEST_STEPS = 20  # fewer tell no entrants apart, so one policy is trained

_BUDGET = 120.0  # of the winner, in the nominal seconds of `Work`
_VALIDATION_SHARE = 0.02  # of that, for one validation
_SAMPLES = 9600  # periods in a batch, below which its gradient is mostly noise
_HORIZON = 300  # periods
_VALIDATION_SIZES = (8192, 4096, 2048, 1536, 1024, 768, 512, 384, 256, 192, 128, 96)
_POLISH = 96  # steps
_MOST_STEPS = {"filter": 480, "recurrent": 960}


@dataclass(frozen=True)
class Entry:
    """`start` is "baseline" (the best that the kind can run), "law", "table" or "random".

    Or it is "lookahead", a baseline that no policy can run, and that is imitated instead.
    `spread` multiplies the random weights of the output layer.
    """

    kind: str
    start: str
    spread: float = 1.0


def lineup(task: Task, batch: float = math.inf) -> list[Entry]:
    """The dearest kind comes first."""
    has_filter = bool(task.system.record_width) and not QuantumFilter.obstacle(task)
    entries = [Entry("filter", "baseline"), Entry("filter", "random")] if has_filter else []
    entries.append(Entry("recurrent", "baseline"))
    if task.system.diffusive and starting_law(task) is not None:
        entries.append(Entry("recurrent", "law"))
    entries.append(Entry("recurrent", "random"))
    if (
        tables.applies(task) and count_histories(task.system, task.periods) <= batch
    ):  # its search makes many random starts, and cheaper ones
        return [*(e for e in entries if e.start == "baseline"), Entry("recurrent", "table")]
    if has_filter and not Baselines(task).obstacle("lookahead"):
        entries.insert(0, Entry("filter", "lookahead"))
    if task.goal == "final":  # a sequence of choices has many local optima, some far from zero
        entries += [Entry("filter", "random", 8.0)] * has_filter
        entries += [Entry("recurrent", "random", spread) for spread in (4.0, 12.0)]
    return entries


def settling_time(task: Task) -> float:
    """The time to tell neighbouring levels apart, to turn the state, and to wait for samples."""
    system = task.subspace.system
    steady = system.diffusive and not system.time_dependent and task.goal == "hold"
    if not steady or not system.monitored or system.operators.is_sparse:
        return math.inf
    rate = 0.0
    for index in system.monitored:
        operator = system.operators[index].detach()
        gaps = torch.linalg.eigvalsh(operator + operator.mH).diff() / 2
        gaps = gaps[gaps > 1e-6 * gaps.max()] if len(gaps) else gaps
        strength = (system.rates[index] * system.efficiencies[index]).detach()
        rate += float(strength * gaps.median() ** 2) if len(gaps) else 0.0
    turning = float((task.limits * half_ranges(system.controls)).nan_to_num(0.0, math.inf).max())
    bandwidths = (task.detector_bandwidth, task.actuator_bandwidth)
    lag = task.delay + sum(1 / bandwidth for bandwidth in bandwidths if bandwidth)
    return 4 / rate + math.pi / turning + 8 * lag if rate and turning else math.inf


def planned(task: Task, entry: Entry, given: Mapping[str, Any]) -> TrainingSettings:
    """An entrant's settings: those that are `given`, and the others from the task."""
    work, chosen = Work(task), TrainingSettings.of(given)
    budget = _BUDGET * chosen.budget * (1 if work.is_compiled else 1.5)
    plan: dict[str, Any] = {"warmup": 0.02, **_horizon(task, given)}
    periods = round((plan["horizon"] or task.duration) / task.period)
    coarsest = chosen.substeps if isinstance(chosen.substeps, int) else 1
    drawn = chosen.long_every is None and Objective.of(task, given).endures

    def affordable(batch: int) -> float:
        runs = [drawn_run(k, periods, batch, chosen.long_factor) for k in range(8 if drawn else 1)]
        return budget * len(runs) / sum(work.step(entry.kind, n, k, coarsest) for k, n in runs)

    batch = 16 * min(max(round(_SAMPLES / periods / 16), 2), 16)
    # Gradients through clicks and outcomes are noisier, and Python's share makes a batch cheap.
    while batch < 512 and not work.is_compiled and affordable(2 * batch) > 0.75 * affordable(batch):
        batch *= 2
    if work.is_compiled and affordable(batch) < 240:
        batch = 16
    batch = chosen.batch if "batch" in given else work.at_least_the_tree(entry.kind, batch)
    most = _MOST_STEPS[entry.kind] * chosen.budget * (3 if task.goal == "final" else 1)
    if entry.start == "table":  # it begins at an optimum, which is left to polish
        most = _POLISH * chosen.budget
    steps = (
        chosen.steps if "steps" in given else 24 * max(int(min(affordable(batch), most)) // 24, 2)
    )

    # One size for all entrants, so that they are compared on the same noise.
    dearest = lineup(task)[0].kind
    finest = chosen.substeps if isinstance(chosen.substeps, int) else task.substeps()
    allowed = _VALIDATION_SHARE * budget * min(1.0, steps / 240 if "steps" in given else 1.0)
    sizes = _VALIDATION_SIZES[0 if task.goal == "final" else 2 :]  # one cost a run is noisier
    fitting = (n for n in sizes if work.run(dearest, n, task.periods, finest) <= allowed)
    plan |= {
        "steps": steps,
        "batch": batch,
        "learning_rate": {"random": 0.01, "table": 0.0003, "lookahead": 0.001}.get(
            entry.start, 0.005
        ),
        "validation_every": max(steps // 12, 1),
        "validation_trajectories": work.at_least_the_tree(dearest, next(fitting, 64)),
    }
    return TrainingSettings.of({**plan, **given})


def _horizon(task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
    """Short runs give more steps; their drawn lengths keep the hold from drifting."""
    if "horizon" in given:
        return {"horizon": given["horizon"]}
    periods = max(settling_time(task) / task.period, _HORIZON)
    if periods > 0.75 * task.periods or not Objective.of(task, given).endures:
        return {"horizon": None}
    return {"horizon": float(f"{round(periods) * task.period:.12g}")}


def length(given: Mapping[str, Any]) -> float:
    """Below 1 for a training of few steps, whose searches for a start are cut short as well."""
    return min(1.0, float(given.get("steps", math.inf)) / 200)


def tuning_effort(given: Mapping[str, Any]) -> float:
    """A short training does not wait for the baselines to be tuned in full."""
    return min(length(given), 2 * float(given.get("budget", 1.0)))
