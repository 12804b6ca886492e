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
from dbctrl.tasks.language.algebra import Algebra
from dbctrl.tasks.language.arrays import from_entries
from dbctrl.tasks.language.functions import (
    STATES,
    YIELDING,
    function_of,
    mean,
    of_state,
    oscillator,
    state,
)
from dbctrl.tasks.language.keys import Plain
from dbctrl.tasks.language.names import (
    BUILT_IN,
    CONSTANTS,
    COUNTS,
    FOLDS,
    require_free_name,
)
from dbctrl.tasks.language.scalars import Table, finite, unknown
from dbctrl.tasks.language.space import NUMBERED, OPERATORS, PAULI_STRING, SPINS, Space
from dbctrl.tasks.language.syntax import Fault, Node, names_in, parse
from dbctrl.tasks.language.values import STATE, Matrix, Terms, Value, describe, shape_of

MAX_NESTING = 100
MAX_RANGE = 1000

Scope = Mapping[str, Value]
Definition = Value | Node | Table


def whole_number(value: Value, use: str) -> int:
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
        self.parameters = set(keys.parameter_names(spec))
        self.controls: set[str] = set()  # those that expressions may name
        self.used: set[str] = set()
        self.has_bra = False
        self._factors: list[int] = []
        self._known: dict[str, Definition] = {name: unknown(name) for name in free}
        self._open: list[str] = []
        self._whole: Space | None = None
        self._depth = 0

    @contextlib.contextmanager
    def blaming(self, key: str, given: Plain) -> Iterator[None]:
        """Make a Fault the error that names the key, its text and the numbers in that."""
        try:
            yield
        except Fault as fault:
            names = sorted(names_in(given)) if isinstance(given, str) else []
            numbers = [f"{n}={v:g}" for n in names if isinstance(v := self._known.get(n), float)]
            where = f"with {', '.join(numbers[:6])}, " if numbers else ""
            raise keys.refusal(key, given, f"{where}{fault}") from None

    def named(self, name: str) -> Definition:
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

    def _definition(self, name: str, given: Plain) -> Definition:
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
        if name in self.spec and (name in self.parameters or name in keys.KEYS):
            raise Fault(f"{name} is both its variable and the key task.{name}; rename one of them")

    def _parse(self, text: str) -> Node:
        if keys.is_file(text):
            raise Fault("a stored task may not name other files; write the array into it")
        self.algebra.spend(300 * len(text))
        return parse(text)

    def value(self, given: Plain) -> Value:
        """A number, an expression, or an array written out."""
        if isinstance(given, str):
            return self._visit(self._parse(given), {})
        if isinstance(given, Mapping):
            matrix = from_entries(given)
            if "dims" in given:
                self._check_dims(given["dims"], matrix.shape)
            return self._array(matrix)
        if isinstance(given, list) and given:
            rows = [row if isinstance(row, list) else [row] for row in given]
            if len({len(row) for row in rows}) > 1:
                raise Fault("its rows differ in length; make them alike")
            return self._array(np.array([[self._entry(item) for item in row] for row in rows]))
        if isinstance(given, bool) or not isinstance(given, int | float):
            raise Fault("it has no value; give a number or an expression")
        return finite(given, "it")

    def _check_dims(self, dims: Plain, shape: tuple[int, int]) -> None:
        """QuTiP's dims must agree with each other and with the subsystems, unless they are flat."""
        self.has_bra |= shape[0] == 1
        levels = list(
            self._whole.levels if self._whole else self.space.levels if self.space else ()
        )
        for side in dims if isinstance(dims, list) else []:
            if not isinstance(side, list) or not all(isinstance(n, int) for n in side):
                raise Fault("its dims are not those of an operator or a state; give one of these")
            factors = [n for n in side if isinstance(n, int) and n != 1]
            if len(factors) > 1 and math.prod(factors) == math.prod(levels):
                self._factors = levels if len(levels) > 1 else self._factors or factors
                if factors != self._factors:
                    raise Fault(
                        f"it has the tensor dims {factors}, but the task has {self._factors}; "
                        "put the subsystems in one order"
                    )

    def _array(self, array: Matrix | np.ndarray) -> Terms:
        if max(array.shape) < 2 or not min(array.shape):
            raise Fault("it is too short for a ket or a matrix; give two or more entries")
        return self.algebra.constant(array)

    def _entry(self, given: Plain) -> float | complex:
        entry = self.value(given)
        if not isinstance(entry, float | complex):
            raise Fault("a list is an array of fixed numbers; write terms as one sum, with +")
        return entry

    def members(self, given: Plain) -> list[tuple[str, Value]]:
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
                return self._space.ket(node.value, lambda label: self._level(label, scope))
            case "name":
                return scope[node.value] if node.value in scope else self._lookup(node.value)
            case "site":
                if node.value not in (*OPERATORS, *SPINS):
                    raise Fault(f"{node.value} takes no [site]; only {', '.join(OPERATORS)} do")
                site = whole_number(self._visit(node.parts[0], scope), "a subsystem's number")
                if node.value in SPINS:
                    return self._space.spin(node.value, site)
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

    def _level(self, label: str, scope: Scope) -> int:
        return whole_number(self._visit(self._parse(label), scope), f"the label {label}")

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
        return name in keys.NAMED or name in self.parameters

    def _lookup(self, name: str) -> Value:
        if name in CONSTANTS:
            return CONSTANTS[name]  # type: ignore[return-value]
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
        if not self._is_defined(name):
            if name in self.controls:
                return unknown(name)
            if name in SPINS:
                return self._space.spin(name)
            if name in ("rho", STATE):
                return state(self._whole or self._space)
            if name not in (*COUNTS, *FOLDS, *YIELDING):
                raise self._undefined(name)
        value = self.named(name) if self._is_defined(name) else None
        if not isinstance(value, Value):
            raise Fault(f"{name} is a function; write {name}(…)")
        return value

    def _undefined(self, name: str) -> Fault:
        known = [
            *BUILT_IN,
            *YIELDING,
            *self.sites,
            *self.controls,
            *filter(self._is_defined, self.spec),
        ]
        remedy = f"add a line `{name}: …` to the task"
        remedy = "the number operator is N" if name == "n" else keys.suggestion(name, known, remedy)
        if name in keys.LATER_KEYS and name in self.spec:
            version = keys.version_of(self.spec)
            remedy = f"in format {version}, task.{name} is a key; give the parameter another name"
        elif self._open and self._open[-1] in keys.LATER_KEYS:
            remedy += (
                f" (an expression uses {self._open[-1]}, so it is a parameter here, not the key)"
            )
        return Fault(f"{name} is not defined; {remedy}")

    def _call(self, name: str, parts: tuple[Node, ...], scope: Scope) -> Value:
        if name in FOLDS:
            return self._fold(name, parts, scope)
        function = self.named(name) if self._is_defined(name) else None
        if isinstance(function, Node | Table):
            count = len(function.value) if isinstance(function, Node) else 1
        elif name in ("min", "max") and (len(parts) > 2 or parts[0].kind == "family"):
            return self._fold(name, parts, scope)
        elif function is None and name in COUNTS | YIELDING:
            count = max(len(parts), 2) if name == "ptrace" else (COUNTS | YIELDING)[name]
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
        if isinstance(function, Table):
            return function_of(self.algebra, function, arguments)
        return self._built_in(name, arguments)

    def _built_in(self, name: str, arguments: list[Value]) -> Value:
        algebra, first = self.algebra, arguments[0]
        self.has_bra |= name == "dag"
        if name in ("dag", "unit", "ground"):
            return getattr(algebra, "adjoint" if name == "dag" else name)(first)
        if name == "comm":
            products = algebra.combine("*", *arguments), algebra.combine("*", *arguments[::-1])
            return algebra.combine("-", *products)
        if name in ("thermal", "coherent", "displace"):
            return oscillator(self._space, name, first)
        if name == "mean":
            return mean(first)
        if name in STATES:
            return STATES[name](self._space, *arguments)
        if name in YIELDING:
            kept = tuple(whole_number(site, "a subsystem's number") for site in arguments[1:])
            return of_state(self._whole or self._space, name, first, kept)
        return function_of(algebra, name, arguments)

    def _fold(self, name: str, parts: tuple[Node, ...], scope: Scope) -> Value:
        values: list[Value] = []
        for part in parts:
            if part.kind == "family":
                values += [value for _, value in self._family(part, scope)]
            else:
                values.append(self._visit(part, scope))
        if name in ("min", "max"):
            if not values:
                raise Fault(f"{name} has an empty range; give it members")
            return functools.reduce(lambda *pair: function_of(self.algebra, name, [*pair]), values)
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
        is_operator = bool(shape_of(value)) and 1 not in shape_of(value)
        return space.embed(value, site) if is_operator else value

    def number(self, key: str, given: Plain, low: float = 0, positive: bool = False) -> float:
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
