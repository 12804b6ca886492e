"""Reading a cost, which may see the state, controls, spreads and means over trajectories."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import cast

import numpy as np

from dbctrl.tasks.language.algebra import MAX_DENSE_DIMENSION
from dbctrl.tasks.language.keys import Plain
from dbctrl.tasks.language.numerics import Program
from dbctrl.tasks.language.reader import Probes, Reader
from dbctrl.tasks.language.scalars import Numeric, Scalar, apply, is_complex, unknown
from dbctrl.tasks.language.syntax import Fault
from dbctrl.tasks.language.values import (
    STATE,
    Deferred,
    Terms,
    Value,
    defer,
    describe,
    names_of,
    shape_of,
)


def read_cost(reader: Reader, given: Plain, others: Probes | None = None) -> Value:
    """A real number, tried on two random states. `others` has what else it may name."""
    with reader.blaming("cost", given):
        value, d, allowed = reader.value(given), reader.space.dimension, {STATE, *(others or ())}
        if shape_of(value):
            raise Fault(
                f"it is {describe(value)}; give a number, such as expect(O) or 1 - purity(rho)"
            )
        if not names_of(value) & allowed:
            hidden = f" (task.rho hides that name, so write {STATE})" * ("rho" in reader.parameters)
            raise Fault(f"it does not depend on the state; use expect(O), or rho{hidden}")
        if strangers := names_of(value) - allowed:
            newer = ", or write format: 3" * (others is None and "t" not in strangers)
            raise Fault(f"it depends on {min(strangers)}; let it depend on the state alone{newer}")
        probes: dict[str, Numeric] = {n: np.resize(v, 2) for n, v in (others or {}).items()}
        if STATE in names_of(value):
            if d > MAX_DENSE_DIMENSION:
                raise Fault(
                    f"it needs a dimension of at most {MAX_DENSE_DIMENSION:,}; use task.observable"
                )
            reader.algebra.spend(getattr(value, "size", 1) * d**3 / 100)
            probes |= _random_states(d)
        with np.errstate(all="ignore"):
            costs = np.asarray(Program().compact(value, probes))
        if not np.isfinite(costs).all():
            raise Fault("it is not always finite; check divisions, roots and logs")
        if np.abs(costs.imag).max() > 1e-9 * np.abs(costs).max():
            raise Fault("it is complex; take its abs(…) or real(…)")
        if not sees_only_the_state(value):
            Parts(value, d)
    return value


def _random_states(d: int) -> Mapping[str, Numeric]:
    roots = np.random.default_rng(0).normal(size=(2, d, 2, 2)) @ [1, 1j]
    roots /= np.linalg.norm(roots, axis=(1, 2), keepdims=True)
    return {STATE: 0.9 * roots @ roots.conj().swapaxes(1, 2) + 0.1 * np.eye(d) / d}


def sees_only_the_state(value: Value) -> bool:
    """That of one trajectory."""
    if not isinstance(value, Deferred):
        return not names_of(value)
    return value.function != "mean" and all(map(sees_only_the_state, value.arguments))


class Parts:
    """A cost as a `formula` in real functions of one state, and in means over trajectories.

    Attributes:
        watched: those functions, by the names that stand for them.
        pooled: what is averaged, likewise. Each may name earlier ones.
    """

    def __init__(self, value: Value, dimension: int) -> None:
        self.watched: dict[str, Deferred] = {}
        self.pooled: dict[str, Scalar] = {}
        self._dimension = dimension
        self.formula = self._split(value)

    def _split(self, value: Value) -> Scalar:
        if not isinstance(value, Deferred):
            return cast(Scalar, value)
        name, (first, *rest) = value.function, value.arguments
        if sees_only_the_state(value):
            found = np.asarray(Program().compact(value, _random_states(self._dimension)))
            real = self._watch(defer("real", (value,), ()))
            if abs(found.imag).max() <= 1e-9 * abs(found).max():
                return real
            return apply("+", real, apply("*", 1j, self._watch(defer("imag", (value,), ()))))
        if name == "mean":
            inner = self._split(first)
            self.pooled[key := f"mean {len(self.pooled)}"] = inner
            return dataclasses.replace(unknown(key), is_complex=is_complex(inner))
        if name == "expect" and isinstance(first, Terms):
            each = ((c, defer(name, (Terms({1.0: m}), *rest), ())) for c, m in first.parts.items())
            products = (apply("*", c, self._split(mean)) for c, mean in each)
            return functools.reduce(functools.partial(apply, "+"), products)
        if any(map(shape_of, value.arguments)):
            raise Fault(
                "it has a control, a spread or a mean inside a function of matrices; take that "
                "out, or write it with expect(…)"
            )
        return apply("conj" if name == "dag" else name, *map(self._split, value.arguments))

    def _watch(self, function: Deferred) -> Scalar:
        self.watched[key := f"{STATE} {len(self.watched)}"] = function
        return unknown(key)
