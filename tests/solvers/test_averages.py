import math

import pytest
import qutip
import torch

import dbctrl
from dbctrl import pauli
from dbctrl.reproduce import examples
from dbctrl.solvers.averages import average_states, stationary_state
from support.paper import assert_same, random_case
from support.systems import random_hermitian


def _missed(example, law):
    rho = stationary_state(example.system, law)
    return 1 - float((rho @ example.target @ example.target.conj()).real)


@pytest.mark.parametrize(
    ("example", "causal", "expected"),
    [
        (examples.two_qubits, False, [1.8009e-3, 2.0623e-3, 3.3620e-3]),
        (examples.two_qubits, True, [0, 4.5026e-4, 2.4761e-3]),
        (examples.qubit, False, [1.5041e-2, 2.5519e-2, 7.7422e-2]),
        (examples.qubit, True, [0, 1.0838e-2, 6.5120e-2]),
    ],
)
def test_stationary_infidelities_of_the_two_laws(example, causal, expected):
    cases = [example(efficiency) for efficiency in (1.0, 0.95, 0.7)]
    ours = [_missed(case, dbctrl.state_agnostic(*case[:2], causal=causal)) for case in cases]
    assert ours == pytest.approx(expected, rel=5e-5, abs=1e-14)


def test_stationary_infidelities_with_no_control():
    assert _missed(examples.two_qubits(), None) == pytest.approx(6.699e-2, abs=5e-6)
    assert _missed(examples.qubit(), None) == pytest.approx(0.2879, abs=5e-5)


@pytest.mark.parametrize("efficiency", [0.3, 0.7, 1.0])
def test_wang_and_wisemans_best_fidelity_is_a_maximum_in_any_units(efficiency):
    system = dbctrl.System(0 * pauli("Z"), [dbctrl.Channel([[0, 0], [1, 0]], 1e9, efficiency)])
    gain = torch.tensor(-(efficiency**-0.5), dtype=torch.float64, requires_grad=True)
    law = dbctrl.LinearLaw(0 * pauli("Z"), [gain * pauli("Y")])
    fidelity = stationary_state(system, law)[0, 0].real
    assert float(fidelity.detach()) == pytest.approx(1 / (2 - efficiency))
    assert abs(torch.autograd.grad(fidelity, gain)[0]) < 1e-12


@pytest.mark.parametrize(("d", "driven"), [(3, False), (3, True), (13, False)])
def test_average_is_qutips_master_equation_with_the_feedback_jumps(d, driven):
    case = random_case(d, (0.0, 0.6), driven)
    system, law = case.system, dbctrl.LinearLaw(random_hermitian(d), [random_hermitian(d)])
    operators = [*system.operators, law.gains[0], system.hamiltonian + law.hamiltonian]
    unseen, c, f, h = (qutip.Qobj(operator.numpy()) for operator in operators)
    root, rate = math.sqrt(0.6), 1.3
    hamiltonian = [h + rate * root * (c.dag() * f + f * c) / 2]
    hamiltonian += [[qutip.Qobj(drive.numpy()), lambda t: math.cos(t)] for drive in system.drives]
    jumps = [0.7**0.5 * unseen, rate**0.5 * (root * c - 1j * f), (rate * 0.4) ** 0.5 * c]
    start, options = qutip.Qobj(case.rho[0].numpy()), {"atol": 1e-11, "rtol": 1e-10}
    states = qutip.mesolve(hamiltonian, start, [0, 0.2, 0.7], jumps, options=options).states
    expected = torch.stack([torch.tensor(state.full()) for state in states])
    assert_same(average_states(system, case.kets, [0, 0.2, 0.7], law)[0], expected, 1e-7)


def test_average_ends_in_the_stationary_state():
    system, target, start = examples.two_qubits(0.7)
    law = dbctrl.state_agnostic(system, target)
    assert_same(average_states(system, start, [60.0], law)[0], stationary_state(system, law))


def test_gradients_match_finite_differences():
    def states(x):
        system = dbctrl.System(x[0] * pauli("X"), [dbctrl.Channel([[0, 0], [1, 0]], x[1], x[2])])
        law = dbctrl.state_agnostic(system, [0.6, 0.8], causal=True)
        return average_states(system, [1, 0], [0.5], law), stationary_state(system, law)

    x = torch.tensor([0.3, 1.2, 0.7], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(states, x, fast_mode=True)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (dbctrl.System(pauli("Z"), [dbctrl.Channel(pauli("Z"))]), "several stationary"),
        (dbctrl.System(0 * pauli("Z")), "several stationary"),
        (dbctrl.System([(pauli("Z"), math.cos)]), "depends on time"),
        (dbctrl.System(torch.eye(65)), "dimension 65"),
    ],
)
def test_stationary_state_says_when_there_is_none(system, message):
    with pytest.raises(dbctrl.InputError, match=message):
        stationary_state(system)


def test_counting_leaves_the_average_as_it_is():
    a = dbctrl.annihilation(2)
    channels = [dbctrl.Channel(a, 3, 0.5, counting=True, dark_rate=1), dbctrl.Channel(a.T, 1, 0)]
    system = dbctrl.System(0 * a, channels)
    assert float(stationary_state(system)[1, 1].real) == pytest.approx(0.25)
    excited = average_states(system, [1, 0], [0.5])[0, 1, 1].real
    assert float(excited) == pytest.approx(0.25 * (1 - math.exp(-2)))
