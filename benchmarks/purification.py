"""How long dbctrl takes to reach feedback-grape's own score on `purification`.

feedback-grape has the settings of its own example of this problem: a lookup table, 1,000 iterations
of 10 trajectories and a learning rate of 0.01. It runs with its own matrix cosine and sine, as
there, and again with these written as diagonals. dbctrl runs its default training, and doubles
its budget until it is as good; all its attempts count.

Each library has a process of its own on one core, since JAX hangs in feedback-grape's matrix
functions when it has two. Times are processor seconds after the imports, compilation included.
"""

import math
import os
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar
from unittest import mock

from benchmarks.race import fresh_process

T = TypeVar("T")

_LEVELS, _PHOTONS, _PERIODS, _ITERATIONS = 30, 2, 5, 1000
_BUDGETS = [2**-k for k in range(7, -1, -1)]


def _alone(work: Callable[..., T], *arguments: object) -> T:
    """With no kernel from an earlier run, and on one core where the system can grant that."""
    with ExitStack() as stack:
        cache = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache))
        if hasattr(os, "sched_setaffinity"):
            stack.callback(os.sched_setaffinity, 0, cores := os.sched_getaffinity(0))
            os.sched_setaffinity(0, {min(cores)})
        return stack.enter_context(fresh_process()).submit(work, *arguments).result()


def _peer(diagonal: bool) -> tuple[float, float, float]:
    """The final impurity, its standard error, and the time."""
    import jax
    import jax.numpy as jnp
    from feedback_grape.fgrape import Gate, optimize_pulse
    from feedback_grape.utils.operators import cosm, sinm

    numbers = jnp.arange(_LEVELS, dtype=jnp.float64)
    weights = (_PHOTONS / (1 + _PHOTONS)) ** numbers

    def kraus(outcome: jax.Array, controls: jax.Array) -> jax.Array:
        angles = controls[0] * numbers + controls[1] / 2
        if diagonal:
            return jnp.diag(jnp.where(outcome == 1, jnp.cos(angles), jnp.sin(angles)))
        return jnp.where(outcome == 1, cosm(jnp.diag(angles)), sinm(jnp.diag(angles)))

    first = jax.random.uniform(jax.random.PRNGKey(42), (2,), jnp.float64, 0, math.pi)
    problem = (jnp.diag(weights / weights.sum()), None, [Gate(kraus, first, True)], _PERIODS)
    options = {"evo_type": "density", "goal": "purity", "mode": "lookup", "batch_size": 10}
    began = time.process_time()
    trained = optimize_pulse(*problem, _ITERATIONS, 0.01, **options).optimized_trainable_parameters
    seconds = time.process_time() - began
    diagonal = True  # scoring is not timed
    scored = optimize_pulse(
        *problem, 1, 0.0, eval_batch_size=2000, initial_trainable_parameters=trained, **options
    )
    costs = 1 - scored.purity_each_timestep[-1].real
    return float(costs.mean()), float(costs.std()) / len(costs) ** 0.5, seconds


def _ours(goal: float) -> tuple[float, float]:
    """The exact final impurity, and the time."""
    import torch

    from dbctrl import load_task, train

    task, began = load_task("purification"), time.process_time()
    for budget in _BUDGETS:
        policy = train(task, budget=budget, progress=False)
        with torch.no_grad():
            run, chances = task.histories(policy)
        if (cost := float(chances @ task.costs(run)[:, -1])) <= goal:
            break
    return cost, time.process_time() - began


def purification(folder: Path, quick: bool) -> list[list[str]]:
    peers = {"feedback-grape": False, "feedback-grape, diagonal operators": True}
    found = {name: _alone(_peer, diagonal) for name, diagonal in peers.items()}
    cost, seconds = _alone(_ours, min(row[0] for row in found.values()))
    rows = [["library", "final impurity", "seconds", "against dbctrl"]]
    for name, (theirs, error, taken) in found.items():
        rows.append(
            [name, f"{theirs:.3f} ± {error:.3f}", f"{taken:.0f}", f"{taken / seconds:.1f}×"]
        )
    return [*rows, ["dbctrl", f"{cost:.4f}", f"{seconds:.1f}", ""]]
