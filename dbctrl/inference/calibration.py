"""The detector as a regression: first estimates of it, its order, and coordinates to fit it in.

With the stored samples x standardised, and D_k = (1, x_(k−1), …, x_(k−order), x_k), a detector is
a matrix M such that w_k = D_k M is the increment in standard deviations of its noise.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.linalg
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.response import Detector
from dbctrl.errors import InputError
from dbctrl.inference.experiment import Experiment
from dbctrl.records.series import Array

HIGHEST_ORDER = 12
OFFSET, MEMORY, GAIN, MIXING = (
    f"the detector's {part}" for part in ("offset", "memory", "gain", "mixing of channels")
)
_ROWS_AT_ONCE = 2**17


class Regression:
    """The second moments of (D_k, signal_k), from which every least-squares fit follows.

    `signal` is the predicted mean of w, [shot, period, channel].
    """

    def __init__(self, x: Array, order: int, signal: Array) -> None:
        shots, periods, self.channels = x.shape
        self.order, self.count = order, shots * (periods - order)
        size = 1 + (order + 2) * self.channels
        self.moments, step = np.zeros((size, size)), max(1, _ROWS_AT_ONCE // periods)
        for first in range(0, shots, step):
            part, means = x[first : first + step], signal[first : first + step, order:]
            lags = [part[:, order - lag : periods - lag] for lag in (*range(1, order + 1), 0)]
            rows = np.concatenate([np.ones_like(means[..., :1]), *lags, means], 2).reshape(-1, size)
            self.moments += rows.T @ rows / self.count

    def _given_the_past(self, order: int) -> tuple[Array, Array]:
        """The coefficients of (x_k, signal_k) on 1 and `order` lags, and the covariance left."""
        past, now = slice(1 + order * self.channels), slice(-2 * self.channels, None)
        slopes = np.linalg.lstsq(self.moments[past, past], self.moments[past, now], rcond=1e-14)[0]
        return slopes, self.moments[now, now] - self.moments[now, past] @ slopes

    def unexplained(self, order: int, with_signal: bool = True) -> float:
        """(count/2) log det of the residuals' covariance, with a free coefficient on the signal."""
        n, left = self.channels, self._given_the_past(order)[1]
        noise = left[:n, :n]
        if with_signal:
            inverse = scipy.linalg.pinvh(left[n:, n:], atol=1e-12)
            noise = noise - left[:n, n:] @ inverse @ left[n:, :n]
        return self.count / 2 * float(np.linalg.slogdet(noise)[1])

    def best_order(self) -> int:
        """By Schwarz's criterion."""
        price = self.channels**2 * math.log(self.count) / 2
        return min(range(self.order + 1), key=lambda p: self.unexplained(p) + p * price)

    def whitening(self, rotation: Array | None = None) -> Array:
        """The M of greatest likelihood for this signal; or with the given turn of the channels."""
        n, (slopes, left) = self.channels, self._given_the_past(self.order)
        sizes, directions = np.linalg.eigh(left[:n, :n])
        if not sizes[0] > 1e-11:
            raise InputError(
                "a channel of the records has no noise of its own: it is constant, or a copy or a "
                "mix of the others; choose the measured ones with channels="
            )
        newest = directions / np.sqrt(sizes) @ directions.T
        if rotation is None:  # Procrustes's problem; with no signal the channels stay as they are
            u, s, vh = np.linalg.svd(newest @ left[:n, n:] + 1e-9 * np.eye(n))
            newest = newest @ (u * (s + np.sqrt(s**2 + 4)) / 2) @ vh
            return np.vstack([slopes[:, n:] - slopes[:, :n] @ newest, newest])
        matrix = np.vstack([-slopes[:, :n], np.eye(n)]) @ newest @ rotation
        matrix[0] += self.moments[0, -n:]
        return matrix

    def basis(self, matrix: Array) -> Array:
        """Changes of M that each change w by an uncorrelated series of mean square about 1.

        They come from 1, the sum of the lags, the lags 1, 2, … and the newest sample, in turn.
        """
        n, past = self.channels, 1 + self.order * self.channels
        lags = np.eye(self.order, k=1)
        lags[:, :1] = 1
        series = scipy.linalg.block_diag(1, np.kron(lags, np.eye(n)))[:past, :past]
        lower = np.linalg.cholesky(
            series.T @ self.moments[:past, :past] @ series + 1e-13 * np.eye(past)
        )
        slopes = self._given_the_past(self.order)[0][:, :n]
        basis = scipy.linalg.block_diag(series @ np.linalg.inv(lower).T, matrix[past:])
        basis[:past, past:] = -slopes @ matrix[past:]
        result: Array = basis
        return result


@dataclass(frozen=True, eq=False)
class Calibration:
    """Coordinates for the detectors near `matrix`, in which the likelihood is nearly round:

        M = (matrix + basis [offset; memory; gain]) exp(mixing)

    with `gain` symmetric and `mixing` antisymmetric. The noise alone fixes the memory and the
    gain. Only the signal tells the offset and the mixing.

    Attributes:
        columns: the record's homodyne columns, which the detector acts on.
        mean: of each of them, which with `spread` standardises it.
        initial: whether the detector is known to begin each record at rest, or at 0.
    """

    columns: list[int]
    width: int
    mean: Array
    spread: Array
    matrix: Array
    basis: Array
    initial: Literal["rest", "zero"] | None = None

    @classmethod
    def of(cls, data: Experiment, columns: list[int]) -> "Calibration":
        """Scales and shifts alone."""
        x, n = data.stored[..., columns].numpy(), len(columns)
        spread, matrix = x.std((0, 1)), np.eye(n + 1)[:, 1:]
        spread = np.where(spread > 0, spread, 1)
        return cls(columns, data.stored.shape[2], x.mean((0, 1)), spread, matrix, np.eye(n + 1))

    @property
    def order(self) -> int:
        return (len(self.matrix) - 1) // len(self.columns) - 1

    @property
    def names(self) -> list[str]:
        n = len(self.columns)
        pairs = n * (n - 1) // 2
        return [OFFSET] * n + [MEMORY] * self.order * n**2 + [GAIN] * (n + pairs) + [MIXING] * pairs

    @property
    def fast(self) -> range:
        """The coordinates of memory that change w too quickly for the filter to follow.

        Among themselves their information is that of a regression: the number of samples.
        """
        n = len(self.columns)
        return range(n + 2 * n**2, n + self.order * n**2)

    def regression(self, data: Experiment, order: int, signal: Array) -> Regression:
        x = (data.stored[..., self.columns].numpy() - self.mean) / self.spread
        return Regression(x, order, signal)

    def around(self, matrix: Array, regression: Regression) -> "Calibration":
        return replace(self, matrix=matrix, basis=regression.basis(matrix))

    def moved_to(self, matrix: Array) -> "Calibration":
        """Around a detector with nearly the same memory, but its channels perhaps turned."""
        n, basis = len(self.columns), self.basis.copy()
        basis[:, -n:] = basis[:, -n:] @ np.linalg.solve(self.matrix[-n:], matrix[-n:])
        return replace(self, matrix=matrix, basis=basis)

    def matrix_at(self, point: Float[Tensor, " coordinate"]) -> Float[Tensor, "row channel"]:
        n, past = len(self.columns), len(self.matrix) - len(self.columns)
        free, gain, mixing = point.split([past * n, n * (n + 1) // 2, n * (n - 1) // 2])
        blank = point.new_zeros(n, n)
        gain = blank.index_put(tuple(torch.triu_indices(n, n)), gain)
        mixing = blank.index_put(tuple(torch.triu_indices(n, n, 1)), mixing)
        change = torch.cat([free.view(past, n), (gain + gain.T) / 2])
        moved = torch.from_numpy(self.matrix) + torch.from_numpy(self.basis) @ change
        return moved @ torch.linalg.matrix_exp(mixing - mixing.T) if n > 1 else moved

    def detector(
        self, point: Float[Tensor, " coordinate"], noise: Float[Tensor, " channel"], dt: float
    ) -> Detector:
        """`noise` is the standard deviation √(γΔ) of each channel's increments."""
        n, matrix = len(self.columns), self.matrix_at(point)
        mean, spread = torch.from_numpy(self.mean), torch.from_numpy(self.spread)
        taps = matrix[1:].view(-1, n, n).mT  # the lags, then the newest sample
        mixing = spread[:, None] * torch.linalg.inv(taps[-1])
        offset = mean - spread * torch.linalg.solve(taps.sum(0), matrix[0])
        into = torch.eye(self.width, dtype=torch.float64)[:, self.columns]
        others = torch.eye(self.width, dtype=torch.float64) - into @ into.T
        initial = {"rest": into @ offset, "zero": into @ offset * 0, None: None}[self.initial]
        return Detector(
            gain=into @ (mixing / noise) @ into.T + others,
            offset=into @ offset,
            memory=into @ (-mixing @ taps[:-1] / spread) @ into.T,
            period=dt,
            initial=initial if self.order else None,
        )
