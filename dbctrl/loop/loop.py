"""The one loop: simulation, replay, training and scoring all advance their states here."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint
from tqdm.auto import tqdm

from dbctrl.detection.homodyne import log_density
from dbctrl.errors import warn
from dbctrl.loop.feedback import Feedback
from dbctrl.loop.gradients import with_likelihood_ratios
from dbctrl.loop.observables import Observables
from dbctrl.loop.path import choose_path
from dbctrl.loop.run import Bookmark, Carry, Run
from dbctrl.solvers import memory
from dbctrl.solvers.base import Advance, Model
from dbctrl.solvers.choice import plain_only
from dbctrl.solvers.compiled.step.solver import CompiledSolver
from dbctrl.solvers.noise import Noise
from dbctrl.solvers.prediction import PeriodMeans, needs_period_means
from dbctrl.solvers.schedule import Schedule


class _Outputs(NamedTuple):
    """Pieces to be joined along axis 1."""

    signal: list[Tensor]
    amplitudes: list[Tensor]
    expect: list[Tensor]
    states: list[Tensor]
    draws: list[Tensor]


def _joined(pieces: list[Tensor]) -> Tensor:
    """Concatenate along axis 1, leaving trajectories adjacent in memory as kernels write them."""
    if len(pieces) == 1:
        return pieces[0]
    return torch.cat([piece.movedim(0, -1) for piece in pieces]).movedim(-1, 0)


@dataclass(kw_only=True)
class Loop:
    """Periods `first` to `first + periods`, driven by `noise` or else by given `records`.

    Amplitudes come from `feedback`, or are given, or are zero.
    """

    model: Model
    solver: str
    observables: Observables
    periods: int
    first: int = 0
    noise: Noise | None = None
    records: Tensor | None = None
    feedback: Feedback | None = None
    amplitudes: Tensor | None = None
    save_every: int = 1
    save_at: Sequence[int] | None = None  # counts of periods, in place of save_every
    save_states: bool = False
    save_records: bool = True
    progress: bool | None = None

    def run(self, carry: Carry) -> Run:
        model, batch = self.model, len(carry.state)
        self._path = choose_path(
            self.solver, model, batch, self.feedback, self.observables.need_state
        )
        in_kernel = self.save_states and isinstance(self._path.solver, CompiledSolver)
        in_kernel = in_kernel and not self.observables.need_state
        self._need_state = (self.save_states or self.observables.need_state) and not in_kernel
        if self._need_state:
            self._path = self._path._replace(loop=None)
        self._path.solver.keeps_records = self.save_records or self.feedback is not None
        predicts = self.noise is None and needs_period_means(model)
        self._means = PeriodMeans(self._path.solver, batch) if predicts else None
        regular = range(0, self.periods, self.save_every)
        self._saved = sorted(
            {0, *(regular if self.save_at is None else self.save_at), self.periods}
        )
        self._saves_all = len(self._saved) > self.periods
        length, recompute = self._plan(carry)
        earlier = carry.drawn
        carry = carry._replace(state=model.enter(carry.state))
        carry = self.feedback.begin(carry) if self.feedback else Carry(carry.state)
        outputs = _Outputs([], [], [], [], [])
        self._save(carry.state, outputs)
        self._room = None
        if in_kernel:
            self._room = self._kernel.room_for_states(batch, len(self._saved))

        hidden = None if self.progress is None else not self.progress  # None: on a terminal only
        delay = 0 if self.progress else 2
        with tqdm(
            total=self.periods, unit="period", disable=hidden, delay=delay, leave=False
        ) as bar:
            for start in range(0, self.periods, length):
                stop = min(start + length, self.periods)
                if recompute:
                    carry, part = checkpoint(self._segment, carry, start, stop, use_reentrant=False)
                else:
                    carry, part = self._segment(carry, start, stop)
                if not self.save_records:
                    part.signal.clear()
                for pieces, new in zip(outputs, part, strict=True):
                    pieces.extend(new)
                bar.update(stop - start)

        if not carry.state.isfinite().all():
            warn(
                "some trajectories turned NaN; check that the controller's output is finite, "
                "and raise substeps"
            )
        idle = model.idle.expand(batch, self.periods, -1)
        counts = torch.tensor(self._saved, dtype=torch.float64, device=model.device)
        ended = carry._replace(state=model.leave(carry.state))
        done = self.first + self.periods
        amplitudes = _joined(outputs.amplitudes) if outputs.amplitudes else idle
        signal, draws = (_joined(p) if p else None for p in (outputs.signal, outputs.draws))
        predicted = likelihood = None
        if self.records is not None and signal is not None:
            signal, predicted = self.records, signal
            likelihood, draws = self._likelihood(signal - predicted, amplitudes, draws), None
        elif draws is not None or earlier is not None:
            draws = amplitudes.new_zeros(batch, self.periods) if draws is None else draws
            draws = torch.nn.functional.pad(draws, (1, 0))
            if earlier is not None:
                draws[:, 0] = earlier
            ended = ended._replace(drawn=draws.sum(1))
        times = model.start_time + (self.first + counts) * model.period
        run = Run(
            times=times,
            expect=self.observables.combine(_joined(outputs.expect), times),
            records=cast(Tensor, signal),
            amplitudes=amplitudes,
            log_likelihood=likelihood,
            predicted=predicted,
            _draws=draws,
            final_state=model.leave(self._path.solver.reported(carry.state)),
            states=self._states(outputs.states) if self.save_states else None,
            path=self._path.name,
            _bookmark=Bookmark(
                ended, done, model.period, model.substeps, self.noise, model.start_time
            ),
            substeps=model.substeps,
        )
        return with_likelihood_ratios(run, self._saved)

    def _likelihood(self, innovations: Tensor, amplitudes: Tensor, draws: Tensor | None) -> Tensor:
        """Of each record: the homodyne columns' density, and the probability of the others."""
        model = self.model
        rates = model.rates[:, None]
        if model.varies:
            rates = Schedule(model).mean_rates(self.first, amplitudes)
        columns = [k for k in range(model.records) if k not in model.counted]
        each = log_density(innovations[..., columns], rates[..., columns] * model.period)
        return (each if draws is None else each + draws).sum(1)

    def _plan(self, carry: Carry) -> tuple[int, bool]:
        model, batch, size = self.model, len(carry.state), self.model.real.itemsize
        given = [carry.state, self.records, self.amplitudes, *self.observables.parts]
        given += [*model.system.parameters(), *model.system.buffers()]
        differentiable = torch.is_grad_enabled() and (
            any(tensor is not None and tensor.requires_grad for tensor in given)
            or (self.feedback is not None and self.feedback.learns)
        )
        tape = model.state_size * self._path.solver.tape_per_step * model.substeps
        tape *= 1 if self._means is None else 3
        tape = (
            (tape + (self.feedback.tape_per_period * size if self.feedback else 0))
            * batch
            * differentiable
        )
        block = self.feedback.block if self.feedback else 1
        widest = max(model.width * model.substeps, len(model.generators), 1)
        length, recompute = memory.segment_length(self.periods, block, batch * widest, tape)
        saves = len(self._saved)
        columns = self.periods * (model.width * self.save_records + len(model.generators))
        columns += saves * len(self.observables.parts)
        kept: float = tape * min(length if recompute else self.periods, self.periods)
        kept += recompute * batch * model.state_size * self.periods / length
        memory.require_memory(
            {
                "lower trajectories or duration": 2 * batch * size * columns + kept,
                "raise save_every, or lower trajectories": (
                    2 * batch * model.state_size * saves * self.save_states
                ),
                "lower trajectories or the dimension": 8 * batch * model.state_size,
            }
        )
        return length, recompute

    def _segment(self, carry: Carry, start: int, stop: int) -> tuple[Carry, _Outputs]:
        model, feedback, batch = self.model, self.feedback, len(carry.state)
        need_state = self._need_state
        inputs, drives = self._inputs(start, stop), self._drives(start, stop).expand(batch, -1, -1)
        slots = drives.shape[1] // (stop - start)
        outputs, expects, now = _Outputs([], [], [], [], []), [], start
        if self._path.loop:
            begun, (carry, advance, applied) = carry, self._path.loop(carry, inputs)
            draws = [] if advance.log_probability is None else [advance.log_probability]
            outputs, expects, now = (
                _Outputs([advance.signal], [applied], [], [], draws),
                [advance.expect],
                stop,
            )
            if self._room is not None:  # the same steps again, now that the amplitudes are known
                self._advance(begun.state, applied, inputs, start, stop, outputs)
        while now < stop:
            end = min(stop, now + feedback.block) if feedback else stop
            next_save = self._saved[bisect.bisect_right(self._saved, now)]
            end = min(end, next_save) if need_state else end
            amplitudes = None if self.amplitudes is None else self.amplitudes[:, now:end]
            if feedback:
                with plain_only(self.solver == "plain"):
                    amplitudes, carry = feedback.command(carry, end - now)
            if amplitudes is not None:
                outputs.amplitudes.append(amplitudes)
            coefficients = _coefficients(drives, amplitudes, now - start, end - start, slots)
            steps = inputs[:, (now - start) * model.substeps : (end - start) * model.substeps]
            advance = self._advance(carry.state, coefficients, steps, now, end, outputs)
            carry = carry._replace(state=advance.state)
            if feedback:
                samples = advance.signal if self.records is None else self.records[:, now:end]
                carry = feedback.receive(carry, samples)
            if advance.log_probability is not None:
                outputs.draws.append(advance.log_probability)
            outputs.signal.append(advance.signal)
            expects.append(advance.expect)
            if need_state and end == next_save:
                self._save(carry.state, outputs)
            now = end
        if not need_state:
            values = _joined(expects)
            outputs.expect.append(values if self._saves_all else values[:, self._rows(start, stop)])
        return carry, outputs

    def _advance(
        self,
        state: Tensor,
        coefficients: Tensor,
        inputs: Tensor,
        start: int,
        stop: int,
        outputs: _Outputs,
    ) -> Advance:
        wanted = None if self._saves_all else self._rows(start, stop)
        given = (state, coefficients, inputs, self.noise is None, wanted)
        means = self._means and self._means.advance(state, coefficients, inputs, self.first + start)
        if self._room is None:
            return means or self._path.solver.advance(*given, self.first + start)
        first_save = bisect.bisect_right(self._saved, start)
        advance, states = self._kernel.advance_saving(*given, self._room, first_save)
        outputs.states.append(states)
        return advance._replace(signal=means.signal) if means else advance

    @property
    def _kernel(self) -> CompiledSolver:
        assert isinstance(self._path.solver, CompiledSolver)
        return self._path.solver

    def _states(self, pieces: list[Tensor]) -> Tensor:
        """All saved states. Those that a kernel wrote are side by side already."""
        if self._room is None or any(piece.requires_grad for piece in pieces):
            return torch.cat(pieces, 1)
        self._room[:, :1] = pieces[0]
        return self._room

    def _rows(self, start: int, stop: int) -> list[int]:
        """The periods of a span, counted from its start, that end at a saved time."""
        span = (bisect.bisect_right(self._saved, edge) for edge in (start, stop))
        return [count - start - 1 for count in self._saved[slice(*span)]]

    def _save(self, state: Tensor, outputs: _Outputs) -> None:
        state = self.model.leave(self._path.solver.reported(state))
        outputs.expect.append(self.observables.of_state(state)[:, None])
        if self.save_states:
            outputs.states.append(state[:, None])

    def _inputs(self, start: int, stop: int) -> Tensor:
        model, substeps = self.model, self.model.substeps
        if self.noise is None:
            assert self.records is not None
            return self.records[:, start:stop].repeat_interleave(substeps, 1) / substeps
        first, count = (self.first + start) * substeps, (stop - start) * substeps
        normals = self.noise.draw(first, count, model.width, compiled=self.solver != "plain")
        return normals.to(model.device, model.real)

    def _drives(self, start: int, stop: int) -> Tensor:
        """The drives' coefficients for each period, or at the middle of each step if they vary."""
        model = self.model
        slots = model.substeps if model.system.time_dependent else 1
        counts = range((self.first + start) * slots, (self.first + stop) * slots)
        times = [model.start_time + (count + 0.5) * model.period / slots for count in counts]
        return model.system.drive_coefficients(times).to(model.real)


def _coefficients(
    drives: Tensor, amplitudes: Tensor | None, start: int, stop: int, slots: int
) -> Tensor:
    if amplitudes is not None and not drives.shape[2]:
        return amplitudes
    drives = drives[:, start * slots : stop * slots]
    if amplitudes is None:
        return drives
    return torch.cat([drives, amplitudes.repeat_interleave(slots, 1)], 2)
