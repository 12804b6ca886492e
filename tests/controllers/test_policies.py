import pytest
import torch

import dbctrl
from dbctrl import InputError
from dbctrl.controllers.filter import QuantumFilter
from dbctrl.controllers.policies import POLICIES
from support.solvers import assert_close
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


@pytest.mark.parametrize("delay", [0, 3])
def test_the_filter_finds_the_true_state_and_predicts_its_mean_across_the_delay(delay):
    task, beliefs = bell_task(duration=0.12, delay=0.01 * delay), []
    tracker = QuantumFilter(task)

    class Spy(dbctrl.Controller):
        memory_size = sum(tracker.sizes)

        def forward(self, samples, memory):
            def steer(belief, sample):
                beliefs.append(belief)
                return 20 * sample.repeat(1, 8)[:, :15]

            return tracker.run(samples, memory, steer)

    options = {"controller": Spy(), "delay": task.delay, "save_states": True}
    run = dbctrl.simulate(task.system, task.start, 0.12, 0.01, 2, **options)
    assert_close(beliefs[-1].after, tracker.inside(run.states[:, 11 - delay]), 1e-12)

    unseen = run.states[:, 11 - delay]
    for amplitudes in run.amplitudes[:, 11 - delay : 11].unbind(1):
        turns = torch.tensordot(amplitudes + 0j, task.system.controls, 1)
        systems = [dbctrl.System(turn, task.system.channels) for turn in turns]
        pairs = zip(systems, unseen, strict=True)
        unseen = torch.stack([dbctrl.average_states(*pair, [0, 0.01])[1] for pair in pairs])
    assert_close(beliefs[-1].now, tracker.inside(unseen), 2e-3 * delay + 1e-12)
