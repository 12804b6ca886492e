import math

import pytest
import torch

import dbctrl
from dbctrl import geometry
from dbctrl.model.operators import projector
from dbctrl.reproduce import examples
from support.paper import assert_same, each_dimension, random_case
from support.solvers import mean_and_error


def test_qubit_condition_is_the_papers_formula_at_every_target():
    angles = torch.cartesian_prod(*[torch.linspace(0, math.pi, 7, dtype=torch.float64)] * 2)
    targets = torch.stack([examples.bloch_ket(*pair) for pair in angles.tolist()])
    theta, phi = angles.T
    rate = 3 * theta.cos() + 10 * (theta.sin() * phi.cos()) ** 2
    result = geometry.stability(examples.qubit().system, targets)
    assert_same(2 * result.worst_case, -rate)
    assert_same(result.exponent_bound, -rate)


def test_measured_exponents_match_the_formula_on_both_sides_of_the_edge():
    targets = torch.stack([examples.bloch_ket(theta, math.pi / 4) for theta in (math.pi / 4, 3.0)])
    measured, error = geometry.lyapunov_exponent(examples.qubit().system, targets, 5, 0.025, 200)
    expected = torch.tensor([-4.6213, -3 * math.cos(3) - 5 * math.sin(3) ** 2])
    assert ((measured - expected).abs() < 4 * error).all() and error.max() < 0.1


def test_two_qubit_worst_case():
    result = geometry.stability(*examples.two_qubits()[:2])
    assert float(result.worst_case) == pytest.approx(-1.464, abs=5e-4)
    assert result.exponent_bound < 0
    # At α = ½ it is ¼ Σ γ(⟨ZZ⟩ − 1, ⟨XX⟩ − 1), the paper's inequality, worst at another Bell state.
    bell = geometry.stability(*examples.two_qubits(alpha=0.5)[:2])
    assert float(bell.worst_case) == pytest.approx(-1.5)


@each_dimension
def test_worst_case_is_the_extremum_condition_in_the_worst_direction(d):
    case = random_case(d)
    target, result = case.target, geometry.stability(case.system, case.target)

    def condition(kets):
        kets = kets - (kets @ target.conj())[..., None] * target
        half = (kets / kets.norm(dim=-1, keepdim=True))[..., None] * target.conj()
        return geometry.extremum_condition(case.system, target, half + half.mH) / 2

    assert_same(condition(result.direction), result.worst_case)
    assert condition(torch.randn(200, d, dtype=torch.complex128)).max() <= result.worst_case + 1e-12
    measured, error = geometry.lyapunov_exponent(case.system, target, 2, 0.02, 50)
    assert measured < result.exponent_bound + 4 * error


def test_the_papers_condition_is_not_sufficient_beyond_a_qubit():
    v = math.sqrt(1.5)
    operators = [[0, v, 0], [v, 0, 1], [0, 1, 0]], [[0, 0, v], [0, 0, -1j], [v, 1j, 0]]
    system = dbctrl.System(torch.zeros(3, 3), [dbctrl.Channel(a) for a in operators])
    target = dbctrl.tensor([1, 0, 0])
    result = geometry.stability(system, target)
    assert float(result.worst_case) == pytest.approx(v**2 - 2)
    assert result.exponent_bound > 0

    # Measuring X and Y keeps the departure on its equator, where the exponent is 2(v² − 1).
    measured, error = geometry.lyapunov_exponent(system, target, 6, 0.01, 200)
    assert abs(measured - 1) < 4 * error and error < 0.1
    example = examples.Example(system, target, dbctrl.tensor([1, 1e-9, 1e-9]))
    law = dbctrl.state_agnostic(system, target)
    _, kets = examples.continuous_loop(example, law, "simultaneous", 400, 0, 2, 0.005, saves=1)
    errors = examples.infidelity(kets, target)
    growth, error = mean_and_error((errors[:, 1] / errors[:, 0]).log() / 2)
    assert abs(growth - 1) < 4 * error and growth > 4 * error


def test_target_may_be_a_projector_and_a_coarse_step_is_refused():
    system, target, _ = examples.qubit()
    assert_same(*(geometry.stability(system, q).worst_case for q in (target, projector(target))))
    with pytest.raises(dbctrl.InputError, match="dt=0.5 is too coarse"):
        geometry.lyapunov_exponent(system, target, 5, 0.5)
