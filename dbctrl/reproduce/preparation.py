"""State-agnostic feedback prepares a qubit, and steers two qubits."""

import math

import torch
from torch import Tensor

from dbctrl.controllers.laws import state_agnostic
from dbctrl.geometry import stability
from dbctrl.loop.simulate import simulate
from dbctrl.model.operators import expectation, pauli, projector
from dbctrl.reproduce import examples
from dbctrl.reproduce.drawing import (
    BLUE,
    GREEN,
    GREY,
    RED,
    Number,
    Result,
    Settings,
    mean_and_error,
    second_half,
    slide,
)
from dbctrl.reproduce.examples import DURATION, PERIOD, Example, continuous_loop, infidelity

_SHOWN = 50  # trajectories, as in the paper
_DELAY = 0.8
_BATCH = 1000  # a run keeps every amplitude, which for all trajectories would take a gigabyte
_RARE = "A few rare trajectories rule this mean, so it changes from seed to seed."


def _paper_loop(
    example: Example, trajectories: int, seed: int, settings: Settings, saves: int
) -> tuple[Tensor, Tensor]:
    law, step = state_agnostic(example.system, example.target), PERIOD * settings.size(1, 4)
    return continuous_loop(example, law, "simultaneous", trajectories, seed, step=step, saves=saves)


def draw_qubit(settings: Settings) -> Result:
    example, count = examples.qubit(), settings.size(5000, 50)
    times, kets = _paper_loop(example, count, settings.stream("qubit"), settings, saves=200)
    errors = infidelity(kets, example.target)
    medians = errors.median(0).values

    figure = slide("A qubit is prepared from its record alone")
    left, right = figure.subplots(1, 2)
    for name, colour in zip("XYZ", (BLUE, RED, GREEN), strict=True):
        values = (kets.conj() * (kets @ pauli(name).T)).sum(-1).real
        left.plot(times, values[:_SHOWN].T, color=colour, lw=0.6, alpha=0.2)
        dashes = (3, 2) if name == "Y" else (1, 0)  # x and y end at the same value
        label = rf"$\langle\sigma_{name.lower()}\rangle$"
        left.plot(times, values.mean(0), color=colour, dashes=dashes, label=label, zorder=3)
        left.plot(
            DURATION, expectation(pauli(name), projector(example.target)), "k<", clip_on=False
        )
    left.plot([], [], "k<", label="target")
    left.set(xlabel="time", ylabel="Bloch coordinate", ylim=(-1.02, 1.02))
    left.set_title(f"{_SHOWN} trajectories, and the mean of {count:,}")
    left.legend(loc="lower right")

    rate = float(examples.qubit_decay_rate(*torch.full([2], math.pi / 4, dtype=torch.float64)))
    right.plot(times, errors[:_SHOWN].T, color=GREY, lw=0.6, alpha=0.25)
    right.plot(times, errors.mean(0), color=RED, label="mean")
    right.plot(times, medians, color=BLUE, label="median")
    right.plot(times, (-rate * times).exp(), "k:", lw=2, label=f"predicted rate, {rate:.2f}")
    for value, colour, name in ((1e-6, RED, "mean"), (1e-10, BLUE, "median")):
        right.plot(DURATION, value, "D", color=colour, ms=9, clip_on=False, label=f"paper's {name}")
    right.set(xlabel="time", ylabel="infidelity", yscale="log", ylim=(1e-18, 2))
    right.set_title("The infidelity falls exponentially")
    right.legend(loc="lower left")

    # From t = 4 nearly all trajectories are near the target; by t = 7 none has met rounding error.
    slopes = (errors[:, 100] / errors[:, 175]).log() / (times[175] - times[100])
    return Result(
        figure,
        [
            Number("mean infidelity at t = 8", *mean_and_error(errors[:, -1]), 1e-6, note=_RARE),
            Number("median infidelity at t = 8", float(medians[-1]), paper=1e-10),
            Number("decay rate of log infidelity", *mean_and_error(slopes), paper=rate, exact=rate),
        ],
    )


def _delayed_loop(example: Example, trajectories: int, seed: int, settings: Settings) -> Tensor:
    """The infidelity [trajectory, time] in the sampled loop, at 81 times."""
    system, target, start = example
    coarse, batches = settings.size(1, 5), []
    for first in range(0, trajectories, _BATCH):
        run = simulate(
            system,
            start,
            DURATION,
            PERIOD * coarse,
            min(_BATCH, trajectories - first),
            seed,
            [target],
            controller=state_agnostic(system, target),
            delay=_DELAY,
            substeps=settings.size(4, 1),
            save_every=10 // coarse,
            first_trajectory=first,
            solver="plain" if settings.quick else "kraus",
            progress=False,
        )
        batches.append(1 - run.expect[..., 0])
    return torch.cat(batches)


def draw_two_qubits(settings: Settings) -> Result:
    count, start_seed = settings.size(10_000, 40), settings.stream("start")
    example = examples.two_qubits(seed=start_seed)
    times, kets = _paper_loop(example, count, settings.stream("ideal"), settings, saves=80)
    ideal = infidelity(kets, example.target)
    curves = [(ideal, "ideal: η = 1, no delay", 1e-7, BLUE)]
    numbers = [
        Number("ideal: mean infidelity at t = 8", *mean_and_error(ideal[:, -1]), 1e-7, note=_RARE),
        Number("ideal: median infidelity at t = 8", float(ideal[:, -1].median())),
        Number("stability condition, worst case", float(stability(*example[:2]).worst_case)),
    ]
    for efficiency, paper, colour in ((0.95, 1e-3, GREEN), (0.7, 1e-2, RED)):
        lossy = examples.two_qubits(efficiency, seed=start_seed)
        errors = _delayed_loop(lossy, count, settings.stream(f"{efficiency}"), settings)
        name = f"η = {efficiency}, delay {_DELAY}"
        curves.append((errors, name, paper, colour))
        note = "The paper gives no equations for loss or delay; ours is the sampled loop."
        final, hold = mean_and_error(errors[:, -1]), mean_and_error(second_half(errors))
        numbers.append(Number(f"{name}: mean infidelity at t = 8", *final, paper, note=note))
        numbers.append(Number(f"{name}: mean infidelity from t = 4 to 8", *hold))

    figure = slide("Two qubits are steered to a partly entangled state")
    axes = figure.subplots()
    for errors, name, paper, colour in curves:
        mean, error = errors.mean(0), errors.std(0) / math.sqrt(count)
        axes.plot(times, mean, color=colour, label=name, ls="--" if colour == RED else "-")
        low = (mean - error).maximum(mean / 10)
        axes.fill_between(times, low, mean + error, color=colour, alpha=0.2, lw=0)
        axes.plot(DURATION, paper, "D", color=colour, ms=10, clip_on=False)
    axes.plot([], [], "D", color=GREY, ms=10, label="the paper's final values")
    axes.set(xlabel="time", ylabel="mean infidelity", yscale="log", ylim=(2e-8, 0.3))
    axes.set_title(f"α = 0.75, {count:,} trajectories a curve; bands are one standard error")
    axes.legend(loc="lower left")
    return Result(figure, numbers)
