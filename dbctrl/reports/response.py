"""How a policy answers one sample: a rise of a homodyne signal, or one click."""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dbctrl.detection.kinds import detections
from dbctrl.loop.controller import Controller
from dbctrl.loop.feedback import low_pass
from dbctrl.reports.plots import canvas, legend, png
from dbctrl.reports.showcase import Showcase, lines, strongest
from dbctrl.tasks.task import Task

_MOST_CHANNELS = 4
_LAGS = 40


def response_columns(task: Task) -> dict[int, float]:
    """The columns of the record that are shown, each with the size of its impulse."""
    columns = enumerate(detections(task.system, task.period))
    sizes = [(k, column.impulse) for k, column in columns if not column.is_index]
    return dict(sizes[:_MOST_CHANNELS])


@torch.no_grad()
def response(show: Showcase) -> Tensor:
    """The mean change of the amplitudes when one sample rises by a click or a standard deviation.

    The sample lies in the middle of the run, and the later samples are left as they were.
    The result is [channel, periods since the sample reached the policy, control].
    """
    task, records = show.task, show.run.records
    batch, periods, channels = records.shape
    middle = periods // 2
    sizes = response_columns(task)
    impulses = records.new_zeros(1 + len(sizes), channels)
    for row, (column, size) in enumerate(sizes.items(), 1):
        impulses[row, column] = size
    samples = records[:, : middle + _LAGS].repeat(len(impulses), 1, 1)
    samples[:, middle] += impulses.repeat_interleave(batch, 0)
    samples, _ = low_pass(samples, None, task.retention(task.detector_bandwidth))
    samples = pad(samples, (0, 0, task.delay_periods + 1, 0))
    memory = cast(Controller, show.controller).initial_state(len(samples))
    amplitudes, _ = show.controller(samples, memory)
    amplitudes = amplitudes[:, middle + task.delay_periods + 1 :].clamp(
        task.centres - task.limits, task.centres + task.limits
    )
    means = amplitudes.unflatten(0, (len(impulses), batch)).mean(1)
    return means[1:] - means[0]


def response_plot(show: Showcase) -> bytes:
    """`response`, with a panel for each record."""
    task, changes = show.task, response(show)
    sizes = changes.abs().amax((0, 1))
    moved = [column for column in strongest(changes) if not sizes[column] < 1e-6 * sizes.max()]
    shown = {column: task.control_names[column] for column in moved}
    edges = task.delay + task.period * np.arange(changes.shape[1] + 1)
    # Nothing moves during the delay; the last value is repeated to close its step.
    rest = torch.zeros_like(changes[:, :1])
    steps, edges = torch.cat([rest, changes, changes[:, -1:]], 1), np.append(0.0, edges)
    with canvas(3.1) as figure:
        panels = figure.subplots(1, len(changes), sharey=True, squeeze=False)[0]
        for i, (column, axes) in enumerate(zip(response_columns(task), panels, strict=True)):
            handles = lines(axes, edges, steps[i], shown, drawstyle="steps-post")
            if task.delay:
                handles["delay"] = axes.axvspan(0, task.delay, color="#eceff2", zorder=0)
            axes.set(xlabel="time since the sample", title=f"record {column + 1}")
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
