"""The linear controller with a memory: its law, its kernel, its tuning and what starts as it."""

import numpy as np
import pytest
import torch
from scipy import signal

import dbctrl
from dbctrl.controllers.linear_filter import LinearFilter
from dbctrl.controllers.recurrent import RecurrentPolicy
from dbctrl.evaluation.baselines import Baselines
from dbctrl.tasks.spec import build_task
from support.boards import every_kind_task, lively
from support.small_tasks import decay_task
from support.solvers import assert_close

PARTICLE = {
    "format": 2,
    "subsystems": [20],
    "hamiltonian": "N",
    "channels": [
        {"operator": "x", "rate": 0.36, "efficiency": 0.3},
        {"operator": "x", "rate": 0.04, "efficiency": 0},
    ],
    "controls": {"force": {"operator": "-x", "limit": 5}},
    "start": "thermal(2)",
    "observable": "N",
    "power_cost": 0.05,
    "period": 0.2,
    "delay": 0.2,
    "duration": 30,
}


def ringing(task, std=0.1):
    box = lively("linear_filter", task, std)
    box.frequencies[1] = 0.4
    torch.nn.init.normal_(box.setpoints)
    return box.double()


@torch.no_grad()
def test_a_mode_is_a_resonator_with_one_complex_pole():
    box = LinearFilter(decay_task(limit=None), modes=1).double()
    box.frequencies[0], box.log_rates[0], box.couplings[:] = 0.3, np.log(0.1), 1
    box.head.weight[:], box.head.bias[:] = torch.eye(2, 3), 0
    x = torch.randn(1, 50, 1, dtype=torch.float64)
    gain, pole = (1 + 1j) * (1 - np.exp(-0.2)) ** 0.5, np.exp(-0.1 + 0.3j)
    wanted = torch.view_as_real(torch.tensor(signal.lfilter([gain], [1, -pole], x.flatten())))
    found = box(x * box.sample_scale, box.initial_state(1))[0][0] / box.steady_scale
    assert_close(found, wanted, 1e-7)


@pytest.mark.parametrize("task", [decay_task, lambda: every_kind_task(goal="hold")])
def test_the_kernel_gives_the_plain_amplitudes_and_gradients(task):
    task, results = task(), []
    box = ringing(task, 0.5)
    for box.fused in (True, False):
        box.zero_grad()
        run = task.rollout(box, trajectories=3, seed=0, substeps=1, dtype=torch.complex128)
        task.costs(run).mean().backward()
        assert (run.path == "compiled loop") == box.fused
        results.append([run.amplitudes.detach(), *(w.grad.clone() for w in box.parameters())])
    assert all(part.abs().max() > 0 for part in results[0])
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("task", [decay_task, every_kind_task])
@torch.no_grad()
def test_a_larger_filter_starts_as_it_exactly_and_a_recurrent_policy_nearly(task):
    task = task()
    box = ringing(task)
    samples = task.rollout(None, trajectories=8, seed=0, substeps=1).records.double()
    wanted = box(samples, box.initial_state(8))[0]
    for policy, tolerance in ((LinearFilter(task, 3), 1e-7), (RecurrentPolicy(task, 6), 0.05)):
        policy.double().start_from(box)
        found = policy(samples, policy.initial_state(8))[0]
        assert (found - wanted).norm() < tolerance * (wanted - wanted.mean((0, 1))).norm()


def test_it_starts_a_training_unless_the_policy_has_no_room_for_it():
    options = {"steps": 1, "validation_trajectories": 16, "progress": False}
    task = decay_task(duration=0.1)
    policy = dbctrl.train(task, "recurrent", start="linear_filter", **options)
    assert policy.provenance["start"] == "linear_filter"
    with pytest.raises(dbctrl.InputError, match="remembers 8 numbers, and the policy only 3"):
        dbctrl.train(task, {"kind": "recurrent", "hidden": 3}, start="linear_filter", **options)


@pytest.mark.slow
def test_it_cools_a_particle_as_well_as_lqg():
    task = build_task(PARTICLE)
    found = dbctrl.score(task, Baselines(task).tuned("linear_filter"), 2000)
    assert found.hold - 2 * found.hold_error < 1.02 * 0.789
