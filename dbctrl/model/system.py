"""The one definition of a monitored system, which every solver reads."""

from collections.abc import Callable, Sequence
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from dbctrl.errors import InputError
from dbctrl.model.assembly import checked_channels, checked_cycle, control_places
from dbctrl.model.channel import Channel as Channel
from dbctrl.model.coefficients import Coefficient, Constant, Pulse
from dbctrl.model.control import Control
from dbctrl.model.convert import as_list, hermitian_part
from dbctrl.model.dims import agreed_dims
from dbctrl.model.eager import eager
from dbctrl.model.hamiltonian import Hamiltonian
from dbctrl.model.held import DENSE_LIMIT as DENSE_LIMIT
from dbctrl.model.held import held_operator, stack_operators
from dbctrl.model.measurement import Gate, Measurement, Operation
from dbctrl.model.terms import Terms, shallow_copy
from dbctrl.model.timing import Entry, Evolution, Stage, Stop, Wait, stages_of
from dbctrl.model.types import Args, ArrayLike, OperatorLike, Operators


class System(nn.Module):
    """A Hamiltonian H₀, the channels that act on it, and the operators that feedback may drive.

        dρ = −i[H₀ + Σ u_j G_j, ρ] dt + Σ γ 𝓓[C]ρ dt + Σ √η (Cρ + ρC† − 2⟨A⟩ρ) dW

    Operators are torch tensors, NumPy or SciPy arrays, or QuTiP objects, whose `dims` must agree.
    Any of its numbers may need gradients.

    Args:
        hamiltonian: H₀ [d, d], a `QobjEvo`, a function that returns H₀(t), or a list
            `[H0, [H1, f], ...]` for H₀ + f(t) H₁ + …. A coefficient f is a function f(t),
            f(t, args) or f(t, **args), a string, a number, or an array: one number for each
            trajectory, or with `tlist` a pulse. It may be complex if the sum is Hermitian.
        channels: the `Channel`s.
        controls: the Hermitian operators G_j, or `Control`s, which can also act on the measurement.
        measurements: each period's `Measurement`s, `Gate`s, `Wait`s and `Stop`s, in their order.
            With no wait, they follow the period's continuous evolution.
        args: the values that strings and functions name, as in QuTiP. A channel's own go first.
        tlist: the times of the Hamiltonian's arrays, which are then joined by cubic splines.

    Example:
        >>> X, Z = dbctrl.pauli("X"), dbctrl.pauli("Z")
        >>> system = dbctrl.System([Z, [X, "cos(w*t)"]], [dbctrl.Channel(Z, 0.5)], args={"w": 2})
        >>> system.hamiltonian_at(0.0).real.tolist()
        [[1.0, 1.0], [1.0, -1.0]]
    """

    @eager
    def __init__(
        self,
        hamiltonian: OperatorLike,
        channels: Sequence[Channel] | Channel = (),
        controls: Operators | Control | Sequence[Control | ArrayLike] | None = (),
        measurements: Sequence[Entry] | Entry = (),
        *,
        args: Args = None,
        tlist: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        terms = Terms(hamiltonian, "hamiltonian", args, tlist)
        self._hamiltonian = Hamiltonian(terms)
        self.dimension = d = terms.dimension
        channels = [channel.with_args(args) for channel in checked_channels(channels, d)]
        self.channels = nn.ModuleList(channels)
        self._operations = nn.ModuleList(checked_cycle(measurements, d))
        listed = [controls] if isinstance(controls, Control) else as_list(controls)
        self.named_controls = [u if isinstance(u, Control) else None for u in listed]
        operators = [u.operator if isinstance(u, Control) else u for u in listed]
        self.control_places = control_places(
            self.named_controls, [u is not None for u in operators], channels, self.cycle
        )
        self._hold_controls([terms.constant.detach() * 0 if u is None else u for u in operators])
        self.dims = agreed_dims(
            hamiltonian=terms, channels=channels, controls=operators, measurements=self.operations
        )
        self.ensemble = self._ensemble_size()
        # What a task file calls the record's columns and the controls, for matching measured files.
        self.record_names: tuple[str, ...] = ()
        self.control_titles: tuple[str, ...] = ()

    @property
    def control_names(self) -> list[str | None]:
        """None for a bare operator."""
        return [control.name if control else None for control in self.named_controls]

    @property
    def centres(self) -> Float[Tensor, " control"]:
        """The middle of each control's range, which is 0 unless its `Control` has one."""
        ranges = [c.range if c and c.range else (0, 0) for c in self.named_controls]
        return torch.tensor([sum(ends) / 2 for ends in ranges], dtype=torch.float64)

    def control_index(self, control: Control) -> int:
        return self.control_names.index(control.name)

    @property
    def cycle(self) -> list[Entry]:
        """The entries of a period, in order."""
        return [entry for entry in self._operations if isinstance(entry, Entry)]

    @property
    def stops(self) -> list[Stop]:
        return [entry for entry in self._operations if isinstance(entry, Stop)]

    def stages(self, period: float) -> list[Stage]:
        stages = stages_of(self.cycle, self.named_controls, period)
        if self.time_dependent and any(isinstance(s, Evolution) and not s.is_fixed for s in stages):
            raise InputError(
                "a wait that a control or a spread sets cannot go with functions of time, which "
                "each trajectory would meet at other times; use a fixed wait, or a rotating frame"
            )
        return stages

    @property
    def operations(self) -> list[Operation]:
        """The gates and measurements of a period, in order."""
        return [step for step in self._operations if isinstance(step, Operation)]

    @property
    def rows(self) -> list[Channel]:
        """The channel behind each of `operators`."""
        return [channel for channel in self._channels for _ in channel.phasors]

    @property
    def phasors(self) -> list[complex]:
        return [phasor for channel in self._channels for phasor in channel.phasors]

    @property
    def record_width(self) -> int:
        """The columns of a record: the monitored channels, then the discrete measurements."""
        return len(self.monitored) + sum(isinstance(m, Measurement) for m in self.operations)

    @property
    def counted(self) -> list[int]:
        """Those of the `monitored` channels that count photons."""
        rows = self.rows
        return [index for index in self.monitored if rows[index].counting]

    @property
    def channels_steered(self) -> bool:
        """Whether a channel is displaced, or a control sets its rate or its phase."""
        return any(channel.controls or channel.displaced for channel in self._channels)

    @property
    def diffusive(self) -> bool:
        """Whether all is homodyne detection and Hamiltonian control, as in the paper."""
        return not (self.cycle or self.counted or self.channels_steered)

    def require_diffusive(self, user: str) -> None:
        """Refuse, in the name of `user`, all that `diffusive` rules out."""
        if not self.diffusive:
            raise InputError(
                f"{user} takes only homodyne channels and controls in the Hamiltonian, but this "
                "system counts photons, has gates, waits or discrete measurements, or steers a "
                "channel; use simulate or replay, with the solver 'kraus'"
            )

    def _hold_controls(self, controls: Sequence[ArrayLike]) -> None:
        self._controls = nn.ModuleList(
            held_operator(operator, f"controls[{index}]", self.dimension, hermitian=True)
            for index, operator in enumerate(controls)
        )

    @property
    def _channels(self) -> list[Channel]:
        return [channel for channel in self.channels if isinstance(channel, Channel)]

    def _ensemble_size(self) -> int | None:
        """How many trajectories have numbers of their own, if any do."""
        values = [value for c in self._channels for value in (c.rate, c.efficiency, c.dark_rate)]
        counts = [coefficient.ensemble for coefficient in self._hamiltonian.terms.coefficients]
        counts += [size for step in self.cycle for size in step.ensemble_sizes]
        sizes = sorted({*filter(None, counts), *(len(value) for value in values if value.ndim)})
        if len(sizes) > 1:
            raise InputError(
                f"the system has per-trajectory values of lengths {sizes}; give them one length, "
                "or pass tlist= if the hamiltonian's arrays are pulses"
            )
        return sizes[0] if sizes else None

    @property
    def device(self) -> torch.device:
        return self._hamiltonian.terms.device

    def _stack(self, operators: list[Tensor]) -> Complex[Tensor, "n d d"]:
        return stack_operators(operators, self.dimension, self.device)

    @property
    def hamiltonian(self) -> Complex[Tensor, "d d"]:
        """The constant part of H₀."""
        return self._hamiltonian.constant

    @property
    def drives(self) -> Complex[Tensor, "drive d d"]:
        """The Hermitian operators of the terms of H₀ that have a coefficient."""
        return self._hamiltonian.drives

    @property
    def hamiltonian_terms(self) -> Terms:
        return self._hamiltonian.terms

    @property
    def time_dependent(self) -> bool:
        """Whether H₀ or a channel depends on time."""
        return self._hamiltonian.terms.varies or self.channels_vary

    def drive_coefficients(self, times: Sequence[float]) -> Float[Tensor, "#batch time drive"]:
        """The real coefficients of `drives`, for each trajectory or for all."""
        return self._hamiltonian.coefficients(times)

    def hamiltonian_at(self, time: float | Tensor) -> Complex[Tensor, "*batch d d"]:
        """H₀(t), dense, with a leading axis if a coefficient varies by trajectory."""
        if not self._hamiltonian.terms.coefficients:
            return self.hamiltonian.to_dense()
        weights = self.drive_coefficients([float(time)])[:, 0].to(torch.complex128)
        driven = torch.einsum("bn,nij->bij", weights, self.drives.to_dense()).squeeze(0)
        return self.hamiltonian.to_dense() + driven

    @property
    def coefficient_arrays(self) -> list[Tensor]:
        """The arrays in H₀ that give each trajectory a constant. To QuTiP they are pulses."""
        coefficients = self._hamiltonian.terms.coefficients
        return [c.values() for c in coefficients if isinstance(c, Constant) and c.ensemble]

    def with_pulses(self, tlist: ArrayLike) -> Self:
        """A copy in which the `coefficient_arrays` are pulses at the times `tlist`."""

        def pulse(c: Coefficient) -> Coefficient:
            return (
                Pulse(c.values, tlist, "a pulse") if isinstance(c, Constant) and c.ensemble else c
            )

        other = shallow_copy(self)
        other._hamiltonian = Hamiltonian(self._hamiltonian.terms.with_coefficients(pulse))
        other.ensemble = other._ensemble_size()
        return other

    def continued(self, periods: int) -> Self:
        """With each schedule that repeats for so many periods going on beyond them."""
        steps = [s.continued(periods) if isinstance(s, Operation) else s for s in self.cycle]
        if steps == self.cycle:
            return self
        other = shallow_copy(self)
        other._operations = nn.ModuleList(steps)
        return other

    def member(self, index: int) -> Self:
        """One trajectory's system, without any measurement that differs among them."""
        other = shallow_copy(self)
        terms = self._hamiltonian.terms.with_coefficients(lambda c: c.member(index))
        other._hamiltonian, other.ensemble = Hamiltonian(terms), None
        other.channels = nn.ModuleList(channel.member(index) for channel in self._channels)
        own = (s.member(index) if isinstance(s, Gate | Wait) else s for s in self.cycle)
        other._operations = nn.ModuleList(step for step in own if not step.ensemble_sizes)
        return other

    @property
    def controls(self) -> Complex[Tensor, "control d d"]:
        """G_j."""
        return hermitian_part(self._stack([held() for held in self._controls]))

    def _per_channel(self, value: Callable[[Channel], Tensor]) -> Float[Tensor, "*batch channel"]:
        if values := [value(c).to(self.device) for c in self._channels for _ in c.phasors]:
            return torch.stack(torch.broadcast_tensors(*values), -1)
        return torch.zeros(0, dtype=torch.float64, device=self.device)

    @property
    def operators(self) -> Complex[Tensor, "channel d d"]:
        """C with its phase, at time 0. A heterodyne channel counts as two."""
        return self._stack([c.phased_operator() * z for c in self._channels for z in c.phasors])

    @property
    def rates(self) -> Float[Tensor, "*batch channel"]:
        """γ at time 0, with a leading axis if it varies by trajectory."""
        return self._per_channel(lambda channel: channel.rate / len(channel.phasors))

    @property
    def efficiencies(self) -> Float[Tensor, "*batch channel"]:
        """η, with a leading axis if it varies by trajectory."""
        return self._per_channel(lambda channel: channel.efficiency)

    @property
    def dark_rates(self) -> Float[Tensor, "*batch channel"]:
        return self._per_channel(lambda channel: channel.dark_rate)

    @property
    def channels_vary(self) -> bool:
        """Whether a channel's operator, phase or rate depends on time."""
        return any(channel.varies for channel in self._channels)

    @property
    def operators_vary(self) -> bool:
        """Whether a channel's operator or phase depends on time, and not only its rate."""
        return any(channel.operator_varies for channel in self._channels)

    @property
    def channel_terms(self) -> Complex[Tensor, "n d d"]:
        """Operators that span every channel's C(t)."""
        terms = [channel.terms for channel in self._channels]
        return self._stack([operator for t in terms for operator in (t.constant, *t.operators)])

    def rates_at(self, times: Sequence[float]) -> Float[Tensor, "#batch time channel"]:
        """γ(t), for each trajectory or for all."""
        if not self._channels:
            return torch.zeros(1, len(times), 0, dtype=torch.float64, device=self.device)
        return self._per_channel(lambda channel: channel.rate_at(times) / len(channel.phasors))

    def channels_at(
        self, times: Sequence[float]
    ) -> tuple[Complex[Tensor, "time channel d d"], Float[Tensor, "#batch time channel"]]:
        """`operators` and `rates` at the given times. Sparse operators stay sparse."""
        if self.operators_vary:
            series = [(channel.operator_at(times), channel.phasors) for channel in self._channels]
            columns = [values * z for values, phasors in series for z in phasors]
            sparse = all(column.is_sparse for column in columns)
            operators = torch.stack([c if sparse else c.to_dense() for c in columns], 1)
        elif (constant := self.operators).is_sparse:
            operators = torch.stack([constant] * len(times))
        else:
            operators = constant.expand(len(times), -1, -1, -1)
        return operators.coalesce() if operators.is_sparse else operators, self.rates_at(times)

    def require_constant_channels(self, user: str) -> None:
        """Refuse, in the name of `user`, channels that depend on time."""
        if self.channels_vary:
            raise InputError(
                f"{user} needs constant channels, but a rate, phase or operator of this system "
                "depends on time; make it constant, or use simulate or replay"
            )

    @property
    def monitored(self) -> list[int]:
        """The indices of the channels that emit a record, those with η > 0."""
        emits = [bool((c.efficiency > 0).any()) for c in self._channels for _ in c.phasors]
        return [index for index, emitting in enumerate(emits) if emitting]

    @property
    def keeps_purity(self) -> bool:
        """Whether a ket stays a ket: every η is 1, and no click or outcome can be false."""
        efficiencies, dark = self.efficiencies, self.dark_rates
        confused = any(getattr(step, "confusion", None) is not None for step in self.operations)
        exact = bool((efficiencies == 1).all() and (dark == 0).all()) and not confused
        return exact and not (efficiencies.requires_grad or dark.requires_grad)

    def perfectly_detected(self) -> Self:
        other = shallow_copy(self)
        other.channels = nn.ModuleList(c.perfectly_detected() for c in self._channels)
        return other

    def transformed(
        self,
        change: Callable[[Tensor], Tensor] = lambda operator: operator,
        efficiency: float | None = None,
    ) -> Self:
        """A copy with the linear map `change` applied to every operator, and perhaps another η."""
        other, terms = (
            shallow_copy(self),
            self._hamiltonian.terms.transformed(change, "hamiltonian"),
        )
        other._hamiltonian, other.dimension = Hamiltonian(terms), terms.dimension
        other.dims = self.dims if other.dimension == self.dimension else None
        other.channels = nn.ModuleList(c.transformed(change, efficiency) for c in self._channels)
        unread = efficiency == 0
        other._operations = nn.ModuleList(
            s.transformed(change, unread) if isinstance(s, Operation) else s for s in self.cycle
        )
        other._hold_controls([change(held()) for held in self._controls])
        other.ensemble = other._ensemble_size()
        return other


def require_system(system: System) -> None:
    if not isinstance(system, System):
        raise InputError(
            f"system is a {type(system).__name__}; pass dbctrl.System(hamiltonian, channels)"
        )
