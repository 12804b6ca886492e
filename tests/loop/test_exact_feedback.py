"""Published exact results, in the sampled loop and on every solver."""

import math

import pytest
import torch

from dbctrl import Channel, Controller, LinearLaw, System, pauli, simulate, tensor
from support.solvers import I2, LOWER, UP, X, Y, Z, assert_mean, every_solver, mean_and_error

pytestmark = [every_solver, pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")]


def assert_limit(samples_at, period, expected):
    """The loop's error is first order in its period, so 2 f(Δ) − f(2Δ) stands for Δ → 0."""
    (fine, fine_error), (coarse, coarse_error) = (
        mean_and_error(samples_at(n * period, seed=n)) for n in (1, 2)
    )
    error = math.hypot(2 * fine_error, coarse_error)
    assert float(2 * fine - coarse) == pytest.approx(expected, abs=4 * error)
    assert error < 0.012


@pytest.mark.parametrize("efficiency", [0.4, 0.8])
def test_wang_and_wiseman_hold_the_excited_state(solver, efficiency):
    # F = −Y/√η gives the fidelity 1/(2 − η), approached at the rate (2 − η)/η.
    system = System(0 * Z, [Channel(LOWER, efficiency=efficiency)], controls=[Y])
    law, duration = LinearLaw(0 * Z, [-Y / efficiency**0.5]), 1.2
    options = {"controller": law, "substeps": 2 if solver == "torchsde" else 1, "solver": solver}

    def fidelities(period, seed):
        run = simulate(system, I2 / 2, duration, period, 1200, seed, [UP], **options)
        return run.expect[:, run.times > duration / 2, 0].mean(1)

    best, rate = 1 / (2 - efficiency), (2 - efficiency) / efficiency
    transient = (math.exp(-rate * duration / 2) - math.exp(-rate * duration)) / (
        rate * duration / 2
    )
    assert_limit(fidelities, 0.01, best + (0.5 - best) * transient)


class Equator(Controller):
    """Tracks the Bloch vector (x, z) by Bayes' rule, and turns it back to the equator."""

    memory_size = 3  # x, z and the angle being turned

    def __init__(self, efficiency, period):
        super().__init__()
        self.efficiency, self.period = efficiency, period

    def forward(self, samples, memory):
        half_turn = torch.exp(-0.5j * memory[:, 2])
        vector = torch.complex(memory[:, 0], memory[:, 1]) * half_turn
        evidence = 2 * self.efficiency**0.5 * samples[:, 0, 0].float()
        weight = torch.cosh(evidence) + vector.imag * torch.sinh(evidence)
        x = vector.real * math.exp(-2 * (1 - self.efficiency) * self.period) / weight
        z = (torch.sinh(evidence) + vector.imag * torch.cosh(evidence)) / weight
        vector = torch.complex(x, z) * half_turn
        memory = torch.stack([vector.real, vector.imag, vector.angle()], 1)
        return memory[:, None, 2:] / self.period, memory


@pytest.mark.parametrize("efficiency", [0.5, 1.0])
def test_jacobs_purifies_a_qubit_held_on_the_equator(solver, efficiency):
    system = System(0 * Z, [Channel(Z, efficiency=efficiency)], controls=[Y / 2])
    substeps = 6 if solver == "torchsde" else 3

    def squared_lengths(period, seed):
        options = {"controller": Equator(efficiency, period), "substeps": substeps}
        run = simulate(system, I2 / 2, 0.4, period, 400, seed, [X, Z], **options, solver=solver)
        return run.expect[:, -1].square().sum(1)

    assert_limit(squared_lengths, 0.005, efficiency * (1 - math.exp(-4 * 0.4)))


@pytest.mark.parametrize("efficiency", [0.0, 0.3, 0.7, 1.0])
def test_measuring_its_energy_keeps_a_heisenberg_chains_ground_population(solver, efficiency):
    bonds = [pauli("I" * site + 2 * p + "I" * (2 - site)) for site in range(3) for p in "XYZ"]
    hamiltonian = sum(bonds) + 18 * pauli("IIII")
    ground = torch.linalg.eigh(hamiltonian).eigenvectors[:, 0]
    singlet = torch.tensor([0, 1, -1, 0], dtype=torch.complex128) / 2**0.5
    system, start = (
        System(hamiltonian, [Channel(hamiltonian, 0.4, efficiency)]),
        tensor(singlet, singlet),
    )
    trajectories = 1 if efficiency == 0 else {"kraus": 4000, "plain": 600, "torchsde": 120}[solver]
    options = {"substeps": 6 if solver == "torchsde" else 4, "save_every": 15, "solver": solver}
    run = simulate(system, start, 0.1, 2 / 300, trajectories, 0, [ground], **options)
    assert float(run.expect[0, 0, 0]) == pytest.approx(0.933013, abs=1e-6)
    if efficiency == 0:
        assert float(run.expect[0, -1, 0]) == pytest.approx(0.933013, abs=1e-6)
    else:
        assert_mean(run.expect[:, -1, 0], 0.933013)
        assert run.expect[:, -1, 0].std() > 0.05
