"""The controllers that a learned policy has to beat, each with what it may see and drive."""

import functools
import weakref
from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, cast

import torch
from torch import Tensor

from dbctrl import progress
from dbctrl.controllers.copies import in_precision
from dbctrl.controllers.filter.lookahead import MOST_OUTCOMES, Lookahead, outcomes
from dbctrl.controllers.filter.quantum import QuantumFilter
from dbctrl.controllers.filter.steering import Steering
from dbctrl.controllers.laws import AffineController, LinearLaw, state_agnostic
from dbctrl.errors import InputError
from dbctrl.evaluation import tuning
from dbctrl.evaluation.rule_search import best_greedy, best_ground_state
from dbctrl.loop.controller import Controller
from dbctrl.model.convert import largest_entry, to_density
from dbctrl.model.operators import dagger, expectation
from dbctrl.model.system import System
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.objective import blocks
from dbctrl.tasks.spec import named_rules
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
    "lookahead": _HISTORY,
    "rule": "what its rule needs",
}
_STARTS = ("constant", "published", "causal", "linear", "filter", "ground_filter")
_LAWS: weakref.WeakKeyDictionary[System, dict[Hashable, LinearLaw | None]]
_LAWS = weakref.WeakKeyDictionary()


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


def _fitting_law(system: System, target: Tensor | None, causal: bool) -> LinearLaw | None:
    """Remembered for large systems, whose dense algebra takes seconds."""
    known = _LAWS.setdefault(system, {}) if system.dimension > 64 else {}
    key = (None if target is None else tuple(target.tolist()), causal)
    if key not in known or any(weight.requires_grad for weight in system.parameters()):
        law = state_agnostic(system, cast(Tensor, target), causal)
        known[key] = law if law.fits(system) else None
    return known[key]


def _law_obstacle(task: Task, causal: bool) -> str | None:
    system = task.system
    if task.target is None or task.cost is not None:
        return "the paper's law needs a target state"
    if system.time_dependent:
        return "the paper's law is constant, and the system depends on time"
    if not (system.monitored and system.diffusive):
        return "the paper's law is for homodyne records and controls in the Hamiltonian"
    if _fitting_law(system, task.target, causal) is None:
        return "the controls cannot express the paper's law"
    return None


def _law(task: Task, causal: bool) -> LinearLaw | None:
    return None if _law_obstacle(task, causal) else _fitting_law(task.system, task.target, causal)


def starting_law(task: Task) -> LinearLaw | None:
    """The causal law, if the task has a target and controls that can express it."""
    return _law(task, causal=True)


def _slope_obstacle(task: Task) -> str | None:
    if not task.is_linear:
        return "the cost is not linear in ρ, so it has no fixed slope to follow"
    turning = any({"hamiltonian", "gate"} & places for places in task.system.control_places)
    return None if turning else "no control turns the state"


def _measures_energy(task: Task) -> bool:
    """Whether the one channel is H₀ itself, with no negative energy: the paper's setting."""
    system = task.system
    if len(system.drives) or len(system.operators) != 1 or not system.monitored:
        return False
    if not system.diffusive or system.time_dependent or task.cost is not None:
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
        self._losses: dict[str, float] = {}

    def obstacle(self, name: str) -> str | None:
        """Why this baseline does not apply to the task, if it does not."""
        task, system = self.task, self.task.system
        if name == "none":
            return None
        if not len(system.controls):
            return "the task has no controls"
        if name == "constant":
            return None
        if name == "rule":
            return None if self.rules else "the task names no textbook rule"
        if not system.record_width:
            return "the task has no record to feed back"
        if name in ("published", "causal"):
            return _law_obstacle(task, name == "causal")
        if name == "ground_filter" and not _measures_energy(task):
            return "the task does not measure its own Hamiltonian, with no negative energy"
        if name == "filter" and (reason := _slope_obstacle(task)):
            return reason
        if name == "lookahead" and not _slope_obstacle(task) and task.cost is None:
            return "the baseline filter follows the cost's slope instead"
        if name == "lookahead" and len(outcomes(task)) > MOST_OUTCOMES:
            return f"a period has more than {MOST_OUTCOMES} outcomes to try"
        return None if name == "linear" else self._filter_obstacle

    @functools.cached_property
    def _filter_obstacle(self) -> str | None:
        return QuantumFilter.obstacle(self.task)

    @functools.cached_property
    def _tracker(self) -> QuantumFilter:
        return QuantumFilter(self.task)

    @functools.cached_property
    def constant(self) -> AffineController:
        with _tuning("constant"):
            return tuning.best_constant(self.task, self.seed, self.effort)

    def _sampled(self, name: str) -> AffineController | None:
        law = _law(self.task, name == "causal")
        return None if law is None else law.sampled(self.task)

    @property
    def published(self) -> AffineController | None:
        return self._sampled("published")

    @property
    def causal(self) -> AffineController | None:
        return self._sampled("causal")

    @functools.cached_property
    def linear(self) -> AffineController | None:
        if self.obstacle("linear"):
            return None
        starts = [start for start in (self.constant, self.causal) if start is not None]
        with _tuning("linear"):
            return tuning.best_linear(self.task, starts, self.seed, self.effort)

    @functools.cached_property
    def filter(self) -> Steering | None:
        if self.obstacle("filter"):
            return None
        with _tuning("filter"):
            return best_greedy(self.task, self._tracker, self.seed, self.effort)

    @functools.cached_property
    def ground_filter(self) -> Steering | None:
        if self.obstacle("ground_filter"):
            return None
        with _tuning("ground_filter"):
            return best_ground_state(self.task, self._tracker, self.seed, self.effort)

    @functools.cached_property
    def lookahead(self) -> Lookahead | None:
        if self.obstacle("lookahead"):
            return None
        task = self.task
        cost = task.cost or functools.partial(expectation, task.cost_operator.to_dense())
        return Lookahead(self._tracker, cost, task.periods, task.power_cost)

    @functools.cached_property
    def rules(self) -> dict[str, Controller]:
        """Those that the task names. The baseline "rule" stands for them all."""
        return named_rules(self.task)

    def named(self, names: Sequence[str] | None = None) -> list[Baseline]:
        """Those of the named baselines, by default all, that apply to the task."""
        found = []
        for name in self._known(names):
            if name == "none":
                found.append(Baseline(name, None, SEES[name], "nothing"))
            elif name == "rule" or name not in SEES:
                for own, rule in self.rules.items():
                    if name in ("rule", own) and own not in [baseline.name for baseline in found]:
                        sees = str(getattr(rule, "sees", SEES["rule"]))
                        found.append(Baseline(own, rule, sees, drives(self.task)))
            elif not self.obstacle(name):
                found.append(Baseline(name, getattr(self, name), SEES[name], drives(self.task)))
        return found

    def left_out(self, names: Sequence[str] | None = None) -> dict[str, str]:
        """The others, each with its reason."""
        general = (name for name in self._known(names) if name in SEES)
        reasons = {name: reason for name in general if (reason := self.obstacle(name))}
        # Most tasks have no use for these two, which is worth a line only if they were asked for.
        usual = {"rule"} | (set() if _slope_obstacle(self.task) else {"lookahead"})
        return {
            name: why for name, why in reasons.items() if names is not None or name not in usual
        }

    def _known(self, names: Sequence[str] | None) -> Sequence[str]:
        if unknown := [name for name in names or () if name not in SEES and name not in self.rules]:
            choices = ", ".join([*SEES, *self.rules])
            raise InputError(f"the baseline {unknown[0]!r} is unknown; use {choices}")
        return list(SEES) if names is None else names

    def loss(self, name: str) -> float:
        """On tuning noise that all baselines share, and that tuned none of them."""
        if name not in self._losses:
            (baseline,), seed = self.named([name]), derive_seed(self.seed, "tuning", "final")
            count = blocks(512 * self.effort * tuning.thrift(self.task) ** 0.5)
            controller = in_precision(baseline.controller, torch.float32)
            self._losses[name] = float(tuning.losses_of(self.task, [controller], count, seed))
        return self._losses[name]

    def best(self, names: Sequence[str] | None = None) -> Baseline:
        """The one with the least `loss`, among those that a filter policy can start as."""
        return min(self.named(_STARTS if names is None else names), key=lambda b: self.loss(b.name))


def _tuning(name: str) -> AbstractContextManager[progress.Stage]:
    return progress.stage(f"tuning the baseline {name}", announce=False)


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
