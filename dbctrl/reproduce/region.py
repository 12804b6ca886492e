"""Which targets of the qubit are stable: the paper's formula against measured exponents."""

import math
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from torch import Tensor

from dbctrl.geometry import lyapunov_exponent
from dbctrl.model.types import Reals
from dbctrl.reproduce import examples
from dbctrl.reproduce.drawing import BLUE, GREY, RED, Number, Result, Settings, slide

_VIEW = math.radians(72), math.radians(55)  # the polar angle and the azimuth of the eye
_COLOURS = "RdBu_r"


def _unit_vectors(theta: Reals, phi: Reals) -> Reals:
    return torch.stack([theta.sin() * phi.cos(), theta.sin() * phi.sin(), theta.cos()], -1)


def _frame() -> Tensor:
    """The page's right and up, and the direction of the eye, as rows."""
    theta, phi = _VIEW
    angles = [[math.pi / 2, theta - math.pi / 2, theta], [phi + math.pi / 2, phi, phi]]
    return _unit_vectors(*torch.tensor(angles, dtype=torch.float64))


def _sphere(axes: Axes, pumping: float, points: Reals, measured: Reals) -> ScalarMappable:
    """The half of the Bloch sphere that faces the eye; the far half mirrors it in x and y."""
    radius, azimuth = torch.meshgrid(
        torch.linspace(0, math.pi / 2, 90, dtype=torch.float64),
        torch.linspace(0, 2 * math.pi, 241, dtype=torch.float64),
        indexing="ij",
    )
    page = _unit_vectors(radius, azimuth)
    x, y, z = (page @ _frame()).unbind(-1)
    formula = -examples.qubit_decay_rate(z.clamp(-1, 1).acos(), y.atan2(x), pumping)
    limit = float(formula.abs().max())
    scale = ScalarMappable(Normalize(-limit, limit), _COLOURS)
    paint: dict[str, Any] = {"norm": scale.norm, "cmap": _COLOURS}
    grid = [values.numpy() for values in (page[..., 0], page[..., 1], formula)]
    axes.pcolormesh(*grid, shading="gouraud", rasterized=True, **paint)
    axes.contour(*grid, [0], colors="k", linewidths=2.5)
    axes.plot(azimuth[0].cos(), azimuth[0].sin(), color=GREY, lw=1.5)

    circle = azimuth[0] + _VIEW[1] + math.pi
    equator = _unit_vectors(torch.full_like(circle, math.pi / 2), circle) @ _frame().T
    axes.plot(*equator[equator[:, 2] > 0, :2].T, color=GREY, lw=1, ls="--")
    projected = points @ _frame().T
    near = projected[:, 2] > 0.25
    across, upward = projected[near, :2].T.numpy()
    axes.scatter(across, upward, 75, measured[near].numpy(), edgecolors="k", lw=0.7, **paint)
    for name, (right, up, _) in zip(("+x", "+y", "|0⟩"), _frame().T.tolist(), strict=True):
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.85}
        axes.text(right, up, name, ha="center", va="center", size=13, bbox=box)
    axes.set(aspect="equal", xlim=(-1.05, 1.05), ylim=(-1.05, 1.05))
    axes.set_axis_off()
    return scale


def draw(settings: Settings) -> Result:
    figure = slide("Where on the Bloch sphere the feedback is stable", height=5.8)
    columns = figure.add_gridspec(1, 2, width_ratios=[2, 1.1])
    left, right = figure.add_subfigure(columns[0]), figure.add_subfigure(columns[1])
    spheres, comparison = left.subplots(1, 2), right.subplots()
    index = torch.arange(settings.size(160, 12), dtype=torch.float64)
    theta = (1 - (2 * index + 1) / len(index)).acos()  # a Fibonacci lattice
    phi = index * math.pi * (3 - math.sqrt(5))
    targets = torch.stack([(theta / 2).cos() + 0j, (1j * phi).exp() * (theta / 2).sin()], -1)

    numbers = []
    cases = [(0.0, "γ₋ = 1, γ₊ = 0", RED), (4.0, "γ₋ = 1, γ₊ = 4", BLUE)]
    for axes, (pumping, name, colour) in zip(spheres, cases, strict=True):
        system, seed = examples.qubit(pumping=pumping).system, settings.stream("region", name)
        duration, count = settings.size(25, 2), settings.size(32, 16)
        measured, error = lyapunov_exponent(system, targets, duration, 0.025, count, seed)
        formula = -examples.qubit_decay_rate(theta, phi, pumping)
        scale = _sphere(axes, pumping, _unit_vectors(theta, phi), measured)
        left.colorbar(scale, ax=axes, location="bottom", shrink=0.85, label="Lyapunov exponent")
        axes.set_title(name, loc="center")
        comparison.errorbar(
            formula, measured, error, fmt="o", ms=4, lw=1, c=colour, label=name, zorder=9 - pumping
        )
        agree = float((measured.sign() == formula.sign()).double().mean())
        gap = measured - formula
        numbers += [
            Number(f"{name}: share of targets stable or not as the formula says", agree, paper=1.0),
            Number(
                f"{name}: mean of measured exponent minus formula",
                float(gap.mean()),
                float(error.norm()) / len(error),
                paper=0.0,
            ),
            Number(
                f"{name}: share of targets that are stable",
                float((measured < 0).double().mean()),
                paper=float((formula < 0).double().mean()),
            ),
        ]
    comparison.axline((0, 0), slope=1, color="k", lw=1)
    comparison.set(xlabel="formula", ylabel="measured exponent", xmargin=0.05)
    comparison.legend(loc="upper left", handletextpad=0.1)
    caption = (
        "Surface: the formula. Discs: measured, in the same colours. Blue is stable, red is not."
    )
    figure.supxlabel(caption, size=15, color=GREY)
    return Result(figure, numbers)
