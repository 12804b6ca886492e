"""Pictures of what a task's hidden parameters and chosen observables do under the policy."""

from typing import Any, cast

import torch
from matplotlib.axes import Axes
from torch import Tensor

from dbctrl.controllers.filter.bank import Bank, moments
from dbctrl.controllers.filter.learning import learned_sizes, learning_obstacle
from dbctrl.loop.observables import is_function
from dbctrl.reports.plots import COLOURS, GREY, canvas, legend, png, short
from dbctrl.reports.showcase import Showcase
from dbctrl.tasks.spec import chosen_observables

_TRAJECTORIES, _MOST_ROWS = 3, 4


def _band(axes: Axes, times: Tensor, middle: Tensor, width: Tensor, colour: str) -> None:
    axes.fill_between(times, middle - width, middle + width, color=colour, alpha=0.2, lw=0)


@torch.no_grad()
def posterior_plot(show: Showcase) -> bytes | None:
    """Each spread's true value beside its posterior, in the first few trajectories."""
    task, run = show.task, show.run
    if not (task.hidden and task.hidden.learned) or task.system.stops or learning_obstacle(task):
        return None
    bank = Bank(task, learned_sizes(task), show.substeps)
    given = (run.amplitudes[:_TRAJECTORIES], run.records[:_TRAJECTORIES])
    weights = bank.update(bank.begin(_TRAJECTORIES, torch.float64), *given)[1]
    names = [name for name, size in zip(bank.values, bank.sizes, strict=True) if size > 1]
    names, times = names[:_MOST_ROWS], run.times[1:]
    with canvas(0.6 + 2.4 * len(names)) as figure:
        rows = figure.subplots(len(names), _TRAJECTORIES, sharex=True, sharey="row", squeeze=False)
        for row, name in zip(rows, names, strict=True):
            means, variances = (x[..., 0] for x in moments(weights, bank.values[name][:, None]))
            for k, axes in enumerate(row):
                truth = axes.plot(times, run._values[name][k].expand(len(times)), c="#222222", lw=1)
                found = axes.plot(times, means[k], color=COLOURS[0])
                _band(axes, times, means[k], 2 * variances[k].sqrt(), COLOURS[0])
                axes.set(xlabel="time" if name == names[-1] else "", ylabel=short(name) * (not k))
            legend(row[-1], {"true": truth[0], "posterior": found[0]})
        return png(figure)


@torch.no_grad()
def observables_plot(show: Showcase) -> bytes | None:
    """Those under the task's key `observables`."""
    if not (chosen := chosen_observables(show.task)):
        return None
    run = show.task.rollout(
        show.controller,
        trajectories=len(show.run.expect),
        seed=show.seed,
        duration=float(show.run.times[-1]),
        substeps=show.substeps,
        dtype=torch.complex128,
        observables=cast(Any, list(chosen.values())),
        kets=show.task.prefers_kets and not any(map(is_function, chosen.values())),
    )
    with canvas(0.6 + 1.7 * len(chosen)) as figure:
        panels = figure.subplots(len(chosen), sharex=True, squeeze=False)[:, 0]
        for axes, name, values in zip(panels, chosen, run.expect.real.unbind(2)[1:], strict=True):
            each = axes.plot(run.times, values[:_TRAJECTORIES].T, color=GREY, lw=0.7)
            mean = axes.plot(run.times, values.mean(0), color=COLOURS[0], lw=2)
            _band(axes, run.times, values.mean(0), values.std(0), COLOURS[0])
            axes.set_title(short(name, 80))
        legend(panels[0], {"mean": mean[0], "single trajectories": each[0]})
        panels[-1].set_xlabel("time")
        return png(figure)
