"""Gates, measurements and waits that keep their structure, against dense matrices and QuTiP."""

import numpy as np
import pytest
import qutip
import torch

import dbctrl
from dbctrl import Channel, Control, Gate, Measurement, System, Wait, tensor
from dbctrl.model.structure import Layout
from dbctrl.solvers.base import Model
from dbctrl.solvers.operations import GateUnitary
from dbctrl.solvers.spec import RunSpec
from support.solvers import X, Y, Z

A, ONE, TWO = dbctrl.annihilation(14), torch.eye(14) + 0j, torch.eye(2) + 0j
N, MINUS, CONTROLS = A.mH @ A, dbctrl.annihilation(2), [Control("u"), Control("v")]


def quadratures(operator):
    return [operator + operator.mH, 1j * (operator.mH - operator)]


GATES = {  # the generators, the shape of their layout, and whether one basis serves them
    "diagonal": ([tensor(N, Z), tensor(ONE, Z)], (1, 1, 28), False),
    "ancilla": ([tensor(ONE, X), tensor(ONE, Y)], (14, 2, 1), False),
    "ancilla first": ([tensor(X, ONE), tensor(Z, N)], (1, 2, 14), False),
    "displacement": (quadratures(tensor(TWO, A, TWO)), (2, 14, 2), True),
    "conditional": (quadratures(tensor(A, Z) * (0.6 + 0.8j)), (1, 14, 2), True),
    "conditional first": (quadratures(tensor(MINUS.mH @ MINUS, A)), (2, 14, 1), True),
    "squeeze": (quadratures(tensor(A @ A, TWO) / 3), (1, 7, 4), True),
    "commuting": ([tensor(quadratures(A)[1], o) for o in (X, TWO)], (1, 28, 1), True),
    "exchange": (quadratures(tensor(A, MINUS.mH)), (15, 2, 1), False),
    "anything": ([tensor(A + A.mH, TWO), tensor(N, Z)], (1, 14, 2), False),
}


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("name", GATES)
def test_a_gate_and_its_gradient_are_those_of_the_exponential(name, mixed):
    generators, shape, has_basis = GATES[name]
    gate, d = Gate([*zip(generators, CONTROLS, strict=True)]), len(generators[0])
    system, random = (
        System(0 * generators[0], [], CONTROLS, [gate]),
        torch.Generator().manual_seed(0),
    )
    unitary = GateUnitary(gate, Model.of(RunSpec(system=system, period=1.0)))
    assert (unitary.layout.shape, unitary.spectrum is not None) == (shape, has_basis)
    angles = torch.tensor([[0.4, -0.7], [0, 0], [0, 0.3], [-1e-11, 0]], dtype=torch.float64)
    states, probe = torch.randn(2, 4, *[d] * (1 + mixed), dtype=torch.cdouble, generator=random)

    def dense(angles, states):
        u = torch.linalg.matrix_exp(torch.tensordot(-1j * angles, torch.stack(generators), 1))
        return u @ states @ u.mH if mixed else (u @ states[..., None])[..., 0]

    ours, theirs = (
        torch.autograd.functional.vjp(f, (angles, states), probe) for f in (unitary.apply, dense)
    )
    torch.testing.assert_close(ours, theirs)


def test_an_operator_that_needs_a_gradient_has_no_structure():
    assert Layout.of(tensor(ONE, Z)[None].requires_grad_()).shape == (1, 28, 1)


@pytest.mark.parametrize("reference", [1, 2])
@pytest.mark.parametrize("kets", [False, True])
def test_a_dispersive_parity_check_with_a_lossy_ancilla(kets, reference):
    def whole(*factors):
        return tensor(torch.eye(reference), *factors)

    hamiltonian = whole(N, Z) * np.pi / 2 + whole(N @ N, TWO) * 0.05
    jumps = [whole(A, TWO) * 0.4, whole(A.mH, TWO) * 0.1, whole(ONE, MINUS), whole(ONE, Z) * 0.3]
    reset = [whole(ONE, MINUS @ MINUS.mH @ (X + Z)), whole(ONE, MINUS @ (X + Z))]
    reset = [operator / 2**0.5 for operator in reset]
    channels = [Channel(c, 1, 0) for c in jumps]
    system = System(hamiltonian, channels, [], [Wait(1.0), Measurement(reset, [[1], [1]])])
    coherent = torch.from_numpy(qutip.coherent(14, 1.5).full()[:, 0])
    start = tensor([1, 1j][:reference], coherent, [1, 1])
    start, watched = start / start.norm(), [whole(o, TWO) for o in (N, *quadratures(A @ A))]
    run = dbctrl.simulate(system, start, 1, 1, 4000 if kets else 1, 0, watched, kets=kets)
    given = [qutip.Qobj(o.numpy()).to("csr") for o in (hamiltonian, start, *jumps)]
    options = {"atol": 1e-11, "rtol": 1e-10, "nsteps": 10**5}
    end = qutip.mesolve(*given[:2], [0, 1], given[2:], options=options).states[-1].full()
    end = sum(m @ torch.from_numpy(end) @ m.mH for m in reset)
    exact, means = torch.stack([(o @ end).trace().real for o in watched]), run.expect[:, -1]
    assert run.substeps == 1
    assert ((means.mean(0) - exact).abs() < (4 * means.std(0) / 4000**0.5 if kets else 1e-7)).all()
    if not kets:
        torch.testing.assert_close(run.final_state[0], end, atol=1e-8, rtol=0)


def test_the_gradient_through_a_wait_in_closed_form():
    cycle = [Gate([(tensor(A + A.mH, X), CONTROLS[0])]), Wait(0.5)]
    system = System(tensor(N, Z), [Channel(tensor(A, TWO), 0.5, 0)], CONTROLS[:1], cycle)

    def end(amplitudes):
        watched = [tensor(A + A.mH, Y)]
        return dbctrl.simulate(
            system, torch.eye(28)[0], 1, 0.5, 1, 0, watched, amplitudes=amplitudes
        )

    amplitudes = torch.tensor([[0.4], [0.3]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda u: end(u).expect[0, -1], [amplitudes])
