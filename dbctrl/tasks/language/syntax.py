"""The grammar of the expressions in task files. Text becomes a tree; nothing is executed.

whole   = name {"," name} "->" sum | family
family  = sum ["for" name "in" sum ".." sum]
sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed | ket or bra as a power | signed, after a bra}
signed  = ("+" | "-") signed | power
power   = atom {"'"} ["^" signed]
atom    = number | ket | bra | name ["[" sum "]" | "(" family {"," family} ")"] | "(" sum ")"
"""

import re
from typing import Any, NamedTuple

MAX_LENGTH = 20_000
MAX_DEPTH = 40

NAME = re.compile(r"[^\W\d]\w*")
_LABELS = r"[\w+\-*, ]+"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?:[ij](?!\w))?)"
    rf"|(?P<name>{NAME.pattern})|\|(?P<ket>{_LABELS})>|<(?P<bra>{_LABELS})\|"
    r"|(?P<sign>->|\.\.|[-+*/^()\[\],'])|(?P<space>\s+)|(?P<other>.)"
)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "†": "'", "’": "'", "⟩": ">", "⟨": "<"}
    | {"²": "^2", "³": "^3", "⁴": "^4", "\u200b": ""}
)


class Fault(Exception):
    """What is wrong with a value and how to mend it. Whoever knows its key adds that."""


class Node(NamedTuple):
    """`value` is the number, name or labels; for a sum or product, the sign before each part."""

    kind: str
    value: Any = None
    parts: tuple["Node", ...] = ()


def names_in(text: str) -> set[str]:
    """The names that a text mentions, whether or not it parses."""
    tokens = _TOKEN.finditer(_plain(text))
    return set(NAME.findall(" ".join(t["name"] or t["ket"] or t["bra"] or "" for t in tokens)))


def parse(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise Fault(f"it has over {MAX_LENGTH:,} characters; give parts of it names of their own")
    return _Parser(text).whole()


def _plain(text: str) -> str:
    return text.translate(_TYPOGRAPHY).replace("**", "^")


class _Parser:
    def __init__(self, text: str) -> None:
        found = [(str(token.lastgroup), token) for token in _TOKEN.finditer(_plain(text))]
        self.tokens = [(kind, token[kind]) for kind, token in found if kind != "space"]
        self.tokens.append(("end", ""))
        self.position = self.depth = 0

    @property
    def kind(self) -> str:
        return self.tokens[self.position][0]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1][1]

    def accept(self, *texts: str) -> str | None:
        kind, text = self.tokens[self.position]
        return self.take() if kind in ("sign", "name") and text in texts else None

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected(repr(text))

    def name(self) -> str:
        if self.kind != "name":
            raise self.unexpected("a name")
        return self.take()

    def unexpected(self, wanted: str) -> Fault:
        kind, text = self.tokens[self.position]
        before = self.tokens[self.position - 1]
        if kind == "end":
            return Fault(f"it ends where {wanted} should follow; complete it")
        remedy = f"put {wanted} there"
        if before[0] == "number" and text == ",":
            remedy = "write decimals with a point, and thousands with no separator"
        elif before[0] == "number" and (kind == "name" or text == "%"):
            remedy = "put * between factors, and write numbers without units"
        elif text in ("|", "<", ">"):
            remedy = "write kets as |01>, |+> or |0,12>, and bras as <01|"
        elif text == ".":
            remedy = "write an adjoint as a' or dag(a)"
        elif self.position and (kind in ("name", "number") or text == "("):
            remedy = f"put * between factors, or {wanted} there"
        return Fault(f"{text!r} is out of place; {remedy}")

    def whole(self) -> Node:
        if ("sign", "->") in self.tokens:
            names = [self.name()]
            while self.accept(","):
                names.append(self.name())
            self.expect("->")
            node = Node("function", tuple(names), (self.sum(),))
        else:
            node = self.family()
        if self.kind != "end":
            raise self.unexpected("one of + - * / ^")
        return node

    def family(self) -> Node:
        body = self.sum()
        if not self.accept("for"):
            return body
        index = self.name()
        self.expect("in")
        first = self.sum()
        if not self.accept(".."):
            raise Fault("its range is incomplete; write it as `for k in 1..n`")
        return Node("family", index, (body, first, self.sum()))

    def sum(self) -> Node:
        signs, parts = ["+"], [self.product()]
        while sign := self.accept("+", "-"):
            signs.append(sign)
            parts.append(self.product())
        return Node("chain", tuple(signs), tuple(parts)) if parts[1:] else parts[0]

    def product(self) -> Node:
        signs, parts = ["*"], [self.signed()]
        while sign := "*" if self._is_juxtaposed() else self.accept("*", "/"):
            signs.append(sign)
            parts.append(self.signed())
        return Node("chain", tuple(signs), tuple(parts)) if parts[1:] else parts[0]

    def _is_juxtaposed(self) -> bool:
        """Kets and bras need no *, as in <0|X|1>."""
        kind, text = self.tokens[self.position]
        begins = text == "(" or (kind == "name" and text != "for")
        return kind in ("ket", "bra") or (begins and self.tokens[self.position - 1][0] == "bra")

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise Fault(f"it nests over {MAX_DEPTH} deep; give parts of it names of their own")
        if sign := self.accept("+", "-"):
            node = Node("chain", ("*", "*"), (Node("number", float(f"{sign}1")), self.signed()))
        else:
            node = self.power()
        self.depth -= 1
        return node

    def power(self) -> Node:
        node, adjoint = self.atom(), False
        while self.accept("'"):
            adjoint = not adjoint
        node = Node("call", "dag", (node,)) if adjoint else node
        return Node("chain", ("^", "^"), (node, self.signed())) if self.accept("^") else node

    def atom(self) -> Node:
        kind = self.kind
        if kind == "number":
            text = self.take()
            return Node(kind, complex(0, float(text[:-1])) if text[-1] in "ij" else float(text))
        if kind in ("ket", "bra"):
            ket = Node("ket", self.take().replace(" ", ""))
            return ket if kind == "ket" else Node("call", "dag", (ket,))
        if self.accept("("):
            node = self.sum()
            self.expect(")")
            return node
        if kind != "name":
            raise self.unexpected("a number, a name or a ket")
        name = self.take()
        if self.accept("["):
            site = self.sum()
            self.expect("]")
            return Node("site", name, (site,))
        if not self.accept("("):
            return Node("name", name)
        arguments = [self.family()]
        while self.accept(","):
            arguments.append(self.family())
        self.expect(")")
        return Node("call", name, tuple(arguments))
