"""`--multirun`: Hydra's launchers place the jobs, and each job runs in a process of its own.

So a job that dies takes no other with it. Hydra would raise only the first failure, so each job
leaves its outcome in a file, and the sweep reads them all at the end.
"""

import contextlib
import json
import os
import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from dbctrl import progress
from dbctrl.atomic import write_atomically
from dbctrl.cli.child import run_in_a_child
from dbctrl.cli.config import compose, request_of, select
from dbctrl.cli.overrides import key_of, parse, quoted
from dbctrl.cluster import is_distributed, is_restarted, job_label
from dbctrl.errors import InputError
from dbctrl.formatting import printable
from dbctrl.resources import conf_folder
from dbctrl.storage.folder import earlier_folder, new_folder

_SWEEPS = Path("runs", "sweeps")
# What SLURM sends before it requeues a job. The job has not failed, so it leaves no outcome.
_REQUEUE_SIGNALS = ("SIGTERM", "SIGUSR1", "SIGUSR2")


def sweep(lines: list[str]) -> None:
    """Check every job, run them all, then name each one that failed."""
    label = job_label(lines, {})
    named = "hydra.sweep.dir" in map(key_of, lines)
    if is_restarted() and not named and (earlier := earlier_folder(_SWEEPS, label)):
        lines = [*lines, f"hydra.sweep.dir={quoted(str(earlier))}"]
    commands, config = _checked_jobs(lines)
    parent = select(config, "hydra.sweep.dir")
    folder = Path(str(parent)) if parent else new_folder(_SWEEPS, label)
    if not parent:
        lines = [*lines, f"hydra.sweep.dir={quoted(str(folder))}"]
    progress.say(f"sweep folder: {folder}")

    with _scratch_in(folder) as outcomes, progress.stage("the sweep", announce=False) as stage:
        stage.detail = lambda: f"{len(_ended(outcomes))} of {len(commands)} jobs have ended"
        try:
            _launch(lines, outcomes, _uses_slurm(config), folder)
        except KeyboardInterrupt:
            progress.say(f"to go on, repeat the command with resume=true hydra.sweep.dir={folder}")
            raise
        ended = _ended(outcomes)

    lost = (1, "it left no outcome; see the launcher's error above")
    failed = {n: outcome for n in range(len(commands)) if (outcome := ended.get(n, lost))[0]}
    if failed:
        rows = [f"error: {len(failed)} of {len(commands)} jobs of {folder} failed"]
        for number, (_, reason) in failed.items():
            rows += [f"  job {number}: {commands[number]}", f"    {reason}"]
        print("\n".join(map(printable, rows)), file=sys.stderr)
        raise SystemExit(2 if all(code == 2 for code, _ in failed.values()) else 1)


def _uses_slurm(config: DictConfig) -> bool:
    return "Slurm" in config.hydra.launcher._target_


def _checked_jobs(lines: list[str]) -> tuple[list[str], DictConfig]:
    """Each job's command, and the last job's config."""
    (jobs,) = BasicSweeper.split_arguments([parse(line) for line in lines], None)
    commands = []
    for number, job in enumerate(jobs):
        config = compose([*job, f"hydra.job.num={number}", f"hydra.job.id={number}"])
        parent, own = (str(select(config, f"hydra.sweep.{key}")) for key in ("dir", "subdir"))
        request = request_of(config, job, parent and str(Path(parent, own)))
        if select(config, "hydra.run.dir"):
            raise InputError("hydra.run.dir is for one run; with --multirun use hydra.sweep.dir")
        if is_distributed(request.trainer) and not _uses_slurm(config):
            raise InputError(
                "--multirun cannot start several processes for each job; use trainer.devices=1 "
                "with hydra/launcher=parallel, or hydra/launcher=slurm"
            )
        commands.append(request.command)
    if _uses_slurm(config) and not shutil.which("sbatch"):
        raise InputError("sbatch was not found; run this on a SLURM cluster's login node")
    return commands, config


@contextlib.contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """In the sweep's folder, since that is the one place that every node can reach."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".outcomes-", dir=folder)).resolve()
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}); choose another") from None
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        with contextlib.suppress(OSError):
            folder.rmdir()


def _ended(outcomes: Path) -> dict[int, tuple[int, str]]:
    """The exit code and reason of each job that has ended: that of its first process to fail."""
    ended: dict[int, tuple[int, str]] = {}
    for path in sorted(outcomes.glob("*.json")):
        number, code, reason = json.loads(path.read_bytes())
        if not ended.get(number, (0, ""))[0]:
            ended[number] = (code, reason)
    return ended


def _launch(lines: list[str], outcomes: Path, slurm: bool, folder: Path) -> None:
    def job(config: DictConfig) -> None:
        _supervise(config, outcomes, slurm)

    # `hydra.main` reads sys.argv, and prints errors itself unless told to raise them.
    argv, before = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = [argv[0], "--multirun", *lines], "1"
    try:
        hydra.main(str(conf_folder()), "train", version_base="1.3")(job)()
    except Exception as error:
        print(printable(f"error: the launcher: {_first_line(error)}"), file=sys.stderr)
        if slurm:
            _wait_for_slurm(folder)
    finally:
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = argv, before or "0"


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


def _wait_for_slurm(folder: Path) -> None:
    """The launcher gives up at the first job that SLURM has killed, while the others still run."""
    import submitit

    for submitted in folder.glob(".submitit/*/*_submitted.pkl"):
        submitit.SlurmJob(folder / ".submitit" / "%j", submitted.parent.name).wait()


def _supervise(config: DictConfig, outcomes: Path, slurm: bool) -> None:
    """Run one job in a child process, wherever the launcher has put us, and note how it ended."""
    job = HydraConfig.get()
    number, folder = int(job.job.num), Path(job.sweep.dir, str(job.sweep.subdir))
    try:
        request = request_of(config, list(job.overrides.task), str(folder))
        code, reason = run_in_a_child(request, number)
    except (InputError, OSError) as error:
        code, reason = 2 if isinstance(error, InputError) else 1, str(error)
    stops = [getattr(signal, name) for name in _REQUEUE_SIGNALS] if slurm else []
    if any(code in (-stop, 128 + stop) for stop in stops):
        raise SystemExit(128 + signal.SIGTERM)
    if code < 0:
        hint = ", perhaps for want of memory" if -code == 9 else ""
        reason = f"its process died of signal {-code} ({signal.strsignal(-code)}){hint}"
    rank = int(os.environ.get("SLURM_PROCID", "0")) if slurm else 0
    if code or rank == 0:
        write_atomically(outcomes / f"{number}-{rank:05}.json", json.dumps([number, code, reason]))
