"""Fitting a real detector. SciPy's filters, or a plain recursion, colour the records."""

import functools
import warnings

import numpy as np
import pytest
import scipy.signal
import torch

import dbctrl
from dbctrl import DbctrlWarning, InputError, fit
from dbctrl.inference.experiment import Experiment
from dbctrl.inference.filtering import Filter
from dbctrl.inference.fit import check_model
from dbctrl.records.reading import Records

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

DT = 0.02
RABI = {
    "rate": 1.5,
    "drive": 6,
    "efficiency": 1,
    "hamiltonian": "drive/2*X",
    "channels": {"readout": {"operator": "Z", "rate": "rate"}},
    "controls": ["Y/2"],
    "start": "|0>",
    "target": "|0>",
    "period": DT,
    "duration": 1.6,
}
DECAY = RABI | {"channels": {"decay": {"operator": "sm", "rate": "rate", "heterodyne": True}}}


def increments(spec, shots=200, seed=0, start=None, **truth):
    lab = dbctrl.load_task(spec, **{"efficiency": 0.4} | truth)
    start = lab.start if start is None else start
    run = dbctrl.simulate(lab.system, start, lab.duration, DT, shots, seed, substeps=8)
    return run.records.numpy()


def stored(y, gain=-3e-3, offset=0.2, memory=(0.6,), running=False, seed=0):
    """A `running` detector has seen noise before the record begins."""
    before = np.random.default_rng(seed).normal(0, y.std(), (len(y), 60 * running, y.shape[2]))
    whole = scipy.signal.lfilter([1], [1, *-np.array(memory)], np.concatenate([before, y], 1), 1)
    return gain * whole[:, before.shape[1] :] + offset


@functools.cache
def rabi_fit():
    y = increments(RABI)
    return y, stored(y), fit(RABI, stored(y), ["efficiency", "detector"])


def within(found, key, truth, sigmas=4):
    values, errors = getattr(found.detector, key), found.detector_errors[key]
    return bool(
        ((values - torch.tensor(truth)).abs() < sigmas * errors).all() & errors.isfinite().all()
    )


def test_the_efficiency_is_found_behind_a_low_pass_with_a_negative_gain():
    found = rabi_fit()[2]
    assert abs(found.values["efficiency"] - 0.4) < 3 * found.errors["efficiency"] < 0.15
    assert found.detector.order == 1 and not found.doubts
    assert (
        within(found, "gain", -3e-3)
        and within(found, "offset", 0.2)
        and within(found, "memory", 0.6)
    )
    assert "detector.gain[0, 0]" in found.table()


def test_the_likelihood_is_that_of_the_stored_numbers():
    y, x, _ = rabi_fit()
    plain = {"gain": -3e-3, "offset": 0.2, "memory": [0.6], "initial": 0.2}
    found = fit(RABI | {"detector": plain}, x, "efficiency", substeps=1)
    whole, first = (
        dbctrl.replay(found.system, [1, 0], part, DT, substeps=1) for part in (y, y[:, :1])
    )
    wanted = whole.log_likelihood - first.log_likelihood - 79 * np.log(3e-3)
    assert found.log_likelihood == pytest.approx(float(wanted.sum()), abs=1e-5)
    torch.testing.assert_close(found.replay(x).final_state, whole.final_state)


def test_replay_and_the_saved_task_take_the_records_as_stored(tmp_path):
    y, x, found = rabi_fit()
    lab, z = dbctrl.load_task(RABI, efficiency=0.4), dbctrl.pauli("Z")
    truth = dbctrl.replay(lab.system, lab.start, y, DT, [z])
    run = found.replay(x, [z], save_states=True)
    assert (run.expect - truth.expect).abs().mean() < 0.03
    sparse = found.replay(Records(torch.tensor(x), DT), [z], save_every=7, save_states=True)
    kept = [*range(0, 80, 7), 80]
    torch.testing.assert_close(sparse.times, truth.times[kept])
    torch.testing.assert_close(sparse.states, run.states[:, kept])
    assert dbctrl.load_task(found.save(tmp_path / "fitted.yaml")).detector.same_as(found.detector)
    with pytest.warns(DbctrlWarning, match="times the variance"):
        found.replay(2 * x - 0.2)


def test_without_the_detector_the_low_pass_is_named():
    x = stored(increments(RABI), gain=0.8, offset=0)
    with pytest.warns(DbctrlWarning) as caught:
        fit(RABI, x, "efficiency")
    assert "passed a low pass" in str(caught[-1].message)


def test_the_state_is_averaged_over_samples_whose_past_is_unknown():
    y = increments(RABI, 4)
    task = dbctrl.load_task(RABI, efficiency=0.4, detector={"memory": [0, 0, 0]})
    run = Filter(task.system, task.detector).run(
        Experiment(torch.tensor(y), DT, task.start[None]), save_states=True
    )
    wanted = dbctrl.average_states(task.system, task.start, [0, 3 * DT])[-1]
    torch.testing.assert_close(run.states[:, 3], wanted.expand(4, 2, 2), atol=2e-4, rtol=0)


@pytest.mark.slow
def test_two_crossed_channels_in_whole_numbers_with_a_longer_memory_and_a_far_frequency():
    spec = DECAY | {
        "start": "unit(|0> + (1+i)*|1>)",
        "rate": 5,
        "drive": 12,
        "duration": 4.8,
        "detuning": 5,
        "hamiltonian": "drive/2*X + detuning/2*Z",
    }
    y = increments(spec, 200, efficiency=0.7, detuning=12)
    gain, offset = np.array([[900.0, -2500], [-1700, -400]]), np.array([8000.0, -150])
    memory = np.array([[[0.9, 0.1], [0, 0.5]], [[-0.3, 0], [0.05, 0]]])
    x, constant = [np.zeros((200, 2))] * 2, (np.eye(2) - memory.sum(0)) @ offset
    for sample in y.transpose(1, 0, 2):
        x.append(x[-1] @ memory[0].T + x[-2] @ memory[1].T + sample @ gain.T + constant)
    found = fit(spec, np.stack(x[2:], 1).round(), ["efficiency", "detuning", "detector"])
    for name, truth in {"efficiency": 0.7, "detuning": 12}.items():
        assert abs(found.values[name] - truth) < 3.5 * found.errors[name] < 0.4 * truth
    assert within(found, "gain", gain) and within(found, "offset", offset)
    assert within(found, "memory", memory) and not found.detector.initial.any()


def test_each_shot_has_a_start_of_its_own():
    spec, starts = RABI | {"drive": 0}, np.eye(2)[np.arange(100) % 2]
    x = stored(increments(spec, 100, start=starts), 40, -7, (0.8,), running=True)
    found = fit(spec, x, ["efficiency", "detector"], start=starts)
    assert abs(found.values["efficiency"] - 0.4) < 3 * found.errors["efficiency"] < 0.2
    assert within(found, "gain", 40.0) and found.detector.initial is None
    assert found.replay(x).final_state[:, 0, 0].real.round().tolist() == starts[:, 0].tolist()
    with pytest.raises(InputError, match="pass start="):
        found.replay(x[:10])
    with pytest.raises(InputError, match="100 states but the records 10"):
        found.replay(x[:10], start=starts)


def test_a_hidden_sign_is_told_and_taken_as_positive():
    spec = RABI | {"start": "mixed"}
    with pytest.warns(DbctrlWarning, match="sign of the detector's gain on channel 1"):
        found = fit(spec, stored(increments(spec), memory=()), ["efficiency", "detector"])
    assert within(found, "gain", 3e-3) and found.detector.order == 0


@pytest.mark.parametrize(
    ("start", "names", "words"),
    [
        ("|0>", ["efficiency"], "cannot tell apart efficiency and the detector's offset"),
        ("mixed", ["efficiency", "rate"], "cannot tell apart efficiency and rate"),
    ],
)
def test_what_the_records_cannot_part_is_told(start, names, words):
    spec = RABI | {"drive": 0, "start": start}
    with pytest.warns(DbctrlWarning, match=words):
        found = fit(spec, stored(increments(spec, 100)), [*names, "detector"])
    assert found.errors["efficiency"] == np.inf and "not determined" in found.table()
    assert within(found, "memory", 0.6)


def test_times_in_another_unit_are_noticed():
    x = torch.tensor(rabi_fit()[1][:40])
    with pytest.warns(DbctrlWarning, match=r"time_scale=1e\+06"):
        assert fit(RABI | {"efficiency": 0.4}, Records(x, 2e-8), "detector").task.period == DT
    with pytest.raises(InputError, match="time_scale="):
        fit(RABI, Records(x, 3e-8), "detector")
    with pytest.warns(DbctrlWarning, match="in place of 0.01"):
        found = fit(
            RABI | {"efficiency": 0.4, "period": 0.01, "delay": 0.05}, Records(x, DT), "detector"
        )
    assert (found.task.period, found.task.delay) == (DT, 0.04)


def test_a_parameter_called_detector_stays_one():
    spec = RABI | {"detector": 5, "hamiltonian": "(drive*0 + detector)/2*X", "efficiency": 0.4}
    with pytest.warns(DbctrlWarning, match="take its sign"):
        found = fit(spec, rabi_fit()[0], "detector")
    assert found.detector is None and found.values["detector"] == pytest.approx(6, abs=0.5)


def test_records_that_hold_no_detector_are_refused():
    x = rabi_fit()[1]
    for spec, records, words in [
        (RABI, x[:1, :20], "too few"),
        (RABI, 0 * x + 3, "no noise of its own"),
        (DECAY, x.repeat(2, 2), "no noise of its own"),
    ]:
        with pytest.raises(InputError, match=words):
            fit(spec, records, "detector")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda y: y, None),
        (lambda y: y + 0.02, "above its prediction"),
        (lambda y: 1.1 * y, "times the variance"),
        (lambda y: stored(y, 0.96, 0, (0.25,)), "passed a low pass"),
        (lambda y: -y, "sign is probably wrong"),
        (lambda y: y + 0.04 * np.sin(np.arange(80) / 3)[:, None], "mean record"),
    ],
)
def test_each_fault_is_put_in_words(spoil, words):
    check = check_model(RABI | {"efficiency": 0.4}, spoil(rabi_fit()[0]))
    assert words in check.table() if words else not check.findings


@pytest.mark.parametrize("count", [8, pytest.param(100, marks=pytest.mark.slow)])
def test_the_stated_errors_cover_the_truth(count):
    y, scores = increments(RABI, 100 * count, seed=1).reshape(count, 100, -1, 1), []
    for seed, records in enumerate(y):
        gain, memory = (-1) ** seed * 10.0 ** (seed % 7 - 3), 0.3 + 0.1 * (seed % 6)
        x = stored(records, gain, 3 * gain, (memory,), running=seed % 3 == 0, seed=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = fit(RABI, x, ["efficiency", "detector"])
        truth = {"gain": gain, "offset": 3 * gain, "memory": memory}
        scores.append(
            [(found.values["efficiency"] - 0.4) / found.errors["efficiency"]]
            + [
                (getattr(found.detector, key).flatten()[0] - value)
                / found.detector_errors[key].flatten()[0]
                for key, value in truth.items()
            ]
        )
    scores = np.array(scores, dtype=float)
    print("rms", np.sqrt(np.square(scores).mean(0)), "within 2:", (np.abs(scores) < 2).mean(0))
    # The root mean square of n standard normal numbers is 1 ± (2n)^(−1/2).
    assert (np.abs(np.sqrt(np.square(scores).mean(0)) - 1) < 3 * (2 * count) ** -0.5).all()
