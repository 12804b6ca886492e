"""The recurrent network and the Kraus step, alternating inside one torch function.

This is the sampled loop for the commonest cases, without autograd's cost for each block. The delay
line is one array: the samples in flight, followed by those that the periods produce.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dbctrl.controllers.hooks import is_altered
from dbctrl.loop.controller import CompiledLoop
from dbctrl.loop.run import Carry
from dbctrl.solvers.base import Advance, Solver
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
from dbctrl.solvers.compiled.step.solver import CompiledSolver, StepKernel
from dbctrl.solvers.compiled.traced.solver import TracedKernel, TracedSolver

# May change a block's gradient [period, control, batch] in place, before the network gets it.
GradientHook = Callable[[np.ndarray], None]


def _blocks(periods: int, length: int) -> list[tuple[int, int]]:
    return [(start, min(start + length, periods)) for start in range(0, periods, length)]


def _part(tape: np.ndarray, start: int, stop: int, blocks: int) -> np.ndarray:
    """The tape of one call, which has a row for each block of trajectories."""
    return tape[start:stop].reshape(blocks, (stop - start) * tape.shape[1] // blocks)


class _ClosedLoop(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        state: Tensor,
        memory: Tensor,
        pending: Tensor,
        inputs: Tensor,
        values: Tensor,
        clock: Tensor | None,
        step: StepKernel | TracedKernel,
        taping: bool,
        hook: GradientHook | None,
        *network: Tensor,
    ) -> tuple[Tensor, ...]:
        (batch, lag, records), real, substeps = pending.shape, step.real, step.problem.substeps
        periods, blocks = inputs.shape[1] // substeps, step.blocks
        net = NetworkKernel(network, batch, lag, backward=False)
        rows, recalled, noise = step.rows(state), batch_last(memory).copy(), batch_last(inputs)
        line = empty(real, lag + periods, records, batch)
        line[:lag] = batch_last(pending)
        if clock is not None:
            line[:periods, -1] = clock.numpy()[:, None]
        amplitudes = empty(real, periods, net.controls, batch)
        expect = empty(real, periods, step.observables, batch)
        net_tape = empty(real, periods, taping * blocks * net.tape_size)
        step_tape = empty(real, periods, taping * blocks * step.tape_size(substeps))
        work, wanted = step.work(backward=False), np.ones(lag, bool)
        with threads.deferred():
            for start, stop in _blocks(periods, lag):
                applied, taken = amplitudes[start:stop], line[lag + start : lag + stop]
                signals = Signals(line[start:stop], recalled, applied)
                net.forward(signals, _part(net_tape, start, stop, blocks))
                given, means = noise[start * substeps : stop * substeps], expect[start:stop]
                flow = Flow(rows, applied, given, taken, means, wanted, step.no_states)
                tape = _part(step_tape, start, stop, blocks)
                step.code.forward(step.problem, flow, False, tape, work)
        if taping:
            kept = (torch.from_numpy(part) for part in (amplitudes, net_tape, step_tape))
            ctx.save_for_backward(*kept, *network)
            ctx.step, ctx.hook = step, hook
        return step.states(rows), *map(batch_first, (recalled, line, amplitudes, expect))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad_state: Tensor, *grad_outputs: Tensor) -> Any:
        saved, step = ctx.saved_tensors, ctx.step
        amplitudes, net_tape, step_tape = (tensor.numpy() for tensor in saved[:3])
        grad_memory, grad_line, grad_amplitudes, grad_expect = map(batch_last, grad_outputs)
        grad_rows, grad_memory, grad_line = (
            step.rows(grad_state),
            grad_memory.copy(),
            grad_line.copy(),
        )
        periods, lag, blocks = len(amplitudes), len(grad_line) - len(amplitudes), step.blocks
        net = NetworkKernel(saved[3:], step.batch, lag, backward=True)
        work, grad_values = step.work(backward=True), step.value_gradients(ctx.needs_input_grad[4])
        grad_amplitudes, wanted, totals = (
            grad_amplitudes.copy(),
            np.ones(lag, bool),
            grad_values.numpy(),
        )
        with contextlib.nullcontext() if ctx.hook else threads.deferred():
            for start, stop in reversed(_blocks(periods, lag)):
                applied, grad_applied = amplitudes[start:stop], grad_amplitudes[start:stop]
                outputs = (grad_line[lag + start : lag + stop], grad_expect[start:stop])
                flow = Flow(
                    grad_rows, grad_applied, grad_line[:0], *outputs, wanted, step.no_states
                )
                tape = _part(step_tape, start, stop, blocks)
                step.code.backward(step.problem, applied, flow, totals, False, tape, work)
                if ctx.hook:
                    ctx.hook(grad_applied)
                signals = Signals(grad_line[start:stop], grad_memory, grad_applied)
                net.backward(applied, signals, _part(net_tape, start, stop, blocks))
        grad_given = (
            step.states(grad_rows),
            batch_first(grad_memory),
            batch_first(grad_line[:lag]),
        )
        return *grad_given, None, step.summed(grad_values), None, None, None, None, *net.gradients()


def closed_loop(
    controller: nn.Module,
    network: Sequence[Tensor],
    solver: Solver,
    deadline: int | None = None,
) -> CompiledLoop | None:
    """The loop of a network, unless the user has altered its controller.

    With a `deadline` the network's last input is the clock, which travels as one more column of
    the delay line. Only the traced kernel leaves room for it.
    """
    if is_altered(controller) or not isinstance(solver, CompiledSolver | TracedSolver):
        return None
    if isinstance(solver, CompiledSolver) and (deadline or solver.model.counted):
        return None
    return NetworkLoop(network, solver, deadline)


def clock_input(done: Tensor, periods: int, deadline: int) -> Tensor:
    """For the next periods, [..., period]: it runs from −1 at the start to 1 at the deadline."""
    counts = done + torch.arange(periods, dtype=done.dtype, device=done.device)
    return counts.clamp(max=deadline) * (2 / deadline) - 1


@dataclass(frozen=True)
class NetworkLoop:
    network: Sequence[Tensor]
    solver: CompiledSolver | TracedSolver
    deadline: int | None
    hook: GradientHook | None = None

    def __call__(self, carry: Carry, inputs: Tensor) -> tuple[Carry, Advance, Tensor]:
        """Run the periods that `inputs` covers: the new carry, the results, and the amplitudes."""
        network, solver, deadline, hook = self.network, self.solver, self.deadline, self.hook
        assert carry.pending is not None
        real, periods = solver.model.real, inputs.shape[1] // solver.model.substeps
        memory, pending, clock = carry.memory.to(real), carry.pending, None
        batch, lag, records = pending.shape
        assert len(carry.state) == len(inputs) == batch  # kernels check no bounds
        if deadline:
            memory, done = memory[:, :-1], memory[:, -1:].detach()
            pending, clock = (
                nn.functional.pad(pending, (0, 1)),
                clock_input(done[0], periods, deadline),
            )
        given = [*(padded(t, real) for t in (carry.state, memory, pending, inputs)), solver.values]
        taping = needs_gradient(*given, *network)
        results = _ClosedLoop.apply(*given, clock, solver.kernel(batch), taping, hook, *network)
        state, memory, line, amplitudes, expect = trimmed(results, batch)
        if deadline:
            memory, line = (
                torch.cat([memory, (done + periods).clamp(max=deadline)], 1),
                line[..., :records],
            )
        advance = solver.results(state, line[:, lag:], expect)
        return Carry(state, memory, line[:, -lag:]), advance, amplitudes
