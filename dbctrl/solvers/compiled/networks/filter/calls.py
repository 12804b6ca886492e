"""A controller on a filter through its compiled kernel, as a differentiable torch function."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbctrl.solvers.compiled.networks.filter import prediction, steering
from dbctrl.solvers.compiled.networks.filter.prediction import Frames, Window
from dbctrl.solvers.compiled.networks.filter.steering import Law, Signals, Span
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
from dbctrl.solvers.compiled.step.tables import entry_dtype

_TOLERANCES = {torch.float32: 1e-6, torch.float64: 1e-13}
_GRADIENT_TOLERANCE = 100  # times that: a gradient's errors do not build up


def pack_window(
    terms: Tensor,
    dissipation: Tensor,
    edges: Sequence[int],
    spans: Sequence[float],
    slots: int,
    period: float,
    real: torch.dtype,
) -> Window:
    """The tables of a `Predictor`. Its `drives` and `first_row` are left to each call."""
    d, kind = terms.shape[1], f"f{real.itemsize}"
    matrices = array(terms.transpose(0, 1))
    rows, which, columns = matrices.nonzero()
    entries = np.zeros(len(rows), entry_dtype(np.dtype(kind)))
    entries["row"], entries["column"], entries["term"] = rows, columns, which
    entries["value"] = matrices[rows, which, columns]
    present = np.stack([np.ones((d, d), bool), (matrices != 0).any(1)])
    patterns = np.concatenate([present.sum(2)[..., None], np.argsort(~present, kind="stable")], 2)
    maps = array(dissipation)
    ends = np.cumsum((maps != 0).sum(2)).reshape(maps.shape[:2])
    firsts = np.concatenate([[0], ends[:-1, -1]])[: len(maps), None]
    return Window(
        delay=edges[-1],
        slots=slots,
        step=period / slots,
        tolerance=_TOLERANCES[real],
        hamiltonian=entries,
        patterns=patterns.astype(np.uint32),
        edges=np.array(edges, np.int64),
        spans=np.array(spans, np.float64),
        starts=np.concatenate([firsts, ends], 1).astype(np.uint32),
        columns=maps.nonzero()[2].astype(np.uint32),
        values=maps[maps != 0].astype(kind),
        drives=np.zeros((0, 0), kind),
        first_row=0,
    )


class LawKernel:
    """The kernel for one law, batch and run of periods, on arrays as `Signals` describes.

    Periods go forward in order, in calls of any length, and then backward in reverse.
    """

    def __init__(self, law: Sequence[Tensor], window: Window, batch: int, span: Span, taping: bool):
        self.real, self.window, self.span, self.batch = law[0].dtype, window, span, batch
        self.lanes, periods = lanes(self.real), span.stop
        tuning = padded(law[-1], self.real)[:batch] if len(law[-1]) > 1 else law[-1]
        self.law = Law._make([*map(array, law[:-1]), batch_last(tuning.expand(batch, -1))])
        self.size, self.controls = len(self.law.hidden_bias), self.law.scales.shape[1]
        d, inputs, blocks = window.patterns.shape[1], len(self.law.input_scale), batch // self.lanes
        self.entries, kept = d * d, periods if taping else 1
        packs = steering.tape_packs(self.size, inputs, self.controls, d)
        self.tape = empty(self.real, blocks, kept, packs * self.lanes)
        matrix, delayed = self.entries * self.lanes, window.delay > 0
        frames = (window.delay + kept + 1) * window.slots + 1
        self.frames = Frames(
            empty(self.real, blocks, delayed * frames * 2 * matrix),
            empty(self.real, blocks, kept * len(window.starts) * matrix),
            empty(self.real, blocks, taping * window.delay * matrix),
            frames,
            kept,
        )
        terms = 1 + window.drives.shape[1] + self.controls
        packs = 2 * (inputs + 1) + self.entries + prediction.work_packs(d, terms)
        self.work = empty(self.real, workers(batch, self.real), packs * self.lanes)

    def queue(self, known: np.ndarray, length: int) -> np.ndarray:
        """Room for a queue of this length and for each period. It begins as `known`."""
        applied = empty(self.real, length + self.span.stop, self.controls, self.batch)
        applied[: len(known)] = known
        return applied

    def signals(self, states: np.ndarray, inputs: np.ndarray, applied: np.ndarray) -> Signals:
        """With as much of the queue as its window reads."""
        commands = empty(self.real, self.span.stop, self.controls, self.batch)
        return Signals(states, inputs, applied[-len(commands) - self.window.delay - 1 :], commands)

    def forward(self, signals: Signals, start: int, stop: int) -> None:
        span = Span(start, stop, *self.span[2:])
        steering.forward(self.law, self.window, self.frames, signals, span, self.tape, self.work)

    def release(self) -> list[Tensor]:
        """Hand the tapes over, so that autograd can free them or compute them again."""
        tapes = [torch.from_numpy(part) for part in (self.tape, *self.frames[:2])]
        self.frames = self.frames._replace(frames=None, rotated=None)
        del self.tape
        return tapes

    def begin_backward(self, tapes: Sequence[Tensor]) -> None:
        self.tape, frames, rotated = (part.numpy() for part in tapes)
        self.frames = self.frames._replace(frames=frames, rotated=rotated)
        matrices = ("readout", "hidden_weight", "head_weight")
        self.adjoint = self.law._replace(**{m: getattr(self.law, m).T.copy() for m in matrices})
        size = self.tape.shape[2] - self.entries * self.lanes
        self.deltas = empty(self.real, *self.tape.shape[:2], size)
        self.rougher = self.window._replace(tolerance=_GRADIENT_TOLERANCE * self.window.tolerance)
        self.frames.torques[:] = 0

    def backward(self, signals: Signals, gradients: Signals, start: int, stop: int) -> None:
        span, tapes = Span(start, stop, *self.span[2:]), (self.tape, self.deltas)
        given = (self.adjoint, self.rougher, self.frames, (signals, gradients), span)
        steering.backward(*given, tapes, self.work)

    def gradients(self) -> list[Tensor | None]:
        """Of each tensor of the law. The rule's own rows and numbers are not learned."""
        size, learned, rows = self.size, self.size + self.controls, len(self.law.readout)
        if self.law.scales[steering.IS_PHASE].any():
            learned += 1 + self.controls  # a phase's slope row is its cosine
        tape, deltas = (
            torch.from_numpy(part).unflatten(2, (-1, self.lanes)).permute(2, 1, 0, 3)
            for part in (self.tape, self.deltas)
        )
        first, second, outputs = (
            part.flatten(1)
            for part in (deltas[:learned], deltas[rows : rows + size], deltas[rows + size :])
        )
        readout, biases = (torch.zeros_like(torch.from_numpy(part)) for part in self.law[:2])
        readout[:learned] = first @ tape[-self.entries :].flatten(1).T
        places = (torch.arange(self.span.stop) + self.span.elapsed).clamp(max=len(biases) - 1)
        biases[:, :learned].index_add_(0, places, first.view(learned, len(places), -1).sum(2).T)
        hidden = second @ tape[:size].flatten(1).T
        head = outputs @ tape[rows : rows + size].flatten(1).T
        del self.deltas
        self.release()
        return [readout, biases, hidden, second.sum(1), head, outputs.sum(1), None, None, None]


class _Steer(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, states: Tensor, inputs: Tensor, queue: Tensor, kernel: LawKernel, *law: Tensor
    ) -> tuple[Tensor, Tensor]:
        applied = kernel.queue(batch_last(queue), kernel.window.delay + 1)
        signals = kernel.signals(batch_last(states), batch_last(inputs), applied)
        kernel.forward(signals, 0, states.shape[1])
        ctx.save_for_backward(*kernel.release())
        ctx.queued = queue.shape[1]
        ctx.kernel, ctx.signals = kernel, signals._replace(states=signals.states[:0])
        return batch_first(signals.commands), batch_first(signals.applied.copy())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(
        ctx: Any, grad_commands: Tensor, grad_applied: Tensor
    ) -> tuple[Tensor | None, ...]:
        kernel, signals, periods = ctx.kernel, ctx.signals, grad_commands.shape[1]
        grads = Signals(
            empty(kernel.real, periods, kernel.entries, kernel.batch),
            np.zeros_like(signals.inputs),
            batch_last(grad_applied).copy(),
            batch_last(grad_commands),
        )
        kernel.begin_backward(ctx.saved_tensors)
        kernel.backward(signals, grads, 0, periods)
        given = map(batch_first, (grads.states, grads.inputs, grads.applied[: ctx.queued]))
        return *given, None, *kernel.gradients()


def fused_steering(
    law: Sequence[Tensor], window: Window, span: Span, states: Tensor, inputs: Tensor, queue: Tensor
) -> list[Tensor]:
    """The commands of some periods, and the queue with what they add to it."""
    real = law[0].dtype
    given = [padded(tensor, real) for tensor in (states, inputs, queue)]
    kernel = LawKernel(law, window, len(given[0]), span, needs_gradient(*given, *law))
    return trimmed(_Steer.apply(*given, kernel, *law), len(states))
