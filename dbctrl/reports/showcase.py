"""A close look at the policy: a few of its trajectories."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d

from dbctrl.controllers.copies import in_precision
from dbctrl.detection.kinds import detections
from dbctrl.evaluation.comparison import Comparison
from dbctrl.evaluation.scores import scoring_seed
from dbctrl.loop.feedback import checked_controller
from dbctrl.loop.run import Run
from dbctrl.model.measurement import Measurement
from dbctrl.model.operators import pauli
from dbctrl.reports.oscillator import Oscillator, wigner_plot
from dbctrl.reports.plots import COLOURS, GREY, canvas, legend, png, scale_costs, short
from dbctrl.storage.results import LEARNED
from dbctrl.tasks.goals import goal_for
from dbctrl.tasks.goals.base import figures_of
from dbctrl.tasks.language.device import DeviceReader
from dbctrl.tasks.task import Task

_DRAWN, _AVERAGED = 8, 128  # trajectories; the response averages up to the second number
_MOST_PERIODS = 2000
_KINDS = ("homodyne", "counting", "discrete")
_MOST_LEVELS = 64
_MOST_LINES, _MOST_ROWS = 6, 20


@dataclass(frozen=True, eq=False)
class Showcase:
    """The first trajectories of the scoring noise.

    `run.expect[..., 1:]` holds the `state_names`, and then any oscillator's observables.
    """

    task: Task
    controller: nn.Module
    run: Run
    state_names: list[str]
    seed: int
    substeps: int
    oscillator: Oscillator | None = None


def _basis_names(task: Task) -> list[str]:
    """|01⟩ and so on where the task's description has subsystems; otherwise |0⟩, |1⟩, …."""
    levels: Sequence[int] = () if task.spec is None else DeviceReader(task.spec).space.levels
    levels = levels if math.prod(levels) == task.system.dimension else [task.system.dimension]
    between = "," if max(levels) > 10 else ""
    return [f"|{between.join(map(str, digits))}⟩" for digits in np.ndindex(*levels)]


def showcase(comparison: Comparison) -> Showcase:
    task, d = comparison.task, comparison.task.system.dimension
    controller = in_precision(checked_controller(comparison.policy, task))
    if d == 2:
        watched = {f"⟨{axis}⟩": pauli(axis) for axis in "XYZ"}
    elif d <= _MOST_LEVELS:
        watched = dict(zip(_basis_names(task), torch.eye(d).diag_embed(), strict=True))
    else:
        watched = {}
    oscillator = Oscillator.of(task.system)
    own = oscillator.observables() if oscillator else {}
    scored = comparison.scores[LEARNED].trajectories
    with torch.no_grad():
        run = task.rollout(
            controller,
            trajectories=min(max(scored // 16, _DRAWN), _AVERAGED),
            seed=scoring_seed(comparison.seed),
            duration=min(task.periods, _MOST_PERIODS) * task.period,
            substeps=comparison.substeps,
            dtype=torch.complex128,
            observables=[*watched.values(), *own.values()],
            kets=task.prefers_kets,
        )
    seed = scoring_seed(comparison.seed)
    return Showcase(task, controller, run, list(watched), seed, comparison.substeps, oscillator)


def oscillator_plot(show: Showcase) -> bytes | None:
    if (oscillator := show.oscillator) is None:
        return None
    states = {"start": show.task.start[None], "mean state at the end": show.run.final_state}
    if show.task.system.record_width and not show.task.prefers_kets:
        states["one trajectory's end"] = show.run.final_state[:1]
    return wigner_plot({title: oscillator.mean_state(each) for title, each in states.items()})


def strongest(values: Tensor, count: int = _MOST_LINES) -> list[int]:
    """The indices along the last axis with the most power, in their own order."""
    power = values.square().flatten(0, -2).sum(0).nan_to_num()
    return sorted(power.argsort(descending=True)[:count].tolist())


def lines(
    axes: Axes,
    times: np.ndarray,
    values: Float[Tensor, "time column"],
    names: dict[int, str],
    **style: Any,
) -> dict[str, Line2D]:
    """One line for each named column of `values` [time, column]; the handles by name."""
    return {
        short(name): axes.plot(times, values[:, column].numpy(), color=colour, **style)[0]
        for (column, name), colour in zip(names.items(), COLOURS, strict=False)
    }


def _selection(title: str, shown: int, total: int) -> str:
    return title if shown == total else f"{title}, the {shown} largest of {total}"


def _signal_panel(
    axes: Axes,
    times: np.ndarray,
    values: Float[Tensor, "time column"],
    names: Sequence[str],
    title: str,
    noisy: bool = True,
) -> None:
    """Noisy values [period, column] drawn faintly, under their running mean."""
    shown = {column: names[column] for column in strongest(values)}
    window = 2 * (len(values) // 80 * noisy) + 1
    values = torch.cat([values[:1], values])  # a step begins before its period ends
    style: dict[str, Any] = {"drawstyle": "steps-pre"}
    title = _selection(title, len(shown), len(names))
    if window > 1:
        lines(axes, times, values, shown, lw=0.6, alpha=0.3, **style)
        values = avg_pool1d(values.T, window, 1, window // 2, count_include_pad=False).T
        style, title = {}, f"{title} (bold: mean of {window} periods)"
    legend(axes, lines(axes, times, values, shown, **style))
    axes.set_title(title)


def _click_panel(
    axes: Axes, times: np.ndarray, records: Float[Tensor, "period column"], columns: list[int]
) -> None:
    """A tick for each click. Those of one period are spread evenly over it."""
    for row, (column, colour) in enumerate(zip(columns, COLOURS, strict=False)):
        counts = records[:, column].nan_to_num().round().long().numpy()
        periods = np.repeat(np.arange(len(counts)), counts)
        within = (np.arange(len(periods)) - (counts.cumsum() - counts)[periods] + 0.5) / counts[
            periods
        ]
        clicks = times[periods] + within * np.diff(times)[periods]
        axes.vlines(clicks, row - 0.4, row + 0.4, colour, lw=1.4 if len(clicks) < 200 else 0.4)
    axes.set_yticks(range(len(columns)), [f"record {column + 1}" for column in columns])
    axes.set(
        title=f"clicks ({int(records[:, columns].nansum()):,})", ylim=(len(columns) - 0.5, -0.5)
    )
    axes.grid(False, axis="y")


def _outcome_panel(
    axes: Axes,
    times: np.ndarray,
    records: Float[Tensor, "period column"],
    columns: list[int],
    task: Task,
) -> None:
    """A mark at each reported outcome, in the periods that have the measurement."""
    taken, few, handles = measured(task, len(records)), len(records) <= 60, {}
    for row, (column, colour) in enumerate(zip(columns, COLOURS, strict=False)):
        shift, when = 0.15 * (row - (len(columns) - 1) / 2), taken[:, column]
        outcomes = records[:, column].numpy()[when] + shift
        marks = axes.plot(times[1:][when], outcomes, "o" if few else "|", c=colour, ms=6, mew=0.7)
        marks[0].set_clip_on(False)
        handles[f"record {column + 1}"] = marks[0]
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.set(title="outcomes", ylim=(-0.5, max(float(records[:, columns].max()), 1) + 0.5))
    legend(axes, handles)


def measured(task: Task, periods: int) -> np.ndarray:
    """Whether each column of the record is measured in each period, [period, column]."""
    steps = [step for step in task.system.operations if isinstance(step, Measurement)]
    taken = np.ones((periods, task.system.record_width), bool)
    for column, step in enumerate(steps, task.system.record_width - len(steps)):
        if step.periods is not None:
            taken[:, column] = np.isin(np.arange(periods), list(step.periods))
    return taken


def _amplitude_map(
    axes: Axes, end: float, values: Float[Tensor, "time column"], names: Sequence[str]
) -> None:
    """Many controls as rows of colour, where lines would hide each other."""
    rows = strongest(values, _MOST_ROWS)
    values = values[:, rows].nan_to_num()
    edge = float(values.abs().quantile(0.99)) or float(values.abs().max()) or 1.0
    style: dict[str, Any] = {"cmap": "RdBu_r", "aspect": "auto", "interpolation": "nearest"}
    extent = (0, end, len(rows) - 0.5, -0.5)
    image = axes.imshow(values.T.numpy(), vmin=-edge, vmax=edge, extent=extent, **style)
    axes.set_yticks(range(len(rows)), [short(names[row], 14) for row in rows], fontsize=8)
    axes.set_title(_selection("controls", len(rows), len(names)))
    axes.grid(False)
    axes.figure.colorbar(image, axes.inset_axes((1.025, 0, 0.015, 1)), extend="both")


def trajectory_plot(show: Showcase) -> bytes:
    """The records, amplitudes and state of a typical trajectory, and the cost of a few."""
    task, run, times = show.task, show.run, show.run.times.numpy()
    costs = task.costs(run)[:_DRAWN] - task.floor
    goal = goal_for(task)
    typical = int(figures_of(costs).get(goal.judged[0], costs[:, -1]).median(0).indices)
    records, kinds = run.records[typical], [c.kind for c in detections(task.system, task.period)]
    columns = {kind: [k for k, own in enumerate(kinds) if own == kind] for kind in _KINDS}
    amplitudes, states = run.amplitudes[typical], run.expect[typical]
    states, moments = states.tensor_split([1 + len(show.state_names)], 1)
    heights = {
        "homodyne": 1.6 * bool(columns["homodyne"]),
        "counting": 0.35 * min(len(columns["counting"]), _MOST_LINES),
        "discrete": 0.9 * bool(columns["discrete"]),
        "amplitudes": max(1.6, 0.15 * min(amplitudes.shape[1], _MOST_ROWS)),
        "state": 1.6 * bool(show.state_names),
        "oscillator": 1.6 * bool(show.oscillator),
        "cost": 1.6,
    }
    heights = {name: height for name, height in heights.items() if height}
    with canvas(sum(heights.values()) + 1.6) as figure:
        column = figure.subplots(len(heights), sharex=True, height_ratios=list(heights.values()))
        panels = dict(zip(heights, column, strict=True))
        if chosen := columns["homodyne"]:
            names, signals = [f"record {k + 1}" for k in chosen], records[:, chosen] / task.period
            _signal_panel(panels["homodyne"], times, signals, names, "records y/Δ")
        if chosen := columns["counting"][:_MOST_LINES]:
            _click_panel(panels["counting"], times, records, chosen)
        if chosen := columns["discrete"][:_MOST_LINES]:
            _outcome_panel(panels["discrete"], times, records, chosen, task)
        if amplitudes.shape[1] > 3:
            _amplitude_map(panels["amplitudes"], times[-1], amplitudes, task.control_names)
        else:
            axes = panels["amplitudes"]
            _signal_panel(
                axes, times, amplitudes, task.control_names, "controls", not goal.has_deadline
            )
        if "state" in panels:
            shown = {column: show.state_names[column] for column in strongest(states[:, 1:])}
            legend(panels["state"], lines(panels["state"], times, states[:, 1:], shown))
            title = "Bloch vector" if task.system.dimension == 2 else "populations of basis states"
            panels["state"].set_title(_selection(title, len(shown), len(show.state_names)))
        if show.oscillator:
            named = dict(enumerate(show.oscillator.observables()))
            legend(panels["oscillator"], lines(panels["oscillator"], times, moments, named))
            panels["oscillator"].set_title("quadratures and photon number")
        axes, rest = panels["cost"], np.delete(costs.numpy(), typical, 0)
        others = axes.plot(times[1:], rest.T, color=GREY, lw=0.6, alpha=0.45)
        first = axes.plot(times[1:], costs[typical].numpy(), color=COLOURS[0])
        legend(axes, {"this one": first[0], f"{len(others)} others": others[0]})
        scale_costs(axes, costs.numpy())
        title = task.cost_name + (" above its floor" if task.floor else "")
        axes.set(xlabel="time", title=title, xlim=(0, times[-1]))
        return png(figure)
