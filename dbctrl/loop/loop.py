"""The one loop: simulation, replay, training and scoring all run their steppers here."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint
from tqdm.auto import tqdm

from dbctrl.errors import InputError, warn
from dbctrl.loop.feedback import Feedback
from dbctrl.loop.gradients import with_likelihood_ratios
from dbctrl.loop.observables import Observables
from dbctrl.loop.run import Bookmark, Carry, Run
from dbctrl.loop.stepper import Stepper
from dbctrl.model.states import form_of
from dbctrl.solvers import memory
from dbctrl.solvers.base import side_by_side
from dbctrl.solvers.compiled.simd.tensors import room_for_states
from dbctrl.solvers.cycle import stop_places
from dbctrl.solvers.noise import Noise
from dbctrl.solvers.schedule import Schedule
from dbctrl.solvers.spec import RunSpec


class _Outputs(NamedTuple):
    """Pieces to be joined along axis 1."""

    signal: list[Tensor]
    amplitudes: list[Tensor]
    expect: list[Tensor]
    states: list[Tensor]
    draws: list[Tensor]
    at_stops: list[Tensor]

    @classmethod
    def empty(cls) -> "_Outputs":
        return cls([], [], [], [], [], [])


@dataclass(frozen=True, kw_only=True)
class Loop:
    """Periods `first` to `first + periods`, driven by `noise` or else by given `records`.

    Amplitudes come from `feedback`, or are given, or are zero. Whatever of the `spec` follows from
    the other fields is filled in from them.
    """

    spec: RunSpec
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
        return _Pass(self, self._completed(carry.state), carry).run()

    def _completed(self, states: Tensor) -> RunSpec:
        spec, feedback, bounds = self.spec, self.feedback, None
        if feedback is not None:
            bounds = feedback.bounds
        elif self.amplitudes is not None:  # in powers of 2, so that one traced step serves many
            bounds = self.amplitudes.detach().abs().amax((0, 1)).log2().ceil().exp2()
        given = [states, self.records, self.amplitudes, *self.observables.parts]
        given += [*spec.system.parameters(), *spec.system.buffers()]
        learns = (
            any(t is not None and t.requires_grad for t in given) or feedback and feedback.learns
        )
        if spec.stops == "watch" and spec.system.stops and self.observables.need_state:
            raise InputError(
                "training a stop needs a cost that is linear in ρ, or at most "
                f"{Observables.MOST_REBUILT} levels; use a target or an observable"
            )
        return replace(
            spec,
            form=form_of(states),
            noise=self.noise,
            observables=self.observables.operators,
            bounds=bounds,
            trajectories=len(states),
            replaying=self.noise is None,
            differentiable=torch.is_grad_enabled() and bool(learns),
            keeps_records=self.save_records or feedback is not None,
        )


class _Pass:
    """One run of a loop: its segments, and what is saved of them."""

    def __init__(self, loop: Loop, spec: RunSpec, start: Carry) -> None:
        self.loop, self.spec, self.start, watched = loop, spec, start, loop.observables
        self.stepper = stepper = Stepper(spec, loop.feedback, looks=watched.need_state)
        self.model, self.batch = stepper.model, spec.trajectories
        self.in_kernel = loop.save_states and stepper.solver.saves_states and not watched.need_state
        self.looks = (loop.save_states or watched.need_state) and not self.in_kernel
        regular = range(0, loop.periods, loop.save_every)
        self.saved = sorted({0, *(regular if loop.save_at is None else loop.save_at), loop.periods})
        self.room: Tensor | None = None

    def run(self) -> Run:
        loop, outputs, (length, recompute) = self.loop, _Outputs.empty(), self._plan()
        carry = self.stepper.init(self.start)
        self._save(carry.state, outputs)
        if self.in_kernel:
            self.room = room_for_states(carry.state, len(self.saved))
        hidden = None if loop.progress is None else not loop.progress  # None: on a terminal only
        options = {"disable": hidden, "delay": 0 if loop.progress else 2, "leave": False}
        with tqdm(total=loop.periods, unit="period", **options) as bar:
            for start in range(0, loop.periods, length):
                stop = min(start + length, loop.periods)
                if recompute:
                    carry, part = checkpoint(self._segment, carry, start, stop, use_reentrant=False)
                else:
                    carry, part = self._segment(carry, start, stop)
                for pieces, new in zip(outputs, part, strict=True):
                    pieces.extend(new)
                bar.update(stop - start)
        if not carry.state.isfinite().all():
            warn(
                "some trajectories turned NaN; check that the controller's output is finite, "
                "and raise substeps"
            )
        return with_likelihood_ratios(self._result(carry, outputs), self.saved)

    def _plan(self) -> tuple[int, bool]:
        """The periods in a segment, and whether the backward pass recomputes segments."""
        loop, model, batch, size = self.loop, self.model, self.batch, self.model.real.itemsize
        tape = model.state_size * self.stepper.solver.tape_per_step * model.steps
        tape += loop.feedback.tape_per_period * size if loop.feedback else 0
        tape *= batch * self.spec.differentiable
        block = loop.feedback.block if loop.feedback else 1
        widest = max(model.columns.width * model.steps, len(model.generators), 1)
        length, recompute = memory.segment_length(loop.periods, block, batch * widest, tape)
        saves = len(self.saved)
        columns = loop.periods * (model.columns.width * loop.save_records + len(model.generators))
        columns += saves * len(loop.observables.parts)
        kept: float = tape * min(length if recompute else loop.periods, loop.periods)
        kept += recompute * batch * model.state_size * loop.periods / length
        memory.require_memory(
            {
                "lower trajectories or duration": 2 * batch * size * columns + kept,
                "raise save_every, or lower trajectories": (
                    2 * batch * model.state_size * saves * loop.save_states
                ),
                "lower trajectories or the dimension": 8 * batch * model.state_size,
            }
        )
        return length, recompute

    def _segment(self, carry: Carry, start: int, stop: int) -> tuple[Carry, _Outputs]:
        loop, stepper, outputs = self.loop, self.stepper, _Outputs.empty()
        amplitudes = None if loop.amplitudes is None else loop.amplitudes[:, start:stop]
        if loop.noise is None:
            records = cast(Tensor, loop.records)[:, start:stop]
            periods = stepper.given(records, loop.first + start, amplitudes)
        else:
            periods = stepper.drawn(loop.noise, loop.first + start, stop - start, amplitudes)
        first, last = (bisect.bisect_right(self.saved, edge) for edge in (start, stop))
        ends, now = [count - start for count in self.saved[first:last]], 0
        wanted = None if len(ends) == periods.length else [end - 1 for end in ends]
        watched = len(self.model.observables)
        for end in sorted({*(ends if self.looks else ()), periods.length}):
            part, own = periods.part(now, end), [] if self.looks else wanted
            carry, advance, applied = stepper.step(carry, part, own, self.room, first)
            found = (advance.signal if loop.save_records else None, applied, advance.states)
            pairs = zip(
                (*outputs[:2], *outputs[3:5]), (*found, advance.log_probability), strict=True
            )
            for pieces, piece in pairs:
                pieces.extend([] if piece is None else [piece])
            means = advance.expect
            if means.shape[2] > watched:
                outputs.at_stops.append(means[..., watched:])
                means = means[..., :watched]
            if not self.looks:
                outputs.expect.append(means if wanted is None else means[:, wanted])
            elif end in ends:
                self._save(carry.state, outputs)
            now = end
        return carry, outputs

    def _save(self, state: Tensor, outputs: _Outputs) -> None:
        state = self.model.leave(self.stepper.solver.reported(state))
        outputs.expect.append(self.loop.observables.of_state(state)[:, None])
        if self.loop.save_states:
            outputs.states.append(state[:, None])

    def _result(self, carry: Carry, outputs: _Outputs) -> Run:
        loop, spec, model, earlier = self.loop, self.spec, self.model, self.start.drawn
        signal, applied, draws, at_stops = (
            side_by_side(pieces) if pieces else None for pieces in (*outputs[:2], *outputs[4:])
        )
        amplitudes = model.idle.expand(self.batch, loop.periods, -1) if applied is None else applied
        amplitudes, lasting = self._until_stopped(amplitudes, carry)
        ended, predicted, likelihood = carry._replace(state=model.leave(carry.state)), None, None
        if loop.records is not None and signal is not None:
            signal, predicted = loop.records, signal
            rates = model.rates[:, None]
            rates = Schedule(model).mean_rates(loop.first, amplitudes) if model.varies else rates
            each = model.columns.log_density(signal - predicted, rates * lasting)
            likelihood, draws = (each if draws is None else each + draws).sum(1), None
        elif draws is not None or earlier is not None:
            draws = amplitudes.new_zeros(self.batch, loop.periods) if draws is None else draws
            draws = torch.nn.functional.pad(draws, (1, 0))
            if earlier is not None:
                draws[:, 0] = earlier
            ended = ended._replace(drawn=draws.sum(1))
        counts = torch.tensor(self.saved, dtype=torch.float64, device=model.device)
        times = spec.start_time + (loop.first + counts) * spec.period
        if at_stops is not None:
            stops = len(spec.system.stops)
            means = at_stops.reshape(self.batch, loop.periods * stops, -1)
            ends = spec.start_time + (loop.first + 1 + torch.arange(loop.periods)) * spec.period
            at_stops = loop.observables.combine(means, ends.repeat_interleave(stops))
        done = loop.first + loop.periods
        return Run(
            times=times,
            expect=loop.observables.combine(side_by_side(outputs.expect), times),
            records=cast(Tensor, signal),
            amplitudes=amplitudes,
            log_likelihood=likelihood,
            predicted=predicted,
            final_state=model.leave(self.stepper.solver.reported(carry.state)),
            states=self._states(outputs.states) if loop.save_states else None,
            path=self.stepper.path,
            substeps=spec.substeps,
            stop_times=carry.stop_times,
            _draws=draws,
            _at_stops=at_stops,
            _bookmark=Bookmark(
                ended, done, spec.period, spec.substeps, loop.noise, spec.start_time
            ),
        )

    def _until_stopped(self, amplitudes: Tensor, carry: Carry) -> tuple[Tensor, Tensor | float]:
        """With zeros after a stop, and how long each period lasted, [batch, period, 1]."""
        if carry.stop_times is None:
            return amplitudes, self.spec.period
        lasting = amplitudes.new_full(amplitudes.shape[:2], self.spec.period)
        stopping = torch.zeros_like(lasting, dtype=torch.bool)
        for time, asked in reversed(
            list(stop_places(self.model.stages, self.spec.system, amplitudes))
        ):
            lasting, stopping = torch.where(asked, time, lasting), stopping | asked
        runs = stopping.cumsum(1) == stopping
        if self.start.stop_times is not None:
            runs &= self.start.stop_times.isinf()[:, None]
        return torch.where(runs[..., None], amplitudes, 0), (lasting * runs)[..., None]

    def _states(self, pieces: list[Tensor]) -> Tensor:
        """All saved states. Those that a kernel wrote are side by side already."""
        if self.room is None or any(piece.requires_grad for piece in pieces):
            return torch.cat(pieces, 1)
        self.room[:, :1] = pieces[0]
        return self.room
