"""Stepping a run through whole periods. The loop, the filter and the environment all do so here."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.loop.controller import CompiledLoop
from dbctrl.loop.feedback import Feedback
from dbctrl.loop.run import Carry
from dbctrl.solvers.base import Advance, Block, joined, side_by_side
from dbctrl.solvers.choice import choose_solver
from dbctrl.solvers.noise import Noise
from dbctrl.solvers.schedule import Schedule
from dbctrl.solvers.spec import RunSpec
from dbctrl.solvers.unravelling import Detectors, stepped_model


class Periods(NamedTuple):
    """What some periods of a run are given."""

    first: int
    inputs: Float[Tensor, "batch step column"]  # as in `Block`
    drives: Float[Tensor, "#batch slot drive"]  # and then the values of any signals
    amplitudes: Tensor | None = None  # [batch, period, control], unless feedback sets them
    records: Tensor | None = None  # [batch, period, column], when replaying
    length: int = 1

    def part(self, start: int, stop: int) -> "Periods":
        if (start, stop) == (0, self.length):
            return self

        def cut(values: Tensor) -> Tensor:
            rows = values.shape[1] // self.length
            return values[:, start * rows : stop * rows]

        amplitudes, records = (None if v is None else cut(v) for v in self[3:5])
        inputs, drives = cut(self.inputs), cut(self.drives)
        return Periods(self.first + start, inputs, drives, amplitudes, records, stop - start)


class Stepper:
    """`init` readies a carry, and `step` takes it through periods, on the fastest path there is.

    That is the controller's compiled loop, unless the caller `looks` at the state in between.
    """

    def __init__(
        self, spec: RunSpec, feedback: Feedback | None = None, looks: bool = False
    ) -> None:
        if (signals := spec.signals) is not None:
            own = spec.system.named_controls[len(signals.factors) :]
            self._idle = signals.bounds.new_tensor([u.idle if u else 0.0 for u in own])
            bounds = self._idle.abs() if spec.bounds is None else spec.bounds.to(self._idle)
            spec = replace(spec, bounds=torch.cat([signals.scaled(signals.bounds, bounds), bounds]))
            looks |= signals.multiply
        self.model, self.feedback = stepped_model(spec), feedback
        self.solver = choose_solver(self.model)
        if self.model.system is not spec.system:
            self.solver = Detectors(self.solver, spec.system)
        self.loop: CompiledLoop | None = None
        if feedback is not None and self.solver.loops and not (looks or spec.replaying):
            self.loop = feedback.compiled_loop(self.solver)

    @property
    def path(self) -> str:
        """One of "compiled loop", "compiled step", "plain" and "torchsde"."""
        return "compiled loop" if self.loop else self.solver.name

    def init(self, carry: Carry) -> Carry:
        """Into the model's basis, with an empty delay line unless the carry continues a run."""
        carry = carry._replace(state=self.model.enter(carry.state), drawn=None)
        if self.feedback is None:
            return Carry(carry.state, applied=carry.applied, stop_times=carry.stop_times)
        return self.feedback.begin(carry)

    def drawn(
        self, noise: Noise, first: int, count: int, amplitudes: Tensor | None = None
    ) -> Periods:
        model = self.model
        rows = (first * model.steps, count * model.steps, model.columns.width)
        normals = noise.draw(*rows, compiled=model.spec.solver != "plain")
        inputs = normals.to(model.device, model.real)
        return Periods(first, inputs, self._drives(first, count), amplitudes, None, count)

    def given(self, records: Tensor, first: int, amplitudes: Tensor | None = None) -> Periods:
        steps, count = self.model.steps, records.shape[1]
        inputs = records.repeat_interleave(steps, 1) / steps if steps > 1 else records
        return Periods(first, inputs, self._drives(first, count), amplitudes, records, count)

    def _drives(self, first: int, count: int) -> Tensor:
        """Their coefficients for each period, or at the middle of each step if they vary."""
        model, system = self.model, self.model.system
        if system.time_dependent:
            drives = system.drive_coefficients(model.step_times(first, count)).to(model.real)
        elif model.drives:
            drives = system.drive_coefficients([0.0]).to(model.real).expand(-1, count, -1)
        else:
            drives = model.rates.new_zeros(1, count, 0)
        if model.spec.signals is None:
            return drives
        values = model.spec.signals.values
        values = values[:, first : first + count] if values.shape[1] > 1 else values
        values = values.to(drives).repeat_interleave(drives.shape[1] // values.shape[1], 1)
        return torch.cat([drives.expand(len(values), -1, -1), values], 2)

    def replayed(
        self, states: Tensor, amplitudes: Tensor, records: Tensor, first: int
    ) -> tuple[Tensor, Float[Tensor, "batch period"], Float[Tensor, "batch period column"]]:
        """The last states, in the user's basis like the first, and each sample's log-likelihood.
        Then each sample's predicted mean, if the run `predicts`."""
        periods, model = self.given(records, first, amplitudes), self.model
        advance = self._advance(Carry(model.enter(states)), periods, [], None, 0)
        rates = model.rates[:, None]
        if model.varies and model.records:
            each = self._coefficients(periods, len(states))
            rates = Schedule(model).mean_rates(
                first, model.amplitudes(each[:, :: each.shape[1] // periods.length])
            )
        logs = model.columns.log_density(records - advance.signal, rates * model.period)
        drawn = 0 if advance.log_probability is None else advance.log_probability
        return model.leave(advance.state), logs + drawn, advance.signal

    def step(
        self,
        carry: Carry,
        periods: Periods,
        wanted: Sequence[int] | None = None,
        room: Tensor | None = None,
        first_save: int = 0,
    ) -> tuple[Carry, Advance, Tensor | None]:
        """The new carry, the solver's results, and the amplitudes. The options are `Block`'s."""
        if self.loop is not None:
            drives = periods.drives.expand(len(carry.state), -1, -1)
            after, advance, applied = self.loop(carry, Block(drives, periods.inputs, periods.first))
            if room is not None:  # the same steps again, now that the amplitudes are known
                again = periods._replace(amplitudes=applied)
                saved = self._advance(carry, again, wanted, room, first_save).states
                advance = advance._replace(states=saved)
            return after, advance, applied
        feedback, advances, commands = self.feedback, [], []
        if self.model.spec.signals and feedback is None and periods.amplitudes is None:
            idle = self._idle.to(periods.inputs).expand(len(carry.state), periods.length, -1)
            periods = periods._replace(amplitudes=idle)
        length = periods.length if feedback is None else feedback.block
        for start in range(0, periods.length, length):
            part, own = periods.part(start, min(start + length, periods.length)), wanted
            if feedback is not None:
                amplitudes, carry = feedback.command(carry, part.length)
                part = part._replace(amplitudes=amplitudes)
                commands.append(amplitudes)
                own = wanted and [k - start for k in wanted if 0 <= k - start < part.length]
            advance = self._advance(carry, part, own, room, first_save)
            first_save += part.length if own is None else len(own)
            carry = carry._replace(state=advance.state, stop_times=advance.stop_times)
            if feedback is not None:
                samples = advance.signal if part.records is None else part.records
                carry = feedback.receive(carry, samples)
            advances.append(advance)
        return carry, joined(advances), side_by_side(commands) if commands else periods.amplitudes

    def _advance(
        self,
        carry: Carry,
        periods: Periods,
        wanted: Sequence[int] | None,
        room: Tensor | None,
        first_save: int,
    ) -> Advance:
        coefficients = self._coefficients(periods, len(carry.state))
        options = (wanted, carry.stop_times, room, first_save)
        return self.solver.advance(
            carry.state, Block(coefficients, periods.inputs, periods.first, *options)
        )

    def _coefficients(self, periods: Periods, batch: int) -> Float[Tensor, "batch slot generator"]:
        amplitudes, drives = periods.amplitudes, periods.drives.expand(batch, -1, -1)
        if amplitudes is None or not drives.shape[2]:
            return drives if amplitudes is None else amplitudes
        parts = [drives, amplitudes.repeat_interleave(drives.shape[1] // periods.length, 1)]
        if (signals := self.model.spec.signals) is not None:
            own, values = drives.tensor_split([self.model.drives], 2)
            parts[:1] = own, signals.scaled(values, parts[1])
        return torch.cat(parts, 2)
