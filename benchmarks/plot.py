"""The picture of the solvers' costs."""

from pathlib import Path

from matplotlib.figure import Figure

_COLOURS = {"dbctrl": "#0072B2", "dynamiqs": "#E69F00", "QuTiP": "#009E73", "torchsde": "#CC79A7"}


def draw(costs: dict[str, dict[str, float]], path: Path) -> None:
    """`costs` has each library's µs a trajectory-step, by case."""
    figure = Figure((7.5, 5), layout="constrained")
    axes, names = figure.subplots(), list(costs)
    for (library, colour), marker in zip(_COLOURS.items(), "osD^", strict=True):
        rows = [row for row, name in enumerate(names) if library in costs[name]]
        values = [costs[names[row]][library] for row in rows]
        axes.plot(values, rows, marker, color=colour, label=library)
    axes.set(xscale="log", xlabel="µs for one step of one trajectory (less is faster)")
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    axes.grid(alpha=0.25)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
