"""A fit finds the highest maximum, steps round values that no system has, and doubts its wiring."""

import math

import numpy as np
import pytest

import dbctrl
from dbctrl import Channel, DbctrlWarning, Measurement, System, fit
from support.solvers import UP, X, Z

pytestmark = pytest.mark.filterwarnings(
    "error::dbctrl.errors.DbctrlWarning", "ignore:the records fit \\w+=-[0-9.]+ as well[^\n]*$"
)

QUBIT = {"efficiency": 0.8, "start": "|0>", "target": "|1>", "period": 0.05, "duration": 0.5}


def precession(omega):
    readout = Measurement([np.diag([1, 0]), np.diag([0, 1])])
    return System(0 * Z, controls=[omega * X / 2], measurements=[readout])


def single_shots(waits, omega, guess, seed=1):
    """The fit, and the maximum of the closed form."""
    outcomes = np.random.default_rng(seed).random(len(waits)) < np.sin(omega * waits / 2) ** 2
    grid = omega + np.linspace(-3, 3, 2001) / waits.max()
    chances = np.sin(grid[:, None] * waits / 2) ** 2
    right = grid[np.log(np.where(outcomes, chances, 1 - chances) + 1e-300).sum(1).argmax()]
    options = {"dt": 1, "amplitudes": waits[:, None, None], "start": UP}
    return fit(precession, outcomes[:, None, None] * 1.0, {"omega": guess}, **options), right


@pytest.mark.parametrize(
    ("waits", "omega", "guess"),
    [
        (np.repeat(np.arange(1, 41) * 0.03, 20), 37, 30),
        pytest.param(np.repeat(0.01 * 1.2 ** np.arange(50), 10), 71, 30, marks=pytest.mark.slow),
    ],
)
def test_a_frequency_from_single_shots_is_the_highest_maximum(waits, omega, guess):
    found, right = single_shots(waits, omega, guess)
    assert abs(found.values["omega"]) == pytest.approx(right, abs=found.errors["omega"])


def test_a_long_oscillation_is_found_between_the_points_of_the_first_scan():
    spec = QUBIT | {"power": 1600, "hamiltonian": "sqrt(power)/2*X", "period": 0.01, "duration": 3}
    spec |= {"channels": [{"operator": "Z", "rate": 0.2}]}
    found = fit(
        spec, dbctrl.load_task(spec).rollout(trajectories=32, seed=0).records, {"power": 900}
    )
    assert abs(found.values["power"] - 1600) < 3 * found.errors["power"] < 100


def test_an_alias_is_named():
    with pytest.warns(DbctrlWarning, match=r"second maximum, about as high, at omega=-?(38|25)\."):
        found, right = single_shots(np.repeat(np.arange(1, 9) * 0.2, 40), 7, 10)
    assert found.values["omega"] == pytest.approx(right, abs=found.errors["omega"])


@pytest.mark.parametrize(
    ("rate", "truth", "guess"),
    [
        ("g*(1 + t)", 1, 1),
        ("1 + g", -0.5, 2),
        pytest.param("1 + g*t", -1.5, 3, marks=pytest.mark.slow),
    ],
)
def test_trial_values_that_give_a_negative_rate_are_passed_over(rate, truth, guess):
    spec = QUBIT | {"g": truth, "hamiltonian": "X", "channels": [{"operator": "Z", "rate": rate}]}
    records = dbctrl.load_task(spec).rollout(trajectories=200, seed=0).records
    found = fit(spec, records, {"g": guess})
    assert abs(found.values["g"] - truth) < 3 * found.errors["g"] < 0.6


def test_t2_stays_between_0_and_twice_t1():
    spec = QUBIT | {"T1": 1, "T2": 2, "hamiltonian": "3*X", "duration": 2}
    spec |= {"channels": [{"operator": "Z", "rate": 0.3}]}
    records = dbctrl.load_task(spec, T1=3, T2=6).rollout(trajectories=200, seed=0).records
    with pytest.warns(DbctrlWarning, match="T2 ended at the edge"):
        assert fit(spec, records, {"T2": 0.7}).values["T2"] == 2


def test_a_function_may_refuse_a_trial_value():
    def model(power):
        math.sqrt(power.item())
        return System(power.sqrt() * X, [Channel(Z, 0.5)])

    records = dbctrl.simulate(System(2 * X, [Channel(Z, 0.5)]), UP, 1, 0.05, 200, 0).records
    found = fit(model, records, {"power": 3.0}, dt=0.05, start=UP)
    assert abs(found.values["power"] - 4) < 3 * found.errors["power"] < 1.5


def test_swapped_columns_that_only_turn_a_sign_are_told():
    spec = QUBIT | {"w": 2, "hamiltonian": "w*Y", "channels": ["Z", "X"], "start": "mixed"}
    records = (
        dbctrl.load_task(spec, period=0.02, duration=1).rollout(trajectories=200, seed=0).records
    )
    with pytest.warns(DbctrlWarning, match=r"turned the sign of w.* also fit w=[12]\."):
        assert fit(spec, records.flip(2), "w", dt=0.02).values["w"] < 0
    findings = dbctrl.check_model(spec, records.flip(2), dt=0.02).findings
    assert any("channel 1 and channel 2 swapped" in finding for finding in findings)
