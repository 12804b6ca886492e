"""`--multirun`: Hydra's launchers place the jobs, and each job runs in a process of its own.

So a job that dies takes no other with it. Hydra would raise only the first failure, so each job
leaves its outcome in a file, and the sweep reads them all at the end.
"""

import contextlib
import json
import os
import re
import shlex
import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import setup_globals
from omegaconf import DictConfig, OmegaConf

from dbctrl import progress
from dbctrl.atomic import write_atomically
from dbctrl.cli.child import run_in_a_child
from dbctrl.cli.config import compose, request_of, select, with_absolute_start
from dbctrl.cli.overrides import key_of, parse, quoted
from dbctrl.cluster import is_distributed, is_restarted, job_label
from dbctrl.errors import InputError
from dbctrl.formatting import printable
from dbctrl.locks import reserved_files
from dbctrl.resources import conf_folder
from dbctrl.storage.folder import SWEEP_FILE, earlier_folder, new_folder
from dbctrl.training.settings import Request, count

_SWEEPS = Path("runs", "sweeps")
# What SLURM sends before it requeues a job. The job has not failed, so it leaves no outcome.
_REQUEUE_SIGNALS = ("SIGTERM", "SIGUSR1", "SIGUSR2")


class _Job(NamedTuple):
    request: Request
    config: DictConfig


def sweep(lines: list[str]) -> None:
    """Check every job, run them all, then name each one that failed."""
    label = job_label(lines, {})
    named = "hydra.sweep.dir" in map(key_of, lines)
    if is_restarted() and not named and (earlier := earlier_folder(_SWEEPS, label)):
        lines = [*lines, f"hydra.sweep.dir={quoted(str(earlier))}"]
    lines = [_with_one_time(line) if key_of(line) == "hydra.sweep.dir" else line for line in lines]
    jobs = _checked_jobs(lines)
    lines = [*lines, *_for_the_launcher(jobs)]
    commands, config = [job.request.command for job in jobs], jobs[-1].config
    if all(parents := [str(select(job.config, "hydra.sweep.dir")) for job in jobs]):
        folder = Path(os.path.commonpath(parents))
    else:
        folder = new_folder(_SWEEPS, label, "hydra.sweep.dir")
        lines.append(f"hydra.sweep.dir={quoted(str(folder))}")
    with reserved_files(folder / SWEEP_FILE, option="hydra.sweep.dir"):
        progress.say(f"sweep folder: {folder}")
        _run(lines, commands, folder, _uses_slurm(config))
    progress.say(f"to compare the jobs: dbctrl report {shlex.quote(str(folder))}")


def _with_one_time(line: str) -> str:
    """The line with ~ and ${now:…} written out. Hydra reads the clock anew for each config."""
    setup_globals()
    text = re.sub(
        r"\$\{now:[^{}]*\}",
        lambda now: str(select(OmegaConf.create({"time": now[0]}), "time")),
        str(parse(line).value()),
    )
    return f"hydra.sweep.dir={quoted(os.path.expanduser(text))}"


def _run(lines: list[str], commands: list[str], folder: Path, slurm: bool) -> None:
    with _scratch_in(folder) as outcomes, progress.stage("the sweep", announce=False) as stage:
        stage.detail = lambda: f"{len(_ended(outcomes))} of {len(commands)} jobs have ended"
        try:
            _launch(lines, outcomes, slurm, folder)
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


def _checked_jobs(lines: list[str]) -> list[_Job]:
    (overrides,) = BasicSweeper.split_arguments([parse(line) for line in lines], None)
    jobs: list[_Job] = []
    numbers: dict[Path, int] = {}
    for number, job in enumerate(overrides):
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
        timed = any(key_of(line) == "hydra.sweep.subdir" and "${now:" in line for line in job)
        if (first := numbers.setdefault(Path(parent, own), number)) != number and not timed:
            raise InputError(
                f"jobs {first} and {number} would both write to {own!r}; add ${{hydra.job.num}} "
                "to hydra.sweep.subdir"
            )
        jobs.append(_Job(request, config))
    if _uses_slurm(config) and not shutil.which("sbatch"):
        raise InputError("sbatch was not found; run this on a SLURM cluster's login node")
    return jobs


def _for_the_launcher(jobs: list[_Job]) -> list[str]:
    """Overrides that ask for the trainers' processes and GPUs. All jobs get the same."""
    config, trainers = jobs[-1].config, [job.request.trainer for job in jobs]
    if not _uses_slurm(config):
        return []
    devices, nodes = trainers[0]["devices"], trainers[0]["num_nodes"]
    if any((other["devices"], other["num_nodes"]) != (devices, nodes) for other in trainers):
        raise InputError(
            "the jobs differ in trainer.devices or trainer.num_nodes, but SLURM gives all jobs of "
            "a sweep the same; start one sweep for each"
        )
    count(1)(devices, "with hydra/launcher=slurm, trainer.devices")
    launcher = select(config, "hydra.launcher")
    options = launcher | launcher["additional_parameters"]
    asked = "gpu" in str(options.get("gres")) or any(
        key.startswith("gpus") and value is not None for key, value in options.items()
    )
    needed = any(trainer["accelerator"] in ("gpu", "cuda") for trainer in trainers)
    return [f"hydra.launcher.gpus_per_node={devices}"] if needed and not asked else []


@contextlib.contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """In the sweep's folder, since that is the one place that every node can reach."""
    scratch = Path(tempfile.mkdtemp(prefix=".outcomes-", dir=folder)).resolve()
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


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
    number, working = int(job.job.num), Path.cwd()  # the job's folder, with hydra.job.chdir
    try:
        with contextlib.chdir(job.runtime.cwd):  # where the user's paths begin
            request = request_of(config, list(job.overrides.task), job.runtime.output_dir)
            if working != Path.cwd():
                request = with_absolute_start(request)
            code, reason = run_in_a_child(request, number, working)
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
