"""The likelihood of measured records as a function of named parameters."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbctrl.errors import DbctrlWarning, InputError
from dbctrl.loop.replay import replay
from dbctrl.loop.run import Run
from dbctrl.model.operators import dagger
from dbctrl.model.system import System
from dbctrl.records.series import Array

_SAMPLES_AT_ONCE = 2**20
_WINDOWS = 20


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`records` and `amplitudes` are [trajectory, period, n]; a point has a value for each name."""

    build: Callable[[Mapping[str, Tensor]], System]
    names: Sequence[str]
    start: Any
    records: Tensor
    amplitudes: Tensor | None
    dt: float
    substeps: int
    solver: str

    def system(self, point: Array | Tensor) -> System:
        values = point if isinstance(point, Tensor) else torch.tensor(point)
        return self.build(dict(zip(self.names, values, strict=True)))

    def allows(self, point: Array) -> bool:
        """Whether there is such a system, and it emits every record."""
        try:
            system = self.system(point)
        except InputError:
            return False
        emitting = int((system.rates[..., system.monitored] > 0).sum())
        return emitting == len(system.monitored) == self.records.shape[2]

    def replays(self, point: Array | Tensor, observables: Any = ()) -> Iterator[Run]:
        """In batches of trajectories, each with a graph of its own."""
        size = max(1, _SAMPLES_AT_ONCE // self.records.shape[1])
        for first in range(0, len(self.records), size):
            rows, applied = slice(first, first + size), self.amplitudes
            yield replay(
                self.system(point),
                self.start,
                self.records[rows],
                self.dt,
                observables,
                amplitudes=applied if applied is None or len(applied) == 1 else applied[rows],
                substeps=self.substeps,
                solver=self.solver,
                progress=False,
            )

    def at(self, point: Array, gradient: bool = False) -> tuple[float, Array]:
        """The log-likelihood, −∞ where there is none, and its gradient if that is asked for."""
        nowhere = -math.inf, np.zeros_like(point)
        if not self.allows(point):
            return nowhere
        values, total = torch.tensor(point, requires_grad=gradient), 0.0
        with warnings.catch_warnings(), torch.set_grad_enabled(gradient):
            warnings.simplefilter("ignore", DbctrlWarning)  # of a point that is only being tried
            for run in self.replays(values):
                assert run.log_likelihood is not None
                part = run.log_likelihood.sum()
                if part.requires_grad:
                    part.backward(inputs=[values])
                total += float(part.detach())
        slope = np.zeros_like(point) if values.grad is None else values.grad.numpy()
        return (total, slope) if np.isfinite([total, *slope]).all() else nowhere

    def diagnose(self, point: Array) -> tuple[Array, float]:
        """The gradient that the likelihood's next order in Δ would add, and the misfit.

        A sample that integrates over a period has the variance γΔ + ηγ²Δ²(Tr 𝓗²ρ − 4⟨A⟩²), whose
        second term the likelihood takes for a larger γ. The misfit is χ² per degree of freedom of
        the samples less their predictions, summed over all trajectories in windows of time.
        """
        with torch.no_grad():
            system = self.system(point)
            monitored = system.monitored
            c = system.operators.to_dense()[monitored]
            rates, etas = system.rates[monitored], system.efficiencies[monitored]
            watched = torch.cat([c + dagger(c), c @ c + 2 * dagger(c) @ c + dagger(c @ c)])
            excess, residuals = torch.zeros_like(rates), torch.zeros_like(self.records[0])
            for run in self.replays(point, watched):
                signal, square = run.expect.real.chunk(2, -1)
                excess += etas * rates * self.dt * (square - signal**2)[:, :-1].sum((0, 1))
                predicted = etas.sqrt() * rates * self.dt * signal[:, :-1]
                residuals += (run.records - predicted).sum(0)
            residuals /= (len(self.records) * rates * self.dt).sqrt()
            windows = residuals.tensor_split(min(_WINDOWS, len(residuals)))
            misfit = torch.stack([window.sum(0) ** 2 / len(window) for window in windows]).mean()

        values = torch.tensor(point, requires_grad=True)
        with torch.enable_grad():
            term = (self.system(values).rates[monitored].log() * excess / 2).sum()
            if term.requires_grad:
                term.backward(inputs=[values])
        return np.zeros_like(point) if values.grad is None else values.grad.numpy(), float(misfit)
