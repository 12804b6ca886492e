"""The split step keeps the trace, and has derivatives where eigenvalues meet."""

import numpy as np
import pytest
import qutip
import torch

import dbctrl
from dbctrl.detection.channels import Channels, have_diagonal_decay
from dbctrl.detection.unmonitored import TwoJumps, passing_decay, steady_decay
from support.solvers import LOWER, X, Z, assert_close, assert_physical, slope

every_form = pytest.mark.parametrize("form", [steady_decay, passing_decay, TwoJumps])


def unmonitored(form, operators, strengths):
    diagonal = have_diagonal_decay(operators)
    return form(Channels(operators, strengths, 0 * strengths.detach(), diagonal))


def random_state(d):
    root = torch.randn(1, d, d, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    return root @ root.mH / root.abs().square().sum()


A = dbctrl.annihilation(6)


every_pair = pytest.mark.parametrize(
    "operators", [torch.stack([A, A.mH]), torch.stack([A + 0.3j * A.mH, A @ A])]
)


@every_form
@every_pair
@pytest.mark.parametrize("strength", [1e-3, 0.2, 50])
def test_the_unmonitored_map_gives_a_state_at_any_step(form, operators, strength):
    strengths = torch.tensor([[strength, strength / 2]], dtype=torch.float64)
    assert_physical(unmonitored(form, operators, strengths)(random_state(6)))


def error_against_qutip(form, operators, step):
    rates, rho = torch.tensor([[1.0, 0.4]], dtype=torch.float64), random_state(6)
    jumps = [qutip.Qobj(c.numpy()) for c in operators * rates.T[..., None].sqrt()]
    exact = (qutip.liouvillian(None, jumps) * step).expm()(qutip.Qobj(rho[0].numpy())).full()
    return np.linalg.norm(unmonitored(form, operators, rates * step)(rho)[0].numpy() - exact)


@every_pair
@pytest.mark.parametrize("form", [steady_decay, passing_decay])
def test_the_unmonitored_map_of_a_small_system_is_exact(form, operators):
    assert error_against_qutip(form, operators, 0.7) < 1e-12


@every_pair
def test_the_unmonitored_map_of_a_large_system_is_of_second_order(operators):
    steps = [4e-4, 2e-4, 1e-4]
    errors = [error_against_qutip(TwoJumps, operators, step) for step in steps]
    assert slope(steps, errors) == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize(("levels", "mixing"), [(70, 0), (10, 0.3)], ids=["sparse", "dense"])
def test_the_kernel_takes_two_jumps_as_its_twin_does(levels, mixing):
    a, results = dbctrl.annihilation(levels), []
    turn = torch.linalg.matrix_exp(mixing * (a - a.mH))
    for solver in ("kraus", "plain"):
        rates = torch.tensor([0.3, 0.1], dtype=torch.float64, requires_grad=True)
        jumps = zip((a, 1j * a.mH), rates, (0.4, 0), strict=True)
        channels = [dbctrl.Channel(turn @ c @ turn.mH, *numbers) for c, *numbers in jumps]
        system, start = dbctrl.System(a + a.mH, channels), torch.eye(levels)[3]
        run = dbctrl.simulate(system, start, 0.04, 0.01, 8, 0, [a.mH @ a], solver=solver)
        results.append([run.final_state, *torch.autograd.grad(run.expect.sum(), rates)])
    for fast, plain in zip(*results, strict=True):
        assert_close(fast, plain, 1e-9)


@every_form
@pytest.mark.parametrize("operator", [X + Z, 0 * X, 2 * LOWER + Z])
def test_two_derivatives_are_right_where_eigenvalues_meet(form, operator):
    def mapped(operator, strengths):
        return unmonitored(form, operator[None], strengths)(random_state(2))

    strengths = torch.tensor([[0.3]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(mapped, (operator.clone().requires_grad_(), strengths))
    assert torch.autograd.gradgradcheck(mapped, (operator.clone().requires_grad_(), strengths))
