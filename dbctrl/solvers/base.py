"""A system made ready for stepping, and the interface of the solvers that step it."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.channels import Channels, have_diagonal_decay
from dbctrl.errors import InputError
from dbctrl.model.convert import is_hermitian, largest_entry
from dbctrl.model.operators import dagger
from dbctrl.model.span import is_diagonal, shared_eigenbasis, without_rounding
from dbctrl.model.states import States, act, join, weighted
from dbctrl.model.system import System


class Model:
    """The operators of a system in the precision and basis in which it is stepped.

    Monitored channels come first. The first `exact` channels are Hermitian and commute, so their
    map has an exact form: all channels if that holds for all, else the monitored ones, else none.
    The basis is then their shared eigenbasis, with `eigenvalues` [exact, d].
    `generators` are the drives followed by the controls; `rates` and `efficiencies` are
    [trajectory or 1, channel].
    """

    def __init__(
        self,
        system: System,
        observables: Tensor,
        period: float,
        substeps: int,
        dtype: torch.dtype,
        ket: bool,
        controlled: bool,
    ) -> None:
        if dtype not in (torch.complex64, torch.complex128):
            raise InputError(f"dtype={dtype} is not allowed; use torch.complex64 or complex128")
        self.system, self.dtype, self.ket = system, dtype, ket
        self.period, self.substeps, self.step = period, substeps, period / substeps
        self.dimension, self.device, self.real = system.dimension, system.device, dtype.to_real()
        monitored, operators = system.monitored, system.operators
        order = monitored + [k for k in range(len(operators)) if k not in monitored]
        index = torch.tensor(order, dtype=torch.long, device=self.device)
        self.order, self.start_time = order, 0.0
        self.records, self.width = len(monitored), system.record_width  # channels, and all columns
        self.counted = [monitored.index(k) for k in system.counted]
        self.most_counts: list[int] | None = None  # set if a replay sums over the clicks' times
        self.dark_rates = torch.atleast_2d(system.dark_rates)[:, index].to(self.real)
        self.varies = system.channels_vary or system.channels_steered
        self.rates = torch.atleast_2d(system.rates)[:, index].to(self.real)
        self.efficiencies = torch.atleast_2d(system.efficiencies)[:, index].to(self.real)

        self.basis: Tensor | None = None
        operators = join(operators.index_select(0, index)) if ket else operators.to_dense()[index]
        steered = any(channel.displaced or channel.phase_control for channel in system.rows)
        fixed = not (steered or system.operators_vary or self.counted)
        counts = dict.fromkeys((len(operators), self.records) if fixed else ())
        self.exact = next((n for n in counts if n and self._choose_basis(operators, n)), 0)
        self.operators = self.prepare(operators)
        self.hamiltonian = self.prepare(system.hamiltonian[None])
        drives = system.drives
        self.generators = self.prepare(join(drives, system.controls) if controlled else drives)
        self.controlled, self.drives = controlled, len(drives)
        idle = [control.idle if control else 0.0 for control in system.named_controls]
        self.idle = self.rates.new_tensor([idle])
        self.reach = torch.full_like(self.idle[0], torch.inf)  # the largest |u_j|, if known
        if any(idle) and not controlled:  # a range that leaves out 0
            held = weighted(self.idle, self.prepare(system.controls).to_dense())
            self.hamiltonian = self.hamiltonian.to_dense() + held
        self.observables = self.prepare(observables)
        self.eigenvalues: Tensor | None = None
        if self.exact and not operators.requires_grad:
            ones = torch.ones(1, self.dimension, dtype=dtype, device=self.device)
            self.eigenvalues = act(self.operators, ones)[0, : self.exact].real

    def _choose_basis(self, operators: Tensor, count: int) -> bool:
        """Whether the first `count` operators are Hermitian and commute."""
        operators = join(operators.index_select(0, torch.arange(count, device=self.device)))
        if is_diagonal(operators):
            return is_hermitian(operators, 1e-10)
        stays = operators.is_sparse or self.system.operations  # which act in the user's basis
        self.basis = None if stays else shared_eigenbasis(operators)
        return self.basis is not None

    def prepare(self, operators: Tensor) -> Tensor:
        if self.basis is not None:
            operators = without_rounding(dagger(self.basis) @ operators.to_dense() @ self.basis)
        operators = operators.to(self.device, self.dtype)
        return operators.coalesce() if operators.is_sparse and self.ket else operators.to_dense()

    @property
    def channels(self) -> Channels:
        diagonal = have_diagonal_decay(self.operators)
        return Channels(self.operators, self.rates * self.step, self.efficiencies, diagonal)

    @property
    def lossy(self) -> list[int]:
        """The channels with an unmonitored share that no exact map takes care of."""
        lose = (self.efficiencies < 1).any(0) | self.efficiencies.requires_grad
        return [k for k in lose.nonzero()[:, 0].tolist() if k >= self.exact]

    @property
    def still(self) -> bool:
        """Whether the Hamiltonian is 0, whatever the controls."""
        terms = (self.hamiltonian, self.generators)
        return not any(term.requires_grad or largest_entry(term) for term in terms)

    def amplitudes(self, coefficients: Tensor) -> Tensor:
        """The controls' share [..., control] of the generators' coefficients."""
        if self.controlled:
            return coefficients[..., self.drives :]
        return self.idle[0].expand(*coefficients.shape[:-1], -1)

    def step_times(self, first_period: int, periods: int) -> list[float]:
        """The middle of each step."""
        steps = range(first_period * self.substeps, (first_period + periods) * self.substeps)
        return [self.start_time + (step + 0.5) * self.step for step in steps]

    def unmonitored(self) -> "Model":
        """The same model with every η at 0, whose one trajectory is the average of all."""
        model = copy.copy(self)
        model.records, model.efficiencies = 0, torch.zeros_like(self.efficiencies)
        model.counted, model.width = [], self.width - self.records
        return model

    def enter(self, states: Tensor) -> Tensor:
        """States from the user's basis into the model's."""
        states = states.to(self.device)
        return _rotate(states, None if self.basis is None else dagger(self.basis)).to(self.dtype)

    def leave(self, states: Tensor) -> Tensor:
        return _rotate(states, self.basis)

    @property
    def state_size(self) -> int:
        """The bytes of one trajectory's state."""
        return int(self.dimension ** (1 if self.ket else 2) * self.dtype.itemsize)


def _rotate(states: Tensor, unitary: Tensor | None) -> Tensor:
    if unitary is None:
        return states
    unitary = unitary.to(states.dtype)
    return states @ unitary.T if states.ndim == 2 else unitary @ states @ dagger(unitary)


class Advance(NamedTuple):
    """What a solver returns for a block of periods."""

    state: Tensor  # [batch, d] or [batch, d, d]
    signal: Tensor  # [batch, period, record]: the samples, or when replaying their predicted means
    expect: Tensor  # [batch, period, observable], at the end of each period
    log_probability: Tensor | None = None  # [batch, period], of the clicks and outcomes


class Solver:
    """Advances a batch of states through whole periods."""

    name: str  # of its path
    compiled = False
    keeps_records = True  # if not, a solver may leave its signal unset
    tape_per_step = 1  # about how many states' worth of memory a step keeps for the backward pass

    def __init__(self, model: Model) -> None:
        self.model = model

    def advance(
        self,
        state: States,
        coefficients: Float[Tensor, "batch slot generator"],
        inputs: Float[Tensor, "batch step record"],
        replaying: bool = False,
        wanted: Sequence[int] | None = None,
        first_period: int = 0,
    ) -> Advance:
        """
        Args:
            coefficients: of the model's generators, [batch, period or step, generator].
            inputs: [batch, step, record]: unit normals, or when replaying each period's sample,
                shared evenly among its steps.
            wanted: the periods whose observables are read, if not all; others may be left unset.
            first_period: its number in the run, for all that depends on time.
        """
        raise NotImplementedError

    def results(self, state: States, signal: Tensor, expect: Tensor) -> Advance:
        """What a compiled loop returns, from the arrays that this solver's kernel has filled."""
        return Advance(state, signal, expect)

    def reported(self, state: Tensor) -> Tensor:
        """The state as users get it."""
        return state
