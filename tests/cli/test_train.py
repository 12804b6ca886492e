"""Whole jobs, from the command line to the run folder."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dbctrl
from dbctrl import DbctrlWarning
from dbctrl.cli.main import main
from dbctrl.training import dashboards
from support.other_job import another_job_in
from support.training import DECAY, Own, same_weights

ROOT = Path(__file__).parents[2]
SMALL = ["+task=decay.yaml", "evaluation.trajectories=8", "evaluation.baselines=[none,causal]"]


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    (tmp_path / "decay.yaml").write_text(DECAY)
    monkeypatch.chdir(tmp_path)


def start(*arguments):
    """train.py in a process of its own, whose DDP ranks talk over loopback only."""
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests"), "GLOO_SOCKET_IFNAME": loopback}
    command = [sys.executable, str(ROOT / "train.py"), *SMALL, *arguments]
    return subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)


def run_to_the_end(*arguments):
    process = start(*arguments)
    try:
        _, errors = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == 0, errors


def wandb_records(folder):
    (run,) = Path(folder, "wandb").glob("offline-run-*")
    command = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", str(run)]
    records = {}
    for line in subprocess.run(command, capture_output=True, check=True).stdout.splitlines():
        record = json.loads(line)
        records.setdefault(record["type"], []).append(record.get(record["type"]))
    return run, records


def test_the_job_fills_a_run_folder_and_an_offline_wandb_run(capsys):
    main(["train", *SMALL, "task.efficiency=0.9", "training.steps=3", "seed=2"])
    (folder,) = Path("runs/decay").iterdir()
    shown, results = capsys.readouterr(), json.loads((folder / "results.json").read_text("utf-8"))
    assert "step 3/3: hold" in shown.err and "±" in shown.out and "report.html" in shown.out
    assert list(results["controllers"]) == ["learned", "none", "causal"]
    assert (folder / "report.html").exists() and (folder / "infidelity.png").exists()

    policy = dbctrl.load_policy(folder)
    assert policy.task.system.efficiencies.tolist() == [0.9]
    assert policy.provenance["command"].endswith("task.efficiency=0.9 training.steps=3 seed=2")
    assert same_weights(policy, dbctrl.train(policy.task, steps=3, seed=2))
    score = dbctrl.score(policy.task, policy, trajectories=8, seed=2)
    assert results["controllers"]["learned"]["hold"] == pytest.approx(score.hold, rel=1e-12)
    config = yaml.safe_load((folder / "config.yaml").read_text("utf-8"))
    assert (config["training"]["steps"], config["training"]["batch"]) == (3, 8)

    run, records = wandb_records(folder)
    assert (records["run"][0]["run_group"], records["run"][0]["project"]) == ("decay", "dbctrl")
    rows = {row["item"]["_step"]: row["item"] for row in records["history"]}
    assert [step for step, row in rows.items() if "train/loss" in row] == [1, 2, 3]
    for logged in results["history"]:
        assert rows[logged["step"]]["validation_hold/learned"] == logged["validation_hold"]
    # The policy starts as the causal law, and the baselines are scored on the same noise.
    assert rows[2]["validation_hold/causal"] == pytest.approx(rows[0]["validation_hold/learned"])
    assert rows[3]["plots/infidelity._type"] == "image-file"
    table = json.loads((run / "files" / rows[3]["test/comparison.path"]).read_text())
    holds = [[name, row["hold"]] for name, row in results["controllers"].items()]
    assert [row[:2] for row in table["data"]] == holds
    (model,) = (artifact for artifact in records["artifact"] if artifact["type"] == "model")
    assert "policy.safetensors" in json.dumps(model) and records["exit"][0]["exit_code"] == 0

    with pytest.raises(SystemExit):
        main(["train", *SMALL, f"hydra.run.dir={folder}"])
    assert "already holds a run" in capsys.readouterr().err


def test_a_killed_job_resumes_from_its_folder_alone_and_logs_to_tensorboard():
    process = start("training.steps=60", "logger=none", "hydra.run.dir=cut")
    with process:
        next(line for line in process.stderr if line.startswith("step 4/60"))
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert 4 <= torch.load("cut/resume.pt")["standing"]["step"] < 60
    whole = dbctrl.train(dbctrl.load_task("decay.yaml"), steps=60, progress=False)
    os.remove("decay.yaml")
    main(["train", "resume=cut", "logger=tensorboard"])
    resumed = dbctrl.load_policy("cut")
    assert same_weights(resumed, whole) and "training.steps=60" in resumed.provenance["command"]

    events = EventAccumulator("cut/tensorboard").Reload()
    assert events.Scalars("train/loss")[-1].step == 60
    assert "plots/infidelity" in events.Tags()["images"]
    curve = EventAccumulator("cut/tensorboard/validation_hold_learned").Reload()
    logged = [event.value for event in curve.Scalars("validation_hold")]
    assert logged == pytest.approx([row["validation_hold"] for row in whole.history])


def test_a_run_that_was_interrupted_in_format_1_goes_on():
    shutil.copytree(ROOT / "tests/fixtures/run_format_1", "old")
    before = torch.load("old/resume.pt")["standing"]["history"]
    main(["train", "resume=old"])
    history = json.loads(Path("old/results.json").read_text())["history"]
    assert history[:2] == before and [row["step"] for row in history] == [0, 2, 4]


def test_a_nan_and_a_failing_logger_still_leave_a_scored_policy(monkeypatch, capsys):
    def unusable(*arguments):
        raise RuntimeError("no service")

    monkeypatch.setitem(dashboards.DASHBOARDS, "wandb", unusable)
    own = ["policy=custom", "policy.kind=support.training.Breaking", "+policy.at=3"]
    with pytest.raises(SystemExit) as stop, pytest.warns(DbctrlWarning) as caught:
        main(["train", *SMALL, *own, "hydra.run.dir=run"])
    messages = " ".join(str(warning.message) for warning in caught)
    assert stop.value.code == 1 and "no service" in messages and "NaN at step 3" in messages
    assert dbctrl.load_policy("run", trust=True).provenance["steps_done"] == 2
    assert json.loads(Path("run/results.json").read_text("utf-8"))["controllers"]["learned"]["hold"]

    with pytest.raises(SystemExit):
        main(["train", "resume=run"])
    assert "would run its code" in capsys.readouterr().err


def test_a_job_that_is_refused_late_leaves_its_folder_free(capsys):
    for setting, message in [("training.horizon=0.03", "0.02"), ("training.start=x", "auto, law")]:
        with pytest.raises(SystemExit):
            main(["train", *SMALL, setting, "hydra.run.dir=run"])
        assert message in capsys.readouterr().err and not Path("run").exists()


def test_a_folder_that_another_job_holds_is_refused_also_on_resuming(capsys):
    task, job = dbctrl.load_task("decay.yaml"), ["train", *SMALL, "logger=none"]
    shutil.copytree(ROOT / "tests/fixtures/run_format_1", "old")
    for folder, words in [("new", [*job, "hydra.run.dir=new"]), ("old", ["train", "resume=old"])]:
        with another_job_in(folder):
            before = {path: path.stat().st_mtime_ns for path in Path(folder).iterdir()}
            with pytest.raises(SystemExit):
                main(words)
            assert f"is writing to {folder}" in capsys.readouterr().err
            with pytest.raises(dbctrl.InputError, match="another job"):
                dbctrl.train(task, folder=folder, resume=folder == "old")
            assert before == {path: path.stat().st_mtime_ns for path in Path(folder).iterdir()}
    dbctrl.train(task, folder="new", steps=0, progress=False)
    assert sorted(os.listdir("new")) == ["policy.safetensors", "resume.pt"]
    with pytest.raises(dbctrl.InputError, match="cannot write to decay.yaml/run"):
        dbctrl.train(task, folder="decay.yaml/run")


def test_an_unknown_baseline_is_refused_before_any_work(capsys):
    with pytest.raises(SystemExit):
        main(["train", *SMALL, "evaluation.baselines=[casual]"])
    assert "causal" in capsys.readouterr().err and not Path("runs").exists()


def test_two_processes_take_the_gradient_of_one():
    """After one step, Adam's first moment is a fixed multiple of the gradient."""
    own = ["policy=custom", "policy.kind=support.training.Own", "logger=none"]
    sizes = ["training.steps=1", "training.batch=7", "training.gradient_clip=null"]
    run_to_the_end(*own, *sizes, "trainer=ddp")
    (folder,) = Path("runs/decay").iterdir()
    task = dbctrl.load_task("decay.yaml")
    dbctrl.train(task, Own, steps=1, batch=7, gradient_clip=None, folder="one", progress=False)
    two, one = (torch.load(Path(place, "resume.pt")) for place in (folder, "one"))
    ours, theirs = (
        torch.cat([state["exp_avg"].flatten() for state in run["optimizer"]["state"].values()])
        for run in (two, one)
    )
    assert theirs.norm() > 1e-4 and (ours - theirs).norm() < 1e-4 * theirs.norm()
    for row, expected in zip(*(run["standing"]["history"] for run in (two, one)), strict=True):
        assert row == pytest.approx(expected, rel=1e-4)


def test_a_parallel_sweep_gives_each_job_its_folder_and_its_wandb_run():
    launcher = ["hydra/launcher=parallel", "hydra.launcher.n_jobs=2"]
    run_to_the_end("--multirun", "task.efficiency=0.5,0.9", *launcher)
    (sweep,) = Path("runs/sweeps").iterdir()
    for number, efficiency in enumerate([0.5, 0.9]):
        policy = dbctrl.load_policy(sweep / str(number))
        assert policy.task.system.efficiencies.tolist() == [efficiency]
        assert policy.provenance["command"].endswith(f" task.efficiency={efficiency}")
        _, records = wandb_records(sweep / str(number))
        assert records["run"][0]["config"]["update"]["task"]["efficiency"] == efficiency
        assert records["exit"][0]["exit_code"] == 0
