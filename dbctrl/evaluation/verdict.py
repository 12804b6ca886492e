"""Saying in words where the learned policy wins, ties and loses."""

import math
from collections.abc import Mapping
from typing import Any

from dbctrl.storage.results import LEARNED
from dbctrl.tasks.goals import goal_named
from dbctrl.tasks.goals.base import Goal

SIGNIFICANT = 2.0  # standard errors
Row = Mapping[str, Any]
Rows = Mapping[str, Row]


def goal_of(task: Row) -> Goal:
    """That of the section "task" of results."""
    return goal_named(task.get("goal"))


def judged(task: Row) -> tuple[str, ...]:
    return goal_of(task).judged


def outcome(row: Row, figure: str) -> str:
    """Whether a baseline "wins", "ties" or "loses" against the learned policy, or "failed"."""
    if not math.isfinite(row[figure]):
        return "failed"
    gap, error = row["minus_learned"][figure], row["minus_learned"][f"{figure}_error"]
    # Pairing is sharp enough to tell a law from its float32 copy, which should decide nothing.
    if abs(gap) <= max(SIGNIFICANT * error, 1e-6 * abs(row[figure]), 1e-14):
        return "ties"
    return "loses" if gap > 0 else "wins"


def baseline_rows(controllers: Rows) -> dict[str, Row]:
    return {name: row for name, row in controllers.items() if name != LEARNED and "bits" not in row}


def best_baseline(controllers: Rows, figure: str = "hold") -> str | None:
    """The name of the baseline with the lowest cost."""
    costs = {name: row[figure] for name, row in baseline_rows(controllers).items()}
    finite = [name for name, cost in costs.items() if math.isfinite(cost)]
    return min(finite, key=costs.__getitem__, default=None)


def best_outcome(controllers: Rows, figure: str = "hold") -> str:
    """The strongest outcome of any baseline; "none" or "failed" without a contest."""
    if not math.isfinite(controllers[LEARNED][figure]):
        return "failed"
    outcomes = {outcome(row, figure) for row in baseline_rows(controllers).values()}
    return next((word for word in ("wins", "ties", "loses") if word in outcomes), "none")


def verdict(results: Row) -> list[str]:
    """Sentences on each judged figure and on the longer run, the most important first."""
    goal, floor, rows = goal_of(results["task"]), results["task"]["floor"], results["controllers"]
    learned, rivals, main = rows[LEARNED], baseline_rows(rows), goal.judged[0]
    if not math.isfinite(learned[main]):
        return ["The learned policy's score is not finite: some of its trajectories failed."]
    sentences, others, noun = ["No baseline has a score to compare with."], [], goal.noun(main)
    if (best := best_baseline(rows, main)) is not None:
        sentences[0], *others = (_contest(rivals, f, goal.noun(f)) for f in goal.judged)
        ours, theirs = learned[main] - floor, rivals[best][main] - floor
        if outcome(rivals[best], main) != "ties" and theirs > 1e-15:
            rival = f"that of the best baseline, {_listed([best])}"
            above = ", measured from the least possible cost" if floor else ""
            sentences.append(f"Its {noun} is {_relative(ours / theirs)} {rival}{above}.")
    sentences += [*ranking_turn(results), *others]
    if failed := [name for name, row in rivals.items() if outcome(row, main) == "failed"]:
        sentences.append(f"No finite score came from {_listed(failed)}.")
    if long := results.get("long_run"):
        keeps = "keeps" if goal.keeps(learned, long, floor) else "does not keep"
        sentences.append(f"It {keeps} its {goal.lasting} on a run four times as long.")
    for row in (row for row in rows.values() if "bits" in row):
        change = _rounding(row, learned, rivals[best] if best else None, floor, main)
        sentences.append(f"Rounded to {row['bits']} bits, its {noun} is {change}.")
    return goal.verdict(learned, sentences)


def _contest(rivals: Rows, figure: str, noun: str) -> str:
    clauses = [
        f"{verb} {_listed(names)}"
        for word, verb in (("wins", "loses to"), ("ties", "only ties with"))
        if (names := [name for name, row in rivals.items() if outcome(row, figure) == word])
    ]
    result = ", and ".join(clauses) or "beats every baseline"
    return f"Judged by {noun}, the learned policy {result}."


def ranking_turn(results: Row) -> list[str]:
    """A sentence, if on the long run a baseline passes the policy, or the policy passes all."""
    main, long = judged(results["task"])[0], results.get("long_run", {})
    if (best := best_baseline(rows := long.get("baselines", {}), main)) is None:
        return []
    before = best_outcome(results["controllers"], main)
    after = best_outcome({LEARNED: long, **rows}, main)
    if not (after == "wins" != before or (before, after) == ("wins", "loses")):
        return []
    verb = "holds" if main == "hold" else "has"
    figures = f"{verb} {rows[best][main]:.3g}, and the learned policy {long[main]:.3g}"
    return [f"On a run four times as long the ranking turns: {_listed([best])} {figures}."]


def _rounding(row: Row, learned: Row, best: Row | None, floor: float, figure: str) -> str:
    if (result := outcome(row, figure)) in ("failed", "ties"):
        return "not finite" if result == "failed" else "unchanged within the error"
    ratio = (row[figure] - floor) / max(learned[figure] - floor, 1e-16)
    behind = best is not None and learned[figure] < best[figure] <= row[figure]
    remark = ", and no longer below the best baseline's" if behind else ""
    return f"{_relative(ratio)} the unrounded one{remark}"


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
