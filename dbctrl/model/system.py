"""The one definition of a monitored system, which every solver reads."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dbctrl.errors import InputError
from dbctrl.model.convert import as_list, as_operator, hermitian_part

DENSE_LIMIT = 256  # above this dimension, operators that need no gradient are stored sparsely


class _Held(nn.Module):
    """A checked value. A tensor that needs gradients is kept itself, so optimisers reach it."""

    value: Tensor

    def __init__(self, given: Any, checked: Tensor) -> None:
        super().__init__()
        self.dtype = checked.dtype
        if isinstance(given, nn.Parameter):
            self.value = given
        else:
            live = isinstance(given, Tensor) and given.requires_grad
            self.register_buffer("value", given if live else checked.clone())

    def forward(self) -> Tensor:
        return self.value.to(self.dtype)


def _operator(given: Any, name: str, dimension: int | None, hermitian: bool) -> _Held:
    matrix = as_operator(given, name, dimension, hermitian, keep_sparse=True)
    sparse = len(matrix) > DENSE_LIMIT and not matrix.requires_grad
    return _Held(given, matrix.to_sparse() if sparse else matrix.to_dense())


def _numbers(given: Any, name: str, low: float, high: float, remedy: str) -> _Held:
    try:
        values = given if isinstance(given, Tensor) else torch.tensor(np.array(given, order="C"))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}={given!r} is no number; use {remedy}") from error
    if values.is_complex() or values.ndim > 1 or values.numel() == 0:
        raise InputError(f"{name}={given!r} must be one real number, or one for each trajectory")
    values = values.to(torch.float64)
    wrong = values.detach()[~((values >= low) & (values <= high) & values.isfinite())]
    if len(wrong):
        raise InputError(f"{name}={float(wrong[0]):g} is out of range; use {remedy}")
    return _Held(given, values)


class Channel(nn.Module):
    """A coupling C to the environment, of which a share η is measured.

    It adds γ 𝓓[C]ρ to the master equation, and for η > 0 emits the record
    dy = 2√η γ⟨A⟩ dt + dW, with A = (C + C†)/2 and dW² = γ dt.

    Args:
        operator: C, [d, d].
        rate: γ ≥ 0: a number, a tensor that may need gradients, or one value a trajectory.
        efficiency: η in [0, 1], given likewise. 0 is an unmonitored channel, such as T₁ decay.
        phase: the homodyne phase φ; the channel's operator becomes exp(−iφ) C.
        heterodyne: measure both quadratures: two records, at φ and φ + π/2, each at rate γ/2.
    """

    def __init__(
        self,
        operator: Any,
        rate: Any = 1.0,
        efficiency: Any = 1.0,
        phase: Any = 0.0,
        heterodyne: bool = False,
    ) -> None:
        super().__init__()
        self._operator = _operator(operator, "the channel's operator", None, hermitian=False)
        self._rate = _numbers(rate, "rate", 0, math.inf, "a rate of at least 0")
        self._efficiency = _numbers(efficiency, "efficiency", 0, 1, "a value from 0 to 1")
        self._phase = _numbers(phase, "phase", -math.inf, math.inf, "an angle in radians")
        if self.phase.ndim:
            raise InputError("phase has one value a trajectory; pass a single angle")
        self.heterodyne = bool(heterodyne)

    @property
    def operator(self) -> Tensor:
        return self._operator.forward()

    @property
    def rate(self) -> Tensor:
        return self._rate.forward()

    @property
    def efficiency(self) -> Tensor:
        return self._efficiency.forward()

    @property
    def phase(self) -> Tensor:
        return self._phase.forward()

    def _quadratures(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """(C, γ, η) of each homodyne channel that this one stands for."""
        operator = self.operator * torch.exp(-1j * self.phase)
        if self.heterodyne:
            return [(operator * turn, self.rate / 2, self.efficiency) for turn in (1, -1j)]
        return [(operator, self.rate, self.efficiency)]


class System(nn.Module):
    """A Hamiltonian H₀, the channels that act on it, and the operators that feedback may drive.

        dρ = −i[H₀ + Σ u_j G_j, ρ] dt + Σ γ 𝓓[C]ρ dt + Σ √η (Cρ + ρC† − 2⟨A⟩ρ) dW

    Operators are torch tensors, NumPy or SciPy arrays, or QuTiP objects. Any of its numbers may
    need gradients.

    Args:
        hamiltonian: H₀, or a list `[H0, (H1, f), ...]` for H₀ + f(t) H₁ + …. In place of a real
            function f, a term may have a number, or one number for each trajectory.
        channels: the `Channel`s.
        controls: the Hermitian operators G_j.

    Example:
        >>> X, Z = dbctrl.pauli("X"), dbctrl.pauli("Z")
        >>> system = dbctrl.System([Z, (X, math.cos)], [dbctrl.Channel(Z, rate=0.5)], controls=[X])
    """

    def __init__(
        self, hamiltonian: Any, channels: Sequence[Channel] = (), controls: Any = ()
    ) -> None:
        super().__init__()
        constant, driven = _split_terms(hamiltonian)
        given = constant + [operator for operator, _ in driven]
        self.dimension = d = len(as_operator(given[0], "hamiltonian", keep_sparse=True))
        held = [_operator(operator, "hamiltonian", d, hermitian=True) for operator in given]
        self._constant = nn.ModuleList(held[: len(constant)])
        self._drives = nn.ModuleList(held[len(constant) :])
        self._coefficients: list[Callable[[float], Any] | _Held] = [
            f if callable(f) else _numbers(f, "a coefficient", -math.inf, math.inf, "a real number")
            for _, f in driven
        ]
        self._coefficient_modules = nn.ModuleList(
            f for f in self._coefficients if isinstance(f, nn.Module)
        )
        channels = [channels] if isinstance(channels, Channel) else list(channels)
        for index, channel in enumerate(channels):
            if not isinstance(channel, Channel):
                raise InputError(
                    f"channels[{index}] is a {type(channel).__name__}; "
                    "wrap it as dbctrl.Channel(operator, rate=..., efficiency=...)"
                )
            as_operator(channel.operator, f"channels[{index}]", d, keep_sparse=True)
        self.channels = nn.ModuleList(channels)
        self._controls = nn.ModuleList(
            _operator(operator, f"controls[{index}]", d, hermitian=True)
            for index, operator in enumerate(as_list(controls))
        )
        self.ensemble = self._ensemble_size(channels)
        self.drive_coefficients([0.0])

    def _ensemble_size(self, channels: Sequence[Channel]) -> int | None:
        """How many trajectories have numbers of their own, if any do."""
        values = [f.forward() for f in self._coefficients if isinstance(f, _Held)]
        values += [value for channel in channels for value in (channel.rate, channel.efficiency)]
        sizes = sorted({len(value) for value in values if value.ndim})
        if len(sizes) > 1:
            raise InputError(
                f"the system has per-trajectory values of lengths {sizes}; give them one length"
            )
        return sizes[0] if sizes else None

    @property
    def device(self) -> torch.device:
        return [*self._constant, *self._drives][0]().device

    def _stack(self, operators: list[Tensor]) -> Tensor:
        d = self.dimension
        if not operators:
            return torch.zeros(0, d, d, dtype=torch.complex128, device=self.device)
        if all(operator.is_sparse for operator in operators):
            return torch.stack(operators).coalesce()
        return torch.stack([operator.to_dense() for operator in operators])

    @property
    def hamiltonian(self) -> Tensor:
        """The constant part of H₀, [d, d]."""
        terms = [held() for held in self._constant] or [self._drives[0]() * 0]
        return hermitian_part(sum(terms[1:], terms[0]))

    @property
    def drives(self) -> Tensor:
        """The operators of the terms of H₀ that have a coefficient, [drive, d, d]."""
        return hermitian_part(self._stack([held() for held in self._drives]))

    @property
    def time_dependent(self) -> bool:
        return not all(isinstance(f, _Held) for f in self._coefficients)

    def drive_coefficients(self, times: Sequence[float]) -> Tensor:
        """The coefficients of `drives`, [trajectory or 1, time, drive]."""
        columns = [
            f.forward().reshape(-1, 1).expand(-1, len(times))
            if isinstance(f, _Held)
            else _sampled(f, times).to(self.device)[None]
            for f in self._coefficients
        ]
        if not columns:
            return torch.zeros(1, len(times), 0, dtype=torch.float64, device=self.device)
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    def hamiltonian_at(self, time: float | Tensor) -> Tensor:
        """H₀(t), dense: [d, d], or [trajectory, d, d] if a coefficient varies by trajectory."""
        if not self._coefficients:
            return self.hamiltonian.to_dense()
        weights = self.drive_coefficients([float(time)])[:, 0].to(torch.complex128)
        driven = torch.einsum("bn,nij->bij", weights, self.drives.to_dense()).squeeze(0)
        return self.hamiltonian.to_dense() + driven

    @property
    def controls(self) -> Tensor:
        """G_j, [control, d, d]."""
        return hermitian_part(self._stack([held() for held in self._controls]))

    def _column(self, index: int) -> list[Tensor]:
        channels = [channel for channel in self.channels if isinstance(channel, Channel)]
        return [row[index] for channel in channels for row in channel._quadratures()]

    def _per_channel(self, index: int) -> Tensor:
        if values := self._column(index):
            return torch.stack([v.to(self.device) for v in torch.broadcast_tensors(*values)], -1)
        return torch.zeros(0, dtype=torch.float64, device=self.device)

    @property
    def operators(self) -> Tensor:
        """C with its phase, [channel, d, d]. A heterodyne channel counts as two."""
        return self._stack(self._column(0))

    @property
    def rates(self) -> Tensor:
        """γ, [channel] or [trajectory, channel]."""
        return self._per_channel(1)

    @property
    def efficiencies(self) -> Tensor:
        """η, [channel] or [trajectory, channel]."""
        return self._per_channel(2)

    @property
    def monitored(self) -> list[int]:
        """The indices of the channels that emit a record, those with η > 0."""
        return [index for index, eta in enumerate(self._column(2)) if bool((eta > 0).any())]

    @property
    def keeps_purity(self) -> bool:
        """Whether a ket stays a ket: every η is 1, and none needs a gradient."""
        return bool((self.efficiencies == 1).all()) and not self.efficiencies.requires_grad

    def transformed(
        self,
        change: Callable[[Tensor], Tensor] = lambda operator: operator,
        efficiency: float | None = None,
    ) -> "System":
        """A copy with `change` applied to every operator, and perhaps another η throughout."""
        coefficients = [f.forward() if isinstance(f, _Held) else f for f in self._coefficients]
        driven = [(change(held()), f) for held, f in zip(self._drives, coefficients, strict=True)]
        channels = [
            Channel(change(operator), rate, eta if efficiency is None else efficiency)
            for operator, rate, eta in zip(*map(self._column, range(3)), strict=True)
        ]
        controls = [change(held()) for held in self._controls]
        return System([change(self.hamiltonian), *driven], channels, controls)


def require_system(system: Any) -> None:
    if not isinstance(system, System):
        raise InputError(
            f"system is a {type(system).__name__}; pass dbctrl.System(hamiltonian, channels)"
        )


def _split_terms(hamiltonian: Any) -> tuple[list[Any], list[tuple[Any, Any]]]:
    """The constant operators and the (operator, coefficient) pairs of a QuTiP-style list."""

    def is_matrix(item: Any) -> bool:
        return len(getattr(item, "shape", ())) == 2

    def is_pair(item: Any) -> bool:
        return isinstance(item, list | tuple) and len(item) == 2 and is_matrix(item[0])

    listed = isinstance(hamiltonian, list | tuple)
    if not listed or not any(is_matrix(item) or is_pair(item) for item in hamiltonian):
        return [hamiltonian], []
    driven = [(item[0], item[1]) for item in hamiltonian if is_pair(item)]
    return [item for item in hamiltonian if not is_pair(item)], driven


def _sampled(function: Callable[[float], Any], times: Sequence[float]) -> Tensor:
    try:
        values = [function(time) for time in times]
    except TypeError:  # torch.cos and modules take tensors only
        try:
            values = [function(t) for t in torch.tensor(times, dtype=torch.float64)]
        except TypeError as error:
            raise InputError(
                f"a coefficient of the hamiltonian fails on a time ({error}); pass a function of "
                "t alone, such as lambda t: f(t, args)"
            ) from error
    if any(isinstance(value, Tensor) for value in values):
        column = torch.stack([torch.as_tensor(value).reshape(()) for value in values])
    else:
        column = torch.from_numpy(np.array(values, dtype=np.complex128).reshape(len(times)))
    column = column.to(torch.complex128)
    wrong = ~column.isfinite() | (column.imag.abs() > 1e-12 * column.real.abs().clamp(min=1))
    if wrong.any():
        index = int(wrong.nonzero()[0])
        raise InputError(
            f"a coefficient of the hamiltonian is {complex(column.detach()[index]):g} at "
            f"t={times[index]:g}; use finite real functions, each with a Hermitian operator"
        )
    return column.real
