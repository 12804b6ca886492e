"""Writing out any `Task` in the task format, from its matrices and numbers alone."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbctrl.model.system import Channel, System
from dbctrl.tasks.language.arrays import to_entries
from dbctrl.tasks.language.keys import Plain, with_format
from dbctrl.tasks.language.schema import plain_spec
from dbctrl.tasks.task import Task

Sampler = Callable[[Sequence[float]], Tensor]  # [trajectory, time, column], or fewer axes

_SETTINGS = ("period", "delay", "duration", "detector_bandwidth", "actuator_bandwidth")
_POINTS_A_PERIOD = 8  # holds the middle of every step at 1, 2 and 4 substeps
_MOST_POINTS = 2**17


def describe_task(task: Task) -> dict[str, Any]:
    """Per-trajectory numbers become their means, and a function of time becomes a table."""
    system, names = task.system, list(task.control_names)
    names = [f"{n} ({j + 1})" if names.count(n) > 1 else n for j, n in enumerate(names)]
    limits = [None if limit == math.inf else limit for limit in task.limits.tolist()]
    tables = _Tables(task)
    hamiltonian: Tensor | str = system.hamiltonian
    if len(system.drives):
        hamiltonian = tables.sum(system.hamiltonian, system.drives, system.drive_coefficients)
    spec = {
        "name": task.name,
        "subsystems": [system.dimension],
        "hamiltonian": hamiltonian,
        **_channels(system, tables),
        **tables.parameters,
        "controls": dict(zip(names, map(to_entries, system.controls), strict=True)),
        "limit": limits[0] if len(set(limits)) == 1 else limits or None,
        "start": to_entries(task.start),
        "target": task.target,
        "observable": task.observable,
        "truncations": dict(task.truncations),
        "training": task.training,
    }
    spec |= {key: getattr(task, key) for key in (*_SETTINGS, "power_cost", "slew_cost")}
    if (detector := getattr(task, "detector", None)) is not None:
        spec["detector"] = detector.to_plain()
    return with_format(plain_spec(spec))


def _mean(values: Tensor) -> float:
    return float(values.detach().mean())


def _channels(system: System, tables: "_Tables") -> dict[str, Any]:
    """An efficiency that all monitored channels share is the task's, so that it can be swept."""
    channels = [channel for channel in system.channels if isinstance(channel, Channel)]
    shared = {_mean(channel.efficiency) for channel in channels} - {0.0}
    entries = []
    for channel in channels:
        efficiency = _mean(channel.efficiency)
        entry: dict[str, Any] = {
            "operator": channel.operator,
            "rate": _mean(channel.rate),
            "efficiency": None if {efficiency} == shared else efficiency,
            "phase": _mean(channel.phase),
            "heterodyne": channel.heterodyne,
        }
        if channel.varies:
            [entry["rate"]] = tables.columns(channel.rate_at)
            [entry["phase"]] = tables.columns(channel._phase_at)
        if (terms := channel.terms).varies:
            entry["operator"] = tables.sum(terms.constant, terms.operators, terms.weights)
        entries.append(entry)
    return {"channels": entries, "efficiency": shared.pop() if len(shared) == 1 else None}


class _Tables:
    """Functions of time as tables. `parameters` gathers these, and their operators."""

    def __init__(self, task: Task) -> None:
        self.period, self.periods = task.period, task.periods
        self.varies = task.system.time_dependent
        self.parameters: dict[str, Any] = {}
        self._counts = {"H": itertools.count(), "f": itertools.count(1)}

    def _name(self, letter: str, definition: "Tensor | Plain") -> str:
        name = f"{letter}{next(self._counts[letter])}"
        self.parameters[name] = definition
        return name

    def sum(self, constant: Tensor, operators: Iterable[Tensor], weights: Sampler) -> str:
        """O₀ + Σ f_k(t) O_k."""
        terms = [self._name("H", constant)]
        for operator, weight in zip(operators, self.columns(weights), strict=True):
            weight = weight if isinstance(weight, str) else self._name("f", weight)
            terms.append(f"{weight}*{self._name('H', operator)}")
        return " + ".join(terms)

    def columns(self, function: Sampler) -> list[str | float]:
        """Each of its columns, as a number or as the call of a table."""
        step, table = self._sampled(function)
        columns = []
        for values in table.T:
            values = values if values.imag.any() else values.real
            listed = to_entries(values) if np.iscomplexobj(values) else values.tolist()
            constant = (values == values[0]).all()
            name = "" if constant else self._name("f", {"step": step, "values": listed})
            columns.append(values[0].item() if constant else f"{name}(t)")
        return columns

    def _sampled(self, function: Sampler) -> tuple[float, np.ndarray]:
        """Over four durations, for longer runs, if the function reaches that far."""

        def over(periods: int) -> tuple[float, np.ndarray]:
            points = _POINTS_A_PERIOD if periods * _POINTS_A_PERIOD <= _MOST_POINTS else 2
            times = [self.period * count / points for count in range(periods * points + 1)]
            values = function(times if self.varies else times[:1]).detach().cpu()
            values = torch.atleast_3d(values).mean(0)  # [time, column]
            return self.period / points, values.numpy()

        if 4 * self.periods * _POINTS_A_PERIOD <= _MOST_POINTS:
            try:
                return over(4 * self.periods)
            except (ValueError, LookupError, ArithmeticError):
                pass  # the function ends with the task
        return over(self.periods)
