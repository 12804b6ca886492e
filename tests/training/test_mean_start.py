"""Tables of the last outcomes: as policies, as baselines, and as the start of a race."""

import math

import pytest
import torch

import dbctrl
from dbctrl import InputError, load_task, make_policy
from dbctrl.deploy.c.export import export_c
from dbctrl.evaluation.baselines import Baselines
from dbctrl.training import plan
from dbctrl.training.settings import EvaluationSettings
from dbctrl.training.train import Training
from support import memories
from support.boards import Compiled, OnnxController, amplitudes_in_the_loop, needs_gcc

TWO_READINGS = {
    "subsystems": [3],
    "T1": 4,
    "gates": {"kick": {"generator": "u*x + v*p"}},
    "measurements": {
        "first": {"kraus": ["cos(N)", "sin(N)"], "confusion": [[0.6, 0.2, 0.2], [0.1, 0.6, 0.3]]},
        "second": {"kraus": ["cos(N + 1)", "sin(N + 1)"]},
    },
    "controls": {"u": {"limit": 1}, "v": {"range": [0.5, 2]}},
    "code": ["|0>", "|1>"],
    "score_every": 3,
    "truncations": {},
    "period": 1,
    "delay": 1,
    "duration": 24,
}


@pytest.fixture(scope="module")
def lively():
    task = load_task(TWO_READINGS)
    policy = make_policy(task, "table", depth=2)
    policy.entries.data *= 150
    return task, policy


def test_a_row_is_named_by_the_phase_and_the_last_outcomes(lively):
    policy, samples = lively[1], torch.tensor([[[2.0, 1], [0, 1], [1, 0], [7, math.nan]]])
    amplitudes, memory = policy(samples, policy.initial_state(1))
    assert torch.equal(amplitudes[0], policy.table[[0, 1, 2, 0], [5, 31, 8, 16]])
    first, half = policy(samples[:, :2], policy.initial_state(1))
    assert torch.equal(torch.cat([first, policy(samples[:, 2:], half)[0]], 1), amplitudes)


def test_a_table_is_saved_loaded_and_exported(lively, tmp_path):
    task, policy = lively
    wanted = amplitudes_in_the_loop(task, policy)
    loaded = dbctrl.load_policy(dbctrl.save_policy(tmp_path, policy, task))
    assert loaded.kind == "table" and torch.equal(amplitudes_in_the_loop(task, loaded), wanted)
    step = OnnxController(dbctrl.export_policy(loaded, tmp_path / "table.onnx").path)
    torch.testing.assert_close(amplitudes_in_the_loop(task, step), wanted)


@needs_gcc
@pytest.mark.parametrize(("bits", "tolerance"), [(None, 1e-6), (6, 0.05), (16, 1e-4)])
def test_a_table_in_c_closes_the_loop(lively, bits, tolerance, tmp_path):
    task, policy = lively
    step = Compiled(export_c(policy, tmp_path / "table.c", task, bits=bits).files[0], task)
    samples = torch.stack([torch.arange(60) ** 2 // 7 % 3, torch.arange(60) // 5 % 2], 1)[
        None
    ].float()
    found, wanted = (each(samples, each.initial_state(1))[0] for each in (step, policy))
    assert (found - wanted).abs().max() < tolerance


def test_a_table_starts_as_a_linear_law(lively):
    task = lively[0]
    law, policy = Baselines(task, effort=0.02).tuned("linear"), make_policy(task, "table")
    policy.start_from(law)
    torch.testing.assert_close(*(amplitudes_in_the_loop(task, c) for c in (policy, law.float())))


def test_what_a_table_cannot_do_is_refused():
    with pytest.raises(InputError, match="discrete outcomes alone"):
        make_policy(load_task("qubit_prep"), "table")
    with pytest.raises(InputError, match="more than 4,096 rows"):
        make_policy(load_task("binomial"), "table", depth=13)
    assert "not linear" in Baselines(load_task("purification")).left_out()["table"]


@pytest.mark.slow
def test_the_search_finds_a_recovery_that_is_half_a_turn_away():
    task = load_task("binomial")
    policy = dbctrl.train(task, {"kind": "table", "depth": 1}, budget=0.2, progress=False)
    cost = memories.infidelity(memories.binomial(policy, 1))
    assert cost < 0.177 and policy.history[-1]["validation_final"] == pytest.approx(cost, abs=1e-4)
    assert policy.table[0, :, 0].abs().tolist() == pytest.approx([0, math.pi], abs=0.15)


def test_on_many_levels_only_the_table_is_trained_and_the_job_knows_its_length():
    minutes = {}
    for name, kinds in (("binomial", {"table", "recurrent", "filter"}), ("gkp", {"table"})):
        training = Training(task := load_task(name), None, {}, 0, "kraus", {})
        trials = training.race.trials
        assert {trial.policy.kind for trial in trials} == kinds
        assert [trial.steps for trial in trials if trial.start == "mean"] == [0]
        minutes[name] = plan.job_work(task, trials, EvaluationSettings()) / 60
    assert 2 < minutes["binomial"] < 10 < minutes["gkp"] < 60


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_default_job_keeps_the_binomial_code(seed):
    policy = dbctrl.train(task := load_task("binomial"), seed=seed, progress=False)
    usual, long = (dbctrl.score(task, policy, 8000, duration=k * 2300) for k in (1, 4))
    assert usual.final - 2 * usual.final_error < 0.177
    assert long.summary["lifetime"] > 0.9 * usual.summary["lifetime"]
