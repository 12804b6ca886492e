"""The goal of knowing a parameter well at the end of the run."""

import math
from typing import TYPE_CHECKING

import numpy as np

from dbctrl.formatting import estimate, printable
from dbctrl.tasks.goals.base import Picture, Results
from dbctrl.tasks.goals.final import Final

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Estimate(Final):
    meaning = "Final is the variance given the whole record: the best estimate's mean squared error"

    def noun(self, figure: str) -> str:
        return "posterior variance" if figure == "final" else figure

    def verdict(self, learned: Results, contest: list[str]) -> list[str]:
        root = math.sqrt(max(learned["final"], 1e-300))
        error = estimate(root, learned["final_error"] / (2 * root))
        return [*contest, f"The root mean square error of its estimate is {error}."]

    def pictures(self, results: Results) -> dict[str, Picture]:
        def draw(axes: "Axes") -> None:
            shots = np.array(results["times"]) / results["task"]["period"]
            for k, (name, row) in enumerate(results["controllers"].items()):
                label, errors = (
                    f" {printable(name)[:32]}",
                    np.sqrt(np.maximum(row["curve"], 1e-300)),
                )
                axes.loglog(shots, errors, ".-", lw=1.4 if k else 2.2, label=label)
            axes.set(xlabel="shots or samples", ylabel="root mean square error")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(lambda x, _: f"{x:g}" * (f"{x:e}"[0] in "25"))
            axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1))

        note = "Repeating one shot would in the end give a slope of −½."
        return {"shots": Picture("Error against the number of shots", note, draw)}
