"""The Kraus step through the compiled kernels, as a differentiable torch function."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbctrl.solvers.base import Advance, Model, Solver
from dbctrl.solvers.compiled import density, kets
from dbctrl.solvers.compiled.layout import Flow, Problem
from dbctrl.solvers.compiled.packing import for_batch, pack
from dbctrl.solvers.compiled.tensors import (
    array,
    batch_first,
    batch_last,
    empty,
    lanes,
    needs_gradient,
    padded,
    trimmed,
    workers,
)


class StepKernel:
    """The kernel for one model and batch, on arrays laid out as `Flow` describes."""

    def __init__(self, model: Model, tables: Problem, batch: int) -> None:
        self.code: Any = kets if model.ket else density
        self.problem, self.real = for_batch(tables, model, batch), model.real
        self.batch = self.problem.strengths.shape[1]
        self.blocks, self.observables = self.batch // lanes(self.real), len(model.observables)
        self.shape = (self.batch, *[model.dimension] * (1 if model.ket else 2), 2)
        self.generators = len(model.generators)

    def rows(self, states: Tensor) -> np.ndarray:
        """A copy of the states, for a kernel to work on in place."""
        return array(torch.view_as_real(states.resolve_conj())).reshape(self.batch, -1).copy()

    def states(self, rows: np.ndarray) -> Tensor:
        return torch.view_as_complex(torch.from_numpy(rows.reshape(self.shape)))

    def tape_size(self, steps: int) -> int:
        """The numbers that each block of trajectories keeps."""
        return int(steps * self.code.tape_packs(self.problem) * lanes(self.real))

    def work(self, backward: bool) -> np.ndarray:
        packs = self.code.work_packs(self.problem, self.generators, backward)
        return empty(self.real, workers(self.batch, self.real), packs * lanes(self.real))

    def value_gradients(self, wanted: bool) -> Tensor:
        """One row a block, summed afterwards, so that threads cannot change the rounding."""
        return torch.zeros(self.blocks, 2 * len(self.problem.hamiltonian) * wanted, dtype=self.real)


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        state: Tensor,
        coefficients: Tensor,
        inputs: Tensor,
        values: Tensor,
        kernel: StepKernel,
        replaying: bool,
        wanted: np.ndarray,
        taping: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        real, (batch, steps, records) = kernel.real, inputs.shape
        periods, rows, given = (
            steps // kernel.problem.substeps,
            kernel.rows(state),
            batch_last(coefficients),
        )
        signal = empty(real, periods, records, batch)
        expect = empty(real, periods, kernel.observables, batch)
        tape = empty(real, kernel.blocks, taping * kernel.tape_size(steps))
        flow = Flow(rows, given, batch_last(inputs), signal, expect, wanted)
        kernel.code.forward(kernel.problem, flow, replaying, tape, kernel.work(backward=False))
        if taping:
            ctx.save_for_backward(coefficients, torch.from_numpy(tape))
            ctx.call = (kernel, replaying, wanted, inputs.shape)
        return kernel.states(rows), batch_first(signal), batch_first(expect)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, of_end: Tensor, of_signal: Tensor, of_expect: Tensor) -> Any:
        (coefficients, tape), (kernel, replaying, wanted, shape) = ctx.saved_tensors, ctx.call
        given, (batch, steps, records) = batch_last(coefficients), shape
        of_values = kernel.value_gradients(ctx.needs_input_grad[3])
        of = Flow(
            kernel.rows(of_end),
            empty(kernel.real, *given.shape),
            empty(kernel.real, steps * replaying, records, batch),
            batch_last(of_signal),
            batch_last(of_expect),
            wanted,
        )
        work = kernel.work(backward=True)
        kernel.code.backward(
            kernel.problem, given, of, of_values.numpy(), replaying, tape.numpy(), work
        )
        return (
            kernel.states(of.state),
            batch_first(of.coefficients),
            batch_first(of.inputs) if replaying else None,
            torch.view_as_complex(of_values.sum(0).view(-1, 2)) if of_values.numel() else None,
            *[None] * 4,
        )


class CompiledSolver(Solver):
    """Gives `RouchonSolver`'s results and first derivatives, but none for a channel's numbers."""

    name, compiled, tape_per_step = "compiled step", True, 2

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.tables, self.values = pack(model)
        self._kernels: dict[int, StepKernel] = {}

    def kernel(self, batch: int) -> StepKernel:
        if batch not in self._kernels:
            self._kernels[batch] = StepKernel(self.model, self.tables, batch)
        return self._kernels[batch]

    def advance(
        self,
        state: Tensor,
        coefficients: Tensor,
        inputs: Tensor,
        replaying: bool = False,
        wanted: Sequence[int] | None = None,
    ) -> Advance:
        batch = state.shape[0]
        assert len(coefficients) == len(inputs) == batch  # kernels check no bounds
        given = [padded(tensor, self.model.real) for tensor in (state, coefficients, inputs)]
        taping = needs_gradient(*given, self.values)
        mask = np.zeros(inputs.shape[1] // self.model.substeps, bool)
        mask[slice(None) if wanted is None else list(wanted)] = True
        results = _Step.apply(*given, self.values, self.kernel(batch), replaying, mask, taping)
        return Advance(*trimmed(results, batch))
