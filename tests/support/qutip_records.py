"""A driven, detuned qubit under measurement: its task file, and records of it made by QuTiP."""

import functools
from typing import NamedTuple

import numpy as np
import qutip

TRUTH = {"efficiency": 0.6, "rate": 0.8, "detuning": 3.0, "drive": 6.0}
DT, PERIODS = 0.02, 100

# Its numbers are first guesses, each 25% to 40% off.
DEVICE = """
rate: 1.1
detuning: 2
drive: 4.5
efficiency: 0.4
hamiltonian: detuning/2*Z + drive/2*X
channels:
  readout: {operator: Z, rate: rate}
controls: [Y/2]
start: (|0> + |1>)/sqrt(2)
target: "|0>"
period: 0.02
duration: 2
"""


class Experiment(NamedTuple):
    increments: np.ndarray  # [trajectory, period, 1], in dbctrl's convention
    amplitudes: np.ndarray  # [period, 1]
    states: np.ndarray  # [trajectory, time, 2, 2]
    fine_increments: np.ndarray  # [trajectory, step, 1]


@functools.cache
def experiment(trajectories=150, steps=4, seed=0):
    """QuTiP takes `steps` steps a period, and a sample adds up its current over them."""
    efficiency, rate, detuning, drive = TRUTH.values()
    x, y, z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
    amplitudes = np.where(np.arange(PERIODS) // 25 == 2, 4.0, 0.0)
    times = np.arange(PERIODS * steps + 1) * DT / steps
    pulse = qutip.coefficient(amplitudes, tlist=np.arange(PERIODS) * DT - 1e-9, order=0)
    result = qutip.smesolve(
        [detuning / 2 * z + drive / 2 * x, [y / 2, pulse]],
        qutip.ket2dm((qutip.basis(2, 0) + qutip.basis(2, 1)).unit()),
        times,
        c_ops=[((1 - efficiency) * rate) ** 0.5 * z],
        sc_ops=[(efficiency * rate) ** 0.5 * z],
        ntraj=trajectories,
        seeds=seed,
        options={
            "dt": DT / steps,
            "method": "platen",
            "store_measurement": "start",
            "store_states": True,
            "keep_runs_results": True,
            "progress_bar": False,
        },
    )
    currents = np.array(result.measurement).real.reshape(trajectories, PERIODS, steps)
    fine = rate**0.5 * currents * DT / steps
    states = [[state.full() for state in run[::steps]] for run in result.runs_states]
    return Experiment(
        fine.sum(2, keepdims=True),
        amplitudes[:, None],
        np.array(states),
        fine.reshape(trajectories, -1, 1),
    )


def as_table(increments, amplitudes):
    rows = (
        f"{shot},{period * DT:.2f},{float(sample[0])!r},{amplitudes[period, 0]}\n"
        for shot, record in enumerate(increments)
        for period, sample in enumerate(record)
    )
    return "shot,time (µs),signal,pulse\n" + "".join(rows)
