"""Fitting a loop's delay and a log's shift, which are whole periods, beside the parameters."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from dbctrl.errors import InputError
from dbctrl.inference.checks import FEEDBACK, answered, foresees
from dbctrl.inference.likelihood import RULED_OUT, Likelihood
from dbctrl.inference.maximum import AS_GOOD, HOPELESS, Maximum
from dbctrl.inference.timing import Timing, periods_of
from dbctrl.records.series import Array

DELAY, SHIFT = "delay", "shift"
_WIDE, _NEAR = 12, 3  # periods on either side of the first timing, and of the best so far
_UNFITTED = 4.0  # of log-likelihood on a sample, which other parameters may yet make up
_CLIMBED = 3  # timings at which the parameters get a chance to make up the difference

Search = Callable[[Likelihood, Array], tuple[Maximum, list[str]]]


class Timed(NamedTuple):
    """The best maximum with its doubts, and the log-likelihood of each timing that was tried."""

    best: Maximum
    doubts: list[str]
    heights: dict[Timing, float]


def expecting_a_shift(likelihood: Likelihood, guess: Array) -> Likelihood:
    """If the delay is known, feedback in a log shows its shift far better than the state does."""
    data, plant = likelihood.data, likelihood.data.timing.plant
    with torch.no_grad():
        found = answered(likelihood.filter(guess), data)
    if plant is None or found is None or found.strength < FEEDBACK:
        return likelihood
    timing = replace(data.timing, expected=data.timing.shift + plant.delay_periods + 1 - found.lag)
    return replace(likelihood, data=replace(data, timing=timing))


def search_with_timing(search: Search, likelihood: Likelihood, guess: Array, raw: bool) -> Timed:
    """Search at one timing, go on to any that does better there, and search again.

    The timings of `raw` records can be compared only once their detector is fitted.
    """
    data, system = likelihood.data, likelihood.system(guess)
    known = {data.timing: data}
    found: dict[Timing, tuple[Maximum, list[str]]] = {}

    def at(timing: Timing, base: Likelihood) -> Likelihood:
        if timing not in known:
            known[timing] = data.timed(timing, system)
        return replace(base, data=known[timing])

    def around(timing: Timing, base: Likelihood, point: Array) -> dict[Timing, float]:
        far = [t for t in data.timing.near(_WIDE) if not t.waits]
        others = {t: at(t, base) for t in (timing, *timing.near(_NEAR), *far) if t.shift > earliest}
        samples = {t: sample for t, other in others.items() if (sample := other.on_a_sample())}
        rough = {t: sample.at(point)[0] - sample.data.handicap for t, sample in samples.items()}
        least = max(rough.values(), default=0) - RULED_OUT - _UNFITTED
        kept = {t: other for t, other in others.items() if t == timing or rough.get(t, 0) >= least}
        return {t: other.at(point)[0] - other.data.handicap for t, other in kept.items()}

    earliest, timing = -math.inf, data.timing
    if not raw:
        heights = around(timing, likelihood, guess)
        timing = max(heights, key=heights.__getitem__)
    while True:
        if timing not in found:
            found[timing] = search(at(timing, likelihood), guess)
        best = found[timing][0]
        with torch.no_grad():
            model = best.likelihood.filter(best.point)
        if not timing.policies and timing.shift < data.periods and foresees(model, known[timing]):
            earliest, timing = timing.shift, replace(timing, shift=timing.shift + 1, waits=False)
            continue
        heights = around(timing, best.likelihood, best.point)
        rivals = sorted(heights.keys() - {timing}, key=heights.__getitem__)[-_CLIMBED:]
        rivals = [t for t in rivals if t == rivals[-1] or heights[t] > heights[timing] - HOPELESS]
        climbed = {t: best.climbed_on(at(t, best.likelihood)) for t in rivals}
        heights |= {t: other.height - known[t].handicap for t, other in climbed.items()}
        winner = max(heights, key=heights.__getitem__)
        if heights[winner] < heights[timing] + 0.1:
            return Timed(*found[timing], heights)
        if winner in found:  # a search from the first guess has missed this maximum
            found[winner] = climbed[winner], found[winner][1]
        timing = winner


def timing_values(timed: Timed, names: Collection[str]) -> tuple[dict[str, Array], list[str]]:
    """Each of `names` as a time, with its standard error; and what is left open."""
    likelihood, timings = timed.best.likelihood, list(timed.heights)
    data, shifts = likelihood.data, np.array([timing.shift for timing in timings])
    if data.timing.policies:
        delays = shifts + [timing.delay for timing in timings]
        periods = {DELAY: delays} | (
            {SHIFT: delays - _logged_delay(timed)} if SHIFT in names else {}
        )
    else:
        periods = {SHIFT: shifts}
        if DELAY in names:
            with torch.no_grad():
                found = answered(likelihood.filter(timed.best.point), data)
            if found is None or found.lag < 1:
                raise InputError(
                    "the amplitudes do not follow earlier samples, so they tell no delay; pass "
                    "the policy that ran, fit shift too, or leave delay out of the fit"
                )
            periods[DELAY] = shifts - data.timing.shift + found.lag - 1
    heights, place = np.array(list(timed.heights.values())), timings.index(data.timing)
    chances, values, doubts = np.exp(heights - heights.max()), {}, []
    for name in names:
        own = periods[name] - periods[name][place]
        spread = math.sqrt(np.average(own**2, weights=chances))
        values[name] = np.array([periods[name][place], spread * (spread > 0.01)]) * data.dt
        if others := sorted({*periods[name][(own != 0) & (heights > heights[place] - AS_GOOD)]}):
            doubts.append(
                f"the records fit a {name} of {' or '.join(map(str, others))} periods as well as "
                f"{periods[name][place]}; take shots in which the amplitudes change faster"
            )
    if data.timing.policies and data.timing.shift:
        doubts.append(
            f"the controls are idle for the first {periods_of(data.timing.shift)} of a shot, which "
            "the fitted task does not say: it hands the policy zeros until its first sample"
        )
    return values, doubts


def _logged_delay(timed: Timed) -> int:
    """The delay at which the policies give the log, which may lie ahead of their own output."""
    data = timed.best.likelihood.data
    timing, log = data.timing, data.timing.log
    assert log is not None
    own, sampled = timing.commanded(data.stored), (data.stored != 0).any(2, keepdim=True)
    lags = [k for k in range(-8, 9) if abs(k) < data.periods - 1]
    gaps = [
        ((own.roll(k, 1) - log) * sampled)[:, max(k, 0) : data.periods + min(k, 0)] for k in lags
    ]
    return timing.delay + lags[int(np.argmin([float(gap.square().mean()) for gap in gaps]))]
