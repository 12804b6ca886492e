"""Systems that several tests of the dynamics and the controllers share."""

import torch

import dbctrl
from dbctrl import pauli

BELL_TARGET = torch.tensor([0.75**0.5, 0, 0, 0.5], dtype=torch.complex128)


def bell_system(efficiency=0.7):
    one = pauli("II")
    jumps = [pauli("XI") @ (one - pauli("ZZ")) / 2, pauli("ZI") @ (one - pauli("XX")) / 2]
    channels = [dbctrl.Channel(jump, 3.0, efficiency) for jump in jumps]
    return dbctrl.System(0 * one, channels, dbctrl.pauli_strings(2))


def bell_task(efficiency=0.7, **changes):
    settings = {"period": 0.01, "duration": 8.0, "delay": 0.05, "limit": 30.0} | changes
    system = bell_system(efficiency)
    return dbctrl.Task(system=system, start=pauli("II") / 4, target=BELL_TARGET, **settings)


def random_matrix(d):
    return torch.randn(d, d, dtype=torch.complex128) / d**0.5


def random_hermitian(d):
    matrix = random_matrix(d)
    return (matrix + matrix.mH) / 2**0.5


def random_ket(d):
    ket = torch.randn(d, dtype=torch.complex128)
    return ket / ket.norm()
