"""Programs written for release 0.1.0 still run, and the files that it wrote still open."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from released import program, surface

import dbctrl

STORED = Path(__file__).parent / "stored"
ARGUMENTS = json.loads((STORED / "arguments.json").read_text())
VALUES = dict(np.load(STORED / "values.npz"))


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stems(folder):
    return sorted(path.stem for path in (STORED / folder).iterdir())


def assert_as_stored(section, values):
    for name, value in values.items():
        stored = VALUES[f"{section}/{name}"]
        np.testing.assert_allclose(surface.as_array(value), stored, 1e-7, 1e-9, err_msg=name)


@pytest.mark.parametrize(
    "part", [*program.PARTS, pytest.param(program.long_commands, marks=pytest.mark.slow)]
)
def test_the_program_runs(part):
    part()


def test_the_program_uses_every_name_and_command():
    source = Path(program.__file__).read_text("utf-8")
    for name in ARGUMENTS:
        word = re.split("[. ]", name)[-1]
        assert re.search(rf'"{word} ' if " " in name else rf"\.{word}\b", source), name


def test_exact_results_are_unchanged():
    assert_as_stored("exact", program.exact_results())


def test_every_argument_keeps_its_name_and_place_and_new_ones_are_optional():
    surface.assert_kept(ARGUMENTS)


@pytest.mark.parametrize("name", stems("tasks"))
def test_parameters_named_like_later_keys_keep_their_meaning(name):
    embedding = "linear" if name == "numbers" else name
    policy = dbctrl.load_policy(STORED / "policies" / f"{embedding}.safetensors")
    dbctrl.save_policy("again.safetensors", policy, policy.task)
    from_file = dbctrl.load_task(STORED / "tasks" / f"{name}.yaml")
    for task in (from_file, policy.task, dbctrl.load_policy("again.safetensors").task):
        assert_as_stored(name, surface.task_numbers(task))


@pytest.mark.parametrize("name", stems("policies"))
def test_a_stored_policy_gives_the_same_amplitudes_also_once_saved_again(name):
    policy = dbctrl.load_policy(STORED / "policies" / f"{name}.safetensors", trust=name == "own")
    assert policy.provenance["steps_done"] == 1
    dbctrl.save_policy("again.safetensors", policy, policy.task)
    expected = VALUES[f"amplitudes/{name}"]
    # A filter follows the integration step, which may gain accuracy.
    share = 1e-2 if name.startswith("filter") else 1e-5
    for loaded in (policy, dbctrl.load_policy("again.safetensors", trust=True)):
        found = surface.answers(loaded, VALUES[f"samples/{name}"])
        np.testing.assert_allclose(found, expected, 0, share * np.abs(expected).max())


def test_the_stored_onnx_step_agrees_with_its_policy():
    session = onnxruntime.InferenceSession(STORED / "step.onnx")
    size = json.loads(session.get_modelmeta().custom_metadata_map["memory_size"])
    policy = dbctrl.load_policy(STORED / "policies/recurrent.safetensors")
    samples, memory = VALUES["samples/recurrent"], np.zeros((2, size), np.float32)
    for period, expected in enumerate(surface.answers(policy, samples).swapaxes(0, 1)):
        amplitudes, memory = session.run(None, {"record": samples[:, period], "memory": memory})
        np.testing.assert_allclose(amplitudes, expected.clip(-10, 10), atol=1e-4)


def test_a_finished_run_is_reported_and_trained_further(capsys):
    shutil.copytree(STORED / "finished", "old")
    program.command("report old --out old.html")
    assert "numbers" in capsys.readouterr().out
    old = dbctrl.load_policy("old")
    further = dbctrl.train(old.task, start="old", steps=0, progress=False)
    assert all(map(torch.equal, old.parameters(), further.parameters()))


@pytest.mark.parametrize("kind", ["recurrent", "filter"])
def test_an_interrupted_run_goes_on(kind):
    shutil.copytree(STORED / f"interrupted_{kind}", "old")
    before = torch.load("old/resume.pt")["standing"]["history"]
    program.command("train resume=old evaluation.baselines=none")
    history = json.loads(Path("old/results.json").read_text("utf-8"))["history"]
    assert history[:2] == before and [row["step"] for row in history] == [0, 2, 4]
    assert history[2]["validation_hold"] == pytest.approx(before[1]["validation_hold"], rel=0.1)
    assert dbctrl.load_policy("old").kind == kind
