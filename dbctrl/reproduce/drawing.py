"""What every figure shares: its settings, its style, and the numbers that it reports."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from matplotlib.figure import Figure
from torch import Tensor

from dbctrl.solvers.noise import derive_seed

if TYPE_CHECKING:
    from matplotlib.typing import RcKeyType

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, RED, GREEN, PINK, GREY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#70757d"
STYLE: "dict[RcKeyType, Any]" = {
    "font.size": 16,
    "figure.titlesize": 20,
    "axes.titlesize": 16,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "grid.color": "#e9ebee",
    "legend.edgecolor": "none",
    "legend.framealpha": 0.9,
    "legend.fontsize": 14,
    "lines.linewidth": 2.5,
    "text.usetex": False,
    "text.parse_math": True,
    "pdf.fonttype": 42,
}


class Settings(NamedTuple):
    seed: int
    quick: bool

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def stream(self, *labels: str | int) -> int:
        """A seed for one part of one figure."""
        return derive_seed(self.seed, "reproduce", *labels)


class Number(NamedTuple):
    """One of our results, beside the paper's value or an exact one where there is such."""

    quantity: str
    ours: float
    error: float | None = None
    paper: float | str | None = None
    exact: float | None = None
    note: str = ""


class Result(NamedTuple):
    figure: Figure
    numbers: list[Number]


def slide(title: str, height: float = 7.2) -> Figure:
    """A figure as wide as a 16:9 slide, made without pyplot and so without a screen."""
    figure = Figure(figsize=(12.8, height))
    margin = 0.1  # inches
    figure.set_layout_engine("constrained", w_pad=margin, h_pad=margin)
    figure.suptitle(title, x=0.01, ha="left", weight="bold")
    return figure


def mean_and_error(samples: Tensor) -> tuple[float, float]:
    """The mean of one value a trajectory, and its standard error."""
    return float(samples.mean()), float(samples.std()) / math.sqrt(len(samples))


def second_half(curves: Tensor) -> Tensor:
    """Each trajectory's mean over the second half of the saved times."""
    return curves[:, (curves.shape[1] + 1) // 2 :].mean(1)
