"""Finding the free numbers of the baselines, on noise of their own."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from dbctrl.controllers.laws import AffineController
from dbctrl.controllers.policy import natural_scales
from dbctrl.loop.controller import Controller
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.objective import Objective
from dbctrl.tasks.task import Task

_STARTS = 16  # constant drives optimised side by side


def _descend(weights: list[Tensor], loss: Callable[[int], Tensor], steps: int, rate: float) -> None:
    optimizer = torch.optim.Adam(weights, rate, betas=(0.8, 0.95))
    with torch.enable_grad():
        for step in range(steps):
            optimizer.param_groups[0]["lr"] = rate * (1 - step / steps) ** 2
            optimizer.zero_grad()
            loss(step).backward()
            nn.utils.clip_grad_norm_(weights, 10.0)
            if all(w.grad is not None and w.grad.isfinite().all() for w in weights):
                optimizer.step()


class _Drives(Controller):
    """Another constant drive for each trajectory."""

    def __init__(self, amplitudes: Tensor) -> None:
        super().__init__()
        self.amplitudes = amplitudes

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return self.amplitudes[:, None].expand(-1, samples.shape[1], -1), memory


def _affine(task: Task, bias: Tensor, gains: Tensor | None = None) -> AffineController:
    silent = bias.new_zeros(len(task.system.monitored), len(bias))
    return AffineController(bias, silent if gains is None else gains, task.system.controls)


def best_constant(task: Task, seed: int, effort: float) -> AffineController:
    """With no feedback the average obeys the Lindblad equation, so the search needs no noise."""
    averaged = dataclasses.replace(
        task, system=task.system.transformed(efficiency=0.0), vary=None, delay=task.duration
    )
    scale, limits = natural_scales(task)[1].float(), task.limits.float()
    generator = torch.Generator().manual_seed(derive_seed(seed, "tuning"))
    drives = torch.randn(_STARTS, len(scale), generator=generator)
    drives = (drives * torch.logspace(-2, 0, _STARTS)[:, None]).requires_grad_()

    def losses(scaled: Tensor) -> Tensor:
        run = averaged.rollout(_Drives(scaled * scale), trajectories=len(scaled), seed=0)
        return Objective.of(task)(averaged.costs(run))

    def loss(step: int) -> Tensor:
        drives.data.clamp_(-limits / scale, limits / scale)
        return losses(drives).sum()

    _descend([drives], loss, max(5, round(150 * effort)), 0.2)
    found = torch.cat([drives.detach(), torch.zeros(1, len(scale))])
    bias = found[losses(found).nan_to_num(torch.inf).argmin()] * scale
    best = _affine(task, bias.clamp(-limits, limits).double())
    return best if task.vary is None else _refined(task, best, seed, effort, feedback=False)


def _tuning_loss(task: Task, controller: Controller, trajectories: int, seed: int) -> Tensor:
    objective = Objective.of(task)
    return objective(objective.curve(controller, trajectories=trajectories, seed=seed))


def _best_of(task: Task, rivals: Sequence[AffineController], seed: int) -> AffineController:
    with torch.no_grad():
        losses = [_tuning_loss(task, rival, 1024, derive_seed(seed, "tuning")) for rival in rivals]
    return rivals[int(torch.stack(losses).nan_to_num(torch.inf).argmin())]


def best_linear(
    task: Task, starts: Sequence[AffineController], seed: int, effort: float
) -> AffineController:
    """Long strides from each start, then short ones from the best, which noise throws off less."""
    laws = [_refined(task, start, seed, effort) for start in starts]
    best = _best_of(task, laws, seed)
    return _refined(task, best, derive_seed(seed, "polish"), effort, rate=0.03)


def _refined(
    task: Task,
    start: AffineController,
    seed: int,
    effort: float,
    feedback: bool = True,
    rate: float = 0.15,
) -> AffineController:
    """Descend from a linear law by backpropagating through the task's own loop."""
    noise, steady, kick = (scale.float() for scale in natural_scales(task))
    gain_scale = kick / noise[:, None]
    generator = torch.Generator().manual_seed(derive_seed(seed, "tuning"))
    nudge = 0.01 * feedback * torch.randn(gain_scale.shape, generator=generator)  # off any saddle
    bias = (start.bias.detach().float() / steady).requires_grad_()
    gains = (start.gains.detach().float() / gain_scale + nudge).requires_grad_()

    def current() -> AffineController:
        return _affine(task, bias * steady, gains * gain_scale * feedback)

    def loss(step: int) -> Tensor:
        return _tuning_loss(task, current(), 64, derive_seed(seed, "tuning", step))

    _descend([bias, gains], loss, max(2, round(80 * effort)), rate)
    with torch.no_grad():
        return _best_of(task, [current().double(), start], seed)


def grid_search(
    task: Task,
    build: Callable[[Tensor], Controller],
    axes: Sequence[Sequence[float]],
    seed: int,
    effort: float,
) -> Controller:
    """Try every point of a grid, then a finer range of the first number around the best."""
    each = 16 * max(1, round(3 * effort))

    def best(grid: Tensor, trajectories: int) -> Tensor:
        controller = build(grid.repeat_interleave(trajectories, 0)).float()
        with torch.no_grad():
            run = task.rollout(
                controller, trajectories=len(grid) * trajectories, seed=derive_seed(seed, "tuning")
            )
        losses = Objective.of(task)(task.costs(run).unflatten(0, (len(grid), -1)).mean(1))
        return grid[losses.nan_to_num(torch.inf).argmin()]

    point = best(torch.tensor(list(itertools.product(*axes))), each)
    around = point.repeat(5, 1)
    around[:, 0] *= torch.tensor([0.45, 0.67, 1.0, 1.5, 2.2])
    return build(best(around, 4 * each))
