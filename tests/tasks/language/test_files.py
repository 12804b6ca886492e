"""Task files, however they were saved."""

import random
import warnings

import numpy as np
import pytest

from dbctrl import DbctrlWarning, InputError, load_task
from dbctrl.tasks.language.files import read_task_file, write_task_file
from dbctrl.tasks.language.schema import check_spec, override
from dbctrl.tasks.spec import build_task, task_spec

TEXT = """\
# in µs
efficiency: 7E-1
period: 1e-3
duration: 010
channels:
  on: {operator: Z, rate: 1e6}
start: "|+>"
target: 1*|0>
training: {learning_rate: 3e-3}
"""
EXPECTED = {
    "name": "my device",
    "efficiency": 0.7,
    "period": 0.001,
    "duration": 10,
    "channels": {"on": {"operator": "Z", "rate": 1e6}},
    "start": "|+>",
    "target": "1*|0>",
    "training": {"learning_rate": 0.003},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "my device.yaml"


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "  \r").encode(),
        TEXT.replace("\n", "\t\n").replace(": ", ":\t").encode(),
        TEXT.replace(" ", "\u00a0").encode(),
        TEXT.replace('"|+>"', "“|+>”").encode(),
        f"---\n{TEXT}\n\n---\n".encode(),
    ],
    ids=["plain", "bom", "utf-16", "cr", "tabs", "no-break", "curly quotes", "markers"],
)
def test_the_same_task_however_saved(path, data):
    path.write_bytes(data)
    assert read_task_file(path) == EXPECTED
    assert load_task(path).periods == 10_000


def test_a_windows_code_page_is_read_with_a_warning(path):
    path.write_bytes(TEXT.encode("cp1252"))
    with pytest.warns(DbctrlWarning, match="Windows-1252"):
        assert read_task_file(path) == EXPECTED


ALIASES = "a0: &a0 [some long text, some more]\n" + "".join(
    f"a{k + 1}: &a{k + 1} [{', '.join([f'*a{k}'] * 30)}]\n" for k in range(6)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "period: 1\n", "line 10, .*period is given twice"),
        (TEXT.replace('"|+>"', "|1>"), "line 7, .*double quotes"),
        (TEXT.replace("operator: Z", "operator: Z[1]"), "line 6, .*double quotes"),
        (TEXT.replace("  on", "\ton"), "line 6, .*spaces in place of tabs"),
        (TEXT.replace("7E-1", "0,7"), "decimals with a point"),
        (TEXT.replace("1e6", "1,5"), "round a value with a comma"),
        (TEXT.replace("010", "1:30"), "':' is out of place"),
        (TEXT + "rate: !!python/name:math.pi\n", "line 10, is not valid YAML"),
        (TEXT + "loop: &loop [*loop]\n", "too deeply nested"),
        ("a: " + "[" * 600, "too deeply nested"),
        (ALIASES, "too large"),
        (f"```yaml\n{TEXT}```\n", "belong to Markdown"),
        ("", "does not hold one task"),
        ("- 1\n", "does not hold one task"),
        (f"{TEXT}---\n{TEXT}", "does not hold one task"),
        ("#" * 2**24 + "\n", "above the limit"),
    ],
    ids=lambda value: value[-20:],
)
def test_refusals(path, text, message):
    path.write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_task(path)


def test_unknown_names_and_paths():
    with pytest.raises(InputError, match="did you mean bell_steer"):
        load_task("bell_ster")
    with pytest.raises(InputError, match="cannot read"):
        load_task("absent.yaml")


def test_npy_files_lie_beside_the_task_and_are_stored_with_it(path):
    folder, hamiltonian = path.parent / "données", np.array([[1, 2j], [-2j, 3]])
    folder.mkdir()
    np.save(folder / "h.npy", np.asfortranarray(hamiltonian).astype(">c16"))
    np.save(folder / "pulse.npy", np.array([0, 4, 2]))
    extra = "h: données\\h.npy\nf: {step: 5, values: données/pulse.npy}\nhamiltonian: f(t)*h\n"
    path.write_text(TEXT + extra, encoding="utf-8")
    spec = task_spec(load_task(path))
    for file in folder.iterdir():
        file.unlink()
    np.testing.assert_allclose(build_task(spec).system.hamiltonian_at(7.5), 3 * hamiltonian)


def test_users_may_name_a_file_here_but_a_stored_task_may_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", np.diag([1, 2]))
    spec = EXPECTED | {"hamiltonian": "h.npy"}
    for task in (load_task(spec), build_task(override(EXPECTED, {"hamiltonian": "h.npy"}))):
        assert task.system.hamiltonian.diagonal().tolist() == [1, 2]
    with pytest.raises(InputError, match="may not name other files"):
        build_task(spec)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (np.array([{}, {}], dtype=object), "no array of numbers"),
        (np.array(["X", "Y"]), "save a vector or a matrix"),
        (np.zeros((2, 2, 2)), "save a vector or a matrix"),
        (np.full((2, 2), np.nan), "no finite value"),
        (np.eye(3), "3×3 matrix"),
        (b"\x93NUMPY\x01", "no array of numbers"),
        (None, "cannot read"),
    ],
)
def test_bad_npy_files(path, content, message):
    path.write_text(TEXT + "hamiltonian: h.npy\n", encoding="utf-8")
    if isinstance(content, bytes):
        path.with_name("h.npy").write_bytes(content)
    elif content is not None:
        np.save(path.with_name("h.npy"), content)
    with pytest.raises(InputError, match=f"task.hamiltonian.*{message}"):
        load_task(path)


@pytest.mark.parametrize("name", ["1e3", "on", "a: “b” #c", "“b”", "null", "tab\there\u00a0"])
def test_a_written_file_reads_back(path, name):
    spec = task_spec(load_task("heisenberg_ground", name=name, rate=1e-7, start=np.eye(16)[3]))
    assert read_task_file(write_task_file(path, spec)) == spec


def test_damaged_files_are_read_or_raise_our_own_error(path):
    rng, refused = random.Random(0), 0
    pieces = [
        *"{}[]:,|>&*!?-'\"\n\t%@`",
        "!!set ",
        "!!int ",
        "!!binary ",
        "<<: ",
        "? [1]: ",
        "\x85",
    ]
    for _ in range(200):
        text = TEXT
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(text))
            text = text[:place] + rng.choice(pieces) + text[place + rng.randrange(3) :]
        path.write_text(text, encoding="utf-8")
        with warnings.catch_warnings(action="error"):
            try:
                check_spec(read_task_file(path))
            except InputError:
                refused += 1
    assert 100 < refused < 200


@pytest.mark.parametrize("member", ["[{}]", "{{<<: [{}]}}"])
@pytest.mark.parametrize("depth", [5, 30])
def test_aliases_that_multiply_are_refused_before_they_are_expanded(path, member, depth):
    lines = [f"a{k + 1}: &a{k + 1} " + member.format(f"*a{k}, " * 9) for k in range(depth)]
    path.write_text("# padding\n" * 9999 + "a0: &a0 {b: 1}\n" + "\n".join(lines))
    with pytest.raises(InputError, match="once its aliases"):
        read_task_file(path)
