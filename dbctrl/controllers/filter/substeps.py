"""How finely a filter must step: often less than a run, since a sample says nothing finer."""

import weakref
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from dbctrl.controllers.policy import natural_scales
from dbctrl.loop.controller import Controller
from dbctrl.loop.plant import Plant
from dbctrl.loop.replay import replay
from dbctrl.loop.run import Run
from dbctrl.loop.subspace import Subspace
from dbctrl.loop.substeps.choice import Obeyed
from dbctrl.model.convert import to_density

_PERIODS, _TRAJECTORIES, _HELD = 60, 32, 5
_WORK = 2e8  # steps × d³ of a trial's trajectory: a large filter's is shorter
_TOLERANCE = 0.03  # the root mean square of ‖ρ − ρ_fine‖ at the end of the trial
_known: weakref.WeakKeyDictionary[Plant, int] = weakref.WeakKeyDictionary()


@runtime_checkable
class _Runnable(Protocol):
    """What a `Task` has beyond its plant."""

    periods: int

    def substeps(self) -> int: ...

    def rollout(
        self,
        controller: Controller,
        *,
        trajectories: int,
        seed: int,
        duration: float,
        substeps: int,
    ) -> Run: ...


class _Stirring(Controller):
    """Random amplitudes of a typical size, each held for a few periods."""

    memory_size = 1

    def __init__(self, plant: Plant) -> None:
        super().__init__()
        shape = (_TRAJECTORIES, _PERIODS // _HELD, len(plant.limits))
        draws = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        amplitudes = plant.centres + draws * natural_scales(plant)[1]
        for stop in plant.system.stops:
            amplitudes[..., plant.system.control_index(stop.controls[0])] = stop.threshold - 1
        self.amplitudes = amplitudes.repeat_interleave(_HELD, 1)

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        first, count = int(memory[0]), samples.shape[1]
        return self.amplitudes[:, first : first + count], memory + count


@torch.no_grad()
def needed_substeps(plant: Plant, space: Subspace) -> int:
    """The fewest, in powers of 2, that filter a trial's records as the substeps of scoring do."""
    if (
        not isinstance(plant, _Runnable)
        or not len(plant.limits)
        or (finest := plant.substeps()) == 1
    ):
        return 1
    if plant not in _known:
        affordable = max(round(_WORK / finest / space.system.dimension**3), _HELD)
        duration = min(plant.periods, _PERIODS, affordable) * plant.period
        run = plant.rollout(
            _Stirring(plant), trajectories=_TRAJECTORIES, seed=0, duration=duration, substeps=finest
        )

        def filtered(substeps: int) -> tuple[Tensor, int]:
            given = (space.system, space.start, run.records, plant.period)
            obeyed = Obeyed(substeps, sums_clicks=False)
            seen = replay(*given, amplitudes=run.amplitudes, substeps=obeyed, dtype=torch.complex64)
            return torch.stack([to_density(end) for end in seen.final_state]), seen.substeps

        fine, (coarse, count) = filtered(finest)[0], filtered(1)
        while count < finest and (coarse - fine).norm() > _TOLERANCE * _TRAJECTORIES**0.5:
            coarse, count = filtered(2 * count)
        _known[plant] = min(count, finest)
    return _known[plant]
