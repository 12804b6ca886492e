"""`fit` against closed forms. tests/cli/test_records_commands.py fits QuTiP's records."""

import numpy as np
import pytest
import torch

import dbctrl
from dbctrl import Channel, DbctrlWarning, InputError, System, fit
from dbctrl.inference import experiment
from dbctrl.records.reading import Records
from support.solvers import PLUS, UP, X, Z

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

DT = 0.02
QUBIT = {
    "rate": 1,
    "drive": 0,
    "hamiltonian": "drive/2*X",
    "channels": {"readout": {"operator": "Z", "rate": "rate"}},
    "start": "|0>",
    "target": "|0>",
    "efficiency": 0.3,
    "period": DT,
    "duration": 1,
}


def at_rest(efficiency=0.5, rate=2.0, dt=DT):
    """The records of a qubit that stays in |0⟩: independent Gaussians."""
    noise = np.random.default_rng(0).normal(size=(400, 8, 1))
    return 2 * efficiency**0.5 * rate * dt + (rate * dt) ** 0.5 * noise


def rabi(drive, periods=40):
    system = System(drive / 2 * X, [Channel(Z, efficiency=0.3)])
    return dbctrl.simulate(system, UP, periods * DT, DT, 300, seed=1).records


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_values_and_errors_are_those_of_a_gaussians_mean_and_variance(unit, monkeypatch):
    monkeypatch.setattr(experiment, "_SAMPLES_AT_ONCE", 2000)
    samples = at_rest(rate=2 / unit, dt=DT * unit)
    found = fit(QUBIT, samples, {"rate": 1 / unit, "efficiency": None}, dt=DT * unit)
    mean, variance, count = samples.mean(), samples.var(), samples.size
    efficiency = (mean / variance / 2) ** 2
    errors = {
        "rate": variance / (DT * unit) * (2 / count) ** 0.5,
        "efficiency": 2 * efficiency * ((variance / mean**2 + 2) / count) ** 0.5,
    }
    for name, value in {"rate": variance / (DT * unit), "efficiency": efficiency}.items():
        assert found.values[name] == pytest.approx(value, abs=0.01 * errors[name])
        assert found.errors[name] == pytest.approx(errors[name], rel=0.01)
    assert found.log_likelihood == pytest.approx(-count / 2 * (1 + np.log(2 * np.pi * variance)))
    assert float(found.task.system.efficiencies) == found.values["efficiency"]


def test_the_sampling_error_is_the_bias_of_the_rate():
    # From I/2, one long sample is ±2√η γΔ plus noise: its variance is γΔ (1 + 4ηγΔ).
    rng = np.random.default_rng(0)
    samples = 2 * 0.3**0.5 * 0.05 * rng.choice([-1, 1], 10**5) + rng.normal(size=10**5) * 0.05**0.5
    found = fit(QUBIT | {"start": "mixed"}, samples[:, None, None], "rate", dt=0.05)
    statistical = float(found.covariance.sqrt())
    assert found.values["rate"] - 1 > 10 * statistical
    assert found.values["rate"] - found.sampling_errors["rate"] == pytest.approx(1, abs=0.02)
    assert abs(found.values["rate"] - 1) < 1.5 * found.errors["rate"]


@pytest.mark.parametrize("guess", [0.0, 9.0])
def test_a_frequency_is_found_from_afar_and_its_free_sign_is_told(guess):
    with pytest.warns(DbctrlWarning, match="take its sign"):
        found = fit(QUBIT, Records(rabi(25.0), DT), {"drive": guess})
    assert abs(abs(found.values["drive"]) - 25) < 3 * found.errors["drive"] < 3


def test_a_function_is_fitted_in_place_of_a_task():
    def build(phase):
        return System(0 * Z, [Channel(Z, 2.0, 1.0, phase=phase)])

    samples = at_rest()
    with pytest.warns(DbctrlWarning, match="take its sign"):
        found = fit(build, samples, {"phase": 0.4}, dt=DT, start=UP)
    assert np.cos(found.values["phase"]) == pytest.approx(samples.mean() / (4 * DT), abs=1e-3)
    with pytest.raises(InputError, match="not a task"):
        found.save("never.yaml")


def test_an_efficiency_stops_at_one_and_says_so():
    with pytest.warns(DbctrlWarning, match="efficiency ended at the edge"):
        found = fit(QUBIT, at_rest(efficiency=1.5), ["efficiency", "rate"])
    assert found.values["efficiency"] == 1


def test_an_efficiency_leaves_a_first_guess_of_one():
    found = fit(QUBIT | {"efficiency": 1, "rate": 2}, at_rest(), "efficiency")
    assert abs(found.values["efficiency"] - 0.5) < 3 * found.errors["efficiency"] < 0.3


def test_a_model_that_misses_the_mean_record_is_told():
    with pytest.warns(DbctrlWarning, match="does not describe the mean record"):
        fit(QUBIT, rabi(10.0), "rate")


def test_currents_are_not_passed_off_as_a_vast_rate():
    with pytest.warns(DbctrlWarning) as caught:
        fit(QUBIT, at_rest(rate=1.0) / DT, "rate")
    assert "currents=True" in str(caught[0].message)


@pytest.mark.parametrize(
    ("changes", "names", "message"),
    [
        ({}, ["effciency"], "did you mean efficiency"),
        ({}, [], "nothing to fit"),
        ({}, {"efficiency": 1.2}, "efficiency=1.2"),
        ({}, {"rate": "fast"}, "rate='fast'"),
        ({"hamiltonian": "drive*Z"}, ["drive"], "do not determine drive"),
        ({"b": 1, "channels": [{"operator": "Z", "rate": "rate*b"}]}, ["rate", "b"], "rate and b"),
        ({"start": "cos(drive)*|0> + sin(drive)*|1>"}, ["drive"], "enters task.start"),
        ({"channels": [{"operator": "Z", "rate": "rate"}, "X"]}, ["rate"], "system has 2"),
    ],
)
def test_what_cannot_be_fitted_is_named(changes, names, message):
    with pytest.raises(InputError, match=message):
        fit(QUBIT | changes, at_rest(rate=1.0), names)


def test_other_arguments_are_checked():
    system = System(Z, [Channel(Z)])
    with pytest.raises(InputError, match="function that builds it"):
        fit(system, at_rest(), {"rate": 1})
    with pytest.raises(InputError, match="start="):
        fit(lambda rate: system, at_rest(), {"rate": 1})
    with pytest.raises(InputError, match="does not take"):
        fit(lambda gamma: system, at_rest(), {"rate": 1}, dt=DT, start=PLUS)
    with pytest.raises(InputError, match="read_records"):
        fit(QUBIT, "lab.csv", "rate")
    with pytest.raises(InputError, match="dt=0.5"):
        fit(QUBIT, Records(torch.zeros(1, 3, 1), DT), "rate", dt=0.5)
