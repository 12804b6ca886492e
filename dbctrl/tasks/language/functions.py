"""Functions of operators and of the state, and the common states of an oscillator."""

import functools

import numpy as np
from scipy import sparse
from scipy.special import gammainc, gammaln, xlogy

from dbctrl.tasks.language.algebra import Algebra
from dbctrl.tasks.language.numerics import Program
from dbctrl.tasks.language.scalars import Scalar, Table, apply, finite
from dbctrl.tasks.language.space import Space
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

# A parameter of one of these names hides the function, so that older files keep their meaning.
YIELDING = dict.fromkeys(
    ["tr", "expect", "purity", "entropy", "thermal", "coherent", "displace"], 1
)
YIELDING |= {"ptrace": 2, "gkp": 2, "spin_coherent": 2, "mean": 1}
_MOST_LOST = 0.01  # of an oscillator's state, as for its top level in scoring
_OF_NUMBERS = ("conj", "real", "imag", "min", "max", "mod")


def state(space: Space) -> Deferred:
    return Deferred(STATE, (), (space.dimension,) * 2, frozenset([STATE]))


def function_of(algebra: Algebra, function: str | Table, arguments: list[Value]) -> Value:
    """A function of numbers, which takes an operator by its eigenvalues."""
    first, name = arguments[0], getattr(function, "key", function)
    scalars = [argument for argument in arguments if isinstance(argument, Scalar)]
    if len(scalars) == len(arguments):
        return apply(function, *scalars)
    shape = max(map(shape_of, arguments))
    if isinstance(function, Table) or (shape and (name in _OF_NUMBERS or 1 in shape)):
        raise Fault(f"{name} was given an operator or ket; give it numbers")
    if not shape:
        return defer(function, tuple(arguments), ())
    assert isinstance(first, Terms | Deferred)
    _require_square(function, first)
    if isinstance(first, Terms) and function == "exp" and not first.names:
        return algebra.exponential(first)
    spectrum = None
    if isinstance(first, Terms) and not first.is_diagonal:
        spectrum = _spectrum(algebra, first, function)
    if not (spectrum or first.is_diagonal or function in ("exp", "cos", "sin")):
        raise Fault(f"{name} needs an operator whose terms are Hermitian and commute; rewrite it")
    if isinstance(first, Terms) and not first.names and function == "sqrt":
        first, spectrum = (
            (first, (spectrum[0], _clean(spectrum[1]))) if spectrum else (_clean(first), None)
        )
    return _settled(algebra, defer(function, (first,), shape, spectrum))


def _clean(levels: Terms) -> Terms:
    """Without the rounding that leaves a zero eigenvalue just below 0."""
    values = levels.parts[1.0].diagonal()
    values = values * (abs(values) > 1e-14 * abs(values).max())
    return Terms({1.0: sparse.csr_array(sparse.diags(values))})


def _spectrum(algebra: Algebra, terms: Terms, function: str) -> tuple[Terms, Terms] | None:
    """The eigenvectors that all terms share, if they do, and the operator in that basis."""
    matrices = [algebra.dense(Terms({1.0: matrix}), function) for matrix in terms.parts.values()]
    weights = np.random.default_rng(0).normal(size=(len(matrices), 2)) @ [1, 1j]
    mixture = sum(w * m / (abs(m).max() or 1) for w, m in zip(weights, matrices, strict=True))
    basis = np.linalg.eigh(mixture + np.conj(mixture).T)[1]
    diagonals = []
    for matrix in matrices:
        rotated, size = basis.conj().T @ matrix @ basis, abs(matrix).max()
        if abs(rotated - np.diag(levels := rotated.diagonal())).max() > 1e-10 * size:
            return None
        diagonals.append(
            sparse.diags(levels if abs(levels.imag).max() > 1e-12 * size else levels.real)
        )
    return algebra.constant(basis), algebra.collect(zip(terms.parts, diagonals, strict=True))


def _settled(algebra: Algebra, node: Deferred) -> Value:
    """Computed at once if it has no unknown."""
    if node.names:
        return node
    with np.errstate(all="ignore"):
        result = Program().compact(node, {})
    if not node.shape:
        return finite(result, node.function)
    return algebra.constant(sparse.diags(result) if node.is_diagonal else result)


def _require_square(name: str, value: Value) -> None:
    if len(shape := shape_of(value)) != 2 or shape[0] != shape[1]:
        raise Fault(f"{name} was given {describe(value)}; give it an operator")


def of_state(space: Space, name: str, operator: Value, kept: tuple[int, ...] = ()) -> Value:
    """tr, expect, purity, entropy or ptrace."""
    _require_square(name, operator)
    algebra, d = space.algebra, space.dimension
    if name in ("expect", "ptrace") and shape_of(operator) != (d, d):
        raise Fault(f"{name} was given {describe(operator)}; give it a {d}×{d} operator")
    if name == "expect":
        return defer(name, (operator, state(space)), ())
    if name == "ptrace":
        size = int(np.prod([space.levels_of(site) for site in set(kept)]))
        sites = (space.levels, tuple(sorted(set(kept))))
        return _settled(algebra, defer(name, (operator,), (size, size), sites=sites))
    if isinstance(operator, Terms):
        if name == "tr":
            traces = [apply("*", c, finite(m.trace(), name)) for c, m in operator.parts.items()]
            return functools.reduce(functools.partial(apply, "+"), traces)
        algebra.dense(Terms({1.0: next(iter(operator.parts.values()))}), name)
    if name == "purity":
        return _settled(algebra, defer("tr*", (operator, operator), ()))
    factors = (
        operator.arguments if isinstance(operator, Deferred) and operator.function == "*" else ()
    )
    if name == "tr" and factors and all(map(shape_of, factors)):
        return defer("tr*", factors, ())  # Tr(AB) needs no matrix product
    return _settled(algebra, defer(name, (operator,), ()))


def oscillator(space: Space, name: str, number: Value) -> Value:
    """thermal, coherent or displace, each as the truncated oscillator has it."""
    if len(space.levels) > 1:
        raise Fault(f"{name} names no subsystem; write on(k, {name}(…)) for subsystem k")
    if shape_of(number):
        raise Fault(f"{name} was given {describe(number)}; give it a number")
    algebra, lowering = space.algebra, space.operator("a", 1)
    levels = space.dimension
    if isinstance(number, float | complex) and abs(number) < 1e100:
        mean = abs(number) if name == "thermal" else abs(number) ** 2
        lost = (mean / (1 + mean)) ** levels if name == "thermal" else gammainc(levels, mean)
        if lost > _MOST_LOST:
            algebra.truncated.add(
                f"{name}({number:g}) has {lost:.0%} of its weight beyond the {levels} levels of "
                "its subsystem, so the task's state is another; raise the levels, or write "
                "`truncations: {}` if that is meant"
            )
    if name == "thermal":
        if not isinstance(number, float) or number < 0:
            raise Fault("thermal needs a fixed mean number of at least 0; give one")
        weights = (number / (1 + number)) ** np.arange(space.dimension)
        return algebra.constant(sparse.diags(weights / weights.sum()))
    raising = algebra.combine("*", number, algebra.adjoint(lowering))
    generator = algebra.combine("-", raising, algebra.adjoint(raising))
    displacement = function_of(algebra, "exp", [generator])
    return (
        displacement if name == "displace" else algebra.combine("*", displacement, space.ket("0"))
    )


def gkp(space: Space, bit: Value, width: Value) -> Value:
    """exp(−δ²N) Σ_k |x = (2k + μ)√π⟩, normalised."""
    if len(space.levels) > 1:
        raise Fault("gkp names no subsystem; write on(k, gkp(…)) for subsystem k")
    if not (isinstance(bit, float) and isinstance(width, float) and width > 0):
        raise Fault("gkp needs two fixed numbers; give μ, 0 or 1, and a width above 0")
    levels = space.dimension
    peaks = np.arange(-(reach := int(levels**0.5) + 3), reach + 1)
    x = (2 * peaks + bit % 2) * np.pi**0.5
    amplitudes, before, now = np.zeros((levels, 1)), 0 * x, np.exp(-(x**2) / 2)
    for n in range(levels):  # the Hermite functions, by their recurrence
        amplitudes[n] = now.sum() * np.exp(-(width**2) * n)
        before, now = now, (2 / (n + 1)) ** 0.5 * x * now - (n / (n + 1)) ** 0.5 * before
    if (lost := np.exp(-2 * width**2 * levels)) > _MOST_LOST:
        space.algebra.truncated.add(
            f"gkp({bit:g}, {width:g}) has about {lost:.0%} of its weight beyond the {levels} "
            "levels of its subsystem; raise the levels, or write `truncations: {}` if that is meant"
        )
    return space.algebra.unit(space.algebra.constant(amplitudes * (abs(amplitudes) > 1e-14)))


def mean(number: Value) -> Value:
    """Over trajectories."""
    if shape_of(number):
        raise Fault(f"mean was given {describe(number)}; give it a number, such as expect(O)")
    return defer("mean", (number,), ()) if names_of(number) else number


def spin_coherent(space: Space, theta: Value, phi: Value) -> Value:
    """Every subsystem's spin along the direction (θ, φ)."""
    if not (isinstance(theta, float) and isinstance(phi, float)):
        raise Fault("spin_coherent needs two fixed angles; give θ and φ")
    kets = []
    for levels in space.levels:
        n, top = np.arange(levels), levels - 1
        sides = (np.cos(theta / 2), np.sin(theta / 2))
        logs = gammaln(levels) - gammaln(n + 1) - gammaln(levels - n)
        logs = logs / 2 + xlogy(top - n, abs(sides[0])) + xlogy(n, abs(sides[1]))
        signs = np.sign(sides[0]) ** (top - n) * np.sign(sides[1]) ** n
        kets.append(signs * np.exp(logs + 1j * phi * n))
    return space.algebra.constant(functools.reduce(np.kron, kets)[:, None])


STATES = {"gkp": gkp, "spin_coherent": spin_coherent}
