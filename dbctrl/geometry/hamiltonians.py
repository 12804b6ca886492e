"""Theorem 1: the Hamiltonians that move a pure state exactly as its measurement does."""

from dbctrl.geometry.inputs import (
    Parts,
    hamiltonians,
    ideal_parts,
    pure_densities,
    require_broadcast,
    weighted,
)
from dbctrl.model.convert import as_number
from dbctrl.model.operators import anticommutator, commutator
from dbctrl.model.system import System
from dbctrl.model.types import ArrayLike, Matrices, RealLike, Reals


def single_generator(parts: Parts, hamiltonian: Matrices, dy: Reals, dt: float) -> Matrices:
    constant = hamiltonian - 0.5j * weighted(parts.rates, anticommutator(parts.a, parts.b))
    return constant * dt + 1j * weighted(dy, parts.b)


def double_generator(parts: Parts, dy: Reals, dt: float) -> Matrices:
    return weighted(dy, parts.a) - weighted(parts.rates, parts.descent) * dt


def generators(
    system: System, dy: RealLike, dt: float, time: RealLike, function: str
) -> tuple[Matrices, Matrices]:
    """dH^SB and dH^DB from unchecked input."""
    parts = ideal_parts(system, function)
    dy, dt = parts.increments(dy), as_number(dt, "dt", allow_zero=True)
    single = single_generator(parts, hamiltonians(system, time, dy=dy.shape[:-1]), dy, dt)
    return single, double_generator(parts, dy, dt)


def state_and_generators(
    system: System,
    state: ArrayLike,
    dy: RealLike,
    dt: float,
    time: RealLike,
    function: str,
    name: str = "state",
) -> tuple[Matrices, Matrices, Matrices]:
    """A pure ρ, dH^SB and dH^DB from unchecked input."""
    single, double = generators(system, dy, dt, time, function)
    rho = pure_densities(state, system.dimension, function, name)
    require_broadcast(**{name: rho.shape[:-2], "dy": single.shape[:-2]})
    return rho, single, double


def single_bracket_hamiltonian(
    system: System, dy: RealLike, dt: float, time: RealLike = 0.0
) -> Matrices:
    """dH^SB = H₀(t) dt + Σ (−½iγ{A, B} dt + iB dy), for dy [..., channel], as [..., d, d].

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.annihilation(2))])
        >>> dH = dbctrl.geometry.single_bracket_hamiltonian(system, [0.2], 0.01)
        >>> round(float(dH[0, 1].imag), 4)
        0.1
    """
    return generators(system, dy, dt, time, "single_bracket_hamiltonian")[0]


def double_bracket_hamiltonian(system: System, dy: RealLike, dt: float) -> Matrices:
    """dH^DB = Σ (−γ(A² + ½[A, B]) dt + A dy), for dy [..., channel], as [..., d, d].

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> dH = dbctrl.geometry.double_bracket_hamiltonian(system, [0.2], 0.01)
        >>> round(float(dH[0, 0].real), 4)
        0.19
    """
    return generators(system, dy, dt, 0.0, "double_bracket_hamiltonian")[1]


def measurement_hamiltonian(
    system: System, state: ArrayLike, dy: RealLike, dt: float, time: RealLike = 0.0
) -> Matrices:
    """The total generator dH = dH^SB + i[dH^DB, ρ] of dρ = −i[dH, ρ], as [..., d, d].

    The equation is a Stratonovich one, so `state` and `time` are those in the middle of the
    increment dy [..., channel]. With dt = 0 this is the record's part alone, the appendix's
    H_M dt; with dy = 0 it is (H₀ + H_D) dt.

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> total = dbctrl.geometry.measurement_hamiltonian(system, [0.6, 0.8], [0.05], 0.01)
        >>> round(float(total[0, 1].imag), 4)
        0.048
    """
    rho, single, double = state_and_generators(
        system, state, dy, dt, time, "measurement_hamiltonian"
    )
    return single + 1j * commutator(double, rho)


def state_agnostic_hamiltonian(
    system: System, target: ArrayLike, dy: RealLike, dt: float, time: RealLike = 0.0
) -> Matrices:
    """The feedback dH^fb = −dH^SB − i[dH^DB, Q] that makes Q a fixed point, as [..., d, d].

    It needs the record dy [..., channel] but not the state. The loop is then
    dρ = [[dH^DB, ρ − Q], ρ]. `dbctrl.state_agnostic` gives the same feedback as a law to simulate.

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> feedback = dbctrl.geometry.state_agnostic_hamiltonian(system, [0.6, 0.8], [0.05], 0.01)
        >>> round(float(feedback[0, 1].imag), 4)
        -0.048
    """
    q, single, double = state_and_generators(
        system, target, dy, dt, time, "state_agnostic_hamiltonian", "target"
    )
    return -single - 1j * commutator(double, q)
