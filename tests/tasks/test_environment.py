"""A task as a Gymnasium environment."""

import numpy as np
import pytest
import torch

import dbctrl

pytest.importorskip("gymnasium")
from gymnasium.utils.env_checker import check_env

QUBIT = {"subsystems": [2], "start": "|+>", "target": "|0>", "period": 0.1, "duration": 0.8}
DRIVEN = QUBIT | {"controls": ["Y"], "limit": 3}
PROBE = {"operator": "Z", "efficiency": 0.7}
KINDS = {
    "homodyne": DRIVEN | {"channels": [PROBE], "delay": 0.2, "power_cost": 0.01},
    "heterodyne": DRIVEN | {"channels": [{"operator": "a", "heterodyne": True}], "slew_cost": 1e-4},
    "counter": DRIVEN | {"channels": [{"operator": "a", "rate": 3, "counting": True}]},
    "discrete": DRIVEN | {"measurements": {"read": {"kraus": ["|0><0|", "|1><1|"]}}},
    "spread": DRIVEN
    | {"channels": [PROBE], "w": 1, "hamiltonian": "w*X", "spread": {"w": {"normal": 1}}}
    | {"detector_bandwidth": 8, "actuator_bandwidth": 5},
    "stop": QUBIT
    | {"channels": [PROBE], "controls": {"done": {"range": [-1, 1]}}, "goal": "final"}
    | {"order": [{"wait": 0.04}, {"stop": "done"}], "time_cost": 0.5},
}


class Proportional(dbctrl.Controller):
    def initial_state(self, batch):
        return None

    def forward(self, samples, memory):
        return 4 * samples[..., :1] - 0.5, memory


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric and normalized|render modes)")
@pytest.mark.parametrize("kind", KINDS)
def test_gymnasiums_checker_passes(kind):
    check_env(dbctrl.make_env(dbctrl.load_task(KINDS[kind])))


@pytest.mark.parametrize("kind", KINDS)
def test_a_vector_of_episodes_costs_what_a_rollout_does(kind):
    task, count = dbctrl.load_task(KINDS[kind]), 3000
    env, rewards = dbctrl.make_env(task, count), []
    samples, _ = env.reset(seed=0)
    for period in range(task.periods):
        samples, reward, terminated, truncated, _ = env.step(4 * samples[:, :1] - 0.5)
        assert (terminated | truncated).all() == (period == task.periods - 1)
        rewards.append(reward)
    with torch.no_grad():
        run = task.rollout(Proportional(), trajectories=count, seed=0, substeps="auto")
    ours, theirs = -np.stack(rewards, 1), task.costs(run).numpy()
    error = np.sqrt((ours.var(0) + theirs.var(0)) / count)
    assert (abs(ours.mean(0) - theirs.mean(0)) < 4 * error + 1e-6).all()


def test_a_sample_is_not_seen_before_its_delay():
    env = dbctrl.make_env(dbctrl.load_task(KINDS["homodyne"]))
    seen = [env.reset(seed=0)[0], *(env.step([0.0])[0] for _ in range(3))]
    assert [bool(sample.any()) for sample in seen] == [False, False, False, True]


def test_a_stop_ends_the_episode_and_is_rewarded_once():
    env = dbctrl.make_env(dbctrl.load_task(KINDS["stop"] | {"start": "|0>"}), rewards="last")
    env.reset(seed=0)
    assert env.step([-1.0])[1:3] == (0, False)
    assert env.step([1.0])[1:3] == (pytest.approx(-0.5 * 0.14), True)


def test_a_step_needs_a_reset_and_a_finite_action():
    env = dbctrl.make_env(dbctrl.load_task(KINDS["counter"]))
    with pytest.raises(dbctrl.InputError, match="call reset"):
        env.step([0.0])
    env.reset(seed=0)
    with pytest.raises(dbctrl.InputError, match="a NaN"):
        env.step([np.nan])
