"""The goal of a low cost wherever the controller ends the run, with a price on time.

Stopping changes nothing that came before it, so training runs every trajectory to its end. The
other controls descend Σ_k P(stop at k) × cost_k, where P is a steep logistic function of the
command. That sum is flat in a command that is sure and wrong. So each command is trained as a
classifier instead, whose logistic loss weighs each case by what stopping there would have gained.
Its optimum stops just where the expected gain is positive.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad, softplus

from dbctrl.formatting import printable
from dbctrl.loop.run import Run
from dbctrl.tasks.goals.base import Picture, Results, figure_text, figures_of
from dbctrl.tasks.goals.final import Final

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dbctrl.tasks.task import Task

_STEEPNESS = 12.0  # a command at an end of its range then errs once in 10⁵ times
_UNREACHED = 0.05  # the weight of a place after the stop, which a better policy may yet come to
_BINS = 60


class Stopping(Final):
    meaning = "Final is the error where a trajectory ends, plus the price of its time"
    shown = ("error", "time")

    def costs(self, task: "Task", run: Run) -> Float[Tensor, "trajectory period"]:
        """Of a run that has only watched its stops, as if it had obeyed them."""
        if run._at_stops is None:
            return task.costs(run)
        costs, commands = task.stop_costs(run)
        running = task.costs(run._pathwise or run)
        hard = _ended(costs, (commands > 0).to(costs), running).detach()
        if not (costs.requires_grad or commands.requires_grad):
            return hard
        logits, stops = _STEEPNESS * commands, costs.shape[1] // running.shape[1]
        chances = logits.detach().sigmoid()
        with torch.no_grad():
            alive, ahead = _survival(chances), _ahead(costs, chances, running[:, -1])
            gains = ahead[:, 1:] - costs  # from stopping
            begun, left = alive[:, :-1:stops], ahead[:, :-1:stops]
            usual = (begun * left).sum(0) / begun.sum(0).clamp(min=1e-30)
        regret = (alive[:, :-1] + _UNREACHED) * gains.abs() * softplus(-gains.sign() * logits)
        soft = _ended(costs, chances, running) + regret.sum(1, keepdim=True)
        if run._draws is not None:
            soft = soft + (begun * (left - usual) * run._draws[:, 1:]).sum(1, keepdim=True)
        return hard + (soft - soft.detach())

    def figures(self, task: "Task", run: Run, costs: Tensor) -> dict[str, Tensor]:
        assert run.stop_times is not None
        times = run.stop_times.clamp(max=run.times[-1]).to(costs)
        return figures_of(costs) | {"error": costs[:, -1] - task.time_cost * times, "time": times}

    def summary(self, task: "Task", values: Mapping[str, Tensor], periods: int) -> dict[str, Any]:
        """The share of trajectories that end in each of some equal spans of time."""
        width = -(-periods // _BINS)
        places = (values["time"].nan_to_num() / task.period + 1e-6).long() // width
        counts = places.bincount(minlength=periods // width + 1)
        return {"time_shares": (counts / len(places)).tolist(), "time_span": width * task.period}

    def verdict(self, learned: Results, contest: list[str]) -> list[str]:
        error, time = (figure_text(learned, name) for name in self.shown)
        return [*contest, f"It leaves an error of {error}, after a mean time of {time}."]

    def pictures(self, results: Results) -> dict[str, Picture]:
        def draw(axes: "Axes") -> None:
            for k, (name, row) in enumerate(results["controllers"].items()):
                edges = torch.arange(len(row["time_shares"]) + 1) * row["time_span"]
                label = f" {printable(name)[:32]}"
                axes.stairs(row["time_shares"], edges, label=label, fill=not k, alpha=0.7, lw=1.4)
            axes.set(xlabel="time at the stop", ylabel="share of trajectories")
            axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1))

        note = "Those that never stop count at the end of the run."
        found = {"times": Picture("When trajectories stop", note, draw)}
        points = [point["controllers"] for point in results.get("sweep", ())]
        return found | self.across(points)

    def across(self, points: Sequence[Results]) -> dict[str, Picture]:
        def draw(axes: "Axes") -> None:
            for name in dict.fromkeys(name for rows in points for name in rows):
                own = sorted((r[name] for r in points if name in r), key=lambda row: row["time"])
                time, error, spread = (
                    torch.tensor([row[key] for row in own])
                    for key in ("time", "error", "error_error")
                )
                axes.errorbar(time, error, 2 * spread, fmt="o-", label=f" {printable(name)[:32]}")
            axes.set(xlabel="mean time", ylabel="error", yscale="log")
            axes.margins(x=0.05)
            axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1))

        note = "A higher price on time gives an earlier stop, and a larger error."
        return {"tradeoff": Picture("Error against time", note, draw)} if len(points) > 1 else {}


def _survival(chances: Float[Tensor, "trajectory place"]) -> Tensor:
    """The chance of running up to each place, and beyond the last."""
    return pad((1 - chances).cumprod(1), (1, 0), value=1.0)


def _ended(
    costs: Float[Tensor, "trajectory place"],
    chances: Float[Tensor, "trajectory place"],
    running: Float[Tensor, "trajectory period"],
) -> Float[Tensor, "trajectory period"]:
    alive, stops = _survival(chances), costs.shape[1] // running.shape[1]
    paid = (alive[:, :-1] * chances * costs).cumsum(1)
    return paid[:, stops - 1 :: stops] + alive[:, stops::stops] * running


def _ahead(costs: Tensor, chances: Tensor, last: Float[Tensor, " trajectory"]) -> Tensor:
    """The expected cost of a trajectory that has come up to each place, and beyond the last."""
    values = [last]
    for cost, chance in zip(costs.T.flip(0), chances.T.flip(0), strict=True):
        values.append(values[-1].lerp(cost, chance))
    return torch.stack(values[::-1], 1)
