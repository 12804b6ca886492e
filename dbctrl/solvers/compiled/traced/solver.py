"""The solver that runs a traced step, with the calls of `StepKernel` for the compiled loops."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.counting import spread_counts
from dbctrl.model.states import States
from dbctrl.solvers.base import Advance, Model, Solver
from dbctrl.solvers.compiled.simd.layout import Flow
from dbctrl.solvers.compiled.simd.tensors import (
    batch_first,
    batch_last,
    empty,
    lanes,
    needs_gradient,
    padded,
    trimmed,
    workers,
)
from dbctrl.solvers.compiled.step.solver import StepArrays
from dbctrl.solvers.compiled.traced import program
from dbctrl.solvers.compiled.traced.numbers import UntraceableError
from dbctrl.solvers.compiled.traced.period import trace_step
from dbctrl.solvers.compiled.traced.program import Program
from dbctrl.solvers.schedule import Schedule

_LARGEST = 12  # levels: tracing more would take long, only to find the program too long
_KEPT = 16  # traces; training asks for the same one in every step
_traces: dict[bytes, tuple[Program, Program] | None] = {}


def programs_for(model: Model) -> tuple[Program, Program] | None:
    """The step when simulating and when replaying, if the model's numbers are constants."""
    system = model.system
    if model.dimension > _LARGEST or system.time_dependent or system.ensemble or model.drives:
        return None
    if model.device.type != "cpu":
        return None
    schedule = Schedule(model)
    numbers = [model.hamiltonian, model.generators, model.operators, model.observables]
    numbers += [model.rates, model.efficiencies, model.dark_rates, model.idle, model.reach]
    numbers += [schedule.rates, schedule.phases, schedule.shifts, schedule.offsets]
    if needs_gradient(*numbers):
        return None
    sizes = [model.step, model.substeps, model.ket, model.counted, *(n.shape for n in numbers)]
    key = b"".join(
        [repr(sizes).encode(), *(n.detach().resolve_conj().numpy().tobytes() for n in numbers)]
    )
    if (found := _traces.get(key, ())) == ():
        try:
            found = (trace_step(model, replaying=False), trace_step(model, replaying=True))
        except UntraceableError:
            found = None
        if len(_traces) >= _KEPT:
            _traces.clear()
        _traces[key] = found
    return found or None


class TracedKernel(StepArrays):
    """With counted channels, the last column of `expect` is each period's log-probability."""

    def __init__(self, model: Model, programs: tuple[Program, Program], batch: int) -> None:
        super().__init__(model, batch)
        self.programs, self.problem = programs, programs[0]
        self.code: Any = self  # as in `StepKernel`, where it is a module
        self.observables += bool(model.counted)

    def forward(
        self, _: Program, flow: Flow, replaying: bool, tape: np.ndarray, work: np.ndarray
    ) -> None:
        assert flow.expect.shape[1] <= self.problem.observables + 1  # kernels check no bounds
        program.forward(self.programs[replaying], flow, replaying, tape, work)

    def backward(
        self,
        _: Program,
        coefficients: np.ndarray,
        gradients: Flow,
        grad_values: np.ndarray,
        replaying: bool,
        tape: np.ndarray,
        work: np.ndarray,
    ) -> None:
        program.backward(self.programs[replaying], gradients, replaying, tape, work)

    def tape_size(self, steps: int) -> int:
        return steps * program.input_count(self.problem) * lanes(self.real)

    def work(self, backward: bool) -> np.ndarray:
        packs = 2 * max(map(program.register_count, self.programs)) + 1 + self.problem.parts
        return empty(self.real, workers(self.batch, self.real), packs * lanes(self.real))

    def value_gradients(self, wanted: bool) -> Tensor:
        return torch.zeros(self.blocks, 0, dtype=self.real)

    def summed(self, grad_values: Tensor) -> None:
        """The model's numbers are constants here."""


class _TracedStep(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        state: Tensor,
        coefficients: Tensor,
        inputs: Tensor,
        kernel: TracedKernel,
        replaying: bool,
        taping: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        flow = kernel.flow(state, coefficients, inputs, np.ones(coefficients.shape[1], bool))
        tape = empty(kernel.real, kernel.blocks, taping * kernel.tape_size(inputs.shape[1]))
        kernel.forward(kernel.problem, flow, replaying, tape, kernel.work(backward=False))
        ctx.save_for_backward(torch.from_numpy(tape))
        ctx.call = (kernel, replaying, flow.wanted, flow.coefficients.shape, flow.inputs.shape)
        return kernel.states(flow.state), batch_first(flow.signal), batch_first(flow.expect)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad_end: Tensor, *grad_outputs: Tensor) -> tuple[Tensor | None, ...]:
        kernel, replaying, wanted, *shapes = ctx.call
        rows, tape = kernel.rows(grad_end), ctx.saved_tensors[0].numpy()
        coefficients, inputs = (np.zeros(shape, rows.dtype) for shape in shapes)
        signal, expect = map(batch_last, grad_outputs)
        grads = Flow(rows, coefficients, inputs, signal, expect, wanted, kernel.no_states)
        program.backward(kernel.programs[replaying], grads, replaying, tape, kernel.work(True))
        given = (batch_first(coefficients), batch_first(inputs) if replaying else None)
        return kernel.states(rows), *given, None, None, None


class TracedSolver(Solver):
    """Gives `RouchonSolver`'s results, and first derivatives for the state and the amplitudes."""

    name, compiled, tape_per_step = "compiled step", True, 2

    def __init__(self, model: Model, programs: tuple[Program, Program]) -> None:
        super().__init__(model)
        self.kernel = functools.cache(functools.partial(TracedKernel, model, programs))
        self.values = model.rates.new_zeros(1, 0)

    def results(self, state: States, signal: Tensor, expect: Tensor) -> Advance:
        if not self.model.counted:
            return Advance(state, signal, expect)
        return Advance(state, signal, expect[..., :-1], log_probability=expect[..., -1])

    def advance(
        self,
        state: States,
        coefficients: Float[Tensor, "batch slot generator"],
        inputs: Float[Tensor, "batch step record"],
        replaying: bool = False,
        wanted: Sequence[int] | None = None,
        first_period: int = 0,
    ) -> Advance:
        model, batch = self.model, len(state)
        coefficients = coefficients.expand(
            batch, inputs.shape[1] // model.substeps, len(model.generators)
        )
        assert len(inputs) == batch and inputs.shape[2] == model.records  # kernels check no bounds
        given = [padded(tensor, model.real) for tensor in (state, coefficients, inputs)]
        found = _TracedStep.apply(*given, self.kernel(batch), replaying, needs_gradient(*given))
        advance = self.results(*trimmed(found, batch))
        if not replaying or advance.log_probability is None or model.substeps == 1:
            return advance
        counts = inputs[..., model.counted].unflatten(1, (-1, model.substeps)).sum(2).round()
        placements = spread_counts(counts, model.substeps)[1]
        return advance._replace(log_probability=advance.log_probability + placements)
