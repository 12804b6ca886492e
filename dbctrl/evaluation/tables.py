"""Results as rows of text, which the terminal and the report share."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from dbctrl.evaluation.verdict import Rows, best_baseline, best_outcome, goal_of, outcome
from dbctrl.formatting import aligned, printable
from dbctrl.storage.result_types import Results, SweepPoint
from dbctrl.storage.results import LEARNED
from dbctrl.tasks.goals.base import figure_text as figure_text

_WIDTH = 100
OUTSIDE = "outside the sampled loop"
RESULT_WORDS = {
    "loses": "learned wins",
    "ties": "a baseline ties",
    "wins": "a baseline wins",
    "failed": "the policy failed",
    "none": "no baseline",
}


def shown(results: Results) -> list[str]:
    """The figures beside the judged ones."""
    return [
        name for name in goal_of(results["task"]).shown if name in results["controllers"][LEARNED]
    ]


def effort_texts(row: Mapping[str, Any]) -> list[str]:
    """Control power and the share of clipped amplitudes."""
    power, share = row["power"], row["clipped"]
    if not math.isfinite(power):
        return ["not finite", ""]
    return [
        f"{power:,.0f}" if 100 <= power < 1e6 else f"{power:.3g}",
        "<0.1%" if 0 < share < 1e-3 else f"{share:.1%}",
    ]


def conditions(results: Results) -> str:
    """How the scores were taken, in one sentence."""
    scoring = results["scoring"]
    return (
        f"{results['task']['cost_name']} on {scoring['trajectories']:,} fresh trajectories that "
        f"all controllers share (float64, substeps {scoring['substeps']}, seed {scoring['seed']})"
    )


def long_run_text(results: Results) -> str:
    run, figure = results["long_run"], goal_of(results["task"]).lasting
    rivals = (
        f"; {name} {figure_text(row, figure)}" for name, row in run.get("baselines", {}).items()
    )
    return (
        f"{figure.capitalize()} over a run of duration {run['duration']:g}, from "
        f"{run['trajectories']:,} trajectories: {figure_text(run, figure)}{''.join(rivals)}."
    )


def comparison_table(results: Results) -> str:
    """Scores, paired differences, what each controller sees and drives, and the verdict."""
    goal = goal_of(results["task"])
    figures = goal.judged
    columns = [*figures, *shown(results)]
    scores = [["controller", *columns, "power", "clipped"]]
    gaps = [["controller", *(text for f in figures for text in (f"{f} - learned", "result"))]]
    access = [["controller", "sees", "drives"]]
    for name, row in results["controllers"].items():
        scores.append([name, *(figure_text(row, f) for f in columns), *effort_texts(row)])
        access.append([name, row["sees"], row["drives"]])
        if "minus_learned" in row:
            pairs = [(figure_text(row["minus_learned"], f, "+"), outcome(row, f)) for f in figures]
            gaps.append([name, *(text for pair in pairs for text in pair)])
    for name, reference in results["references"].items():
        texts = [figure_text(reference, f) for f in figures]
        scores.append([f"{name} *", *texts, *[""] * (len(scores[0]) - 1 - len(texts))])
        access.append([f"{name} *", reference["sees"], reference["drives"]])
    left_out = [[name, reason] for name, reason in results.get("left_out", {}).items()]
    notes = [f"Lower is better. {goal.meaning}; ± is one standard error."]
    if results["references"]:
        notes.append(f"* {OUTSIDE.capitalize()}, so not part of the verdict.")
    closing = results["verdict"] + ([long_run_text(results)] if "long_run" in results else [])
    blocks = [
        printable(f"{results['task']['name']}: {conditions(results)}"),
        aligned(access),
        *([aligned([["left out", "because"], *left_out])] if left_out else []),
        "\n".join([aligned(scores), *notes]),
        *([aligned(gaps)] if len(gaps) > 1 else []),
        "\n".join(map(printable, closing)),
        *([aligned(sweep_rows(results["sweep"], figures[0]))] if results.get("sweep") else []),
    ]
    return "\n\n".join(blocks)


def brief_table(results: Results) -> str:
    """The verdict and one table, for a screen. The report has the rest."""
    goal = goal_of(results["task"])
    main, columns = goal.judged[0], [*goal.judged, *shown(results)]
    rows = [["controller", *columns, f"{main} - learned", "result"]]
    for name, row in results["controllers"].items():
        gap = row.get("minus_learned")
        contest = [figure_text(gap, main, "+"), outcome(row, main)] if gap else ["", ""]
        rows.append([name, *(figure_text(row, f) for f in columns), *contest])
    note = f"{results['task']['name']}: {conditions(results)}. Lower is better. {goal.meaning}"
    blocks = [
        "\n".join(textwrap.fill(printable(sentence), _WIDTH) for sentence in results["verdict"]),
        aligned(rows),
        textwrap.fill(printable(f"{note}; ± is one standard error."), _WIDTH),
        *([aligned(sweep_rows(results["sweep"], main))] if results.get("sweep") else []),
    ]
    return "\n\n".join(blocks)


def summary_header(figure: str = "hold") -> list[str]:
    return [f"learned {figure}", "best baseline", f"its {figure}", f"{figure} - learned", "result"]


def summary_row(controllers: Rows, figure: str = "hold") -> list[str]:
    """The learned policy beside the best baseline, under `summary_header`."""
    learned, best = figure_text(controllers[LEARNED], figure), best_baseline(controllers, figure)
    result = RESULT_WORDS[best_outcome(controllers, figure)]
    if best is None:
        return [learned, "", "", "", result]
    row = controllers[best]
    gap = figure_text(row["minus_learned"], figure, "+")
    return [learned, best, figure_text(row, figure), gap, result]


def sweep_rows(points: Sequence[SweepPoint], figure: str = "hold") -> list[list[str]]:
    """A header, and one row for each point of a sweep."""
    keys = list(points[0]["values"])
    return [keys + summary_header(figure)] + [
        [str(point["values"].get(key)) for key in keys] + summary_row(point["controllers"], figure)
        for point in points
    ]
