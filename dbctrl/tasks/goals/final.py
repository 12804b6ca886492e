"""The goal of a low cost at the end of the run, whatever comes before."""

from collections.abc import Mapping
from typing import Any

from dbctrl.tasks.goals.base import Goal


class Final(Goal):
    judged = ("final",)
    meaning = "Final is the cost at the end of the run"
    has_deadline = True

    def weights(self, settings: Mapping[str, Any]) -> dict[str, float]:
        return {"hold": 0.0, "mean": 0.0, "final": 1.0}

    def noun(self, figure: str) -> str:
        return "final cost" if figure == "final" else figure
