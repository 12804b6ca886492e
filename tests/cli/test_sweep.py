"""A sweep outlives its jobs' failures, and names them all."""

import json
import os
from pathlib import Path

import pytest

from dbctrl.cli.main import main
from support.other_job import another_job_in
from support.training import DECAY

# Stands in for the work of each job's process, which so needs no torch.
JOBS = """
import json, os, signal, sys, types
from dbctrl.errors import InputError

def run_job(request):
    if request.seed == 0:
        os.kill(os.getpid(), signal.SIGKILL)
    if request.seed == 1:
        raise InputError("no such start")
    if request.seed == 2:
        raise ZeroDivisionError("a fault in a user's class")
    facts = [os.getcwd(), request.task.get("hamiltonian"), request.training, request.command]
    (request.folder / "done").write_text(json.dumps(facts))
    return request.seed != 3

sys.modules["dbctrl.training.job"] = types.SimpleNamespace(run_job=run_job)
"""


@pytest.fixture
def sweep(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Path("decay.yaml").write_text(DECAY)
    Path("sitecustomize.py").write_text(JOBS)
    monkeypatch.syspath_prepend(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["train", "--multirun", "+task=decay.yaml", "hydra.sweep.dir=all", *arguments])
        return stop.value.code, capfd.readouterr().err

    return run


@pytest.mark.parametrize("launcher", [[], ["hydra/launcher=parallel", "hydra.launcher.n_jobs=2"]])
def test_the_other_jobs_finish_and_every_failure_is_named(sweep, launcher):
    code, errors = sweep("seed=0,1,2,3,4", *launcher)
    head, *lines = errors[errors.rindex("error: 4 of 5") :].splitlines()
    assert code == 1 and Path("all/4/done").exists() and not list(Path("all").glob(".out*"))
    assert lines[::2] == [f"  job {n}: dbctrl train +task=decay.yaml seed={n}" for n in range(4)]
    reasons = ["signal 9", "no such start", "ZeroDivisionError: a fault", "NaN"]
    assert all(reason in line for reason, line in zip(reasons, lines[1::2], strict=True))


def test_only_bad_input_keeps_its_exit_code(sweep):
    assert sweep("seed=1,4")[0] == 2


def test_slurm_without_its_commands_is_refused_at_once(sweep, monkeypatch):
    monkeypatch.setenv("PATH", "")
    code, errors = sweep("seed=4,5", "hydra/launcher=slurm")
    assert code == 2 and "sbatch was not found" in errors and not Path("all").exists()


def finished(*arguments):
    main(["train", "--multirun", "+task=decay.yaml", *arguments])


def facts(folder):
    return json.loads(Path(folder, "done").read_text())


def test_the_folder_that_is_announced_is_the_one_that_is_used(sweep, capfd, monkeypatch):
    monkeypatch.setenv("HOME", os.getcwd())
    finished("seed=4,5", "hydra.sweep.dir=~/a, b/${now:%S}/${now:%f}")
    named = Path(capfd.readouterr().err.partition("sweep folder: ")[2].partition("\n")[0])
    assert sorted(os.listdir(named)) == ["0", "1", "multirun.yaml"]
    assert list(Path("a, b").glob("*/*")) == [named.relative_to(os.getcwd())]
    assert not Path("~").exists()


def test_a_job_that_enters_its_folder_still_finds_what_was_named(sweep):
    Path("old.safetensors").touch()
    moving = ["hydra.job.chdir=true", "hydra.sweep.dir=all", "training.start=old.safetensors"]
    finished("seed=4", "task.hamiltonian=cos(0.3)*X,|0><1| + |1><0|", *moving)
    for number, hamiltonian in enumerate(["cos(0.3)*X", "|0><1| + |1><0|"]):
        working, given, training, command = facts(f"all/{number}")
        assert (working, given) == (os.path.abspath(f"all/{number}"), hamiltonian)
        assert training["start"] == os.path.abspath("old.safetensors")
        assert f"'task.hamiltonian={hamiltonian}'" in command


def test_neither_two_sweeps_nor_two_jobs_share_a_folder(sweep):
    assert "would both write" in sweep("seed=4,5", "hydra.sweep.subdir=same")[1]
    with another_job_in("all/multirun.yaml", files=True):
        code, errors = sweep("seed=4,5", "resume=true")
    assert code == 2 and "another job" in errors and not Path("all/0").exists()


@pytest.mark.parametrize(
    "settings, asked",
    [
        ("trainer=cpu", []),
        ("trainer=gpu", ["--gpus-per-node=1"]),
        ("trainer=cpu,gpu", ["--gpus-per-node=1"]),
        ("trainer=ddp trainer.accelerator=cuda trainer.num_nodes=3", ["--gpus-per-node=2"]),
        ("trainer=gpu hydra.launcher.gres=gpu:a100:1", ["--gres=gpu:a100:1"]),
        ("trainer=gpu hydra.launcher.gpus_per_task=1", ["--gpus-per-task=1"]),
        ("trainer=gpu +hydra.launcher.additional_parameters.gpus=4", ["--gpus=4"]),
    ],
)
def test_slurm_is_asked_for_the_trainers_gpus_unless_the_user_has(
    sweep, monkeypatch, settings, asked
):
    for name in ("sbatch", "srun"):  # stand-ins, which keep the script
        Path(name).write_text('#!/bin/sh\ncp "$1" script\nexit 1\n')
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", os.pathsep.join([os.getcwd(), os.environ["PATH"]]))
    monkeypatch.setattr("dbctrl.cli.sweep._wait_for_slurm", lambda folder: None)
    sweep("hydra/launcher=slurm", *settings.split())
    words = Path("script").read_text().split()
    assert [word for word in words if word.startswith(("--gpus", "--gres"))] == asked
    assert "one sweep for each" in sweep("hydra/launcher=slurm", "trainer=cpu,ddp")[1]
