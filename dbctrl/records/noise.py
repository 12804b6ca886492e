"""Checking that records have the noise of increments: white, with variance γΔ."""

import math

import numpy as np

from dbctrl.errors import warn
from dbctrl.records.series import Array

TOLERANCE = 1.25  # the factor by which a variance may be off, beyond its statistical error
_FEWEST_SAMPLES = 20
_MOST_CORRELATION = 0.4


def check_noise(
    samples: Array,
    title: str,
    dt: float | None,
    rate: float | None = None,
    largest_mean: float = math.inf,
    tolerance: float = TOLERANCE,
) -> None:
    """Warn, with the likely cause, if one channel's samples [trajectory, period] do not fit."""
    count = samples.size - len(samples)
    if count < _FEWEST_SAMPLES or rate == 0:
        return
    with np.errstate(all="ignore"):
        # Differences of neighbours keep the noise, and drop the signal, which is slow.
        variance = float(np.square(np.diff(samples)).mean()) / 2
        spread, mean = float(samples.var()), float(samples.mean())
    chance = 5 * math.sqrt(3 / count)
    if samples.shape[1] >= _FEWEST_SAMPLES and (samples[0] != samples[0].round()).all():
        for shot in np.flatnonzero((samples[:, -_FEWEST_SAMPLES:] == 0).all(1))[:1]:
            warn(f"{title} ends in zeros in trajectory {shot}; if it was never written, remove it")
    if not 0 < variance < math.inf:
        warn(f"{title} has noise of variance {variance:g}; check that this column is a record")
    elif dt is None or rate is None:
        # Raw numbers may be of any size, so only white noise of a current's size is remarked on.
        is_white = variance > (1 - _MOST_CORRELATION / 2 - chance) * spread
        if dt and is_white and variance > 1 + chance and 1e-4 < variance * dt**2 < 1 / 3:
            warn(
                f"{title} has noise of variance {variance:.3g}, but increments have γ·dt, which is "
                "usually far below 1; if these are currents pass currents=True, and if they are "
                "in the detector's units, fit the detector or pass gain="
            )
    elif abs(math.log(variance) - math.log(rate * dt)) > math.log(tolerance) + chance:
        smooth = variance < (1 - _MOST_CORRELATION - chance) * spread
        cause = _likely_cause(variance / (rate * dt), rate, dt, smooth, 0.2 + chance)
        warn(
            f"{title} has noise of variance {variance:.3g}, but increments at rate {rate:g} and "
            f"dt={dt:g} have γ·dt = {rate * dt:.3g}; {cause}"
        )
    elif abs(mean) > tolerance * largest_mean * dt + 5 * math.sqrt(variance / count):
        warn(
            f"{title} has the mean {mean:.3g}, but no state gives more than "
            f"{largest_mean * dt:.3g}; the detector probably has an offset: pass offset="
        )


def _likely_cause(ratio: float, rate: float, dt: float, smooth: bool, slack: float) -> str:
    """`ratio` is the variance found over the variance expected."""
    if smooth:
        return (
            "neighbouring samples are correlated, so they are probably a running sum (save its "
            "differences) or were low-pass filtered (fit the detector)"
        )
    log_dt, log_rate = math.log(dt), math.log(rate)
    folded = f"the rate folded into the operator, as in QuTiP: pass gain={rate**-0.5:.6g}"
    causes = [
        (-2 * log_dt, "they are probably currents dy/dt: pass currents=True"),
        (2 * log_dt, "they were probably increments already: leave out currents=True"),
        (-log_rate, f"they probably have {folded}"),
        (-2 * log_dt - log_rate, f"they are probably currents with {folded} and currents=True"),
        (-log_dt - log_rate, f"they are probably scaled to variance 1: pass gain={ratio**0.5:.3g}"),
    ]
    causes += [
        (math.log(scale), f"the times are probably in another unit: pass time_scale={scale:g}")
        for scale in (1e-9, 1e-6, 1e-3, 1e3, 1e6, 1e9)
    ]
    found = math.log(ratio) if ratio else -math.inf
    expected, cause = min(causes, key=lambda pair: round(abs(pair[0] - found), 9))
    if abs(expected - found) < slack:
        return cause
    return (
        f"probably the detector's gain is not 1 (pass gain={ratio**0.5:.3g}) or the rate is "
        f"{rate * ratio:.3g}"
    )
