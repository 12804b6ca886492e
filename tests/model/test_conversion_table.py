"""Each row of the manual's table of conversions, on one trajectory with QuTiP's own noise."""

import numpy as np
import pytest
import qutip

import dbctrl
from dbctrl.solvers.noise import Noise

C, H = qutip.sigmam(), [qutip.sigmaz(), [qutip.sigmax(), lambda t: 2 * np.cos(3 * t)]]
START, WATCHED = (qutip.basis(2, 0) + 1j * qutip.basis(2, 1)).unit(), [qutip.sigmaz(), C + C.dag()]
RATE, EFFICIENCY, DT, PERIODS = 1.7, 0.6, 2e-4, 300


def both(heterodyne):
    channel = dbctrl.Channel(C, RATE, EFFICIENCY, heterodyne=heterodyne)
    run = dbctrl.simulate(dbctrl.System(H, [channel]), START, DT * PERIODS, DT, 1, 5, WATCHED)
    wiener = Noise(5, 1).draw(0, PERIODS, 1 + heterodyne)[0].double().numpy().T * DT**0.5
    theirs = qutip.SMESolver(
        qutip.QobjEvo(H),
        sc_ops=[(EFFICIENCY * RATE) ** 0.5 * C],
        heterodyne=heterodyne,
        c_ops=[((1 - EFFICIENCY) * RATE) ** 0.5 * C],
        options={"method": "milstein", "dt": DT, "store_measurement": "start"},
    ).run_from_experiment(
        START.proj(), run.times.numpy(), wiener[None] if heterodyne else wiener, e_ops=WATCHED
    )
    return run, theirs


def test_a_homodyne_channel_its_noise_and_its_current():
    run, theirs = both(heterodyne=False)
    assert pytest.approx(np.array(theirs.expect), abs=10 * DT) == run.expect[0].numpy().T
    currents = run.records[0].numpy().T / (DT * RATE**0.5)
    assert currents == pytest.approx(np.array(theirs.measurement).real, abs=0.01)


def test_a_heterodyne_current_is_twice_that():
    run, theirs = both(heterodyne=True)
    assert pytest.approx(np.array(theirs.expect), abs=10 * DT) == run.expect[0].numpy().T
    currents = 2 * run.records[0].numpy().T / (DT * RATE**0.5)
    assert currents == pytest.approx(np.array(theirs.measurement)[0].real, abs=0.01)


def test_the_axes_of_many_trajectories():
    times, operators = np.arange(6) * DT, [qutip.sigmam(), qutip.sigmaz(), qutip.sigmax()]
    options = {"dt": DT, "store_measurement": "start", "keep_runs_results": True}
    theirs = qutip.smesolve(
        H,
        START,
        times,
        [],
        operators,
        e_ops=WATCHED,
        ntraj=4,
        options=options | {"progress_bar": ""},
    )
    system = dbctrl.System(H, [dbctrl.Channel(operator) for operator in operators])
    run = dbctrl.simulate(system, START, times[-1], DT, 4, 0, WATCHED)
    assert np.shape(theirs.measurement) == run.records.permute(0, 2, 1).shape
    assert np.shape(theirs.runs_expect) == run.expect.permute(2, 0, 1).shape
