"""How stored/ was written. Only commit f326cf2 may run this, in an empty folder:

PYTHONPATH=RELEASE:tests python -m released.second.write
"""

import contextlib
import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from released import surface
from released.second import program

import dbctrl
from dbctrl.training.keeper import Keeper

STORED = Path(__file__).parent / "stored"


def fitted_task():
    task, records = dbctrl.load_task(program.DEVICE), dbctrl.Records(program.stored_records(), 0.02)
    dbctrl.fit(task, records, ["drive", "detector"], substeps=1).save(STORED / "tasks/fitted.yaml")


def policies():
    arrays, noise = {}, np.random.default_rng(0)
    (STORED / "policies").mkdir(exist_ok=True)
    for source in (STORED / "tasks").iterdir():
        task = dbctrl.load_task(source)
        if task.cost is None:
            arrays |= {f"{source.stem}/{k}": v for k, v in surface.task_numbers(task).items()}
        for kind in ("filter", "recurrent"):
            name, sizes = f"{source.stem}_{kind}", {"batch": 4, "validation_trajectories": 4}
            policy = dbctrl.train(task, {"kind": kind, "hidden": 4}, steps=1, budget=0.02, **sizes)
            with torch.no_grad():  # so that every weight counts
                for weight in policy.parameters():
                    weight += torch.tensor(noise.normal(0, 0.1, weight.shape), dtype=weight.dtype)
                samples = task.rollout(policy, trajectories=2, seed=0).records[:, :8].float()
            path = STORED / "policies" / f"{name}.safetensors"
            dbctrl.save_policy(path, policy, task, policy.provenance)
            samples[:, : 1 + task.delay_periods] = 0
            arrays[f"samples/{name}"] = samples
            arrays[f"amplitudes/{name}"] = surface.answers(
                dbctrl.load_policy(path), samples.numpy()
            )
    return arrays


def interrupted_race():
    raced = Keeper.raced

    def interrupting(self, module, news):
        raced(self, module, news)
        if module.race.round == 1:
            raise KeyboardInterrupt

    shutil.copy(program.TASKS / "words.yaml", "words.yaml")
    with mock.patch.object(Keeper, "raced", interrupting), contextlib.suppress(SystemExit):
        program.command(f"train {program.RACE} hydra.run.dir=race")
    shutil.copytree("race", STORED / "interrupted_race", dirs_exist_ok=True)


def main():
    assert dbctrl.__version__ == "0.1.0" and hasattr(dbctrl, "Measurement")
    fitted_task()
    arrays = policies()
    np.savez_compressed(STORED / "values", **{k: surface.as_array(v) for k, v in arrays.items()})
    interrupted_race()

    names = [name for name in dbctrl.__all__ if name != "geometry"]
    names += [f"geometry.{name}" for name in dbctrl.geometry.__all__]
    lists = {name: surface.parameters(name) for name in names}
    lists |= {f"dbctrl {name}": surface.options(name) for name in (*surface.COMMANDS, "distil")}
    lines = {name: " ".join(words) for name, words in lists.items()}
    (STORED / "arguments.json").write_text(json.dumps(lines, indent=1) + "\n")


if __name__ == "__main__":
    main()
