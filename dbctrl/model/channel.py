"""A coupling to the environment, and the share of it that a detector sees."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from dbctrl.errors import InputError
from dbctrl.model.coefficients import Coefficient, Constant, as_coefficient
from dbctrl.model.control import Control
from dbctrl.model.dims import Dims
from dbctrl.model.eager import eager
from dbctrl.model.held import Held, as_numbers, held_numbers
from dbctrl.model.terms import Terms, shallow_copy
from dbctrl.model.types import Args, ArrayLike, CoefficientLike, OperatorLike

_RATE, _ANGLE = "a rate of at least 0", "an angle in radians"
Part = Control | ArrayLike
_UNDERSHOOT = 1e-3  # of the peak: a spline of the user's may take a rate this far below 0


class Channel(nn.Module):
    """A jump operator C, of whose output a share η is measured.

    It adds γ 𝓓[C]ρ to the master equation, and for η > 0 emits the record
    dy = 2√η γ⟨A⟩ dt + dW, with A = (C + C†)/2 and dW² = γ dt. A counted channel
    instead emits clicks, at the rate ηγ⟨C†C⟩ + r, and its sample is their number in the period.

    Args:
        operator: C, [d, d], or C(t) in any form that `System` takes for its Hamiltonian.
        rate: γ ≥ 0: a number, a tensor that may need gradients, one value a trajectory, or γ(t)
            as a function or a string.
        efficiency: η in [0, 1], constant in time. 0 is an unmonitored channel, such as T₁ decay.
        phase: the homodyne phase φ or φ(t); the channel's operator becomes exp(−iφ) C.
        heterodyne: measure both quadratures: two records, at φ and φ + π/2, each at rate γ/2.
        counting: count photons, in place of homodyne detection.
        dark_rate: r, the rate of false clicks, given like η.
        displacement: a local oscillator u, which makes the operator exp(−iφ) C + u and leaves the
            mean evolution as it was: a number, or its real part, or both parts as a pair.
        args: the values that this channel's strings and functions name, as in QuTiP.
        tlist: the times of this channel's arrays, which makes them pulses, as in QuTiP.

    The rate, the phase and each part of the displacement may be a `Control`.

    Example:
        >>> decay = dbctrl.Channel(dbctrl.annihilation(2), rate="k * t", args={"k": 2.0})
        >>> decay.rate_at([0.5, 1.0]).tolist()
        [[1.0, 2.0]]
    """

    @eager
    def __init__(
        self,
        operator: OperatorLike,
        rate: CoefficientLike | Control = 1.0,
        efficiency: ArrayLike = 1.0,
        phase: CoefficientLike | Control = 0.0,
        heterodyne: bool = False,
        *,
        counting: bool = False,
        dark_rate: ArrayLike = 0.0,
        displacement: Part | tuple[Part, Part] | None = None,
        args: Args = None,
        tlist: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        self.terms = Terms(operator, "the channel's operator", args, tlist)
        if any(coefficient.ensemble for coefficient in self.terms.coefficients):
            raise InputError(
                "the channel's operator has an array as a coefficient; pass its times as tlist=, "
                "or give one value for each trajectory as the rate"
            )
        self.rate_control = rate if isinstance(rate, Control) else None
        self.phase_control = phase if isinstance(phase, Control) else None
        if isinstance(rate, Control):
            if rate.range is None or rate.range[0] <= 0:
                raise InputError(
                    f"the control {rate.name!r} sets a rate, but has range={rate.range}; give it "
                    f"one above 0, as in Control({rate.name!r}, range=(0.1, 2))"
                )
            rate = rate.idle
        phase = 0.0 if isinstance(phase, Control) else phase
        self._rate = _real_coefficient(rate, "rate", 0, _RATE, args, tlist)
        self._efficiency = held_numbers(efficiency, "efficiency", 0, 1, "a value from 0 to 1")
        self._phase = _real_coefficient(phase, "phase", -math.inf, _ANGLE, args, tlist)
        if self._phase.ensemble:
            raise InputError("phase has one value a trajectory; pass a single angle")
        self.heterodyne, self.counting = bool(heterodyne), bool(counting)
        self._dark_rate = held_numbers(dark_rate, "dark_rate", 0, math.inf, _RATE)
        if self.counting and self.heterodyne:
            raise InputError("the channel is both counting and heterodyne; choose one")
        if not self.counting and self.dark_rate.any():
            raise InputError(
                f"dark_rate={dark_rate} needs clicks; pass counting=True, or no dark_rate"
            )
        self._displacement = _displacement(displacement)
        self._offsets = nn.ModuleList(u for u in self._displacement if isinstance(u, Held))

    @property
    def dark_rate(self) -> Float[Tensor, "*batch"]:
        return self._dark_rate.forward()

    @property
    def displacement(self) -> tuple[Control | Tensor | None, ...]:
        """Its real and its imaginary part."""
        return tuple(u() if isinstance(u, Held) else u for u in self._displacement)

    @property
    def displaced(self) -> bool:
        return any(part is not None for part in self._displacement)

    @property
    def controls(self) -> list[tuple[str, Control]]:
        """The controls that it reads, each with the place where it acts."""
        places = ("rate", "phase", "displacement", "displacement")
        parts = zip(
            places, (self.rate_control, self.phase_control, *self._displacement), strict=True
        )
        return [(place, part) for place, part in parts if isinstance(part, Control)]

    def typical_rate(self) -> float:
        """γ, or the middle of its control's range."""
        if self.rate_control and self.rate_control.range:
            return sum(self.rate_control.range) / 2
        return float(self.rate.detach().mean())

    @property
    def dims(self) -> Dims | None:
        return self.terms.dims

    @property
    def operator_varies(self) -> bool:
        return self.terms.varies or self._phase.varies

    @property
    def varies(self) -> bool:
        """Whether C, γ or φ depends on time. The properties then give their values at time 0."""
        return self.operator_varies or self._rate.varies

    @property
    def operator(self) -> Complex[Tensor, "d d"]:
        if not self.terms.coefficients:
            return self.terms.constant
        return _initial(self.terms.at, self.terms.constant)

    @property
    def rate(self) -> Float[Tensor, "*batch"]:
        if isinstance(self._rate, Constant):
            return self._rate.values.forward()
        shape = [self._rate.ensemble] if self._rate.ensemble else []
        ones = torch.ones(shape, dtype=torch.float64)
        return _initial(lambda times: self.rate_at(times).T, ones).reshape(shape)

    @property
    def efficiency(self) -> Float[Tensor, "*batch"]:
        return self._efficiency.forward()

    @property
    def phase(self) -> Float[Tensor, ""]:
        if isinstance(self._phase, Constant):
            return self._phase.values.forward()
        return _initial(self._phase_at, torch.zeros((), dtype=torch.float64))

    def rate_at(self, times: Sequence[float]) -> Float[Tensor, "#batch time"]:
        """γ(t)."""
        return _real_values(self._rate, times, "rate", 0, _RATE)

    def _phase_at(self, times: Sequence[float]) -> Float[Tensor, " time"]:
        return _real_values(self._phase, times, "phase", -math.inf, _ANGLE)[0]

    @property
    def phasors(self) -> tuple[complex, ...]:
        """The factor on C of each homodyne channel that this one stands for. They share γ."""
        return (1, -1j) if self.heterodyne else (1,)

    def phased_operator(self) -> Complex[Tensor, "d d"]:
        """exp(−iφ) C."""
        return self.operator * torch.exp(-1j * self.phase)

    def operator_at(self, times: Sequence[float]) -> Complex[Tensor, "time d d"]:
        """exp(−iφ(t)) C(t)."""
        operators = self.terms.at(times)
        factors = torch.exp(-1j * self._phase_at(times)).to(operators.device)
        return operators * factors[:, None, None]

    def factors_at(self, times: Sequence[float]) -> Complex[Tensor, "time term"]:
        """What multiplies each of `terms`, the constant one first, in `operator_at`."""
        weights = nn.functional.pad(self.terms.weights(times)[0], (1, 0), value=1.0)
        return weights * torch.exp(-1j * self._phase_at(times)).to(weights.device)[:, None]

    def member(self, index: int) -> Self:
        """A copy with the numbers of one trajectory."""
        other = shallow_copy(self)
        other._rate = self._rate.member(index)
        other._efficiency = self._efficiency.member(index)
        other._dark_rate = self._dark_rate.member(index)
        return other

    def perfectly_detected(self) -> Self:
        """A copy with η = 1 and no dark counts. What nobody counted is measured by homodyne."""
        other = shallow_copy(self)
        other.counting = self.counting and bool((self.efficiency > 0).any())
        other._efficiency, other._dark_rate = (Held(x, torch.tensor(x).double()) for x in (1, 0))
        return other

    def with_args(self, args: Args) -> Self:
        """As QuTiP's solvers hand their `args` to the jump operators too."""
        if not (args and self.varies):
            return self
        other = shallow_copy(self)
        other.terms = self.terms.with_coefficients(lambda c: c.with_args(args))
        other._rate, other._phase = self._rate.with_args(args), self._phase.with_args(args)
        return other

    @property
    def rate_and_phase(self) -> tuple[Coefficient, Coefficient]:
        return self._rate, self._phase

    def transformed(self, change: Callable[[Tensor], Tensor], efficiency: float | None) -> Self:
        """A copy with `change` applied to each operator, and perhaps another η."""
        other = shallow_copy(self)
        other.terms = self.terms.transformed(change, "the channel's operator")
        if efficiency is not None:
            other._efficiency = held_numbers(efficiency, "efficiency", 0, 1, "a value from 0 to 1")
        return other


def _displacement(given: Part | tuple[Part, Part] | None) -> list[Control | Held | None]:
    remedy = "a number, a Control, or a pair of them for the real and imaginary parts"
    parts: list[Part | None] = list(given) if isinstance(given, tuple | list) else [given, None]
    if len(parts) != 2:
        raise InputError(f"displacement has {len(parts)} parts; use {remedy}")
    if parts[1] is None and not isinstance(parts[0], Control | None):
        value = as_numbers(parts[0], "displacement", remedy)
        parts = [value.real, value.imag] if value.is_complex() else parts
    held = [
        u
        if u is None or isinstance(u, Control)
        else held_numbers(u, "displacement", -math.inf, math.inf, remedy)
        for u in parts
    ]
    if any(isinstance(u, Held) and u().ndim for u in held):
        raise InputError(f"displacement has one value a trajectory; use {remedy}")
    return held


def _initial(values_at: Callable[[Sequence[float]], Tensor], stand_in: Tensor) -> Tensor:
    """The value at time 0, where a function need not be defined if the run starts elsewhere."""
    try:
        return values_at([0.0])[0]
    except (ValueError, ArithmeticError, LookupError):
        return stand_in


def _real_coefficient(
    given: CoefficientLike, name: str, low: float, remedy: str, args: Args, tlist: ArrayLike | None
) -> Coefficient:
    if isinstance(given, str) or callable(given):
        return as_coefficient(given, name, args)
    held = held_numbers(given, name, low, math.inf, remedy)
    if tlist is None or not held().ndim:
        return Constant(held)
    return as_coefficient(given, name, tlist=tlist)


def _real_values(
    coefficient: Coefficient, times: Sequence[float], name: str, low: float, remedy: str
) -> Float[Tensor, "#batch time"]:
    values = coefficient.at(times)[..., 0]
    if not coefficient.varies:
        return values.real
    checked = values.detach()
    slack = _UNDERSHOOT * checked.abs().max()
    wrong = (checked.imag.abs() > slack * _UNDERSHOOT) | (checked.real < low - slack)
    if wrong.any() and not coefficient.interpolates:
        trajectory, index = wrong.nonzero()[0].tolist()
        value = complex(checked[trajectory, index])
        raise InputError(
            f"{name}={value if value.imag else value.real:g} at t={times[index]:g} is out of "
            f"range; use {remedy}"
        )
    return values.real.clamp(min=low)
