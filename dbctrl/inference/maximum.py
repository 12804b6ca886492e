"""Finding the maximum of a likelihood, and its curvature, whatever the parameters' units."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from dbctrl.errors import InputError
from dbctrl.inference.calibration import GAIN, MEMORY
from dbctrl.inference.likelihood import RULED_OUT, SAMPLE, Likelihood
from dbctrl.inference.side_maxima import promising
from dbctrl.records.series import Array

# A frequency has side maxima, so each is also tried from a quarter to four times its value.
_REACH = 4.0
_FACTORS = [-1.0, *_REACH ** (np.arange(-12, 13) / 12)]
HOPELESS = 25.0  # a deficit of log-likelihood that climbing from such a maximum will not make up
_BISECTIONS = 24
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
        rivals: other maxima, with their heights.
    """

    def __init__(self, likelihood: Likelihood, guess: Array) -> None:
        self.likelihood, self.names, self.point = likelihood, likelihood.names, guess
        count = len(likelihood.parameters)
        for index in np.flatnonzero(guess[:count] == 0).tolist():
            self.point = moved(self.point, index, self._noticeable(index))
        self.height = self.height_at(self.point)
        if self.height == -math.inf:
            likelihood.predictions(self.point)  # which raises if the system refuses the records
            raise InputError(
                f"the records are impossible at the first guess {self.listed(guess)}; start "
                "from rates above 0, and check currents= and gain="
            )
        self._scales = np.r_[np.abs(self.point[:count]), np.ones(len(guess) - count)]
        self._first = self.point
        self.rivals: list[tuple[Array, float]] = []
        self.unbounded = [i for i in range(count) if self._allows(i, -self.point[i])]
        self._find_ranges()

    def search(self) -> None:
        self._scan()
        for _ in range(_ROUNDS):
            self._climb()
            if not (self._scan() or self._is_freed()):
                break

    def explore(self) -> bool:
        """Climb the side maxima along each axis too. Returns whether one of them was taken."""
        before, data = self.point, self.likelihood.data
        sample = replace(self.likelihood, data=data.sample(SAMPLE))
        count = len(self.likelihood.parameters)
        axes = [k for k in range(count) if k in self.unbounded or self._moves_no_rate(k)]
        axes = [k for k in axes if self.names[k] not in self.likelihood.smooth]
        for _ in range(_ROUNDS):
            start = self.point
            for index in axes:
                for value in self._side_maxima(sample, index):
                    self._try(moved(self.point, index, value), index)
            if self.point is start or len(axes) < 2:
                break
        return self.point is not before

    def keep_guessed_signs(self, guess: Array) -> None:
        """If a symmetry turns two signs at once, the one to turn is that which was not guessed."""
        for index, other in itertools.permutations(self.unbounded, 2):
            if self.point[index] * guess[index] < 0 and guess[other] == 0:
                point = moved(
                    moved(self.point, index, -self.point[index]), other, -self.point[other]
                )
                if (height := self.height_at(point)) > self.height - _CONVERGED:
                    self.point, self.height = point, height

    def climbed_on(self, likelihood: Likelihood) -> "Maximum":
        """The nearest maximum of another likelihood of the same coordinates."""
        other = copy.copy(self)
        other.likelihood, other.rivals = likelihood, []
        other.height = other.height_at(other.point)
        if math.isfinite(other.height):
            other._climb()
        return other

    def _moves_no_rate(self, index: int) -> bool:
        """As a drive's power does, which is positive but has side maxima."""
        other = moved(self.point, index, 0.9 * self.point[index])
        if not self.likelihood.allows(other):
            return False
        ours, theirs = (self.likelihood.system(point) for point in (self.point, other))
        parts = ("rates", "efficiencies", "dark_rates")
        return all(getattr(ours, part).equal(getattr(theirs, part)) for part in parts)

    def _side_maxima(self, sample: Likelihood, index: int) -> list[float]:
        def residuals(value: float) -> Array | None:
            return sample.residuals(moved(self.point, index, value))

        value, first = float(self.point[index]), abs(float(self._first[index]))
        ours, mirrored = residuals(value), residuals(-value)
        is_even = ours is not None and mirrored is not None and np.allclose(ours, mirrored)
        signs = [np.sign(self._first[index])] if is_even or mirrored is None else [1, -1]
        centres = [first] + [abs(value)] * (abs(value) > _REACH * first)
        middles = [sign * size for sign in signs for size in centres]
        return [found for m in middles for found in promising(residuals, m / _REACH, m * _REACH)]

    def _try(self, point: Array, index: int) -> None:
        """Of two maxima that are equal, the one nearer to the first guess is kept."""
        other = copy.copy(self)
        other.point, other.height = point, self.height_at(point)
        if other.height < self.height - HOPELESS or self._is_on_this_hill(point, other.height):
            return
        other._climb()
        found = [(self.point, self.height), (other.point, other.height)]
        if abs(other.height - self.height) < _CONVERGED:
            found.sort(key=lambda pair: abs(pair[0][index] - self._first[index]))
        else:
            found.sort(key=lambda pair: -pair[1])
        self.point, self.height = found[0]
        self.rivals.append(found[1])

    def _is_on_this_hill(self, point: Array, height: float) -> bool:
        """Whether the likelihood falls all the way to `point`."""
        way = (self.point + share * (point - self.point) for share in (0.38, 0.71))
        heights = [self.height, *map(self.height_at, way), height]
        return bool((np.diff(heights) < 1e-3).all())

    def hold_at(self, index: int, highest: float) -> None:
        """Put a parameter at an end beyond which it has no effect."""
        self.point, self._high[index] = moved(self.point, index, highest), highest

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

    def _allows(self, index: int, value: float) -> bool:
        return self.likelihood.allows(moved(self.point, index, value))

    def _find_ranges(self) -> None:
        ends = np.full((len(self.point), 2), [-math.inf, math.inf])
        for index in range(len(self.likelihood.parameters)):
            ends[index] = self._end(index, -1), self._end(index, 1)
        self._low, self._high = ends.T

    def _end(self, index: int, side: int) -> float:
        """Where the systems end along one axis, if that is near. The search avoids other ends."""
        inside, size = float(self.point[index]), float(self._sizes()[index])
        if self._allows(index, outside := inside + side * 2 * _REACH * size):
            return side * math.inf
        for edge, just_inside in ((0.0, -side * 1e-6 * size), (1.0, 1.0)):  # as rates have
            is_between = side * inside <= side * edge < side * outside
            is_end = is_between and not self._allows(index, edge + side * 1e-9 * size)
            if is_end and self._allows(index, just_inside):
                return side * max(side * just_inside, side * inside)
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if self._allows(index, middle) else (inside, middle)
        return inside

    def _at_end(self) -> np.ndarray:
        slack = 1e-5 * self._sizes()
        return (self.point <= self._low + np.minimum(slack, 1e-3 * np.abs(self.point))) | (
            self.point >= self._high - slack
        )

    def _is_freed(self) -> bool:
        """Whether an end that held the search has moved, as the other parameters did."""
        held = self._at_end()
        if held.any() or len(self.likelihood.parameters) > 1:
            self._find_ranges()
        return bool((held & ~self._at_end()).any())

    def _scan(self) -> bool:
        before, sample = self.height, self.likelihood.on_a_sample()
        for index in self.unbounded:
            if sample is None:
                self.point, self.height = scanned(self.point, self.height, [index], self.height_at)
                continue
            # Of values that the sample cannot tell apart, the climb finds those on this hill.
            trials = [moved(self.point, index, factor * self.point[index]) for factor in _FACTORS]
            heights = np.array([sample.at(trial)[0] for trial in trials])
            beside = np.r_[-np.inf, -np.inf, heights[1:], -np.inf]
            is_peak = (heights >= beside[:-2]) & (heights >= beside[2:])
            is_peak[0] = True
            for place in np.flatnonzero(is_peak & (heights > heights.max() - RULED_OUT)).tolist():
                if (found := self.height_at(trials[place])) > self.height + 1:
                    self.point, self.height = trials[place], found
        return self.height > before

    def _widths(self) -> Array:
        """Roughly each coordinate's standard error, as the unit in which to search."""
        sizes, widths, data = self._sizes(), [], self.likelihood.data
        for index, (value, size) in enumerate(zip(self.point, sizes, strict=True)):
            if self.names[index] in (GAIN, MEMORY):
                widths.append((data.shots * data.periods) ** -0.5)
                continue
            step = 0.01 * (size if index in self.unbounded or self._low[index] <= 0 else value)
            step = -step if value + 2 * step > self._high[index] else step
            near, far = (self.height_at(moved(self.point, index, value + n * step)) for n in (1, 2))
            curvature = abs(far - 2 * near + self.height) / step**2
            widths.append(min(size, curvature**-0.5) if 0 < curvature < math.inf else size)
        return np.array(widths)

    def _sizes(self) -> Array:
        return np.maximum(self._scales, np.abs(self.point))

    def _climb(self) -> None:
        if not len(self.point):
            return
        if ((self.point < self._low) | (self.point > self._high)).any():  # a scan has leapt a gap
            self._find_ranges()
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
        at_end = self._at_end()
        held = at_end & ((np.abs(pull) > _CONVERGED) | (self.likelihood.calibration is None))
        free = np.outer(~held, ~held)
        information = np.where(free, information + information.T, 0) / 2 + np.diag(held * 1.0)
        sizes, directions = np.linalg.eigh(information)
        reach = np.abs(directions * (widths / self._sizes())[:, None]).max(0, initial=0)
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

    def equals(self, covariance: Array) -> Iterator[Array]:
        """Maxima that are about as high, and differ by more than signs; the highest first."""
        errors = np.sqrt(covariance.diagonal())
        for point, height in sorted(self.rivals, key=lambda rival: -rival[1]):
            apart = np.abs(np.abs(point) - np.abs(self.point)) > 3 * errors
            if height > self.height - AS_GOOD and apart[: len(self.likelihood.parameters)].any():
                yield point

    def other_maxima(self, covariance: Array) -> list[str]:
        return [
            f"the records have a second maximum, about as high, at {self.listed(point)}; "
            "tell the two apart by records at other times"
            for point in self.equals(covariance)
        ][:1]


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
