"""Files as laboratories save them all give the same numbers, or say what is in doubt."""

import sqlite3
import sys
import warnings

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import xarray as xr

from dbctrl.errors import DbctrlWarning, InputError
from dbctrl.records.formats import read_series
from dbctrl.records.reading import read_records
from support import lab_files

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

TRUTH = np.random.default_rng(0).normal(size=(11, 40, 2)).round(3)
I, Q = TRUTH[..., 0], TRUTH[..., 1]  # noqa: E741
DT, ONE, FIRST = 2e-8, TRUTH[..., :1], TRUTH[:1]
T = np.arange(40) * DT


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check(source, wanted, dt=DT, warning=None, **options):
    with pytest.warns(DbctrlWarning, match=warning) if warning else warnings.catch_warnings():
        series = read_series(source, **options)
    assert series.values.shape == wanted.shape
    np.testing.assert_allclose(series.values, wanted, atol=1e-12)
    assert series.dt == (dt and pytest.approx(dt, rel=1e-9))
    return series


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
MANY = np.tile(I, (5, 1))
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


def flat(outer="shot"):
    shot, time = np.meshgrid(np.arange(11.0), T, indexing="ij")
    order = "C" if outer == "shot" else "F"
    return [part.ravel(order) for part in (shot, time, I, Q)]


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


def rows(*columns, separator=",", form="{:.6e}"):
    lines = (separator.join(form.format(v) for v in row) for row in zip(*columns, strict=True))
    return "".join(line + "\n" for line in lines)


def at_the_side():
    settings = ["Record Length,40,Points", "Sample Interval,2e-8,s", ",,", "Source,{},"] + [
        ",,"
    ] * 36
    traces = [
        [f"{side.format(name)},{t:.9f},{v}," for side, t, v in zip(settings, T, y, strict=True)]
        for name, y in (("CH1", I[0]), ("CH2", Q[0]))
    ]
    return "".join(f"{left},{right}\n" for left, right in zip(*traces, strict=True))


BODY = rows(T - 1e-7, I[0], Q[0])
SEGMENTS = "".join(f"#{k},24-Feb-2024 16:34:36,0\n" for k in range(1, 12))
TABLES = {
    "Keysight": ("x-axis,1,2\nsecond,Volt,Volt\n" + BODY, FIRST),
    "Tektronix": (
        "Model,MSO54\nFirmware Version,1.8\n\nWaveform Type,ANALOG,ANALOG\nSample Interval,2e-08,"
        "2e-08\nRecord Length,40,40\nProbe Attenuation,10,10\nLabel,,\nTIME,CH1,CH2\n" + BODY,
        FIRST,
    ),
    "Tektronix TDS": (at_the_side(), FIRST),
    "Siglent": ("Record Length,Analog:40\nSource,CH1,CH2\nSecond,Value,Value\n" + BODY, FIRST),
    "Siglent SDS": ("Source,CH1,CH2\nSecond,Volt,Volt\n" + BODY, FIRST),
    "Pico": ("Time,Channel A,Channel B\n(s),(V),(V)\n\n" + BODY, FIRST),
    "Rohde": ("in s,C1 in V,C2 in V\n" + BODY, FIRST),
    "Moku": ("% Moku:Lab\n% Time (s), Channel A (V), Channel B (V)\n" + BODY, FIRST),
    "Rigol, no times": ("CH1(V),CH2(V),t0 = -1e-07s, tInc = 2e-08,\n" + rows(I[0], Q[0]), FIRST),
    "Rigol, times": ("X,CH1,CH2,\nSecond,Volt,Volt,\n" + BODY.replace("\n", ",\n"), FIRST),
    "Rigol, one": (
        "X,CH1,Start,Increment,\nSequence,Volt,-1e-7,2e-8\n" + rows(range(40), I[0], form="{}"),
        ONE[:1],
    ),
    "a rate": ("Sample Rate,50 MSa/s\nCH1,CH2\n" + rows(I[0], Q[0]), FIRST),
    "LeCroy": (
        "LECROYWR640Zi,63891,Waveform\nSegments,11,SegmentSize,40\n"
        f"Segment,TrigTime,TimeSinceSegment1\n{SEGMENTS}Time,Ampl\n" + rows(*flat()[1:3]),
        ONE,
    ),
    "QCoDeS": (rows(*flat(), separator="\t", form="{}"), TRUTH),
    "QCoDeS, time outside": (rows(*(flat("time")[k] for k in (1, 0, 2, 3)), form="{}"), TRUTH),
    "QCoDeS, complex": (rows(*flat()[:2], (I + 1j * Q).ravel(), separator="\t", form="{}"), TRUTH),
    "MATLAB, complex": (
        "t,v\n" + rows(T, I[0] + 1j * Q[0], form="{:g}").replace("j", "i").replace("+0i,", ","),
        FIRST,
    ),
    "wide": (
        "t," + ",".join(f"Trace {k}" for k in range(11, 0, -1)) + "\n" + rows(T, *I[::-1]),
        ONE,
    ),
    "wide, I and Q": (
        "time,"
        + ",".join(f"{c}_shot{k}" for c in "QI" for k in range(11))
        + "\n"
        + rows(T, *Q, *I),
        TRUTH,
    ),
    "a row a shot": (
        "shot," + ",".join(map(str, T)) + "\n" + rows(range(11), *I.T, form="{}"),
        ONE,
    ),
    "a time for each": ("time,I,time,Q\n" + rows(T, I[0], T, Q[0]), FIRST),
}


@pytest.mark.parametrize("form", TABLES)
def test_tables(tmp_path, form):
    text, wanted = TABLES[form]
    (tmp_path / "lab.csv").write_text(text)
    check("lab.csv", wanted)
    if "complex" not in form:
        german = text.replace(",", ";").replace(".", ",").upper().replace("MSA/S", "MSa/s")
        (tmp_path / "lab.csv").write_text(german, "utf-16", newline="\r\n")
        check("lab.csv", wanted)


def test_a_table_whose_header_does_not_tell_names_the_option(tmp_path):
    (tmp_path / "lab.csv").write_text(rows(T, *MANY))
    check("lab.csv", MANY.T[None], warning="axes='time,shot'")
    check("lab.csv", MANY[..., None], axes="time,shot")
    (tmp_path / "lab.csv").write_text(rows(*I.T))
    check("lab.csv", ONE, dt=None, axes="shot,time")


def test_a_list_of_channels_may_be_one_string(tmp_path):
    (tmp_path / "lab.csv").write_text(
        't,I,Q,"V, amplified",P (a,b)\n'.replace("P (a,b)", '"P (a,b)"')
        + rows(T, I[0], Q[0], Q[0], I[0])
    )
    for channels in ("I,Q", " i , q ", "1,2", "P (a,b),Q", ["I", "V, amplified"]):
        check("lab.csv", FIRST, channels=channels)
    check("lab.csv", FIRST[..., 1:], channels="V, amplified")
    for channels in ("I,R", ["I,Q"]):
        with pytest.raises(InputError, match="nothing named"):
            read_series("lab.csv", channels=channels)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append(row)
    book.save("lab.xlsx")
    return "lab.xlsx"


def sheet(shot):
    return [["t", "I", "Q"], *np.c_[T, TRUTH[shot]].tolist()]


def test_workbooks():
    notes = [["Operator", "night shift"], ["Attenuation", 20]]
    shifted = [[], [None, "Cooldown", 3], *([None, *row] for row in sheet(0))]
    check(workbook(Notes=notes, Sheet2=shifted, Sheet3=[]), FIRST)
    as_text = [[str(cell).replace(".", ",") for cell in row] for row in sheet(0)]
    check(workbook(A=as_text), FIRST)
    check(workbook(**{f"Shot {k + 1}": sheet(k) for k in reversed(range(11))}), TRUTH)
    header = ["time", *(f"rep{k}" for k in range(11))]
    wide = {n: [header, *np.c_[T, part.T].tolist()] for n, part in (("Q", Q), ("I", I))}
    check(workbook(**wide), TRUTH)
    with pytest.raises(InputError, match=r"'Sheet1', 'Sheet2'.*dataset="):
        read_series(workbook(Sheet1=sheet(0), Sheet2=sheet(1)))
    check("lab.xlsx", TRUTH[1:2], dataset="sheet2")
    with pytest.raises(InputError, match="row 4, column 2"):
        read_series(workbook(A=[*sheet(0)[:3], [2 * DT, "#DIV/0!", 1], *sheet(0)[4:]]))


def test_folders_and_patterns(tmp_path):
    (folder := tmp_path / "run [3]").mkdir()
    for k in range(11):
        header, parts = ("t,Q,I", (Q, I)) if k % 2 else ("T,i,q", (I, Q))
        (folder / f"shot_{k + 1}.csv").write_text(f"{header}\n" + rows(T, parts[0][k], parts[1][k]))
        np.save(f"{k}.npy", TRUTH[k])
    for name in ("README.txt", "._shot_1.csv", "snapshot.json"):
        (folder / name).write_text("no records")
    check(folder, TRUTH)
    check("run*/shot_*.csv", TRUTH)
    check("*.npy", TRUTH, dt=None)
    check(["10.npy", "2.npy"], TRUTH[[10, 2]], dt=None)
    (folder / "background.csv").write_text("t,I,Q\n" + rows(T[:9], T[:9], T[:9]))
    check(folder, TRUTH, warning="background.csv")
    with pytest.raises(InputError, match="40 samples but .*background.csv.* has 9"):
        read_series("run*/[bs]*.csv")
    with pytest.raises(InputError, match="no file matches"):
        read_series("*.mat")
    for k in range(11):
        np.save(f"Q{k}.npy", Q[k])
    with pytest.raises(InputError, match="choose those that are shots"):
        read_series(".")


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
