"""Linear feedback laws, and the paper's state-agnostic one."""

import torch
from torch import Tensor, nn

from dbctrl.controllers.compiled_loop import closed_loop
from dbctrl.errors import InputError
from dbctrl.geometry import check_controls
from dbctrl.loop.controller import CompiledLoop, Controller
from dbctrl.loop.plant import Plant
from dbctrl.model.convert import as_ket, as_list, as_operator, largest_entry
from dbctrl.model.operators import anticommutator, commutator, dagger, projector
from dbctrl.model.span import express
from dbctrl.model.system import System, require_system
from dbctrl.model.types import ArrayLike, Operators
from dbctrl.solvers.base import Solver


class LinearLaw:
    """The feedback Hamiltonian H dt + Σ F dy.

    As the `controller` of `simulate` it runs as the amplitudes that express H + Σ F y/Δ in the
    system's controls.

    Attributes:
        hamiltonian: H, [d, d].
        gains: F of each channel with η > 0, [channel, d, d].

    Example:
        >>> X, Y, Z = map(dbctrl.pauli, "XYZ")
        >>> system = dbctrl.System(0 * Z, [dbctrl.Channel(Z)], controls=[X, Y])
        >>> law = dbctrl.LinearLaw(0.5 * X, [-0.1 * Y])
        >>> run = dbctrl.simulate(system, [1, 0], 0.1, 0.01, controller=law, limit=10)
        >>> run.amplitudes[0, 0].abs().round(decimals=6).tolist()  # before the first sample
        [0.5, 0.0]
    """

    def __init__(self, hamiltonian: ArrayLike, gains: Operators) -> None:
        self.hamiltonian = as_operator(hamiltonian, "the law's hamiltonian", hermitian=True)
        d = len(self.hamiltonian)
        checked = [
            as_operator(gain, f"gains[{index}]", d, hermitian=True)
            for index, gain in enumerate(as_list(gains))
        ]
        self.gains = torch.stack(checked) if checked else self.hamiltonian.new_zeros(0, d, d)

    def _expressed(self, system: System) -> tuple[Tensor, Tensor]:
        """Amplitudes [1 + channel, control] of H and each F, and the share of each that is lost."""
        if len(self.hamiltonian) != system.dimension or len(self.gains) != len(system.monitored):
            raise InputError(
                f"the law has gains of shape {list(self.gains.shape)} but the system has dimension "
                f"{system.dimension} and {len(system.monitored)} monitored channels; give one "
                "gain for each channel with efficiency above 0"
            )
        operators = torch.cat([self.hamiltonian[None], self.gains])
        amplitudes, remainder = express(operators, system.controls.to_dense())
        sizes = operators.detach().abs().amax((1, 2)).clamp(min=1e-300)
        return amplitudes, remainder.detach().abs().amax((1, 2)) / sizes

    def fits(self, system: System) -> bool:
        """Whether the system's controls can express the law."""
        usable = system.diffusive and bool(len(system.controls))
        return usable and bool((self._expressed(system)[1] < 1e-6).all())

    def coefficients(self, plant: Plant) -> tuple[Tensor, Tensor]:
        """(bias [control], gains [channel, control]) with u = bias + y · gains for a sample y."""
        plant.system.require_diffusive("a LinearLaw")
        if not len(plant.system.controls):
            raise InputError(
                "the system has no controls to express the law in; pass, for example, "
                "System(..., controls=dbctrl.pauli_strings(qubits))"
            )
        amplitudes, _ = self._expressed(plant.system)
        check_controls(self, plant.system.controls)
        return amplitudes[0], amplitudes[1:] / plant.period

    def sampled(self, plant: Plant) -> "AffineController":
        return AffineController(*self.coefficients(plant), plant.system.controls)


class AffineController(Controller):
    """u = bias + y · gains: a law, or with no gains a constant drive."""

    bias: Tensor
    gains: Tensor

    def __init__(self, bias: Tensor, gains: Tensor, controls: Tensor) -> None:
        super().__init__()
        self.register_buffer("bias", bias)
        self.register_buffer("gains", gains)
        self.controls = controls.detach()

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return nn.functional.linear(samples, self.gains.T, self.bias), memory

    def law(self, period: float) -> LinearLaw:
        parts = torch.cat([self.bias[None], self.gains * period]).to(self.controls.dtype)
        operators = torch.tensordot(parts, self.controls.to_dense(), 1)
        return LinearLaw(operators[0], operators[1:])

    def compiled_loop(self, solver: Solver, limits: Tensor) -> CompiledLoop | None:
        """A linear law is the recurrent network with no units."""
        centres = solver.model.centres
        outputs = torch.cat([self.bias - centres.to(self.bias), self.gains.flatten()]).to(limits)
        channels, zeros, ones = len(self.gains), limits.new_zeros, torch.ones_like(limits)
        cell = [zeros(0, channels), zeros(0), zeros(0, 0), zeros(0)]
        network = [*cell, zeros(len(outputs), 0), outputs, zeros(channels) + 1, ones, ones, limits]
        return closed_loop(self, network, solver, centres=centres)


def state_agnostic(system: System, target: ArrayLike, causal: bool = False) -> LinearLaw:
    """The law that makes the pure state Q = |q⟩⟨q| a fixed point, from the record alone.

        F = −iB − i[A, Q],   H = −H₀ + Σ γ (½i{A, B} + i[A² + ½[A, B], Q])

    for each monitored channel C = A + B. It is not rescaled when η < 1.

    Args:
        system: a system with a constant H₀.
        target: the state q.
        causal: add the term that real feedback needs, since it acts after the measurement:
            −i(P − P†), with P = (1 − Q)(Σ ½γ D) Q and D = −i[F, C].

    Example:
        >>> X, Y, Z = map(dbctrl.pauli, "XYZ")
        >>> system = dbctrl.System(0 * Z, [dbctrl.Channel((X - 1j * Y) / 2)])
        >>> law = dbctrl.state_agnostic(system, [0.6, 0.8], causal=True)
        >>> dbctrl.stationary_state(system, law).diagonal().real.round(decimals=6).tolist()
        [0.36, 0.64]
    """
    require_system(system)
    system.require_diffusive("the state-agnostic law")
    if system.time_dependent or system.ensemble:
        raise InputError(
            "the state-agnostic law is constant, but the system varies with time or trajectory; "
            "build it from a system with a constant hamiltonian and single rates"
        )
    q = projector(as_ket(target, "target", system.dimension)).to(system.device)
    c = system.operators.to_dense()[system.monitored]
    rates = system.rates[system.monitored][:, None, None]
    a, b = (c + dagger(c)) / 2, (c - dagger(c)) / 2
    gains = -1j * b - 1j * commutator(a, q)
    terms = 0.5j * anticommutator(a, b) + 1j * commutator(a @ a + commutator(a, b) / 2, q)
    hamiltonian = (rates * terms).sum(0) - system.hamiltonian_at(0.0)
    if causal:
        leak = (rates * -0.5j * commutator(gains, c)).sum(0) @ q
        leak = leak - q @ leak
        hamiltonian = hamiltonian - 1j * (leak - dagger(leak))
    scale = largest_entry(rates * c @ dagger(c)) + largest_entry(system.hamiltonian)
    return LinearLaw(_cleaned(hamiltonian, scale), _cleaned(gains, largest_entry(c)))


def _cleaned(operator: Tensor, scale: float) -> Tensor:
    """Without the rounding error that is all that remains where terms cancel."""
    operator = (operator + dagger(operator)) / 2
    return operator - torch.where(operator.abs() < 1e-13 * scale, operator, 0).detach()
