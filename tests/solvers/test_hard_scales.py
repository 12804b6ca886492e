"""Coarse steps, vast dimensions, tiny infidelities and physical units, on every solver."""

import re
import warnings

import numpy as np
import pytest
import qutip
import scipy.sparse
import torch

from dbctrl import Channel, DbctrlWarning, InputError, System, Task, replay, simulate
from support.solvers import (
    LOWER,
    UP,
    X,
    Y,
    Z,
    as_matrices,
    assert_close,
    assert_physical,
    every_solver,
)

pytestmark = [every_solver, pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")]


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("rate", [20.0, 1e3, 1e7])
@pytest.mark.parametrize("efficiency", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("operator", [LOWER, Z], ids=["decay", "dephasing"])
def test_a_coarse_step_warns_and_stays_physical(solver, operator, efficiency, rate, dtype):
    system = System(X, [Channel(operator, rate, efficiency)])
    with pytest.warns(DbctrlWarning, match="too coarse.*use a step of"):
        try:
            options = {"substeps": 1, "dtype": dtype, "solver": solver}
            run = simulate(system, [0.8, 0.6j], 1.0, 0.1, 20, save_states=True, **options)
        except InputError as error:
            assert solver == "torchsde" and "substeps=" in str(error)
            return
    assert_physical(as_matrices(run.states, efficiency == 1), atol=1e-6)


def test_the_step_that_the_warning_names_gives_the_right_answer(solver):
    system = System(15 * X, [Channel(LOWER, 20.0, 0.0)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            simulate(system, UP, 0.1, 0.1, substeps=1, solver=solver)
        except InputError:
            assert solver == "torchsde"
    substeps = int(re.search(r"substeps=(\d+)", str(caught[0].message))[1])
    run = simulate(system, UP, 0.1, 0.1, observables=[UP], substeps=substeps, solver=solver)
    exact = qutip.mesolve(15 * qutip.sigmax(), qutip.basis(2), [0, 0.1], 20**0.5 * qutip.sigmam())
    assert run.expect[0, -1, 0] == pytest.approx(exact.final_state[0, 0].real, rel=0.02)


def test_a_step_that_aliases_the_hamiltonian_is_not_passed_in_silence(solver):
    # One full turn a step: the measurement would see a qubit at rest.
    system = System(100 * np.pi * X, [Channel(Z)])
    with pytest.raises((DbctrlWarning, InputError), match="substeps="):
        simulate(system, UP, 0.5, 0.01, substeps=1, solver=solver)


@pytest.mark.parametrize("efficiency", [0.5, 1.0])
def test_a_record_that_contradicts_an_eigenstate_gives_no_silent_nan(solver, efficiency):
    system = System(Z, [Channel(Z, efficiency=efficiency)])
    try:
        seen = replay(system, UP, torch.full((2, 3, 1), -1e3), 0.01, [Z], solver=solver)
    except InputError:
        assert solver == "torchsde"
        return
    assert_close(seen.expect, 1, 1e-3)
    assert seen.log_likelihood.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("operator", [LOWER, Z], ids=["decay", "dephasing"])
def test_seconds_give_what_microseconds_give(solver, operator, dtype):
    def run(unit, folded=1.0):
        system = System(3 * X / unit, [Channel(operator * folded**0.5, 1 / unit / folded, 0.5)])
        return simulate(system, UP, 0.4 * unit, 0.02 * unit, 4, 0, [Z], dtype=dtype, solver=solver)

    assert_close(run(1e-6).expect, run(1.0).expect, 1e-5)
    assert_close(run(1e-9, folded=1e9).expect, run(1.0).expect, 1e-5)


@pytest.mark.parametrize("measured", ["Z", "X"])
def test_a_large_ket_never_becomes_a_matrix(solver, measured):
    # Sixteen qubits, whose density matrix would take 69 GB. Only the first and last take part.
    def on(first, last):
        inner = scipy.sparse.kron(first.numpy(), scipy.sparse.identity(2**14))
        return scipy.sparse.kron(inner, last.numpy(), format="csr")

    one, operator = torch.eye(2), {"Z": Z, "X": X}[measured]
    start = np.kron([0.5**0.5, 0.5**0.5 * 1j], np.eye(1, 2**15)[0])
    system = System(on(one, X), [Channel(on(operator, one))])
    observables = [on(operator, one), on(one, Y), start]
    run = simulate(system, start, 0.01, 0.005, 2, 0, observables, save_states=True, solver=solver)
    assert run.states.shape == (2, 3, 2**16) and run.final_state.shape == (2, 2**16)
    y = torch.nn.functional.pad(run.records[..., 0].cumsum(1), (1, 0))
    assert_close(run.expect[..., 0], torch.tanh(2 * y), 3e-3)
    assert_close(run.expect[..., 1], -torch.sin(2 * run.times), 1e-3)
    overlap = (1 + 1 / torch.cosh(2 * y)) / 2 * torch.cos(run.times) ** 2
    assert_close(run.expect[..., 2], overlap, 3e-3)


def test_a_large_ket_that_would_turn_mixed_is_refused_with_its_size(solver):
    identity = scipy.sparse.identity(2**18)
    system = System(identity, [Channel(identity, efficiency=0.5)])
    with pytest.raises(InputError, match="GB.*efficiency below 1"):
        simulate(system, np.eye(1, 2**18)[0], 0.1, 0.1, solver=solver)


@pytest.mark.parametrize("efficiency", [0.64, 1.0])
def test_an_infidelity_near_1e_12_keeps_its_digits(solver, efficiency):
    # The target is the eigenstate +1 of C, so the odds against it go as exp(−4√η y).
    operator = (2 * X + Y + 2 * Z) / 3
    other, target = torch.linalg.eigh(operator).eigenvectors.T
    system = System(operator, [Channel(operator, 0.5, efficiency)])
    task = Task(
        system=system, start=target + 1e-6 * other, period=0.002, duration=0.1, target=target
    )
    run = task.rollout(trajectories=8, seed=0, dtype=torch.complex128, solver=solver)
    exact = 1e-12 * torch.exp(-4 * efficiency**0.5 * run.records[..., 0].cumsum(1))
    assert_close(task.costs(run) / exact, 1, 0.02)
