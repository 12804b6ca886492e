"""The time to a mean that is right to 1%, with each library at its own longest step."""

import functools
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import integrate

import dbctrl
from benchmarks.race import best_time

Runner = Callable[[int], np.ndarray]  # from a seed to ⟨observable⟩ [trajectory, saved time]
_SAVES, _TOLERANCE = 5, 0.01
_LONGEST_RUN, _MOST_STEPS = 60.0, 10**5  # where the search for a step gives up


@dataclass(frozen=True)
class Problem:
    """From the first level. Jumps have their rates folded in."""

    name: str
    hamiltonian: np.ndarray
    jumps: list[np.ndarray]
    efficiencies: list[float]
    observable: np.ndarray
    duration: float
    trajectories: int
    counted: bool = False
    saves: int = _SAVES

    @property
    def start(self) -> np.ndarray:
        return np.eye(1, len(self.hamiltonian), dtype=complex)[0]

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.duration, self.saves + 1)

    def exact(self) -> np.ndarray:
        """The master equation's mean at the saved times, by SciPy."""
        d = len(self.hamiltonian)
        generator = -1j * self.hamiltonian - sum(c.conj().T @ c for c in self.jumps) / 2

        def velocity(_: float, flat: np.ndarray) -> np.ndarray:
            rho = flat.reshape(d, d)
            jumps = sum(c @ rho @ c.conj().T for c in self.jumps)
            return np.ravel(generator @ rho + rho @ generator.conj().T + jumps)

        start, span = np.outer(self.start, self.start).ravel(), (0, self.duration)
        found = integrate.solve_ivp(velocity, span, start, t_eval=self.times, rtol=1e-7, atol=1e-9)
        return np.real(self.observable.T.ravel() @ found.y)


def mode(levels: int) -> tuple[np.ndarray, np.ndarray]:
    a = np.diag(np.arange(1, levels) ** 0.5, 1).astype(complex)
    return a, a.T @ a


def homodyne_problems() -> list[Problem]:
    (s, excited), (a, n), (b, m) = mode(2), mode(30), mode(45)
    return [
        Problem("driven qubit", 2 * (s + s.T), [s], [0.7], excited, 5.0, 16384),
        Problem("thermal mode, 30 levels", n, [2 * a, 3**0.5 * a.T], [0.1, 0], n, 3.0, 64),
        Problem("driven cavity, 45 levels", 2j * (b.T - b), [b], [0.3], m, 12.0, 16),
    ]


def counting_problem(levels: int) -> Problem:
    """A driven Kerr cavity that fills about a third of its levels, with every photon counted."""
    a, n = mode(levels)
    hamiltonian = levels**0.5 / 3 * (a + a.T) + a.T @ n @ a / (2 * levels)
    count = 2**17 // levels  # enough for three standard errors to be about 1% of the mean
    return Problem(f"d = {levels}", hamiltonian, [a], [1.0], n, 5.0, count, counted=True)


def _ours(problem: Problem, steps: int | None, dtype: torch.dtype) -> Runner:
    pairs = zip(problem.jumps, problem.efficiencies, strict=True)
    channels = [dbctrl.Channel(c, efficiency=eta, counting=problem.counted) for c, eta in pairs]
    system = dbctrl.System(problem.hamiltonian, channels)
    sizes = (problem.duration, problem.duration / _SAVES, problem.trajectories)
    options = {"substeps": steps // _SAVES if steps else "auto", "dtype": dtype, "progress": False}

    def run(seed: int) -> np.ndarray:
        found = dbctrl.simulate(
            system, problem.start, *sizes, seed, [problem.observable], **options
        )
        return found.expect[..., 0].numpy()

    return run


def _dynamiqs(problem: Problem, steps: int, method: str) -> Runner:
    import dynamiqs as dq
    import jax

    dt, normalising = problem.duration / steps, method == "Rouchon1, dense"

    def convert(matrix: np.ndarray) -> Any:
        return dq.asqarray(matrix.astype(np.complex64), layout=dq.dense if normalising else dq.dia)

    jumps = [convert(jump) for jump in problem.jumps]
    options = {"exp_ops": [convert(problem.observable)], "save_states": False}
    times = problem.times if method == "Event" else tuple(map(float, problem.times))
    given = (problem.start.astype(np.complex64)[:, None], times)

    @jax.jit
    def values(hamiltonian: Any, seed: int) -> Any:
        keys = jax.random.split(jax.random.key(seed), problem.trajectories)
        if problem.counted:
            how = dq.method.Event(dtmax=dt) if method == "Event" else dq.method.EulerJump(dt)
            solve = functools.partial(dq.jssesolve, hamiltonian, jumps, method=how, nmaxclick=200)
        else:
            how, etas = dq.method.Rouchon1(dt, normalising), problem.efficiencies
            solve = functools.partial(dq.dsmesolve, hamiltonian, jumps, etas, method=how)
        return solve(*given, keys, **options).expects[:, 0].real

    hamiltonian = convert(problem.hamiltonian)
    return lambda seed: np.asarray(values(hamiltonian, seed))


def _qutip(problem: Problem, steps: int | None, method: str) -> Runner:
    import qutip

    hamiltonian, observable, *jumps = (
        qutip.Qobj(matrix).to("dense" if len(matrix) <= 4 else "csr")
        for matrix in (problem.hamiltonian, problem.observable, *problem.jumps)
    )
    options = {"method": method, "keep_runs_results": True, "progress_bar": False}
    options |= {"map": "parallel", "num_cpus": os.cpu_count()}
    if steps is None:
        solver = qutip.MCSolver(hamiltonian, jumps, options=options | {"atol": 1e-5, "rtol": 1e-3})
    else:
        pairs = list(zip(jumps, problem.efficiencies, strict=True))
        monitored = [eta**0.5 * c for c, eta in pairs if eta]
        unmonitored = [(1 - eta) ** 0.5 * c for c, eta in pairs]
        options["dt"] = problem.duration / steps
        solver = qutip.SMESolver(hamiltonian, monitored, False, c_ops=unmonitored, options=options)
    count, start = min(problem.trajectories, 256), qutip.Qobj(problem.start)

    def run(seed: int) -> np.ndarray:
        result = solver.run(start, problem.times, count, e_ops=[observable], seeds=seed)
        return np.array(result.runs_expect[0]).real

    return run


class Method(NamedTuple):
    library: str
    name: str
    double: bool
    build: Callable[..., Runner]  # of the problem and the count of steps
    adaptive: bool = False


def methods(problem: Problem, quick: bool) -> Iterator[Method]:
    for name, dtype in (("single", torch.complex64), ("double", torch.complex128)):
        yield Method("dbctrl", name, name == "double", functools.partial(_ours, dtype=dtype))
    yield Method("dbctrl", "auto", True, functools.partial(_ours, dtype=torch.complex128), True)
    names = ["EulerJump", "Event"] if problem.counted else ["Rouchon1, dia", "Rouchon1, dense"]
    for name in names[: 1 if quick else None]:
        yield Method("dynamiqs", name, False, functools.partial(_dynamiqs, method=name))
    names = ["vern7", "adams"] if problem.counted else ["platen", "rouchon"]
    for name in names[: 1 if quick else None]:
        yield Method("QuTiP", name, True, functools.partial(_qutip, method=name), problem.counted)


class Outcome(NamedTuple):
    method: Method
    steps: int | None
    cost: float  # µs a trajectory


def _excess(values: np.ndarray, exact: np.ndarray) -> float:
    """The error that three standard errors do not explain, in units of the tolerance."""
    error = np.abs(values.mean(0) - exact) - 3 * values.std(0) / len(values) ** 0.5
    return float(error.max() / (_TOLERANCE * np.abs(exact).max()))


def _next_steps(steps: int, excess: float) -> int:
    """A first-order error falls as 1/steps. A run that blew up says nothing about it."""
    factor = min(max(excess, 1.5), 4) if math.isfinite(excess) else 4
    return _SAVES * math.ceil(steps * factor / _SAVES)


def fastest(problem: Problem, method: Method, budget: float) -> Outcome | None:
    """The method at the first step whose mean cannot be told from one right to 1%.

    All libraries need as many trajectories for an answer, so the time of one compares them. One
    that runs fewer here passes this test more easily, which favours the slow ones.
    """
    exact = problem.exact()
    steps = None if method.adaptive else _SAVES * math.ceil(problem.duration)
    while True:
        began = time.perf_counter()
        run = method.build(problem, steps)
        try:
            values = run(0)
        except (ArithmeticError, ValueError, RuntimeError):  # too long a step for it
            values = np.full((1, len(exact)), np.nan)
        if (excess := _excess(values, exact)) <= 1:
            cost = 1e6 * best_time(run, budget) / len(values)
            print(f"{problem.name}: {method[:2]}: {steps} steps, {cost:.3g} µs", file=sys.stderr)
            return Outcome(method, steps, cost)
        if steps is None or steps > _MOST_STEPS or time.perf_counter() - began > _LONGEST_RUN:
            print(f"{problem.name}: {method[:2]}: not right to 1%", file=sys.stderr)
            return None
        steps = _next_steps(steps, excess)
