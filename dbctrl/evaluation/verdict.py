"""Saying in words where the learned policy wins, ties and loses."""

import math
from collections.abc import Mapping
from typing import cast

from dbctrl.storage.result_types import ERRORS, ControllerRow, Figure, LongRun, TaskFacts
from dbctrl.storage.results import LEARNED

SIGNIFICANT = 2.0  # standard errors
_DRIFT = 0.15  # the rise in hold, above the floor, that a longer run may show
_NOUNS: dict[Figure, str] = {"final": "final cost"}
Rows = Mapping[str, ControllerRow]


def judged(task: TaskFacts) -> tuple[Figure, ...]:
    """The figures that a task is judged by, the decisive one first."""
    return ("final",) if task.get("goal") == "final" else ("hold", "mean")


def outcome(row: ControllerRow, figure: Figure) -> str:
    """Whether a baseline "wins", "ties" or "loses" against the learned policy, or "failed"."""
    if not math.isfinite(row[figure]):
        return "failed"
    gap, error = row["minus_learned"][figure], row["minus_learned"][ERRORS[figure]]
    # Pairing is sharp enough to tell a law from its float32 copy, which should decide nothing.
    if abs(gap) <= max(SIGNIFICANT * error, 1e-6 * abs(row[figure]), 1e-14):
        return "ties"
    return "loses" if gap > 0 else "wins"


def baseline_rows(controllers: Rows) -> dict[str, ControllerRow]:
    return {name: row for name, row in controllers.items() if name != LEARNED and "bits" not in row}


def best_baseline(controllers: Rows, figure: Figure = "hold") -> str | None:
    """The name of the baseline with the lowest cost."""
    costs = {name: row[figure] for name, row in baseline_rows(controllers).items()}
    finite = [name for name, cost in costs.items() if math.isfinite(cost)]
    return min(finite, key=costs.__getitem__, default=None)


def best_outcome(controllers: Rows, figure: Figure = "hold") -> str:
    """The strongest outcome of any baseline; "none" or "failed" without a contest."""
    if not math.isfinite(controllers[LEARNED][figure]):
        return "failed"
    outcomes = {outcome(row, figure) for row in baseline_rows(controllers).values()}
    return next((word for word in ("wins", "ties", "loses") if word in outcomes), "none")


def verdict(
    controllers: Rows,
    floor: float,
    long_run: LongRun | None = None,
    figures: tuple[Figure, ...] = ("hold", "mean"),
) -> list[str]:
    """Sentences on each judged figure and on the longer run, the most important first."""
    learned, rivals, main = controllers[LEARNED], baseline_rows(controllers), figures[0]
    if not math.isfinite(learned[main]):
        return ["The learned policy's score is not finite: some of its trajectories failed."]
    sentences = ["No baseline has a score to compare with."]
    if (best := best_baseline(controllers, main)) is not None:
        sentences = [_contest(rivals, figure) for figure in figures]
        ours, theirs = learned[main] - floor, rivals[best][main] - floor
        if outcome(rivals[best], main) != "ties" and theirs > 1e-15:
            rival = f"that of the best baseline, {_listed([best])}"
            above = ", measured from the least possible cost" if floor else ""
            noun = _NOUNS.get(main, main)
            sentences.insert(1, f"Its {noun} is {_relative(ours / theirs)} {rival}{above}.")
    if failed := [name for name, row in rivals.items() if outcome(row, main) == "failed"]:
        sentences.append(f"No finite score came from {_listed(failed)}.")
    if long_run is not None:
        sentences.append(_endurance(learned, long_run, floor))
        if turn := ranking_turn(controllers, long_run):
            sentences.insert(min(2, len(sentences) - 2), turn)
    for row in controllers.values():
        if "bits" in row:
            sentences.append(_rounding(row, learned, rivals[best] if best else None, floor, main))
    return sentences


def _contest(rivals: Rows, figure: Figure) -> str:
    outcomes = {name: outcome(row, figure) for name, row in rivals.items()}
    clauses = [
        f"{verb} {_listed(names)}"
        for word, verb in (("wins", "loses to"), ("ties", "only ties with"))
        if (names := [name for name in outcomes if outcomes[name] == word])
    ]
    result = ", and ".join(clauses) or "beats every baseline"
    return f"Judged by {_NOUNS.get(figure, figure)}, the learned policy {result}."


def long_rows(long_run: LongRun) -> Rows:
    """The baselines that were scored on the long run. Older results have none."""
    return cast(Mapping[str, Rows], long_run).get("baselines", {})


def ranking_turn(controllers: Rows, long_run: LongRun) -> str | None:
    """A sentence, if on the long run a baseline passes the policy, or the policy passes all."""
    rows = long_rows(long_run)
    before, after = best_outcome(controllers), best_outcome(cast(Rows, {LEARNED: long_run, **rows}))
    passed = after == "wins" != before or (before, after) == ("wins", "loses")
    if not passed or (best := best_baseline(rows)) is None:
        return None
    return (
        f"On a run four times as long the ranking turns: {_listed([best])} holds "
        f"{rows[best]['hold']:.3g}, and the learned policy {long_run['hold']:.3g}."
    )


def _endurance(learned: ControllerRow, long_run: LongRun, floor: float) -> str:
    rise = long_run["hold"] - learned["hold"]
    error = math.hypot(long_run["hold_error"], learned["hold_error"])
    kept = rise <= max(SIGNIFICANT * error, _DRIFT * (learned["hold"] - floor), 1e-12)
    return f"It {'keeps' if kept else 'does not keep'} its hold on a run four times as long."


def _rounding(
    row: ControllerRow,
    learned: ControllerRow,
    best: ControllerRow | None,
    floor: float,
    figure: Figure,
) -> str:
    opening = f"Rounded to {row['bits']} bits, its {_NOUNS.get(figure, figure)} is"
    if (result := outcome(row, figure)) in ("failed", "ties"):
        return f"{opening} {'not finite' if result == 'failed' else 'unchanged within the error'}."
    ratio = (row[figure] - floor) / max(learned[figure] - floor, 1e-16)
    behind = best is not None and learned[figure] < best[figure] <= row[figure]
    remark = ", and no longer below the best baseline's" if behind else ""
    return f"{opening} {_relative(ratio)} the unrounded one{remark}."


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
