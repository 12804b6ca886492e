"""The paper's state-agnostic law, and its continuous flow to the ground state."""

import functools
import weakref
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from dbctrl.controllers.laws import LinearLaw, state_agnostic
from dbctrl.controllers.policies import POLICIES
from dbctrl.evaluation.baselines.tuning import SAMPLE, Kind, Tuning, needs_feedback
from dbctrl.loop.controller import Controller
from dbctrl.model.convert import largest_entry, to_density
from dbctrl.model.operators import dagger
from dbctrl.model.system import System
from dbctrl.tasks.task import Task

_LAWS: weakref.WeakKeyDictionary[System, dict[Hashable, LinearLaw | str]]
_LAWS = weakref.WeakKeyDictionary()


class Reference(NamedTuple):
    """A deterministic cost curve [period] from outside the sampled loop."""

    curve: Tensor
    sees: str
    drives: str


def law_or_obstacle(task: Task, causal: bool = True) -> LinearLaw | str:
    """Remembered for large systems, whose dense algebra takes seconds."""
    system = task.system
    if task.target is None or task.cost is not None:
        return "the paper's law needs a target state"
    if system.time_dependent:
        return "the paper's law is constant, and the system depends on time"
    if not (system.monitored and system.diffusive):
        return "the paper's law is for homodyne records and controls in the Hamiltonian"
    known = _LAWS.setdefault(system, {}) if system.dimension > 64 else {}
    key = (tuple(task.target.tolist()), causal)
    if key not in known or any(weight.requires_grad for weight in system.parameters()):
        law = state_agnostic(system, task.target, causal)
        known[key] = law if law.fits(system) else "the controls cannot express the paper's law"
    return known[key]


def law_obstacle(task: Task, causal: bool = True) -> str | None:
    return found if isinstance(found := law_or_obstacle(task, causal), str) else None


def _kind(causal: bool) -> Kind:
    def sampled(tuning: Tuning) -> Controller | None:
        law = law_or_obstacle(tuning.task, causal)
        return None if isinstance(law, str) else law.sampled(tuning.task)

    obstacles = (needs_feedback, functools.partial(law_obstacle, causal=causal))
    return Kind(SAMPLE, sampled, obstacles, starts=tuple(POLICIES))


PUBLISHED, CAUSAL = _kind(causal=False), _kind(causal=True)


def energy_obstacle(task: Task) -> str | None:
    """None if the one channel is H₀ itself, with no negative energy: the paper's setting."""
    system = task.system
    alone = not len(system.drives) and len(system.operators) == 1 and system.monitored
    if alone and system.diffusive and not system.time_dependent and task.cost is None:
        energy = system.hamiltonian.to_dense()
        same = largest_entry(system.operators.to_dense()[0] - energy) <= 1e-9 * largest_entry(
            energy
        )
        if same and torch.linalg.eigvalsh(energy)[0] >= 0:
            return None
    return "the task does not measure its own Hamiltonian, with no negative energy"


def continuous_references(task: Task) -> dict[str, Reference]:
    """The paper's continuous ground-state feedback, where the task measures its own energy.

    Its flow is ρ(t) ∝ Kρ(0)K†, with K = exp(−iH₀t − γH₀²t).
    """
    start = to_density(task.start)
    if energy_obstacle(task) or float(start.abs().square().sum()) < 1 - 1e-9:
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
