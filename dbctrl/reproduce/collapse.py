"""Collapse as descent on the variance, feedback tilting its ends, and an oscillator's fate."""

import math
from typing import Any

import torch
from matplotlib.axes import Axes
from torch import Tensor

from dbctrl.controllers.laws import state_agnostic
from dbctrl.geometry import robertson_bound, variance_potential
from dbctrl.loop.simulate import simulate
from dbctrl.model.operators import annihilation, pauli, tensor
from dbctrl.model.system import Channel, System
from dbctrl.reproduce.drawing import (
    BLUE,
    GREEN,
    GREY,
    RED,
    Number,
    Result,
    Settings,
    mean_and_error,
    slide,
)
from dbctrl.reproduce.examples import Example, bloch_ket, continuous_loop, infidelity
from dbctrl.solvers.averages import average_states

_SHOWN = 40


def _measured(
    system: System, start: Tensor, end: float, dt: float, count: int, seed: int, every: int
) -> tuple[Tensor, Tensor]:
    """Times and kets with no feedback. These runs are too short to repay compiling a kernel."""
    options: dict[str, Any] = {"save_states": True, "solver": "plain", "progress": False}
    run = simulate(system, start, end, dt, count, seed, save_every=every, **options)
    assert run.states is not None
    return run.times, run.states


def _descent(descent: Axes, outcomes: Axes, settings: Settings) -> list[Number]:
    levels, chances = [-1.0, 0.0, 1.0], [0.2, 0.3, 0.5]
    system = System(torch.zeros(3, 3), [Channel(torch.tensor(levels).diag())])
    start, count = tensor([math.sqrt(chance) for chance in chances]), settings.size(10_000, 100)
    seed, dt = settings.stream("collapse"), 0.02 * settings.size(1, 5)
    times, kets = _measured(system, start, 12.0, dt, count, seed, every=5)
    variance = torch.cat([variance_potential(system, x)(x)[..., 0] for x in kets.split(500)])
    descent.plot(times, variance[:_SHOWN].T, color=BLUE, lw=0.7, alpha=0.3)
    descent.plot(times, variance.mean(0), color=BLUE, label=f"mean of {count:,}")
    descent.set(xlabel="time", ylabel="variance $V$", xlim=(0, 6), ylim=(0, 0.7))
    descent.set_title("Measuring a qutrit descends $V$ …")
    descent.legend(loc="upper right")

    ended = kets[:, -1].abs().argmax(1)
    numbers = [
        Number(
            f"share that ends at a = {level:g}", *mean_and_error((ended == k).double()), born, born
        )
        for k, (level, born) in enumerate(zip(levels, chances, strict=True))
    ]
    outcomes.bar(levels, [n.ours for n in numbers], 0.6, color=BLUE, label="trajectories")
    outcomes.plot(levels, chances, "_", color="k", ms=75, mew=3)
    outcomes.plot([], [], color="k", label="Born's rule")
    outcomes.set(xlabel="eigenvalue of $A$", ylabel="share", xticks=levels, ylim=(0, 0.68))
    outcomes.set(xlim=(-1.6, 1.6))
    outcomes.set_title("… to eigenstates, with Born's probabilities")
    outcomes.legend(loc="upper left", ncols=2, columnspacing=1)
    return [Number("mean variance at t = 12", *mean_and_error(variance[:, -1])), *numbers]


def _tilt(axes: Axes, settings: Settings) -> list[Number]:
    system, angle, end = System(torch.zeros(2, 2), [Channel(pauli("Z"))]), math.pi / 5, 6.0
    example = Example(system, bloch_ket(angle, 0), bloch_ket(math.pi / 2, 0))
    count, seed, dt = settings.size(2000, 40), settings.stream("tilt"), 0.01 * settings.size(1, 4)
    free = _measured(system, example.start, end, dt, _SHOWN, seed, every=2)
    law = state_agnostic(system, example.target)
    times, steered = continuous_loop(example, law, "simultaneous", count, seed, end, dt, 150)
    for moments, kets, colour, name in (
        (*free, GREY, "measurement alone"),
        (times, steered, RED, "with feedback"),
    ):
        heights = kets[:_SHOWN].abs().square() @ torch.tensor([1.0, -1.0], dtype=torch.float64)
        axes.plot(moments, heights.T, color=colour, lw=0.8, alpha=0.4)
        axes.plot([], [], color=colour, label=name)
    axes.plot(end, math.cos(angle), "k<", ms=9, clip_on=False, label="target")
    axes.plot(end, -math.cos(angle), "k<", ms=9, mfc="white", clip_on=False, label="its mirror")
    axes.set(xlabel="time", ylabel=r"$\langle\sigma_z\rangle$", ylim=(-1.05, 1.05))
    axes.set_title("Feedback tilts the fixed points of $A = \\sigma_z$")
    axes.legend(loc="center right", labelspacing=0.15, fontsize=13)
    # The equation and the start are both symmetric under z → −z, so the two ends share equally.
    ends = {"the target": example.target, "its mirror": bloch_ket(math.pi - angle, 0)}
    near = {name: infidelity(steered[:, -1], ket) < 0.01 for name, ket in ends.items()}
    return [
        Number(f"with feedback: share that ends at {name}", *mean_and_error(x.double()), exact=0.5)
        for name, x in near.items()
    ]


def _oscillator(axes: Axes, settings: Settings) -> list[Number]:
    photons, end = 10, 4.0
    levels = photons + 2  # one empty level keeps X² and P² exact
    system = System(torch.zeros(levels, levels), [Channel(annihilation(levels))])
    start, count = torch.eye(levels)[photons], settings.size(500, 10)
    seed, every = settings.stream("oscillator"), settings.size(20, 10)
    dt = 0.002 * settings.size(1, 10)
    times, kets = _measured(system, start, end, dt, count, seed, every)

    def over_bound(states: Tensor) -> Tensor:
        product, bound = robertson_bound(system, states)
        return (product / bound - 1)[..., 0]

    excess = torch.cat([over_bound(some) for some in kets.split(50)])
    unmonitored = over_bound(average_states(system, start, times))
    axes.plot(times, excess[:_SHOWN].T, color=GREEN, lw=0.7, alpha=0.3)
    axes.plot(times, unmonitored, "--", color=GREY, label="unmonitored")
    axes.plot(times, excess.median(0).values, color=GREEN, label="monitored, median")
    axes.set(xlabel="time", ylabel="excess over\nRobertson's bound", yscale="log", ylim=(1e-4, 1e3))
    axes.set_title(f"Under $C = X + iP$, |{photons}⟩ turns coherent")
    axes.legend(loc="lower left")
    quantity = "oscillator: median of Robertson's product over its bound, at t = 4"
    return [Number(quantity, 1 + float(excess[:, -1].median()), paper=1.0, note="1 is the limit.")]


def draw(settings: Settings) -> Result:
    figure = slide("Collapse is a gradient flow")
    (descent, outcomes), (tilt, oscillator) = figure.subplots(2, 2)
    numbers = _descent(descent, outcomes, settings) + _tilt(tilt, settings)
    return Result(figure, numbers + _oscillator(oscillator, settings))
