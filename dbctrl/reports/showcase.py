"""A close look at the policy: a few of its trajectories, and its response to one sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from dbctrl.controllers.copies import in_precision
from dbctrl.evaluation.comparison import Comparison
from dbctrl.evaluation.scores import scoring_seed
from dbctrl.loop.feedback import checked_controller, low_pass
from dbctrl.loop.run import Run
from dbctrl.model.operators import pauli
from dbctrl.reports.plots import COLOURS, GREY, canvas, legend, png, scale_costs, short
from dbctrl.storage.results import LEARNED
from dbctrl.tasks.language.device import DeviceReader
from dbctrl.tasks.objective import figures_of
from dbctrl.tasks.task import Task

_DRAWN, _AVERAGED = 8, 128  # trajectories; the response averages up to the second number
_MOST_PERIODS = 2000
_MOST_LEVELS = 64
_MOST_LINES, _MOST_ROWS = 6, 20
_MOST_CHANNELS = 4
_LAGS = 40


@dataclass(frozen=True, eq=False)
class Showcase:
    """The first trajectories of the scoring noise. `run.expect[..., 1:]` holds `state_names`."""

    task: Task
    controller: Any
    run: Run
    state_names: list[str]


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
    scored = comparison.scores[LEARNED].trajectories
    with torch.no_grad():
        run = task.rollout(
            controller,
            trajectories=min(max(scored // 16, _DRAWN), _AVERAGED),
            seed=scoring_seed(comparison.seed),
            duration=min(task.periods, _MOST_PERIODS) * task.period,
            substeps=comparison.substeps,
            dtype=torch.complex128,
            observables=list(watched.values()),
        )
    return Showcase(task, controller, run, list(watched))


@torch.no_grad()
def response(show: Showcase) -> Tensor:
    """The mean change of the amplitudes when one sample rises by its noise's standard deviation.

    The sample lies in the middle of the run, and the later samples are left as they were.
    The result is [channel, periods since the sample reached the policy, control].
    """
    task, records = show.task, show.run.records
    batch, periods, channels = records.shape
    kicked = periods // 2
    rates = task.system.rates[..., task.system.monitored]
    sizes = (rates.reshape(-1, channels).mean(0) * task.period).sqrt()
    kicks = torch.cat([sizes.new_zeros(1, channels), sizes.diag()])[: 1 + _MOST_CHANNELS]
    samples = records[:, : kicked + _LAGS].repeat(len(kicks), 1, 1)
    samples[:, kicked] += kicks.repeat_interleave(batch, 0)
    samples, _ = low_pass(samples, None, task.retention(task.detector_bandwidth))
    samples = pad(samples, (0, 0, task.delay_periods + 1, 0))
    amplitudes, _ = show.controller(samples, show.controller.initial_state(len(samples)))
    amplitudes = amplitudes[:, kicked + task.delay_periods + 1 :].clamp(-task.limits, task.limits)
    means = amplitudes.unflatten(0, (len(kicks), batch)).mean(1)
    return means[1:] - means[0]


def _strongest(values: Tensor, count: int = _MOST_LINES) -> list[int]:
    """The indices along the last axis with the most power, in their own order."""
    power = values.square().flatten(0, -2).sum(0).nan_to_num()
    return sorted(power.argsort(descending=True)[:count].tolist())


def _lines(axes: Axes, times: Any, values: Tensor, names: dict[int, str], **style: Any) -> Any:
    """One line for each named column of `values` [time, column]; the handles by name."""
    return {
        short(name): axes.plot(times, values[:, column].numpy(), color=colour, **style)[0]
        for (column, name), colour in zip(names.items(), COLOURS, strict=False)
    }


def _selection(title: str, shown: int, total: int) -> str:
    return title if shown == total else f"{title}, the {shown} largest of {total}"


def _signal_panel(axes: Axes, times: Any, values: Tensor, names: Sequence[str], title: str) -> None:
    """Noisy values [period, column] drawn faintly, under their running mean."""
    shown = {column: names[column] for column in _strongest(values)}
    window = 2 * (len(values) // 80) + 1
    style: Any = {"drawstyle": "steps-pre"}
    title = _selection(title, len(shown), len(names))
    if window > 1:
        _lines(axes, times, values, shown, lw=0.6, alpha=0.3, **style)
        values = avg_pool1d(values.T, window, 1, window // 2, count_include_pad=False).T
        style, title = {}, f"{title} (bold: mean of {window} periods)"
    legend(axes, _lines(axes, times, values, shown, **style))
    axes.set_title(title)


def _amplitude_map(axes: Axes, end: float, values: Tensor, names: Sequence[str]) -> None:
    """Many controls as rows of colour, where lines would hide each other."""
    rows = _strongest(values, _MOST_ROWS)
    values = values[:, rows].nan_to_num()
    edge = float(values.abs().quantile(0.99)) or float(values.abs().max()) or 1.0
    style: Any = {"cmap": "RdBu_r", "aspect": "auto", "interpolation": "nearest"}
    extent = (0, end, len(rows) - 0.5, -0.5)
    image = axes.imshow(values.T.numpy(), vmin=-edge, vmax=edge, extent=extent, **style)
    axes.set_yticks(range(len(rows)), [short(names[row], 14) for row in rows], fontsize=8)
    axes.set_title(_selection("amplitudes", len(rows), len(names)))
    axes.grid(False)
    axes.figure.colorbar(image, axes.inset_axes((1.025, 0, 0.015, 1)), extend="both")


def trajectory_plot(show: Showcase) -> bytes:
    """The records, amplitudes and state of a typical trajectory, and the cost of a few."""
    task, run, times = show.task, show.run, show.run.times.numpy()
    costs = task.costs(run)[:_DRAWN] - task.floor
    typical = int(figures_of(costs)["hold"].median(0).indices)
    records = run.records[typical] / task.period
    amplitudes, states = run.amplitudes[typical], run.expect[typical]
    heights = {
        "records": 1.6 * bool(records.shape[1]),
        "amplitudes": max(1.6, 0.15 * min(amplitudes.shape[1], _MOST_ROWS)),
        "state": 1.6 * bool(show.state_names),
        "cost": 1.6,
    }
    heights = {name: height for name, height in heights.items() if height}
    with canvas(sum(heights.values()) + 1.6) as figure:
        column = figure.subplots(len(heights), sharex=True, height_ratios=list(heights.values()))
        panels = dict(zip(heights, column, strict=True))
        if "records" in panels:
            names = [f"record {i + 1}" for i in range(records.shape[1])]
            _signal_panel(panels["records"], times[1:], records, names, "records y/Δ")
        if amplitudes.shape[1] > 3:
            _amplitude_map(panels["amplitudes"], times[-1], amplitudes, task.control_names)
        else:
            axes = panels["amplitudes"]
            _signal_panel(axes, times[1:], amplitudes, task.control_names, "amplitudes")
        if "state" in panels:
            shown = {column: show.state_names[column] for column in _strongest(states[:, 1:])}
            legend(panels["state"], _lines(panels["state"], times, states[:, 1:], shown))
            title = "Bloch vector" if task.system.dimension == 2 else "populations of basis states"
            panels["state"].set_title(_selection(title, len(shown), len(show.state_names)))
        axes, rest = panels["cost"], np.delete(costs.numpy(), typical, 0)
        others = axes.plot(times[1:], rest.T, color=GREY, lw=0.6, alpha=0.45)
        first = axes.plot(times[1:], costs[typical].numpy(), color=COLOURS[0])
        legend(axes, {"this one": first[0], f"{len(others)} others": others[0]})
        scale_costs(axes, costs.numpy())
        title = task.cost_name + (" above its floor" if task.floor else "")
        axes.set(xlabel="time", title=title, xlim=(0, times[-1]))
        return png(figure)


def response_plot(show: Showcase) -> bytes:
    """`response`, with a panel for each record."""
    task, changes = show.task, response(show)
    sizes = changes.abs().amax((0, 1))
    moved = [column for column in _strongest(changes) if not sizes[column] < 1e-6 * sizes.max()]
    shown = {column: task.control_names[column] for column in moved}
    edges = task.delay + task.period * np.arange(changes.shape[1] + 1)
    # Nothing moves during the delay; the last value is repeated to close its step.
    rest = torch.zeros_like(changes[:, :1])
    steps, edges = torch.cat([rest, changes, changes[:, -1:]], 1), np.append(0.0, edges)
    with canvas(3.1) as figure:
        panels = figure.subplots(1, len(changes), sharey=True, squeeze=False)[0]
        for i, axes in enumerate(panels):
            handles = _lines(axes, edges, steps[i], shown, drawstyle="steps-post")
            if task.delay:
                handles["delay"] = axes.axvspan(0, task.delay, color="#eceff2", zorder=0)
            axes.set(xlabel="time since the sample", title=f"record {i + 1}")
            axes.margins(x=0.01)
        panels[0].set_ylabel("change of amplitude")
        peak = float(sizes.max())
        if changes.shape[1] > 1 and 0 < changes[:, 1:].abs().max() < peak / 5:
            # The first period dwarfs what the policy remembers.
            panels[0].set_yscale("symlog", linthresh=10 ** (math.floor(math.log10(peak)) - 1))
            panels[0].yaxis.set_major_formatter("{x:g}")
            panels[0].set_ylabel("change of amplitude (signed log scale)")
        legend(panels[-1], handles)
        return png(figure)
