"""Testing a model on its innovations, which are independent and standard normal if it is right."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.base import Detection
from dbctrl.detection.kinds import detections
from dbctrl.errors import InputError
from dbctrl.formatting import aligned, estimate
from dbctrl.inference.experiment import Experiment
from dbctrl.inference.filtering import Filter, homodyne_columns
from dbctrl.inference.timing import Response, periods_of, response
from dbctrl.inference.wiring import FAR_BETTER, rewired, swaps
from dbctrl.model.operators import dagger, norm_bound
from dbctrl.model.system import System
from dbctrl.records.series import Array

_SIGMAS = 4.0  # standard errors beyond which a test fails
_SLIGHT = 0.01  # a departure that is too small to matter, however many samples show it
_LAGS, _WINDOWS, _MOST_GROUPS = 20, 20, 16
_FOLLOWING = "correlation with the signal"
_DISCRETE_CAUSE = "a rate, an efficiency, the dark counts or the confusion is off"
FEEDBACK = 0.2  # a correlation of amplitudes and innovations beyond what a slight error gives
_MOST_MISFIT = 4.0  # χ² per degree of freedom


class Statistic(NamedTuple):
    """A right model gives a value from `low` to `high`, but for the standard `error`."""

    value: float
    error: float
    low: float = 0.0
    high: float = 0.0
    sigmas: float = _SIGMAS

    @property
    def passed(self) -> bool:
        margin = self.sigmas * self.error + _SLIGHT
        return bool(self.low - margin <= self.value <= self.high + margin)


@dataclass(frozen=True, eq=False)
class ColumnCheck:
    """The tests of one column of the record.

    Attributes:
        title: the column, as messages name it.
        kind: "homodyne", or the kind of its counts or outcomes.
        statistics: the tests, by name.
        innovations: (sample − predicted mean) / its standard deviation, [shot, period];
            NaN after a stop.
        signal: the predicted mean in the same unit, [shot, period].
        autocorrelation: of the innovations at the lags 1, 2, …, and its standard error, [2, lag].
    """

    title: str
    kind: str
    statistics: dict[str, Statistic]
    innovations: Array = field(repr=False)
    signal: Array = field(repr=False)
    autocorrelation: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class ModelCheck:
    """How well a model describes records, by the innovations (y − 2√η γ⟨A⟩Δ)/√(γΔ).

    For counts and outcomes they are the samples less their predicted means, over their spread.

    Attributes:
        findings: what is off, in plain words; empty if the model passes every test.
        misfit: χ² per degree of freedom of the mean record; near 1 if the model describes it.
        columns: the tests of each column of the record.
        times: the middle of each period that was tested.
        time_unit: theirs, if the file names it.
        groups: for each shot the number of its starting state, or 0 if there are many.
        excess: Σ ε for each homodyne column, where a sample's variance is γΔ (1 + ε).

    Example:
        >>> task = dbctrl.load_task("fluorescence")
        >>> records = task.rollout(trajectories=50, seed=0).records
        >>> dbctrl.check_model(task, records).findings
        ()
        >>> dbctrl.check_model(task, 2 * records).columns[0].statistics["variance"].passed
        False
    """

    findings: tuple[str, ...]
    misfit: float
    columns: tuple[ColumnCheck, ...] = field(repr=False)
    times: Array = field(repr=False)
    time_unit: str | None = field(repr=False)
    groups: np.ndarray = field(repr=False)
    excess: Array = field(repr=False)

    def rows(self) -> list[list[str]]:
        """Column, test, what was found, what a right model gives, and "ok" or "off"."""
        return [
            [column.title, name, estimate(s.value, s.error), _range(s), "ok" if s.passed else "off"]
            for column in self.columns
            for name, s in column.statistics.items()
        ]

    def verdict(self) -> list[str]:
        """The findings as sentences, or one that says that there are none."""
        return sentences(self.findings or ("the model passes every test of its innovations",))

    def table(self) -> str:
        """The tests and the verdict as plain text."""
        header = ["innovations of", "test", "found", "expected", "result"]
        return "\n".join([aligned([header, *self.rows()]), *self.verdict()])


def sentences(findings: tuple[str, ...]) -> list[str]:
    return [f"{finding[0].upper()}{finding[1:]}." for finding in findings]


def _range(statistic: Statistic) -> str:
    low, high = (f"{round(end, 2) + 0.0:g}" for end in (statistic.low, statistic.high))
    return low if low == high else f"{low} to {high}"


@torch.no_grad()
def checked_model(model: Filter, data: Experiment) -> ModelCheck:
    kinds = detections(model.system, data.dt)
    residuals, signal, excess = _innovations(model, data)
    if np.isnan(residuals).all() and model.system.stops:
        raise InputError("every shot stops within its first period; take longer records")
    homodyne, count = homodyne_columns(model.system), _count(residuals[..., 0])
    shares = dict(zip(homodyne, excess / count, strict=True))
    groups = _groups(data)
    has_detector, columns, findings = model.detector is not None, [], []
    coarse, variances = _coarseness(model.system, data.dt), 1 + 0 * residuals
    for place, kind in enumerate(kinds):
        own, predicted = residuals[..., place], signal[..., place]
        if not kind.is_gaussian:
            least = predicted % 1 * (1 - predicted % 1)  # of a whole number with this mean
            spread = float(np.sqrt(max(np.nanmean(own**2), np.nanmean(least)))) or 1.0
            one_more = _WINDOWS * (groups.max() + 1) / count  # a window, for rare clicks
            variances[..., place] = 1 + (least - np.nanmean(least) + one_more) / spread**2
            own /= spread
            predicted /= spread
        room = shares.get(place, coarse * kind.has_jumps)
        columns.append(_column(data.title(place), kind, own, predicted, room))
        follows = columns[-1].statistics.get(_FOLLOWING)
        is_off = kind.is_gaussian and follows is not None and not follows.passed
        turn = torch.eye(len(kinds), dtype=torch.float64)
        turn[place, place] = -1
        if is_off and _gain_from(turn, model, data) > FAR_BETTER:
            findings.append(
                f"{data.title(place)} is far more likely with the other sign: the gain's sign is "
                "probably wrong; negate it, or fit the detector"
            )
        else:
            findings += _findings(columns[-1], kind.is_gaussian, has_detector)
    findings += _cross_talk([columns[place] for place in homodyne], list(shares.values()))
    gains = {words: _gain_from(matrix, model, data) for words, matrix in swaps(model.system, data)}
    if max(gains.values(), default=0) > FAR_BETTER:
        findings.append(
            f"the records are far more likely with {max(gains, key=gains.__getitem__)}; name the "
            "columns as the task names its channels, or give their order with channels="
        )

    times = data.wait + (np.arange(model.order, data.periods) + 0.5) * data.dt
    slack = signal * [coarse * kind.has_jumps for kind in kinds]
    windows = _window_squares(residuals, variances, slack, groups)
    misfit, squares = float(np.nanmean(windows)), np.nan_to_num(windows)
    if not misfit <= min(_MOST_MISFIT, 1.3 + 5 * (2 / _count(windows)) ** 0.5):
        worst = np.array_split(times, squares.shape[1])[int(squares.mean((0, 2)).argmax())]
        findings.append(
            f"the model does not describe the mean record (misfit {misfit:.3g}, not about 1), "
            f"least of all from t = {worst[0] - data.dt / 2:.3g} to {worst[-1] + data.dt / 2:.3g}; "
            "check the starting state, the amplitudes, the offset and the first guesses"
        )
    findings = _mistimed(model, data, residuals, is_sound=not findings) + findings
    return ModelCheck(
        tuple(findings), misfit, tuple(columns), times, data.time_unit, groups, excess
    )


def answered(model: Filter, data: Experiment, innovations: Array | None = None) -> Response | None:
    """How the amplitudes follow the records, if they do."""
    if data.amplitudes is None or len(data.amplitudes) < data.shots:
        return None
    if innovations is None:
        with torch.no_grad():
            innovations = _innovations(model, data := data.sample(2**17))[0]
    assert data.amplitudes is not None
    return response(data.amplitudes[:, model.order :].numpy(), innovations)


def foresees(model: Filter, data: Experiment) -> bool:
    """Amplitudes that follow samples still to come seem to predict them, and so fit too well."""
    found = answered(model, data)
    return found is not None and found.lag < 1 and found.strength > FEEDBACK


def _mistimed(model: Filter, data: Experiment, innovations: Array, is_sound: bool) -> list[str]:
    """A wrong delay or shift. Only a model that `is_sound` tells feedback from its own errors."""
    timing, findings = data.timing, []
    if timing.log is None and not timing.policies:
        return []

    def height(other: Experiment) -> float:
        return float(model.log_likelihood(other.sample(2**19))) - other.handicap

    others = [data.timed(other, model.system) for other in timing.near(2) if other != timing]
    level, heights = height(data), {other: height(other) for other in others}
    better = sorted(
        (o for o in others if heights[o] > level + _SIGMAS**2 / 2), key=heights.__getitem__
    )
    rival = next((o.timing for o in reversed(better) if not foresees(model, o)), None)
    if rival is not None and timing.policies:
        late = rival.delay + rival.shift
        how = "" if late != timing.delay + timing.shift else ", with idle controls until then"
        findings.append(
            f"the records are far more likely with a delay of {periods_of(late)} "
            f"({late * data.dt:g}){how}; fit delay"
        )
    elif rival is not None:
        off = rival.shift - timing.shift or rival.shift
        findings.append(
            f"the records are far more likely if the amplitudes were logged {periods_of(off)} "
            f"{'early' if off > 0 else 'late'}; fit shift"
        )
    elif is_sound and not timing.policies and (found := answered(model, data, innovations)):
        if found.lag < 1:
            findings.append(
                "the amplitudes follow samples that had not been taken yet, so they were logged "
                f"at least {periods_of(1 - found.lag)} early; fit shift"
            )
        elif timing.plant is not None and found.lag - 1 != timing.plant.delay_periods:
            off = timing.plant.delay_periods + 1 - found.lag
            findings.append(
                f"the amplitudes follow the records with a delay of {periods_of(found.lag - 1)}, "
                f"not {timing.plant.delay_periods}: the task's delay is wrong, or they were logged "
                f"{periods_of(off)} {'early' if off > 0 else 'late'}; fit delay and shift"
            )
    return findings


def _count(values: Array) -> int:
    """Of the samples before the stops."""
    return max(int(np.isfinite(values).sum()), 1)


def _groups(data: Experiment) -> np.ndarray:
    starts = torch.view_as_real(data.starts).flatten(1)
    groups: np.ndarray = starts.unique(dim=0, return_inverse=True)[1].numpy()
    few = len(groups) > 1 and groups.max() < _MOST_GROUPS
    return groups if few else np.zeros(data.shots, dtype=np.int64)


def _innovations(model: Filter, data: Experiment) -> tuple[Array, Array, Array]:
    """The samples less their predictions, the predictions, and Σ ε.

    A sample that integrates over a period has the variance γΔ (1 + ε), with
    ε = ηγΔ (⟨C² + 2C†C + C†²⟩ − 4⟨A⟩²). Homodyne columns come in units of √(γΔ).
    """
    system, columns, first = model.system, homodyne_columns(model.system), model.order
    channels = [system.monitored[column] for column in columns]
    c, efficiencies = system.operators.to_dense()[channels], system.efficiencies[channels]
    watched = torch.cat([c + dagger(c), c @ c + 2 * dagger(c) @ c + dagger(c @ c)])
    residuals, signal, excess = [], [], torch.zeros(len(columns), dtype=torch.float64)
    for batch in data.batches():
        run = model.run(batch, watched if columns else ())
        assert run.predicted is not None
        variances, live = _variances(model, batch, channels)[:, first:], torch.ones(1).bool()
        if run.stop_times is not None:  # only whole periods are tested
            live = (run.times[first + 1 :] <= run.stop_times[:, None] + 1e-6 * data.dt)[..., None]
        mean, square = run.expect.real[:, first:-1].tensor_split(2, -1)
        excess += (efficiencies * variances * (square - mean**2) * live).sum((0, 1))
        units = torch.ones_like(run.records[:, first:])
        units[..., columns] = torch.where(variances > 0, variances, torch.inf).sqrt()
        units = torch.where(live, units, torch.nan)
        residuals.append(((run.records - run.predicted)[:, first:] / units).numpy())
        signal.append((run.predicted[:, first:] / units).numpy())
    return np.concatenate(residuals), np.concatenate(signal), excess.numpy()


def _variances(
    model: Filter, data: Experiment, channels: list[int]
) -> Float[Tensor, "#shot period channel"]:
    times = [data.wait + (period + 0.5) * data.dt for period in range(data.periods)]
    rates = model.system.rates_at(times).expand(-1, data.periods, -1)
    rates, system = rates[..., channels].repeat(data.shots, 1, 1), model.system
    for place, channel in enumerate(system.rows[k] for k in channels):
        if channel.rate_control and data.amplitudes is not None:
            applied = data.amplitudes[..., system.control_index(channel.rate_control)]
            rates[..., place] = applied / len(channel.phasors)
    return rates * data.dt


def _coarseness(system: System, dt: float) -> float:
    """The share by which a mean count may be off, since it is the rate at one time, times Δ."""
    rates = [channel.typical_rate() for channel in system.rows]
    sizes = [norm_bound(operator) ** 2 for operator in system.operators.detach()]
    return min(float(np.dot(rates, sizes)) * dt / 2, 0.5)


def _mean_of(products: Array, unit: float = 1.0) -> tuple[float, float]:
    """The mean of terms that are uncorrelated under a right model, and its standard error."""
    size = _count(products) * unit or 1.0
    return float(np.nansum(products) / size), float(np.sqrt(np.nansum(products**2)) / size)


def _column(
    title: str, kind: Detection, innovations: Array, signal: Array, excess: float
) -> ColumnCheck:
    """`excess` is the mean ε, or the coarseness of counts. The tests allow for its size."""
    room, centred = abs(excess), innovations - np.nanmean(innovations)
    count = _count(centred)
    variance, (mean, error) = float(np.nanmean(centred**2)), _mean_of(innovations)
    if kind.is_gaussian:
        spread = Statistic(variance, (2 / count) ** 0.5, *sorted([1, 1 + excess]))
        tests = {"mean": Statistic(mean, error), "variance": spread}
    else:
        # Their own spread would be far too small if no click came.
        slack, variance = room * float(np.nanmean(signal)), 1.0
        tests = {"mean": Statistic(mean, count**-0.5, -slack, slack)}
    lags = range(1, min(_LAGS, centred.shape[1] // 2) + 1)
    found = np.array([_mean_of(centred[:, k:] * centred[:, :-k], variance) for k in lags])
    found = found.reshape(-1, 2).T
    # Rare clicks make a product's own spread a poor guide to its error.
    found[1] = np.maximum(found[1], [_count(centred[:, k:]) ** -0.5 for k in lags])
    if len(lags):
        worst = int(np.argmax(np.abs(found[0]) / found[1]))
        value, error = found[:, worst].tolist()
        sigmas = _SIGMAS + 0.7  # it is the worst of many
        tests[f"autocorrelation at lag {worst + 1}"] = Statistic(
            value, error, -(room**2), room**2, sigmas
        )
    if (size := float(np.nanstd(signal))) > 1e-6 and variance:
        scale = size * variance**0.5
        value, error = _mean_of(centred * (signal - np.nanmean(signal)), scale)
        error = error if kind.is_gaussian else max(error, count**-0.5)
        tests[_FOLLOWING] = Statistic(value, error, -room * size, room * size)
    return ColumnCheck(title, kind.kind, tests, innovations, signal, found)


def _findings(column: ColumnCheck, is_gaussian: bool, has_detector: bool) -> list[str]:
    title, findings = column.title, []
    refit = "fit the detector" + " again" * has_detector
    for name, test in column.statistics.items():
        if test.passed:
            continue
        value, more = test.value, test.value > test.high
        if name == "mean":
            cause = f"there is an offset, or the start is wrong; {refit}, or check the start"
            findings.append(
                f"{title} lies {abs(value):.2g} standard deviations {'above' if more else 'below'} "
                f"its prediction on average: {cause if is_gaussian else _DISCRETE_CAUSE}"
            )
        elif name == "variance":
            findings.append(
                f"the noise of {title} has {value:.3g} times the variance that the model gives: "
                f"the gain or the rate is off; {refit}, or the rate"
            )
        elif name.startswith("auto"):
            slow = has_detector or not is_gaussian or not name.endswith(" 1")
            cause = f"the record has probably passed a low pass, which biases every value; {refit}"
            findings.append(
                f"the innovations of {title} have an {name.replace(' at', f' of {value:.2f} at')}: "
                + ("the model lacks some motion, a drift or a memory" if slow else cause)
            )
        else:
            ratio = 1 + value * float(np.nanstd(column.innovations) / np.nanstd(column.signal))
            findings.append(
                f"{title} follows its predicted signal with a factor of {ratio:.2f}, not 1: the "
                "efficiency is off, or the model's motion is"
            )
    return findings


def _gain_from(rewiring: Tensor, model: Filter, data: Experiment) -> float:
    """The log-likelihood that a sample of the records gains if its increments are rewired."""
    sample, other = data.sample(2**16), model
    if model.detector is not None:
        other = replace(
            model, detector=replace(model.detector, gain=model.detector.gain @ rewiring)
        )
    theirs = other.log_likelihood(sample if model.detector else rewired(sample, rewiring))
    return float(theirs - model.log_likelihood(sample))


def _cross_talk(columns: list[ColumnCheck], excess: list[float]) -> list[str]:
    findings, room = [], max(map(abs, excess), default=0.0)
    for place, first in enumerate(columns):
        for second in columns[place + 1 :]:
            a, b = (c.innovations - np.nanmean(c.innovations) for c in (first, second))
            test = Statistic(*_mean_of(a * b, float(np.nanstd(a) * np.nanstd(b))), -room, room)
            if not test.passed:
                findings.append(
                    f"the noises of {first.title} and {second.title} have a correlation of "
                    f"{test.value:.2f}: there is cross-talk; fit the detector"
                )
    return findings


def _window_squares(residuals: Array, variances: Array, slack: Array, groups: np.ndarray) -> Array:
    """The squared sum of the innovations over its variance, [group, window of time, column]."""
    periods = np.arange(residuals.shape[1])
    starts = [window[0] for window in np.array_split(periods, min(_WINDOWS, len(periods)))]

    def summed(values: Array) -> Array:
        totals = [np.nansum(values[groups == group], 0) for group in np.unique(groups)]
        return np.add.reduceat(np.array(totals), starts, 1)

    beyond = np.maximum(np.abs(summed(residuals)) - summed(slack), 0)
    squares = beyond**2 / np.maximum(summed(variances), 1e-9)
    return np.where(summed(1 + 0 * residuals) > 0, squares, np.nan)
