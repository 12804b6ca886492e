"""Replaying counts in periods of several steps, summed over the steps in which the clicks came.

A count does not say when its clicks were. So a period carries one unnormalised state ρ_m for each
number m of clicks so far, and a step's maps 𝓚_j for j clicks act as a convolution:

    ρ_m → Σ_j 𝓚_j ρ_(m−j)

At its end the count n leaves ρ_n, with the probability Tr ρ_n. That state is mixed even at η = 1.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Complex, Int
from torch import Tensor

from dbctrl.detection.base import UNLIKELY
from dbctrl.detection.counting import CountingMap
from dbctrl.detection.splitting import Splitting
from dbctrl.detection.unmonitored import passing_decay
from dbctrl.errors import warn
from dbctrl.model.operators import trace
from dbctrl.model.states import States, expect, normalise, transform
from dbctrl.model.system import System
from dbctrl.solvers.base import Advance, Block, Model
from dbctrl.solvers.rouchon import RouchonSolver

Map = Callable[[Tensor], Tensor]
Matrices = Complex[Tensor, "batch d d"]

_MOST_LEVELS, _MOST_ENTRIES = 64, 2**16  # of one state, and of all the ρ_m of one trajectory
_TABULATED = 2**20  # entries of a period's superoperators, up to which they are formed once
_NEGLIGIBLE = 1e-12  # of a sum over all counts


def largest_counts(system: System, records: Tensor) -> list[int]:
    """For each counted channel."""
    columns = [system.monitored.index(k) for k in system.counted]
    return [int(records.detach()[..., column].max()) for column in columns]


def most_counts(system: System, records: Tensor, substeps: int) -> tuple[int, ...] | None:
    """`largest_counts`, if the replay is to sum over click times."""
    if substeps == 1 or not system.counted:
        return None
    most, d = largest_counts(system, records), system.dimension
    if d <= _MOST_LEVELS and math.prod(n + 1 for n in most) * d**2 <= _MOST_ENTRIES:
        return tuple(most)
    if any(most):
        warn(
            f"with {d} levels and counts of up to {max(most)}, each period's clicks are taken to "
            "be evenly spaced, which biases the likelihood if the state moves much in a period; "
            "use shorter periods"
        )
    return None


class _Period(NamedTuple):
    """Linear in the state that the period starts from."""

    by_count: Complex[Tensor, "count batch d d"]
    any_count: Matrices
    means: Complex[Tensor, "batch record"]


class BinnedSolver(RouchonSolver):
    """For replays of density matrices, with counts of at most `model.spec.most_counts`."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        assert model.spec.most_counts is not None
        self.sizes, d = [n + 1 for n in model.spec.most_counts], model.dimension
        self.table: _Period | None = None
        self.tape_per_step = RouchonSolver.tape_per_step * (math.prod(self.sizes) + 3)
        changes = model.varies or len(model.generators) or model.system.ensemble
        only_counts = not model.columns.diffusive
        if only_counts and not changes and math.prod(self.sizes) * d**4 <= _TABULATED:
            basis = torch.eye(d * d, dtype=model.dtype, device=model.device).view(-1, d, d)
            steps = self.steps(model.rates.new_zeros(1, 1, 0), model.substeps, 0)
            self.table = self._evolve(basis, [(*step, None) for step in steps], self.sizes)
            self.tape_per_step = math.ceil((8 + min(math.prod(self.sizes), d**2)) / model.substeps)

    def advance(self, state: States, block: Block) -> Advance:
        model, results = self.model, []
        steps = self.steps(block.coefficients, block.inputs.shape[1], block.first_period)
        for given in block.inputs.split(model.substeps, 1):
            counts = given.detach()[..., model.columns.counted].sum(1).round().long()
            if self.table is None:
                sizes = (counts.amax(0) + 1).tolist()
                own = [(*next(steps), sample) for sample in given.unbind(1)]
                by_count, any_count, means = self._evolve(state, own, sizes)
                after = by_count[_place(counts, sizes), torch.arange(len(state))]
            else:
                after, any_count, means = _looked_up(self.table, state, _place(counts, self.sizes))
            probability = trace(after).real / trace(any_count).real
            state = normalise(torch.where(probability[:, None, None] > UNLIKELY, after, any_count))
            logarithm = probability.clamp(min=UNLIKELY).log()
            results.append((means.real, expect(model.observables, state), logarithm))
        return Advance(state, *(torch.stack(part, 1) for part in zip(*results, strict=True)))

    def _evolve(
        self,
        state: Matrices,
        steps: Sequence[tuple[Map, Splitting, Tensor | None]],
        sizes: list[int],
    ) -> _Period:
        """`blind` has seen nothing of this period, and so predicts its samples."""
        stack = torch.nn.functional.pad(state[None], (0,) * 7 + (math.prod(sizes) - 1,))
        stack, any_count, blind = stack.unflatten(0, sizes), state, state
        means = [state.new_zeros(len(state))] * self.model.records
        for propagate, maps, given in steps:
            stack, any_count = _each(propagate, stack), propagate(any_count)
            if maps.homodyne and given is not None:
                homodyne, blind = maps.homodyne, propagate(blind)
                signal = homodyne.gains * expect(homodyne.channels.operators, blind)
                for column, mean in zip(maps.diffusive, signal.unbind(1), strict=True):
                    means[column] = means[column] + mean
                unseen = (homodyne.detected, torch.zeros_like(homodyne.detected))
                lost = homodyne.channels._replace(strengths=unseen[0], efficiencies=unseen[1])
                blind = passing_decay(lost)(blind)
                increments = homodyne.roots * given[:, maps.diffusive]
                update = functools.partial(homodyne.update, increments=increments)
                stack, any_count = _each(update, stack), update(any_count)
                size = trace(any_count).real.detach()[:, None, None]  # against overflow
                stack, any_count = stack / size, any_count / size
            counters = zip(maps.counted, maps.counting, strict=True)
            for axis, (column, counter) in enumerate(counters):
                stack = _convolved(counter, stack, axis)
                any_count, mean = _unread(counter, any_count)
                blind, mean = _unread(counter, blind) if maps.homodyne else (blind, mean)
                means[column] = means[column] + mean
            endings: list[Map] = [maps.unmonitored] if maps.unmonitored else []
            for ending in (*endings, propagate):
                stack, any_count = _each(ending, stack), ending(any_count)
                blind = ending(blind) if maps.homodyne else blind
        return _Period(stack.flatten(0, -4), any_count, torch.stack(means, 1))


def _each(function: Map, stack: Complex[Tensor, "*counts batch d d"]) -> Tensor:
    result: Tensor = torch.vmap(function)(stack.flatten(0, -4))
    return result.reshape(stack.shape)


def _place(counts: Int[Tensor, "batch channel"], sizes: list[int]) -> Int[Tensor, " batch"]:
    strides = [math.prod(sizes[k + 1 :]) for k in range(len(sizes))]
    return (counts * counts.new_tensor(strides)).sum(1)


def _looked_up(
    table: _Period, state: Matrices, places: Int[Tensor, " batch"]
) -> tuple[Matrices, Matrices, Complex[Tensor, "batch record"]]:
    entries, maps = state.flatten(1), table.by_count.flatten(2)
    if len(maps) <= entries.shape[1]:  # whichever takes less memory
        after = (entries @ maps)[places, torch.arange(len(state))]
    else:
        after = entries[:, None] @ maps[places]
    any_count = entries @ table.any_count.flatten(1)
    return after.view(state.shape), any_count.view(state.shape), entries @ table.means


def _damp(counter: CountingMap, state: Matrices) -> Matrices:
    """Half a step with no click, true or dark."""
    return transform(counter.damping, state) * (-counter.dark / 2).exp()[:, None, None]


def _is_small(term: Tensor, total: Tensor, share: float) -> bool:
    return not term.detach().abs().max() > share * total.detach().abs().max()


def _convolved(counter: CountingMap, stack: Tensor, axis: int) -> Tensor:
    damp, size = functools.partial(_damp, counter), stack.shape[axis]
    term = total = _each(damp, stack)
    for number in range(1, size):
        click = functools.partial(counter.click, number=number)
        term = _each(click, term.narrow(axis, 0, size - number))
        if _is_small(term, total, UNLIKELY):
            break
        total = total + torch.nn.functional.pad(
            term, (0, 0) * (stack.ndim - axis - 1) + (number, 0)
        )
    return _each(damp, total)


def _unread(counter: CountingMap, state: Matrices) -> tuple[Matrices, Complex[Tensor, " batch"]]:
    """The sum over all counts of a step, and their mean."""
    term = total = _damp(counter, state)
    weighted = torch.zeros_like(total)
    for number in itertools.count(1):
        term = counter.click(term, number)
        total, weighted = total + term, weighted + number * term
        if _is_small(term, total, _NEGLIGIBLE):
            break
    return _damp(counter, total), trace(_damp(counter, weighted))
