"""The filter's step, its law and the system's step, alternating inside one torch function.

This is the sampled loop without autograd's cost for each block. The filter replays the samples in
flight, under the amplitudes that it applied m + 1 periods ago; it never reads the system's state.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbctrl.controllers.compiled_loop import Taped
from dbctrl.controllers.filter.law import FilterLaw
from dbctrl.controllers.filter.quantum import Belief, QuantumFilter
from dbctrl.controllers.wiring import to_coefficients, to_inputs, to_steps
from dbctrl.detection.base import Detection
from dbctrl.detection.kinds import detections
from dbctrl.loop.run import Carry
from dbctrl.solvers.base import Advance, Block, Solver
from dbctrl.solvers.compiled.kernel import PeriodKernel
from dbctrl.solvers.compiled.networks.filter import prediction
from dbctrl.solvers.compiled.networks.filter.calls import LawKernel
from dbctrl.solvers.compiled.networks.filter.steering import Span
from dbctrl.solvers.compiled.simd import threads
from dbctrl.solvers.compiled.simd.tensors import (
    batch_first,
    batch_last,
    empty,
    needs_gradient,
    padded,
    trimmed,
)


class _Kernels(NamedTuple):
    system: PeriodKernel
    tracker: PeriodKernel
    law: LawKernel
    start: Tensor  # the coordinates of the filter's state before its first sample
    detections: Sequence[Detection]  # that encode the law's inputs, if any do
    first_period: int
    taping: bool
    queue: int  # the filter's m + 1
    mean: PeriodKernel | None  # that crosses the delay, unless the law's own kernel does


class _MeanSteps:
    """From the filter's coordinates to those of its prediction, or back for their gradients."""

    def __init__(self, kernels: _Kernels, tape: np.ndarray, backward: bool) -> None:
        kernel, law = kernels.mean, kernels.law
        assert kernel is not None
        self.delay, self.elapsed, self.work = kernels.queue - 1, law.span.elapsed, law.work
        room = torch.empty(batch := kernel.batch, law.entries, dtype=law.real.to_complex())
        self.steps = Taped(kernel, room, 0, tape, backward)
        self.result = empty(law.real, 1, law.entries, batch)
        self.no_values = kernel.value_gradients(False).numpy()
        # Nothing is read, so the inputs are 0, and so are the gradients of all but the state.
        rows = (self.delay * kernel.steps, self.delay, self.delay)
        widths = (kernel.columns, kernel.columns, kernel.observables)
        self.arrays = [
            np.zeros((*shape, batch), self.result.dtype) for shape in zip(rows, widths, strict=True)
        ]

    def __call__(
        self, period: int, source: np.ndarray, target: np.ndarray, *applied: np.ndarray
    ) -> None:
        """`applied` are the amplitudes, and in the backward pass their gradients too."""
        prediction.to_rows(self.steps.rows, source, self.work)
        if count := min(self.delay, self.elapsed + period):
            stop, end = (period + 1) * self.delay, period + 1 + self.delay
            self.steps.first = self.elapsed + period - stop
            given = [part[end - count : end] for part in applied]
            arrays = [part[: len(part) // self.delay * count] for part in self.arrays]
            rows = slice(stop - count, stop)
            if given[1:]:
                self.steps.backward(rows, given[0], self.no_values, given[1], *arrays)
            else:
                self.steps.forward(rows, given[0], *arrays)
        prediction.from_rows(target, self.steps.rows, self.work)


class _Block(NamedTuple):
    """The rows of up to m + 1 periods. The filter may expect another m than the loop has."""

    periods: slice
    taken: slice  # the same in the delay line
    heard: slice  # of that and the filter's queue: those whose samples arrive, from time 0 on
    within: slice  # `heard`, counted from the block's start
    length: int  # of `heard`


def _blocks(kernels: _Kernels, lag: int) -> Iterator[_Block]:
    law = kernels.law
    length, periods = min(lag, kernels.queue), law.span.stop
    for start in range(0, periods, length):
        stop = min(start + length, periods)
        first = min(max(start, law.window.first_row), stop)
        heard = (slice(first, stop), slice(first - start, stop - start), stop - first)
        yield _Block(slice(start, stop), slice(start + lag, stop + lag), *heard)


class _FilterLoop(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        state: Tensor,
        estimate: Tensor,
        queue: Tensor,
        pending: Tensor,
        drives: Tensor,
        noise: Tensor,
        kernels: _Kernels,
        *weights: Tensor,
    ) -> tuple[Tensor, ...]:
        law, (batch, lag, records), normals = kernels.law, pending.shape, batch_last(noise)
        real, periods, work = law.real, law.span.stop, law.work
        tapes = [Taped.room(kernel, periods, kernels.taping) for kernel in kernels[:2]]
        system, tracker = _passes(kernels, (state, estimate), tapes, backward=False)
        line, means = (empty(real, rows, records, batch) for rows in (lag + periods, lag))
        states = empty(real, lag, law.entries, batch)
        line[:lag], states[:] = batch_last(pending), kernels.start.numpy()[:, None]
        seen = to_inputs(line, pending, kernels.detections)
        mean = None
        if kernels.mean:
            tapes.append(Taped.room(kernels.mean, periods * (kernels.queue - 1), kernels.taping))
            mean = _MeanSteps(kernels, tapes[-1], backward=False)
        applied, steps = law.queue(batch_last(queue), kernels.queue), kernels.system.steps
        signals = law.signals(mean.result if mean else states, seen.target, applied)
        driven = to_coefficients(applied[kernels.queue :], drives)
        shared = to_steps(line, pending, kernels.tracker.steps)
        expect = empty(real, periods, kernels.system.observables, batch)
        with threads.deferred():
            for now, taken, heard, within, count in _blocks(kernels, lag):
                if count:
                    given = (applied[heard], shared.forward(heard, work))
                    tracker.forward(heard, *given, means[:count], states[within])
                seen.forward(now, work)
                if mean:
                    for k in range(now.start, now.stop):
                        mean(k, states[k - now.start :], mean.result, applied)
                        law.forward(signals, k, k + 1)
                else:
                    law.forward(signals, now.start, now.stop)
                given = (driven.forward(now, work), normals[now.start * steps : now.stop * steps])
                system.forward(now, *given, line[taken], expect[now])
        ctx.save_for_backward(*law.release(), *map(torch.from_numpy, tapes))
        ctx.kernels, ctx.signals, ctx.links = kernels, signals, (seen, driven, states, applied)
        return system.states, tracker.states, *map(batch_first, (applied, line, expect))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(
        ctx: Any, grad_state: Tensor, grad_estimate: Tensor, *grad_outputs: Tensor
    ) -> tuple[Tensor | None, ...]:
        kernels, signals, tapes = ctx.kernels, ctx.signals, ctx.saved_tensors
        own = [tape.numpy() for tape in tapes[3:]]
        system, tracker = _passes(kernels, (grad_state, grad_estimate), own, backward=True)
        grad_applied, grad_line, grad_expect = (batch_last(part).copy() for part in grad_outputs)
        (seen, driven, states, applied), law, queue = ctx.links, kernels.law, kernels.queue
        lag, work = len(states), law.work
        mean = _MeanSteps(kernels, own[-1], backward=True) if kernels.mean else None
        grad_seen, grad_driven = seen.gradient(grad_line), driven.gradient(grad_applied[queue:])
        # A step sets its inputs' gradient, so that cannot be the line's own, which is a sum.
        grad_shared = to_steps(grad_line, grad_outputs[1], kernels.tracker.steps, apart=True)
        grad_states, grad_means = np.empty_like(states), np.zeros_like(grad_line[:lag])
        grads = law.signals(mean.result if mean else grad_states, grad_seen.target, grad_applied)
        grads.commands[:], none = 0, grad_line[:0]
        no_values = kernels.system.value_gradients(False).numpy()
        law.begin_backward(tapes[:3])
        with threads.deferred():
            for now, taken, heard, within, count in reversed([*_blocks(kernels, lag)]):
                outputs = (grad_driven.rows(now), none, grad_line[taken], grad_expect[now])
                system.backward(now, driven.rows(now), no_values, *outputs)
                grad_driven.backward(now, work)
                if mean:
                    for k in reversed(range(now.start, now.stop)):
                        law.backward(signals, grads, k, k + 1)
                        mean(k, mean.result, grad_states[k - now.start :], applied, grad_applied)
                else:
                    law.backward(signals, grads, now.start, now.stop)
                grad_seen.backward(now, work)
                if count:
                    given = (grad_applied[heard], grad_shared.rows(heard))
                    outputs = (*given, grad_means[:count], grad_states[within])
                    tracker.backward(heard, applied[heard], no_values, *outputs)
                    grad_shared.backward(heard, work)
        lines = (batch_first(grad_applied[:queue]), batch_first(grad_line[:lag]))
        grad_drives = batch_first(grad_driven.target[:, : -law.controls])
        driving = grad_drives if ctx.needs_input_grad[4] else None
        return system.states, tracker.states, *lines, driving, None, None, *law.gradients()


def _passes(
    kernels: _Kernels, states: Sequence[Tensor], tapes: Sequence[np.ndarray], backward: bool
) -> tuple[Taped, Taped]:
    """Of the system, and of the filter, which is m + 1 periods behind."""
    behind = kernels.law.span.elapsed - kernels.queue
    return (
        Taped(kernels.system, states[0], kernels.first_period, tapes[0], backward),
        Taped(kernels.tracker, states[1], behind, tapes[1], backward),
    )


def run_loop(
    tracker: QuantumFilter, law: FilterLaw, solver: Solver, carry: Carry, block: Block
) -> tuple[Carry, Advance, Tensor]:
    assert carry.pending is not None
    (batch, lag, width), real = carry.pending.shape, solver.model.real
    encoded = (
        detections(tracker.system, tracker.plant.period) if len(law.input_scale) > width else []
    )
    inputs = sum(detection.width for detection in encoded) or width
    assert len(carry.state) == len(block.inputs) == batch  # kernels check no bounds
    assert (inputs, len(solver.model.centres)) == (len(law.input_scale), law.scales.shape[1])
    belief = tracker.unpack(carry.memory.to(real))
    periods = block.inputs.shape[1] // solver.model.steps
    given = [padded(t, real) for t in (carry.state, *belief[:2], carry.pending, *block[:2])]
    taping, own = needs_gradient(*given, *law), tracker.stepper(real, fused=True).solver
    window = tracker.window(real, belief.elapsed, periods)
    span = Span(0, periods, belief.elapsed, 0.0, True)
    steering = LawKernel(law, window, len(given[0]), span, taping)
    start = tracker.coordinates(tracker.start)[0]
    mean = (
        tracker.stepper(real, True, purpose="mean").solver.kernel(batch) if tracker.ahead else None
    )
    steps = (solver.kernel(batch), own.kernel(batch))
    kernels = _Kernels(
        *steps, steering, start, encoded, block.first_period, taping, tracker.queue, mean
    )
    state, estimate, applied, line, expect = trimmed(
        _FilterLoop.apply(*given, kernels, *law), batch
    )
    after = Belief(estimate, applied[:, periods:], belief.detected, belief.elapsed + periods)
    advance = solver.results(state, line[:, lag:], expect)
    return Carry(state, tracker.pack(after), line[:, -lag:]), advance, applied[:, -periods:]
