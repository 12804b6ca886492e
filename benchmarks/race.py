"""dbctrl against its peers, case by case. Each library has a process of its own."""

import math
import multiprocessing
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from benchmarks.cases import Case
from benchmarks.solvers import Entrant, Runner, ours

BUDGET, _MOST_REPEATS = 2.0, 40  # seconds, and runs, after which the best time is taken
_STEP_BIAS = 0.03  # how far two methods of order 1 may differ at the cases' steps


class Timing(NamedTuple):
    library: str
    method: str
    double: bool
    cost: float  # µs a trajectory-step
    compilation: float  # seconds by which the first run was longer


class _Answer(NamedTuple):
    mean: float
    error: float


def fresh_process() -> ProcessPoolExecutor:
    """It shows no warnings, since the cases' steps are given."""
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, warnings.simplefilter, ("ignore",))


def best_time(call: Callable[[int], object], budget: float = BUDGET) -> float:
    times: list[float] = []
    while sum(times) < budget and len(times) < _MOST_REPEATS:
        began = time.perf_counter()
        call(1 + len(times))
        times.append(time.perf_counter() - began)
    return min(times)


def _figure(case: Case, result: np.ndarray) -> float:
    """The mean, or its derivative with respect to the size of H₀."""
    return float(
        case.hamiltonian.multiply(result.conj()).sum().real if case.gradient else result.mean()
    )


def _reference(case: Case) -> _Answer:
    """dbctrl's figure, and the standard error of one run of the case."""
    run: Runner = ours(case)
    if not case.gradient:
        values = run(100)
        return _Answer(float(values.mean()), float(values.std()) / len(values) ** 0.5)
    figures = [_figure(case, run(seed)) for seed in range(100, 106)]
    return _Answer(float(np.mean(figures)), float(np.std(figures, ddof=1)))


def _timed(case: Case, entrant: Entrant, reference: _Answer, budget: float) -> Timing | None:
    """None if the entrant's answer is not the reference's."""
    began = time.perf_counter()
    run = entrant.build()
    result = run(0)
    first = time.perf_counter() - began
    count = case.trajectories if case.gradient else len(result)
    allowed = 3 * reference.error * math.sqrt(1 + case.trajectories / count) + _STEP_BIAS
    if not abs(_figure(case, result) - reference.mean) < allowed:
        return None
    best = best_time(run, budget)
    cost = 1e6 * best / count / case.steps
    return Timing(entrant.library, entrant.method, entrant.double, cost, max(first - best, 0))


class Race:
    def __init__(self, budget: float = BUDGET) -> None:
        self.budget = budget
        self.processes: dict[str, ProcessPoolExecutor] = defaultdict(fresh_process)

    def run(self, case: Case, entrants: list[Entrant]) -> list[Timing]:
        """The entrants that give the right answer, fastest first."""
        reference = self.processes["dbctrl"].submit(_reference, case).result()
        timings = []
        for entrant in entrants:
            process = self.processes[entrant.library]
            timing = process.submit(_timed, case, entrant, reference, self.budget).result()
            outcome = "disagrees" if timing is None else f"{timing.cost:.3g} µs"
            print(f"{case.name}: {entrant.library} {entrant.method}: {outcome}", file=sys.stderr)
            timings += [timing] if timing else []
        if missing := {entrant.library for entrant in entrants} - {t.library for t in timings}:
            raise SystemExit(f"{case.name}: no method of {min(missing)} agrees with dbctrl")
        return sorted(timings, key=lambda timing: timing.cost)

    def close(self) -> None:
        for process in self.processes.values():
            process.shutdown()
