"""Saying in words where the learned policy wins, ties and loses."""

import math
from collections.abc import Mapping
from typing import Any

from dbctrl.storage.results import LEARNED

SIGNIFICANT = 2.0  # standard errors
JUDGED = ("hold", "mean")
_DRIFT = 0.15  # the rise in hold, above the floor, that a longer run may show


def outcome(row: Mapping[str, Any], figure: str) -> str:
    """Whether a baseline "wins", "ties" or "loses" against the learned policy, or "failed"."""
    if not math.isfinite(row[figure]):
        return "failed"
    gap, error = (row["minus_learned"][key] for key in (figure, f"{figure}_error"))
    # Pairing is sharp enough to tell a law from its float32 copy, which should decide nothing.
    if abs(gap) <= max(SIGNIFICANT * error, 1e-6 * abs(row[figure]), 1e-14):
        return "ties"
    return "loses" if gap > 0 else "wins"


def baseline_rows(controllers: Mapping[str, Any]) -> dict[str, Any]:
    return {name: row for name, row in controllers.items() if name != LEARNED and "bits" not in row}


def best_baseline(controllers: Mapping[str, Any]) -> str | None:
    """The name of the baseline with the lowest hold."""
    holds = {name: row["hold"] for name, row in baseline_rows(controllers).items()}
    finite = [name for name, hold in holds.items() if math.isfinite(hold)]
    return min(finite, key=holds.__getitem__, default=None)


def standing(controllers: Mapping[str, Any]) -> str:
    """The strongest outcome of any baseline on hold; "none" or "failed" without a contest."""
    if not math.isfinite(controllers[LEARNED]["hold"]):
        return "failed"
    outcomes = {outcome(row, "hold") for row in baseline_rows(controllers).values()}
    return next((word for word in ("wins", "ties", "loses") if word in outcomes), "none")


def verdict(
    controllers: Mapping[str, Any], floor: float, long_run: Mapping[str, Any] | None = None
) -> list[str]:
    """Sentences on hold, on mean and on the longer run, the most important first."""
    learned, rivals = controllers[LEARNED], baseline_rows(controllers)
    if not math.isfinite(learned["hold"]):
        return ["The learned policy's score is not finite: some of its trajectories failed."]
    sentences = ["No baseline has a score to compare with."]
    if (best := best_baseline(controllers)) is not None:
        sentences = [_contest(rivals, figure) for figure in JUDGED]
        ours, theirs = learned["hold"] - floor, rivals[best]["hold"] - floor
        if outcome(rivals[best], "hold") != "ties" and theirs > 1e-15:
            rival = f"the best baseline, {_listed([best])}"
            above = ", measured from the least possible cost" if floor else ""
            sentences.insert(1, f"Its hold is {_relative(ours / theirs)} that of {rival}{above}.")
    if failed := [name for name, row in rivals.items() if outcome(row, "hold") == "failed"]:
        sentences.append(f"No finite score came from {_listed(failed)}.")
    if long_run is not None:
        sentences.append(_endurance(learned, long_run, floor))
    for row in controllers.values():
        if "bits" in row:
            sentences.append(_rounding(row, learned, rivals[best] if best else None, floor))
    return sentences


def _contest(rivals: Mapping[str, Any], figure: str) -> str:
    outcomes = {name: outcome(row, figure) for name, row in rivals.items()}
    clauses = [
        f"{verb} {_listed(names)}"
        for word, verb in (("wins", "loses to"), ("ties", "only ties with"))
        if (names := [name for name in outcomes if outcomes[name] == word])
    ]
    result = ", and ".join(clauses) or "beats every baseline"
    return f"Judged by {figure}, the learned policy {result}."


def _endurance(learned: Mapping[str, Any], long_run: Mapping[str, Any], floor: float) -> str:
    rise = long_run["hold"] - learned["hold"]
    error = math.hypot(long_run["hold_error"], learned["hold_error"])
    kept = rise <= max(SIGNIFICANT * error, _DRIFT * (learned["hold"] - floor), 1e-12)
    return f"It {'keeps' if kept else 'does not keep'} its hold on a run four times as long."


def _rounding(row: Mapping[str, Any], learned: Mapping[str, Any], best: Any, floor: float) -> str:
    opening, result = f"Rounded to {row['bits']} bits, its hold is", outcome(row, "hold")
    if result in ("failed", "ties"):
        return f"{opening} {'not finite' if result == 'failed' else 'unchanged within the error'}."
    ratio = (row["hold"] - floor) / max(learned["hold"] - floor, 1e-16)
    behind = best is not None and learned["hold"] < best["hold"] <= row["hold"]
    lost = ", and no longer below the best baseline's" if behind else ""
    return f"{opening} {_relative(ratio)} the unrounded one{lost}."


def _relative(ratio: float) -> str:
    if ratio >= 2:
        return f"{ratio:,.1f} times"
    percent = 100 * abs(ratio - 1)
    size = "less than 0.1" if percent < 0.1 else f"{percent:.{0 if 10 <= percent <= 99 else 1}f}"
    return f"{size}% {'below' if ratio < 1 else 'above'}"


def _listed(names: list[str]) -> str:
    # "Loses to none" would read as a victory.
    names = ["doing nothing" if name == "none" else name for name in names]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
