"""Constant drives, linear laws and tables of the last outcomes, by descent on their exact mean.

Each begins where the simpler one ended. Where it is affordable, others descend beside it from rows
that are drawn anew, since a recovery gate's optimum may be half a turn from any gradient.
"""

import functools
import math
import weakref

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl import progress
from dbctrl.controllers.laws import AffineController
from dbctrl.controllers.policy import natural_scales
from dbctrl.controllers.table import TablePolicy, Tables, outcomes_of, usual_depth
from dbctrl.evaluation.baselines.tuning import Kind, Tuning, ascending, needs_feedback
from dbctrl.evaluation.descend import descend, trapezoid
from dbctrl.model.control import Control
from dbctrl.model.convert import to_density
from dbctrl.model.measurement import Gate
from dbctrl.model.operators import expectation
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.mean import MeanRun, mean_obstacle, step_work
from dbctrl.tasks.task import Task

# The most nominal seconds for each descent of a memory. Other tasks have a share of them, since
# there a table is only one start among several.
_BUDGETS = {"constant": 60.0, "last": 300.0, "linear": 100.0, "table": 240.0, "policy": 480.0}
_OTHER_SHARE = 0.1
_MANY_LEVELS, _LEAST_SHARE = 100, 0.3  # a smaller memory has less, and should take minutes
_STEPS, _FEWEST_STEPS = 120, 20  # as many as a GKP circuit's long, flat valley takes
_RATE = 0.04  # of a control's range, or of the angle that turns the start well away
_SURVEY_STEPS, _MOST_MEMBERS = 50, 24  # of the descents side by side, whose best goes on
_SHORTEST, _FEWEST_READINGS = 16, 4  # periods and readings, from which a memory is extrapolated
_LONGEST = 48  # periods: longer runs changed no optimum
_LEVELS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.8)  # the shares of a large subsystem's that are tried
_HARMLESS, _MISLED = 0.01, 0.03  # changes of the loss, a logarithm, through those two economies
_EARLY_WEIGHT = 0.01  # of the cost after a few periods, which has a slope when the last has none
_MOST_PHASES = 8  # that get rows of their own


def table_obstacle(task: Task) -> str | None:
    return needs_feedback(task) or mean_obstacle(task)


def _budget(task: Task, name: str) -> float:
    share = min(max(task.system.dimension / _MANY_LEVELS, _LEAST_SHARE), 1)
    return _BUDGETS[name] * (_OTHER_SHARE if task.code is None else share)


def _shortest(task: Task) -> int:
    if task.code is None:
        return task.periods
    readings = max(math.ceil((_SHORTEST + task.delay_periods) / task.score_every), _FEWEST_READINGS)
    return min(readings * task.score_every, task.periods)


def table_expense(task: Task) -> str | None:
    levels = task.system.dimension * (0.5 if task.prefers_kets else 1)  # about what is filled
    work = _shortest(task) * step_work(task, math.prod(outcomes_of(task)), 1, levels)
    dear = _FEWEST_STEPS * work > _budget(task, "last")
    return "the exact mean of its many histories would take long" if dear else None


def leads(task: Task) -> bool:
    """Whether tables replace sampled descents, which do poorly on a memory or on many levels."""
    suits = task.prefers_kets or (task.code is not None and task.vary is None)
    return suits and not (table_obstacle(task) or table_expense(task))


def sampling_expense(task: Task) -> str | None:
    dear = leads(task) and task.prefers_kets
    return "sampled descents on so many levels take long, and the table stands in" if dear else None


def search_work(task: Task) -> float:
    """About the nominal seconds of all the descents."""
    outcomes, levels = math.prod(outcomes_of(task)), task.system.dimension
    depths = {"constant": 0, "last": 1, "table": 2, "policy": usual_depth(task)}
    periods = _shortest(task) if task.code is None else min(_LONGEST, task.periods)
    each = {n: step_work(task, outcomes**k, 4, levels) for n, k in depths.items()}
    return sum(min(_budget(task, n), 1.3 * _STEPS * periods * work) for n, work in each.items())


def _rates(task: Task, spans: Tensor) -> Float[Tensor, " control"]:
    """A gate's angle moves the start by its generator's spread there."""
    start, speeds = to_density(task.start).detach(), torch.zeros_like(spans)
    for gate in (step for step in task.system.operations if isinstance(step, Gate)):
        for g, u in gate.terms:
            if isinstance(u, Control):
                variance = expectation(g, g @ start) - expectation(g, start) ** 2
                speeds[task.system.control_index(u)] += float(variance.detach().abs()) ** 0.5
    return _RATE * spans.minimum(0.5 / speeds)


class TableSearch:
    """Its results are [1, phase, row, control]."""

    def __init__(self, tuning: Tuning) -> None:
        task = self.task = tuning.task
        self.seed, self.effort = tuning.seed, tuning.effort
        self.objective, self.outcomes = tuning.objective, math.prod(outcomes_of(task))
        self.whole, self.spans = tuning.objective.mean_run, 2 * natural_scales(task)[1].float()
        self.low, self.high = torch.from_numpy(task.ranges).float()
        self.rates = _rates(task, self.spans)

    @staticmethod
    def of(tuning: Tuning) -> "TableSearch":
        if tuning not in _searches:
            _searches[tuning] = TableSearch(tuning)
        return _searches[tuning]

    @functools.cached_property
    def constant(self) -> Tables:
        return self.descended("constant", self.whole.model.idle[None, None])

    @functools.cached_property
    def last(self) -> Tables:
        return self.descended("last", self.constant.tile(self.outcomes, 1))

    @functools.cached_property
    def table(self) -> Tables:
        if usual_depth(self.task) < 2:
            return self.last
        return self.descended("table", self.last.tile(self.outcomes, 1))

    def policy(self, phases: int, rows: int, effort: float) -> Tables:
        start = self.table if rows > self.outcomes else self.last
        counts = (phases if phases <= _MOST_PHASES else 1, rows // start.shape[2], 1)
        return self.descended("policy", start.tile(counts), effort=effort)

    def law(self) -> AffineController:
        """It descends in its amplitudes for outcomes of 0, and for each one at its highest."""
        highest = torch.tensor(outcomes_of(self.task)).float() - 1
        digits = torch.cartesian_prod(*(torch.arange(n + 1) for n in highest.tolist()))
        shares = digits.view(self.outcomes, -1) / highest.clamp(min=1)
        design, weights = torch.cat([1 - shares.sum(1, keepdim=True), shares], 1), self.last
        if self.outcomes > 2:
            weights = self.descended("linear", self.constant.tile(design.shape[1], 1), design)
        bias, ends = weights[0, 0, 0].double(), weights[0, 0, 1:].double()
        gains = torch.zeros(len(highest), len(bias)).double()
        gains[highest > 0] = (ends if len(ends) < len(highest) else ends[highest > 0]) - bias
        return AffineController(
            bias, gains / highest.clamp(min=1)[:, None], self.task.system.controls
        )

    def _losses(self, run: MeanRun, tables: Tables, periods: int) -> Float[Tensor, " member"]:
        costs = run.costs(tables, periods)
        if self.task.code is None:
            return self.objective(costs)
        early = costs[:, _shortest(self.task) - 1].clamp(min=1e-8).log()
        return self.objective(costs) + _EARLY_WEIGHT * early

    @torch.no_grad()
    def _smallest(self, table: Tables) -> MeanRun:
        """The run on the fewest levels that leave the table's loss as it is."""
        periods = _shortest(self.task)
        runs = filter(None, map(self.whole.trimmed, _LEVELS))
        true = functools.cache(lambda: self._losses(self.whole, table, periods))
        fine = (r for r in runs if (self._losses(r, table, periods) - true()).abs() < _HARMLESS)
        return next(fine, self.whole)

    def descended(
        self, name: str, start: Tables, design: Tensor | None = None, effort: float | None = None
    ) -> Tables:
        """No worse than `start`. The table's rows are `design` times those that descend."""
        task, budget = self.task, _budget(self.task, name)
        effort = self.effort if effort is None else effort
        random = torch.Generator().manual_seed(derive_seed(self.seed, "tuning", name))

        def rows(weights: Tables) -> Tables:
            return weights if design is None else (design @ weights).clamp(self.low, self.high)

        def true_loss(weights: Tables) -> float:
            with torch.no_grad():
                return float(self._losses(self.whole, rows(weights), task.periods).nan_to_num(1e9))

        def descent(weights: Tables, steps: int) -> tuple[float, Tables]:
            """The best of all members and steps."""
            scaled = (weights.clamp(self.low, self.high) / self.rates).requires_grad_()
            scaled.register_hook(lambda gradient: gradient.nan_to_num(0, 0, 0))
            best = [(math.inf, weights[:1])]

            def loss(step: int) -> Tensor:
                losses = self._losses(run, rows(scaled * self.rates), periods)
                first = ascending(losses.detach())[0]
                if (value := float(losses.detach()[first])) < best[0][0]:
                    best[0] = value, scaled.detach()[first, None] * self.rates
                return losses.sum()

            adam = torch.optim.Adam([scaled], betas=(0.8, 0.95), eps=1e-20)
            for _ in descend(adam, loss, steps, trapezoid(1.0, steps, 5)):
                scaled.data.clamp_(self.low / self.rates, self.high / self.rates)
            return best[0]

        found, latest, periods = [(true_loss(start), start)], start, _shortest(task)
        periods *= 1 + (start.shape[1] > 1)  # rows for each phase would exploit so short a run
        with progress.stage(f"descending on the exact mean, for the {name}", announce=False):
            for attempt in range(3):
                run, count = self._smallest(rows(latest)), rows(start).shape[2]

                def work(members: int, run: MeanRun = run, count: int = count) -> float:
                    return step_work(task, count, members, run.model.dimension, run.substeps)

                share = budget * effort / 2**attempt
                longest = min(share / (_STEPS * effort * 2 * work(1)), _LONGEST)
                periods = max(periods, int(longest) // task.score_every * task.score_every)
                periods = min(periods, task.periods)
                steps = math.ceil(min(_STEPS * min(effort, 4), share / (periods * work(1))))
                spare = (share - steps * periods * work(1)) / (_SURVEY_STEPS * min(effort, 1))
                members = max(
                    n for n in range(1, 1 + _MOST_MEMBERS) if n == 1 or periods * work(n) <= spare
                )
                starts = self._drawn(latest, members, random)
                if len(starts) > 1:
                    starts = descent(starts, math.ceil(_SURVEY_STEPS * min(effort, 1)))[1]
                believed, latest = descent(starts, steps)
                found.append((true_loss(latest), latest))
                if abs(found[-1][0] - believed) < _MISLED:
                    break
                periods *= 2 if found[-1][0] > believed else 1  # too few levels err the other way
        return min(found, key=lambda pair: pair[0])[1].clamp(self.low, self.high)

    def _drawn(self, start: Tables, members: int, random: torch.Generator) -> Tensor:
        """The first only leaves any saddle. The second is the nominal protocol, since a simpler
        table's optimum may lie in another valley. The others move about half of their entries."""
        shape = (members, *start.shape[1:])
        moves = 2 * torch.rand(shape, generator=random) - 1
        widths = torch.linspace(0.1, 1.5, members).view(-1, 1, 1, 1) * self.spans
        widths = widths * (torch.rand(shape, generator=random) < 0.5)
        widths[:2], centres = self.rates / 2, start.repeat(members, 1, 1, 1)
        centres[1:2] = self.whole.model.idle[0]
        return centres + widths * moves


_searches: weakref.WeakKeyDictionary[Tuning, TableSearch] = weakref.WeakKeyDictionary()


def best_table(tuning: Tuning) -> TablePolicy:
    with torch.random.fork_rng(devices=[]):
        policy = TablePolicy(tuning.task, min(usual_depth(tuning.task), 2))
    policy.fill(TableSearch.of(tuning).table[0])
    vars(policy).update(task=tuning.task, provenance={})
    return policy


TABLE = Kind(
    "the last one or two delayed outcomes",
    best_table,
    [table_obstacle],
    is_rare=lambda task: bool(task.system.monitored) or not task.system.record_width,
    expense=table_expense,
)
