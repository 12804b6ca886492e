"""The goal of keeping any state of a logical qubit for as long as possible."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from dbctrl.formatting import printable
from dbctrl.loop.run import Run
from dbctrl.tasks.goals.base import Picture, Results, figure_text, figures_of
from dbctrl.tasks.goals.final import Final

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dbctrl.tasks.task import Task

_LOSS = 0.15  # of the lifetime, that a longer run may show


class Memory(Final):
    """1/lifetime is the mean of the rates at which λ_X, λ_Y and λ_Z decay in the second half."""

    meaning = (
        "Final is 1 − F at the end of the run, for the average fidelity F of the logical qubit. "
        "A longer lifetime is better"
    )
    has_deadline = False
    lasting = "lifetime"
    shown = ("lifetime", "gain")

    def observables(self, task: "Task") -> list[Tensor]:
        return list(task.correlations)

    def figures(self, task: "Task", run: Run, costs: Tensor) -> dict[str, Tensor]:
        found, means = figures_of(costs), run.expect[..., -3:].real
        for name, period in zip(("half", "end"), _window(task, costs.shape[1]), strict=True):
            found |= {f"{name}_{p}": means[:, period, k] for k, p in enumerate("XYZ")}
        return found

    def summary(self, task: "Task", values: Mapping[str, Tensor], periods: int) -> dict[str, Any]:
        first, last = _window(task, periods)
        time, rates = (last - first) * task.period, {}
        for p in "XYZ":  # each trajectory's share in the rate, to first order about the means
            before, after = values[f"half_{p}"], values[f"end_{p}"]
            change = (before.mean() / after.mean()).log() + before / before.mean()
            rates[f"lifetime_{p}"] = (change - after / after.mean()) / (time or math.nan)
        rates["lifetime"] = torch.stack([*rates.values()]).mean(0)
        found = {"fidelity": 1 - float(values["final"].mean())}
        for name, each in rates.items():
            rate, error = float(each.mean()), float(each.std()) / len(each) ** 0.5
            found[name] = math.inf if rate * time < 1e-12 else 1 / rate
            found[f"{name}_error"] = error * found[name] ** 2
        if task.break_even:
            found |= {f"gain{e}": found[f"lifetime{e}"] / task.break_even for e in ("", "_error")}
        return found

    def noun(self, figure: str) -> str:
        return "average infidelity" if figure == "final" else figure

    def keeps(self, usual: Results, long: Results, floor: float) -> bool:
        error = 2 * math.hypot(usual["lifetime_error"], long["lifetime_error"])
        return not usual["lifetime"] - long["lifetime"] > max(error, _LOSS * usual["lifetime"])

    def verdict(self, learned: Results, contest: list[str]) -> list[str]:
        fidelity = figure_text({"F": learned["fidelity"], "F_error": learned["final_error"]}, "F")
        each = ", ".join(f"{p} {_lifetime(learned, f'lifetime_{p}')}" for p in "XYZ")
        gain = ""
        if math.isfinite(learned.get("gain", math.nan)):
            gain = f", a gain of {figure_text(learned, 'gain')} over break-even"
        lifetime = f"Its lifetime is {_lifetime(learned, 'lifetime')} ({each}){gain}."
        return [
            contest[0],
            f"Its average fidelity at the end is {fidelity}.",
            lifetime,
            *contest[1:],
        ]

    def pictures(self, results: Results) -> dict[str, Picture]:
        def draw(axes: "Axes") -> None:
            rows, keys = results["controllers"], ("", "_X", "_Y", "_Z")
            for place, key in enumerate(keys):
                heights, errors = (
                    torch.tensor([row[f"lifetime{key}{e}"] for row in rows.values()])
                    .nan_to_num(0, 0)
                    .clamp(min=0)
                    for e in ("", "_error")
                )
                places = torch.arange(len(rows)) + 0.2 * place - 0.3
                axes.bar(places, heights, 0.18, yerr=2 * errors, label=key[1:] or "overall")
            gains = ((row["lifetime"], row.get("gain", math.nan)) for row in rows.values())
            for lifetime, gain in [pair for pair in gains if 0 < pair[1] < math.inf][:1]:
                axes.axhline(lifetime / gain, color="#222222", ls="--", lw=1, label="break-even")
            axes.set_xticks(range(len(rows)), [printable(name)[:20] for name in rows])
            axes.set(ylabel="lifetime", xlim=(-0.5, len(rows) - 0.5))
            axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1))

        note = "From the decay over the second half of the run. One that is not seen has no bar."
        return {"lifetimes": Picture("Lifetimes", note, draw)}


def _window(task: "Task", periods: int) -> tuple[int, int]:
    """The readings that begin and end the second half."""
    readings = periods // task.score_every
    return readings // 2 * task.score_every, readings * task.score_every


def _lifetime(row: Results, name: str) -> str:
    if math.isnan(row[name]):
        return "too short to measure"
    return figure_text(row, name) if row[f"{name}_error"] < row[name] else "too long to measure"
