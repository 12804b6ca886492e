"""Short runs on fixed noise, which show the levels that a state reaches and the step's error."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.loop.loop import Loop
from dbctrl.loop.observables import Observables
from dbctrl.loop.run import Carry
from dbctrl.loop.substeps import step_size
from dbctrl.loop.substeps.halving import difference, ordering_error
from dbctrl.loop.substeps.motion import Motion
from dbctrl.loop.substeps.step_size import Term
from dbctrl.model.convert import to_numpy
from dbctrl.model.system import System
from dbctrl.solvers.noise import Noise, derive_seed
from dbctrl.solvers.spec import RunSpec

_TRAJECTORIES, _TIMES = 8, 24
_MOST_NUMBERS = 2**22  # in the saved states; a large system is saved at fewer times
_BRIEF = 200  # steps
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class _PairedNoise(Noise):
    """The same Brownian path in steps that are twice as long."""

    def draw(
        self, first_step: int, steps: int, channels: int, compiled: bool = True
    ) -> Float[Tensor, "trajectory step channel"]:
        halves = super().draw(2 * first_step, 2 * steps, channels, compiled)
        return (halves[:, ::2] + halves[:, 1::2]) / math.sqrt(2)


class Pilot:
    """Runs of one system from one start, [d] or [d, d], at about `substeps`."""

    def __init__(self, motion: Motion, start: Tensor, substeps: int, solver: str) -> None:
        self.motion, self.start, self.substeps = motion, start, substeps
        # Tracing takes longer than a pilot does, unless its run is long.
        brief = motion.span.periods * substeps <= _BRIEF and bool(motion.system.cycle)
        self.solver = "plain" if solver == "plain" or brief else "kraus"
        # A run of few periods is also looked at within them.
        few = motion.span.periods < _TIMES and not motion.system.cycle
        self.pieces = substeps if few else 1
        self.periods = motion.span.periods * self.pieces
        count = max(4, min(_TIMES, _MOST_NUMBERS // (_TRAJECTORIES * start.numel())))
        early = np.geomspace(1, max(1, self.periods / count), count // 3)
        uneven = (np.arange(count) + np.arange(count) ** 2 * _GOLDEN % 1) * self.periods / count
        self.saved = sorted({*np.concatenate([early, uneven]).astype(int).tolist(), self.periods})
        self.times = np.array(self.saved) * motion.span.period / self.pieces

    def errors(self) -> list[Term]:
        motion, system, n = self.motion, self.motion.system, self.substeps
        ket, lossy = self.start.ndim == 1, any(c.undetected for c in motion.couplings)
        if not (lossy or system.time_dependent):
            return self._local_errors()
        # Halving the step shows the errors of the jumps, the splitting and the drives. With every
        # η at 0, one trajectory is the mean, and the comparison is free of noise.
        compared = system if ket else system.transformed(efficiency=0.0)
        coarse, fine = self._states(compared, 1), self._states(compared, 2)
        gap = difference(motion, coarse, fine)
        cause = "the rates and drives" if system.time_dependent else step_size.RATES
        terms = [Term(4 / 3 * gap * n**2, 2, cause)]
        if lossy and system.monitored:
            terms.append(ordering_error(motion, self.times, fine))
        local = step_size.local_errors(motion, self.times, fine)
        # The mean state is wider than any trajectory's, so only its verdict of "fine" is sure.
        if not ket and system.monitored and step_size.need(local) > step_size.need(terms):
            local = self._local_errors()
        return terms + local

    def _local_errors(self) -> list[Term]:
        return step_size.local_errors(self.motion, self.times, self._states(self.motion.system, 1))

    def _amplitudes(self) -> Float[Tensor, "1 period control"] | None:
        """Idle, at the upper limits, at the lower ones, and at mixed ones, in turn.

        A gate's angle is spread over its range instead, since its limit may be a whole turn.
        """
        motion = self.motion
        if motion.ranges is None:
            return None
        low, high = motion.ranges
        mixed = np.where(np.arange(len(low)) % 3, high, low)
        stages = np.stack([motion.idle.clip(low, high), high, low, mixed])
        stage = 3 - np.arange(self.periods)[::-1] * 4 // self.periods
        shares = np.outer(np.arange(self.periods) + 3, np.arange(len(low)) * 2**0.5 + _GOLDEN) % 1
        in_gate = ["gate" in places for places in motion.system.control_places]
        amplitudes = np.where(in_gate, low + shares * (high - low), stages[stage])
        return torch.tensor(amplitudes[None], device=motion.system.device)

    def _states(self, system: System, refinement: int) -> np.ndarray:
        """[time, trajectory, ...]."""
        span, start, amplitudes = self.motion.span, self.start, self._amplitudes()
        batch = _TRAJECTORIES if system.record_width else 1
        period, substeps = span.period / self.pieces, self.substeps // self.pieces * refinement
        run = Loop(
            spec=RunSpec(
                system=system,
                period=period,
                substeps=substeps,
                start_time=span.start_time,
                solver=self.solver,
                stops="ignore",
            ),
            observables=Observables((), system),
            periods=self.periods,
            first=span.first * self.pieces,
            noise=(_PairedNoise if refinement == 1 else Noise)(derive_seed(0, "pilot"), batch),
            amplitudes=None if amplitudes is None else amplitudes.expand(batch, -1, -1),
            save_at=self.saved,
            save_states=True,
            save_records=False,
            progress=False,
        ).run(Carry(start.expand(batch, *start.shape)))
        assert run.states is not None
        return np.nan_to_num(to_numpy(run.states)).swapaxes(0, 1)
