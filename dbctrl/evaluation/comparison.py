"""A policy against the baselines, on shared noise."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn

from dbctrl import __version__
from dbctrl.controllers.copies import with_limits
from dbctrl.errors import InputError, warn
from dbctrl.evaluation.baselines import KINDS, Baseline, Baselines, drives
from dbctrl.evaluation.baselines.paper import Reference, continuous_references
from dbctrl.evaluation.rounding import Rounded, as_bits
from dbctrl.evaluation.scores import (
    Score,
    require_room,
    require_task,
    score_at,
    scoring_substeps,
)
from dbctrl.evaluation.tables import comparison_table
from dbctrl.evaluation.verdict import verdict
from dbctrl.formatting import printable
from dbctrl.loop.controller import Controller, ControllerLike
from dbctrl.loop.feedback import checked_controller
from dbctrl.loop.substeps.choice import Substeps
from dbctrl.model.convert import as_count, as_number
from dbctrl.storage.result_types import Estimates, Results
from dbctrl.storage.results import FORMAT, FORMAT_VERSION, LEARNED
from dbctrl.tasks.goals import goal_for, goal_name
from dbctrl.tasks.goals.base import figures_of
from dbctrl.tasks.objective import FIGURES, LONGER, growth
from dbctrl.tasks.task import Task

_CURVE_POINTS = 400
Rivals = str | Sequence[str | Baseline] | Mapping[str, ControllerLike | None]


@dataclass(frozen=True, eq=False)
class Comparison:
    """The scores of a policy, named "learned", and of its baselines.

    Attributes:
        task: the task that they were scored on.
        policy: the policy.
        scores: each controller's `Score`, by name.
        access: what each controller sees and drives, by name.
        references: deterministic curves from outside the sampled loop, by name.
        long_run: the policy's `Score` on a run four times as long, if one was made.
        long_baselines: the same for the best baseline, and for any that may pass it there.
        substeps: integration steps in a period.
        seed: the seed of the noise.
        bits: the word length of each rounded copy of the policy, by name.
        left_out: why each baseline that does not apply was not scored, by name.
        race: how training chose among kinds and starts, if it did.

    Example:
        >>> task = dbctrl.load_task("qubit_prep", duration=0.5)
        >>> law = dbctrl.state_agnostic(task.system, task.target)
        >>> comparison = dbctrl.evaluate(law, task, ["none"], trajectories=50, long_run=False)
        >>> list(comparison.scores), comparison.difference("none")["hold"] > 0
        (['learned', 'none'], True)
    """

    task: Task = field(repr=False)
    policy: ControllerLike = field(repr=False)
    scores: dict[str, Score]
    access: dict[str, tuple[str, str]] = field(repr=False)
    references: Mapping[str, Reference] = field(repr=False)
    long_run: Score | None
    substeps: int
    seed: int
    bits: dict[str, int] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    race: dict[str, Any] | None = field(default=None, repr=False)
    long_baselines: dict[str, Score] = field(default_factory=dict, repr=False)

    def difference(self, name: str) -> Estimates:
        """Controller `name` minus the policy, paired by trajectory: "hold", "hold_error", …."""
        if name not in self.scores:
            raise InputError(f"{name!r} was not scored; use one of {', '.join(self.scores)}")
        return cast(Estimates, self.scores[name].minus(self.scores[LEARNED]))

    def to_dict(self) -> Results:
        """The contents of results.json."""
        task, learned, policy = self.task, self.scores[LEARNED], self.policy
        facts = ("name", "cost_name", "floor", "duration", "period", "delay")
        efficiencies = torch.atleast_2d(task.system.efficiencies).mean(0)[task.system.monitored]
        weights = policy.parameters() if isinstance(policy, nn.Module) else ()
        results: dict[str, Any] = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "dbctrl_version": __version__,
            "verdict": [],
            "task": {key: getattr(task, key) for key in facts} | {"goal": goal_name(task)},
            "policy": {
                "kind": str(getattr(policy, "kind", type(policy).__name__)),
                "weights": sum(weight.numel() for weight in weights),
            },
            "scoring": {
                "trajectories": learned.trajectories,
                "substeps": self.substeps,
                "seed": self.seed,
            },
            "controllers": {name: self._row(name) for name in self.scores},
            "left_out": self.left_out,
            "references": {name: _reference_row(ref) for name, ref in self.references.items()},
            "times": _thinned(learned.times),
        }
        results["task"]["efficiencies"] = efficiencies.tolist()
        if (long := self.long_run) is not None:
            rivals = self.long_baselines.items()
            results["long_run"] = {
                "duration": LONGER * task.duration,
                "trajectories": long.trajectories,
                **long.figures,
                "baselines": {n: s.figures | {"minus_learned": s.minus(long)} for n, s in rivals},
            }
        if self.race is not None:
            results["race"] = self.race
        results["verdict"] = verdict(results)
        return cast(Results, results)

    def table(self) -> str:
        """The comparison and its verdict as plain text."""
        return comparison_table(self.to_dict())

    def _row(self, name: str) -> dict[str, Any]:
        result, (sees, drives) = self.scores[name], self.access[name]
        return {
            **result.figures,
            **{key: getattr(result, key) for key in ("power", "power_error", "clipped")},
            "sees": sees,
            "drives": drives,
            **({"bits": self.bits[name]} if name in self.bits else {}),
            **({} if name == LEARNED else {"minus_learned": self.difference(name)}),
            "curve": _thinned(result.curve),
            "curve_error": _thinned(result.curve_error),
        }


def evaluate(
    policy: ControllerLike | str | Path,
    task: Task | None = None,
    baselines: Rivals | None = None,
    trajectories: int = 2000,
    substeps: Substeps = "auto",
    seed: int = 0,
    *,
    effort: float = 1.0,
    long_run: bool = True,
    bits: int | Sequence[int] = (),
) -> Comparison:
    """Score a policy and the baselines in the same loop and on the same fresh noise.

    Args:
        policy: a policy or any other controller, or what `load_policy` takes.
        task: by default the policy's own.
        baselines: by default all that apply, each tuned for this task. Otherwise their names, or
            a mapping from names to controllers of your own.
        trajectories: at least 2.
        substeps: integration steps in a period, for all; "auto" is `task.substeps()`.
        seed: picks the noise.
        effort: scales the time spent on tuning the baselines.
        long_run: also score the policy and the best baseline on a run four times as long, with a
            quarter of the trajectories.
        bits: also score it with samples, weights and arithmetic rounded to these word lengths.

    Example:
        >>> comparison = dbctrl.evaluate("fluorescence", baselines=["none"], trajectories=50)
        >>> comparison.to_dict()["verdict"][0]
        'Judged by hold, the learned policy beats every baseline.'
    """
    if isinstance(policy, str | Path):
        from dbctrl.storage.policy_file import load_policy

        policy = load_policy(policy)
    task = getattr(policy, "task", None) if task is None else task
    if task is None:
        raise InputError("the policy carries no task; pass task=")
    require_task(task)
    checked_controller(policy, task)
    notes = getattr(policy, "provenance", None)
    notes = notes if isinstance(notes, Mapping) else {}
    policy = with_limits(policy, task.limits)
    trajectories = as_count(trajectories, "trajectories", least=2)
    require_room(trajectories, LONGER * task.periods, 2 + len(KINDS))
    substeps, seed = scoring_substeps(task, substeps), as_count(seed, "seed", least=0)
    lengths = map(as_bits, bits if isinstance(bits, Iterable) else [bits])
    rounded = {f"{LEARNED}, {length} bits": length for length in lengths}

    entries: dict[str, ControllerLike | None] = {LEARNED: policy}
    entries |= {name: Rounded(policy, task, n, substeps) for name, n in rounded.items()}
    access = dict.fromkeys(entries, _access(task, policy))
    known = Baselines(_with_loss(task, notes), seed, as_number(effort, "effort"))
    rivals, left_out = _rivals(known, baselines)
    for rival in rivals:
        if rival.name in entries:
            raise InputError(f"two controllers are named {rival.name!r}; rename the baseline")
        entries[rival.name], access[rival.name] = rival.controller, (rival.sees, rival.drives)
    noise = (substeps, seed)
    scores = {
        name: score_at(
            task, each, trajectories, *noise, task.duration, f"scoring {printable(name)}"
        )
        for name, each in entries.items()
    }
    longer: dict[str, Score] = {}
    if long_run and not goal_for(task).has_deadline and _lasts(task):
        fewer, figure = max(trajectories // LONGER, 2), goal_for(task).judged[0]
        costs = [(scores[rival.name].figures[figure], rival.name) for rival in rivals]
        for cost, name in [(0, LEARNED), *sorted(pair for pair in costs if math.isfinite(pair[0]))]:
            # One that is behind already is taken not to pass the best baseline later.
            ahead = (longer[key].figures[figure] <= cost for key in longer.keys() - {LEARNED})
            if not any(is_ahead or goal_for(task).lasting != figure for is_ahead in ahead):
                run = (LONGER * task.duration, f"scoring {printable(name)} on the long run")
                longer[name] = score_at(task, entries[name], fewer, *noise, *run)
    references = continuous_references(task)
    found = (scores, access, references, longer.pop(LEARNED, None), substeps, seed, rounded)
    return Comparison(task, policy, *found, left_out, notes.get("race"), longer)


def _with_loss(task: Task, provenance: Mapping[str, Any]) -> Task:
    """The task with the weights of the loss that a policy was trained on, for tuning."""
    used = provenance.get("training")
    if not isinstance(used, Mapping):
        return task
    keys = [f"{figure}_weight" for figure in FIGURES]
    weights = {key: used[key] for key in keys if isinstance(used.get(key), int | float)}
    return replace(task, training={**task.training, **weights})


def _lasts(task: Task) -> bool:
    """Whether the task's drives and channels reach to the end of the long run."""
    try:
        growth(task)
    except (ValueError, LookupError, ArithmeticError) as error:
        warn(f"the run four times as long is left out, since the task ends sooner: {error}")
        return False
    return True


def _access(task: Task, controller: ControllerLike | None) -> tuple[str, str]:
    """What the loop shows a controller and lets it drive."""
    filtering = getattr(controller, "kind", None) == "filter"
    sees = KINDS["filter"].sees if filtering else "all delayed samples"
    return "nothing" if controller is None else sees, drives(task, controller)


def _rivals(known: Baselines, given: Rivals | None) -> tuple[list[Baseline], dict[str, str]]:
    """The baselines to score, and why each of the others that were asked for is left out."""
    if given is None:
        return known.named(), known.left_out()
    if isinstance(given, Mapping):
        own = cast(Mapping[str, Controller | None], given)
        return [Baseline(str(n), each, *_access(known.task, each)) for n, each in own.items()], {}
    items = [given] if isinstance(given, str) else list(given)
    for item in items:
        if not isinstance(item, str | Baseline):
            raise InputError(
                f"baselines holds a {type(item).__name__}; pass names, or a mapping from names "
                "to controllers"
            )
    names = list(dict.fromkeys(item for item in items if isinstance(item, str)))
    tuned = [item for item in items if isinstance(item, Baseline)]
    for name, reason in known.left_out(names).items():
        warn(f"the baseline {name} does not apply to this task, and is left out: {reason}")
    return known.named(names) + tuned, known.left_out(None if tuned else names)


def _reference_row(reference: Reference) -> dict[str, Any]:
    curve = reference.curve.detach().double()
    figures = {name: float(value) for name, value in figures_of(curve).items()}
    return figures | reference._asdict() | {"curve": _thinned(curve)}


def _thinned(values: Tensor) -> list[float]:
    """Every n-th value, ending with the last, to the digits that a plot can use."""
    stride = math.ceil(len(values) / _CURVE_POINTS)
    return [
        float(f"{value:.10g}") for value in values[(len(values) - 1) % stride :: stride].tolist()
    ]
