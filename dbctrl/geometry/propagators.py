"""The unitary operators that carry a pure state along one measured trajectory."""

import torch
from jaxtyping import Complex
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.geometry.hamiltonians import double_generator, single_generator
from dbctrl.geometry.inputs import (
    as_reals,
    hamiltonians,
    ideal_parts,
    normalised,
    pure_kets,
    require_broadcast,
    weighted,
)
from dbctrl.model.convert import TOLERANCE, as_count, as_number, largest_entry
from dbctrl.model.operators import commutator, dagger, projector
from dbctrl.model.system import System
from dbctrl.model.types import ArrayLike, Matrices, RealLike, Reals


def _exp(generator: Matrices) -> Matrices:
    return torch.matrix_exp(generator.contiguous())


def stochastic_propagator(
    system: System,
    state: ArrayLike,
    records: RealLike,
    dt: float,
    amplitudes: RealLike | None = None,
    substeps: int = 1,
) -> Complex[Tensor, "... time d d"]:
    """U(t) = 𝒯 exp(−i ∫ dH), with dH = dH^SB + i[dH^DB, ρ], for a recorded trajectory.

    U(t) is unitary and U(t)ψ₀ retraces the trajectory. It depends on ψ₀, so it says nothing about
    any other start. The result starts with the identity, so it has period + 1 times.

    Args:
        system: every efficiency must be 1.
        state: the pure start ψ₀, one or one for each trajectory.
        records: the increments of y, [..., period, channel], as `run.records`.
        dt: the period.
        amplitudes: the control amplitudes that were applied, [..., period, control], if any.
        substeps: midpoint steps a period, over which each increment is spread evenly.

    Example:
        >>> system = dbctrl.System(torch.zeros(2, 2), [dbctrl.Channel(dbctrl.pauli("Z"))])
        >>> list(dbctrl.geometry.stochastic_propagator(system, [0.6, 0.8], [[0.1]] * 3, 0.01).shape)
        [4, 2, 2]
    """
    parts, d = ideal_parts(system, "stochastic_propagator"), system.dimension
    start = pure_kets(state, d, "stochastic_propagator")[..., None]
    records, substeps = parts.increments(records, "records"), as_count(substeps, "substeps")
    if records.ndim < 2:
        raise InputError(f"records has shape {list(records.shape)}; pass [..., period, channel]")
    batch = require_broadcast(state=start.shape[:-2], records=records.shape[:-2])
    step, controls = as_number(dt, "dt") / substeps, system.controls.to_dense()
    amplitudes = _amplitudes(amplitudes, records, len(controls))

    propagators = [torch.eye(d, dtype=start.dtype, device=start.device).expand(*batch, d, d)]
    for period, dy in enumerate((records / substeps).unbind(-2)):
        double, propagator = double_generator(parts, dy, step), propagators[-1]
        control = weighted(amplitudes[..., period, :], controls)
        for index in range(period * substeps, (period + 1) * substeps):
            hamiltonian = hamiltonians(system, (index + 0.5) * step) + control
            single = single_generator(parts, hamiltonian, dy, step)
            middle = normalised((_exp((double - 1j * single) / 2) @ propagator @ start)[..., 0])
            propagator = _exp(commutator(double, projector(middle)) - 1j * single) @ propagator
        propagators.append(propagator)
    return torch.stack(propagators, -3)


def _amplitudes(given: RealLike | None, records: Reals, controls: int) -> Reals:
    shape = (records.shape[-2], controls)
    amplitudes = records.new_zeros(shape) if given is None else as_reals(given, "amplitudes")
    if amplitudes.shape not in (shape, (*records.shape[:-2], *shape)):
        raise InputError(
            f"amplitudes has shape {list(amplitudes.shape)}; "
            f"pass {[*records.shape[:-2], *shape]}, one for each period and control"
        )
    return amplitudes


def eigenspace_propagator(
    system: System, state: ArrayLike, record: RealLike, time: RealLike
) -> Matrices:
    """U = exp(Σ B_a (y − γat)), which stirs a state inside the eigenspace that it collapsed into.

    B_a is B within the eigenspace where A = a. All the channels' A and B must commute, and H₀ must
    be constant within that eigenspace; the phase that it adds is left out. Outside it, U = 1.

    Args:
        system: every efficiency must be 1.
        state: one pure state in the eigenspace, which selects it.
        record: the accumulated record y since the state was there, [..., channel].
        time: the time t since then, [...].

    Example:
        >>> operator = dbctrl.pauli("ZI") + 1j * dbctrl.pauli("IX")
        >>> system = dbctrl.System(torch.zeros(4, 4), [dbctrl.Channel(operator)])
        >>> stir = dbctrl.geometry.eigenspace_propagator(system, [1, 0, 0, 0], [1.5], time=1)
        >>> round(float(stir[0, 0].real), 4)  # cos(y − γat)
        0.8776
    """
    parts = ideal_parts(system, "eigenspace_propagator")
    ket = pure_kets(state, system.dimension, "eigenspace_propagator")
    if ket.ndim != 1:
        raise InputError(f"state has the batch shape {list(ket.shape[:-1])}; pass one state")
    both = torch.cat([parts.a, parts.b]).detach()
    size = largest_entry(both)
    if largest_entry(commutator(both[:, None], both)) > TOLERANCE * size**2:
        raise InputError(
            "eigenspace_propagator needs every A and B to commute, and this system's do not; "
            "use stochastic_propagator"
        )
    values = (parts.a @ ket @ ket.conj()).real
    identity = torch.eye(len(ket), dtype=ket.dtype, device=ket.device)
    offsets = (parts.a - values[:, None, None] * identity).detach()
    if largest_entry(offsets @ ket) > TOLERANCE * size:
        raise InputError("state is in no eigenspace of A; pass a state that has collapsed")
    distances, vectors = torch.linalg.eigh((offsets @ offsets).sum(0))
    basis = vectors[:, distances <= (10 * TOLERANCE * size) ** 2]
    for term in (system.hamiltonian.to_dense(), *system.drives.to_dense()):
        stray = term @ basis - (ket.conj() @ term @ ket) * basis
        if largest_entry(stray) > TOLERANCE * largest_entry(term):
            raise InputError(
                "the state's eigenspace of A is no eigenspace of H₀; use stochastic_propagator"
            )
    record, time = parts.increments(record, "record"), as_reals(time, "time")
    require_broadcast(record=record.shape[:-1], time=time.shape)
    space = basis @ dagger(basis)
    return _exp(weighted(record - parts.rates * values * time[..., None], space @ parts.b @ space))
