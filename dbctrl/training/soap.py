"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbases of each layer's gradients.

A small recurrent network needs several times fewer steps with it, and its matrices are so small
that a step costs little more than Adam's.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from dbctrl.evaluation.descend import descend, trapezoid

_MOMENTUM, _MEMORY = 0.9, 0.99
_REFRESH = 10  # steps between eigendecompositions


class _Layer:
    """The weights and biases of one module with as many rows, side by side as one matrix."""

    def __init__(self, weights: list[nn.Parameter]) -> None:
        self.weights = weights
        self.widths = [weight[0].numel() for weight in weights]
        shape, like = (len(weights[0]), sum(self.widths)), weights[0].detach()
        self.mean, self.square = like.new_zeros(shape), like.new_zeros(shape)
        self.moments = [like.new_zeros(size, size) for size in shape]
        self.bases = [torch.eye(size).to(like) for size in shape]

    def direction(self, step: int) -> Tensor:
        parts = [torch.zeros_like(w) if w.grad is None else w.grad for w in self.weights]
        gradient = torch.cat([part.reshape(len(part), -1) for part in parts], 1)
        self.moments[0].lerp_(gradient @ gradient.T, 1 - _MEMORY)
        self.moments[1].lerp_(gradient.T @ gradient, 1 - _MEMORY)
        if step < _REFRESH or step % _REFRESH == 0:
            bases = [torch.linalg.eigh(m.double()).eigenvectors.to(m) for m in self.moments]
            rows, columns = (
                (new.T @ old).square() for new, old in zip(bases, self.bases, strict=True)
            )
            self.square, self.bases = rows @ self.square @ columns.T, bases
        left, right = self.bases
        self.mean.lerp_(gradient, 1 - _MOMENTUM)
        self.square.lerp_((left.T @ gradient @ right).square(), 1 - _MEMORY)
        mean = left.T @ self.mean @ right / (1 - _MOMENTUM**step)
        return left @ (mean / ((self.square / (1 - _MEMORY**step)).sqrt() + 1e-8)) @ right.T


class Soap(torch.optim.Optimizer):
    def __init__(self, network: nn.Module) -> None:
        groups: dict[tuple[nn.Module, int], list[nn.Parameter]] = {}
        for module in network.modules():
            for weight in module.parameters(recurse=False):
                if weight.numel() and weight.requires_grad:
                    groups.setdefault((module, len(weight)), []).append(weight)
        super().__init__([w for weights in groups.values() for w in weights], {"lr": 0.0})
        self.layers, self.taken = [_Layer(weights) for weights in groups.values()], 0

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        self.taken += 1
        for layer in self.layers:
            moves = layer.direction(self.taken).split(layer.widths, 1)
            for weight, move in zip(layer.weights, moves, strict=True):
                weight.sub_(move.reshape(weight.shape), alpha=self.param_groups[0]["lr"])


def soap_descent(
    network: nn.Module, loss: Callable[[int], Tensor], steps: int, rate: float
) -> Iterator[float]:
    return descend(Soap(network), loss, steps, trapezoid(rate, steps, rise=20, fall=2 / 3), clip=1)
