"""What a goal tells training, scoring and reports. They never ask which goal it is."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from jaxtyping import Float
from torch import Tensor

from dbctrl.formatting import estimate
from dbctrl.loop.run import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dbctrl.tasks.task import Task

Results = Mapping[str, Any]  # results.json, or a part of it

_DRIFT = 0.15  # the rise of a figure, above the floor, that a longer run may show


def figure_text(row: Results, figure: str, sign: str = "") -> str:
    return estimate(row[figure], row.get(f"{figure}_error", 0.0), sign)


def figures_of(
    costs: Float[Tensor, "*leading period"], hold_from: float = 0.5
) -> dict[str, Tensor]:
    """The mean cost over each window of the run."""
    periods = costs.shape[-1]
    starts = {"hold": int(hold_from * periods), "mean": 0, "last_third": 2 * periods // 3}
    return {name: costs[..., k:].mean(-1) for name, k in (starts | {"final": -1}).items()}


class Picture(NamedTuple):
    """A section of the report."""

    title: str
    note: str
    draw: Callable[["Axes"], object]


class Goal:
    """

    Attributes:
        judged: the figures that decide between controllers, the decisive one first.
        meaning: a sentence on those figures, for the tables.
        has_deadline: the task ends at its duration, so every run lasts just that long. If not, the
            `lasting` figure is also taken on a longer run.
        shown: further figures for the tables, where a row has them.
    """

    judged: ClassVar[tuple[str, ...]]
    meaning: ClassVar[str]
    has_deadline: ClassVar[bool]
    lasting: ClassVar[str] = "hold"
    shown: ClassVar[tuple[str, ...]] = ()

    def observables(self, task: "Task") -> list[Tensor]:
        """Those that `figures` needs, which come last in its run."""
        return []

    def costs(self, task: "Task", run: Run) -> Float[Tensor, "trajectory period"]:
        """At the end of each period. Their mean must have an unbiased gradient."""
        return task.costs(run)

    def figures(
        self, task: "Task", run: Run, costs: Float[Tensor, "trajectory period"]
    ) -> dict[str, Tensor]:
        """Each trajectory's value of all that a score averages."""
        return figures_of(costs)

    def summary(self, task: "Task", values: Mapping[str, Tensor], periods: int) -> dict[str, Any]:
        """What is no mean over trajectories, from all their `figures`."""
        return {}

    def keeps(self, usual: Results, long: Results, floor: float) -> bool:
        """Whether a controller's `lasting` figure is as good on the longer run."""
        name = self.lasting
        error = math.hypot(long[f"{name}_error"], usual[f"{name}_error"])
        return bool(
            long[name] - usual[name] <= max(2 * error, _DRIFT * (usual[name] - floor), 1e-12)
        )

    def weights(self, settings: Mapping[str, Any]) -> dict[str, float]:
        """Those of hold, mean and final in the loss, given the training settings."""
        raise NotImplementedError

    def noun(self, figure: str) -> str:
        """The figure's name in a sentence."""
        return figure

    def verdict(self, learned: Results, contest: list[str]) -> list[str]:
        """Given the policy's row, and the sentences on who wins by the judged figures."""
        return contest

    def mark(self, axes: "Axes", duration: float) -> dict[str, Any]:
        """Draw on the plot of the cost over time, and return new entries for its legend."""
        return {}

    def pictures(self, results: Results) -> dict[str, Picture]:
        """Those that only this goal has, by the names of their files."""
        return {}

    def across(self, points: Sequence[Results]) -> dict[str, Picture]:
        """Those of several runs or settings, given the section "controllers" of each."""
        return {}
