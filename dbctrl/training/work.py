"""What a run costs, from the task's sizes. The unit is a nominal second of one core.

The coefficients are rounded fits to timings. They are constants, so that a budget means the same
number of steps on every machine.
"""

from dbctrl.tasks.task import Task


class Work:
    def __init__(self, task: Task) -> None:
        self.task, self.system = task, task.subspace.system
        self.levels = self.system.dimension
        self.is_pure = task.start.ndim == 1 and bool((self.system.efficiencies == 1).all())

    def run(self, kind: str, trajectories: int, periods: int, substeps: int) -> float:
        """Without a gradient."""
        d = self.levels
        mixed = 0.017 * d**2 + 0.004 * d**3
        device = substeps * (0.1 + (0.015 * d**2 if self.is_pure else mixed))
        controller = 1.0 if kind == "recurrent" else 3.0 + 2 * mixed
        return 2e-3 + 1e-6 * trajectories * periods * (device + controller)

    def step(self, kind: str, trajectories: int, periods: int, substeps: int) -> float:
        """With the backward pass and the update."""
        return 3 * self.run(kind, trajectories, periods, substeps)
