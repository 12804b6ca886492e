"""The filter's step, its law and the system's step, alternating inside one torch function.

This is the sampled loop without autograd's cost for each block. The filter replays the samples in
flight, under the amplitudes that it applied m + 1 periods ago; it never reads the system's state.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbctrl.controllers.filter.law import FilterLaw
from dbctrl.controllers.filter.quantum import Belief, QuantumFilter
from dbctrl.loop.run import Carry
from dbctrl.solvers.base import Advance
from dbctrl.solvers.compiled.networks.filter_calls import LawKernel
from dbctrl.solvers.compiled.networks.filter_law import Signals, Span
from dbctrl.solvers.compiled.networks.wiring import subdivide, subdivide_backward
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


class _Stepper:
    """A step kernel over the blocks of one pass, forward or backward, with the whole run's tape."""

    def __init__(
        self,
        kernel: StepKernel | TracedKernel,
        states: Tensor,
        tape: np.ndarray,
        replaying: bool,
        backward: bool,
    ) -> None:
        self.kernel, self.rows, self.tape, self.replaying = (
            kernel,
            kernel.rows(states),
            tape,
            replaying,
        )
        self.substeps, self.wanted = kernel.problem.substeps, np.ones(len(tape), bool)
        self.work, self.no_values = kernel.work(backward), kernel.value_gradients(False).numpy()

    def _call(self, periods: slice, arrays: tuple[np.ndarray, ...]) -> tuple[Flow, np.ndarray]:
        tape, kernel = self.tape[periods], self.kernel
        coefficients, inputs, signal, expect = arrays
        flow = Flow(
            self.rows, coefficients, inputs, signal, expect, self.wanted[periods], kernel.no_states
        )
        return flow, tape.reshape(kernel.blocks, tape.size // kernel.blocks)

    def forward(self, periods: slice, *arrays: np.ndarray) -> None:
        flow, tape = self._call(periods, arrays)
        self.kernel.code.forward(self.kernel.problem, flow, self.replaying, tape, self.work)

    def backward(self, periods: slice, applied: np.ndarray, *gradients: np.ndarray) -> None:
        (flow, tape), code, problem = (
            self._call(periods, gradients),
            self.kernel.code,
            self.kernel.problem,
        )
        code.backward(problem, applied, flow, self.no_values, self.replaying, tape, self.work)


class _Kernels(NamedTuple):
    system: StepKernel | TracedKernel
    tracker: StepKernel | TracedKernel
    law: LawKernel
    start: Tensor  # the coordinates of the filter's state before its first sample
    taping: bool


class _Block(NamedTuple):
    """The rows of up to m + 1 periods. The filter may expect another m than the loop has."""

    periods: slice
    queued: slice  # the same in the filter's queue, which begins m + 1 periods earlier
    taken: slice  # and in the delay line
    heard: slice  # of those two arrays: the periods whose samples arrive, but none before time 0
    within: slice  # `heard`, counted from the block's start
    length: int  # of `heard`


def _blocks(law: LawKernel, lag: int) -> Iterator[_Block]:
    queue, periods = law.window.delay + 1, law.span.stop
    for start in range(0, periods, min(lag, queue)):
        stop = min(start + min(lag, queue), periods)
        first = min(max(start, law.window.first_row), stop)
        heard = (slice(first, stop), slice(first - start, stop - start), stop - first)
        now, queued, taken = (slice(start + k, stop + k) for k in (0, queue, lag))
        yield _Block(now, queued, taken, *heard)


class _FilterLoop(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        state: Tensor,
        estimate: Tensor,
        queue: Tensor,
        pending: Tensor,
        noise: Tensor,
        kernels: _Kernels,
        *weights: Tensor,
    ) -> tuple[Tensor, ...]:
        law, (batch, lag, records), normals = kernels.law, pending.shape, batch_last(noise)
        real, periods = law.real, law.span.stop
        sizes = (k.blocks * k.tape_size(k.problem.substeps) for k in kernels[:2])
        tapes = [empty(real, periods, kernels.taping * size) for size in sizes]
        system = _Stepper(kernels.system, state, tapes[0], replaying=False, backward=False)
        tracker = _Stepper(kernels.tracker, estimate, tapes[1], replaying=True, backward=False)
        line, states = (
            empty(real, lag + periods, records, batch),
            empty(real, lag, law.entries, batch),
        )
        line[:lag], states[:] = batch_last(pending), kernels.start.numpy()[:, None]
        signals, means = (
            law.signals(states, line, batch_last(queue)),
            empty(real, lag, records, batch),
        )
        applied, parts = signals.applied, empty(real, lag * tracker.substeps, records, batch)
        expect = empty(real, periods, kernels.system.observables, batch)
        with threads.deferred():
            for now, queued, taken, heard, within, count in _blocks(law, lag):
                if count:
                    steps = line[heard]
                    if tracker.substeps > 1:
                        steps = parts[: count * tracker.substeps]
                        subdivide(steps, line[heard], law.work)
                    tracker.forward(heard, applied[heard], steps, means[:count], states[within])
                law.forward(signals, now.start, now.stop)
                steps = normals[now.start * system.substeps : now.stop * system.substeps]
                system.forward(now, applied[queued], steps, line[taken], expect[now])
        ctx.save_for_backward(*map(torch.from_numpy, tapes), *law.release())
        ctx.kernels, ctx.signals = kernels, signals
        ends = (kernels.system.states(system.rows), kernels.tracker.states(tracker.rows))
        return *ends, batch_first(applied), batch_first(line), batch_first(expect)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(
        ctx: Any, grad_state: Tensor, grad_estimate: Tensor, *grad_outputs: Tensor
    ) -> tuple[Tensor | None, ...]:
        kernels, signals, tapes = ctx.kernels, ctx.signals, ctx.saved_tensors
        system = _Stepper(kernels.system, grad_state, tapes[0].numpy(), False, backward=True)
        tracker = _Stepper(kernels.tracker, grad_estimate, tapes[1].numpy(), True, backward=True)
        grad_applied, grad_line, grad_expect = (batch_last(part).copy() for part in grad_outputs)
        law, lag, applied = kernels.law, len(signals.states), signals.applied
        grad_states, grad_means = np.empty_like(signals.states), np.zeros_like(grad_line[:lag])
        grads = Signals(grad_states, grad_line, grad_applied, np.zeros_like(signals.commands))
        grad_parts = empty(law.real, lag * tracker.substeps, *grad_line.shape[1:])
        law.begin_backward(tapes[2:])
        with threads.deferred():
            for now, queued, taken, heard, within, count in reversed([*_blocks(law, lag)]):
                outputs = (grad_line[:0], grad_line[taken], grad_expect[now])
                system.backward(now, applied[queued], grad_applied[queued], *outputs)
                law.backward(signals, grads, now.start, now.stop)
                if count:
                    steps = grad_parts[: count * tracker.substeps]
                    outputs = (steps, grad_means[:count], grad_states[within])
                    tracker.backward(heard, applied[heard], grad_applied[heard], *outputs)
                    subdivide_backward(steps, grad_line[heard], law.work)
        starts = (kernels.system.states(system.rows), kernels.tracker.states(tracker.rows))
        lines = (batch_first(grad_applied[: law.window.delay + 1]), batch_first(grad_line[:lag]))
        return *starts, *lines, None, None, *law.gradients()


def run_loop(
    tracker: QuantumFilter,
    law: FilterLaw,
    solver: CompiledSolver | TracedSolver,
    carry: Carry,
    noise: Tensor,
) -> tuple[Carry, Advance, Tensor]:
    """Run the periods that `noise` covers: the new carry, the results, and the amplitudes."""
    assert carry.pending is not None
    (batch, lag, _), real = carry.pending.shape, solver.model.real
    sizes = (noise.shape[2], len(solver.model.generators))  # kernels check no bounds
    assert len(carry.state) == len(noise) == batch and sizes == (
        len(law.input_scale),
        law.scales.shape[1],
    )
    belief, periods = tracker.unpack(carry.memory.to(real)), noise.shape[1] // solver.model.substeps
    given = [
        padded(t, real) for t in (carry.state, belief.state, belief.queue, carry.pending, noise)
    ]
    taping, own = needs_gradient(*given, *law), tracker.solver(real, fused=True)
    assert isinstance(own, CompiledSolver | TracedSolver)
    span, window = (
        Span(0, periods, belief.elapsed, 0.0, True),
        tracker.window(real, belief.elapsed, periods),
    )
    steering, start = (
        LawKernel(law, window, len(given[0]), span, taping),
        tracker.coordinates(tracker.start),
    )
    kernels = _Kernels(solver.kernel(batch), own.kernel(batch), steering, start[0], taping)
    state, estimate, applied, line, expect = trimmed(
        _FilterLoop.apply(*given, kernels, *law), batch
    )
    memory = tracker.pack(
        Belief(estimate, applied[:, periods:], belief.detected, belief.elapsed + periods)
    )
    return (
        Carry(state, memory, line[:, -lag:]),
        solver.results(state, line[:, lag:], expect),
        applied[:, -periods:],
    )
