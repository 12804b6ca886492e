"""Any controller's memory as one row of numbers for each trajectory."""

import math
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_structure, tree_unflatten

from dbctrl.errors import InputError


class Packing:
    """For a memory of tensors in any nesting, each with a batch axis anywhere."""

    def __init__(self, controller: Any) -> None:
        self.single = controller.initial_state(1)  # its structure, which torch dislikes copying
        self.parts = tree_leaves(self.single)
        pairs = zip(self.parts, tree_leaves(controller.initial_state(2)), strict=True)
        self.axes = {k: _batch_axis(*pair) for k, pair in enumerate(pairs) if pair[0] is not None}
        self.shapes = [self.parts[k].movedim(axis, 0).shape[1:] for k, axis in self.axes.items()]
        self.size = sum(map(math.prod, self.shapes))

    def packed(self, memory: Any, like: Tensor) -> Float[Tensor, "batch memory"]:
        """With the batch and the precision of `like`."""
        parts = tree_leaves(memory)
        rows = [parts[k].movedim(a, 0)[..., None].flatten(1).to(like) for k, a in self.axes.items()]
        return torch.cat(rows, 1) if self.size else like.new_zeros(like.shape[0], 0)

    def unpacked(self, rows: Float[Tensor, "batch memory"]) -> Any:
        parts: list[Tensor | None] = [None] * len(self.parts)
        pieces = rows.split([math.prod(shape) for shape in self.shapes], 1) if self.axes else ()
        for (k, axis), shape, piece in zip(self.axes.items(), self.shapes, pieces, strict=True):
            part = piece.reshape(piece.shape[0], *shape).movedim(0, axis)
            parts[k] = part if self.parts[k].is_floating_point() else part.to(self.parts[k].dtype)
        return tree_unflatten(parts, tree_structure(self.single))


def _batch_axis(single: Tensor, double: Tensor) -> int:
    if isinstance(single, Tensor) and not single.is_complex():
        for axis, sizes in enumerate(zip(single.shape, double.shape, strict=False)):
            if sizes == (1, 2):
                return axis
    raise InputError(
        "the controller's memory cannot be exported or corrected; let initial_state(batch) return "
        "real tensors that each have a batch axis"
    )
