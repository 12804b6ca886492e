"""The default policy: a gated recurrent network."""

import torch
from torch import Tensor, nn

from dbctrl.controllers.closed_loop import closed_loop
from dbctrl.controllers.policy import Policy
from dbctrl.loop.controller import CompiledLoop
from dbctrl.loop.plant import Plant
from dbctrl.model.convert import as_count
from dbctrl.solvers.base import Solver
from dbctrl.solvers.compiled.network import fused_recurrent

_COMPILED = (torch.float32, torch.float64)


class RecurrentPolicy(Policy):
    """A GRU of `hidden` units, which sets the amplitudes and their gain on the newest sample."""

    kind = "recurrent"

    def __init__(self, plant: Plant, hidden: int = 32) -> None:
        hidden = as_count(hidden, "policy.hidden")
        super().__init__(plant, hidden=hidden)
        self.memory_size = hidden
        self.cell = nn.GRUCell(self.channels, hidden)
        self.head = self._make_head(hidden)
        with torch.no_grad():
            # One sample is mostly noise, so units start out averaging over 2 to 100 periods.
            self.cell.bias_hh[hidden : 2 * hidden] += torch.linspace(0, 4.6, hidden)
            self.cell.weight_ih[: 2 * hidden] *= 0.3
            self.cell.weight_ih[2 * hidden :] *= 3

    @property
    def _compiled(self) -> bool:
        return self.fused and self.limits.is_cpu and self.limits.dtype in _COMPILED

    def _network(self) -> list[Tensor]:
        cell, head = self.cell, self.head
        return [
            *(cell.weight_ih, cell.bias_ih, cell.weight_hh, cell.bias_hh, head.weight, head.bias),
            *(self.sample_scale, self.steady_scale, self.kick_scale, self.limits),
        ]

    def compiled_loop(self, solver: Solver, limits: Tensor) -> CompiledLoop | None:
        if not self._compiled or self.limits.dtype != solver.model.real:
            return None
        network = [*self._network()[:-1], torch.minimum(self.limits, limits)]
        return closed_loop(self, RecurrentPolicy, network, solver)

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        self._check(samples, memory)
        if self._compiled and 0 not in samples.shape[:2]:
            amplitudes, memory = fused_recurrent(self._network(), samples, memory)
            return amplitudes, memory
        x = self._scaled(samples)
        memory, cell, hidden = memory.to(x.dtype), self.cell, []
        for newest in x.unbind(1):
            reset, keep, new = nn.functional.linear(newest, cell.weight_ih, cell.bias_ih).chunk(
                3, 1
            )
            recalled = nn.functional.linear(memory, cell.weight_hh, cell.bias_hh).chunk(3, 1)
            candidate = torch.tanh(new + torch.sigmoid(reset + recalled[0]) * recalled[2])
            memory = candidate + torch.sigmoid(keep + recalled[1]) * (memory - candidate)
            hidden.append(memory)
        return self._clip(self._unclipped(torch.stack(hidden, 1), x)), memory
