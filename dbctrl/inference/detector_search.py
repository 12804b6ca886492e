"""Fitting a detector of which nothing is known, together with the physics.

The noise fixes the detector up to its offset and a rotation or reflection of its channels. Those
show only in the signal, and the likelihood has a maximum near each way of swapping and negating
channels. So each way is tried, and improved by regressing the record on the filter's predictions.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import torch

from dbctrl.errors import InputError
from dbctrl.inference.calibration import HIGHEST_ORDER, Calibration, Regression
from dbctrl.inference.filtering import FAINT, homodyne_columns, unwatched
from dbctrl.inference.likelihood import Likelihood
from dbctrl.inference.maximum import AS_GOOD, Maximum, moved, scanned
from dbctrl.records.series import Array

_SAMPLE = 2**15  # periods on which first guesses are compared
_FEWEST = 50  # samples for each channel
_REVISIONS = 4
_HOPELESS = 25.0  # a deficit of log-likelihood on the sample that all the data will not make up


class _Trial(NamedTuple):
    likelihood: Likelihood
    height: float
    signal: Array

    @property
    def calibration(self) -> Calibration:
        assert self.likelihood.calibration is not None
        return self.likelihood.calibration

    def regression(self, order: int) -> Regression:
        return self.calibration.regression(self.likelihood.data, order, self.signal)


def search_with_detector(likelihood: Likelihood, guess: Array) -> tuple[Maximum, list[str]]:
    """The maximum, and in words the signs that the records leave open."""
    data, columns = likelihood.data, homodyne_columns(likelihood.system(guess))
    if not columns:
        raise InputError("the system has no homodyne channel; leave detector out of the fit")
    if likelihood.system(guess).stops:
        raise InputError(
            "a detector cannot be fitted on a system with a stop; fit it on shots of full length, "
            "with no stop in the task, and then give the task that detector"
        )
    if data.shots * data.periods < _FEWEST * len(columns):
        raise InputError(
            f"{data.shots * data.periods} samples are too few to fit a detector; take thousands"
        )
    sample = replace(likelihood, data=data.sample(_SAMPLE), detector=None)
    trial = _oriented(sample, Calibration.of(data, columns), guess)
    start = Maximum(trial.likelihood, trial.likelihood.centre(guess))
    values = start.point[: len(guess)]
    for _ in range(2):
        values = _best_frequencies(trial, values, start.unbounded)
        if (values == guess).all():
            break
        guess, trial = values, _oriented(sample, trial.calibration, values)

    trial = _tried(replace(trial.likelihood, data=data), values)
    trial = _revised(trial, values) or trial
    for revision in range(_REVISIONS + 1):
        best = Maximum(trial.likelihood, trial.likelihood.centre(values))
        best.search()
        trial, values = _tried(_recentred(best), best.point), best.point[: len(guess)]
        if revision < _REVISIONS - 1 and (revised := _revised(trial, values)):
            trial = revised
            continue
        rivals = list(_rivals(trial, values, best.unbounded))
        winner = max(rivals, key=lambda rival: rival.merit, default=None)
        if winner is None or winner.merit <= 0 or revision == _REVISIONS:
            break
        trial, values = _tried(winner.likelihood, winner.values), winner.values
    return best, _open_signs(best, rivals)


def _tried(likelihood: Likelihood, values: Array) -> _Trial:
    height, _, signal = likelihood.predictions(likelihood.centre(values))
    return _Trial(likelihood, height, signal)


def _with(likelihood: Likelihood, calibration: Calibration) -> Likelihood:
    return replace(likelihood, calibration=calibration)


def _improved(trial: _Trial, values: Array, order: int) -> _Trial:
    regression = trial.regression(order)
    calibration = trial.calibration.around(regression.whitening(), regression)
    return _tried(_with(trial.likelihood, calibration), values)


def _reflections(n: int) -> list[Array]:
    """The swaps and sign changes of n channels but the identity; for n > 2, the simplest."""
    unit = np.eye(n)
    if n <= 2:
        orders = itertools.permutations(range(n))
        signs = list(itertools.product((1, -1), repeat=n))
        return [unit[list(order)] * sign for order in orders for sign in signs][1:]
    mirrors = [*unit, *((a - b) / 2**0.5 for a, b in itertools.combinations(unit, 2))]
    return [-unit, *(unit - 2 * np.outer(mirror, mirror) for mirror in mirrors)]


def _highest_order(likelihood: Likelihood, channels: int) -> int:
    data = likelihood.data
    return min(HIGHEST_ORDER, data.periods // 4, data.shots * data.periods // (_FEWEST * channels))


def _oriented(sample: Likelihood, scales: Calibration, values: Array) -> _Trial:
    """The best first guess of the detector, at these parameters."""
    system, n = sample.system(values), len(scales.columns)
    silent = sample.data.stored.index_fill(2, torch.tensor(scales.columns), 0)
    blind = replace(
        sample, build=lambda _: unwatched(system), data=replace(sample.data, stored=silent)
    )
    efficiencies = system.efficiencies[system.monitored][scales.columns].detach().numpy()
    average = blind.predictions(values)[2] * np.sqrt(efficiencies / FAINT)
    # Until the filter predicts it, the signal passes for a long memory.
    order = scales.regression(sample.data, min(2, _highest_order(sample, n)), average).best_order()
    regression = scales.regression(sample.data, order, average)
    trials = [
        _tried(_with(sample, scales.around(regression.whitening(rotation), regression)), values)
        for rotation in (np.eye(n), *_reflections(n), None)
    ]
    for keep in (4, 2, 2, 1):
        trials = sorted(trials, key=lambda trial: -trial.height)[:keep]
        pairs = ((trial, _improved(trial, values, order)) for trial in trials)
        trials = [max(pair, key=lambda trial: trial.height) for pair in pairs]
    return trials[0]


def _best_frequencies(trial: _Trial, values: Array, axes: list[int]) -> Array:
    """Scan by how much of the record the predictions explain, at whatever gain and sign."""

    def explained(values: Array) -> float:
        if not trial.likelihood.allows(values):
            return -np.inf
        order = trial.calibration.order
        return -_tried(trial.likelihood, values).regression(order).unexplained(order)

    return scanned(values, explained(values), axes, explained)[0] if axes else values


def _recentred(best: Maximum) -> Likelihood:
    calibration, count = best.likelihood.calibration, len(best.likelihood.parameters)
    assert calibration is not None
    matrix = calibration.matrix_at(torch.from_numpy(best.point[count:])).numpy()
    return _with(best.likelihood, calibration.moved_to(matrix))


def _revised(trial: _Trial, values: Array) -> _Trial | None:
    """The trial with the order and the beginning that the records show, if it has others."""
    given, highest = trial, _highest_order(trial.likelihood, len(trial.calibration.columns))
    for _ in range(3):
        if (order := trial.regression(highest).best_order()) == trial.calibration.order:
            break
        trial = _improved(trial, values, order)
    if (initial := _beginning(trial, values)) != trial.calibration.initial:
        trial = _tried(_with(trial.likelihood, replace(trial.calibration, initial=initial)), values)
    return None if trial is given else trial


def _beginning(trial: _Trial, values: Array) -> Literal["rest", "zero"] | None:
    """A detector that was running before a record began leaves too much in its first sample."""
    data, order = trial.likelihood.data, trial.calibration.order
    if not order:
        return trial.calibration.initial
    applied = None if data.amplitudes is None else data.amplitudes[:, : order + 1]
    first = replace(data, stored=data.stored[:, : order + 1], amplitudes=applied)
    for initial in ("rest", "zero"):
        calibration = replace(trial.calibration, initial=initial)
        supposed = replace(trial.likelihood, data=first, calibration=calibration)
        _, increments, signal = supposed.predictions(supposed.centre(values))
        if np.square(increments - signal).mean(0).max() < 1.2 + 3 * (2 / data.shots) ** 0.5:
            return initial
    return None


class _Rival(NamedTuple):
    """Another orientation that does about as well. It has `merit` above 0 if it is to be taken."""

    likelihood: Likelihood
    values: Array
    reflection: Array
    merit: float


def _rivals(trial: _Trial, values: Array, unbounded: list[int]) -> Iterator[_Rival]:
    calibration, n = trial.calibration, len(trial.calibration.columns)
    sample = trial.likelihood.data.sample(_SAMPLE // 4)
    is_whole = sample is trial.likelihood.data

    def height(likelihood: Likelihood, values: Array) -> float:
        return likelihood.at(likelihood.centre(values))[0]

    level, mean = height(replace(trial.likelihood, data=sample), values), trial.signal.mean((0, 1))
    for reflection in _reflections(n):
        matrix = calibration.matrix @ reflection
        shifted = matrix.copy()
        shifted[0] += mean - mean @ reflection
        options = [
            (_with(trial.likelihood, calibration.moved_to(option)), changed)
            for changed in (values, *(moved(values, k, -values[k]) for k in unbounded))
            for option in (matrix, shifted)
        ]
        gains = [height(replace(other, data=sample), v) - level for other, v in options]
        if not is_whole:
            gains = [
                height(*option) - trial.height if gain > -_HOPELESS else gain
                for option, gain in zip(options, gains, strict=True)
            ]
        place = next(k for k, gain in enumerate(gains) if gain >= max(gains) - 1e-3)
        if (gain := gains[place]) > -AS_GOOD:
            # Of equals, take the one that keeps the channels' order and signs.
            upright = np.trace(matrix[-n:] - calibration.matrix[-n:])
            merit = gain if abs(gain) > 1e-3 else 1e-3 * np.sign(upright)
            yield _Rival(*options[place], reflection, merit)


def _open_signs(best: Maximum, rivals: list[_Rival]) -> list[str]:
    if not rivals:
        return []
    likelihood, unit = best.likelihood, np.eye(len(rivals[0].reflection))
    assert likelihood.calibration is not None
    changed = np.any([(rival.reflection != unit).any(0) for rival in rivals], 0)
    channels = [likelihood.data.title(c) for c in np.array(likelihood.calibration.columns)[changed]]
    swapped = any((np.abs(rival.reflection) != unit).any() for rival in rivals)
    along = [
        name
        for place, name in enumerate(likelihood.parameters)
        if any(rival.values[place] != best.point[place] for rival in rivals)
    ]
    return [
        f"the records cannot tell the sign of the detector's gain on {' and '.join(channels)}"
        + (f" apart from the sign of {' or '.join(along)}" if along else "")
        + (", nor which channel is which" if swapped else "")
        + "; a wrong sign turns feedback round, so add shots that start in a state that shows it"
    ]
