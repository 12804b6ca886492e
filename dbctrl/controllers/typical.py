"""The constant numbers that stand in for a system, where scales and predictions need some."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from dbctrl.loop.plant import Plant
from dbctrl.model.convert import largest_entry
from dbctrl.model.held import stack_operators
from dbctrl.model.system import System

_TIMES = 256  # at which a system that depends on time is looked at
_GOLDEN = (5**0.5 - 1) / 2


class Typical(NamedTuple):
    hamiltonian: Complex[Tensor, "d d"]
    operators: Complex[Tensor, "channel d d"]
    rates: Float[Tensor, " channel"]

    @property
    def jumps(self) -> Complex[Tensor, "channel d d"]:
        """√γ C."""
        return self.rates.sqrt()[:, None, None] * self.operators.to_dense()


def at_time_zero(system: System) -> Typical:
    """With no drive, if anything depends on time. A steered rate is in the middle of its range."""
    rates = [channel.typical_rate() / len(channel.phasors) for channel in system.rows]
    return Typical(
        system.hamiltonian if system.time_dependent else _mean_hamiltonian(system, [0.0]),
        system.operators,
        torch.tensor(rates, dtype=torch.float64, device=system.device),
    )


@torch.no_grad()
def averaged(system: System, plant: Plant) -> Typical:
    """Over a run of the plant. A channel has its mean strength, and its operator's largest form."""
    if not system.time_dependent:
        return at_time_zero(system)
    duration = getattr(plant, "duration", plant.period)
    # In the golden ratio, so that no drive's frequency is aliased.
    times = sorted(duration * (k * _GOLDEN % 1) for k in range(1, _TIMES + 1))
    _, operators, rates = at_time_zero(system)
    forms = [operators[k] for k in range(len(rates))]
    for k, (channel, phasor) in enumerate(zip(system.rows, system.phasors, strict=True)):
        strengths = channel.rate_at(times).mean(0) / len(channel.phasors)
        strengths = rates[k].expand(_TIMES) if channel.rate_control else strengths.to(rates)
        if channel.operator_varies:
            sizes = rates.new_tensor([largest_entry(channel.operator_at([t])) for t in times]) ** 2
            forms[k] = phasor * channel.operator_at([times[sizes.argmax()]])[0]
            strengths = strengths * (sizes / sizes.max()).nan_to_num()
        rates[k] = strengths.mean()
    if system.operators_vary:
        operators = stack_operators(forms, system.dimension, system.device)
    return Typical(_mean_hamiltonian(system, times), operators, rates)


def _mean_hamiltonian(system: System, times: Sequence[float]) -> Complex[Tensor, "d d"]:
    total, drives = system.hamiltonian, system.drives
    for k, weight in enumerate(system.drive_coefficients(times).mean((0, 1)).tolist()):
        total = (total if drives.is_sparse else total.to_dense()) + weight * drives[k]
    return total
