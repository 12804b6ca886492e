"""What a run costs, from the task's sizes. The unit is a nominal second of one core.

The coefficients are rounded fits to timings. They are constants, so that a budget means the same
number of steps on every machine.
"""

from dbctrl.loop.histories import count_histories
from dbctrl.tasks.objective import SMALL_TREE, Objective
from dbctrl.tasks.task import Task


class Work:
    def __init__(self, task: Task) -> None:
        self.task, self.system = task, task.subspace.system
        self.is_pure = task.start.ndim == 1 and self.system.keeps_purity
        is_steady = self.system.diffusive and not self.system.channels_vary
        self.is_traced = not is_steady and task.path() == "compiled loop"
        self.is_compiled = is_steady or self.is_traced

    def run(self, kind: str, trajectories: int, periods: int, substeps: int) -> float:
        """Without a gradient."""
        task, system, d = self.task, self.system, self.system.dimension
        if Objective.of(task).is_exact(trajectories):
            trajectories = int(count_histories(system, task.periods))
        mixed = 0.011 * d**2 + 0.0015 * d**3
        device = substeps * (0.3 + (0.01 * d**2 if self.is_pure else mixed))
        prediction = 0.004 * task.delay_periods * d**2
        controller = 2.0 if kind == "recurrent" else 2.3 + 3.5 * mixed + prediction
        each, calls = device + controller, 0.0  # microseconds: of a trajectory, and of Python
        if not self.is_compiled:
            copies = 1 if kind == "recurrent" else 2.5  # a filter runs the same step
            each, calls = 3 * each, copies * 400 * (substeps + len(system.operations))
        elif (task.deadline or task.cost is not None) and not self.is_traced:
            calls = 200 / (1 + task.delay_periods)
        return 4e-3 + 1e-6 * periods * (calls + trajectories * each)

    def at_least_the_tree(self, kind: str, trajectories: int) -> int:
        """More trajectories, if that buys the exact sum over outcomes within a second a step."""
        histories = count_histories(self.system, self.task.periods)
        small = histories > trajectories and Objective.of(self.task).is_exact(SMALL_TREE)
        cheap = small and self.step(kind, int(histories), self.task.periods, 1) < 1
        return int(histories) if cheap else trajectories

    def step(self, kind: str, trajectories: int, periods: int, substeps: int) -> float:
        """With the backward pass and the update."""
        return 3 * self.run(kind, trajectories, periods, substeps)
