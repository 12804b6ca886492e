"""A step in integers: the format of each result, and the arithmetic that C and Verilog repeat.

A result is an integer n that stands for n × 2^exponent. A sum is taken exactly, shifted right with
rounding (halves go up) and saturated. Here the integers are held in float64, which is exact up to
53 bits and has fast matrix products.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.deploy.graph import (
    Activation,
    Affine,
    Function,
    Graph,
    Lookup,
    Memory,
    Node,
    Operation,
    Part,
    Record,
    Sum,
    entries,
    gather,
    product,
)
from dbctrl.errors import InputError
from dbctrl.model.convert import as_count

MOST_BITS = 24  # what the float32 ports hold
_EXACT = 2.0**53
_SPARE = 4  # bits below the result's last, in sums that are not yet rounded
_LEAST_RANGE = 2.0**-6  # of a result that calibration found idle


def as_word_length(bits: int) -> int:
    if (count := as_count(bits, "bits", least=2)) > MOST_BITS:
        raise InputError(
            f"bits={count} is finer than the float32 samples and amplitudes; use at most "
            f"{MOST_BITS}, or leave it out for float32"
        )
    return count


class Format(NamedTuple):
    """For each entry of a result, its binary point and the integers at which it saturates."""

    exponent: Float[Tensor, " size"]
    low: Float[Tensor, " size"]
    high: Float[Tensor, " size"]

    @property
    def reach(self) -> Float[Tensor, " size"]:
        return torch.maximum(-self.low, self.high)


class Table(NamedTuple):
    """A function at every 2^`spacing`-th integer from −2^(bits − 1), with straight lines between.

    Its argument and its result have the exponents `argument` and `result`.
    """

    values: Float[Tensor, " knot"]
    spacing: int
    argument: int
    result: int


@functools.cache
def function_table(function: Function, bits: int) -> Table:
    """The table reaches to where the function is within about one step of its limit."""
    signed = function == "tanh"
    reach = math.ceil(math.log2(bits * math.log(2))) - signed
    argument, result = reach + 1 - bits, signed - bits
    spacing = max(bits - max(8, (bits + 3) // 2), 0)
    knots = torch.arange(-(2 ** (bits - 1)), 2 ** (bits - 1) + 1, 2**spacing, dtype=torch.float64)
    values, top = getattr(torch, function)(knots * 2.0**argument) / 2.0**result, 2**-result - 1
    return Table(values.round().clamp(-top, top), spacing, argument, result)


@dataclass(frozen=True)
class IntegerNode:
    """An operation with whole weights.

    Attributes:
        shift: the bits that a sum is shifted right by.
        alignments: the bits that each term of a `Sum` is shifted left by, or right if negative.
        largest: a bound on every partial sum.
    """

    operation: Operation
    format: Format
    shift: Float[Tensor, " size"] | None = None
    alignments: tuple[Tensor, ...] = ()
    largest: float = 0.0

    @functools.cached_property
    def factors(self) -> list[Tensor]:
        """The shifts as factors: the alignments, and last the sum's."""
        assert self.shift is not None
        return [torch.exp2(bits) for bits in (*self.alignments, -self.shift)]


class IntegerGraph:
    """`graph` in words of `bits` bits, given the largest size that each entry of each node reaches.

    Attributes:
        ports: as the graph's, but for the integers.
    """

    def __init__(self, graph: Graph, ranges: Sequence[Tensor], bits: int) -> None:
        self.graph, self.bits = graph, bits
        formats = [_format(*pair, bits) for pair in zip(graph.nodes, ranges, strict=True)]
        for node in graph.stored:
            sources = [_source(graph, entry) for entry in entries(graph.stored[node])]
            formats[node] = _joined(formats, sources)
        self.nodes = [
            _lowered(node.operation, own, formats, bits)
            for node, own in zip(graph.nodes, formats, strict=True)
        ]
        if not all(node.largest < _EXACT for node in self.nodes):
            raise InputError(f"at bits={bits} the policy's sums pass 53 bits; use fewer bits")
        ports, (first, last) = graph.ports, (formats[i].exponent.exp2().float() for i in (0, -1))
        self.ports = ports._replace(
            gain=ports.gain / first[: len(ports.gain)],
            zero=ports.zero / last,
            unit=ports.unit * last,
        )

    @property
    def memory(self) -> Format:
        formats = [self.nodes[node].format for node in self.graph.stored]
        empty = torch.zeros(0, dtype=torch.float64)
        return Format(*(torch.cat([empty, *(own[i] for own in formats)]) for i in range(3)))

    def read(self, record: Float[Tensor, "*batch column"]) -> Float[Tensor, "*batch input"]:
        """Samples as the step's integers, through float32 as in the C function."""
        _, low, high = self.nodes[0].format
        return self.ports.read(record.detach().float()).double().clamp(low, high).round()

    def write(self, output: Float[Tensor, "*batch control"]) -> Float[Tensor, "*batch control"]:
        return self.ports.write(output.float())

    def step(
        self, record: Float[Tensor, "batch input"], memory: Float[Tensor, "batch memory"]
    ) -> tuple[Float[Tensor, "batch control"], Float[Tensor, "batch memory"]]:
        """The output and the next memory. All four hold integers."""
        values: list[Tensor] = []
        recalled = self.graph.recalled(memory)
        for index, node in enumerate(self.nodes):
            match node.operation:
                case Record():
                    value = record.clamp(node.format.low, node.format.high)
                case Memory():
                    value = recalled[index]
                case Affine(x, weight, bias):
                    value = _rounded(torch.addmm(bias, gather(values, x), weight.T), node)
                case Sum(terms):
                    total = record.new_zeros(len(record), len(node.format.low))
                    for term, factor in zip(terms, node.factors, strict=False):
                        total.add_((product(values, term) * factor).floor_(), alpha=term.sign)
                    value = _rounded(total, node)
                case Activation(function, x):
                    value = _interpolated(function_table(function, self.bits), gather(values, [x]))
                case Lookup(row, table):
                    value = table[gather(values, [row])[:, 0].clamp(0, len(table) - 1).long()]
            values.append(value)
        return values[-1], self.graph.kept(values)


def _rounded(total: Tensor, node: IntegerNode) -> Tensor:
    return total.mul_(node.factors[-1]).add_(0.5).floor_().clamp_(node.format.low, node.format.high)


def _interpolated(table: Table, x: Tensor) -> Tensor:
    place = (x / 2**table.spacing).add_(len(table.values) // 2)
    knot = place.long()
    value = table.values.take(knot)
    if table.spacing:
        value += table.values.diff().take(knot).mul_(place.frac_()).add_(0.5).floor_()
    return value


def _format(node: Node, reached: Tensor, bits: int) -> Format:
    ones, top = torch.ones_like(reached), 2.0 ** (bits - 1) - 1
    if isinstance(node.operation, Activation):
        table = function_table(node.operation.function, bits)
        return Format(table.result * ones, table.values[0] * ones, table.values[-1] * ones)
    if node.word == "whole":
        assert node.bounds is not None
        return Format(0 * ones, *node.bounds)
    if isinstance(node.operation, Lookup):  # with room for the rows that calibration did not meet
        span = node.operation.table.abs().amax(0).clamp(min=_LEAST_RANGE)
        return Format(span.log2().floor() + 2 - bits, -top * ones, top * ones)
    if node.word in ("sigmoid", "tanh"):
        return Format(function_table(node.word, bits).argument * ones, -top * ones, top * ones)
    # Long words can spare up to two bits for values that calibration did not meet.
    span = (reached * 2 ** min(max(bits - 8, 0) / 4, 2)).clamp(min=_LEAST_RANGE)
    if node.bounds is not None:
        span = torch.minimum(span, node.bounds.abs().amax(0).clamp(min=_LEAST_RANGE))
    exponent, high = span.log2().ceil() + 1 - bits, top * ones
    if node.word == "wide":
        exponent, high = exponent - _SPARE, (high + 1) * 2 ** (_SPARE + 2) - 1
    low = -high
    if node.bounds is not None:
        least, most = node.bounds / exponent.exp2()
        low, high = low.maximum(least.ceil()), high.minimum(most.floor())
    if isinstance(node.operation, Record):  # counts and outcomes stay as they are
        whole = torch.tensor(node.operation.whole, dtype=torch.bool)
        most = ((2 * reached + 1).log2().ceil().exp2() - 1).clamp(min=top)
        exponent, low = exponent.where(~whole, 0), low.where(~whole, 0)
        high = high.where(~whole, most)
    return Format(exponent, low, high)


def _source(graph: Graph, entry: Part) -> Part:
    """The result whose value an entry of a delay line holds."""
    while isinstance(graph.nodes[entry.node].operation, Memory):
        place = entry.start
        for part in graph.stored[entry.node]:
            if place < part.size:
                break
            place -= part.size
        entry = part.cut(place, 1)
    return entry


def _joined(formats: Sequence[Format], parts: Sequence[Part]) -> Format:
    return Format(*(gather(column, parts) for column in zip(*formats, strict=True)))


def _lowered(
    operation: Operation, own: Format, formats: Sequence[Format], bits: int
) -> IntegerNode:
    match operation:
        case Affine():
            return _lowered_affine(operation, own, _joined(formats, operation.x), bits)
        case Sum():
            return _lowered_sum(operation, own, formats)
        case Lookup(index, table):
            whole = (table / own.exponent.exp2()).round().clamp(own.low, own.high)
            return IntegerNode(Lookup(index, whole), own)
    return IntegerNode(operation, own)


def _lowered_affine(operation: Affine, own: Format, x: Format, bits: int) -> IntegerNode:
    """Each row of weights gets the binary point at which its largest fills the word."""
    weight, top = operation.weight * x.exponent.exp2(), 2.0 ** (bits - 1) - 1
    sizes = weight.abs()
    bound = sizes @ x.reach + operation.bias.abs()
    least = torch.cat([sizes / top, bound[:, None] / (_EXACT / 4)], 1).amax(1)
    exponent = least.log2().ceil().clamp(own.exponent - bits - _SPARE, own.exponent)
    weight = (weight / exponent.exp2()[:, None]).round().clamp(-top, top)
    bias, shift = (operation.bias / exponent.exp2()).round(), own.exponent - exponent
    largest = weight.abs() @ x.reach + bias.abs() + shift.exp2()
    return IntegerNode(Affine(operation.x, weight, bias), own, shift, (), float(largest.max()))


def _lowered_sum(operation: Sum, own: Format, formats: Sequence[Format]) -> IntegerNode:
    exponents, reaches = [], []
    for term in operation.terms:
        factors = [_joined(formats, [factor]) for factor in term.factors]
        exponents.append(sum((f.exponent for f in factors), torch.zeros_like(own.exponent)))
        reaches.append(math.prod((f.reach for f in factors), start=torch.ones_like(own.high)))
    exponent = torch.stack(exponents).amin(0).clamp(own.exponent - _SPARE, own.exponent)
    alignments = (torch.stack(exponents) - exponent).clamp(min=-2 * MOST_BITS)
    shift = own.exponent - exponent
    largest = (torch.stack(reaches) * alignments.clamp(min=0).exp2()).sum(0) + shift.exp2()
    return IntegerNode(operation, own, shift, tuple(alignments), float(largest.max()))
