"""Counted channels in the kernel against their plain twin."""

import math

import pytest
import torch

import dbctrl
from dbctrl.loop.substeps.choice import Obeyed
from support.solvers import LOWER, UP, Leaky, X, Z
from support.systems import random_hermitian, random_ket, random_matrix

pytestmark = pytest.mark.filterwarnings("ignore:.* too coarse")


def device(d, kind):
    torch.manual_seed(d)
    a, pure = dbctrl.annihilation(d), kind.startswith("pure")
    rates = 2 + 6 * torch.rand(21, dtype=torch.float64)
    channels = [
        dbctrl.Channel(a, rates, 1 if pure else 0.7, counting=True, dark_rate=3 * (not pure))
    ]
    if kind.endswith("mixed"):
        channels.append(dbctrl.Channel(random_matrix(d), 1.0, 1 if pure else 0.5))
        channels.append(dbctrl.Channel(random_matrix(d), 4.0, counting=True))
    drive = [3 * (a + a.mH), (random_hermitian(d), math.cos)] if d > 2 else 6 * X
    return dbctrl.System(drive, channels, [random_hermitian(d)]), random_ket(d)


def outputs(run):
    return [run.records, run.expect, run.final_state, run.log_likelihood, run.predicted]


@pytest.mark.parametrize("kind", ["pure", "lossy", "pure mixed", "lossy mixed"])
@pytest.mark.parametrize("d", [2, 5])
@torch.no_grad()
def test_clicks_and_likelihoods_match_the_plain_step(d, kind):
    system, ket = device(d, kind)
    watched, options = [random_hermitian(d)], {"substeps": 2}
    if kind == "lossy mixed":
        options["controller"] = Leaky(system)
    fused, plain = (
        dbctrl.simulate(system, ket, 3.0, 0.3, 21, 0, watched, solver=solver, **options)
        for solver in ("kraus", "plain")
    )
    assert fused.path == "compiled step" and fused.records[..., 0].max() > 1
    torch.testing.assert_close(outputs(fused), outputs(plain), rtol=0, atol=1e-8)
    records = fused.records.clone()
    records[0, 0, 0] = 2 * d + 1  # more than the levels hold, unless they are dark counts
    fused, plain = (
        dbctrl.replay(system, ket, records, 0.3, watched, substeps=Obeyed(2, False), solver=solver)
        for solver in ("kraus", "plain")
    )
    assert fused.path == "compiled step"
    torch.testing.assert_close(outputs(fused), outputs(plain), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_many_clicks_in_a_step_are_poissonian(dtype):
    system = dbctrl.System(0 * Z, [dbctrl.Channel(X, 12.0, counting=True)])
    counts = dbctrl.simulate(system, UP, 10.0, 1.0, 1000, substeps=1, dtype=dtype).records
    assert counts.mean() == pytest.approx(12, abs=4 * (12 / 1e4) ** 0.5)
    assert counts.var() == pytest.approx(12, abs=4 * ((12 + 2 * 144) / 1e4) ** 0.5)


def test_a_gradient_takes_the_plain_step_and_the_same_clicks():
    def run(rate):
        system = dbctrl.System(X, [dbctrl.Channel(LOWER, rate, counting=True)])
        return dbctrl.simulate(system, UP, 1.0, 0.1, 9, 0, [Z], substeps=1)

    fused, plain = run(2.0), run(torch.tensor(2.0, requires_grad=True))
    assert (fused.path, plain.path) == ("compiled step", "plain")
    assert plain.expect.requires_grad and torch.equal(fused.records, plain.records)
