"""Text tables, however they were saved, give the numbers of a clean one or name the bad row."""

import warnings

import numpy as np
import pytest
import torch

import dbctrl
from dbctrl.errors import DbctrlWarning, InputError
from dbctrl.records import table as records_table
from dbctrl.records.reading import read_records

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

VALUES = [
    [[0.125, -0.25], [-1.5, 0.031], [0.071, 1234.5]],
    [[0.15, -0.14], [-0.23, 0.5], [0.02, 0.00001]],
]
HEADER = "trajectory,time (µs),I,Q\n"
ROWS = (
    "0,0.00,0.125,-0.25\n0,0.02,-1.5,0.031\n0,0.04,0.071,1234.5\n"
    "1,0.00,0.15,-0.14\n1,0.02,-0.23,0.5\n1,0.04,0.02,0.00001\n"
)
CLEAN = HEADER + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Unicode text from Excel": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas between tabs": GERMAN.replace(";", "\t"),
    "decimal commas between spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": each_line(lambda row: '"' + row.replace(";", '","') + '"', GERMAN),
    "thousands points": GERMAN.replace("1234,5", "1.234,5"),
    "thousands spaces": GERMAN.replace("1234,5", "1\u00a0234,5"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "aligned with spaces": each_line(lambda row: "  " + row.replace(",", "   ")),
    "space after commas": CLEAN.replace(",", ", "),
    "declared separator": "sep=;\n" + GERMAN,
    "capitals": CLEAN.upper(),
    "other names": "Shot no.,t_us,ch1 [V],ch2 [V]\n" + ROWS,
    "title": "Run 5, qubit 2\n\n" + CLEAN,
    "padded title": "Run 5,,,\n,,,\n" + CLEAN,
    "metadata": "Date,2024-03-01\nTime,12:00\nPoints,6\n" + CLEAN,
    "units row": "trajectory,time,I,Q\n,µs,V,V\n" + ROWS,
    "group names": "index,,signal,\n" + CLEAN,
    "comments": "# cooldown 3\n" + CLEAN.replace("1,0.00", "% next, 2\n1,0.00") + "// end\n",
    "header in a comment": "# saved by numpy\n# " + CLEAN,
    "no header": ROWS,
    "blank rows": CLEAN.replace("0,0.02", "\n  \n,,,\n0,0.02") + ",,,\n\n",
    "trailing separator": each_line(lambda row: row + ","),
    "reversed columns": each_line(lambda row: ",".join(row.split(",")[::-1])),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "exponents": CLEAN.replace("0.00001", "1E-5").replace("0.125", "1.25D-01"),
    "named trajectories": HEADER + each_line(lambda row: "ba"[int(row[0])] + row[1:], ROWS),
    "interleaved": HEADER + "".join(ROWS.splitlines(True)[i] for i in (0, 3, 1, 4, 2, 5)),
    "row index": "," + HEADER + "".join(f"{i},{r}\n" for i, r in enumerate(ROWS.splitlines())),
    "clock that runs on": CLEAN.replace("1,0.0", "1,7.0"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "lab.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_records(path, **options)

    return read


@pytest.mark.parametrize("form", SAME)
def test_every_way_of_saving_gives_the_same_numbers(read, form):
    file = read(SAME[form])
    assert file.values.dtype == torch.float64
    assert (file.values.tolist(), file.dt) == (VALUES, 0.02)


def test_a_code_page_keeps_the_numbers_and_the_unit(read):
    with pytest.warns(DbctrlWarning, match="Windows-1252"):
        file = read(CLEAN.encode("cp1252"))
    assert (file.values.tolist(), file.time_unit, file.channels) == (VALUES, "µs", ("I", "Q"))


@pytest.mark.parametrize(
    ("text", "dt"),
    [
        ("0.5\n-0.25\n0.125\n", None),
        ("my signal\n0.5\n-0.25\n0.125\n", None),
        ("Signal\n0,5\n-0,25\n0,125\n", None),
        ("0 0.5\n0.1 -0.25\n0.2 0.125\n", 0.1),
        (",0\n0,0.5\n1,-0.25\n2,0.125\n", None),
        ("Zeit [ns];Spannung\n20;0,5\n40;-0,25\n60;0,125\n", 20),
        ("time,1\n0,0.5\n1,-0.25\n2,0.125\n", 1),
    ],
)
def test_one_channel(read, text, dt):
    file = read(text)
    assert (file.values.tolist(), file.dt) == ([[[0.5], [-0.25], [0.125]]], dt)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("-1.5", "NaN"), "row 3, column 3 .*'NaN'"),
        (CLEAN.replace("-1.5", "1e999"), "row 3.*not a finite number"),
        (CLEAN.replace("-1.5", "1_5"), "row 3"),
        (CLEAN.replace("-1.5", ""), "row 3.*is empty"),
        (CLEAN.replace("0.125", "about 0.1"), "row 2"),
        ("about " + ROWS, "row 1"),
        (CLEAN.replace(",0.031", ""), "row 3.*is empty"),
        (CLEAN.replace("0.031", "0.031,7"), "row 3, has 5 columns"),
        (CLEAN.replace("1,0.02", ",0.02"), "row 6.*is empty"),
        (CLEAN.replace("1,0.04", "1,0.05"), "row 7: uneven times"),
        (CLEAN + "1,0.08,0.1,0.1\n1,0.10,0.1,0.1\n0,0.06,0.1,0.1\n2,0,1,1\n", "row"),
        (CLEAN + "2,0,1,1\n", "row 8.*1 samples but others have 3"),
        (CLEAN + CLEAN, "row 8"),
        (GERMAN.replace("0,071", "1.071"), "row 4.*decimal mark"),
        ("t,y\n0,1.5\n1,2.5\n0,0.5\n1,0.5\n2,0.1\n", "row 4.*add a trajectory column"),
        ("0,1.5\n.1,2.5\n.2,0.5\n.4,0.5\n.5,0.1\n", "row 4: uneven times"),
        ("y\n0.5\n#N/A\n0.25\n", "row 3"),
        ('y\n0.5\n""\n0.25\n', "row 3.*is empty"),
        ("y\n12,5\n13,25\n", "row 2.*decimal="),
        ("a;b\n1,234;2\n3;4\n", "row 2.*decimal="),
        ("t,time,y\n0,0,1.5\n", "both name the time"),
        ("time\n0\n1\n", "names no channel"),
        (HEADER, "no rows of numbers"),
        ("", "no rows"),
        ("1," * 2**21 + "1", "row 1, is longer"),
    ],
    ids=lambda value: value[:25],
)
def test_a_fault_is_refused_with_its_row(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_dropped_row_is_found_among_trajectories(read):
    rows = [f"{n},{k / 10},{(-1) ** k * 0.1}\n" for n in range(3) for k in range(6)]
    with pytest.raises(InputError, match=r"row 11: uneven times, 0\.4 follows 0\.2"):
        read("shot,t,y\n" + "".join(rows[:9] + rows[10:]))


def test_doubt_about_the_decimal_mark_is_settled_by_an_option(read):
    assert read("12,5\n13,25\n", decimal=",").values.tolist() == [[[12.5], [13.25]]]
    assert read("12,5\n13,25\n", decimal=".").values.tolist() == [[[12, 5], [13, 25]]]
    assert read("a;b\n1,234;2\n3;4\n", decimal=".").values[0, 0, 0] == 1234


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y\n\n0.5\n0.25\n", "row 2, is blank"),
        ("y,note\n0.5,ok\n0.25,fine\n", "'note'.* left out"),
        ("Points,2\n0.5,0.1\n0.25,0.3\n", "row 1.*skipped"),
        ("0,1\n0.5,0.1\n", "row 1, was read as a sample"),
    ],
)
def test_what_may_have_been_a_sample_is_never_dropped_in_silence(read, text, message):
    with pytest.warns(DbctrlWarning, match=message):
        assert read(text).values.shape[1] == 2


@pytest.mark.parametrize("written", ["{:.4f}", "{:g}", "{:.18e}"])
def test_rounded_times_give_the_period(read, written):
    samples = np.random.default_rng(0).normal(size=600) / 10
    rows = [f"{written.format(k / 150)},{y}\n" for k, y in enumerate(samples)]
    assert read("t,y\n" + "".join(rows)).dt == pytest.approx(1 / 150, rel=3e-5)


def test_a_clock_that_changes_its_pace_is_refused(read):
    times = np.r_[np.arange(50) * 0.01, 0.5 + np.arange(50) * 0.01001]
    with pytest.raises(InputError, match="uneven times"):
        read("t,y\n" + "".join(f"{t:.6f},{k % 3 / 10}\n" for k, t in enumerate(times)))


def test_columns_are_chosen_by_name_or_place(read):
    file = read(CLEAN, channels=["q"], amplitudes="I")
    assert file.values[..., 0].tolist() == np.array(VALUES)[..., 1].tolist()
    assert file.amplitudes[..., 0].tolist() == np.array(VALUES)[..., 0].tolist()
    assert read(ROWS, channels=[3, 2]).values.flip(2).tolist() == VALUES
    with pytest.raises(InputError, match=r"nothing named 'R'.*'I', 'Q'"):
        read(CLEAN, channels=["R"])


def test_columns_with_foreign_names_are_known_by_their_numbers_with_a_warning(read):
    rows = [f"{n},{k / 4},{(k * 7 + n) % 5 / 10}\n" for n in (1, 2) for k in range(10)]
    text = "Messung,x,U\n" + "".join(rows)
    with pytest.warns(DbctrlWarning, match="was taken for the"):
        file = read(text)
    assert (file.values.shape, file.dt) == ((2, 10, 1), 0.25)
    with pytest.warns(DbctrlWarning, match="was left out but looks like the"):
        assert read(text, channels="U").values.shape == (1, 20, 1)


def test_a_wrong_channel_count_is_refused_with_the_header_row(read):
    system = dbctrl.System(dbctrl.pauli("X"), [dbctrl.Channel(dbctrl.pauli("Z"))])
    with pytest.raises(InputError, match=r"row 2, has 2 channels .*system has 1"):
        read("title\n" + CLEAN, system=system)


def test_rows_are_joined_across_chunks(read, monkeypatch):
    monkeypatch.setattr(records_table, "_HEAD_ROWS", 3)
    monkeypatch.setattr("dbctrl.text._BLOCK", 30)
    assert read(CLEAN).values.tolist() == VALUES
    with pytest.raises(InputError, match="row 7"):
        read(CLEAN.replace("0.00001", "?"))


def test_an_oversized_table_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(records_table.MAX_TABLE_BYTES + 1)
    with pytest.raises(InputError, match="above the limit"):
        read_records(tmp_path / "huge.csv")


def test_fuzzed_tables_raise_only_input_errors(read):
    rng, accepted = np.random.default_rng(1), 0
    pieces = [*',;\t \n"#.-e0|(\x00\ufeff²\uff11', "time", "nan", "1e308", "-1e308", "sep=", "\n\n"]
    texts = [text for text in SAME.values() if isinstance(text, str)] + ["y\n1,5\n2,5\n", "1\n"]
    for _ in range(800):
        text = texts[rng.integers(len(texts))]
        for _ in range(rng.integers(1, 5)):
            at, cut = rng.integers(len(text) + 1), rng.choice([0, 0, 1, 3, 20, 200])
            text = text[:at] + pieces[rng.integers(len(pieces))] + text[at + cut :]
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", DbctrlWarning)
            try:
                file = read(text)
            except InputError:
                continue
        accepted += 1
        assert file.values.ndim == 3 and file.values.numel() and file.values.isfinite().all()
    assert accepted > 25
