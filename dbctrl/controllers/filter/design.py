"""Bayesian experimental design: each shot is the candidate that leaves the narrowest posterior."""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl.controllers.filter.bank import settings
from dbctrl.controllers.filter.controller import FilterController
from dbctrl.controllers.filter.learning import LearningFilter, learned_sizes, learning_obstacle
from dbctrl.controllers.filter.quantum import Steer
from dbctrl.controllers.policy import Policy
from dbctrl.errors import InputError
from dbctrl.loop.histories import count_histories, every_record
from dbctrl.loop.plant import Plant

_CANDIDATES = 768  # with two controls, more gain under 2%
_MOST_OUTCOMES = 16
_CHUNK = 2**18  # trajectories × candidates × outcomes at a time, which stay in the cache


def design_obstacle(plant: Plant) -> str | None:
    system = plant.system
    if not hasattr(getattr(plant, "cost", None), "on_grid"):
        return "the task estimates nothing"
    if count_histories(system, 1) > _MOST_OUTCOMES:
        return f"a shot has a continuous record, or more than {_MOST_OUTCOMES} outcomes"
    if system.time_dependent or any(step.periods is not None for step in system.operations):
        return "the shots differ from period to period"
    return learning_obstacle(plant, asked=True)


class DesignPolicy(Policy, FilterController):
    """Takes the amplitudes with the least mean of variance^exponent after the shot, plus offsets.

    The exponent 1 is the greedy rule. A lower one dares a shot that settles the matter for most
    outcomes and leaves the others to later shots. Each shot is judged as if it began in the start.

    Args:
        plant: a task with `estimate`.
        values: how many of each spread its filter keeps; by default as many as the posterior needs.
        substeps: the filter's steps in a period.
    """

    kind = "design"
    candidates: Tensor
    exponents: Tensor  # [period]

    def __init__(
        self, plant: Plant, values: int | Sequence[int] | None = None, substeps: int | None = None
    ) -> None:
        if reason := design_obstacle(plant):
            raise InputError(f"a design policy does not suit the task: {reason}; use another")
        super().__init__(plant)
        sizes = learned_sizes(plant, values)
        self.filter = tracker = LearningFilter(plant, sizes, substeps, weights=True)
        self.settings |= {"values": list(sizes), "substeps": tracker.substeps}
        self.memory_size, self.values = sum(tracker.sizes), len(tracker.bank.prior)
        self.quantities: Tensor = cast(Any, plant).cost.on_grid(tracker.bank)
        self.register_buffer("candidates", candidates(plant, _CANDIDATES).float())
        self.register_buffer("exponents", torch.ones(plant.deadline or 1))
        self.offsets = nn.Parameter(torch.zeros(len(self.exponents), len(self.limits)))
        self._table: Tensor | None = None
        self.register_load_state_dict_post_hook(_forget_table)

    @torch.no_grad()
    def _chances(self) -> Float[Tensor, "value trial"]:
        """Of each outcome of each candidate."""
        if self._table is None:
            outcomes = every_record(self.plant.system, 1, torch.float64)
            amplitudes = self.candidates.double().repeat_interleave(len(outcomes), 0)[:, None]
            given = (amplitudes, outcomes.repeat(len(self.candidates), 1, 1), 0, "kraus")
            logs = cast(LearningFilter, self.filter).bank.replayed(None, *given)[1]
            self._table = logs[:, 0].exp().T.contiguous()
        return self._table.float()

    @torch.no_grad()
    def _best(self, weights: Float[Tensor, "batch value"], exponent: float) -> Tensor:
        table, (weights, copies) = self._chances(), weights.unique(dim=0, return_inverse=True)
        gaps = self.quantities.to(weights) - (weights @ self.quantities.to(weights))[:, None]
        squares = weights * gaps.square().sum(2)
        gaps, squares = (
            gaps / (unit := squares.sum(1, True) + 1e-30).sqrt()[..., None],
            squares / unit,
        )
        rows = torch.stack([weights, squares, *(weights[..., None] * gaps).unbind(2)], 1).float()
        rows, best = rows * (rows.abs() > 1e-20), []  # denormal numbers are slow
        for part in rows.split(max(_CHUNK // table.shape[1], 1)):
            chances, spread, *shifts = (part @ table).unbind(1)
            chances = chances.clamp(min=1e-12)
            variances = (spread - sum(shift.square() for shift in shifts) / chances) / chances
            costs = chances * variances.clamp_(min=1e-12).log_().mul_(exponent).exp_()
            best.append(costs.view(len(part), len(self.candidates), -1).sum(2).argmin(1))
        return torch.cat(best)[copies]

    def _steer(self, state: Tensor, inputs: Tensor, count: Tensor) -> Tensor:
        period = min(int(count[0]), len(self.exponents) - 1)
        best = self._best(state[:, -self.values :], float(self.exponents[period]))
        shift = self.steady_scale * self.offsets[period]
        return self._clip(self.candidates[best] - self.centres + shift)

    def steering(self) -> Steer:
        return self._steer

    def forward(
        self, samples: Tensor, memory: Tensor, *, applied: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        self._check(samples, memory)
        return FilterController.forward(self, samples, memory, applied=applied)


def candidates(plant: Plant, count: int) -> Float[Tensor, "candidate control"]:
    """For a wait, half are even in the logarithm, since the first shots need far shorter ones."""
    points, (low, high) = settings(plant, count), torch.from_numpy(plant.ranges)
    for j, places in enumerate(plant.system.control_places):
        if "wait" in places and high[j] > 0:
            least, half = max(float(low[j]), 1e-3 * float(high[j])), points[count // 2 :, j]
            half.copy_(
                least * ((half - low[j]) / (high - low)[j] * math.log(high[j] / least)).exp()
            )
    return points


def _forget_table(policy: DesignPolicy, keys: tuple[list[str], list[str]]) -> None:
    policy._table = None
