"""Fitting and filtering the records of a drifting device, which NumPy simulates."""

import shlex

import numpy as np
import pytest
import torch

import dbctrl
from dbctrl import DbctrlWarning, InputError, fit, load_task
from dbctrl.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

TIME = "spread.delta.correlation_time"


def ramsey_shots(sigma, time, shots, periods, telegraph=False):
    """Those of `tracking` with f = 0 and τ = 6: the records, the amplitudes and the truth."""
    random, kept = np.random.default_rng(5), np.exp(-20 / time)
    deltas = [random.choice([-1, 1], shots) if telegraph else random.standard_normal(shots)]
    for _ in range(periods - 1):
        flipped = deltas[-1] * np.where(random.random(shots) < (1 - kept) / 2, -1, 1)
        kicked = kept * deltas[-1] + (1 - kept**2) ** 0.5 * random.standard_normal(shots)
        deltas.append(flipped if telegraph else kicked)
    deltas = sigma * np.stack(deltas, 1)
    chances = 0.05 + 0.85 * (1 - np.exp(-6 / 20) * np.sin(6 * deltas)) / 2
    records = 1.0 * (random.random(deltas.shape) < chances)[..., None]
    return records, np.tile([0.0, 6.0], (1, periods, 1)), deltas


@pytest.mark.parametrize("kind", ["normal", pytest.param("telegraph", marks=pytest.mark.slow)])
def test_fit_finds_the_size_and_the_correlation_time(kind, tmp_path):
    records, amplitudes, deltas = ramsey_shots(0.09, 700, 300, 200, kind == "telegraph")
    task = load_task("tracking", spread={"delta": {kind: "sigma", "correlation_time": 2000}})
    found = fit(task, records, ["sigma", TIME], amplitudes=amplitudes)
    for name, true, share in (("sigma", 0.09, 0.05), (TIME, 700, 0.2)):
        assert abs(found.values[name] - true) < 3 * found.errors[name] < 3 * share * true
    spread = load_task(found.save(tmp_path / "fitted.yaml")).hidden.spreads["delta"]
    assert (spread.width, *spread.times) == pytest.approx(list(found.values.values()))

    posterior = found.replay(records, amplitudes=amplitudes, save_states=True).posterior["delta"]
    gaps = (posterior.mean[:, 1:].numpy() - deltas) ** 2 - posterior.deviation[:, 1:].numpy() ** 2
    assert abs(gaps.mean()) < 3 * gaps.mean(1).std() / len(gaps) ** 0.5 + 0.03 * 0.09**2
    assert posterior.deviation[:, -1].square().mean() < 0.8 * 0.09**2


def test_a_model_with_no_drift_fails_the_tests_that_the_true_one_passes():
    records, amplitudes, _ = ramsey_shots(2 * np.pi * 0.02, 2000, 100, 200)
    assert not dbctrl.check_model("tracking", records, amplitudes=amplitudes).findings
    still = load_task("tracking", spread=None)
    assert "drift" in dbctrl.check_model(still, records, amplitudes=amplitudes).findings[0]


WANDERING = {
    "format": 3,
    "drive": 2,
    "size": 0.8,
    "spread": {"drive": {"normal": "size", "correlation_time": 3}},
    "hamiltonian": "drive*X/2",
    "channels": {"probe": {"operator": "Z", "rate": 0.3, "efficiency": 0.8}},
    "start": "|0>",
    "target": "|0>",
    "period": 0.1,
    "duration": 6,
}


def test_a_continuous_record_tells_the_size_of_a_drift_from_each_shots_own_start():
    flipped = load_task(WANDERING, start="|1>").rollout(trajectories=100, seed=1).records
    records = torch.cat([load_task(WANDERING).rollout(trajectories=100, seed=0).records, flipped])
    starts = torch.eye(2).repeat_interleave(100, 0)
    found = fit(WANDERING, records, {"size": 0.5}, start=starts)
    assert abs(found.values["size"] - 0.8) < 3 * found.errors["size"] < 0.6


def test_the_command_gives_bayes_posterior_of_a_frequency(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    tau, phi = random.uniform(0.2, 4, (20, 1)), random.uniform(-3, 3, (20, 1))

    def chance(w):
        return 0.05 + 0.85 * (1 - np.exp(-tau / 10) * np.cos(w * tau + phi)) / 2

    ones = random.random((20, 1)) < chance(2.5)
    np.savez("lab.npz", records=1.0 * ones[None], amplitudes=np.hstack([tau, phi])[None])
    main(shlex.split("filter lab.npz --task ramsey --out found"))
    arrays = np.load("found/states.npz")
    weights = np.where(ones, chance(arrays["w_values"]), 1 - chance(arrays["w_values"])).cumprod(0)
    weights /= weights.sum(1, keepdims=True)
    assert arrays["w_weights"][0, 1:] == pytest.approx(weights, abs=2e-4)
    assert arrays["w_mean"][0, 1:] == pytest.approx(weights @ arrays["w_values"], abs=0.01)
    assert "first record, w = " in capsys.readouterr().out


def test_what_cannot_follow_a_drift_says_so():
    records, amplitudes, _ = ramsey_shots(0.1, 700, 4, 20)
    with pytest.raises(InputError, match="no single number"):
        fit("tracking", records, ["spread.delta.uniform"], amplitudes=amplitudes)
    slow = load_task("tracking", period=25)
    with pytest.raises(InputError, match=r"sigma belongs to a spread.*not the task's period"):
        fit(slow, records, ["sigma"], amplitudes=amplitudes, dt=20)
    with pytest.warns(DbctrlWarning, match="central values"):
        dbctrl.check_model(slow, records, amplitudes=amplitudes, dt=20)
