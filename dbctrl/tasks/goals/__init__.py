"""What a task is judged by. A new goal is a file in this folder and a line in `GOALS`."""

from typing import TYPE_CHECKING

from dbctrl.tasks.goals.base import Goal
from dbctrl.tasks.goals.estimate import Estimate
from dbctrl.tasks.goals.final import Final
from dbctrl.tasks.goals.hold import Hold
from dbctrl.tasks.goals.memory import Memory
from dbctrl.tasks.goals.stopping import Stopping
from dbctrl.tasks.run_costs import PosteriorVariance

if TYPE_CHECKING:
    from dbctrl.tasks.task import Task

GOALS: dict[str, Goal] = {
    "hold": Hold(),
    "final": Final(),
    "stop": Stopping(),
    "estimate": Estimate(),
    "memory": Memory(),
}


def goal_name(task: "Task") -> str:
    """A final goal is told apart by what else the task has."""
    if isinstance(task.cost, PosteriorVariance):
        return "estimate"
    return "stop" if task.system.stops else task.goal


def goal_for(task: "Task") -> Goal:
    return GOALS[goal_name(task)]


def goal_named(name: str | None) -> Goal:
    """Results of the first release name no goal, and those of a later one may name a new one."""
    return GOALS.get(name or "hold", GOALS["hold"])
