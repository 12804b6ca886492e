"""A sweep outlives its jobs' failures, and names them all."""

from pathlib import Path

import pytest

from dbctrl.cli.main import main
from support.training import DECAY

# Stands in for the work of each job's process, which so needs no torch.
JOBS = """
import os, signal, sys, types
from dbctrl.errors import InputError

def run_job(request):
    if request.seed == 0:
        os.kill(os.getpid(), signal.SIGKILL)
    if request.seed == 1:
        raise InputError("no such start")
    if request.seed == 2:
        raise ZeroDivisionError("a fault in a user's class")
    (request.folder / "done").touch()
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
