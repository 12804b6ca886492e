"""Commutators with the state, and the geometry that they give its unitary orbit."""

from dbctrl.errors import InputError
from dbctrl.geometry.inputs import as_operators, densities, pure_densities, require_broadcast
from dbctrl.model.convert import as_count, hermitian_part, largest_entry
from dbctrl.model.operators import commutator, expectation
from dbctrl.model.types import ArrayLike, Matrices, Reals

_OFF_ORBIT = 1e-4  # the share of a "tangent" vector that may point off the orbit


def split(operator: ArrayLike) -> tuple[Matrices, Matrices]:
    """The Hermitian and anti-Hermitian parts A = (C + C†)/2 and B = (C − C†)/2 of C [..., d, d].

    Example:
        >>> a, b = dbctrl.geometry.split(dbctrl.annihilation(2))
        >>> a.real.tolist(), b.real.tolist()
        ([[0.0, 0.5], [0.5, 0.0]], [[0.0, 0.5], [-0.5, 0.0]])
    """
    operator = as_operators(operator, "operator")
    a = hermitian_part(operator)
    return a, operator - a


def double_bracket(operator: Matrices, rho: Matrices) -> Matrices:
    return commutator(commutator(operator, rho), rho)


def bracket(operator: ArrayLike, state: ArrayLike, power: int = 1) -> Matrices:
    """𝒞ⁿ(X), with 𝒞(X) = [X, ρ], as [..., d, d]. For a pure state, 𝒞³ = 𝒞.

    Example:
        >>> dbctrl.geometry.bracket(dbctrl.pauli("X"), [1, 0], power=2).real.tolist()
        [[0.0, 1.0], [1.0, 0.0]]
    """
    result = as_operators(operator, "operator")
    rho = densities(state, result.shape[-1])
    require_broadcast(operator=result.shape[:-2], state=rho.shape[:-2])
    for _ in range(as_count(power, "power", least=0)):
        result = commutator(result, rho)
    return result


def _operator_and_state(
    operator: ArrayLike, name: str, state: ArrayLike, function: str
) -> tuple[Matrices, Matrices]:
    operator = as_operators(operator, name, hermitian=True)
    rho = pure_densities(state, operator.shape[-1], function)
    require_broadcast(**{name: operator.shape[:-2], "state": rho.shape[:-2]})
    return operator, rho


def retracing_hamiltonian(increment: ArrayLike, state: ArrayLike) -> Matrices:
    """dH = i[dρ, ρ], which retraces any path of pure states: dρ = −i[dH, ρ].

    Args:
        increment: dρ, or dρ/dt to get a Hamiltonian in place of its increment, [..., d, d].
        state: the pure state in the middle of the increment.

    Example:
        >>> dbctrl.geometry.pauli_terms(
        ...     dbctrl.geometry.retracing_hamiltonian(dbctrl.pauli("X"), [1, 0])
        ... )
        {'Y': 1.0}
    """
    return 1j * commutator(
        *_operator_and_state(increment, "increment", state, "retracing_hamiltonian")
    )


def orbit_gradient(operator: ArrayLike, state: ArrayLike) -> Matrices:
    """The Riemannian gradient [[O, σ], σ] of F(σ) = Tr(Oσ) at a pure state σ, [..., d, d].

    Example:
        >>> dbctrl.geometry.orbit_gradient(dbctrl.pauli("X"), [1, 0]).real.tolist()
        [[0.0, 1.0], [1.0, 0.0]]
    """
    return double_bracket(*_operator_and_state(operator, "operator", state, "orbit_gradient"))


def orbit_metric(first: ArrayLike, second: ArrayLike, state: ArrayLike) -> Reals:
    """The inner product ⟨[X, ρ], [Y, ρ]⟩ = Tr(X†Y) of two tangents at a pure state, [...].

    X and Y are the generators with no part that commutes with ρ. For a pure state they have the
    same Hilbert–Schmidt product as the tangents themselves.

    Example:
        >>> float(dbctrl.geometry.orbit_metric(dbctrl.pauli("X"), dbctrl.pauli("X"), [1, 0]))
        2.0
    """
    first, rho = _operator_and_state(first, "first", state, "orbit_metric")
    second = as_operators(second, "second", rho.shape[-1], hermitian=True)
    require_broadcast(first=first.shape[:-2], second=second.shape[:-2], state=rho.shape[:-2])
    for name, tangent in (("first", first), ("second", second)):
        stray = largest_entry(double_bracket(tangent, rho) - tangent)
        if stray > _OFF_ORBIT * largest_entry(tangent) + 1e-12:
            raise InputError(
                f"{name} is not tangent to the orbit at state (it strays by {stray:.3g}); "
                f"project it with bracket({name}, state, 2)"
            )
    return expectation(first, second)
