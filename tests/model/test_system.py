import numpy as np
import pytest
import qutip
import scipy.sparse
import torch

import dbctrl
from dbctrl import Channel, InputError, System, pauli
from support.solvers import LOWER, UP, X, Y, Z, assert_close


def simulated(**changes):
    arguments = {"system": System(Z, [Channel(Z)], [X]), "state": UP, "duration": 0.1, "dt": 0.01}
    return dbctrl.simulate(**arguments | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Channel(Z, efficiency=1.2), r"efficiency=1.2 .*from 0 to 1"),
        (lambda: Channel(Z, rate=-3), r"rate=-3 .*at least 0"),
        (lambda: Channel(Z, rate=float("nan")), r"rate=nan"),
        (lambda: Channel(Z, rate="fast"), r"rate='fast' is no number"),
        (lambda: Channel(torch.ones(2, 3)), r"shape \[2, 3\].*square"),
        (lambda: System(LOWER), r"hamiltonian is not Hermitian.*\(H \+ H†\)/2"),
        (lambda: System(Z * torch.nan), r"hamiltonian holds a NaN"),
        (lambda: System([Z, (X, lambda t: 1j)]), r"coefficient of the hamiltonian is 0\+1j"),
        (lambda: System([Z, (X, lambda t, args: args["w"])]), r"KeyError: 'w'.*args=\{"),
        (lambda: simulated(state=simulated(), trajectories=9), r"not 9.*run.final_state"),
        (lambda: System(Z, [Channel(pauli("ZZ"))]), r"channels\[0\] has shape \[4, 4\].*2×2"),
        (lambda: System(Z, [Z]), r"channels\[0\].*wrap it as dbctrl.Channel"),
        (lambda: System(Z, controls=[X, LOWER]), r"controls\[1\] is not Hermitian"),
        (lambda: System(Z, [Channel(Z, [1, 2], [1, 1, 1])]), r"lengths \[2, 3\]"),
        (lambda: pauli("XQ"), r"'XQ' is no Pauli string"),
        (lambda: simulated(state=[1, 0, 0]), r"state has shape \[3\].*dimension 2"),
        (lambda: simulated(delay=0.015), r"delay=0.015 is not a whole.*use 0.01 or 0.02"),
        (lambda: simulated(limit=[1, 2]), r"limit has 2 values for 1 controls"),
        (lambda: simulated(trajectories=0), r"trajectories=0.*at least 1"),
        (lambda: simulated(solver="euler"), r"solver='euler'.*'kraus'"),
        (lambda: simulated(dtype=torch.float32), r"dtype=torch.float32.*complex64"),
        (lambda: simulated(controller=len), r"initial_state\(batch\)"),
    ],
)
def test_a_bad_value_is_named_with_its_remedy(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("form", [np.asarray, qutip.Qobj, scipy.sparse.csr_array, torch.tensor])
def test_operators_may_come_from_any_library(form):
    system = System(form(Y.numpy()), [Channel(form(LOWER.numpy()))], [form(X.numpy())])
    assert_close(system.hamiltonian, Y, 0)
    assert_close(system.operators, LOWER, 0)
    assert_close(system.controls, X, 0)


def test_an_array_that_qutip_would_take_for_a_pulse_is_not_passed_in_silence():
    with pytest.warns(dbctrl.DbctrlWarning, match="no pulse.*trajectories=11"):
        simulated(system=System([Z, [X, np.linspace(0, 1, 11)]]))


def test_the_conventions_are_qutips():
    assert_close(LOWER, qutip.sigmam().full(), 0)
    assert_close(pauli("YZ"), qutip.tensor(qutip.sigmay(), qutip.sigmaz()).full(), 0)
    assert_close(dbctrl.annihilation(5), qutip.destroy(5).full(), 1e-15)


def test_an_optimiser_reaches_the_parameters_and_the_system_follows_them():
    hamiltonian, rate = torch.nn.Parameter(Z.clone()), torch.nn.Parameter(torch.tensor(1.0))
    system = System(hamiltonian, [Channel(LOWER, rate, 0.0)])
    assert {id(weight) for weight in system.parameters()} == {id(hamiltonian), id(rate)}
    with torch.no_grad():
        rate.fill_(2.0)
    simulated(system=system, observables=[UP], substeps=20).expect[0, -1, 0].backward()
    assert float(rate.grad) == pytest.approx(-0.1 * np.exp(-0.2), rel=2e-3)
