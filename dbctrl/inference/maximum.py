"""Finding the maximum of a likelihood, and its curvature, whatever the parameters' units."""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize

from dbctrl.errors import InputError, warn
from dbctrl.inference.likelihood import Likelihood
from dbctrl.records.series import Array

# A frequency has side maxima, so each is also tried from a quarter to four times its value.
_FACTORS = [-1.0, *2 ** (np.arange(-12, 13) / 6)]
_ROUNDS, _ITERATIONS = 4, 200
_CONVERGED = 0.1  # standard errors from the maximum


def moved(point: Array, index: int, value: float) -> Array:
    return np.where(np.arange(len(point)) == index, value, point)


class Maximum:
    """The search runs when this is made.

    Attributes:
        point: the parameters at the maximum.
        height: the log-likelihood there.
        covariance: the inverse of the observed information, −∂²(log-likelihood).
    """

    def __init__(self, likelihood: Likelihood, guess: Array, tick: Callable[[], object]) -> None:
        self._likelihood, self._tick, self.names = likelihood, tick, likelihood.names
        self.point = guess
        for index in np.flatnonzero(guess == 0).tolist():
            self.point = moved(self.point, index, self._noticeable(index))
        self.height = self._height(self.point)
        if self.height == -math.inf:
            raise InputError(
                f"the records are impossible at the first guess {self._listed(guess)}; start "
                "from rates above 0, and check currents= and gain="
            )
        self._scales = np.abs(self.point)
        self._low, self._high = np.array([self._range(i) for i in range(len(guess))]).T
        self._scan()
        for _ in range(_ROUNDS):
            self._climb()
            if not self._scan():
                break
        self.covariance = self._covariance()
        self._warn_of_free_signs()

    def _listed(self, point: Array) -> str:
        return ", ".join(f"{name}={value:g}" for name, value in zip(self.names, point, strict=True))

    def _height(self, point: Array) -> float:
        self._tick()
        return self._likelihood.at(point)[0]

    def _noticeable(self, index: int) -> float:
        """A size for a parameter guessed as 0, where the likelihood may be level by symmetry."""
        level = None
        for size in 10.0 ** np.arange(-12, 13):
            height = self._height(moved(self.point, index, size))
            level = height if level is None else level
            if math.isfinite(height) and abs(height - level) > 1:
                return float(size)
        return 1.0

    def _range(self, index: int) -> tuple[float, float]:
        """The ends that rates and efficiencies have; the search steps back from any other."""

        def allows(value: float) -> bool:
            return self._likelihood.allows(moved(self.point, index, value))

        value = self.point[index]
        low = 1e-6 * value if value > 0 and not allows(-value) else -math.inf
        return low, 1.0 if value <= 1 and allows(1.0) and not allows(1 + 1e-9) else math.inf

    def _scan(self) -> bool:
        """Move to any clearly higher point along the axes of the parameters that have no ends."""
        before = self.height
        for index in np.flatnonzero(self._low == -math.inf).tolist():
            for value in [factor * self.point[index] for factor in _FACTORS]:
                trial = moved(self.point, index, value)
                if (height := self._height(trial)) > self.height + 1:
                    self.point, self.height = trial, height
        return self.height > before

    def _widths(self) -> Array:
        """Roughly each parameter's standard error, as the unit in which to search."""
        sizes, widths = np.maximum(self._scales, np.abs(self.point)), []
        for index, (value, size) in enumerate(zip(self.point, sizes, strict=True)):
            step = 0.01 * (size if self._low[index] == -math.inf else value)
            step = -step if value + 2 * step > self._high[index] else step
            near, far = (self._height(moved(self.point, index, value + n * step)) for n in (1, 2))
            curvature = abs(far - 2 * near + self.height) / step**2
            widths.append(min(size, curvature**-0.5) if 0 < curvature < math.inf else size)
        return np.array(widths)

    def _climb(self) -> None:
        origin, level, widths = self.point, self.height, self._widths()

        def descent(shift: Array) -> tuple[float, Array]:
            self._tick()
            point = np.clip(origin + widths * shift, self._low, self._high)
            height, slope = self._likelihood.at(point, gradient=True)
            if height > self.height:
                self.point, self.height = point, height
            return (level - height if math.isfinite(height) else 1.0), -slope * widths

        bounds = scipy.optimize.Bounds(
            (self._low - origin) / widths, (self._high - origin) / widths
        )
        options = {"gtol": 3e-3, "ftol": 1e-13, "maxfun": _ITERATIONS}
        scipy.optimize.minimize(
            descent,
            np.zeros_like(origin),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )

    def _covariance(self) -> Array:
        widths, rows = self._widths(), []
        slope = self._likelihood.at(self.point, gradient=True)[1]
        for index, (value, width) in enumerate(zip(self.point, widths, strict=True)):
            self._tick()
            step = 1e-4 * width * (-1 if value + width > self._high[index] else 1)
            beside = self._likelihood.at(moved(self.point, index, value + step), gradient=True)[1]
            rows.append((slope - beside) / step)
        information = np.array(rows) * np.outer(widths, widths)
        at_end = np.isclose(self.point, self._low, 1e-3, 0) | np.isclose(self.point, self._high)
        free = np.outer(~at_end, ~at_end)
        information = np.where(free, information + information.T, 0) / 2 + np.diag(at_end * 1.0)
        sizes, directions = np.linalg.eigh(information)
        if sizes[0] < 1e-4:
            names = [
                n for n, share in zip(self.names, directions[:, 0], strict=True) if abs(share) > 0.2
            ]
            trouble = "cannot tell apart" if len(names) > 1 else "do not determine"
            raise InputError(
                f"the records {trouble} {' and '.join(names)} (the search ended at "
                f"{self._listed(self.point)}); leave {names[-1]} out of the fit, or start nearer"
            )
        for index in np.flatnonzero(at_end).tolist():
            warn(
                f"{self.names[index]} ended at the edge of its range, {self.point[index]:.3g}, "
                "where its error bar is only a guide; check the gain and the model"
            )
        covariance = np.linalg.inv(information)
        pull = slope * widths * ~at_end
        if (distance := math.sqrt(pull @ covariance @ pull)) > _CONVERGED:
            warn(
                f"the fit stopped {distance:.2g} standard errors short of the maximum; fit again "
                "from these values, or with fewer parameters"
            )
        return covariance * np.outer(widths, widths)

    def _warn_of_free_signs(self) -> None:
        for index, (name, value) in enumerate(zip(self.names, self.point, strict=True)):
            clear = value**2 > 9 * self.covariance[index, index]
            if clear and self._height(moved(self.point, index, -value)) > self.height - 2:
                warn(
                    f"the records fit {name}={-value:.4g} as well as {value:.4g}; take its sign "
                    "from elsewhere, or start the records from a state that shows it"
                )
