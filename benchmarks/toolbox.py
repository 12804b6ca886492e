"""The stochastic benchmark of QuantumToolbox.jl: dbctrl's default call against QuTiP's Platen."""

import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import dbctrl
from benchmarks.accuracy import Problem, Runner, mode
from benchmarks.race import best_time, fresh_process

_PERIOD, _PLATEN_STEP = 0.1, 0.01
_MOST_ERROR = 0.1  # of ⟨a†a⟩, averaged over time


def kerr_cavity() -> Problem:
    a, n = mode(50)
    hamiltonian = 0.1 * n + 0.025 * a.T @ n @ a + 2 * (a + a.T)
    jumps = [1.2**0.5 * a, 0.2**0.5 * a.T]
    return Problem("Kerr cavity", hamiltonian, jumps, [1, 0], n, 10.0, 100, saves=100)


def _ours(problem: Problem) -> Runner:
    channels = map(dbctrl.Channel, problem.jumps, [1, 1], problem.efficiencies)
    system = dbctrl.System(problem.hamiltonian, list(channels))
    sizes = (problem.duration, _PERIOD, problem.trajectories)

    def run(seed: int) -> np.ndarray:
        found = dbctrl.simulate(
            system, problem.start, *sizes, seed, [problem.observable], progress=False
        )
        return found.expect[..., 0].mean(0).numpy()

    return run


def _qutip(problem: Problem) -> Runner:
    import qutip

    hamiltonian, observable, seen, lost = (
        qutip.Qobj(matrix).to("csr")
        for matrix in (problem.hamiltonian, problem.observable, *problem.jumps)
    )
    options = {"method": "platen", "dt": _PLATEN_STEP, "progress_bar": False}
    options |= {"map": "parallel", "num_cpus": os.cpu_count()}
    solver = qutip.SMESolver(hamiltonian, [seen], False, c_ops=[lost], options=options)
    given = (qutip.Qobj(problem.start), problem.times, problem.trajectories)
    return lambda seed: solver.run(*given, e_ops=[observable], seeds=seed).expect[0].real


def _timed(library: str, budget: float) -> tuple[float, float, float]:
    """Seconds of the first call on this system and of a later one, and the mean's error.

    dbctrl's first call includes the pilot runs that choose its step.
    """
    problem, build = kerr_cavity(), {"dbctrl": _ours, "QuTiP": _qutip}[library]
    build(replace(problem, duration=1.0, trajectories=8, saves=10))(0)  # imports and compilation
    began = time.perf_counter()
    means = (run := build(problem))(0)
    first = time.perf_counter() - began
    return first, best_time(run, budget), float(np.abs(means - problem.exact()).mean())


def toolbox(folder: Path, quick: bool) -> list[list[str]]:
    found = {}
    for library in ("dbctrl", "QuTiP"):
        with fresh_process() as process:
            found[library] = process.submit(_timed, library, 1 if quick else 4).result()
        if not found[library][2] < _MOST_ERROR:
            raise SystemExit(f"{library}'s mean is off by {found[library][2]:.3g}")
    (first, later, error), peer = found["dbctrl"], min(found["QuTiP"][:2])
    rows = [
        ("QuTiP, Platen at a step of 0.01", peer, found["QuTiP"][2]),
        ("dbctrl, choosing its step", first, error),
        ("dbctrl, again with another seed", later, error),
    ]
    cells = [[name, f"{t:.2f}", f"{e:.3f}", f"**{peer / t:.1f}×**"] for name, t, e in rows]
    return [["call", "seconds", "mean error", "against QuTiP"], *cells]
