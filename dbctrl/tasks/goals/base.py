"""What a goal tells training, scoring and reports. They never ask which goal it is."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from jaxtyping import Float
from torch import Tensor

from dbctrl.loop.run import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dbctrl.tasks.task import Task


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
    """Where a method takes `results`, those are the contents of results.json.

    Attributes:
        judged: the figures that decide between controllers, the decisive one first.
        meaning: a sentence on those figures, for the tables.
        has_deadline: the task ends at its duration, so every run lasts just that long. If not, the
            decisive figure has to last, and is also taken on a longer run.
    """

    judged: ClassVar[tuple[str, ...]]
    meaning: ClassVar[str]
    has_deadline: ClassVar[bool]

    def costs(self, task: "Task", run: Run) -> Float[Tensor, "trajectory period"]:
        """At the end of each period. Their mean must have an unbiased gradient."""
        return task.costs(run)

    def figures(
        self, task: "Task", run: Run, costs: Float[Tensor, "trajectory period"]
    ) -> dict[str, Tensor]:
        """Each trajectory's value of all that a score averages."""
        return figures_of(costs)

    def weights(self, settings: Mapping[str, Any]) -> dict[str, float]:
        """Those of hold, mean and final in the loss, given the training settings."""
        raise NotImplementedError

    def noun(self, figure: str) -> str:
        """The figure's name in a sentence."""
        return figure

    def verdict(self, results: Mapping[str, Any], contest: list[str]) -> list[str]:
        """Given the sentences on who wins by the judged figures."""
        return contest

    def mark(self, axes: "Axes", duration: float) -> dict[str, Any]:
        """Draw on the plot of the cost over time, and return new entries for its legend."""
        return {}

    def pictures(self, results: Mapping[str, Any]) -> dict[str, Picture]:
        """Those that only this goal has, by the names of their files."""
        return {}
