"""Records whose times do not begin at 0."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import qutip
import xarray as xr

import dbctrl
from dbctrl import DbctrlWarning, InputError, read_records
from dbctrl.cli.main import main
from dbctrl.tasks.language.files import write_task_file

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

DT = 0.02
QUBIT = {
    "w": 3,
    "efficiency": 0.7,
    "hamiltonian": "w/2*Y",
    "channels": ["Z"],
    "start": "|0>",
    "target": "|1>",
    "period": DT,
    "duration": 1,
}
NOISE = np.random.default_rng(0).normal(size=(3, 10, 1)) * DT**0.5


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(values, first, path="lab.csv", names=("y",)):
    shots, periods = np.indices(values.shape[:2])
    times = np.reshape(first, (-1, 1)) + periods * DT
    columns = dict(zip(names, np.reshape(values, (-1, len(names))).T, strict=True))
    pd.DataFrame({"shot": shots.ravel(), "time": times.ravel()} | columns).to_csv(path, index=False)
    return path


def test_a_late_record_is_told_and_time_zero_uses_its_times():
    path = table(
        dbctrl.load_task(QUBIT).rollout(trajectories=600, seed=1).records[:, 10:].numpy(), 0.2
    )
    with pytest.warns(DbctrlWarning, match="begin at t = 0.2,.*time_zero=0"):
        assert dbctrl.check_model(QUBIT, read_records(path)).findings
    with pytest.warns(DbctrlWarning, match="^the records fit w=-[^\n]*$"):
        found = dbctrl.fit(QUBIT, read_records(path, time_zero=0), "w")
    assert abs(found.values["w"] - 3) < 3 * found.errors["w"] < 0.4
    assert found.check.times[0] == pytest.approx(0.21)


@pytest.mark.parametrize("first", [0, DT / 2, DT, [0, 1, 2], [1e9, 1e9 + 1, 1e9 + 2]])
def test_times_within_the_first_period_and_a_running_clock_are_on_time(first):
    assert read_records(table(NOISE, first), system=dbctrl.load_task(QUBIT).system).dt


def test_every_format_tells_its_first_time():
    times = 0.1 + DT * np.arange(10)
    np.savez("times.npz", y=NOISE, t=times)
    np.savez("first.npz", y=NOISE, dt=DT, t0=0.1)
    pd.DataFrame({"period": range(5, 15), "y": NOISE[0, :, 0]}).to_csv("periods.csv", index=False)
    labelled = xr.DataArray(NOISE[..., 0], {"time": times}, ["shot", "time"])
    for source in ("times.npz", "first.npz", "periods.csv", labelled, table(NOISE, [0, 0.1, 0])):
        with pytest.warns(DbctrlWarning, match="begin at t = 0.1,"):
            dbctrl.check_model(QUBIT, read_records(source))
        dbctrl.check_model(QUBIT, read_records(source, time_zero="first"))
    with pytest.raises(InputError, match="different times"):
        read_records("lab.csv", time_zero=0)


def test_samples_before_the_trigger_are_left_out():
    with pytest.warns(DbctrlWarning, match="t = -0.06,.*leave out the samples"):
        dbctrl.check_model(QUBIT, read_records(table(NOISE, -0.06)))
    records = read_records("lab.csv", time_zero=0)
    np.testing.assert_allclose(records.values, NOISE[:, 3:])
    assert records.start_time == 0


def filtered(spec, *options):
    write_task_file(Path("task.yaml"), {key: spec[key] for key in spec if key != "w"})
    main(["filter", "lab.csv", "--task", "task.yaml", "--time-zero", "0", "--out", "o", *options])
    return np.load("o/states.npz")


def test_the_state_evolves_unseen_under_the_tasks_own_clock():
    table(NOISE, 0.31)
    found = filtered(QUBIT | {"hamiltonian": "8*sin(9*t)*Y"})
    hamiltonian = [[8 * qutip.sigmay(), lambda t: np.sin(9 * t)]]
    state = qutip.mesolve(hamiltonian, qutip.basis(2, 0), [0, 0.31], [qutip.sigmaz()]).states[-1]
    np.testing.assert_allclose(found["states"][1, 0], state.full(), atol=5e-3)
    system = dbctrl.System(hamiltonian, [dbctrl.Channel(qutip.sigmaz(), efficiency=0.7)])
    wanted = dbctrl.replay(system, state, NOISE, DT, start_time=0.31)
    np.testing.assert_allclose(found["states"][:, -1], wanted.final_state, atol=1e-2)
    np.testing.assert_allclose(found["times"], wanted.times)


def test_a_schedule_and_the_amplitudes_count_from_the_start():
    table(NOISE, 5 * DT)
    pulse = np.zeros((1, 15, 1))
    pulse[0, 0] = np.pi / DT
    table(pulse, 0, "pulse.csv", ["u"])
    gates = {"flip": {"generator": "pi/2*X", "periods": [2, 3, 7]}}
    spec = QUBIT | {
        "hamiltonian": "0*Z",
        "channels": [{"operator": "Z", "rate": 1e-6}],
        "gates": gates,
    }
    with pytest.warns(DbctrlWarning, match="noise of variance"):
        found = filtered(
            spec | {"controls": {"u": "X/2"}}, "--amplitudes", "pulse.csv", "--gain", "1e4"
        )
    np.testing.assert_allclose(found["states"][2, :, 1, 1].real, [1] * 3 + [0] * 8, atol=1e-3)
