"""policy=auto: who wins, what is returned, and what does not race."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback

import dbctrl
from dbctrl import InputError
from dbctrl.solvers.noise import derive_seed
from dbctrl.training import plan
from dbctrl.training.evaluator import Evaluator
from dbctrl.training.race import Race
from dbctrl.training.settings import TrainingSettings
from dbctrl.training.train import Training
from dbctrl.training.trial import Benchmark, Trial
from support.training import LADDER, SMALL_RACE, same_weights


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    file = tmp_path_factory.mktemp("ladder") / "ladder.yaml"
    file.write_text(LADDER)
    return dbctrl.load_task(file)


@pytest.fixture(scope="module")
def winner(task):
    return dbctrl.train(task, progress=False, **SMALL_RACE)


class Interrupt(Callback):
    def __init__(self, batches):
        self.left = batches

    def on_train_batch_end(self, *_):
        self.left -= 1
        if not self.left:
            raise KeyboardInterrupt


def entrant(*losses, steps=96, exact=False):
    """With one validation at step 0 and then one at each of the steps 4, 8, 16, …."""
    made = Trial(torch.nn.Linear(1, 1), TrainingSettings(steps=steps), "random", exact)
    for number, loss in enumerate(losses):
        made.step = number and 2 ** (number + 1)
        made.record({"loss": loss, "hold": math.exp(loss)}, Benchmark())
    return made


def race_of(task, *trials, **options):
    return Race(trials, Evaluator(task, TrainingSettings()), guards_hold=True, **options)


def learning_rate(trial):
    trial.set_learning_rate()
    return trial.optimizer.param_groups[0]["lr"]


def test_the_winner_is_no_worse_than_any_baseline_and_took_exactly_its_steps(winner):
    notes = json.loads(json.dumps(winner.provenance))
    race = notes["race"]
    assert {"constant", "linear", "filter"} <= set(race["baselines"])
    least = min(row["loss"] for row in race["baselines"].values())
    assert notes["best"]["validation_loss"] <= least + 1e-4
    (won,) = (each for each in race["entrants"] if each["outcome"] == "won")
    assert won["name"] == race["winner"] and won["kind"] == winner.kind
    assert won["history"] == winner.history and won["start"] == notes["start"]
    assert won["steps"] == notes["steps_done"] == winner.history[-1]["step"] == 24
    assert sum(each["steps"] for each in race["entrants"]) < 3 * 24
    assert {each["kind"] for each in race["entrants"]} == {"filter", "recurrent"}


def test_the_returned_weights_are_those_that_validated_best(task, winner):
    found = Training(task, None, SMALL_RACE, 0, "kraus", {}).evaluator.scores(winner)["loss"]
    assert found == pytest.approx(winner.provenance["best"]["validation_loss"], abs=1e-6)


def test_a_dead_gradient_is_left(task, winner):
    (law,) = (each for each in winner.provenance["race"]["entrants"] if each["start"] == "law")
    assert (law["outcome"], law["steps"]) == ("dead gradient", 1)
    options = {**SMALL_RACE, "steps": 12, "learning_rate": 0.05, "progress": False}
    alone, held = (dbctrl.train(task, "recurrent", start=s, **options) for s in ("auto", "law"))
    assert held.history[-1]["validation_hold"] == pytest.approx(1)
    assert alone.history[-1]["validation_hold"] < 0.9


@pytest.mark.parametrize("batches", [3, pytest.param(24, marks=pytest.mark.slow)])
def test_an_interrupted_race_resumes_to_the_same_end(task, winner, tmp_path, batches, capsys):
    options = {"folder": tmp_path, **SMALL_RACE}
    with pytest.raises(KeyboardInterrupt):
        dbctrl.train(task, trainer={"callbacks": [Interrupt(batches)]}, **options)
    assert "racing filter from" in capsys.readouterr().err
    assert dbctrl.load_policy(tmp_path).provenance["race"]["stopped"] == "unfinished"
    with pytest.raises(InputError, match="another policy"):
        dbctrl.train(task, "recurrent", resume=True, **options)
    resumed = dbctrl.train(task, resume=True, **options)
    assert f"{winner.provenance['race']['winner']} wins the race" in capsys.readouterr().err
    assert same_weights(resumed, winner) and resumed.provenance == winner.provenance
    assert same_weights(dbctrl.load_policy(tmp_path), winner)


@pytest.mark.parametrize(
    "policy, suggested, given, kind",
    [
        (None, {}, {}, "auto"),
        ("auto", {}, {"steps": 20}, "auto"),
        ("auto", {"start": "random"}, {}, "auto"),
        (None, {"start": "random"}, {}, "recurrent"),
        (None, {}, {"start": "law"}, "recurrent"),
        (None, {}, {"steps": 3}, "recurrent"),
        ({"hidden": 8}, {}, {}, "recurrent"),
        ({"kind": "auto", "hidden": 8}, {}, {}, "recurrent"),
        ("window", {}, {}, "window"),
    ],
)
def test_a_kind_a_size_a_start_or_very_few_steps_mean_one_policy(policy, suggested, given, kind):
    task = dbctrl.load_task("qubit_prep", training=suggested)
    config = Training(task, policy, given, 0, "kraus", {}).config()
    assert config["policy"]["kind"] == kind
    again = Training(task, config["policy"], config["training"], 0, "kraus", {})
    assert again.config() == config


def test_the_less_promising_half_is_dropped_but_never_the_leader(task):
    stuck, rising, slow, lost = entrants = [
        entrant(-2.0, -2.0, -2.0),
        entrant(0.0, -1.0, -1.8),
        entrant(0.0, -1.2, -1.7),
        entrant(0.0, -0.1, -0.2),
    ]
    race = race_of(task, *entrants)
    race.halve()
    assert race.running == [stuck, rising, slow] and race.leader is stuck
    race.halve()
    race.diverged(stuck)
    assert race.running[0] is stuck and slow.outcome == lost.outcome == "dropped"


@pytest.mark.parametrize(("loss", "stays"), [(-1.7, True), (-0.5, False)])
def test_a_random_start_stays_while_it_may_yet_pass_a_baseline(task, loss, stays):
    baseline, fresh = entrant(-2.0, -2.0, -2.0), entrant(loss, loss, loss)
    baseline.start = "filter"
    race = race_of(task, baseline, fresh)
    race.halve()
    assert (fresh in race.running) == stays
    race.round = 4
    race.halve()
    assert race.running == [baseline]


@pytest.mark.parametrize(("scatter", "picked"), [(0.001, 1), (0.02, 0)])
def test_trained_weights_replace_a_baseline_only_on_a_clear_lead(task, scatter, picked):
    race = race_of(task, entrant(0.0))
    parts = [rows([0.2] * 8), rows([0.195 + scatter * sign for sign in [1, -1] * 4])]
    assert race.pick(parts, [True, False]) == picked
    assert race.pick(parts, [False, False]) == 1


def rows(holds, late=None, mean=None):
    figures = [(hold, late or hold, mean or hold) for hold in holds]
    return [
        {"hold": h, "long_hold": n, "mean": m, "final": h, "loss": math.log(max(h, n) * m**0.5)}
        for h, n, m in figures
    ]


def test_a_hold_that_does_not_last_is_not_picked_nor_a_worse_one_than_the_users_rule(task):
    swinging, steady = rows([0.13] * 8, late=0.17, mean=0.15), rows([0.15] * 8)
    assert race_of(task, entrant(0.0)).pick([swinging, steady], [False, False]) == 1
    quick = rows([0.151] * 8, mean=0.1)
    for guards, picked in ((False, 0), (True, 1)):
        race = race_of(task, entrant(0.0), guards_start=guards)
        assert race.pick([quick, steady], [False, True]) == picked


@pytest.mark.parametrize("cause", ["noise", "length"])
def test_a_step_that_overflows_is_taken_again_on_other_noise_or_a_shorter_run(
    task, cause, monkeypatch
):
    figures, cursed = Evaluator._figures, derive_seed(0, "train", 0)

    def overflowing(self, controller, seed, trajectories, periods, *rest, **named):
        too_long = torch.is_grad_enabled() and periods > task.periods / 2
        factor = math.nan if (seed == cursed if cause == "noise" else too_long) else 1
        return factor * figures(self, controller, seed, trajectories, periods, *rest, **named)

    monkeypatch.setattr(Evaluator, "_figures", overflowing)
    policy = dbctrl.train(task, "recurrent", progress=False, **SMALL_RACE)
    assert (policy.provenance["steps_done"], policy.provenance["diverged_at"]) == (24, None)
    if cause == "noise":  # in a race only the leader gets another try
        race = dbctrl.train(task, progress=False, **SMALL_RACE).provenance["race"]
        outcomes = {each["outcome"] for each in race["entrants"]}
        assert race["stopped"] == "steps done" and "diverged" in outcomes


def test_a_lead_in_the_mean_does_not_buy_a_baselines_hold():
    bar = Benchmark(0.0, loss=-1.0, hold=0.10)
    quick = {"validation_loss": -1.3, "validation_hold": 0.11}
    steady = {"validation_loss": -1.1, "validation_hold": 0.10}
    sluggish = {"validation_loss": -0.9, "validation_hold": 0.05}
    assert sorted([sluggish, quick, steady], key=bar.rank) == [steady, quick, sluggish]


@pytest.mark.parametrize(
    "exact, gain, last", [(False, 0, 144 + 24), (False, 0.01, 288), (True, 0, 288)]
)
def test_training_winds_down_once_validation_stops_improving(exact, gain, last):
    made = entrant(0.0, steps=288, exact=exact)
    for number in range(1, 7):
        made.step = 24 * number
        made.record({"loss": -1 - gain * number, "hold": 1.0}, Benchmark())
        made.adapt(Benchmark())
    assert made.last_step == last
    made.step = last - 1
    assert 0 < learning_rate(made) < 0.05 * made.settings.learning_rate


def test_a_setback_goes_back_to_the_best_weights_with_a_lower_rate():
    made = entrant(-1.0)
    best, rate = made.policy.weight.item(), learning_rate(made)
    made.policy.weight.data += 1
    made.record({"loss": 0.0, "hold": 1.0}, Benchmark())
    made.adapt(Benchmark())
    assert made.policy.weight.item() == best and learning_rate(made) < rate / 2


def test_the_plan_follows_the_task_and_yields_to_what_is_given():
    def planned(given=None, **changes):
        task = dbctrl.load_task("dicke", **changes)
        return plan.planned(task, plan.lineup(task)[0], given or {})

    usual = planned()
    assert planned(duration=100).horizon < planned(duration=100, efficiency=0.2).horizon < 100
    assert planned({"budget": 0.25}).steps < usual.steps / 2
    given = planned({"steps": 77, "learning_rate": 0.1, "horizon": 1.0})
    assert (given.steps, given.learning_rate, given.horizon) == (77, 0.1, 1.0)


def test_a_race_learns_to_correct_by_a_discrete_outcome_at_the_end():
    """From I/2, a measurement of Z and then a flip on the outcome 1 leave |0⟩ exactly."""
    angle, x = dbctrl.Control("angle"), dbctrl.pauli("X")
    read = dbctrl.Measurement([torch.diag(torch.tensor(d)) for d in ([1.0, 0.0], [0.0, 1.0])])
    steps = [dbctrl.Gate([(x / 2, angle)], periods=[1]), read]
    system = dbctrl.System(0 * x, controls=[angle], measurements=steps)
    ends = {"start": torch.eye(2) / 2, "target": [1, 0], "goal": "final"}
    task = dbctrl.Task(system=system, period=1, duration=2, limit=4, **ends)
    policy = dbctrl.train(task, steps=24, learning_rate=0.03, progress=False)
    assert policy.provenance["race"]["baselines"]["constant"]["final"] == pytest.approx(0.5)
    assert policy.provenance["best"]["validation_final"] < 0.02
    with pytest.raises(InputError, match="goal: final"):
        dbctrl.train(task, horizon=1)


@pytest.mark.slow
def test_two_processes_run_the_race_of_one(tmp_path, winner):
    (tmp_path / "ladder.yaml").write_text(LADDER)
    settings = [f"training.{key}={value}" for key, value in SMALL_RACE.items()]
    command = [sys.executable, str(Path(__file__).parents[2] / "train.py"), "+task=ladder.yaml"]
    command += [*settings, "evaluation.baselines=none", "evaluation.trajectories=8"]
    command += ["logger=none", "trainer=ddp", "hydra.run.dir=two"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(command, cwd=tmp_path, env=os.environ | loopback, check=True, timeout=900)
    two, one = (p.provenance["race"] for p in (dbctrl.load_policy(tmp_path / "two"), winner))
    for ours, theirs in zip(two["entrants"], one["entrants"], strict=True):
        assert (ours["name"], ours["outcome"]) == (theirs["name"], theirs["outcome"])
        for row, expected in zip(ours["history"], theirs["history"], strict=True):
            assert row == pytest.approx(expected, abs=5e-3)
