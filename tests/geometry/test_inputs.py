import pytest
import qutip
import torch

import dbctrl
from dbctrl import geometry as g
from dbctrl import pauli
from dbctrl.model.operators import projector
from support.paper import assert_same, random_case

X, Z, DY, DT = pauli("X"), pauli("Z"), [0.1], 0.01
TARGET = dbctrl.tensor([0.8, 0.6j])
PURE_ONLY = {
    "DoubleBracketSDE": lambda s, rho: _drift(g.DoubleBracketSDE(s), rho),
    "eigenspace_propagator": lambda s, rho: g.eigenspace_propagator(s, rho, DY, DT),
    "extremum_condition": lambda s, rho: g.extremum_condition(s, rho, X),
    "feedback_potential": lambda s, rho: g.feedback_potential(s, rho, X, DY, DT).operator,
    "ito_ket_terms": lambda s, rho: g.ito_ket_terms(s, rho).drift,
    "lyapunov_exponent": lambda s, rho: g.lyapunov_exponent(s, rho, 5 * DT, DT, 2)[0],
    "measurement_hamiltonian": lambda s, rho: g.measurement_hamiltonian(s, rho, DY, DT),
    "noise_hamiltonian": g.noise_hamiltonian,
    "single_bracket_potential": lambda s, rho: g.single_bracket_potential(s, rho, DY, DT).operator,
    "stability": lambda s, rho: g.stability(s, rho).worst_case,
    "state_agnostic_hamiltonian": lambda s, rho: g.state_agnostic_hamiltonian(s, rho, DY, DT),
    "steering_potentials": lambda s, rho: g.steering_potentials(s, rho, TARGET)[0].operator,
    "stochastic_propagator": lambda s, rho: g.stochastic_propagator(s, rho, [DY, DY], DT),
    "variance_law": lambda s, rho: g.variance_law(s, rho).drift,
    "variance_potential": lambda s, rho: g.variance_potential(s, rho).operator,
}
WITHOUT_SYSTEM = {
    "Potential": lambda s, rho: g.Potential(X)(rho),
    "ground_state_flow": lambda s, rho: g.ground_state_flow(Z, rho, [1], 1),
    "ground_state_kicks": lambda s, rho: g.ground_state_kicks(Z, rho, 1, DT, 1),
    "orbit_gradient": lambda s, rho: g.orbit_gradient(X, rho),
    "orbit_metric": lambda s, rho: g.orbit_metric(X, X, rho),
    "retracing_hamiltonian": lambda s, rho: g.retracing_hamiltonian(X, rho),
}
WITHOUT_STATE = {
    "double_bracket_hamiltonian": lambda s, rho: g.double_bracket_hamiltonian(s, DY, DT),
    "double_bracket_potential": lambda s, rho: g.double_bracket_potential(s, DY, DT).operator,
    "mean_potential": lambda s, rho: g.mean_potential(s).operator,
    "single_bracket_hamiltonian": lambda s, rho: g.single_bracket_hamiltonian(s, DY, DT),
}
ANY_STATE = {
    "ito_terms": lambda s, rho: g.ito_terms(s, rho).drift,
    "record_signal": g.record_signal,
    "robertson_bound": lambda s, rho: g.robertson_bound(s, rho)[0],
    "stratonovich_terms": lambda s, rho: g.stratonovich_terms(s, rho).drift,
}
CALLS = PURE_ONLY | WITHOUT_SYSTEM | WITHOUT_STATE | ANY_STATE


def _drift(sde, state):
    return sde.f(torch.zeros(()), sde.initial(state))


def _system(efficiency=1.0):
    return dbctrl.System(0 * Z, [dbctrl.Channel(Z, efficiency=efficiency)])


@pytest.mark.parametrize("name", [*PURE_ONLY, *WITHOUT_SYSTEM])
def test_a_mixed_state_is_refused_by_name(name):
    with pytest.raises(dbctrl.InputError, match=rf"^{name} holds for pure .* \(purity 0.5\)"):
        CALLS[name](_system(), torch.eye(2) / 2)


@pytest.mark.parametrize("name", [*PURE_ONLY, *WITHOUT_STATE])
def test_a_lossy_channel_is_refused_by_name(name):
    with pytest.raises(dbctrl.InputError, match=rf"^{name} holds for pure .* efficiency 0.7"):
        CALLS[name](_system(0.7), TARGET)


@pytest.mark.parametrize("name", sorted(set(CALLS) - {*WITHOUT_SYSTEM, "eigenspace_propagator"}))
def test_gradients_reach_the_system_and_the_state(name):
    def result(x):
        system = dbctrl.System(x[0] * X, [dbctrl.Channel(Z + x[1] * X @ Z + 0.2 * X, rate=x[2])])
        return CALLS[name](system, torch.stack([x[3].cos() + 0j, x[3].sin() * (0.6 + 0.8j)]))

    x = torch.tensor([0.3, 0.5, 0.7, 0.4], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(result, x, eps=1e-4, fast_mode=True)


def test_gradients_pass_through_the_eigenspace_propagator():
    def result(x):
        system = dbctrl.System(0 * Z, [dbctrl.Channel(x[0] * Z + 1j * x[1] * Z, rate=x[2])])
        return g.eigenspace_propagator(system, [1, 0], x[3], x[4])

    x = torch.tensor([0.3, 0.5, 0.7, 0.4, 0.9], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(result, x)


def test_every_form_of_a_state_is_read_alike():
    case = random_case(4)  # four kets of dimension four make a square array too

    def signal(state):
        return g.record_signal(case.system, state)

    expected = torch.stack([signal(rho) for rho in case.rho])
    for states in (case.kets, case.kets[..., None], case.rho, case.kets.numpy()):
        assert_same(signal(states), expected)
    assert_same(signal(case.kets.expand(4, 4, 4)), expected.expand(4, 4, 2))
    assert_same(signal(case.kets.to(torch.complex64)), expected, 1e-6)
    assert_same(signal(qutip.Qobj(case.kets[0].numpy())), expected[0])
    assert_same(signal(qutip.Qobj(case.kets[0].numpy()).dag()).flatten(), expected[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: g.record_signal(_system(), [1, 1]), "norm 1.41"),
        (lambda: g.record_signal(_system(), [1, 0, 0]), r"shape \[3\]"),
        (lambda: g.record_signal(_system(), torch.eye(2)), "trace 2"),
        (lambda: g.record_signal(Z, TARGET), "dbctrl.System"),
        (lambda: g.steering_potentials(Z, TARGET, TARGET), "dbctrl.System"),
        (lambda: g.record_signal(_system([0.5, 0.6]), TARGET), "2 trajectories"),
        (lambda: g.double_bracket_hamiltonian(random_case(2).system, DY, DT), "2 channels"),
        (lambda: g.double_bracket_potential(_system(), DY, 0), "dt=0"),
        (lambda: g.orbit_gradient(X @ Z, TARGET), "not Hermitian"),
        (lambda: g.ito_terms(random_case(3).system, random_case(3).kets, [0, 1]), "do not match"),
        (
            lambda: g.measurement_hamiltonian(
                _system(), projector(TARGET).expand(3, 2, 2), [DY] * 2, DT
            ),
            "one state more",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dbctrl.InputError, match=message):
        call()


def test_every_public_name_is_documented():
    assert all(getattr(g, name).__doc__ for name in g.__all__)
