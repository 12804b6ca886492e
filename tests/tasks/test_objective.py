import math

import pytest
import torch

from dbctrl.tasks.goals.base import figures_of
from dbctrl.tasks.objective import Objective
from dbctrl.training.evaluator import share
from support.training import quick_task


def test_the_loss_is_the_weighted_log_of_means_above_the_floor():
    task = quick_task(observable="Z + 3")  # its floor is 2
    costs = 2 + torch.tensor([[8.0, 6, 3, 1], [4, 2, 1, 0]], dtype=torch.float64)
    objective = Objective(task, hold_weight=1, mean_weight=0.5, final_weight=2)
    expected = math.log(13 / 6) + 0.5 * math.log(25 / 8) + 2 * math.log(0.5)
    assert float(objective.loss(objective.figures(costs.mean(0), 0.25))) == pytest.approx(expected)


@pytest.mark.parametrize("periods", [1, 6, 7])
def test_validation_uses_the_windows_of_the_final_scores(periods):
    costs = torch.rand(3, periods, generator=torch.Generator().manual_seed(0))
    expected = [figures_of(costs)[name].mean() for name in ("hold", "mean", "final")]
    torch.testing.assert_close(
        Objective(quick_task()).figures(costs.mean(0)), torch.stack(expected)
    )


def test_rounding_below_the_floor_is_no_nan_but_a_nan_stays_one():
    loss = Objective(quick_task()).loss
    assert loss(torch.tensor([-1e-9, 0.0, 0.0])).isfinite()
    assert loss(torch.tensor([math.nan, 1.0, 1.0])).isnan()


@pytest.mark.parametrize("trajectories, ranks", [(7, 2), (64, 3), (4, 4)])
def test_the_processes_run_each_trajectory_once(trajectories, ranks):
    shares = [share(trajectories, rank, ranks) for rank in range(ranks)]
    assert all(shares) and [i for part in shares for i in part] == list(range(trajectories))
