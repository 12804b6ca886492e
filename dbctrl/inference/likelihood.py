"""The likelihood of measured records as a function of named parameters, and of the detector."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.response import Detector
from dbctrl.errors import DbctrlWarning
from dbctrl.inference.calibration import Calibration
from dbctrl.inference.experiment import Experiment
from dbctrl.inference.filtering import Filter, homodyne_columns
from dbctrl.model.system import System
from dbctrl.records.series import Array

REFUSALS = (ValueError, ArithmeticError)  # of a trial value, by dbctrl or by a user's function
SAMPLE = 2**15  # periods, on which rivals are tried first
# A rival that is truly better loses this much log-likelihood on a sample once in 30,000 times.
RULED_OUT = 8.0
_PROBES = 65  # times at which a rate that varies is looked at


@contextlib.contextmanager
def on_trial() -> Iterator[None]:
    """No warnings of a point that is only being tried."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DbctrlWarning)
        yield


def noise_levels(system: System, dt: float) -> Float[Tensor, " channel"]:
    """√(γΔ) of the homodyne columns, with its gradient. A rate that begins at 0 counts as 1/Δ."""
    variances = system.rates[system.monitored][homodyne_columns(system)] * dt
    return torch.where(variances > 0, variances, 1).sqrt()


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A point has a value for each of `parameters`, then the coordinates of `calibration`.

    Without a calibration, the records passed through the known `detector`, or through none.
    `tick` hears of every replay. The `smooth` parameters have no side maxima to look for.
    """

    build: Callable[[Mapping[str, Tensor]], System]
    parameters: Sequence[str]
    data: Experiment
    substeps: int
    solver: str
    tick: Callable[[], None]
    detector: Detector | None = None
    calibration: Calibration | None = None
    smooth: Sequence[str] = ()

    @property
    def names(self) -> list[str]:
        return [*self.parameters, *(self.calibration.names if self.calibration else ())]

    @property
    def resolution(self) -> int:
        return self.substeps

    def centre(self, values: Array) -> Array:
        """The point with these parameters and the calibration's own detector."""
        count = len(self.parameters)
        return np.r_[values[:count], np.zeros(len(self.names) - count)]

    def system(self, point: Array | Tensor) -> System:
        values = point if isinstance(point, Tensor) else torch.tensor(point)
        return self.build(dict(zip(self.parameters, values, strict=False)))

    def filter(self, point: Array | Tensor) -> Filter:
        system, detector, dt = self.system(point), self.detector, self.data.dt
        if self.calibration is not None:
            coordinates = torch.as_tensor(point[len(self.parameters) :])
            detector = self.calibration.detector(coordinates, noise_levels(system, dt), dt)
        return Filter(system, detector, self.substeps, self.solver)

    def allows(self, point: Array) -> bool:
        """Whether there is such a system, and it emits every record."""
        data = self.data
        try:
            with on_trial(), torch.no_grad():
                system = self.system(point)
                times = np.linspace(0, data.wait + data.periods * data.dt, _PROBES)
                rates = system.rates_at(times.tolist() if system.channels_vary else [0.0])
        except REFUSALS:
            return False
        emits = bool((rates[..., system.monitored].amax(1) > 0).all())
        return emits and system.record_width == data.stored.shape[2]

    def at(self, point: Array, gradient: bool = False) -> tuple[float, Array]:
        """The log-likelihood, −∞ where there is none, and its gradient if that is asked for."""
        nowhere = -math.inf, np.zeros_like(point)
        if not self.allows(point):
            return nowhere
        self.tick()
        values, total = torch.tensor(point, requires_grad=gradient), 0.0
        with on_trial(), torch.set_grad_enabled(gradient):
            for batch in self.data.batches():  # each with a graph of its own
                try:
                    part = self.filter(values).log_likelihood(batch)
                except REFUSALS:  # a function of time or of a control is checked as it is used
                    return nowhere
                if part.requires_grad:
                    part.backward(inputs=[values])
                total += float(part.detach())
        slope = np.zeros_like(point) if values.grad is None else values.grad.numpy()
        return (total, slope) if np.isfinite([total, *slope]).all() else nowhere

    def on_a_sample(self) -> "Likelihood | None":
        """If there are records enough for a sample to save work."""
        is_large = self.data.shots * self.data.periods > 2 * SAMPLE
        return replace(self, data=self.data.sample(SAMPLE)) if is_large else None

    @torch.no_grad()
    def residuals(self, point: Array) -> Array | None:
        """The samples less their predictions, over √(γΔ) or 1; None if there is no such system."""
        if not self.allows(point):
            return None
        self.tick()
        try:
            with on_trial():
                run = (model := self.filter(point)).run(self.data)
        except REFUSALS:
            return None
        assert run.predicted is not None
        units = torch.ones(self.data.stored.shape[2], dtype=torch.float64)
        units[homodyne_columns(model.system)] = noise_levels(model.system, self.data.dt)
        residuals = ((run.records - run.predicted) / units).flatten()
        return residuals.numpy() if residuals.isfinite().all() else None

    @torch.no_grad()
    def predictions(self, point: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, and the homodyne increments and their predicted means over √(γΔ)."""
        self.tick()
        model, total, increments, means = self.filter(point), 0.0, [], []
        columns, noise = homodyne_columns(model.system), noise_levels(model.system, self.data.dt)
        with on_trial():
            for batch in self.data.batches():
                run = model.run(batch)
                assert run.log_likelihood is not None and run.predicted is not None
                total += float(run.log_likelihood.sum())
                increments.append((run.records[..., columns] / noise).numpy())
                means.append((run.predicted[..., columns] / noise).nan_to_num(0, 0, 0).numpy())
        total = total if math.isfinite(total) else -math.inf
        return total, np.concatenate(increments), np.concatenate(means)

    def next_order(self, point: Array, excess: Array) -> Array:
        """The gradient that the likelihood's next order in Δ would add.

        A sample that integrates over a period has the variance γΔ (1 + ε), which the likelihood
        takes for a larger γ, or a larger gain. `excess` is Σ ε for each homodyne channel.
        """
        values = torch.tensor(point, requires_grad=True)
        with torch.enable_grad():
            model, columns = self.filter(values), homodyne_columns(self.system(point))
            noise = torch.diag(noise_levels(model.system, self.data.dt))
            if self.calibration is not None and model.detector is not None:
                gain = model.detector.gain[columns][:, columns] @ noise
                noise = torch.linalg.solve(gain.detach(), gain)
            term = (noise.diagonal().log() * torch.from_numpy(excess)).sum()
            if term.requires_grad:
                term.backward(inputs=[values])
        return np.zeros_like(point) if values.grad is None else values.grad.numpy()
