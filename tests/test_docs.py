"""The manual's examples run, and its links lead somewhere."""

import doctest
import inspect
import math
import operator
import re
import sys
import types
from pathlib import Path
from urllib.parse import unquote

import pytest
import torch

import dbctrl

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page):
    """Each Python block, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    blocks = [block for block in FENCE.finditer(text) if block[1] == "python"]
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("manual")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for source in examples(page):
        exec(compile(source, str(page), "exec"), vars(module))
    assert "dbctrl" in vars(module)


def test_the_task_file_in_the_manual_runs(tmp_path):
    page = (ROOT / "docs/own-system.md").read_text(encoding="utf-8")
    text, clicks = [block[2] for block in FENCE.finditer(page) if block[1] == "yaml"]
    (tmp_path / "device.yaml").write_text(text, encoding="utf-8")
    task = dbctrl.load_task(tmp_path / "device.yaml", delay=0.4)
    assert task.rollout(trajectories=3, seed=0).records.shape == (3, 400, 2)
    (tmp_path / "reset.yaml").write_text(clicks, encoding="utf-8")
    task = dbctrl.load_task(tmp_path / "reset.yaml")
    assert task.rollout(trajectories=3, seed=0, solver="plain").records.shape == (3, 4, 2)


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/gallery/*.md")), ids=lambda p: p.stem)
def test_the_gallery_shows_each_task_as_it_ships(page):
    (block,) = FENCE.finditer(page.read_text("utf-8"))
    assert block[2] == (ROOT / "conf/task" / f"{page.stem}.yaml").read_text("utf-8")


def test_the_costs_and_kraus_operators_in_the_manual_load():
    page = (ROOT / "docs/tasks.md").read_text(encoding="utf-8").replace(r"\|", "|")
    costs = re.findall(r"`(.*)` \|$", page.split("## Costs")[1].split("##")[0], re.MULTILINE)
    kraus = re.findall(r"^\| `kraus`.*`(.*)` \|$", page, re.MULTILINE)[0]
    assert len(costs) >= 5
    for cost in costs:
        levels = [2, 2] if "ptrace" in cost else [4]
        readout = {} if "ptrace" in cost else {"measurements": [{"kraus": kraus}]}
        task = {"subsystems": levels, "start": "mixed", "cost": cost, "period": 1, "duration": 1}
        assert math.isfinite(dbctrl.score(dbctrl.load_task(task | readout), None, 8).final)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for link in re.findall(r"\]\(([^):\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def public_names():
    names = [name for name in dbctrl.__all__ if not inspect.ismodule(getattr(dbctrl, name))]
    return names + [f"geometry.{name}" for name in dbctrl.geometry.__all__]


@pytest.mark.parametrize("name", public_names())
def test_every_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"dbctrl": dbctrl, "torch": torch, "math": math, "__name__": "example"}
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=flags), []
    own, *members = doctest.DocTestFinder(exclude_empty=False).find(
        operator.attrgetter(name)(dbctrl), name, globs=scope
    )
    assert own.examples, f"dbctrl.{name} needs an Example: in its docstring"
    with torch.random.fork_rng():
        for docstring in (own, *members):
            runner.run(docstring, out=report.append)
    assert not runner.failures and runner.tries, "".join(report)
