"""Greedy control where there is no slope to follow: trying amplitudes for one period ahead."""

import itertools
import math
from collections.abc import Callable

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from dbctrl.controllers.filter.quantum import QuantumFilter
from dbctrl.detection.kinds import Columns, detections, kind_of
from dbctrl.loop.controller import Controller, Memory, Samples
from dbctrl.loop.plant import Plant
from dbctrl.model.operators import dagger

MOST_OUTCOMES = 16
_WORK = 2e5  # candidates × outcomes × periods × d² for each trajectory
_FEWEST, _MOST = 8, 128  # candidates
_CHUNK = 2**19  # entries of the states that are tried at once


def outcomes(plant: Plant) -> list[tuple[float, ...]]:
    """The samples that a period may give. A homodyne one is ±1 standard deviation."""
    each = [column.likely for column in detections(plant.system, plant.period)]
    return list(itertools.islice(itertools.product(*each), MOST_OUTCOMES + 1))


class Lookahead(Controller):
    """Picks the amplitudes with the least expected cost at the end of the period that they drive.

    The mean is over that period's sample, from the filter's predicted state. So a control of the
    measurement counts by what it reveals. Half of the candidates cover the controls' ranges, and
    half lie at ever smaller distances from the last choice. A control with no limit is an angle.

    Args:
        tracker: the filter.
        cost: from density matrices of the whole system [batch, d, d] to costs [batch].
        periods: of a run, which sets how many candidates are affordable.
        power_cost: the price of Σ u².
    """

    anywhere: Tensor
    nearby: Tensor
    ends: Tensor
    samples: Tensor
    is_homodyne: Tensor

    fused = True

    def __init__(
        self,
        tracker: QuantumFilter,
        cost: Callable[[Tensor], Tensor],
        periods: int,
        power_cost: float,
    ) -> None:
        super().__init__()
        self.filter, self.cost, self.power_cost = tracker, cost, power_cost
        plant, d = tracker.plant, tracker.levels
        self.controls, self.channels = plant.system.controls.detach(), plant.system.record_width
        self.memory_size, samples = sum(tracker.sizes), outcomes(plant)
        # Trajectories with the same clicks and outcomes share their trials, so those are cheaper.
        shared = 1 if Columns.of(plant.system).diffusive else 8
        affordable = shared * _WORK / (len(samples) * periods * d * d)
        half, controls = int(min(max(affordable, _FEWEST), _MOST)) // 2, len(plant.limits)
        points = 2 * torch.quasirandom.SobolEngine(controls).draw(half + 1, dtype=torch.float64) - 1
        widths = plant.limits.nan_to_num(posinf=math.pi)
        directions = torch.nn.functional.normalize(points[1:] + 0.1, dim=1)[: half // 2]
        steps = directions * torch.logspace(-0.9, -1.6, len(directions))[:, None] * widths
        self.register_buffer("anywhere", plant.centres + points[1:] * widths)
        self.register_buffer("nearby", torch.cat([0 * steps[:1], steps, -steps]))
        self.register_buffer("ends", plant.centres + torch.stack([-plant.limits, plant.limits]))
        self.register_buffer("samples", torch.tensor(samples, dtype=torch.float64))
        kinds = [column.is_gaussian for column in detections(plant.system, plant.period)]
        self.register_buffer("is_homodyne", torch.tensor(kinds, dtype=torch.bool))

    @torch.no_grad()
    def forward(self, samples: Samples, memory: Memory) -> tuple[Tensor, Memory]:
        samples, memory = samples.to(self.ends), memory.to(self.ends)
        chosen = [self.filter.unpack(memory).queue[:, -1]]

        def steer(state: Tensor, inputs: Tensor, count: Tensor) -> Tensor:
            rows, copies = torch.cat([chosen[-1], state], 1).unique(dim=0, return_inverse=True)
            last, state = rows.split([chosen[-1].shape[1], state.shape[1]], 1)
            rho = self.filter.predictor.completed(state)
            trials = (len(self.anywhere) + len(self.nearby)) * len(self.samples) * state.shape[1]
            parts = zip(*(x.split(max(_CHUNK // trials, 1)) for x in (rho, last)), strict=True)
            best = [self._best(states, before, int(count[0])) for states, before in parts]
            chosen.append(torch.cat(best)[copies])
            return chosen[-1]

        return self.filter.run(samples, samples, memory, steer, self.fused)

    def _best(
        self, rho: Complex[Tensor, "batch d d"], last: Float[Tensor, "batch control"], period: int
    ) -> Float[Tensor, "batch control"]:
        tracker, anywhere = self.filter, self.anywhere.expand(len(last), -1, -1)
        candidates = torch.cat([last[:, None] + self.nearby, anywhere], 1).clamp(*self.ends)
        shape = (*candidates.shape[:2], len(self.samples))
        amplitudes = candidates[:, :, None].expand(*shape, -1).flatten(0, 2)
        signs = self.samples.repeat(shape[0] * shape[1], 1)
        spreads = self._spreads(amplitudes, period)
        samples = torch.where(self.is_homodyne, signs * spreads, signs)
        states = rho.repeat_interleave(shape[1] * shape[2], 0)
        stepper = tracker.stepper(last.dtype, self.fused, last.device, "trial")
        after = tracker.advance(stepper, states, amplitudes[:, None], samples[:, None], period)
        # To first order, a Gaussian of mean m weighs the samples ±σ as 1 ± m/σ.
        odds = (
            torch.where(spreads > 0, 1 + signs * after.signal[:, 0] / spreads, 1)
            .clamp(min=0)
            .prod(1)
        )
        if after.log_probability is not None:
            odds = odds * after.log_probability[:, 0].exp()
        basis = tracker.basis.to(after.state)
        whole = after.state if tracker.is_whole else basis @ after.state @ dagger(basis)
        odds, costs = odds.view(shape), self.cost(whole).real.view(shape)
        means = (odds * costs).sum(2) / odds.sum(2) + self.power_cost * candidates.square().sum(2)
        return candidates[torch.arange(len(last)), means.nan_to_num(torch.inf).argmin(1)]

    def _spreads(self, amplitudes: Tensor, period: int) -> Tensor:
        """√(γΔ) of each homodyne column, and 0 for the others."""
        system, middle = self.filter.system, (period + 0.5) * self.filter.plant.period
        rates = amplitudes.new_zeros(len(amplitudes), self.channels)
        for column, channel in enumerate(system.rows[k] for k in system.monitored):
            if kind_of(channel).is_gaussian:
                control = channel.rate_control
                rate = (
                    amplitudes[:, system.control_index(control)]
                    if control
                    else float(channel.rate_at([middle]).mean())
                )
                rates[:, column] = rate / len(channel.phasors)
        return (rates * self.filter.plant.period).sqrt()
