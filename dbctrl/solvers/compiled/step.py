"""The split step through the compiled kernels, as a differentiable torch function."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.model.states import States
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

    def __init__(self, model: Model, tables: Problem, values: Tensor, batch: int) -> None:
        self.code: Any = kets if model.ket else density
        self.problem, self.real = for_batch(tables, values, batch), model.real
        self.blocks, self.observables = len(self.problem.found), len(model.observables)
        self.batch, self.value_rows = self.blocks * lanes(self.real), len(values)
        self.shape = (self.batch, *[model.dimension] * (1 if model.ket else 2), 2)
        self.generators, self.no_states = len(model.generators), empty(self.real, 0, 0)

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
        numbers = 2 * self.problem.slots * (1 if self.value_rows == 1 else lanes(self.real))
        return torch.zeros(self.blocks, numbers * wanted, dtype=self.real)

    def summed(self, grad_values: Tensor) -> Tensor | None:
        """The gradient of the solver's `values`, from the rows of `value_gradients`."""
        if not grad_values.numel():
            return None
        if self.value_rows == 1:
            return grad_values.sum(0, keepdim=True)
        each = grad_values.view(self.blocks, -1, lanes(self.real)).mT
        return each.reshape(self.batch, -1)[: self.value_rows]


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
        periods, rows, given = len(wanted), kernel.rows(state), batch_last(coefficients)
        signal = empty(real, periods, records, batch)
        expect = empty(real, periods, kernel.observables, batch)
        tape = empty(real, kernel.blocks, taping * kernel.tape_size(steps))
        flow = Flow(rows, given, batch_last(inputs), signal, expect, wanted, kernel.no_states)
        kernel.code.forward(kernel.problem, flow, replaying, tape, kernel.work(backward=False))
        if taping:
            ctx.save_for_backward(coefficients, torch.from_numpy(tape))
            ctx.call = (kernel, replaying, wanted, inputs.shape)
        return kernel.states(rows), batch_first(signal), batch_first(expect)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad_end: Tensor, grad_signal: Tensor, grad_expect: Tensor) -> Any:
        (coefficients, tape), (kernel, replaying, wanted, shape) = ctx.saved_tensors, ctx.call
        given, (batch, steps, records) = batch_last(coefficients), shape
        grad_values = kernel.value_gradients(ctx.needs_input_grad[3])
        grads = Flow(
            kernel.rows(grad_end),
            np.zeros_like(given),
            empty(kernel.real, steps * replaying, records, batch),
            batch_last(grad_signal),
            batch_last(grad_expect),
            wanted,
            kernel.no_states,
        )
        work = kernel.work(backward=True)
        kernel.code.backward(
            kernel.problem, given, grads, grad_values.numpy(), replaying, tape.numpy(), work
        )
        return (
            kernel.states(grads.state),
            batch_first(grads.coefficients),
            batch_first(grads.inputs) if replaying else None,
            kernel.summed(grad_values),
            *[None] * 4,
        )


class CompiledSolver(Solver):
    """Gives `RouchonSolver`'s results and first derivatives.

    `values` are the numbers of H and of the channels' maps. torch computes them, and the kernel
    returns their gradient.
    """

    name, compiled, tape_per_step = "compiled step", True, 2

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.tables, self.values = pack(model)
        self._kernels: dict[int, StepKernel] = {}

    def kernel(self, batch: int) -> StepKernel:
        if batch not in self._kernels:
            self._kernels[batch] = StepKernel(self.model, self.tables, self.values, batch)
        return self._kernels[batch]

    def advance(
        self,
        state: States,
        coefficients: Float[Tensor, "batch slot generator"],
        inputs: Float[Tensor, "batch step record"],
        replaying: bool = False,
        wanted: Sequence[int] | None = None,
        first_period: int = 0,
    ) -> Advance:
        batch = state.shape[0]
        assert len(coefficients) == len(inputs) == batch  # kernels check no bounds
        given = [padded(tensor, self.model.real) for tensor in (state, coefficients, inputs)]
        taping = needs_gradient(*given, self.values)
        mask = np.zeros(inputs.shape[1] // self.model.substeps, bool)
        mask[slice(None) if wanted is None else list(wanted)] = True
        results = _Step.apply(*given, self.values, self.kernel(batch), replaying, mask, taping)
        return Advance(*trimmed(results, batch))
