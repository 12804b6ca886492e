"""Writing out any `Task` in the task format, from its matrices and numbers alone."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from dbctrl.model.system import Channel, System
from dbctrl.tasks.language.arrays import to_entries
from dbctrl.tasks.language.keys import FORMAT
from dbctrl.tasks.language.schema import plain_spec
from dbctrl.tasks.task import Task

_SETTINGS = ("period", "delay", "duration", "detector_bandwidth", "actuator_bandwidth")
_POINTS_A_PERIOD = 8  # holds the middle of every step at 1, 2 and 4 substeps
_MOST_POINTS = 2**17


def describe_task(task: Task) -> dict[str, Any]:
    """Per-trajectory numbers become their means, and a function of time becomes a table."""
    system, names = task.system, list(task.control_names)
    names = [f"{n} ({j + 1})" if names.count(n) > 1 else n for j, n in enumerate(names)]
    limits = [None if limit == math.inf else limit for limit in task.limits.tolist()]
    spec = {
        "format": FORMAT,
        "name": task.name,
        "subsystems": [system.dimension],
        **_hamiltonian(system, task.period, task.periods),
        **_channels(system),
        "controls": dict(zip(names, map(to_entries, system.controls), strict=True)),
        "limit": limits[0] if len(set(limits)) == 1 else limits or None,
        "start": to_entries(task.start),
        "target": task.target,
        "observable": task.observable,
        "truncations": dict(task.truncations),
        "training": task.training,
    }
    spec |= {key: getattr(task, key) for key in (*_SETTINGS, "power_cost", "slew_cost")}
    return plain_spec(spec)


def _mean(values: Tensor) -> float:
    return float(values.detach().mean())


def _channels(system: System) -> dict[str, Any]:
    """An efficiency that all monitored channels share is the task's, so that it can be swept."""
    channels = [channel for channel in system.channels if isinstance(channel, Channel)]
    shared = {_mean(channel.efficiency) for channel in channels} - {0.0}
    entries = [
        {
            "operator": channel.operator,
            "rate": _mean(channel.rate),
            "efficiency": None
            if {_mean(channel.efficiency)} == shared
            else _mean(channel.efficiency),
            "phase": _mean(channel.phase),
            "heterodyne": channel.heterodyne,
        }
        for channel in channels
    ]
    return {"channels": entries, "efficiency": shared.pop() if len(shared) == 1 else None}


def _hamiltonian(system: System, period: float, periods: int) -> dict[str, Any]:
    if not len(system.drives):
        return {"hamiltonian": system.hamiltonian}
    step, table = _drive_table(system, period, periods)
    spec: dict[str, Any] = {"hamiltonian": "H0", "H0": system.hamiltonian}
    for k, (operator, values) in enumerate(zip(system.drives, table.T, strict=True), 1):
        constant = (values == values[0]).all()
        spec["hamiltonian"] += f" + f{k}*H{k}" if constant else f" + f{k}(t)*H{k}"
        spec[f"f{k}"] = values[0] if constant else {"step": step, "values": values.tolist()}
        spec[f"H{k}"] = operator
    return spec


def _drive_table(system: System, period: float, periods: int) -> tuple[float, np.ndarray]:
    """The drives over four durations, for longer runs, if their functions reach that far."""

    def sampled(periods: int) -> tuple[float, np.ndarray]:
        points = _POINTS_A_PERIOD if periods * _POINTS_A_PERIOD <= _MOST_POINTS else 2
        times = [period * count / points for count in range(periods * points + 1)]
        times = times if system.time_dependent else times[:1]
        return period / points, system.drive_coefficients(times).detach().mean(0).cpu().numpy()

    if 4 * periods * _POINTS_A_PERIOD <= _MOST_POINTS:
        try:
            return sampled(4 * periods)
        except (ValueError, LookupError, ArithmeticError):
            pass  # the functions end with the task
    return sampled(periods)
