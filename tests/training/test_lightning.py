"""As a Lightning user would: their own Trainer, callbacks, loggers, optimiser and loss."""

import csv
import functools
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import wandb
from lightning import Trainer
from lightning.pytorch.callbacks import (
    Callback,
    EarlyStopping,
    LearningRateMonitor,
    ModelCheckpoint,
)
from lightning.pytorch.loggers import CSVLogger, WandbLogger

import dbctrl
from dbctrl import InputError
from dbctrl.tasks.objective import Objective, own_loss
from support.training import QUICK, quick_task, same_weights

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


@pytest.fixture(scope="module")
def task():
    return quick_task(duration=0.08, delay=0.01)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def quiet(**options):
    off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return Trainer(**dict.fromkeys(off, False) | options)


def train(task, policy="recurrent", **options):
    return dbctrl.train(task, policy, progress=False, **options)


def column(logger, name):
    with Path(logger.log_dir, "metrics.csv").open() as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


class StopAt(Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, module, *_):
        if module.trial.step == self.step:
            raise KeyboardInterrupt


@pytest.mark.parametrize("policy", ["recurrent", "filter", "auto"])
def test_a_plain_trainer_gives_the_weights_that_ours_does(task, policy):
    steps = 20 if policy == "auto" else 4
    theirs = train(task, policy, trainer=Trainer(), steps=steps)
    assert same_weights(theirs, train(task, policy, steps=steps))
    assert list(Path("lightning_logs").rglob("*.ckpt"))


def test_callbacks_and_loggers_get_what_the_history_has(task):
    logger, kept = CSVLogger("logs"), ModelCheckpoint(monitor="validation_hold")
    watching = {"callbacks": [kept, LearningRateMonitor("step")], "enable_checkpointing": True}
    trainer = quiet(
        max_steps=7, val_check_interval=3, logger=logger, log_every_n_steps=1, **watching
    )
    policy = train(task, trainer=trainer, optimizer=torch.optim.AdamW, learning_rate=0.02)
    rows = policy.history[1:]
    assert [row["step"] for row in rows] == [3, 6, 7] and trainer.global_step == 7
    for name in ("validation_loss", "validation_hold", "validation_mean", "validation_final"):
        assert column(logger, name) == pytest.approx([row[name] for row in rows])
    assert sum(column(logger, "train_loss")[:3]) / 3 == pytest.approx(rows[0]["loss"])
    rates = column(logger, "lr-AdamW")
    assert len(rates) == 7 and rates[0] < max(rates) == 0.02 > rates[-1] > 0
    fresh = dbctrl.make_policy(task, seed=5)
    module = dbctrl.PolicyModule.load_from_checkpoint(kept.best_model_path, task=task, policy=fresh)
    (scores,) = quiet().validate(module, verbose=False)
    assert scores["validation_hold"] == pytest.approx(min(row["validation_hold"] for row in rows))


def test_wandb_gets_the_metrics(task, monkeypatch, tmp_path):
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    off = dict.fromkeys(("x_disable_stats", "x_disable_meta", "x_disable_machine_info"), True)
    logger = WandbLogger(offline=True, save_dir=tmp_path, settings=wandb.Settings(**off))
    try:
        policy = train(task, trainer=quiet(logger=logger))
        summary, config = dict(logger.experiment.summary), dict(logger.experiment.config)
    finally:
        wandb.finish()
        wandb.teardown()
    assert summary["validation_hold"] == pytest.approx(policy.history[-1]["validation_hold"])
    assert "train_loss" in summary and config["batch"] == QUICK["batch"]


def test_early_stopping_stops_also_where_it_would_have_after_a_resume(task):
    def stopping(*more):
        return quiet(callbacks=[EarlyStopping("validation_loss", 9, patience=3), *more])

    whole = train(task, trainer=stopping(), steps=100)
    assert [row["step"] for row in whole.history] == [0, 2, 4, 6, 8]
    with pytest.raises(KeyboardInterrupt):
        train(task, trainer=stopping(StopAt(5)), steps=100, folder="run")
    resumed = train(task, trainer=stopping(), steps=100, folder="run", resume=True)
    assert resumed.history == whole.history and same_weights(resumed, whole)


@pytest.mark.parametrize(
    "options, steps",
    [
        ({"max_epochs": 3}, [0, 2, 4, 6]),
        ({"max_epochs": 2, "limit_train_batches": 3}, [0, 3, 6]),
        ({"max_steps": 5, "limit_val_batches": 0}, [0, 5]),
        ({"max_steps": 5, "check_val_every_n_epoch": 2}, [0, 4, 5]),
        ({"max_steps": 5, "check_val_every_n_epoch": None, "val_check_interval": 4}, [0, 4, 5]),
        ({"max_steps": 3, "accumulate_grad_batches": 2}, [0, 2, 3]),
        ({"min_steps": 50}, [0, 2, 4]),
        ({"max_steps": 0}, [0]),
        ({"fast_dev_run": True}, [0, 1]),
    ],
)
def test_the_trainers_limits_set_the_steps_and_the_validations(task, options, steps):
    module = dbctrl.PolicyModule(task, dbctrl.make_policy(task))
    quiet(**options).fit(module)
    assert [row["step"] for row in module.history] == steps
    own = train(task, trainer=quiet(**options), start="random")
    assert own.history == module.history


def test_lightnings_own_checkpoint_resumes_exactly(task):
    def module():
        return dbctrl.PolicyModule(task, dbctrl.make_policy(task, hidden=4), learning_rate=0.05)

    whole, every = module(), ModelCheckpoint("all", "{step}", save_top_k=-1, every_n_train_steps=1)
    each = ModelCheckpoint("epochs", "{step}", save_top_k=-1)
    quiet(max_steps=16, callbacks=[every, each], enable_checkpointing=True).fit(whole)
    for path in ("all/step=9.ckpt", "all/step=10.ckpt", "epochs/step=10.ckpt"):
        quiet(max_steps=16).fit(resumed := module(), ckpt_path=path)
        assert same_weights(resumed.policy, whole.policy) and resumed.history == whole.history, path
    quiet(max_steps=2).fit(whole)
    assert whole.history[-1]["step"] == 18


def test_a_fitted_policy_is_better_and_can_be_saved_also_behind_a_detector():
    task = quick_task(duration=0.3, detector={"gain": -2, "offset": 1, "memory": [0.5]})
    policy = dbctrl.make_policy(task, "window", window=3)
    before = dbctrl.score(task, policy, 200).hold
    quiet(max_steps=20).fit(dbctrl.PolicyModule(task, policy, learning_rate=0.05))
    stored = dbctrl.load_policy(dbctrl.save_policy("mine.safetensors", policy, task))
    assert dbctrl.score(task, stored, 200).hold < 0.8 * before


def test_a_subclass_keeps_its_own_optimiser_and_schedule(task):
    class Halving(dbctrl.PolicyModule):
        def configure_optimizers(self):
            sgd = torch.optim.SGD(self.parameters(), 0.8)
            return [sgd], [torch.optim.lr_scheduler.ExponentialLR(sgd, 0.5)]

    trainer = quiet(max_epochs=2)
    trainer.fit(Halving(task, dbctrl.make_policy(task)))
    assert trainer.optimizers[0].param_groups[0]["lr"] == 0.2


@pytest.mark.parametrize(
    "optimizer, rate",
    [
        (torch.optim.SGD, 0.03),
        ({"kind": "sgd", "momentum": 0}, 0.03),
        (functools.partial(torch.optim.SGD, lr=0.2), 0.2),
        (lambda weights: torch.optim.SGD(weights, 0.1), 0.1),
    ],
)
def test_one_step_of_sgd_on_the_users_loss_is_its_gradient(task, optimizer, rate):
    seen = []

    def loss(costs):
        seen.append(costs.shape)
        return costs[:, -1].square().mean()

    policy, twin = (dbctrl.make_policy(task, "linear") for _ in range(2))
    module = dbctrl.PolicyModule(task, policy, optimizer=optimizer, loss=loss, learning_rate=0.03)
    quiet(max_steps=1, gradient_clip_val=1e9).fit(module)
    run = task.rollout(twin, trajectories=8, seed=dbctrl.solvers.noise.derive_seed(0, "train", 0))
    loss(task.costs(run)).backward()
    torch.testing.assert_close(policy.head.bias, twin.head.bias - rate * twin.head.bias.grad)
    assert set(seen) == {(8, task.periods)}


@pytest.mark.parametrize("optimizer", ["adamw", "rmsprop", "NAdam", torch.optim.LBFGS])
def test_other_optimisers_train_and_resume_exactly(task, optimizer):
    options = {"optimizer": optimizer, "loss": lambda costs: costs.mean(), "steps": 3}
    whole = train(task, **options)
    assert whole.history[-1]["validation_loss"] == pytest.approx(
        whole.history[-1]["validation_mean"]
    )
    with pytest.raises(KeyboardInterrupt):
        train(task, trainer=quiet(callbacks=[StopAt(3)]), folder="run", **options)
    with pytest.raises(InputError, match="another (training.)?optimizer"):
        train(task, folder="run", resume=True, **options | {"optimizer": torch.optim.SGD})
    assert train(task, folder="run", resume=True, **options).history == whole.history


@pytest.mark.parametrize("power", [1, 3])
def test_a_loss_that_is_not_linear_has_an_unbiased_gradient_through_outcomes(power):
    task = dbctrl.load_task("purification", levels=4, duration=2)
    policy = dbctrl.make_policy(task, hidden=2)
    policy.head.bias.data += 0.4
    run, chances = task.histories(policy)
    exact = torch.autograd.grad(chances @ task.costs(run).sum(1) ** power, policy.head.bias)[0]
    found = []
    for seed in range(50):
        costs, draws = Objective.of(task).sample(policy, trajectories=256, seed=seed)
        loss = own_loss(lambda costs: (costs.sum(1) ** power).mean(), costs, draws)
        found.append(torch.autograd.grad(loss, policy.head.bias)[0])
    found = torch.stack(found)
    error = found.std(0) / len(found) ** 0.5
    assert ((found.mean(0) - exact).abs() <= 4 * error + 1e-6).all()
    assert error.max() < 0.03 * exact.abs().max()


@pytest.mark.parametrize(
    "policy, trainer, options, message",
    [
        (None, {"callbacks": [EarlyStopping("validation_loss")]}, {}, "race.*EarlyStopping"),
        ("auto", {"max_steps": 50, "val_check_interval": 5}, {}, "max_steps, val_check_interval"),
        (None, {}, {"loss": torch.mean}, "race.*loss="),
        ("linear", {"overfit_batches": 1}, {}, "overfit_batches"),
        ("linear", {"precision": "bf16-mixed"}, {}, "precision"),
        ("linear", {"val_check_interval": 0.5}, {}, "val_check_interval"),
        ("linear", {"devices": 2, "strategy": "ddp_spawn"}, {}, "but ddp"),
        ("linear", {}, {"loss": lambda costs: costs.mean(0)}, r"returned \[8\]"),
        ("linear", {}, {"loss": lambda costs: costs.mean().detach()}, "no gradient"),
        ("linear", {}, {"loss": "mse"}, "no function"),
        ("linear", {}, {"loss": torch.mean, "mean_weight": 1}, "mean_weight"),
        ("linear", {}, {"optimizer": "adm"}, "adm is unknown"),
        ("linear", {}, {"optimizer": {"decay": 1}}, "decay"),
        ("linear", {}, {"optimizer": torch.optim.SGD([torch.zeros(1)])}, "this policy's weights"),
    ],
)
def test_what_cannot_work_is_refused_by_name(task, policy, trainer, options, message):
    with pytest.raises(InputError, match=message):
        train(task, policy, trainer=quiet(**trainer), steps=30, **options)


def test_a_race_that_is_stopped_early_still_has_a_winner(task):
    trainer = quiet(max_time={"microseconds": 1})
    race = train(task, "auto", trainer=trainer, steps=48).provenance["race"]
    assert race["stopped"] == "unfinished"
    assert [each["outcome"] for each in race["entrants"]].count("won") == 1
    with pytest.raises(InputError, match="used before"):
        train(task, trainer=trainer)


TWO_PROCESSES = """
import sys, torch, lightning, dbctrl
from support.training import quick_task
trainer = lightning.Trainer(devices=int(sys.argv[1]), accelerator="cpu", barebones=True)
task = dbctrl.load_task("photon_box", duration=8, training=quick_task().training)
loss = lambda costs: costs.mean(1).square().mean() + costs[:, -1].std()
policy = dbctrl.train(task, "window", trainer=trainer, loss=loss, progress=False, batch=33)
if trainer.is_global_zero:
    torch.save(policy.history, sys.argv[1])
"""


@pytest.mark.slow
def test_two_processes_give_the_users_loss_what_one_does():
    Path("script.py").write_text(TWO_PROCESSES)
    paths = os.pathsep.join(str(Path(__file__).parents[k]) for k in (1, 2))
    own = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "PYTHONPATH": paths}
    for devices in "12":
        subprocess.run([sys.executable, "script.py", devices], env=os.environ | own, check=True)
    for two, one in zip(torch.load("2"), torch.load("1"), strict=True):
        assert two == pytest.approx(one, rel=1e-3)
