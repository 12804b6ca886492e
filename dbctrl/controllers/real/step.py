"""One period of the filter on a given sample, in the form of `real_algebra`."""

import torch
from torch import Tensor, nn

from dbctrl.controllers.real.algebra import (
    Exponential,
    embedded,
    is_ket,
    normalised,
    transformed,
    weight,
)
from dbctrl.controllers.real.channels import RealChannels
from dbctrl.detection.base import UNLIKELY
from dbctrl.errors import InputError
from dbctrl.model.control import Control
from dbctrl.model.measurement import Gate, Measurement
from dbctrl.model.system import System
from dbctrl.solvers.base import Model


class _Gate(nn.Module):
    fixed: Tensor

    def __init__(self, gate: Gate, system: System, reach: Tensor) -> None:
        super().__init__()
        terms = torch.zeros(1 + len(reach), gate.dimension, gate.dimension, dtype=torch.complex128)
        for operator, u in gate.terms:
            if isinstance(u, Control):
                terms[1 + system.control_index(u)] += operator
            else:
                terms[0] += operator * u
        self.exponential = Exponential(terms, reach) if gate.controls else None
        fixed = torch.linalg.matrix_exp(-1j * terms[0]) if gate.unitary is None else gate.unitary
        self.register_buffer("fixed", embedded(fixed))

    def forward(self, state: Tensor, amplitudes: Tensor, outcome: Tensor) -> Tensor:
        return transformed(self.exponential(amplitudes) if self.exponential else self.fixed, state)


class _Measurement(nn.Module):
    """A function of the controls is traced with the rest, so it must suit the exporter."""

    fixed: Tensor
    confusion: Tensor

    def __init__(self, source: Measurement, system: System) -> None:
        super().__init__()
        self.places, function = [system.control_index(u) for u in source.controls], source.function
        if getattr(function, "is_diagonal", False):
            function = getattr(function, "diagonal")  # noqa: B009
        self.function = (function,)  # in a tuple, so that its own numbers keep their precision
        confusion = torch.eye(source.outcomes) if source.confusion is None else source.confusion
        self.register_buffer("confusion", confusion.detach().double().reshape(source.outcomes, -1))
        self.register_buffer(
            "fixed", self.confusion[:0] if self.places else _matrices(source.kraus())
        )

    def forward(self, state: Tensor, amplitudes: Tensor, outcome: Tensor) -> Tensor:
        kraus, (function,) = self.fixed, self.function
        if function is not None and self.places:
            kraus = _matrices(function(*(amplitudes[:, j].double() for j in self.places))).to(state)
        indices = torch.arange(self.confusion.shape[1]).to(outcome)
        chances = ((1 - (outcome[:, None] - indices).abs()).clamp(min=0) @ self.confusion.T)[
            ..., None, None
        ]
        branches = kraus @ state[:, None]
        after = (chances * (branches if is_ket(state) else branches @ kraus.transpose(2, 3))).sum(1)
        return normalised(torch.where(weight(after) > UNLIKELY, after, state))


def _matrices(kraus: Tensor) -> Tensor:
    """Embedded, from Kraus operators or their diagonals, real or complex."""
    parts = torch.view_as_real(kraus).unbind(-1) if kraus.is_complex() else (kraus, 0 * kraus)
    if kraus.ndim == 3:
        parts = tuple(part[..., None] * torch.eye(kraus.shape[2]).to(part) for part in parts)
    return embedded(*parts).detach()


class _Evolution(nn.Module):
    """`portion` is the share of a period that it takes at most."""

    def __init__(self, model: Model, largest: Tensor, periods: int, portion: float) -> None:
        super().__init__()
        self.substeps, self.drives, self.portion = model.substeps, model.drives, portion
        self.channels = RealChannels(model, largest[model.drives :], periods)
        terms = torch.cat([model.hamiltonian, model.generators]) * (model.step / 2)
        self.propagator = Exponential(terms, largest, self.channels.largest_generator)

    def forward(
        self, state: Tensor, coefficients: Tensor, sample: Tensor, period: Tensor
    ) -> Tensor:
        amplitudes = coefficients[:, 0, self.drives :]
        share = self.channels.share(amplitudes) if self.channels.wait else None
        if self.portion < 1 or share is not None:
            sample = sample * self.portion * (1 if share is None else share)
        for substep in range(self.substeps):
            if substep < coefficients.shape[1]:
                maps = self.channels.maps(amplitudes, period * self.substeps + substep)
                extra = maps.generator if self.channels.compensates else None
                unitary = (
                    None
                    if self.propagator.is_identity
                    else self.propagator(coefficients[:, substep], extra, share)
                )
            state = state if unitary is None else transformed(unitary, state)
            state = self.channels(state, maps, self._share(sample, substep))
            state = normalised(state if unitary is None else transformed(unitary, state))
        return state

    def _share(self, sample: Tensor, substep: int) -> Tensor:
        """A substep's even part of an increment, and its clicks as in `spread_counts`."""
        if self.substeps == 1:
            return sample
        even = sample / self.substeps
        if not self.channels.counted:
            return even
        before, after = (
            (sample * (k / self.substeps) + 0.5).floor() for k in (substep, substep + 1)
        )
        counts = [k in self.channels.counted for k in range(sample.shape[1])]
        return torch.where(torch.tensor(counts), after - before, even)


class RealStep(nn.Module):
    """`largest` bounds the coefficient of each drive and control; `periods` is how far time is."""

    def __init__(self, model: Model, largest: Tensor, periods: int) -> None:
        super().__init__()
        system, reach, self.drives = model.system, largest[model.drives :], model.drives
        if system.time_dependent and len(model.evolutions) > 1:
            raise InputError(
                "a filter with both several waits and functions of time cannot be exported; "
                "distil the policy first"
            )
        evolutions, self.stages = iter(model.evolutions), nn.ModuleList()
        # For each stage, the column that it reads and its schedule.
        self.places: list[tuple[int, tuple[int, ...] | None, tuple[int, int] | None]] = []
        for stage in model.stages:
            if isinstance(stage, Gate | Measurement):
                is_gate = isinstance(stage, Gate)
                self.stages.append(
                    _Gate(stage, system, reach)
                    if isinstance(stage, Gate)
                    else _Measurement(stage, system)
                )
                self.places.append(
                    (-1 if is_gate else model.column_of(stage), stage.periods, stage.cycle)
                )
            else:
                own = next(evolutions)
                self.stages.append(_Evolution(own, largest, periods, own.period / model.period))
                self.places.append((-1, None, None))

    def forward(
        self, state: Tensor, coefficients: Tensor, sample: Tensor, period: Tensor
    ) -> Tensor:
        """`coefficients` is [batch, slot, generator], with one slot or one for each substep."""
        amplitudes = coefficients[:, 0, self.drives :]
        for stage, (column, periods, cycle) in zip(self.stages, self.places, strict=True):
            if isinstance(stage, _Evolution):
                after = stage(state, coefficients, sample, period)
            else:
                after = stage(state, amplitudes, period if column < 0 else sample[:, column])
            if periods is None:
                state = after
            elif periods:
                place = period
                if cycle is not None:
                    turns = ((period - cycle[0] + 0.5) / cycle[1]).floor().clamp(min=0)
                    place = period - cycle[1] * turns
                gaps = (place[:, None] - period.new_tensor(periods)).abs().amin(1)
                state = torch.where(gaps[:, None, None] < 0.5, after, state)
        return state
