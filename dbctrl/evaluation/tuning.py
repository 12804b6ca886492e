"""Finding the best constant drive and linear law, on noise of their own."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.controllers.laws import AffineController
from dbctrl.controllers.policy import natural_scales
from dbctrl.evaluation.descend import descend
from dbctrl.loop.controller import Controller, ControllerLike
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.objective import SMALL_TREE, Objective, blocks
from dbctrl.tasks.task import Task

_STARTS = 16  # constant drives optimised side by side
_AXES = 4  # controls that are also tried alone, at each end of their range
_HOPELESS = 2.0  # a lag in the loss, a logarithm, that a whole descent does not make up
_PLAIN_PERIOD = 3000  # what a period outside the kernels costs, in units of d³
_AFFORDABLE = 8e4  # periods × d³ up to which tuning takes its full effort


def thrift(task: Task, affordable: float = _AFFORDABLE, mixed: bool = False) -> float:
    """The share of its full work that a search takes, so that its time hardly grows with d."""
    space = task.subspace
    d, ket = space.system.dimension, space.start.ndim == 1 and space.system.keeps_purity
    work = (
        task.periods
        * d**2
        * (min(d, 4 + len(task.system.controls) / 4) if ket and not mixed else d)
    )
    if not task.system.diffusive or task.system.channels_vary:
        work = max(work, task.periods * _PLAIN_PERIOD)
    return min(max(affordable / (work * tuning_substeps(task)), 1 / 16), 1.0)


def tuning_substeps(task: Task) -> int:
    """Scoring allows for all controls at their limits, and for 1%. A search needs neither."""
    return math.ceil(task.substeps() / 8)


def tuning_loss(
    task: Task, controller: ControllerLike | None, trajectories: int, seed: int
) -> Tensor:
    objective = Objective.of(task)
    substeps = tuning_substeps(task)
    exact = objective.is_exact(max(trajectories, SMALL_TREE * thrift(task)))
    curve = objective.curve(
        controller, trajectories=trajectories, seed=seed, substeps=substeps, exact=exact
    )
    return objective(curve)


@torch.no_grad()
def losses_of(
    task: Task, rivals: Sequence[ControllerLike | None], trajectories: int, seed: int
) -> Float[Tensor, " rival"]:
    """On shared noise. One that is not finite counts as infinite."""
    losses = [tuning_loss(task, rival, trajectories, seed) for rival in rivals]
    return torch.stack(losses).nan_to_num(torch.inf, torch.inf)


def _descent(
    weights: list[Tensor], loss: Callable[[int], Tensor], steps: int, rate: float
) -> Iterator[float]:
    adam = torch.optim.Adam(weights, betas=(0.8, 0.95))
    return descend(adam, loss, steps, lambda step: rate * (1 - step / steps) ** 2, clip=10.0)


class _Drives(Controller):
    """Another constant drive for each trajectory."""

    def __init__(self, amplitudes: Tensor) -> None:
        super().__init__()
        self.amplitudes = amplitudes

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return self.amplitudes[:, None].expand(-1, samples.shape[1], -1), memory


def _affine(task: Task, bias: Tensor, gains: Tensor | None = None) -> AffineController:
    silent = bias.new_zeros(task.system.record_width, len(bias))
    return AffineController(bias, silent if gains is None else gains, task.system.controls)


def best_constant(task: Task, seed: int, effort: float) -> AffineController:
    """Descend from many drives side by side on the mean state, which needs no noise.

    A cost that is not linear in ρ, or a spread, needs trajectories: they pick among those drives
    and improve the best.
    """
    scale, limits, centres = (
        natural_scales(task)[1].float(),
        task.limits.float(),
        task.centres.float(),
    )
    generator = torch.Generator().manual_seed(derive_seed(seed, "tuning"))
    drives = torch.randn(_STARTS, len(scale), generator=generator)
    drives = drives * torch.logspace(-2, 0, _STARTS)[:, None]

    def constant(scaled: Tensor) -> AffineController:
        return _affine(task, (centres + (scaled.detach() * scale).clamp(-limits, limits)).double())

    if not task.is_linear:
        ends = (limits / scale).nan_to_num(posinf=2.0).diag()[:_AXES]
        widest = torch.cat([0 * drives[:1], drives[-6:], 2 * drives[-3:], ends, -ends])
        best = _best_of(task, [constant(scaled) for scaled in widest], seed, 256)
        return _improved(task, best, seed, effort / 2, feedback=False)
    averaged = dataclasses.replace(
        task,
        system=task.system.transformed(efficiency=0.0),
        vary=None,
        delay=task.duration,
        detector=None,
        detector_bandwidth=None,
    )

    def losses(scaled: Tensor) -> Tensor:
        run = averaged.rollout(
            _Drives(centres + scaled * scale),
            trajectories=len(scaled),
            seed=0,
            substeps=tuning_substeps(task),
        )
        return Objective.of(task)(averaged.costs(run))

    def loss(step: int) -> Tensor:
        drives.data.clamp_(-limits / scale, limits / scale)
        return losses(drives).sum()

    steps = max(5, round(150 * effort * thrift(task, mixed=True) ** 0.7))
    for _ in _descent([drives.requires_grad_()], loss, steps, 0.2):
        pass
    found = torch.cat([drives.detach(), 0 * drives[:1].detach()])
    best = constant(found[losses(found).nan_to_num(torch.inf).argmin()])
    return best if task.vary is None else _improved(task, best, seed, effort, feedback=False)


def _best_of(
    task: Task, rivals: Sequence[AffineController], seed: int, trajectories: int = 1024
) -> AffineController:
    if len(rivals) == 1:
        return rivals[0]
    losses = losses_of(
        task, rivals, blocks(trajectories * thrift(task)), derive_seed(seed, "tuning")
    )
    return rivals[int(losses.argmin())]


def best_linear(
    task: Task, starts: Sequence[AffineController], seed: int, effort: float
) -> AffineController:
    """Long strides from each start, then short ones from the best, which noise throws off less."""
    pace: list[float] = []
    laws = [law for start in starts if (law := _refined(task, start, seed, effort, pace=pace))]
    best, seed = _best_of(task, [*laws, *starts], seed), derive_seed(seed, "polish")
    return _improved(task, best, seed, effort, rate=0.03)


def _improved(
    task: Task, start: AffineController, seed: int, effort: float, **options: Any
) -> AffineController:
    return _best_of(
        task, [_refined(task, start, seed, effort, [], **options) or start, start], seed
    )


def _refined(
    task: Task,
    start: AffineController,
    seed: int,
    effort: float,
    pace: list[float],
    feedback: bool = True,
    rate: float = 0.15,
) -> AffineController | None:
    """Descend from a linear law by backpropagating through the task's own loop.

    `pace` gets the losses of the first descent. A later one that falls far behind is given up.
    """
    noise, steady, proportional = (scale.float() for scale in natural_scales(task))
    gain_scale, share = proportional / noise[:, None], thrift(task) ** 0.5
    generator = torch.Generator().manual_seed(derive_seed(seed, "tuning"))
    nudge = 0.01 * feedback * torch.randn(gain_scale.shape, generator=generator)  # off any saddle
    bias = (start.bias.detach().float() / steady).requires_grad_()
    gains = (start.gains.detach().float() / gain_scale + nudge).requires_grad_()

    def current() -> AffineController:
        return _affine(task, bias * steady, gains * gain_scale * feedback)

    def loss(step: int) -> Tensor:
        return tuning_loss(task, current(), blocks(64 * share), derive_seed(seed, "tuning", step))

    steps, losses = max(2, round(80 * effort * share)), []
    for value in _descent([bias, gains], loss, steps, rate):
        losses.append(value)
        done, lead = len(losses) / steps, min(pace[: len(losses)], default=math.inf)
        if 0.25 <= done <= 0.5 and min(losses) > lead + _HOPELESS * (1 - done):
            return None
    pace[:] = pace or losses
    with torch.no_grad():
        return current().double()
