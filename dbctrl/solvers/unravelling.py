"""Kets for a system that would mix them: what no detector sees is drawn too, and kept from view.

The law of the records is unchanged, and so is the mean of all that is linear in ρ. A ket is no
longer the state given the record.
"""

import functools
from dataclasses import replace
from typing import cast

import torch
from jaxtyping import Complex
from torch import Tensor

from dbctrl.detection.base import pick, uniform
from dbctrl.detection.kinds import kind_of
from dbctrl.errors import InputError
from dbctrl.model.states import KETS, States
from dbctrl.model.system import DENSE_LIMIT, System
from dbctrl.solvers.base import Advance, Block, Model, Solver
from dbctrl.solvers.noise import Noise
from dbctrl.solvers.schedule import Schedule
from dbctrl.solvers.spec import RunSpec
from dbctrl.solvers.waits import closed_form

# A ket's cost had 1 to 12 times the variance of a density matrix's, for oscillators and qubits.
# At so many levels it takes a tenth of the time, and that share falls as 1/d or faster.
_MANY_LEVELS = 48


def are_kets_faster(system: System, start: Tensor) -> bool:
    """Than density matrices, for the same error of a mean, where these would be needed."""
    is_certain = not system.record_width and system.dimension <= DENSE_LIMIT  # a matrix is the mean
    if is_certain or (start.ndim == 1 and system.keeps_purity):
        return False
    numbers = (start, system.efficiencies, system.dark_rates)
    return system.dimension >= _MANY_LEVELS and not any(n.requires_grad for n in numbers)


def drawn_kets(states: States, noise: Noise) -> Complex[Tensor, "trajectory d"]:
    """For each trajectory an eigenvector of its density matrix, drawn by its eigenvalue."""
    if states.ndim == 2:
        return states.expand(noise.trajectories, -1)
    if states.requires_grad and torch.is_grad_enabled():
        raise InputError("kets=True gives no gradient for a mixed start; use kets=False")
    states = states[:1] if states.stride(0) == 0 else states
    weights, vectors = torch.linalg.eigh(states)
    draws = uniform(noise.for_purpose("start").draw(0, 1, 1, False).flatten()).to(states.device)
    chosen = pick(weights.expand(len(draws), -1), draws)
    return cast(Tensor, vectors[torch.arange(len(states), device=states.device), :, chosen])


def typical_kets(states: States) -> Complex[Tensor, "#batch d"]:
    """Each eigenvector in its share, at an arbitrary phase: one ket that stands for all draws."""
    if states.ndim == 2:
        return states
    weights, vectors = torch.linalg.eigh((states[:1] if states.stride(0) == 0 else states).detach())
    phases = torch.exp(1j * torch.arange(states.shape[1]).to(weights).square())
    return cast(Tensor, (vectors * weights.clamp(min=0).sqrt()[:, None]) @ phases)


def stepped_model(spec: RunSpec) -> Model:
    """The spec's own, unless its kets need every channel to be detected perfectly."""
    system = spec.system
    is_lossy = (system.efficiencies < 1).any() or system.dark_rates.any()
    learns = system.efficiencies.requires_grad or system.dark_rates.requires_grad
    if spec.form is not KETS or not (is_lossy or learns):
        return Model.of(spec)
    rows = (channel.efficiency for channel in system.rows if torch.is_grad_enabled())
    if any(eta.requires_grad and ((eta == 0) | (eta == 1)).any() for eta in rows):
        raise InputError(
            "kets=True gives no gradient for an efficiency of 0 or 1; start between the two, or "
            "use kets=False"
        )
    if not system.monitored and all(map(closed_form, (model := Model.of(spec)).evolutions)):
        return model
    return Model.of(replace(spec, system=system.perfectly_detected()))


class Detectors(Solver):
    """From the perfect records that a solver draws to those of the `system`'s detectors."""

    def __init__(self, solver: Solver, system: System) -> None:
        super().__init__(model := solver.model)
        self.solver, self.name, self.tape_per_step = solver, solver.name, solver.tape_per_step
        self.saves_states = solver.saves_states
        self.shown, self.kinds = system.monitored, [kind_of(row) for row in system.rows]
        self.efficiencies, self.dark_rates = (
            torch.atleast_2d(values)[:, None].to(model.real)
            for values in (system.efficiencies, system.dark_rates)
        )

    @functools.cached_property
    def _schedule(self) -> Schedule:
        return Schedule(self.model)

    def reported(self, state: Tensor) -> Tensor:
        return self.solver.reported(state)

    def advance(self, state: States, block: Block) -> Advance:
        model, first = self.model, block.first_period
        advance = self.solver.advance(state, block)
        perfect, drawn, periods = advance.signal, advance.log_probability, advance.signal.shape[1]
        lasting = perfect.new_full((1, periods), model.period)
        if advance.stop_times is not None:
            begins = model.spec.start_time + model.period * (first + torch.arange(periods).double())
            lasting = (advance.stop_times[:, None] - begins).clamp(0, model.period).to(perfect)
        rates = model.rates[:, None]
        if model.system.channels_vary or model.system.channels_steered:
            slots = block.coefficients[:, :: block.coefficients.shape[1] // periods]
            rates = self._schedule.mean_rates(first, model.amplitudes(slots))
        noise = cast(Noise, model.spec.noise).for_purpose("detectors")
        normals = noise.draw(first, periods, len(self.shown), model.spec.solver != "plain")
        columns = []
        for k, normal in zip(self.shown, normals.to(perfect).unbind(2), strict=True):
            exposures = (rates[..., k] * lasting, self.dark_rates[..., k] * lasting)
            samples, logarithms = self.kinds[k].degraded(
                perfect[..., k], self.efficiencies[..., k], *exposures, normal
            )
            columns.append(samples)
            drawn = drawn if logarithms is None else cast(Tensor, drawn) + logarithms
        signal = torch.cat([*(c[..., None] for c in columns), perfect[..., model.records :]], 2)
        return advance._replace(signal=signal, log_probability=drawn)
