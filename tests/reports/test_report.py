import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import dbctrl
from dbctrl.cli.main import main
from dbctrl.controllers.policies import POLICIES
from dbctrl.reports import showcase
from dbctrl.reports.outputs import write_outputs
from dbctrl.reports.response import response
from dbctrl.reports.tree import decision_tree
from dbctrl.storage.results import read_results
from dbctrl.tasks.rules import named_rules
from support.browser import inspect_pages
from support.small_tasks import LOWER, Z, affine, decay_task

AWKWARD = '_<script>x("&amp;")</script><b>$\\frac{$ {{ 1 }} 量子'


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    task = decay_task(name=AWKWARD, control_names=[AWKWARD, "_y"])
    policy = affine(task, gain=-1.0)
    comparison = dbctrl.evaluate(policy, task, {AWKWARD: None}, trajectories=40, substeps=1)
    history = [
        {"step": 0, "loss": math.nan, "validation_hold": 0.3, "validation_mean": 0.2},
        {"step": 1, "loss": torch.tensor(-1.0), "validation_hold": None},
        {"step": 2, "loss": -2.0, "validation_hold": 0.2, "validation_mean": 0.1},
    ]
    folder = tmp_path_factory.mktemp("runs") / "<i>run é"
    return folder, comparison, write_outputs(folder, comparison, history, {"note": AWKWARD})


def test_a_run_folder_holds_scores_plots_and_the_report(run):
    folder, comparison, paths = run
    plots = {f"{name}.png" for name in ("infidelity", "learning", "trajectory", "response")}
    assert set(paths) == {"results.json", "report.html", *plots}
    assert all(paths[name].read_bytes().startswith(b"\x89PNG") for name in plots)
    results = read_results(folder)
    assert [row["step"] for row in results.pop("history")] == [0, 1, 2]
    assert results == comparison.to_dict()


def test_results_are_never_overwritten(run):
    folder, comparison, paths = run
    before = paths["results.json"].read_bytes()
    with pytest.raises(dbctrl.InputError, match="already holds the results"):
        write_outputs(folder, comparison)
    assert paths["results.json"].read_bytes() == before


def test_the_pages_in_a_browser(run, tmp_path, request):
    folder, comparison, paths = run
    fixture = request.config.rootpath / "tests/fixtures/results_format_1.json"
    both = tmp_path / "both.html"
    main(["report", str(folder), str(fixture), "--out", str(both)])
    views = [(path, width) for path in (paths["report.html"], both) for width in (1280, 390)]
    single, *_, several = pages = inspect_pages(views, tmp_path)
    for page in pages:
        assert AWKWARD in page["text"]
        assert not {"script", "b", "i"} & set(page["tags"])
        assert all(address.startswith(("data:", "#")) for address in page["addresses"])
        assert min(page["image_widths"]) > 1000
        assert not page["overflows"]
    order = ["verdict", "scores", "infidelity", "trajectory", "learning", "response", "config"]
    assert single["sections"] == order
    assert single["title"].startswith(AWKWARD)
    assert comparison.to_dict()["verdict"][0] in single["text"]
    assert "<i>run é" in several["text"]
    assert len(several["image_widths"]) == 2


def test_basis_states_are_named_by_subsystem():
    names = showcase._basis_names(dbctrl.load_task("bell_steer"))
    assert names == ["|00⟩", "|01⟩", "|10⟩", "|11⟩"]


def test_the_response_of_a_linear_policy_is_its_filter():
    task = decay_task(system=dbctrl.System(Z, [dbctrl.Channel(LOWER, rate=2)], [Z]), limit=None)
    policy = POLICIES["linear"](task, memory=2)
    with torch.no_grad():
        policy.head.weight.copy_(torch.tensor([[3.0, -2.0, 1.0]]) / policy.lag_scale)
    comparison = dbctrl.evaluate(policy, task, [], trajectories=2, substeps=1, long_run=False)
    changes = response(showcase.showcase(comparison))[0, :, 0] / policy.kick_scale
    assert changes[:5].tolist() == pytest.approx([1, -2, 3, 0, 0], abs=1e-5)


def test_a_report_of_one_period_with_no_record_and_an_energy(tmp_path):
    lowering = dbctrl.annihilation(3)
    controls = [lowering + lowering.mH] * 4
    system = dbctrl.System(0 * lowering, [dbctrl.Channel(lowering, efficiency=0)], controls)
    energy = lowering.mH @ lowering - 5 * torch.eye(3)
    objective = {"target": None, "observable": energy}
    task = decay_task(system=system, start=[1, 0, 0], duration=0.02, **objective)
    comparison = dbctrl.evaluate(affine(task, bias=(0.0,) * 4), task, ["none"], trajectories=2)
    paths = write_outputs(tmp_path, comparison)
    assert "response.png" not in paths
    assert "only ties with doing nothing" in paths["report.html"].read_text(encoding="utf-8")
    assert read_results(tmp_path)["controllers"]["learned"]["hold"] == pytest.approx(-5)


def test_the_decision_tree_of_binary_digits(tmp_path):
    task = dbctrl.load_task("purification", duration=2, levels=20)
    rule = named_rules(task)["binary_digits"]
    comparison = dbctrl.evaluate(rule, task, ["none"], trajectories=16)
    even, odd = (root := decision_tree(showcase.showcase(comparison))).branches
    assert root.controls == pytest.approx([math.pi / 2, 0])
    assert odd.label == "1" and odd.controls == pytest.approx([math.pi / 4, -math.pi / 2])
    assert even.share == pytest.approx(3 / 5, abs=3 * (0.24 / 2048) ** 0.5) and root.leaves == 4

    history = [{"step": step, "validation_final": 0.5 / (1 + step)} for step in (0, 4)]
    entrants = [{"name": AWKWARD, "steps": 4, "outcome": "won", "history": history}]
    comparison = replace(comparison, race={"entrants": entrants, "baselines": {}})
    page = write_outputs(tmp_path, comparison, history)["report.html"].read_text("utf-8")
    assert all(f'<section id="{name}">' in page for name in ("tree", "race", "learning"))
    assert "&lt;script&gt;" in page and "<script" not in page
    assert "final − learned" in page and "learned hold" not in page


def test_each_click_gets_a_tick_within_its_period():
    axes, counts = Figure().subplots(), torch.tensor([[0.0], [2], [0], [1]])
    showcase._click_panel(axes, np.arange(5.0), counts, [0])
    assert [tick[0, 0] for tick in axes.collections[0].get_segments()] == [1.25, 1.75, 3.5]
