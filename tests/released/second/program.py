"""A user's program for commit f326cf2, with every name, command and key that it added.

It runs in an empty folder. Never edit it to suit a change: what breaks it breaks users' programs.
"""

import json
import math
import shutil
import subprocess
from pathlib import Path

import numpy as np
import torch
from released.program import command

import dbctrl

X, Y, Z = map(dbctrl.pauli, "XYZ")
TASKS = Path(__file__).parent / "stored" / "tasks"
DEVICE = {
    "format": 2,
    "drive": 4.0,
    "efficiency": 0.6,
    "hamiltonian": "drive/2*Y",
    "channels": {"readout": {"operator": "Z", "rate": 2}},
    "controls": ["Y"],
    "limit": 5,
    "start": "|0>",
    "target": "|1>",
    "period": 0.02,
    "duration": 1,
}


def clicks_and_outcomes():
    rate = torch.tensor(1.0, requires_grad=True)
    angle, shift = dbctrl.Control("angle", range=(0, 3)), dbctrl.Control("shift")
    drive = dbctrl.Control("drive", operator=Y)
    counter = dbctrl.Channel(X, rate, 0.8, counting=True, dark_rate=0.1, displacement=shift)
    gate = dbctrl.Gate([(X / 2, angle)], periods=[0, 2])
    projectors = [np.diag([1.0, 0.0]), np.diag([0.0, 1.0])]
    readout = dbctrl.Measurement(projectors, confusion=[[0.9, 0.1], [0.2, 0.8]], periods=None)
    system = dbctrl.System(Z, [counter], [drive, angle, shift], measurements=[gate, readout])
    run = dbctrl.simulate(system, [1, 0], 0.2, 0.05, 16, 0, [Z], start_time=1.0)
    run.expect[:, -1, 0].mean().backward()
    assert rate.grad != 0 and run.records.shape == (16, 4, 2) and run.times[0] == 1
    assert run.substeps >= 1 and isinstance(run.path, str)
    with torch.no_grad():
        seen = dbctrl.replay(system, [1, 0], run.records, 0.05, amplitudes=run.amplitudes)
        assert seen.predicted.shape == (16, 4, 2) and seen.log_likelihood.isfinite().all()
        brief = dbctrl.simulate(system, [1, 0], 0.2, 0.05, save_at=[0.1], save_records=False)
        assert brief.records is None

    def ramsey(g):
        angles = g[:, None] * torch.arange(4.0)
        return torch.stack([angles.cos(), angles.sin()], 1)

    g = dbctrl.Control("g", range=(0.2, 1.5))
    probe = dbctrl.Measurement(ramsey, controls=[g])
    cavity = dbctrl.System(torch.zeros(4, 4), controls=[g], measurements=[probe])
    cost = dbctrl.Cost("1 - purity(rho)", subsystems=[4])
    task = dbctrl.Task(
        system=cavity, start=torch.eye(4) / 4, period=1, duration=2, cost=cost, goal="final"
    )
    policy = dbctrl.train(task, "recurrent", steps=1, progress=False)
    assert dbctrl.score(task, policy, trajectories=8).final < 0.75 and task.substeps() == 1

    pulse = dbctrl.System([Z, [X, np.ones(5)]], [dbctrl.Channel(Z)], tlist=np.linspace(0, 1, 5))
    keyed = dbctrl.System([Z, [X, "w * t"]], [dbctrl.Channel(Z)], args={"w": 2.0})
    for driven in (pulse, keyed):
        assert dbctrl.simulate(driven, [1, 0], 0.2, 0.1, substeps="auto").records.shape == (1, 2, 1)

    shipped = "fock bit_flip dicke dolinar adaptive_phase purification cavity_superposition"
    for name in [*shipped.split(), "photon_box"]:
        assert dbctrl.load_task(name).name == dbctrl.load_policy(name).task.name == name
    for name in ("fock", "bit_flip", "dicke"):
        assert dbctrl.load_policy(f"{name}_small").kind == "recurrent"


def stored_records():
    """What a detector with a gain, an offset and a memory stores of DEVICE."""
    task = dbctrl.load_task(DEVICE)
    run = dbctrl.simulate(task.system, task.start, 1, 0.02, 300, 0, substeps=1)
    detector = dbctrl.Detector.from_plain({"gain": -3, "offset": 0.5, "memory": [0.4]}, 1)
    return detector.store(run.records)[0].numpy()


def a_real_detector():
    np.savez("lab.npz", y=stored_records()[..., 0].T, t=0.02e-6 * np.arange(50))
    records = dbctrl.read_records("lab.npz", channels="y", axes="time,shot", time_scale=1e6)
    task = dbctrl.load_task(DEVICE, drive=3.5)
    found = dbctrl.fit(task, records, ["drive", "detector"], substeps=1, progress=False)
    assert abs(abs(found.values["drive"]) - 4) < 4 * found.errors["drive"]
    assert isinstance(found.detector, dbctrl.Detector) and found.detector.order == 1
    assert isinstance(found.check, dbctrl.ModelCheck) and found.check.table()
    assert found.replay(records, observables=[Z]).expect.shape == (300, 51, 1)
    assert all(isinstance(doubt, str) for doubt in found.doubts)
    found.save("fitted.yaml")
    assert dbctrl.check_model(dbctrl.load_task("fitted.yaml"), records).table()

    given = "lab.npz --channels y --axes time,shot --time-scale 1e6 --substeps 1"
    command(f"filter {given} --task fitted.yaml --out filtered")
    with np.load("filtered/states.npz") as states:
        assert states["predicted"].shape == (300, 50, 1)


FIRMWARE = """
#include <stdio.h>
#include "policy.h"
static unsigned char memory[POLICY_MEMORY_BYTES];
int main(void) {
    float record[POLICY_RECORDS] = {0.05f, -0.1f}, amplitudes[POLICY_CONTROLS];
    policy_step(record, memory, amplitudes);
    printf("%f", amplitudes[0]);
    return 0;
}
"""


def a_board():
    task, teacher = dbctrl.load_task("qubit_prep", duration=0.1), dbctrl.load_policy("qubit_prep")
    found = dbctrl.distil(teacher, 200, task, sizes=1, effort=0.002, trajectories=8, seed=0)
    assert found.best.multiply_adds <= 200 and found.table() and found.teacher.hold > 0
    trained = dbctrl.train_integers(found.policy, 8, task, steps=1, seed=0)
    twin = dbctrl.IntegerPolicy(trained, 8, task)
    assert twin(torch.zeros(2, 1, 2), twin.initial_state(2))[0].shape == (2, 1, 3)

    done = dbctrl.export_c(teacher, "policy.c", task=task, bits=16)
    assert done.multiply_adds > 0 and all(path.exists() for path in done.files)
    if shutil.which("cc"):
        Path("main.c").write_text(FIRMWARE)
        subprocess.run(["cc", "-std=c99", "policy.c", "main.c", "-o", "main", "-lm"], check=True)
        printed = subprocess.run(["./main"], capture_output=True, check=True).stdout
        expected = done.twin(torch.tensor([[[0.05, -0.1]]]), done.twin.initial_state(1))[0]
        assert math.isclose(float(printed), expected[0, 0, 0], abs_tol=1e-4)


RACE = """
    +task=words.yaml policy=auto training.steps=24 training.batch=8 training.budget=0.02
    training.validation_trajectories=16 training.substeps=auto logger=none
    evaluation.trajectories=8 evaluation.substeps=auto evaluation.baselines=[none]
"""


def a_race():
    shutil.copy(TASKS / "words.yaml", "words.yaml")
    command(f"train {RACE} hydra.run.dir=race")
    results = json.loads(Path("race/results.json").read_text("utf-8"))
    assert results["race"]["winner"] and results["task"]["goal"] == "hold"
    command("distil race --budget 150 --sizes 1 --effort 0.002 --trajectories 8 --out small")
    command("export small --out policy.c --bits 8 --train 1 --trajectories 8 --force")
    assert Path("policy_8_bits.safetensors").exists() and Path("policy_check.c").exists()


PARTS = [clicks_and_outcomes, a_real_detector, a_board, a_race]
