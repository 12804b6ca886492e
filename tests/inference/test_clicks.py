"""Reading, fitting and testing counts and outcomes. NumPy draws them from their known laws."""

import numpy as np
import pytest
import scipy.signal
import torch

import dbctrl
from dbctrl import Channel, DbctrlWarning, InputError, Measurement, System, check_model, fit
from support.solvers import UP, Z

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

DT, DOWN = 0.05, np.array([0, 1.0])
BRIGHT, DARK = np.diag([1.0, 0]), np.diag([0, 1.0])
STARTS = np.eye(2)[np.arange(400) % 2]


def counter(efficiency, dark):
    return System(0 * Z, [Channel(BRIGHT, 5.0, efficiency, counting=True, dark_rate=dark)])


def counts(efficiency=0.7, dark=0.8):
    means = (5 * efficiency * STARTS[:, :1] + dark) * DT
    return np.random.default_rng(0).poisson(means, (400, 6))[..., None]


def test_an_efficiency_and_a_dark_rate_are_those_of_poissons_means():
    clicks = counts()
    found = fit(counter, clicks, {"efficiency": 0.9, "dark": 0}, dt=DT, start=STARTS)
    bright, dark = clicks[::2].mean(), clicks[1::2].mean()
    errors = {"dark": (dark / 1200) ** 0.5 / DT, "efficiency": 4 * ((bright + dark) / 1200) ** 0.5}
    for name, value in {"dark": dark / DT, "efficiency": 4 * (bright - dark)}.items():
        assert found.values[name] == pytest.approx(value, abs=0.01 * errors[name])
        assert found.errors[name] == pytest.approx(errors[name], rel=0.01)


def test_a_decay_rate_comes_from_the_times_of_single_photons():
    def emitter(rate, efficiency):
        return System(0 * Z, [Channel(np.eye(2, k=-1), rate, efficiency, counting=True)])

    rng = np.random.default_rng(1)
    periods, detected = rng.exponential(1 / 4, 2000) // DT, rng.random(2000) < 0.6
    clicks = (periods[:, None] == np.arange(16)) & detected[:, None]
    found = fit(emitter, 1.0 * clicks[..., None], {"rate": 2, "efficiency": 0.9}, dt=DT, start=UP)
    for name, truth in {"rate": 4, "efficiency": 0.6}.items():
        assert abs(found.values[name] - truth) < 3 * found.errors[name] < 0.25 * truth


def test_a_confusion_matrix_is_that_of_the_frequencies():
    def readout(missed, false):
        confusion = torch.eye(2).double() + missed * torch.tensor([[-1, 1], [0, 0]])
        confusion = confusion + false * torch.tensor([[0, 0], [1, -1]])
        return System(0 * Z, measurements=[Measurement([BRIGHT, DARK], confusion)])

    wrong = np.random.default_rng(2).random((400, 4)) < STARTS @ [[0.2], [0.05]]
    outcomes = (STARTS[:, 1:] != wrong)[..., None] * 1.0
    found = fit(readout, outcomes, {"missed": 0.4, "false": 0.3}, dt=DT, start=STARTS)
    for name, share in {"missed": wrong[::2].mean(), "false": wrong[1::2].mean()}.items():
        error = (share * (1 - share) / 800) ** 0.5
        assert found.values[name] == pytest.approx(share, abs=0.01 * error)
        assert found.errors[name] == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda n: n, None),
        (lambda n: n + counts(0, 2)[::-1], "dark counts"),
        (lambda n: n[:, ::2].repeat(2, 1), "autocorrelation"),
        (lambda n: n[::-1].copy(), "follows its predicted signal"),
    ],
)
def test_faults_of_counts_are_put_in_words(spoil, words):
    task = dbctrl.Task(system=counter(0.7, 0.8), start=UP, target=UP, period=DT, duration=1)
    check = check_model(task, spoil(counts()), start=STARTS)
    assert words in check.table() if words else not check.findings


def both(efficiency=0.7):
    return System(0 * Z, [*counter(efficiency, 0.8).channels, Channel(Z, 2.0, 0.5)])


def increments(periods):
    noise = np.random.default_rng(3).normal(size=(400, periods)) * (2 * DT) ** 0.5
    return (2 * 0.5**0.5 * 2 * DT * (STARTS @ [[1], [-1]]) + noise)[..., None]


def test_a_detector_leaves_the_counts_beside_it_alone():
    volts = 3 - 0.1 * scipy.signal.lfilter([1], [1, -0.5], increments(6), 1)
    records = np.concatenate([counts(), volts], 2)
    found = fit(both, records, {"efficiency": 0.5, "detector": None}, dt=DT, start=STARTS)
    assert abs(found.values["efficiency"] - 0.7) < 3 * found.errors["efficiency"] < 0.2
    np.testing.assert_allclose(found.detector.gain, [[1, 0], [0, -0.1]], rtol=0.06)
    assert np.array_equal(found.replay(records).records[..., 0], records[..., 0])


def test_only_homodyne_columns_are_calibrated_and_counts_must_be_whole(tmp_path):
    records = np.concatenate([counts(), increments(6)], 2)
    np.save(tmp_path / "lab.npy", records * [1, 4 / DT] + [0, 1])
    file = dbctrl.read_records(
        tmp_path / "lab.npy", dt=DT, currents=True, gain=4, offset=1, system=both()
    )
    np.testing.assert_allclose(file.values, records, atol=1e-12)
    for wrong in ("-1", "0.5"):
        (tmp_path / "lab.csv").write_text(f"t,clicks\n0,0\n0.05,{wrong}\n0.1,2\n")
        with pytest.raises(InputError, match=f"'clicks' has the count {wrong} in .*period 1"):
            dbctrl.read_records(tmp_path / "lab.csv", system=counter(1, 0))
        with pytest.raises(InputError, match="whole number"):
            fit(
                counter,
                dbctrl.read_records(tmp_path / "lab.csv"),
                {"efficiency": 1, "dark": 1},
                start=DOWN,
            )
    with pytest.raises(InputError, match="no homodyne channel"):
        fit(lambda: counter(1, 1), counts(), "detector", dt=DT, start=UP)


def test_a_silent_counter_is_not_taken_for_a_label(tmp_path):
    np.savetxt(tmp_path / "lab.txt", np.c_[np.zeros(6), increments(6)[0]])
    assert dbctrl.read_records(tmp_path / "lab.txt", system=both()).values.shape == (1, 6, 2)
    with pytest.warns(DbctrlWarning, match="dark ended at the edge"):
        fit(lambda dark: counter(1, dark), np.zeros((50, 4, 1)), {"dark": 1}, dt=DT, start=DOWN)


def test_a_counter_that_hardly_ever_clicks_passes_without_a_click():
    system = System(3 * dbctrl.pauli("X"), [Channel(BRIGHT, 1e-3, counting=True)])
    task = dbctrl.Task(system=system, start=UP, target=UP, period=DT, duration=1)
    assert not check_model(task, np.zeros((300, 20, 1))).findings


@pytest.mark.parametrize(
    "text, counters, expected",
    [
        ("time,click\n0,False\n0.1,True\n0.2,False\n", 1, [[0], [1], [0]]),
        (",a,b\n0,TRUE,2\n1,FALSE,0\n2,FALSE,1\n", 2, [[1, 2], [0, 0], [0, 1]]),
        ("1,0\n0,0\n0,2\n", 2, [[1, 0], [0, 0], [0, 2]]),
    ],
)
def test_clicks_are_read_as_they_are_usually_saved(tmp_path, text, counters, expected):
    (path := tmp_path / "clicks.csv").write_text(text)
    system = System(0 * Z, [Channel(BRIGHT, counting=True)] * counters)
    assert dbctrl.read_records(path, system=system, dt=0.1).values[0].tolist() == expected


def test_a_flag_beside_a_whole_record_stays_a_remark(tmp_path):
    (path := tmp_path / "clicks.csv").write_text("time,clicks,valid\n0,2,True\n0.1,0,True\n")
    with pytest.warns(DbctrlWarning, match="'valid'. holds text"):
        assert dbctrl.read_records(path).values.flatten().tolist() == [2, 0]
    assert dbctrl.read_records(path, channels="valid").values.flatten().tolist() == [1, 1]
