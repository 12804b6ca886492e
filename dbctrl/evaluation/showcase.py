"""A close look at the policy: a few of its trajectories, and its response to one sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from dbctrl.dynamics.feedback import checked_controller, low_pass
from dbctrl.dynamics.run import Run
from dbctrl.evaluation.comparison import Comparison
from dbctrl.evaluation.plots import COLOURS, GREY, canvas, legend, png, scale_costs, short
from dbctrl.evaluation.scores import in_double, scoring_seed
from dbctrl.quantum.operators import pauli
from dbctrl.tasks.task import Task

_TRAJECTORIES = 8
_MOST_PERIODS = 2000
_MOST_LEVELS = 64
_MOST_LINES = 6
_MOST_CHANNELS = 4
_LAGS = 40


@dataclass(frozen=True, eq=False)
class Showcase:
    """The first trajectories of the scoring noise. `run.expect[..., 1:]` holds `state_names`."""

    task: Task
    controller: Any
    run: Run
    state_names: list[str]


@torch.no_grad()
def showcase(comparison: Comparison) -> Showcase:
    task, d = comparison.task, comparison.task.system.dimension
    controller = in_double(checked_controller(comparison.policy, task))
    if d == 2:
        watched = {f"⟨{axis}⟩": pauli(axis) for axis in "XYZ"}
    else:
        levels = torch.eye(d if d <= _MOST_LEVELS else 0)
        watched = {f"|{level}⟩": ket.diag() for level, ket in enumerate(levels)}
    run = task.rollout(
        controller,
        trajectories=_TRAJECTORIES,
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
    samples = torch.nn.functional.pad(samples, (0, 0, task.delay_periods + 1, 0))
    amplitudes, _ = show.controller(samples, show.controller.initial_state(len(samples)))
    amplitudes = amplitudes[:, kicked + task.delay_periods + 1 :].clamp(-task.limits, task.limits)
    means = amplitudes.unflatten(0, (len(kicks), batch)).mean(1)
    return means[1:] - means[0]


def _strongest(values: Tensor) -> list[int]:
    """The indices along the last axis with the most power, in their own order."""
    power = values.square().flatten(0, -2).sum(0).nan_to_num()
    return sorted(power.argsort(descending=True)[:_MOST_LINES].tolist())


def _lines(axes: Axes, times: Any, values: Tensor, names: dict[int, str], **style: Any) -> Any:
    """One line for each named column of `values` [time, column]; the handles by name."""
    return {
        short(name): axes.plot(times, values[:, column].numpy(), color=colour, **style)[0]
        for (column, name), colour in zip(names.items(), COLOURS, strict=False)
    }


def _selection(title: str, shown: int, total: int) -> str:
    return title if shown == total else f"{title}, the {shown} largest of {total}"


def trajectory_plot(show: Showcase) -> bytes:
    """The records, amplitudes and state of the first trajectory, and the cost of all of them."""
    task, run, times = show.task, show.run, show.run.times.numpy()
    records = run.records[0] / task.period
    panels = [
        ("records y/Δ", records, [f"record {i + 1}" for i in range(records.shape[1])]),
        ("amplitudes", run.amplitudes[0], task.control_names),
        (
            "Bloch vector" if task.system.dimension == 2 else "populations of the basis states",
            run.expect[0, 1:, 1:],
            show.state_names,
        ),
    ]
    panels = [panel for panel in panels if len(panel[2])]
    with canvas(1.85 * (len(panels) + 1) + 0.3) as figure:
        *upper, last = figure.subplots(len(panels) + 1, sharex=True)
        for axes, (title, values, names) in zip(upper, panels, strict=True):
            shown = {column: names[column] for column in _strongest(values)}
            state = names is show.state_names
            style: Any = {"lw": 1.3} if state else {"lw": 0.7, "drawstyle": "steps-pre"}
            legend(axes, _lines(axes, times[1:], values, shown, **style))
            axes.set_title(_selection(title, len(shown), len(names)))
        costs = (task.costs(run) - task.floor).numpy()
        others = last.plot(times[1:], costs[1:].T, color=GREY, lw=0.6, alpha=0.45)
        first = last.plot(times[1:], costs[0], color=COLOURS[0], lw=1.3)
        legend(last, {"this one": first[0], f"{len(others)} others": others[0]})
        scale_costs(last, costs)
        title = task.cost_name + (" above its floor" if task.floor else "")
        last.set(xlabel="time", title=title, xlim=(0, times[-1]))
        return png(figure)


def response_plot(show: Showcase) -> bytes:
    """`response`, with a panel for each record."""
    task, changes = show.task, response(show)
    shown = {column: task.control_names[column] for column in _strongest(changes)}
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
        legend(panels[-1], handles)
        return png(figure)
