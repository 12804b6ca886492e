"""Costs that see more than one trajectory's state, and so are taken from a whole run."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.controllers.filter.bank import Bank, grid_sizes, grid_substeps, moments
from dbctrl.detection.kinds import Columns
from dbctrl.errors import InputError
from dbctrl.loop.hidden import Hidden, Values
from dbctrl.loop.plant import Plant
from dbctrl.tasks.costs import Cost
from dbctrl.tasks.language.costs import Parts
from dbctrl.tasks.language.keys import Plain
from dbctrl.tasks.language.scalars import Scalar, unknowns, value_of

Costs = Float[Tensor, "batch period"]


class Seen(NamedTuple):
    """Some periods of a run."""

    means: Float[Tensor, "batch period watched"]
    amplitudes: Float[Tensor, "batch period control"]
    records: Float[Tensor, "batch period column"]
    values: Values  # of the spreads, [batch, period or 1]
    first: int = 0
    substeps: int = 1
    solver: str = "kraus"


class Found(NamedTuple):
    costs: Costs
    memory: Any = None  # for the periods that follow
    draws: Costs | None = None  # log-probabilities that give a less noisy gradient than the run's


class RunCost:
    """
    Attributes:
        entry: the line of a task file that gives it.
        watched: the operators and functions of the state whose `means` it reads.
        pools: whether it has means over trajectories.
    """

    name = "cost"
    entry: Mapping[str, Plain]
    watched: Sequence[Tensor | Cost] = ()
    pools = False

    def of(self, plant: Plant, seen: Seen, memory: Any = None) -> Found:
        raise NotImplementedError

    def __call__(self, rho: Tensor) -> Tensor:
        raise InputError("this cost is no function of one state; use task.costs(task.rollout(…))")


class Formula(RunCost):
    """`centres` serve for the parameters that a run does not draw."""

    def __init__(
        self,
        given: Plain,
        parts: Parts,
        levels: tuple[int, ...],
        controls: Sequence[str],
        centres: Mapping[str, float],
    ) -> None:
        self.entry, self.parts, self.pools = {"cost": given}, parts, bool(parts.pooled)
        self.controls, self.centres = controls, centres
        costs = (Cost.from_formula(function, levels) for function in parts.watched.values())
        self.watched = [cost if cost._operator is None else cost._operator for cost in costs]

    def of(self, plant: Plant, seen: Seen, memory: Any = None) -> Found:
        """With means over trajectories, each one's cost is the whole's plus its influence on it.

        Their mean is then the cost, and their scatter gives its error, to first order.
        """
        real, shape = seen.amplitudes.dtype, seen.amplitudes.shape[:2]
        values = {name: torch.tensor(centre, dtype=real) for name, centre in self.centres.items()}
        values |= {name: path.to(seen.amplitudes) for name, path in seen.values.items()}
        values |= zip(self.controls, seen.amplitudes.unbind(2), strict=True)
        values |= zip(self.parts.watched, seen.means.unbind(2), strict=True)
        weights = seen.amplitudes.new_ones(shape)
        costs = self._evaluated(values, weights)
        if not self.pools:
            return Found(costs)
        with torch.inference_mode(False), torch.enable_grad():
            weights = weights.clone().requires_grad_()
            fixed = self._evaluated({n: v.detach().clone() for n, v in values.items()}, weights)
            whole = (weights * fixed).sum(0) / weights.sum(0)
            influence = len(weights) * torch.autograd.grad(whole.sum(), weights)[0]
        return Found(whole.detach() + influence + (costs - costs.detach()))

    def _evaluated(self, values: dict[str, Tensor], weights: Costs) -> Costs:
        for name, each in self.parts.pooled.items():
            values = values | {name: (weights * value_of(each, values)).sum(0) / weights.sum(0)}
        costs = torch.as_tensor(value_of(self.parts.formula, values))
        return costs.real.to(weights.dtype).expand(weights.shape)


class PosteriorVariance(RunCost):
    """The variance of the `quantities` given the record so far, summed if there are several."""

    name = "posterior variance"

    def __init__(self, given: Plain, quantities: Sequence[Scalar]) -> None:
        self.entry, self.quantities = {"estimate": given}, quantities
        self._banks: dict[tuple[Any, ...], Bank] = {}

    def bank(self, plant: Plant, substeps: int = 1) -> Bank:
        """With those substeps, or with fewer if they serve as well."""
        if not isinstance(vary := getattr(plant, "vary", None), Hidden):
            raise InputError("the task has lost the spreads that it estimates; keep its vary")
        known, key = self._banks, (vary, plant.deadline, plant.period, *plant.ranges.flat)
        if (*key, substeps) not in known:
            sizes = next((bank.sizes for own, bank in known.items() if own[:-1] == key), None)
            names = frozenset().union(*map(unknowns, self.quantities))
            fewest = grid_substeps(plant, substeps) if substeps > 1 else 1
            known[*key, substeps] = Bank(plant, sizes or grid_sizes(plant, names, fewest), fewest)
        return known[*key, substeps]

    def on_grid(self, bank: Bank) -> Float[Tensor, "value quantity"]:
        return torch.stack([torch.as_tensor(value_of(q, bank.values)) for q in self.quantities], 1)

    def of(self, plant: Plant, seen: Seen, memory: Any = None) -> Found:
        bank = self.bank(plant, seen.substeps)
        before = memory or bank.begin(len(seen.records), seen.records.dtype)
        after, weights, evidence = bank.update(
            before, seen.amplitudes, seen.records, seen.first, seen.solver
        )
        # With no diffusive sample, the record's own probability may stand for that given the truth.
        draws = None if Columns.of(plant.system).diffusive else evidence
        return Found(moments(weights, self.on_grid(bank))[1].sum(2), after, draws)
