"""Results as rows of text, which the terminal and the report share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from dbctrl.evaluation.verdict import JUDGED, best_baseline, outcome, standing
from dbctrl.formatting import aligned, estimate, printable
from dbctrl.storage.results import LEARNED

OUTSIDE = "outside the sampled loop"
STANDINGS = {
    "loses": "learned wins",
    "ties": "a baseline ties",
    "wins": "a baseline wins",
    "failed": "the policy failed",
    "none": "no baseline",
}


def figure_text(row: Mapping[str, Any], figure: str, sign: str = "") -> str:
    return estimate(row[figure], row.get(f"{figure}_error", 0.0), sign)


def effort_texts(row: Mapping[str, Any]) -> list[str]:
    """Control power and the share of clipped amplitudes."""
    power, share = row["power"], row["clipped"]
    if not math.isfinite(power):
        return ["not finite", ""]
    return [
        f"{power:,.0f}" if 100 <= power < 1e6 else f"{power:.3g}",
        "<0.1%" if 0 < share < 1e-3 else f"{share:.1%}",
    ]


def conditions(results: Mapping[str, Any]) -> str:
    """How the scores were taken, in one sentence."""
    scoring = results["scoring"]
    return (
        f"{results['task']['cost_name']} on {scoring['trajectories']:,} fresh trajectories that "
        f"all controllers share (float64, substeps {scoring['substeps']}, seed {scoring['seed']})"
    )


def long_run_text(results: Mapping[str, Any]) -> str:
    run = results["long_run"]
    return (
        f"Hold over a run of duration {run['duration']:g}, from {run['trajectories']:,} "
        f"trajectories: {figure_text(run, 'hold')}."
    )


def comparison_table(results: Mapping[str, Any]) -> str:
    """Scores, paired differences, what each controller sees and drives, and the verdict."""
    scores = [["controller", *JUDGED, "power", "clipped"]]
    gaps = [["controller", *(text for f in JUDGED for text in (f"{f} - learned", "result"))]]
    access = [["controller", "sees", "drives"]]
    for name, row in results["controllers"].items():
        scores.append([name, *(figure_text(row, f) for f in JUDGED), *effort_texts(row)])
        access.append([name, row["sees"], row["drives"]])
        if "minus_learned" in row:
            pairs = [(figure_text(row["minus_learned"], f, "+"), outcome(row, f)) for f in JUDGED]
            gaps.append([name, *(text for pair in pairs for text in pair)])
    for name, row in results["references"].items():
        scores.append([f"{name} *", *(figure_text(row, f) for f in JUDGED), "", ""])
        access.append([f"{name} *", row["sees"], row["drives"]])
    notes = ["Lower is better. Hold is the second half of the run; ± is one standard error."]
    if results["references"]:
        notes.append(f"* {OUTSIDE.capitalize()}, so not part of the verdict.")
    closing = results["verdict"] + ([long_run_text(results)] if "long_run" in results else [])
    blocks = [
        printable(f"{results['task']['name']}: {conditions(results)}"),
        aligned(access),
        "\n".join([aligned(scores), *notes]),
        *([aligned(gaps)] if len(gaps) > 1 else []),
        "\n".join(map(printable, closing)),
        *([aligned(sweep_rows(results["sweep"]))] if results.get("sweep") else []),
    ]
    return "\n\n".join(blocks)


STANDING_HEADER = ["learned hold", "best baseline", "its hold", "hold - learned", "result"]


def standing_row(controllers: Mapping[str, Any]) -> list[str]:
    """The learned policy beside the best baseline, under `STANDING_HEADER`."""
    learned, best = figure_text(controllers[LEARNED], "hold"), best_baseline(controllers)
    result = STANDINGS[standing(controllers)]
    if best is None:
        return [learned, "", "", "", result]
    row = controllers[best]
    gap = figure_text(row["minus_learned"], "hold", "+")
    return [learned, best, figure_text(row, "hold"), gap, result]


def sweep_rows(points: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    """A header, and one row for each point of a sweep."""
    keys = list(points[0]["values"])
    return [keys + STANDING_HEADER] + [
        [str(point["values"].get(key)) for key in keys] + standing_row(point["controllers"])
        for point in points
    ]
