"""What a kernel that runs whole periods offers, and any such kernel as a torch function."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbctrl.solvers.base import Block, Model
from dbctrl.solvers.compiled.simd.layout import Flow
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


def period_mask(periods: int, wanted: Sequence[int] | None) -> np.ndarray:
    mask = np.zeros(periods, bool)
    mask[slice(None) if wanted is None else list(wanted)] = True
    return mask


class PeriodKernel:
    """A kernel for one model and batch, on arrays that are laid out as `Flow` describes.

    Attributes:
        batch: filled up to whole `blocks`.
        steps: the rows of inputs that a period has.
        observables: the columns of `Flow.expect`.
    """

    def __init__(self, model: Model, batch: int) -> None:
        self.real, self.blocks = model.real, -(-batch // lanes(model.real))
        self.batch, self.observables = self.blocks * lanes(self.real), len(model.observables)
        self.shape = (self.batch, *model.spec.form.shape(model.dimension), 2)
        self.steps, self.generators = model.steps, len(model.generators)
        self.replaying, self.keeps_records = model.spec.replaying, model.spec.keeps_records
        self.columns, self.no_states = model.columns.width, empty(self.real, 0, 0)

    def forward(self, flow: Flow, first_period: int, tape: np.ndarray, work: np.ndarray) -> None:
        """`tape` is [block, `tape_size`], or empty."""
        raise NotImplementedError

    def backward(
        self,
        coefficients: np.ndarray,
        gradients: Flow,
        grad_values: np.ndarray,
        first_period: int,
        tape: np.ndarray,
        work: np.ndarray,
    ) -> None:
        """Adds to `gradients.coefficients`, and when replaying sets `gradients.inputs`."""
        raise NotImplementedError

    def tape_size(self, periods: int) -> int:
        """The numbers that each block of trajectories keeps."""
        return 0

    def work(self, backward: bool) -> np.ndarray:
        raise NotImplementedError

    def _work(self, packs: int) -> np.ndarray:
        return empty(self.real, workers(self.batch, self.real), packs * lanes(self.real))

    def value_gradients(self, wanted: bool) -> Tensor:
        """Room for the gradient of its solver's `values`."""
        return torch.zeros(self.blocks, 0, dtype=self.real)

    def summed(self, grad_values: Tensor) -> Tensor | None:
        return None

    def rows(self, states: Tensor) -> np.ndarray:
        """A copy of the states, for a kernel to work on in place."""
        return _as_rows(states).copy()

    def states(self, rows: np.ndarray) -> Tensor:
        return torch.view_as_complex(torch.from_numpy(rows.reshape(self.shape)))

    def flow(
        self,
        state: Tensor,
        coefficients: Tensor,
        inputs: Tensor,
        wanted: np.ndarray,
        keeps_records: bool,
    ) -> Flow:
        """For a forward pass, from padded tensors."""
        signal = empty(self.real, len(wanted) if keeps_records else 1, inputs.shape[2], self.batch)
        expect = empty(self.real, len(wanted), self.observables, self.batch)
        given = (self.rows(state), batch_last(coefficients), batch_last(inputs))
        return Flow(*given, signal, expect, wanted, self.no_states)


def _as_rows(states: Tensor) -> np.ndarray:
    return array(torch.view_as_real(states.resolve_conj())).reshape(len(states), -1)


class _Call(NamedTuple):
    kernel: PeriodKernel
    first_period: int
    wanted: np.ndarray
    room: Tensor | None
    first_save: int


def _forward(
    state: Tensor, coefficients: Tensor, inputs: Tensor, call: _Call, taping: bool
) -> tuple[tuple[Tensor, Tensor, Tensor, Tensor], np.ndarray]:
    kernel, saved = call.kernel, state.new_zeros(0)
    flow = kernel.flow(state, coefficients, inputs, call.wanted, kernel.keeps_records)
    if call.room is not None:
        flow = flow._replace(states=_as_rows(call.room), first_save=call.first_save)
        stop = call.first_save + int(call.wanted.sum())
        saved = torch.from_numpy(call.room.numpy()[:, call.first_save : stop])
    tape = empty(kernel.real, kernel.blocks, taping * kernel.tape_size(len(call.wanted)))
    kernel.forward(flow, call.first_period, tape, kernel.work(backward=False))
    signal, expect = batch_first(flow.signal), batch_first(flow.expect)
    return (kernel.states(flow.state), signal, expect, saved), tape


class _Periods(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, state: Tensor, coefficients: Tensor, inputs: Tensor, _: Tensor | None, call: _Call
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        results, tape = _forward(state, coefficients, inputs, call, taping=True)
        ctx.save_for_backward(coefficients, torch.from_numpy(tape))
        ctx.call, ctx.shape = call._replace(room=None), inputs.shape
        return results

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(
        ctx: Any, grad_end: Tensor, grad_signal: Tensor, grad_expect: Tensor, grad_saved: Tensor
    ) -> Any:
        (coefficients, tape), (kernel, first_period, wanted, *_) = ctx.saved_tensors, ctx.call
        given, (batch, steps, records) = batch_last(coefficients), ctx.shape
        grad_values = kernel.value_gradients(ctx.needs_input_grad[3])
        grads = Flow(
            kernel.rows(grad_end),
            np.zeros_like(given),
            empty(kernel.real, steps * kernel.replaying, records, batch),
            batch_last(grad_signal),
            batch_last(grad_expect),
            wanted,
            _as_rows(grad_saved) if grad_saved.numel() else kernel.no_states,
        )
        work = kernel.work(backward=True)
        kernel.backward(given, grads, grad_values.numpy(), first_period, tape.numpy(), work)
        return (
            kernel.states(grads.state),
            batch_first(grads.coefficients),
            batch_first(grads.inputs) if kernel.replaying else None,
            kernel.summed(grad_values),
            None,
        )


def run_kernel(
    kernel: PeriodKernel, state: Tensor, block: Block, values: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, None, Tensor | None]:
    """The first fields of an `Advance`."""
    batch, mask = len(state), period_mask(block.inputs.shape[1] // kernel.steps, block.wanted)
    assert len(block.coefficients) == len(block.inputs) == batch  # kernels check no bounds
    assert block.coefficients.shape[2] == kernel.generators
    if (room := block.room) is not None:
        assert len(room) == batch and block.first_save + mask.sum() <= room.shape[1]
    state, coefficients, inputs = (padded(t, kernel.real) for t in (state, *block[:2]))
    call = _Call(kernel, block.first_period, mask, room, block.first_save)
    if needs_gradient(state, coefficients, inputs, *([] if values is None else [values])):
        *results, saved = _Periods.apply(state, coefficients, inputs, values, call)
    else:
        *results, saved = _forward(state, coefficients, inputs, call, taping=False)[0]
    end, signal, expect = trimmed(tuple(results), batch)
    return end, signal.expand(-1, len(mask), -1), expect, None, None if room is None else saved
