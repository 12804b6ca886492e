"""One round of a refinement: fit all the records so far, train, and choose what to run next."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from dbctrl import progress
from dbctrl.atomic import write_atomically
from dbctrl.detection.response import Detector
from dbctrl.formatting import estimate
from dbctrl.inference.checks import sentences
from dbctrl.inference.fit import DETECTOR, fitted, guesses_of
from dbctrl.inference.fitted import Fit
from dbctrl.inference.likelihood import on_trial
from dbctrl.inference.timing_search import DELAY
from dbctrl.laboratory import probes
from dbctrl.laboratory.journal import Journal
from dbctrl.laboratory.probes import Doubt
from dbctrl.laboratory.retraining import changed, figures, judged, planned, retrained
from dbctrl.loop.whitening import Whitened, with_detector
from dbctrl.reports.fit_page import fit_page
from dbctrl.solvers.noise import derive_seed
from dbctrl.storage.policy_file import FILE_NAME, load_policy, save_policy
from dbctrl.tasks.language.schema import resolve
from dbctrl.tasks.spec import task_spec
from dbctrl.tasks.task import Task

Guesses = dict[str, float | None]

_MATTERS = 0.002  # of the cost: a regret that is worth shots, or a slower training
_WORTH_PROBING = 0.5  # of the regret that the policy's own shots would leave
_BRIEF = 0.25  # of the steps, which show what a policy for the fitted values would do
_NO_EVIDENCE = 1e-6  # from a shot: an exact symmetry
_COMPARED = 2**19  # periods, on which the first and the last policy are scored


@dataclass(frozen=True, eq=False)
class Refinement:
    """The result of `refine`.

    Attributes:
        policy: the one to run from now on.
        task: the model at the fitted values.
        fit: of all the records, with the tests of the model in `fit.check`.
        shots: those that were asked of the device.
        folder: where the records, the policy and the fitted task are.
        spread: the uncertainty that the policy was trained over, as in a task's `spread`.
        open: what the records still leave open and matters, in words.
        before: the first policy's cost on the fitted model, with its standard error.
        after: the same of `policy`. Both are None if the model fails its tests.

    Example:
        >>> model = dbctrl.load_task("fluorescence", duration=0.1)
        >>> seeds = iter(range(100))
        >>> def device(controller, shots):
        ...     return model.rollout(controller, trajectories=shots, seed=next(seeds)).records
        >>> policy = dbctrl.make_policy(model, "linear")
        >>> done = dbctrl.refine(policy, device, ["delay"], 50, effort=0.001, progress=False)
        >>> done.verdict()[0][:33]
        'The fitted model passes its tests'
    """

    policy: Any = field(repr=False)
    task: Task = field(repr=False)
    fit: Fit
    shots: int
    folder: Path
    spread: dict[str, dict[str, float]]
    open: tuple[str, ...]
    before: tuple[float, float] | None
    after: tuple[float, float] | None

    def verdict(self) -> list[str]:
        """What has been gained, or why that is not known, as sentences."""
        assert self.fit.check is not None
        left = [f"The records still leave open {' and '.join(self.open)}."] * bool(self.open)
        if self.before is None or self.after is None:
            return [
                "The fitted model still fails its tests, so no gain can be shown, and the new "
                "policy may be no better than the first. Fit more parameters, or mend the task.",
                *sentences(self.fit.check.findings),
                *left,
            ]
        passes, figure = "The fitted model passes its tests", judged(self.task)
        if self.after == self.before:
            kept = f"{passes}. Training has not improved on a {figure} of {estimate(*self.before)}"
            return [f"{kept}, so the policy stays as it was.", *left]
        costs = f"{estimate(*self.before)} to {estimate(*self.after)}"
        return [f"{passes}. On it, the {figure} goes from {costs}.", *left]

    def table(self) -> str:
        """The fitted values and the verdict as plain text."""
        return "\n".join([self.fit.table(), *self.verdict()])


def checked_guesses(parameters: Any, task: Task) -> Guesses:
    """Before any shot is spent on them."""
    guesses, problem = guesses_of(parameters), resolve(task_spec(task))
    for name in guesses.keys() - {DELAY, DETECTOR}:
        problem.require_number(name)
    return guesses


class Round:
    """What the records in a journal say. `policy` is briefly trained for the fitted values."""

    def __init__(self, journal: Journal, guesses: Guesses, effort: float, seed: int) -> None:
        self.journal, self.effort, self.first = journal, effort, journal.controller(1)
        self.seed = derive_seed(seed, "round", journal.round)
        self.found, unknown = _fitted(journal, self.first.task, guesses)
        assert self.found.task is not None and self.found._source is not None
        self.task, self.substeps = self.found.task, self.found._source[0].substeps
        self.settings, latest = planned(self.task, self.first), journal.folder / FILE_NAME
        start = load_policy(latest, journal.trust) if latest.exists() else self.first
        with progress.stage("training for the fitted values"):
            self.policy = self._trained(start, self.task, _BRIEF, None)
        with progress.stage("weighing what the records leave open"), on_trial():
            doubts = list(probes.doubts_of(self.found, unknown))
            doubts = probes.weighed(doubts, self.policy, self.task, effort, self.seed)
            self.doubts = [doubt for doubt in doubts if doubt.regret > _MATTERS]
            self._try_probes(guesses)

    def _trained(self, start: Any, task: Task, share: float, over: Task | None) -> Any:
        steps = math.ceil(share * self.effort * self.settings.steps)
        return retrained(start, task, self.settings, steps, self.seed, over)

    def _try_probes(self, guesses: Guesses) -> None:
        """A sign that no drive can tell stays as the user gave it, if they gave one."""
        tried = [self.policy, *probes.candidates(self.task, self.seed)] if self.doubts else []
        told = {c: probes.evidence(c, self.task, self.doubts, self.substeps) for c in tried}
        self.told = {controller: each for controller, each in told.items() if each is not None}
        if not self.told:
            return
        most, own = torch.stack([*self.told.values()]).amax(0), _numbers(self.first.task, guesses)
        kept = [
            place
            for place, doubt in enumerate(self.doubts)
            if doubt.kind != "sign" or most[place] > _NO_EVIDENCE or not own[doubt.name]
        ]
        self.doubts = [self.doubts[place] for place in kept]
        self.told = {controller: each[kept] for controller, each in self.told.items()}

    @property
    def is_settled(self) -> bool:
        return not self.doubts and self.found.check is not None and not self.found.check.findings

    def probe(self, shots: int) -> Any:
        """A controller that settles in so many shots what the policy would not; else None."""
        left = {c: probes.remaining(self.doubts, told, shots) for c, told in self.told.items()}
        best, usual = min(left, key=left.__getitem__, default=None), left.get(self.policy, math.inf)
        is_needed = usual > _MATTERS and best is not None and left[best] < _WORTH_PROBING * usual
        return best if is_needed else None

    def save(self, policy: Any) -> None:
        folder = self.journal.folder
        self.found.save(folder / "fitted.yaml")
        write_atomically(folder / "fitted.html", fit_page(self.found, f"The records in {folder}"))
        save_policy(folder / FILE_NAME, policy, policy.task)

    def finished(self) -> Refinement:
        """Train in full over what is uncertain, and compare with the first policy."""
        centred, over, spread = _uncertain(self.task, self.found, self.doubts)
        with progress.stage("training over what remains uncertain"):
            policy = self._trained(self.policy, centred, 1.0, over)
        assert self.found.check is not None
        before = after = None
        if not self.found.check.findings:
            first, model = _as_it_ran(self.first, self.task), over or self.task
            count, substeps = (
                max(int(self.effort * _COMPARED) // model.periods, 256),
                model.substeps(),
            )
            theirs, ours = (figures(model, p, count, substeps, self.seed) for p in (first, policy))
            before, after = ((float(c.mean()), float(c.std()) / count**0.5) for c in (theirs, ours))
            if after[0] >= before[0]:
                policy, after = self.first, before
        self.save(policy)
        left = tuple(dict.fromkeys(doubt.words for doubt in self.doubts))
        given = (self.journal.asked, self.journal.folder, spread, left, before, after)
        return Refinement(policy, self.task, self.found, *given)


def _numbers(task: Task, guesses: Guesses) -> dict[str, float]:
    given = {name: guess for name, guess in guesses.items() if guess is not None}
    return resolve(task_spec(task)).numbers() | given


def _fitted(
    journal: Journal, task: Task, guesses: Guesses
) -> tuple[Fit, dict[str, tuple[float, float]]]:
    """A parameter that the records do not determine keeps its guess, give or take a quarter."""
    records, policies = journal.everything(bool(task.system.stops))
    unknown: dict[str, tuple[float, float]] = {}
    while True:
        asked = {name: guess for name, guess in guesses.items() if name not in unknown}
        held = changed(task, {name: value for name, (value, _) in unknown.items()}) or task
        with on_trial():
            found = fitted(held, records, asked, policy=policies, progress=False, strict=False)
        if not (loose := [name for name, error in found.errors.items() if error == math.inf]):
            return found, unknown
        value = _numbers(task, guesses)[loose[-1]]
        unknown[loose[-1]] = value, abs(value) / 4 or 1 / task.duration


def _uncertain(
    task: Task, found: Fit, doubts: Sequence[Doubt]
) -> tuple[Task, Task | None, dict[str, dict[str, float]]]:
    """The task at the centre of the doubts, the same with them as spreads, and those spreads."""
    spec = task_spec(task)
    values, own, changes = resolve(spec).numbers(), spec.get("spread") or {}, dict[str, Any]()
    for name in dict.fromkeys(d.name for d in doubts if d.name != DELAY and not own.get(d.name)):
        mean, variance = values[name], 0.0
        for doubt in (doubt for doubt in doubts if doubt.name == name):
            gap = resolve(task_spec(doubt.others[0])).numbers()[name] - values[name]
            is_error = doubt.kind == "error"
            mean += 0 if is_error else doubt.weight * gap
            variance += doubt.weight * (1 if is_error else 1 - doubt.weight) * gap**2
        trial = changes | {name: mean, f"spread.{name}": {"normal": variance**0.5}}
        changes = trial if changed(task, trial) else changes  # not every number can have a spread
    spread = {key.partition(".")[2]: value for key, value in changes.items() if "." in key}
    centred = changed(task, {name: changes[name] for name in spread}) or task
    return centred, changed(task, changes) if spread else None, spread


def _as_it_ran(policy: Any, task: Task) -> Any:
    """A policy with no detector of its own took the stored samples for increments."""
    if task.detector is None or isinstance(policy, Whitened):
        return policy
    plain: Mapping[str, Any] = {"gain": 1.0, "period": task.period}
    return with_detector(policy, Detector.from_plain(plain, task.detector.channels))
