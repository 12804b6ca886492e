"""One policy under training: its optimiser, its schedule and the weights that validated best."""

import contextlib
import dataclasses
import functools
import inspect
import math
import statistics
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from dbctrl.errors import InputError
from dbctrl.evaluation.descend import trapezoid
from dbctrl.solvers.noise import derive_seed
from dbctrl.training.evaluator import Row
from dbctrl.training.settings import TrainingSettings, optimizer_settings

Weights = dict[str, Tensor]
OptimizerChoice = Callable[..., Optimizer] | Optimizer | str | Mapping[str, Any] | None

# The default loss is a logarithm, so its differences are shares of a cost.
_SETBACK = 0.3  # a rise that says that the learning rate was too high
_RETREAT = 0.4  # what is then left of that rate
_PROGRESS, _SPAN = 0.003, 3  # the least gain that counts, between spans of so many validations
_HOLD_PENALTY = 4.0  # so that a gain in the mean hardly ever pays for a baseline's lead in hold
_MOST_EMPHASIS = 8.0  # on the hold; with more, the approach would be lost in the gradient's noise
_NUDGE = 0.03  # policies are scaled so that their weights are of order 1


@dataclass
class Benchmark:
    """What a result has to reach on the validation noise.

    Attributes:
        floor: the least possible cost.
        loss: that of the best start. A row above it never goes before one that is not.
        hold: that of the best baseline, where hold is what the task is judged by.
    """

    floor: float = 0.0
    loss: float = math.inf
    hold: float = math.inf

    def merit(self, row: Row, prefix: str = "validation_") -> float:
        """The loss, with a penalty for buying a faster approach with a baseline's lead in hold."""
        ours, theirs = row[f"{prefix}hold"] - self.floor, self.hold - self.floor
        behind = math.log(ours / theirs) if ours > theirs > 0 else 0.0
        return row[f"{prefix}loss"] + _HOLD_PENALTY * behind

    def rank(self, row: Row | None) -> tuple[bool, float]:
        return (row["validation_loss"] > self.loss, self.merit(row)) if row else (True, math.inf)


@dataclass(eq=False)
class Standing:
    """All that a checkpoint keeps of a trial, beside its weights and its optimiser."""

    start: str  # a start's or a baseline's name, "given", a rule or a file
    steps: int  # planned
    exact: bool = True  # whether every one of them is taken, even if validation stalls
    step: int = 0
    stop_at: int | None = None
    outcome: str = "running"
    diverged_at: int | None = None
    history: list[Row] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)  # since the last validation
    best: Row | None = None  # the row of `best_weights`
    best_weights: Weights = field(default_factory=dict)
    first_weights: Weights = field(default_factory=dict)
    last_weights: Weights = field(default_factory=dict)
    averages: list[Tensor] = field(default_factory=list)
    substeps: int = 1  # in training
    nudges: int = 0  # off a dead gradient
    attempts: int = 0  # at this step, that ended in a NaN
    rate: float = 1.0  # the share of the learning rate that setbacks have left
    horizon_share: float = 1.0
    hold_emphasis: float = 1.0


class Trial(Standing):
    """The learning rate rises, stays until half of the steps are done, and then falls to zero.

    Gradients through a few dozen trajectories are noisy, so what is validated and kept is a
    moving average of the weights.
    """

    def __init__(
        self,
        policy: nn.Module,
        settings: TrainingSettings,
        start: str,
        exact: bool = True,
        optimizer: OptimizerChoice = None,
    ) -> None:
        super().__init__(start, settings.steps, exact)
        self.policy, self.settings = policy, settings
        self.substeps = settings.substeps if isinstance(settings.substeps, int) else 1
        self.weights = [weight for weight in policy.parameters() if weight.requires_grad]
        if not self.weights:
            raise InputError(
                "the policy has no weights to train; give it an nn.Parameter, or learn a "
                "correction to it with dbctrl.train(task, start=controller)"
            )
        self.optimizer = _optimizer(optimizer, self.weights, settings)
        self.peaks = [group["lr"] for group in self.optimizer.param_groups]

    @property
    def last_step(self) -> int:
        return self.steps if self.stop_at is None else min(self.steps, self.stop_at)

    @property
    def is_validated(self) -> bool:
        return bool(self.history) and self.history[-1]["step"] == self.step

    @property
    def _cooling(self) -> int:
        """The steps in which the rate falls to zero once validation has stalled."""
        return max(self.steps // 12, 1)

    def slow_to(self, rate: float) -> None:
        """Once its start is known, and before its first step."""
        share = min(rate / self.settings.learning_rate, 1)
        self.settings = dataclasses.replace(
            self.settings, learning_rate=min(rate, self.settings.learning_rate)
        )
        self.peaks = [share * peak for peak in self.peaks]

    def set_learning_rate(self) -> None:
        """That of the coming step."""
        rise = max(self.settings.warmup * self.steps, 1)
        share = trapezoid(self.rate, self.steps, rise)(self.step)
        if self.stop_at is not None:
            share *= min(1.0, (self.stop_at - self.step) / self._cooling)
        for group, peak in zip(self.optimizer.param_groups, self.peaks, strict=False):
            group["lr"] = peak * share

    @torch.no_grad()
    def stepped(self, loss: float) -> None:
        window = 1 + min(self.step / 6, self.steps / 24)
        pairs = zip(self.averages or self.weights, self.weights, strict=True)
        self.averages = [average.to(weight).lerp(weight, 1 / window) for average, weight in pairs]
        self.step, self.attempts = self.step + 1, 0
        self.losses.append(loss)

    @torch.no_grad()
    def nudge(self, seed: int) -> None:
        """Leave a point where the gradient vanishes, as it does by symmetry at many laws."""
        generator = torch.Generator().manual_seed(derive_seed(seed, "nudge", self.step))
        for weight in self.weights:
            weight.add_(_NUDGE * torch.randn(weight.shape, generator=generator).to(weight))
        self.nudges += 1

    def copied_weights(self) -> Weights:
        return {
            name: value.detach().cpu().clone() for name, value in self.policy.state_dict().items()
        }

    @torch.no_grad()
    def take_averages(self) -> None:
        for weight, average in zip(self.weights, self.averages, strict=False):
            weight.copy_(average)

    @contextlib.contextmanager
    def as_returned(self, weights: Weights | None = None) -> Iterator[nn.Module]:
        """The policy in evaluation mode, with these weights or else with the averaged ones."""
        latest, was_training = self.copied_weights(), self.policy.training
        self.policy.load_state_dict(weights) if weights else self.take_averages()
        try:
            yield self.policy.eval()
        finally:
            self.policy.train(was_training).load_state_dict(latest)

    def record(self, scores: Row, benchmark: Benchmark) -> None:
        """Add a validation of the weights that the policy has now."""
        row: Row = {"step": self.step}
        if self.losses:
            row["loss"], self.losses = statistics.fmean(self.losses), []
        row |= {f"validation_{name}": value for name, value in scores.items()}
        self.history.append(row)
        self.last_weights = self.copied_weights()
        self.first_weights = self.first_weights if self.step else self.last_weights
        if self.best is None or benchmark.rank(row) < benchmark.rank(self.best):
            self.best, self.best_weights = row, self.last_weights

    def results(self) -> list[tuple[Row, Weights]]:
        """What it may return: its first, last and best weights, with their validations."""
        rows = [self.history[0], self.history[-1], self.best] if self.best else []
        pairs = zip(rows, (self.first_weights, self.last_weights, self.best_weights), strict=False)
        return list({row["step"]: (row, weights) for row, weights in pairs if weights}.values())

    def needs_finer_steps(self) -> bool:
        """Worth a check at the first validation past an eighth of the steps, and past half."""
        last, before = self.last_step, self.history[-2]["step"] if len(self.history) > 1 else 0
        due = any(before < mark <= self.step < last for mark in (last / 8, last / 2))
        return due and last >= 24 and self.settings.substeps == "auto"

    def refine(self, substeps: int) -> None:
        """Finer steps cost more, so a budget buys fewer."""
        if not self.exact:
            dearer = (substeps + 1) / (self.substeps + 1)
            self.steps = self.step + math.ceil((self.steps - self.step) / dearer)
        self.substeps = substeps

    def adapt(self, benchmark: Benchmark) -> None:
        """Answer to the newest validation.

        After a setback it retreats. If it reaches the best start's loss but not the best baseline's
        hold, it weighs hold more. If it has stalled, it winds down early.
        """
        row, best = self.history[-1], self.best
        if best is not None and row["validation_loss"] > best["validation_loss"] + _SETBACK:
            self.retreat()
        elif row["validation_loss"] <= benchmark.loss and row["validation_hold"] > benchmark.hold:
            self.hold_emphasis = min(2 * self.hold_emphasis, _MOST_EMPHASIS)
        merits = [benchmark.merit(row) for row in self.history[1:]]
        span = max(_SPAN, len(merits) // 3)
        if self.exact or self.stop_at or len(merits) < 2 * span or 4 * self.step < self.steps:
            return
        earlier, later = map(statistics.fmean, (merits[-2 * span : -span], merits[-span:]))
        if later > earlier - _PROGRESS:
            self.stop_at = self.step + self._cooling

    def retreat(self) -> None:
        """Go back to the best weights, and on from there with shorter strides."""
        self.policy.load_state_dict(self.best_weights)
        self.averages = [weight.detach().clone() for weight in self.weights]
        self.rate *= _RETREAT

    def promise(self, benchmark: Benchmark) -> float:
        """The merit to be hoped for, if the next round gains as much as the last."""
        assert self.best is not None
        halfway = [benchmark.merit(row) for row in self.history if 2 * row["step"] <= self.step]
        gain = max(min(halfway) - benchmark.merit(self.best), 0.0)
        # The first steps from random weights gain much that says little about later ones.
        return benchmark.merit(self.best) - gain * (1.0 if len(halfway) > 1 else 0.25)

    def state(self) -> dict[str, Any]:
        return {
            "weights": self.policy.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "standing": {each.name: getattr(self, each.name) for each in dataclasses.fields(self)},
        }

    def load(self, state: Mapping[str, Any]) -> None:
        self.policy.load_state_dict(state["weights"])
        self.optimizer.load_state_dict(state["optimizer"])
        for name, value in state["standing"].items():
            setattr(self, name, value)
        if isinstance(self.settings.substeps, int):
            self.substeps = self.settings.substeps


def _optimizer(
    choice: OptimizerChoice, weights: list[nn.Parameter], settings: TrainingSettings
) -> Optimizer:
    """It gets the settings' learning rate unless it has its own. Either follows the schedule."""
    name = getattr(choice, "__name__", type(choice).__name__)
    if isinstance(choice, str | Mapping | None):
        options = dict(settings.optimizer or optimizer_settings("adam", "") or {})
        known = {key.lower(): kind for key, kind in vars(torch.optim).items() if key[0].isupper()}
        if (kind := known.get((name := options.pop("kind")).lower())) is None:
            raise InputError(f"training.optimizer={name} is unknown; use one of {', '.join(known)}")
        choice = functools.partial(kind, **options)
    try:
        if callable(choice):
            rate = inspect.signature(choice).parameters.get("lr")
            is_open = rate is not None and "lr" not in getattr(choice, "keywords", ())
            choice = choice(weights, **{"lr": settings.learning_rate} if is_open else {})
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the optimizer {name} cannot be built ({error}); check its arguments"
        ) from error
    held = [w for group in getattr(choice, "param_groups", ()) for w in group["params"]]
    if not isinstance(choice, Optimizer) or not set(held) <= set(weights):
        raise InputError(
            f"the optimizer {name} is no torch optimizer of this policy's weights; pass a class, "
            "as in optimizer=torch.optim.AdamW, or a function that makes one from the weights"
        )
    return choice
