"""What a task file calls the columns of its record, by which measured files are matched to it."""

from collections import Counter

from dbctrl.model.measurement import Measurement
from dbctrl.tasks.language.problem import Problem
from dbctrl.tasks.task import Task


def record_names(task: Task, problem: Problem) -> tuple[str, ...]:
    """One for each column, or "". A channel in a list goes by its operator."""
    system, device = task.system, problem.device
    members = Counter(coupling.key for coupling in device.couplings)

    def named(key: str) -> str:
        section, _, name = key.partition(".")
        if members[key] > 1:
            return ""
        if isinstance(listed := problem.spec.get(section), list) and name.isdigit():
            entry = listed[int(name)]
            entry = entry.get("operator") if isinstance(entry, dict) else entry
            return entry if isinstance(entry, str) else ""
        return name

    rows = [
        named(coupling.key) and named(coupling.key) + part
        for coupling in device.couplings
        for part in ((" I", " Q") if coupling.heterodyne else ("",))
    ]
    steps = zip(device.steps, system.cycle, strict=True)
    outcomes = [named(step.key) for step, built in steps if isinstance(built, Measurement)]
    return (*(rows[row] for row in system.monitored), *outcomes)
