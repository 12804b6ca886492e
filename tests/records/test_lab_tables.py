"""Tables, workbooks and folders as instruments and people save them."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest

import dbctrl
from dbctrl.errors import InputError
from dbctrl.records.formats import read_series
from support.series import DT, FIRST, MANY, ONE, TRUTH, I, Q, T, check, flat

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize("remark", ["", "checked"])
def test_a_short_table_of_shots_with_spaces_in_its_header_and_remarks(separator, remark):
    lines = [["time", "shot 1", "shot 2", "Remarks"], *([t, "1.5", "2.5", remark] for t in "012")]
    text = "".join(separator.join(line[: 3 + bool(remark)]) + "\n" for line in lines)
    Path("wide.csv").write_text(text)
    assert dbctrl.read_records("wide.csv").values[..., 0].tolist() == [[1.5] * 3, [2.5] * 3]


def test_a_column_of_means_beside_the_shots_is_left_out_with_a_warning():
    Path("wide.csv").write_text("time,shot 1,shot 2,mean\n0,1,3,2\n1,2,6,4\n")
    with pytest.warns(dbctrl.errors.DbctrlWarning, match="'mean'.*channels="):
        assert dbctrl.read_records("wide.csv").values[..., 0].tolist() == [[1, 2], [3, 6]]
