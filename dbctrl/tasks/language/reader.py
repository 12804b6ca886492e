"""What reading any section of a task needs: its subsystems, operators, numbers and members."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dbctrl.errors import InputError
from dbctrl.tasks.language import keys
from dbctrl.tasks.language.algebra import MAX_DIMENSION
from dbctrl.tasks.language.expressions import Evaluator, whole_number
from dbctrl.tasks.language.keys import Plain
from dbctrl.tasks.language.names import require_free_name
from dbctrl.tasks.language.scalars import Numeric, Scalar, affine, is_complex, unknowns, value_of
from dbctrl.tasks.language.space import Space
from dbctrl.tasks.language.syntax import Fault
from dbctrl.tasks.language.values import STATE, Deferred, Matrix, Terms, Value, describe, shape_of

MAX_OPERATORS = 256

Probes = Mapping[str, Numeric]  # values of the unknowns, at which a check is made
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class Reader(Evaluator):
    """An evaluator that knows the task's subsystems."""

    space: Space

    def __init__(self, spec: Mapping[str, Any], free: Collection[str] = ()) -> None:
        super().__init__(spec, free)
        for name in keys.parameter_names(spec):
            with self.blaming(name, spec[name]):
                require_free_name(name)
        given = _default_subsystems(spec) if spec.get("subsystems") is None else spec["subsystems"]
        with self.blaming("subsystems", given):
            self.space = Space(self._levels(given), self.algebra)

    def _levels(self, given: Plain) -> tuple[int, ...]:
        if isinstance(given, Mapping):
            for site, name in enumerate(given, 1):
                require_free_name(name)
                if name in self.spec or name in keys.KEYS:
                    raise Fault(f"{name} is also a key or parameter; rename one of them")
                self.sites[name] = site
            given = list(given.values())
        if isinstance(given, list):
            levels = [whole_number(self.value(item), "a number of levels") for item in given]
        else:
            qubits = whole_number(self.value(given), "the number of qubits")
            levels = [2] * min(max(qubits, 0), 64)
        if not levels or min(levels) < 2:
            raise Fault("give one or more subsystems, each of two or more levels")
        if len(levels) > 64 or math.prod(levels) > MAX_DIMENSION:
            raise Fault(f"the dimension exceeds {MAX_DIMENSION:,}; use fewer subsystems or levels")
        return tuple(levels)

    def square(self, value: Value) -> Terms | Deferred:
        """A d×d operator; a number stands for a multiple of the identity."""
        d = self.space.dimension
        if isinstance(value, Value) and not shape_of(value):
            value = self.algebra.combine("*", value, self.algebra.identity(d))
        if not isinstance(value, Terms | Deferred) or value.shape != (d, d):
            raise Fault(
                f"it is {describe(value)}, but task.subsystems has dimension {d}; "
                f"give a {d}×{d} operator"
            )
        if STATE in value.names:
            raise Fault("it depends on the state rho; only task.cost may")
        return value

    def operator(self, value: Value, timeless: bool = False) -> Terms:
        """A d×d operator that is a sum of fixed matrices."""
        value = self.square(value)
        if isinstance(value, Deferred):
            name = min(value.names)
            raise Fault(
                f"an operator inside a function cannot vary with {name}; move that out of it"
            )
        if timeless:
            self.require_constant(value.names)
        return value

    def require_constant(self, names: frozenset[str], timed: bool = False) -> None:
        if "t" in names and not timed:
            raise Fault(
                "it depends on t; only task.hamiltonian may, and a channel's operator, "
                "rate or phase"
            )
        if controls := names & self.controls:
            raise Fault(
                f"it depends on the control {min(controls)}; a control may multiply a term of "
                "task.hamiltonian, be a channel's rate, phase or displacement, or enter a gate "
                "or Kraus operators"
            )

    def real(
        self, key: str, given: Plain, high: float = math.inf, low: float = 0, timed: bool = False
    ) -> Scalar:
        """A real number, which may hold fitted or drawn values."""
        with self.blaming(key, given):
            value = self.named(key) if key in keys.NAMED else self.value(given)
            if not isinstance(value, Scalar) or is_complex(value):
                raise Fault("it is no real number; give one")
            self.require_constant(unknowns(value), timed)
        if isinstance(value, float) and not low <= value <= high:
            named = isinstance(given, str) and given in self.spec
            wanted = f"a value from 0 to {high:g}" if high < math.inf else "a rate of at least 0"
            raise InputError(
                f"task.{given if named else key}={value:g} is out of range; use {wanted}"
            )
        return value

    def by_control(self, terms: Terms, probes: Probes) -> dict[str, Terms]:
        """The Hermitian G of G[""] + Σ u G[u], over the controls u."""
        found: dict[str, list[tuple[Scalar, Matrix]]] = {"": []}
        for coefficient, matrix in terms.parts.items():
            if (weights := affine(coefficient, frozenset(self.controls))) is None:
                name = min(unknowns(coefficient) & self.controls)
                raise Fault(
                    f"it is not linear in the control {name}; write it as {name}*(operator)"
                )
            for name, weight in weights.items():
                found.setdefault(name, []).append((weight, matrix))
        zero = (1.0, next(iter(terms.parts.values())) * 0)
        parts = {name: self.algebra.collect(pairs or [zero]) for name, pairs in found.items()}
        for name, part in parts.items():
            if name and "t" in part.names:
                raise Fault(f"the term of the control {name} depends on t; use a rotating frame")
            require_hermitian(part, probes)
        return parts

    def section(self, key: str) -> list[tuple[str | int, Plain]]:
        """The members of a section, which is a mapping or a list, by name or by place."""
        given = None if key in self.parameters else self.spec.get(key)
        if not isinstance(given, Mapping | list | None):
            raise keys.refusal(key, given, "write it as a list, or as lines of `name: …`")
        if len(given or ()) > MAX_OPERATORS:
            raise too_many(key, len(given or ()))
        return list(given.items() if isinstance(given, Mapping) else enumerate(given or []))


def too_many(key: str, count: int) -> InputError:
    return InputError(f"task.{key} has {count} members; use at most {MAX_OPERATORS}")


def _default_subsystems(spec: Mapping[str, Any]) -> Plain:
    """One qubit, unless the start is a QuTiP object, which knows its own."""
    start = spec.get("start")
    dims = start.get("dims") if isinstance(start, Mapping) else None
    sides = [side for side in dims if isinstance(side, list)] if isinstance(dims, list) else []
    return next(([n for n in side if n != 1] for side in sides if set(map(str, side)) - {"1"}), 1)


def settings_of(key: str, entry: Plain, allowed: Collection[str], short: str) -> dict[str, Plain]:
    """A member's settings. One that is no mapping is the value of the setting `short`."""
    if not isinstance(entry, Mapping) or "shape" in entry:
        entry = {short: entry}
    keys.require_keys(key, entry, allowed)
    return {word: value for word, value in entry.items() if value is not None}


def truth(key: str, given: Plain) -> bool:
    if (value := _TRUTH.get(str(given).lower())) is None:
        raise keys.refusal(key, given, "use true or false")
    return value


def require_finite(terms: Terms, probes: Probes) -> None:
    if not all((np.abs(value_of(c, probes)) < 1e100).all() for c in terms.parts):
        raise Fault("a coefficient in it is not always finite; check divisions, roots and logs")


def require_hermitian(terms: Terms, probes: Probes) -> None:
    """Compare ⟨v|H|v⟩ with its conjugate for a few random v, at every probe at once."""
    require_finite(terms, probes)
    parts = np.random.default_rng(0).normal(size=(2, terms.shape[0], 4))
    vectors = parts[0] + 1j * parts[1]
    total, scale = np.zeros((1, 4), complex), np.zeros((1, 1))
    for coefficient, matrix in terms.parts.items():
        weights = np.reshape(value_of(coefficient, probes), (-1, 1))
        total = total + weights * (vectors.conj() * (matrix @ vectors)).sum(0)
        scale = scale + np.abs(weights) * np.linalg.norm(matrix.data)
    if np.abs(total.imag).max() > 1e-6 * scale.max():
        raise Fault("it is not Hermitian; add the missing conjugate terms")
