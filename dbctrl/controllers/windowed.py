"""Policies whose memory is the last few samples."""

import torch
from torch import Tensor, nn

from dbctrl.controllers.hooks import is_altered
from dbctrl.controllers.laws import AffineController, LinearLaw
from dbctrl.controllers.policy import Policy
from dbctrl.loop.plant import Plant
from dbctrl.model.convert import as_count


def _windows(x: Tensor, memory: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """Each period's last `length` samples, oldest first and flattened, and the next memory."""
    periods, channels = x.shape[1:]
    history = torch.cat([memory.to(x.dtype), x.flatten(1)], 1)
    windows = [history[:, k * channels : (k + length) * channels] for k in range(periods)]
    return torch.stack(windows, 1), history[:, periods * channels :]


class LinearPolicy(Policy):
    """u = bias + a linear filter over the newest sample and the `memory` before it."""

    kind = "linear"

    def __init__(self, plant: Plant, memory: int = 32) -> None:
        super().__init__(plant, memory=as_count(memory, "policy.memory", least=0))
        self.length = self.settings["memory"] + 1
        self.memory_size = (self.length - 1) * self.inputs
        self.head = nn.Linear(self.length * self.inputs, len(self.controls))
        nn.init.normal_(self.head.weight, std=0.01)
        nn.init.normal_(self.head.bias, std=0.01)
        # The old samples together weigh as much as the newest, so one learning rate suits both.
        weights = torch.full((self.length, self.inputs), max(self.length - 1, 1) ** -0.5)
        weights[-1] = 1
        self.lag_scale: Tensor
        self.register_buffer("lag_scale", weights.flatten())

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        self._check(samples, memory)
        windows, memory = _windows(self.encode(samples), memory, self.length)
        if is_altered(self.head):
            response = self.head(windows * self.lag_scale) - self.head.bias
        else:  # the bias has another scale, and fixed point should not round the two together
            response = nn.functional.linear(windows * self.lag_scale, self.head.weight)
        return self._clip(self.steady_scale * self.head.bias + self.kick_scale * response), memory

    @torch.no_grad()
    def start_from(self, law: LinearLaw | AffineController) -> None:
        outputs = self._scaled_law(law)
        self.head.bias.copy_(outputs[0])
        self.head.weight.zero_()
        self.head.weight[:, self.memory_size :] = outputs[1:].T


class WindowPolicy(Policy):
    """A two-layer perceptron over the last `window` samples."""

    kind = "window"

    def __init__(self, plant: Plant, window: int = 32, hidden: int = 32) -> None:
        window, hidden = as_count(window, "policy.window"), as_count(hidden, "policy.hidden")
        super().__init__(plant, window=window, hidden=hidden)
        self.length, self.memory_size = window, (window - 1) * self.inputs
        self.body = nn.Sequential(
            nn.Linear(window * self.inputs, hidden),
            nn.Tanh(),
            nn.Linear(hidden, hidden),
            nn.Tanh(),
        )
        self.head = self._make_head(hidden)

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        self._check(samples, memory)
        x = self.encode(samples)
        windows, memory = _windows(x, memory, self.length)
        return self._clip(self._unclipped(self.body(windows), x)), memory
