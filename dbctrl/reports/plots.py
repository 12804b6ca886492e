"""The pictures of a run. Each function returns the bytes of a PNG file."""

import contextlib
import io
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.typing import ArrayLike

from dbctrl.evaluation.tables import OUTSIDE
from dbctrl.evaluation.verdict import baseline_rows, goal_of, judged
from dbctrl.formatting import printable
from dbctrl.storage.results import LEARNED
from dbctrl.tasks.goals.base import Picture

if TYPE_CHECKING:
    from matplotlib.typing import RcKeyType

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c6d31")
GREY = "#8a9099"
_KNOWN = (
    LEARNED,
    "published",
    "causal",
    "linear",
    "constant",
    "filter",
    "ground_filter",
    "linear_filter",
)
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE: "dict[RcKeyType, Any]" = {
    "text.parse_math": False,  # names are text, dollar signs included
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.limits": (-3, 5),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS),
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "grid.color": "#e9ebee",
    "font.size": 10,
    "legend.frameon": False,
    "legend.fontsize": 9.5,
    "lines.linewidth": 1.4,
}


@contextlib.contextmanager
def canvas(height: float) -> Iterator[Figure]:
    """A figure in the project's style, made without pyplot and so without a screen."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield Figure(figsize=(10, height), layout="constrained")


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    return buffer.getvalue()


def short(name: str | float | None, length: int = 32) -> str:
    """A user's name, cut so that it leaves room for the plot."""
    text = printable(str(name))
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def legend(axes: Axes, handles: Mapping[str, Artist]) -> None:
    if handles:  # the space keeps matplotlib from dropping a name that starts with "_"
        labels = [f" {label}" for label in handles]
        axes.legend(list(handles.values()), labels, loc="upper left", bbox_to_anchor=(1.01, 1))


def colours_of(names: Sequence[str]) -> dict[str, str]:
    """The built-in controllers keep their colours from plot to plot."""
    fixed = {"none": GREY} | dict(zip(_KNOWN, COLOURS, strict=False))
    free = [colour for colour in COLOURS if colour not in map(fixed.get, names)] or [GREY]
    others = [name for name in names if name not in fixed]
    return fixed | {name: free[i % len(free)] for i, name in enumerate(others)}


def cost_label(task: Mapping[str, Any]) -> str:
    name = short(task["cost_name"])
    return f"{name} above its floor of {task['floor']:.5g}" if task["floor"] else name


def scale_costs(axes: Axes, values: ArrayLike) -> None:
    """Fit the vertical axis to `values`, logarithmically if they span more than a factor of 5."""
    costs = np.asarray(values, dtype=float)
    costs = costs[np.isfinite(costs) & (costs > 0)]
    if not len(costs) or costs.max() < 5 * costs.min():
        return
    low, high = max(costs.min(), 1e-16 * costs.max()), costs.max()
    margin = (high / low) ** 0.06
    axes.set_yscale("log")
    axes.set_ylim(low / margin, high * margin)
    if high / low < 500:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    decimal = low >= 1e-4 and high < 1e4
    axes.yaxis.set_major_formatter("{x:g}" if decimal else FuncFormatter(_power_of_ten))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _power_of_ten(value: float, _position: int | None) -> str:
    power = math.floor(math.log10(value) + 1e-9)
    factor = round(value / 10.0**power)
    return (f"{factor}·10" if factor != 1 else "10") + str(power).translate(_SUPERSCRIPTS)


def _band(
    axes: Axes, results: Mapping[str, Any], row: Mapping[str, Any], colour: str, lead: bool
) -> Line2D:
    curve = np.array(row["curve"]) - results["task"]["floor"]
    times, spread = results["times"], 2 * np.array(row["curve_error"])
    # Errors of the logarithm: alike where they are small, and the band never falls through zero.
    factor = np.exp(np.clip(spread / np.maximum(curve, 1e-300), 0, 2) * (curve > 0))
    axes.fill_between(times, curve / factor, curve * factor, color=colour, alpha=0.18, lw=0)
    style: dict[str, Any] = {"lw": 2.2, "zorder": 3} if lead else {}
    return axes.plot(times, curve, color=colour, marker="o" if len(times) == 1 else "", **style)[0]


def cost_plot(results: Mapping[str, Any]) -> bytes:
    """Every controller's cost over time, with bands of two standard errors."""
    task, rows, references = results["task"], results["controllers"], results["references"]
    colours = colours_of(list(rows))
    with canvas(4.4) as figure:
        axes = figure.subplots()
        handles: dict[str, Artist] = {
            short(name): _band(axes, results, row, colours[name], name == LEARNED)
            for name, row in rows.items()
        }
        scale_costs(axes, np.array([row["curve"] for row in rows.values()]) - task["floor"])
        for i, (name, row) in enumerate(references.items()):
            curve, dashes = np.array(row["curve"]) - task["floor"], ("--", ":", "-.")[i % 3]
            line = axes.plot(results["times"], curve, dashes, color="#222222", lw=1.1)[0]
            handles[f"{short(name)}\n ({OUTSIDE})"] = line
        handles |= goal_of(task).mark(axes, task["duration"])
        axes.set(xlabel="time", ylabel=cost_label(task), title=short(task["name"], 80))
        axes.set_xlim(0, task["duration"])
        legend(axes, handles)
        return png(figure)


def validation(
    history: Sequence[Mapping[str, Any]], figure: str, floor: float
) -> tuple[list[int], list[float]]:
    """The steps at which a figure was validated, and its values above the floor."""
    key = f"validation_{figure}"
    rows = [row for row in history if row.get(key) is not None and math.isfinite(row[key])]
    return [row["step"] for row in rows], [row[key] - floor for row in rows]


def _validation(results: Mapping[str, Any], figure: str) -> tuple[list[int], list[float]]:
    return validation(results.get("history", ()), figure, results["task"]["floor"])


def learning_plot(results: Mapping[str, Any]) -> bytes:
    """The loss, and the validation scores with the baselines' test scores beside them."""
    task, rivals = results["task"], baseline_rows(results["controllers"])
    colours = colours_of(list(results["controllers"]))
    with canvas(3.3) as figure:
        first, *panels = figure.subplots(1, 1 + len(judged(task)), sharex=True)
        losses = [row for row in results["history"] if math.isfinite(row.get("loss", math.nan))]
        first.plot([row["step"] for row in losses], [row["loss"] for row in losses], c=COLOURS[0])
        first.set(xlabel="step", title="training loss")
        for axes, name in zip(panels, judged(task), strict=True):
            steps, values = _validation(results, name)
            handles = {LEARNED: axes.plot(steps, values, ".-", c=COLOURS[0], lw=2, zorder=3)[0]}
            levels = {rival: row[name] - task["floor"] for rival, row in rivals.items()}
            for rival, level in levels.items():
                handles[short(rival)] = axes.axhline(level, color=colours[rival], ls="--", lw=1.1)
            scale_costs(axes, [*values, *levels.values()])
            above = " above the floor" if task["floor"] else ""
            axes.set(xlabel="step", title=f"validation {name}{above}")
        legend(panels[-1], handles)
        return png(figure)


def sweep_plot(results: Mapping[str, Any]) -> bytes:
    """The score against the first swept parameter, with a panel for each setting of the others."""
    key, *others = results["sweep"][0]["values"]
    score = judged(results["task"])[0]
    groups: dict[str, list[dict[str, Any]]] = {}
    for point in results["sweep"]:
        title = ", ".join(f"{other} = {point['values'][other]}" for other in others)
        groups.setdefault(title, []).append(point)
    names = list(dict.fromkeys(name for p in results["sweep"] for name in p["controllers"]))
    with canvas(0.6 + 3.2 * len(groups)) as figure:
        panels = figure.subplots(len(groups), squeeze=False)[:, 0]
        for axes, (title, points) in zip(panels, groups.items(), strict=True):
            _sweep_panel(axes, points, key, names, score)
            axes.set(xlabel=short(key, 60), ylabel=score, title=short(title, 100))
        return png(figure)


def _sweep_panel(
    axes: Axes, points: list[dict[str, Any]], key: str, names: list[str], score: str
) -> None:
    numeric = all(type(point["values"][key]) in (int, float) for point in points)
    if numeric:
        points = sorted(points, key=lambda point: point["values"][key])
    places = [point["values"][key] if numeric else i for i, point in enumerate(points)]
    if not numeric:
        axes.set_xticks(places, [short(point["values"][key], 20) for point in points])
    colours, handles = colours_of(names), {}
    shown: list[float] = []
    for name in names:
        rows = [point["controllers"].get(name, {}) for point in points]
        means, errors = (
            np.array([r.get(k, np.nan) for r in rows]) for k in (score, f"{score}_error")
        )
        style: dict[str, Any] = {"lw": 2.2, "zorder": 3} if name == LEARNED else {}
        bars = axes.errorbar(places, means, 2 * errors, fmt="o-", ms=4, c=colours[name], **style)
        handles[short(name)] = bars[0]
        shown.extend(means)
    axes.margins(x=0.03)
    if not np.any(np.array(shown) < -1e-12):  # an energy may be negative
        scale_costs(axes, shown)
    legend(axes, handles)


def runs_plot(runs: Mapping[str, Mapping[str, Any]]) -> bytes:
    """The learned policies of runs on one task: cost over time, and how they learned."""
    task = next(iter(runs.values()))["task"]
    score = judged(task)[0]
    trained = any(_validation(results, score)[0] for results in runs.values())
    with canvas(max(3.8, 0.25 * len(runs))) as figure:
        panels = figure.subplots(1, 1 + trained, squeeze=False)[0]
        handles, costs, scores = {}, [], []
        for i, (name, results) in enumerate(runs.items()):
            row, colour = results["controllers"][LEARNED], COLOURS[i % len(COLOURS)]
            line = _band(panels[0], results, row, colour, lead=False)
            line.set_linestyle(("-", "--", ":")[i // len(COLOURS) % 3])
            handles[f"{i + 1}. {short(name)}"] = line
            costs.extend(np.array(row["curve"]) - results["task"]["floor"])
            steps, values = _validation(results, score)
            if steps:
                panels[1].plot(steps, values, marker=".", color=colour, ls=line.get_linestyle())
                scores.extend(values)
        label = short(task["cost_name"]) + (" above its floor" if task["floor"] else "")
        panels[0].set(xlabel="time", title=label)
        scale_costs(panels[0], costs)
        if trained:
            panels[1].set(xlabel="step", title=f"validation {score}")
            scale_costs(panels[1], scores)
        legend(panels[-1], handles)
        return png(figure)


def race_plot(results: Mapping[str, Any]) -> bytes:
    """Each entrant's validation score for as long as it ran, with the baselines' beside them."""
    task, race, score = results["task"], results["race"], judged(results["task"])[0]
    with canvas(max(3.4, 0.25 * len(race["entrants"]))) as figure:
        axes, handles, shown = figure.subplots(), {}, []
        for i, entrant in enumerate(race["entrants"]):
            steps, values = validation(entrant["history"], score, task["floor"])
            width, colour = 2.2 if entrant["outcome"] == "won" else 1.2, COLOURS[i % len(COLOURS)]
            line = axes.plot(steps, values, ".-", c=colour, lw=width)[0]
            handles[f"{i + 1}. {short(entrant['name'])}"] = line
            shown += values
        levels = {name: row.get(score) for name, row in race.get("baselines", {}).items()}
        if finite := {n: v - task["floor"] for n, v in levels.items() if v and math.isfinite(v)}:
            best = min(finite, key=finite.__getitem__)
            handles[f"best start: {short(best)}"] = axes.axhline(finite[best], c=GREY, ls="--")
            shown.append(finite[best])
        scale_costs(axes, shown)
        axes.set_xscale("symlog", linthresh=10)  # the heats are short beside the winner's run
        axes.xaxis.set_major_formatter("{x:g}")
        above = " above the floor" if task["floor"] else ""
        axes.set(xlabel="step", title=f"validation {score}{above}")
        legend(axes, handles)
        return png(figure)


def drawn(picture: Picture) -> bytes:
    with canvas(3.8) as figure:
        picture.draw(figure.subplots())
        return png(figure)


def result_plots(results: Mapping[str, Any]) -> dict[str, bytes]:
    """All that can be drawn from a results file alone, by name."""
    own = goal_of(results["task"]).pictures(results)
    pictures = {"infidelity": cost_plot(results)} | {n: drawn(each) for n, each in own.items()}
    if results.get("history"):
        pictures["learning"] = learning_plot(results)
    if results.get("race"):
        pictures["race"] = race_plot(results)
    if results.get("sweep"):
        pictures["sweep"] = sweep_plot(results)
    return pictures
