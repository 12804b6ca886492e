"""Measurement and feedback as gradient flows: the potentials that they climb or descend."""

import torch
from torch import Tensor

from dbctrl.geometry.brackets import double_bracket
from dbctrl.geometry.calculus import Terms, stratonovich_terms
from dbctrl.geometry.hamiltonians import generators, state_and_generators
from dbctrl.geometry.inputs import (
    as_operators,
    densities,
    ideal_parts,
    pure_densities,
    require_broadcast,
    require_shared_numbers,
)
from dbctrl.model.convert import as_number, hermitian_part
from dbctrl.model.operators import commutator, expectation
from dbctrl.model.system import System
from dbctrl.model.types import ArrayLike, Matrices, RealLike, Reals


class Potential:
    """A function F(σ) = Tr(Oσ) on the orbit of pure states, with its Riemannian gradient.

    By Proposition 1, any equation dρ = [[dO, ρ], ρ] is the flow dρ = ∇F dt of `Potential(dO / dt)`.

    Args:
        operator: O, Hermitian, [..., d, d]. Its batch axes broadcast against those of the states.
        per_channel: the last batch axis of O counts channels, which the states lack.

    Example:
        >>> height = dbctrl.geometry.Potential(dbctrl.pauli("Z"))
        >>> round(float(height([0.6, 0.8])), 4), float(height.slope([1, 0]))
        (-0.28, 0.0)
    """

    def __init__(self, operator: ArrayLike, per_channel: bool = False) -> None:
        self.operator = as_operators(operator, "operator", hermitian=True)
        self.per_channel = per_channel

    def _point(self, state: ArrayLike) -> Matrices:
        sigma = pure_densities(state, self.operator.shape[-1], "Potential")
        batch = self.operator.shape[: -3 if self.per_channel else -2]
        require_broadcast(potential=batch, state=sigma.shape[:-2])
        return sigma.unsqueeze(-3) if self.per_channel else sigma

    def __call__(self, state: ArrayLike) -> Reals:
        """F(σ), as [...] or [..., channel]."""
        return expectation(self.operator, self._point(state))

    def gradient(self, state: ArrayLike) -> Matrices:
        """∇F(σ) = [[O, σ], σ], as [..., d, d] or [..., channel, d, d]."""
        return double_bracket(self.operator, self._point(state))

    def slope(self, state: ArrayLike) -> Reals:
        """‖∇F(σ)‖ in the orbit's metric, shaped like F(σ). It vanishes at fixed points."""
        norms: Tensor = torch.linalg.matrix_norm(self.gradient(state))
        return norms


def _potential(operator: Matrices, per_channel: bool = False) -> Potential:
    # An operator that cancels to rounding error would fail the check on a user's input.
    return Potential(hermitian_part(operator), per_channel)


def single_bracket_potential(
    system: System, state: ArrayLike, dy: RealLike, dt: float, time: RealLike = 0.0
) -> Potential:
    """F^SB(σ) = Tr(−i[dH^SB/dt, ρ] σ), at the pure state ρ and the increment dy [..., channel].

    Theorem 2: the monitored equation is dρ = ∇(F^SB + F^DB) dt.

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.annihilation(2))])
        >>> potential = dbctrl.geometry.single_bracket_potential(system, [1, 0], [0.2], 0.01)
        >>> abs(float(potential([1, 0])))  # it vanishes at its own state
        0.0
    """
    rho, single, _ = state_and_generators(system, state, dy, dt, time, "single_bracket_potential")
    return _potential(-1j * commutator(single, rho) / as_number(dt, "dt"))


def double_bracket_potential(system: System, dy: RealLike, dt: float) -> Potential:
    """F^DB(σ) = Tr(dH^DB/dt σ), for the increment dy [..., channel].

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> round(float(dbctrl.geometry.double_bracket_potential(system, [0.2], 0.01)([1, 0])), 4)
        19.0
    """
    _, double = generators(system, dy, dt, 0.0, "double_bracket_potential")
    return _potential(double / as_number(dt, "dt"))


def _deviation(operators: Matrices, rho: Matrices) -> Matrices:
    identity = torch.eye(rho.shape[-1], dtype=rho.dtype, device=rho.device)
    return operators - expectation(operators, rho)[..., None, None] * identity


def _variance_operator(system: System, state: ArrayLike, function: str) -> Matrices:
    _, a, b = ideal_parts(system, function)
    deviation = _deviation(a, pure_densities(state, system.dimension, function).unsqueeze(-3))
    return deviation @ deviation + commutator(a, b) / 2


def variance_potential(system: System, state: ArrayLike) -> Potential:
    """V(σ) = Tr((ΔA² + ½[A, B]) σ) for each channel, with ΔA = A − ⟨A⟩ at the pure `state`.

    The monitored equation is dρ = ∇F^SB dt + Σ (−γ ∇V dt + ∇K ∘ dW).

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> round(float(dbctrl.geometry.variance_potential(system, [0.6, 0.8])([0.6, 0.8])), 4)
        0.9216
    """
    return _potential(_variance_operator(system, state, "variance_potential"), per_channel=True)


def mean_potential(system: System) -> Potential:
    """K(σ) = Tr(Aσ) for each channel, along whose gradient the noise pushes the state.

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> round(float(dbctrl.geometry.mean_potential(system)([0.6, 0.8])), 4)
        -0.28
    """
    return _potential(ideal_parts(system, "mean_potential").a, per_channel=True)


def variance_law(system: System, state: ArrayLike, time: RealLike = 0.0) -> Terms:
    """The Stratonovich equation dV = ⟨∇V, dρ⟩ of each channel's V at the current pure state.

    For one channel with B = 0 and H₀ = 0 it is dV = −γ‖∇V‖² dt + ⟨∇V, ∇K⟩ ∘ dW.
    Returns drift [..., V's channel] and diffusion [..., dW's channel, V's channel].

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> bool(dbctrl.geometry.variance_law(system, [0.6, 0.8]).drift < 0)
        True
    """
    operator = _variance_operator(system, state, "variance_law")
    drift, diffusion = stratonovich_terms(system, state, time)
    return Terms(
        expectation(operator, drift.unsqueeze(-3)),
        expectation(operator.unsqueeze(-4), diffusion.unsqueeze(-3)),
    )


def robertson_bound(system: System, state: ArrayLike) -> tuple[Reals, Reals]:
    """Both sides of −⟨ΔA²⟩⟨ΔB²⟩ ≥ |⟨[A, B]⟩|²/4 for any state, each as [..., channel].

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.annihilation(2))])
        >>> [round(float(side), 4) for side in dbctrl.geometry.robertson_bound(system, [1, 0])]
        [0.0625, 0.0625]
    """
    require_shared_numbers(system, "robertson_bound")
    rho, operators = densities(state, system.dimension).unsqueeze(-3), system.operators.to_dense()
    a, b = hermitian_part(operators), hermitian_part(-1j * operators)  # C = a + ib
    spread_a, spread_b = (expectation(x @ x, rho) for x in (_deviation(a, rho), _deviation(b, rho)))
    return spread_a * spread_b, expectation(1j * commutator(a, b), rho).square() / 4


def feedback_potential(
    system: System,
    state: ArrayLike,
    feedback: ArrayLike,
    dy: RealLike,
    dt: float,
    time: RealLike = 0.0,
) -> Potential:
    """Corollary 1: the F whose flow dρ = ∇F dt is measurement together with any feedback.

        F(σ) dt = Tr((−i[dH^SB + dH^fb, ρ] + dH^DB) σ)

    `feedback` is the increment dH^fb [..., d, d] that goes with dy [..., channel].

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> feedback = dbctrl.geometry.state_agnostic_hamiltonian(system, [0.6, 0.8], [0.2], 0.01)
        >>> total = dbctrl.geometry.feedback_potential(system, [0.6, 0.8], feedback, [0.2], 0.01)
        >>> round(float(total.slope([0.6, 0.8])), 4)  # the target is a fixed point
        0.0
    """
    rho, single, double = state_and_generators(system, state, dy, dt, time, "feedback_potential")
    feedback = as_operators(feedback, "feedback", system.dimension, hermitian=True)
    require_broadcast(state=rho.shape[:-2], feedback=feedback.shape[:-2], dy=single.shape[:-2])
    return _potential((double - 1j * commutator(single + feedback, rho)) / as_number(dt, "dt"))


def steering_potentials(
    system: System, state: ArrayLike, target: ArrayLike
) -> tuple[Potential, Potential]:
    """F⁽¹⁾ and F⁽²⁾ of each channel: state-agnostic feedback is dρ = Σ (−γ∇F⁽¹⁾ dt + ∇F⁽²⁾ ∘ dy).

    F⁽¹⁾(σ) = Tr([[A² + ½[A, B], ρ − Q], ρ] σ),   F⁽²⁾(σ) = Tr([[A, ρ − Q], ρ] σ)

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> _, second = dbctrl.geometry.steering_potentials(system, [0.6, 0.8], [0.6, 0.8])
        >>> float(second.slope([0.6, 0.8]))
        0.0
    """
    function = "steering_potentials"
    parts, d = ideal_parts(system, function), system.dimension
    rho = pure_densities(state, d, function).unsqueeze(-3)
    q = pure_densities(target, d, function, "target").unsqueeze(-3)
    require_broadcast(state=rho.shape[:-3], target=q.shape[:-3])
    first, second = (
        _potential(commutator(commutator(operator, rho - q), rho), per_channel=True)
        for operator in (parts.descent, parts.a)
    )
    return first, second
