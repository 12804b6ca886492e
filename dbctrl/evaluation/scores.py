"""Scoring one controller on noise that training, validation and tuning never see."""

import collections
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from dbctrl import progress
from dbctrl.controllers.copies import in_precision, with_limits
from dbctrl.errors import InputError, warn
from dbctrl.loop.controller import ControllerLike
from dbctrl.loop.plant import count_periods
from dbctrl.loop.run import Run
from dbctrl.loop.substeps.choice import Substeps, as_substeps
from dbctrl.model.convert import as_count, as_number
from dbctrl.solvers.memory import require_memory
from dbctrl.solvers.noise import derive_seed
from dbctrl.storage.results import FIGURES
from dbctrl.tasks.goals import goal_for
from dbctrl.tasks.task import Task

CHUNK_BYTES = 130e6  # for the outputs and states of the trajectories that run together
_LARGEST_CHUNK = 2048
_FULL_LEVEL = 0.01  # mean population of a top level at which the truncation shows in results


@dataclass(frozen=True, eq=False)
class Score:
    """A controller's cost, averaged over trajectories. Each `_error` is one standard error.

    Attributes:
        hold: the cost over the second half of the run.
        mean: over the whole run.
        last_third: over its last third.
        final: at its end.
        power: Σ u² of the applied amplitudes, averaged over the run.
        clipped: the share of amplitudes that were commanded at or beyond their limit.
        times: the end of each period, [period].
        curve: the cost at those times, [period].
        per_trajectory: the values that the figures of the cost average, by name, [trajectory].
        substeps: the integration steps in a period.
        summary: what only this goal has and is no mean, such as a memory's "lifetime".

    Example:
        >>> result = dbctrl.score(dbctrl.load_task("half_parity", duration=0.1), None, 20)
        >>> result.trajectories, tuple(result.curve.shape), result.power
        (20, (10,), 0.0)
    """

    hold: float
    hold_error: float
    mean: float
    mean_error: float
    last_third: float
    last_third_error: float
    final: float
    final_error: float
    power: float
    power_error: float
    clipped: float
    times: Tensor = field(repr=False)
    curve: Tensor = field(repr=False)
    curve_error: Tensor = field(repr=False)
    per_trajectory: dict[str, Tensor] = field(repr=False)
    substeps: int = 1
    summary: dict[str, Any] = field(default_factory=dict)

    @property
    def trajectories(self) -> int:
        return len(self.per_trajectory["hold"])

    @property
    def figures(self) -> dict[str, float]:
        """The mean of each of `per_trajectory`, and its error. Then the `summary`."""
        return with_errors(self.per_trajectory) | self.summary

    def minus(self, other: "Score") -> dict[str, float]:
        """The `figures` of the differences, paired by trajectory."""
        ours, theirs = self.per_trajectory, other.per_trajectory
        return with_errors({name: ours[name] - theirs[name] for name in ours})


def score(
    task: Task,
    controller: ControllerLike | None,
    trajectories: int = 2000,
    substeps: Substeps = "auto",
    seed: int = 0,
    duration: float | None = None,
    *,
    label: str = "scoring",
) -> Score:
    """The cost of `controller` in the task's loop, in float64.

    Every controller meets the same noise for one `seed`, and no seed gives noise that training
    uses. Trajectories run in chunks, so memory hardly grows with their number.

    Args:
        task: the task.
        controller: a policy, a `Controller`, a `LinearLaw`, or None. It is left unchanged.
        trajectories: at least 2.
        substeps: integration steps in a period; "auto" is `task.substeps()`.
        seed: picks the noise.
        duration: by default the task's.
        label: names the progress bar, which long runs show on a terminal.

    Example:
        >>> task = dbctrl.load_task("qubit_prep", duration=1)
        >>> law = dbctrl.state_agnostic(task.system, task.target)
        >>> result = dbctrl.score(task, law, trajectories=100)
        >>> result.hold + 2 * result.hold_error < dbctrl.score(task, None, trajectories=100).hold
        True
    """
    require_task(task)
    trajectories = as_count(trajectories, "trajectories", least=2)
    duration = task.duration if duration is None else as_number(duration, "duration")
    require_room(trajectories, duration / task.period)
    count = scoring_substeps(task, substeps, duration)
    return score_at(task, controller, trajectories, count, seed, duration, label)


def scoring_substeps(task: Task, substeps: Substeps, duration: float | None = None) -> int:
    """A number is obeyed, with a warning if it is too coarse."""
    if isinstance(count := as_substeps(substeps), str):
        return task.substeps(duration)
    task.check_substeps(count, duration)
    return count


def score_at(
    task: Task,
    controller: ControllerLike | None,
    trajectories: int,
    substeps: int,
    seed: int,
    duration: float,
    label: str,
) -> Score:
    """`score`, with its arguments settled."""
    periods = count_periods(duration, task.period, "duration", "period")
    stream, controller = scoring_seed(seed), in_precision(with_limits(controller, task.limits))
    tally, size = _Tally(task, trajectories, periods), _chunk_size(task, trajectories, periods)
    watched = [*(top for _, top in task.truncations), *goal_for(task).observables(task)]
    bar = tqdm(
        desc=label, total=trajectories, unit="trajectory", disable=None, delay=2, leave=False
    )
    with bar, torch.no_grad(), progress.stage(label, announce=False) as stage:
        for first in range(0, trajectories, size):
            stage.detail = f"{first:,} of {trajectories:,} trajectories"
            count = min(size, trajectories - first)
            run = task.rollout(
                controller,
                trajectories=count,
                seed=stream,
                first_trajectory=first,
                duration=duration,
                substeps=substeps,
                dtype=torch.complex128,
                observables=watched,
                kets=task.prefers_kets,
            )
            tally.add(run)
            del run  # before the next chunk is made
            bar.update(count)
    tally.warn_of_full_levels(label)
    return tally.score(substeps)


def require_room(trajectories: int, periods: float, scores: int = 1) -> None:
    """Chunks bound a run's memory, but a score keeps its curve and every trajectory's figures."""
    each = 8 * (len(FIGURES) + 3) * scores
    require_memory({"lower trajectories": each * trajectories, "lower duration": each * periods})


def require_task(task: Task) -> None:
    if not isinstance(task, Task):
        raise InputError(
            f"task is a {type(task).__name__}; pass a dbctrl.Task, such as "
            "dbctrl.load_task('bell_steer')"
        )


def scoring_seed(seed: int) -> int:
    return derive_seed(as_count(seed, "seed", least=0), "test")


def with_errors(samples: dict[str, Tensor]) -> dict[str, float]:
    """The mean of each named sample, and its standard error as `<name>_error`."""
    result = {}
    for name, values in samples.items():
        result[name] = float(values.mean())
        result[f"{name}_error"] = float(values.std()) / math.sqrt(len(values))
    return result


def _chunk_size(task: Task, trajectories: int, periods: int) -> int:
    system, start = task.subspace.system, task.subspace.start
    columns = len(system.controls) + system.record_width + len(task.truncations) + 2
    levels = max(system.dimension, task.system.dimension)  # of the run's states, or of its last
    is_ket = task.prefers_kets or (start.ndim == 1 and system.keeps_purity)
    entries = levels ** (1 if is_ket else 2)
    fitting = int(CHUNK_BYTES / (8 * periods * columns + 64 * entries))
    chunks = math.ceil(trajectories / max(1, min(fitting, _LARGEST_CHUNK)))
    return math.ceil(trajectories / chunks)


class _Tally:
    """Running sums over chunks of trajectories."""

    def __init__(self, task: Task, trajectories: int, periods: int) -> None:
        def zeros(*shape: int) -> Tensor:
            return torch.zeros(shape, dtype=torch.float64, device="cpu")

        self.task, self.periods, self.count, self.clipped = task, periods, 0, 0
        self.values = collections.defaultdict[str, Tensor](lambda: zeros(trajectories))
        self.curve, self.scatter = zeros(periods), zeros(periods)
        self.top_levels = zeros(periods + 1, len(task.truncations))

    def add(self, run: Run) -> None:
        goal, count = goal_for(self.task), len(run.expect)
        costs, rows = goal.costs(self.task, run).cpu(), slice(self.count, self.count + count)
        for name, values in goal.figures(self.task, run, costs).items():
            self.values[name][rows] = values
        self._add_amplitudes(run.amplitudes, rows)
        self.top_levels += run.expect[..., 1 : 1 + len(self.task.truncations)].real.sum(0).cpu()
        # The pairwise update of Chan, Golub and LeVeque, which is free of cancellation.
        mean, share = costs.mean(0), count / (self.count + count)
        gap = mean - self.curve
        self.scatter += (costs - mean).square_().sum(0) + gap.square() * self.count * share
        self.curve += gap * share
        self.count += count

    def _add_amplitudes(self, amplitudes: Tensor, rows: slice) -> None:
        if not amplitudes.numel():
            return
        limits, centres = self.task.limits.to(amplitudes), self.task.centres.to(amplitudes)
        # The margin admits a limit that a policy stored in float32.
        edges = torch.where(limits > 0, limits * (1 - 1e-6), math.inf)
        kept = self.task.retention(self.task.actuator_bandwidth)
        last = torch.zeros_like(amplitudes[:, :1])
        for part in amplitudes.split(16, 1):  # pieces that stay in the cache
            self.values["power"][rows] += part.square().sum(1).sum(1).cpu() / self.periods
            if kept:  # undo the actuator's low pass, z_k = a z_(k−1) + (1 − a) u_k
                before, last = torch.cat([last, part[:, :-1]], 1), part[:, -1:]
                part = (part - kept * before) / (1 - kept)
            sizes = (part - centres).abs()
            if not sizes.amax() < edges.min():
                self.clipped += int((sizes >= edges).count_nonzero())

    def warn_of_full_levels(self, label: str) -> None:
        peaks = (self.top_levels.amax(0) / self.count).tolist()
        for (name, _), peak in zip(self.task.truncations, peaks, strict=True):
            if peak > _FULL_LEVEL:
                warn(
                    f"the top level of {name!r} reaches a mean population of {peak:.1%} while "
                    f"{label}, so the truncation may distort the scores; give it more levels"
                )

    def score(self, substeps: int) -> Score:
        commanded = self.count * self.periods * len(self.task.system.controls)
        return Score(
            **with_errors({name: self.values[name] for name in (*FIGURES, "power")}),
            clipped=self.clipped / max(commanded, 1),
            times=torch.arange(1, self.periods + 1).to(self.curve) * self.task.period,
            curve=self.curve,
            curve_error=(self.scatter / (self.count - 1) / self.count).sqrt(),
            per_trajectory={name: each for name, each in self.values.items() if name != "power"},
            substeps=substeps,
            summary=goal_for(self.task).summary(self.task, self.values, self.periods),
        )
