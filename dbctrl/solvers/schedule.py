"""Channels that change from step to step: with time, or as the controls set them."""

from collections.abc import Iterator

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from dbctrl.detection.channels import Channels, have_diagonal_decay
from dbctrl.model.control import Control
from dbctrl.model.convert import is_hermitian
from dbctrl.model.operators import dagger
from dbctrl.model.states import join
from dbctrl.solvers.base import Model

Amplitudes = Float[Tensor, "#batch control"]


class Schedule:
    """A channel's operator is exp(−iφ) C + u, for its phase φ and its displacement u.

    Since 𝓓[C + u] = 𝓓[C] − i[H_u, ·] with H_u = (i/2)(u*C − uC†), a displacement comes with the
    Hamiltonian −γH_u, which leaves the mean evolution as it was. A wait that is shorter than it
    could be has its rates scaled down.
    """

    def __init__(self, model: Model) -> None:
        self.model, system = model, model.system
        shape = (len(system.controls), len(model.order))
        # Each maps the amplitudes to one number for each channel.
        rates, phases, shifts = (torch.zeros(shape, dtype=torch.complex128) for _ in range(3))
        offsets = []
        for place, row in enumerate(model.order):
            channel, phasor = system.rows[row], system.phasors[row]
            real, imaginary = channel.displacement
            parts = [
                (channel.rate_control, rates, 1 / len(channel.phasors)),
                (channel.phase_control, phases, 1),
                (real, shifts, phasor),
                (imaginary, shifts, 1j * phasor),
            ]
            for control, matrix, weight in parts:
                if isinstance(control, Control):
                    matrix[system.control_index(control), place] += weight
            fixed = [weight * u for u, _, weight in parts[2:] if isinstance(u, Tensor)]
            offsets.append(sum(fixed, model.rates.new_zeros((), dtype=torch.complex128)))
        self.rates, self.phases = (m.real.to(model.device, model.real) for m in (rates, phases))
        self.shifts, self.offsets = (
            shifts.to(model.operators.device, model.dtype),
            torch.stack(offsets).to(model.dtype) if offsets else shifts.new_zeros(0),
        )
        self.displaced = model.rates.new_tensor([system.rows[k].displaced for k in model.order])
        self.sets_rates, self.sets_phases = bool(self.rates.any()), bool(self.phases.any())
        self.displaces = bool(self.displaced.any())
        self.identity = torch.eye(model.dimension if self.displaces else 0).to(
            model.operators.device, model.dtype
        )
        # A real displacement of a fixed Hermitian operator needs no Hamiltonian.
        complex_shift = self.shifts.imag.any() or self.offsets.imag.any()
        moving = self.sets_phases or system.operators_vary or model.operators.requires_grad
        self.compensates = self.displaces and (
            bool(complex_shift or moving or self.offsets.requires_grad)
            or not is_hermitian(model.operators.to_dense()[self.displaced > 0], 1e-12)
        )
        self.diagonal = self._diagonal(model.operators)

    def _diagonal(self, operators: Complex[Tensor, "n d d"]) -> list[bool]:
        if self.displaces:
            operators = (
                operators.to_dense().abs() + self.displaced[:, None, None] * self.identity.real
            )
        return have_diagonal_decay(operators)

    def _with_controls(self, rates: Tensor, amplitudes: Tensor) -> Tensor:
        if not self.sets_rates:
            return rates
        return torch.where(self.rates.any(0), (amplitudes @ self.rates).clamp(min=0), rates)

    def mean_rates(
        self, first_period: int, amplitudes: Float[Tensor, "#batch period control"]
    ) -> Float[Tensor, "#batch #period channel"]:
        """γ, averaged over each period."""
        model, rates = self.model, self.model.rates[:, None]
        if model.system.channels_vary:
            rates = model.system.rates_at(model.step_times(first_period, amplitudes.shape[1]))
            rates = rates[..., model.order].to(model.real).unflatten(1, (-1, model.steps))
            lengths = [e.step for e in model.evolutions for _ in range(e.substeps)]
            rates = rates.mT @ rates.new_tensor(lengths) / model.period
        return self._with_controls(rates, amplitudes)

    def in_time(self, first_period: int, periods: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The operators [channel, d, d] and rates [batch or 1, channel] in mid-step."""
        model, system = self.model, self.model.system
        for period in range(first_period, first_period + periods):
            times = model.step_times(period, 1)
            if not system.channels_vary:
                yield from [(model.operators, model.rates)] * model.substeps
                continue
            series = system.channels_at(times)[0] if system.operators_vary else None
            order = torch.tensor(model.order, device=model.device)
            for step, rates in enumerate(system.rates_at(times).unbind(1)):
                operators = model.operators
                if series is not None:
                    operators = model.prepare(join(series[step].index_select(0, order)))
                yield operators, rates[:, order].to(model.real)

    def at(
        self, operators: Tensor, rates: Tensor, amplitudes: Amplitudes
    ) -> tuple[Channels, Complex[Tensor, "#batch d d"] | None]:
        """The channels of a step, and the Hamiltonian that their displacements add."""
        model, hamiltonian = self.model, None
        diagonal = self.diagonal
        if operators is not model.operators:  # a coefficient's gradient reaches entries that are 0
            diagonal = self._diagonal(operators)
        rates, dark_rates = self._with_controls(rates, amplitudes), model.dark_rates
        if model.wait:
            share = model.wait.time(amplitudes)[:, None] / model.period
            rates, dark_rates = rates * share, dark_rates * share
        if self.sets_phases:
            phasors = torch.exp(-1j * (amplitudes @ self.phases))
            operators = phasors[..., None, None] * operators.to_dense()
        if self.displaces:
            shifts = (amplitudes.to(model.dtype) @ self.shifts + self.offsets)[..., None, None]
            operators = operators.to_dense()
            if self.compensates:
                half = (-0.5j * rates[..., None, None] * shifts.conj() * operators).sum(1)
                hamiltonian = half + dagger(half)
            operators = operators + shifts * self.identity
        strengths, darks = rates * model.step, dark_rates * model.step
        return Channels(operators, strengths, model.efficiencies, diagonal, darks), hamiltonian
