"""`dbctrl train`: learn a policy, and score it against the baselines."""

import argparse
import contextlib
import gc
import sys
from collections.abc import Iterator

from dbctrl import progress
from dbctrl.cli.main import plain_warnings
from dbctrl.resources import conf_folder
from dbctrl.training.settings import EvaluationSettings, Request, TrainingSettings


def _settings_text() -> str:
    def options(group: str) -> str:
        return ", ".join(sorted(path.stem for path in (conf_folder() / group).glob("*.yaml")))

    rows = {
        "+task=NAME": f"{options('task')}, or a YAML file",
        "task.KEY=VALUE": "changes the task, as in task.efficiency=0.95 task.delay=0.8",
        "policy=auto": f"{options('policy')}; sizes as in policy.hidden=64",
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
    parser.add_argument(
        "--trust", action="store_true", help="import the classes that the task's rules name"
    )
    parser.add_argument("--cfg", choices=["job"], help="check and show the config, and stop")
    return parser


def main(argv: list[str]) -> None:
    arguments = _parser().parse_intermixed_args(argv)
    from dbctrl.cli.config import as_yaml, compose, request_of, select
    from dbctrl.cli.overrides import to_hydra

    sweep = arguments.multirun and not arguments.cfg
    lines = [
        to_hydra(typed, sweep) for typed in arguments.settings + ["trust=true"] * arguments.trust
    ]
    if sweep:
        from dbctrl.cli.sweep import sweep as run_sweep

        run_sweep(lines)
        return
    config = compose(lines)
    request = request_of(config, lines, select(config, "hydra.run.dir"))
    if arguments.cfg:
        print(as_yaml(request), end="")
    else:
        run(request)


def run(request: Request) -> None:
    with progress.stage("loading PyTorch and Lightning", announce=False), _without_collecting():
        from dbctrl.training.job import run_job

    with plain_warnings():  # again, since importing Lightning has put its own format first
        if not run_job(request):
            print("error: the loss turned NaN, so training stopped early", file=sys.stderr)
            raise SystemExit(1)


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
