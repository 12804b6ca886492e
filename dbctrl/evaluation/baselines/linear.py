"""The best constant drive, linear law and linear filter, by descent."""

import collections
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, cast

import torch
from torch import Tensor

from dbctrl.controllers.filter.design import candidates
from dbctrl.controllers.laws import AffineController
from dbctrl.controllers.linear_filter import LinearFilter
from dbctrl.controllers.policies import POLICIES
from dbctrl.controllers.policy import natural_scales
from dbctrl.detection.kinds import Columns
from dbctrl.evaluation.baselines import table
from dbctrl.evaluation.baselines.tuning import (
    SAMPLE,
    Kind,
    Tuning,
    ascending,
    needs_controls,
    needs_feedback,
    tuning_substeps,
)
from dbctrl.evaluation.descend import descend
from dbctrl.loop.controller import Controller
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.objective import blocks
from dbctrl.tasks.task import Task

Rival = TypeVar("Rival", bound=Controller)

_STARTS = 16  # constant drives optimised side by side
_AXES = 4  # controls that are also tried alone, at each end of their range
_SETTLED, _SETTLING = 0.003, 20  # the drives have arrived if their loss moves less in so many steps
_HOPELESS = 0.5  # a lag in the loss, 65% of a cost, at which a race too drops a start by then
_RATES = (0.15, 0.03)  # of the descent that explores, and of the one that polishes
_NOISIER = 4  # times the batch, where a gradient passes through clicks or outcomes
_TURNS = (0.4, 0.4, 0.2, 0.2, 0.1)  # of a knob in each round: a logarithm, or a natural amplitude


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


def _descent(
    weights: list[Tensor], loss: Callable[[int], Tensor], steps: int, rate: float
) -> Iterator[float]:
    adam = torch.optim.Adam(weights, betas=(0.8, 0.95))
    return descend(adam, loss, steps, lambda step: rate * (1 - step / steps) ** 2, clip=10.0)


def best_constant(tuning: Tuning) -> AffineController:
    """Descend from many drives side by side on the mean state, which needs no noise.

    A cost that is not linear in ρ, a spread or many levels need trajectories: they pick among those
    drives and improve the best.
    """
    task, seed, effort = tuning.task, tuning.seed, tuning.effort
    if table.leads(task):
        return _affine(task, table.TableSearch.of(tuning).constant.flatten().double())
    scale, limits, centres = (
        x.float() for x in (natural_scales(task)[1], task.limits, task.centres)
    )
    generator = torch.Generator().manual_seed(derive_seed(seed, "tuning"))
    drives = torch.randn(_STARTS, len(scale), generator=generator)
    drives = drives * torch.logspace(-2, 0, _STARTS)[:, None]

    def constant(scaled: Tensor) -> AffineController:
        return _affine(task, (centres + (scaled.detach() * scale).clamp(-limits, limits)).double())

    if not task.is_linear or task.prefers_kets:
        ends = (limits / scale).nan_to_num(posinf=2.0).diag()[:_AXES]
        widest = torch.cat([0 * drives[:1], drives[-6:], 2 * drives[-3:], ends, -ends])
        if any("wait" in places for places in task.system.control_places):  # with many fringes
            widest = torch.cat([widest, (candidates(task, 2 * _STARTS).float() - centres) / scale])
        best = _best_of(tuning, [constant(scaled) for scaled in widest], seed, 256)
        return _improved(tuning, [best], seed, effort / 2, feedback=False)
    unread = task.system.transformed(efficiency=0.0)
    averaged = dataclasses.replace(
        task, system=unread, delay=task.duration, vary=None, detector=None, detector_bandwidth=None
    )

    def losses(scaled: Tensor) -> Tensor:
        steady, substeps = _Drives(centres + scaled * scale), tuning_substeps(task)
        run = averaged.rollout(steady, trajectories=len(scaled), seed=0, substeps=substeps)
        return tuning.objective(tuning.objective.goal.costs(averaged, run))

    steps, edges = max(5, round(150 * effort * tuning.share(mixed=True) ** 0.7)), limits / scale
    drives = drives.clamp(-edges, edges).requires_grad_()
    recent: collections.deque[float] = collections.deque(maxlen=_SETTLING)
    for total in _descent([drives], lambda step: losses(drives).sum(), steps, 0.2):
        drives.data.clamp_(-edges, edges)
        recent.append(total / _STARTS)
        if len(recent) == _SETTLING and max(recent) - min(recent) < _SETTLED:
            break
    found = torch.cat([drives.detach(), 0 * drives[:1].detach()])
    best = constant(found[ascending(losses(found))[0]])
    return best if task.vary is None else _improved(tuning, [best], seed, effort, feedback=False)


def best_linear(tuning: Tuning) -> AffineController:
    """Long strides from each start, then short ones from the best, which noise throws off less."""
    if table.leads(tuning.task):
        return table.TableSearch.of(tuning).law()
    starts = [cast(AffineController, s) for n in ("constant", "causal") if (s := tuning.tuned(n))]
    best = _improved(tuning, starts, tuning.seed, tuning.effort)
    return _improved(
        tuning, [best], derive_seed(tuning.seed, "polish"), tuning.effort, rate=_RATES[1]
    )


def best_linear_filter(tuning: Tuning) -> LinearFilter:
    """From the best linear law, by long strides and then short ones. Each is kept if it gains."""
    task, seed, share = tuning.task, derive_seed(tuning.seed, "tuning", "filter"), tuning.share()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        best = LinearFilter(task)
    best.start_from(cast(AffineController, tuning.tuned("linear")))
    _place_modes(best, _samples(tuning, best, seed))
    # A dear task gives up trajectories rather than steps, which a mode needs to find its line.
    steps, batch = (
        max(2, round(80 * tuning.effort * tuning.thrift * share**0.1)),
        blocks(64 * share**0.5),
    )
    locks = Columns.of(task.system).are_drawn and tuning.objective.endures  # through outcomes
    batch *= _NOISIER if locks and task.path() == "compiled loop" else 1

    def improved(start: LinearFilter, rate: float, seed: int) -> LinearFilter:
        box = copy.deepcopy(start, {id(task): task})

        def loss(step: int) -> Tensor:
            return tuning.loss(box, batch, derive_seed(seed, step))

        for _ in _descent([*box.parameters()], loss, steps, rate):
            pass
        return _best_of(tuning, [start, box], seed)

    for number, rate in enumerate(_RATES[: 1 if locks else None]):
        best = improved(best, rate, derive_seed(seed, number))
    if locks:
        _turn_knobs(tuning, best, seed)
    _normalise(best, _samples(tuning, best, seed))
    vars(best).update(task=task, provenance={})
    return best


@torch.no_grad()
def _turn_knobs(tuning: Tuning, box: LinearFilter, seed: int) -> None:
    """Try each of a few numbers up and down, on shared noise, and keep what gains.

    The gradient through many outcomes hardly sees a rare loss of lock, but this comparison does.
    """
    weight, size = box.head.weight, box.memory_size
    shifts = [*box.head.bias[:_AXES], *box.log_gains, *box.log_rates, *box.setpoints[:_AXES]]
    factors = [*weight[:_AXES, :size], *weight[:_AXES, size:]]
    knobs = [(x, False) for x in shifts] + [(x, True) for x in factors]
    count = blocks(2048 * tuning.share() ** 0.5)
    for number, turn in enumerate(_TURNS[: math.ceil(len(_TURNS) * min(tuning.effort, 1))]):
        loss = functools.partial(tuning.loss, box, count, derive_seed(seed, "knobs", number))
        least = loss()
        for numbers, scales in knobs:
            before = numbers.clone()
            for change in (turn, -turn):
                numbers.copy_(before * math.exp(2 * change) if scales else before + change)
                if (value := loss()) < least:
                    least = value
                    break
                numbers.copy_(before)


@torch.no_grad()
def _samples(tuning: Tuning, box: LinearFilter, seed: int) -> Tensor:
    count, substeps = blocks(128 * tuning.share() ** 0.5), tuning_substeps(tuning.task)
    run = tuning.task.rollout(box, trajectories=count, seed=seed, substeps=substeps)
    return run.records.nan_to_num(0, 0, 0)


@torch.no_grad()
def _place_modes(box: LinearFilter, samples: Tensor) -> None:
    """Give each mode an input, about its mean. Every other one gets that input's strongest line."""
    x = box.encode(samples)
    box.setpoints.copy_(10 * x.mean((0, 1)))
    x, periods = x - x.mean((0, 1)), x.shape[1]
    power = torch.fft.rfft(x, 4 * periods, 1).abs().square().mean(0)
    lines, sizes = power.argmax(0) * math.pi / (2 * periods), x.square().mean((0, 1)).sqrt()
    widths = [detection.width for detection in box.detections]
    box.couplings.mul_(0.1 * (sizes > 0))
    for mode in range(len(box.frequencies)):
        column = mode // 2 % len(widths)
        first = sum(widths[:column])
        own = first + int(sizes[first : first + widths[column]].argmax())
        box.couplings[0, mode, own] = 1 / sizes[own].clamp(min=0.1)
        box.frequencies[mode] = lines[own] * (mode % 2)
    box.log_rates.clamp_(min=-math.log(max(periods / 2, 2)))  # none outlasts the run


@torch.no_grad()
def _normalise(box: LinearFilter, samples: Tensor) -> None:
    """Give each mode the size 1 where it is largest in a run, which changes no amplitude."""
    memory, sizes = box.initial_state(len(samples)), torch.zeros_like(box.log_gains)
    for part in samples.split(max(samples.shape[1] // 32, 1), 1):
        memory = box(part, memory)[1]
        sizes = sizes.maximum(memory.square().mean(0).view(2, -1).amax(0).sqrt())
    sizes = torch.where((sizes > 0) & sizes.isfinite(), sizes, 1)
    box.log_gains.sub_(sizes.log())
    box.head.weight[:, : box.memory_size] *= sizes.repeat(2)


def _best_of(tuning: Tuning, rivals: Sequence[Rival], seed: int, trajectories: int = 1024) -> Rival:
    count = blocks(trajectories * tuning.share())
    return rivals[tuning.ranking(rivals, count, derive_seed(seed, "tuning"))[0]]


def _improved(
    tuning: Tuning,
    starts: Sequence[AffineController],
    seed: int,
    effort: float,
    feedback: bool = True,
    rate: float = _RATES[0],
) -> AffineController:
    """The best of these linear laws, and of where descent through the task's loop takes them."""
    task, share = tuning.task, tuning.share() ** 0.5
    noise, steady, proportional = (scale.float() for scale in natural_scales(task))
    gain_scale, steps = (
        proportional / noise[:, None],
        max(2, round(80 * effort * tuning.thrift * share)),
    )
    generator = torch.Generator().manual_seed(derive_seed(seed, "tuning"))
    nudge = 0.01 * feedback * torch.randn(gain_scale.shape, generator=generator)  # off any saddle
    first: list[float] = []  # the losses of the first descent

    def descended(start: AffineController) -> Iterator[AffineController]:
        """Nothing, if it falls far behind the first."""
        bias = (start.bias.detach().float() / steady).requires_grad_()
        gains = (start.gains.detach().float() / gain_scale + nudge).requires_grad_()

        def loss(step: int) -> Tensor:
            law = _affine(task, bias * steady, gains * gain_scale * feedback)
            return tuning.loss(law, blocks(64 * share), derive_seed(seed, "tuning", step))

        losses = []
        for value in _descent([bias, gains], loss, steps, rate):
            losses.append(value)
            lags = [ours - theirs for ours, theirs in zip(losses, first, strict=False)][-5:]
            if lags and steps / 4 <= len(losses) <= steps / 2 and min(lags) > _HOPELESS:
                return
        first[:] = first or losses
        yield _affine(task, bias.detach() * steady, gains.detach() * gain_scale * feedback).double()

    return _best_of(tuning, [*(law for start in starts for law in descended(start)), *starts], seed)


CONSTANT = Kind("nothing", best_constant, [needs_controls], starts=tuple(POLICIES))
LINEAR = Kind(SAMPLE, best_linear, [needs_feedback], starts=tuple(POLICIES))
LINEAR_FILTER = Kind(
    "all delayed samples",
    best_linear_filter,
    [needs_feedback],
    ("linear_filter", "recurrent"),
    expense=table.sampling_expense,
)
