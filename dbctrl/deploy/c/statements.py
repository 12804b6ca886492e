"""A graph as C99 statements, in floats or in integers. Node k's result is the array `vk`."""

import textwrap
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from dbctrl.deploy.graph import (
    Activation,
    Affine,
    Graph,
    Lookup,
    Memory,
    Node,
    Part,
    Record,
    Sum,
    Term,
    entries,
)
from dbctrl.deploy.integers import IntegerGraph, IntegerNode, function_table

_LANES = 4  # at -O2, compilers vectorise only the loops that leave no remainder
_GROUP, _GROUPS = 4, 8  # the terms in a bracket, and the brackets in one expression
_FLOAT_MAX = float(np.finfo(np.float32).max)


def literal(value: float, ctype: str) -> str:
    if ctype == "uint32_t":
        return f"0x{int(value) % 2**32:08x}u"
    if ctype != "float":
        return str(int(value))
    return str(np.float32(min(max(value, -_FLOAT_MAX), _FLOAT_MAX))) + "f"


def integer_type(*values: Tensor) -> str:
    """The narrowest signed type that holds them."""
    largest = max((float(part.abs().max()) for part in values if part.numel()), default=0)
    return next(f"int{bits}_t" for bits in (8, 16, 32, 64) if largest < 2 ** (bits - 1))


def array(name: str, values: Tensor, ctype: str | None = None) -> str:
    """The definition of a constant vector or matrix, by default of integers."""
    ctype = ctype or integer_type(values)
    rows = [", ".join(literal(v, ctype) for v in row) for row in torch.atleast_2d(values).tolist()]
    rows = [f"{{{row}}}," for row in rows] if values.ndim == 2 else rows
    body = "\n".join(_wrapped(row, "    ", "    ") for row in rows)
    return f"static const {ctype} {name}{''.join(f'[{n}]' for n in values.shape)} = {{\n{body}\n}};"


def _wrapped(text: str, first: str, later: str) -> str:
    """Broken into lines at spaces, but not at those written as ~."""
    lines = textwrap.fill(
        text, 100, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )
    return lines.replace("~", " ")


def _loop(count: int, statement: str) -> str:
    return f"    for (i = 0; i < {count}; i++)\n{_wrapped(statement, 8 * ' ', 12 * ' ')}"


def _entry(part: Part) -> str:
    """Entry i of a part, or its only one."""
    index = part.start if part.size == 1 else f"{part.start}~+~i" if part.start else "i"
    return f"v{part.node}[{index}]"


def _signed(terms: Sequence[Term], texts: Sequence[str]) -> str:
    signs = ("+" if term.sign > 0 else "-" for term in terms)
    return " ".join(f"{s}~{text}" for s, text in zip(signs, texts, strict=True)).removeprefix("+~")


class Statements:
    """What both kinds of step share: the traffic of the memory, and the layout of weights.

    Attributes:
        constants: the definitions that stand before the function.
        body: its statements, which read `input` and `state`, and write `state` and the last node.
    """

    ctype: str

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.constants: list[str] = []
        self.body: list[str] = []
        for k, node in enumerate(graph.nodes):
            name = getattr(node.operation, "function", type(node.operation).__name__.lower())
            self.body += [f"    /* v{k}: {name} */", *self.computed(k, node)]
        self.body.append("    /* the next memory */")
        place = 0
        for part in (part for stored in graph.stored.values() for part in stored):
            self.body.append(_loop(part.size, f"state[{place} + i] = {self.stored(part)};"))
            place += part.size

    def computed(self, k: int, node: Node) -> Iterator[str]:
        raise NotImplementedError

    def stored(self, part: Part) -> str:
        return _entry(part)

    def recalled(self, k: int) -> str:
        place = sum(self.graph.nodes[node].size for node in self.graph.stored if node < k)
        return f"state[{place} + i]"

    def padded(self, values: Tensor) -> Tensor:
        return values

    def constant(self, name: str, values: Tensor) -> str:
        """Defines an array, and returns its name."""
        floats = self.ctype == "float"
        self.constants.append(array(name, self.padded(values), "float" if floats else None))
        return name

    def each(self, name: str, values: Tensor) -> str:
        """Entry i of a vector, as a plain number if all are equal."""
        if len(values.unique()) == 1:
            return literal(float(values[0]), self.ctype)
        return f"{self.constant(name, values)}[i]"

    def sums(self, k: int, affine: Affine, total: str, cast: str = "") -> list[str]:
        """Expressions for row i, each of which goes on from the last one's `total`."""
        first, inputs = self.each(f"bias{k}", affine.bias), entries(affine.x)
        if not inputs:
            return [first]
        weight = self.constant(f"weight{k}", affine.weight.T)
        terms = [f"{cast}{weight}[{j}][i]~*~{_entry(x)}" for j, x in enumerate(inputs)]
        # Compilers may not regroup floats, and in one long chain each addition awaits the last.
        groups = [f"+~({' +~'.join(terms[j : j + _GROUP])})" for j in range(0, len(terms), _GROUP)]
        chunks = range(0, len(groups), _GROUPS)
        return [" ".join([total if j else first, *groups[j : j + _GROUPS]]) for j in chunks]


class FloatStatements(Statements):
    ctype = "float"

    @property
    def declarations(self) -> list[str]:
        # A padded loop over the end of one array reads up to a vector beyond it.
        sizes = (node.size + -node.size % _LANES + _LANES for node in self.graph.nodes)
        return [f"    float v{k}[{size}] = {{0}};" for k, size in enumerate(sizes)]

    def padded(self, values: Tensor) -> Tensor:
        return torch.nn.functional.pad(values, (0, -values.shape[-1] % _LANES))

    def computed(self, k: int, node: Node) -> Iterator[str]:
        count, result = node.size + -node.size % _LANES, f"v{k}[i]"
        match node.operation:
            case Record():
                yield _loop(node.size, f"{result} = input[i];")
            case Memory():
                yield _loop(node.size, f"{result} = {self.recalled(k)};")
            case Affine() as affine:
                yield from (_loop(count, f"{result} = {s};") for s in self.sums(k, affine, result))
            case Sum(terms):
                products = ["~*~".join(map(_entry, term.factors)) for term in terms]
                yield _loop(count, f"{result} = {_signed(terms, products)};")
            case Activation("tanh", x):
                yield _loop(count, f"{result} = clip({_entry(x)}, -9.0f, 9.0f);")
                yield _loop(count, f"{result} = rational_tanh({result});")
            case Activation(_, x):
                yield _loop(count, f"{result} = clip({_entry(x)}, -18.0f, 18.0f);")
                yield _loop(count, f"{result} = 0.5f + 0.5f * rational_tanh(0.5f * {result});")
            case Lookup(index, table):
                row = f"(int)clip({_entry(index)} + 0.5f, 0.0f, {len(table) - 1}.0f)"
                yield _loop(count, f"{result} = {self.constant(f'table{k}', table)}[{row}][i];")
        if node.bounds is not None and node is not self.graph.nodes[-1]:  # the port clips that one
            low, high = self.each(f"low{k}", node.bounds[0]), self.each(f"high{k}", node.bounds[1])
            yield _loop(count, f"{result} = clip({result}, {low}, {high});")


class IntegerStatements(Statements):
    ctype = "int32_t"

    def __init__(self, integers: IntegerGraph, prefix: str) -> None:
        self.integers, self.prefix = integers, prefix
        self.tables: set[str] = set()
        self.widths: set[int] = set()
        super().__init__(integers.graph)

    @property
    def declarations(self) -> list[str]:
        return [f"    int32_t v{k}[{node.size}];" for k, node in enumerate(self.graph.nodes)]

    def stored(self, part: Part) -> str:
        return f"({self.prefix}_word){_entry(part)}"

    def computed(self, k: int, node: Node) -> Iterator[str]:
        own, result = self.integers.nodes[k], f"v{k}[i]"
        width = 32 if own.largest < 2**31 else 64
        match own.operation:
            case Record() | Memory():
                given = "input[i]" if k == 0 else self.recalled(k)
                yield _loop(node.size, f"{result} = {self.saturated(k, own, 32, given)};")
            case Affine() as affine:
                yield self.rounded(k, own, width, self.sums(k, affine, "sum", f"(int{width}_t)"))
            case Sum(terms):
                texts = [self.aligned(k, own, width, t, term) for t, term in enumerate(terms)]
                yield self.rounded(k, own, width, [_signed(terms, texts)])
            case Activation(function, x):
                table, name = function_table(function, self.integers.bits), f"{function}_table"
                if name not in self.tables:
                    self.tables.add(self.constant(name, table.values))
                place, step = f"{_entry(x)} + {2 ** (self.integers.bits - 1)}", 2**table.spacing
                if not table.spacing:
                    yield _loop(node.size, f"{result} = {name}[{place}];")
                    return
                rise = f"(int32_t)({name}[knot + 1] - {name}[knot]) * (place & {step - 1})"
                yield _block(
                    node.size,
                    f"int32_t place = {place}, knot = place >> {table.spacing};",
                    f"int32_t rise = {rise};",
                    f"{result} = {name}[knot] + ((rise + {step // 2}) >> {table.spacing});",
                )
            case Lookup(index, rows):
                row = f"saturate32({_entry(index)}, 0, {len(rows) - 1})"
                yield _loop(node.size, f"{result} = {self.constant(f'table{k}', rows)}[{row}][i];")

    def saturated(self, k: int, own: IntegerNode, width: int, value: str) -> str:
        self.widths.add(width)
        low, high = self.each(f"low{k}", own.format.low), self.each(f"high{k}", own.format.high)
        return f"saturate{width}({value}, {low}, {high})"

    def aligned(self, k: int, own: IntegerNode, width: int, t: int, term: Term) -> str:
        """A left shift is written as a product, which C defines for negative numbers too."""
        text, bits = f"(int{width}_t)" + "~*~".join(map(_entry, term.factors)), own.alignments[t]
        if (bits > 0).any():
            text += f"~*~{self.each(f'up{k}_{t}', bits.clamp(min=0).exp2())}"
        if (bits < 0).any():
            text = f"({text}~>>~{self.each(f'down{k}_{t}', (-bits).clamp(0, width - 1))})"
        return text

    def rounded(self, k: int, own: IntegerNode, width: int, sums: list[str]) -> str:
        assert own.shift is not None
        value = "sum"
        if own.shift.any():
            half = self.each(f"half{k}", (own.shift - 1).exp2().floor())
            value = f"(sum + {half}) >> {self.each(f'shift{k}', own.shift)}"
        first, *others = (f"sum = {total};" for total in sums)
        last = f"v{k}[i] = {self.saturated(k, own, width, value)};"
        return _block(len(own.shift), f"int{width}_t {first}", *others, last)


def _block(count: int, *statements: str) -> str:
    lines = [_wrapped(statement, 8 * " ", 12 * " ") for statement in statements]
    return "\n".join([f"    for (i = 0; i < {count}; i++) {{", *lines, "    }"])
