"""Results as rows of text, which the terminal and the report share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from dbctrl.evaluation.verdict import JUDGED, best_baseline, outcome, standing
from dbctrl.io.results import LEARNED

OUTSIDE = "outside the sampled loop"
STANDINGS = {
    "loses": "learned wins",
    "ties": "a baseline ties",
    "wins": "a baseline wins",
    "failed": "the policy failed",
    "none": "no baseline",
}


def estimate(value: float, error: float = 0.0, sign: str = "") -> str:
    """A value with its standard error, both to the error's second digit: (2.231 ± 0.034)e-3."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return "not finite"
    size = max(abs(value), error)
    if size == 0:
        return "0"
    power = math.floor(math.log10(size))
    exact = error <= 1e-6 * size
    last = power - 5 if exact else max(math.floor(math.log10(error)) - 1, power - 6)
    shift = 0 if -4 <= power <= 3 else max(power, -300)
    digits, scale = max(shift - last, 0), 10.0**shift
    text = f"{value / scale:{sign}.{digits}f}"
    if not exact:
        text += f" ± {error / scale:.{digits}f}"
    return text if not shift else f"{text}e{shift}" if exact else f"({text})e{shift}"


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


def printable(text: Any) -> str:
    """With control characters spelt out, so that a name cannot move the terminal's cursor."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Columns under a ruled header."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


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
