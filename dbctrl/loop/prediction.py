"""The mean of a replayed sample whose period has several substeps.

A solver predicts a sample from its period's first substep, since the later ones have seen part of
it. That lags behind a fast drive. So each period is run again from its start with its record
ignored, all periods in one batch, and the signals of its substeps are summed.
"""

import copy
import functools

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.model.states import States
from dbctrl.solvers.base import Advance, Model, Solver
from dbctrl.solvers.choice import choose_solver
from dbctrl.solvers.compiled.step import CompiledSolver

_FAINT = 1e-12  # a factor at which a channel keeps its column, but no longer conditions the state
_CHUNK = 2**24  # bytes of the states that are run again at once


def needs_period_means(model: Model) -> bool:
    """Channels that vary, clicks and outcomes tie a period to its place in the run."""
    steady = model.system.diffusive and not model.varies
    return model.substeps > 1 and bool(model.records) and steady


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
        substeps, signals, expects = self.model.substeps, [], []
        periods = inputs.shape[1] // substeps
        slots = coefficients.shape[1] // periods
        length = max(_CHUNK // (self.batch * self.model.state_size), 1)
        chunks = zip(
            coefficients.split(length * slots, 1), inputs.split(length * substeps, 1), strict=True
        )
        for number, (drives, samples) in enumerate(chunks):
            starts, state, expect = self._starts(
                state, drives, samples, first_period + number * length
            )
            signals.append(self._means(starts, drives.repeat_interleave(substeps // slots, 1)))
            expects.append(expect)
        return Advance(state, torch.cat(signals, 1), torch.cat(expects, 1))

    def _starts(
        self, state: Tensor, drives: Tensor, samples: Tensor, first: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The state before each period [batch, period, ...], the last one, and the observables."""
        solver, periods = self.solver, samples.shape[1] // self.model.substeps
        if isinstance(solver, CompiledSolver):
            room = solver.room_for_states(self.batch, periods)
            advance, saved = solver.advance_saving(state, drives, samples, True, None, room)
            later = self.model.enter(saved[:, :-1].flatten(0, 1))
            later = later.view(self.batch, periods - 1, *state.shape[1:])
            return torch.cat([state[:, None], later], 1), advance.state, advance.expect
        starts, expects = [], []
        each = zip(drives.chunk(periods, 1), samples.chunk(periods, 1), strict=True)
        for period, (drive, sample) in enumerate(each, first):
            starts.append(solver.reported(state))
            state, _, expect, _ = solver.advance(state, drive, sample, True, None, period)
            expects.append(expect)
        return torch.stack(starts, 1), state, torch.cat(expects, 1)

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

    def _blind_solver(self, periods: int) -> Solver:
        """Its period is one substep. A ket cannot dephase, so it follows H alone."""
        model, blind = self.model, copy.copy(self.model)
        blind.period, blind.substeps = model.step, 1
        factors = (_FAINT, 1.0) if model.ket else (1.0, _FAINT)
        blind.rates, blind.efficiencies = (
            factor * (values.repeat_interleave(periods, 0) if len(values) > 1 else values)
            for factor, values in zip(factors, (model.rates, model.efficiencies), strict=True)
        )
        return choose_solver(
            "kraus" if self.solver.compiled else "plain", blind, self.batch * periods
        )
