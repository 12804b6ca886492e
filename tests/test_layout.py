"""The package is what the manual says that it is."""

import re
import tomllib
from pathlib import Path

import dbctrl

ROOT = Path(__file__).parents[1]
FOLDERS = re.findall(r"^\| `(\w+)/`", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)


def test_the_architecture_page_lists_every_folder():
    assert set(FOLDERS) == {path.parent.name for path in ROOT.glob("dbctrl/*/__init__.py")}


def test_the_import_contract_has_the_order_of_the_architecture_page():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    assert project["tool"]["importlinter"]["contracts"][0]["layers"] == FOLDERS[::-1]


def test_every_public_name_loads_and_is_in_the_manual():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for name in dbctrl.__all__:
        assert getattr(dbctrl, name).__doc__, name
        assert re.search(rf"`(dbctrl\.)?{name}\b", page), name


def test_only_detection_and_the_kernels_ask_which_kind_a_channel_is():
    kernels = ("detection/", "solvers/compiled/", "solvers/binned.py", "controllers/real/")
    declare = ("model/", "tasks/language/", "tasks/systems.py", "tasks/describe.py")
    kinds = "Homodyne|Counting|Discrete"
    asks = re.compile(rf'\.count(ed|ing)\b|\b({kinds})\)|= "({kinds.lower()})"')
    sources = {f.relative_to(ROOT / "dbctrl").as_posix(): f for f in ROOT.glob("dbctrl/**/*.py")}
    others = {name: f for name, f in sources.items() if not name.startswith(kernels + declare)}
    lines = [
        (name, line) for name, f in others.items() for line in f.read_text("utf-8").split("\n")
    ]
    assert [
        (name, line) for name, line in lines if asks.search(line) and "import" not in line
    ] == []
