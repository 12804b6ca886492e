"""Every command finds out before it works whether it can write, and loses nothing if it cannot."""

import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import dbctrl
from dbctrl.cli.main import main
from dbctrl.deploy import distillation
from dbctrl.inference.fitted import Fit
from support.other_job import another_job_in
from support.small_tasks import decay_task, good_feedback

RESULTS = Path(__file__).parents[1] / "fixtures" / "results_format_1.json"
# Their inputs do not exist, so an error about --out shows that nothing else was begun.
COMMANDS = [
    ("evaluate nothing", "out", None),
    ("filter nothing.csv --task nothing", "out", None),
    ("reproduce", "out", None),
    ("distil nothing --budget 99 --force", "out", None),
    ("distil nothing --budget 99", "out/policy.safetensors", "out/policy.safetensors"),
    ("fit nothing.csv --task nothing --force", "out/fit.yaml", "out/fit.html"),
    ("export nothing --force", "out/a.onnx", "out/a.onnx"),
    ("export nothing --bits 8 --train --force", "out/a.c", "out/a.h"),
    (f"report {RESULTS.name} --force", "out/a.html", "out/a.html"),
]


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(RESULTS, tmp_path)


def stopped(capsys, command, code=2):
    with pytest.raises(SystemExit, match=str(code)):
        main(command.split())
    return capsys.readouterr()


@pytest.mark.parametrize("command, out, file", COMMANDS)
def test_a_place_that_is_held_or_cannot_be_written_is_refused_first(capsys, command, out, file):
    with another_job_in(file or out, files=bool(file)):
        assert "another job" in stopped(capsys, f"{command} --out {out}").err
    assert "cannot write to" in stopped(capsys, f"{command} --out {RESULTS.name}/{out}").err
    assert [name for name in os.listdir("out") if not name.endswith(".lock")] == []


@pytest.mark.parametrize("command", [c for c, *_ in COMMANDS if "nothing" in c])
def test_a_command_that_is_refused_leaves_no_trace(capsys, command):
    assert "nothing" in stopped(capsys, command).err and os.listdir() == [RESULTS.name]


@pytest.mark.parametrize(
    "export, name", [(dbctrl.export_c, "a.c"), (dbctrl.export_policy, "a.onnx")]
)
def test_so_do_the_python_forms(export, name):
    task = decay_task()
    with another_job_in(name, files=True), pytest.raises(dbctrl.InputError, match="another job"):
        export(good_feedback(task), name, task, replace=True)
    with pytest.raises(dbctrl.InputError, match="cannot write to"):
        export(good_feedback(task), f"{RESULTS.name}/{name}", task)


def test_two_reports_that_start_together_get_a_page_each():
    with another_job_in("comparison.html", files=True):
        main(["report", RESULTS.name])
    assert [page.name for page in Path().glob("*.html")] == ["comparison-2.html"]


def test_a_fit_that_cannot_be_saved_is_still_printed(capsys, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    records = (
        dbctrl.load_task("fluorescence", duration=0.4).rollout(trajectories=20, seed=0).records
    )
    np.save("lab.npy", records.detach().numpy())
    monkeypatch.setattr(Fit, "save", full)
    shown = stopped(capsys, "fit lab.npy --task fluorescence --parameters detuning", code=1)
    assert "detuning" in shown.out and "Log-likelihood" in shown.out and "No space" in shown.err


def test_an_interrupted_distillation_keeps_the_students_that_it_has(capsys, monkeypatch):
    def teach(*arguments):
        if Path("out/policy.safetensors").exists():
            raise KeyboardInterrupt

    task = decay_task(duration=0.1)
    dbctrl.save_policy("big.safetensors", distillation.RecurrentPolicy(task), task)
    monkeypatch.setattr(distillation.Imitation, "teach", teach)
    command = "distil big.safetensors --budget 120 --effort 0.001 --trajectories 8 --out out"
    stopped(capsys, command, code=130)
    kept = ["4_units.safetensors", "policy.safetensors", "score_against_cost.json"]
    assert sorted(os.listdir("out")) == [*kept, "score_against_cost.png"]
    assert dbctrl.load_policy("out").settings["hidden"] == 4


def test_the_report_of_a_sweep_names_what_was_swept(capsys):
    settings = {2: "task.theta=cos(0.3)", 10: "task.theta=<0|X|1>"}
    for number, setting in settings.items():
        os.makedirs(f"sweep/{number}")
        shutil.copy(RESULTS, f"sweep/{number}/results.json")
        command = f"dbctrl train +task=qubit_prep training.steps=7 '{setting}' seed={number}"
        Path(f"sweep/{number}/config.yaml").write_text(f"command: {command}")
    os.mkdir("sweep/3")
    Path("sweep/multirun.yaml").touch()
    with pytest.warns(dbctrl.DbctrlWarning, match="sweep/3 has no results"):
        main(["report", "sweep"])
    _, _, first, second, *_ = capsys.readouterr().out.splitlines()
    assert first.split()[:4] == ["2", settings[2], "seed=2", "qubit_prep"]
    assert second.split()[:3] == ["10", settings[10], "seed=10"]
    page = Path("comparison.html").read_text("utf-8")
    assert "task.theta=&lt;0|X|1&gt; seed=10" in page and "training.steps" not in page
