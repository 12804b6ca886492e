"""Shots that stop early, however they are stored. NumPy draws them from a hidden level."""

import shlex

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from scipy import special, stats

import dbctrl
from dbctrl import DbctrlWarning, InputError, check_model, fit, read_records, replay
from dbctrl.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

DT, PERIODS, SIGNAL = 0.02, 30, 2 * 0.5**0.5 * 2 * 0.02
SPEC = {
    "format": 3,
    "channels": {"I": {"operator": "Z", "rate": 2}},
    "efficiency": 0.5,
    "controls": {"done": {"range": [0, 1]}},
    "order": [{"stop": "done"}, {"wait": "period"}],
    "start": "0.5*|0><0| + 0.5*|1><1|",
    "target": "|0>",
    "goal": "final",
    "period": DT,
    "duration": DT * PERIODS,
}
TASK = dbctrl.load_task(SPEC)


class Sure(dbctrl.Controller):
    memory_size = 1

    def forward(self, samples, memory):
        totals = memory[:, None] + samples.cumsum(1)
        return 1.0 * (totals.abs() > 0.8), totals[:, -1]


def drawn(count=1500, late=0):
    """Each shot's samples, until their sum has passed a threshold."""
    rng = np.random.default_rng(0)
    samples = SIGNAL * rng.choice([-1, 1], (count, 1)) + rng.normal(0, 0.2, (count, PERIODS))
    passed = np.c_[np.abs(samples.cumsum(1)) > 0.8, np.ones(count)].argmax(1)
    return [shot[: end + 1 + late, None] for shot, end in zip(samples, passed, strict=True)]


def filled(shots, value=np.nan):
    return np.array(
        [np.pad(s, [(0, PERIODS - len(s)), (0, 0)], constant_values=value) for s in shots]
    )


def log_of(shots):
    return [1.0 * (np.arange(min(len(s) + 1, PERIODS)) == len(s))[:, None] for s in shots]


FORMS = {
    "list": lambda shots: shots,
    "vectors": lambda shots: [torch.tensor(shot[:, 0]) for shot in shots],
    "nan": filled,
    "masked": lambda shots: np.ma.masked_equal(filled(shots, 7), 7),
    "zeros": lambda shots: filled(shots, 0),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("has_log", [False, True])
def test_a_replay_ends_with_each_shot(form, has_log):
    shots = drawn(20)
    log = log_of(shots) if has_log else None
    run = replay(TASK.system, TASK.start, FORMS[form](shots), DT, [[1, 0]], amplitudes=log)
    ends = [len(shot) * DT if len(shot) < PERIODS else np.inf for shot in shots]
    np.testing.assert_allclose(run.stop_times, ends)
    odds = np.array([stats.norm.logpdf(s, [SIGNAL, -SIGNAL], 0.2).sum(0) for s in shots])
    np.testing.assert_allclose(run.expect[:, -1, 0], special.softmax(odds, 1)[:, 0], atol=1e-9)


@pytest.mark.parametrize("given", ["log", "policy"])
def test_a_fit_counts_only_the_samples_before_each_stop(given):
    shots = drawn()
    known = {"log": {"amplitudes": log_of(shots)}, "policy": {"policy": Sure()}}
    found = fit(TASK, shots, {"efficiency": 0.8}, **known[given])
    assert abs(found.values["efficiency"] - 0.5) < 3 * found.covariance[0, 0] ** 0.5 < 0.12
    assert np.isfinite(found.check.columns[0].innovations).sum() == sum(map(len, shots))
    assert "variance" in check_model(TASK, [1.2 * shot for shot in shots]).findings[0]


def test_the_ends_of_the_shots_tell_the_delay():
    assert fit(TASK, drawn(100, late=2), ["delay"], policy=Sure()).values == {"delay": 2 * DT}


def test_outcomes_of_zero_count_until_the_stop():
    confusion = [["1 - error", "error"], ["error", "1 - error"]]
    read = {"kraus": ["|0><0|", "|1><1|"], "confusion": confusion}
    order = ["read", {"stop": "done"}]
    task = dbctrl.load_task(
        SPEC | {"channels": {}, "efficiency": None, "start": "|0>", "error": 0.3},
        measurements={"read": read},
        order=order,
    )
    rng = np.random.default_rng(1)
    shots = [1.0 * (rng.random((count, 1)) < 0.1) for count in rng.integers(1, 9, 300)]
    found = fit(task, shots, ["error"])
    assert found.values["error"] == pytest.approx(np.concatenate(shots).mean(), abs=1e-4)


def long_table(shots):
    rows = [(k, DT * n, y) for k, shot in enumerate(shots) for n, y in enumerate(shot[:, 0])]
    return pd.DataFrame(rows, columns=["shot", "time", "I"])


def wide_table(shots):
    columns = {f"shot_{k}": shot[:, 0] for k, shot in enumerate(filled(shots))}
    return pd.DataFrame({"time": DT * np.arange(PERIODS)} | columns)


def one_file_each(path, shots):
    path.mkdir()
    for k, shot in enumerate(shots):
        long_table([shot]).drop(columns="shot").to_csv(path / f"shot_{k}.csv", index=False)


def cells(path, shots):
    array = np.empty(len(shots), object)
    array[:] = shots
    scipy.io.savemat(path, {"records": array, "dt": DT})


FILES = {
    "long.csv": lambda path, shots: long_table(shots).to_csv(path, index=False),
    "nan.csv": lambda path, shots: long_table(filled(shots)).to_csv(
        path, index=False, na_rep="NaN"
    ),
    "wide.csv": lambda path, shots: wide_table(shots).to_csv(path, index=False),
    "long.parquet": lambda path, shots: long_table(shots).to_parquet(path),
    "wide.parquet": lambda path, shots: wide_table(shots).to_parquet(path),
    "lists.parquet": lambda path, shots: pd.DataFrame({"I": [s[:, 0] for s in shots]}).to_parquet(
        path
    ),
    "nan.npz": lambda path, shots: np.savez(path, records=filled(shots)),
    "each.npz": lambda path, shots: np.savez(path, **{f"shot_{k}": s for k, s in enumerate(shots)}),
    "long.npz": lambda path, shots: np.savez(path, **long_table(shots)),
    "nan.nc": lambda path, shots: (
        long_table(shots).set_index(["shot", "time"]).to_xarray().to_netcdf(path)
    ),
    "cells.mat": cells,
    "folder": one_file_each,
}


@pytest.mark.parametrize("name", FILES)
def test_files_may_hold_short_shots_only_if_the_system_stops(tmp_path, name):
    shots = drawn(20)
    FILES[name](tmp_path / name, shots)
    file = read_records(tmp_path / name, system=TASK.system)
    np.testing.assert_allclose(file.values, filled(shots), rtol=1e-12)
    assert file.dt in (DT, None)
    with pytest.raises(InputError):
        read_records(tmp_path / name)


def test_a_data_frame_may_hold_short_shots():
    shots = drawn(50)
    assert check_model(TASK, long_table(shots)).misfit == check_model(TASK, shots).misfit


def test_the_commands_take_a_table_of_short_shots(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    long_table(drawn(100)).to_csv("lab.csv", index=False)
    (tmp_path / "device.yaml").write_text(str(SPEC))
    main(shlex.split("fit lab.csv --task device.yaml --parameters efficiency"))
    main(shlex.split("filter lab.csv --task fitted.yaml --out seen"))
    assert capsys.readouterr().out.count("passes every test") == 2


def test_what_is_no_stop_is_refused_or_named():
    shots = drawn(50)
    gap = filled(shots)
    gap[3, 0] = np.nan
    with pytest.raises(InputError, match="trajectory 3, period 0"):
        check_model(TASK, gap)
    with pytest.raises(InputError, match="has no stop"):
        check_model("fluorescence", shots)
    with pytest.raises(InputError, match="system with a stop"):
        fit(TASK, shots, ["detector"])
    with pytest.warns(DbctrlWarning, match="50 shots have samples after"):
        check_model(TASK, filled(shots), amplitudes=np.ones((PERIODS, 1)))


def test_a_sample_that_spans_two_waits_has_no_likelihood():
    task = dbctrl.load_task(SPEC, order=[{"wait": DT / 2}, {"stop": "done"}])
    with pytest.raises(InputError, match="2 separate waits"):
        fit(task, drawn(5), ["efficiency"])
    with pytest.warns(DbctrlWarning, match="2 separate waits"):
        replay(task.system, task.start, drawn(5), DT)
