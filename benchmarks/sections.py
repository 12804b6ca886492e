"""The measurements, each as the rows of a table."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

import dbctrl
from benchmarks.accuracy import (
    Outcome,
    Problem,
    counting_problem,
    fastest,
    homodyne_problems,
    methods,
)
from benchmarks.cases import Case, all_cases, bell
from benchmarks.memory import peak
from benchmarks.pages import Rows
from benchmarks.plot import draw
from benchmarks.race import BUDGET, Race, Timing, best_time, fresh_process
from benchmarks.solvers import DEFAULT, Entrant, ours, peers
from dbctrl.controllers.recurrent import RecurrentPolicy

PEERS = ("dynamiqs", "QuTiP", "torchsde")


def _factor(ratio: float) -> str:
    return f"**{_figure(ratio)}×**"


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _budget(quick: bool) -> float:
    return BUDGET / 4 if quick else BUDGET


def _columns(timings: list[Timing]) -> dict[str, Timing]:
    """The fastest of the timings that belong in each column."""
    columns: dict[str, Timing] = {}
    for timing in timings:
        double = timing.library == "dbctrl" and timing.double
        columns.setdefault("dbctrl, double" if double else timing.library, timing)
        if timing.method == DEFAULT:
            columns["dynamiqs, default"] = timing
    return columns


def solvers(folder: Path, quick: bool) -> Rows:
    """All take the same step. On large kets dbctrl sums the series of exp(−iHh), with several
    products where QuTiP's first-order step has one: the price of a step that H does not limit."""
    names = ["dbctrl", "dbctrl, double", "dynamiqs, default", *PEERS]
    rows, race, costs = [["work", "size", *names, "best peer", "factor"]], Race(_budget(quick)), {}
    for case in all_cases():
        precisions = {"single": False} if case.gradient else {"single": False, "double": True}
        own = [
            Entrant("dbctrl", n, d, functools.partial(ours, case, d)) for n, d in precisions.items()
        ]
        found = _columns(race.run(case, [*own, *peers(case, quick)]))
        ratios = {
            name: found[name].cost
            / found["dbctrl, double" if found[name].double else "dbctrl"].cost
            for name in PEERS
            if name in found
        }
        rival = min(ratios, key=ratios.__getitem__)
        cells = [_figure(found[name].cost) if name in found else "" for name in names]
        size, against = f"{case.trajectories} × {case.steps}", f"{rival}: {found[rival].method}"
        rows.append([case.name, size, *cells, against, _factor(ratios[rival])])
        costs[case.name] = {name: timing.cost for name, timing in found.items()}
    race.close()
    draw(costs, folder / "images" / "speed.png")
    return rows


def _to_one_percent(problems: list[Problem], quick: bool) -> Rows:
    def cell(outcome: Outcome | None, named: bool = False) -> str:
        if outcome is None:
            return "not right to 1%"
        notes = [outcome.method.name] * named
        notes += [f"{outcome.steps:,} steps"] if outcome.steps else []
        return _figure(outcome.cost) + (f" ({', '.join(notes)})" if notes else "")

    names = ["dbctrl", "dbctrl, double", 'dbctrl, double, `"auto"`', "dynamiqs", "QuTiP"]
    rows, race = [["system", *names, "factor"]], Race(_budget(quick))
    for problem in problems:
        own: list[Outcome | None] = []
        best: dict[str, Outcome] = {}
        for method in methods(problem, quick):
            found = race.processes[method.library].submit(fastest, problem, method, race.budget)
            outcome = found.result()
            if method.library == "dbctrl":
                own.append(outcome)
            elif outcome and outcome.cost <= best.get(method.library, outcome).cost:
                best[method.library] = outcome
        ratios = [
            peer.cost / mine.cost for peer in best.values() if (mine := own[peer.method.double])
        ]
        cells = [*map(cell, own), *(cell(best.get(name), True) for name in names[3:])]
        rows.append([problem.name, *cells, _factor(min(ratios)) if ratios else ""])
    race.close()
    return rows


def accuracy(folder: Path, quick: bool) -> Rows:
    return _to_one_percent(homodyne_problems(), quick)


def counting(folder: Path, quick: bool) -> Rows:
    sizes = (2, 8, 32) if quick else (2, 4, 8, 16, 32)
    return _to_one_percent([counting_problem(levels) for levels in sizes], quick)


def _variant(case: Case, learned: str | None, **options: Any) -> Callable[[int], None]:
    """A run of the case, with the gradient for the numbers named `learned` if there are any."""
    numbers = {
        "H₀": torch.tensor(case.hamiltonian.toarray()),
        "operators": torch.tensor(np.stack([jump.toarray() for jump in case.jumps])),
        "rates": torch.ones(len(case.jumps), dtype=torch.float64),
        "efficiencies": torch.full([len(case.jumps)], case.efficiency, dtype=torch.float64),
    }
    if learned:
        numbers[learned].requires_grad_()
    options |= {"substeps": 1, "dtype": torch.complex64, "progress": False}

    def run(seed: int) -> None:
        hamiltonian, *parts = numbers.values()
        system = dbctrl.System(hamiltonian, [dbctrl.Channel(*p) for p in zip(*parts, strict=True)])
        sizes = (case.duration, case.step, case.trajectories)
        found = dbctrl.simulate(system, case.start, *sizes, seed, [case.observable], **options)
        if learned:
            found.expect[:, -1].mean().backward()

    run(0)
    return run


def extras(folder: Path, quick: bool) -> Rows:
    kinds, cases = ["rates", "efficiencies", "operators"], all_cases()
    rows = [["system", "saving every state", *(f"gradient for {kind}" for kind in kinds)]]
    timed = functools.partial(best_time, budget=_budget(quick))
    for at in (0, 1, 3) if quick else range(5):
        forward, backward, last = cases[at], cases[6 + at], {"save_every": cases[at].steps}
        ratios = [
            timed(_variant(forward, None, save_states=True))
            / timed(_variant(forward, None, **last))
        ]
        base = timed(_variant(backward, "H₀", **last))
        ratios += [timed(_variant(backward, kind, **last)) / base for kind in kinds]
        rows.append([f"d = {forward.dimension}", *(f"{ratio:.2f}×" for ratio in ratios)])
    return rows


def _training_step(solver: str, batch: int, duration: float) -> Callable[[int], None]:
    task = dbctrl.load_task("bell_steer", duration=duration)
    policy = RecurrentPolicy(task)
    policy.start_from(dbctrl.state_agnostic(task.system, task.target, causal=True))
    policy.fused, optimizer = solver == "kraus", torch.optim.Adam(policy.parameters(), 1e-4)

    def step(seed: int) -> None:
        optimizer.zero_grad()
        run = task.rollout(policy, trajectories=batch, seed=seed, substeps=1, solver=solver)
        task.costs(run).mean().log().backward()
        optimizer.step()

    return step


def kernel(folder: Path, quick: bool) -> Rows:
    case = bell(efficiency=0.7, step=0.002, steps=800, trajectories=256)
    slopes, rows = replace(case, gradient=True), [["work", "compiled", "plain", "factor"]]
    for work, build in [
        ("the step, forward", lambda name: ours(case, solver=name)),
        ("the step, forward and backward", lambda name: ours(slopes, solver=name)),
        ("a training step of `bell_steer`", lambda name: _training_step(name, 256, 8)),
    ]:
        build("kraus")(0)  # compiling is left out
        fused, plain = (best_time(build(name), _budget(quick)) for name in ("kraus", "plain"))
        times = [f"{_figure(1e3 * seconds)} ms" for seconds in (fused, plain)]
        rows.append([work, *times, _factor(plain / fused)])
    return rows


def _grown(work: str, trajectories: int, duration: float) -> tuple[float, float]:
    """Seconds, and the peak memory of the whole process in GB."""
    policy = dbctrl.load_policy("bell_steer")
    dbctrl.score(policy.task, policy, 16, duration=0.1)
    if work == "training":
        step = _training_step("kraus", trajectories, duration)
        step(0)
        seconds = best_time(step)
    else:
        seconds = best_time(
            lambda seed: dbctrl.score(policy.task, policy, trajectories, 4, seed, duration)
        )
    return seconds, peak()


def growth(folder: Path, quick: bool) -> Rows:
    rows = [["`bell_steer`", "trajectories", "periods", "time", "peak memory"]]
    least = 1000 if quick else 10_000
    for work, trajectories, duration in [
        ("scoring", least, 8),
        ("scoring", 10 * least, 8),
        ("scoring", least, 80),
        ("training", 64, 8),
        ("training", 640, 8),
        ("training", 64, 80),
    ]:
        with fresh_process() as process:
            seconds, memory = process.submit(_grown, work, trajectories, duration).result()
        sizes = [f"{trajectories:,}", f"{100 * duration:,}"]
        name = "a training step" if work == "training" else work
        rows.append([name, *sizes, f"{seconds:.3g} s", f"{memory:.2f} GB"])
    return rows


def _command(arguments: list[str], code: int, **options: Any) -> list[str]:
    """The time of a Python command, and the peak memory of its processes together."""
    began, most = time.perf_counter(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = psutil.Popen([sys.executable, *arguments], **quiet, **options)
    while process.poll() is None:
        try:
            family = [process, *process.children(recursive=True)]
            most = max(most, sum(member.memory_info().rss for member in family))
        except psutil.NoSuchProcess:
            pass
        time.sleep(0.02 if time.perf_counter() - began < 3 else 0.2)
    if process.returncode != code:
        raise SystemExit(f"{' '.join(arguments)} ended with code {process.returncode}")
    return [f"{time.perf_counter() - began:.3g} s", f"{most / 1e9:.2f} GB"]


def _simulation(qubits: int, gradient: bool) -> list[str]:
    sizes = "efficiency=0.7, step=0.01, steps=10, trajectories=16"
    imports = "from benchmarks.cases import chain; from benchmarks.solvers import ours"
    return ["-c", f"{imports}; ours(chain({qubits}, {sizes}, gradient={gradient}))(0)"]


def commands(folder: Path, quick: bool) -> Rows:
    train = ["-m", "dbctrl", "train", "+task=bell_steer"]
    rows = [["command", "time", "peak memory"]]
    with tempfile.TemporaryDirectory() as scratch:
        jobs = [
            ("the main job, compiling", [*train, f"hydra.run.dir={scratch}/1"], "b", 0),
            ("the main job", [*train, f"hydra.run.dir={scratch}/2"], "b", 0),
        ]
        for name, arguments, cache, code in [
            ("`dbctrl --help`", ["-m", "dbctrl", "--help"], "a", 0),
            ("a config error", [*train, "task.efficiency=1.2"], "a", 2),
            ("the first simulation, compiling", _simulation(2, False), "a", 0),
            ("the first gradient, compiling", _simulation(2, True), "a", 0),
            ("the gradient of another system", _simulation(3, True), "a", 0),
            *([] if quick else jobs),
        ]:
            env = os.environ | {"NUMBA_CACHE_DIR": f"{scratch}/{cache}", "WANDB_MODE": "offline"}
            rows.append([name, *_command(arguments, code, env=env)])
    return rows
