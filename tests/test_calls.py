"""Calls that a QuTiP or PyTorch user makes, each with its right answer, at the default step."""

import math

import numpy as np
import pytest
import qutip
import torch

import dbctrl

pytestmark = pytest.mark.filterwarnings("ignore:.*cython")

X, Z, UP = qutip.sigmax(), qutip.sigmaz(), qutip.basis(2, 0)
WEAK = [dbctrl.Channel(Z, rate=0.1, efficiency=0.5)]


def near(values, right, tolerance=0.01):
    """The trajectories' mean is within four standard errors and a relative tolerance."""
    values = values.detach().numpy().real
    allowed = 4 * values.std() / len(values) ** 0.5 + tolerance * abs(right)
    assert abs(values.mean() - right) <= allowed, (
        f"{values.mean():.4g}, but the answer is {right:.4g}"
    )


def final(system, start, duration, dt, observable, trajectories=400, **options):
    return dbctrl.simulate(
        system, start, duration, dt, trajectories, 1, [observable], **options
    ).expect[:, -1, 0]


def master(hamiltonian, start, duration, jumps, observable):
    times = np.linspace(0, duration, 201)
    return qutip.mesolve(hamiltonian, start, times, jumps, e_ops=[observable]).expect[0][-1]


def test_thermal_bath():
    a = qutip.destroy(30)
    system = dbctrl.System(a.dag() * a, [dbctrl.Channel(a, 4, 0.1), dbctrl.Channel(a.dag(), 3, 0)])
    near(final(system, qutip.basis(30, 0), 3, 0.002, a.dag() * a, 48), 2.848)


@pytest.mark.slow
def test_bright_cavity():
    a = qutip.destroy(45)
    for efficiency in (0.3, 1):
        system = dbctrl.System(2j * (a.dag() - a), [dbctrl.Channel(a, 1, efficiency)])
        near(final(system, qutip.basis(45, 0), 12, 0.01, a.dag() * a, 8), 15.92)


def test_fast_term_as_coefficient():
    """It makes a whole rotation in a period, which a measurement between periods never sees."""
    hamiltonian = [0 * Z, (Z, lambda t: 100 * math.pi + 0 * t)]
    system, start = dbctrl.System(hamiltonian, [dbctrl.Channel(X, 1, 0.5)]), (UP + X * UP).unit()
    near(final(system, start, 2, 0.01, X, 400), master(100 * math.pi * Z, start, 2, [X], X))


def test_tiny_entries():
    """An observable in joules."""
    energy = qutip.Qobj(np.diag([6.6e-24, 0]))
    near(final(dbctrl.System(0 * X, WEAK), UP, 0.1, 0.01, energy), 6.6e-24)


def test_factors_in_the_wrong_order():
    qubit_first, cavity_first = (
        qutip.tensor(X, qutip.qeye(3)),
        qutip.tensor(qutip.destroy(3), qutip.qeye(2)),
    )
    with pytest.raises(dbctrl.InputError, match="dims"):
        dbctrl.System(qubit_first, [dbctrl.Channel(cavity_first)])


def test_bra_as_target():
    ket = (UP + 1j * X * UP).unit()
    keys = {"channels": ["Z"], "controls": ["X"], "start": "|0>", "period": 0.1, "duration": 1}
    target = dbctrl.load_task(keys | {"target": ket.dag()}).target
    assert abs(np.vdot(ket.full().ravel(), target.numpy())) > 0.999, (
        "the bra became the conjugate state"
    )


def test_complex_drive_pair():
    a, pulse = qutip.destroy(8), lambda t: 0.8 * np.exp(-1j * t)
    hamiltonian = [a.dag() * a, [a.dag(), pulse], [a, lambda t: np.conj(pulse(t))]]
    system, start = dbctrl.System(hamiltonian, [dbctrl.Channel(a, 1, 0.5)]), qutip.basis(8, 0)
    near(
        final(system, start, 2, 0.01, a.dag() * a), master(hamiltonian, start, 2, [a], a.dag() * a)
    )


def test_qobjevo():
    hamiltonian = qutip.QobjEvo([Z, [X, "2*cos(w*t)"]], args={"w": 2.0})
    near(
        final(dbctrl.System(hamiltonian, WEAK), UP, 1, 0.01, Z),
        master(hamiltonian, UP, 1, [0.1**0.5 * Z], Z),
    )


def test_rate_that_depends_on_time():
    system = dbctrl.System(
        0 * X, [dbctrl.Channel(qutip.sigmam(), rate=lambda t: 2 * t, efficiency=0.5)]
    )
    near(final(system, UP, 1, 0.005, UP.proj(), 1000), math.exp(-1))


def test_list_of_starts():
    run = dbctrl.simulate(dbctrl.System(0 * X, WEAK), [UP, X * UP], 0.1, 0.01, observables=[Z])
    assert np.allclose(run.expect[:, -1, 0], [1, -1])


def test_uneven_saved_times():
    times = [0, 0.01, 0.1, 1]
    run = dbctrl.simulate(dbctrl.System(X, []), UP, 1, 0.01, observables=[Z], save_at=times)
    assert np.allclose(run.expect[0, :, 0], np.cos(2 * np.array(times)), atol=1e-6)


def test_gradient_lost_in_a_pulse():
    """math.cos turns a tensor into a float."""
    frequency, size = torch.tensor(1.0, requires_grad=True), torch.tensor(1.0, requires_grad=True)
    system = dbctrl.System([0 * X, (X, lambda t: size * math.cos(frequency * t))], WEAK)
    with pytest.warns(dbctrl.DbctrlWarning, match="gradient is lost"):
        final(system, UP, 1, 0.01, Z, 16)


@pytest.mark.slow
def test_inside_torch_compile():
    def loss(drive):
        return final(
            dbctrl.System(drive * dbctrl.pauli("X"), WEAK), [1, 0], 0.2, 0.01, dbctrl.pauli("Z"), 16
        ).mean()

    drive = torch.tensor(0.7, requires_grad=True)
    compiled, eager = (
        torch.autograd.grad(f(drive), drive)[0]
        for f in (torch.compile(loss, backend="eager"), loss)
    )
    assert torch.allclose(compiled, eager)


@pytest.mark.parametrize("learned", ["drive", "rate"])
def test_inside_torch_func_grad(learned):
    def loss(x):
        numbers = {"drive": 0.7, "rate": 0.5, learned: x}
        channel = dbctrl.Channel(dbctrl.annihilation(2), numbers["rate"], 0.6)
        system = dbctrl.System(numbers["drive"] * dbctrl.pauli("X"), [channel])
        run = dbctrl.simulate(system, [0, 1], 0.2, 0.01, 8, 0, [dbctrl.pauli("Z")])
        return run.expect[:, -1].mean()

    x = torch.tensor(0.6, dtype=torch.float64)
    slope = (loss(x + 1e-6) - loss(x - 1e-6)) / 2e-6
    assert float(torch.func.grad(loss)(x)) == pytest.approx(float(slope), rel=1e-6)


@pytest.mark.parametrize("case", ["cavity", "counting", "policy", "replay"])
def test_torch_func_grad_agrees_with_backward(case):
    a, policy = dbctrl.annihilation(6), dbctrl.load_policy("qubit_prep")

    def loss(x):
        if case == "policy":
            task = policy.task
            start = torch.stack([x.cos(), x.sin()]).to(torch.complex128)
            run = dbctrl.simulate(
                task.system, start, 0.2, 0.01, 8, 0, [dbctrl.pauli("Z")], controller=policy
            )
            return run.expect[:, -1].mean()
        channel = dbctrl.Channel(a, x, 0.6, counting=case == "counting")
        system, start = dbctrl.System(x * (a + a.mH), [channel]), torch.eye(6)[2]
        if case == "replay":
            return dbctrl.replay(
                system, start, torch.full((2, 5, 1), 0.1), 0.1
            ).log_likelihood.sum()
        return dbctrl.simulate(system, start, 0.5, 0.1, 8, 0, [a.mH @ a]).expect[:, -1].mean()

    x = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(loss(x), x)
    assert float(torch.func.grad(loss)(x.detach())) == pytest.approx(float(slope), rel=1e-4)
