import pytest
import torch

import dbctrl
from dbctrl.controllers.recurrent import RecurrentPolicy
from dbctrl.solvers import memory
from support.systems import bell_task


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 2e-4)])
@pytest.mark.parametrize(("batch", "periods", "hidden"), [(1, 1, 3), (37, 6, 10)])
def test_kernel_matches_the_plain_network(dtype, tolerance, batch, periods, hidden):
    torch.manual_seed(0)
    policy = RecurrentPolicy(bell_task(limit=3.0), hidden=hidden).to(dtype)
    torch.nn.init.normal_(policy.head.weight, std=0.5)
    samples = (0.2 * torch.randn(batch, periods, 2, dtype=dtype)).requires_grad_()
    start = torch.randn(batch, hidden, dtype=dtype, requires_grad=True)
    results = []
    for policy.fused in (True, False):
        amplitudes, after = policy(samples, start)
        loss = amplitudes.sin().sum() + after.square().sum()
        gradients = torch.autograd.grad(loss, [samples, start, *policy.parameters()])
        results.append([amplitudes, after, *gradients])
    assert 0 < (amplitudes.abs() == 3).sum() < amplitudes.numel()
    for fused, plain in zip(*results, strict=True):
        assert (fused - plain).abs().max() <= tolerance * plain.abs().max()


def test_kernel_agrees_with_torchs_own_gru():
    torch.manual_seed(1)
    policy = RecurrentPolicy(bell_task(), hidden=8)
    samples, start = 0.2 * torch.randn(5, 1, 2), torch.randn(5, 8)
    expected = policy.cell(samples[:, 0] / policy.sample_scale, start)
    torch.testing.assert_close(policy(samples, start)[1], expected)


@pytest.mark.parametrize(("delay", "substeps", "batch"), [(0.0, 1, 16), (0.03, 2, 21), (0.5, 1, 3)])
def test_the_closed_loop_matches_the_plain_network_and_step(delay, substeps, batch, monkeypatch):
    torch.manual_seed(2)
    monkeypatch.setattr(memory, "_NOISE_BUDGET", 15 * 9 * batch)  # several segments
    task = bell_task(duration=0.22, delay=delay, limit=6.0, power_cost=1e-3)
    policy = RecurrentPolicy(bell_task(limit=8.0), hidden=7).double()
    torch.nn.init.normal_(policy.head.weight, std=0.5)
    results = []
    for policy.fused, solver in ((True, "kraus"), (False, "plain")):
        run = task.rollout(
            policy,
            trajectories=batch,
            seed=0,
            substeps=substeps,
            dtype=torch.complex128,
            solver=solver,
        )
        loss = task.costs(run).sum() + run.records.sin().sum() + run.final_state.imag[:, 0, 1].sum()
        gradients = torch.autograd.grad(loss, list(policy.parameters()))
        results.append([run.expect, run.records, run.amplitudes, run.final_state, *gradients])
    for fused, plain in zip(*results, strict=True):
        assert (fused - plain).abs().max() <= 1e-8 * plain.abs().max()


@pytest.mark.parametrize("delay", [0.0, 0.03])
def test_a_linear_law_in_the_closed_loop_matches_the_plain_step(delay):
    task, results = bell_task(duration=0.22, delay=delay, limit=5.0), []
    law = dbctrl.state_agnostic(task.system, task.target).sampled(task)
    numbers = [law.bias.requires_grad_(), law.gains.requires_grad_()]
    for solver in ("kraus", "plain"):
        run = task.rollout(law, trajectories=11, seed=0, dtype=torch.complex128, solver=solver)
        gradients = torch.autograd.grad(task.costs(run).sum(), numbers)
        results.append([run.expect, run.amplitudes, *gradients])
    assert (run.amplitudes.abs() == 5).any()
    for fused, plain in zip(*results, strict=True):
        assert (fused - plain).abs().max() <= 1e-8 * plain.abs().max()
