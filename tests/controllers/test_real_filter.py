import warnings

import pytest
import torch

from dbctrl.controllers.copies import traceable
from support.filters import EVERY_TASK, any_policy


@pytest.mark.parametrize("name", EVERY_TASK)
def test_the_real_filter_follows_the_complex_one(name):
    task, policy = EVERY_TASK[name](), any_policy(name)
    with torch.no_grad():
        records = task.rollout(
            policy, trajectories=3, seed=0, substeps=1, dtype=torch.complex128
        ).records
    with warnings.catch_warnings(record=True, action="always") as caught:
        twins = (policy, traceable(policy, torch.float64, records.shape[2]))
    assert len(caught) == task.system.time_dependent
    records = torch.nn.functional.pad(records, (0, 0, task.delay_periods + 1, 0))
    wanted, found = (twin(records, twin.initial_state(3)) for twin in twins)
    assert wanted[0].std() > 0.1
    torch.testing.assert_close(found, wanted, rtol=1e-5, atol=1e-5)
