"""The decision tree of a short task: what the policy does after each history of outcomes."""

from dataclasses import dataclass, field

import numpy as np
import torch
from matplotlib.axes import Axes

from dbctrl.detection.kinds import detections
from dbctrl.reports.plots import COLOURS, GREY, canvas, png, short
from dbctrl.reports.showcase import Showcase, measured
from dbctrl.tasks.task import Task

_MOST_PERIODS = 8
_MOST_LEAVES = 32
_MOST_CONTROLS, _A_LINE = 6, 3
_MOST_RUNS, _MOST_ENTRIES = 2048, 2**20  # the second counts entries of their states


@dataclass
class Branch:
    """The runs that share a history.

    Attributes:
        label: the sample that led here.
        share: of all runs.
        controls: those of the next period; none at the end of the run.
        cost: the mean of their final costs.
    """

    label: str
    share: float
    controls: list[float]
    cost: float
    branches: list["Branch"] = field(default_factory=list)

    @property
    def leaves(self) -> int:
        return sum(branch.leaves for branch in self.branches) or 1


def has_tree(task: Task) -> bool:
    kinds = {column.kind for column in detections(task.system, task.period)}
    return task.periods <= _MOST_PERIODS and bool(kinds) and "homodyne" not in kinds


@torch.no_grad()
def decision_tree(show: Showcase) -> Branch:
    """The most frequent histories in a sample of runs."""
    task = show.task
    runs = min(max(_MOST_ENTRIES // task.system.dimension**2, 64), _MOST_RUNS)
    run = task.rollout(
        show.controller,
        trajectories=runs,
        seed=show.seed,
        substeps=show.substeps,
        kets=task.prefers_kets,
    )
    records, amplitudes = run.records.round().long().numpy(), run.amplitudes.numpy()
    amplitudes = amplitudes * (abs(amplitudes) >= 1e-3 * abs(amplitudes).max((0, 1)))  # else noise
    costs, taken = task.costs(run)[:, -1].numpy(), measured(task, task.periods)
    histories, counts = np.unique(records, axis=0, return_counts=True)
    frequent = histories[np.argsort(-counts, kind="stable")[:_MOST_LEAVES]]

    def grown(label: str, period: int, members: np.ndarray, shown: np.ndarray) -> Branch:
        controls = amplitudes[members[0], period].tolist() if period < task.periods else []
        branch = Branch(label, len(members) / runs, controls, float(costs[members].mean()))
        for sample in np.unique(shown[:, period], axis=0) if period < task.periods else ():
            among = members[(records[members, period] == sample).all(1)]
            text = ",".join(map(str, sample[taken[period]]))
            branch.branches += [
                grown(text, period + 1, among, shown[(shown[:, period] == sample).all(1)])
            ]
        return branch

    return grown("", 0, np.arange(runs), frequent)


def _controls_text(controls: list[float]) -> str:
    texts = [f"{value + 0.0:.3g}" for value in controls[:_MOST_CONTROLS]]
    rows = [texts[start : start + _A_LINE] for start in range(0, len(texts), _A_LINE)]
    return "\n".join("  ".join(row) for row in rows).replace("-", "−")


def _draw(axes: Axes, branch: Branch, period: int, top: float) -> float:
    """Draws `branch` beside its leaves, which begin at the row `top`. Returns its own row."""
    row = top + (branch.leaves - 1) / 2
    for child in branch.branches:
        end, fork = _draw(axes, child, period + 1, top), period + 0.5
        line = [period, fork, fork, period + 1 - 0.3 * (not child.branches)], [row, row, end, end]
        axes.plot(*line, c=COLOURS[5], lw=0.6 + 7 * child.share, solid_joinstyle="round", zorder=1)
        disc = {"boxstyle": "circle,pad=0.12", "fc": "white", "ec": "none"}
        axes.text(fork, end, child.label, c=COLOURS[1], size=8, ha="center", va="center", bbox=disc)
        top += child.leaves
    if branch.branches:
        box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": GREY, "lw": 0.6}
        text = _controls_text(branch.controls)
        axes.text(period, row, text, size=7.5, ha="center", va="center", bbox=box)
    else:
        text = f"{branch.share:.1%}   {branch.cost:.2g}"
        axes.text(period - 0.25, row, text, size=8.5, va="center")
    return row


def tree_plot(root: Branch, task: Task) -> bytes:
    spacing = 0.34 if len(task.control_names) > _A_LINE else 0.22
    with canvas(1.1 + spacing * max(root.leaves, 4)) as figure:
        axes = figure.subplots()
        _draw(axes, root, 0, 0)
        names = ", ".join(short(name, 14) for name in task.control_names[:_MOST_CONTROLS])
        titles = [f"period {period}" for period in range(task.periods)]
        axes.set_xticks(range(task.periods + 1), [*titles, f"share, {short(task.cost_name, 12)}"])
        axes.set(xlim=(-0.5, task.periods + 0.6), ylim=(root.leaves - 0.3, -0.7), yticks=[])
        axes.set_title(f"controls in each box: {names}")
        axes.tick_params(length=0, labeltop=True, labelbottom=False)
        axes.spines[["left", "bottom"]].set_visible(False)
        axes.grid(False)
        return png(figure)
