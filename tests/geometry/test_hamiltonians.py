import math

import pytest
import torch
import torchsde

import dbctrl
from dbctrl import geometry
from dbctrl.geometry import bracket
from dbctrl.model.operators import commutator, projector
from support.paper import assert_same, each_dimension, general_increment, random_case
from support.systems import random_hermitian, random_matrix


@each_dimension
def test_third_bracket_is_the_first_for_pure_states_only(d):
    case, x = random_case(d), random_matrix(d)
    assert_same(bracket(x, case.kets, 3), commutator(x, case.rho))
    assert_same(bracket(x, case.kets, 4), bracket(x, case.kets, 2))
    mixed = case.rho.mean(0)
    assert (bracket(x, mixed, 3) - bracket(x, mixed)).abs().max() > 1e-2


@each_dimension
def test_theorem_one_is_the_general_equation(d):
    case = random_case(d)
    system, dy, dt, time = case.system, case.dy, case.dt, case.time
    single = geometry.single_bracket_hamiltonian(system, dy, dt, time)
    double = geometry.double_bracket_hamiltonian(system, dy, dt)
    total = geometry.measurement_hamiltonian(system, case.kets, dy, dt, time)
    for generator in (single, double, total):
        assert_same(generator, generator.mH)
    expected = general_increment(case)
    assert_same(-1j * bracket(single, case.rho) + bracket(double, case.rho, 2), expected)
    assert_same(-1j * bracket(total, case.rho), expected)


@each_dimension
def test_retracing_hamiltonian_generates_the_increment(d):
    case = random_case(d)
    increment = general_increment(case)
    hamiltonian = geometry.retracing_hamiltonian(increment, case.kets)
    assert_same(-1j * bracket(hamiltonian, case.rho), increment)


@each_dimension
def test_state_agnostic_feedback_is_the_law_and_fixes_the_target(d):
    case = random_case(d, driven=False)
    system, dy, dt = case.system, case.dy, case.dt
    feedback = geometry.state_agnostic_hamiltonian(system, case.target, dy, dt)
    law = dbctrl.state_agnostic(system, case.target)
    assert_same(feedback, law.hamiltonian * dt + torch.tensordot(dy + 0j, law.gains, 1))
    double = geometry.double_bracket_hamiltonian(system, dy, dt)
    assert_same(
        general_increment(case) - 1j * bracket(feedback, case.rho),
        bracket(commutator(double, case.rho - projector(case.target)), case.rho),
    )


def test_times_may_be_an_array():
    case, times = random_case(3), torch.tensor([0.0, 0.3, 1.0, 2.0], dtype=torch.float64)
    together = geometry.single_bracket_hamiltonian(case.system, case.dy, case.dt, times)
    for ours, dy, time in zip(together, case.dy, times.tolist(), strict=True):
        assert_same(ours, geometry.single_bracket_hamiltonian(case.system, dy, case.dt, time))


@each_dimension
@pytest.mark.parametrize("ket", [False, True])
def test_double_bracket_sde_has_the_general_coefficients(d, ket):
    case = random_case(d)
    ours = geometry.DoubleBracketSDE(case.system, ket)
    general = dbctrl.MonitoredSDE(case.system, ket)
    y, t = ours.initial(case.kets), torch.tensor(case.time, dtype=torch.float64)
    assert_same(y, general.initial(case.kets))
    assert_same(ours.f(t, y), general.f(t, y))
    assert_same(ours.g(t, y), general.g(t, y))


def test_double_bracket_sde_follows_the_replay_of_its_own_record():
    torch.manual_seed(0)
    system = dbctrl.System(random_hermitian(3), [dbctrl.Channel(random_matrix(3))])
    sde, times = geometry.DoubleBracketSDE(system, ket=True), torch.arange(129).double() / 512
    brownian = torchsde.BrownianInterval(0, 0.25, (4, 1), torch.float64, entropy=1, dt=1 / 512)
    ys = torchsde.sdeint(sde, sde.initial([1, 0, 0], 4), times, brownian, "heun", dt=1 / 512)
    records = sde.record(ys).diff(dim=0).transpose(0, 1)
    replayed = dbctrl.replay(system, [1, 0, 0], records, dt=1 / 512)
    assert_same(projector(sde.state(ys[-1])), projector(replayed.final_state), 2 / 512)


def test_double_bracket_sde_without_channels_is_schroedingers_equation():
    sde = geometry.DoubleBracketSDE(dbctrl.System(dbctrl.pauli("X")))
    times = torch.tensor([0, 0.5], dtype=torch.float64)
    ys = torchsde.sdeint(sde, sde.initial([1, 0]), times, method="heun", dt=1 / 64)
    assert float(sde.state(ys)[-1, 0, 1, 1].real) == pytest.approx(math.sin(0.5) ** 2, abs=1e-4)
