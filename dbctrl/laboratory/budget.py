"""The error budget of a loop: what each number of the device is worth.

At an optimum, the best cost's slope in such a number is the slope with the policy held fixed. It
is taken as a central difference on common noise, which needs no gradient and so serves every goal.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from dbctrl import progress
from dbctrl.atomic import write_atomically
from dbctrl.errors import InputError
from dbctrl.formatting import aligned, estimate, printable
from dbctrl.inference.likelihood import on_trial
from dbctrl.laboratory import retraining
from dbctrl.laboratory.imperfections import Imperfection, imperfections
from dbctrl.laboratory.retraining import changed, figures, moved, retrained
from dbctrl.model.convert import as_count, as_number
from dbctrl.reports.plots import COLOURS, canvas, png, short
from dbctrl.tasks.goals import goal_for
from dbctrl.tasks.task import Task
from dbctrl.training.plan import Work
from dbctrl.training.settings import TrainingSettings

# Shares of the winner's steps. Validations and the rest of a race made its training longer still.
_FOR_SCORES, _FOR_TRAINING = 0.3, 0.4
_TRAJECTORIES = (64, 2**15)  # the range, for one score
_BAR = 20  # characters of the longest bar


class Row(NamedTuple):
    """One number of the task. The figures of its removal are None if it has none."""

    key: str
    words: str
    value: float
    elasticity: float
    error: float
    ideal: str = ""
    removed: float | None = None
    removed_error: float | None = None


@dataclass(frozen=True, eq=False)
class Explanation:
    """The result of `explain`. Its dictionaries go by the task's keys, the weightiest first.

    Attributes:
        figure: what the task is judged by, "hold" or "final".
        cost: the policy's, with its standard error `cost_error`.
        floor: if the cost can be negative, elasticities are those of its distance from this.
        rows: all that is known of each number.
        retrained: the cost after as brief a training with nothing removed, and its error.

    Example:
        >>> found = dbctrl.explain(dbctrl.load_policy("fluorescence"), effort=0.001, remove=False)
        >>> found.figure, list(found.elasticities) == list(found.errors)
        ('hold', True)
    """

    figure: str
    cost: float
    cost_error: float
    floor: float
    rows: tuple[Row, ...] = field(repr=False)
    retrained: tuple[float, float] | None = field(repr=False)
    _noun: str = field(repr=False)

    @property
    def elasticities(self) -> dict[str, float]:
        """d ln cost / d ln number."""
        return {row.key: row.elasticity for row in self.rows}

    @property
    def errors(self) -> dict[str, float]:
        """The standard errors of the elasticities."""
        return {row.key: row.error for row in self.rows}

    @property
    def removed(self) -> dict[str, float]:
        """The cost with each imperfection removed, and the policy briefly trained again."""
        return {row.key: row.removed for row in self.rows if row.removed is not None}

    def sentence(self) -> str:
        """What matters most, of the numbers that can still improve."""
        clear = (row for row in self.rows if row.ideal and abs(row.elasticity) > 2 * row.error)
        if (row := next(clear, None)) is None:
            return f"No number that could improve changes the {self._noun} beyond the noise."
        way, gain = "more" if row.elasticity < 0 else "less", 10 * abs(row.elasticity)
        words = printable(row.words[0].upper() + row.words[1:])
        return (
            f"{words} matters most: 10% {way} would lower the {self._noun} by "
            f"{gain:.{int(gain < 2)}f}%."
        )

    def table(self) -> str:
        """The ranking with its bars, and the sentence, as plain text."""
        longest = max(abs(row.elasticity) for row in self.rows) or 1.0
        lines = [["number", "value", "elasticity", "", "set to", f"{self.figure} then"]]
        for row in self.rows:
            then = "" if row.removed is None else estimate(row.removed, row.removed_error or 0)
            value = "" if math.isnan(row.value) else f"{row.value:.4g}"
            slope = f"{row.elasticity:+.3f} ± {row.error:.3f}"
            bar = "█" * round(_BAR * abs(row.elasticity) / longest)
            lines.append([row.key, value, slope, bar, row.ideal * bool(then), then])
        of = f"({self.figure} + {-self.floor:g})" if self.floor else self.figure
        notes = [
            f"The policy's {self.figure} is {estimate(self.cost, self.cost_error)}. "
            f"An elasticity is d ln {of} / d ln number."
        ]
        if self.retrained is not None:
            notes.append(
                "The last column follows a brief training, which with nothing changed gives "
                f"{estimate(*self.retrained)}."
            )
        lines = [line[: 4 if self.retrained is None else None] for line in lines]
        return "\n".join([aligned(lines), *notes, self.sentence()])

    def __str__(self) -> str:
        return self.table()

    def plot(self, path: str | Path) -> Path:
        """Write the bar chart as a PNG file. Its error bars are two standard errors."""
        places, names = range(len(self.rows)), [f" {short(row.key, 40)}" for row in self.rows]
        with canvas(1.3 + 0.35 * len(names)) as figure:
            panels = figure.subplots(1, 1 + bool(self.removed), sharey=True, squeeze=False)[0]
            slopes, errors = self.elasticities.values(), [2 * e for e in self.errors.values()]
            panels[0].barh(places, [*slopes], xerr=errors, color=COLOURS[0])
            panels[0].set(xlabel=f"elasticity of the {self._noun}", ylim=(len(names) - 0.5, -0.5))
            panels[0].set_yticks(places, names)
            for axes in panels[1:]:
                known = [(k, row) for k, row in enumerate(self.rows) if row.removed is not None]
                for place, row in known:
                    error = 2 * (row.removed_error or 0)
                    bars = axes.barh(place, row.removed, xerr=error, color=COLOURS[2])
                    axes.bar_label(bars, [f" at {row.ideal}"])
                axes.axvline(self.cost, color="#222222", ls="--", lw=1)
                axes.set_xlabel(f"{self._noun} with it removed; dashed, as it is")
            for axes in panels:
                axes.margins(x=0.15)
            figure.suptitle(self.sentence(), x=0.01, ha="left", fontsize=11)
            return write_atomically(Path(path).expanduser(), png(figure))


def explain(
    policy: Any,
    task: Task | None = None,
    *,
    remove: bool = True,
    effort: float = 1.0,
    seed: int = 0,
) -> Explanation:
    """What limits a trained policy: the elasticity of its cost in each number of its task.

        elasticity = d ln cost / d ln number

    The numbers are each efficiency, rate, lifetime, limit, readout error, bandwidth and spread,
    and the delay. For a policy near its optimum, these are also the slopes of the best cost.

    Each number changes alone, as T1 at a fixed T2, and a filter policy's model changes with it.
    The errors are those of the noise alone. The training after a removal is brief, so its cost is
    an upper bound on the best one.

    Args:
        policy: a trained policy, or any controller.
        task: by default the policy's own.
        remove: also remove each imperfection in turn, and briefly train the policy again.
        effort: scales the work, which by default is less than that of the policy's training.
        seed: picks the noise.

    Example:
        >>> found = dbctrl.explain(dbctrl.load_policy("fluorescence"), effort=0.001, remove=False)
        >>> print(found.sentence())
        The limit matters most: 10% more would lower the ... by ...%.
    """
    task, seed = retraining.task_of(policy, task), as_count(seed, "seed", least=0)
    if not (numbers := imperfections(task)):
        raise InputError("the task has no channel, lifetime, limit, spread or delay to explain")
    removals = sum(number.ideal is not None for number in numbers) * bool(remove)
    scores = 2 * len(numbers) + 1 + (removals and removals + 1)
    settings, trajectories, steps = _affordable(policy, task, effort, scores, removals + 1)
    substeps = task.substeps()

    def scored(changes: dict[str, Any], steps: int | None = None) -> Tensor | None:
        if (other := changed(task, changes)) is None:
            return None
        if steps is None:
            return figures(other, moved(policy, other) or policy, trajectories, substeps, seed)
        finer = max(substeps, other.substeps())
        own = dataclasses.replace(settings, substeps=max(finer // substeps, 1) * _coarse(settings))
        trained = retrained(policy, other, own, steps, seed, None)
        return figures(other, trained, trajectories, finer, seed)

    costs, floor = figures(task, policy, trajectories, substeps, seed), min(task.floor, 0.0)
    rows = []
    with progress.stage("weighing each number") as stage, on_trial():
        for number in numbers:
            stage.detail = number.key
            ends = [f != 1 and scored({number.key: number.scaled(f)}) for f in number.steps]
            slope = _elasticity(number, ends, costs, floor)
            row = Row(number.key, number.words, number.value, *slope, number.ideal_text())
            if remove and number.ideal is not None:
                without = scored({number.key: number.scaled(number.ideal)}, steps)
                row = row if without is None else Row(*row[:6], *_mean(without))
            rows.append(row)
        again = scored({}, steps) if removals else None
    rows.sort(key=lambda row: -abs(row.elasticity))
    figure = retraining.judged(task)
    noun = goal_for(task).noun(figure)
    noun = task.cost_name if noun in (figure, "final cost") else noun
    return Explanation(
        figure, *_mean(costs), floor, tuple(rows), None if again is None else _mean(again), noun
    )


def _mean(values: Tensor) -> tuple[float, float]:
    return float(values.mean()), float(values.std()) / math.sqrt(len(values))


def _elasticity(
    number: Imperfection, ends: list[Any], costs: Tensor, floor: float
) -> tuple[float, float]:
    """One-sided where the task allows no step to the other side."""
    (low, below), (high, above) = (
        (factor, end) if isinstance(end, Tensor) else (1.0, costs)
        for factor, end in zip(number.steps, ends, strict=True)
    )
    size = float(costs.mean()) - floor
    if high == low or size <= 0:
        return 0.0, 0.0
    is_even = math.isclose(low + high, 2)  # whole periods, which may go down to none
    slopes = (above - below) / (high - low if is_even else math.log(high / low)) / size
    slope = float(slopes.mean())
    return slope, _mean(slopes - slope * costs / size)[1]


def _coarse(settings: TrainingSettings) -> int:
    return settings.substeps if isinstance(settings.substeps, int) else 1


def _affordable(
    policy: Any, task: Task, effort: float, scores: int, trainings: int
) -> tuple[TrainingSettings, int, int]:
    """The settings of a training, the trajectories of a score, and the steps of a training."""
    settings, notes = retraining.planned(task, policy), getattr(policy, "provenance", None) or {}
    done, kind, work = notes.get("steps_done"), retraining.kind_for_planning(policy), Work(task)
    if done and isinstance(trained := notes.get("training"), dict):
        kept = {key: trained[key] for key in ("batch", "substeps") if key in trained}
        settings = dataclasses.replace(settings, steps=done, **kept)
    steps = as_number(effort, "effort") * settings.steps
    periods = round((settings.horizon or task.duration) / task.period)
    allowed = _FOR_SCORES * steps * work.step(kind, settings.batch, periods, _coarse(settings))
    trajectories = _TRAJECTORIES[1]
    while trajectories > _TRAJECTORIES[0]:
        if scores * work.run(kind, trajectories, task.periods, task.substeps()) <= allowed:
            break
        trajectories = 16 * int(0.8 * trajectories / 16)
    return (
        settings,
        max(trajectories, _TRAJECTORIES[0]),
        math.ceil(_FOR_TRAINING * steps / trainings),
    )
