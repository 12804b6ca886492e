"""The loss of a batch and the scores of a validation, which several processes share as one."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, distributed, nn

from dbctrl.controllers.copies import in_precision
from dbctrl.errors import DivergedError, InputError
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.objective import FIGURES, LONGER, Loss, Objective, drawn_run, own_loss
from dbctrl.tasks.task import Task
from dbctrl.training.settings import TrainingSettings
from dbctrl.training.settings import count as count_from

Row = dict[str, float]  # the scores of one validation
Figures = Float[Tensor, " figure"]

_HARMLESS = 0.03  # of a figure: coarser substeps may shift it so much, or by so many errors:
_ERRORS = 3.0
_FALLING = 0.5  # the long run's hold over the usual one, below which noise cannot explain it


def share(trajectories: int, rank: int, ranks: int) -> range:
    """The trajectories that one process runs. Together the processes run each exactly once."""
    return range(trajectories * rank // ranks, trajectories * (rank + 1) // ranks)


def summed(part: Tensor, ranks: int) -> Tensor:
    """The sum of all processes' parts.

    The logarithm of a mean is no mean of logarithms, so processes add up their costs before the
    loss is taken. The gradient is this process's part times `ranks`, since DDP then averages.
    """
    if ranks == 1:
        return part
    whole = part.detach().clone(memory_format=torch.contiguous_format)
    distributed.all_reduce(whole)
    return whole + ranks * (part - part.detach())


def scores_in(row: Row) -> Row:
    """Those of a row of history."""
    return {key.removeprefix("validation_"): row[key] for key in row if "_" in key}


def worse_hold(row: Row) -> float:
    late = row.get("long_hold", -math.inf)
    return late if math.isnan(late) else max(row["hold"], late)


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """One process's part in it. Noise is derived from `seed`, so no random state is kept.

    Attributes:
        settings: those of the loss and of validation, which all trials of a race share.
        loss: the user's own, in place of the objective's.
        long_runs: whether validation takes one, where a hold or a memory has to last.
    """

    task: Task
    settings: TrainingSettings
    seed: int = 0
    solver: str = "kraus"
    loss: Loss | None = None
    long_runs: bool = True
    rank: int = 0
    ranks: int = 1
    known: dict[tuple[object, bool], Row] = dataclasses.field(default_factory=dict, repr=False)
    objective: Objective = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", count_from(0)(self.seed, "seed"))
        if not (self.loss is None or callable(self.loss)):
            raise InputError(f"loss={self.loss!r} is no function; pass lambda costs: costs.mean()")
        object.__setattr__(self, "objective", Objective.of(self.task, vars(self.settings)))

    @property
    def endures(self) -> bool:
        return self.loss is None and self.objective.endures

    @property
    def remembers(self) -> bool:
        return self.loss is None and self.task.code is not None

    def batch_loss(
        self,
        policy: nn.Module,
        step: int,
        batch: int,
        substeps: int,
        latest: Row,
        *,
        draw: int = 0,
        horizon_share: float = 1.0,
        hold_emphasis: float = 1.0,
    ) -> Float[Tensor, ""]:
        """On the noise of a step, counted from 0. Each further `draw` has noise of its own.

        `latest` are the policy's last scores. While they show a cost that falls on beyond the
        task's end, the usual hold is the worse one, and no run needs to go further.
        """
        settings, seed = self.settings, derive_seed(self.seed, "train", step)
        periods = round((settings.horizon or self.task.duration) / self.task.period)
        if settings.long_every is None and self.endures:
            usual, late = (
                latest.get(key, math.nan) - self.task.floor for key in ("hold", "long_hold")
            )
            longest = self.task.periods / periods if late < _FALLING * usual else math.inf
            periods, batch = drawn_run(step, periods, batch, min(longest, settings.long_factor))
        elif settings.long_every is None and self.remembers:
            every = self.task.score_every  # or a network learns to count to the last reading
            readings, batch = drawn_run(step, -(-periods // every), batch, settings.long_factor)
            periods = readings * every
        elif settings.long_every and (step + 1) % settings.long_every == 0:
            periods, batch = periods * settings.long_factor, max(batch // settings.long_factor, 1)
        seed = derive_seed(seed, "again", draw) if draw else seed
        run = (batch, math.ceil(horizon_share * periods), substeps)
        figures = self._figures(policy, seed, *run, settings.hold_from)
        weight = hold_emphasis * self.objective.hold_weight
        objective = dataclasses.replace(self.objective, hold_weight=weight)
        return figures[-1] if self.loss else objective.loss(figures)

    @torch.no_grad()
    def scores(
        self, controller: nn.Module | None, noise: str = "validation", count: int = 0
    ) -> Row:
        """Over the task's duration, and over a long run if a hold or a memory has to last."""
        seed, given = derive_seed(self.seed, noise), self.settings.substeps
        substeps = given if isinstance(given, int) else self.task.substeps()
        count, periods = count or self.settings.validation_trajectories, self.task.periods
        figures = self._figures(controller, seed, count, periods, substeps)
        row = dict(zip(FIGURES, figures.tolist(), strict=False))
        if self.long_runs and (self.endures or self.remembers):
            longer = (max(count // LONGER, 1), LONGER * periods, substeps)
            late = self._figures(controller, derive_seed(seed, "long"), *longer)
            name = "hold" if self.endures else "final"
            row[f"long_{name}"] = float(late[FIGURES.index(name)])
        return row | {"loss": float(figures[-1]) if self.loss else self._row_loss(row)}

    def _row_loss(self, row: Row) -> float:
        """The worse hold counts. A memory's loss is the mean of those of its two runs."""
        final = row["final"]
        final = math.sqrt(abs(final * row["long_final"])) if "long_final" in row else final
        figures = torch.tensor([worse_hold(row), row["mean"], final], dtype=torch.float64)
        return float(self.objective.loss(figures))

    def baseline_scores(self, baseline: nn.Module | None) -> Row:
        """Those of a controller that does not change."""
        if (key := (baseline, self.long_runs)) not in self.known:
            self.known[key] = self.scores(in_precision(baseline, torch.float32))
        return self.known[key]

    def pooled(self, rows: Sequence[Row]) -> Row:
        """The scores of all these validations' trajectories together."""
        row = {key: sum(each[key] for each in rows) / len(rows) for key in rows[0]}
        return row if self.loss else row | {"loss": self._row_loss(row)}

    def headline(self, row: Row) -> str:
        """The figures of a row of history that the loss is made of."""
        names = ["loss"] if self.loss else [n for n, w in self.objective.weights.items() if w]
        return ", ".join(f"{name} {row[f'validation_{name}']:.4g}" for name in names)

    @torch.no_grad()
    def harmless_substeps(self, policy: nn.Module, least: int) -> int:
        """The first of `least`, 2 × `least`, … that leaves the policy's scores as they are."""
        task, objective, finest = self.task, self.objective, self.task.substeps()
        count = min(max(self.settings.validation_trajectories // 2, 8), 256)
        weighed, seed = torch.tensor([*objective.weights.values()]) > 0, self.seed

        def figures(substeps: int) -> Float[Tensor, "trajectory figure"]:
            with self._seeded(noise := derive_seed(seed, "substeps")):
                steps: dict[str, Any] = {"substeps": substeps, "solver": self.solver}
                steps["kets"] = task.prefers_kets
                run = task.rollout(policy, trajectories=count, seed=noise, **steps)
            return objective.figures(objective.costs(run)).cpu()[:, weighed] - task.floor

        with contextlib.suppress(DivergedError):
            fine = figures(finest) if least < finest else None
            while fine is not None and least < finest:
                coarse = figures(least)
                error = ((coarse.var(0) + fine.var(0)) / count).sqrt()
                allowed = torch.maximum(_ERRORS * error, _HARMLESS * fine.mean(0)) + 1e-6
                if ((coarse.mean(0) - fine.mean(0)).abs() <= allowed).all():
                    finest = least
                least *= 2
        # Processors round differently, and all processes must take the first one's word.
        choice = torch.tensor(finest * (self.rank == 0), device=task.system.device)
        return int(summed(choice, self.ranks))

    @contextlib.contextmanager
    def _seeded(self, seed: int) -> Iterator[None]:
        """For modules that draw random numbers of their own, such as dropout."""
        device = self.task.system.device
        with torch.random.fork_rng([device] * (device.type == "cuda")):
            generator = torch if device.type == "cuda" else torch.default_generator
            generator.manual_seed(derive_seed(seed, "module", self.rank))
            yield

    def _figures(
        self,
        controller: nn.Module | None,
        seed: int,
        trajectories: int,
        periods: int,
        substeps: int,
        hold_from: float = 0.5,
    ) -> Figures:
        """The objective's, and then the user's loss, if any."""
        total, duration = max(trajectories, self.ranks), periods * self.task.period
        mine, objective = share(total, self.rank, self.ranks), self.objective
        run: dict[str, Any] = {"trajectories": len(mine), "first_trajectory": mine.start}
        run |= {"seed": seed, "duration": duration, "substeps": substeps, "solver": self.solver}

        def gathered(rows: Tensor) -> Tensor:
            return summed(
                nn.functional.pad(rows, (0, 0, mine.start, total - mine.stop)), self.ranks
            )

        with self._seeded(seed):
            if self.loss:
                parts = self._unless_diverged(
                    lambda: objective.sample(controller, **run), controller, 2, len(mine), periods
                )
                costs, draws = map(gathered, parts)
                loss = own_loss(self.loss, costs, draws)
                return torch.cat([objective.figures(costs.mean(0), hold_from), loss[None]])
            run["exact"] = objective.is_exact(trajectories, duration)
            curve = self._unless_diverged(
                lambda: objective.curve(controller, **run), controller, periods
            )
        return summed(objective.figures(curve, hold_from) * (len(mine) / total), self.ranks)

    def _unless_diverged(
        self, result: Callable[[], Tensor], controller: nn.Module | None, *shape: int
    ) -> Tensor:
        """Else NaNs, since every process must still reach the sum and the backward pass."""
        try:
            return result()
        except DivergedError:
            weights = controller.parameters() if controller else ()
            nan = torch.full(shape, math.nan, device=self.task.system.device)
            return nan * sum(weight.sum().real for weight in weights)
