"""How long dbctrl takes to reach feedback-grape's own score on `purification`.

feedback-grape has the settings of its tutorial for this problem: a lookup table, 1,000 iterations
of 10 trajectories and a learning rate of 0.01. It runs with its own matrix cosine and sine, as
there, and again with these written as diagonals. dbctrl runs its default training, and doubles
its budget until it is as good; all its attempts count. Times are processor seconds after the
imports, and each library has a process of its own.
"""

import math
import time
from pathlib import Path

from benchmarks.race import fresh_process

_LEVELS, _PHOTONS, _PERIODS, _ITERATIONS = 30, 2, 5, 1000
_BUDGETS = [2**-k for k in range(5, -1, -1)]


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
    found = {}
    for name, diagonal in (("feedback-grape", False), ("feedback-grape, diagonal operators", True)):
        with fresh_process() as process:
            found[name] = process.submit(_peer, diagonal).result()
    with fresh_process() as process:
        cost, seconds = process.submit(_ours, min(row[0] for row in found.values())).result()
    rows = [["library", "final impurity", "seconds", "against dbctrl"]]
    for name, (theirs, error, taken) in found.items():
        rows.append(
            [name, f"{theirs:.3f} ± {error:.3f}", f"{taken:.0f}", f"{taken / seconds:.1f}×"]
        )
    return [*rows, ["dbctrl", f"{cost:.4f}", f"{seconds:.0f}", ""]]
