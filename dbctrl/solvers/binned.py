"""Replaying counts in periods of several steps, summed over the steps in which the clicks came.

A count does not say when its clicks were. So a period carries one unnormalised state ρ_m for each
number m of clicks so far, and a step's maps 𝓚_j for j clicks act as a convolution:

    ρ_m → Σ_j 𝓚_j ρ_(m−j)

At its end the count n leaves ρ_n, with the probability Tr ρ_n. That state is mixed even at η = 1.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from dbctrl.detection.base import UNLIKELY
from dbctrl.detection.counting import CountingMap
from dbctrl.detection.kinds import Columns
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
# A period: from its start to the state for its count, the sum over all counts, and the means.
_Outcome = Callable[[Matrices], tuple[Tensor, Tensor, Tensor]]

_MOST_LEVELS, _MOST_ENTRIES = 64, 2**16  # of one state, and of all the ρ_m of one trajectory
_TABULATED = 2**20  # entries of a period's superoperators, up to which they are formed once
_WIDEST_STEP = 400  # entries of all the ρ_m, up to which one matrix is faster than a step's maps
_FORMED = 2**21  # entries of the trajectories' own matrices that are formed at once
_NEGLIGIBLE = 1e-12  # of a sum over all counts


def most_counts(system: System, records: Tensor, substeps: int) -> tuple[int, ...] | None:
    """Of each counted channel, if the replay is to sum over click times."""
    most, d = Columns.of(system).largest(records), system.dimension
    if substeps == 1 or not most:
        return None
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


class _Step(NamedTuple):
    """What all trajectories share of a step, as matrices that multiply `_packed` states."""

    counted: Float[Tensor, "slots slots"]  # on the ρ_m side by side, and then their sum over all m
    blind: Float[Tensor, "entry entry"]
    means: Float[Tensor, "entry record"]


class BinnedSolver(RouchonSolver):
    """For replays of density matrices, with counts of at most `model.spec.most_counts`.

    Small systems get the matrix of a whole period if all share it, or else that of a `_Step`.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        assert model.spec.most_counts is not None
        self.sizes, d = [n + 1 for n in model.spec.most_counts], model.dimension
        self.table: _Period | None = None
        self.shared: _Step | None = None
        counts = math.prod(self.sizes)
        self.tape_per_step = RouchonSolver.tape_per_step * (counts + 3)
        if model.varies or model.system.ensemble:
            return
        if not (model.columns.diffusive or len(model.generators)) and counts * d**4 <= _TABULATED:
            basis = torch.eye(d * d, dtype=model.dtype, device=model.device).view(-1, d, d)
            steps = self.steps(model.rates.new_zeros(1, 1, 0), model.substeps, 0)
            self.table = self._evolve(basis, [(*step, None) for step in steps], self.sizes)
            self.tape_per_step = math.ceil((8 + min(counts, d**2)) / model.substeps)
        elif (counts + 1) * d**2 <= _WIDEST_STEP:
            self.shared, self.tape_per_step = self._shared_step(), 4 * (counts + 3 + d**2)

    def advance(self, state: States, block: Block) -> Advance:
        model, results = self.model, []
        periods = (self._by_matrices if self.shared else self._by_maps)(block)
        for period in periods:
            after, any_count, means = period(state)
            probability = trace(after).real / trace(any_count).real
            state = normalise(torch.where(probability[:, None, None] > UNLIKELY, after, any_count))
            logarithm = probability.clamp(min=UNLIKELY).log()
            results.append((means.real, expect(model.observables, state), logarithm))
        return Advance(state, *(torch.stack(part, 1) for part in zip(*results, strict=True)))

    def _counts(self, inputs: Tensor) -> Int[Tensor, "batch period channel"]:
        clicks = inputs.detach()[..., self.model.columns.counted]
        return clicks.unflatten(1, (-1, self.model.substeps)).sum(2).round().long()

    def _by_maps(self, block: Block) -> Iterator[_Outcome]:
        steps = self.steps(block.coefficients, block.inputs.shape[1], block.first_period)

        def period(given: Tensor, state: Matrices) -> tuple[Tensor, Tensor, Tensor]:
            counts = self._counts(given)[:, 0]
            if self.table is not None:
                return _looked_up(self.table, state, _place(counts, self.sizes))
            sizes = (counts.amax(0) + 1).tolist()
            own = [(*next(steps), sample) for sample in given.unbind(1)]
            by_count, any_count, means = self._evolve(state, own, sizes)
            return by_count[_place(counts, sizes), torch.arange(len(state))], any_count, means

        parts = block.inputs.split(self.model.substeps, 1)
        return (functools.partial(period, given) for given in parts)

    def _evolve(
        self,
        state: Matrices,
        steps: Sequence[tuple[Map, Splitting, Tensor | None]],
        sizes: list[int],
    ) -> _Period:
        """`blind` has seen nothing of this period, and so predicts its samples."""
        stack, any_count, blind, means = _with_no_clicks(state, sizes), state, state, []
        for propagate, maps, given in steps:
            stack, any_count = _each(propagate, stack), propagate(any_count)
            if maps.homodyne and given is not None:
                blind, mean = _unseen(maps, propagate(blind))
                increments = maps.homodyne.roots * given[:, maps.diffusive]
                update = functools.partial(maps.homodyne.update, increments=increments)
                stack, any_count = _each(update, stack), update(any_count)
                size = trace(any_count).real.detach()[:, None, None]  # against overflow
                stack, any_count = stack / size, _unseen(maps, any_count / size, False)[0]
                blind = propagate(blind)
            else:
                any_count, mean = _unseen(maps, any_count)
            stack, any_count = _each(propagate, _clicked(maps, stack)), propagate(any_count)
            means.append(mean)
        return _Period(stack.flatten(0, -4), any_count, torch.stack(means).sum(0))

    def _shared_step(self) -> _Step:
        model, maps, sizes = self.model, self.splitting, self.sizes
        assert maps is not None
        basis = _unpacked(torch.eye(model.dimension**2, dtype=model.real, device=model.device))
        by_clicks = _packed(_clicked(maps, _with_no_clicks(basis, sizes)).flatten(0, -4))
        counts = torch.tensor(list(itertools.product(*map(range, sizes))), device=model.device)
        gains = counts - counts[:, None]
        blocks = by_clicks[_place(gains.clamp(min=0), sizes)] * (gains >= 0).all(2)[..., None, None]
        convolution = blocks.transpose(1, 2).flatten(2).flatten(0, 1)
        blind, means = _unseen(maps, basis)
        any_count = _packed(_unseen(maps, basis, False)[0])
        return _Step(torch.block_diag(convolution, any_count), _packed(blind), means.real)

    def _by_matrices(self, block: Block) -> Iterator[_Outcome]:
        """Each trajectory's own maps, U and the homodyne M, are formed for many periods at once."""
        model, (batch, steps) = self.model, block.inputs.shape[:2]
        drives = block.coefficients.unflatten(1, (steps // model.substeps, -1))
        length = max(_FORMED // (batch * drives.shape[2] * model.dimension**4), 1)
        samples, counts = block.inputs[:, :: model.substeps], self._counts(block.inputs)
        chunks = (part.split(length, 1) for part in (drives, samples, _place(counts, self.sizes)))
        for coefficients, given, places in zip(*chunks, strict=True):
            turns, reading = self._own_maps(coefficients, given)
            for k, place in enumerate(places.unbind(1)):
                own = [turn[k % len(turn)] for turn in turns]
                yield functools.partial(self._period, own, reading[k] if reading else None, place)

    def _own_maps(
        self, drives: Float[Tensor, "batch period slot generator"], samples: Tensor
    ) -> tuple[list[Sequence[Tensor]], Sequence[Tensor] | None]:
        """[batch, entry, entry] for each period: U in each slot, and M. One U may serve all."""
        model, (batch, periods) = self.model, samples.shape[:2]
        assert self.splitting is not None
        unit = torch.eye(model.dimension, dtype=model.dtype, device=model.device)

        def formed(on_kets: Map, count: int) -> Sequence[Tensor]:
            operators = torch.stack([on_kets(ket.expand(count, -1)) for ket in unit], 2)
            matrices = _conjugation(operators)
            return [matrices[0]] if count == 1 else matrices.unflatten(0, (periods, -1)).unbind()

        turns = []
        for slot in drives.unbind(2):
            is_shared = not slot.shape[2] or slot.stride()[:2] == (0, 0)
            rows = slot[:1, 0] if is_shared else slot.transpose(0, 1).flatten(0, 1)
            turns.append(formed(self._propagator(rows, None), len(rows)))
        if not (homodyne := self.splitting.homodyne):
            return turns, None
        given = samples[..., model.columns.diffusive].transpose(0, 1).flatten(0, 1)
        update = functools.partial(homodyne.update, increments=homodyne.roots * given)
        return turns, formed(update, batch * periods)

    def _period(
        self, turns: list[Tensor], reading: Tensor | None, places: Tensor, state: Matrices
    ) -> tuple[Tensor, Tensor, Tensor]:
        shared, substeps, blind, means = (
            self.shared,
            self.model.substeps,
            _packed(state)[:, None],
            [],
        )
        assert shared is not None
        between = blind.new_zeros(len(state), math.prod(self.sizes) - 1, blind.shape[2])
        stack = torch.cat([blind, between, blind], 1)
        firsts = turns if reading is None else [turn @ reading for turn in turns]
        for step in range(substeps):
            first, turn = (maps[step * len(maps) // substeps] for maps in (firsts, turns))
            stack = ((stack @ first).flatten(1) @ shared.counted).view_as(stack) @ turn
            if step % 4 == 3:  # against overflow
                stack = stack / stack.detach()[:, -1:].abs().sum(2, keepdim=True)
            blind = blind @ turn
            means.append(blind[:, 0] @ shared.means)
            blind = blind @ shared.blind @ turn
        after, any_count = stack[torch.arange(len(state)), places], stack[:, -1]
        return _unpacked(after), _unpacked(any_count), torch.stack(means).sum(0)


def _packed(states: Complex[Tensor, "*batch d d"]) -> Float[Tensor, "*batch entry"]:
    """Re ρ + Im ρ holds all of a Hermitian matrix, as the one is symmetric and the other not."""
    return (states.real + states.imag).flatten(-2)


def _unpacked(entries: Float[Tensor, "batch entry"]) -> Matrices:
    square = entries.unflatten(1, (math.isqrt(entries.shape[1]), -1))
    return torch.complex(square + square.mT, square - square.mT) / 2


def _conjugation(a: Matrices) -> Float[Tensor, "batch entry entry"]:
    """ρ → AρA†, to multiply a packed state from the right."""
    columns = a.mT
    products = columns[:, :, None, :, None] * columns.conj()[:, None, :, None, :]
    return (products.real + products.imag.transpose(1, 2)).flatten(3).flatten(1, 2)


def _with_no_clicks(state: Matrices, sizes: list[int]) -> Complex[Tensor, "*counts batch d d"]:
    padding = (0,) * 7 + (math.prod(sizes) - 1,)
    return torch.nn.functional.pad(state[None], padding).unflatten(0, sizes)


def _clicked(maps: Splitting, stack: Complex[Tensor, "*counts batch d d"]) -> Tensor:
    """A step's counters and what nobody monitors, on every ρ_m."""
    for axis, counter in enumerate(maps.counting):
        stack = _convolved(counter, stack, axis)
    return _each(maps.unmonitored, stack) if maps.unmonitored else stack


def _unseen(maps: Splitting, state: Matrices, homodyne: bool = True) -> tuple[Matrices, Tensor]:
    """A step's channels with their samples ignored, and the means of these, [batch, record]."""
    means = {}
    if homodyne and (watched := maps.homodyne):
        signal = watched.gains * expect(watched.channels.operators, state)
        means = dict(zip(maps.diffusive, signal.to(state.dtype).unbind(1), strict=True))
        blind = torch.zeros_like(watched.detected)
        lost = watched.channels._replace(strengths=watched.detected, efficiencies=blind)
        state = passing_decay(lost)(state)
    for column, counter in zip(maps.counted, maps.counting, strict=True):
        state, means[column] = _unread(counter, state)
    state = maps.unmonitored(state) if maps.unmonitored else state
    return state, torch.stack([means[column] for column in sorted(means)], 1)


def _each(function: Map, stack: Complex[Tensor, "*counts batch d d"]) -> Tensor:
    result: Tensor = torch.vmap(function)(stack.flatten(0, -4))
    return result.reshape(stack.shape)


def _place(counts: Int[Tensor, "*batch channel"], sizes: list[int]) -> Int[Tensor, "*batch"]:
    strides = [math.prod(sizes[k + 1 :]) for k in range(len(sizes))]
    return (counts * counts.new_tensor(strides)).sum(-1)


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
