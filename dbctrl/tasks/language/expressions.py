"""Giving the expressions of one task their values."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from dbctrl.errors import InputError
from dbctrl.tasks.language import keys
from dbctrl.tasks.language.algebra import Algebra, Terms, Value, describe
from dbctrl.tasks.language.arrays import from_entries
from dbctrl.tasks.language.scalars import ARGUMENT_COUNTS, Formula, Table, apply, finite, unknown
from dbctrl.tasks.language.space import NUMBERED, OPERATORS, PAULI_STRING, Space
from dbctrl.tasks.language.syntax import NAME, Fault, Node, names_in, parse

MAX_NESTING = 100
MAX_RANGE = 1000

_CONSTANTS = {"pi": math.pi, "π": math.pi, "i": 1j, "t": unknown("t")}
_FOLDS = ("sum", "product", "tensor")
_COUNTS = ARGUMENT_COUNTS | {"dag": 1, "unit": 1, "ground": 1, "comm": 2, "on": 2}
_BUILT_IN = (*_CONSTANTS, *OPERATORS, *_FOLDS, *_COUNTS, "mixed", "for", "in")

Scope = Mapping[str, Value]


def require_free_name(name: str) -> None:
    if not NAME.fullmatch(name):
        raise Fault(f"{name!r} is no name; use letters, digits and _")
    if name in _BUILT_IN or NUMBERED.fullmatch(name) or PAULI_STRING.fullmatch(name):
        meaning = "the imaginary unit" if name == "i" else "built in"
        raise Fault(f"{name} is {meaning}; choose another name")


def whole_number(value: object, use: str) -> int:
    if not isinstance(value, float) or abs(value - round(value)) > 1e-9:
        shown = f"{value:g}" if isinstance(value, float | complex) else "no fixed number"
        raise Fault(f"{use} is {shown}; make it a whole number")
    return round(value)


class Evaluator:
    """Evaluates values of `spec`. The names in `free`, like t, stay unknowns in the result."""

    def __init__(self, spec: Mapping[str, Any], free: Collection[str] = ()) -> None:
        self.spec, self.algebra = spec, Algebra()
        self.space: Space | None = None
        self.sites: dict[str, int] = {}
        self.used: set[str] = set()
        self._known: dict[str, Any] = {name: unknown(name) for name in free}
        self._open: list[str] = []
        self._whole: Space | None = None
        self._depth = 0

    @contextlib.contextmanager
    def blaming(self, key: str, given: Any) -> Iterator[None]:
        """Turn a Fault into the error that names the key, its text and the numbers in that."""
        try:
            yield
        except Fault as fault:
            names = sorted(names_in(given)) if isinstance(given, str) else []
            numbers = [f"{n}={v:g}" for n in names if isinstance(v := self._known.get(n), float)]
            where = f"with {', '.join(numbers[:6])}, " if numbers else ""
            raise keys.refusal(key, given, f"{where}{fault}") from None

    def named(self, name: str) -> Any:
        """The value of a top-level key: a number, `Terms`, a function's `Node` or a `Table`."""
        self.used.add(name)
        if name not in self._known:
            if name in self._open:
                raise Fault(f"{name} is defined in terms of itself; break the circle")
            given = self.spec.get(name)
            given = keys.NAMED.get(name) if given is None else given
            self._open.append(name)
            with self.blaming(name, given), self._within(self._whole or self.space):
                self._known[name] = self._definition(name, given)
            self._open.pop()
        return self._known[name]

    def _definition(self, name: str, given: Any) -> Any:
        if isinstance(given, Mapping) and ("step" in given or "values" in given):
            keys.require_keys(name, given, ("step", "values"))
            step, values = self.value(given.get("step")), self.value(given.get("values"))
            column = isinstance(values, Terms) and values.shape[1] == 1
            if not (isinstance(step, float) and step > 0 and column):
                raise Fault("give a table a positive step and a list of two or more values")
            assert isinstance(values, Terms)
            samples = values.fixed("a table").toarray()[:, 0]
            return Table(name, step, samples if samples.imag.any() else samples.real)
        if isinstance(given, str) and (node := self._parse(given)).kind == "function":
            for argument in set(node.value) - {"t"}:
                self._require_local_name(argument)
            return node
        return self.value(given)

    def _require_local_name(self, name: str) -> None:
        require_free_name(name)
        if name in self.spec:
            raise Fault(f"{name} is both its variable and the key task.{name}; rename one of them")

    def _parse(self, text: str) -> Node:
        if keys.is_file(text):
            raise Fault("a stored task may not name other files; write the array into it")
        self.algebra.spend(300 * len(text))
        return parse(text)

    def value(self, given: Any) -> Value:
        """A number, an expression, or an array written out."""
        if isinstance(given, str):
            return self._visit(self._parse(given), {})
        if isinstance(given, Mapping):
            return self._array(from_entries(given))
        if isinstance(given, list) and given:
            rows = [row if isinstance(row, list) else [row] for row in given]
            if len({len(row) for row in rows}) > 1:
                raise Fault("its rows differ in length; make them alike")
            return self._array(np.array([[self._entry(item) for item in row] for row in rows]))
        if isinstance(given, bool) or not isinstance(given, int | float):
            raise Fault("it has no value; give a number or an expression")
        return finite(given, "it")

    def _array(self, array: Any) -> Terms:
        if max(array.shape) < 2 or not min(array.shape):
            raise Fault("it is too short for a ket or a matrix; give two or more entries")
        return self.algebra.constant(array)

    def _entry(self, given: Any) -> float | complex:
        entry = self.value(given)
        if isinstance(entry, Terms | Formula):
            raise Fault("a list is an array of fixed numbers; write terms as one sum, with +")
        return entry

    def members(self, given: Any) -> list[tuple[str, Value]]:
        """Each value of `… for k in 1..n` with its k, or else the one value with no suffix."""
        if isinstance(given, str) and (node := self._parse(given)).kind == "family":
            return [(str(index), value) for index, value in self._family(node, {})]
        return [("", self.value(given))]

    def _family(self, node: Node, scope: Scope) -> Iterator[tuple[int, Value]]:
        self._require_local_name(node.value)
        body, *ends = node.parts
        first, last = (whole_number(self._visit(end, scope), "an end of its range") for end in ends)
        if last - first >= MAX_RANGE:
            raise Fault(f"its range has over {MAX_RANGE:,} members; shorten it")
        for index in range(first, last + 1):
            yield index, self._visit(body, {**scope, node.value: float(index)})

    def _visit(self, node: Node, scope: Scope) -> Value:
        self._depth += 1
        self.algebra.spend(2000)
        if self._depth > MAX_NESTING:
            raise Fault(f"definitions nest over {MAX_NESTING} deep; let none refer to itself")
        value = self._dispatch(node, scope)
        self._depth -= 1
        return value

    def _dispatch(self, node: Node, scope: Scope) -> Value:
        match node.kind:
            case "number":
                return finite(node.value, "a number in it")
            case "ket":
                return self._space.ket(node.value)
            case "name":
                return scope[node.value] if node.value in scope else self._lookup(node.value)
            case "site":
                if node.value not in OPERATORS:
                    raise Fault(f"{node.value} takes no [site]; only {', '.join(OPERATORS)} do")
                site = whole_number(self._visit(node.parts[0], scope), "a subsystem's number")
                return self._space.operator(node.value, site)
            case "chain":
                result = self._visit(node.parts[0], scope)
                for sign, part in zip(node.value[1:], node.parts[1:], strict=True):
                    result = self.algebra.combine(sign, result, self._visit(part, scope))
                return result
            case "call":
                return self._call(node.value, node.parts, scope)
            case "family":
                raise Fault("`for` is out of place; put it inside sum(…), product(…) or tensor(…)")
        raise Fault("a function is out of place; define it under a name of its own")

    @property
    def _space(self) -> Space:
        if self.space is None:
            raise Fault("task.subsystems depends on an operator or ket; use numbers there")
        return self.space

    @contextlib.contextmanager
    def _within(self, space: Space | None) -> Iterator[None]:
        before = self.space, self._whole
        self.space, self._whole = space, self._whole or self.space
        yield
        self.space, self._whole = before

    def _is_defined(self, name: str) -> bool:
        return name in keys.NAMED or (name in self.spec and name not in keys.KEYS)

    def _lookup(self, name: str) -> Value:
        if name in _CONSTANTS:
            return _CONSTANTS[name]  # type: ignore[return-value]
        if name in self.sites:
            return float(self.sites[name])
        if name in OPERATORS:
            return self._space.operator(name, None)
        if numbered := NUMBERED.fullmatch(name):
            return self._space.operator(numbered[1], int(numbered[2]))
        if PAULI_STRING.fullmatch(name):
            return self._space.pauli_string(name)
        if name == "mixed":
            return self.algebra.unit(self.algebra.identity(self._space.dimension))
        if not self._is_defined(name) and name not in _COUNTS and name not in _FOLDS:
            raise self._undefined(name)
        value = self.named(name) if self._is_defined(name) else None
        if not isinstance(value, Value):
            raise Fault(f"{name} is a function; write {name}(…)")
        return value

    def _undefined(self, name: str) -> Fault:
        known = [*_BUILT_IN, *self.sites, *filter(self._is_defined, self.spec)]
        remedy = f"add a line `{name}: …` to the task"
        remedy = "the number operator is N" if name == "n" else keys.suggestion(name, known, remedy)
        return Fault(f"{name} is not defined; {remedy}")

    def _call(self, name: str, parts: tuple[Node, ...], scope: Scope) -> Value:
        if name in _FOLDS:
            return self._fold(name, parts, scope)
        function = self.named(name) if self._is_defined(name) else None
        if isinstance(function, Node | Table):
            count = len(function.value) if isinstance(function, Node) else 1
        elif name in _COUNTS:
            count = _COUNTS[name]
        else:
            self._dispatch(Node("name", name), scope)
            raise Fault(f"{name} is no function; write {name}*(…) for a product")
        if len(parts) != count:
            raise Fault(f"{name} was given {len(parts)} arguments; give it {count}")
        if name == "on":
            return self._on(parts[0], parts[1], scope)
        arguments = [self._visit(part, scope) for part in parts]
        if isinstance(function, Node):
            return self._visit(function.parts[0], dict(zip(function.value, arguments, strict=True)))
        return self._built_in(name, function, arguments)

    def _built_in(self, name: str, table: Table | None, arguments: list[Value]) -> Value:
        algebra, first = self.algebra, arguments[0]
        if name in ("dag", "unit", "ground"):
            return getattr(algebra, "adjoint" if name == "dag" else name)(first)
        if name == "comm":
            products = algebra.combine("*", *arguments), algebra.combine("*", *arguments[::-1])
            return algebra.combine("-", *products)
        if name == "exp" and isinstance(first, Terms):
            return algebra.exponential(first)
        scalars = [argument for argument in arguments if not isinstance(argument, Terms)]
        if len(scalars) < len(arguments):
            raise Fault(f"{name} was given an operator or ket; give it numbers")
        return apply(table or name, *scalars)

    def _fold(self, name: str, parts: tuple[Node, ...], scope: Scope) -> Value:
        values: list[Value] = []
        for part in parts:
            if part.kind == "family":
                values += [value for _, value in self._family(part, scope)]
            else:
                values.append(self._visit(part, scope))
        if not values:
            return 0.0 if name == "sum" else 1.0
        if name == "tensor":
            return functools.reduce(self.algebra.tensor, values)
        sign = "+" if name == "sum" else "*"
        return functools.reduce(functools.partial(self.algebra.combine, sign), values)

    def _on(self, where: Node, body: Node, scope: Scope) -> Value:
        """`body` read as if one subsystem were alone; an operator is then put in its place."""
        site, space = whole_number(self._visit(where, scope), "a subsystem's number"), self._space
        alone = dataclasses.replace(space, levels=(space.levels_of(site),), ladders=set())
        with self._within(alone):
            value = self._visit(body, scope)
        if alone.ladders:
            space.ladders.add(site)
        return (
            space.embed(value, site) if isinstance(value, Terms) and 1 not in value.shape else value
        )

    def number(self, key: str, given: Any, low: float = 0, positive: bool = False) -> float:
        """A fixed real number of at least `low`."""
        with self.blaming(key, given):
            value = self.value(given)
            if not isinstance(value, float):
                kind = describe(value) if isinstance(value, Terms) else "complex or varies"
                raise Fault(f"it is {kind}; give a real number")
        if value < low or (positive and value <= 0):
            wanted = "a positive number" if positive else f"a number of at least {low:g}"
            raise InputError(f"task.{key}={value:g} is out of range; use {wanted}")
        return value
