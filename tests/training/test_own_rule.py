"""A user's own controller as a start, a rival and an entrant."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import dbctrl
from dbctrl import DbctrlWarning, InputError
from dbctrl.cli.main import main
from dbctrl.training.train import Training
from support.small_tasks import OwnNetwork, affine, decay_task, good_feedback
from support.training import DECAY, QUICK, same_weights

RULES = """
import torch, dbctrl

class Leaky(dbctrl.Controller):
    memory_size = 1

    def __init__(self, task, gain=0.5):
        super().__init__()
        self.gain = gain / task.period

    def forward(self, samples, memory):
        rows = []
        for sample in samples.unbind(1):
            memory = 0.5 * memory + 0.5 * sample
            rows.append(torch.cat([0 * memory, -self.gain * memory], 1))
        return torch.stack(rows, 1), memory

class Idle(dbctrl.Controller):
    def forward(self, samples, memory):
        return samples.new_zeros(*samples.shape[:2], 2), memory
"""


class InNumpy(dbctrl.Controller):
    """Counts in integers and in place, keeps its task, and has no gradient."""

    def __init__(self, task):
        super().__init__()
        self.task = task

    def initial_state(self, batch):
        return {"count": torch.ones(1, batch, dtype=torch.long), "nothing": None}

    def forward(self, samples, memory):
        periods = memory["count"].T.numpy() + np.arange(samples.shape[1])
        memory["count"] += samples.shape[1]
        kicks = -np.sign(samples.numpy()) * np.minimum(periods, 4)[..., None]
        return torch.from_numpy(np.concatenate([0 * kicks, kicks], 2)), memory


def local_rule(task):
    gain = torch.tensor([[0.0, -15.0]], dtype=torch.float64)

    class Steep(dbctrl.Controller):
        """Has an infinite slope at zero, and a class that cannot be imported."""

        def forward(self, samples, memory):
            return (samples.sign() * samples.abs().sqrt() * 0.3) @ gain.to(samples), memory

    return Steep()


def train(task, policy=None, **options):
    return dbctrl.train(task, policy, progress=False, **QUICK | options)


@pytest.fixture(scope="module")
def task():
    return decay_task(duration=0.2)


@pytest.fixture(autouse=True)
def folder_with_rules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("my_rules.py").write_text(RULES)
    rules = "format: 2\nrules: {'my_rules:Leaky': {gain: 2/3}, 'my_rules:Idle': null}\n"
    Path("decay.yaml").write_text(DECAY + rules)
    yield
    sys.modules.pop("my_rules", None)


def amplitudes(task, controller):
    with torch.no_grad():
        return task.rollout(controller, trajectories=4, seed=1).amplitudes


@pytest.mark.parametrize(
    "build, kind", [(InNumpy, None), (local_rule, "window"), (OwnNetwork, "linear")]
)
def test_any_controller_is_the_first_policy_and_stays_in_its_file(task, build, kind):
    rule = build(task).eval()
    untrained = train(task, kind, start=rule, steps=0)
    torch.testing.assert_close(amplitudes(task, untrained), amplitudes(task, rule))
    policy = train(task, kind, start=rule, folder="run", learning_rate=0.05)
    assert policy.history[1]["validation_loss"] != policy.history[0]["validation_loss"]
    assert same_weights(rule, build(task)) and policy.is_smooth == (build is OwnNetwork)
    with pytest.raises(InputError, match="would run its code"):
        dbctrl.load_policy("run")
    dbctrl.save_policy("again.safetensors", dbctrl.load_policy("run", trust=True), task)
    stored = dbctrl.load_policy("again.safetensors", trust=True)
    assert torch.equal(amplitudes(task, stored), amplitudes(task, policy))
    resumed = train(task, kind, start=rule, folder="run", learning_rate=0.05, resume=True)
    further = train(task, start=stored, steps=0)
    for other in (resumed, further):
        assert torch.equal(amplitudes(task, other), amplitudes(task, policy))


@pytest.mark.slow
def test_a_weak_rule_is_improved_and_the_result_distilled_and_exported():
    task = decay_task(delay=0)
    rule = local_rule(task)
    policy = train(task, start=rule, steps=30, batch=32, learning_rate=0.03, validation_every=15)
    ours, theirs = (dbctrl.score(task, each, 500) for each in (policy, rule))
    gap = theirs.minus(ours)
    assert gap["hold"] > 5 * gap["hold_error"]
    assert dbctrl.export_policy(policy, "policy.onnx") and Path("policy.onnx").exists()
    with pytest.raises(InputError, match="distil"):
        dbctrl.export_c(policy, "policy.c")
    student = dbctrl.distil(policy, 100, sizes=1, effort=0.005, trajectories=500).best
    assert student.score.hold < theirs.hold


def test_training_that_only_does_harm_returns_the_rule():
    task = decay_task(duration=0.2, delay=0)
    rule = good_feedback(task)
    rule.register_forward_hook(lambda *_: None)
    policy = train(task, start=rule, steps=6, learning_rate=1.0, validation_trajectories=2)
    assert policy.kind == "corrected" and policy.provenance["best"]["step"] == 0
    torch.testing.assert_close(amplitudes(task, policy), amplitudes(task, rule))


def test_a_law_or_a_built_in_policy_needs_no_second_network(task):
    law = affine(task, bias=(1.0, 0.0), gain=-0.5)
    first = train(task, "window", start=law.law(task.period), steps=0)
    second = train(task, start=first, steps=0)
    assert first.kind == second.kind == "window" and first is not second
    torch.testing.assert_close(amplitudes(task, second), amplitudes(task, law), atol=1e-4, rtol=0)
    assert train(task, "linear", start=first, steps=0).kind == "corrected"


def test_a_textbook_rule_is_a_start_by_name_whose_file_needs_no_trust():
    task = dbctrl.load_task("dolinar", period=0.1, controls={"beta": {"range": [-4, 5]}})
    train(task, start="dolinar", steps=0, folder="run")
    scores = dbctrl.evaluate("run", baselines=["dolinar"], trajectories=20).scores
    assert scores["learned"].final == pytest.approx(scores["dolinar"].final, rel=1e-4)


@pytest.mark.parametrize(
    "policy, start, message",
    [
        ("filter", InNumpy, "recurrent, window or linear"),
        (None, lambda task: 3, "pass a LinearLaw"),
    ],
)
def test_what_cannot_be_corrected_is_refused(task, policy, start, message):
    with pytest.raises(InputError, match=message):
        train(task, policy, start=start(task))


def test_a_task_files_class_is_never_imported_without_trust(capsys):
    task = dbctrl.load_task("decay.yaml")
    with pytest.raises(InputError, match="my_rules:Leaky.*--trust"):
        train(task)
    with pytest.warns(DbctrlWarning, match="--trust"):
        left_out = dbctrl.evaluate(affine(task), task, ["rule"], 2, long_run=False).left_out
    assert list(left_out) == ["my_rules:Leaky", "my_rules:Idle"]
    with pytest.raises(SystemExit):
        main(["train", "+task=decay.yaml", "logger=none"])
    assert "--trust" in capsys.readouterr().err and "my_rules" not in sys.modules


def test_with_trust_its_class_is_scored_and_entered():
    task = dbctrl.load_task("decay.yaml", trust=True)
    scores = dbctrl.evaluate(affine(task), task, ["rule"], 2, long_run=False).scores
    assert scores["my_rules:Idle"].hold == scores["learned"].hold != scores["my_rules:Leaky"].hold
    race = Training(task, None, {"steps": 20}, 0, "kraus", {}).race
    assert race.name(race.trials[-2]) == "corrected from my_rules:Leaky"


@pytest.mark.slow
def test_under_trust_it_is_a_rival_an_entrant_and_a_start():
    job = "train +task=decay.yaml --trust logger=none evaluation.trajectories=8"
    job += " evaluation.baselines=[rule] training.optimizer=adamw"
    main(f"{job} training.steps=20 training.optimizer.weight_decay=0.2 hydra.run.dir=race".split())
    results = json.loads(Path("race/results.json").read_text("utf-8"))
    assert list(results["controllers"]) == ["learned", "my_rules:Leaky", "my_rules:Idle"]
    assert "corrected from my_rules:Leaky" in [e["name"] for e in results["race"]["entrants"]]
    notes = dbctrl.load_policy("race", trust=True).provenance
    assert (notes["optimizer"], notes["training"]["optimizer"]["weight_decay"]) == ("AdamW", 0.2)
    main(["train", "resume=race", "--trust"])

    main(f"{job} training.start=my_rules:Leaky training.steps=0 hydra.run.dir=one".split())
    main(["train", "resume=one", "--trust"])
    scoring = "task.delay=0.04 --baselines rule --trajectories 8 --out seen"
    main(f"evaluate one --trust {scoring}".split())
    rows = json.loads(Path("seen/results.json").read_text("utf-8"))["controllers"]
    assert rows["learned"]["hold"] == pytest.approx(rows["my_rules:Leaky"]["hold"], rel=1e-5)
    assert dbctrl.load_policy("one", trust=True).rule.gain == pytest.approx(2 / 3 / 0.02)
    with pytest.raises(InputError, match="would run its code"):
        dbctrl.load_policy("one")


@pytest.mark.parametrize(
    "rules, message",
    [
        (["my_rules:Absent"], "cannot be imported"),
        (["os:getcwd"], "no controller"),
        ({"my_rules:Leaky": {"gian": 1}}, "gian"),
    ],
)
def test_a_rule_that_cannot_be_built_is_named(rules, message):
    with pytest.raises(InputError, match=message):
        train(dbctrl.load_task("decay.yaml", trust=True, rules=rules))
