"""Noticing when a user's function cuts a tensor off from its gradient, as `math.cos` does."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node, get_gradient_edge
from torch.overrides import TorchFunctionMode

_TO_NUMBER = {"__float__", "__complex__", "item", "tolist"}
_COPYING = {"tensor", "as_tensor", "asarray"}
_STEPWISE = {"lt", "le", "gt", "ge", "__lt__", "__le__", "__gt__", "__ge__", "__int__"}


class GradientWatch(TorchFunctionMode):
    """Records what is done to tensors that need gradients. `detach` is taken as meant."""

    def __init__(self) -> None:
        super().__init__()
        self.converted = False
        self.compared: list[Tensor] = []

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name in _TO_NUMBER and args[0].requires_grad:
            self.converted = True
            return func(args[0].detach())  # spares the user torch's own, vaguer warning
        result = func(*args, **(kwargs or {}))
        if name in _COPYING and not result.requires_grad:
            self.converted |= any(True for _ in _live(args))
        elif name in _STEPWISE:
            self.compared += _live(args)
        return result

    def loss(self, result: Tensor) -> str | None:
        """How a gradient was lost on the way to `result`, if one was."""
        if self.converted:
            return (
                "turns a tensor that needs a gradient into a plain number, as math.cos, float and "
                "torch.tensor do, so that gradient is lost; use torch's functions"
            )
        if self.compared and _leaves(self.compared) - _leaves(_live([result])):
            return (
                "uses a tensor that needs a gradient only in a comparison, so that gradient is "
                "lost; smooth the edge with torch.sigmoid"
            )
        return None


def _live(values: Iterable[Tensor | Sequence[Tensor]]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, list | tuple):
            yield from _live(value)
        elif isinstance(value, torch.Tensor) and value.requires_grad:
            yield value


def _leaves(tensors: Iterable[Tensor]) -> set[int]:
    """The identities of the tensors that these were computed from."""
    waiting = [get_gradient_edge(tensor).node for tensor in tensors]
    visited: set[Node] = set()
    while waiting:
        if (node := waiting.pop()) not in visited:
            visited.add(node)
            waiting += [earlier for earlier, _ in node.next_functions if earlier is not None]
    return {id(node.variable) for node in visited if hasattr(node, "variable")}
