"""Programs written for commit f326cf2 still run, and the files that it wrote still open."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from released import surface
from released.second import program

import dbctrl

STORED = Path(__file__).parent / "stored"
VALUES = dict(np.load(STORED / "values.npz"))


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("part", program.PARTS)
def test_the_program_runs_and_asserts_its_results(part):
    assert part() is None


def test_every_argument_keeps_its_name_and_place_and_new_ones_are_optional():
    surface.assert_kept(json.loads((STORED / "arguments.json").read_text()))


@pytest.mark.parametrize("name", ["words", "fitted"])
def test_parameters_named_like_later_keys_keep_their_meaning(name):
    policy = dbctrl.load_policy(STORED / "policies" / f"{name}_recurrent.safetensors")
    dbctrl.save_policy("again.safetensors", policy, policy.task)
    from_file = dbctrl.load_task(STORED / "tasks" / f"{name}.yaml")
    for task in (from_file, policy.task, dbctrl.load_policy("again.safetensors").task):
        for key, value in surface.task_numbers(task).items():
            stored = VALUES[f"{name}/{key}"]
            np.testing.assert_allclose(surface.as_array(value), stored, 1e-7, 1e-9, err_msg=key)


def test_the_fitted_task_keeps_its_detector():
    task = dbctrl.load_task(STORED / "tasks/fitted.yaml")
    assert abs(task.detector.gain.item()) == pytest.approx(3, rel=0.05)
    assert task.detector.memory.item() == pytest.approx(0.4, abs=0.05)


@pytest.mark.parametrize("path", sorted((STORED / "policies").iterdir()), ids=lambda p: p.stem)
def test_a_stored_policy_gives_the_same_amplitudes_also_once_saved_again(path):
    policy = dbctrl.load_policy(path)
    dbctrl.save_policy("again.safetensors", policy, policy.task)
    expected = VALUES[f"amplitudes/{path.stem}"]
    # A filter follows the integration step, which may gain accuracy.
    share = 1e-2 if policy.kind == "filter" else 1e-5
    for loaded in (policy, dbctrl.load_policy("again.safetensors")):
        found = surface.answers(loaded, VALUES[f"samples/{path.stem}"])
        np.testing.assert_allclose(found, expected, 0, share * np.abs(expected).max())


def test_an_interrupted_race_goes_on():
    shutil.copytree(STORED / "interrupted_race", "old")
    before = torch.load("old/resume.pt")["race"]["entrants"]
    program.command("train resume=old")
    race = json.loads(Path("old/results.json").read_text("utf-8"))["race"]
    assert race["stopped"] == "steps done" and len(race["entrants"]) == len(before)
    for then, now in zip(before, race["entrants"], strict=True):
        rows = then["standing"]["history"]
        assert now["history"][: len(rows)] == rows
    assert max(entrant["steps"] for entrant in race["entrants"]) == 24
