"""Periods of several stages: evolutions, gates, discrete measurements and stops."""

from collections.abc import Iterator, Sequence
from typing import cast

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from dbctrl.detection.discrete import measure
from dbctrl.model.control import Control
from dbctrl.model.convert import to_numpy
from dbctrl.model.measurement import Gate, Kraus, Measurement, Operation
from dbctrl.model.operators import trace
from dbctrl.model.span import is_diagonal, level_blocks
from dbctrl.model.states import States, expect, transform
from dbctrl.model.system import System
from dbctrl.model.timing import Evolution, Stage, Stop
from dbctrl.solvers.base import Advance, Block, Model, Solver, joined, running

Amplitudes = Float[Tensor, "#batch control"]


class GateUnitary:
    """exp(−i Σ u G), taken on each block of levels that the generators join."""

    def __init__(self, gate: Gate, model: Model) -> None:
        operators, self.dimension = gate.operators.to(model.device, model.dtype), model.dimension
        self.fixed = operators if gate.unitary is not None else None
        self.angles = [
            model.system.control_index(u)
            if isinstance(u, Control)
            else u.to(model.real).reshape(-1)
            for _, u in gate.terms
        ]
        linked = (operators.detach() != 0).any(0) | operators.requires_grad
        blocks = [torch.from_numpy(block) for block in level_blocks(to_numpy(linked))]
        # Short blocks are filled up with a spare level, d.
        levels = torch.nn.utils.rnn.pad_sequence(blocks, True, self.dimension).to(model.device)
        self.rows, self.columns = levels[:, :, None], levels[:, None, :]
        padded = torch.nn.functional.pad(operators, (0, 1, 0, 1))
        self.generators = -1j * padded[:, self.rows, self.columns]
        if self.fixed is None and not gate.controls:
            self.fixed = self(model.rates.new_zeros(1, 0))

    def __call__(self, amplitudes: Amplitudes) -> Complex[Tensor, "#batch d d"]:
        if self.fixed is not None:
            return self.fixed
        blocks = self.blocks(amplitudes)
        d = self.dimension
        unitary = blocks.new_zeros(len(blocks), d + 1, d + 1)
        unitary[:, self.rows, self.columns] = blocks
        return unitary[:, :d, :d]

    def blocks(self, amplitudes: Amplitudes) -> Complex[Tensor, "#batch block size size"]:
        columns = (amplitudes[:, u] if isinstance(u, int) else u for u in self.angles)
        angles = torch.stack(torch.broadcast_tensors(*columns), 1).to(self.generators.dtype)
        exponents = torch.tensordot(angles, self.generators, 1)
        if exponents.shape[-1] != 2:
            return torch.linalg.matrix_exp(exponents)
        # exp(m + A) = exp(m) (cos θ + A sin θ / θ), for a traceless A with A² = −θ².
        identity = torch.eye(2, device=exponents.device)
        mean = trace(exponents)[..., None, None] / 2
        traceless = exponents - mean * identity
        squares = torch.view_as_real(traceless).square().sum((-3, -2, -1))[..., None, None] / 2
        angle = (squares + torch.finfo(squares.dtype).eps ** 2).sqrt()
        return mean.exp() * (angle.cos() * identity + angle.sin() / angle * traceless)


class KrausOperators:
    """A measurement's operators and confusion matrix in a model's precision."""

    def __init__(self, measurement: Measurement, model: Model) -> None:
        self.measurement, self.model = measurement, model
        self.places = [model.system.control_index(control) for control in measurement.controls]
        self.fixed = None if self.places else measurement.kraus().to(model.device, model.dtype)
        fixed, confusion = self.fixed, measurement.confusion
        if fixed is not None and fixed.ndim == 4 and not fixed.requires_grad and is_diagonal(fixed):
            self.fixed = fixed.diagonal(0, 2, 3).contiguous()
        self.confusion = None
        if confusion is not None:
            self.confusion = confusion.to(model.device, model.real).reshape(
                -1, *confusion.shape[-2:]
            )

    def __call__(self, amplitudes: Amplitudes) -> Kraus:
        if self.fixed is not None:
            return self.fixed
        values = [amplitudes[:, place].double() for place in self.places]
        return self.measurement.kraus(values).to(self.model.dtype)


def operators_of(step: Operation, model: Model) -> GateUnitary | KrausOperators:
    if isinstance(step, Gate):
        return GateUnitary(step, model)
    return KrausOperators(cast(Measurement, step), model)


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
            return Advance(transform(operators(amplitudes[:, 0]), state), signal, signal[..., :0])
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
    time = amplitudes.new_zeros(amplitudes.shape[:2])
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
                means.append(expect(model.observables, state))
            else:
                after, sample, _, logarithm, *_ = part.advance(state, block)
                results = [after, signal + sample, drawn + (0 if logarithm is None else logarithm)]
                if stop_times is not None:
                    pairs = zip(results, (state, signal, drawn), strict=True)
                    results = [torch.where(running(stop_times, a), a, b) for a, b in pairs]
                state, signal, drawn = results
        values = torch.cat([expect(model.observables, state), *means], 1)[:, None]
        chances = drawn if model.columns.are_drawn else None
        return Advance(state, signal, values, chances, stop_times=stop_times)
