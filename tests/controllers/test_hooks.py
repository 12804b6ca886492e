"""A hook on any part of a policy runs, on whichever path the policy takes."""

import pytest
import torch
from torch.nn.utils import prune

import dbctrl
from dbctrl.controllers.policies import POLICIES
from dbctrl.controllers.recurrent import RecurrentPolicy
from support.filters import EVERY_TASK, any_policy, greedy
from support.small_tasks import decay_task


def outcome(task, policy, solver="kraus"):
    policy.zero_grad()
    run = task.rollout(policy, trajectories=3, seed=0, solver=solver, dtype=torch.complex128)
    task.costs(run).mean().backward()
    return run.amplitudes.detach(), torch.cat([w.grad.flatten() for w in policy.parameters()])


def untrained(kind, task):
    torch.manual_seed(0)
    policy = POLICIES[kind](task).double()
    if kind == "filter":  # its gate scales a rule
        policy.start_from(greedy(task))
    for weight in policy.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    return policy


HOOKS = {
    "register_forward_pre_hook": lambda _, given: (given[0] / 2, *given[1:]),
    "register_forward_hook": lambda _, given, made: (
        (made[0] / 2, made[1]) if isinstance(made, tuple) else made / 2
    ),
}


@pytest.mark.parametrize("register", HOOKS)
@pytest.mark.parametrize("kind", POLICIES)
def test_a_hook_on_each_part_acts_alike_on_every_path(kind, register):
    task = decay_task(duration=0.16)
    policy = untrained(kind, task)
    unhooked = outcome(task, policy)
    for name, part in policy.named_modules():
        with getattr(part, register)(HOOKS[register]):
            fast, plain = outcome(task, policy), outcome(task, policy, "plain")
        assert (fast[0] - unhooked[0]).abs().max() > 1e-4, name
        torch.testing.assert_close(fast, plain, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["lossy", "phase", "gates", "phase and rate", "resting"])
def test_a_filter_policy_called_layer_by_layer_is_the_same_policy(name):
    task = dbctrl.load_task("half_parity", duration=0.05) if name == "resting" else None
    policy = untrained("filter", task) if task else any_policy(name)
    task = task or EVERY_TASK[name]()
    wanted = outcome(task, policy)
    policy.head.register_forward_hook(lambda *_: None)
    torch.testing.assert_close(outcome(task, policy), wanted, rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", POLICIES)
def test_backward_hooks_global_hooks_and_notes_taken_while_scoring(kind):
    class Notes(list):
        def take(self, *_):
            self.append(1)

    task, notes = decay_task(duration=0.12), Notes()
    policy = untrained(kind, task)
    with policy.head.register_full_backward_hook(notes.take):
        policy(torch.ones(1, 9, 1).double().requires_grad_(), policy.initial_state(1))[
            0
        ].sum().backward()
    with torch.nn.modules.module.register_module_forward_hook(
        lambda module, *_: notes.append(2) if module is policy.head else None
    ):
        outcome(task, policy)
    assert set(notes) == {1, 2}
    notes.clear()
    policy.head.register_forward_hook(notes.take)
    dbctrl.score(task, policy, 2)
    assert notes


@pytest.mark.parametrize("kind", POLICIES)
def test_a_pruned_layer_trains(kind):
    task = decay_task(duration=0.12)
    policy = untrained(kind, task)
    prune.l1_unstructured(policy.head, "weight", 0.5)
    for _ in range(2):
        outcome(task, policy)
        assert not policy.head.weight_orig.grad[policy.head.weight_mask == 0].any()
        assert policy.head.weight_orig.grad.any()


def test_a_method_of_the_users_is_called():
    class Coarse(RecurrentPolicy):
        def encode(self, samples):
            return super().encode(samples).sign()

    task = decay_task(duration=0.16)
    policy = Coarse(task).double()
    torch.testing.assert_close(outcome(task, policy), outcome(task, policy, "plain"))
    policy = untrained("recurrent", task)
    policy.forward = lambda samples, memory: (samples.expand(-1, -1, 2) * 0 + 1, memory)
    assert (task.rollout(policy, trajectories=2, seed=0).amplitudes == 1).all()


@pytest.mark.parametrize("kind", ["recurrent", pytest.param("filter", marks=pytest.mark.slow)])
def test_a_hook_is_exported_or_else_named(kind, tmp_path):
    task = decay_task(duration=0.08, delay=0)
    policy = untrained(kind, task).float()
    policy.head.register_forward_hook(HOOKS["register_forward_hook"])
    dbctrl.export_policy(policy, tmp_path / "step.onnx", task)  # which checks it against the policy
    with pytest.raises(dbctrl.InputError, match="hook"):
        dbctrl.export_c(policy, tmp_path / "step.c", task)
    with pytest.warns(dbctrl.DbctrlWarning, match="hook"):
        dbctrl.save_policy(tmp_path, policy, task)
