"""Writing out any `Task` in the task format, from its matrices and numbers alone."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.loop.plant import as_limits
from dbctrl.model.control import Control
from dbctrl.model.measurement import Gate, Measurement
from dbctrl.model.system import Channel, System
from dbctrl.model.timing import Stop, Wait
from dbctrl.tasks.costs import Cost
from dbctrl.tasks.language.arrays import to_entries
from dbctrl.tasks.language.keys import KEYS, Plain, with_format
from dbctrl.tasks.language.names import is_built_in
from dbctrl.tasks.language.schema import plain_spec
from dbctrl.tasks.language.syntax import NAME
from dbctrl.tasks.language.writing import Writer
from dbctrl.tasks.run_costs import RunCost
from dbctrl.tasks.systems import Kraus
from dbctrl.tasks.task import Task

Sampler = Callable[[Sequence[float]], Tensor]  # [trajectory, time, column], or fewer axes

_SETTINGS = ("period", "delay", "duration", "detector_bandwidth", "actuator_bandwidth")
_OURS = re.compile(r"(H|f|M_|control_)[0-9]+|rho|ρ")  # the names that a description gives out
_POINTS_A_PERIOD = 8  # holds the middle of every step at 1, 2 and 4 substeps
_MOST_POINTS = 2**17


def describe_task(task: Task) -> dict[str, Any]:
    """Per-trajectory numbers become their means, and a function of time becomes a table."""
    system, tables, writer = task.system, _Tables(task), Writer()
    limits = [
        None if limit == math.inf else limit
        for limit in as_limits(task.limit, len(system.controls)).tolist()
    ]
    hamiltonian: Tensor | str = system.hamiltonian
    if len(system.drives):
        hamiltonian = tables.sum(system.hamiltonian, system.drives, system.drive_coefficients)
    controls, symbols = _controls(task)
    spec = {
        "name": task.name,
        "subsystems": list(task.cost.levels) if isinstance(task.cost, Cost) else [system.dimension],
        "hamiltonian": hamiltonian,
        **_channels(system, tables, symbols),
        **_operations(system, writer, symbols),
        "controls": controls,
        "limit": limits[0] if len(set(limits)) == 1 else limits or None,
        "start": to_entries(task.start),
        "target": task.target,
        "observable": task.observable,
        "truncations": dict(task.truncations),
        "training": task.training,
    }
    spec |= {key: getattr(task, key) for key in (*_SETTINGS, "power_cost", "slew_cost")}
    if task.time_cost:
        spec["time_cost"] = task.time_cost
    if task.code is not None:
        spec |= {key: getattr(task, key) for key in ("logical", "break_even", "score_every")}
        spec |= {"code": [*map(to_entries, task.code)], "start": None}
    elif task.goal != "hold":
        spec["goal"] = task.goal
    if isinstance(task.cost, Cost):
        spec["cost"] = writer.expression(task.cost.formula, {})
    elif isinstance(task.cost, RunCost):
        spec |= task.cost.entry
    elif task.cost is not None:
        raise _holds_code(
            "cost is", 'write it as an expression, such as dbctrl.Cost("1 - purity(rho)")'
        )
    if task.detector is not None:
        spec["detector"] = task.detector.to_plain()
    return with_format(plain_spec(spec | tables.parameters | writer.parameters))


def _holds_code(what: str, remedy: str) -> InputError:
    return InputError(
        f"the task's {what} a Python function, which no file can hold; {remedy}, or use the task "
        "without saving it"
    )


def _controls(task: Task) -> tuple[dict[str, Any], dict[str, str]]:
    """The section, and for each control of the system the name that expressions use."""
    system, names = task.system, list(task.control_names)
    names = [f"{n} ({j + 1})" if names.count(n) > 1 else n for j, n in enumerate(names)]
    section, symbols = {}, {}
    for j, (name, own) in enumerate(zip(names, system.named_controls, strict=True), 1):
        operator = to_entries(system.controls[j - 1])
        places = system.control_places[j - 1]
        if own is None or (places == {"hamiltonian"} and own.range is None):
            section[name] = operator
            continue
        plain = NAME.fullmatch(name) and not (
            is_built_in(name) or name in KEYS or _OURS.fullmatch(name)
        )
        symbols[own.name] = symbol = name if plain else f"control_{j}"
        section[symbol] = {
            "operator": operator if "hamiltonian" in places else None,
            "range": own.range,
            "label": None if plain else name,
        }
    return section, symbols


def _operations(system: System, writer: Writer, symbols: Mapping[str, str]) -> dict[str, Any]:
    sections: dict[str, Any] = {}
    for index, step in enumerate(system.cycle, 1):
        if isinstance(step, Wait | Stop):
            sections.setdefault("order", []).append(_timing(step, symbols))
            continue
        if isinstance(step, Gate):
            section, entry = "gates", _gate(step, writer, symbols)
        else:
            section, entry = "measurements", _measurement(cast(Measurement, step), writer, symbols)
        sections.setdefault(section, {})[f"step {index}"] = entry | {"periods": step.periods}
        sections.setdefault("order", []).append(f"step {index}")
    return sections


def _timing(step: Wait | Stop, symbols: Mapping[str, str]) -> dict[str, Plain]:
    names = [symbols[control.name] for control in step.controls]
    if isinstance(step, Stop):
        return {"stop": names[0]}
    constant = float(step.constant.detach().mean())
    return {"wait": f"{step.scale!r}*{names[0]} + {constant!r}" if names else constant}


def _gate(gate: Gate, writer: Writer, symbols: Mapping[str, str]) -> dict[str, Any]:
    if gate.unitary is not None:
        return {"unitary": gate.unitary}
    terms = [f"({_setting(u, symbols)})*{writer.name(to_entries(g))}" for g, u in gate.terms]
    return {"generator": " + ".join(terms)}


def _measurement(step: Measurement, writer: Writer, symbols: Mapping[str, str]) -> dict[str, Any]:
    confusion = None
    if (given := step.confusion) is not None:
        confusion = given.detach().reshape(-1, *given.shape[-2:]).mean(0).tolist()
    if isinstance(function := step.function, Kraus):
        fitted = function.get_buffer("values").tolist() if function.names else []
        texts = {name: f"({value!r})" for name, value in zip(function.names, fitted, strict=True)}
        texts |= {n: symbols[u.name] for n, u in zip(function.controls, step.controls, strict=True)}
        return {
            "kraus": [writer.expression(m, texts) for m in function.operators],
            "confusion": confusion,
        }
    if step.controls:
        remedy = "give load_task the operators as expressions, such as kraus: [cos(g*N), sin(g*N)]"
        raise _holds_code("Kraus operators are", remedy)
    kraus = step.kraus()[0]
    return {"kraus": list(kraus.diag_embed() if kraus.ndim == 2 else kraus), "confusion": confusion}


def _setting(value: Control | Tensor, symbols: Mapping[str, str]) -> str | float:
    return symbols[value.name] if isinstance(value, Control) else _mean(value)


def _mean(values: Tensor) -> float:
    return float(values.detach().mean())


def _channels(system: System, tables: "_Tables", symbols: Mapping[str, str]) -> dict[str, Any]:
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
        if channel.counting:
            entry |= {"counting": True, "dark_rate": _mean(channel.dark_rate)}
        for word, control in (("rate", channel.rate_control), ("phase", channel.phase_control)):
            entry[word] = symbols[control.name] if control else entry[word]
        if channel.displaced:
            entry["displacement"] = [
                0 if u is None else _setting(u, symbols) for u in channel.displacement
            ]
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
