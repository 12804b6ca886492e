"""A short qubit task, and simple controllers for it."""

import math

import torch
from torch import nn

import dbctrl
from dbctrl.controllers.laws import AffineController

X, Y, Z = map(dbctrl.pauli, "XYZ")
LOWER = (X - 1j * Y) / 2


def decay_task(**changes):
    """|0⟩ decays at rate 1, so with no control the infidelity is 1 − exp(−t)."""
    system = dbctrl.System(0 * Z, [dbctrl.Channel(LOWER, efficiency=0.8)], controls=[X, Y])
    fields = {"start": [1, 0], "target": [1, 0], "period": 0.02, "duration": 0.6, "delay": 0.04}
    return dbctrl.Task(**{"system": system, "limit": 20, "name": "decay", **fields, **changes})


def affine(task, bias=(0.0, 0.0), gain=0.0):
    """Adds gain × sample / Δ to the last control. A gain of −1/√η undoes the decay best."""
    gains = torch.zeros(len(task.system.monitored), len(bias))
    gains[:, -1] = gain / task.period
    return AffineController(torch.tensor(bias), gains, task.system.controls)


def good_feedback(task):
    return affine(task, gain=-1 / math.sqrt(0.8))


class OwnNetwork(nn.Module):
    """Written as users write: float32 memory, dropout, and a tensor that is not registered."""

    def __init__(self, task):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.cell = nn.GRU(len(task.system.monitored), 4, batch_first=True)
            self.mix = torch.randn(4, len(task.system.controls))
        self.dropout = nn.Dropout(0.5)

    def initial_state(self, batch):
        return torch.zeros(batch, 4)

    def forward(self, samples, memory):
        hidden, memory = self.cell(samples, memory[None])
        return self.dropout(hidden) @ self.mix, memory[0]
