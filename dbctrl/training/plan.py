"""The settings that nobody has given: a function of the task alone, never of the clock."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from dbctrl.controllers.filter.learning import learned_sizes
from dbctrl.controllers.policy import half_ranges
from dbctrl.errors import InputError
from dbctrl.evaluation.baselines import KINDS, obstacle, table
from dbctrl.evaluation.baselines.tuning import HISTORY
from dbctrl.evaluation.scores import require_task
from dbctrl.loop.histories import count_histories
from dbctrl.loop.plant import count_periods
from dbctrl.model.structure import FEW_LEVELS
from dbctrl.tasks.goals import goal_for
from dbctrl.tasks.objective import BLOCK, SMALL_TREE, Objective, blocks, drawn_run
from dbctrl.tasks.run_costs import PosteriorVariance
from dbctrl.tasks.task import Task
from dbctrl.training.settings import SOLVERS, EvaluationSettings, TrainingSettings, choice
from dbctrl.training.starts import DEFAULT_KIND, Entry, lineup, start_named
from dbctrl.training.trial import Trial

# Work is counted in nominal seconds of one core, so that a budget means the same on every machine.
_BUDGET = 120.0  # of the winner: a whole job then takes a few minutes
_PLAIN_BUDGET = 180.0  # outside the kernels, where 120 buys too few steps to learn from
_VALIDATION_SHARE = 0.02  # of the budget, for each of the `_VALIDATIONS`
_VALIDATIONS = 12  # enough to tell a stall from noise
_VALIDATION_SIZES = (2048, 1536, 1024, 768, 512, 384, 256, 192, 128, 96, 64)
_FINAL_SIZES = (8192, 4096)  # one cost a run is noisier than a mean over time
_AFFORDABLE_SUM = 1.0  # for a step on the exact sum over outcomes, which has no noise

# For the estimate of a job's time:
_TUNING = 8.0  # of a baseline, which holds its own work about constant
_LOSERS = 0.15  # the share of their steps that trials take before they are dropped
_DOUBLE = 1.5  # scoring's double precision, against single

FEWEST_STEPS = 20  # fewer tell no trials apart, so one policy is trained
_FULL_STEPS = 200  # a shorter training cuts the searches for its starts short as well
_ENOUGH_STEPS = 240  # below this, more steps gain more than a larger batch or validation
_MOST_STEPS = {"filter": 480, "recurrent": 960, "table": 480}  # more gained nothing on our tasks
_FINAL_STEPS = 3  # times as many where only the end is scored, whose gradient is noisier
_ROUND = 24  # steps are a multiple of this, so that every round of a race has whole steps
_WARMUP = 0.02  # the first round is 1/24 of the steps, and should run at the full rate

_SAMPLES = 9600  # periods in a batch, below which its gradient is mostly noise
_BATCHES, _PLAIN_BATCH = (32, 256), 512  # the range for that, and its end outside the kernels
_CHEAP_DOUBLING = 0.75  # of the steps: a batch is doubled while so many are left
_HORIZON = 300  # the fewest periods of a run, so that its second half averages the noise
_WORTH_SHORTENING = 0.75  # of the duration
_MEASURING, _WAITING = 4, 8  # measurement times and delays, after which a loop has settled
_TORCHSDE_SUBSTEPS = 4  # the least: its rule is of lower order than the Kraus step


class Work:
    """What a run costs. The coefficients are rounded fits to timings, in microseconds."""

    def __init__(self, task: Task) -> None:
        self.task, self.system = task, task.subspace.system
        is_pure = task.subspace.start.ndim == 1 and self.system.keeps_purity
        self.is_pure = task.prefers_kets or is_pure
        is_steady = self.system.diffusive and not self.system.channels_vary
        self.is_traced = not is_steady and task.path() == "compiled loop"
        self.is_compiled = is_steady or self.is_traced
        self.are_drawn = task.prefers_kets and is_steady

    def run(self, kind: str, trajectories: int, periods: int, substeps: int) -> float:
        """Without a gradient."""
        task, system, d = self.task, self.system, self.system.dimension
        if Objective.of(task).is_exact(trajectories):
            trajectories = int(count_histories(system, task.periods))
        mixed = 0.011 * d**2 + 0.0015 * d**3
        device = substeps * (0.3 + (0.01 * d**2 if self.is_pure else mixed))
        if self.are_drawn:  # one dense product a period, and banded substeps
            device = 0.0016 * d**2 + substeps * 0.008 * d
        prediction = 0.004 * task.delay_periods * d**2
        controller = 2.3 + 3.5 * mixed + prediction if kind == "filter" else 2.0
        if self.is_pure and d > FEW_LEVELS and self.is_compiled and not self.are_drawn:
            device = substeps * (0.03 * d + 0.0006 * d**2)  # the terms of H are summed once
            controller = controller if task.delay else min(controller, 0.05 * d**2)
        each, calls = device + controller, 0.0  # of a trajectory, and of Python
        if not self.is_compiled:
            copies = 2.5 if kind == "filter" else 1  # a filter runs the same step
            each, calls = 3 * each, copies * 400 * (substeps + len(system.operations))
            if self.is_pure and d > FEW_LEVELS and system.cycle and not system.monitored:
                each = 0.02 * d * len(system.cycle) + (substeps > 1) * device + 3 * controller
        elif (task.deadline or task.cost is not None) and not self.is_traced:
            calls = 200 / (1 + task.delay_periods)
        learns = kind in ("bayesian", "design")
        if banks := learns + isinstance(task.cost, PosteriorVariance):
            moves = task.hidden is not None and any(s.times for s in task.hidden.spreads.values())
            value = 0.1 + 0.02 * d if self.is_pure and not moves else 0.3 + mixed
            each += banks * math.prod(learned_sizes(task)) * min(substeps, 2) * value
            each += 60 * (kind == "design")
            calls += 3000 * learns + 100
        return 4e-3 + 1e-6 * periods * (calls + trajectories * each)

    def step(self, kind: str, trajectories: int, periods: int, substeps: int) -> float:
        """With the backward pass and the update."""
        return (6 if self.are_drawn else 3) * self.run(kind, trajectories, periods, substeps)


def at_least_the_tree(task: Task, trajectories: int) -> int:
    """More trajectories, if that buys the exact sum over outcomes and is affordable."""
    if not Objective.of(task).is_exact(SMALL_TREE):
        return trajectories
    histories = int(count_histories(task.system, task.periods))
    cheap = Work(task).step("recurrent", histories, task.periods, 1) < _AFFORDABLE_SUM
    return max(histories * cheap, trajectories)


def with_optimizer(settings: Mapping[str, Any], optimizer: object) -> dict[str, Any]:
    """One that is given by name is a setting."""
    return {**settings} | ({"optimizer": optimizer} if isinstance(optimizer, str | Mapping) else {})


def fixed_settings(
    task: Task, given: Mapping[str, Any], solver: str, own_loss: bool = False
) -> dict[str, Any]:
    """The task's suggestions, replaced by what was given. Defaults or a plan supply the rest."""
    require_task(task)
    if not len(task.system.controls):
        raise InputError("the task has no controls for a policy to drive; add controls to it")
    # A loss of the user's is written for runs of the task's own length.
    unasked = ("horizon", "long_every") * own_loss
    fixed = {key: value for key, value in task.training.items() if key not in unasked} | {**given}
    settings = TrainingSettings.of(fixed)
    if own_loss and (weights := [key for key in given if key.endswith("_weight")]):
        raise InputError(f"loss= replaces the loss that training.{weights[0]} weighs; give one")
    if choice(SOLVERS)(solver, "solver") == "torchsde":
        asked = given.get("substeps", "auto")
        needed = task._step_choice(None, solver).resolve(asked)
        suggested = 0 if settings.substeps == "auto" else settings.substeps
        fixed["substeps"] = max(needed, suggested, _TORCHSDE_SUBSTEPS) if asked == "auto" else asked
    if goal_for(task).has_deadline:
        if settings.horizon not in (None, task.duration) or settings.long_every:
            raise InputError(
                f"this task has goal: {task.goal}, so every training run lasts its duration; leave "
                "out training.horizon and training.long_every"
            )
    elif settings.horizon is not None:
        fixed.setdefault("long_every", 0)  # a given length is obeyed
        if "horizon" in given:
            count_periods(settings.horizon, task.period, "training.horizon", "task.period")
        else:  # a suggestion should still serve after the duration or period has been changed
            periods = min(max(round(settings.horizon / task.period), 1), task.periods)
            fixed["horizon"] = float(f"{periods * task.period:.12g}")
    return fixed


def alone(task: Task, fixed: Mapping[str, Any]) -> TrainingSettings:
    """The settings of one policy: the defaults, where none is fixed."""
    settings = TrainingSettings.of(fixed)
    batch = settings.batch if "batch" in fixed else at_least_the_tree(task, settings.batch)
    return dataclasses.replace(settings, batch=batch)


def is_finished(task: Task, start: str) -> bool:
    """Whether a start leaves nothing to train. A table's own descent does not see a spread."""
    return start == "mean" and task.vary is None


def entrants(task: Task, fixed: Mapping[str, Any]) -> list[Entry]:
    """The lineup, or just the table where sampled gradients are too dear to overtake it."""
    entries = lineup(task, fixed.get("batch", math.inf))
    tables = [entry for entry in entries if entry.start == "mean"]
    if not (tables and table.leads(task)):
        return entries
    step = Work(task).step(DEFAULT_KIND, _BATCHES[0], task.periods, 1)
    return tables if _ENOUGH_STEPS * step > fixed.get("budget", 1.0) * _PLAIN_BUDGET else entries


def planned(task: Task, entry: Entry, fixed: Mapping[str, Any]) -> TrainingSettings:
    """The settings of a trial in a race: those that are `fixed`, and the others from the task."""
    work, chosen, start = Work(task), TrainingSettings.of(fixed), start_named(entry.start)
    budget = chosen.budget * (_BUDGET if work.is_compiled else _PLAIN_BUDGET)
    endures, is_final = Objective.of(task, fixed).endures, goal_for(task).has_deadline
    horizon = fixed.get("horizon", _horizon(task) if endures else None)
    periods = round((horizon or task.duration) / task.period)
    coarsest = chosen.substeps if isinstance(chosen.substeps, int) else 1
    varies = endures or task.code is not None
    lengths = range(8 if varies and chosen.long_every is None else 1)  # a sample of the drawn ones

    def affordable(batch: int) -> float:
        runs = [drawn_run(step, periods, batch, chosen.long_factor) for step in lengths]
        return (
            budget
            * len(runs)
            / sum(
                work.step(entry.start if entry.learns else entry.kind, n, k, coarsest)
                for k, n in runs
            )
        )

    batch = min(max(blocks(_SAMPLES / periods), _BATCHES[0]), _BATCHES[1])
    if work.is_compiled:
        batch = batch if affordable(batch) >= _ENOUGH_STEPS else BLOCK
        has_outcomes = task.system.record_width > len(task.system.monitored)  # which are noisier
        while has_outcomes and batch < _PLAIN_BATCH and affordable(2 * batch) >= _ENOUGH_STEPS:
            batch *= 2
    else:  # Python's share makes a batch cheap, and gradients through outcomes are noisier
        while batch < _PLAIN_BATCH and affordable(2 * batch) > _CHEAP_DOUBLING * affordable(batch):
            batch *= 2
    batch = fixed.get("batch") or at_least_the_tree(task, batch)
    most = chosen.budget * (start.most_steps or _MOST_STEPS[entry.kind] * _FINAL_STEPS**is_final)
    steps = _ROUND * max(int(min(affordable(batch), most)) // _ROUND, 1 if entry.learns else 2)
    steps = fixed.get("steps", 0 if is_finished(task, entry.start) else steps)

    # One size for all trials, so that they are compared on the same noise.
    finest = chosen.substeps if isinstance(chosen.substeps, int) else task.substeps()
    allowed = _VALIDATION_SHARE * budget * min(1.0, fixed.get("steps", math.inf) / _ENOUGH_STEPS)
    learning = [each.start for each in lineup(task) if each.learns]
    dearest, sizes = (
        [*learning, lineup(task)[0].kind][0],
        _FINAL_SIZES * is_final + _VALIDATION_SIZES,
    )
    fitting = (n for n in sizes if work.run(dearest, n, task.periods, finest) <= allowed)
    plan = {"steps": steps, "batch": batch, "horizon": horizon, "warmup": _WARMUP}
    plan |= {
        "learning_rate": start.learning_rate,
        "validation_every": max(steps // _VALIDATIONS, 1),
    }
    plan["validation_trajectories"] = at_least_the_tree(task, next(fitting, sizes[-1]))
    return TrainingSettings.of({**plan, **fixed})


def _horizon(task: Task) -> float | None:
    """Short runs give more steps. Their drawn lengths keep the hold from drifting."""
    periods = max(_settling_time(task) / task.period, _HORIZON)
    is_short = periods <= _WORTH_SHORTENING * task.periods
    return float(f"{round(periods) * task.period:.12g}") if is_short else None


def _settling_time(task: Task) -> float:
    """The time to tell neighbouring levels apart, to turn the state, and to wait for samples."""
    system, rate = task.subspace.system, 0.0
    if not system.diffusive or system.time_dependent or system.operators.is_sparse:
        return math.inf
    for index in system.monitored:
        operator = system.operators[index].detach()
        gaps = torch.linalg.eigvalsh(operator + operator.mH).diff() / 2
        gaps = gaps[gaps > 1e-6 * gaps.max()] if len(gaps) else gaps
        strength = (system.rates[index] * system.efficiencies[index]).detach()
        rate += float(strength * gaps.median() ** 2) if len(gaps) else 0.0
    turning = float((task.limits * half_ranges(system.controls)).nan_to_num(0.0, math.inf).max())
    bandwidths = (task.detector_bandwidth, task.actuator_bandwidth)
    lag = task.delay + sum(1 / bandwidth for bandwidth in bandwidths if bandwidth)
    return _MEASURING / rate + math.pi / turning + _WAITING * lag if rate and turning else math.inf


def job_work(task: Task, trials: Sequence[Trial], scoring: EvaluationSettings) -> float:
    """About the nominal seconds of tuning, training and scoring."""
    work, substeps, costs = Work(task), task.substeps(), []
    for trial in trials:
        kind, own = getattr(trial.policy, "kind", DEFAULT_KIND), trial.settings
        periods = round((own.horizon or task.duration) / task.period)
        validation = work.run(kind, own.validation_trajectories, task.periods, substeps)
        costs.append(own.steps * work.step(kind, own.batch, periods, trial.substeps))
        costs[-1] += (1 + own.steps / own.validation_every) * validation
    asked = KINDS if scoring.baselines is None else scoring.baselines
    names = [name for name in asked if name in KINDS and not obstacle(task, name)]
    kinds = ["filter" if KINDS[name].sees == HISTORY else DEFAULT_KIND for name in names]
    kinds += [kind] * (1 if goal_for(task).has_deadline else 3)  # with two long runs
    scores = sum(work.run(kind, scoring.trajectories, task.periods, substeps) for kind in kinds)
    has_table = "table" in names or any(trial.start == "mean" for trial in trials)
    tuning = _TUNING * len(names) + (table.search_work(task) if has_table else 0)
    tuning *= max(scoring.effort, trials[0].settings.budget)
    return max(costs) + _LOSERS * (sum(costs) - max(costs)) + _DOUBLE * scores + tuning


def search_effort(fixed: Mapping[str, Any]) -> float:
    """Of the searches for starts."""
    return float(fixed.get("budget", 1.0) * min(1.0, fixed.get("steps", math.inf) / _FULL_STEPS))


def tuning_effort(fixed: Mapping[str, Any]) -> float:
    """A short training does not wait for the baselines that it starts from to be tuned in full."""
    return float(min(1.0, fixed.get("steps", math.inf) / _FULL_STEPS, 2 * fixed.get("budget", 1.0)))
