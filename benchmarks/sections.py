"""The measurements, each as the rows of a table."""

import functools
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil
import torch

import dbctrl
from benchmarks.cases import all_cases, bell
from benchmarks.plot import draw
from benchmarks.race import Race, Timing, best_time, fresh_process
from benchmarks.solvers import DEFAULT, Entrant, ours, peers
from dbctrl.controllers.recurrent import RecurrentPolicy

Rows = list[list[str]]
PEERS = ("dynamiqs", "QuTiP", "torchsde")


def _factor(ratio: float, target: float) -> list[str]:
    return [f"**{ratio:.3g}×**", f"{target:g}×" + ("" if ratio >= target else ", missed")]


def _columns(timings: list[Timing]) -> dict[str, Timing]:
    """The fastest of the timings that belong in each column."""
    columns: dict[str, Timing] = {}
    for timing in timings:
        double = timing.library == "dbctrl" and timing.double
        columns.setdefault("dbctrl, double" if double else timing.library, timing)
        if timing.method == DEFAULT:
            columns["dynamiqs, default"] = timing
    return columns


def solvers(folder: Path) -> Rows:
    names = ["dbctrl", "dbctrl, double", "dynamiqs, default", *PEERS]
    rows = [["work", "size", *names, "against", "factor", "target"]]
    race, costs, waits = Race(), {}, []
    for case in all_cases():
        precisions = {"single": False} if case.gradient else {"single": False, "double": True}
        own = [
            Entrant("dbctrl", n, d, functools.partial(ours, case, d)) for n, d in precisions.items()
        ]
        found = _columns(race.run(case, [*own, *peers(case)]))
        ratios = {
            name: found[name].cost
            / found["dbctrl, double" if found[name].double else "dbctrl"].cost
            for name in ([case.against] if case.against else PEERS)
            if name in found
        }
        rival = min(ratios, key=ratios.__getitem__)
        cells = [f"{float(f'{found[name].cost:.3g}'):g}" if name in found else "" for name in names]
        size, against = f"{case.trajectories} × {case.steps}", f"{rival}: {found[rival].method}"
        rows.append([case.name, size, *cells, against, *_factor(ratios[rival], case.target)])
        costs[case.name] = {name: timing.cost for name, timing in found.items()}
        waits.append(found["dynamiqs"].compilation)
    race.close()
    draw(costs, folder / "images" / "speed.png")
    compilation = f"{min(waits):.1f} to {max(waits):.1f} s"
    return [*rows, ["compiling each case", "", "none", "none", "", compilation, *[""] * 5]]


def _training_step(solver: str, batch: int, duration: float) -> Callable[[int], None]:
    task = dbctrl.load_task("bell_steer", duration=duration)
    policy = RecurrentPolicy(task)
    policy.start_from(dbctrl.state_agnostic(task.system, task.target, causal=True))
    policy.fused, optimizer = solver == "kraus", torch.optim.Adam(policy.parameters(), 1e-4)

    def step(seed: int) -> None:
        optimizer.zero_grad()
        run = task.rollout(policy, trajectories=batch, seed=seed, solver=solver)
        task.costs(run).mean().log().backward()
        optimizer.step()

    step(0)
    return step


def kernel(folder: Path) -> Rows:
    case = bell(efficiency=0.7, step=0.002, steps=800, trajectories=256, target=5)
    slopes, rows = replace(case, gradient=True), [["work", "dbctrl", "beside", "factor", "target"]]

    def add(work: str, own: float, name: str, other: float, target: float) -> None:
        times = [f"{1e3 * own:.3g} ms", f"{name}: {1e3 * other:,.0f} ms"]
        rows.append([work, *times, *_factor(other / own, target)])

    for work, which in (("forward", case), ("forward and backward", slopes)):
        fused, plain = (best_time(ours(which, solver=name)) for name in ("kraus", "plain"))
        add(f"the kernel, {work}", fused, "the plain step", plain, 5)
    race = Race()
    found = race.run(
        slopes, [entrant for entrant in peers(slopes) if entrant.library == "dynamiqs"]
    )
    race.close()
    theirs = found[0].cost * 1e-6 * case.trajectories * case.steps
    fused, plain = (best_time(_training_step(name, 256, 8)) for name in ("kraus", "plain"))
    add("a `bell_steer` training step", fused, "plain step and network", plain, 5)
    add("the same", fused, "dynamiqs's gradient, with no feedback", theirs, 2)
    return rows


def _grown(work: str, trajectories: int, duration: float) -> tuple[float, float]:
    """Seconds, and the peak memory of the whole process in GB."""
    policy = dbctrl.load_policy("bell_steer")
    dbctrl.score(policy.task, policy, 16, duration=0.1)
    if work == "training":
        seconds = best_time(_training_step("kraus", trajectories, duration))
    else:
        seconds = best_time(
            lambda seed: dbctrl.score(policy.task, policy, trajectories, 4, seed, duration)
        )
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def growth(folder: Path) -> Rows:
    rows = [["`bell_steer`", "trajectories", "periods", "time", "peak memory"]]
    for work, trajectories, duration in [
        ("scoring", 10_000, 8),
        ("scoring", 100_000, 8),
        ("scoring", 10_000, 80),
        ("training", 64, 8),
        ("training", 640, 8),
        ("training", 64, 80),
    ]:
        with fresh_process() as process:
            seconds, peak = process.submit(_grown, work, trajectories, duration).result()
        sizes = [f"{trajectories:,}", f"{100 * duration:,}"]
        name = "a training step" if work == "training" else work
        rows.append([name, *sizes, f"{seconds:.3g} s", f"{peak:.2f} GB"])
    return rows


def _command(arguments: list[str], code: int, **options: Any) -> list[str]:
    """The time of a Python command, and the peak memory of its processes together."""
    began, peak = time.perf_counter(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = psutil.Popen([sys.executable, *arguments], **quiet, **options)
    while process.poll() is None:
        try:
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        except psutil.NoSuchProcess:
            pass
        time.sleep(0.02 if time.perf_counter() - began < 3 else 0.2)
    if process.returncode != code:
        raise SystemExit(f"{' '.join(arguments)} ended with code {process.returncode}")
    return [f"{time.perf_counter() - began:.3g} s", f"{peak / 1e9:.2f} GB"]


def _simulation(qubits: int, gradient: bool) -> list[str]:
    sizes = "efficiency=0.7, step=0.01, steps=10, trajectories=16, target=0"
    imports = "from benchmarks.cases import chain; from benchmarks.solvers import ours"
    return ["-c", f"{imports}; ours(chain({qubits}, {sizes}, gradient={gradient}))(0)"]


def commands(folder: Path) -> Rows:
    train = ["-m", "dbctrl", "train", "+task=bell_steer"]
    rows = [["command", "time", "peak memory", "target"]]
    with tempfile.TemporaryDirectory() as scratch:
        for name, arguments, cache, code, target in [
            ("`dbctrl --help`", ["-m", "dbctrl", "--help"], "a", 0, "1 s"),
            ("a config error", [*train, "task.efficiency=1.2"], "a", 2, "before torch loads"),
            ("the first simulation, compiling", _simulation(2, False), "a", 0, "30 s"),
            ("the first gradient, compiling", _simulation(2, True), "a", 0, "30 s"),
            ("the gradient of another system", _simulation(3, True), "a", 0, "30 s"),
            ("the main job, compiling", [*train, f"hydra.run.dir={scratch}/1"], "b", 0, "300 s"),
            ("the main job", [*train, f"hydra.run.dir={scratch}/2"], "b", 0, "90 s"),
        ]:
            env = os.environ | {"NUMBA_CACHE_DIR": f"{scratch}/{cache}", "WANDB_MODE": "offline"}
            rows.append([name, *_command(arguments, code, env=env), target])
    return rows


SECTIONS = {section.__name__: section for section in (solvers, kernel, growth, commands)}
