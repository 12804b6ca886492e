"""Records of a device whose parameters are drawn or drift: their posterior, and the likelihood.

Each shot begins with a fresh draw from the stationary law, as in a task's own runs.
"""

import functools
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.controllers.filter.bank import Bank, Posterior, grid_sizes
from dbctrl.errors import InputError, warn
from dbctrl.inference.experiment import Experiment
from dbctrl.inference.filtering import Filter
from dbctrl.inference.likelihood import REFUSALS, Likelihood, on_trial
from dbctrl.loop.observables import Observables
from dbctrl.loop.run import Marginal, Run
from dbctrl.model.convert import as_count, to_density
from dbctrl.model.types import Operators
from dbctrl.records.series import Array
from dbctrl.tasks.language.keys import parameter_names, unused_parameters
from dbctrl.tasks.task import Task

_AT_ONCE = 2**21  # shots × periods × values
_STEP = 1e-4  # of a parameter, for the likelihood's slope
_PATH = re.compile(r"spread\.(\w+)\.(normal|uniform|telegraph|correlation_time)")


def of_spreads(spec: Mapping[str, Any], names: Collection[str]) -> list[str]:
    """Those of the names that set the size or the correlation time of a spread."""
    inside = {*parameter_names(spec)} - {*unused_parameters(spec, ["spread"])}
    return [name for name in names if name in inside or _PATH.fullmatch(name)]


def stated(task: Task, name: str) -> float | None:
    """The task's value for a name such as spread.delta.correlation_time, if it is such a name."""
    if not (match := _PATH.fullmatch(name)):
        return None
    spread = task.hidden.spreads.get(match[1]) if task.hidden else None
    if spread is not None and match[2] == spread.kind:
        return spread.width
    if spread is not None and match[2] == "correlation_time" and len(spread.times) == 1:
        return spread.times[0]
    raise InputError(f"{name} is no single number of the task; write a first guess of it there")


def obstacle(task: Task, data: Experiment, raw: bool) -> str | None:
    """Why these records cannot be filtered over the values of the spreads."""
    reasons = {
        "no spread has a size above 0": task.hidden is None,
        "the records passed through a detector": raw,
        "the task has a stop": bool(task.system.stops),
        "the task has a code": task.code is not None,
        "the records begin after their start": bool(data.wait),
        "the records' dt is not the task's period": abs(data.dt / task.period - 1) > 1e-3,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def follows(task: Task, data: Experiment, raw: bool, still: bool) -> bool:
    """Whether the spreads are followed: those that move, and with `still` any of format 3."""
    hidden = task.hidden
    if not (hidden and hidden.learned and (still or any(s.times for s in hidden.spreads.values()))):
        return False
    if reason := obstacle(task, data, raw):
        warn(f"the spreads are taken at their central values, since {reason}")
    return not reason


def filter_of(task: Task, data: Experiment, substeps: int, still: bool = False) -> Filter:
    if not follows(task, data, task.detector is not None, still):
        return Filter(task.system, task.detector, substeps)
    return DriftFilter(task.system, None, substeps, task=task, sizes=sizes_for(task, substeps))


def sizes_for(task: Task, substeps: int) -> list[int]:
    assert task.hidden is not None
    return grid_sizes(task, list(task.hidden.spreads), substeps)


class _ShotBank(Bank):
    """From the starts of measured shots. Periods that forget their past are replayed only once."""

    def __init__(self, task: Task, sizes: list[int], substeps: int, starts: Tensor) -> None:
        super().__init__(task, sizes, substeps, mixed=starts.ndim == 3)
        self.starts = starts if self.ket else torch.stack([*map(to_density, starts)])

    @functools.cached_property
    def forgets(self) -> bool:
        return torch.allclose(self.starts, self.start) and super().forgets

    def begin(self, batch: int, real: torch.dtype) -> Posterior:
        weights, states = super().begin(batch, real)
        return Posterior(
            weights, None if states is None else self.starts[:, None].expand_as(states)
        )

    def replayed(
        self, states: Tensor | None, amplitudes: Tensor, samples: Tensor, *options: Any
    ) -> tuple[Tensor | None, Tensor, Tensor]:
        if states is not None or samples.shape[1] == 1:
            return super().replayed(states, amplitudes, samples, *options)
        every = torch.cat([amplitudes, samples], 2).flatten(0, 1).numpy()
        rows, places = map(torch.from_numpy, np.unique(every, axis=0, return_inverse=True))
        own, outcomes = rows[:, None].tensor_split([amplitudes.shape[2]], 2)
        _, logs, means = super().replayed(None, own, outcomes, *options)
        places = places.view(samples.shape[:2])
        return None, logs[places, 0], means[places, 0]


@dataclass(frozen=True, eq=False, kw_only=True)
class DriftFilter(Filter):
    """Its states and predictions are means over the posterior. `system` is the central one."""

    task: Task
    sizes: list[int]

    def _parts(self, data: Experiment) -> tuple[Bank, Iterator[tuple[Tensor, Tensor, int]]]:
        """The bank, and the amplitudes, samples and first period of each of its updates."""
        bank = _ShotBank(self.task, self.sizes, self.substeps, data.starts)
        idle = torch.zeros(len(self.task.limits)).clamp(*torch.from_numpy(self.task.ranges))
        applied = idle if data.amplitudes is None else data.amplitudes
        applied = applied.expand(data.shots, data.periods, -1)
        length = max(_AT_ONCE // (data.shots * len(bank.prior)), 1) if bank.forgets else 1
        firsts = range(0, data.periods, length)
        return bank, zip(
            applied.split(length, 1), data.stored.split(length, 1), firsts, strict=True
        )

    @torch.no_grad()
    def log_likelihood(self, data: Experiment) -> Float[Tensor, ""]:
        bank, parts = self._parts(data)
        posterior, total = bank.begin(data.shots, torch.float64), data.stored.new_zeros(())
        for part in parts:
            posterior, _, evidence = bank.update(posterior, *part, self.solver)
            total += evidence.sum()
        return total

    @torch.no_grad()
    def run(
        self,
        data: Experiment,
        observables: Operators = (),
        save_every: int = 1,
        save_states: bool = False,
        progress: bool | None = False,
    ) -> Run:
        bank, parts = self._parts(data)
        watched, every = Observables(observables, self.system), as_count(save_every, "save_every")
        saved = torch.tensor(sorted({*range(0, data.periods, every), data.periods}))
        posterior = bank.begin(data.shots, torch.float64)
        state, history = bank.mean_state(posterior), [posterior.weights[:, None]]
        expect, states = [watched.of_state(state)[:, None]], [state[:, None]]
        applied, predicted, evidence = [], [], []
        for amplitudes, samples, first in parts:
            given, before = (amplitudes, samples, first, self.solver), bank.drifted(posterior)
            means = bank.replayed(before.states, *given, True)[2]
            posterior, weights, logs = bank.update(posterior, *given)
            later = bank.moved(weights.flatten(0, 1)).view_as(weights)[:, :-1]
            expected = torch.cat([before.weights[:, None], later], 1)
            predicted.append((expected[..., None] * means).sum(2))
            applied.append(amplitudes)
            evidence.append(logs.sum(1))
            kept = saved[(saved > first) & (saved <= first + samples.shape[1])] - first - 1
            state = bank.mean_state(posterior)  # the same all through a longer part
            expect.append(watched.of_state(state)[:, None].expand(-1, len(kept), -1))
            if save_states:
                states.append(state[:, None].expand(-1, len(kept), -1, -1))
                history.append(weights[:, kept])
        return Run(
            times=saved.double() * data.dt,
            expect=watched.combine(torch.cat(expect, 1), saved.double() * data.dt),
            records=data.stored,
            amplitudes=torch.cat(applied, 1),
            final_state=state,
            states=torch.cat(states, 1) if save_states else None,
            log_likelihood=torch.stack(evidence).sum(0),
            predicted=torch.cat(predicted, 1),
            substeps=self.substeps,
            posterior=_marginals(bank, torch.cat(history, 1)) if save_states else {},
        )


def _marginals(bank: Bank, weights: Float[Tensor, "shot time value"]) -> dict[str, Marginal]:
    grid = weights.unflatten(2, bank.sizes)[..., None]
    return {
        name: Marginal(values.unique(), grid.movedim(2 + axis, 2).flatten(3).sum(3))
        for axis, (name, values) in enumerate(bank.values.items())
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class DriftLikelihood(Likelihood):
    """Summed over all that the spreads may have done. Its grid moves with them, so its slopes are
    differences. `task_at` builds the task with given values."""

    task_at: Callable[[Mapping[str, float]], Task]
    sizes: list[int]

    @property
    def resolution(self) -> int:
        return self.substeps * math.prod(self.sizes)

    def task(self, point: Array | Tensor) -> Task:
        with on_trial():
            return self.task_at(dict(zip(self.parameters, point.tolist(), strict=True)))

    def filter(self, point: Array | Tensor) -> Filter:
        given = (self.system(point), None, self.substeps, self.solver)
        return DriftFilter(*given, task=self.task(point), sizes=self.sizes)

    def allows(self, point: Array) -> bool:
        try:
            spreads = cast(Any, self.task(point).hidden).spreads
        except (*REFUSALS, AttributeError):
            return False
        return len(spreads) == len(self.sizes) and super().allows(point)

    def at(self, point: Array, gradient: bool = False) -> tuple[float, Array]:
        height, slope = super().at(point)
        for k, step in enumerate(_STEP * np.abs(point) if gradient and height > -math.inf else ()):
            step = step or _STEP**2
            up, down = (self.at(point + s * (np.arange(len(point)) == k))[0] for s in (step, -step))
            sides = [s for s in (up - height, height - down) if math.isfinite(s)]
            slope[k] = np.mean(sides or 0) / step
        return height, slope
