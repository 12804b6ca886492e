import pytest
import torch

import dbctrl
from dbctrl import geometry, pauli
from dbctrl.geometry import ground_state_flow, ground_state_kicks, heisenberg_chain, singlet_pairs
from dbctrl.model.operators import commutator, projector
from support.paper import assert_same, each_dimension, random_case
from support.solvers import mean_and_error
from support.systems import random_hermitian

METHODS = ["exact", "integrated"]


def test_chain_is_sparse_and_equals_its_pauli_strings():
    chain = heisenberg_chain(4)
    bonds = ["I" * site + 2 * p + "I" * (2 - site) for site in range(3) for p in "XYZ"]
    assert chain.is_sparse
    assert_same(chain.to_dense(), sum(map(pauli, bonds)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("n", "energy", "overlap", "error"),
    [
        (4, -6.4641016151, 0.933013, 2.9882e-8),
        (6, -9.9743085356, 0.850205, 8.8520e-5),
        (8, -13.4997303948, 0.764906, 8.4584e-3),
        (10, -17.0321408291, 0.682614, 0.15325),
    ],
)
def test_heisenberg_values(method, n, energy, overlap, error):
    times = [0, 0.1, 2] if method == "exact" else [0, 0.1]
    flow = ground_state_flow(heisenberg_chain(n), singlet_pairs(n), times, 0.4, 18, method)
    assert float(flow.ground_energy) == pytest.approx(energy, abs=1e-10)
    assert 1 - float(flow.infidelity[0]) == pytest.approx(overlap, abs=1e-6)
    assert float(flow.energy_error[1]) == pytest.approx(error, rel=1e-4)
    if n == 10 and method == "exact":
        assert float(flow.energy_error[2]) == pytest.approx(8.4e-14, rel=0.01, abs=0)


def test_a_chain_too_long_to_diagonalise_stays_sparse():
    flow = ground_state_flow(
        heisenberg_chain(14), singlet_pairs(14), [0, 0.002], 0.4, None, METHODS[1]
    )
    assert float(flow.ground_energy) == pytest.approx(4 * -6.0267246619, abs=1e-8)
    assert float(flow.energy_error[0]) == pytest.approx(-21 - float(flow.ground_energy))
    assert flow.energy_error[1] < flow.energy_error[0]


@each_dimension
@pytest.mark.parametrize("method", METHODS)
def test_populations_follow_the_closed_form(d, method):
    kets, hamiltonian = random_case(d).kets, random_hermitian(d)
    flow = ground_state_flow(hamiltonian, kets, [0.5], 0.7, method=method)
    levels, vectors = torch.linalg.eigh(hamiltonian)
    assert float(flow.shift) == pytest.approx(max(0, -float(levels[0])))
    expected = (kets @ vectors.conj()).abs() ** 2 * (-0.7 * (levels + flow.shift) ** 2).exp()
    populations = (flow.states[:, 0] @ vectors.conj()).abs() ** 2
    assert_same(populations, expected / expected.sum(1, True), 1e-12 if method == "exact" else 1e-5)


@each_dimension
def test_flow_solves_the_double_bracket_equation(d):
    ket, hamiltonian = random_case(d).target, random_hermitian(d)
    flow = ground_state_flow(hamiltonian, ket, [0.2 - 1e-5, 0.2, 0.2 + 1e-5], 0.7, shift=3)
    (before, rho, after), h = projector(flow.states), hamiltonian + 3 * torch.eye(d)
    expected = -1j * commutator(h, rho) - 0.7 * geometry.bracket(h @ h, rho, 2)
    assert_same((after - before) / 2e-5, expected, 1e-7)


@pytest.mark.parametrize(
    ("moment", "expected"), [("before", 0.0257), ("midpoint", 0.0178), ("after", 0.0123)]
)
def test_only_kicks_from_the_midpoint_state_reach_the_flow(moment, expected):
    chain, start = heisenberg_chain(4), singlet_pairs(4)
    run = ground_state_kicks(
        chain, start, 0.02, 2e-5, 0.4, 18, 16, kick_state=moment, save_every=300
    )
    assert run.times.tolist() == pytest.approx([0, 0.006, 0.012, 0.018, 0.02])
    mean, error = mean_and_error(run.energy_error[:, -1])
    assert abs(mean - expected) < 5e-5 + 4 * error  # the expected values have three digits
    exact = ground_state_flow(chain, start, [0.02], 0.4, 18).energy_error
    assert float(exact) == pytest.approx(0.01784, abs=5e-6)


def test_kicks_at_the_papers_step_are_far_from_the_flow():
    run = ground_state_kicks(heisenberg_chain(4), singlet_pairs(4), 0.02, 2 / 300, 0.4, 18, 2000)
    mean, error = mean_and_error(run.energy_error[:, -1])
    assert abs(mean - 0.0062) < 5e-5 + 4 * error


@pytest.mark.parametrize(
    "solve",
    [
        lambda h, rate: ground_state_flow(h, singlet_pairs(4), [0.01], rate, 8),
        lambda h, rate: ground_state_flow(h, singlet_pairs(4), [0.01], rate, 8, "integrated"),
        lambda h, rate: ground_state_kicks(h, singlet_pairs(4), 0.01, 0.005, rate, 8),
    ],
)
def test_gradients_are_right_though_levels_coincide(solve):
    def error(coupling, rate):
        hamiltonian = heisenberg_chain(4).to_dense() + coupling * pauli("ZZII")
        flow = solve(hamiltonian, rate)
        return flow.energy_error, flow.infidelity

    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.0, 0.4)]
    assert torch.autograd.gradcheck(error, inputs)


def test_a_negative_spectrum_is_shifted_or_refused():
    chain, start = heisenberg_chain(4), singlet_pairs(4)
    assert ground_state_flow(chain, start, [1e6], 0.4).infidelity < 1e-25
    with pytest.raises(dbctrl.InputError, match="shift=0 .* at least 6.4641"):
        ground_state_flow(chain, start, [1.0], 0.4, shift=0)


def test_a_start_with_no_overlap_draws_a_warning_and_ends_higher():
    with pytest.warns(dbctrl.DbctrlWarning, match="no overlap"):
        flow = ground_state_flow(torch.arange(3.0).diag(), [0, 0.6, 0.8], [1e4], 1.0)
    assert float(flow.energy_error) == pytest.approx(1)


def test_a_degenerate_ground_space_counts_as_a_whole():
    flow = ground_state_flow(torch.tensor([0.0, 0, 1]).diag(), [0, 0.6, 0.8], [0, 50], 1.0)
    assert flow.infidelity.tolist() == pytest.approx([0.64, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: singlet_pairs(3), "qubits=3"),
        (lambda: heisenberg_chain(40), "qubits=40"),
        (lambda: ground_state_flow(pauli("Z"), [0.6, 0.8], [1, 0], 1), "out of order"),
        (lambda: ground_state_flow(pauli("Z"), [0.6, 0.8], [1], -1), "rate=-1"),
        (lambda: ground_state_flow(pauli("Z"), [0.6, 0.8], [1], 1, method="x"), "method='x'"),
        (lambda: ground_state_flow(pauli("Z"), [0, 1], [1e9], 1, 1, METHODS[1]), "steps"),
        (lambda: ground_state_kicks(pauli("Z"), [0.6, 0.8], 1, 0.3, 1), "use 0.9"),
        (lambda: ground_state_kicks(pauli("Z"), [0, 1], 1, 1, 1, kick_state="x"), "kick_state"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dbctrl.InputError, match=message):
        call()
