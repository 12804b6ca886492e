import pickle

import numpy as np
import pytest
import qutip as qt
import torch

import dbctrl
from dbctrl.errors import InputError
from dbctrl.tasks.costs import Cost
from dbctrl.tasks.language.writing import Writer

RHO = qt.rand_dm([2, 3, 2], seed=1)
N = qt.qeye(2) & qt.num(3) & qt.qeye(2)
COSTS = {
    "1 - purity(rho)": 1 - (RHO * RHO).tr().real,
    "tr(rho^3)": (RHO**3).tr().real,
    "abs(on(3, <0|)*ptrace(rho, 3)*on(3, |1>))": abs(RHO.ptrace(2)[0, 1]),
    "imag(expect(sp1))": RHO.ptrace(0)[1, 0].imag,
    "entropy(ptrace(rho, 3, 2))": qt.entropy_vn(RHO.ptrace([1, 2])),
    "purity(ptrace(rho, 1, 3))": RHO.ptrace([0, 2]).purity(),
    "expect(N2^2) - expect(N2)^2": qt.variance(N, RHO),
    "1 - max(expect(on(2, step(N - k)*step(k - N))) for k in 0..2)": 1 - RHO.ptrace(1).diag().max(),
    "tr((rho - mixed)'*(rho - 1/12))": RHO.purity() - 1 / 12,
}


@pytest.mark.parametrize("text", COSTS)
def test_a_cost_agrees_with_qutip_and_can_be_written_out(text):
    cost, writer = pickle.loads(pickle.dumps(Cost(text, [2, 3, 2]))), Writer()
    written = writer.expression(cost.formula, {})
    states = dbctrl.tensor(RHO).expand(3, 2, -1, -1)
    for each in (cost, Cost(written, [2, 3, 2], **writer.parameters)):
        assert np.allclose(each(states), np.full((3, 2), np.real(COSTS[text])))
    assert cost(states.to(torch.complex64)).dtype == torch.float32


def test_gradients_pass_through_a_cost():
    cost = Cost("1 - 2*abs(<0|ptrace(rho, 1)|1>) + purity(rho) + expect(O)^2", 2, O=qt.num(4))
    root = torch.randn(4, 4, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(lambda a: cost(a @ a.mH), root.requires_grad_())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rho", "it is a 2×2 matrix; give a number"),
        ("tr(Z)", "does not depend on the state"),
        ("expect(sp)", "it is complex"),
        ("t*purity(rho)", "it depends on t"),
        ("1/(0*purity(rho))", "not always finite"),
        ("purity(ptrace(rho, 2))", "there is no subsystem 2"),
        ("purty(rho)", "did you mean purity"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        Cost(text)
