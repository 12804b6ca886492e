"""This checkout beside the last release, which git unpacks. Each runs this file in turn."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

RELEASE = "f326cf2"
_ROUNDS, _SECONDS = 3, 1.0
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


def _training_step(source: Any) -> Callable[[int], None]:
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


def _period() -> Callable[[int], None]:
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


def _times() -> dict[str, float]:
    """The least processor time of each call, in seconds."""
    calls = {f"a training step of {n}": _training_step(given) for n, given in TRAININGS.items()}
    found = {}
    for name, call in (calls | {ENVIRONMENT: _period()}).items():
        call(0)
        times: list[float] = []
        while sum(times) < _SECONDS:
            began = time.process_time()
            call(1 + len(times))
            times.append(time.process_time() - began)
        found[name] = min(times)
    return found


def released(folder: Path, quick: bool) -> list[list[str]]:
    root, best = Path(__file__).parents[1], {}
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=root, capture_output=True)
        if archive.returncode:
            raise SystemExit(f"git does not have {RELEASE}; fetch the whole history")
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=old, check=True)
        for code in [old, str(root)] * (1 if quick else _ROUNDS):
            settings = os.environ | {"PYTHONPATH": code, "OMP_NUM_THREADS": "1"}
            command = [sys.executable, "-P", "-W", "ignore", __file__]
            said = subprocess.check_output(command, env=settings, cwd=old)
            for name, seconds in json.loads(said).items():
                best[name, code == old] = min(seconds, best.get((name, code == old), seconds))
    rows = [["work, on one thread", "now", RELEASE, "factor"]]
    for name in dict.fromkeys(name for name, _ in best):
        now, then = best[name, False], best[name, True]
        rows.append([name, f"{1e3 * now:.3g} ms", f"{1e3 * then:.3g} ms", f"{then / now:.1f}×"])
    return rows


if __name__ == "__main__":
    print(json.dumps(_times()))
