import math

import pytest
import torch

import dbctrl
from dbctrl import geometry, pauli
from dbctrl.model.operators import projector
from support.paper import assert_same, each_dimension, random_case


def _retraced(system, start, run, dt, **options):
    propagators = geometry.stochastic_propagator(system, start, run.records, dt, **options)
    identity = torch.eye(system.dimension, dtype=torch.complex128)
    assert_same(propagators.mH @ propagators, identity.expand_as(propagators))
    return (projector(propagators @ start) - projector(run.states)).abs().amax((1, 2, 3))


@each_dimension
def test_propagator_is_unitary_and_retraces_its_trajectory_to_first_order(d):
    case, errors = random_case(d), []
    for dt in (0.02, 0.00125):
        run = dbctrl.simulate(
            case.system, case.target, 0.2, dt, 32, save_states=True, solver="plain"
        )
        errors.append(float(_retraced(case.system, case.target, run, dt).mean()))
    assert errors[1] < 1e-3
    assert math.log(errors[0] / errors[1], 16) > 0.75


def test_propagator_retraces_a_trajectory_under_feedback():
    system = dbctrl.System(pauli("X"), [dbctrl.Channel(pauli("Z"))], dbctrl.pauli_strings(1))
    start, law = dbctrl.tensor([0.6, 0.8]), dbctrl.state_agnostic(system, [0.8, 0.6j])
    run = dbctrl.simulate(
        system, start, 0.1, 0.001, 8, controller=law, save_states=True, solver="plain"
    )
    assert _retraced(system, start, run, 0.001, amplitudes=run.amplitudes).max() < 2e-3
    assert _retraced(system, start, run, 0.001).mean() > 0.05


def test_substeps_converge_on_the_exact_measurement():
    system, start = dbctrl.System(0 * pauli("Z"), [dbctrl.Channel(pauli("Z"))]), [0.6, 0.8]
    exact = dbctrl.tensor([0.6 * math.exp(0.5), 0.8 * math.exp(-0.5)])
    coarse, fine = (
        geometry.stochastic_propagator(system, start, [[0.5]], 0.1, substeps=n)[-1]
        @ dbctrl.tensor(start)
        - exact / exact.norm()
        for n in (4, 16)
    )
    assert float(coarse.norm() / fine.norm()) == pytest.approx(16, rel=0.1)


def _commuting_system(hamiltonian=None):
    operator = pauli("ZI") + 0.5 * pauli("II") + 1j * (pauli("IX") + 0.3 * pauli("ZY"))
    hamiltonian = pauli("ZI") if hamiltonian is None else hamiltonian
    return dbctrl.System(hamiltonian, [dbctrl.Channel(operator, 0.7)])


def test_eigenspace_propagator_solves_the_dynamics_inside_the_eigenspace():
    system, start = _commuting_system(), dbctrl.tensor([0.6, 0.8j, 0, 0])
    run = dbctrl.simulate(system, start, 0.2, 0.001, 4, save_states=True, solver="plain")
    propagators = geometry.eigenspace_propagator(
        system, start, run.records.cumsum(1), run.times[1:]
    )
    assert_same(projector(propagators @ start), projector(run.states[:, 1:]), 5e-3)
    assert (projector(run.states[:, -1]) - projector(start)).abs().max() > 0.1


@pytest.mark.parametrize(
    ("system", "state", "message"),
    [
        (dbctrl.System(pauli("Z"), [dbctrl.Channel([[0, 0], [1, 0]])]), [1, 0], "commute"),
        (_commuting_system(), [0.6, 0, 0.8, 0], "no eigenspace of A"),
        (_commuting_system(pauli("IZ")), [1, 0, 0, 0], "no eigenspace of H"),
    ],
)
def test_eigenspace_propagator_refuses_what_it_does_not_cover(system, state, message):
    with pytest.raises(dbctrl.InputError, match=message):
        geometry.eigenspace_propagator(system, state, [0.1], 0.1)
