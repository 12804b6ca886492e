"""A system made ready for stepping, and the interface of the solvers that step it."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from dbctrl.detection.channels import Channels, have_diagonal_decay
from dbctrl.detection.kinds import Columns
from dbctrl.detection.splitting import Splitting
from dbctrl.detection.unmonitored import ExactDecay, TwoJumps, UnmonitoredMap, steady_decay
from dbctrl.model.convert import is_hermitian, largest_entry
from dbctrl.model.measurement import Measurement, Operation
from dbctrl.model.operators import dagger
from dbctrl.model.span import is_diagonal, shared_eigenbasis, without_rounding
from dbctrl.model.states import KETS, States, act, join, weighted
from dbctrl.model.system import System
from dbctrl.model.timing import Evolution, Stage, Stop
from dbctrl.solvers.spec import RunSpec


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """The operators of a run in the precision and basis in which it is stepped.

    Attributes:
        order: the system's channels, with the monitored ones first.
        exact: the first so many channels are Hermitian and commute, so their map has an exact
            form: all channels if that holds for all, else the monitored ones, else none.
        basis: their shared eigenbasis, unless that is the user's.
        generators: the drives, followed by the controls if anything sets them.
        rates: [trajectory or 1, channel], like `efficiencies` and `dark_rates`.
        idle: the controls' values when nothing sets them, [1, control].
        stages: of a period. A model that stands for one `Evolution` of it has only that.
        period: the longest that they last, in `substeps` steps or a few more.
        begins: when that is, within the run's period.
    """

    spec: RunSpec
    order: list[int]
    columns: Columns
    exact: int
    basis: Tensor | None
    operators: Tensor
    hamiltonian: Tensor
    generators: Tensor
    observables: Tensor
    rates: Tensor
    efficiencies: Tensor
    dark_rates: Tensor
    idle: Tensor
    stages: Sequence[Stage]
    period: float
    substeps: int
    begins: float = 0.0

    @classmethod
    def of(cls, spec: RunSpec, changes_basis: bool = True) -> Self:
        system, real, ket = spec.system, spec.dtype.to_real(), spec.form is KETS
        monitored, operators, columns = system.monitored, system.operators, Columns.of(system)
        order = monitored + [k for k in range(len(operators)) if k not in monitored]
        index = torch.tensor(order, dtype=torch.long, device=system.device)
        rates, efficiencies, dark_rates = (
            torch.atleast_2d(values)[:, index].to(real)
            for values in (system.rates, system.efficiencies, system.dark_rates)
        )
        operators = join(operators.index_select(0, index)) if ket else operators.to_dense()[index]
        exact, basis = _exact_form(system, operators, columns) if changes_basis else (0, None)
        prepare = functools.partial(_prepared, spec, basis)
        idle = rates.new_tensor([[u.idle if u else 0.0 for u in system.named_controls]])
        hamiltonian, generators = prepare(system.hamiltonian[None]), system.drives
        if spec.bounds is not None:
            generators = join(generators, system.controls)
        elif idle.any():  # a range that leaves out 0
            held = weighted(idle, prepare(system.controls).to_dense())
            hamiltonian = hamiltonian.to_dense() + held
        nothing = rates.new_zeros(0, system.dimension, system.dimension, dtype=torch.complex128)
        watched = nothing if spec.observables is None else spec.observables
        stages = system.stages(spec.period)
        return cls(
            spec=spec,
            order=order,
            columns=columns,
            exact=exact,
            basis=basis,
            operators=prepare(operators),
            hamiltonian=hamiltonian,
            generators=prepare(generators),
            observables=prepare(watched, stays_sparse=True),
            rates=rates,
            efficiencies=efficiencies,
            dark_rates=dark_rates,
            idle=idle,
            stages=[s for s in stages if spec.stops != "ignore" or not isinstance(s, Stop)],
            period=spec.period,
            substeps=spec.substeps,
        )

    def in_users_basis(self) -> Self:
        """With no exact form."""
        plain = self.of(self.spec, changes_basis=False)
        names = ("exact", "basis", "operators", "hamiltonian", "generators")
        watched = plain.observables if len(self.observables) else self.observables
        return replace(self, observables=watched, **{n: getattr(plain, n) for n in names})

    @property
    def system(self) -> System:
        return self.spec.system

    @property
    def dtype(self) -> torch.dtype:
        return self.spec.dtype

    @property
    def real(self) -> torch.dtype:
        return self.rates.dtype

    @property
    def device(self) -> torch.device:
        return self.rates.device

    @property
    def dimension(self) -> int:
        return self.system.dimension

    @property
    def ket(self) -> bool:
        return self.spec.form is KETS

    @property
    def state_size(self) -> int:
        """The bytes of one trajectory's state."""
        return math.prod(self.spec.form.shape(self.dimension)) * self.dtype.itemsize

    @property
    def records(self) -> int:
        """The monitored channels."""
        return self.columns.channels

    @property
    def controlled(self) -> bool:
        return self.spec.bounds is not None

    @property
    def centres(self) -> Float[Tensor, " control"]:
        """Those of the controls that a controller sets."""
        return self.system.centres[len(self.spec.signals.factors) if self.spec.signals else 0 :]

    @property
    def drives(self) -> int:
        return len(self.generators) - self.controlled * self.idle.shape[1]

    @property
    def step(self) -> float:
        return self.period / self.substeps

    @functools.cached_property
    def evolutions(self) -> list["Model"]:
        """One for each `Evolution` among the stages, which watches nothing."""
        found, begins = [], self.begins
        for stage in (stage for stage in self.stages if isinstance(stage, Evolution)):
            steps = math.ceil(self.substeps * stage.longest / self.period - 1e-6) or 1
            own: dict[str, Any] = {"period": stage.longest, "substeps": steps, "begins": begins}
            nothing = self.observables.new_zeros(0, *self.observables.shape[1:]).to_dense()
            columns = self.columns._replace(width=self.records)
            found.append(replace(self, stages=[stage], observables=nothing, columns=columns, **own))
            begins += stage.longest
        return found

    @functools.cached_property
    def steps(self) -> int:
        """In a period."""
        return sum(e.substeps for e in self.evolutions) if len(self.stages) > 1 else self.substeps

    def step_times(self, first_period: int, periods: int) -> list[float]:
        """The middle of each step."""
        parts = self.evolutions if len(self.stages) > 1 else [self]
        within = [e.begins + (k + 0.5) * e.step for e in parts for k in range(e.substeps)]
        starts = (k * self.spec.period for k in range(first_period, first_period + periods))
        return [self.spec.start_time + start + time for start in starts for time in within]

    @functools.cached_property
    def wait(self) -> Evolution | None:
        """The one stage, if its time is not fixed. A shorter time scales H and every rate down."""
        stage = self.stages[0]
        is_wait = len(self.stages) == 1 and isinstance(stage, Evolution) and not stage.is_fixed
        return stage if is_wait and isinstance(stage, Evolution) else None

    @functools.cached_property
    def varies(self) -> bool:
        """Whether the channels' maps change from step to step."""
        return self.system.channels_vary or self.system.channels_steered or bool(self.wait)

    @functools.cached_property
    def eigenvalues(self) -> Float[Tensor, "exact d"] | None:
        if not self.exact or self.operators.requires_grad:
            return None
        ones = torch.ones(1, self.dimension, dtype=self.dtype, device=self.device)
        return act(self.operators, ones)[0, : self.exact].real

    def prepare(self, operators: Tensor) -> Tensor:
        return _prepared(self.spec, self.basis, operators)

    @property
    def channels(self) -> Channels:
        diagonal = have_diagonal_decay(self.operators)
        strengths, darks = self.rates * self.step, self.dark_rates * self.step
        return Channels(self.operators, strengths, self.efficiencies, diagonal, darks)

    @functools.cached_property
    def lossy(self) -> list[int]:
        """The channels with an unmonitored share that no exact map takes care of."""
        lose = (self.efficiencies < 1).any(0) | self.efficiencies.requires_grad
        return [k for k in lose.nonzero()[:, 0].tolist() if k >= self.exact]

    def fixed_decay(self) -> ExactDecay | TwoJumps | None:
        """The unmonitored map, if there is one and it is the same in every step."""
        rows = [self.system.rows[self.order[k]] for k in self.lossy]
        if not rows or self.wait or any(r.varies or r.rate_control or r.displaced for r in rows):
            return None
        shared = self.system.rates.ndim == self.system.efficiencies.ndim == 1
        return steady_decay(self.channels.select(self.lossy), shared)

    def splitting(
        self, channels: Channels | None = None, decay: UnmonitoredMap | None = None
    ) -> Splitting:
        """The maps of every step, or else those of one step's `channels` and `fixed_decay`."""
        if channels is None:
            channels, decay = self.channels, self.fixed_decay()
        eigenvalues = self.eigenvalues
        return Splitting(channels, self.columns, self.exact, eigenvalues, self.lossy, decay)

    @property
    def still(self) -> bool:
        """Whether the Hamiltonian is 0, whatever the controls."""
        terms = (self.hamiltonian, self.generators)
        return not any(term.requires_grad or largest_entry(term) for term in terms)

    def column_of(self, operation: Operation) -> int:
        """Of a measurement, in the record. One that a period has twice is two objects."""
        earlier = itertools.takewhile(lambda stage: stage is not operation, self.stages)
        return self.records + sum(isinstance(stage, Measurement) for stage in earlier)

    def amplitudes(self, coefficients: Tensor) -> Tensor:
        """The controls' share [..., control] of the generators' coefficients."""
        if self.controlled:
            return coefficients[..., self.drives :]
        return self.idle[0].expand(*coefficients.shape[:-1], -1)

    def enter(self, states: Tensor) -> Tensor:
        """States from the user's basis into the model's."""
        states = states.to(self.device)
        if self.basis is not None:
            states = self.spec.form.transform(dagger(self.basis).to(states.dtype)[None], states)
        return states.to(self.dtype)

    def leave(self, states: Tensor) -> Tensor:
        if self.basis is None:
            return states
        return self.spec.form.transform(self.basis.to(states.dtype)[None], states)


def _exact_form(system: System, operators: Tensor, columns: Columns) -> tuple[int, Tensor | None]:
    """`Model.exact` and `Model.basis`."""
    steered = any(channel.displaced or channel.phase_control for channel in system.rows)
    if steered or system.operators_vary or not columns.are_diffusive:
        return 0, None
    for count in filter(None, dict.fromkeys((len(operators), columns.channels))):
        first = join(operators.index_select(0, torch.arange(count, device=system.device)))
        if is_diagonal(first) and is_hermitian(first, 1e-10):
            return count, None
        stays = first.is_sparse or system.operations  # which act in the user's basis
        if not stays and (basis := shared_eigenbasis(first)) is not None:
            return count, basis
    return 0, None


def _prepared(
    spec: RunSpec, basis: Tensor | None, operators: Tensor, stays_sparse: bool = False
) -> Tensor:
    if basis is not None:
        operators = without_rounding(dagger(basis) @ operators.to_dense() @ basis)
    operators = operators.to(spec.system.device, spec.dtype)
    stays_sparse = operators.is_sparse and (stays_sparse or spec.form is KETS)
    return operators.coalesce() if stays_sparse else operators.to_dense()


class Block(NamedTuple):
    """Some whole periods, as a solver is handed them."""

    coefficients: Float[Tensor, "batch slot generator"]  # a slot is a period or a step
    inputs: Float[Tensor, "batch step column"]  # unit normals, or each sample shared evenly
    first_period: int = 0  # its number in the run
    wanted: Sequence[int] | None = None  # the periods whose means are read, if not all
    stop_times: Float[Tensor, " batch"] | None = None  # so far; infinite for those that run
    room: Tensor | None = None  # [batch, save, ...], for the wanted states in the user's basis
    first_save: int = 0  # where the first of them goes


class Advance(NamedTuple):
    """What a solver returns for a block."""

    state: Tensor  # [batch, d] or [batch, d, d]
    signal: Tensor  # [batch, period, column]: the samples, or when replaying their predicted means
    expect: Tensor  # [batch, period, observable] at its end; then the same at each watched stop
    log_probability: Tensor | None = None  # [batch, period], of the clicks and outcomes
    states: Tensor | None = None  # the part of the block's `room` that was filled
    stop_times: Tensor | None = None


def running(stop_times: Tensor, values: Tensor) -> Bool[Tensor, "batch ..."]:
    """A mask for `values` [batch, ...], true for the trajectories that have not stopped."""
    return stop_times.isinf().view(-1, *[1] * (values.ndim - 1))


class Solver:
    """Advances a batch of states through whole periods.

    Attributes:
        name: of its path.
        loops: whether `kernel` runs whole periods forward and backward, as a compiled loop needs.
        saves_states: whether it fills a block's `room`.
        tape_per_step: about how many states' worth of memory a step keeps for the backward pass.
    """

    name: str
    loops = saves_states = False
    tape_per_step = 1

    def __init__(self, model: Model) -> None:
        self.model = model

    def advance(self, state: States, block: Block) -> Advance:
        raise NotImplementedError

    def kernel(self, batch: int) -> Any:
        """If it `loops`: a `PeriodKernel`."""
        raise NotImplementedError

    @property
    def values(self) -> Float[Tensor, "#batch number"]:
        """The numbers whose gradient its kernel gives."""
        return self.model.rates.new_zeros(1, 0)

    def results(self, state: States, signal: Tensor, expect: Tensor) -> Advance:
        """What a compiled loop returns, from the arrays that this solver's kernel has filled."""
        return Advance(state, signal, expect)

    def reported(self, state: Tensor) -> Tensor:
        """The state as users get it."""
        return state


def joined(parts: Sequence[Advance]) -> Advance:
    """The results of blocks that follow each other."""

    def along(name: str) -> Any:
        pieces = [getattr(part, name) for part in parts]
        return None if pieces[0] is None else side_by_side(pieces)

    names = ("signal", "expect", "log_probability", "states")
    return parts[-1]._replace(**{name: along(name) for name in names}) if parts[1:] else parts[0]


def side_by_side(pieces: Sequence[Tensor]) -> Tensor:
    """Concatenate along axis 1, leaving trajectories adjacent in memory as kernels write them."""
    if len(pieces) == 1:
        return pieces[0]
    return torch.cat([piece.movedim(0, -1) for piece in pieces]).movedim(-1, 0)
