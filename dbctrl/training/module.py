"""The LightningModule. A step is one batch of trajectories; an epoch ends with a validation."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer

from dbctrl.errors import InputError
from dbctrl.loop.feedback import checked_controller
from dbctrl.loop.whitening import on_increments
from dbctrl.tasks.objective import Loss
from dbctrl.tasks.task import Task
from dbctrl.training import plan
from dbctrl.training.evaluator import Evaluator, scores_in
from dbctrl.training.race import Race
from dbctrl.training.trainer import implied_settings, require_usable
from dbctrl.training.trial import OptimizerChoice, Trial


class _Steps:
    """Stands in for a data loader. A step's noise comes from its number."""

    def __iter__(self) -> Iterator[int]:
        return itertools.count()


class PolicyModule(LightningModule):
    """Trains a policy in place, on any Lightning `Trainer` and with no data loader.

    It logs `train_loss` and `gradient_norm` at each step. An epoch is `validation_every` steps,
    and logs `validation_loss`, `validation_hold`, `validation_mean` and `validation_final`.
    A long run adds `validation_long_hold` or `validation_long_final`, and a race logs the `trial`
    whose turn it is. The Trainer's `gradient_clip_val` replaces `gradient_clip`.
    Validations, checkpoints and the policy after `fit` have a moving average of the latest weights.

    Args:
        task: what to control.
        policy: from `make_policy` or `load_policy`, or a controller of your own with weights.
        seed, solver, optimizer, loss, settings: as for `train`. The Trainer's `max_steps` or
            `max_epochs` set `steps`, and its `val_check_interval` sets `validation_every`.

    Attributes:
        history: a row for each validation.

    Example:
        >>> import lightning
        >>> task = dbctrl.load_task("qubit_prep", duration=0.1)
        >>> module = dbctrl.PolicyModule(task, dbctrl.make_policy(task), validation_trajectories=16)
        >>> lightning.Trainer(max_steps=3, barebones=True).fit(module)
        >>> [row["step"] for row in module.history]
        [0, 3]
    """

    def __init__(
        self,
        task: Task,
        policy: nn.Module | Race,
        *,
        seed: int = 0,
        solver: str = "kraus",
        optimizer: OptimizerChoice = None,
        loss: Loss | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self._has_steps = "steps" in settings or isinstance(policy, Race)
        if isinstance(policy, Race):  # from `train`
            self.race = policy
        else:
            if "start" in settings or not isinstance(policy, nn.Module):
                raise InputError(
                    "PolicyModule trains a module from the weights that it has, so it takes no "
                    "kind and no start; pass dbctrl.make_policy(task, kind), or use dbctrl.train"
                )
            given = plan.with_optimizer(settings, optimizer)
            chosen = plan.alone(task, plan.fixed_settings(task, given, solver, loss is not None))
            checked_controller(policy, task)
            trial = Trial(on_increments(policy), chosen, "given", optimizer=optimizer)
            self.race = Race([trial], Evaluator(task, chosen, seed, solver, loss))
        self.task, self.trial = task, self.race.turn or self.race.leader
        self.policy, *others = (trial.policy.train() for trial in self.race.trials)
        self.rivals = nn.ModuleList(others)
        self.step_values: dict[str, float] = {}
        self._restored: dict[str, Any] | None = None

    @property
    def history(self) -> list[dict[str, float]]:
        return self.race.leader.history

    def forward(self, samples: Tensor, memory: Tensor) -> Any:
        return self.policy(samples, memory)

    def train_dataloader(self) -> _Steps:
        return _Steps()

    def val_dataloader(self) -> range:
        return range(1)

    def configure_optimizers(self) -> Any:
        return self.trial.optimizer

    def setup(self, stage: str) -> None:
        require_usable(self.trainer, is_race=len(self.race.trials) > 1)

    def on_fit_start(self) -> None:
        race, broadcast = self.race, self.trainer.strategy.broadcast
        if self._restored is not None:  # the checkpoint's own weights are the averaged ones
            race.load(self._restored)
        self._take_place()
        race.baselines = broadcast(race.baselines)  # only the first process has tuned any
        for trial in race.trials:
            if self.trainer.world_size > 1:
                ours = (trial.start, trial.settings.learning_rate, trial.copied_weights())
                trial.start, rate, weights = broadcast(ours)
                trial.policy.load_state_dict(weights)
                trial.slow_to(rate)
            trial.optimizer.load_state_dict(trial.optimizer.state_dict())  # moves to the device
        race.begin()
        if race.leader.best is None:
            raise InputError(
                "the loss is NaN before the first step; check that the policy's output is finite, "
                "and raise training.substeps"
            )
        if self._restored is not None and self.trial.losses and race.is_due(self.trial):
            race.validate(self.trial)  # the checkpoint fell between a step and its validation
        self._restored = None

    def on_train_start(self) -> None:
        trial = self.trial
        implied = implied_settings(self.trainer, trial.settings.validation_every)
        if "steps" in implied:
            allowed = trial.step + implied["steps"]
            trial.steps = min(trial.settings.steps, allowed) if self._has_steps else allowed
        if every := implied.get("validation_every"):
            trial.settings = dataclasses.replace(trial.settings, validation_every=every)
        for logger in self.loggers:
            logger.log_hyperparams({"task": self.task.name, **dataclasses.asdict(trial.settings)})
        self._take_turn()

    def training_step(self, batch: int, index: int) -> Tensor:
        trial, parts = self.trial, self.trainer.accumulate_grad_batches
        loss = self.race.evaluator.batch_loss(
            trial.policy,
            trial.step,
            trial.settings.batch,
            trial.substeps,
            scores_in(trial.history[-1]),
            draw=trial.attempts * parts + index % parts,  # the same noise would overflow again
            horizon_share=trial.horizon_share,
            hold_emphasis=trial.hold_emphasis,
        )
        self.step_values = {"loss": float(loss.detach())}
        self.log("train_loss", self.step_values["loss"], prog_bar=True)
        if not getattr(self.trainer.model, "find_unused_parameters", True):  # DDP waits for all
            loss = loss + 0 * sum(w.sum().real for w in self.parameters() if w.requires_grad)
        return loss

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """The Trainer's clip goes before ours. A gradient that is not finite is never applied."""
        ours = self.trial.settings.gradient_clip if gradient_clip_val is None else None
        norm = float(nn.utils.clip_grad_norm_(self.trial.weights, ours or math.inf))
        self.step_values |= {
            "gradient_norm": norm,
            "learning_rate": optimizer.param_groups[0]["lr"],
        }
        if not math.isfinite(norm + self.step_values["loss"]):
            optimizer.zero_grad()
        super().configure_gradient_clipping(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        """The race hears of a step before any callback does, so that checkpoints hold all of it."""
        super().optimizer_step(*arguments, **options)
        trial, loss, norm = self.trial, self.step_values["loss"], self.step_values["gradient_norm"]
        if not math.isfinite(loss + norm):
            self.step_values = {}
            self.race.diverged(trial)
        else:
            self.race.stepped(trial, loss, norm)
            if self.race.is_due(trial):
                self.trainer.fit_loop.epoch_loop.batch_progress.is_last_batch = True
                if len(self.race.trials) > 1:
                    return  # the turn stays until the validation
        self._take_turn()

    def on_train_batch_end(self, *_: Any) -> None:
        if "gradient_norm" in self.step_values:
            self.log("gradient_norm", self.step_values["gradient_norm"])
        if len(self.race.trials) > 1:
            self.log("trial", float(self.race.trials.index(self.trial)))

    def validation_step(self, batch: int) -> None:
        trial = self.trial
        if self.trainer.sanity_checking:  # `on_fit_start` has just validated the start
            return
        with torch.inference_mode(False), torch.no_grad():  # a filter keeps tensors for training
            if self.trainer.state.fn != "fit":
                self._take_place()
                scores = self.race.evaluator.scores(trial.policy)
            elif trial.losses and trial.diverged_at is None:
                scores = self.race.validate(trial)
                self._take_turn()
            else:
                return
        named = {f"validation_{name}": value for name, value in scores.items()}
        self.log_dict(named, batch_size=1, sync_dist=self.trainer.world_size > 1)

    def on_train_end(self) -> None:
        self.race.finish()
        self.trial = self.race.leader
        self.trial.take_averages()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["race"] = copy.deepcopy(self.race.state())
        with self.trial.as_returned():
            checkpoint["state_dict"] = copy.deepcopy(self.state_dict())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        resumes = self._trainer is not None and self.trainer.state.fn == "fit"
        self._restored = checkpoint.get("race") if resumes else None

    def _take_place(self) -> None:
        """Evaluate on this process's device, and its share of each batch."""
        task = self.task
        if task.system.device != self.device:
            task = dataclasses.replace(task, system=copy.deepcopy(task.system).to(self.device))
        self.race.evaluator = dataclasses.replace(
            self.race.evaluator, task=task, rank=self.global_rank, ranks=self.trainer.world_size
        )

    def _take_turn(self) -> None:
        trainer, turn = self.trainer, self.race.turn
        if turn is None:
            trainer.should_stop = True
            trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = 0
        elif turn is not self.trial:
            self.trial, trainer.optimizers = turn, [turn.optimizer]
        self.trial.set_learning_rate()
