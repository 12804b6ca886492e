"""The filter of a controller that learns a task's hidden parameters as it goes."""

import math
import weakref
from collections.abc import Sequence
from typing import Any, cast

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.controllers.filter.bank import (
    Bank,
    Posterior,
    grid_sizes,
    grid_substeps,
    hidden_of,
    moments,
)
from dbctrl.controllers.filter.law import FilterLaw
from dbctrl.controllers.filter.prediction import to_coordinates, to_matrices
from dbctrl.controllers.filter.quantum import Belief, QuantumFilter, Steer, steered
from dbctrl.controllers.filter.substeps import needed_substeps
from dbctrl.loop.hidden import Hidden
from dbctrl.loop.plant import Plant
from dbctrl.loop.subspace import Subspace
from dbctrl.model.convert import as_count
from dbctrl.model.operators import dagger

_AFFORDABLE = 2**13  # entries of all the states, up to which a filter learns unasked
_SIZES: weakref.WeakKeyDictionary[Hidden, list[int]] = weakref.WeakKeyDictionary()


def learned_sizes(plant: Plant, given: int | Sequence[int] | None = None) -> list[int]:
    """How many values of each spread a filter keeps."""
    if given is not None:
        each = given if isinstance(given, Sequence) else [given] * len(hidden_of(plant).spreads)
        return [as_count(count, "policy.values") for count in each]
    if (hidden := hidden_of(plant)) not in _SIZES:
        estimated = getattr(getattr(plant, "cost", None), "bank", None)
        _SIZES[hidden] = estimated(plant).sizes if estimated else grid_sizes(plant)
    return _SIZES[hidden]


def learning_obstacle(plant: Plant, asked: bool = False) -> str | None:
    """Why a filter does not learn the plant's parameters, or not unless it is `asked` to."""
    if not isinstance(hidden := getattr(plant, "vary", None), Hidden):
        return "the task has no spread"
    if reason := QuantumFilter.obstacle(plant, asked):
        return reason
    if not (asked or hidden.learned):
        return "before format 3, a filter learns a spread only if it is asked to"
    if (count := math.prod(sizes := learned_sizes(plant))) == 1:
        return "the record says little about the spreads"
    bank = Bank(plant, sizes)
    if not asked and not bank.forgets and count * bank.start.numel() > _AFFORDABLE:
        return f"a filter with {count} states is slow, so it runs only if it is asked for by name"
    return None


class LearningFilter(QuantumFilter):
    """Tracks a `Bank`. A law is shown its mean state, predicted as that of the central device.

    Attributes:
        extras: how many numbers follow that state: the posterior's mean for each parameter and
            then the logarithm of its width, in units of the prior's. Or else all the `weights`.
    """

    def __init__(
        self,
        plant: Plant,
        sizes: Sequence[int],
        substeps: int | None = None,
        weights: bool = False,
        **options: Any,
    ) -> None:
        space = Subspace(plant.system, plant.start, False, getattr(plant, "code", None))
        if substeps is None:
            scoring = getattr(plant, "substeps", lambda: 1)()
            substeps = max(
                needed_substeps(plant, space), grid_substeps(plant, scoring) if scoring > 1 else 1
            )
        super().__init__(plant, substeps, space=space, **options)
        self.bank = bank = Bank(plant, sizes, substeps)
        spreads = zip(bank.hidden.spreads.items(), bank.sizes, strict=True)
        learned = {name: spread for (name, spread), size in spreads if size > 1}
        columns = [(bank.values[n] - s.centre) / s.deviation for n, s in learned.items()]
        self.names, count = list(learned), len(bank.prior)
        self.deviates = torch.stack(columns, 1) if columns else torch.zeros(count, 0)
        self.shows_weights, self.extras = weights, count if weights else 2 * len(columns)
        entries = 0 if bank.forgets else bank.start.numel() * (1 + bank.ket)
        self.sizes[0] = count * (1 + entries)
        self.tape_per_period += count * (12 + (4 + 2 * substeps) * bank.start.numel())

    def unpack(self, memory: Tensor) -> Belief:
        """Its first numbers are the logarithms of the weights over the prior's."""
        own, queue, detected, count = memory.split(self.sizes, 1)
        logs, offsets = own.tensor_split([len(self.bank.prior)], 1)
        weights, states = self.bank.begin(len(memory), memory.dtype)
        if states is not None:
            offsets = offsets.unflatten(1, (weights.shape[1], -1))
            pairs = torch.complex(*offsets.chunk(2, 2)) if self.bank.ket else to_matrices(offsets)
            states = states + pairs
        seen = round(float(count.detach().max())) if len(count) else 0
        posterior = cast(Tensor, Posterior(weights * logs.exp(), states))
        return Belief(posterior, queue.unflatten(1, (self.queue, -1)), detected, seen)

    def pack(self, belief: Belief) -> Tensor:
        weights, states = cast(Posterior, belief.state)
        parts = [(weights / self.bank.prior.to(weights)).log()]
        if states is not None:
            offsets, ket = states - self.bank.start.to(states), self.bank.ket
            pairs = torch.cat([offsets.real, offsets.imag], 2) if ket else to_coordinates(offsets)
            parts.append(pairs.flatten(1))
        count = belief.elapsed if self.counts else min(belief.elapsed, self.queue)
        counts = torch.full_like(weights[:, :1], count)
        return torch.cat([*parts, belief.queue.flatten(1), belief.detected, counts], 1)

    def _shown(self, posterior: Posterior) -> Float[Tensor, "batch entry"]:
        mean = self.bank.mean_state(posterior)
        if not self.is_whole:
            mean = dagger(basis := self.basis.to(mean)) @ mean @ basis
        if self.shows_weights:
            return torch.cat([to_coordinates(mean), posterior.weights], 1)
        means, variances = moments(posterior.weights, self.deviates)
        return torch.cat([to_coordinates(mean), means, (variances + 1e-6).log() / 2], 1)

    def _tracked(
        self, belief: Belief, queue: Tensor, samples: Tensor, fused: bool
    ) -> tuple[Tensor, Tensor]:
        posterior, shown, solver = cast(Posterior, belief.state), [], "kraus" if fused else "plain"
        for k in range(samples.shape[1]):
            if (period := belief.elapsed - self.queue + k) >= 0:
                given = (queue[:, k : k + 1], samples[:, k : k + 1], period, solver)
                posterior = self.bank.update(posterior, *given)[0]
            shown.append(self._shown(posterior))
        return torch.stack(shown, 1), cast(Tensor, posterior)

    def _steered(
        self,
        law: FilterLaw | Steer,
        count: int,
        states: Tensor,
        inputs: Tensor,
        queue: Tensor,
        fused: bool,
    ) -> tuple[Tensor, Tensor]:
        def with_extras(state: Tensor, given: Tensor, elapsed: Tensor) -> Tensor:
            extras, given = given.tensor_split([self.extras], 1)
            return steered(law, torch.cat([state, extras], 1), given, elapsed)

        states, extras = states.tensor_split([self.levels**2], 2)
        inputs = torch.cat([extras, inputs.to(extras)], 2)
        return super()._steered(with_extras, count, states, inputs, queue, fused)
