"""Checks shared by the paper's functions: batches of states, records, and ideal systems."""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Inexact
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.model.convert import TOLERANCE, as_states, as_tensor, hermitian_part, is_hermitian
from dbctrl.model.operators import commutator, projector
from dbctrl.model.system import System
from dbctrl.model.types import ArrayLike, Kets, Matrices, RealLike, Reals


def as_operators(
    value: ArrayLike, name: str, dimension: int | None = None, hermitian: bool = False
) -> Matrices:
    """Square matrices [..., d, d]."""
    matrices = as_tensor(value, name)
    d = dimension or (matrices.shape[-1] if matrices.ndim else 1)
    if matrices.shape[-2:] != (d, d):
        raise InputError(f"{name} has shape {list(matrices.shape)}; pass matrices [..., {d}, {d}]")
    if hermitian and not is_hermitian(matrices):
        raise InputError(f"{name} is not Hermitian; add the missing conjugate terms")
    return matrices


def as_reals(value: RealLike, name: str) -> Reals:
    numbers = as_tensor(value, name)
    if numbers.imag.any():
        raise InputError(f"{name} is complex; pass real numbers")
    return numbers.real


def as_times(value: RealLike) -> Float[Tensor, " time"]:
    """Times [time] that start at or after 0 and never fall."""
    times = as_reals(value, "times")
    if times.ndim > 1 or not times.numel():
        raise InputError(f"times has shape {list(times.shape)}; pass a list of times")
    times = times.reshape(-1)
    if times[0] < 0 or (times.diff() < 0).any():
        raise InputError("times are negative or out of order; pass rising times from 0 on")
    return times


def state_batch(value: ArrayLike, name: str, dimension: int) -> tuple[Tensor, bool]:
    """Checked kets [..., d] or density matrices [..., d, d], and whether they are kets."""
    states, d = as_tensor(value, name), dimension
    if states.shape[-2:] == (d, 1):
        states = states[..., 0]
    if states.shape[-1:] != (d,) or not states.numel():
        raise InputError(
            f"{name} has shape {list(states.shape)}; "
            f"pass kets [..., {d}] or density matrices [..., {d}, {d}]"
        )
    # The squared entries of d kets sum to d, those of a density matrix to at most 1.
    square = states.shape[-2:] == (d, d)
    if square and float(states.detach().abs().square().sum((-2, -1)).mean()) < (1 + d) / 2:
        return as_states(states.reshape(-1, d, d), name, d).reshape(states.shape), False
    if square and states.ndim == 2:
        checked = as_states(states, name, d)
        return checked.reshape(d, d), checked.ndim == 2
    return as_states(states.reshape(-1, d, 1), name, d).reshape(states.shape), True


def densities(value: ArrayLike, dimension: int, name: str = "state") -> Matrices:
    """Any states as density matrices [..., d, d]."""
    states, are_kets = state_batch(value, name, dimension)
    return projector(states) if are_kets else states


def _require_pure(rho: Matrices, name: str, function: str) -> None:
    purity = float(rho.detach().abs().square().sum((-2, -1)).min())
    if purity < 1 - TOLERANCE:
        raise InputError(
            f"{function} holds for pure states only, but {name} is mixed (purity {purity:.6g}); "
            "pass a ket or its projector"
        )


def pure_densities(
    value: ArrayLike, dimension: int, function: str, name: str = "state"
) -> Matrices:
    """Pure states as projectors [..., d, d]; a mixed one is refused in `function`'s name."""
    states, are_kets = state_batch(value, name, dimension)
    if are_kets:
        return projector(states)
    _require_pure(states, name, function)
    return states


def pure_kets(value: ArrayLike, dimension: int, function: str, name: str = "state") -> Kets:
    """Pure states as kets [..., d]; a mixed one is refused in `function`'s name."""
    states, are_kets = state_batch(value, name, dimension)
    if are_kets:
        return states
    _require_pure(states, name, function)
    largest = states.diagonal(dim1=-2, dim2=-1).real.argmax(-1)
    return normalised(states.take_along_dim(largest[..., None, None], -1)[..., 0])


def normalised(kets: Kets) -> Kets:
    squares = torch.view_as_real(kets.resolve_conj()).square().sum((-2, -1))
    return kets * squares.rsqrt().unsqueeze(-1)


def require_broadcast(**batches: torch.Size) -> torch.Size:
    """The common batch shape of several arguments, given by name."""
    try:
        return torch.Size(torch.broadcast_shapes(*batches.values()))
    except RuntimeError as error:
        shapes = ", ".join(f"{name} {list(shape)}" for name, shape in batches.items())
        raise InputError(
            f"the batch shapes do not match: {shapes}; give them the same leading axes "
            "(a run has one state more than it has records)"
        ) from error


def require_shared_numbers(system: System, function: str, may_count: bool = False) -> None:
    if not isinstance(system, System):
        raise InputError(
            f"{function} was given a {type(system).__name__} as its system; "
            "pass a dbctrl.System(hamiltonian, channels)"
        )
    if not may_count or system.cycle or system.channels_steered:
        system.require_diffusive(function)
    system.require_constant_channels(function)
    if system.ensemble is not None:
        raise InputError(
            f"{function} takes one system, but this one has numbers for {system.ensemble} "
            "trajectories; give each rate, efficiency and coefficient a single value"
        )


def hamiltonians(system: System, time: RealLike, **batches: torch.Size) -> Matrices:
    """H₀ at one time or at an array of them, [..., d, d], which must fit the named batches."""
    constant = system.hamiltonian.to_dense()
    drives = system.drives.to_dense()
    if not len(drives):
        return constant
    times = as_reals(time, "time")
    require_broadcast(time=times.shape, **batches)
    weights = system.drive_coefficients(times.flatten().tolist())[0].reshape(*times.shape, -1)
    return constant + weighted(weights, drives)


def weighted(weights: Inexact[Tensor, "... a"], operators: Complex[Tensor, "a d d"]) -> Matrices:
    """Σ_a w_a O_a for weights [..., a] and operators [a, d, d]."""
    return torch.tensordot(weights.to(operators.dtype), operators, 1)


class Parts(NamedTuple):
    """The channels of a system whose every η is 1: γ [channel], and A, B [channel, d, d]."""

    rates: Tensor
    a: Tensor
    b: Tensor

    @property
    def descent(self) -> Matrices:
        """A² + ½[A, B], whose expectation the drift of each channel lowers."""
        return self.a @ self.a + commutator(self.a, self.b) / 2

    def increments(self, value: RealLike, name: str = "dy") -> Float[Tensor, "... channel"]:
        """One number for each channel, [..., channel]; a lone channel may omit its axis."""
        increments, channels = as_reals(value, name), len(self.rates)
        if channels == 1 and increments.shape[-1:] != (1,):
            increments = increments[..., None]
        if increments.shape[-1:] != (channels,):
            raise InputError(
                f"{name} has shape {list(increments.shape)}, but the system has {channels} "
                f"channels; pass [..., {channels}]"
            )
        return increments


def ideal_parts(system: System, function: str) -> Parts:
    """The channels' parts, for a function that needs states to stay pure."""
    require_shared_numbers(system, function)
    efficiencies = system.efficiencies.detach()
    if (efficiencies < 1).any():
        raise InputError(
            f"{function} holds for pure states only, but channel {int(efficiencies.argmin())} has "
            f"efficiency {float(efficiencies.min()):g}, which mixes them; "
            "pass system.transformed(efficiency=1.0)"
        )
    operators = system.operators.to_dense()
    a = hermitian_part(operators)
    return Parts(system.rates, a, operators - a)
