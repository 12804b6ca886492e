"""Banded operators of many levels in the kernels, against the plain step."""

import pytest
import torch

import dbctrl
from dbctrl.controllers.laws import AffineController
from dbctrl.model.states import KETS
from dbctrl.solvers.base import Model
from dbctrl.solvers.compiled.step.packing import pack
from dbctrl.solvers.spec import RunSpec

pytestmark = pytest.mark.filterwarnings("ignore:the step .* is too coarse")


def oscillator(d, watched, efficiency, size=1.0, rate=0.3):
    a = dbctrl.annihilation(d)
    x, p, n = a + a.mH, 1j * (a.mH - a), a.mH @ a
    channel = dbctrl.Channel({"a": a, "x": x, "p": p, "N": n / 4}[watched], rate, efficiency)
    return dbctrl.System(size * n + 0.02 * a.mH @ n @ a + p, [channel], [x, p]), n


def results(d, watched, efficiency, size, substeps, solver):
    rate, gains = (torch.tensor(v).double().requires_grad_() for v in (0.3, [[2.0, -1.0]]))
    system, n = oscillator(d, watched, efficiency, size, rate)
    start = (torch.arange(d).double() * (2j - 0.1)).exp().requires_grad_()
    law = AffineController(gains[0], gains, system.controls)
    options = {"controller": law, "delay": 0.05, "limit": 3, "substeps": substeps, "solver": solver}
    run = dbctrl.simulate(
        system, start / start.norm(), 0.2, 0.05, 5, 0, [n], save_states=True, **options
    )
    loss = run.expect.sum() + run.final_state.flatten(1)[:, 1].imag.sum() + run.states.real.sum()
    assert run.path.startswith("compiled") == (solver == "kraus")
    return run.records, run.states, *torch.autograd.grad(loss, (rate, gains, start))


@pytest.mark.parametrize(
    "case",
    [
        (18, "a", 0.6, 1.0, 1),
        (19, "N", 0.6, 20.0, 3),  # whose U is squared several times
        (34, "a", 0.6, 1.0, 2),
        (35, "x", 1.0, 1.0, 2),
        (34, "p", 1.0, 5.0, 1),
    ],
)
def test_values_and_gradients_match_the_plain_step(case):
    found, wanted = (results(*case, solver) for solver in ("kraus", "plain"))
    torch.testing.assert_close(found, wanted, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(("watched", "parts"), [("x", 1), ("p", 2)])
def test_a_ket_keeps_its_banded_hamiltonian_beside_an_exact_measurement(watched, parts):
    system = oscillator(40, watched, 1.0)[0]
    problem = pack(Model.of(RunSpec(system=system, period=0.1, form=KETS)))[0]
    assert problem.exact and problem.frames.shape == (2, parts, 40, 40)
    assert problem.bounds[1] < 3 * 40


def test_a_coupling_below_rounding_still_acts():
    a = dbctrl.annihilation(20)
    system = dbctrl.System(1e-9 * (a + a.mH), [dbctrl.Channel(a.mH @ a, 1e-9, 0)])
    run = dbctrl.simulate(system, torch.eye(20)[0], 10, 0.1, dtype=torch.complex64, substeps=1)
    assert float(run.final_state[0, 1, 0].abs()) == pytest.approx(1e-8, rel=1e-3)
