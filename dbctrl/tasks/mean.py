"""The exact mean cost of a table of the last few outcomes, with no sampling.

Such a controller tells only a few histories apart. So the mean over all trajectories is one
unnormalised matrix for each of those, and a period is a linear map among them.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from dbctrl.controllers.policy import natural_scales
from dbctrl.controllers.table import Tables, outcomes_of
from dbctrl.detection.discrete import branches_of
from dbctrl.loop.precision import working_dtype
from dbctrl.model.code import logical_paulis
from dbctrl.model.convert import to_density
from dbctrl.model.measurement import Gate, Measurement, Operation
from dbctrl.model.operators import pauli
from dbctrl.model.structure import FEW_LEVELS, Layout, Local
from dbctrl.model.timing import Evolution, Stage
from dbctrl.solvers.base import Model
from dbctrl.solvers.memory import TAPE_BUDGET
from dbctrl.solvers.operations import GateUnitary, KrausOperators
from dbctrl.solvers.rouchon import RouchonSolver
from dbctrl.solvers.spec import RunSpec
from dbctrl.solvers.waits import BandedDecay
from dbctrl.tasks.task import Task

Matrices = Complex[Tensor, "batch d d"]
Map = Callable[[Tensor], Tensor]

_LARGE = 32  # levels of a subsystem, of which the upper ones may be left out
_SUBSTEP = 14  # the gates that take as much time and tape as one substep of an evolution
_TRIED_PERIODS, _STEP_ERROR, _MOST_SUBSTEPS = 8, 0.003, 256  # in choosing the substeps


def mean_obstacle(task: Task) -> str | None:
    """Why a table's mean cost cannot be summed, if it cannot."""
    system = task.system
    if system.monitored or not system.record_width:
        return "a table needs a record of discrete outcomes alone"
    if not task.is_linear:
        return "a table is tuned on the mean state, and the cost is not linear in ρ"
    if system.stops or system.time_dependent or task.slew_cost or task.actuator_bandwidth:
        return "a table is not tuned with stops, functions of time, a slew cost or a low pass"
    return None


def step_work(task: Task, rows: int, members: int, levels: float, substeps: int = 0) -> float:
    """The nominal seconds of a period with its gradient: a rounded fit to timings."""
    histories = (
        rows * math.prod(outcomes_of(task)) ** min(task.delay_periods, 32) if rows > 1 else 1
    )
    matrices = members * histories * (1 if task.code is None else 2)
    each = 0.5 + 0.02 * levels**2 + 2e-4 * levels**3
    return 1e-6 * (len(task.system.cycle) + 1 + _SUBSTEP * substeps) * (200 + matrices * each)


class _Step(NamedTuple):
    """Stages that act as one. `build` makes their map from each matrix's amplitudes."""

    stages: Sequence[Stage]
    build: Callable[[Tensor], Map]
    is_controlled: bool
    outcomes: int = 1
    stepped: Model | None = None  # an evolution that has no closed form


class MeanRun:
    """For a task at its nominal numbers, on all its levels or on those that are `kept`.

    A memory needs no reference qubit here: the maps are linear, so its two matrices are X + iY and
    Z + i1 of the code.
    """

    def __init__(
        self,
        task: Task,
        substeps: int = 1,
        kept: Tensor | None = None,
    ) -> None:
        self.task, system, dtype = task, task.system, torch.complex64
        dtype = working_dtype(
            dtype, system, task.period, [] if task.code is not None else [task.cost_operator]
        )
        if task.code is None:
            start, readers = to_density(task.start)[None], task.cost_operator.to_dense()[None]
        else:
            i, x, y, z = (task.code.T @ pauli(p) @ task.code.conj() / 2 for p in "IXYZ")
            start = torch.stack([x + 1j * y, z + 1j * i])
            readers = logical_paulis(task.logical, task.code)
        if kept is not None:
            system = system.transformed(
                lambda operator: operator.to_dense()[..., kept, :][..., kept]
            )
            start, readers = (stack[:, kept][:, :, kept] for stack in (start, readers))
        self.start, self.readers = (
            start.detach().to(dtype),
            readers.detach().to(dtype).mT.flatten(1),
        )
        given = {"period": task.period, "substeps": substeps, "dtype": dtype}
        with torch.no_grad():
            self.model = Model.of(RunSpec(system=system, bounds=task.limits, **given))  # type: ignore[arg-type]
            self.steps = list(self._steps())
        self.outcomes = math.prod(step.outcomes for step in self.steps)  # of a period
        self.substeps = sum(step.stepped.substeps for step in self.steps if step.stepped)

    @classmethod
    @torch.no_grad()
    def converged(cls, task: Task) -> "MeanRun":
        """With substeps that leave the means as they are, when idle and under a typical drive."""
        run, periods = cls(task), min(_TRIED_PERIODS * task.score_every, task.periods)
        if not (stepped := [step.stepped for step in run.steps if step.stepped]):
            return run
        # From here on, doubling the substeps of a period doubles those of its longest such stage.
        run = cls(task, max(int(task.period / max(model.period for model in stepped)), 1))
        drives = torch.stack([run.model.idle[0], task.centres + natural_scales(task)[1] / 2])
        coarse = run.means(drives[:, None, None], periods)[0]
        while run.substeps < _MOST_SUBSTEPS:
            finer = cls(task, 2 * run.model.substeps)
            fine = finer.means(drives[:, None, None], periods)[0]
            changes = (fine - fine[:, :1]).abs().amax((1, 2))
            if (
                (fine - coarse).abs().amax((1, 2))
                <= _STEP_ERROR * changes + 1e-5 * fine.abs().max()
            ).all():
                break
            run, coarse = finer, fine
        return run

    def trimmed(self, share: float) -> "MeanRun | None":
        """On that share of the levels of each large subsystem with a channel, if there is one."""
        kept = torch.ones(self.model.dimension, dtype=torch.bool)
        for layout in map(Layout.of, self.model.operators[:, None]):
            if layout.order is None and layout.shape[1] >= _LARGE:
                kept.view(layout.shape)[:, round(share * layout.shape[1]) :] = False
        return None if kept.all() else MeanRun(self.task, self.model.substeps, kept.nonzero()[:, 0])

    def _steps(self) -> Iterator[_Step]:
        model, evolutions = self.model, iter(self.model.evolutions)

        def kind(stage: Stage) -> object:  # neighbouring gates are multiplied into one
            return stage.periods if isinstance(stage, Gate) else id(stage)

        for _, group in itertools.groupby(model.stages, kind):
            first, *_ = stages = list(group)
            if isinstance(first, Measurement):
                yield _Step(stages, self._measuring(first), bool(first.controls), first.reported)
            elif not isinstance(first, Evolution):
                gates = [stage for stage in stages if isinstance(stage, Gate)]
                yield _Step(stages, self._gates(gates), any(gate.controls for gate in gates))
            elif (decay := BandedDecay.of(own := next(evolutions))) is not None:
                yield _Step(stages, lambda _, decay=decay: decay, False)  # type: ignore[misc]
            else:
                yield _Step(stages, self._evolving(own), True, stepped=own)

    def _gates(self, gates: Sequence[Gate]) -> Callable[[Tensor], Map]:
        unitaries, parts = [GateUnitary(gate, self.model) for gate in gates], len(self.start)

        def build(amplitudes: Tensor) -> Map:
            first, *later = (unitary(amplitudes[::parts]) for unitary in unitaries)
            if not later and self.model.dimension > FEW_LEVELS:
                each = first.blocks.repeat_interleave(parts if len(first.blocks) > 1 else 1, 0)
                return Local(first.layout, each).__call__
            product = first.dense().expand(len(amplitudes) // parts, -1, -1)
            for factor in later:
                product = factor.times(product)
            product = product.repeat_interleave(parts, 0) if len(product) > 1 else product
            inverse = product.mH.contiguous()
            return lambda rho: product @ rho @ inverse

        return build

    def _measuring(self, measurement: Measurement) -> Callable[[Tensor], Map]:
        operators = KrausOperators(measurement, self.model)

        def build(amplitudes: Tensor) -> Map:
            kraus, confusion = operators(amplitudes), operators.confusion

            def apply(rho: Matrices) -> Tensor:
                branches = torch.stack(branches_of(kraus, rho))
                if confusion is None:
                    return branches
                return torch.tensordot(confusion[0].T.to(branches), branches, 1)

            return apply

        return build

    def _evolving(self, model: Model) -> Callable[[Tensor], Map]:
        solver = RouchonSolver(model)

        def build(amplitudes: Tensor) -> Map:
            drives = model.system.drive_coefficients([0.0])[:, 0].to(amplitudes)
            coefficients = torch.cat([drives.expand(len(amplitudes), -1), amplitudes], 1)
            propagate, maps = next(solver.steps(coefficients[:, None], model.substeps, 0))

            def apply(rho: Matrices) -> Matrices:
                for _ in range(model.substeps):
                    rho = propagate(maps(propagate(rho), amplitudes[:, :0], False).state)
                return rho

            return apply

        return build

    def _period(self, table: Float[Tensor, "member row control"]) -> Callable[..., Tensor]:
        """A map on [member, history, part, d, d], whose histories include the delay line."""
        rows, parts = table.shape[1], len(self.start)
        histories = self.histories(rows)
        last = max((k for k, step in enumerate(self.steps) if step.is_controlled), default=0)
        maps, count = [], histories
        for k, step in enumerate(self.steps):
            each = table.repeat_interleave(count * parts // rows, 1) if k <= last else None
            maps.append(
                step.build(table[0, :1].expand(parts, -1) if each is None else each.flatten(0, 1))
            )
            count *= step.outcomes

        def apply(rho: Tensor, period: int) -> Tensor:
            for k, (step, act) in enumerate(zip(self.steps, maps, strict=True)):
                first, shape = step.stages[0], rho.shape
                acts = not isinstance(first, Operation) or first.acts_in(period)
                if not isinstance(first, Measurement):
                    rho = act(rho.flatten(0, 2)).reshape(shape) if acts else rho
                elif acts:
                    rho = act(rho.flatten(0, 2)).reshape(-1, *shape).movedim(0, 2).flatten(1, 2)
                else:  # its sample is 0
                    rest = (0, 0) * 3 + (0, step.outcomes - 1)
                    rho = torch.nn.functional.pad(rho[:, :, None], rest).flatten(1, 2)
                if k >= last and (rho.shape[1] > histories or k == last and histories > 1):
                    oldest = rho.shape[1] if histories == 1 else self.outcomes
                    rho = rho.unflatten(1, (oldest, -1)).sum(1)  # nothing reads it any more
            return rho

        return apply

    def histories(self, rows: int) -> int:
        return rows * self.outcomes**self.task.delay_periods if rows > 1 else 1

    def means(self, tables: Tables, periods: int) -> tuple[Tensor, Tensor]:
        """The means [member, time, reader], and each row's chance [member, period, row]."""
        members, phases, rows, _ = tables.shape
        maps = [self._period(table) for table in tables.to(self.model.real).unbind(1)]
        rho = self.start.new_zeros(members, self.histories(rows), *self.start.shape)
        rho[:, 0] = self.start

        def run(rho: Tensor, first: int, stop: int) -> tuple[Tensor, Tensor, Tensor]:
            means, traces = [], []
            for period in range(first, stop):
                traces.append(rho[:, :, -1].diagonal(0, 2, 3).sum(2))
                rho = maps[period % phases](rho, period)
                if (period + 1) % self.task.score_every == 0:
                    means.append(rho.sum(1).flatten(2) @ self.readers.T)
            return rho, torch.stack(means, 1), torch.stack(traces, 1)

        tape = 2 * rho.nbytes * (len(self.steps) + _SUBSTEP * self.substeps) * periods
        tape *= torch.is_grad_enabled()
        every = self.task.score_every
        length = every * math.ceil(periods**0.5 / every) if tape > TAPE_BUDGET else periods
        means: list[Tensor] = [(rho.sum(1).flatten(2) @ self.readers.T)[:, None]]
        traces: list[Tensor] = []
        for first in range(0, periods, length):
            span = (rho, first, min(first + length, periods))
            rho, *new = (
                checkpoint(run, *span, use_reentrant=False) if length < periods else run(*span)
            )
            means, traces = [*means, new[0]], [*traces, new[1]]
        found, chances = torch.cat(means, 1), torch.cat(traces, 1).unflatten(2, (rows, -1)).sum(3)
        if self.task.code is None:
            return found[:, :, 0].real, chances.real
        each = (found[..., 0, 0].real, found[..., 0, 1].imag, found[..., 1, 2].real)
        return torch.stack(each, 2), chances.imag

    def costs(self, tables: Tables, periods: int | None = None) -> Float[Tensor, "member period"]:
        """At the end of each period, as `Task.costs` has them on average.

        After fewer `periods`, a memory's λ's are taken to go on decaying as in their second half.
        """
        task, every = self.task, self.task.score_every
        periods = periods or task.periods
        means, chances = self.means(tables, max(periods - periods % every, every))
        if task.code is not None and periods < task.periods:
            last, half, periods = means.shape[1] - 1, (means.shape[1] - 1) // 2, task.periods
            sizes = means[:, [half, last]].abs().clamp(min=1e-6).log()
            rates = (sizes.diff(dim=1) / (last - half)).clamp(max=0)
            readings = torch.arange(1, periods // every - last + 1)[:, None]
            means = torch.cat([means, means[:, -1:] * (rates * readings).exp()], 1)
        costs, times = (
            means[..., 0] if task.code is None else 0.5 - means.sum(2) / 6,
            torch.arange(periods),
        )
        costs = costs[:, (times + 1) // every]
        if not task.power_cost:
            return costs
        powers = tables.square().sum(3)[:, times % tables.shape[1]]
        spent = task.power_cost * (powers * chances[:, times.clamp(max=chances.shape[1] - 1)]).sum(
            2
        )
        return costs + (spent.cumsum(1) / (times + 1) if task.goal == "final" else spent)
