"""A policy with a gated recurrent network."""

import math

import torch
from torch import Tensor, nn

from dbctrl.controllers.compiled_loop import clock_input, closed_loop
from dbctrl.controllers.hooks import is_altered
from dbctrl.controllers.laws import AffineController, LinearLaw
from dbctrl.controllers.linear_filter import LinearFilter
from dbctrl.controllers.policy import Policy
from dbctrl.loop.controller import CompiledLoop
from dbctrl.loop.plant import Plant
from dbctrl.model.convert import as_count
from dbctrl.solvers.base import Solver
from dbctrl.solvers.compiled.networks.gru_calls import fused_recurrent

_COMPILED = (torch.float32, torch.float64)
_GENTLE = 0.15  # a unit's size at which its tanh is straight to 1%, and its weights are not tiny


class RecurrentPolicy(Policy):
    """A GRU of `hidden` units, which sets the amplitudes and their gain on the newest sample.

    Where only the end is scored, the last number of its memory counts the periods, up to
    `deadline`, and one more input goes with it from −1 to 1.
    """

    kind = "recurrent"

    def __init__(self, plant: Plant, hidden: int = 32) -> None:
        hidden = as_count(hidden, "policy.hidden")
        super().__init__(plant, hidden=hidden)
        self.deadline = plant.deadline
        self.memory_size, inputs = hidden + bool(self.deadline), self.inputs + bool(self.deadline)
        self.cell = nn.GRUCell(inputs, hidden)
        self.head = self._make_head(hidden, inputs)
        slowest = min(4.6, math.log(self.deadline or math.inf))
        with torch.no_grad():
            # One sample is mostly noise, so units start out averaging over 2 to 100 periods.
            self.cell.bias_hh[hidden : 2 * hidden] += torch.linspace(0, slowest, hidden)
            self.cell.weight_ih[: 2 * hidden] *= 0.3
            self.cell.weight_ih[2 * hidden :] *= 3

    @property
    def _compiled(self) -> bool:
        fits = self.fused and self.limits.is_cpu and self.limits.dtype in _COMPILED
        return fits and not is_altered(self.cell, self.head)

    def _network(self, input_scale: Tensor) -> list[Tensor]:
        cell, head = self.cell, self.head
        return [
            *(cell.weight_ih, cell.bias_ih, cell.weight_hh, cell.bias_hh, head.weight, head.bias),
            *(input_scale, self.steady_scale, self.kick_scale, self.limits),
        ]

    def compiled_loop(self, solver: Solver, limits: Tensor) -> CompiledLoop | None:
        if not self._compiled or self.limits.dtype != solver.model.real:
            return None
        scale = nn.functional.pad(self.input_scale, (0, int(bool(self.deadline))), value=1.0)
        network = [*self._network(scale)[:-1], torch.minimum(self.limits, limits)]
        return closed_loop(self, network, solver, self.detections, self.centres, self.deadline)

    @torch.no_grad()
    def start_from(self, law: LinearLaw | AffineController | LinearFilter) -> None:
        """The first units run a linear filter's modes, which should be of size 1 at most."""
        if not isinstance(law, LinearFilter):
            return super().start_from(law)
        cell, size, controls = self.cell, self.cell.hidden_size, len(self.limits)
        a, b, offset, c, d, bias = (part.to(self.limits) for part in law.state_space())
        n, change = len(a), a - torch.eye(len(a))
        # 1 − z of the update gate: as much as keeps the argument of the tanh at the unit's size.
        rates = torch.cat([change, b], 1).norm(dim=1).clamp(1e-3, 0.9)
        for weight in cell.parameters():
            weight.unflatten(0, (3, size))[:, :n] = 0
        new = slice(2 * size, 2 * size + n)
        cell.bias_hh[size : size + n] = (1 - rates).logit()
        cell.weight_hh[new, :n] = 2 * (torch.eye(n) + change / rates[:, None])  # the reset is ½
        cell.weight_ih[new, : self.inputs] = _GENTLE * b / rates[:, None]
        cell.bias_ih[new] = _GENTLE * offset / rates
        for weight in self.head.parameters():
            weight.zero_()
        self.head.weight[:controls, :n] = c / self.steady_scale[:, None] / _GENTLE
        outputs = torch.cat([bias / self.steady_scale, (d.T / self.kick_scale).flatten()])
        self.head.bias[: len(outputs)] = outputs

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        self._check(samples, memory)
        x = self.encode(samples)
        if self.deadline is None:
            return self._run(x, memory)
        done = memory[:, -1:].to(x.dtype)
        clock = clock_input(done, x.shape[1], self.deadline)
        amplitudes, memory = self._run(torch.cat([x, clock[..., None]], 2), memory[:, :-1])
        return amplitudes, torch.cat([memory, (done + x.shape[1]).clamp(max=self.deadline)], 1)

    def _run(self, x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        if self._compiled and 0 not in x.shape[:2]:
            amplitudes, memory = fused_recurrent(self._network(x.new_ones(x.shape[2])), x, memory)
            return self._shifted(amplitudes), memory
        memory, hidden = memory.to(x.dtype), []
        step = self.cell if is_altered(self.cell) else self._gated
        for newest in x.unbind(1):
            memory = step(newest, memory)
            hidden.append(memory)
        return self._clip(self._unclipped(torch.stack(hidden, 1), x)), memory

    def _gated(self, newest: Tensor, memory: Tensor) -> Tensor:
        """The cell's step, in operations that can be traced and rounded one by one."""
        cell = self.cell
        reset, keep, new = nn.functional.linear(newest, cell.weight_ih, cell.bias_ih).chunk(3, 1)
        recalled = nn.functional.linear(memory, cell.weight_hh, cell.bias_hh).chunk(3, 1)
        candidate = torch.tanh(new + torch.sigmoid(reset + recalled[0]) * recalled[2])
        return candidate + torch.sigmoid(keep + recalled[1]) * (memory - candidate)
