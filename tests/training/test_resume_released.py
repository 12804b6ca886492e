"""Runs that were interrupted before there was a race go on as the one policy that they were."""

import shutil
from pathlib import Path

import pytest
import torch

import dbctrl
from dbctrl import InputError
from dbctrl.cli.main import main

STORED = Path(__file__).parents[1] / "released" / "stored"


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (STORED / "tasks" / "numbers.yaml").read_text("utf-8")
    assert "\ntraining:" in text
    # As the built-in tasks have lost their `training:` sections since.
    lines = [line for line in text.splitlines() if not line.startswith("training:")]
    Path("numbers.yaml").write_text("\n".join(lines), "utf-8")


@pytest.mark.parametrize(
    "kind, choice", [("recurrent", "training.start=linear"), ("filter", "policy=filter")]
)
def test_the_first_command_with_resume_true_takes_the_stored_settings(kind, choice):
    shutil.copytree(STORED / f"interrupted_{kind}", "old")
    before = torch.load("old/resume.pt")["standing"]["history"]
    first = f"train +task=numbers.yaml policy.hidden=4 logger=none {choice} hydra.run.dir=old"
    scoring = "evaluation.trajectories=8 evaluation.baselines=none"
    for _ in range(2):  # the second time, the checkpoint has been written anew
        main(f"{first} {scoring} resume=true".split())
        policy = dbctrl.load_policy("old")
        assert (policy.kind, policy.provenance["steps_done"]) == (kind, 4)
        assert torch.load("old/resume.pt")["standing"]["history"][:2] == before


def test_a_call_that_names_no_policy_does_not_race_and_other_settings_are_refused():
    shutil.copytree(STORED / "interrupted_recurrent", "old")
    task, options = dbctrl.load_task("numbers.yaml"), {"folder": "old", "resume": True}
    with pytest.raises(InputError, match=r"another training.steps \(4, not 40\)"):
        dbctrl.train(task, steps=40, **options)
    policy = dbctrl.train(task, progress=False, **options)
    assert "race" not in policy.provenance and policy.settings == {"hidden": 4}
    assert [row["step"] for row in policy.history] == [0, 2, 4]
