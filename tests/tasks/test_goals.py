"""What stops and memories are judged by, their rivals, and that training learns to stop."""

import math

import pytest
import torch

import dbctrl
from dbctrl import load_task
from dbctrl.evaluation.baselines import Baselines
from dbctrl.reports.outputs import write_outputs
from dbctrl.reports.pages import runs_page
from dbctrl.tasks.objective import Objective
from dbctrl.training.evaluator import Evaluator
from dbctrl.training.settings import TrainingSettings

CAVITY = {"subsystems": [3], "code": ["|0>", "|1>"], "T1": 2, "break_even": 1.5}
CAVITY |= {"controls": ["N"], "limit": 1, "period": 0.25, "duration": 2}
COIN = {  # each reading is right 4 times in 5
    "measurements": {
        "read": {"kraus": ["|0><0|", "|1><1|"], "confusion": [[0.8, 0.2], [0.2, 0.8]]}
    },
    "controls": {"done": {"range": [0, 1]}},
    "order": [{"stop": "done"}, {"wait": 1}, "read"],
    "start": "mixed",
    "cost": "1 - max(expect(|0><0|), expect(|1><1|))",
    "goal": "final",
    "time_cost": 0.01,
    "period": 1,
    "duration": 24,
}


def least_cost(lead=0, left=24, known={}):  # noqa: B006
    """Of `COIN`, by dynamic programming over the lead of one outcome."""
    doubt = 1 / (1 + 4**lead)
    if left and (lead, left) not in known:
        again = 0.8 - 0.6 * doubt
        ahead = again * least_cost(lead + 1, left - 1) + (1 - again) * least_cost(
            abs(lead - 1), left - 1
        )
        known[lead, left] = min(doubt, 0.01 + ahead)
    return known.get((lead, left), doubt)


def test_a_cavitys_two_lowest_levels_live_one_and_a_half_times_t1():
    found = dbctrl.score(load_task(CAVITY), None, 2).figures
    names = ("lifetime", "lifetime_X", "lifetime_Y", "lifetime_Z", "gain")
    assert [found[name] for name in names] == pytest.approx([3, 4, 4, 2, 2])
    assert found["fidelity"] == pytest.approx(0.5 + (2 * math.exp(-0.5) + math.exp(-1)) / 6)


def test_a_lifetimes_error_is_its_scatter():
    noisy = {"T1": None, "channels": [{"operator": "a", "rate": 0.5, "counting": True}]}
    found = [
        dbctrl.score(load_task(CAVITY | noisy), None, 400, 4, seed).figures for seed in range(50)
    ]
    lifetimes, errors = (
        torch.tensor([f[k] for f in found]) for k in ("lifetime", "lifetime_error")
    )
    assert float(lifetimes.mean()) == pytest.approx(3, abs=4 * float(errors.mean()) / 50**0.5)
    assert float(lifetimes.std()) == pytest.approx(float(errors.mean()), rel=4 / 100**0.5)


def test_a_memorys_verdict_speaks_of_lifetimes(tmp_path):
    task = load_task(CAVITY, channels=["0.1*N"])
    comparison = dbctrl.evaluate(dbctrl.make_policy(task), task, ["none"], trajectories=16)
    text = comparison.table()
    assert "hold" not in text.lower() and "over break-even" in text and "keeps its lifetime" in text
    assert "lifetimes.png" in write_outputs(tmp_path, comparison)


def test_the_threshold_rule_is_the_optimal_sequential_test(tmp_path):
    task = load_task(COIN)
    rule = Baselines(task).tuned("threshold")
    comparison = dbctrl.evaluate(rule, task, ["none"], trajectories=4000)
    found = comparison.scores["learned"].figures
    assert found["final"] == pytest.approx(least_cost(), abs=4 * found["final_error"])
    assert found["final"] == pytest.approx(found["error"] + 0.01 * found["time"])
    assert sum(found["time_shares"]) == pytest.approx(1) and not any(found["time_shares"][:2])
    assert "times.png" in write_outputs(tmp_path, comparison)


def test_a_policy_learns_to_stop():
    task = load_task(COIN)
    policy, objective = dbctrl.make_policy(task, hidden=8), Objective.of(task)
    adam = torch.optim.Adam(policy.parameters(), 0.02)
    for step in range(200):
        adam.zero_grad()
        objective(objective.curve(policy, trajectories=128, seed=step)).backward()
        adam.step()
    found = dbctrl.score(task, policy, 4000)
    assert found.final < 1.03 * least_cost() + 3 * found.final_error


def test_the_filter_resets_by_the_likeliest_level_and_a_policy_starts_as_it():
    task = load_task("reset")
    rule, policy = Baselines(task, effort=0.5).tuned("filter"), dbctrl.make_policy(task, "filter")
    policy.start_from(rule)
    found, copied = (dbctrl.score(task, each, 2000, 4) for each in (rule, policy))
    assert found.final < 0.0084 + 2 * found.final_error
    assert copied.final == pytest.approx(found.final, rel=2e-3)


def test_spins_are_those_of_qutip():
    qutip = pytest.importorskip("qutip")
    spec = {"format": 3, "subsystems": [6], "hamiltonian": "Jx + 2*Jy", "controls": ["Jy"]}
    spec |= {"start": "spin_coherent(2, -0.7)", "observable": "Jz[1]", "period": 1, "duration": 1}
    task, (x, y, z) = load_task(spec), (torch.tensor(j.full()) for j in qutip.jmat(2.5))
    found = [task.system.hamiltonian, task.system.controls[0], task.observable, task.start]
    start = torch.tensor(qutip.spin_coherent(2.5, 2, -0.7).full())[:, 0]
    torch.testing.assert_close(found, [x + 2 * y, y, z, start])
    pair = load_task(spec, subsystems=2, observable="Jz", start="spin_coherent(pi, 0)")
    assert pair.observable.diagonal().real.tolist() == [1, 0, 0, -1] and abs(pair.start[3]) == 1
    assert load_task(spec, Jx=3, Jy="Z", subsystems=1).system.hamiltonian[0, 0] == 5


@pytest.mark.parametrize("name", ["reset", "ramsey"])
def test_a_dashboard_can_validate_every_baseline_in_single_precision(name):
    task = load_task(name, duration=3 * load_task(name).period)
    evaluator = Evaluator(task, TrainingSettings.of({"validation_trajectories": 16}))
    for rival in Baselines(task, effort=0.02).named():
        assert math.isfinite(evaluator.baseline_scores(rival.controller)["loss"]), rival.name


def test_a_constant_shot_is_found_among_the_fringes_of_a_long_wait():
    changes = {"spread": {"w": {"normal": 1}}, "controls.tau.range": [0.05, 18], "duration": 100}
    task = load_task("ramsey", **changes)
    assert dbctrl.score(task, Baselines(task, effort=0.1).tuned("constant"), 200).final < 0.7


def test_a_memory_that_fades_after_its_duration_validates_worse():
    class Spoiler(dbctrl.Controller):
        memory_size = 1

        def forward(self, samples, memory):
            late = memory + torch.arange(samples.shape[1]) >= 8
            return 0.3 * late[..., None], memory + samples.shape[1]

    evaluator = Evaluator(load_task(CAVITY, T1=20), TrainingSettings.of({"final_weight": 1}))
    idle, spoilt = evaluator.scores(None), evaluator.scores(Spoiler())
    assert spoilt["final"] == pytest.approx(idle["final"]) and spoilt["loss"] > idle["loss"] + 0.2


def test_runs_at_several_prices_of_time_are_drawn_as_error_against_time():
    runs = {}
    for price in (0.003, 0.05):
        task = load_task(COIN, time_cost=price)
        rule = Baselines(task, effort=0.2).tuned("threshold")
        runs[str(price)] = dbctrl.evaluate(rule, task, [], 400).to_dict()
    cheap, dear = (results["controllers"]["learned"] for results in runs.values())
    assert cheap["time"] > dear["time"] and cheap["error"] < dear["error"]
    assert b"<h3>Error against time</h3>" in runs_page(runs, dict.fromkeys(runs, ""))
