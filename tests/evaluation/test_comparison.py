import math

import numpy as np
import pytest
import torch

import dbctrl
from dbctrl import formatting
from dbctrl.controllers.recurrent import RecurrentPolicy
from dbctrl.evaluation import baselines, verdict
from dbctrl.evaluation.baselines.tuning import Kind
from support.small_tasks import X, Z, affine, decay_task, good_feedback

QUICK = {"trajectories": 200, "substeps": 1}


@pytest.fixture(scope="module")
def contest():
    """A policy with half the best gain, against a better, an equal and a worse controller."""
    task = decay_task(delay=0)
    rivals = {"better": good_feedback(task), "twin": affine(task, gain=-0.5), "idle": None}
    return dbctrl.evaluate(affine(task, gain=-0.5), task, rivals, **QUICK)


def test_differences_are_paired_on_shared_noise(contest):
    ours, theirs = contest.scores["learned"], contest.scores["idle"]
    gaps = (theirs.per_trajectory["hold"] - ours.per_trajectory["hold"]).numpy()
    difference = contest.difference("idle")
    assert difference["hold"] == pytest.approx(theirs.hold - ours.hold)
    assert difference["hold_error"] == pytest.approx(gaps.std(ddof=1) / math.sqrt(200))
    assert difference["hold_error"] < math.hypot(ours.hold_error, theirs.hold_error)
    assert set(contest.difference("twin").values()) == {0}


def test_the_table_says_where_a_baseline_wins_or_ties(contest):
    table = contest.table()
    assert "Judged by hold, the learned policy loses to better, and only ties with twin." in table
    rows = [line.split() for line in table.splitlines()]
    endings = {(row[0], row[-1]) for row in rows if row}
    assert {("better", "wins"), ("twin", "ties"), ("idle", "loses"), ("idle", "nothing")} <= endings


def test_the_long_run_shows_a_hold_that_is_lost(contest):
    results = contest.to_dict()
    assert results["long_run"]["trajectories"] == 50
    assert contest.long_run.times[-1] == pytest.approx(2.4)
    assert "does not keep its hold" in results["verdict"][-1]  # the decay has not settled at 0.6


def test_the_verdict_says_when_the_ranking_turns_on_the_long_run():
    class Brief(dbctrl.Controller):
        """The best feedback until the task's end, and then none."""

        memory_size = 1

        def forward(self, samples, memory):
            periods = memory + torch.arange(samples.shape[1])
            amplitudes = good_feedback(task).double()(samples, memory)[0]
            return amplitudes * (periods < task.periods)[..., None], memory + samples.shape[1]

    task = decay_task(delay=0)
    steady = affine(task, gain=-0.5)
    turned = dbctrl.evaluate(Brief(), task, {"steady": steady, "idle": None}, **QUICK)
    results = turned.to_dict()
    assert "beats every baseline" in results["verdict"][0]
    assert "as long the ranking turns: steady holds" in results["verdict"][2]
    alone = dbctrl.score(task, steady, 50, 1, duration=2.4)
    assert results["long_run"]["baselines"]["steady"]["hold"] == alone.hold
    assert "; steady 0." in turned.table()
    # A baseline that fades does not hide the one behind it.
    rivals = {"brief": Brief(), "twin": steady}
    hidden = dbctrl.evaluate(steady, task, rivals, **QUICK)
    assert list(hidden.long_baselines) == ["brief", "twin"] and "turns" not in hidden.table()
    passing = dbctrl.evaluate(steady, task, {"brief": Brief()}, **QUICK)
    assert "the ranking turns: brief holds" in passing.table()


def test_a_continuous_reference_is_shown_but_not_judged():
    energy = 3 * torch.eye(2) + Z
    system = dbctrl.System(energy, [dbctrl.Channel(energy, rate=0.5)], controls=[X])
    task = decay_task(system=system, start=[0.6, 0.8], target=[0, 1], duration=0.2)
    comparison = dbctrl.evaluate(affine(task, bias=(0.0,)), task, ["none"], 4, long_run=False)
    results = comparison.to_dict()
    ratio = 0.36 / 0.64 * math.exp(-2 * 0.5 * (4**2 - 2**2) * 0.2)  # p_j ∝ p_j(0) exp(−2γE_j²t)
    assert results["references"]["ground_flow"]["final"] == pytest.approx(ratio / (1 + ratio))
    assert "ground_flow" not in " ".join([*results["verdict"], *results["controllers"]])
    assert "ground_flow *" in comparison.table()
    assert "* Outside the sampled loop" in comparison.table()


def said(rows, floor):
    return verdict.verdict({"task": {"floor": floor}, "controllers": rows})


def row(hold, gap=None, error=0.01):
    scores = {"hold": hold, "hold_error": error, "mean": hold, "mean_error": error}
    differences = {"hold": gap, "hold_error": error, "mean": gap, "mean_error": error}
    return scores if gap is None else {**scores, "minus_learned": differences}


@pytest.mark.parametrize(
    ("rival", "floor", "wanted"),
    [
        (
            row(0.4, 0.1),
            0,
            "beats every baseline. Its hold is 25% below that of the best baseline, a.",
        ),
        (row(0.4, 0.1), 0.2, "50% below that of the best baseline, a, measured from the least"),
        (
            row(0.319, 0.019),
            0,
            "Judged by hold, the learned policy only ties with a. Judged by mean",
        ),
        (row(0.30001, 1e-5, 1e-6), 0, "is less than 0.1% below"),
        (row(0.1, -0.2), 0, "loses to a. Its hold is 3.0 times that"),
        (row(0.3, 1e-8, 1e-9), 0, "only ties"),
        (row(math.nan, math.nan), 0, "No finite score came from a."),
    ],
)
def test_verdicts(rival, floor, wanted):
    assert wanted in " ".join(said({"learned": row(0.3), "a": rival}, floor))


def test_a_failed_policy_wins_nothing():
    rows = {"learned": row(math.nan), "a": row(0.4, math.nan)}
    assert verdict.best_outcome(rows) == "failed"
    assert verdict.outcome(rows["a"], "hold") == "wins"
    assert "not finite" in said(rows, 0)[0]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2.2314e-3, 3.44e-5, "(2.231 ± 0.034)e-3"),
        (0.0018963, 0.0000098, "(1.896 ± 0.010)e-3"),
        (4912.3, 86, "4910 ± 90"),
        (2.2314e-8, 3.44e-10, "(2.231 ± 0.034)e-8"),
        (-6.46411, 0.0021, "-6.4641 ± 0.0021"),
        (0.0669873, 1e-9, "0.0669873"),
        (8.4e-14, 0, "8.40000e-14"),
        (0, 0, "0"),
        (np.nan, 0, "not finite"),
    ],
)
def test_estimates_keep_the_digits_that_their_error_allows(value, error, text):
    assert formatting.estimate(value, error) == text


def test_names_cannot_steer_the_terminal():
    assert formatting.aligned([["a\x1b[2J\n[red]"]]).splitlines()[0] == r"a\x1b[2J\n[red]"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"task": None}, "carries no task"),
        ({"baselines": ["casual"]}, "'casual' is unknown"),
        ({"baselines": {"learned": None}}, "two controllers are named 'learned'"),
        ({"baselines": [3]}, "pass names, or a mapping"),
        ({"trajectories": 10**12}, "lower trajectories"),
        ({"effort": -1}, "effort=-1"),
        ({"bits": 1}, "bits=1"),
        ({"bits": [64]}, "at most 52"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    task = decay_task()
    with pytest.raises(dbctrl.InputError, match=message):
        dbctrl.evaluate(affine(task), **{"task": task, **arguments})


def test_a_named_baseline_that_does_not_apply_is_not_dropped_silently():
    task = decay_task(duration=0.04)
    with pytest.warns(dbctrl.DbctrlWarning, match="ground_filter does not apply"):
        dbctrl.evaluate(affine(task), task, ["ground_filter"], 2, long_run=False)


def test_a_policy_is_scored_with_the_clip_that_the_baselines_get():
    policy = RecurrentPolicy(decay_task(limit=1))
    policy.start_from(dbctrl.LinearLaw(9 * X, [0 * X]))
    learned = dbctrl.evaluate(policy, decay_task(limit=3), [], **QUICK).scores["learned"]
    assert (learned.power, learned.clipped) == pytest.approx((9, 0.5))
    assert policy.limits.tolist() == [1, 1]


def test_the_baselines_are_tuned_on_the_loss_that_the_policy_had(monkeypatch):
    policy, seen = affine(decay_task()), []
    policy.provenance = {"training": {"final_weight": 2.0}}
    noting = Kind("nothing", lambda tuning: seen.append(tuning.task) or policy)
    monkeypatch.setitem(baselines.KINDS, "constant", noting)
    dbctrl.evaluate(policy, decay_task(), ["constant"], **QUICK)
    assert seen[0].training["final_weight"] == 2


@pytest.mark.parametrize(
    "pulse",
    [
        {"hamiltonian": "pulse(t)*X", "pulse": {"step": 0.1, "values": [0, 1, 0]}},
        {"channels": [{"operator": "Z", "rate": "1 - 4*t"}]},
    ],
)
def test_a_pulse_that_ends_with_the_task_costs_only_the_long_run(pulse):
    task = dbctrl.load_task("qubit_prep", duration=0.2, **pulse)
    with pytest.warns(dbctrl.DbctrlWarning, match="four times as long is left out"):
        comparison = dbctrl.evaluate(RecurrentPolicy(task), task, ["none"], **QUICK)
    assert comparison.long_run is None and "learned" in comparison.table()


def test_a_task_built_in_python_watches_the_top_level_and_takes_no_fixed_ensemble():
    with pytest.warns(dbctrl.DbctrlWarning, match="top level of 'atom'"):
        dbctrl.score(decay_task(truncations={"atom": np.diag([0, 1])}), None, **QUICK)
    with pytest.raises(dbctrl.InputError, match="values for 2 trajectories.*spread="):
        decay_task(system=dbctrl.System(Z, [dbctrl.Channel(Z, rate=[1, 2])]))
