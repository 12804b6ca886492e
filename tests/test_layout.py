"""The package is what the manual says that it is."""

import ast
import re
from pathlib import Path

import dbctrl

ROOT = Path(__file__).parents[1]
FOLDERS = re.findall(r"^\| `(\w+)/`", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)


def test_the_architecture_page_lists_every_folder():
    assert set(FOLDERS) == {path.parent.name for path in ROOT.glob("dbctrl/*/__init__.py")}


def test_a_folder_imports_only_from_those_above_it():
    for place, folder in enumerate(FOLDERS):
        for path in (ROOT / "dbctrl" / folder).glob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text("utf-8")))
            modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
            used = {module.split(".")[1] for module in modules if module.startswith("dbctrl.")}
            assert not used & set(FOLDERS[place + 1 :]), path


def test_every_public_name_loads_and_is_in_the_manual():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for name in dbctrl.__all__:
        assert getattr(dbctrl, name).__doc__, name
        assert re.search(rf"`(dbctrl\.)?{name}\b", page), name
