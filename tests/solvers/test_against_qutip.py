"""Trajectories against QuTiP: their mean, a single one on the same noise, and under feedback."""

import math

import numpy as np
import pytest
import qutip
import torch
import torchsde

import dbctrl
from dbctrl import Channel, System, simulate
from dbctrl.solvers.noise import Noise
from support.solvers import assert_close, assert_mean, every_solver

A, N = qutip.destroy(3), qutip.num(3)
HAMILTONIAN = [1.3 * N * N, [A + A.dag(), lambda t: 2 * math.cos(3 * t)]]
START = (qutip.basis(3, 0) + 1j * qutip.basis(3, 2)).unit()
WATCHED = [N, A + A.dag(), 1j * (A - A.dag())]
RATE, EFFICIENCY, PHASE, DEPHASING = 0.9, 0.6, 0.7, 0.4


def qutrit():
    """One channel that is partly measured, listed after one that is not measured at all."""
    return System(HAMILTONIAN, [Channel(N, DEPHASING, 0.0), Channel(A, RATE, EFFICIENCY, PHASE)])


def master_equation(times):
    jumps = [RATE**0.5 * A, DEPHASING**0.5 * N]
    options = {"atol": 1e-11, "rtol": 1e-10}
    result = qutip.mesolve(HAMILTONIAN, START, times, jumps, e_ops=WATCHED, options=options)
    return np.array(result.expect).T


@every_solver
def test_the_mean_of_trajectories_is_the_master_equation(solver):
    count = 40_000 if solver == "kraus" else 600
    options = {"substeps": 30, "solver": solver}
    run = simulate(
        qutrit(), START, 0.6, 0.06 if solver == "kraus" else 0.2, count, 0, WATCHED, **options
    )
    assert run.records.shape[2] == 1
    assert_mean(run.expect[:, 1:], master_equation(run.times.numpy())[1:])


def test_the_module_in_torchsdes_own_hands_averages_to_the_master_equation():
    sde, times = dbctrl.MonitoredSDE(qutrit()), torch.tensor([0, 0.25, 0.5], dtype=torch.float64)
    noise = torchsde.BrownianInterval(0.0, 0.5, (500, 1), torch.float64, entropy=0, dt=2**-7)
    rho = sde.state(torchsde.sdeint(sde, sde.initial(START, 500), times, noise, "heun", dt=2**-7))
    operators = torch.tensor(np.array([operator.full() for operator in WATCHED]))
    values = torch.einsum("tbij,oji->bto", rho, operators).real
    assert_mean(values[:, 1:], master_equation(times.numpy())[1:])


@every_solver
def test_one_trajectory_is_qutips_on_the_same_noise(solver):
    dt, periods = 5e-4, 600
    run = simulate(qutrit(), START, dt * periods, dt, 1, 5, WATCHED, solver=solver)
    wiener = Noise(5, 1).draw(0, periods, 1)[0].double().numpy().T * dt**0.5
    turned = np.exp(-1j * PHASE) * A
    theirs = qutip.SMESolver(
        qutip.QobjEvo(HAMILTONIAN),
        sc_ops=[(EFFICIENCY * RATE) ** 0.5 * turned],
        heterodyne=False,
        c_ops=[((1 - EFFICIENCY) * RATE) ** 0.5 * A, DEPHASING**0.5 * N],
        options={"method": "milstein", "dt": dt, "store_measurement": "start"},
    ).run_from_experiment(qutip.ket2dm(START), run.times.numpy(), wiener, e_ops=WATCHED)
    expected = np.array(theirs.expect).T
    assert np.abs(expected - master_equation(run.times.numpy())).max() > 0.2  # the noise matters
    assert_close(run.expect[0], expected, 10 * dt)  # both are of strong order 1
    assert_close(run.records[0, :, 0] / dt / RATE**0.5, theirs.measurement[0].real, 20 * dt)


@pytest.mark.parametrize("causal", [False, True])
def test_the_sampled_loop_tends_to_the_causal_equation(causal):
    task = dbctrl.load_task("qubit_prep")
    system, target, rate = task.system, task.target, task.system.rates.tolist()
    law = dbctrl.state_agnostic(system, target, causal)

    # Wiseman and Milburn's equation, as a Lindblad equation for QuTiP.
    hamiltonian, jumps = qutip.Qobj(law.hamiltonian.numpy()), []
    for gamma, c, f in zip(rate, system.operators.numpy(), law.gains.numpy(), strict=True):
        c, f = qutip.Qobj(gamma**0.5 * c), qutip.Qobj(gamma**0.5 * f)
        hamiltonian += 0.7**0.5 * (c.dag() * f + f * c) / 2
        jumps += [0.7**0.5 * c - 1j * f, 0.3**0.5 * c]
    goal = qutip.ket2dm(qutip.Qobj(target.numpy()))
    exact = qutip.mesolve(hamiltonian, qutip.basis(2, 1), [0, 0.8], jumps, e_ops=[goal]).expect[0][
        1
    ]

    def fidelities(dt, seed):
        options = {"controller": law, "save_every": 10**6, "dtype": torch.complex64}
        run = simulate(system, task.start, 0.8, dt, 30_000, seed, [target], **options)
        return run.expect[:, -1, 0].double()

    coarse, fine = fidelities(0.01, 0), fidelities(0.005, 1)
    assert abs(coarse.mean() - exact) > 8 * coarse.std() / len(coarse) ** 0.5  # Δ matters
    assert_mean(2 * fine - coarse, exact)
