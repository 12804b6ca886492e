"""The monitored equation in its Itô and Stratonovich forms, and the conversion between them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.geometry.inputs import (
    as_reals,
    densities,
    hamiltonians,
    ideal_parts,
    pure_densities,
    pure_kets,
    require_shared_numbers,
    weighted,
)
from dbctrl.model.operators import commutator, dagger, expectation, projector, trace
from dbctrl.model.system import System
from dbctrl.model.types import ArrayLike, Matrices, RealLike, Reals


class Terms(NamedTuple):
    """The coefficients of dx = drift dt + Σ_a diffusion_a dW_a, where dW_a² = γ_a dt.

    `diffusion` has a channel axis that `drift` lacks, just before the axes of x.

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> drift, diffusion = dbctrl.geometry.ito_terms(system, [0.6, 0.8])
        >>> list(drift.shape), list(diffusion.shape)
        ([2, 2], [1, 2, 2])
    """

    drift: Tensor
    diffusion: Tensor


def _plus_adjoint(matrix: Matrices) -> Matrices:
    return matrix + dagger(matrix)


def _normalising(change: Matrices, rho: Matrices) -> Matrices:
    return change - trace(change)[..., None, None] * rho


def _ito(system: System, rho: Matrices, time: RealLike) -> Terms:
    c, each = system.operators.to_dense(), rho.unsqueeze(-3)
    dissipators = c @ each @ dagger(c) - _plus_adjoint(dagger(c) @ c @ each) / 2
    drift = -1j * commutator(hamiltonians(system, time, state=rho.shape[:-2]), rho)
    drift = drift + (system.rates[:, None, None] * dissipators).sum(-3)
    diffusion = _normalising(_plus_adjoint(c @ each), each)
    return Terms(drift, safe_root(system.efficiencies)[:, None, None] * diffusion)


def safe_root(values: Reals) -> Reals:
    """A square root whose gradient at 0 is 0, not NaN."""
    return values.where(values > 0, 1).sqrt() * (values > 0)


def ito_terms(system: System, state: ArrayLike, time: RealLike = 0.0) -> Terms:
    """The Itô equation of any state, at any efficiency.

        dρ = (−i[H₀, ρ] + Σ γ 𝓓[C]ρ) dt + Σ √η (Cρ + ρC† − 2⟨A⟩ρ) dW

    Returns drift [..., d, d] and diffusion [..., channel, d, d].

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> round(float(dbctrl.geometry.ito_terms(system, [0.6, 0.8]).drift[0, 1].real), 4)
        -0.96
    """
    require_shared_numbers(system, "ito_terms")
    return _ito(system, densities(state, system.dimension), time)


def stratonovich_terms(system: System, state: ArrayLike, time: RealLike = 0.0) -> Terms:
    """The Stratonovich equation of any state, at any efficiency, as coefficients of dt and ∘dW.

        dρ̃ = (−i[H₀, ρ̃] + Σ γ (𝓓[C] − ½η𝓗²)ρ̃) dt + Σ √η 𝓗ρ̃ ∘ dy,   ρ = ρ̃ / Tr ρ̃

    Here 𝓗ρ = Cρ + ρC†. Returns drift [..., d, d] and diffusion [..., channel, d, d].

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> terms = dbctrl.geometry.stratonovich_terms(system, [0.6, 0.8])
        >>> round(float(terms.diffusion[0, 0, 0].real), 4)
        0.9216
    """
    require_shared_numbers(system, "stratonovich_terms")
    rho = densities(state, system.dimension)
    c, each = system.operators.to_dense(), rho.unsqueeze(-3)
    drift, diffusion = _ito(system, rho, time)
    twice = _normalising(_plus_adjoint(c @ _plus_adjoint(c @ each)), each)
    drift = drift - ((system.rates * system.efficiencies)[:, None, None] * twice).sum(-3) / 2
    return Terms(drift + (_signal(system, rho)[..., None, None] * diffusion).sum(-3), diffusion)


def _signal(system: System, rho: Matrices) -> Reals:
    means = expectation(system.operators.to_dense(), rho.unsqueeze(-3))
    return 2 * safe_root(system.efficiencies) * system.rates * means


def record_signal(system: System, state: ArrayLike) -> Float[Tensor, "... channel"]:
    """2√η γ⟨A⟩, the mean of dy/dt in the record dy = 2√η γ⟨A⟩ dt + dW.

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> round(float(dbctrl.geometry.record_signal(system, [0.6, 0.8])), 4)
        -0.56
    """
    require_shared_numbers(system, "record_signal")
    return _signal(system, densities(state, system.dimension))


def ito_ket_terms(system: System, state: ArrayLike, time: RealLike = 0.0) -> Terms:
    """The stochastic Schrödinger equation of a pure state, in Itô form.

        dψ = (−iH₀ − ½ Σ γ (C†C − 2⟨A⟩C + ⟨A⟩²)) ψ dt + Σ (C − ⟨A⟩) ψ dW

    Returns drift [..., d] and diffusion [..., channel, d].

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> round(float(dbctrl.geometry.ito_ket_terms(system, [0.6, 0.8]).diffusion[0, 0].real), 4)
        0.768
    """
    rates, a, b = ideal_parts(system, "ito_ket_terms")
    ket, c = pure_kets(state, system.dimension, "ito_ket_terms"), a + b
    means = expectation(a, projector(ket).unsqueeze(-3))[..., None]
    jumped, each = torch.einsum("aij,...j->...ai", c, ket), ket.unsqueeze(-2)
    hamiltonian = hamiltonians(system, time, state=ket.shape[:-1])
    generator = -1j * hamiltonian - weighted(rates, dagger(c) @ c) / 2
    restoring = (rates[:, None] * means * (jumped - means * each / 2)).sum(-2)
    return Terms((generator @ ket[..., None])[..., 0] + restoring, jumped - means * each)


def noise_hamiltonian(system: System, state: ArrayLike) -> Complex[Tensor, "... channel d d"]:
    """H = i([A, ρ] + B), with which a pure state's noise term is −i[H, ρ] dW.

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> round(float(dbctrl.geometry.noise_hamiltonian(system, [0.6, 0.8])[0, 0, 1].imag), 4)
        0.96
    """
    _, a, b = ideal_parts(system, "noise_hamiltonian")
    rho = pure_densities(state, system.dimension, "noise_hamiltonian")
    return 1j * (commutator(a, rho.unsqueeze(-3)) + b)


def ito_correction(
    diffusion: Callable[[Tensor], Tensor],
    point: Tensor,
    covariance: RealLike,
    channel_axis: int = -3,
) -> Tensor:
    """The Itô drift minus the Stratonovich drift of any equation, by automatic differentiation.

        Σ σ_a ∘ dW_a = Σ σ_a dW_a + ½ Σ Γ_ab (∂σ_a/∂x) σ_b dt,   dW_a dW_b = Γ_ab dt

    Args:
        diffusion: maps x, real or complex, to σ, which has a channel axis besides those of x.
        point: x.
        covariance: Γ [channel, channel], or its diagonal.
        channel_axis: where that axis is: −3 for matrices, −2 for vectors.

    Example:
        >>> x = torch.tensor([3.0])  # dx = x ∘ dW has the Itô drift x/2
        >>> dbctrl.geometry.ito_correction(lambda x: x[None], x, [1.0], channel_axis=-2).tolist()
        [1.5]
    """
    covariance = as_reals(covariance, "covariance")
    covariance = covariance if covariance.ndim == 2 else covariance.reshape(-1).diag()
    values, channels = diffusion(point), len(covariance)
    fits = -values.ndim <= channel_axis < values.ndim and covariance.shape[1] == channels
    if not fits or values.movedim(channel_axis, 0).shape != (channels, *point.shape):
        raise InputError(
            f"diffusion returned the shape {list(values.shape)} for a point {list(point.shape)} "
            f"and a covariance {list(covariance.shape)}; return the point's axes, and one "
            f"entry for each channel along channel_axis={channel_axis}"
        )
    directions = torch.tensordot(covariance.to(values.dtype), values.movedim(channel_axis, 0), 1)
    correction, graph = torch.zeros_like(point), directions.requires_grad
    for channel, direction in enumerate(directions):
        _, slope = torch.autograd.functional.jvp(diffusion, point, direction, create_graph=graph)
        correction = correction + slope.select(channel_axis, channel) / 2
    return correction
