"""Feedback that follows its measurement misses the target, and one constant term mends that."""

import math

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dbctrl.controllers.laws import state_agnostic
from dbctrl.model.operators import expectation, projector
from dbctrl.reproduce import examples
from dbctrl.reproduce.drawing import (
    BLUE,
    GREEN,
    RED,
    Number,
    Result,
    Settings,
    mean_and_error,
    second_half,
    slide,
)
from dbctrl.reproduce.examples import Example, continuous_loop, infidelity
from dbctrl.solvers.averages import average_states, stationary_state

_LAWS = {"published": False, "causal": True}
_CASES = (
    ("published", "simultaneous", BLUE),
    ("published", "causal", RED),
    ("causal", "causal", GREEN),
)


def _panel(
    axes: Axes, name: str, example: Example, duration: float, settings: Settings
) -> list[Number]:
    system, target, start = example
    count, seed, numbers = settings.size(3000, 30), settings.stream("ordering", name), []
    duration = duration / settings.size(1, 4)
    step = duration / settings.size(1000, 50)
    for which, ordering, colour in _CASES:
        law = state_agnostic(system, target, causal=_LAWS[which])
        times, kets = continuous_loop(example, law, ordering, count, seed, duration, step, 25)
        errors, exact = infidelity(kets, target), None
        mean, error = errors.mean(0), errors.std(0) / math.sqrt(count)
        marker, size = ("s", 10) if ordering == "simultaneous" else ("o", 6)
        face = "white" if ordering == "simultaneous" else colour
        label = f"{which} law, {ordering} ordering"
        axes.errorbar(
            times, mean, error, fmt=marker, ms=size, lw=1, c=colour, mfc=face, label=label
        )
        if ordering == "causal":
            average = 1 - expectation(projector(target), average_states(system, start, times, law))
            axes.plot(times, average, color=colour, lw=2)
            exact = float(second_half(average[None]))
        quantity = f"{name}, {label}: mean infidelity from t = {duration / 2:g} to {duration:g}"
        numbers.append(Number(quantity, *mean_and_error(second_half(errors)), exact=exact))
    axes.set(xlabel="time", yscale="log", xmargin=0.02)
    axes.set_title(f"{name.capitalize()}, {count:,} trajectories")
    return numbers


def _stationary(name: str, example: Example) -> list[Number]:
    numbers = []
    for efficiency in (1.0, 0.95, 0.7):
        system = example.system.transformed(efficiency=efficiency)
        for which, causal in _LAWS.items():
            rho = stationary_state(system, state_agnostic(system, example.target, causal))
            missed = max(0.0, 1 - float(expectation(projector(example.target), rho)))
            quantity = f"{name}, {which} law, η = {efficiency:g}: stationary infidelity"
            if efficiency == 1 and not causal:
                note = "The paper's ordering is simultaneous; this is the causal one."
                numbers.append(Number(quantity, missed, paper=0.0, note=note))
            else:
                numbers.append(Number(quantity, missed))
    return numbers


def draw(settings: Settings) -> Result:
    figure = slide("Real feedback lags its measurement; one constant term mends that")
    panels, numbers = figure.subplots(1, 2), []
    systems = {
        "one qubit": (examples.qubit(), 4.0),
        "two qubits": (examples.two_qubits(seed=settings.stream("start")), 10.0),
    }
    for axes, (name, (example, duration)) in zip(panels, systems.items(), strict=True):
        numbers += _panel(axes, name, example, duration, settings) + _stationary(name, example)
    panels[0].set_ylabel("mean infidelity at η = 1")
    exact = Line2D([], [], color="k", lw=2, label="exact average")
    keys = [*panels[0].get_legend_handles_labels()[0], exact]
    figure.legend(handles=keys, loc="outside lower center", ncols=2)
    return Result(figure, numbers)
