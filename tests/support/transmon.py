"""A laboratory's qubit, simulated on its Bloch vector in NumPy. It shares no code with dbctrl."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np
import torch

MODEL = {
    "format": 2,
    "rate": 0.5,
    "detuning": 0,
    "strength": 1,
    "hamiltonian": "detuning*Z/2",
    "channels": {"readout": {"operator": "Z", "rate": "rate"}},
    "T1": 20,
    "controls": {"ux": "strength*X/2", "uy": "strength*Y/2"},
    "start": "|0>",
    "target": "cos(pi/6)*|0> + sin(pi/6)*|1>",
    "efficiency": 0.5,
    "limit": "4*pi",
    "period": 0.05,
    "delay": 0.1,
    "duration": 8,
}
PERIOD, LIMIT, TARGET = 0.05, 4 * np.pi, np.array([3**0.5 / 2, 0, 0.5])


@dataclass
class Transmon:
    """`late` periods delay the samples, and `held` more the amplitudes. Calling it runs shots."""

    rate: float = 0.55
    detuning: float = 1.0
    strength: float = 0.9
    efficiency: float = 0.5
    lifetime: float = 20.0
    late: int = 3
    held: int = 0
    periods: int = 160
    seed: int = 0
    asked: list = field(default_factory=list)

    def __call__(self, controller, shots):
        self.asked.append(shots)
        return self.run(controller, shots, [self.seed, len(self.asked)])[0]

    def hold(self, controller, shots=1000, periods=800, seed=99):
        """Each shot's mean infidelity over the second half of a long run."""
        return self.run(controller, shots, seed, periods)[2][:, periods // 2 :].mean(1)

    @torch.no_grad()
    def run(self, controller, shots, seed=0, periods=None):
        """The records, the amplitudes as applied, and the infidelities."""
        rng, memory, rows = np.random.default_rng(seed), controller.initial_state(shots), []
        samples = deque([np.zeros(shots)] * (self.late + 1))
        commands = deque([np.zeros((shots, 2))] * self.held)
        bloch = np.tile([0.0, 0, 1], (shots, 1))
        for _ in range(periods or self.periods):
            seen = torch.tensor(samples.popleft(), dtype=torch.float32)[:, None, None]
            command, memory = controller(seen, memory)
            commands.append(command[:, 0].double().numpy().clip(-LIMIT, LIMIT))
            applied, sample = commands.popleft(), 0
            for _ in range(4):
                bloch, part = self._step(bloch, applied, PERIOD / 4, rng)
                sample = sample + part
            samples.append(sample)
            rows.append((sample[:, None], applied, (1 - bloch @ TARGET) / 2))
        return [np.stack(part, 1) for part in zip(*rows, strict=True)]

    def _step(self, bloch, applied, h, rng):
        """Half a turn, Bayes's rule for the two levels, the losses, and half a turn."""
        field = np.c_[self.strength * applied, np.full(len(bloch), self.detuning)]
        x, y, z = _turned(bloch, field * h / 2).T
        level, root = np.where(rng.random(len(z)) < (1 + z) / 2, 1, -1), self.efficiency**0.5
        part = 2 * root * self.rate * h * level + rng.normal(0, (self.rate * h) ** 0.5, len(z))
        c, s = np.cosh(2 * root * part), np.sinh(2 * root * part)
        kept, decay = 1 / (c + z * s), np.exp(-h / self.lifetime)
        z = 1 - (1 - (s + z * c) * kept) * decay
        kept = kept * np.exp(-2 * (1 - self.efficiency) * self.rate * h) * decay**0.5
        return _turned(np.c_[x * kept, y * kept, z], field * h / 2), part


def _turned(vectors, turns):
    angles = np.linalg.norm(turns, axis=1, keepdims=True).clip(1e-300)
    axes = turns / angles
    along = axes * (axes * vectors).sum(1, keepdims=True)
    return along + (vectors - along) * np.cos(angles) + np.cross(axes, vectors) * np.sin(angles)
