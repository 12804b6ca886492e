"""A number that each trajectory draws, and that may move from one period to the next."""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # whose heavier parts load on first use

_WIDTHS = 4.5  # of a normal law on each side of its grid, which leaves out 1e-4 of its variance
_MATCHED_LAG = 10  # periods: about as far back as a filter remembers a drift


@dataclass(frozen=True)
class Spread:
    """
    Attributes:
        kind: "normal", "uniform" or "telegraph".
        width: the standard deviation, or half the range of a uniform one.
        times: correlation times, of so many independent parts that share the variance equally.
    """

    kind: str
    centre: float
    width: float
    times: tuple[float, ...] = ()

    @property
    def deviation(self) -> float:
        return self.width / 3**0.5 if self.kind == "uniform" else self.width

    def path(self, normals: np.ndarray, period: float) -> np.ndarray:
        """The values [trajectory, period], from unit normals [trajectory, period, part]."""
        parts = [
            self._deviates(normals[..., k], math.exp(-period / time))
            for k, time in enumerate(self.times or [math.inf])
        ]
        values: np.ndarray = self.centre + self.width * sum(parts) / len(parts) ** 0.5
        return values

    def _deviates(self, normals: np.ndarray, kept: float) -> np.ndarray:
        if self.kind == "uniform":
            return np.asarray(scipy.special.erf(normals / 2**0.5))
        first = np.arange(normals.shape[1]) == 0
        if self.kind == "telegraph":
            flips = scipy.special.ndtr(normals) < np.where(first, 0.5, (1 - kept) / 2)
            return np.asarray(np.where(flips, -1.0, 1.0).cumprod(1))
        if normals.shape[1] == 1:
            return normals
        kicks = normals * np.where(first, 1, (1 - kept**2) ** 0.5)
        return np.asarray(scipy.signal.lfilter([1], [1, -kept], kicks, axis=1))

    @property
    def span(self) -> float:
        """Of its grid."""
        return 2 * self.width * (_WIDTHS if self.kind == "normal" else 1)

    def grid(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spaced values, and their probabilities. A telegraph has its own few."""
        if self.kind == "telegraph":
            parts = len(self.times) or 1
            ups = np.arange(parts + 1)
            values = self.centre + self.width * (2 * ups - parts) / parts**0.5
            return values, scipy.special.comb(parts, ups) / 2**parts
        offsets = ((np.arange(size) + 0.5) / size - 0.5) * self.span
        weights = np.exp(-((offsets / self.width) ** 2) / 2 * (self.kind == "normal"))
        return self.centre + offsets, weights / weights.sum()

    def rate(self, period: float) -> float:
        """1/τ. Several parts count as one that moves as far in a few periods."""
        lag = _MATCHED_LAG * period
        return -math.log(np.mean([math.exp(-lag / time) for time in self.times] or 1)) / lag

    def generator(self, size: int) -> np.ndarray:
        """The rates [from, to] of steps between neighbours on the grid, for τ = 1.

        They keep the grid's probabilities, and pull the mean to the centre at the rate 1.
        """
        values, chances = self.grid(size)
        pull = -((values - self.centre) * chances).cumsum()[:-1]
        flux = np.minimum(pull, pull[::-1]) / np.diff(values)
        rates = (np.diag(flux, 1) + np.diag(flux, -1)) / chances[:, None]
        return np.asarray(rates - np.diag(rates.sum(1)))

    def transitions(self, size: int, period: float) -> np.ndarray:
        """The probabilities [from, to] over one period."""
        return np.asarray(
            scipy.linalg.expm(self.generator(size) * (period * self.rate(period))).clip(0)
        )
