"""Files as laboratories save them all give the same numbers, or say what is in doubt."""

import sqlite3
import sys
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

from dbctrl.errors import InputError
from dbctrl.records.formats import read_series
from dbctrl.records.reading import read_records
from support import lab_files
from support.series import DT, FIRST, MANY, ONE, TRUTH, I, Q, T, check, flat

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_nine_files_need_no_option(tmp_path):
    for name, wanted in lab_files.write(tmp_path, shots=12).items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            file = read_records(name)
        np.testing.assert_allclose(file.values, wanted, atol=1e-12, strict=True, err_msg=name)
        assert file.dt == (None if name == "classic.nc" else DT)
        doubts = ["axes='shot,time'" in str(w.message) for w in caught]
        assert doubts == [True] * (name == "matlab73.mat")


def save_73(path, variables):
    def write(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, part in value.items():
                write(node, field, part)
        elif isinstance(value, str):
            node, kind = (
                group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])),
                "char",
            )
        elif value.dtype.names:
            node, kind = group.create_group(name), "struct"
            for field in value.dtype.names:
                write(node, field, value[field])
        elif value.dtype == object:
            store = file.require_group("#refs#")
            cells = [[write(store, f"{name}{k}", cell).ref] for k, cell in enumerate(value)]
            node, kind = group.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
        else:
            array = np.atleast_2d(value).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            node, kind = group.create_dataset(name, data=array), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with open(path, "r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def cells(parts):
    array = np.empty(len(parts), object)
    array[:] = list(parts)
    return array


STEP = np.float64(DT)
STRUCTS = np.rec.fromarrays([cells(I), cells(Q), cells([T] * 11)], names="I,Q,t")
MATLAB = {
    "3-D": ({"volts": TRUTH, "dt": STEP, "note": "cooldown 3" * 30}, TRUTH, None),
    "a rate": ({"V": TRUTH, "Fs": 1 / STEP, "gains": np.ones(2)}, TRUTH, None),
    "I and Q": ({"Q": Q, "I": I, "t": T}, TRUTH, None),
    "columns": ({"I_data": I.T, "Q_data": Q.T, "time": T[:, None]}, TRUTH, None),
    "no times": ({"I": I, "Q": Q, "dt": STEP}, TRUTH, "axes='shot,time'"),
    "complex": ({"iq": I + 1j * Q, "dt": STEP}, TRUTH, "axes='shot,time'"),
    "struct": ({"run": {"ch1": I, "ch2": Q, "t": T, "sample": "q3"}}, TRUTH, None),
    "nested": ({"lab": {"data": TRUTH, "setup": {"dt": STEP, "lo": T + 1}}}, TRUTH, None),
    "cells": ({"traces": cells(TRUTH), "dt": STEP}, TRUTH, None),
    "structs": ({"shots": STRUCTS}, TRUTH, None),
    "a row": ({"y": I[0], "dt": STEP}, ONE[:1], None),
    "a column": ({"y": I[0][:, None], "Ts": STEP}, ONE[:1], None),
    "two columns": ({"y": TRUTH[0], "dt": STEP}, FIRST, None),
    "with times": ({"data": np.c_[T, TRUTH[0]]}, FIRST, "taken for the time"),
    "many shots": ({"y": MANY, "dt": STEP}, MANY[..., None], "axes='shot,time'"),
    "many columns": ({"y": MANY.T, "t": T}, MANY[..., None], None),
    "reversed": ({"y": TRUTH.transpose(2, 0, 1), "t": T}, TRUTH, "axes='channel,shot,time'"),
    "time first": ({"y": TRUTH.transpose(1, 2, 0), "t": T}, TRUTH, "axes='time,channel,shot'"),
    "numbered": ({f"shot{k + 1}": TRUTH[k] for k in range(11)} | {"t": T}, TRUTH, None),
}


@pytest.mark.parametrize("save", [scipy.io.savemat, save_73])
@pytest.mark.parametrize("form", MATLAB)
def test_matlab(save, form):
    variables, wanted, warning = MATLAB[form]
    save("lab.mat", variables)
    check("lab.mat", wanted, warning=warning)


def test_matlab_options_settle_every_doubt():
    scipy.io.savemat("lab.mat", {"a": {"x": I.T, "y": Q.T}, "b": I.T, "dt": DT})
    with pytest.raises(InputError, match="dataset=.*channels="):
        read_series("lab.mat")
    check("lab.mat", ONE, dataset="b", axes="sample, shot")
    check("lab.mat", ONE, dataset="a.x", axes=["time", "shot"])
    check("lab.mat", TRUTH, channels="x,y", axes="time,shot")
    check("lab.mat", I.T[None], dataset="b", warning="axes='time,channel'")
    with pytest.raises(InputError, match="names 3 axes"):
        read_series("lab.mat", dataset="b", axes="shot,time,channel")
    with pytest.raises(InputError, match="one time among them"):
        read_series("lab.mat", axes="rows,columns")
    scipy.io.savemat("old.mat", {"y": TRUTH[0], "dt": DT}, format="4")
    check("old.mat", FIRST)


def quantify(time, count):
    shot, times, i, q = flat("time")
    named = {"y0": ("dim_0", i + 1j * q, {"name": "sig", "units": "V"})}
    return xr.Dataset(named, {"x0": ("dim_0", shot, count), "x1": ("dim_0", times, time)})


def qcodes_gathered():
    index = ("multi_index", np.arange(440), {"compress": "dac_rep adc_time"})
    values = {"adc_I": ("multi_index", I.ravel()), "adc_Q": ("multi_index", Q.ravel())}
    return xr.Dataset(values, {"multi_index": index, "dac_rep": np.arange(11), "adc_time": T})


PAIR = xr.Dataset({"Q": (("rep", "t"), Q), "I": (("t", "rep"), I.T)}, {"t": T})
LABELLED = {
    "pair": (PAIR, None),
    "with settings": (PAIR.assign(temperature=("rep", np.ones(11)), power=3.0), None),
    "any order": (
        xr.DataArray(
            TRUTH.T[::-1],
            {"quadrature": ["Q", "I"], "Time": T},
            ["quadrature", "Time", "shotIndex"],
        ),
        None,
    ),
    "by unit": (
        xr.DataArray(I.T + 1j * Q.T, {"x": ("x", T, {"units": "s"})}, ["x", "repetition"], "v"),
        None,
    ),
    "by attribute": (xr.DataArray(TRUTH, dims=["run", "sample", "ch"], attrs={"dt": DT}), None),
    "by a rate": (PAIR.drop_vars("t").assign_attrs(sample_rate=5e7), None),
    "unclear axis": (xr.DataArray(I + 1j * Q, {"time": T}, ["n", "time"]), "axes='shot,time'"),
    "sample": (xr.DataArray(I + 1j * Q, {"t": T}, ["sample", "t"]), "axes='shot,time'"),
    "unclear names": (PAIR.rename(I="phase", Q="size")[["phase", "size"]], "channels="),
    "Quantify": (quantify({"name": "tau", "units": "s"}, {"name": "rep"}), None),
    "a sweep": (quantify({"name": "delay", "units": "s"}, {"name": "power"}), "sweeps .'power"),
    "QCoDeS": (PAIR.rename(t="dig_time_axis", rep="shot_number", I="dig_I", Q="dig_Q"), None),
    "QCoDeS, gathered": (qcodes_gathered(), None),
}


@pytest.mark.filterwarnings("ignore:You are writing invalid netcdf")
@pytest.mark.parametrize("form", LABELLED)
def test_named_axes(form):
    data, warning = LABELLED[form]
    check(data, TRUTH, warning=warning)
    data.to_netcdf("lab.nc", engine="h5netcdf", invalid_netcdf=True)
    check("lab.nc", TRUTH, warning=warning)


def test_other_labelled_objects():
    check(PAIR.stack(point=["t", "rep"]), TRUTH)
    check(PAIR.assign_coords(t=np.arange(40) * np.timedelta64(20, "ns")), TRUTH)
    check(PAIR.to_dataframe(), TRUTH)
    check(PAIR.to_array("channel"), TRUTH[..., ::-1], channels="Q,I")
    assert check(PAIR, ONE, channels="I", amplitudes="Q").amplitudes[..., 0].tolist() == Q.tolist()

    class DataSet:
        def to_xarray_dataset(self):
            return PAIR

    check(DataSet(), TRUTH)
    nanoseconds = PAIR.assign_coords(t=("t", np.arange(40) * 20, {"units": "nanoseconds"}))
    nanoseconds.to_netcdf("classic.nc", engine="scipy")
    assert check("classic.nc", TRUTH, dt=20).time_unit == "ns"
    with pytest.raises(InputError, match="NaN"):
        read_series(PAIR.where(PAIR.t < 30 * DT))
    with pytest.raises(InputError, match="incomplete"):
        read_series(LABELLED["Quantify"][0].isel(dim_0=slice(435)))


def test_groups_of_netcdf():
    PAIR.to_netcdf("lab.nc", group="a", engine="h5netcdf")
    check("lab.nc", TRUTH)
    (-PAIR).to_netcdf("lab.nc", "a", group="b", engine="h5netcdf")
    with pytest.raises(InputError, match="dataset="):
        read_series("lab.nc")
    check("lab.nc", -TRUTH, dataset="b")
    check("lab.nc", ONE, dataset="/a/I")


def test_hdf5_with_named_axes_or_a_group_for_each_shot():
    with h5py.File("labels.h5", "w") as file:
        file["v"], file.attrs["dt"] = TRUTH.T, DT
        for axis, label in zip(file["v"].dims, ["channel", "time", "shot"], strict=True):
            axis.label = label
    check("labels.h5", TRUTH)
    with h5py.File("groups.h5", "w") as file:
        for k in range(11):
            file.create_group(f"shot_{k}").update({"I": I[k], "Q": Q[k], "time": T})
    check("groups.h5", TRUTH)
    check("groups.h5", TRUTH[3:4], dataset="shot_3")
    np.savez("five.npz", m=TRUTH[:10].reshape(2, 5, 40, 2).transpose(0, 3, 1, 2))
    check("five.npz", TRUTH[:10], dt=None, axes="shot,channel,shot,time")


def test_what_is_not_read_says_how_to_convert_it():
    with sqlite3.connect("experiments.db") as database:
        database.execute("create table runs (id)")
    database.close()
    with pytest.raises(InputError, match="QCoDeS"):
        read_series("experiments.db")
    with pytest.raises(InputError, match="straight to fit"):
        read_series(TRUTH)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("matlab73.mat", "h5py", "hdf5"),
        ("classic.nc", "xarray", "netcdf"),
        ("sheet.xlsx", "openpyxl", "excel"),
    ],
)
def test_a_missing_reader_names_its_extra(tmp_path, monkeypatch, name, module, extra):
    lab_files.write(tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"\[{extra}\]"):
        read_series(name)


@pytest.mark.parametrize(
    "name", ["matlab5.mat", "matlab73.mat", "packed.nc", "classic.nc", "sheet.xlsx"]
)
def test_a_file_that_was_cut_short_is_refused(tmp_path, name):
    lab_files.write(tmp_path)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="damaged or incomplete"):
        read_series(name)
