"""The default call's mean against the master equation, on systems drawn at random."""

import numpy as np
import pytest
import qutip
import torch

import dbctrl


def between(draw, low, high):
    return float(np.exp(draw.uniform(np.log(low), np.log(high))))


def cavity(draw):
    levels = int(draw.integers(10, 15))
    a, photons = qutip.destroy(levels), draw.uniform(0, 1.5)
    kerr, rate = between(draw, 0.05, 2), between(draw, 0.5, 4)
    jumps = [(a, rate * (1 + photons)), (a.dag(), rate * photons)]
    jumps += [(a * a, between(draw, 0.02, 0.3))] * int(draw.integers(2))
    start = qutip.coherent(levels, draw.uniform(0, 1.5))
    return kerr * a.dag() ** 2 * a**2, a + a.dag(), jumps, start, a.dag() * a


def spin(draw):
    j = int(draw.integers(3, 10)) / 2
    x, z, down = (qutip.jmat(j, axis) for axis in "xz-")
    jumps = [(down, between(draw, 0.1, 1)), (z, between(draw, 0.1, 2))]
    start = qutip.spin_coherent(j, draw.uniform(0, 2), 0)
    return between(draw, 0.1, 3) * z * z, x, jumps, start, z + j


def qubits(draw):
    count = int(draw.integers(2, 4))

    def each(operator):
        return [qutip.expand_operator(operator, [2] * count, k) for k in range(count)]

    x, z, down = each(qutip.sigmax()), each(qutip.sigmaz()), each(qutip.sigmam())
    jumps = [(sum(down), between(draw, 0.3, 3)), (z[0] * z[1], between(draw, 0.3, 5))]
    jumps += [(down[-1].dag() + 0.5j * z[0], between(draw, 0.2, 2))]
    hamiltonian = between(draw, 0.5, 30) * z[0] + between(draw, 0.5, 5) * x[0] * x[-1]
    start = qutip.basis([2] * count, [0] * count)
    return hamiltonian, sum(x) / 2, jumps, start, sum(d.dag() * d for d in down)


SEEDS = [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 60))]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_default_mean_is_right_to_one_per_cent(seed):
    draw = np.random.default_rng(seed)
    steady, drive, jumps, start, watched = (cavity, spin, qubits)[seed % 3](draw)
    size, frequency = between(draw, 0.5, 6), between(draw, 1, 100)
    hamiltonian = [steady, [drive, lambda t: size * np.cos(frequency * t)]]
    efficiencies = draw.choice([0, 1, draw.uniform(), draw.uniform()], len(jumps))
    channels = [dbctrl.Channel(*jump, eta) for jump, eta in zip(jumps, efficiencies, strict=True)]
    system, dt = dbctrl.System(hamiltonian, channels), float(draw.choice([0.01, 0.02, 0.05]))

    count = 256 if seed < 6 else 2048
    options = {"save_at": [0.1, 0.3, 0.6], "dtype": torch.complex64}
    values = dbctrl.simulate(system, start, 0.6, dt, count, seed, [watched], **options).expect
    exact = qutip.mesolve(
        hamiltonian,
        start,
        [0, 0.1, 0.3, 0.6],
        [rate**0.5 * operator for operator, rate in jumps],
        e_ops=[watched],
        options={"max_step": 0.002, "nsteps": 10**5},
    ).expect[0][1:]
    values = values[..., 0].numpy()
    allowed = 0.01 * abs(exact).max() + 4 * values.std(0) / count**0.5
    assert (abs(values.mean(0) - exact) <= allowed).all()
