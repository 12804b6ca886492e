"""The states that measured records imply, as a file of arrays and a picture."""

import io
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from dbctrl.inference.experiment import Experiment
from dbctrl.loop.run import Run
from dbctrl.model.operators import pauli
from dbctrl.reports.plots import COLOURS, canvas, legend, png, short
from dbctrl.tasks.task import Task

_MOST_LEVELS, _MOST_PANELS, _FAINT_TRAJECTORIES, _MOST_POINTS = 4, 6, 12, 4000


def default_observables(task: Task) -> dict[str, Tensor]:
    """A qubit's Bloch vector or the lowest levels' populations, and the task's objective."""
    d = task.system.dimension
    if d == 2:
        watched = {axis: pauli(axis) for axis in "XYZ"}
    else:
        levels = torch.eye(min(d, _MOST_LEVELS), d)
        watched = {f"population {level}": ket for level, ket in enumerate(levels)}
    if task.observable is not None:
        return watched | {"observable": task.observable}
    return watched if task.target is None else watched | {"fidelity": task.target}


def states_file(run: Run, observables: Mapping[str, Tensor]) -> bytes:
    """An NPZ file that `numpy.load` reads with no pickle."""
    fields = ("times", "states", "expect", "log_likelihood", "records", "predicted")
    arrays = {name: getattr(run, name).numpy() for name in fields}
    for name, found in run.posterior.items():
        parts = ("values", "weights", "mean", "deviation")
        arrays |= {f"{name}_{part}": getattr(found, part).numpy() for part in parts}
    buffer = io.BytesIO()
    np.savez(buffer, observables=np.array(list(observables)), **arrays)
    return buffer.getvalue()


def states_plot(run: Run, records: Experiment, observables: Mapping[str, Tensor]) -> bytes:
    """The first trajectory's integrated record and posteriors, then each observable."""
    names, stride = list(observables)[:_MOST_PANELS], len(run.times) // _MOST_POINTS + 1
    times, values = run.times[::stride].numpy(), run.expect[:, ::stride].real.numpy()
    rows = 1 + len(run.posterior) + len(names)
    with canvas(1.6 * rows) as figure:
        top, *panels = figure.subplots(rows, sharex=True)
        for name, found in run.posterior.items():
            axes, middle = panels.pop(0), found.mean[0, ::stride]
            density = found.weights[0, ::stride].T
            axes.pcolormesh(times, found.values, density / density.amax(0), cmap="Greys", vmax=2)
            legend(axes, {"mean": axes.plot(times, middle, color=COLOURS[0])[0]})
            axes.set_title(f"posterior of {short(name)} in the first trajectory")
        totals = run.records[0].cumsum(0).numpy()
        ends, handles = records.wait + records.dt * np.arange(1, len(totals) + 1), {}
        titles = records.channels or ("",) * totals.shape[1]
        for place, (name, colour) in enumerate(zip(titles, COLOURS, strict=False)):
            (line,) = top.plot(ends, totals[:, place], color=colour, lw=1)
            handles[short(name) or f"channel {place + 1}"] = line
        top.set_title("integrated record of the first trajectory")
        legend(top, handles)
        for axes, name, series in zip(panels, names, values.transpose(2, 0, 1), strict=False):
            handles = {
                "first trajectory": axes.plot(times, series[0], color=COLOURS[0], zorder=3)[0]
            }
            if len(series) > 1:
                faint = series[1:_FAINT_TRAJECTORIES].T
                handles["others"] = axes.plot(times, faint, color=COLOURS[0], lw=0.6, alpha=0.2)[0]
                mean = axes.plot(times, series.mean(0), color=COLOURS[1], zorder=4)[0]
                handles[f"mean of {len(series):,}"] = mean
            axes.set_title(short(name, 80))
            legend(axes, handles if axes is panels[0] else {})
        panels[-1].set_xlabel(f"time ({records.time_unit})" if records.time_unit else "time")
        return png(figure)
