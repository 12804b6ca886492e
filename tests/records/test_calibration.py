"""Currents, gain and offset, and the warnings about noise that does not fit the convention."""

import numpy as np
import pytest

import dbctrl
from dbctrl.errors import DbctrlWarning, InputError
from dbctrl.records.reading import read_records

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

RATE, DT = 4.0, 0.005
SYSTEM = dbctrl.System(dbctrl.pauli("X"), [dbctrl.Channel(dbctrl.pauli("Z"), RATE, 0.6)])
NOISE = np.random.default_rng(0).normal(size=(20, 200, 1)) * (RATE * DT) ** 0.5
INCREMENTS = 2 * 0.6**0.5 * RATE * DT * np.cos(np.arange(200) / 30)[:, None] + NOISE


@pytest.fixture
def read(tmp_path):
    def read(stored, step=DT, **options):
        np.savez(tmp_path / "lab.npz", records=stored, **({"dt": step} if step else {}))
        return read_records(tmp_path / "lab.npz", **options)

    return read


def test_currents_gain_offset_and_time_unit_are_undone(read):
    stored = 0.3 * INCREMENTS / DT - 7
    file = read(stored, 5.0, currents=True, gain=0.3, offset=[-7], time_scale=1e-3, system=SYSTEM)
    assert file.dt == DT
    np.testing.assert_allclose(file.values, INCREMENTS, atol=1e-14)


@pytest.mark.parametrize(
    ("stored", "options", "cause"),
    [
        (INCREMENTS / DT, {}, "pass currents=True"),
        (INCREMENTS, {"currents": True}, "leave out currents"),
        (INCREMENTS / RATE**0.5, {}, r"QuTiP: pass gain=0\.5$"),
        (INCREMENTS / RATE**0.5 / DT, {}, r"gain=0\.5 and currents=True"),
        (INCREMENTS / (RATE * DT) ** 0.5, {}, "variance 1"),
        (INCREMENTS, {"step": 5.0}, r"time_scale=0\.001"),
        (INCREMENTS * 3, {}, r"pass gain=(2\.9|3)"),
        (INCREMENTS.cumsum(1), {}, "running sum"),
        ((NOISE + np.roll(NOISE, 1, 1) + np.roll(NOISE, 2, 1)) / 3, {}, "low-pass"),
        (INCREMENTS + 0.2, {}, "offset"),
        (0 * INCREMENTS, {}, "variance 0"),
    ],
)
def test_a_wrong_convention_is_named(read, stored, options, cause):
    with pytest.warns(DbctrlWarning, match=cause):
        read(stored, system=SYSTEM, **options)


def test_currents_are_noticed_with_no_system_to_compare_with(read):
    read(INCREMENTS)
    with pytest.warns(DbctrlWarning, match="currents=True"):
        read(INCREMENTS / DT)


def test_short_honest_records_draw_no_warning(read):
    for trajectory in INCREMENTS:
        assert read(trajectory[:30], system=SYSTEM).values.shape == (1, 30, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 5.0}, "time_scale=1000"),
        ({"step": None, "currents": True}, "pass dt="),
        ({"gain": 0}, "gain=0"),
        ({"gain": [1, 2]}, "one number, or 1"),
        ({"offset": "none"}, "offset='none'"),
        ({"dt": -1}, "dt=-1"),
        ({"decimal": ";"}, "no decimal mark"),
        ({"channels": 2}, "not a list"),
    ],
)
def test_bad_options_are_named(read, options, message):
    with pytest.raises(InputError, match=message):
        read(INCREMENTS, **options)
