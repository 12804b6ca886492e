"""Random ideal systems for the identities of the paper."""

import math
from types import SimpleNamespace

import pytest
import torch

import dbctrl
from dbctrl.model.operators import projector
from support.systems import random_hermitian, random_ket, random_matrix

each_dimension = pytest.mark.parametrize("d", [2, 3, 5])


def random_case(d, efficiencies=(1.0, 1.0), driven=True):
    """A seeded system with two channels, and four pure states with one increment each."""
    torch.manual_seed(d)
    rates = [0.7, 1.3]
    channels = [
        dbctrl.Channel(random_matrix(d), rate, efficiency)
        for rate, efficiency in zip(rates, efficiencies, strict=True)
    ]
    hamiltonian = [random_hermitian(d)] + driven * [(random_hermitian(d), math.cos)]
    kets = torch.stack([random_ket(d) for _ in range(4)])
    return SimpleNamespace(
        system=dbctrl.System(hamiltonian, channels),
        rates=torch.tensor(rates, dtype=torch.float64),
        kets=kets,
        rho=projector(kets),
        target=random_ket(d),
        dy=0.1 * torch.randn(4, 2, dtype=torch.float64),
        dt=0.01,
        time=0.4,
    )


def assert_same(ours, expected, tolerance=1e-11):
    torch.testing.assert_close(ours, expected, atol=tolerance, rtol=0)


def over_channels(weights, operators):
    return (weights[..., None, None] * operators).sum(-3)


def general_increment(case):
    """dρ from the general Stratonovich equation, which knows nothing of brackets."""
    drift, diffusion = dbctrl.geometry.stratonovich_terms(case.system, case.rho, case.time)
    return drift * case.dt + over_channels(noise(case), diffusion)


def noise(case):
    return case.dy - dbctrl.geometry.record_signal(case.system, case.rho) * case.dt
