"""The mean of a replayed sample whose period has several substeps.

A solver predicts a sample from its period's first substep, since the later ones have seen part of
it. That lags behind a fast drive. So each period is run again from its start with its record
ignored, and the signals of its substeps are summed. Steady homodyne channels let all periods go in
one batch.
"""

import copy
import functools
import itertools

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.model.lazy import for_the_whole_run
from dbctrl.model.operators import projector
from dbctrl.model.states import States
from dbctrl.solvers.base import Advance, Model, Solver
from dbctrl.solvers.choice import continuous_solver
from dbctrl.solvers.compiled.step.solver import CompiledSolver
from dbctrl.solvers.rouchon import RouchonSolver

_FAINT = 1e-12  # a factor at which a channel keeps its column, but no longer conditions the state
_LARGEST_MIXED = 16
_CHUNK = 2**24  # bytes of the states that are run again at once


def needs_period_means(model: Model) -> bool:
    """A solver that sums over the times of clicks predicts from the whole period by itself."""
    return model.substeps > 1 and bool(model.records) and model.most_counts is None


class PeriodMeans:
    """Replays with `solver`, and predicts each sample from the whole of its period."""

    def __init__(self, solver: Solver, batch: int) -> None:
        self.solver, self.model, self.batch = solver, solver.model, batch
        self._blind = functools.cache(self._blind_solver)

    def advance(
        self,
        state: States,
        coefficients: Float[Tensor, "batch slot generator"],
        inputs: Float[Tensor, "batch step record"],
        first_period: int,
    ) -> Advance:
        model, substeps, parts = self.model, self.model.substeps, []
        periods = inputs.shape[1] // substeps
        slots = coefficients.shape[1] // periods
        length = max(_CHUNK // (self.batch * self.model.state_size), 1)
        chunks = zip(
            coefficients.split(length * slots, 1), inputs.split(length * substeps, 1), strict=True
        )
        for number, (drives, samples) in enumerate(chunks):
            first = first_period + number * length
            starts, advance = self._starts(state, drives, samples, first)
            drives = drives.repeat_interleave(substeps // slots, 1)
            if model.varies or model.counted:
                means = self._stepped_means(starts, drives, first)
            else:
                means = self._means(starts, drives)
            signal = torch.cat([means, advance.signal[..., model.records :]], 2)
            state = advance.state
            parts.append(advance._replace(signal=signal))
        return _joined(parts)

    def _starts(
        self, state: Tensor, drives: Tensor, samples: Tensor, first: int
    ) -> tuple[Tensor, Advance]:
        """The state before each period [batch, period, ...], and the replay of them all."""
        solver, periods = self.solver, samples.shape[1] // self.model.substeps
        if isinstance(solver, CompiledSolver):
            room = solver.room_for_states(self.batch, periods)
            advance, saved = solver.advance_saving(state, drives, samples, True, None, room)
            later = self.model.enter(saved[:, :-1].flatten(0, 1))
            later = later.view(self.batch, periods - 1, *state.shape[1:])
            return torch.cat([state[:, None], later], 1), advance
        starts, parts = [], []
        each = zip(drives.chunk(periods, 1), samples.chunk(periods, 1), strict=True)
        for period, (drive, sample) in enumerate(each, first):
            starts.append(solver.reported(state))
            parts.append(solver.advance(state, drive, sample, True, None, period))
            state = parts[-1].state
        return torch.stack(starts, 1), _joined(parts)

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
        signal = (
            self._blind(periods).advance(starts.flatten(0, 1), drives, silence, True, []).signal
        )
        return signal.sum(1).view(batch, periods, -1) * _FAINT ** (-1 if model.ket else -0.5)

    @for_the_whole_run()
    def _blind_solver(self, periods: int) -> Solver:
        """Its period is one substep. A ket cannot dephase, so it follows H alone."""
        model, blind = self.model, copy.copy(self.model)
        blind.period, blind.substeps = model.step, 1
        factors = (_FAINT, 1.0) if model.ket else (1.0, _FAINT)
        blind.rates, blind.efficiencies = (
            factor * (values.repeat_interleave(periods, 0) if len(values) > 1 else values)
            for factor, values in zip(factors, (model.rates, model.efficiencies), strict=True)
        )
        name = "plain" if self.solver.name == "plain" else "kraus"
        return continuous_solver(name, blind, self.batch * periods)


def _joined(parts: list[Advance]) -> Advance:
    signal, expect, drawn = (
        None if pieces[0] is None else torch.cat(pieces, 1)
        for pieces in list(zip(*parts, strict=True))[1:]
    )
    assert signal is not None and expect is not None
    return Advance(parts[-1].state, signal, expect, drawn)
