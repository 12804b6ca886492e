"""A task that trains in moments, and policies written as a user would."""

import math

import torch
from torch import nn

import dbctrl

QUICK = {"steps": 4, "batch": 8, "validation_every": 2, "validation_trajectories": 8}
DECAY = """\
subsystems: 1
channels:
  decay: {operator: (X - i*Y)/2, rate: 1}
controls: [X, Y]
start: "|0>"
target: "|0>"
efficiency: 0.8
limit: 20
period: 0.02
delay: 0.08
duration: 0.2
training: {steps: 4, batch: 8, validation_every: 2, validation_trajectories: 8}
"""


def quick_task(**changes):
    return dbctrl.load_task("qubit_prep", **{"duration": 0.12, "training": QUICK, **changes})


def same_weights(first, second):
    ours, theirs = first.state_dict(), second.state_dict()
    return ours.keys() == theirs.keys() and all(torch.equal(ours[k], theirs[k]) for k in ours)


class Own(nn.Module):
    """Has dropout, a weight that it never uses and a complex buffer."""

    def __init__(self, task, width=3, dropout=0.0):
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(len(task.system.monitored), width),
            nn.Dropout(dropout),
            nn.Linear(width, len(task.system.controls)),
        )
        self.unused = nn.Parameter(torch.ones(1))
        self.register_buffer("phases", torch.randn(2, dtype=torch.complex128))

    def initial_state(self, batch):
        return torch.zeros(batch, 0)

    def forward(self, samples, memory):
        return self.net(30 * samples), memory


class Breaking(Own):
    """Its output, or only its gradient, turns NaN from training step `at` on."""

    def __init__(self, task, at=3, only_gradient=False):
        super().__init__(task)
        self.at, self.only_gradient, self.runs = at, only_gradient, 0

    def initial_state(self, batch):
        self.runs += self.training and torch.is_grad_enabled()
        return super().initial_state(batch)

    def forward(self, samples, memory):
        amplitudes, memory = super().forward(samples, memory)
        if self.runs < self.at or not (self.training or self.at == 0):
            return amplitudes, memory
        if self.only_gradient:
            amplitudes.register_hook(lambda gradient: gradient * math.nan)
            return amplitudes, memory
        return amplitudes * math.nan, memory


LADDER = """\
subsystems: [3]
channels:
  number: {operator: N, rate: 1, efficiency: 0.8}
controls: [x, p]
start: "|0>"
target: "|1>"
truncations: {}
limit: 5
period: 0.05
delay: 0.05
duration: 1
"""  # the paper's law is zero here, and so is the gradient at it
SMALL_RACE = {"steps": 24, "batch": 8, "validation_trajectories": 32, "validation_every": 6}
SUPERPOSITION = {  # purity that is saved at a pole can be spent at the target
    "format": 2,
    "channels": [{"operator": "Z", "rate": 0.5, "efficiency": 0.5}],
    "T1": 20,
    "controls": ["X/2", "Y/2"],
    "start": "|0>",
    "target": "cos(pi/6)*|0> + sin(pi/6)*|1>",
    "limit": "4*pi",
    "period": 0.05,
    "delay": 0.1,
    "duration": 8,
}
