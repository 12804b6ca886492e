import pytest
import torch

import dbctrl
from dbctrl.controllers.copies import in_precision, traceable
from dbctrl.controllers.policies import POLICIES
from support.small_tasks import LOWER, X, Y, Z, decay_task

Channel = dbctrl.Channel
CASES = {
    "lossy": ([Z, (X, 0.7)], [Channel(Z, 0.3, 0), Channel(LOWER, 2, 0.6, heterodyne=True)], {}),
    "exact form": (Z + 9 * X @ X, [Channel(X + 3 * X @ X, 2, 0.7)], {"actuator_bandwidth": 30}),
    "no delay or limit": (Z, [Channel(LOWER)], {"delay": 0, "limit": None}),
    "no record": (Z, [Channel(LOWER, efficiency=0)], {}),
    "no channel": (Z, [], {}),
}


@pytest.mark.parametrize(("hamiltonian", "channels", "loop"), CASES.values(), ids=CASES)
def test_the_real_filter_follows_the_complex_one(hamiltonian, channels, loop):
    torch.manual_seed(0)
    task = decay_task(system=dbctrl.System(hamiltonian, channels, controls=[X, Y]), **loop)
    policy, records = POLICIES["filter"](task), len(task.system.monitored)
    torch.nn.init.normal_(policy.direct.weight, std=5)
    samples = 0.2 * torch.randn(3, 8, records, dtype=torch.float64)
    twins = (in_precision(policy), traceable(policy, torch.float64, records))
    wanted, found = (twin(samples, twin.initial_state(3)) for twin in twins)
    assert wanted[0].std() > 0.5
    torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-4)
