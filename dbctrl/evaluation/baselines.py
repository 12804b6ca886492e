"""The controllers that a learned policy has to beat, each with what it may see and drive."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dbctrl.controllers.filter import QuantumFilter
from dbctrl.controllers.laws import AffineController, LinearLaw, state_agnostic
from dbctrl.controllers.steering import GreedySteering, GroundStateSteering
from dbctrl.errors import InputError
from dbctrl.evaluation import tuning
from dbctrl.loop.controller import Controller
from dbctrl.model.convert import largest_entry, to_density
from dbctrl.model.operators import dagger
from dbctrl.tasks.task import Task

_SAMPLE, _HISTORY = "the newest delayed sample", "all delayed samples, and the model"
SEES = {
    "none": "nothing",
    "constant": "nothing",
    "published": _SAMPLE,
    "causal": _SAMPLE,
    "linear": _SAMPLE,
    "filter": _HISTORY,
    "ground_filter": _HISTORY,
}


class Baseline(NamedTuple):
    name: str
    controller: Controller | None
    sees: str
    drives: str


class Reference(NamedTuple):
    """A deterministic cost curve [period] from outside the sampled loop."""

    curve: Tensor
    sees: str
    drives: str


def _law(task: Task, causal: bool) -> LinearLaw | None:
    system = task.system
    if task.target is None or system.time_dependent or not system.monitored:
        return None
    law = state_agnostic(system, task.target, causal)
    return law if law.fits(system) else None


def starting_law(task: Task) -> LinearLaw | None:
    """The causal law, if the task has a target and controls that can express it."""
    return _law(task, causal=True)


def _measures_energy(task: Task) -> bool:
    """Whether the one channel is H₀ itself, with no negative energy: the paper's setting."""
    system = task.system
    if len(system.drives) or len(system.operators) != 1 or not system.monitored:
        return False
    energy = system.hamiltonian.to_dense()
    if largest_entry(system.operators.to_dense()[0] - energy) > 1e-9 * largest_entry(energy):
        return False
    return bool(torch.linalg.eigvalsh(energy)[0] >= 0)


class Baselines:
    """One attribute for each name in `SEES`, tuned on first use; None where it does not apply.

    `effort` scales the steps and trajectories that tuning takes.
    """

    def __init__(self, task: Task, seed: int = 0, effort: float = 1.0) -> None:
        self.task, self.seed, self.effort = task, seed, effort

    @functools.cached_property
    def constant(self) -> AffineController:
        return tuning.best_constant(self.task, self.seed, self.effort)

    def _sampled(self, causal: bool) -> AffineController | None:
        law = _law(self.task, causal)
        return None if law is None else law.sampled(self.task)

    @property
    def published(self) -> AffineController | None:
        return self._sampled(causal=False)

    @property
    def causal(self) -> AffineController | None:
        return self._sampled(causal=True)

    @functools.cached_property
    def linear(self) -> AffineController | None:
        if not self.task.system.monitored:
            return None
        starts = [start for start in (self.constant, self.causal) if start is not None]
        return tuning.best_linear(self.task, starts, self.seed, self.effort)

    @property
    def filter(self) -> Controller | None:
        task = self.task
        if not task.system.monitored or QuantumFilter.obstacle(task):
            return None
        build = functools.partial(GreedySteering, task, task.cost_operator)
        axes = ([0.01, 0.04, 0.15, 0.5, 1.5, 6.0], [0.0, 0.1, 1.0])
        return tuning.grid_search(task, build, axes, self.seed, self.effort)

    @property
    def ground_filter(self) -> Controller | None:
        if not _measures_energy(self.task) or QuantumFilter.obstacle(self.task):
            return None
        build = functools.partial(GroundStateSteering, self.task)
        axes = ([0.3, 0.6, 1.0, 2.0], [1e-4, 1e-2, 0.3])
        return tuning.grid_search(self.task, build, axes, self.seed, self.effort)

    def named(self, names: Sequence[str] | None = None) -> list[Baseline]:
        """Those of the named baselines, by default all, that apply to the task."""
        names = list(SEES) if names is None else names
        if unknown := [name for name in names if name not in SEES]:
            raise InputError(f"the baseline {unknown[0]!r} is unknown; use {', '.join(SEES)}")
        found = []
        for name in names:
            if name == "none":
                found.append(Baseline(name, None, SEES[name], "nothing"))
            elif len(self.task.system.controls) and (controller := getattr(self, name)) is not None:
                found.append(Baseline(name, controller, SEES[name], drives(self.task)))
        return found


def drives(task: Task) -> str:
    count = len(task.system.controls)
    return f"the task's {count} controls" if count > 1 else "the task's control"


def continuous_references(task: Task) -> dict[str, Reference]:
    """The paper's continuous ground-state feedback, where the task measures its own energy.

    Its flow is ρ(t) ∝ Kρ(0)K†, with K = exp(−iH₀t − γH₀²t).
    """
    start = to_density(task.start)
    if not _measures_energy(task) or float(start.abs().square().sum()) < 1 - 1e-9:
        return {}
    energies, basis = torch.linalg.eigh(task.system.hamiltonian.detach().to_dense())
    times = torch.arange(1, task.periods + 1, dtype=torch.float64)[:, None] * task.period
    ket = dagger(basis) @ start[:, start.diagonal().real.argmax()]
    ket = torch.where(ket.abs() > 1e-12, ket, 0)  # rounding in an empty lower level would grow
    sizes = ket.abs().log() - task.system.rates.detach()[0] * energies.square() * times
    kets = torch.polar((2 * sizes).softmax(1).sqrt(), ket.angle() - energies * times) @ basis.T
    curve = (kets.conj() * (kets @ task.cost_operator.to_dense().T)).sum(1).real
    sees, drives = "the true state and record, with no loss or delay", "any Hamiltonian, unlimited"
    return {"ground_flow": Reference(curve.clamp(min=task.floor), sees, drives)}
