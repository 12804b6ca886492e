"""The time of one training step of the filter policy, beside the recurrent policy's.

Both have 32 hidden units and run 64 trajectories of the same task, forward and backward. A step's
cost grows with the amplitudes, whoever sets them, so the two are timed twice: from random weights,
which drive gently, and at the limit, the filter as the greedy rule and the other as a constant.
"""

import time
from collections.abc import Callable
from pathlib import Path

import torch

import dbctrl
from dbctrl.controllers.filter.policy import FilterPolicy
from dbctrl.controllers.filter.steering import Steering, greedy_rule
from dbctrl.controllers.laws import AffineController
from dbctrl.controllers.recurrent import RecurrentPolicy
from dbctrl.tasks.objective import Objective
from dbctrl.tasks.spec import build_task

BATCH = 64


def cavity(levels: int, delay: int, **changes: float | str) -> dbctrl.Task:
    probe = {"operator": "N", "rate": 1, "efficiency": 0.8}
    device = {"subsystems": [levels], "channels": [probe], "T1": 50, "controls": ["x", "p"]}
    loop = {"limit": 10, "period": 0.02, "delay": 0.02 * delay, "duration": 4}
    return build_task(device | loop | {"start": "|0>", "target": "|2>"} | changes)


TASKS: dict[str, Callable[[], dbctrl.Task]] = {
    "qubit_prep": lambda: dbctrl.load_task("qubit_prep", duration=2),
    "bell_steer": lambda: dbctrl.load_task("bell_steer", duration=2),
    "bell_steer_late": lambda: dbctrl.load_task("bell_steer", duration=2, delay=0.8),
    "cavity_8": lambda: cavity(8, 2),
    "cavity_8_late": lambda: cavity(8, 20),
    "cavity_8_slow": lambda: cavity(8, 2, detector_bandwidth=30, actuator_bandwidth=30),
    "cavity_8_driven": lambda: cavity(8, 2, hamiltonian="cos(3*t)*N"),
    "cavity_16": lambda: cavity(16, 5),
    "chain_8": lambda: dbctrl.load_task("heisenberg_ground", n=8, duration=1),
}


def step_time(task: dbctrl.Task, policy: torch.nn.Module, seed: int) -> float:
    objective, began = Objective.of(task), time.process_time()
    policy.zero_grad()
    objective(objective.curve(policy, trajectories=BATCH, seed=seed, substeps=1)).backward()
    return time.process_time() - began


def row(name: str, repeats: int) -> list[str]:
    task = TASKS[name]()
    torch.manual_seed(0)
    policies = (RecurrentPolicy(task), filtering := FilterPolicy(task))
    tracker = filtering.filter
    cost = tracker.inside(task.cost_operator)
    tuning = torch.tensor([0.8, 0.03, 0.2, 0.1, 0.05, 0.0])
    greedy = Steering(tracker, *greedy_rule(tracker, cost, cost), tuning)
    silent = torch.zeros(task.system.record_width, len(task.limits))
    steady = AffineController(0.99 * task.limits, silent, task.system.controls)
    cells = [name, *map(str, (tracker.levels, task.delay_periods, task.periods, tracker.substeps))]
    for starts in ((), (steady, greedy)):
        for policy, start in zip(policies, starts, strict=False):
            policy.start_from(start)
        times = [[step_time(task, policy, seed) for policy in policies] for seed in range(repeats)]
        recurrent, filtered = torch.tensor(times).amin(0).tolist()
        cells += [f"{1e3 * recurrent:.0f}", f"{1e3 * filtered:.0f}", f"{filtered / recurrent:.1f}"]
    return cells


def filter_step(folder: Path, quick: bool) -> list[list[str]]:
    header = ["task", "levels", "delay", "periods", "filter substeps"]
    header += [*("recurrent, ms", "filter", "ratio"), *("at the limit", "filter", "ratio")]
    return [header, *(row(name, 2 if quick else 3) for name in TASKS)]
