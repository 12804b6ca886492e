"""The mean of a replayed sample whose period has several substeps.

A solver predicts a sample from its period's first substep, since the later ones have seen part of
it. That lags behind a fast drive. So each period is run again from its start with its record
ignored, and the signals of its substeps are summed. Steady homodyne channels let all periods go in
one batch.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.model.lazy import for_the_whole_run
from dbctrl.model.operators import projector
from dbctrl.model.states import States
from dbctrl.solvers.base import Advance, Block, Model, Solver, joined
from dbctrl.solvers.compiled.simd.tensors import room_for_states
from dbctrl.solvers.rouchon import RouchonSolver

_FAINT = 1e-12  # a factor at which a channel keeps its column, but no longer conditions the state
_LARGEST_MIXED = 16
_CHUNK = 2**24  # bytes of the states that are run again at once


def needs_period_means(model: Model) -> bool:
    """A solver that sums over the times of clicks predicts from the whole period by itself."""
    wanted = model.spec.predicts and model.spec.most_counts is None
    return wanted and model.substeps > 1 and bool(model.records)


class PeriodMeans(Solver):
    """Replays with `solver`, and predicts each sample from the whole of its period."""

    def __init__(self, solver: Solver, choose: Callable[[Model], Solver]) -> None:
        super().__init__(solver.model)
        self.solver, self.choose, self.name = solver, choose, solver.name
        self.saves_states, self.tape_per_step = solver.saves_states, 3 * solver.tape_per_step
        self._blind = functools.cache(self._blind_solver)

    def reported(self, state: Tensor) -> Tensor:
        return self.solver.reported(state)

    def advance(self, state: States, block: Block) -> Advance:
        model, substeps, parts, before = self.model, self.model.substeps, [], state
        slots = block.coefficients.shape[1] * substeps // block.inputs.shape[1]
        length = max(_CHUNK // (len(state) * model.state_size), 1)
        chunks = zip(
            block.coefficients.split(length * slots, 1),
            block.inputs.split(length * substeps, 1),
            strict=True,
        )
        for number, (drives, samples) in enumerate(chunks):
            first = block.first_period + number * length
            starts, advance = self._starts(state, Block(drives, samples, first))
            drives = drives.repeat_interleave(substeps // slots, 1)
            if model.varies or not model.columns.are_diffusive:
                means = self._stepped_means(starts, drives, first)
            else:
                means = self._means(starts, drives)
            state = advance.state
            parts.append(advance._replace(signal=means, states=None))
        saved = None if block.room is None else self.solver.advance(before, block).states
        return joined(parts)._replace(states=saved)

    def _starts(self, state: Tensor, block: Block) -> tuple[Tensor, Advance]:
        """The state before each period [batch, period, ...], and the replay of them all."""
        solver, periods = self.solver, block.inputs.shape[1] // self.model.substeps
        if solver.saves_states:
            advance = solver.advance(state, block._replace(room=room_for_states(state, periods)))
            assert advance.states is not None
            later = self.model.enter(advance.states[:, :-1].flatten(0, 1))
            later = later.view(len(state), periods - 1, *state.shape[1:])
            return torch.cat([state[:, None], later], 1), advance
        starts, parts = [], []
        each = (block.coefficients.chunk(periods, 1), block.inputs.chunk(periods, 1))
        for period, (drive, sample) in enumerate(zip(*each, strict=True), block.first_period):
            starts.append(solver.reported(state))
            parts.append(solver.advance(state, Block(drive, sample, period)))
            state = parts[-1].state
        return torch.stack(starts, 1), joined(parts)

    def _stepped_means(
        self, starts: Tensor, drives: Float[Tensor, "batch step generator"], first: int
    ) -> Float[Tensor, "batch period record"]:
        """A ket that is too large to become a matrix cannot dephase, so it follows H alone."""
        model, means = self.model, []
        steps = self._plain.steps(drives, drives.shape[1], first)
        sparse = self._plain.terms.is_sparse or model.operators.is_sparse
        mixes = model.ket and model.dimension <= _LARGEST_MIXED and not sparse
        for start in starts.unbind(1):
            state = projector(start) if mixes else start
            total = drives.new_zeros(())
            for propagate, maps in itertools.islice(steps, model.substeps):
                state = propagate(state)
                total = total + maps.means(state)
                state = propagate(state if state.ndim == 2 else maps.unseen(state))
            means.append(total)
        return torch.stack(means, 1)

    @functools.cached_property
    @for_the_whole_run()
    def _plain(self) -> RouchonSolver:
        return RouchonSolver(self.model)

    def _means(
        self, starts: Tensor, drives: Float[Tensor, "batch step generator"]
    ) -> Float[Tensor, "batch period record"]:
        model, (batch, periods) = self.model, starts.shape[:2]
        drives = drives.reshape(batch * periods, model.substeps, drives.shape[2])
        silence = drives.new_zeros(len(drives), model.substeps, model.records)
        block = Block(drives, silence, wanted=[])
        signal = self._blind(batch, periods).advance(starts.flatten(0, 1), block).signal
        return signal.sum(1).view(batch, periods, -1) * _FAINT ** (-1 if model.ket else -0.5)

    @for_the_whole_run()
    def _blind_solver(self, batch: int, periods: int) -> Solver:
        """Its period is one substep. A ket cannot dephase, so it follows H alone."""
        model, factors = self.model, (_FAINT, 1.0) if self.model.ket else (1.0, _FAINT)
        rates, efficiencies = (
            factor * (values.repeat_interleave(periods, 0) if len(values) > 1 else values)
            for factor, values in zip(factors, (model.rates, model.efficiencies), strict=True)
        )
        name = "plain" if self.name == "plain" else "kraus"
        spec = replace(model.spec, solver=name, trajectories=batch * periods)
        blind = replace(model, spec=spec, rates=rates, efficiencies=efficiencies)
        return self.choose(replace(blind, period=model.step, substeps=1))
