"""Operators that keep their structure: diagonal, on one subsystem, or on small sets of levels.

The structure is read from where an operator's entries are, so no list of subsystems is needed.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Complex, Inexact
from torch import Tensor

from dbctrl.model.convert import to_numpy
from dbctrl.model.operators import dagger
from dbctrl.model.span import level_blocks
from dbctrl.model.states import Kets, States, transform

FEW_LEVELS = 24  # up to here, one dense product is faster than the several calls that avoid it
_SMALL_BLOCK = 4  # up to this size a block acts entry by entry, and not through BLAS

Blocks = Inexact[Tensor, "#batch #before #after size *columns"]  # with four axes, the diagonals


class Layout(NamedTuple):
    """The d levels as an array [before, size, after], along whose middle axis operators move.

    If no stride fits, `order` first sorts them into sets, which a spare level d fills up.
    """

    d: int
    shape: tuple[int, int, int]
    order: Tensor | None = None

    @classmethod
    def of(cls, operators: Complex[Tensor, "n d d"]) -> Self:
        d = operators.shape[-1]
        if operators.requires_grad:  # its zeros have gradients too
            return cls(d, (1, d, 1))
        linked = to_numpy((operators != 0).any(0))
        rows, columns = linked.nonzero()
        after = math.gcd(d, int(np.gcd.reduce(rows - columns)))
        spans = (span for span in range(after, d + 1, after) if d % span == 0)
        span = next(span for span in spans if (rows // span == columns // span).all())
        sets = level_blocks(linked) if span > 2 * after else []
        if not sets or 2 * max(map(len, sets)) * after >= span:
            return cls(d, (d // span, span // after, after))
        order = torch.nn.utils.rnn.pad_sequence([*map(torch.from_numpy, sets)], True, d)
        return cls(d, (len(sets), order.shape[1], 1), order.flatten().to(operators.device))

    def _places(self, device: torch.device) -> tuple[Tensor, Tensor]:
        levels = torch.arange(self.d, device=device) if self.order is None else self.order
        levels = levels.view(self.shape).mT
        return levels[..., None], levels[..., None, :]

    def blocks(self, operators: Complex[Tensor, "n d d"]) -> Blocks:
        """With one for all along an axis where they are the same."""
        rows, columns = self._places(operators.device)
        blocks = torch.nn.functional.pad(operators, (0, 1, 0, 1))[:, rows, columns]
        for axis in (1, 2):
            if (blocks == (first := blocks.narrow(axis, 0, 1))).all():
                blocks = first
        return blocks.contiguous()


class Local(NamedTuple):
    """An operator, or one for each trajectory, as its blocks."""

    layout: Layout
    blocks: Blocks

    @classmethod
    def each(cls, operators: Complex[Tensor, "n d d"]) -> list[Self]:
        layouts = (Layout.of(one) for one in operators.split(1)) if len(operators) else ()
        return [cls(own, own.blocks(operators[k, None])) for k, own in enumerate(layouts)]

    def dense(self) -> Complex[Tensor, "#batch d d"]:
        d, (rows, columns) = self.layout.d, self.layout._places(self.blocks.device)
        matrix = self.blocks.new_zeros(len(self.blocks), d + 1, d + 1)
        matrix[:, rows, columns] = self.blocks
        return matrix[:, :d, :d]

    def times(self, columns: Complex[Tensor, "batch d n"], across: bool = False) -> Tensor:
        """The product with it. Its own batch goes with the first axis, or `across` the last."""
        (d, shape, order), blocks = self.layout, self.blocks
        if order is not None:
            columns = torch.nn.functional.pad(columns, (0, 0, 0, 1)).index_select(1, order)
        x = columns.reshape(len(columns), *shape, -1)
        if blocks.ndim == 4 or shape[1] <= _SMALL_BLOCK:
            entries = blocks.movedim(2, -1)[..., None]  # [batch, before, size, *column, after, 1]
            entries = entries.transpose(0, -1).contiguous() if across else entries
            if blocks.ndim == 4:
                x = x * entries
            else:
                terms = map(torch.mul, x.split(1, 2), entries.unbind(3))
                x = sum(terms, next(terms))
        elif blocks.shape[2] == 1:
            x = _product(blocks[:, :, 0], x.flatten(3))
        else:
            x = _product(blocks, x.transpose(2, 3)).transpose(2, 3)
        x = x.reshape(len(x), math.prod(shape), -1)
        return x if order is None else x.index_select(1, order.argsort()[:d])

    def on_kets(self, kets: Kets) -> Kets:
        """Trajectories are left side by side in memory, which makes one wide product of them."""
        is_large = self.blocks.ndim == 5 and self.layout.shape[1] > _SMALL_BLOCK
        if is_large and len(self.blocks) > 1:
            return self.times(kets[..., None])[..., 0]
        return self.times(kets.T.contiguous()[None], across=True)[0].T

    def __call__(self, states: States) -> States:
        """Mψ or MρM†."""
        if self.layout.d <= FEW_LEVELS:
            return transform(self.dense(), states)
        if states.ndim == 2:
            return self.on_kets(states)
        (_, size, after), (_, many, more) = self.layout.shape, self.blocks.shape[:3]
        if self.layout.order is None and after == many == more == 1 and size > _SMALL_BLOCK:
            rows = self.times(states).reshape(len(states), -1, size)
            return (rows @ dagger(self.blocks[:, 0, 0])).view_as(states)
        conjugate = Local(self.layout, self.blocks.conj().resolve_conj())
        return self.times(conjugate.times(states.mT).mT)

    def mean(self, states: States) -> Tensor:
        """Re⟨O⟩, [batch]."""
        return overlaps(states, self.on_kets(states))


def _product(matrices: Tensor, columns: Tensor) -> Tensor:
    if matrices.is_complex():
        return matrices @ columns
    parts = matrices @ torch.view_as_real(columns.resolve_conj()).flatten(-2)  # half the work
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


def overlaps(left: Kets, right: Kets) -> Tensor:
    """Re⟨left|right⟩, [batch], for kets that lie side by side in memory."""
    first, second = (torch.view_as_real(k.T.resolve_conj()).flatten(1) for k in (left, right))
    return (first * second).sum(0).view(-1, 2).sum(1)
