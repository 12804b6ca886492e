"""One small set of records, and the check that a file holds it."""

import warnings

import numpy as np
import pytest

from dbctrl.errors import DbctrlWarning
from dbctrl.records.formats import read_series

TRUTH = np.random.default_rng(0).normal(size=(11, 40, 2)).round(3)
I, Q = TRUTH[..., 0], TRUTH[..., 1]  # noqa: E741
DT, ONE, FIRST = 2e-8, TRUTH[..., :1], TRUTH[:1]
T = np.arange(40) * DT
MANY = np.tile(I, (5, 1))


def flat(outer="shot"):
    shot, time = np.meshgrid(np.arange(11.0), T, indexing="ij")
    order = "C" if outer == "shot" else "F"
    return [part.ravel(order) for part in (shot, time, I, Q)]


def check(source, wanted, dt=DT, warning=None, **options):
    with pytest.warns(DbctrlWarning, match=warning) if warning else warnings.catch_warnings():
        series = read_series(source, **options)
    assert series.values.shape == wanted.shape
    np.testing.assert_allclose(series.values, wanted, atol=1e-12)
    assert series.dt == (dt and pytest.approx(dt, rel=1e-9))
    return series
