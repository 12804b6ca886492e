"""Hand-derived controllers that steer by the quantum filter's prediction."""

import math

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from dbctrl.controllers.filter.controller import FilterController
from dbctrl.controllers.filter.law import FilterLaw
from dbctrl.controllers.filter.prediction import (
    control_generators,
    drift,
    to_coordinates,
    to_matrices,
    typical_kraus,
    velocity,
)
from dbctrl.controllers.filter.quantum import QuantumFilter
from dbctrl.controllers.policy import half_ranges
from dbctrl.model.operators import commutator, dagger

_DEGENERATE = 1e-9
_SOLVED, _KRYLOV, _RESTARTS = 1e-12, 200, 5  # the residual, vectors and rounds of GMRES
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


@torch.no_grad()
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
    system = tracker.system
    controls, period = control_generators(system, tracker.plant.period), tracker.plant.period
    # Once a period, a mean map Φ acts about as the Liouvillian (Φ − 1)/Δ of its Kraus operators.
    repeated = (typical_kraus(o) / period**0.5 for o in system.operations if o.periods is None)
    jumps, sizes = torch.cat([tracker.typical.jumps, *repeated]), half_ranges(controls)
    rate = float(half_ranges(jumps).square().sum()) or 1 / period
    noise = controls * (rate**0.5 / torch.where(sizes > 0, sizes, 1))[:, None, None]
    levels, basis = torch.linalg.eigh(cost)
    levels = levels - levels[0]
    if absorbing:  # V is 0 on the goal
        others = levels > _DEGENERATE * levels[-1]
        levels, basis = levels[others], basis[:, others]
    time, jumps = foresight / rate, torch.cat([jumps, noise])
    k = time * drift(tracker.typical.hamiltonian, jumps)
    k, jumps = (dagger(basis) @ dagger(part) @ basis for part in (k, time**0.5 * jumps))
    return basis @ _resolvent(k, jumps, levels.diag().to(k)) @ dagger(basis)


def _resolvent(
    k: Complex[Tensor, "d d"], jumps: Complex[Tensor, "jump d d"], source: Complex[Tensor, "d d"]
) -> Complex[Tensor, "d d"]:
    """The V with V − (KV + VK† + Σ JVJ†) = `source`, by GMRES.

    Only the rotation by H can be large. In H's eigenbasis that is a division, which is done first.
    """
    from scipy.sparse.linalg import LinearOperator, gmres  # slow to import

    if not source.any():
        return source
    energies, basis = torch.linalg.eigh((k - dagger(k)) / 2j)
    k, jumps, source = (dagger(basis) @ part @ basis for part in (k, jumps, source))
    divisors = 1 - 1j * (energies[:, None] - energies)

    def value(row: np.ndarray) -> Tensor:
        return to_matrices(torch.from_numpy(row)) / divisors

    def image(row: np.ndarray) -> np.ndarray:
        return to_coordinates((v := value(row)) - velocity(k, jumps, v)).numpy()

    operator = LinearOperator((source.numel(),) * 2, image, dtype=float)
    limits = {"rtol": _SOLVED, "restart": _KRYLOV, "maxiter": _RESTARTS}
    row = gmres(operator, to_coordinates(source).numpy(), **limits)[0]
    result: Tensor = basis @ value(row) @ dagger(basis)
    return result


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
