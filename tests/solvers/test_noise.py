import pytest
import scipy.stats
import torch

from dbctrl.controllers.recurrent import RecurrentPolicy
from dbctrl.solvers.noise import Noise, derive_seed
from support.solvers import assert_mean
from support.systems import bell_task


def test_the_numbers_are_normal_far_into_the_tails():
    values = Noise(0, 1000).draw(0, 1000, 2).flatten().double()
    assert scipy.stats.kstest(values, "norm").pvalue > 1e-3
    for power, moment in ((1, 0.0), (2, 1.0), (3, 0.0), (4, 3.0), (6, 15.0)):
        assert_mean(values**power, moment)
    assert_mean((values.abs() > 4).double(), 2 * scipy.stats.norm.sf(4))


@pytest.mark.parametrize("power", [1, 2])
def test_neighbours_in_trajectory_step_channel_and_seed_are_independent(power):
    values, others = (Noise(seed, 500).draw(0, 400, 4).double() ** power for seed in (0, 1))
    for neighbours in (*(values.roll(1, axis) for axis in range(3)), others):
        assert_mean(((values - (power - 1)) * (neighbours - (power - 1))).flatten(), 0.0)


def test_a_number_depends_on_its_place_and_not_on_the_batch():
    whole = Noise(3, 50).draw(0, 21, 3)
    assert torch.equal(Noise(3, 7, first_trajectory=31).draw(5, 9, 3), whole[31:38, 5:14])


def test_each_purpose_has_a_seed_of_its_own():
    labels = [("train", 0), ("train", 1), ("validation",), ("test",), ("tuning",)]
    assert len({derive_seed(seed, *label) for seed in range(20) for label in labels}) == 100


def test_the_thread_count_changes_no_trajectory_and_no_gradient():
    torch.manual_seed(0)
    task, before, results = bell_task(duration=0.3), torch.get_num_threads(), []
    policy = RecurrentPolicy(task)
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            run = task.rollout(policy, trajectories=70, seed=0)
            gradients = torch.autograd.grad(task.costs(run).sum(), list(policy.parameters()))
            results.append([run.records, run.expect, *gradients])
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *results))
