"""Training a policy from Python."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from dbctrl.cluster import is_first_process, is_restarted
from dbctrl.controllers.policies import POLICIES
from dbctrl.errors import InputError, warn
from dbctrl.evaluation.baselines import Baselines
from dbctrl.evaluation.scores import require_task
from dbctrl.locks import reserved_folder
from dbctrl.loop.plant import count_periods
from dbctrl.loop.whitening import on_increments, with_detector
from dbctrl.storage.folder import require_unused
from dbctrl.storage.policy_kinds import kind_of
from dbctrl.tasks.task import Task
from dbctrl.training import engine
from dbctrl.training.keeper import (
    Keeper,
    is_released,
    provenance,
    read_checkpoint,
    released_policy,
    stored_settings,
)
from dbctrl.training.learner import Learner
from dbctrl.training.lineup import enter, start_from_baselines
from dbctrl.training.module import Observer, PolicyTraining
from dbctrl.training.plan import FEWEST_STEPS, tuning_effort
from dbctrl.training.progress import Progress
from dbctrl.training.racing import RaceTraining
from dbctrl.training.settings import SOLVERS, TrainingSettings, choice, count
from dbctrl.training.start import PolicyChoice, starting_policy
from dbctrl.training.work import Work

# A run that began when these were planned otherwise keeps its own.
_PLANNED = ("horizon", "long_every", "long_factor", "substeps")


def train(
    task: Task,
    policy: PolicyChoice = None,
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
        policy: "auto", the default, races several kinds and starts, and trains the best. Or one
            policy: "recurrent", "linear", "window" or "filter"; a mapping such as
            {"kind": "recurrent", "hidden": 64}; a class that takes the task; or a module, which is
            trained in place from the weights that it has. A `start`, or fewer than 20 `steps`,
            also means one policy.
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
        `.history` (one row for each validation). `.provenance["race"]` has the race, if any.

    Example:
        >>> task = dbctrl.load_task("qubit_prep", duration=0.1)
        >>> policy = dbctrl.train(task, steps=3, validation_trajectories=16, progress=False)
        >>> [row["step"] for row in policy.history]
        [0, 3]
    """
    if resume and folder is None:
        raise InputError("resume=True needs the folder of the run; pass folder=")
    training = Training(task, policy, settings, seed, solver, trainer or {})
    if folder is None:
        return training.run(progress=progress)
    folder = Path(folder).expanduser()
    with reserved_folder(folder) if training.is_first else contextlib.nullcontext():
        training.keep_in(folder, resume or is_restarted())
        return training.run(progress=progress)


class Training:
    """One training: every argument is checked when it is made, and `run` does the work."""

    def __init__(
        self,
        task: Task,
        policy: PolicyChoice,
        settings: Mapping[str, Any],
        seed: int,
        solver: str,
        trainer: Mapping[str, Any],
        command: str | None = None,
    ) -> None:
        require_task(task)
        if not len(task.system.controls):
            raise InputError("the task has no controls for a policy to drive; add controls to it")
        self.task, self.given = task, dict(settings)
        self.seed, self.solver = count(0)(seed, "seed"), choice(SOLVERS)(solver, "solver")
        self.choice = on_increments(policy) if isinstance(policy, nn.Module) else policy
        self._prepare(self.choice, self.given)
        self.origin: dict[str, Any] = {"command": command}
        self.keeper: Keeper | None = None
        self.policy_file: Path | None = None
        self.is_first = is_first_process(trainer)
        self.trainer = engine.build_trainer(trainer)

    def _prepare(self, policy: PolicyChoice, given: Mapping[str, Any]) -> None:
        task, seed = self.task, self.seed
        named, says_auto = _without_auto(policy)
        self.fixed = _fixed_settings(task, given, self.solver)
        if says_auto and "start" not in given:  # the command goes before the task's suggestion
            self.fixed.pop("start", None)
        chosen = TrainingSettings.of(self.fixed)
        self.module: PolicyTraining
        if named is None and chosen.start == "auto" and chosen.steps >= FEWEST_STEPS:
            self.fixed["start"] = "auto"
            self.module = RaceTraining(task, enter(task, self.fixed, seed), seed, self.solver)
        else:
            module, start = starting_policy(task, named, chosen.start, seed, "start" not in given)
            if chosen.start in ("law", "linear") and start != chosen.start:  # so a resume agrees
                chosen = replace(chosen, start="auto")
            if "batch" not in self.fixed and task.system.operations:
                batch = Work(task).at_least_the_tree("recurrent", chosen.batch)
                chosen = replace(chosen, batch=batch)
            self.module = PolicyTraining(task, Learner(module, chosen, start), seed, self.solver)
        self.baselines = Baselines(replace(task, training=asdict(chosen)), seed)  # for one loss

    def config(self) -> dict[str, Any]:
        """The sections `policy` and `training` of a command that repeats this training."""
        if isinstance(self.module, RaceTraining):
            checked = asdict(TrainingSettings.of(self.fixed))
            return {"policy": {"kind": "auto"}, "training": {k: checked[k] for k in self.fixed}}
        kind, sizes = kind_of(self.module.policy)
        return {"policy": {"kind": kind, **sizes}, "training": asdict(self.module.settings)}

    def keep_in(self, folder: Path, resume: bool) -> None:
        saved = read_checkpoint(folder) if resume else None
        if saved is not None and is_released(saved):
            self._prepare(_as_released(self.choice, saved), stored_settings(saved) | self.given)
        elif saved is not None and saved["identity"]["training.long_every"] is not None:
            kept = {
                name: value for name, value in stored_settings(saved).items() if name in _PLANNED
            }
            self._prepare(self.choice, kept | self.given)
        self.keeper = Keeper(folder, self.module, self.origin)
        if saved is not None:
            self.keeper.restore(self.module, saved)
        elif not resume and self.is_first:
            require_unused(folder, "resume=True")

    def run(self, observers: Sequence[Observer] = (), progress: bool = True) -> Any:
        with torch.random.fork_rng(devices=[]):  # each run seeds the generator, for dropout
            return self._run(observers, progress)

    def _run(self, observers: Sequence[Observer], progress: bool) -> Any:
        module, bar = self.module, Progress()
        # Other processes get their weights from the first.
        if self.is_first and not any(each.standing.history for each in module.learners):
            start_from_baselines(module, self._starting_baselines(), self.fixed)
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
        policy: Any = module.policy
        policy.load_state_dict(standing.best_weights)
        policy.zero_grad()
        policy.task, policy.history = module.task, standing.history
        policy.provenance = provenance(module, self.origin["command"])
        return with_detector(policy.eval(), self.task.detector)

    def _starting_baselines(self) -> Baselines:
        effort = tuning_effort(self.fixed)
        if effort == 1 or self.module.learner.start == "linear":
            return self.baselines
        return Baselines(self.baselines.task, self.seed, effort)


def _without_auto(policy: PolicyChoice) -> tuple[PolicyChoice, bool]:
    """The one policy that is asked for, if any, and whether its kind was given as auto."""
    if isinstance(policy, Mapping):
        says_auto = policy.get("kind") == "auto"
        rest = {k: v for k, v in policy.items() if k != "kind" or v not in ("auto", None)}
        return rest or None, says_auto and not rest
    return (None, True) if isinstance(policy, str) and policy == "auto" else (policy, False)


def _as_released(policy: PolicyChoice, saved: Mapping[str, Any]) -> PolicyChoice:
    """The policy of a checkpoint in format 1, under whatever the caller says of it."""
    kind, sizes = released_policy(saved)
    named = _without_auto(policy)[0]
    if isinstance(named, nn.Module) or kind not in POLICIES:
        return named or "recurrent"
    asked = named if isinstance(named, Mapping) else {"kind": named or kind}
    return {"kind": kind, **sizes, **asked} if asked.get("kind", kind) == kind else named


def _fixed_settings(task: Task, given: Mapping[str, Any], solver: str) -> dict[str, Any]:
    """The task's suggestions, replaced by what was given. Defaults or a plan supply the rest."""
    fixed = {**task.training, **given}
    settings = TrainingSettings.of(fixed)
    if solver == "torchsde":  # its rule needs finer steps
        asked = given.get("substeps", "auto")
        needed = task._step_choice(None, solver).resolve(asked)
        least = max(settings.substeps, 4) if isinstance(settings.substeps, int) else 4
        fixed["substeps"] = max(needed, least) if asked == "auto" else settings.substeps
    if settings.horizon is not None:  # a given length is obeyed
        fixed.setdefault("long_every", 0)
    if task.goal == "final":
        if settings.horizon not in (None, task.duration) or settings.long_every:
            raise InputError(
                "this task has goal: final, so every training run lasts its duration; leave out "
                "training.horizon and training.long_every"
            )
    elif settings.horizon is not None and "horizon" in given:
        count_periods(settings.horizon, task.period, "training.horizon", "task.period")
    elif settings.horizon is not None:
        # A suggestion should still serve after the task's duration or period has been overridden.
        periods = min(max(round(settings.horizon / task.period), 1), task.periods)
        fixed["horizon"] = float(f"{periods * task.period:.12g}")
    return fixed
