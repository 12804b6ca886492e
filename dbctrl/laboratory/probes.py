"""What the records leave open, whether it matters, and the drive that settles it soonest."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from dbctrl.inference.experiment import Experiment
from dbctrl.inference.filtering import Filter
from dbctrl.inference.fitted import Fit
from dbctrl.inference.likelihood import RULED_OUT
from dbctrl.inference.timing import Timing
from dbctrl.inference.timing_search import DELAY
from dbctrl.laboratory.retraining import changed, figures
from dbctrl.loop.whitening import on_increments, with_detector
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.task import Task
from dbctrl.training.starts import random_policy

_SIGMAS = 2.0  # from the fit, where an error is tried: the cost then shows above its noise
_SCORED, _SIMULATED = 2**17, 2**13  # periods, for a cost and for what a drive tells
_SPREADS, _DRAWS, _HIDDEN = (10.0, 30.0, 100.0, 300.0), 4, 4  # of the random networks
_FULL_LEVEL = 0.01  # of a truncation's top level, beyond which the model cannot follow a probe


class Doubt(NamedTuple):
    """Other values of the parameters, which the records allow.

    Attributes:
        name: the parameter that it is about.
        kind: "error", "sign" or "value".
        others: the tasks with those values; for an error, one on either side.
        weight: their probability; for an error, the mean of (its size / theirs)².
        regret: the share of the cost that a policy for the fitted values may expect to lose.
    """

    name: str
    kind: str
    others: Sequence[Task]
    weight: float
    regret: float = 0.0

    @property
    def words(self) -> str:
        return f"the {self.kind} of {self.name}".replace("the error", "the exact value")


def doubts_of(found: Fit, unknown: Mapping[str, tuple[float, float]]) -> Iterator[Doubt]:
    """`unknown` are the parameters that were left out of the fit, each with its value and error."""
    assert found.task is not None and found._source is not None
    task, (model, data) = found.task, found._source
    level, names = _height(model, data, task), [n for n in found.values if n not in found._timed]

    def rival(name: str, kind: str, values: Mapping[str, float]) -> Iterator[Doubt]:
        if (other := changed(task, values)) is not None:
            deficit = level - _height(model, data, other)
            if deficit < RULED_OUT:
                yield Doubt(name, kind, [other], 1 / (1 + math.exp(deficit)))

    def either_side(name: str, steps: Mapping[str, float], values: Mapping[str, float]) -> Doubt:
        ends = ({n: values[n] + side * step for n, step in steps.items()} for side in (-1, 1))
        others = [other for end in ends if (other := changed(task, end)) is not None]
        return Doubt(name, "error", others, _SIGMAS**-2)

    for place, name in enumerate(names):
        value, variance = found.values[name], float(found.covariance[place, place])
        if 0 < variance < math.inf:  # the others move with it as the likelihood would have them
            steps = (
                _SIGMAS * found.covariance[place].nan_to_num(posinf=0) / variance**0.5
            ).tolist()
            yield either_side(name, dict(zip(names, steps, strict=False)), found.values)
        if value**2 > variance:
            yield from rival(name, "sign", {name: -value})
    for name, (value, error) in unknown.items():
        yield either_side(name, {name: _SIGMAS * error}, {name: value})
    for values in found._equals[:1]:
        name = max(names, key=lambda n: abs(values[n] - found.values[n]) / found.errors[n])
        yield from rival(name, "value", values)
    for late in (task.delay_periods + step for step in (-1, 1) if DELAY in found._timed):
        yield from rival(DELAY, "value", {DELAY: late * task.period})


@torch.no_grad()
def _likelihoods(model: Filter, data: Experiment, task: Task) -> Tensor:
    """Of each shot, if the task were the device."""
    timing = data.timing
    if (late := task.delay_periods - timing.shift) != timing.delay and late >= 0:
        data = data.timed(replace(timing, delay=late), task.system)
    runs = map(replace(model, system=task.system).run, data.batches())
    return (
        torch.cat([cast(Tensor, run.log_likelihood) for run in runs]) - data.handicap / data.shots
    )


def _height(model: Filter, data: Experiment, task: Task) -> float:
    return float(_likelihoods(model, data, task).sum())


def weighed(
    doubts: Sequence[Doubt], policy: Any, task: Task, effort: float, seed: int
) -> list[Doubt]:
    """With their regrets. For an error, that is the even part of the change of the cost."""
    count, substeps = max(int(min(effort, 1) * _SCORED) // task.periods, 128), task.substeps()
    level = float(figures(task, policy, count, substeps, seed).mean())
    size, found = max(level - task.floor, 1e-300), []
    for doubt in (doubt for doubt in doubts if doubt.others):
        costs = [float(figures(t, policy, count, substeps, seed).mean()) for t in doubt.others]
        change = abs(sum(costs) / len(costs) - level)
        found.append(doubt._replace(regret=doubt.weight * change / size))
    return found


def candidates(task: Task, seed: int) -> Iterator[Any]:
    """Small random networks, from gentle ones to some that swing between the limits.

    The record's noise makes their drives vary, and they export as any policy does.
    """
    for number, spread in enumerate(_SPREADS * _DRAWS):
        weights = derive_seed(seed, "probe", number)
        probe: Any = random_policy(task, "recurrent", {"hidden": _HIDDEN}, weights, spread).eval()
        probe.task, probe.provenance = task, {"start": "probe"}
        yield with_detector(probe, task.detector)


@torch.no_grad()
def evidence(controller: Any, task: Task, doubts: Sequence[Doubt], substeps: int) -> Tensor | None:
    """The log-likelihood by which one shot may be expected to rule out each doubt.

    For nearby models that is half the mean square of the difference of their log-likelihoods.
    None if the controller drives the system beyond its truncation.
    """
    count, tops = max(_SIMULATED // task.periods, 32), [top for _, top in task.truncations]
    options: dict[str, Any] = {"substeps": substeps, "dtype": torch.complex128, "observables": tops}
    run = task.rollout(controller, trajectories=count, seed=0, **options)
    if tops and run.expect[..., 1:].real.mean(0).max() > _FULL_LEVEL:
        return None
    timing = Timing(task, [(on_increments(controller), count)], delay=task.delay_periods)
    data = Experiment(run.records, task.period, task.start[None]).timed(timing, task.system)
    model = Filter(task.system, None, substeps)
    level = _likelihoods(model, data, task)
    gaps = [_likelihoods(model, data, doubt.others[0]) - level for doubt in doubts]
    return torch.stack(gaps).square().mean(1) / 2


def remaining(doubts: Sequence[Doubt], told: Tensor, shots: int) -> float:
    """The regret after so many shots, as a variance falls with its information."""
    known = _SIGMAS**2 / 2
    regrets = told.new_tensor([doubt.regret for doubt in doubts])
    return float((regrets * known / (known + shots * told)).sum())
