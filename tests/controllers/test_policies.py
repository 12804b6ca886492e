import pytest
import torch

from dbctrl import InputError
from dbctrl.controllers.policies import POLICIES
from support.systems import bell_task

every_kind = pytest.mark.parametrize("kind", POLICIES)


@every_kind
def test_a_policy_gives_the_same_amplitudes_however_its_samples_are_cut_up(kind):
    torch.manual_seed(0)
    policy, samples = POLICIES[kind](bell_task()).double(), torch.randn(3, 17, 2).double() / 6
    whole, _ = policy(samples, policy.initial_state(3))
    memory, pieces = policy.initial_state(3), []
    assert not memory.any()
    for block in samples.split([1, 6, 2, 8], 1):
        amplitudes, memory = policy(block, memory)
        pieces.append(amplitudes)
    assert whole.std(1).min() > 0
    torch.testing.assert_close(torch.cat(pieces, 1), whole, rtol=0, atol=1e-12)


@every_kind
def test_a_policy_clips_its_own_amplitudes(kind):
    torch.manual_seed(0)
    policy = POLICIES[kind](bell_task(limit=0.25))
    torch.nn.init.normal_(policy.head.weight, std=10)
    assert policy(torch.randn(4, 9, 2) / 6, policy.initial_state(4))[0].abs().max() == 0.25


@every_kind
def test_samples_of_the_wrong_shape_are_refused(kind):
    policy = POLICIES[kind](bell_task())
    with pytest.raises(InputError, match=r"\[batch, period, channel\] with 2 channels"):
        policy(torch.zeros(4, 2), policy.initial_state(4))
