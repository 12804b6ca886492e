"""Channels, controls and shots are joined to a task by their names, in every format."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import dbctrl
from dbctrl.cli.main import main
from dbctrl.errors import DbctrlWarning
from dbctrl.inference.experiment import checked_experiment
from dbctrl.records.formats import read_series
from dbctrl.records.matching import names_of
from dbctrl.records.reading import calibrated
from dbctrl.tasks.language.files import write_task_file

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

DT, SHOTS, PERIODS = 0.02, 12, 20
SPEC = {
    "hamiltonian": "Y",
    "channels": {"z": "Z", "x": "X"},
    "controls": {"uy": "Y/2", "ux": "X/2"},
    "start": "|0>",
    "target": "|1>",
    "period": DT,
    "duration": DT * PERIODS,
}
TASK = dbctrl.load_task(SPEC)
VALUES, APPLIED = np.random.default_rng(0).normal(size=(2, SHOTS, PERIODS, 2)) * DT**0.5
Z, X, UY, UX = *VALUES.transpose(2, 0, 1), *APPLIED.transpose(2, 0, 1)
T = np.arange(PERIODS) * DT
ARRAYS = {"ux": UX, "x": X, "uy": UY, "z": Z}
PLACES = {"shot": np.repeat(range(SHOTS), PERIODS), "time": np.tile(T, SHOTS)}
FRAME = pd.DataFrame(PLACES | {name: values.ravel() for name, values in ARRAYS.items()})
TURNED = {"records": VALUES[..., ::-1], "amplitudes": APPLIED[..., ::-1], "t": T}
LISTS = {"channels": ["x", "z"], "controls": ["ux", "uy"]}


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def experiment(records, task=TASK, amplitudes=None):
    """As `fit` and `check_model` take them."""
    arguments = (task.system, task.start, amplitudes, None, DT, False, names_of(task))
    return checked_experiment(records, *arguments)


def for_task(source, task=TASK):
    """As the commands read them."""
    series = read_series(source, fewest=task.system.record_width, known=names_of(task))
    return calibrated(series, DT, False, 1, 0, 1, task.system, names_of(task))


def hdf5(arrays, prepare=lambda file: None):
    with h5py.File("lab", "w") as file:
        file.update(arrays)
        prepare(file)


def with_attributes(file):
    file["records"].attrs["channels"], file["amplitudes"].attrs["columns"] = "x, z", ["ux", "uy"]


def with_scales(file):
    for name, title in (("records", "channels"), ("amplitudes", "controls")):
        file[f"axes/{title}"] = LISTS[title]
        file[f"axes/{title}"].make_scale()
        file[name].dims[2].attach_scale(file[f"axes/{title}"])
        file[name].dims[0].label, file[name].dims[1].label = "shot", "time"
        file[name].dims[2].label = "channel"


def npz(**arrays):
    with open("lab", "wb") as file:
        np.savez(file, **arrays)


def mat(**variables):
    scipy.io.savemat("lab", variables, appendmat=False)


def files():
    Path("lab").mkdir()
    for shot, rows in FRAME.groupby("shot"):
        rows.iloc[:, :: (-1) ** shot].drop(columns="shot").to_csv(f"lab/s{shot}.csv", index=False)


def sheets():
    with open("lab", "wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
        for shot, rows in FRAME.groupby("shot"):
            rows.drop(columns="shot").to_excel(book, sheet_name=f"shot {shot}", index=False)


CELLS = {name: np.array(names, object) for name, names in LISTS.items()}
STRUCTS = np.array([("x", X), ("z", Z)], [("name", "O"), ("data", "O")])
AXES = xr.Dataset(
    {
        "records": (("channel", "time", "shot"), VALUES.T[::-1]),
        "amplitudes": (("shot", "control", "time"), APPLIED.transpose(0, 2, 1)[:, ::-1]),
    },
    {"channel": ["x", "z"], "control": ["ux", "uy"], "time": T},
)
FORMS = {
    "table": lambda: FRAME.assign(temperature=0.01).to_csv("lab", index=False),
    "units": lambda: FRAME.rename(columns={"x": "X (V)", "ux": "UX [MHz]"}).to_csv("lab"),
    "Parquet": lambda: FRAME.to_parquet("lab"),
    "files": files,
    "sheets": sheets,
    "arrays": lambda: npz(**ARRAYS, t=T),
    "vectors": lambda: mat(**FRAME),
    "fields": lambda: hdf5({"log": FRAME.to_records(index=False)}),
    "lists of names": lambda: npz(**TURNED, **LISTS),
    "groups": lambda: hdf5({f"run/{name}": values for name, values in ARRAYS.items()}),
    "a group of amplitudes": lambda: hdf5(
        {"x": X, "z": Z, "amplitudes/ux": UX, "amplitudes/uy": UY}
    ),
    "a group a shot": lambda: hdf5(
        {f"shot_{k}/{name}": TURNED[name][k] for name in list(TURNED)[:2] for k in range(SHOTS)}
        | LISTS
    ),
    "attributes": lambda: hdf5(TURNED, with_attributes),
    "scales": lambda: hdf5(TURNED, with_scales),
    "struct": lambda: mat(run=ARRAYS | {"t": T}),
    "cells of names": lambda: mat(**TURNED, **CELLS),
    "axes": lambda: AXES.to_netcdf("lab", engine="h5netcdf"),
    "variables": lambda: FRAME.set_index([*PLACES]).to_xarray().to_netcdf("lab", engine="scipy"),
}


@pytest.mark.filterwarnings("ignore:.*was taken for the index")
@pytest.mark.parametrize("form", FORMS)
def test_names_decide_the_order(form):
    FORMS[form]()
    records = for_task("lab")
    np.testing.assert_allclose(records.values, VALUES, atol=1e-12)
    np.testing.assert_allclose(records.amplitudes, APPLIED, atol=1e-12)


def test_a_tasks_system_knows_the_names():
    FRAME.to_csv("lab.csv", index=False)
    records = dbctrl.read_records("lab.csv", system=TASK.system)
    np.testing.assert_allclose(records.values, VALUES, atol=1e-12)
    np.testing.assert_allclose(records.amplitudes, APPLIED, atol=1e-12)


def test_matlabs_struct_for_each_channel():
    mat(channels=STRUCTS, t=T)
    with pytest.warns(DbctrlWarning, match="axes='channel,shot,time'"):
        assert np.array_equal(for_task("lab").values, VALUES)


@pytest.mark.filterwarnings("ignore:.*were read as channels")
def test_records_that_were_read_without_the_task_are_matched_by_the_fit():
    FRAME.to_csv("lab.csv", index=False)
    for given in (dbctrl.read_records("lab.csv"), FRAME, AXES):
        data = experiment(given)
        np.testing.assert_allclose(data.stored, VALUES, atol=1e-12)
        np.testing.assert_allclose(data.amplitudes, APPLIED, atol=1e-12)
    assert np.array_equal(experiment(AXES.records, amplitudes=AXES.amplitudes).amplitudes, APPLIED)
    assert np.array_equal(experiment(FRAME[["x", "z"]][:PERIODS]).stored, VALUES[:1])


def named(*names):
    return dbctrl.Records(np.arange(len(names)) * np.ones((1, 3, 1)), DT, names)


@pytest.mark.parametrize(
    ("channels", "names", "order", "warning"),
    [
        ({"ch2": "Z", "ch1": "X"}, ("ch1", "ch2"), [1, 0], None),
        ({"ch1": "Z", "ch2": "X"}, ("ch0", "ch1"), [0, 1], None),
        (["Z", "X"], ("X", "Z"), [1, 0], None),
        (["Z", "X"], ("a", "b"), [0, 1], None),
        ({"z": "Z", "x": "X"}, ("Card - x", "Card - z"), [1, 0], None),
        ({"z": "Z", "x": "X"}, ("x_raw", "z_raw"), [1, 0], "were taken for"),
        ({"z": "Z", "x": "X"}, ("x", "other"), [1, 0], "were taken for"),
        (
            {"z": "Z", "out": {"operator": "a", "heterodyne": True}},
            ("out_im", "out_re", "z"),
            [2, 1, 0],
            None,
        ),
        (
            {"loss": {"operator": "a", "efficiency": 0}, "z": "Z", "x": "X"},
            ("x", "z"),
            [1, 0],
            None,
        ),
    ],
)
def test_spellings(channels, names, order, warning):
    task = dbctrl.load_task(SPEC | {"channels": channels})
    with pytest.warns(DbctrlWarning, match=warning) if warning else np.errstate():
        assert experiment(named(*names), task).stored[0, 0].tolist() == order


def test_outcomes_and_complex_channels_go_by_name_too():
    channels = {"out": {"operator": "a", "heterodyne": True}, "z": "Z"}
    read = {"read": {"kraus": ["|0><0|", "|1><1|"]}}
    task = dbctrl.load_task(SPEC | {"channels": channels, "measurements": read})
    npz(read=(X > 0) * 1, z=Z, out=UX + 1j * UY)
    assert np.array_equal(for_task("lab", task).values, np.stack([UX, UY, Z, X > 0], -1))


def test_an_order_that_was_asked_for_is_kept_with_a_warning():
    FRAME.to_csv("lab.csv", index=False)
    with pytest.warns(DbctrlWarning, match=r"channels= takes \['x', 'z'\]"):
        data = experiment(dbctrl.read_records("lab.csv", channels="x,z"))
    np.testing.assert_allclose(data.stored, VALUES[..., ::-1], atol=1e-12)


def test_shots_are_joined_by_their_labels():
    FRAME[[*PLACES, "x", "z"]].to_csv("lab.csv", index=False)
    applied = FRAME[[*PLACES, "ux", "uy"]].sort_values(
        "shot", key=lambda s: s.astype(str), kind="stable"
    )
    applied.assign(shot=applied.shot.map("shot_{:03}".format)).to_csv("applied.csv", index=False)
    records = dbctrl.read_records("lab.csv")
    data = experiment(records, amplitudes=dbctrl.read_records("applied.csv"))
    np.testing.assert_allclose(data.amplitudes, APPLIED, atol=1e-12)
    applied.assign(shot=applied.shot + 1).to_csv("other.csv", index=False)
    with pytest.warns(DbctrlWarning, match="shot '0', which the amplitudes lack"):
        experiment(records, amplitudes=dbctrl.read_records("other.csv"))
    with pytest.warns(DbctrlWarning, match="shot 2 follows shot 11"):
        experiment(VALUES, amplitudes=dbctrl.read_records("applied.csv"))

    write_task_file(Path("task.yaml"), SPEC)
    Path("starts.csv").write_text(
        "shot,start\n" + "".join(f"{k},{k % 2}\n" for k in range(13, -1, -1))
    )
    main(
        [
            "filter",
            "lab.csv",
            "--task",
            "task.yaml",
            "--amplitudes",
            "applied.csv",
            "--start",
            "starts.csv",
            "--out",
            "o",
        ]
    )
    starts = np.eye(2)[np.arange(SHOTS) % 2]
    wanted = dbctrl.replay(TASK.system, starts, VALUES, DT, amplitudes=APPLIED).log_likelihood
    np.testing.assert_allclose(np.load("o/states.npz")["log_likelihood"], wanted, rtol=1e-4)
