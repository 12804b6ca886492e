"""dbctrl's own part of each speed table, as calls that the last release can make too.

Run as a script, it reads lines of [table, row] and answers each with a time. The imports are
late, since `dbctrl` and `benchmarks` are then those of the commit that is being timed.
"""

import functools
import json
import resource
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

Call = Callable[[int], object]
Rows = Iterator[tuple[str, Callable[[], Call]]]
_SECONDS = 0.25  # a call is repeated for so long, and the least time counts
_READ = {"kraus": ["cos(pi*N/2)", "sin(pi*N/2)"], "confusion": [[0.98, 0.02], [0.05, 0.95]]}
_CYCLE = {"format": 2, "T1": 50, "period": 1, "duration": 60, "limit": 1, "truncations": {}}
_CYCLE |= {"measurements": {"read": _READ}, "start": "|1>", "target": "|2>", "controls": ["u", "v"]}
_CYCLE |= {"gates": {"push": {"generator": "u*x"}, "turn": {"generator": "v*N^2/4"}}}
_PAIR = {"format": 2, "subsystems": 2, "T1": 30, "period": 1, "duration": 100, "limit": 3.2}
_PAIR |= {"start": "|00>", "target": "unit(|00> + |11>)", "controls": ["u", "v"]}
_PAIR |= {"gates": {"mend": {"generator": "u*X1/2 + v*Z2/2"}}}
_PAIR |= {"measurements": {p: {"kraus": [f"(1 + {p})/2", f"(1 - {p})/2"]} for p in ("XX", "ZZ")}}
TRAININGS: dict[str, Any] = {
    "two qubits with parity checks and a gate": _PAIR,
    "a cavity of 6 levels with two gates": _CYCLE | {"subsystems": [6]},
    "the same with 16 levels": _CYCLE | {"subsystems": [16]},
    "`photon_box`": "photon_box",
    "`bell_steer`": "bell_steer",
}
ENVIRONMENT = "one period of `qubit_prep`: `env.step`, or else continuing a `Run`"


def _training_step(source: Any) -> Call:
    import torch

    import dbctrl
    from dbctrl.controllers.recurrent import RecurrentPolicy

    task = dbctrl.load_task(source)
    policy = RecurrentPolicy(task)
    optimizer = torch.optim.Adam(policy.parameters(), 1e-4)

    def step(seed: int) -> None:
        optimizer.zero_grad()
        task.costs(task.rollout(policy, trajectories=64, seed=seed)).mean().backward()
        optimizer.step()

    return step


def _period() -> Call:
    import dbctrl

    task = dbctrl.load_task("qubit_prep", duration=1000)
    if hasattr(dbctrl, "make_env"):
        env = dbctrl.make_env(task)
        env.reset(seed=0)
        return lambda _: env.step([0.1, 0.2, 0.3]) and None
    law = dbctrl.state_agnostic(task.system, task.target)
    loop = {"controller": law, "delay": task.delay, "limit": task.limit}
    runs = [task.start]

    def step(_: int) -> None:
        runs[0] = dbctrl.simulate(task.system, runs[0], task.period, task.period, **loop)

    return step


def _own() -> Rows:
    for name, given in TRAININGS.items():
        yield f"a training step of {name}", functools.partial(_training_step, given)
    yield ENVIRONMENT, _period


def _solvers() -> Rows:
    from benchmarks.cases import all_cases
    from benchmarks.solvers import ours

    for case in all_cases():
        for double in [False] if case.gradient else [False, True]:
            yield case.name + ", double" * double, functools.partial(ours, case, double)


def _means() -> Rows:
    import torch

    from benchmarks.accuracy import _ours, counting_problem, homodyne_problems

    counted = [(counting_problem(levels), 25) for levels in (2, 4, 8, 16, 32)]
    for problem, steps in [*zip(homodyne_problems(), (40, 60, 240), strict=True), *counted]:
        yield problem.name, functools.partial(_ours, problem, steps, torch.complex64)
        yield f"{problem.name}, auto", functools.partial(_ours, problem, None, torch.complex128)


def _extras() -> Rows:
    from benchmarks.cases import all_cases
    from benchmarks.sections import _variant

    cases = all_cases()
    for forward, backward in ((cases[at], cases[6 + at]) for at in (0, 1, 3)):
        yield f"{forward.name}, saved", functools.partial(_variant, forward, None, save_states=True)
        for kind in ("rates", "efficiencies", "operators"):
            learning = functools.partial(_variant, backward, kind, save_every=backward.steps)
            yield f"{backward.name} for {kind}", learning


def _filter_step(name: str, is_filter: bool) -> Call:
    import torch

    from benchmarks import filter_step

    task = filter_step.TASKS[name]()
    torch.manual_seed(0)
    policy = (filter_step.FilterPolicy if is_filter else filter_step.RecurrentPolicy)(task)
    return functools.partial(filter_step.step_time, task, policy)


def _policies() -> Rows:
    from benchmarks.filter_step import TASKS

    for name in TASKS:
        for kind in ("recurrent", "filter"):
            yield f"{name}, {kind}", functools.partial(_filter_step, name, kind == "filter")


def _growth() -> Rows:
    import dbctrl
    from benchmarks import sections

    def scoring(trajectories: int, duration: float) -> Call:
        policy = dbctrl.load_policy("bell_steer")
        return lambda seed: dbctrl.score(policy.task, policy, trajectories, 4, seed, duration)

    for sizes in ((1000, 8), (100, 80)):
        yield "scoring {} for {}".format(*sizes), functools.partial(scoring, *sizes)
    for sizes in ((64, 8), (256, 8), (640, 8), (64, 80)):
        step = functools.partial(sections._training_step, "kraus", *sizes)
        yield "training {} for {}".format(*sizes), step


def _exported(name: str, bits: int | None) -> Call:
    import subprocess

    import dbctrl
    from benchmarks import board

    policy, folder = dbctrl.load_policy(name), Path(tempfile.mkdtemp(dir=Path.cwd()))
    records = policy.task.rollout(trajectories=1, seed=0).records[0, :1000].float().numpy()
    board.time_c(dbctrl.export_c(policy, folder / "policy.c", bits=bits).files[0], records)
    return lambda _: subprocess.check_output([folder / "timer"], input=records.tobytes())


def _exports() -> Rows:
    for name in ("fock_small", "bell_steer"):
        for bits in (None, 16, 8):
            yield f"{name}, {bits or 32} bits", functools.partial(_exported, name, bits)


def _reading() -> Call:
    import numpy as np

    import dbctrl

    shots, times = np.divmod(np.arange(200_000), 1000)
    table = np.column_stack(
        [shots, 0.02 * times, np.random.default_rng(0).normal(size=(200_000, 2))]
    )
    np.savetxt("long.csv", table, "%.10g", ",", header="shot,time (µs),I,Q", comments="")
    return lambda _: dbctrl.read_records("long.csv")


OWN = "gates and the environment"
TABLES: dict[str, Callable[[], Rows]] = {
    OWN: _own,
    "one step": _solvers,
    "a mean to 1%": _means,
    "saved states and gradients": _extras,
    "the filter policy": _policies,
    "growth": _growth,
    "an exported step": _exports,
    "reading records": lambda: iter([("a CSV file", _reading)]),
}


@functools.lru_cache(1)
def _warmed(table: str, row: str) -> Call:
    (call := dict(TABLES[table]())[row]())(0)
    return call


def _now() -> float:
    kinds = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    return sum(sum(resource.getrusage(kind)[:2]) for kind in kinds)


def _least_time(call: Call) -> float:
    times: list[float] = []
    while sum(times) < _SECONDS:
        began = _now()
        call(1 + len(times))
        times.append(_now() - began)
    return min(times)


if __name__ == "__main__":
    for line in sys.stdin:
        print(_least_time(_warmed(*json.loads(line))), flush=True)
