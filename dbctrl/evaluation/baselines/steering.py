"""Baselines on a quantum filter. A rule's few numbers are found with no gradient."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dbctrl import progress
from dbctrl.controllers.filter.law import NO_RULE
from dbctrl.controllers.filter.lookahead import MOST_OUTCOMES, Lookahead, outcomes
from dbctrl.controllers.filter.quantum import QuantumFilter
from dbctrl.controllers.filter.steering import Steering, cost_to_go, greedy_rule, ground_state_rule
from dbctrl.evaluation.baselines.paper import energy_obstacle
from dbctrl.evaluation.baselines.stopping import best_threshold, stopping_rule, threshold_obstacle
from dbctrl.evaluation.baselines.tuning import (
    HISTORY,
    Kind,
    Tuning,
    ascending,
    needs_feedback,
    tuning_substeps,
)
from dbctrl.loop.controller import Controller
from dbctrl.model.operators import expectation
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.objective import blocks
from dbctrl.tasks.run_costs import RunCost
from dbctrl.tasks.task import Task

# The foresight of each Lyapunov function, and whether the goal absorbs.
_FUNCTIONS = ((0.0, False), (2.0, False), (15.0, False), (15.0, True))
# In the order of `TUNING`: the first guess, the range that is surveyed, and a move's factor.
_GUESS = (0.8, 0.03, 0.2, 0.1, 0.05, 0.0)
_LEAST, _MOST = (0.01, 0.002, 0.01, 0.01, 0.01), (3.0, 1.0, 1.5, 1.5, 0.5)
_FACTORS = (1.8, 4.0, 4.0, 4.0, 3.0)
_SURVEYED = 32
_AFFORDABLE = 2e5  # periods × d³ up to which the search takes its full effort


class _Candidate(NamedTuple):
    rule: int
    tuning: tuple[float, ...]

    def scaled(self, index: int, factor: float) -> "_Candidate":
        numbers = (x * factor if k == index else x for k, x in enumerate(self.tuning))
        return self._replace(tuning=tuple(numbers))


class _Search:
    """Rounds in which the candidates share their noise, and each round has its own."""

    def __init__(self, tuning: Tuning, rules: Sequence[tuple[Tensor, Tensor]]) -> None:
        self.tuning, self.tracker, self.rules, self.round = tuning, tuning.tracker, rules, 0
        self.share = tuning.effort * tuning.share(_AFFORDABLE) ** 0.6

    def controller(self, candidate: _Candidate) -> Steering:
        return Steering(self.tracker, *self.rules[candidate.rule], torch.tensor(candidate.tuning))

    def _next_seed(self) -> int:
        self.round += 1
        return derive_seed(self.tuning.seed, "tuning", "rule", self.round)

    def ranked(self, candidates: Sequence[_Candidate], trajectories: int) -> list[_Candidate]:
        """The best first; of equals, the earlier."""
        candidates, count = list(dict.fromkeys(candidates)), blocks(trajectories * self.share)
        controllers = [self.controller(candidate).float() for candidate in candidates]
        with progress.stage(f"comparing {len(candidates)} steering rules", announce=False):
            order = self.tuning.ranking(controllers, count, self._next_seed())
        return [candidates[index] for index in order]

    @torch.no_grad()
    def survey(self, rule: int) -> list[_Candidate]:
        """Points spread over the whole range, side by side in one run; the best first."""
        least, most = (torch.tensor(ends).log() for ends in (_LEAST, _MOST))
        count, each = max(8, round(_SURVEYED * min(self.share, 1))), blocks(16 * self.share)
        shares = torch.quasirandom.SobolEngine(len(least), scramble=True, seed=0).draw(count)
        points = torch.nn.functional.pad(torch.lerp(least, most, shares).exp(), (0, 1))
        points[::3, 3] = 0  # no push
        rows = Steering(self.tracker, *self.rules[rule], points.repeat_interleave(each, 0)).float()
        task, objective, seed = self.tuning.task, self.tuning.objective, self._next_seed()
        with progress.stage(f"surveying {count} steering rules", announce=False):
            substeps = tuning_substeps(task)
            run = task.rollout(
                rows, trajectories=count * each, seed=seed, substeps=substeps, stops=objective.stops
            )
        order = ascending(objective(objective.costs(run).unflatten(0, (count, -1)).mean(1)))
        return [_Candidate(rule, tuple(point)) for point in points[order].tolist()]


def best_greedy(tuning: Tuning) -> Steering:
    """Choose the Lyapunov function, survey the numbers, try a move in each, and hold a final."""
    tracker = tuning.tracker
    cost = tracker.inside(tuning.task.cost_operator)
    rules = [greedy_rule(tracker, cost, cost_to_go(tracker, cost, *kind)) for kind in _FUNCTIONS]
    search = _Search(tuning, rules)
    guess = search.ranked([_Candidate(rule, _GUESS) for rule in range(len(rules))], 64)[0]
    best = search.ranked([guess, *search.survey(guess.rule)[:5]], 96)[0]
    moves = [best.scaled(k, f) for k, factor in enumerate(_FACTORS) for f in (factor, 1 / factor)]
    moves += [best._replace(rule=rule) for rule in range(len(rules))]
    ranking = search.ranked([best, *moves], 64)
    better = ranking[: ranking.index(best)]
    finalists = [best, _combined(best, better), *better[:2], guess]
    return search.controller(search.ranked(finalists, 256)[0])


def _combined(start: _Candidate, moves: Sequence[_Candidate]) -> _Candidate:
    """All the moves at once; of two in one number, the earlier."""
    rule = next((move.rule for move in moves if move.rule != start.rule), start.rule)
    numbers = (
        next((move.tuning[k] for move in moves if move.tuning[k] != x), x)
        for k, x in enumerate(start.tuning)
    )
    return _Candidate(rule, tuple(numbers))


def best_ground_state(tuning: Tuning) -> Steering:
    """A grid over the gain and the ridge, and a final between the best of it."""
    rules = [ground_state_rule(tuning.tracker, ridge) for ridge in (1e-3, 3e-2, 0.5)]
    search, gains = _Search(tuning, rules), (0.3, 0.6, 1.0, 2.0)
    grid = [_Candidate(k, (*NO_RULE[:-1], gain)) for k in range(len(rules)) for gain in gains]
    return search.controller(search.ranked(search.ranked(grid, 64)[:4], 256)[0])


def _lookahead(tuning: Tuning) -> Lookahead:
    task = tuning.task
    cost = task.cost or functools.partial(expectation, task.cost_operator.to_dense())
    return Lookahead(tuning.tracker, cost, task.periods, task.power_cost)


def _slope_obstacle(task: Task) -> str | None:
    if not task.is_linear:
        return "the cost is not linear in ρ, so it has no fixed slope to follow"
    turning = any({"hamiltonian", "gate"} & places for places in task.system.control_places)
    return None if turning else "no control turns the state"


def _lookahead_obstacle(task: Task) -> str | None:
    if not _slope_obstacle(task) and task.cost is None:
        return "the baseline filter follows the cost's slope instead"
    if task.system.stops:
        return "it does not know when to stop"
    if isinstance(task.cost, RunCost):
        return "the cost is no function of the filter's state"
    many = len(outcomes(task)) > MOST_OUTCOMES
    return f"a period has more than {MOST_OUTCOMES} outcomes to try" if many else None


_possible = functools.partial(QuantumFilter.obstacle, asked=True)
_on_filter = functools.partial(Kind, HISTORY, expense=QuantumFilter.obstacle)


def _greedy(tuning: Tuning) -> Controller:
    return stopping_rule(tuning, best_greedy) if tuning.task.system.stops else best_greedy(tuning)


THRESHOLD = _on_filter(
    best_threshold,
    [needs_feedback, threshold_obstacle, _possible],
    is_rare=lambda task: not task.system.stops,
)
GREEDY = _on_filter(_greedy, [needs_feedback, _slope_obstacle, _possible], ["filter"])
GROUND_STATE = _on_filter(
    best_ground_state, [needs_feedback, energy_obstacle, _possible], ["filter"]
)
LOOKAHEAD = _on_filter(
    _lookahead,
    [needs_feedback, _lookahead_obstacle, _possible],
    is_rare=lambda task: not _slope_obstacle(task),
)
