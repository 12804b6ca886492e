"""What a task is judged by. A new goal is a file in this folder and a line in `GOALS`."""

from dbctrl.tasks.goals.base import Goal
from dbctrl.tasks.goals.final import Final
from dbctrl.tasks.goals.hold import Hold

GOALS: dict[str, Goal] = {
    "hold": Hold(),
    "final": Final(),
}


def goal_named(name: str | None) -> Goal:
    """Results of the first release name no goal, and those of a later one may name a new one."""
    return GOALS.get(name or "hold", GOALS["hold"])
