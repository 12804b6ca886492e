"""Ground-state feedback on the Heisenberg chain."""

import torch
from matplotlib.lines import Line2D

from dbctrl.geometry import ground_state_flow, ground_state_kicks, heisenberg_chain, singlet_pairs
from dbctrl.reproduce.drawing import (
    BLUE,
    GREEN,
    GREY,
    PINK,
    RED,
    Number,
    Result,
    Settings,
    mean_and_error,
    slide,
)

RATE, SHIFT, DURATION, STEPS = 0.4, 18.0, 2.0, 300
_FLOOR = 1e-16


def draw(settings: Settings) -> Result:
    figure = slide("Measuring the energy, with feedback, cools a Heisenberg chain")
    axes, numbers = figure.subplots(), []
    times = torch.arange(STEPS + 1, dtype=torch.float64) * DURATION / STEPS
    early = STEPS // 20
    for qubits, colour in zip((4, 6, 8, 10), (BLUE, RED, GREEN, PINK), strict=True):
        if qubits > settings.size(10, 4):
            break
        problem = heisenberg_chain(qubits), singlet_pairs(qubits), times, RATE, SHIFT
        exact = ground_state_flow(*problem).energy_error
        ours = ground_state_flow(*problem, method="integrated").energy_error
        axes.plot(times, exact.clamp(min=_FLOOR**2), color=colour, label=f"$n$ = {qubits}")
        spacing = max(1, int((exact > _FLOOR).sum()) // 15)
        axes.plot(times[::spacing], ours[::spacing], "o", color=colour, mfc="white", mew=2, ms=7)
        numbers += [
            Number(
                f"n = {qubits}: energy error at t = 0.1",
                float(ours[early]),
                exact=float(exact[early]),
            ),
            Number(
                f"n = {qubits}: energy error at t = 2",
                float(ours[-1]),
                paper="machine precision",
                exact=float(exact[-1]),
                note="Values below 1e-26 are rounding error.",
            ),
        ]
    keys = [
        Line2D([], [], color=GREY, label="closed form"),
        Line2D([], [], color=GREY, ls="", marker="o", mfc="white", mew=2, label="integrated flow"),
    ]
    axes.legend(handles=[*axes.get_legend_handles_labels()[0], *keys], loc="upper right")
    axes.set(xlabel="time", ylabel=r"energy error  $\langle H_0\rangle - E_0$", yscale="log")
    axes.set(xlim=(0, DURATION), ylim=(_FLOOR, 10))
    return Result(figure, numbers + _kicks(settings))


def _kicks(settings: Settings) -> list[Number]:
    """The flow made of measurements and kicks, with ρ taken at three moments of each step."""
    chain, start, end = heisenberg_chain(4), singlet_pairs(4), 0.02
    exact = float(ground_state_flow(chain, start, [end], RATE, SHIFT).energy_error)
    fine, numbers = end / settings.size(1000, 50), []
    cases = [("before", fine), ("midpoint", fine), ("after", fine), ("midpoint", DURATION / STEPS)]
    for moment, dt in cases:
        count, seed = settings.size(500, 20), settings.stream("kicks")
        run = ground_state_kicks(
            chain, start, end, dt, RATE, SHIFT, count, seed, kick_state=moment, save_every=1000
        )
        quantity = f"n = 4: energy error at t = 0.02 from kicks, {moment} state, step {dt:.2g}"
        numbers.append(Number(quantity, *mean_and_error(run.energy_error[:, -1]), exact=exact))
    return numbers
