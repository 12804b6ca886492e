"""A coupling to the environment, and the share of it that a detector sees."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from dbctrl.errors import InputError
from dbctrl.model.coefficients import Coefficient, Constant, as_coefficient
from dbctrl.model.dims import Dims
from dbctrl.model.eager import eager
from dbctrl.model.held import held_numbers
from dbctrl.model.terms import Terms, shallow_copy
from dbctrl.model.types import Args, ArrayLike, CoefficientLike, OperatorLike

_RATE, _ANGLE = "a rate of at least 0", "an angle in radians"
_UNDERSHOOT = 1e-3  # of the peak: a spline of the user's may take a rate this far below 0


class Channel(nn.Module):
    """A jump operator C, of whose output a share η is measured.

    It adds γ 𝓓[C]ρ to the master equation, and for η > 0 emits the record
    dy = 2√η γ⟨A⟩ dt + dW, with A = (C + C†)/2 and dW² = γ dt.

    Args:
        operator: C, [d, d], or C(t) in any form that `System` takes for its Hamiltonian.
        rate: γ ≥ 0: a number, a tensor that may need gradients, one value a trajectory, or γ(t)
            as a function or a string.
        efficiency: η in [0, 1], constant in time. 0 is an unmonitored channel, such as T₁ decay.
        phase: the homodyne phase φ or φ(t); the channel's operator becomes exp(−iφ) C.
        heterodyne: measure both quadratures: two records, at φ and φ + π/2, each at rate γ/2.
        args: the values that this channel's strings and functions name, as in QuTiP.
        tlist: the times of this channel's arrays, which makes them pulses, as in QuTiP.

    Example:
        >>> decay = dbctrl.Channel(dbctrl.annihilation(2), rate="k * t", args={"k": 2.0})
        >>> decay.rate_at([0.5, 1.0]).tolist()
        [[1.0, 2.0]]
    """

    @eager
    def __init__(
        self,
        operator: OperatorLike,
        rate: CoefficientLike = 1.0,
        efficiency: ArrayLike = 1.0,
        phase: CoefficientLike = 0.0,
        heterodyne: bool = False,
        *,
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
        self._rate = _real_coefficient(rate, "rate", 0, _RATE, args, tlist)
        self._efficiency = held_numbers(efficiency, "efficiency", 0, 1, "a value from 0 to 1")
        self._phase = _real_coefficient(phase, "phase", -math.inf, _ANGLE, args, tlist)
        if self._phase.ensemble:
            raise InputError("phase has one value a trajectory; pass a single angle")
        self.heterodyne = bool(heterodyne)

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

    def transformed(self, change: Callable[[Tensor], Tensor], efficiency: float | None) -> Self:
        """A copy with `change` applied to each operator, and perhaps another η."""
        other = shallow_copy(self)
        other.terms = self.terms.transformed(change, "the channel's operator")
        if efficiency is not None:
            other._efficiency = held_numbers(efficiency, "efficiency", 0, 1, "a value from 0 to 1")
        return other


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
