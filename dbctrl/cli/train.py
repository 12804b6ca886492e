"""`dbctrl train`: learn a policy, and score it against the baselines."""

import argparse
import contextlib
import gc
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dbctrl.cli.main import plain_warnings
from dbctrl.errors import InputError
from dbctrl.resources import conf_folder
from dbctrl.storage.folder import is_distributed, new_folder
from dbctrl.training.request import Request
from dbctrl.training.settings import EvaluationSettings, TrainingSettings


class _StoppedEarlyError(Exception):
    """The loss turned NaN. The job has said so, and has kept and scored its best policy."""


def _settings_text() -> str:
    def options(group: str) -> str:
        return ", ".join(sorted(path.stem for path in (conf_folder() / group).glob("*.yaml")))

    rows = {
        "+task=NAME": f"{options('task')}, or a YAML file",
        "task.KEY=VALUE": "changes the task, as in task.efficiency=0.95 task.delay=0.8",
        "policy=recurrent": f"{options('policy')}; sizes as in policy.hidden=64",
        "solver=kraus": options("solver"),
        "logger=wandb": options("logger"),
        "trainer=cpu": options("trainer"),
        "seed=0": "fixes the first weights and all noise",
        "hydra.run.dir=DIR": "the run folder; by default a new one under runs/",
        "resume=DIR": "go on with the run in that folder",
        "hydra/launcher=NAME": f"with --multirun: {options('hydra/launcher')}",
        **TrainingSettings.described(),
        **EvaluationSettings.described(),
    }
    lines = "\n".join(f"  {key:<38}{meaning}" for key, meaning in rows.items())
    return f"settings (a task may suggest other values for training.*):\n{lines}"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "dbctrl train",
        description="Learn a feedback policy, and score it against the baselines.",
        epilog=_settings_text(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("settings", nargs="*", metavar="KEY=VALUE", help="see below")
    parser.add_argument(
        "-m", "--multirun", action="store_true", help="one run for each value, as in seed=0,1,2"
    )
    parser.add_argument("--cfg", choices=["job"], help="check and show the config, and stop")
    return parser


def main(argv: list[str]) -> None:
    arguments = _parser().parse_intermixed_args(argv)
    from dbctrl.cli.config import as_yaml, compose, request_of, select
    from dbctrl.cli.overrides import to_hydra

    sweep = arguments.multirun and not arguments.cfg
    lines = [to_hydra(typed, sweep) for typed in arguments.settings]
    try:
        if sweep:
            _sweep(lines)
            return
        config = compose(lines)
        request = request_of(config, lines, select(config, "hydra.run.dir"))
        if arguments.cfg:
            print(as_yaml(request), end="")
        else:
            _run(request)
    except _StoppedEarlyError:
        raise SystemExit(1) from None


def _run(request: Request) -> None:
    with _without_collecting():
        from dbctrl.training.job import run_job

    with plain_warnings():  # again, since importing Lightning has put its own format first
        if not run_job(request):
            raise _StoppedEarlyError


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """The first imports make a million lasting objects, and scanning them takes seconds."""
    if "torch" in sys.modules:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _sweep(lines: list[str]) -> None:
    """Check every job, then hand the sweep to Hydra and its launcher."""
    import hydra
    from hydra._internal.core_plugins.basic_sweeper import BasicSweeper

    from dbctrl.cli.config import compose, request_of, select
    from dbctrl.cli.overrides import parse, quoted

    (jobs,) = BasicSweeper.split_arguments([parse(line) for line in lines], None)
    for number, job in enumerate(jobs):
        config = compose([*job, f"hydra.job.num={number}", f"hydra.job.id={number}"])
        parent, own = (str(select(config, f"hydra.sweep.{key}")) for key in ("dir", "subdir"))
        request = request_of(config, job, parent and str(Path(parent, own)))
        if select(config, "hydra.run.dir"):
            raise InputError("hydra.run.dir is for one run; with --multirun use hydra.sweep.dir")
        if is_distributed(request.trainer) and "Slurm" not in config.hydra.launcher._target_:
            raise InputError(
                "--multirun cannot start several processes for each job; use trainer.devices=1 "
                "with hydra/launcher=parallel, or hydra/launcher=slurm"
            )
    if not parent:
        lines = [*lines, f"hydra.sweep.dir={quoted(str(new_folder(Path('runs', 'sweeps'))))}"]
    with _as_hydra_program(["--multirun", *lines]):
        hydra.main(str(conf_folder()), "train", version_base="1.3")(_sweep_job)()


@contextlib.contextmanager
def _as_hydra_program(arguments: list[str]) -> Iterator[None]:
    """`hydra.main` reads sys.argv, and prints errors itself unless told to raise them."""
    argv, before = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = [argv[0], *arguments], "1"
    try:
        yield
    finally:
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = argv, before or "0"


def _sweep_job(config: Any) -> None:
    """One job of a sweep, perhaps in another process."""
    from hydra.core.hydra_config import HydraConfig

    from dbctrl.cli.config import request_of

    job = HydraConfig.get()
    folder = str(Path(job.sweep.dir, str(job.sweep.subdir)))
    request = request_of(config, list(job.overrides.task), folder)
    print(request.command, file=sys.stderr)
    _run(request)
