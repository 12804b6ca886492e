"""Finding pulses that are so short that a period's few samples of a function miss them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from dbctrl.model.coefficients import Coefficient
from dbctrl.model.convert import to_numpy

# Where a step samples a function of time: near its ends, at Gauss's points, and in the middle.
NODES = np.array([1e-6, 0.5 - 12**-0.5, 0.5, 0.5 + 12**-0.5, 1 - 1e-6])
_PROBES = 64  # in a period, so that none misses a pulse of a fiftieth of it
_AT_ONCE = 2**18  # values


class Pulses(NamedTuple):
    """For each period, what the polynomial through its `NODES` leaves out of the functions."""

    angles: np.ndarray  # its integral, as an angle by which it can move a state
    heights: np.ndarray  # its peak, in the same unit
    times: np.ndarray  # and when that is


def find_pulses(
    functions: Sequence[tuple[Coefficient, np.ndarray]], begin: float, period: float, periods: int
) -> Pulses:
    """Each function comes with how fast a unit of each of its columns moves a state.

    An array is looked at wherever it has a sample, however close these are.
    """
    found = Pulses(*np.zeros((3, periods)))
    for function, weights in functions:
        knots = (function.knots - begin) / period
        length = max(_AT_ONCE // (_PROBES * len(weights) * (function.ensemble or 1)), 1)
        for first in range(0, periods, length):
            count = min(length, periods - first)
            places = (np.arange(count * _PROBES) + 0.5) / _PROBES
            places = np.union1d(places, knots[(knots > first) & (knots < first + count)] - first)
            nodes, owners = (np.arange(count)[:, None] + NODES).ravel(), places.astype(int)
            times = begin + period * (first + np.concatenate([nodes, places]))
            seen, values = np.split(to_numpy(function.at(times.tolist())), [len(nodes)], 1)
            basis = polynomial.polyvander(places - owners, len(NODES) - 1)
            basis = basis @ np.linalg.inv(polynomial.polyvander(NODES, len(NODES) - 1))
            seen = seen.reshape(len(seen), count, len(NODES), -1)[:, owners]
            missed = abs(values - np.einsum("pn,bpnc->bpc", basis, seen)).max(0) @ weights
            areas = missed * np.gradient(places) * period
            found.angles[first : first + count] += np.bincount(owners, areas, count)
            peaks = np.lexsort((missed, owners))[np.bincount(owners).cumsum() - 1]
            (higher,) = (missed[peaks] > found.heights[first : first + count]).nonzero()
            found.heights[first + higher] = missed[peaks[higher]]
            found.times[first + higher] = times[len(nodes) + peaks[higher]]
    return found
