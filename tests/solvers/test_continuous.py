import pytest
import torch
import torchsde

import dbctrl
from dbctrl import geometry, pauli
from dbctrl.model.operators import commutator, projector
from dbctrl.reproduce import examples
from dbctrl.reproduce.examples import continuous_loop, infidelity
from dbctrl.solvers.averages import average_states
from dbctrl.solvers.continuous import FeedbackSDE
from support.paper import assert_same, each_dimension, random_case
from support.solvers import mean_and_error
from support.systems import random_hermitian

NOW = torch.tensor(0.4, dtype=torch.float64)


def _random_law(system):
    d = system.dimension
    return dbctrl.LinearLaw(random_hermitian(d), [random_hermitian(d) for _ in system.monitored])


@each_dimension
def test_simultaneous_ordering_is_the_papers_equation(d):
    case = random_case(d, driven=False)
    sde = FeedbackSDE(case.system, dbctrl.state_agnostic(case.system, case.target), "simultaneous")
    y, kicks = sde.initial(case.kets), torch.randn(4, 2, 1, dtype=torch.float64)
    change = sde.f(NOW, y) * case.dt + (sde.g(NOW, y) @ kicks)[..., 0]
    double = geometry.double_bracket_hamiltonian(case.system, sde.record(change), case.dt)
    expected = commutator(commutator(double, case.rho - projector(case.target)), case.rho)
    assert_same(sde.state(change), expected)


@each_dimension
@pytest.mark.parametrize("efficiencies", [(1.0, 1.0), (0.0, 0.6)])
def test_causal_ordering_has_the_averaged_equation_as_its_ito_drift(d, efficiencies):
    case = random_case(d, efficiencies, driven=False)
    law = _random_law(case.system)
    sde = FeedbackSDE(case.system, law, "causal")
    y = sde.initial(case.rho)
    drift = sde.f(NOW, y) + geometry.ito_correction(
        lambda x: sde.g(NOW, x), y, [1.0] * sde.noises, channel_axis=-1
    )
    _, slope = torch.autograd.functional.jvp(
        lambda t: average_states(case.system, case.rho, t, law), 0 * NOW, NOW / NOW
    )
    assert_same(sde.state(drift), slope[:, 0])


@each_dimension
@pytest.mark.parametrize("ordering", ["simultaneous", "causal"])
def test_kets_and_matrices_follow_the_same_equation(d, ordering):
    case = random_case(d)
    law = _random_law(case.system)
    kets, matrices = (FeedbackSDE(case.system, law, ordering, ket) for ket in (True, False))
    y, kicks = kets.initial(case.kets), torch.randn(4, 2, 1, dtype=torch.float64)

    def velocity(sde, y):
        return sde.f(NOW, y) + (sde.g(NOW, y) @ kicks)[..., 0]

    _, ours = torch.autograd.functional.jvp(
        lambda x: projector(kets.state(x)), y, velocity(kets, y)
    )
    assert_same(ours, matrices.state(velocity(matrices, matrices.initial(case.kets))))


@pytest.mark.parametrize("efficiencies", [(0.0, 0.0), (0.6, 0.0), ([0.1, 0.4, 0.7, 1.0], 0.5)])
def test_a_law_of_zeros_leaves_the_monitored_equation(efficiencies):
    case = random_case(3, efficiencies)
    law = dbctrl.LinearLaw(torch.zeros(3, 3), torch.zeros(len(case.system.monitored), 3, 3))
    ours, plain = FeedbackSDE(case.system, law, "causal"), dbctrl.MonitoredSDE(case.system)
    y = plain.initial(case.rho)
    assert_same(ours.f(NOW, y), plain.f(NOW, y))
    assert_same(ours.g(NOW, y), plain.g(NOW, y))


@pytest.mark.parametrize("ordering", ["simultaneous", "causal"])
def test_gradients_pass_directly_and_through_the_adjoint(ordering):
    def loss(rate, solve, **options):
        system = dbctrl.System(pauli("X"), [dbctrl.Channel([[0, 0], [1, 0]], rate, 0.8)])
        sde = FeedbackSDE(system, dbctrl.state_agnostic(system, [0.6, 0.8j]), ordering)
        times = torch.tensor([0, 0.25], dtype=torch.float64)
        brownian = torchsde.BrownianInterval(0, 0.25, (3, 1), torch.float64, entropy=0, dt=1 / 64)
        start = sde.initial([0.8, 0.6], 3)
        ys = solve(sde, start, times, brownian, "reversible_heun", dt=1 / 64, **options)
        return sde.state(ys[-1])[:, 0, 1].imag.sum()

    expected = (loss(1 + 1e-6, torchsde.sdeint) - loss(1 - 1e-6, torchsde.sdeint)) / 2e-6
    rate = torch.nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
    adjoint = loss(rate, torchsde.sdeint_adjoint, adjoint_method="adjoint_reversible_heun")
    assert abs(expected) > 1e-2
    for value in (loss(rate, torchsde.sdeint), adjoint):
        assert_same(torch.autograd.grad(value, rate)[0], expected, 1e-8)


def test_reversible_heun_holds_for_a_short_run_and_is_reported_after_a_long_one():
    sde = dbctrl.MonitoredSDE(dbctrl.System(pauli("X"), [dbctrl.Channel(pauli("Z"), 1, 0.7)]))
    times, start = torch.tensor([0, 0.125, 2], dtype=torch.float64), sde.initial([0, 1], 16)
    brownian = torchsde.BrownianInterval(0, 2, (16, 1), torch.float64, entropy=0, dt=1 / 64)
    stable, reversible = (
        torchsde.sdeint(sde, start, times, brownian, method, dt=1 / 64)
        for method in ("heun", "reversible_heun")
    )
    assert_same(sde.state(reversible[1]), sde.state(stable)[1], 1 / 64)
    with pytest.warns(dbctrl.DbctrlWarning, match="diverged.*reversible_heun"):
        sde.state(reversible)


def _paper_loop(example, trajectories):
    law = dbctrl.state_agnostic(example.system, example.target)
    _, kets = continuous_loop(example, law, "simultaneous", trajectories, seed=0, saves=4)
    return infidelity(kets, example.target)


def test_the_papers_qubit_converges_at_the_predicted_rate():
    errors = _paper_loop(examples.qubit(), 400)
    rate, error = mean_and_error((errors[:, 1] / errors[:, 3]).log() / 4)
    assert abs(rate - 4.62) < 4 * error
    # log infidelity spreads by about 6.5 at the end, so its median is known to about 0.4.
    assert abs((errors[:, -1].median() / 3e-16).log()) < 4 * 0.4
    assert errors[:, -1].mean() < 1e-6


def test_a_state_orthogonal_to_the_target_is_not_stuck():
    system, target, _ = examples.qubit()
    opposite = pauli("Y") @ target.conj()
    errors = _paper_loop(examples.Example(system, target, opposite), 200)
    assert errors[:, 0].min() > 1 - 1e-12 and 1e-8 < errors[:, 2].median() < 1e-6


def test_feedback_on_a_hermitian_channel_has_a_second_attractor():
    system = dbctrl.System(0 * pauli("Z"), [dbctrl.Channel(pauli("Z"))])
    target, mirror = (examples.bloch_ket(theta, 0) for theta in (0.6, torch.pi - 0.6))
    for potential in geometry.steering_potentials(system, mirror, target):
        assert potential.slope(mirror) < 1e-14
    example = examples.Example(system, target, examples.bloch_ket(torch.pi / 2, 0))
    law = dbctrl.state_agnostic(system, target)
    _, kets = continuous_loop(example, law, "simultaneous", 400, 0, duration=6, saves=1)
    for end in (target, mirror):
        share, error = mean_and_error((infidelity(kets[:, -1], end) < 1e-2).double())
        assert abs(share - 0.5) < 4 * error


def test_the_papers_two_qubits_converge():
    errors = _paper_loop(examples.two_qubits(), 200)
    assert float(errors[0, 0]) == pytest.approx(0.08)
    assert errors[:, -1].median() < 1e-8 and errors[:, -1].mean() < 1e-5


def test_causal_trajectories_average_to_the_exact_equation():
    system, target, start = example = examples.qubit()
    law = dbctrl.state_agnostic(system, target)
    times, kets = continuous_loop(example, law, "causal", 1000, 0, 1.5, 0.005, saves=3)
    mean, error = mean_and_error(infidelity(kets, target)[:, 1:])
    exact = 1 - (average_states(system, start, times[1:], law) @ target @ target.conj()).real
    assert ((mean - exact).abs() < 4 * error).all()


@pytest.mark.parametrize(
    ("law", "ordering", "message"),
    [
        (dbctrl.LinearLaw(pauli("X"), [pauli("X")] * 2), "later", "ordering='later'"),
        (dbctrl.LinearLaw(pauli("X"), [pauli("X")]), "causal", r"\[2, 2, 2\]"),
        (pauli("X"), "causal", "LinearLaw"),
    ],
)
def test_bad_input_is_named(law, ordering, message):
    with pytest.raises(dbctrl.InputError, match=message):
        FeedbackSDE(examples.qubit().system, law, ordering)
