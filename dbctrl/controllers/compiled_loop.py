"""The recurrent network and the Kraus step, alternating inside one torch function.

This is the sampled loop for the commonest cases, without autograd's cost for each block. The delay
line is one array: the samples in flight, followed by those that the periods produce.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from dbctrl.controllers.hooks import is_altered
from dbctrl.controllers.wiring import to_coefficients, to_inputs
from dbctrl.detection.base import Detection
from dbctrl.loop.controller import CompiledLoop
from dbctrl.loop.run import Carry
from dbctrl.solvers.base import Advance, Block, Solver
from dbctrl.solvers.compiled.kernel import PeriodKernel
from dbctrl.solvers.compiled.networks.gru import Signals
from dbctrl.solvers.compiled.networks.gru_calls import NetworkKernel
from dbctrl.solvers.compiled.simd import threads
from dbctrl.solvers.compiled.simd.layout import Flow
from dbctrl.solvers.compiled.simd.tensors import (
    batch_first,
    batch_last,
    empty,
    needs_gradient,
    padded,
    trimmed,
)

# May change a block's gradient [period, control, batch] in place, before the network gets it.
GradientHook = Callable[[np.ndarray], None]


class Taped:
    """A step's kernel over the blocks of one pass, forward or backward, with the run's tape."""

    def __init__(
        self, kernel: PeriodKernel, states: Tensor, first: int, tape: np.ndarray, backward: bool
    ) -> None:
        self.kernel, self.rows, self.first, self.tape = kernel, kernel.rows(states), first, tape
        self.wanted, self.work = np.ones(len(tape), bool), kernel.work(backward)

    @staticmethod
    def room(kernel: PeriodKernel, periods: int, taping: bool) -> np.ndarray:
        return empty(kernel.real, periods, taping * kernel.blocks * kernel.tape_size(1))

    @property
    def states(self) -> Tensor:
        return self.kernel.states(self.rows)

    def _flow(self, periods: slice, arrays: Sequence[np.ndarray]) -> Flow:
        return Flow._make([self.rows, *arrays, self.wanted[periods], self.kernel.no_states, 0])

    def forward(self, periods: slice, *arrays: np.ndarray) -> None:
        """`arrays` are the coefficients, inputs, signal and expectations of `Flow`."""
        tape = _part(self.tape, periods, self.kernel.blocks)
        self.kernel.forward(
            self._flow(periods, arrays), self.first + periods.start, tape, self.work
        )

    def backward(
        self, periods: slice, coefficients: np.ndarray, totals: np.ndarray, *gradients: np.ndarray
    ) -> None:
        tape, flow = _part(self.tape, periods, self.kernel.blocks), self._flow(periods, gradients)
        self.kernel.backward(
            coefficients, flow, totals, self.first + periods.start, tape, self.work
        )


def _blocks(periods: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, periods)) for start in range(0, periods, length)]


def _part(tape: np.ndarray, periods: slice, blocks: int) -> np.ndarray:
    """The tape of one call, which has a row for each block of trajectories."""
    return tape[periods].reshape(blocks, tape[periods].size // blocks)


class _Call(NamedTuple):
    loop: "NetworkLoop"
    step: PeriodKernel
    first_period: int
    clock: Tensor | None
    taping: bool


class _ClosedLoop(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        state: Tensor,
        memory: Tensor,
        pending: Tensor,
        drives: Tensor,
        inputs: Tensor,
        values: Tensor,
        call: _Call,
        *network: Tensor,
    ) -> tuple[Tensor, ...]:
        (batch, lag, records), (loop, kernel, first, clock, taping) = pending.shape, call
        real, periods = kernel.real, inputs.shape[1] // kernel.steps
        net = NetworkKernel(network, batch, lag, False, loop.linear)
        step = Taped(kernel, state, first, Taped.room(kernel, periods, taping), backward=False)
        recalled, noise = batch_last(memory).copy(), batch_last(inputs)
        line = empty(real, lag + periods, records, batch)
        line[:lag] = batch_last(pending)
        seen = to_inputs(line, pending, loop.detections, clock)
        applied = to_coefficients(empty(real, periods, net.controls, batch), drives, loop.centres)
        expect = empty(real, periods, kernel.observables, batch)
        net_tape = empty(real, periods, taping * kernel.blocks * net.tape_size)
        with threads.deferred():
            for now in _blocks(periods, lag):
                signals = Signals(seen.forward(now, net.work), recalled, applied.source[now])
                net.forward(signals, _part(net_tape, now, kernel.blocks))
                given = noise[now.start * kernel.steps : now.stop * kernel.steps]
                step.forward(
                    now, applied.forward(now, net.work), given, line[lag:][now], expect[now]
                )
        if taping:
            ctx.save_for_backward(*map(torch.from_numpy, (net_tape, step.tape)), *network)
            ctx.call, ctx.links = call, (seen, applied)
        return step.states, *map(batch_first, (recalled, line, applied.source, expect))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad_state: Tensor, *grad_outputs: Tensor) -> Any:
        saved, (loop, kernel, first, *_), (seen, applied) = ctx.saved_tensors, ctx.call, ctx.links
        net_tape, step_tape = (tensor.numpy() for tensor in saved[:2])
        grad_memory, grad_line, grad_amplitudes = (batch_last(g).copy() for g in grad_outputs[:3])
        grad_expect, periods = batch_last(grad_outputs[3]), len(grad_amplitudes)
        lag, step = len(grad_line) - periods, Taped(kernel, grad_state, first, step_tape, True)
        net = NetworkKernel(saved[2:], kernel.batch, lag, True, loop.linear)
        grad_seen, grad_applied = seen.gradient(grad_line), applied.gradient(grad_amplitudes)
        grad_values = kernel.value_gradients(ctx.needs_input_grad[5])
        totals = grad_values.numpy()
        with contextlib.nullcontext() if loop.hook else threads.deferred():
            for now in reversed(_blocks(periods, lag)):
                outputs = (grad_line[:0], grad_line[lag:][now], grad_expect[now])
                step.backward(now, applied.rows(now), totals, grad_applied.rows(now), *outputs)
                grad_applied.backward(now, net.work)
                if loop.hook:
                    loop.hook(grad_amplitudes[now])
                signals = Signals(grad_seen.rows(now), grad_memory, grad_amplitudes[now])
                net.backward(applied.source[now], signals, _part(net_tape, now, kernel.blocks))
                grad_seen.backward(now, net.work)
        grad_drives = grad_applied.target[:, : -net.controls] if ctx.needs_input_grad[3] else None
        grad_given = (step.states, batch_first(grad_memory), batch_first(grad_line[:lag]))
        driven = None if grad_drives is None else batch_first(grad_drives)
        return *grad_given, driven, None, kernel.summed(grad_values), None, *net.gradients()


def closed_loop(
    controller: nn.Module,
    network: Sequence[Tensor],
    solver: Solver,
    detections: Sequence[Detection] = (),
    centres: Tensor | None = None,
    deadline: int | None = None,
    linear: bool = False,
) -> CompiledLoop | None:
    """The loop of a network, unless the user has altered its controller.

    Its inputs are the samples, encoded by any `detections`, and with a `deadline` the clock. Its
    outputs are the amplitudes' distances from their `centres`, which the system's must be too.
    If it is `linear`, its units have no tanh.
    """
    middles = solver.model.centres
    centres = torch.zeros_like(middles) if centres is None else centres.double()
    if is_altered(controller) or not torch.allclose(centres, middles, 1e-6, 0):
        return None
    return NetworkLoop(network, solver, detections, centres, deadline, linear)


def clock_input(done: Tensor, periods: int, deadline: int) -> Tensor:
    """For the next periods, [..., period]: it runs from −1 at the start to 1 at the deadline."""
    counts = done + torch.arange(periods, dtype=done.dtype, device=done.device)
    return counts.clamp(max=deadline) * (2 / deadline) - 1


@dataclass(frozen=True)
class NetworkLoop:
    network: Sequence[Tensor]
    solver: Solver
    detections: Sequence[Detection]
    centres: Tensor
    deadline: int | None
    linear: bool
    hook: GradientHook | None = None

    def __call__(self, carry: Carry, block: Block) -> tuple[Carry, Advance, Tensor]:
        solver, deadline, pending = self.solver, self.deadline, carry.pending
        assert pending is not None
        real, periods = solver.model.real, block.inputs.shape[1] // solver.model.steps
        memory, clock, (batch, lag, _) = carry.memory.to(real), None, pending.shape
        assert len(carry.state) == len(block.inputs) == batch  # kernels check no bounds
        if deadline:
            memory, done = memory[:, :-1], memory[:, -1:].detach()
            clock = clock_input(done[0], periods, deadline)
        given = [padded(t, real) for t in (carry.state, memory, pending, *block[:2])]
        taping = needs_gradient(*given, solver.values, *self.network)
        call = _Call(self, solver.kernel(batch), block.first_period, clock, taping)
        results = _ClosedLoop.apply(*given, solver.values, call, *self.network)
        state, memory, line, amplitudes, expect = trimmed(results, batch)
        if deadline:
            memory = torch.cat([memory, (done + periods).clamp(max=deadline)], 1)
        amplitudes = amplitudes + self.centres.to(real) if self.centres.any() else amplitudes
        advance = solver.results(state, line[:, lag:], expect)
        return Carry(state, memory, line[:, -lag:]), advance, amplitudes
