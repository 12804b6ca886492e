"""Files as instruments and laboratory software save them, and their marks for missing values."""

import datetime
import struct
import sys
from pathlib import Path

import h5netcdf
import h5py
import nptdms
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import xarray as xr
import xlsxwriter

import dbctrl
from dbctrl.errors import DbctrlWarning, InputError
from support.series import DT, FIRST, ONE, TRUTH, I, Q, T, check, flat

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

LONG = pd.DataFrame(dict(zip(["shot", "time", "I", "Q"], flat(), strict=True)))
TICKS = 7 * 10**12 + 64 * (np.arange(40) + 1000 * np.arange(11)[:, None])
DECAY = np.array([[0, 1], [0, 0]])


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refused(source, message, **options):
    with pytest.raises(InputError, match=message):
        dbctrl.read_records(source, **options)


def labber_log(log, traces, steps, length=40):
    """`steps` are [inner, outer], by name."""
    text = h5py.string_dtype()
    names = [(name.removesuffix("*"), "Imaginary" if "*" in name else "") for name in steps]
    log["Data/Channel names"] = np.array(names, [("name", text), ("info", text)])
    log["Data/Data"] = np.stack(list(steps.values()), 1)
    log["Step list"] = np.array([(name,) for name in list(steps)[:2]], [("channel_name", text)])
    for name, values in traces.items():
        log[f"Traces/{name}"] = values.transpose(1, 2, 0)
        log[f"Traces/{name}"].attrs.update({"x, name": "Time", "x, unit": "s"})
        log[f"Traces/{name}_N"], log[f"Traces/{name}_t0dt"] = np.ravel(length), [[5 * DT, DT]]
        log["Traces"].require_dataset("Time stamp", len(values), float)


def labber(traces, step="Repetition", **options):
    with h5py.File("log.hdf5", "w") as file:
        labber_log(file, traces, {step: np.arange(11.0)[:, None]}, **options)
    return "log.hdf5"


def test_labber():
    series = check(labber({"Digitizer - Signal": TRUTH}), TRUTH)
    assert series.time_unit == "s" and series.begins == pytest.approx([5])
    two = {"Card - Ch2 - Data": TRUTH[..., 1:], "Card - Ch1 - Data": ONE}
    check(labber(two), TRUTH)
    check("log.hdf5", ONE, dataset="Traces/Card - Ch1 - Data")
    check("log.hdf5", ONE, channels="Card - Ch1 - Data")
    padded = np.pad(TRUTH, ((0, 0), (0, 3), (0, 0)), constant_values=np.nan)
    check(labber({"V": padded}, "Source - Power"), TRUTH, warning="sweeps .'Source - Power")
    with h5py.File("log.hdf5", "w") as file:
        for log, shots in ((file, TRUTH[:4]), (file.create_group("Log_2"), TRUTH[4:])):
            labber_log(log, {"V": shots}, {"Shot": np.arange(len(shots))[:, None]})
    check("log.hdf5", TRUTH)
    check("log.hdf5", TRUTH[4:], dataset="Log_2")
    refused(labber({"V": TRUTH}, length=[40] * 10 + [7]), "shots of 7 to 40")
    times, shots = np.meshgrid(T, np.arange(11.0), indexing="ij")
    with h5py.File("log.hdf5", "w") as file:
        labber_log(file, {}, {"Pulse - Time": times, "Rep": shots, "V": I.T, "V*": Q.T})
    check("log.hdf5", TRUTH)


def stream(values, *fields):
    array = np.zeros(len(values), [(name, "f8", values.shape[1:]) for name in ("value", *fields)])
    array["value"] = values
    return array


def test_quantum_machines():
    np.savez("results.npz", Q=stream(Q), I=stream(I), iteration=stream(np.ones(1)))
    check("results.npz", TRUTH, dt=None)
    check("results.npz", ONE, dt=None, dataset="I/value")
    np.savez("results.npz", I=stream(I), I_timestamps=stream(TICKS), Q=stream(Q))
    check("results.npz", TRUTH, dt=64)
    stamped = np.zeros(11, [("value", [("value", "f8"), ("timestamp", "i8")], (40,))])
    stamped["value"]["value"], stamped["value"]["timestamp"] = I, TICKS
    np.savez("results.npz", I=stamped, Q=stream(Q))
    check("results.npz", TRUTH, dt=64, channels="I,Q")
    np.save("I.npy", stream(I[0]))
    check("I.npy", ONE[:1], dt=None, channels="value")


@pytest.mark.filterwarnings("ignore:You are writing invalid netcdf")
def test_quantifys_scheduler():
    def trace(channel, values):
        axes = [f"acq_index_{channel}", f"trace_index_{channel}"]
        return xr.DataArray(values, dict(zip(axes, map(range, values.shape), strict=True)), axes)

    check(xr.Dataset({0: trace(0, I[:1] + 1j * Q[:1])}), FIRST, dt=None)
    check(trace("ch_a", I + 1j * Q).assign_coords(trace_time=("trace_index_ch_a", T)), TRUTH)
    both = xr.Dataset({"1": trace(1, Q), "0": trace(0, I)})
    both.to_netcdf("dataset.hdf5", engine="h5netcdf")
    check("dataset.hdf5", TRUTH, dt=None)
    check(both.assign({"1": trace(2, Q[:, :9])}), ONE, dt=None, channels="0")
    check(xr.Dataset({0: (("repetition", "acq_index_0"), I + 1j * Q)}), TRUTH, dt=None)
    refused(trace(0, I).assign_attrs(acq_protocol="TimetagTrace"), "time tags")


def demodulator_csv(ticks, chunks):
    columns = {"chunk": chunks, "timestamp": ticks.ravel(), "x": I.ravel(), "y": Q.ravel()}
    pd.DataFrame(columns | {"freq": 1e6, "dio": 0}).to_csv("demod.csv", sep=";", index=False)
    return "demod.csv"


def test_labone_tables():
    path = demodulator_csv(TICKS, np.repeat(range(11), 40))
    check(path, TRUTH, dt=64)
    assert dbctrl.read_records(path, time_scale=1 / 64e6).dt == 1e-6
    with pytest.warns(DbctrlWarning, match="64 ticks.*time_scale="):
        dbctrl.read_records(path)
    path = demodulator_csv(TICKS[0, 0] + 64 * np.arange(440), np.arange(440) // 170)
    check(path, TRUTH.reshape(1, -1, 2), dt=64)
    Path(path).write_text("chunk;timestamp;size;fieldname\n0;7;3;x;1.5;2.5;3.5\n0;7;3;y;1;2;3\n")
    refused(path, "LabOne")


def test_labones_demodulators_are_channels_and_its_chunks_are_shots():
    def sample(shot, sign=1, cut=0):
        fields = {"timestamp": TICKS[shot].astype("u8"), "x": sign * I[shot], "y": sign * Q[shot]}
        return {name: values[cut:] for name, values in fields.items()}

    def save(*samples, **others):
        demods = np.zeros((1, len(samples)), [("sample", "O")])
        for place, given in enumerate(samples):
            demods[0, place]["sample"] = given
        scipy.io.savemat("stream.mat", {"dev1": {"demods": demods, **others}})
        return "stream.mat"

    both = np.concatenate([TRUTH, -TRUTH], 2)
    series = check(save(sample(0), [], sample(0, -1), clockbase=64 / DT), both[:1])
    assert series.names == ("demod0 x", "demod0 y", "demod2 x", "demod2 y")
    check("stream.mat", -ONE[:1], dataset="demods/2", channels="x")
    check(save(sample(0), sample(0, -1, 2)), both[:1, 2:], dt=64, warning="38 of 40")
    refused(save(sample(0), sample(1)), "not sampled together")
    check(save([sample(shot) for shot in range(11)]), TRUTH, dt=64)
    with h5py.File("stream.h5", "w") as file:
        for shot, (number, sign) in ((k, d) for k in range(11) for d in ((0, 1), (1, -1))):
            file.create_group(f"{shot:03}/dev1/demods/{number}/sample").update(sample(shot, sign))
    check("stream.h5", both, dt=64)


def tdms(groups, **properties):
    with nptdms.TdmsWriter("scope.tdms") as writer:
        for group, channels in groups.items():
            objects = [
                nptdms.ChannelObject(group, name, values.copy(), properties)
                for name, values in channels.items()
            ]
            writer.write_segment(objects)
    return "scope.tdms"


def test_tdms():
    wave = {"wf_increment": DT, "wf_start_offset": 3 * DT}
    series = check(tdms({"adc": {"Dev1/ai0": I[0], "Dev1/ai1": Q[0]}}, **wave), FIRST)
    assert series.begins == pytest.approx([3])
    check("scope.tdms", FIRST[..., 1:], channels="Dev1/ai1")
    check("scope.tdms", FIRST[..., 1:], dataset="adc/Dev1/ai1")
    check(tdms({f"Shot {k}": {"Q": Q[k], "I": I[k]} for k in range(10, -1, -1)}, **wave), TRUTH)
    check(tdms({"log": {name: LONG[name].to_numpy() for name in LONG}}), TRUTH)
    dates = np.datetime64("2024-05-06") + np.arange(40) * np.timedelta64(5, "ms")
    check(tdms({"log": {"Time": dates, "I": I[0]}}), ONE[:1], dt=5e-3)
    scale = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear"}
    scale |= {"NI_Scale[0]_Linear_Slope": 1e-3, "NI_Scale[0]_Linear_Y_Intercept": 0.0}
    check(tdms({"adc": {"I": np.rint(I[0] * 1e3).astype("i2")}}, **wave, **scale), ONE[:1])
    refused(tdms({"adc": {"I": I[0], "Q": Q[0, :9]}}), "different lengths.*channels=")
    check("scope.tdms", ONE[:1], dt=None, channels="I")
    Path("scope.tdms").write_bytes(Path("scope.tdms").read_bytes()[:-16])
    refused("scope.tdms", "damaged or incomplete")


def test_parquet():
    durations = LONG.assign(time=pd.to_timedelta(np.rint(LONG.time * 1e9)))
    frames = [
        LONG,
        LONG.set_index(["shot", "time"]),
        LONG.assign(shot=LONG.shot.map("run {}".format).astype("category")),
        LONG.sort_values("time", kind="stable")[["Q", "time", "I", "shot"]],
        durations,
        durations.assign(time=durations.time + pd.Timestamp("2024-05-06", tz="CET")),
        pd.DataFrame({"shot": range(11), "time": [T] * 11, "I": list(I), "Q": list(Q)}),
    ]
    for frame in frames:
        frame.to_parquet("iq.parquet")
        assert len(check("iq.parquet", TRUTH).shots) == 11
    LONG.astype({"shot": int}).to_parquet("parts", partition_cols=["shot"])
    assert check("parts", TRUTH).shots[-1] == "10"
    LONG.to_feather("iq.feather")
    check("iq.feather", TRUTH)
    Path("cut.parquet").write_bytes(Path("iq.parquet").read_bytes()[:900])
    refused("cut.parquet", "damaged or incomplete")


def photon_hdf5(tags, **others):
    with h5py.File("photons.h5", "w") as file:
        file["photon_data/timestamps"] = tags
        file["photon_data/timestamps_specs/timestamps_unit"] = 1e-9
        file.update({name.replace("__", "/"): value for name, value in others.items()})
    return "photons.h5"


def test_time_tags_are_counted_in_each_period():
    tags = np.array([0, 99, 100, 299, 300, 300, 700])
    detectors = {"photon_data__detectors": [0, 0, 2, 0, 2, 9, 0], "setup__detectors__id": [0, 1, 2]}
    marker = {"photon_data__measurement_specs__detectors_specs__non_photon_id1": [9]}
    path = photon_hdf5(tags, acquisition_duration=1e-6, **detectors, **marker)
    records = dbctrl.read_records(path, dt=0.1, time_scale=1e6)
    wanted = [[2, 0, 1, 0, 0, 0, 0, 1, 0, 0], [0] * 10, [0, 1, 0, 1, 0, 0, 0, 0, 0, 0]]
    assert records.values[0].T.tolist() == wanted and records.dt == 0.1
    assert dbctrl.read_records(path, dt=1e-7, channels=[2]).values.flatten().tolist() == wanted[2]
    refused(path, "pass dt=")
    refused(path, "longer dt=", dt=1e-18)
    late = dbctrl.read_records(photon_hdf5(tags + 10**12, acquisition_duration=1e-6), dt=1e-7)
    assert late.values.flatten().tolist() == [2, 1, 1, 2, 0, 0, 0, 1, 0, 0]


def test_picoquants_time_tags():
    def tag(name, value):
        kind, form = (0x20000008, "d") if isinstance(value, float) else (0x10000008, "q")
        return struct.pack(f"<32siI{form}", name.encode(), -1, kind, value)

    events = [50, 2**25 + 120, 130, 2**31 + 63 * 2**25 + 1, 10]  # the fourth is an overflow
    settings = {
        "Measurement_Mode": 2,
        "Measurement_SubMode": 0,
        "TTResultFormat_TTTRRecType": 0x01010204,
        "TTResultFormat_BitsPerRecord": 32,
        "TTResult_NumberOfRecords": len(events),
        "MeasDesc_GlobalResolution": 1e-12,
        "MeasDesc_Resolution": 1e-12,
        "Header_End": 0,
    }
    header = b"PQTTTR\0\0" + b"1.0.00\0\0" + b"".join(tag(*item) for item in settings.items())
    Path("tags.ptu").write_bytes(header + np.array(events, "<u4").tobytes())
    counts = dbctrl.read_records("tags.ptu", dt=2**23 * 1e-12).values[0]
    assert counts.T.tolist() == [[2, 0, 0, 0, 1], [1, 0, 0, 0, 0]]


@pytest.mark.parametrize(
    ("head", "module", "extra"),
    [(b"PAR1\x15", "pyarrow.parquet", "parquet"), (b"TDSm", "nptdms", "tdms")],
)
def test_a_missing_reader_names_its_extra(monkeypatch, head, module, extra):
    Path("lab").write_bytes(head)
    monkeypatch.setitem(sys.modules, module, None)
    refused("lab", rf"\[{extra}\]")


def with_objects(variables, **classes):
    """MATLAB stores a string, a date or a table as an opaque object."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    shape = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1))
    body = shape + element(1, b"") + element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    scipy.io.savemat("lab.mat", variables)
    with open("lab.mat", "ab") as file:
        for name, kind in classes.items():
            texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
            file.write(
                element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, body))
            )
    return "lab.mat"


@pytest.mark.filterwarnings("error")
def test_matlabs_objects_are_passed_over():
    check(with_objects({"records": TRUTH, "dt": DT}, saved="datetime", note="string"), TRUTH)
    check(with_objects({"y": TRUTH}, t="duration"), TRUTH, dt=None, warning="'t' is a MATLAB dur")
    refused(with_objects({}, results="table"), "'results' is a MATLAB table")


MIDNIGHT = [
    datetime.datetime(2024, 5, 6, 23, 59, 59, 700_000) + k * datetime.timedelta(milliseconds=20)
    for k in range(40)
]


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("time", "{:%Y-%m-%d %H:%M:%S.%f}"),
        ("Timestamp", "{:%Y-%m-%dT%H:%M:%S.%f}+02:00"),
        ("", "{:%Y-%m-%d %H:%M:%S.%f}"),
        ("Date", "{:%d.%m.%Y %H:%M:%S,%f}"),
        ("time", "{:%m/%d/%Y %I:%M:%S.%f %p}"),
        ("time", "{:%d %B %Y %H:%M:%S.%f}"),
        ("time", "{:%H:%M:%S.%f}"),
    ],
)
def test_dates_and_times_of_day(name, form):
    rows = [f"{form.format(t)};{i};{q}\n" for t, (i, q) in zip(MIDNIGHT, TRUTH[0], strict=True)]
    Path("lab.csv").write_text(f"{name};I;Q\n" + "".join(rows))
    assert check("lab.csv", FIRST, dt=0.02).time_unit == "s"
    Path("lab.csv").write_text(f"{name};I;Q\n" + "".join(rows[:20] + rows[21:]))
    refused("lab.csv", "row 22: uneven times")


def test_durations_and_a_wall_clock_beside_the_time():
    LONG.assign(time=pd.to_timedelta(np.rint(LONG.time * 1e9))).to_csv("lab.csv", index=False)
    check("lab.csv", TRUTH)
    LONG.assign(timestamp="2024-05-06 07:08:09").to_csv("lab.csv", index=False)
    check("lab.csv", TRUTH)
    for times in (MIDNIGHT, [t.time() for t in MIDNIGHT], [t - MIDNIGHT[0] for t in MIDNIGHT]):
        book = openpyxl.Workbook()
        for row in [("time", "I"), *zip(times, I[0], strict=True)]:
            book.active.append(row)
        book.save("lab.xlsx")
        check("lab.xlsx", ONE[:1], dt=0.02)


def test_a_formula_counts_only_with_its_result():
    for computed in (False, True):
        with xlsxwriter.Workbook("lab.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["time", "raw", "I"])
            for k, value in enumerate(I[0]):
                sheet.write_formula(k + 1, 0, f"={k}*{DT}", None, T[k])
                sheet.write(k + 1, 1, 2 * value)
                sheet.write_formula(k + 1, 2, f"=B{k + 2}/2", None, value * computed)
        check("lab.xlsx", 2 * ONE[:1], channels="raw")
        if not computed:
            refused("lab.xlsx", "row 2, column 3.*never computed")
    check("lab.xlsx", ONE[:1], channels="I")


@pytest.mark.parametrize(
    ("kind", "stored", "marks"),
    [
        ("i2", -32767, {"scale_factor": np.float32(1e-3), "add_offset": np.float32(0.5)}),
        ("i4", -2147483647, {}),
        ("f4", 9.969209968386869e36, {}),
        ("i2", 7, {"_FillValue": np.int16(7)}),
        ("f8", -999, {"missing_value": -999.0}),
        ("i2", 5001, {"scale_factor": 1e-3, "valid_range": np.int16([-5000, 5000])}),
        ("i2", 5001, {"scale_factor": 1e-3, "valid_max": 5.0}),
        ("f8", -6000, {"valid_min": -5000.0}),
    ],
)
def test_what_netcdf_marks_as_missing_is_refused(kind, stored, marks):
    def save(last):
        with h5netcdf.File("lab.nc", "w") as file:
            file.dimensions = {"shot": 2, "time": 3}
            values = np.array([[1, -5000, 5000], [2, 3, last]], kind)
            attributes = dict(marks)
            fill = attributes.pop("_FillValue", None)
            file.create_variable("y", ("shot", "time"), data=values, fillvalue=fill).attrs.update(
                attributes
            )
        return "lab.nc"

    assert dbctrl.read_records(save(4)).values.shape == (2, 3, 1)
    refused(save(stored), "missing")
    refused(xr.load_dataset("lab.nc", engine="h5netcdf"), "missing")


def test_what_hdf5_marks_as_missing_or_never_wrote_is_refused():
    def unfinished(kind="f8", **options):
        with h5py.File("lab.h5", "w") as file:
            file.create_dataset("records", TRUTH.shape, kind, **options)[:10] = TRUTH[:10]
        return "lab.h5"

    refused(unfinished(fillvalue=-9999), r"marked as missing at index \[10, 0, 0\]")
    refused(unfinished(chunks=(1, 40, 2)), r"marked as missing at index \[10, 0, 0\]")
    for path in (lambda: unfinished("i2", chunks=(1, 40, 2)), unfinished):
        with pytest.warns(DbctrlWarning, match="never written"):
            dbctrl.read_records(path())
    with h5py.File("lab.h5", "w") as file:
        for shot in range(11):
            file[f"shot_{shot}/I"] = np.where((shot == 3) & (T[5] == T), -999.9, I[shot]).astype(
                "f4"
            )
            file[f"shot_{shot}/I"].attrs["missing_value"] = -999.9
    refused("lab.h5", r"index \[3, 5\]")


def test_nulls_and_overflows_are_refused():
    for column in ("I", "shot", "time"):
        values = pa.array(np.rint(LONG[column] * 1e8).astype(int), mask=np.arange(440) == 17)
        pq.write_table(pa.table(dict(LONG) | {column: values}), "iq.parquet")
        refused("iq.parquet", f"row 18, column '{column}' is missing")
    pq.write_table(pa.table({"I": [[1, 2, 3], [4, None, 6]]}), "iq.parquet")
    refused("iq.parquet", r"missing at index \[1, 1\]")
    counts = LONG.assign(I=LONG.I.round().astype("Int64"), Q=LONG.Q.astype("Float64"))
    check(counts, np.stack([I.round(), Q], -1))
    refused(counts.assign(I=counts.I.mask(LONG.index == 17)), "missing")
    LONG.assign(I=LONG.I.mask(LONG.index == 41, 9.91e37)).to_csv("lab.csv", index=False)
    refused("lab.csv", "trajectory 1, period 1, which marks a missing value")
    with pytest.raises(InputError, match="masked values"):
        dbctrl.check_model("fluorescence", np.ma.masked_greater(ONE, 2))


@pytest.mark.parametrize("dt", [0.125, 0.03, 2.0])
def test_a_photocurrent_is_read_as_its_clicks(dt):
    clicks = np.random.default_rng(0).poisson(0.3, (9, 30, 1))
    counter, homodyne = dbctrl.Channel(DECAY, counting=True), dbctrl.Channel(DECAY)
    system = dbctrl.System(0 * DECAY, [counter])
    np.savez("lab.npz", records=(clicks / dt).astype("f4"), dt=dt)
    for options in ({"system": system}, {}):
        assert np.array_equal(
            dbctrl.read_records("lab.npz", currents=True, **options).values, clicks
        )
    if dt == 0.125:
        with pytest.warns(DbctrlWarning, match="currents=True"):
            dbctrl.read_records("lab.npz", system=system)
    noise = np.random.default_rng(1).normal(size=clicks.shape) / dt**0.5
    for counts in (clicks, clicks / dt):
        np.savez("lab.npz", records=np.concatenate([noise, counts], 2), dt=dt)
        both = dbctrl.System(0 * DECAY, [homodyne, counter])
        records = dbctrl.read_records("lab.npz", currents=True, system=both)
        assert np.array_equal(records.values[..., 1:], clicks)
