"""Rivals that learn a hidden parameter, and the best fixed schedule for estimating one."""

import copy
from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.controllers.filter.bank import settings
from dbctrl.controllers.filter.design import DesignPolicy, design_obstacle
from dbctrl.controllers.filter.learning import LearningFilter, learned_sizes, learning_obstacle
from dbctrl.controllers.filter.policy import FilterPolicy
from dbctrl.controllers.filter.prediction import control_generators
from dbctrl.controllers.filter.steering import Steering
from dbctrl.controllers.laws import AffineController
from dbctrl.controllers.policy import natural_scales
from dbctrl.evaluation.baselines.tuning import HISTORY, Kind, Tuning, needs_controls, needs_feedback
from dbctrl.evaluation.descend import descend, trapezoid
from dbctrl.loop.controller import Controller, Memory, Samples
from dbctrl.model.states import weighted
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.objective import blocks
from dbctrl.tasks.run_costs import Formula, PosteriorVariance, Seen
from dbctrl.tasks.task import Task

_SETTINGS = 8  # that are tried of the controls which cancel nothing
_TRAJECTORIES, _STATES = 512, 400  # a lost lock is rare and dear; fewer for a larger filter
_SCHEDULES = 12  # that are tried before the descent


def _cancelling(task: Task, tracker: LearningFilter) -> Float[Tensor, "control column"]:
    """The amplitudes that best undo the central H, and then one deviation of each parameter."""
    hidden = tracker.bank.hidden
    columns: list[Tensor] = []
    generators = control_generators(task.system, task.period)
    traces = generators.diagonal(0, 1, 2).mean(1)[:, None, None] * torch.eye(task.system.dimension)
    basis = torch.view_as_real(generators - traces).flatten(1).T
    for name in tracker.names:
        values = {
            other: spread.centre
            + spread.deviation * (other == name) * torch.tensor([0, 1.0]).double()
            for other, spread in hidden.spreads.items()
        }
        system, signals = (
            hidden.system(values),
            hidden.signals({n: v[:, None] for n, v in values.items()}),
        )
        both = system.hamiltonian_at(0.0).expand(2, -1, -1)
        if signals is not None:
            own = signals.scaled(signals.values[:, 0], task.centres.expand(2, -1))
            both = both + weighted(own, control_generators(system, task.period)[: own.shape[1]])
        columns += [*[-both[0]] * (not columns), both[0] - both[1]]
    changes = torch.view_as_real(torch.stack(columns)).flatten(1).T
    return cast(Tensor, torch.linalg.lstsq(basis, changes, driver="gelsd").solution)


def _cheapest(
    task: Task, tracker: LearningFilter, bias: Tensor, gains: Tensor
) -> tuple[Tensor, Tensor]:
    """Where the cost names controls: the line in the parameters along which it is least."""
    cost, bank = task.cost, tracker.bank
    if not isinstance(cost, Formula) or cost.pools:
        return bias, gains
    scale, count = task.limits.nan_to_num(posinf=1.0)[:, None], len(bank.prior)
    line = (torch.cat([bias[:, None], gains], 1) / scale).requires_grad_()
    deviates = torch.nn.functional.pad(tracker.deviates, (1, 0), value=1.0)
    means = task.watched(task.subspace.system).of_state(task.subspace.start[None])
    means, values = (
        means[:, None, : len(cost.watched)],
        {n: v[:, None] for n, v in bank.values.items()},
    )
    search = torch.optim.LBFGS([line], max_iter=50, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        amplitudes = (deviates @ (line * scale).T)[:, None]
        costs = cost.of(
            task, Seen(means.expand(count, -1, -1), amplitudes, amplitudes, values)
        ).costs
        total = bank.prior @ costs[:, 0] + 0 * line.sum()
        (line.grad,) = torch.autograd.grad(total, line)
        return total

    search.step(loss)
    found = (
        (line.detach() * scale) if line.isfinite().all() else torch.cat([bias[:, None], gains], 1)
    )
    return found[:, 0], found[:, 1:]


def best_bayesian(tuning: Tuning) -> FilterPolicy:
    """Steering or constant amplitudes, and the control that cancels the posterior's mean."""
    task, seed = tuning.task, derive_seed(tuning.seed, "tuning", "bayesian")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        policy = FilterPolicy(task, values=learned_sizes(task))
    tracker = cast(LearningFilter, policy.filter)
    constant, steering = cast(AffineController, tuning.tuned("constant")), tuning.tuned("filter")
    line = _cancelling(task, tracker)
    idle = line[:, 1:].abs().amax(1) <= 1e-6 * line.abs().max()
    bias, gains = _cheapest(task, tracker, constant.bias.where(idle, line[:, 0]), line[:, 1:])
    idle = gains.abs().amax(1) <= 1e-6 * gains.abs().max()
    others = torch.where(idle, settings(task, _SETTINGS + 1)[1:], bias)
    biases = [constant.bias, bias, *(others if idle.any() else ())]
    laws: list[AffineController | Steering] = [
        AffineController(each, constant.gains, task.system.controls) for each in biases
    ]
    laws[:0] = [steering] if isinstance(steering, Steering) else []
    rivals = []
    for law, share in [*((law, 1.0) for law in laws), (laws[0], 0.0), (laws[0], 0.5)]:
        rivals.append(copy.deepcopy(policy, {id(tracker): tracker, id(task): task}))
        rivals[-1].start_from(law)
        rivals[-1].cancel(share * gains)
    count = blocks(_TRAJECTORIES * tuning.effort * min(_STATES / tracker.sizes[0], 1))
    finalists = [rivals[k] for k in tuning.ranking(rivals, count, seed)[:3]]
    return finalists[tuning.ranking(finalists, 4 * count, seed + 1)[0]]


class Schedule(Controller):
    """Amplitudes [period, control] that depend on nothing but the period."""

    memory_size = 1
    amplitudes: Tensor

    def __init__(self, amplitudes: Tensor) -> None:
        super().__init__()
        self.register_buffer("amplitudes", amplitudes)

    def forward(self, samples: Samples, memory: Memory) -> tuple[Tensor, Memory]:
        periods = memory.long() + torch.arange(samples.shape[1])
        return self.amplitudes[periods.clamp(max=len(self.amplitudes) - 1)], memory + len(
            periods[0]
        )


def best_schedule(tuning: Tuning) -> Schedule:
    """Descends from the constant drive, or from what the greedy rule did in one of a few runs."""
    task, seed = tuning.task, derive_seed(tuning.seed, "tuning", "schedule")
    starts = [cast(AffineController, tuning.tuned("constant")).bias.expand(task.periods, -1)]
    if greedy := tuning.tuned("least_variance"):
        with torch.no_grad():
            starts += task.rollout(greedy, trajectories=_SCHEDULES, seed=seed).amplitudes
    rivals, count = (
        [Schedule(start.float()) for start in starts],
        blocks(256 * tuning.effort * tuning.share()),
    )
    best, scale = rivals[tuning.ranking(rivals, count, seed)[0]], natural_scales(task)[1].float()
    scaled, steps = (
        (best.amplitudes / scale).requires_grad_(),
        max(2, round(80 * tuning.effort * tuning.share() ** 0.5)),
    )
    low, high = torch.from_numpy(task.ranges).float() / scale

    def loss(step: int) -> Tensor:
        return tuning.loss(Schedule(scaled * scale), count // 2, derive_seed(seed, step))

    for _ in descend(torch.optim.Adam([scaled]), loss, steps, trapezoid(0.03, steps)):
        scaled.data.clamp_(low, high)
    finalists = [Schedule(scaled.detach() * scale), best]
    return finalists[tuning.ranking(finalists, 4 * count, seed + 1)[0]]


def _estimates_nothing(task: Task) -> str | None:
    return None if isinstance(task.cost, PosteriorVariance) else "the task estimates nothing"


BAYESIAN = Kind(
    HISTORY,
    best_bayesian,
    [needs_feedback, lambda task: learning_obstacle(task, asked=True)],
    ["filter"],
    is_rare=lambda task: not (task.hidden and task.hidden.learned),
    expense=learning_obstacle,
)
SCHEDULE = Kind(
    "the period's number",
    best_schedule,
    [needs_controls, _estimates_nothing],
    is_rare=lambda task: bool(_estimates_nothing(task)),
)
LEAST_VARIANCE = Kind(
    HISTORY,
    lambda tuning: DesignPolicy(tuning.task),
    [needs_feedback, design_obstacle],
    is_rare=lambda task: bool(_estimates_nothing(task)),
)
