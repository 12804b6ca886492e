"""The whole job: tune the baselines, train, score on fresh noise and fill the run folder."""

import contextlib
import dataclasses
import re
from pathlib import Path
from typing import Any

import yaml

from dbctrl import progress
from dbctrl.atomic import write_atomically
from dbctrl.cluster import job_label
from dbctrl.errors import InputError, warn
from dbctrl.evaluation.baselines import Baseline, Baselines
from dbctrl.evaluation.comparison import evaluate
from dbctrl.evaluation.tables import brief_table
from dbctrl.formatting import printable
from dbctrl.reports.outputs import write_outputs
from dbctrl.storage.folder import CONFIG_FILE, claim, earlier_folder, output_folder
from dbctrl.tasks.spec import build_task, task_spec
from dbctrl.training.dashboards import Tracker
from dbctrl.training.plan import job_work
from dbctrl.training.settings import EvaluationSettings, Request
from dbctrl.training.train import Training


def run_job(request: Request) -> bool:
    """Returns whether training ran to its last step."""
    task = build_task(request.task, trust=request.trust)
    training = Training(
        task,
        request.policy,
        request.training,
        request.seed,
        request.solver,
        request.trainer,
        request.command,
    )
    parent = Path("runs", re.sub(r"[^\w-]+", "_", task.name)[:60] or "task")
    label = job_label([request.command, request.task], request.trainer)
    folder = request.folder or (earlier_folder(parent, label) if request.resume else None)
    if not training.is_first:
        if request.resume and folder is not None:
            training.keep_in(folder, resume=True)
        training.run()
        return True

    scoring = EvaluationSettings.of(request.evaluation)
    training.baselines.checked(scoring.baselines)
    with output_folder(folder, parent, "hydra.run.dir", label) as reserved:
        return _fill(reserved, request, training, scoring)


def _fill(folder: Path, request: Request, training: Training, scoring: EvaluationSettings) -> bool:
    training.keep_in(folder, request.resume)
    config = _resolved(request, training, scoring)
    if not request.resume:
        claim(folder)
    try:
        text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True, default_flow_style=None)
        write_atomically(folder / CONFIG_FILE, text)
        progress.say(f"run folder: {folder}")
        return _train_and_score(training, scoring, config, folder, request.resume)
    except (InputError, OSError):
        if not request.resume and training.race.leader.best is None:  # leave it free to reuse
            with contextlib.suppress(OSError):
                (folder / CONFIG_FILE).unlink()
        raise
    except KeyboardInterrupt:
        progress.say(f"to go on: dbctrl train resume={folder}")
        raise


def _resolved(request: Request, training: Training, scoring: EvaluationSettings) -> dict[str, Any]:
    """Every setting with the value that it took, and the whole task."""
    return {
        "command": training.folder and training.folder.command,
        "seed": training.evaluator.seed,
        "solver": request.solver,
        **training.config(),
        "evaluation": dataclasses.asdict(scoring),
        "logger": request.logger,
        "trainer": request.trainer,
        "task": task_spec(training.task),
    }


def _tuned_baselines(training: Training, scoring: EvaluationSettings) -> list[Baseline]:
    names, rivals = scoring.baselines, training.baselines
    if names == []:
        return []
    if scoring.effort != rivals.effort:
        rivals = Baselines(rivals.task, rivals.seed, scoring.effort)
    with progress.stage("tuning the baselines"):
        found = rivals.named(names)
    if missing := rivals.left_out(names or []):
        warn(f"evaluation.baselines has {', '.join(missing)}, which this task does not allow")
    return found


def _train_and_score(
    training: Training,
    scoring: EvaluationSettings,
    config: dict[str, Any],
    folder: Path,
    resumed: bool,
) -> bool:
    task, tracker, finished = training.task, None, False
    evaluator = dataclasses.replace(training.evaluator, long_runs=training.is_race)
    if (minutes := job_work(task, training.race.trials, scoring) / 60) > 1.5 and not resumed:
        progress.say(f"this should take roughly {float(f'{minutes:.1g}'):,.0f} minutes on one core")
    rivals = _tuned_baselines(training, scoring)
    if config["logger"]["kind"] != "none":
        with progress.stage("validating the baselines", announce=False):
            levels = {rival.name: evaluator.baseline_scores(rival.controller) for rival in rivals}
        with progress.stage("starting the dashboard", announce=False):
            tracker = Tracker(folder, task.name, config, levels, resumed)
    try:
        with progress.stage("training", announce=False):
            policy = training.run([tracker] if tracker else [])
        with progress.stage("scoring on fresh noise"):
            comparison = evaluate(
                policy, task, rivals, scoring.trajectories, scoring.substeps, evaluator.seed
            )
        print(f"\n{brief_table(comparison.to_dict())}\n", flush=True)
        if policy_file := training.folder.policy_file if training.folder else None:
            print(printable(f"policy: {policy_file}"))
        try:
            with progress.stage("drawing the report", announce=False):
                files = write_outputs(folder, comparison, policy.history, config, replace=True)
        except OSError as error:
            raise OSError(
                f"cannot write the results to {folder} ({error}); make room, then score the "
                "policy again with dbctrl evaluate"
            ) from error
        print(printable(f"report: {files['report.html']}"), flush=True)
        if tracker:
            tracker.show(comparison, files, policy_file)
        finished = training.race.leader.diverged_at is None
    finally:
        if tracker:
            with progress.stage("closing the dashboard", announce=False):
                tracker.close(failed=not finished)
    return finished
