"""The paper's two examples of state-agnostic feedback, and a way to run its continuous loop."""

import cmath
import math
from typing import NamedTuple

import torch
import torchsde
from torch import Tensor

from dbctrl.geometry.paulis import Law
from dbctrl.model.operators import pauli, pauli_strings, tensor
from dbctrl.model.system import Channel, System
from dbctrl.model.types import Kets, Reals
from dbctrl.solvers.continuous import FeedbackSDE
from dbctrl.solvers.noise import Noise

DURATION, PERIOD = 8.0, 0.01  # of both examples


class Example(NamedTuple):
    system: System
    target: Tensor
    start: Tensor


def bloch_ket(theta: float, phi: float) -> Kets:
    return tensor([math.cos(theta / 2), cmath.exp(1j * phi) * math.sin(theta / 2)])


def qubit(efficiency: float = 1.0, pumping: float = 4.0) -> Example:
    """σ₋ at rate 1 and σ₊ at the rate `pumping`, from |1⟩ to θ = φ = π/4."""
    lowering = (pauli("X") - 1j * pauli("Y")) / 2
    channels = [Channel(lowering, 1.0, efficiency), Channel(lowering.mH, pumping, efficiency)]
    system = System(torch.zeros(2, 2), channels, pauli_strings(1))
    return Example(system, bloch_ket(math.pi / 4, math.pi / 4), tensor([0, 1]))


def qubit_decay_rate(theta: Reals, phi: Reals, pumping: float = 4.0) -> Reals:
    """The paper's Δγ cos θ + 2(γ₊ + γ₋) sin²θ cos²φ, for γ₋ = 1."""
    return (pumping - 1) * theta.cos() + 2 * (pumping + 1) * (theta.sin() * phi.cos()) ** 2


def two_qubits(efficiency: float = 1.0, alpha: float = 0.75, seed: int = 0) -> Example:
    """The two Bell pumps at rate 3, toward √α|00⟩ + √(1 − α)|11⟩.

    The start lies in a random direction from the target, at an infidelity of 0.08.
    """
    pumps = [pauli(x) @ (pauli("II") - pauli(y)) / 2 for x, y in (("XI", "ZZ"), ("ZI", "XX"))]
    channels = [Channel(pump, 3.0, efficiency) for pump in pumps]
    target = tensor([math.sqrt(alpha), 0, 0, math.sqrt(1 - alpha)])
    away = torch.randn(4, dtype=target.dtype, generator=torch.Generator().manual_seed(seed))
    away = away - torch.vdot(target, away) * target
    start = math.sqrt(0.92) * target + math.sqrt(0.08) * away / away.norm()
    return Example(System(torch.zeros(4, 4), channels, pauli_strings(2)), target, start)


def infidelity(kets: Kets, target: Kets) -> Reals:
    """1 − |⟨q|ψ⟩|² as the weight outside the target, which loses nothing to cancellation."""
    return (kets - (kets @ target.conj())[..., None] * target).abs().square().sum(-1)


class _Brownian:
    """The package's noise as torchsde's Brownian motion, for steps of one length."""

    levy_area_approximation = "none"

    def __init__(self, noise: Noise, channels: int, step: float) -> None:
        self.noise, self.step, self.shape = noise, step, (noise.trajectories, channels)

    def __call__(self, start: Tensor, end: Tensor) -> Tensor:
        normals = self.noise.draw(round(float(start) / self.step), 1, self.shape[1])[:, 0]
        return normals.double() * math.sqrt(float(end - start))


def continuous_loop(
    example: Example,
    law: Law,
    ordering: str,
    trajectories: int,
    seed: int,
    duration: float = DURATION,
    step: float = PERIOD,
    saves: int = 80,
) -> tuple[Reals, Kets]:
    """Times [saves + 1] and kets [trajectory, time, d], by Heun's method in torchsde."""
    sde = FeedbackSDE(example.system, law, ordering, ket=True)
    times = torch.linspace(0, duration, saves + 1, dtype=torch.float64)
    brownian = _Brownian(Noise(seed, trajectories), sde.noises, step)
    start = sde.initial(example.start, trajectories)
    path = torchsde.sdeint(sde, start, times, brownian, method="heun", dt=step)
    return times, sde.state(path).transpose(0, 1)
