"""The exact mean of a table, against sums over all histories and independent simulators."""

import math

import numpy as np
import pytest
import torch

from dbctrl import load_task, make_policy
from dbctrl.tasks.mean import MeanRun
from dbctrl.tasks.objective import Objective
from support import memories

QUBIT = {
    "subsystems": [3],
    "T1": 4,
    "gates": {"kick": {"generator": "u*x + v*N"}, "fixed": {"generator": "0.3*p"}},
    "measurements": {
        "first": {
            "kraus": ["cos(0.6*N)", "sin(0.6*N)"],
            "confusion": [[0.8, 0.1, 0.1], [0, 0.7, 0.3]],
        },
        "second": {"kraus": ["cos(N + u)", "sin(N + u)"]},
    },
    "controls": {"u": {"range": [-1, 1]}, "v": {"limit": 1}},
    "order": ["first", {"wait": 0.5}, "kick", "fixed", "second"],
    "truncations": {},
    "period": 1,
    "duration": 4,
}
AIM = {"start": "|0>", "target": "|1>"}
CODE = {"code": ["|0>", "unit(|1> + i*|2>)"]}
SCHEDULED = {"second": {"kraus": ["cos(N)", "sin(N)"], "periods": [0, 2]}}


@pytest.mark.parametrize(
    ("changes", "depth"),
    [
        (AIM, 1),
        (AIM | {"delay": 1, "power_cost": 0.3, "hamiltonian": "0.4*x + v*p"}, 2),
        (
            AIM
            | {"goal": "final", "power_cost": 0.3, "order": ["kick", "first", "fixed", "second"]},
            1,
        ),
        (AIM | {"measurements": QUBIT["measurements"] | SCHEDULED}, 2),
        (CODE | {"score_every": 2, "power_cost": 0.1}, 2),
        (CODE | {"order": ["kick", {"wait": "0.5 + u/2"}, "first", "second", "fixed"]}, 1),
    ],
)
def test_it_is_the_sum_over_all_histories(changes, depth):
    task = load_task(QUBIT | changes)
    policy = make_policy(task, "table", depth=depth)
    policy.entries.data *= 60
    run, chances = task.histories(policy, substeps=4)
    ours, theirs = MeanRun(task, 4).costs(policy.table[None])[0], chances @ task.costs(run)
    slopes = [torch.autograd.grad(curve.sum(), policy.entries) for curve in (ours, theirs)]
    torch.testing.assert_close((ours, slopes[0]), (theirs, slopes[1]), atol=2e-5, rtol=1e-4)


def test_a_table_is_validated_without_noise():
    task = load_task(QUBIT | AIM | {"duration": 12, "hamiltonian": "x"})
    policy, objective = make_policy(task, "table"), Objective.of(task)
    first, second = (objective.curve(policy, trajectories=2, seed=seed) for seed in (0, 1))
    fine = MeanRun(task, 64).costs(policy.table[None])[0]
    assert torch.equal(first, second) and torch.allclose(first, fine, atol=0.003)


def test_the_textbook_rule_of_the_binomial_code():
    task = load_task("binomial")
    policy = make_policy(task, "table", depth=1)
    policy.fill(torch.tensor([[[0, -0.04], [math.pi, 0]]]))
    whole, short = (
        float(MeanRun(task).costs(policy.table[None].detach(), n)[0, -1]) for n in (100, 24)
    )
    assert whole == pytest.approx(memories.infidelity(memories.binomial(policy, 1)), abs=1e-5)
    assert whole == pytest.approx(0.176, abs=1e-3) and short == pytest.approx(whole, abs=2e-4)


def test_the_standard_gkp_protocol():
    known = memories.gkp(None, 0, levels=56)
    rates = np.log(known[99] / known[199]) / 500
    assert memories.infidelity(known) == pytest.approx(0.311, abs=5e-4)
    assert [*1 / rates, 1 / rates.mean()] == pytest.approx([1276, 642, 1276, 960], rel=2e-3)
    run = MeanRun(load_task("gkp")).trimmed(0.56)
    assert run.model.dimension == 112
    ours = run.costs(torch.zeros(1, 1, 1, 15), 32)[0, -1]
    assert float(ours) == pytest.approx(memories.infidelity(known), abs=1e-3)


def test_kets_of_a_gkp_qubit_follow_the_exact_mean():
    task = load_task("gkp", levels=30, T1=[30, 10], T2=[None, 10], duration=20)
    policy = make_policy(task, "table")
    policy.entries.data *= 10
    exact = MeanRun(task).costs(policy.table[None])[0, -1]
    direction = torch.autograd.grad(exact, policy.entries)[0]

    def sample(seed):
        cost = task.costs(task.rollout(policy, trajectories=200, seed=seed, kets=True))[
            :, -1
        ].mean()
        return [
            cost.item(),
            (torch.autograd.grad(cost, policy.entries)[0] * direction).sum().item(),
        ]

    found, wanted = torch.tensor([sample(seed) for seed in range(8)]), direction.square().sum()
    errors = found.std(0) / 8**0.5
    assert ((found.mean(0) - torch.stack([exact.detach(), wanted])).abs() < 4 * errors).all()
    assert errors[1] < wanted / 10
