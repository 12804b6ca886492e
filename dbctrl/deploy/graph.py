"""One controller step as a short list of operations, from which every exported form is derived.

Numbers inside the graph are of order 1 in any units. Only the ports know the task's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

LARGEST_INPUT = 2.0**30  # keeps the memory finite, whatever a faulty sample holds

Function = Literal["sigmoid", "tanh"]
# How a result is held as an integer: in a word whose binary point fits the values that occur; with
# spare bits, as a sum that is still to be added to; as a whole number; or as a table's argument.
Word = Literal["fitted", "wide", "whole"] | Function


class Part(NamedTuple):
    """Entries `start` to `stop` of the result of a node."""

    node: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def cut(self, start: int, size: int) -> "Part":
        return Part(self.node, self.start + start, self.start + start + size)


def merged(parts: Sequence[Part]) -> tuple[Part, ...]:
    """The same entries in the fewest parts."""
    result: list[Part] = []
    for part in parts:
        if result and (result[-1].node, result[-1].stop) == (part.node, part.start):
            result[-1] = result[-1]._replace(stop=part.stop)
        elif part.size:
            result.append(part)
    return tuple(result)


def entries(parts: Sequence[Part]) -> list[Part]:
    return [part.cut(i, 1) for part in parts for i in range(part.size)]


@dataclass(frozen=True)
class Record:
    """What `Ports.read` gives. The entries that are `whole` hold counts, outcomes or the flag."""

    whole: tuple[bool, ...]


@dataclass(frozen=True)
class Memory:
    """What `Graph.stored` held after the last step; zeros before the first."""


@dataclass(frozen=True)
class Affine:
    """weight @ x + bias."""

    x: tuple[Part, ...]
    weight: Float[Tensor, "row column"]
    bias: Float[Tensor, " row"]


class Term(NamedTuple):
    """± the elementwise product of one or two factors. A factor of one entry is repeated."""

    sign: int
    factors: tuple[Part, ...]


@dataclass(frozen=True)
class Sum:
    terms: tuple[Term, ...]


@dataclass(frozen=True)
class Activation:
    function: Function
    x: Part


@dataclass(frozen=True)
class Lookup:
    """The row of `table` that a whole number names, or the nearest row."""

    index: Part
    table: Float[Tensor, "row column"]


Operation = Record | Memory | Affine | Sum | Activation | Lookup


@dataclass
class Node:
    """An operation, whose result is clipped to `bounds` [2, size] if it has them."""

    operation: Operation
    size: int
    word: Word = "fitted"
    bounds: Float[Tensor, "2 size"] | None = None


class Ports(NamedTuple):
    """The task's units, in float32. The step reads (record − offset) × gain, and the amplitudes
    are (output + zero) × unit, within `low` and `high`.

    Attributes:
        offset: as the sum of two numbers, since one can miss by a good part of the noise.
        flagged: whether the step also reads a last input, which is 1 unless the record is all zero.
    """

    offset: Float[Tensor, "2 column"]
    gain: Float[Tensor, " column"]
    flagged: bool
    zero: Float[Tensor, " control"]
    unit: Float[Tensor, " control"]
    low: Float[Tensor, " control"]
    high: Float[Tensor, " control"]

    def read(self, record: Float[Tensor, "*batch column"]) -> Float[Tensor, "*batch input"]:
        scaled = ((record - self.offset[0] - self.offset[1]) * self.gain).nan_to_num(0)
        scaled = scaled.clamp(-LARGEST_INPUT, LARGEST_INPUT)
        return torch.cat([scaled, (record != 0).any(-1, True)], -1) if self.flagged else scaled

    def write(self, output: Float[Tensor, "*batch control"]) -> Float[Tensor, "*batch control"]:
        return ((output + self.zero) * self.unit).clamp(self.low, self.high)


@dataclass
class Graph:
    """Nodes in the order of their evaluation. The first is the record and the last the output.

    Attributes:
        stored: for each `Memory` node, what it holds in the next step.
    """

    ports: Ports
    nodes: list[Node] = field(default_factory=list)
    stored: dict[int, tuple[Part, ...]] = field(default_factory=dict)

    def add(
        self,
        operation: Operation,
        size: int,
        word: Word = "fitted",
        bounds: tuple[float, float] | None = None,
    ) -> Part:
        limits = None if bounds is None else torch.tensor(bounds).double()[:, None].expand(2, size)
        self.nodes.append(Node(operation, size, word, limits))
        return Part(len(self.nodes) - 1, 0, size)

    def affine(
        self,
        x: Sequence[Part],
        weight: Float[Tensor, "row column"],
        bias: Float[Tensor, " row"],
        word: Word = "fitted",
    ) -> Part:
        return self.add(Affine(merged(x), weight.double(), bias.double()), len(bias), word)

    def activation(self, function: Function, x: Part) -> Part:
        """`x` must serve nothing else, since it is held in the range of the function's table."""
        self.nodes[x.node].word = function
        return self.add(Activation(function, x), x.size)

    def delay_line(self, x: Sequence[Part], length: int) -> list[Part]:
        """The `length` values of x before this one, oldest first."""
        width = sum(part.size for part in x)
        if not length * width:
            return []
        line = self.add(Memory(), length * width)
        self.stored[line.node] = merged([line.cut(width, line.size - width), *x])
        return [line]

    def counter(self, most: int) -> Part:
        """The number of steps before this one, which stops at `most`."""
        count, one = self.add(Memory(), 1), torch.ones(1, dtype=torch.float64)
        self.stored[count.node] = (
            self.add(Affine((count,), one[None], one), 1, "whole", (0, most)),
        )
        return count

    @property
    def memory_size(self) -> int:
        return sum(self.nodes[node].size for node in self.stored)

    @property
    def operations(self) -> dict[str, int]:
        """What one step costs: multiplications by weights and of two signals, and functions."""
        counts = dict.fromkeys(("weights", "products", "functions"), 0)
        for node in self.nodes:
            match node.operation:
                case Affine(weight=weight) if node.word != "whole":
                    counts["weights"] += weight.numel()
                case Sum(terms):
                    counts["products"] += node.size * sum(len(t.factors) - 1 for t in terms)
                case Activation():
                    counts["functions"] += node.size
        return counts

    @property
    def multiply_adds(self) -> int:
        return self.operations["weights"] + self.operations["products"]

    def recalled(self, memory: Float[Tensor, "batch memory"]) -> dict[int, Tensor]:
        """The value of each `Memory` node."""
        sizes = [self.nodes[node].size for node in self.stored]
        return dict(zip(self.stored, memory.split(sizes, 1) if sizes else (), strict=True))

    def kept(self, values: Sequence[Tensor]) -> Float[Tensor, "batch memory"]:
        """The next memory, given every node's result."""
        parts = [part for stored in self.stored.values() for part in stored]
        return gather(values, parts)

    def evaluate(
        self, record: Float[Tensor, "batch column"], memory: Float[Tensor, "batch memory"]
    ) -> list[Tensor]:
        """Every node's result in one step, in float64."""
        values: list[Tensor] = []
        recalled = self.recalled(memory)
        for index, node in enumerate(self.nodes):
            match node.operation:
                case Record():
                    value = self.ports.read(record.double())
                case Memory():
                    value = recalled[index]
                case Affine(x, weight, bias):
                    value = torch.addmm(bias, gather(values, x), weight.T)
                case Sum(terms):
                    value = torch.stack([t.sign * product(values, t) for t in terms]).sum(0)
                case Activation(function, x):
                    value = getattr(torch, function)(gather(values, [x]))
                case Lookup(row, table):
                    value = table[
                        gather(values, [row])[:, 0].round().clamp(0, len(table) - 1).long()
                    ]
            values.append(value if node.bounds is None else value.clamp(*node.bounds))
        return values


def gather(values: Sequence[Tensor], parts: Sequence[Part]) -> Tensor:
    """The parts, joined along the last axis. `values` has a tensor for each node."""
    if not parts:
        return values[0][..., :0]
    pieces = [
        values[node] if stop - start == values[node].shape[-1] else values[node][..., start:stop]
        for node, start, stop in parts
    ]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)


def product(values: Sequence[Tensor], term: Term) -> Tensor:
    """A term without its sign."""
    first, *others = (gather(values, [factor]) for factor in term.factors)
    return first * others[0] if others else first
