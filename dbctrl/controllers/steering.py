"""Hand-derived controllers that steer by the quantum filter's estimate."""

import torch
from torch import Tensor

from dbctrl.controllers.filter import Belief, QuantumFilter, probe, probe_matrix
from dbctrl.controllers.policy import half_ranges
from dbctrl.loop.controller import Controller
from dbctrl.loop.plant import Plant
from dbctrl.model.operators import commutator


class _Steering(Controller):
    """`tuning` holds the law's free numbers: one row, or while searching one a trajectory."""

    limits: Tensor
    tuning: Tensor

    def __init__(self, plant: Plant, tuning: Tensor) -> None:
        super().__init__()
        self.filter, self.period = QuantumFilter(plant), plant.period
        self.controls, self.memory_size = plant.system.controls.detach(), sum(self.filter.sizes)
        self.register_buffer("limits", plant.limits)
        self.register_buffer("tuning", torch.atleast_2d(tuning).double())

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        def steer(belief: Belief, sample: Tensor) -> Tensor:
            return self.wish(belief, sample).clamp(-self.limits, self.limits)

        return self.filter.run(samples.to(self.limits.dtype), memory, steer)

    def wish(self, belief: Belief, sample: Tensor) -> Tensor:
        raise NotImplementedError


class GreedySteering(_Steering):
    """Turns the predicted state toward the least cost ⟨O⟩, about each control's axis.

    Along exp(−iGθ) the cost has slope s = ⟨i[G, O]⟩ and curvature c = −⟨[G, [G, O]]⟩. If it is a
    sinusoid of frequency ω, the range of G, its minimum is at θ = −atan2(ωs, c)/ω. The amplitude
    is gain × θ/Δ, with c raised by caution × ω² × the half range of O; tuning = (gain, caution).
    """

    probes: Tensor
    ranges: Tensor

    def __init__(self, plant: Plant, cost: Tensor, tuning: Tensor) -> None:
        super().__init__(plant, tuning)
        controls, cost = self.filter.inside(self.controls), self.filter.inside(cost.detach())
        slopes = 1j * commutator(controls, cost)
        curvatures = 1j * commutator(controls, slopes)
        self.register_buffer("probes", probe_matrix(torch.cat([slopes, curvatures])))
        self.register_buffer("ranges", (2 * half_ranges(controls)).clamp(min=1e-15))
        self.depth = float(half_ranges(cost[None])[0])

    def wish(self, belief: Belief, sample: Tensor) -> Tensor:
        slope, curvature = probe(belief.now, self.probes).chunk(2, 1)
        gain, caution = self.tuning.chunk(2, 1)
        curvature = curvature + caution * self.depth * self.ranges.square()
        return -gain / self.period * torch.atan2(self.ranges * slope, curvature) / self.ranges


class GroundStateSteering(_Steering):
    """The paper's ground-state feedback −i[H₀, ρ] y/Δ, on the filter's mid-step state.

    The amplitudes are those whose effect on the predicted state is nearest to that Hamiltonian's,
    by ridge regression; tuning = (gain, ridge).
    """

    operators: Tensor

    def __init__(self, plant: Plant, tuning: Tensor) -> None:
        super().__init__(plant, tuning)
        operators = torch.cat([plant.system.operators.detach()[:1], self.controls])
        self.register_buffer("operators", torch.view_as_real(self.filter.inside(operators)))
        self.size = float(half_ranges(self.filter.inside(self.controls)).square().mean())

    def wish(self, belief: Belief, sample: Tensor) -> Tensor:
        operators = torch.view_as_complex(self.operators)
        wanted = -1j * commutator(operators[0], (belief.before + belief.after) / 2)
        moves = torch.cat(
            [
                commutator(wanted, belief.now)[:, None],
                commutator(operators[1:], belief.now[:, None]),
            ],
            1,
        )
        moves = torch.view_as_real(moves).flatten(2)
        overlaps = moves[:, 1:] @ moves.mT
        gain, ridge = self.tuning.chunk(2, 1)
        penalty = (ridge * self.size).expand(-1, len(self.controls)).diag_embed()
        shares: Tensor = torch.linalg.solve(overlaps[..., 1:] + penalty, overlaps[..., :1])
        return gain * shares[..., 0] * sample / self.period
