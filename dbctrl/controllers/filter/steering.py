"""Hand-derived controllers that steer by the quantum filter's prediction."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from dbctrl.controllers.filter.controller import FilterController
from dbctrl.controllers.filter.law import FilterLaw
from dbctrl.controllers.filter.prediction import (
    control_generators,
    liouvillian,
    superoperator,
    to_coordinates,
    to_matrices,
    typical_kraus,
)
from dbctrl.controllers.filter.quantum import QuantumFilter
from dbctrl.controllers.policy import half_ranges
from dbctrl.model.operators import commutator, dagger

_DEGENERATE = 1e-9
_GOLDEN = (math.sqrt(5) - 1) / 2


class Steering(FilterController):
    """The rule of `FilterLaw`, with no correction.

    Args:
        tracker: the filter.
        operators: whose expectations are the fidelity, the slopes and the curvatures.
        reach: each control's amplitude for a unit step.
        tuning: the numbers of `TUNING`: one row, or while searching one for each trajectory.
    """

    readout: Tensor
    scales: Tensor
    tuning: Tensor

    def __init__(
        self,
        tracker: QuantumFilter,
        operators: Complex[Tensor, "reading d d"],
        reach: Float[Tensor, " control"],
        tuning: Float[Tensor, "*trajectory number"],
    ) -> None:
        super().__init__()
        self.filter, self.memory_size = tracker, sum(tracker.sizes)
        self.controls, limits = tracker.plant.system.controls.detach(), tracker.plant.limits
        self.channels = tracker.system.record_width
        # Unequal strides, so that no symmetry between two controls survives a push.
        stride = torch.minimum(reach, limits) * (1 - torch.arange(len(reach)) * _GOLDEN % 1 / 2)
        ends = (tracker.plant.centres - limits, tracker.plant.centres + limits)
        probes = tracker.predictor.probes(operators)
        self.coordinates: Tensor
        self.register_buffer("coordinates", to_coordinates(operators))
        self.register_buffer("readout", torch.nn.functional.pad(probes, (0, 0, len(reach), 0)))
        self.register_buffer(
            "scales", torch.stack([0 * reach, 0 * reach, reach, stride, *ends, 0 * reach])
        )
        self.register_buffer("limits", limits)
        self.register_buffer("tuning", torch.atleast_2d(tuning).double())

    def law(self) -> FilterLaw:
        zeros, outputs = self.limits.new_zeros, (2 + self.channels) * len(self.limits)
        network = (zeros(1, len(self.readout)), zeros(0, 0), zeros(0), zeros(outputs, 0))
        return FilterLaw(
            self.readout,
            *network,
            zeros(outputs),
            zeros(self.channels) + 1,
            self.scales,
            self.tuning,
        )


def lowest_projector(operator: Complex[Tensor, "d d"]) -> Complex[Tensor, "d d"]:
    """Onto the eigenspace of the least eigenvalue."""
    values, vectors = torch.linalg.eigh(operator)
    lowest: Tensor = vectors[:, values <= values[0] + _DEGENERATE * (values[-1] - values[0])]
    return lowest @ dagger(lowest)


def cost_to_go(
    tracker: QuantumFilter, cost: Complex[Tensor, "d d"], foresight: float, absorbing: bool
) -> Complex[Tensor, "d d"]:
    """V = (1 − T𝓛†)⁻¹ O: the cost O over a time T to come, if the controls were driven by noise.

    𝓛 is the system's Liouvillian plus Γ 𝓓[G/‖G‖] for each control, with Γ = Σ γ‖C‖², and
    T = foresight/Γ. V falls toward the goal even where O is flat, as on a far Fock state or after
    two bit flips. If the goal is `absorbing`, the cost ends there, and V is a strict Lyapunov
    function like that of Amini et al., Automatica 49, 2683 (2013).
    """
    if not foresight:
        return cost
    system, d = tracker.system, tracker.levels
    controls, period = control_generators(system, tracker.plant.period), tracker.plant.period
    # Once a period, a mean map Φ acts about as the Liouvillian (Φ − 1)/Δ of its Kraus operators.
    repeated = (typical_kraus(o) / period**0.5 for o in system.operations if o.periods is None)
    jumps, sizes = torch.cat([tracker.typical.jumps, *repeated]), half_ranges(controls)
    rate = float(half_ranges(jumps).square().sum()) or 1 / period
    noise = controls * (rate**0.5 / torch.where(sizes > 0, sizes, 1))[:, None, None]
    generator = liouvillian(tracker.typical.hamiltonian, torch.cat([jumps, noise])).T
    cost = cost - torch.linalg.eigvalsh(cost)[0] * torch.eye(d)
    if absorbing:
        others = (torch.eye(d) - lowest_projector(cost))[None]
        generator = superoperator(others, others) @ generator
    value = torch.linalg.solve(
        torch.eye(d * d) - foresight / rate * generator, to_coordinates(cost)
    )
    return to_matrices(value)


def greedy_rule(
    tracker: QuantumFilter, cost: Complex[Tensor, "d d"], lyapunov: Complex[Tensor, "d d"]
) -> tuple[Complex[Tensor, "reading d d"], Float[Tensor, " control"]]:
    """`operators` and `reach` that turn the state down ⟨V⟩, about each control's axis.

    Along exp(−iGθ) its slope is ⟨i[G, V]⟩ and its curvature −⟨[G, [G, V]]⟩. They are scaled by
    their typical frequency ω, so that a unit step is θ = 1/ω. The fidelity is that of the states of
    least `cost`.
    """
    controls = control_generators(tracker.system, tracker.plant.period)
    slopes = 1j * commutator(controls, lyapunov)
    curvatures = 1j * commutator(controls, slopes)
    ranges, depth = 2 * half_ranges(controls), float(half_ranges(lyapunov[None])[0])
    sizes = torch.linalg.matrix_norm(slopes)
    acts = (sizes > _DEGENERATE * ranges * depth) & (ranges > 0)
    frequencies = torch.where(acts, torch.linalg.matrix_norm(curvatures) / sizes, ranges)
    inverse = torch.where(frequencies > 0, 1 / frequencies, 0)
    per_step = (inverse * acts)[:, None, None]
    height = float(half_ranges(slopes * per_step).max()) or 1.0
    readings = torch.cat([slopes * per_step, curvatures * per_step.square()]) / height
    return torch.cat([lowest_projector(cost)[None], readings]), inverse / tracker.plant.period


def ground_state_rule(
    tracker: QuantumFilter, ridge: float
) -> tuple[Complex[Tensor, "reading d d"], Float[Tensor, " control"]]:
    """`operators` and `reach` for the paper's ground-state feedback −i[H₀, ρ] y/Δ.

    The amplitudes are those whose effect on a pure state is nearest to that Hamiltonian's, by ridge
    regression: (2 Cov G + ridge)⁻¹ ⟨i[H₀, G]⟩ y/Δ, with the covariance of the ground state.
    """
    controls, energy = tracker.system.controls, tracker.system.operators[0]
    ground = lowest_projector(energy)
    moves = torch.view_as_real(commutator(controls, ground)).flatten(1)
    penalty = ridge * (float(half_ranges(controls).square().mean()) or 1.0)
    gram = moves @ moves.T / ground.diagonal().real.sum() + penalty * torch.eye(len(controls))
    pulls = to_coordinates(1j * commutator(energy, controls))
    slopes = to_matrices(torch.linalg.solve(gram, pulls)) / tracker.plant.period
    return torch.cat([ground[None], slopes, 0 * slopes]), torch.zeros(len(controls)).double()
