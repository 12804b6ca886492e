"""What a real detector stores: the increments, mixed, smoothed, scaled and shifted."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.model.types import RealLike

MAX_ORDER = 64
_KEYS = ("gain", "offset", "memory", "period", "initial")
_SINGULAR = 1e-10  # the least ratio of singular values, once each row of the gain has length 1


@dataclass(frozen=True, eq=False)
class Detector:
    """A linear detector with memory, which stores x_k for the increments y_k:

        x_k − offset = Σ_j memory_j (x_(k−j) − offset) + gain y_k,   j = 1 … order

    Solving for y_k whitens a stored record, exactly and causally. Between calls the past is kept
    as z = gain⁻¹(x − offset), newest first, so zeros stand for a detector at rest, and single
    precision loses nothing to the offset. A column of counts or outcomes has a gain of 1 alone.

    Attributes:
        gain: [channel, channel], invertible; off the diagonal it is the cross-talk.
        offset: [channel], what is stored while y = 0.
        memory: [order, channel, channel].
        period: the Δ at which these numbers hold, if it is known.
        initial: [channel], what it stores just before every record, if that is known. If not, a
            record's first `order` samples only fill the memory.

    Example:
        >>> detector = dbctrl.Detector.from_plain({"gain": -2, "offset": 5, "memory": [0.5]}, 1)
        >>> stored, _ = detector.store(torch.tensor([[[1.0], [0.0]]]))
        >>> stored.flatten().tolist()
        [3.0, 4.0]
        >>> detector.whiten(stored)[0].flatten().tolist()
        [1.0, 0.0]
    """

    gain: Float[Tensor, "channel channel"]
    offset: Float[Tensor, " channel"]
    memory: Float[Tensor, "order channel channel"]
    period: float | None = None
    initial: Float[Tensor, " channel"] | None = None

    @property
    def channels(self) -> int:
        return len(self.offset)

    @property
    def order(self) -> int:
        return len(self.memory)

    @property
    def memory_size(self) -> int:
        """The numbers kept between calls, for each trajectory."""
        return self.order * self.channels

    @property
    def inverse_gain(self) -> Float[Tensor, "channel channel"]:
        rows = self.gain.detach().norm(dim=1)  # channels may be stored in very different units
        inverse: Tensor = torch.linalg.inv(self.gain / rows[:, None]) / rows
        return inverse

    @property
    def taps(self) -> Float[Tensor, "order channel channel"]:
        """b_j = gain⁻¹ memory_j gain, with which y_k = z_k − Σ_j b_j z_(k−j)."""
        return self.inverse_gain @ self.memory @ self.gain

    def whiten(
        self,
        stored: Float[Tensor, "batch period channel"],
        past: Float[Tensor, "batch size"] | None = None,
    ) -> tuple[Float[Tensor, "batch period channel"], Float[Tensor, "batch size"]]:
        """The increments behind stored samples, and the next `past`, both in float64."""
        z = (stored.double() - self.offset.to(stored.device)) @ self.inverse_gain.T.to(
            stored.device
        )
        history, periods = torch.cat([self._unpacked(past, z), z], 1), z.shape[1]
        for lag, tap in enumerate(self.taps.to(z), 1):
            z = z - history[:, self.order - lag : self.order - lag + periods] @ tap.T
        return z, history[:, periods:].flip(1).flatten(1)

    def store(
        self,
        increments: Float[Tensor, "batch period channel"],
        past: Float[Tensor, "batch size"] | None = None,
    ) -> tuple[Float[Tensor, "batch period channel"], Float[Tensor, "batch size"]]:
        """What the detector stores of increments, and the next `past`, both in float64."""
        z = increments.double()
        past = self._unpacked(past, z).flip(1).flatten(1)
        if self.order and z.shape[1]:
            taps, smoothed = self.taps.to(z).mT.flatten(0, 1), []
            for increment in z.unbind(1):
                smoothed.append(increment + past @ taps)
                past = torch.cat([smoothed[-1], past[:, : -self.channels]], 1)
            z = torch.stack(smoothed, 1)
        return z @ self.gain.T.to(z) + self.offset.to(z), past

    def initial_past(self, batch: int) -> Float[Tensor, "batch size"]:
        """The past with which measured records begin: `initial`, or else rest."""
        shift = self.offset * 0 if self.initial is None else self.initial - self.offset
        return (self.inverse_gain @ shift).repeat(batch, self.order)

    def _unpacked(self, past: Tensor | None, like: Tensor) -> Float[Tensor, "batch order channel"]:
        """Oldest first."""
        shape = (len(like), self.order, self.channels)
        return like.new_zeros(shape) if past is None else past.to(like).reshape(shape).flip(1)

    def same_as(self, other: "Detector") -> bool:
        pairs = ((self.gain, other.gain), (self.offset, other.offset), (self.memory, other.memory))
        return all(torch.equal(ours, theirs) for ours, theirs in pairs)

    def to_plain(self) -> dict[str, Any]:
        """Lists of numbers, as a task file holds them."""
        plain = {key: getattr(self, key).tolist() for key in ("gain", "offset", "memory")}
        initial = None if self.initial is None else self.initial.tolist()
        known = {"period": self.period, "initial": initial}
        return plain | {key: value for key, value in known.items() if value is not None}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any], channels: int) -> "Detector":
        """The checked detector of `channels` record columns. Every key may be left out.

        The gain, and each entry of the list `memory`, is a matrix, its diagonal or one number.
        """
        if not isinstance(plain, Mapping) or set(plain) - set(_KEYS):
            found = list(plain) if isinstance(plain, Mapping) else plain
            raise InputError(
                f"detector holds {found!r}; give a mapping with the keys {', '.join(_KEYS)}, "
                "such as {gain: -0.2, offset: 0.01, memory: [0.6]}"
            )
        given = {key: value for key, value in plain.items() if value is not None}
        gain = _matrix(given.get("gain", 1.0), "gain", channels)
        lengths = gain.norm(dim=1, keepdim=True)
        if not lengths.all() or 1 / torch.linalg.cond(gain / lengths) < _SINGULAR:
            raise InputError(
                f"detector.gain={gain.tolist()} cannot be inverted; give every channel a gain of "
                "its own, away from 0"
            )
        offset = _vector(given.get("offset", 0.0), "offset", channels)
        lags = given.get("memory", [])
        if not isinstance(lags, list | tuple) and getattr(lags, "ndim", 0) == 0:
            lags = [lags]
        if len(lags) > MAX_ORDER:
            raise InputError(f"detector.memory has {len(lags)} entries; give at most {MAX_ORDER}")
        memory = gain.new_zeros(len(lags), channels, channels)
        for place, lag in enumerate(lags):
            memory[place] = _matrix(lag, f"memory[{place}]", channels)
        period = float(_numbers(given["period"], "period", [()])) if "period" in given else None
        if period is not None and period <= 0:
            raise InputError(f"detector.period={period:g} is not allowed; give a positive number")
        initial = _vector(given["initial"], "initial", channels) if "initial" in given else None
        return cls(gain, offset, memory, period, initial)

    def require_period(self, period: float, name: str) -> None:
        """The gain and the memory are those of one sampling period."""
        if self.period is not None and not math.isclose(period, self.period, rel_tol=1e-3):
            raise InputError(
                f"{name}={period:g}, but the detector was measured at a period of "
                f"{self.period:g}; use that period, fit the detector to records taken at the new "
                "one, or remove it with detector=null"
            )


def _numbers(given: RealLike, name: str, shapes: list[tuple[int, ...]]) -> Tensor:
    try:
        values = np.asarray(given.tolist() if isinstance(given, Tensor) else given, np.float64)
    except (TypeError, ValueError, OverflowError):
        values = np.array(math.nan)
    if values.shape not in shapes or not np.isfinite(values).all():
        forms = " or ".join(f"an array {list(shape)}" if shape else "a number" for shape in shapes)
        raise InputError(
            f"detector.{name}={str(given)[:60]} is not allowed; give {forms}, real and finite"
        )
    return torch.tensor(values)


def _vector(given: RealLike, name: str, channels: int) -> Float[Tensor, " channel"]:
    return _numbers(given, name, [(), (channels,)]).expand(channels).clone()


def _matrix(given: RealLike, name: str, channels: int) -> Float[Tensor, "channel channel"]:
    values = _numbers(given, name, [(), (channels,), (channels, channels)])
    return values if values.ndim == 2 else torch.diag(values.expand(channels))
