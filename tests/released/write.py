"""How stored/ was written. Only release 0.1.0 (commit 329cdc0) may run this, in an empty folder:

PYTHONPATH=RELEASE:tests python -m released.write
"""

import contextlib
import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from released import program, surface
from released.networks import Elman

import dbctrl
from dbctrl.training.keeper import Keeper

STORED = Path(__file__).parent / "stored"
POLICIES = {
    "linear": ({"kind": "linear", "memory": 3}, {}),
    "window": ({"kind": "window", "window": 3, "hidden": 4}, {}),
    "recurrent": ({"kind": "recurrent", "hidden": 4}, {}),
    "filter": ({"kind": "filter", "hidden": 4}, {}),
    "filter_low_pass": (
        {"kind": "filter", "hidden": 4},
        {"detector_bandwidth": 40, "actuator_bandwidth": 60},
    ),
    "own": ({"kind": Elman, "width": 4}, {}),
}
SMALL = "+task=numbers.yaml policy.hidden=4 logger=none evaluation.trajectories=8"
SMALL += " evaluation.baselines=[none,constant]"


def policies():
    arrays, noise = {}, np.random.default_rng(0)
    cases = {
        name: (kind, dbctrl.load_task("numbers.yaml", **changes))
        for name, (kind, changes) in POLICIES.items()
    }
    for name in ("operators", "entries"):
        task = dbctrl.load_task(STORED / "tasks" / f"{name}.yaml")
        cases[name] = ({"kind": "recurrent", "hidden": 2}, task)
    (STORED / "policies").mkdir(exist_ok=True)
    for name, (kind, task) in cases.items():
        policy = dbctrl.train(task, kind, steps=1, batch=4, validation_trajectories=4)
        with torch.no_grad():  # so that every weight counts
            for weight in policy.parameters():
                weight += torch.tensor(noise.normal(0, 0.2, weight.shape), dtype=weight.dtype)
        path = STORED / "policies" / f"{name}.safetensors"
        dbctrl.save_policy(path, policy, task, policy.provenance)
        samples = noise.normal(0, 0.2, (2, 10, len(task.system.monitored))).astype(np.float32)
        samples[:, : 1 + round(task.delay / task.period)] = 0
        arrays[f"samples/{name}"] = samples
        arrays[f"amplitudes/{name}"] = surface.answers(dbctrl.load_policy(path, True), samples)
    policy = dbctrl.load_policy(STORED / "policies/recurrent.safetensors")
    dbctrl.export_policy(policy, STORED / "step.onnx", replace=True)
    return arrays


def runs():
    validated = Keeper.validated

    def interrupting(self, module, row):
        validated(self, module, row)
        if row["step"] == 2:
            raise KeyboardInterrupt

    program.command(f"train {SMALL} hydra.run.dir=finished")
    for name, choice in {"recurrent": "training.start=linear", "filter": "policy=filter"}.items():
        with mock.patch.object(Keeper, "validated", interrupting), contextlib.suppress(SystemExit):
            program.command(f"train {SMALL} {choice} hydra.run.dir=interrupted_{name}")
    pictures = shutil.ignore_patterns("plots", "*.png", "*.html")
    for name in ("finished", "interrupted_recurrent", "interrupted_filter"):
        shutil.copytree(name, STORED / name, ignore=pictures, dirs_exist_ok=True)


def main():
    assert dbctrl.__version__ == "0.1.0" and not hasattr(dbctrl, "Measurement")
    arrays = {f"exact/{name}": value for name, value in program.exact_results().items()}
    for path in (STORED / "tasks").iterdir():
        numbers = surface.task_numbers(dbctrl.load_task(path))
        arrays |= {f"{path.stem}/{name}": value for name, value in numbers.items()}
    shutil.copy(program.TASK, "numbers.yaml")
    arrays |= policies()
    np.savez_compressed(STORED / "values", **{k: surface.as_array(v) for k, v in arrays.items()})
    runs()

    names = [name for name in dbctrl.__all__ if name != "geometry"]
    names += [f"geometry.{name}" for name in dbctrl.geometry.__all__]
    lists = {name: surface.parameters(name) for name in names}
    lists |= {f"dbctrl {name}": surface.options(name) for name in surface.COMMANDS}
    lines = {name: " ".join(words) for name, words in lists.items()}
    (STORED / "arguments.json").write_text(json.dumps(lines, indent=1) + "\n")


if __name__ == "__main__":
    main()
