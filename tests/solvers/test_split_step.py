"""The split step keeps the trace, and has derivatives where eigenvalues meet."""

import pytest
import torch

import dbctrl
from dbctrl.detection.channels import Channels, have_diagonal_decay
from dbctrl.detection.unmonitored import UnmonitoredMap
from dbctrl.model.states import weighted
from support.solvers import LOWER, X, Z, assert_close, assert_physical


def unmonitored(operators, strengths):
    diagonal = have_diagonal_decay(operators)
    return UnmonitoredMap(Channels(operators, strengths, 0 * strengths.detach(), diagonal))


def random_state(d):
    root = torch.randn(1, d, d, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    return root @ root.mH / root.abs().square().sum()


A = dbctrl.annihilation(6)


@pytest.mark.parametrize(
    "operators", [torch.stack([A, A.mH]), torch.stack([A + 0.3 * A.mH, A @ A])]
)
@pytest.mark.parametrize("strength", [1e-3, 0.2, 50])
def test_the_unmonitored_map_gives_a_state_at_any_step(operators, strength):
    strengths = torch.tensor([[strength, strength / 2]], dtype=torch.float64)
    assert_physical(unmonitored(operators, strengths)(random_state(6)))


def test_the_unmonitored_map_is_the_dissipator_to_first_order():
    c, rho, h = torch.stack([A + 0.3j * A.mH, A @ A]), random_state(6), 1e-7
    rates = torch.tensor([[1.0, 0.4]], dtype=torch.float64)
    lindblad = weighted(rates, c @ rho @ c.mH - (c.mH @ c @ rho + rho @ c.mH @ c) / 2)
    assert_close((unmonitored(c, rates * h)(rho) - rho) / h, lindblad, 1e-5)


@pytest.mark.parametrize("operator", [X + Z, 0 * X, 2 * LOWER + Z])
def test_two_derivatives_are_right_where_eigenvalues_meet(operator):
    def mapped(operator, strengths):
        return unmonitored(operator[None], strengths)(random_state(2))

    strengths = torch.tensor([[0.3]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(mapped, (operator.clone().requires_grad_(), strengths))
    assert torch.autograd.gradgradcheck(mapped, (operator.clone().requires_grad_(), strengths))
