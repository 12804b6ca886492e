"""The default policy: a gated recurrent network."""

import torch
from torch import Tensor, nn

from dbctrl.control.policy import Policy
from dbctrl.dynamics.plant import Plant
from dbctrl.quantum.convert import as_count


class RecurrentPolicy(Policy):
    """A GRU of `hidden` units, which sets both the amplitudes and their gain on the newest sample."""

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

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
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
