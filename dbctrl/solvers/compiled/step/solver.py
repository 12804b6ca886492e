"""The split step through the compiled kernels, as a differentiable torch function."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.model.states import States
from dbctrl.solvers.base import Advance, Model, Solver
from dbctrl.solvers.compiled.simd.layout import Flow, Problem
from dbctrl.solvers.compiled.simd.tensors import (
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
from dbctrl.solvers.compiled.step import density, kets, qubit
from dbctrl.solvers.compiled.step.packing import for_batch, learns, pack
from dbctrl.solvers.compiled.step.qubit_packing import pack_qubit


def period_mask(periods: int, wanted: Sequence[int] | None) -> np.ndarray:
    mask = np.zeros(periods, bool)
    mask[slice(None) if wanted is None else list(wanted)] = True
    return mask


class StepArrays:
    """The arrays of one model and batch, laid out as `Flow` describes."""

    def __init__(self, model: Model, batch: int) -> None:
        self.real, self.blocks = model.real, -(-batch // lanes(model.real))
        self.batch, self.observables = self.blocks * lanes(self.real), len(model.observables)
        self.shape = (self.batch, *[model.dimension] * (1 if model.ket else 2), 2)
        self.no_states = empty(self.real, 0, 0)

    def rows(self, states: Tensor) -> np.ndarray:
        """A copy of the states, for a kernel to work on in place."""
        return array(torch.view_as_real(states.resolve_conj())).reshape(self.batch, -1).copy()

    def states(self, rows: np.ndarray) -> Tensor:
        return torch.view_as_complex(torch.from_numpy(rows.reshape(self.shape)))

    def flow(
        self,
        state: Tensor,
        coefficients: Tensor,
        inputs: Tensor,
        wanted: np.ndarray,
        keeps_records: bool = True,
    ) -> Flow:
        """For a forward pass, from padded tensors."""
        signal = empty(self.real, len(wanted) if keeps_records else 1, inputs.shape[2], self.batch)
        expect = empty(self.real, len(wanted), self.observables, self.batch)
        given = (self.rows(state), batch_last(coefficients), batch_last(inputs))
        return Flow(*given, signal, expect, wanted, self.no_states)


class QubitKernel(StepArrays):
    def __init__(self, model: Model, batch: int) -> None:
        super().__init__(model, batch)
        self.problem = pack_qubit(model, batch)

    def forward(self, flow: Flow, replaying: bool, taping: bool) -> None:
        size = qubit.work_packs(self.problem) * lanes(self.real)
        work = empty(self.real, workers(self.batch, self.real), size)
        qubit.forward(self.problem, flow, replaying, work)


class StepKernel(StepArrays):
    """The general kernel for one model and batch."""

    def __init__(self, model: Model, tables: Problem, values: Tensor, batch: int) -> None:
        super().__init__(model, batch)
        self.code: Any = kets if model.ket else density
        self.problem, self.value_rows = for_batch(tables, values, batch), len(values)
        self.generators = len(model.generators)

    def forward(self, flow: Flow, replaying: bool, taping: bool) -> np.ndarray:
        """Run it, and return the tape."""
        tape = empty(self.real, self.blocks, taping * self.tape_size(len(flow.inputs)))
        self.code.forward(self.problem, flow, replaying, tape, self.work(backward=False))
        return tape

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


class _Call(NamedTuple):
    kernel: StepKernel | QubitKernel
    replaying: bool
    wanted: np.ndarray
    taping: bool
    keeps_records: bool
    room: Tensor | None  # for saved states, and where this call's first one goes
    first_save: int


def _as_rows(states: Tensor) -> np.ndarray:
    return array(torch.view_as_real(states.resolve_conj())).reshape(len(states), -1)


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        state: Tensor,
        coefficients: Tensor,
        inputs: Tensor,
        values: Tensor | None,
        call: _Call,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        kernel, saved = call.kernel, state.new_zeros(0)
        flow = kernel.flow(state, coefficients, inputs, call.wanted, call.keeps_records)
        if call.room is not None:
            flow = flow._replace(states=_as_rows(call.room), first_save=call.first_save)
            stop = call.first_save + int(call.wanted.sum())
            saved = torch.from_numpy(call.room.numpy()[:, call.first_save : stop])
        tape = kernel.forward(flow, call.replaying, call.taping)
        if call.taping:
            ctx.save_for_backward(coefficients, torch.from_numpy(tape))
            ctx.call, ctx.shape = call._replace(room=None), flow.inputs.shape
        return kernel.states(flow.state), batch_first(flow.signal), batch_first(flow.expect), saved

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(
        ctx: Any, grad_end: Tensor, grad_signal: Tensor, grad_expect: Tensor, grad_saved: Tensor
    ) -> Any:
        (coefficients, tape), (kernel, replaying, wanted, *_) = ctx.saved_tensors, ctx.call
        given, (steps, records, batch) = batch_last(coefficients), ctx.shape
        grad_values = kernel.value_gradients(ctx.needs_input_grad[3])
        grads = Flow(
            kernel.rows(grad_end),
            np.zeros_like(given),
            empty(kernel.real, steps * replaying, records, batch),
            batch_last(grad_signal),
            batch_last(grad_expect),
            wanted,
            _as_rows(grad_saved) if grad_saved.numel() else kernel.no_states,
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
            None,
        )


class CompiledSolver(Solver):
    """Gives `RouchonSolver`'s results and first derivatives.

    `values` are the numbers of H and of the channels' maps. torch computes them, and the kernel
    returns their gradient.
    """

    name, compiled, tape_per_step = "compiled step", True, 2

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        free_qubit = model.dimension == 2 and not model.ket and not len(model.generators)
        self._qubit = free_qubit and not learns(model) and not model.operators.requires_grad
        self._packed = None if self._qubit else pack(model)
        self._kernels: dict[int, StepKernel] = {}
        self._qubit_kernel = functools.cache(functools.partial(QubitKernel, model))

    def _pack(self) -> tuple[Problem, Tensor]:
        if self._packed is None:
            self._packed = pack(self.model)
        return self._packed

    @property
    def values(self) -> Float[Tensor, "#batch number"]:
        return self._pack()[1]

    def kernel(self, batch: int) -> StepKernel:
        if batch not in self._kernels:
            self._kernels[batch] = StepKernel(self.model, *self._pack(), batch)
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
        return self.advance_saving(state, coefficients, inputs, replaying, wanted)[0]

    def room_for_states(self, batch: int, saves: int) -> Tensor:
        """Memory [batch, save, ...] for `advance_saving` to fill."""
        shape = [self.model.dimension] * (1 if self.model.ket else 2)
        parts = empty(self.model.real, batch, saves, *shape, 2)
        return torch.view_as_complex(torch.from_numpy(parts))

    def advance_saving(
        self,
        state: States,
        coefficients: Float[Tensor, "batch slot generator"],
        inputs: Float[Tensor, "batch step record"],
        replaying: bool,
        wanted: Sequence[int] | None,
        room: Tensor | None = None,
        first_save: int = 0,
    ) -> tuple[Advance, Tensor]:
        """`advance`, and the state after each wanted period, in the user's basis.

        Those are written into `room` from `first_save` on, and returned as a differentiable view.
        """
        batch, mask = len(state), period_mask(inputs.shape[1] // self.model.substeps, wanted)
        assert len(coefficients) == len(inputs) == batch  # kernels check no bounds
        if room is not None:
            assert len(room) == batch and first_save + mask.sum() <= room.shape[1]
        given = [padded(tensor, self.model.real) for tensor in (state, coefficients, inputs)]
        taping, values = needs_gradient(*given), None
        kernel: StepKernel | QubitKernel
        if self._qubit and not taping:
            kernel = self._qubit_kernel(batch)
        else:
            kernel, values = self.kernel(batch), self.values
            taping = taping or needs_gradient(values)
        call = _Call(kernel, replaying, mask, taping, self.keeps_records, room, first_save)
        *results, saved = _Step.apply(*given, values, call)
        end, signal, expect = trimmed(tuple(results), batch)
        return Advance(end, signal.expand(-1, len(mask), -1), expect), saved
