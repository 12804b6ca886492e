import math

import numpy as np
import pytest
import torch

import dbctrl
from dbctrl.evaluation import scores
from dbctrl.solvers.noise import derive_seed
from support.small_tasks import LOWER, OwnNetwork, X, Z, affine, decay_task, good_feedback

FIGURES = ("hold", "mean", "last_third", "final")


def test_free_decay_matches_the_closed_form():
    result = dbctrl.score(decay_task(), None, trajectories=2000)
    exact = 1 - np.exp(-0.02 * np.arange(1, 31))
    wanted = (exact[15:].mean(), exact.mean(), exact[20:].mean(), exact[-1])
    for name, value in zip(FIGURES, wanted, strict=True):
        assert abs(getattr(result, name) - value) < 4 * getattr(result, f"{name}_error")
    assert result.times[[0, -1]].tolist() == pytest.approx([0.02, 0.6])
    assert (result.power, result.clipped) == (0, 0)


def test_chunks_add_up_to_one_rollout(monkeypatch):
    task = decay_task(limit=5, power_cost=0.01)
    controller = good_feedback(task)
    monkeypatch.setattr(scores, "_LARGEST_CHUNK", 16)
    result = dbctrl.score(task, controller, trajectories=50, substeps=2, seed=3)
    seed = derive_seed(3, "test")
    run = task.rollout(
        controller.double(), trajectories=50, seed=seed, substeps=2, dtype=torch.complex128
    )
    costs, amplitudes = task.costs(run).numpy(), run.amplitudes.numpy()
    np.testing.assert_allclose(result.curve, costs.mean(0), rtol=1e-10)
    np.testing.assert_allclose(result.curve_error, costs.std(0, ddof=1) / 50**0.5, atol=1e-12)
    assert result.hold == pytest.approx(costs[:, 15:].mean())
    assert result.hold_error == pytest.approx(costs[:, 15:].mean(1).std(ddof=1) / 50**0.5)
    assert result.last_third == pytest.approx(costs[:, 20:].mean())
    assert result.power == pytest.approx((amplitudes**2).sum(2).mean())
    assert result.clipped == pytest.approx((abs(amplitudes) == 5).mean())
    assert 0.1 < result.clipped < 0.5


def test_chunks_do_not_grow_with_the_ensemble():
    task = decay_task()
    assert scores._chunk_size(task, 100_000, 800) <= 1.1 * scores._chunk_size(task, 10_000, 800)
    assert scores._chunk_size(task, 100_000, 20_000) * 20_000 * 3 * 8 < scores.CHUNK_BYTES


@pytest.mark.parametrize("bandwidth", [None, 5.0])
def test_clipping_is_counted_before_the_actuator(bandwidth):
    task = decay_task(limit=[0.1, 3.0], actuator_bandwidth=bandwidth)
    result = dbctrl.score(task, affine(task, bias=(-7.0, 2.0)), trajectories=2)
    rise = 1 - np.exp(-(bandwidth or np.inf) * 0.02 * np.arange(1, 31))
    assert result.clipped == 0.5
    assert result.power == pytest.approx(4.01 * np.mean(rise**2))


def test_a_users_module_is_scored_in_double_and_left_unchanged():
    task = decay_task()
    network = OwnNetwork(task)
    first, second = (dbctrl.score(task, network, trajectories=4) for _ in range(2))
    assert first.hold == second.hold  # dropout is off
    assert first.power > 0
    assert network.training
    assert {network.mix.dtype, *(p.dtype for p in network.parameters())} == {torch.float32}


def test_one_period_and_no_controls():
    system = dbctrl.System(0 * Z, [dbctrl.Channel(LOWER, efficiency=0)])
    task = decay_task(system=system, duration=0.02, delay=0)
    result = dbctrl.score(task, None, trajectories=2, substeps=4)
    for name in FIGURES:
        assert getattr(result, name) == pytest.approx(1 - math.exp(-0.02), rel=1e-2)


def test_a_filled_top_level_warns(recwarn):
    dbctrl.score(
        decay_task(duration=0.02, start=[0, 1], truncations=[("a", (X @ X + Z) / 2)]), None
    )
    assert not [str(w.message) for w in recwarn if w.category is dbctrl.DbctrlWarning]
    with pytest.warns(dbctrl.DbctrlWarning, match="top level of 'cavity'.*more levels"):
        dbctrl.score(decay_task(truncations=[("cavity", (X @ X - Z) / 2)]), None, trajectories=9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trajectories": 1}, "trajectories=1.*at least 2"),
        ({"substeps": 0}, "substeps=0"),
        ({"seed": -1}, "seed=-1"),
        ({"duration": 0.03}, "use 0.02 or 0.04"),
        ({"task": "decay"}, "task is a str"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(dbctrl.InputError, match=message):
        dbctrl.score(**{"task": decay_task(), "controller": None, **arguments})


def test_the_default_step_does_not_flatter_feedback_on_a_perfect_detector():
    policy = dbctrl.load_policy("fluorescence")  # one substep scores it 8% too low
    found, fine = (dbctrl.score(policy.task, policy, 4000, steps) for steps in ("auto", 32))
    assert abs(found.hold - fine.hold) < 3 * math.hypot(found.hold_error, fine.hold_error)
