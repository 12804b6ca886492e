"""A filter that learns hidden parameters: a weight and a state for each point of a grid of values.

It costs values × d², and only values where every period ends in the state that it began with.
"""

import functools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.errors import InputError, warn
from dbctrl.loop.hidden import Hidden, Values
from dbctrl.loop.plant import Plant
from dbctrl.loop.run import Carry
from dbctrl.loop.stepper import Stepper
from dbctrl.loop.subspace import Subspace
from dbctrl.model.convert import to_density
from dbctrl.model.operators import projector
from dbctrl.model.states import KETS, MATRICES
from dbctrl.solvers.choice import usable_solver
from dbctrl.solvers.noise import Noise
from dbctrl.solvers.spec import RunSpec

_FAINTEST = 1e-30  # a weight, from which a value can still come back
_CHUNK = 2**22  # numbers that the states and samples of one call may hold
_MOST_VALUES, _MOST_ENTRIES = 4096, 2**16  # in a grid, and in its states
_SETTINGS, _SHOTS, _LONGEST = 24, 16, 2000  # of the runs that tell how much a record reveals
_FEWEST, _FEWEST_ESTIMATED = 7, 25  # values, which get a prior's variance right to 2% and 0.2%
_FOR_EDGES = 20  # further values: a sum over a posterior that is cut off errs in second order
_NUDGE = 1e-4  # of a standard deviation, for a difference
_SAME = 0.02  # a relative error in the slopes, and so about the same in a posterior's width
_WORTH_LEARNING = 0.8  # of the prior's width, for the posterior's


class Posterior(NamedTuple):
    """At the end of the newest sample's period."""

    weights: Float[Tensor, "batch value"]
    states: Tensor | None  # [batch, value, ...]; None if each is the start


class Bank:
    """`sizes` are the number of values of each of the plant's spreads; one stands for its centre.

    Attributes:
        values: of each spread at each point, [value].
        forgets: whether every period ends in the start.
    """

    def __init__(
        self, plant: Plant, sizes: Sequence[int], substeps: int = 1, mixed: bool = False
    ) -> None:
        self.plant, self.hidden, self.substeps = plant, hidden_of(plant), substeps
        spreads = self.hidden.spreads
        if len(sizes) != len(spreads) or math.prod(sizes) > _MOST_VALUES:
            raise InputError(
                f"a filter was given values={list(sizes)}; give a count for each spread "
                f"({', '.join(spreads)}), with a product of at most {_MOST_VALUES:,}"
            )
        self.space = Subspace(plant.system, plant.start, False, getattr(plant, "code", None))
        axes, chances, self.transitions = [], [], {}
        for axis, (spread, size) in enumerate(zip(spreads.values(), sizes, strict=True)):
            values, weights = spread.grid(size) if size > 1 else ([spread.centre], [1.0])
            axes.append(torch.tensor(values, dtype=torch.float64))
            chances.append(torch.tensor(weights, dtype=torch.float64))
            if spread.times and size > 1:
                self.transitions[axis] = torch.from_numpy(spread.transitions(size, plant.period))
        self.sizes = [len(axis) for axis in axes]
        points = (each.flatten() for each in torch.meshgrid(*axes, indexing="ij"))
        self.values = dict(zip(spreads, points, strict=True))
        self.prior: Tensor = functools.reduce(torch.kron, chances)
        pure = self.space.start.ndim == 1 and self.hidden.system(self.values).keeps_purity
        self.ket = pure and not (self.transitions or mixed)
        self.start = self.space.start if self.ket else to_density(self.space.start)
        self.start = self.start.detach()
        self._steppers: dict[tuple[int, torch.dtype, str, bool], Stepper] = {}

    def stepper(
        self,
        values: Values,
        real: torch.dtype,
        solver: str = "kraus",
        predicts: bool = False,
        replaying: bool = True,
    ) -> Stepper:
        """For trajectories with these values [trajectory], which stand still."""
        plant, system = self.plant, self.hidden.system(values)
        system = system if plant.deadline else system.continued(getattr(plant, "periods", 1))
        spec = RunSpec(
            system=self.space.extended(system),
            period=plant.period,
            substeps=self.substeps,
            dtype=real.to_complex(),
            form=KETS if self.ket else MATRICES,
            bounds=plant.limits + plant.centres.abs(),
            trajectories=len(next(iter(values.values()))),
            solver=solver,
            replaying=replaying,
            predicts=predicts or not system.cycle,
            differentiable=True,
            stops="ignore",
            signals=self.hidden.signals({name: each[:, None] for name, each in values.items()}),
        )
        return Stepper(spec)

    @functools.cached_property
    def forgets(self) -> bool:
        system = self.plant.system
        if not system.operations or any(step.periods is not None for step in system.operations):
            return False
        with torch.no_grad():
            states, start = _Trials(self, 1).end, self.start
        gaps = projector(states) - projector(start) if self.ket else states - start
        return not system.time_dependent and bool(gaps.abs().max() < 1e-7)

    def begin(self, batch: int, real: torch.dtype) -> Posterior:
        weights, start = self.prior.to(real).expand(batch, -1), self.start.to(real.to_complex())
        return Posterior(
            weights, None if self.forgets else start.expand(*weights.shape, *start.shape)
        )

    def replayed(
        self,
        states: Tensor | None,
        amplitudes: Tensor,
        samples: Tensor,
        first: int,
        solver: str,
        predicts: bool = False,
    ) -> tuple[Tensor | None, Float[Tensor, "batch period value"], Tensor]:
        """Each value's state after these periods, and its log-likelihood of each. Then, if it
        `predicts`, the means that it expects [batch, period, value, column]."""
        (batch, periods, width), size, real = samples.shape, len(self.prior), samples.dtype
        rows = max(_CHUNK // size // (self.start.numel() + periods * width * self.substeps), 1)
        if batch > rows:
            starts = [None] * batch if states is None else states.split(rows)
            each = zip(starts, amplitudes.split(rows), samples.split(rows), strict=False)
            parts = (self.replayed(*part, first, solver, predicts) for part in each)
            ends, logs, means = zip(*parts, strict=True)
            return None if states is None else torch.cat(ends), torch.cat(logs), torch.cat(means)
        if (key := (batch, real, usable_solver(solver), predicts)) not in self._steppers:
            if len(self._steppers) > 16:
                self._steppers.clear()
            with torch.no_grad():
                tiled = {name: each.repeat(batch) for name, each in self.values.items()}
                self._steppers[key] = self.stepper(tiled, *key[1:])
        stepper, start = self._steppers[key], self.start.to(real.to_complex())
        given = start.expand(batch * size, *start.shape) if states is None else states.flatten(0, 1)
        amplitudes, samples = (x.to(real).repeat_interleave(size, 0) for x in (amplitudes, samples))
        end, found, signal = (
            x.unflatten(0, (batch, size))
            for x in stepper.replayed(given, amplitudes, samples, first)
        )
        return None if states is None else end, found.mT, signal.transpose(1, 2)

    def update(
        self,
        posterior: Posterior,
        amplitudes: Float[Tensor, "batch period control"],
        samples: Float[Tensor, "batch period record"],
        first: int = 0,
        solver: str = "kraus",
    ) -> tuple[Posterior, Float[Tensor, "batch period value"], Float[Tensor, "batch period"]]:
        """The last posterior, the weights after each period, and each sample's log-likelihood."""
        (weights, states), history, evidence = posterior, [], []
        length = 1 if self.transitions and states is not None else samples.shape[1]
        for start in range(0, samples.shape[1], length):
            now = slice(start, start + length)
            if states is not None:
                weights, states = self.drifted(Posterior(weights, states))
            given = (amplitudes[:, now], samples[:, now], first + start, solver)
            states, logs, _ = self.replayed(states, *given)
            for log in logs.unbind(1):
                weights = self.moved(weights) if states is None else weights
                joint = log + weights.log()
                evidence.append(joint.logsumexp(1))
                weights = (joint - evidence[-1][:, None]).exp() + _FAINTEST
                history.append(weights)
        return Posterior(weights, states), torch.stack(history, 1), torch.stack(evidence, 1)

    def drifted(self, posterior: Posterior) -> Posterior:
        """At the start of the next period."""
        before, states = posterior
        weights = self.moved(before)
        if self.transitions and states is not None:
            parts = self.moved(torch.view_as_real(states) * before[..., None, None, None])
            states = torch.view_as_complex(parts / weights[..., None, None, None])
        return Posterior(weights, states)

    def moved(self, weighted: Float[Tensor, "batch value *rest"]) -> Tensor:
        """After the parameters' drift from one period to the next."""
        for axis, matrix in self.transitions.items():
            rows = weighted.reshape(len(weighted) * math.prod(self.sizes[:axis]), len(matrix), -1)
            weighted = (rows.mT @ matrix.to(rows)).mT.reshape(weighted.shape)
        return weighted.contiguous()

    def mean_state(self, posterior: Posterior) -> Tensor:
        weights, states = posterior
        if states is None:
            return (
                to_density(self.start).to(weights.dtype.to_complex()).expand(len(weights), -1, -1)
            )
        if self.ket:
            return (weights[..., None] * states).mT @ states.conj()
        return (weights[..., None, None] * states).sum(1)


def moments(weights: Tensor, values: Float[Tensor, "value quantity"]) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each quantity, [..., quantity]."""
    middle = values.mean(0)
    values = (values - middle).to(weights)
    means = weights @ values
    variances = (weights[..., None] * (values - means[..., None, :]).square()).sum(-2)
    return means + middle.to(means), variances


def hidden_of(plant: Plant) -> Hidden:
    if not isinstance(vary := getattr(plant, "vary", None), Hidden):
        raise InputError("the task has no parameter for a filter to learn; give one a spread")
    return vary


def settings(plant: Plant, count: int) -> Float[Tensor, "setting control"]:
    """Amplitudes that cover the controls' ranges evenly. One with no limit is an angle."""
    if not len(plant.limits):
        return torch.zeros(count, 0, dtype=torch.float64)
    points = torch.quasirandom.SobolEngine(len(plant.limits)).draw(count, dtype=torch.float64)
    return plant.centres + (2 * points - 1) * plant.limits.nan_to_num(posinf=math.pi)


class _Trials:
    """Runs with drawn values, `_SHOTS` for each of some constant amplitudes."""

    def __init__(self, bank: Bank, periods: int) -> None:
        plant, noise = bank.plant, Noise(0, _SETTINGS * _SHOTS)
        fixed = settings(plant, _SETTINGS)
        fixed[-1] = torch.zeros(len(plant.limits)).clamp(*torch.from_numpy(plant.ranges))
        self.amplitudes = fixed.repeat_interleave(_SHOTS, 0)[:, None].expand(-1, periods, -1)
        self.values = {name: path[:, 0] for name, path in bank.hidden.paths(noise, 1).items()}
        self.start = bank.start.expand(noise.trajectories, *bank.start.shape)
        stepper = bank.stepper(self.values, torch.float64, replaying=False)
        drawn = stepper.drawn(noise, 0, periods, self.amplitudes)
        carry, advance, _ = stepper.step(stepper.init(Carry(self.start)), drawn)
        self.end, self.records = stepper.model.leave(carry.state), advance.signal

    def slopes(self, bank: Bank, name: str) -> Float[Tensor, "run period"]:
        """Of each sample's log-likelihood, for one standard deviation of the parameter."""
        shift, logs = _NUDGE * bank.hidden.spreads[name].deviation, []
        for sign in (1, -1):
            stepper = bank.stepper(
                self.values | {name: self.values[name] + sign * shift}, torch.float64
            )
            logs.append(stepper.replayed(self.start, self.amplitudes, self.records, 0)[1])
        return ((logs[0] - logs[1]) / (2 * _NUDGE)).nan_to_num(0, 0, 0)


@torch.no_grad()
def grid_substeps(plant: Plant, most: int) -> int:
    """The fewest, up to `most`, that draw the same conclusions from a record as twice as many."""
    names, substeps = list(hidden_of(plant).spreads), 1
    bank = functools.partial(Bank, plant, [1] * len(names))
    trials = _Trials(bank(most), min(getattr(plant, "periods", _LONGEST), _LONGEST // 10))

    @functools.cache
    def slopes(count: int) -> Tensor:
        return torch.stack([trials.slopes(bank(count), name) for name in names])

    while substeps < most:
        if (slopes(substeps) - slopes(2 * substeps)).norm() <= _SAME * slopes(2 * substeps).norm():
            break
        substeps *= 2
    return min(substeps, most)


@torch.no_grad()
def grid_sizes(plant: Plant, estimated: Collection[str] = (), substeps: int = 1) -> list[int]:
    """Values as far apart as the narrowest posterior is wide, by the Fisher information.

    Unless something is `estimated`, a parameter of which the record says little keeps its centre.
    """
    spreads = hidden_of(plant).spreads
    bank, sizes = Bank(plant, [1] * len(spreads), substeps), []
    periods = getattr(plant, "periods", _LONGEST)
    trials = _Trials(bank, min(periods, _LONGEST))
    for name, spread in spreads.items():
        squares = trials.slopes(bank, name).square().cumsum(1)
        information = squares.unflatten(0, (_SETTINGS, -1)).mean(1).amax(0)  # in units of the prior
        width = float(1 + information[-1] * periods / len(information)) ** -0.5
        if spread.times:  # what drifts in while a record gathers that much
            drifts = 2 * spread.rate(plant.period) * plant.period * torch.arange(len(information))
            width = float((drifts + 1 / (1 + information)).min().sqrt())
        size = math.ceil(spread.span / (width * spread.deviation) * (1 + bool(spread.times)))
        size += _FOR_EDGES * (spread.kind == "uniform")
        size = max(size, _FEWEST_ESTIMATED if name in estimated else _FEWEST)
        size = len(spread.grid(2)[0]) if spread.kind == "telegraph" else size
        sizes.append(size if estimated or width < _WORTH_LEARNING else 1)
    entries = 1 if bank.forgets else bank.start.numel()
    most, wanted = min(_MOST_VALUES, max(_MOST_ENTRIES // entries, 2)), math.prod(sizes)
    while math.prod(sizes) > most:
        sizes[sizes.index(max(sizes))] -= 1
    if estimated and wanted > 2 ** len(sizes) * most:
        warn(
            f"the posterior may need {wanted:,} values of the spreads, and has {most:,}, so a "
            "narrow one is taken for narrower still; narrow the spreads, or shorten the run"
        )
    return sizes
