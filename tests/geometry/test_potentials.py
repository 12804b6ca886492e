import pytest
import torch

import dbctrl
from dbctrl import geometry
from dbctrl.geometry import bracket, orbit_metric
from dbctrl.model.operators import commutator, expectation, projector
from support.paper import (
    assert_same,
    each_dimension,
    general_increment,
    noise,
    over_channels,
    random_case,
)
from support.solvers import mean_and_error
from support.systems import random_hermitian


def _along(generator, rho, function):
    """The derivative of a function of the state along exp(τX) ρ exp(−τX), by autograd."""
    tau = torch.zeros(len(rho), dtype=torch.float64, requires_grad=True)
    unitary = torch.matrix_exp(tau[:, None, None] * generator)
    return torch.autograd.grad(function(unitary @ rho @ unitary.mH).sum(), tau)[0]


@each_dimension
def test_gradient_matches_autograd_along_the_orbit(d):
    case, operator, generator = random_case(d), random_hermitian(d), 1j * random_hermitian(d)
    potential, gradient = geometry.Potential(operator), geometry.orbit_gradient(operator, case.kets)
    assert_same(
        orbit_metric(gradient, bracket(generator, case.rho), case.kets),
        _along(generator, case.rho, potential),
    )
    assert_same(potential.gradient(case.rho), gradient)
    assert_same(potential.slope(case.rho) ** 2, orbit_metric(gradient, gradient, case.rho))


@each_dimension
def test_metric_is_that_of_the_generators_without_their_idle_parts(d):
    case = random_case(d)
    x, y = (bracket(1j * random_hermitian(d), case.rho, 2) for _ in range(2))
    metric = orbit_metric(bracket(x, case.rho), bracket(y, case.rho), case.rho)
    assert_same(metric, (x.conj() * y).sum((1, 2)).real)
    with pytest.raises(dbctrl.InputError, match="first is not tangent"):
        orbit_metric(case.rho, bracket(y, case.rho), case.rho)


@each_dimension
def test_measurement_is_a_gradient_flow_in_both_forms(d):
    case = random_case(d)
    system, rho, dt = case.system, case.rho, case.dt
    single = geometry.single_bracket_potential(system, rho, case.dy, dt, case.time).gradient(rho)
    double = geometry.double_bracket_potential(system, case.dy, dt).gradient(rho)
    descent = over_channels(case.rates, geometry.variance_potential(system, rho).gradient(rho))
    pushed = over_channels(noise(case), geometry.mean_potential(system).gradient(rho))
    assert_same((single + double) * dt, general_increment(case))
    assert_same((single - descent) * dt + pushed, general_increment(case))


@each_dimension
def test_any_feedback_is_a_gradient_flow(d):
    case, feedback = random_case(d), random_hermitian(d)
    potential = geometry.feedback_potential(
        case.system, case.kets, feedback, case.dy, case.dt, case.time
    )
    expected = general_increment(case) - 1j * commutator(feedback, case.rho)
    assert_same(potential.gradient(case.rho) * case.dt, expected)


@each_dimension
def test_steering_potentials_give_the_state_agnostic_loop(d):
    case = random_case(d)
    system, rho, target = case.system, case.rho, case.target
    feedback = geometry.state_agnostic_hamiltonian(system, target, case.dy, case.dt, case.time)
    first, second = geometry.steering_potentials(system, rho, target)
    assert_same(
        over_channels(case.dy, second.gradient(rho))
        - over_channels(case.rates * case.dt, first.gradient(rho)),
        general_increment(case) - 1j * commutator(feedback, rho),
    )
    for potential in geometry.steering_potentials(system, target, target):
        assert potential.slope(target).max() < 1e-14


@each_dimension
def test_variance_law_is_the_change_of_v_along_the_increment(d):
    case = random_case(d)
    drift, diffusion = geometry.variance_law(case.system, case.kets, case.time)
    ours = drift * case.dt + (noise(case)[..., None] * diffusion).sum(1)
    generator = commutator(general_increment(case), case.rho)
    for channel in range(2):

        def variance(rho, channel=channel):
            return geometry.variance_potential(case.system, rho)(rho)[:, channel]

        assert_same(ours[:, channel], _along(generator, case.rho, variance))


@each_dimension
def test_variance_law_of_a_pure_measurement_is_the_papers(d):
    rho = random_case(d).rho
    system = dbctrl.System(torch.zeros(d, d), [dbctrl.Channel(random_hermitian(d), 0.7)])
    v = geometry.variance_potential(system, rho).gradient(rho)[:, 0]
    k = geometry.mean_potential(system).gradient(rho)[:, 0]
    drift, diffusion = geometry.variance_law(system, rho)
    assert_same(drift[:, 0], -0.7 * orbit_metric(v, v, rho))
    assert_same(diffusion[:, 0, 0], orbit_metric(v, k, rho))


@each_dimension
def test_robertson_bound_holds(d):
    case = random_case(d, (0.5, 1.0))
    for state in (case.kets, case.rho.mean(0)):
        product, bound = geometry.robertson_bound(case.system, state)
        assert (product >= bound).all() and (bound > 0).all()


def test_coherent_states_saturate_the_robertson_bound():
    a = dbctrl.annihilation(30)
    coherent = torch.matrix_exp((1 + 0.5j) * a.mH - (1 - 0.5j) * a)[:, 0]
    sides = geometry.robertson_bound(dbctrl.System(0 * a, [dbctrl.Channel(a)]), coherent)
    assert [float(side) for side in sides] == pytest.approx([1 / 16, 1 / 16])


def test_tracked_variance_collapses_with_borns_probabilities():
    chances = torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64)
    a = torch.tensor([-1.0, 0, 1]).diag()
    system = dbctrl.System(0 * a, [dbctrl.Channel(a)])
    options = {"save_every": 50, "save_states": True, "substeps": 1, "solver": "plain"}
    run = dbctrl.simulate(system, chances.sqrt(), 20.0, 0.1, 2000, **options)
    variance = geometry.variance_potential(system, run.states)(run.states)[..., 0]
    rho = projector(run.states)
    assert_same(variance, expectation(a @ a, rho) - expectation(a, rho) ** 2)
    assert (variance.mean(0).diff() < 0).all() and variance[:, -1].mean() < 1e-4
    shares, errors = mean_and_error(run.final_state.abs().square().round())
    assert ((shares - chances).abs() < 4 * errors).all()
