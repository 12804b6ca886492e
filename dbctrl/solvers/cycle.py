"""Periods of several stages: evolutions, gates, discrete measurements and stops."""

from collections.abc import Iterator, Sequence
from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.discrete import measure
from dbctrl.model.measurement import Operation
from dbctrl.model.states import States, expect
from dbctrl.model.structure import FEW_LEVELS, Local
from dbctrl.model.system import System
from dbctrl.model.timing import Evolution, Stage, Stop
from dbctrl.solvers.base import Advance, Block, Model, Solver, joined, running
from dbctrl.solvers.operations import GateUnitary, operators_of


class OperationSolver(Solver):
    """One gate or measurement of one period, in plain PyTorch."""

    name, tape_per_step = "plain", 6

    def __init__(self, model: Model, operation: Operation) -> None:
        super().__init__(model)
        self.operation, self.operators = operation, operators_of(operation, model)
        self.column = model.column_of(operation)

    def advance(self, state: States, block: Block) -> Advance:
        model, operators, given = self.model, self.operators, block.inputs
        signal, amplitudes = torch.zeros_like(given[:, :1]), model.amplitudes(block.coefficients)
        if not self.operation.acts_in(block.first_period):
            return Advance(state, signal, signal[..., :0])
        if isinstance(operators, GateUnitary):
            return Advance(operators.apply(amplitudes[:, 0], state), signal, signal[..., :0])
        replaying, kraus = model.spec.replaying, operators(amplitudes[:, 0])
        draw = given[..., self.column].sum(1) if replaying else given[:, 0, self.column]
        state, sample, drawn = measure(state, kraus, operators.confusion, draw, replaying)
        signal[:, :, self.column] = sample
        return Advance(state, signal, signal[..., :0], cast(Tensor, drawn)[:, None])


class Evolving(Solver):
    """The evolution number `index` of one period, by a solver that knows nothing of the rest."""

    def __init__(self, model: Model, index: int, solver: Solver) -> None:
        super().__init__(model)
        self.solver, self.name, self.tape_per_step = solver, solver.name, solver.tape_per_step
        first = sum(earlier.substeps for earlier in model.evolutions[:index])
        self.rows = slice(first, first + solver.model.substeps)

    def advance(self, state: States, block: Block) -> Advance:
        model, own, coefficients = self.model, self.solver.model, block.coefficients
        inputs = block.inputs[:, self.rows, : model.records]
        if model.spec.replaying and len(model.evolutions) > 1:  # a sample is shared by time
            time = cast(Evolution, own.stages[0]).time(model.amplitudes(coefficients[:, :1]))
            inputs = inputs * time[..., None] * (model.steps / own.substeps / model.period)
        slots = coefficients[:, self.rows] if coefficients.shape[1] > 1 else coefficients
        part = self.solver.advance(state, Block(slots, inputs, block.first_period, []))
        signal = torch.nn.functional.pad(part.signal, (0, model.columns.width - model.records))
        return part._replace(state=self.solver.reported(part.state), signal=signal)


def stop_places(
    stages: Sequence[Stage], system: System, amplitudes: Float[Tensor, "batch period control"]
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each stop, the time since its period began and whether it is asked for."""
    time, signals = amplitudes.new_zeros(amplitudes.shape[:2]), len(system.named_controls)
    amplitudes = torch.nn.functional.pad(amplitudes, (signals - amplitudes.shape[2], 0))
    for stage in stages:
        if isinstance(stage, Evolution):
            time = time + stage.time(amplitudes)
        elif isinstance(stage, Stop):
            command = amplitudes[..., system.control_index(stage.controls[0])]
            yield time, command > stage.threshold


class CycleSolver(Solver):
    """Each period is its `parts` in order. Each of them is handed the whole period."""

    def __init__(self, model: Model, parts: Sequence[Solver | Stop]) -> None:
        super().__init__(model)
        self.parts, solvers = parts, [part for part in parts if isinstance(part, Solver)]
        evolving = [part for part in solvers if not isinstance(part, OperationSolver)]
        self.name = "plain" if {part.name for part in evolving} <= {"plain"} else "compiled step"
        self.tape_per_step = 2 + sum(part.tape_per_step for part in solvers)
        self.obeys = model.spec.stops == "obey" and len(solvers) < len(parts)
        self.draws = model.columns.are_drawn or (model.ket and not model.system.keeps_purity)
        is_large = model.ket and model.dimension > FEW_LEVELS and not model.observables.is_sparse
        self.observables = Local.each(model.observables) if is_large else []

    def _means(self, state: States) -> Float[Tensor, "batch observable"]:
        if not self.observables:
            return expect(self.model.observables, state)
        return torch.stack([observable.mean(state) for observable in self.observables], 1)

    def advance(self, state: States, block: Block) -> Advance:
        periods, results = block.inputs.shape[1] // self.model.steps, []
        slots = block.coefficients.chunk(periods, 1)
        stop_times = block.stop_times
        if self.obeys and stop_times is None:
            stop_times = torch.full((len(state),), torch.inf, device=state.device).double()
        for k, inputs in enumerate(block.inputs.chunk(periods, 1)):
            one = Block(slots[k % len(slots)], inputs, block.first_period + k, None, stop_times)
            results.append(self._period(state, one))
            state, stop_times = results[-1].state, results[-1].stop_times
        return joined(results)

    def _period(self, state: States, block: Block) -> Advance:
        model, stop_times, means = self.model, block.stop_times, []
        signal, drawn = torch.zeros_like(block.inputs[:, :1]), block.inputs.new_zeros(len(state), 1)
        amplitudes = model.amplitudes(block.coefficients[:, :1])
        places = list(stop_places(model.stages, model.system, amplitudes))
        if self.obeys and model.spec.replaying:  # a sample covers only the time before the stop
            elapsed = torch.full_like(drawn, model.period)
            for time, asked in reversed(places):
                elapsed = torch.where(asked & (time > 0), time, elapsed)
            is_channel = torch.arange(model.columns.width, device=state.device) < model.records
            shares = torch.where(is_channel, model.period / elapsed[..., None], 1)
            block = block._replace(inputs=block.inputs * shares)
        for part in self.parts:
            if isinstance(part, Stop) and stop_times is not None and self.obeys:
                time, asked = (values[:, 0] for values in places.pop(0))
                now = model.spec.start_time + block.first_period * model.period + time.double()
                stop_times = torch.where(asked & stop_times.isinf(), now, stop_times)
            elif isinstance(part, Stop):
                means.append(self._means(state))
            else:
                after, sample, _, logarithm, *_ = part.advance(state, block)
                results = [after, signal + sample, drawn + (0 if logarithm is None else logarithm)]
                if stop_times is not None:
                    pairs = zip(results, (state, signal, drawn), strict=True)
                    results = [torch.where(running(stop_times, a), a, b) for a, b in pairs]
                state, signal, drawn = results
        values = torch.cat([self._means(state), *means], 1)[:, None]
        chances = drawn if self.draws else None
        return Advance(state, signal, values, chances, stop_times=stop_times)
