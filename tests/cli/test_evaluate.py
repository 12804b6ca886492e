import math
import shutil
from pathlib import Path

import pytest

import dbctrl
from dbctrl.cli.evaluate import parse_changes
from dbctrl.cli.main import main
from dbctrl.cli.report import run_names
from dbctrl.controllers.policies import POLICIES
from dbctrl.storage.results import read_results

FIXTURE = Path(__file__).parents[1] / "fixtures" / "results_format_1.json"


@pytest.fixture
def policy(tmp_path, monkeypatch):
    """A saved policy that runs the causal law, in a folder that is also the working one."""
    monkeypatch.chdir(tmp_path)
    task = dbctrl.load_task("qubit_prep", duration=0.1, delay=0.02)
    network = POLICIES["linear"](task, memory=0)
    network.start_from(dbctrl.state_agnostic(task.system, task.target, causal=True))
    return str(dbctrl.save_policy(tmp_path, network, task))


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit, match="2"):
        main(list(arguments))
    return capsys.readouterr().err


def test_a_sweep_scores_the_same_policy_on_each_changed_task(policy, capsys):
    changes = ["task.efficiency=0.4,0.7", "task.limit=20", "task.delay=0,0.02"]
    main(["evaluate", policy, "--trajectories", "2e1", *changes, "--baselines", "none,causal"])
    (folder,) = Path("runs/evaluate").iterdir()
    results = read_results(folder)
    points = {tuple(point["values"].values()): point["controllers"] for point in results["sweep"]}
    assert list(points) == [(0.4, 0), (0.4, 0.02), (0.7, 0), (0.7, 0.02)]
    task = dbctrl.load_task("qubit_prep", duration=0.1, delay=0, efficiency=0.4, limit=20)
    direct = dbctrl.score(task, dbctrl.load_policy(policy), trajectories=20)
    assert points[0.4, 0]["learned"]["hold"] == pytest.approx(direct.hold, rel=1e-12)
    assert points[0.7, 0.02]["learned"]["hold"] == results["controllers"]["learned"]["hold"]
    assert len({rows["learned"]["hold"] for rows in points.values()}) == 4
    for rows in points.values():  # the policy is the law, and both meet the same noise
        assert math.isclose(rows["causal"]["hold"], rows["learned"]["hold"], rel_tol=1e-6)
    assert "efficiency  delay  learned hold" in capsys.readouterr().out
    assert 'id="sweep"' in (folder / "report.html").read_text(encoding="utf-8")
    assert "already holds" in refusal(capsys, "evaluate", policy, "--out", str(folder))


def test_changes_follow_the_grammar_of_training():
    given = ["task.a=7E-1", "+task.b.c=[X,Y]", "task.d=range(0,0.3,0.1)", "task.e=pi/4,'sqrt(2)'"]
    fixed, swept = parse_changes(given)
    assert fixed == {"a": 0.7, "b.c": ["X", "Y"]}
    assert swept == {"d": [0, 0.1, 0.2], "e": ["pi/4", "sqrt(2)"]}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("task.efficiency=0.5,1.2", "1.2"),
        ("task.eficiency=0.5", "efficiency"),
        ("task.delay=0.01,0.015", "use 0.01 or 0.02"),
        ("task.efficiency=0", "does not fit the task with task.efficiency=0"),
        ("task.delay=0 task.delay=1", "given twice"),
        ("task.delay=[0", "cannot be read"),
        ("task.delay=range(1,0)", "has no values"),
        ("task.delay=range(0,9999)", "at most 1,000"),
        ("seed=3", "write --seed 3"),
        ("efficiency=1", "write task.KEY=VALUE"),
        ("--trajectories 1", "at least 2"),
        ("--baselines casual", "'casual' is unknown"),
    ],
)
def test_a_bad_argument_stops_before_any_work(policy, arguments, message, capsys):
    assert message in refusal(capsys, "evaluate", policy, *arguments.split())
    assert not list(Path().glob("runs/evaluate/*"))


def test_the_folder_of_an_unfinished_training_is_left_alone(policy, capsys):
    Path("config.yaml").touch()
    assert "already holds a run" in refusal(capsys, "evaluate", policy, "--out", ".")
    assert "cannot write" in refusal(capsys, "evaluate", policy, "--out", "config.yaml")


def test_runs_of_one_name_are_told_apart(tmp_path):
    sources = [tmp_path / "a/0", tmp_path / "b/0/results.json", tmp_path / "a/0/results.json"]
    assert list(run_names(sources)) == ["a/0", "b/0"]


def test_report_replaces_nothing_unasked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FIXTURE, "results.json")
    Path("comparison.html").write_text("mine")
    assert "--force" in refusal(capsys, "report", ".", "--out", "comparison.html")
    assert "ends in .html" in refusal(capsys, "report", ".", "--out", "results.json", "--force")
    assert "does not exist" in refusal(capsys, "report", "nowhere")
    main(["report", "."])
    assert Path("comparison.html").read_text() == "mine"
    assert "1 run compared" in Path("comparison-2.html").read_text(encoding="utf-8")
