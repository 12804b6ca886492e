"""The recurrent policy through its compiled kernel, as a differentiable torch function."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbctrl.solvers.compiled.networks import gru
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


class NetworkKernel:
    """The kernel for one network and batch, on arrays laid out as `gru.Signals` describes.

    `network` holds the tensors of `gru.Network`; a call runs at most `periods` periods.
    """

    def __init__(
        self,
        network: Sequence[Tensor],
        batch: int,
        periods: int,
        backward: bool,
        linear: bool = False,
    ) -> None:
        arrays = [array(tensor.t() if backward else tensor) for tensor in network]
        self.net = gru.Network._make([*arrays, linear])
        self.real, self.lanes = network[0].dtype, lanes(network[0].dtype)
        self.hidden, self.channels = network[2].shape[1], network[0].shape[1]
        self.controls, self.blocks = len(network[-1]), batch // self.lanes
        sizes, count = (self.hidden, self.channels, self.controls), workers(batch, self.real)
        self.tape_size = gru.tape_packs(*sizes) * self.lanes  # for a block and a period
        self.work = empty(self.real, count, gru.work_packs(*sizes, periods) * self.lanes)
        if backward:
            self.shapes = [tuple(weight.shape) for weight in network[:6:2]]
            self.grad_weights = tuple(
                np.zeros(
                    (self.blocks, rows + 2, columns + -columns % self.lanes + self.lanes),
                    self.work.dtype,
                )
                for rows, columns in self.shapes
            )
            delta_size = (6 * self.hidden + self.shapes[2][0] + 2) * self.lanes
            self.deltas = empty(self.real, count, periods, delta_size)

    def forward(self, signals: gru.Signals, tape: np.ndarray) -> None:
        gru.forward(self.net, signals, tape, self.work)

    def backward(self, applied: np.ndarray, gradients: gru.Signals, tape: np.ndarray) -> None:
        tape = tape.reshape(self.blocks, len(applied), self.tape_size)
        gru.backward(self.net, applied, gradients, self.grad_weights, tape, self.deltas, self.work)

    def gradients(self) -> list[Tensor | None]:
        """Of each tensor of the network, summed over all backward calls."""
        found: list[Tensor | None] = []
        for shares, (rows, columns) in zip(self.grad_weights, self.shapes, strict=True):
            total = torch.from_numpy(shares.sum(0))[:rows]
            found += [total[:, :columns], total[:, -self.lanes]]
        return found + [None] * 4


class _Recurrent(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, samples: Tensor, memory: Tensor, taping: bool, *network: Tensor
    ) -> tuple[Tensor, Tensor]:
        batch, periods, _ = samples.shape
        kernel = NetworkKernel(network, batch, periods, backward=False)
        amplitudes = empty(kernel.real, periods, kernel.controls, batch)
        signals = gru.Signals(batch_last(samples), batch_last(memory).copy(), amplitudes)
        tape = empty(kernel.real, kernel.blocks, taping * periods * kernel.tape_size)
        kernel.forward(signals, tape)
        applied = batch_first(amplitudes)
        if taping:
            ctx.save_for_backward(torch.from_numpy(tape), applied, *network)
        return applied, batch_first(signals.memory)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad_amplitudes: Tensor, grad_memory: Tensor) -> Any:
        tape, applied, *network = ctx.saved_tensors
        batch, periods, _ = applied.shape
        kernel = NetworkKernel(network, batch, periods, backward=True)
        grad_samples = np.zeros((periods, kernel.channels, batch), kernel.work.dtype)
        grads = gru.Signals(
            grad_samples, batch_last(grad_memory).copy(), batch_last(grad_amplitudes)
        )
        kernel.backward(batch_last(applied), grads, tape.numpy())
        return batch_first(grads.samples), batch_first(grads.memory), None, *kernel.gradients()


def fused_recurrent(network: Sequence[Tensor], samples: Tensor, memory: Tensor) -> list[Tensor]:
    """`RecurrentPolicy.forward`."""
    real = network[0].dtype
    given = [padded(tensor.to(real), real) for tensor in (samples, memory)]
    results = _Recurrent.apply(*given, needs_gradient(*given, *network), *network)
    return trimmed(results, samples.shape[0])
