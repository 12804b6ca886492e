import dataclasses
import errno
import math
import signal
import tempfile

import pytest
import torch
from lightning.pytorch import Callback

import dbctrl
from dbctrl import DbctrlWarning, InputError
from dbctrl.controllers.policies import POLICIES
from dbctrl.evaluation.baselines import Baselines
from dbctrl.evaluation.scores import scoring_seed
from dbctrl.training import checkpoint
from support.small_tasks import X, decay_task
from support.training import QUICK, SUPERPOSITION, Breaking, Own, quick_task, same_weights


def train(task, policy=None, **options):
    return dbctrl.train(task, policy, progress=False, **options)


@pytest.fixture(scope="module")
def task():
    return quick_task()


@pytest.fixture
def rollouts(monkeypatch):
    """The arguments of each rollout, and whether it was for a gradient."""
    calls, rollout = [], dbctrl.Task.rollout

    def spy(self, controller, **arguments):
        calls.append({**arguments, "learning": torch.is_grad_enabled()})
        return rollout(self, controller, **arguments)

    monkeypatch.setattr(dbctrl.Task, "rollout", spy)
    return calls


class InterruptAfter(Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, module, *_):
        if module.trial.step == self.step:
            raise KeyboardInterrupt


@pytest.mark.parametrize("rate", [1.0, 1e6])
def test_training_finds_the_best_drive_of_a_decaying_qubit_in_any_units(rate):
    """Under H = uX/2 the stationary ⟨Y⟩ is 2uγ/(γ² + 2u²), which is least at −1/√2."""
    x, y = dbctrl.pauli("X"), dbctrl.pauli("Y")
    decay = dbctrl.Channel((x - 1j * y) / 2, rate=rate, efficiency=0.0)
    system = dbctrl.System(0 * x, [decay], controls=[x / 2])
    times = {"period": 0.04 / rate, "duration": 12 / rate, "delay": 12 / rate}
    task = dbctrl.Task(system=system, start=[0, 1], observable=y, **times)
    sizes = {"batch": 1, "validation_trajectories": 1, "validation_every": 10}
    policy = train(task, "linear", steps=20, learning_rate=0.4, mean_weight=0, **sizes)
    assert abs(policy.history[0]["validation_hold"]) < 0.1
    assert policy.provenance["best"]["validation_hold"] == pytest.approx(-(0.5**0.5), abs=0.02)


@pytest.mark.parametrize("kind", POLICIES)
def test_each_kind_starts_as_the_causal_law_and_its_weights_then_move(task, kind):
    start = train(task, kind, steps=0, start="law" if kind.endswith("filter") else "auto")
    law = dbctrl.state_agnostic(task.system, task.target, causal=True)
    ours, theirs = (task.rollout(c, trajectories=4, seed=1).amplitudes for c in (start, law))
    torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=1e-4)
    history = train(task, kind, steps=2, start="law").history
    assert history[1]["validation_hold"] != history[0]["validation_hold"]


def test_torchsde_trains_too_and_takes_finer_steps(task):
    policy = train(task, solver="torchsde", steps=1, final_weight=1, learning_rate=0.1)
    assert policy.provenance["training"]["substeps"] >= 4
    stiff = dbctrl.load_task("fock", duration=0.02, training={"validation_trajectories": 2})
    taken = train(stiff, solver="torchsde", steps=0).provenance["training"]["substeps"]
    assert (
        taken
        == stiff.rollout(trajectories=1, seed=0, substeps="auto", solver="torchsde").substeps
        > 4
    )
    with pytest.warns(DbctrlWarning, match="substeps="):
        train(stiff, solver="torchsde", steps=0, substeps=1)
    assert policy.history[1]["validation_hold"] != policy.history[0]["validation_hold"]


def test_the_seed_decides_everything_and_the_callers_random_state_is_untouched(task):
    own = {"kind": Own, "dropout": 0.5}
    before = torch.get_rng_state()
    first = train(task, own, seed=1)
    assert torch.equal(torch.get_rng_state(), before)
    torch.rand(3)
    assert same_weights(first, train(task, own, seed=1))
    assert not same_weights(first, train(task, own, seed=2))


def test_training_validation_and_scoring_never_share_noise(task, rollouts):
    train(task)
    learning = [call["seed"] for call in rollouts if call["learning"]]
    validating = {call["seed"] for call in rollouts if not call["learning"]}
    assert (len(learning), len(validating)) == (4, 2)
    assert len({*learning, *validating, scoring_seed(0)}) == 7


def test_horizon_and_long_runs_shape_training_but_not_validation(task, rollouts):
    train(task, horizon=0.06, long_every=2, long_factor=4, substeps=2)
    shapes = [(c["learning"], c["trajectories"], round(c["duration"], 9)) for c in rollouts]
    validation, steps = [(False, 8, 0.12), (False, 2, 0.48)], [(True, 8, 0.06), (True, 2, 0.24)]
    assert shapes == validation + steps + validation + steps + validation
    assert {call["substeps"] for call in rollouts} == {2}


@pytest.mark.parametrize(
    "changes, settings, drawn",
    [
        ({}, {}, True),
        ({"hamiltonian": "cos(40*t)*Z"}, {}, True),
        ({"hamiltonian": "t*Z"}, {}, False),
        ({"goal": "final"}, {}, False),
        ({}, {"horizon": 0.12}, False),
        ({}, {"final_weight": 1}, False),
    ],
)
def test_where_a_hold_has_to_last_no_two_runs_end_alike(rollouts, changes, settings, drawn):
    train(quick_task(**changes), batch=64, **settings)
    runs = [(round(c["duration"] / 0.01), c["trajectories"]) for c in rollouts if c["learning"]]
    assert runs == ([(12, 64), (34, 16), (20, 32), (43, 16)] if drawn else [(12, 64)] * 4)


def test_a_cost_that_falls_on_after_the_end_is_trained_on_runs_that_stop_there(rollouts):
    task = decay_task(target=[0, 1], duration=1, period=0.1, delay=0)  # the cost is exp(−t)
    train(task, "linear", **QUICK, start="random")
    assert {round(c["duration"], 9) for c in rollouts if c["learning"]} == {1}


def test_validation_counts_the_worse_of_the_two_holds():
    task = decay_task()  # with no control the infidelity is 1 − exp(−t)
    policy = POLICIES["linear"](task)
    policy.start_from(dbctrl.LinearLaw(0 * X, [0 * X]))
    (row,) = train(task, policy, steps=0, mean_weight=0, validation_trajectories=2048).history
    late = 1 - (math.exp(-1.2) - math.exp(-2.4)) / 1.2
    assert row["validation_long_hold"] == pytest.approx(late, abs=3 * 0.3 / 512**0.5)
    assert row["validation_loss"] == pytest.approx(math.log(row["validation_long_hold"]))


@pytest.mark.slow
def test_a_policy_does_not_save_its_best_moments_for_the_scored_half():
    """Trained on one length, this network swings: it scores 0.133, and holds 0.17 later."""
    task = dbctrl.load_task(SUPERPOSITION)
    policy = train(task, "recurrent", start="random", steps=900, learning_rate=0.01)
    usual, late = (dbctrl.score(task, policy, 4000, duration=d).hold for d in (8, 32))
    assert 0.97 * late < usual and late < 0.155


@pytest.mark.parametrize("policy", ["recurrent", "auto"])
def test_a_given_batch_is_never_traded_for_the_sum_over_histories(monkeypatch, policy):
    sizes, histories = [], dbctrl.Task.histories
    monkeypatch.setattr(
        dbctrl.Task, "histories", lambda *a, **k: sizes.append(a[1]) or histories(*a, **k)
    )
    task = dbctrl.load_task("purification", levels=4, duration=7 if policy == "recurrent" else 3)
    few = {"steps": 1 if policy == "recurrent" else 20, "validation_trajectories": 4}
    trained = train(task, policy, batch=4, **few)
    # Baselines may be summed.
    assert {getattr(each, "kind", None) for each in sizes} <= {None, "linear_filter"}
    if policy == "recurrent":
        assert train(task, policy, **few).provenance["training"]["batch"] == 128
    assert trained.provenance["training"]["batch"] == 4


@pytest.mark.parametrize("policy", ["filter", "auto"])
def test_validating_baselines_leaves_the_callers_random_state_too(task, policy):
    before = torch.get_rng_state()
    train(task, policy, steps=0 if policy == "filter" else 20)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("setting", ["batch", "validation_trajectories"])
def test_more_trajectories_than_fit_are_refused(task, setting):
    with pytest.raises(InputError, match="GB"):
        train(task, **{setting: 10**12})


def test_arguments_go_before_the_tasks_suggestions_which_adapt_to_its_duration(task):
    task = dataclasses.replace(task, training={**QUICK, "batch": 5, "horizon": 3.0})
    settings = train(task, steps=0).provenance["training"]
    assert (settings["steps"], settings["batch"], settings["horizon"]) == (0, 5, 0.12)
    assert train(task, steps=0, horizon=None).provenance["training"]["horizon"] is None


def test_the_policy_that_validated_best_is_kept_not_the_last(task, tmp_path):
    class Ascend(Callback):
        def on_train_start(self, trainer, module):
            trainer.optimizers[0].param_groups[0]["maximize"] = True

    policy = train(task, folder=tmp_path, trainer={"callbacks": [Ascend()]})
    first, second, third = (row["validation_loss"] for row in policy.history)
    assert first < second < third
    assert same_weights(policy, train(task, steps=0))
    assert same_weights(policy, dbctrl.load_policy(tmp_path))


@pytest.mark.parametrize("solver", ["kraus", "torchsde"])
@pytest.mark.parametrize("only_gradient", [False, True])
def test_a_nan_stops_training_and_keeps_the_best_policy(tmp_path, only_gradient, solver):
    breaking = {"kind": Breaking, "at": 3, "only_gradient": only_gradient}
    task, brief = quick_task(duration=0.07, delay=0), {"substeps": 1, "final_weight": 1}
    with pytest.warns(DbctrlWarning) as caught:
        policy = train(task, breaking, steps=6, folder=tmp_path, solver=solver, **brief)
    assert "NaN at step 3" in str(caught[-1].message)
    assert [row["step"] for row in policy.history] == [0, 2]
    assert (policy.provenance["steps_done"], policy.provenance["diverged_at"]) == (2, 3)
    assert same_weights(policy, dbctrl.load_policy(tmp_path, trust=True))


@pytest.mark.filterwarnings("ignore::dbctrl.DbctrlWarning")
def test_a_policy_that_is_nan_from_the_start_is_refused(task):
    with pytest.raises(InputError, match="NaN before the first step"):
        train(task, {"kind": Breaking, "at": 0})


@pytest.mark.parametrize("policy", ["recurrent", {"kind": Own, "dropout": 0.5}])
def test_an_interrupted_run_resumes_to_the_same_weights(task, tmp_path, policy):
    options = {"steps": 7, "long_every": 3, "learning_rate": 0.02}
    whole = train(task, policy, folder=tmp_path / "whole", **options)
    handler, folder = signal.getsignal(signal.SIGINT), tmp_path / "cut"
    with pytest.raises(KeyboardInterrupt):
        train(task, policy, folder=folder, trainer={"callbacks": [InterruptAfter(5)]}, **options)
    assert signal.getsignal(signal.SIGINT) is handler
    for _ in range(2):  # the second time nothing is left to do
        resumed = train(task, policy, folder=folder, resume=True, **options)
        assert same_weights(resumed, whole) and resumed.history == whole.history
    last = [torch.load(tmp_path / name / "resume.pt")["weights"] for name in ("whole", "cut")]
    torch.testing.assert_close(*last, rtol=0, atol=0)


def test_a_used_folder_is_neither_overwritten_nor_resumed_with_other_settings(task, tmp_path):
    train(task, folder=tmp_path)
    before = (tmp_path / "policy.safetensors").read_bytes()
    with pytest.raises(InputError, match="already holds a run"):
        train(task, folder=tmp_path)
    with pytest.raises(InputError, match=r"another training.batch \(8, not 9\)"):
        train(task, folder=tmp_path, resume=True, batch=9)
    with pytest.raises(InputError, match="another task"):
        train(quick_task(efficiency=0.5), folder=tmp_path, resume=True)
    (tmp_path / "resume.pt").write_bytes((tmp_path / "resume.pt").read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        train(task, folder=tmp_path, resume=True)
    (tmp_path / "resume.pt").unlink()
    with pytest.raises(InputError, match="no resume.pt"):
        train(task, folder=tmp_path, resume=True)
    assert (tmp_path / "policy.safetensors").read_bytes() == before


def test_a_full_disk_does_not_cost_the_policy(task, tmp_path, monkeypatch):
    write, full = checkpoint.write_atomically, tmp_path / "full"

    def failing(path, data):
        if full in path.parents:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, data)

    monkeypatch.setattr(checkpoint, "write_atomically", failing)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.warns(DbctrlWarning) as caught:
        policy = train(task, folder=full)
    (refuge,) = tmp_path.glob("dbctrl-*/policy.safetensors")
    assert len(caught) == 2 and str(refuge) in str(caught[1].message)
    assert policy.provenance["steps_done"] == 4
    assert same_weights(policy, dbctrl.load_policy(refuge))


def test_with_no_room_anywhere_the_policy_takes_the_checkpoints_place(task, tmp_path, monkeypatch):
    def failing(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    class FillDisk(Callback):
        def on_train_batch_start(self, *_):
            monkeypatch.setattr(checkpoint, "write_atomically", failing)
            monkeypatch.setattr(tempfile, "mkdtemp", failing)
            monkeypatch.setattr(checkpoint.platformdirs, "user_data_dir", lambda _: tmp_path)

    with pytest.warns(DbctrlWarning):
        policy = train(task, folder=tmp_path, trainer={"callbacks": [FillDisk()]})
    assert policy.provenance["best"]["step"] > 0
    assert same_weights(policy, dbctrl.load_policy(tmp_path))


def test_a_start_file_gives_its_kind_and_weights_but_not_its_clip(task, tmp_path):
    first = train(task, {"kind": "window", "window": 3}, start="random", folder=tmp_path)
    second = train(quick_task(efficiency=0.9, limit=5), start=tmp_path, steps=0)
    assert (second.kind, second.settings) == ("window", first.settings)
    assert all(map(torch.equal, first.parameters(), second.parameters()))
    assert second.limits.tolist() == [5, 5, 5]
    with pytest.raises(InputError, match="do not fit recurrent"):
        train(task, "recurrent", start=tmp_path)


def test_a_start_file_may_name_a_class_only_if_the_user_names_it_too(task, tmp_path):
    first = train(task, {"kind": "support.training.Own", "width": 5}, folder=tmp_path)
    assert same_weights(first, train(task, Own, start=tmp_path, steps=0))
    with pytest.raises(InputError, match="would run its code"):
        train(task, start=tmp_path)


def test_a_module_is_trained_in_place_from_its_own_weights_even_under_no_grad(task):
    module = POLICIES["linear"](task)
    bias = module.head.bias.detach().clone()
    assert train(task, module, steps=0) is module and torch.equal(module.head.bias, bias)
    with torch.no_grad():
        assert len({row["validation_hold"] for row in train(task, module).history}) == 3


@pytest.mark.parametrize(
    "options, message",
    [
        ({"stepz": 3}, "did you mean training.steps"),
        ({"steps": 1.5}, "training.steps=1.5"),
        ({"batch": True}, "training.batch=True"),
        ({"learning_rate": math.nan}, "training.learning_rate=nan"),
        ({"hold_from": 1}, "below 1"),
        ({"hold_weight": 0, "mean_weight": 0}, "all 0"),
        ({"horizon": 0.015}, "use 0.01 or 0.02"),
        ({"seed": -1}, "seed=-1"),
        ({"solver": "euler"}, "kraus, plain, torchsde"),
        ({"resume": True}, "folder="),
        ({"start": "lw"}, "auto, law, random"),
        ({"policy": "gru"}, "linear, linear_filter, window, recurrent, filter"),
        ({"policy": "no_such_module.Net"}, "cannot be imported"),
        ({"policy": {"hiden": 3}}, "its settings are: hidden"),
        ({"policy": Own, "start": "law"}, "no start_from"),
        ({"policy": torch.nn.Identity()}, "initial_state"),
        ({"trainer": {"device": 2}}, "did you mean trainer.devices"),
        ({"trainer": {"max_epochs": 2}}, "training.steps"),
        ({"trainer": {"accelerator": "abacus"}}, "abacus"),
        ({"trainer": {"strategy": "ddp_spawn"}}, "auto or ddp"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(task, rollouts, options, message):
    with pytest.raises(InputError, match=message):
        train(task, **options)
    assert not rollouts


def test_a_linear_start_is_the_tuned_baseline_and_a_suggested_one_may_be_passed_over():
    task = quick_task(training={**QUICK, "start": "linear"})
    policies = (train(task, steps=0), Baselines(task).tuned("linear"))
    ours, theirs = (task.rollout(c, trajectories=4, seed=1).amplitudes for c in policies)
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-4)
    notes = train(task, Own, steps=0).provenance
    assert (notes["start"], notes["training"]["start"]) == ("random", "auto")
    assert train(task, policies[0], steps=0).provenance["start"] == "given"


def test_a_task_with_no_law_starts_at_random_and_says_so():
    task = quick_task(controls=["X"])
    assert train(task, steps=0).provenance["start"] == "random"
    with pytest.raises(InputError, match="no analytic law fits"):
        train(task, start="law")
