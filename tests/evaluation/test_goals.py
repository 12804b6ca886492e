"""A goal, a baseline and a start are each one object in a table."""

import pytest

import dbctrl
from dbctrl.evaluation.baselines import KINDS
from dbctrl.evaluation.baselines.tuning import Kind
from dbctrl.reports.outputs import write_outputs
from dbctrl.tasks.goals import GOALS
from dbctrl.tasks.goals.base import Picture
from dbctrl.tasks.goals.final import Final
from dbctrl.training.starts import STARTS
from dbctrl.training.starts.base import Start
from support.small_tasks import affine, decay_task
from support.training import QUICK


class Worst(Final):
    """Twice the cost, judged by its peak."""

    judged = ("peak", "final")

    def costs(self, task, run):
        return 2 * task.costs(run)

    def figures(self, task, run, costs):
        return super().figures(task, run, costs) | {"peak": costs.amax(1)}

    def verdict(self, learned, contest):
        return [*contest, f"It peaks at {learned['peak']:.2f}."]

    def pictures(self, results):
        return {"peaks": Picture("All peaks", "A note.", lambda axes: axes.plot([0, 1]))}


def test_a_goal_sets_the_costs_the_figures_the_verdict_and_the_pictures(monkeypatch, tmp_path):
    task = decay_task(duration=0.1, goal="final")
    plain = dbctrl.score(task, None, 8)
    monkeypatch.setitem(GOALS, "final", Worst())
    policy = dbctrl.train(task, progress=False, **QUICK)
    comparison = dbctrl.evaluate(policy, task, ["none"], 8)
    assert comparison.scores["none"].final == pytest.approx(2 * plain.final)
    assert comparison.difference("none")["peak_error"] > 0
    verdict = comparison.to_dict()["verdict"]
    assert verdict[0].startswith("Judged by peak") and verdict[-1].startswith("It peaks at 0.")
    files = write_outputs(tmp_path, comparison, policy.history)
    assert "peaks.png" in files and "All peaks" in files["report.html"].read_text("utf-8")


def test_a_new_baseline_and_a_new_start_are_scored_and_raced(monkeypatch):
    task, prepared = decay_task(duration=0.1), []
    rival = Kind("the newest sample", lambda tuning: affine(task, gain=-1), starts=["recurrent"])
    start = Start(lambda policy, _: prepared.append(policy), entrants=lambda *_: [("recurrent", 1)])
    monkeypatch.setitem(KINDS, "mine", rival)
    monkeypatch.setitem(STARTS, "other", start)
    policy = dbctrl.train(task, progress=False, **QUICK | {"steps": 20})
    race = policy.provenance["race"]
    assert "mine" in race["baselines"] and len(prepared) == 1
    assert "other" in [entrant["start"] for entrant in race["entrants"]]
    assert "mine" in dbctrl.evaluate(policy, task, ["mine"], 2, long_run=False).scores
