"""Any controller, and a network that learns a correction to it."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from dbctrl.controllers.copies import in_precision
from dbctrl.controllers.packed import Packing
from dbctrl.controllers.policy import Policy
from dbctrl.loop.plant import Plant


class Corrected(Policy):
    """u = clip((1 + gain) × rule + network), each measured from its control's centre.

    The rule is a frozen copy. Both see the same samples, and neither is told of the other's share.
    The memory is the rule's and then the network's.

    Attributes:
        rule_name: its name among the task's rules, if it is one of them.
        is_smooth: whether gradients pass through the rule. If not, it counts as part of the noise.
    """

    kind = "corrected"

    def __init__(
        self, plant: Plant, rule: Any, network: Policy, rule_name: str | None = None
    ) -> None:
        super().__init__(plant)
        self.rule, self.rule_name = in_precision(rule, torch.float32), rule_name
        vars(self.rule).pop("initial_state", None)  # the copy's; `Packing` sees to the precision
        self.network, self.gain = network, nn.Parameter(torch.zeros(len(self.controls)))
        with torch.random.fork_rng(devices=[]):
            self.packing, self.is_smooth = Packing(self.rule), True
            self.memory_size = self.packing.size + network.memory_size
            self.is_smooth = self._has_gradient()

    @torch.enable_grad()
    def _has_gradient(self) -> bool:
        """A rule may call NumPy, write in place, or have no slope at the first samples' zeros."""
        shape, generator = (2, 3, self.channels), torch.Generator().manual_seed(0)
        samples = torch.rand(shape, generator=generator).round() * self.sample_scale
        samples = (samples * torch.arange(3).clamp(max=1)[:, None]).requires_grad_()
        memory, total = self.initial_state(2)[:, : self.packing.size], 0 * samples.sum()
        try:
            for sample in samples.split(1, 1):
                amplitudes, memory = self._ruled(sample, memory)
                total = total + amplitudes.sum()
            return bool(torch.autograd.grad(total, samples)[0].isfinite().all())
        except RuntimeError:
            return False

    def train(self, mode: bool = True) -> Self:
        self.training = mode
        self.network.train(mode)
        return self

    def initial_state(self, batch: int) -> Tensor:
        own = self.network.initial_state(batch)
        return torch.cat([self.packing.packed(self.rule.initial_state(batch), own), own], 1)

    def _ruled(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        if not self.is_smooth:
            samples, memory = samples.detach(), memory.detach()
        amplitudes, after = self.rule(samples.clone(), self.packing.unpacked(memory.clone()))
        return amplitudes.to(samples), self.packing.packed(after, samples)

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        self._check(samples, memory)
        samples, sizes = (
            samples.to(self.limits.dtype),
            [self.packing.size, self.network.memory_size],
        )
        theirs, ours = memory.to(samples.dtype).split(sizes, 1)
        ruled, theirs = self._ruled(samples, theirs)
        change, ours = self.network(samples, ours)
        ruled = (ruled - self.centres).clamp(-self.limits, self.limits)
        amplitudes = self._clip((1 + self.gain) * ruled + change - self.centres)
        return amplitudes, torch.cat([theirs, ours], 1)
