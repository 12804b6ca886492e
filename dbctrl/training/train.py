"""Training a policy from Python."""

import contextlib
import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from torch import nn

from dbctrl.cluster import is_restarted
from dbctrl.controllers.policies import BUILT_IN
from dbctrl.controllers.rules import RULES
from dbctrl.errors import InputError, warn
from dbctrl.evaluation.baselines import Baselines
from dbctrl.locks import reserved_folder
from dbctrl.loop.feedback import checked_controller
from dbctrl.loop.whitening import on_increments, with_detector
from dbctrl.solvers.noise import derive_seed
from dbctrl.storage.folder import require_unused
from dbctrl.storage.policy_kinds import kind_of
from dbctrl.tasks.objective import Loss
from dbctrl.tasks.rules import named_rules, untrusted_rules
from dbctrl.tasks.task import Task
from dbctrl.training import plan
from dbctrl.training import trainer as trainers
from dbctrl.training.checkpoint import RunFolder, provenance, read_checkpoint, require_same
from dbctrl.training.evaluator import Evaluator
from dbctrl.training.module import PolicyModule
from dbctrl.training.progress_bar import ProgressBar
from dbctrl.training.race import Race
from dbctrl.training.settings import TrainingSettings
from dbctrl.training.starts import DEFAULT_KIND, STARTS, Entry, given, random_policy, start_named
from dbctrl.training.starts.base import Context
from dbctrl.training.trial import OptimizerChoice, Trial

PolicyChoice = str | Mapping[str, Any] | type[nn.Module] | nn.Module | None


def train(
    task: Task,
    policy: PolicyChoice = None,
    *,
    seed: int = 0,
    solver: str = "kraus",
    folder: str | Path | None = None,
    resume: bool = False,
    trainer: Trainer | Mapping[str, Any] | None = None,
    progress: bool = True,
    optimizer: OptimizerChoice = None,
    loss: Loss | None = None,
    **settings: Any,
) -> Any:
    """Learn a feedback policy by backpropagating through the task's sampled loop.

    The loss is log(hold − floor) + ½ log(mean − floor) unless the settings weigh it otherwise.
    If it turns NaN and gentler steps do not help, training stops with a warning.

    Args:
        task: what to control.
        policy: "auto", the default, races several kinds and starts, and trains the best. Or one
            policy: a kind of `make_policy`, such as "recurrent"; a mapping such as
            {"kind": "recurrent", "hidden": 64}; a class that takes the task; or a module, which is
            trained in place from the weights that it has. A `start`, or fewer than 20 `steps`,
            also means one policy.
        seed: fixes the first weights and all noise.
        solver: "kraus", "plain" or "torchsde".
        folder: where to keep policy.safetensors and the resume checkpoint; by default nowhere.
        resume: go on from the checkpoint in `folder`, if it has one.
        trainer: a Lightning `Trainer` with your callbacks and loggers, or the arguments for one,
            such as {"devices": 2}. `PolicyModule` says what is logged.
        progress: show the current score, unless the Trainer has a progress bar.
        optimizer: a name such as "adamw", a class such as `torch.optim.AdamW`, or a function from
            the weights to an optimiser. By default Adam.
        loss: for one policy, a function from the costs [trajectory, period] to one number.
        settings: `steps`, `batch`, `learning_rate`, `horizon`, `start` and the others that
            `dbctrl train --help` lists. They go before those in `task.training`. `start` may be any
            `Controller`: the policy then learns a correction to it, and is never worse.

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
    training = Training(task, policy, settings, seed, solver, trainer or {}, None, optimizer, loss)
    with contextlib.ExitStack() as stack:
        if folder is not None:
            folder = Path(folder).expanduser()
            if training.is_first:
                stack.enter_context(reserved_folder(folder))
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
        trainer: Trainer | Mapping[str, Any],
        command: str | None = None,
        optimizer: OptimizerChoice = None,
        loss: Loss | None = None,
    ) -> None:
        self.task, self.command, self.optimizer = task, command, optimizer
        self.trainer, (self.named, says_auto) = trainers.trainer_of(trainer), _named(policy)
        self.is_first = trainers.is_first(self.trainer)
        self.given = plan.with_optimizer(settings, optimizer)
        controller = self.given.get("start")
        if is_object := not isinstance(controller, str | os.PathLike | None):
            self.given["start"] = given.CONTROLLER
        self.fixed = plan.fixed_settings(task, self.given, solver, loss is not None)
        limits = trainers.limits_of(self.trainer, TrainingSettings.of(self.fixed), self.given)
        self.given, self.fixed = self.given | limits, self.fixed | limits
        if says_auto and "start" not in self.given:  # the command goes before the task's suggestion
            self.fixed.pop("start", None)
        for name, reason in untrusted_rules(task).items():
            raise InputError(f"the task names the rule {name}, and {reason}")
        chosen = TrainingSettings.of(self.fixed)
        self.evaluator = Evaluator(task, chosen, seed, solver, loss)
        self.baselines = Baselines(dataclasses.replace(task, training=vars(chosen)), seed)
        self.rules = named_rules(task) | ({given.CONTROLLER: controller} if is_object else {})
        self.folder: RunFolder | None = None
        is_open = chosen.start == "auto" or (says_auto and is_object)
        is_race = self.named is None and is_open and chosen.steps >= plan.FEWEST_STEPS
        trainers.require_usable(self.trainer, is_race, loss is not None)
        if is_race:
            self.fixed.setdefault("start", "auto")
            entries = plan.entrants(task, self.fixed)
            entries += [Entry(DEFAULT_KIND, name) for name in self.rules if name not in RULES]
            self._enter([self._entrant(k, entry, {}, {}) for k, entry in enumerate(entries)])
        else:
            self._enter([self._one_policy()])

    @property
    def is_race(self) -> bool:
        return len(self.race.trials) > 1

    def _entrant(
        self, number: int, entry: Entry, sizes: Mapping[str, Any], kept: Mapping[str, Any]
    ) -> Trial:
        """`kept` are settings from a checkpoint, in place of the plan's."""
        seed = derive_seed(self.evaluator.seed, "weights", number)
        if entry.kind == "filter" and not entry.learns:  # the plain filter is far the faster
            sizes = {"values": 1, **sizes}
        policy = random_policy(self.task, entry.kind, sizes, seed, entry.spread)
        if entry.start in self.rules:
            policy = given.acting_as(self.rules[entry.start], entry.start, policy, self.task)
        settings = plan.planned(self.task, entry, {**self.fixed, **kept})
        return Trial(policy, settings, entry.start, "steps" in self.fixed, self.optimizer)

    def _one_policy(self) -> Trial:
        """The start "auto" is the first that fits: a design's rule, a table's exact descent, the
        best baseline for a filter or a linear filter and the law for others, or random weights."""
        task, named, settings = self.task, self.named, plan.alone(self.task, self.fixed)
        start, cls = settings.start, given.class_of(named)
        rule, trained = on_increments(self.rules.get(start)), None
        if rule is None and not _is_general(start):
            trained = given.loaded(start, cls, task)
        elif given.goes_on_as(rule, cls):
            trained = rule
        policy = named if isinstance(named, nn.Module) else self._random_policy(cls, trained)
        checked_controller(policy, task)
        if trained is not None:
            policy = given.with_weights_of(trained, policy, start, task)
        elif rule is not None:
            policy = given.acting_as(rule, start, policy, task)
        elif start in ("auto", "random") or "start" not in self.given:
            has_baseline = cls in (BUILT_IN["filter"], BUILT_IN["linear_filter"])
            names = (start, "design", "mean", "baseline" if has_baseline else "law", "random")
            fitting = (n for n in names if n in STARTS and not STARTS[n].obstacle(task, policy))
            start = "given" if policy is named else next(fitting)
            if settings.start not in (start, "random"):  # a suggestion has been passed over
                settings = dataclasses.replace(settings, start="auto")
        elif reason := STARTS[start].obstacle(task, policy):
            raise InputError(f"training.start={start}, but {reason}; use training.start=random")
        if plan.is_finished(task, start) and "steps" not in self.fixed:
            settings = dataclasses.replace(settings, steps=0)
        return Trial(policy, settings, start, optimizer=self.optimizer)

    def _random_policy(self, cls: type[nn.Module] | None, trained: nn.Module | None) -> nn.Module:
        """A trained start supplies the kind and the sizes that are not named."""
        sizes = given.sizes_of(self.named) if isinstance(self.named, Mapping) else {}
        if trained is not None and cls in (None, type(like := given.network_of(trained))):
            cls, sizes = type(like), kind_of(like)[1] | sizes
        seed = derive_seed(self.evaluator.seed, "weights")
        return random_policy(self.task, cls or DEFAULT_KIND, sizes, seed)

    def _enter(self, trials: Sequence[Trial], long_runs: bool = True) -> None:
        settings, is_race = trials[0].settings, len(trials) > 1
        long_runs &= is_race or not plan.is_finished(self.task, trials[0].start)  # no choice left
        self.evaluator = dataclasses.replace(self.evaluator, settings=settings, long_runs=long_runs)
        from_rule = settings.start in self.rules and not is_race
        weighed = self.evaluator.loss or any(key.endswith("_weight") for key in self.fixed)
        by_hold = self.evaluator.objective.goal.judged[0] == "hold" and not weighed
        self.race = Race(trials, self.evaluator, by_hold and (is_race or from_rule), from_rule)

    def config(self) -> dict[str, Any]:
        """The sections `policy` and `training` of a command that repeats this training."""
        trial = self.race.trials[0]
        settings = dataclasses.asdict(trial.settings)
        if self.is_race:
            return {"policy": {"kind": "auto"}, "training": {k: settings[k] for k in self.fixed}}
        return {"policy": given.described(trial.policy), "training": settings}

    def keep_in(self, folder: Path, resume: bool) -> None:
        saved = read_checkpoint(folder) if resume else None
        if saved is not None:
            self._resume(saved, folder)
        elif not resume and self.is_first:
            require_unused(folder, "resume=True")
        self.folder = RunFolder(folder, self.race, self.command, saved)

    def _resume(self, saved: Mapping[str, Any], folder: Path) -> None:
        """What is not given again is as it was, even if defaults or plans have changed since."""
        entrants, first = saved["race"]["entrants"], saved["race"]["entrants"][0]
        asked = {k: getattr(self.race.trials[0].settings, k) for k in self.given}
        asked = {k: value for k, value in asked.items() if self.given[k] != "auto"}
        require_same(folder, vars(TrainingSettings.of(first["settings"])), asked, "training.")
        stored = first["policy"] if len(entrants) == 1 else {"kind": "auto"}
        if self.named is not None or stored["kind"] not in ("auto", *BUILT_IN):
            ours = given.described(self.race.trials[0].policy)
            named = self.named if isinstance(self.named, Mapping) else ours
            ours = stored | {key: ours[key] for key in named if key in ours}
            require_same(folder, {"policy": stored}, {"policy": ours})
        if len(entrants) == 1:
            if not isinstance(self.named, nn.Module):  # a class that is passed may have no name
                self.named = stored | {"kind": given.class_of(self.named) or stored["kind"]}
            self.fixed = first["settings"]
            trials = [self._one_policy()]
        else:
            self.fixed.setdefault("start", "auto")
            trials = [
                self._entrant(
                    number,
                    Entry(each["policy"]["kind"], each["standing"]["start"]),
                    given.sizes_of(each["policy"]),
                    each["settings"],
                )
                for number, each in enumerate(entrants)
            ]
        rows = first["standing"]["history"][:1]  # older checkpoints have no long run to compare
        self._enter(trials, long_runs=all(any("_long_" in key for key in row) for row in rows))

    def run(self, callbacks: Sequence[Callback] = (), progress: bool = True) -> Any:
        race, folder = self.race, self.folder if self.is_first else None
        if self.is_first and not any(trial.history for trial in race.trials):
            self._prepare_starts()  # other processes get their weights from the first
        shown = progress and self.trainer.progress_bar_callback is None
        ours = [*[ProgressBar()] * shown, *callbacks, *filter(None, [folder])] * self.is_first
        if self.folder is not None:
            self.folder.restore_callbacks(self.trainer)
        trainers.fit(self.trainer, PolicyModule(self.task, race), ours)
        if folder is not None:
            folder.finish()
        winner = race.leader
        if winner.diverged_at is not None and winner.best is not None:
            warn(
                f"the loss or its gradient turned NaN at step {winner.diverged_at}, so training "
                f"stopped and kept the best policy, from step {winner.best['step']}; lower "
                "training.learning_rate or raise training.substeps"
            )
        policy: Any = winner.policy
        policy.load_state_dict(winner.best_weights)
        policy.zero_grad()
        policy.task, policy.history = self.task, winner.history
        policy.provenance = provenance(race, self.folder.command if self.folder else self.command)
        return with_detector(policy.eval(), self.task.detector)

    def _prepare_starts(self) -> None:
        race, baselines, effort = self.race, self.baselines, plan.tuning_effort(self.fixed)
        if effort < 1 and race.trials[0].start not in ("linear", "linear_filter"):
            baselines = Baselines(baselines.task, baselines.seed, effort)
        context = Context(self.evaluator, baselines, plan.search_effort(self.fixed))
        for trial in race.trials:
            if trial.start in STARTS and (self.is_race or _is_general(trial.settings.start)):
                trial.start = STARTS[trial.start].prepare(trial.policy, context) or trial.start
                if self.is_race and "learning_rate" not in self.fixed and trial.start != "random":
                    trial.slow_to(start_named(trial.start).learning_rate)
        race.baselines = context.scores if self.is_race else {}


def _is_general(start: str) -> bool:
    """A run folder may have the name of a start that came after the first release."""
    return start in ("auto", "law", "linear", "random") or (
        start in STARTS and not os.path.exists(start)
    )


def _named(policy: PolicyChoice) -> tuple[nn.Module | dict[str, Any] | None, bool]:
    """The one policy that is asked for, if any, and whether the race is asked for by name."""
    if isinstance(policy, nn.Module):
        return on_increments(policy), False
    named = dict(policy) if isinstance(policy, Mapping) else {"kind": policy}
    says_auto = named.get("kind") == "auto"
    named = given.sizes_of(named) if says_auto or named.get("kind") is None else named
    return named or None, says_auto and not named
