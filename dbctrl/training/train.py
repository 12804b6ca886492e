"""Training a policy from Python."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from dbctrl.errors import InputError, warn
from dbctrl.evaluation.baselines import Baselines
from dbctrl.evaluation.scores import require_task
from dbctrl.loop.plant import count_periods
from dbctrl.storage.folder import is_first_process, require_unused
from dbctrl.tasks.task import Task
from dbctrl.training import engine
from dbctrl.training.keeper import Keeper, provenance
from dbctrl.training.module import Observer, PolicyTraining
from dbctrl.training.progress import Progress
from dbctrl.training.settings import SOLVERS, TrainingSettings, choice, count
from dbctrl.training.start import starting_policy


def train(
    task: Task,
    policy: Any = None,
    *,
    seed: int = 0,
    solver: str = "kraus",
    folder: str | Path | None = None,
    resume: bool = False,
    trainer: Mapping[str, Any] | None = None,
    progress: bool = True,
    **settings: Any,
) -> Any:
    """Learn a feedback policy by backpropagating through the task's sampled loop.

    The loss is log(hold − floor) + ½ log(mean − floor) unless the settings weigh it otherwise.
    If it turns NaN, training stops with a warning.

    Args:
        task: what to control.
        policy: "recurrent" (the default), "linear", "window" or "filter"; a mapping such as
            {"kind": "recurrent", "hidden": 64}; a class that takes the task; or a module, which is
            trained in place from the weights that it has.
        seed: fixes the first weights and all noise.
        solver: "kraus", "plain" or "torchsde".
        folder: where to keep policy.safetensors and the resume checkpoint; by default nowhere.
        resume: go on from the checkpoint in `folder`, if it has one.
        trainer: arguments of Lightning's Trainer, such as {"devices": 2}.
        progress: show the current score.
        settings: `steps`, `batch`, `learning_rate`, `horizon`, `start` and the others that
            `dbctrl train --help` lists. They go before those in `task.training`.

    Returns:
        The policy with the weights that validated best, and with `.task`, `.provenance` and
        `.history` (one row for each validation).

    Example:
        >>> policy = dbctrl.train(dbctrl.load_task("qubit_prep"), steps=100)
        >>> print(dbctrl.evaluate(policy).table())
    """
    if resume and folder is None:
        raise InputError("resume=True needs the folder of the run; pass folder=")
    training = Training(task, policy, settings, seed, solver, trainer or {})
    if folder is not None:
        training.keep_in(Path(folder).expanduser(), resume)
    return training.run(progress=progress)


class Training:
    """One training: every argument is checked when it is made, and `run` does the work."""

    def __init__(
        self,
        task: Task,
        policy: Any,
        settings: Mapping[str, Any],
        seed: int,
        solver: str,
        trainer: Mapping[str, Any],
        command: str | None = None,
    ) -> None:
        require_task(task)
        seed, solver = count(0)(seed, "seed"), choice(SOLVERS)(solver, "solver")
        chosen = _settings_for(task, settings, solver)
        policy, start = starting_policy(task, policy, chosen.start, seed, "start" not in settings)
        if chosen.start in ("law", "linear") and start != chosen.start:  # so that a resume agrees
            chosen = replace(chosen, start="auto")
        self.module = PolicyTraining(task, policy, chosen, seed, solver)
        self.baselines = Baselines(
            replace(task, training=asdict(chosen)), seed
        )  # for the same loss
        self.origin = {"command": command, "start": start}
        self.keeper: Keeper | None = None
        self.policy_file: Path | None = None
        self.is_first = is_first_process(trainer)
        self.trainer = engine.build_trainer(trainer)

    def keep_in(self, folder: Path, resume: bool) -> None:
        self.keeper = Keeper(folder, self.module, self.origin)
        if resume:
            self.keeper.restore(self.module)
        elif self.is_first:
            require_unused(folder, "resume=True")

    def run(self, observers: Sequence[Observer] = (), progress: bool = True) -> Any:
        module, bar = self.module, Progress()
        policy: Any = module.policy
        # Other processes get their weights from the first.
        if self.origin["start"] == "linear" and self.is_first and not module.standing.history:
            assert self.baselines.linear is not None
            policy.start_from(self.baselines.linear.law(module.task.period))
        watching = (self.keeper, bar if progress else None, *observers)
        module.observers = [observer for observer in watching if observer is not None]
        try:
            engine.fit(self.trainer, module)
        finally:
            bar.close()
        standing = module.standing
        if standing.best is None:
            raise InputError(
                "the loss is NaN before the first step; check that the policy's output is finite, "
                "and raise training.substeps"
            )
        if self.keeper is not None and self.trainer.is_global_zero:
            self.policy_file = self.keeper.finish(module)
        if standing.diverged_at is not None:
            warn(
                f"the loss or its gradient turned NaN at step {standing.diverged_at}, so training "
                f"stopped and kept the best policy, from step {standing.best['step']}; lower "
                "training.learning_rate or raise training.substeps"
            )
        policy.load_state_dict(standing.best_weights)
        policy.zero_grad()
        policy.task, policy.history = module.task, standing.history
        policy.provenance = provenance(module, self.origin)
        return policy.eval()


def _settings_for(task: Task, given: Mapping[str, Any], solver: str) -> TrainingSettings:
    """The defaults, replaced by the task's suggestions and then by what was given."""
    settings = TrainingSettings.of({**task.training, **given})
    if solver == "torchsde" and "substeps" not in given:  # its rule needs finer steps
        settings = replace(settings, substeps=max(settings.substeps, 4))
    if settings.horizon is None:
        return settings
    if "horizon" in given:
        count_periods(settings.horizon, task.period, "training.horizon", "task.period")
        return settings
    # A suggestion should still serve after the task's duration or period has been overridden.
    periods = min(max(round(settings.horizon / task.period), 1), task.periods)
    return replace(settings, horizon=float(f"{periods * task.period:.12g}"))
