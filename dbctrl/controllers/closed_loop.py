"""The recurrent network and the Kraus step, alternating inside one torch function.

This is the sampled loop for the commonest cases, without autograd's cost for each block. The delay
line is one array: the samples in flight, followed by those that the periods produce.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dbctrl.loop.controller import CompiledLoop
from dbctrl.loop.run import Carry
from dbctrl.solvers.base import Advance, Solver
from dbctrl.solvers.compiled.gru import Signals
from dbctrl.solvers.compiled.layout import Flow
from dbctrl.solvers.compiled.network import NetworkKernel
from dbctrl.solvers.compiled.step import CompiledSolver, StepKernel
from dbctrl.solvers.compiled.tensors import (
    batch_first,
    batch_last,
    empty,
    needs_gradient,
    padded,
    trimmed,
)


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
        step: StepKernel,
        taping: bool,
        *network: Tensor,
    ) -> tuple[Tensor, ...]:
        (batch, lag, records), real, substeps = pending.shape, step.real, step.problem.substeps
        periods, blocks = inputs.shape[1] // substeps, step.blocks
        net = NetworkKernel(network, batch, lag, backward=False)
        rows, recalled, noise = step.rows(state), batch_last(memory).copy(), batch_last(inputs)
        line = empty(real, lag + periods, records, batch)
        line[:lag] = batch_last(pending)
        amplitudes = empty(real, periods, net.controls, batch)
        expect = empty(real, periods, step.observables, batch)
        net_tape = empty(real, periods, taping * blocks * net.tape_size)
        step_tape = empty(real, periods, taping * blocks * step.tape_size(substeps))
        work, wanted = step.work(backward=False), np.ones(lag, bool)
        for start, stop in _blocks(periods, lag):
            applied, taken = amplitudes[start:stop], line[lag + start : lag + stop]
            signals = Signals(line[start:stop], recalled, applied)
            net.forward(signals, _part(net_tape, start, stop, blocks))
            given = noise[start * substeps : stop * substeps]
            flow = Flow(rows, applied, given, taken, expect[start:stop], wanted)
            step.code.forward(
                step.problem, flow, False, _part(step_tape, start, stop, blocks), work
            )
        if taping:
            kept = (torch.from_numpy(part) for part in (amplitudes, net_tape, step_tape))
            ctx.save_for_backward(*kept, *network)
            ctx.step = step
        return step.states(rows), *map(batch_first, (recalled, line, amplitudes, expect))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, of_state: Tensor, *of_outputs: Tensor) -> Any:
        saved, step = ctx.saved_tensors, ctx.step
        amplitudes, net_tape, step_tape = (tensor.numpy() for tensor in saved[:3])
        of_memory, of_line, of_amplitudes, of_expect = map(batch_last, of_outputs)
        of_rows, of_memory, of_line = step.rows(of_state), of_memory.copy(), of_line.copy()
        periods, lag, blocks = len(amplitudes), len(of_line) - len(amplitudes), step.blocks
        net = NetworkKernel(saved[3:], step.batch, lag, backward=True)
        work, no_values = step.work(backward=True), step.value_gradients(False).numpy()
        room, wanted = empty(step.real, lag, net.controls, step.batch), np.ones(lag, bool)
        for start, stop in reversed(_blocks(periods, lag)):
            applied, of_applied = amplitudes[start:stop], room[: stop - start]
            of_taken = of_line[lag + start : lag + stop]
            flow = Flow(of_rows, of_applied, of_line[:0], of_taken, of_expect[start:stop], wanted)
            tape = _part(step_tape, start, stop, blocks)
            step.code.backward(step.problem, applied, flow, no_values, False, tape, work)
            of_applied += of_amplitudes[start:stop]
            signals = Signals(of_line[start:stop], of_memory, of_applied)
            net.backward(applied, signals, _part(net_tape, start, stop, blocks))
        of_given = (step.states(of_rows), batch_first(of_memory), batch_first(of_line[:lag]))
        return *of_given, None, None, None, *net.gradients()


def closed_loop(
    controller: nn.Module, kind: type[nn.Module], network: Sequence[Tensor], solver: Solver
) -> CompiledLoop | None:
    """The loop of a network, if the controller still acts as the class `kind` does."""
    altered = type(controller).forward is not kind.forward or controller._forward_hooks
    if altered or not isinstance(solver, CompiledSolver) or solver.values.requires_grad:
        return None
    return functools.partial(_run, network, solver)


def _run(
    network: Sequence[Tensor], solver: CompiledSolver, carry: Carry, inputs: Tensor
) -> tuple[Carry, Advance, Tensor]:
    """Run the periods that `inputs` covers: the new carry, the results, and the amplitudes."""
    assert carry.pending is not None
    batch, lag, _ = carry.pending.shape
    assert len(carry.state) == len(inputs) == batch  # kernels check no bounds
    real = solver.model.real
    given = [padded(t, real) for t in (carry.state, carry.memory.to(real), carry.pending, inputs)]
    taping = needs_gradient(*given, *network)
    results = _ClosedLoop.apply(*given, solver.kernel(batch), taping, *network)
    state, memory, line, amplitudes, expect = trimmed(results, batch)
    return Carry(state, memory, line[:, -lag:]), Advance(state, line[:, lag:], expect), amplitudes
