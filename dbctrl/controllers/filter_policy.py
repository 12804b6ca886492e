"""A network on top of the differentiable quantum filter."""

from typing import Any

import torch
from torch import Tensor, nn

from dbctrl.controllers.filter import Belief, QuantumFilter, probe, probe_matrix
from dbctrl.controllers.laws import LinearLaw
from dbctrl.controllers.policy import Policy
from dbctrl.loop.plant import Plant
from dbctrl.model.convert import as_count
from dbctrl.model.operators import dagger


class FilterPolicy(Policy):
    """A two-layer perceptron, and a linear map beside it, on the filter's predicted state."""

    kind = "filter"
    basis: Tensor

    def __init__(self, plant: Plant, hidden: int = 32) -> None:
        hidden = as_count(hidden, "policy.hidden")
        super().__init__(plant, hidden=hidden)
        self.filter = QuantumFilter(plant)
        self.memory_size, levels = sum(self.filter.sizes), self.filter.levels
        # Another machine may pick another basis of the subspace, so the weights carry their own.
        basis = self.filter.space.basis
        basis = torch.eye(levels, dtype=torch.complex128) if basis is None else basis
        self.register_buffer("basis", torch.view_as_real(basis.resolve_conj()).float().contiguous())
        self._probes: Tensor | None = None
        self.register_load_state_dict_post_hook(_forget_probes)
        self.body = nn.Sequential(
            nn.Linear(levels**2, hidden), nn.Tanh(), nn.Linear(hidden, hidden), nn.Tanh()
        )
        self.head = self._make_head(hidden)
        self.direct = nn.Linear(levels**2, len(self.controls), bias=False)
        nn.init.zeros_(self.direct.weight)

    def _probe_matrix(self) -> Tensor:
        """Reads out Re ρ_ij + Im ρ_ij in the stored basis, scaled to order 1."""
        if self._probes is None or self._probes.dtype != self.basis.dtype:
            basis, levels = torch.view_as_complex(self.basis.double()), self.filter.levels
            units = torch.eye(levels**2, dtype=basis.dtype).view(-1, levels, levels) * (1 + 1j)
            operators = basis @ (units + dagger(units)) @ dagger(basis) * levels / 2
            self._probes = probe_matrix(self.filter.inside(operators)).to(self.basis)
        return self._probes

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        self._check(samples, memory)
        probes = self._probe_matrix()

        def steer(belief: Belief, sample: Tensor) -> Tensor:
            features = probe(belief.now, probes)
            amplitudes = self._unclipped(self.body(features), sample / self.sample_scale)
            return self._clip(amplitudes + self.kick_scale * self.direct(features))

        return self.filter.run(self._scaled(samples) * self.sample_scale, memory, steer, self.fused)

    @torch.no_grad()
    def start_from(self, law: LinearLaw) -> None:
        super().start_from(law)
        self.direct.weight.zero_()


def _forget_probes(policy: FilterPolicy, keys: Any) -> None:
    policy._probes = None
