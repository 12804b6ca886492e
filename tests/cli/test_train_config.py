"""What the command line refuses and composes, all before torch is needed."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import dbctrl
from dbctrl.cli import train as command
from dbctrl.cli.config import GROUPS, compose, options
from dbctrl.cli.main import COMMANDS, main
from dbctrl.storage.folder import new_folder
from dbctrl.training.settings import TrainingSettings
from support.training import DECAY

ROOT = Path(__file__).parents[2]


@pytest.fixture
def requested(monkeypatch, tmp_path):
    """Runs the command up to the point where the work would begin."""
    monkeypatch.chdir(tmp_path)
    requests = []
    monkeypatch.setattr(command, "run", requests.append)

    def run(*arguments):
        main(["train", *arguments])
        return requests[-1]

    return run


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("", "add +task=NAME (adaptive_phase, bell_steer, "),
        ("bell_steer", "write key=value"),
        ("+task=bell_stear", "bell_steer"),
        ("+task=missing.yaml", "cannot read missing.yaml"),
        ("@ task.efficiency=1.2", "efficiency=1.2"),
        ("@ task.rate=-3", "rate"),
        ("@ task.hamiltonian=i*X1", "Hermitian"),
        ("@ task.delay=0.015", "use 0.01 or 0.02"),
        ("@ task.eficiency=0.9", "efficiency"),
        ("@ +sede=1", "did you mean seed?"),
        ("@ steps=10", "did you mean training.steps?"),
        ("@ efficiency=0.9", "did you mean task.efficiency?"),
        ("@ +training.stepz=10", "did you mean training.steps?"),
        ("@ training.batch=0", "training.batch=0"),
        ("@ training=5", "training"),
        ("@ evaluation.baselines=[3]", "names as in"),
        ("@ training.optimizer=adm", "adam, adamw"),
        ("@ seed=1.5", "seed=1.5"),
        ("@ seed=1,2", "--multirun"),
        ("@ seed=${nowhere}", "nowhere"),
        ("@ policy=gru", "design, filter, linear, linear_filter, recurrent, table"),
        ("@ +policy.hiden=8", "did you mean policy.hidden?"),
        ("@ policy=custom", "policy.kind=module.Class"),
        ("@ policy=custom policy.kind=a.B policy.width=3", "+policy.width=3"),
        ("@ solver=euler", "kraus, plain, torchsde"),
        ("@ logger.mode=on", "auto, online, offline, disabled"),
        ("@ hydra.run.dri=x", "hydra.run.dri"),
        ("@ hydra.run.dir=${nowhere}", "hydra.run.dir cannot be worked out"),
        ("--multirun +task=glob(*)", "a,b,c"),
        ("@ resume=true", "resume=RUN_FOLDER"),
        ("resume=nowhere", "has no config.yaml"),
        ("@ --multirun task.efficiency=0.9,1.2", "efficiency=1.2"),
        ("@ --multirun seed=1,2 trainer=ddp", "trainer.devices=1"),
        ("@ --multirun seed=1,2 hydra.run.dir=x", "hydra.sweep.dir"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_trace(
    requested, tmp_path, capsys, arguments, message
):
    with pytest.raises(SystemExit) as stop:
        requested(*arguments.replace("@", "+task=bell_steer").split())
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2 and line.startswith("error: ") and message in line
    assert not list(tmp_path.iterdir())


def test_help_version_and_config_errors_import_nothing_heavy():
    script = f"""
import sys
from dbctrl.cli.main import main
calls = [["--help"], ["--version"], *([name, "--help"] for name in {list(COMMANDS)})]
for argv in [*calls, ["trian"], ["train", "+task=bell_steer", "task.efficiency=1.2"]]:
    try:
        main(argv)
    except SystemExit as stop:
        assert stop.code == (0 if argv in calls else 2), argv
assert not {{"torch", "lightning", "numba", "wandb", "matplotlib"}} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"dbctrl {dbctrl.__version__}" in done.stdout and "training.horizon" in done.stdout


@pytest.mark.parametrize("name", options("task"))
def test_every_task_composes(requested, name):
    assert requested(f"+task={name}").task["name"] == name


@pytest.mark.parametrize("group, name", [(g, name) for g in GROUPS for name in options(g)])
def test_every_option_composes(requested, group, name):
    extra = ["policy.kind=custom"] if name == "custom" else []
    section = getattr(requested("+task=qubit_prep", f"{group}={name}", *extra), group)
    if group == "trainer":
        assert section["devices"] == (2 if name == "ddp" else 1)
    else:
        assert name == (section if group == "solver" else section["kind"])


def test_slurm_gets_one_task_for_each_process_of_the_trainer():
    lines = ["hydra/launcher=slurm", "trainer=ddp", "trainer.num_nodes=3"]
    launcher = compose(lines).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert (launcher.nodes, launcher.tasks_per_node) == (3, 2)


@pytest.mark.parametrize(
    "module, setting, extra",
    [
        ("tensorboard", "logger=tensorboard", "tensorboard"),
        ("hydra_plugins.hydra_joblib_launcher", "hydra/launcher=parallel", "sweep"),
    ],
)
def test_a_missing_extra_is_named(requested, monkeypatch, capsys, module, setting, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SystemExit):
        requested("+task=qubit_prep", setting)
    assert f"pip install '.[{extra}]'" in capsys.readouterr().err


def test_paths_and_expressions_need_no_quotes_for_hydra(requested, tmp_path):
    folder = tmp_path / "mes données (1), l'été"
    folder.mkdir()
    (folder / "é.yaml").write_text(DECAY, encoding="utf-16")
    request = requested(
        f"+task={folder / 'é.yaml'}",
        f"hydra.run.dir={folder / 'run'}",
        "task.hamiltonian=0.5*(X + Z)",
        "task.channels.decay.rate=2E-1",
    )
    assert request.folder == folder / "run" and request.task["name"] == "é"
    assert request.task["hamiltonian"] == "0.5*(X + Z)"
    assert request.task["channels"]["decay"] == {"operator": "(X - i*Y)/2", "rate": 0.2}


def test_the_recorded_command_repeats_the_request(requested):
    typed = [
        "+task=qubit_prep",
        "policy=window",
        "training.steps=1e3",
        "task.hamiltonian=(X + Z)/2",
    ]
    first = requested(*typed, "hydra.run.dir=somewhere")
    again = requested(*shlex.split(first.command)[2:], "hydra.run.dir=somewhere")
    assert again == first and "somewhere" not in first.command


def test_cfg_shows_the_config_and_stops(capsys):
    main(["train", "+task=qubit_prep", "task.delay=0.1", "training.batch=3", "--cfg", "job"])
    shown = yaml.safe_load(capsys.readouterr().out)
    assert (shown["task"]["delay"], shown["training"]["batch"]) == (0.1, 3)


def test_runs_that_start_together_get_folders_of_their_own(tmp_path):
    assert len({new_folder(tmp_path / "runs") for _ in range(3)}) == 3


def test_the_manual_lists_every_training_setting_with_its_default():
    page = (ROOT / "docs" / "training.md").read_text(encoding="utf-8")
    for setting in TrainingSettings.described():
        name, default = setting.removeprefix("training.").split("=")
        assert f"| `{name}` | {default} |" in page
