"""A linear controller with a memory, as a laboratory's PID or Kalman box is."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from dbctrl.controllers.compiled_loop import closed_loop
from dbctrl.controllers.hooks import is_altered
from dbctrl.controllers.laws import AffineController, LinearLaw
from dbctrl.controllers.policy import Policy
from dbctrl.loop.controller import CompiledLoop
from dbctrl.loop.plant import Plant
from dbctrl.model.convert import as_count
from dbctrl.solvers.base import Solver

_MOST_MODES = 8  # by default; they then fill half of a recurrent policy's memory
_BRIEFEST, _LONGEST = 2.0, 64.0  # periods, between which the modes' lifetimes begin


class StateSpace(NamedTuple):
    """h ← a h + b x + offset, and then u = centre + clip(c h + d x + bias)."""

    a: Float[Tensor, "memory memory"]
    b: Float[Tensor, "memory input"]
    offset: Float[Tensor, " memory"]
    c: Float[Tensor, "control memory"]
    d: Float[Tensor, "control input"]
    bias: Float[Tensor, " control"]


class LinearFilter(Policy):
    """A bank of damped resonators on the samples, and amplitudes that are linear in them all.

        z ← exp(−r + iθ) z + √(1 − exp(−2r)) g · (x − setpoint)

    At θ = 0 a mode is a leaky integrator. Any stable linear controller with distinct poles is such
    a sum, and no weights make the bank unstable. White noise of unit size gives |z| ≈ |g|.

    Args:
        plant: the task.
        modes: by default two more than twice the record's columns, up to 8.
    """

    kind = "linear_filter"
    frequencies: Tensor  # θ, but for `detunings` × r, so that a step suits a narrow line too

    def __init__(self, plant: Plant, modes: int | None = None) -> None:
        modes = as_count(usual_modes(plant) if modes is None else modes, "policy.modes")
        super().__init__(plant, modes=modes)
        self.memory_size = 2 * modes
        self.register_buffer("frequencies", torch.zeros(modes))
        self.log_rates = nn.Parameter(
            -torch.linspace(math.log(_BRIEFEST), math.log(_LONGEST), modes)
        )
        self.detunings = nn.Parameter(torch.zeros(modes))
        self.log_gains = nn.Parameter(torch.zeros(modes))
        self.couplings = nn.Parameter(
            torch.randn(2, modes, self.inputs) / max(self.inputs, 1) ** 0.5
        )
        self.setpoints = nn.Parameter(torch.zeros(self.inputs))  # in tenths, as slow modes sum them
        self.head = nn.Linear(self.memory_size + self.inputs, len(self.controls))
        nn.init.normal_(self.head.weight, std=0.01)
        nn.init.normal_(self.head.bias, std=0.01)

    def state_space(self) -> StateSpace:
        """The memory is the real parts of the modes, and then their imaginary parts."""
        rates = self.log_rates.exp()
        angles, kept = self.frequencies + self.detunings * rates, (-rates).exp()
        identity = torch.eye(len(rates)).to(rates)
        re, im = kept * angles.cos() * identity, kept * angles.sin() * identity
        a = torch.cat([torch.cat([re, -im], 1), torch.cat([im, re], 1)])
        gains = self.log_gains.exp() * (1 - kept.square()).clamp(min=1e-7).sqrt()
        b = (gains[:, None] * self.couplings).flatten(0, 1)
        c, d = self.head.weight.split([self.memory_size, self.inputs], 1)
        steady, kick = self.steady_scale[:, None], self.kick_scale[:, None]
        offset = -(b * self.setpoints).sum(1) / 10
        return StateSpace(a, b, offset, steady * c, kick * d, self.steady_scale * self.head.bias)

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        self._check(samples, memory)
        (a, b, offset, c, d, bias), x = self.state_space(), self.encode(samples)
        memory, states = memory.to(x.dtype), []
        for drive in linear(x, b, offset).unbind(1):
            memory = linear(memory, a) + drive
            states.append(memory)
        h = torch.stack(states, 1)
        if not is_altered(self.head):
            return self._clip(linear(h, c, bias) + linear(x, d)), memory
        # A hook sees the head's whole output, of which the samples' share has a scale of its own.
        outputs = self.head(torch.cat([h, x], 2))
        direct = linear(x, self.head.weight[:, self.memory_size :])
        return self._clip(self.steady_scale * (outputs - direct) + self.kick_scale * direct), memory

    def compiled_loop(self, solver: Solver, limits: Tensor) -> CompiledLoop | None:
        """It is the recurrent network with no tanh, and with both gates at ½."""
        if not self.fused or is_altered(self.head) or self.limits.dtype != solver.model.real:
            return None
        (a, b, offset, c, d, bias), gates = self.state_space(), 2 * self.memory_size
        recalled, ones = 4 * a - 2 * torch.eye(len(a)).to(a), torch.ones_like(bias)
        cell = [pad(2 * b, (0, 0, gates, 0)), pad(2 * offset, (gates, 0))]
        cell += [pad(recalled, (0, 0, gates, 0)), a.new_zeros(gates + len(a))]
        head = [pad(c, (0, 0, 0, d.numel())), torch.cat([bias, d.T.flatten()])]
        network = [*cell, *head, self.input_scale, ones, ones, torch.minimum(self.limits, limits)]
        return closed_loop(self, network, solver, self.detections, self.centres, linear=True)

    @torch.no_grad()
    def start_from(self, law: "LinearLaw | AffineController | LinearFilter") -> None:
        """Another linear filter may have fewer modes."""
        if not isinstance(law, LinearFilter):
            outputs = self._scaled_law(law)
            self.head.bias.copy_(outputs[0])
            self.head.weight.copy_(pad(outputs[1:].T, (self.memory_size, 0)))
            return
        own, modes = self.state_dict(), len(law.frequencies)
        for name in ("frequencies", "log_rates", "detunings", "log_gains"):
            own[name][:modes] = getattr(law, name)
        self.couplings[:, :modes] = law.couplings
        self.setpoints.copy_(law.setpoints)
        self.head.bias.copy_(law.head.bias)
        c, d = law.head.weight.split([law.memory_size, law.inputs], 1)
        c = pad(c.unflatten(1, (2, modes)), (0, len(self.frequencies) - modes))
        self.head.weight.copy_(torch.cat([c.flatten(1), d], 1))


def usual_modes(plant: Plant) -> int:
    return min(2 + 2 * plant.system.record_width, _MOST_MODES)
