"""How much of a controller's score a cheaper form of it gives up, as text."""

import math

from dbctrl.evaluation.scores import Score
from dbctrl.formatting import estimate
from dbctrl.tasks.goals import goal_for
from dbctrl.tasks.task import Task


def judged_by(task: Task) -> str:
    return goal_for(task).judged[0]


def shown(result: Score, figure: str) -> str:
    return estimate(result.figures[figure], result.figures[f"{figure}_error"])


def excess(result: Score, reference: Score, figure: str) -> str:
    """The difference on the same noise, in percent of the reference unless that is about zero."""
    gaps = result.per_trajectory[figure] - reference.per_trajectory[figure]
    gap, error = float(gaps.mean()), float(gaps.std()) / math.sqrt(len(gaps))
    size = abs(reference.figures[figure])
    if not abs(gap) < 100 * size:
        return estimate(gap, error, "+")
    return f"{100 * gap / size:+.2f}% ± {100 * error / size:.2f}%"
