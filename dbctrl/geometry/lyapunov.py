"""Whether state-agnostic feedback holds its target: the paper's condition, and a measurement."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.geometry.hamiltonians import double_generator
from dbctrl.geometry.inputs import (
    Parts,
    as_operators,
    ideal_parts,
    normalised,
    pure_densities,
    pure_kets,
    require_broadcast,
    weighted,
)
from dbctrl.model.convert import as_count, as_number
from dbctrl.model.operators import commutator, dagger, expectation, norm_bound, projector, trace
from dbctrl.model.system import System
from dbctrl.model.types import ArrayLike, Kets, Matrices, Reals

_DISTANCE = 1e-6  # far enough from rounding error, and near enough for the loop to be linear
_TAYLOR_ORDER = 6


class Stability(NamedTuple):
    """How state-agnostic feedback treats small departures from its target.

    Attributes:
        worst_case: the largest S over all states orthogonal to the target, [...]. The paper's
            condition is that it be negative.
        direction: the orthogonal state that attains it, [..., d].
        exponent_bound: an upper bound on the growth rate of log(infidelity), [...]. A negative
            one proves stability. For a qubit it is exact, and equals 2 × `worst_case`.

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.annihilation(2))])
        >>> found = dbctrl.geometry.stability(system, [1, 0])
        >>> round(float(found.exponent_bound / found.worst_case), 4)
        2.0
    """

    worst_case: Tensor
    direction: Tensor
    exponent_bound: Tensor


def _landscape(parts: Parts, q: Matrices) -> Matrices:
    """M = Σ γ (A² + ½[A, B] − 2⟨A⟩_q A), which is −dH^DB/dt averaged at the target."""
    return -double_generator(parts, 2 * parts.rates * expectation(parts.a, q.unsqueeze(-3)), 1.0)


def _complement(kets: Kets) -> Complex[Tensor, "... d d-1"]:
    """An orthonormal basis [..., d, d − 1] of the states orthogonal to each ket (Householder)."""
    d = kets.shape[-1]
    if d < 2:
        raise InputError("the system has dimension 1, so no state is orthogonal to the target")
    identity = torch.eye(d, dtype=kets.dtype, device=kets.device)
    order = kets.detach().abs().argsort(-1, descending=True)
    pivot = kets.take_along_dim(order[..., :1], -1).sgn() * identity[order[..., 0]]
    reflection = identity - 2 * projector(normalised(kets + pivot))
    return reflection.take_along_dim(order[..., None, 1:], -1)


def stability(system: System, target: ArrayLike) -> Stability:
    """The stability condition of state-agnostic feedback for pure targets q [..., d].

        S = ⟨M⟩_q − ⟨M⟩_⊥ < 0,   M = Σ γ (A² + ½[A, B] − 2⟨A⟩_q A)

    Near the target, log(infidelity) drifts at the rate 2S + 2 Σ γ Var_⊥(A_⊥), where A_⊥ is A within
    the orthogonal states. The paper's condition leaves the variance out. It is zero for a qubit;
    in larger systems it can undo a negative S, so `exponent_bound` includes it.

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.annihilation(2))])
        >>> round(float(dbctrl.geometry.stability(system, [1, 0]).worst_case), 4)
        -0.5
    """
    parts = ideal_parts(system, "stability")
    ket = pure_kets(target, system.dimension, "stability", "target")
    q, basis = projector(ket), _complement(ket)
    landscape = _landscape(parts, q)
    at_target, around = expectation(landscape, q), dagger(basis) @ landscape @ basis
    direction = basis @ torch.linalg.eigh(around.detach())[1][..., :1]

    # Var(A) ≤ ⟨(A − c)²⟩ for every c. Two choices are tried: the mean level, and ⟨A⟩_q.
    within = dagger(basis).unsqueeze(-3) @ parts.a @ basis.unsqueeze(-3)
    identity = torch.eye(basis.shape[-1], dtype=ket.dtype, device=ket.device)
    bounds = []
    for centre in (trace(within).real / len(identity), expectation(parts.a, q.unsqueeze(-3))):
        offset = within - centre[..., None, None] * identity
        spread = (parts.rates[:, None, None] * offset @ offset).sum(-3)
        bounds.append(2 * (at_target - torch.linalg.eigvalsh(around - spread)[..., 0]))
    worst_case = at_target - torch.linalg.eigvalsh(around)[..., 0]
    return Stability(worst_case, direction[..., 0], torch.minimum(*bounds))


def extremum_condition(system: System, target: ArrayLike, displacement: ArrayLike) -> Reals:
    """Tr(Q [[M, δρ], δρ]), negative for every tangent δρ [..., d, d] at a local extremum Q.

    M is as in `stability`. For δρ = |q⟩⟨⊥| + |⊥⟩⟨q| this is 2S. Returns [...].

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.annihilation(2))])
        >>> round(float(dbctrl.geometry.extremum_condition(system, [1, 0], dbctrl.pauli("X"))), 4)
        -1.0
    """
    parts = ideal_parts(system, "extremum_condition")
    q = pure_densities(target, system.dimension, "extremum_condition", "target")
    delta = as_operators(displacement, "displacement", system.dimension, hermitian=True)
    require_broadcast(target=q.shape[:-2], displacement=delta.shape[:-2])
    return expectation(commutator(commutator(_landscape(parts, q), delta), delta), q)


def lyapunov_exponent(
    system: System,
    target: ArrayLike,
    duration: float,
    dt: float,
    trajectories: int = 64,
    seed: int = 0,
) -> tuple[Reals, Reals]:
    """The measured growth rate of log(infidelity) near the target, and its standard error.

    Trajectories of the loop dρ = [[dH^DB, ρ − Q], ρ] start just off each target [..., d] and are
    put back to that distance after every step. They are counted after a first fifth of
    `duration`, in which their direction settles. Returns two tensors [...].

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.annihilation(2))])
        >>> rate, error = dbctrl.geometry.lyapunov_exponent(system, [1, 0], 0.5, 0.01)
        >>> round(float(rate), 2)
        -1.0
    """
    parts = ideal_parts(system, "lyapunov_exponent")
    q = pure_kets(target, system.dimension, "lyapunov_exponent", "target").unsqueeze(-2)
    duration, dt = as_number(duration, "duration"), as_number(dt, "dt")
    longest = 0.1 / max(norm_bound(weighted(parts.rates, parts.a @ parts.a)), 1e-300)
    if dt > min(longest, duration):
        raise InputError(f"dt={dt:g} is too coarse; use at most {min(longest, duration):.2g}")
    shape = (*q.shape[:-2], as_count(trajectories, "trajectories", least=2))
    random = torch.Generator(q.device).manual_seed(as_count(seed, "seed", least=0))

    def normal(size: int, dtype: torch.dtype) -> Tensor:
        return torch.randn(*shape, size, dtype=dtype, generator=random, device=q.device)

    def departure(kets: Tensor) -> Tensor:
        return kets / (q.conj() * kets).sum(-1, keepdim=True) - q

    steps = round(duration / dt)
    settling, growth = steps // 5, torch.zeros(shape, dtype=torch.float64, device=q.device)
    away = normalised(departure(normal(system.dimension, q.dtype)))
    for step in range(steps):
        kets = q + _DISTANCE * away
        signal = 2 * parts.rates * expectation(parts.a, projector(kets).unsqueeze(-3))
        noise = (parts.rates * dt).sqrt() * normal(len(parts.rates), torch.float64)
        double = double_generator(parts, signal * dt + noise, dt)
        away = departure(_steered(kets, double, q)) / _DISTANCE
        if step >= settling:
            growth = growth + (away.conj() * away).real.sum(-1).log()
        away = normalised(away)
    rates = growth / ((steps - settling) * dt)
    return rates.mean(-1), rates.std(-1) / math.sqrt(shape[-1])


def _steered(kets: Kets, double: Matrices, q: Kets) -> Kets:
    """exp(X − [X, Q]) ψ for X = dH^DB, which is one step of the loop up to the norm."""
    pushed = (double * q.unsqueeze(-2)).sum(-1)
    cross = pushed.unsqueeze(-1) * q.conj().unsqueeze(-2)
    generator, term = double - cross + dagger(cross), kets
    for order in range(1, _TAYLOR_ORDER + 1):
        term = (generator * term.unsqueeze(-2)).sum(-1) / order
        kets = kets + term
    return kets
