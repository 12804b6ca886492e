"""Textbook rules for choosing the next measurement, which a task file names as baselines."""

import math
from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from dbctrl.controllers.filter.quantum import QuantumFilter
from dbctrl.errors import InputError
from dbctrl.loop.controller import Controller, Memory, Samples
from dbctrl.loop.plant import Plant
from dbctrl.model.operators import commutator, expectation, projector

Column = Float[Tensor, " batch"]
Rows = Float[Tensor, "batch _"]


class Rule(Controller):
    """A rule with a few numbers of its own, which it updates on each sample.

    Its memory is (the period, the applied amplitudes whose samples are still under way, the last
    sample, those numbers). It undoes the detector's low pass, and allows for the actuator's.

    Attributes:
        sees: what it knows, for the table of scores.
    """

    sees: ClassVar[str] = "delayed samples, and the period's number"
    control_count: ClassVar[int] = 1
    numbers: ClassVar[int] = 0
    ends: Tensor  # [(lowest, highest), control]
    exposures: Tensor  # ∫γ dt, up to each half period

    def __init__(self, plant: Plant) -> None:
        super().__init__()
        require_shape(self, plant, self.control_count)
        self.controls, self.lag = plant.system.controls.detach(), plant.delay_periods + 1
        self.detector = plant.retention(plant.detector_bandwidth)
        self.actuator = plant.retention(plant.actuator_bandwidth)
        self.sizes = [1, self.lag * self.control_count, 1, self.numbers]
        self.memory_size = sum(self.sizes)
        self.register_buffer("ends", torch.tensor(plant.ranges).float())
        halves = 2 * getattr(plant, "periods", 1) if plant.system.channels_vary else 1
        rates = plant.system.rates_at([(k + 0.5) * plant.period / 2 for k in range(halves)])
        steps = rates.detach()[..., plant.system.monitored].sum(2).mean(0) * plant.period / 2
        self.register_buffer("exposures", pad(steps.cumsum(0), (1, 0)).float())

    def observe(self, numbers: Rows, sample: Column, applied: Rows, period: Column) -> Rows:
        """The numbers after the sample of that period, in which `applied` acted."""
        return numbers

    def command(self, numbers: Rows, period: Column) -> Rows:
        raise NotImplementedError

    def exposure(self, periods: Column) -> Column:
        """∫γ dt of the record's channel. Beyond the task's end, γ stays as it was there."""
        table, halves = self.exposures.to(periods.dtype), (2 * periods).clamp(min=0)
        known = halves.clamp(max=len(table) - 1)
        return table[known.round().long()] + (halves - known) * (table[-1] - table[-2])

    def wrapped(self, angle: Tensor, turn: float, control: int = 0) -> Tensor:
        """The angle, moved by whole turns into its control's range, or as near as they take it."""
        low, high = self.ends[:, control].to(angle.dtype)
        nearest = angle.clamp(low, high)
        gap = (high - low).clamp(max=turn) / 2
        inside = nearest + gap * (nearest - angle).sign()
        return angle - turn * ((angle - inside) / turn).round()

    def forward(self, samples: Samples, memory: Memory) -> tuple[Tensor, Memory]:
        period, queue, last, numbers = memory.to(samples.dtype).split(self.sizes, 1)
        period, pending, commands = period[:, 0], list(queue.split(self.control_count, 1)), []
        for index, sample in enumerate(samples.unbind(1)):
            increment, last = (sample - self.detector * last) / (1 - self.detector), sample
            updated = self.observe(numbers, increment[:, 0], pending[index], period - self.lag)
            numbers = torch.where((period >= self.lag)[:, None], updated, numbers)
            commands.append(self.command(numbers, period).clamp(*self.ends.to(samples.dtype)))
            pending.append(commands[-1] + self.actuator * (pending[-1] - commands[-1]))
            period = period + 1
        memory = torch.cat([period[:, None], *pending[-self.lag :], last, numbers], 1)
        return torch.stack(commands, 1), memory


def require_shape(rule: Controller, plant: Plant, controls: int) -> None:
    found = plant.system.record_width, len(plant.system.controls)
    if found != (1, controls):
        raise InputError(
            f"the rule {type(rule).__name__} needs 1 record and {controls} controls, but the task "
            f"has {found[0]} and {found[1]}; remove it from task.rules"
        )


class Dolinar(Rule):
    """Dolinar's receiver for the coherent pulses ±α: the displacement after n clicks.

    β = −(−1)ⁿ α / √(1 − exp(−4α²γt)), with t in the middle of the period.
    """

    numbers = 1

    def __init__(self, plant: Plant, amplitude: float) -> None:
        super().__init__(plant)
        self.amplitude = amplitude

    def observe(self, numbers: Rows, sample: Column, applied: Rows, period: Column) -> Rows:
        return (numbers + sample[:, None].round()) % 2

    def command(self, numbers: Rows, period: Column) -> Rows:
        exponent = 4 * self.amplitude**2 * self.exposure(period + 0.5)[:, None]
        return (
            (2 * numbers - 1) * self.amplitude / (-torch.expm1(-exponent)).clamp(min=1e-30).sqrt()
        )


class Wiseman(Rule):
    """Wiseman's adaptive phase measurement: φ = π/2 − arg R, R = Σ exp(−iφ_k − γt_k/2) y_k.

    Half a turn of φ only flips the sample's sign, so a range of π is all that it needs.
    """

    numbers = 2

    def observe(self, numbers: Rows, sample: Column, applied: Rows, period: Column) -> Rows:
        weighted = sample * torch.exp(-self.exposure(period) / 2)
        return numbers + weighted[:, None] * torch.cat([applied.cos(), -applied.sin()], 1)

    def command(self, numbers: Rows, period: Column) -> Rows:
        real, imaginary = numbers.split(1, 1)
        angle = torch.atan2(imaginary, real.where((real != 0) | (imaginary != 0), 1))
        return self.wrapped(math.pi / 2 - angle, math.pi)


class Heterodyne(Rule):
    """A homodyne phase that alternates between 0 and π/2, or the nearest such pair in range."""

    sees = "the period's number"

    def command(self, numbers: Rows, period: Column) -> Rows:
        low, high = self.ends[:, 0].to(period.dtype)
        first = (high - math.pi / 2).clamp(max=0).maximum(low)
        return first + period[:, None] % 2 * (math.pi / 2)


class BinaryDigits(Rule):
    """Reads a photon number's binary digits, lowest first, with cos and sin of gN + δ/2.

    In period k, g = π/2^(k+1) and δ = −2g × the number read so far.
    """

    control_count, numbers = 2, 1

    def observe(self, numbers: Rows, sample: Column, applied: Rows, period: Column) -> Rows:
        return numbers + (sample * 2 ** period.clamp(max=30))[:, None]

    def command(self, numbers: Rows, period: Column) -> Rows:
        angle = math.pi / 2 ** (period[:, None].clamp(max=30) + 1)
        offset = self.wrapped(-2 * angle * numbers, 2 * math.pi, 1)
        return torch.cat([self.wrapped(angle, math.pi), offset], 1)


class Lyapunov(Controller):
    """Lyapunov feedback towards a number state Q, on the filter's state predicted across the delay.

    u = gain × Tr Q(−i[G, ρ]). That vanishes far from the target, so while Tr Qρ is below
    `threshold` it pushes at the limit, with the sign of Tr QN − ⟨N⟩.
    """

    sees = "delayed samples, through a quantum filter"
    ends: Tensor
    probes: Tensor

    fused = True

    def __init__(self, plant: Plant, gain: float, threshold: float) -> None:
        super().__init__()
        require_shape(self, plant, 1)
        target = getattr(plant, "target", None)
        if target is None or not plant.limits.isfinite().all():
            raise InputError(
                "the rule Lyapunov needs a target and a limit; give both, or leave it out"
            )
        self.controls, self.filter = plant.system.controls.detach(), QuantumFilter(plant)
        self.gain, self.threshold, self.memory_size = gain, threshold, sum(self.filter.sizes)
        q, levels = projector(target), torch.arange(len(target))
        shortfall = (expectation(levels.diag(), q) - levels).diag().to(q)
        watched = [-1j * commutator(q, self.controls[0].to_dense()), q, shortfall]
        inside = torch.stack([self.filter.inside(operator) for operator in watched])
        self.register_buffer("probes", self.filter.predictor.probes(inside).float())
        self.register_buffer("ends", torch.tensor(plant.ranges).float())

    def forward(self, samples: Samples, memory: Memory) -> tuple[Tensor, Memory]:
        samples = samples.to(self.ends.dtype)
        return self.filter.run(samples, samples, memory, self._steer, self.fused)

    def _steer(self, state: Rows, sample: Rows, period: Column) -> Rows:
        slope, fidelity, shortfall = (state @ self.probes.T).split(1, 1)
        push = self.ends.abs().max() * shortfall.sign()
        return torch.where(fidelity < self.threshold, push, self.gain * slope).clamp(*self.ends)


RULES: dict[str, type[Controller]] = {
    "dolinar": Dolinar,
    "wiseman": Wiseman,
    "heterodyne": Heterodyne,
    "binary_digits": BinaryDigits,
    "lyapunov": Lyapunov,
}
