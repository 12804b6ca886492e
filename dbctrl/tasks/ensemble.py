"""The devices that a task's spreads draw."""

from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from dbctrl.errors import warn
from dbctrl.loop.hidden import Values
from dbctrl.model.spread import Spread
from dbctrl.model.system import System
from dbctrl.solvers.noise import Noise, derive_seed
from dbctrl.solvers.spec import Signals
from dbctrl.tasks.language.device import Device
from dbctrl.tasks.language.discrete import MeasurementStep
from dbctrl.tasks.language.scalars import Scalar, unknowns, value_of
from dbctrl.tasks.language.spreads import Rewired, trial_values
from dbctrl.tasks.systems import assemble

_MARGIN = 1.5  # on a signal's largest trial value, for the series of a traced step


class Ensemble:
    """A `Task.vary`, and the `Hidden` parameters that a filter may learn.

    A value depends on the seed, the parameter's name, the trajectory's number and the period alone.
    """

    def __init__(
        self, device: Device, spreads: Mapping[str, Spread], period: float, learned: bool
    ) -> None:
        self.spreads, self.period, self.learned = spreads, period, learned
        self._device, self._rewired = device, Rewired(device, spreads, learned)
        names, signals = [c.name for c in device.controls], self._rewired.signals
        self._factors = tuple(None if s.factor is None else names.index(s.factor) for s in signals)
        self._ends = np.reshape([self._rewired.ends(s.value) for s in signals], (-1, 2)).T

    def paths(self, noise: Noise, periods: int) -> dict[str, Tensor]:
        """[trajectory, period], or [trajectory, 1] for a value that stands still."""
        values = {}
        for name, spread in self.spreads.items():
            seed = derive_seed(noise.seed, "spread", name)
            own = Noise(seed, noise.trajectories, noise.first_trajectory)
            normals = own.draw(0, periods if spread.times else 1, len(spread.times) or 1)
            values[name] = torch.from_numpy(spread.path(normals.double().numpy(), self.period))
        return values

    def draws(self, seed: int, first_trajectory: int, trajectories: int) -> dict[str, Tensor]:
        """Those of the first period."""
        paths = self.paths(Noise(seed, trajectories, first_trajectory), 1)
        return {name: path[:, 0] for name, path in paths.items()}

    def __call__(self, seed: int, first_trajectory: int, trajectories: int) -> System:
        return self.system(self.draws(seed, first_trajectory, trajectories))

    def system(self, values: Values) -> System:
        return assemble(self._rewired.device, values)

    def signals(self, paths: Values) -> Signals | None:
        if not self._factors:
            return None
        columns = [torch.as_tensor(value_of(s.value, paths)).real for s in self._rewired.signals]
        bounds = torch.from_numpy(_MARGIN * abs(self._ends).max(0))
        return Signals(torch.stack(torch.broadcast_tensors(*columns), 2), self._factors, bounds)

    def ranges(self, controls: np.ndarray) -> np.ndarray:
        """The lowest and highest values [2, signal + control], given those of the controls."""
        factors = np.ones((2, len(self._factors)))
        for place, index in enumerate(self._factors):
            factors[:, place] = 1 if index is None else controls[:, index]
        products = np.nan_to_num(self._ends[:, None] * factors, posinf=np.inf, neginf=-np.inf)
        return np.hstack([[products.min((0, 1)), products.max((0, 1))], controls])

    def warn_if_clipped(self) -> None:
        values = trial_values(self.spreads)
        for place, scalar, high in self._bounded():
            drawn = np.asarray(value_of(scalar, values) if unknowns(scalar) <= set(values) else 0)
            if (share := np.mean((drawn < 0) | (drawn > high))) > 0.01:
                warn(
                    f"task.spread puts {share:.0%} of the draws of the {place} out of range, and "
                    "they are clipped; narrow the spread"
                )

    def _bounded(self) -> Iterator[tuple[str, Scalar, float]]:
        for c in self._device.couplings:
            yield f"rate of task.{c.key}", c.rate, np.inf
            yield f"efficiency of task.{c.key}", c.efficiency, 1
            yield f"dark_rate of task.{c.key}", c.dark_rate, np.inf
        for step in self._device.steps:
            for row in step.confusion if isinstance(step, MeasurementStep) else ():
                yield from ((f"confusion of task.{step.key}", entry, 1) for entry in row)
