"""Finding the maximum of a likelihood, and its curvature, whatever the parameters' units."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from dbctrl.errors import InputError
from dbctrl.inference.calibration import GAIN, MEMORY
from dbctrl.inference.likelihood import Likelihood
from dbctrl.records.series import Array

# A frequency has side maxima, so each is also tried from a quarter to four times its value.
_FACTORS = [-1.0, *2 ** (np.arange(-12, 13) / 6)]
_ROUNDS, _ITERATIONS = 4, 200
_CONVERGED = 0.1  # standard errors from the maximum
_FLAT, _SHALLOW = 1e-4, 1e-2  # curvatures along a direction, over those along the axes
AS_GOOD = 2.0  # a log-likelihood that is lower by less than this is no worse


def moved(point: Array, index: int, value: float) -> Array:
    return np.where(np.arange(len(point)) == index, value, point)


class Curvature(NamedTuple):
    """
    Attributes:
        covariance: the inverse of the observed information, without its flat directions.
        flat: those directions, [direction, coordinate], in the coordinates' own units.
        inseparable: the names that take part in each of them.
        doubts: what else makes the errors unsure, in words.
    """

    covariance: Array
    flat: Array
    inseparable: list[tuple[str, ...]]
    doubts: list[str]


class Maximum:
    """A search from `guess`.

    Attributes:
        point: the highest so far.
        height: the log-likelihood there.
        unbounded: the places of the parameters that can take either sign.
    """

    def __init__(self, likelihood: Likelihood, guess: Array) -> None:
        self.likelihood, self.names, self.point = likelihood, likelihood.names, guess
        count = len(likelihood.parameters)
        for index in np.flatnonzero(guess[:count] == 0).tolist():
            self.point = moved(self.point, index, self._noticeable(index))
        self.height = self.height_at(self.point)
        if self.height == -math.inf:
            raise InputError(
                f"the records are impossible at the first guess {self.listed(guess)}; start "
                "from rates above 0, and check currents= and gain="
            )
        self._scales = np.r_[np.abs(self.point[:count]), np.ones(len(guess) - count)]
        ends = [self._range(i) if i < count else (-math.inf, math.inf) for i in range(len(guess))]
        self._low, self._high = np.array(ends).T
        self.unbounded: list[int] = np.flatnonzero(self._low[:count] == -math.inf).tolist()

    def search(self) -> None:
        self._scan()
        for _ in range(_ROUNDS):
            self._climb()
            if not self._scan():
                break

    def listed(self, point: Array) -> str:
        pairs = zip(self.likelihood.parameters, point, strict=False)
        return ", ".join(f"{name}={value:g}" for name, value in pairs)

    def height_at(self, point: Array) -> float:
        return self.likelihood.at(point)[0]

    def _noticeable(self, index: int) -> float:
        """A size for a parameter guessed as 0, where the likelihood may be level by symmetry."""
        sizes, level = (10.0 ** np.arange(-12, 13)).tolist(), None
        if not self.likelihood.allows(moved(self.point, index, -sizes[0])):  # a rate: the best size
            return float(
                max(sizes, key=lambda size: self.height_at(moved(self.point, index, size)))
            )
        for size in sizes:
            height = self.height_at(moved(self.point, index, size))
            level = height if level is None else level
            if math.isfinite(height) and abs(height - level) > 1:
                return float(size)
        return 1.0

    def _range(self, index: int) -> tuple[float, float]:
        """The ends that rates and efficiencies have; the search steps back from any other."""

        def allows(value: float) -> bool:
            return self.likelihood.allows(moved(self.point, index, value))

        value = self.point[index]
        low = 1e-6 * value if value > 0 and not allows(-value) else -math.inf
        return low, 1.0 if value <= 1 and allows(1.0) and not allows(1 + 1e-9) else math.inf

    def _scan(self) -> bool:
        before = self.height
        self.point, self.height = scanned(self.point, before, self.unbounded, self.height_at)
        return self.height > before

    def _widths(self) -> Array:
        """Roughly each coordinate's standard error, as the unit in which to search."""
        sizes, widths, data = self._sizes(), [], self.likelihood.data
        for index, (value, size) in enumerate(zip(self.point, sizes, strict=True)):
            if self.names[index] in (GAIN, MEMORY):
                widths.append((data.shots * data.periods) ** -0.5)
                continue
            step = 0.01 * (size if self._low[index] == -math.inf else value)
            step = -step if value + 2 * step > self._high[index] else step
            near, far = (self.height_at(moved(self.point, index, value + n * step)) for n in (1, 2))
            curvature = abs(far - 2 * near + self.height) / step**2
            widths.append(min(size, curvature**-0.5) if 0 < curvature < math.inf else size)
        return np.array(widths)

    def _sizes(self) -> Array:
        return np.maximum(self._scales, np.abs(self.point))

    def _climb(self) -> None:
        origin, level, widths = self.point, self.height, self._widths()

        def descent(shift: Array) -> tuple[float, Array]:
            point = np.clip(origin + widths * shift, self._low, self._high)
            height, slope = self.likelihood.at(point, gradient=True)
            if height > self.height:
                self.point, self.height = point, height
            return (level - height if math.isfinite(height) else 1.0), -slope * widths

        bounds = scipy.optimize.Bounds(
            (self._low - origin) / widths, (self._high - origin) / widths
        )
        options = {"gtol": 3e-3, "ftol": 1e-13, "maxfun": _ITERATIONS, "maxcor": 30}
        scipy.optimize.minimize(
            descent,
            np.zeros_like(origin),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )

    def _information(self, slope: Array, widths: Array) -> Array:
        """−∂²(log-likelihood), by differences of the gradient."""
        calibration, data, size = self.likelihood.calibration, self.likelihood.data, len(slope)
        information, known = np.zeros((size, size)), list[int]()
        if calibration is not None:
            known = [len(self.likelihood.parameters) + index for index in calibration.fast]
            information[known, known] = data.shots * (data.periods - calibration.order)
        measured = [index for index in range(size) if index not in known]
        for index in measured:
            value, width = self.point[index], widths[index]
            step = 1e-4 * width * (-1 if value + width > self._high[index] else 1)
            beside = self.likelihood.at(moved(self.point, index, value + step), gradient=True)[1]
            information[index] = (slope - beside) / step
        information[np.ix_(known, measured)] = information[np.ix_(measured, known)].T
        return information

    def curvature(self) -> Curvature:
        widths, slope = self._widths(), self.likelihood.at(self.point, gradient=True)[1]
        information = self._information(slope, widths) * np.outer(widths, widths)
        pull = slope * widths
        at_end = np.isclose(self.point, self._low, 1e-3, 0) | np.isclose(self.point, self._high)
        held = at_end & ((np.abs(pull) > _CONVERGED) | (self.likelihood.calibration is None))
        free = np.outer(~held, ~held)
        information = np.where(free, information + information.T, 0) / 2 + np.diag(held * 1.0)
        sizes, directions = np.linalg.eigh(information)
        reach = np.abs(directions * (widths / self._sizes())[:, None]).max(0)
        shallow = _SHALLOW if self.likelihood.calibration else 0
        flat = (sizes < _FLAT) | (sizes < np.minimum(shallow, reach**2))  # an error above the value
        inverse = directions[:, ~flat] / sizes[~flat] @ directions[:, ~flat].T
        doubts = [
            f"{self.names[index]} ended at the edge of its range, {self.point[index]:.3g}, "
            "where its error bar is only a guide; check the gain and the model"
            for index in np.flatnonzero(at_end).tolist()
        ]
        if (distance := math.sqrt((pull * ~held) @ inverse @ (pull * ~held))) > _CONVERGED:
            doubts.append(
                f"the fit stopped {distance:.2g} standard errors short of the maximum; fit again "
                "from these values, or with fewer parameters"
            )
        shares = np.abs(directions[:, flat].T)
        groups = [tuple(dict.fromkeys(np.array(self.names)[s > 0.2].tolist())) for s in shares]
        return Curvature(
            inverse * np.outer(widths, widths),
            directions[:, flat].T * widths,
            list(dict.fromkeys(groups)),
            doubts,
        )

    def free_signs(self, covariance: Array) -> list[str]:
        return [
            f"the records fit {self.names[index]}={-value:.4g} as well as {value:.4g}; take its "
            "sign from elsewhere, or start the records from a state that shows it"
            for index in self.unbounded
            if (value := self.point[index]) ** 2 > 9 * covariance[index, index]
            if self.height_at(moved(self.point, index, -value)) > self.height - AS_GOOD
        ]


def scanned(
    point: Array, height: float, axes: list[int], height_at: Callable[[Array], float]
) -> tuple[Array, float]:
    """Move to any clearly higher point along the axes."""
    for index in axes:
        for value in [factor * point[index] for factor in _FACTORS]:
            trial = moved(point, index, value)
            if (found := height_at(trial)) > height + 1:
                point, height = trial, found
    return point, height
