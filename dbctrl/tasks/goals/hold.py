"""The goal of bringing the cost down soon, and of keeping it there."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from dbctrl.tasks.goals.base import Goal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WEIGHTS = {"hold": 1.0, "mean": 0.5, "final": 0.0}


class Hold(Goal):
    judged = ("hold", "mean")
    meaning = "Hold is the average over the second half of the run, and mean over all of it"
    has_deadline = False

    def weights(self, settings: Mapping[str, Any]) -> dict[str, float]:
        return {name: settings.get(f"{name}_weight", usual) for name, usual in _WEIGHTS.items()}

    def mark(self, axes: "Axes", duration: float) -> dict[str, Any]:
        return {"span of hold": axes.axvspan(duration / 2, duration, color="#f3f5f7", zorder=0)}
