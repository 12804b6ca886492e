"""The compiled Kraus step against its plain twin, finite differences and SciPy."""

import math

import pytest
import scipy.linalg
import torch

import dbctrl
from dbctrl.controllers.laws import AffineController
from support.systems import random_hermitian, random_ket, random_matrix

pytestmark = pytest.mark.filterwarnings("ignore:the step .* is too coarse")
# Dimension, the kind of channels, and the size of H₀ (30 needs squaring).
SHAPES = [(2, "dense", 1), (4, "dense", 1), (5, "dense", 30), (3, "commuting", 30)]
SHAPES += [(9, "commuting", 1), (6, "ladder", 1), (5, "partly commuting", 1)]


def channel_operators(d, kind):
    base, a = random_hermitian(d), dbctrl.annihilation(d)
    return {
        "dense": [random_matrix(d) for _ in range(3)],
        "commuting": [base, base @ base],
        "ladder": [a.mH, a, 1j * a @ a],
        "partly commuting": [random_matrix(d), base],
    }[kind]


class Case:
    """A random system with an unmonitored channel, and a loss that touches every output."""

    def __init__(self, d, kind, size, efficiency, learned=()):
        torch.manual_seed(d)
        jumps = torch.stack(channel_operators(d, kind))
        etas = [efficiency if k or efficiency == 1 else 0.0 for k in range(len(jumps))]
        self.controls, self.observable = [random_hermitian(d) for _ in "ab"], random_hermitian(d)
        records, self.lossy = sum(eta > 0 for eta in etas), efficiency < 1
        self.numbers = {
            "operators": jumps,
            "rates": 0.5 + torch.rand(len(jumps), dtype=torch.float64),
            "efficiencies": torch.tensor(etas[1:], dtype=torch.float64),
        }
        self.inputs = {
            "hamiltonian": size * random_hermitian(d),
            "ket": random_ket(d),
            "gains": 5 * torch.randn(records, 2, dtype=torch.float64),
            "records": 0.1 * torch.randn(19, 6, records, dtype=torch.float64),
        } | {name: self.numbers[name] for name in learned}

    def run(self, mode, hamiltonian, ket, gains, records, **options):
        operators, rates, etas = (options.pop(name, own) for name, own in self.numbers.items())
        etas = [0.0 if self.lossy else 1.0, *etas]
        channels = [dbctrl.Channel(*parts) for parts in zip(operators, rates, etas, strict=True)]
        hamiltonian = (hamiltonian + hamiltonian.mH) / 2
        if mode == "driven":
            hamiltonian = [hamiltonian, (self.observable, lambda t: math.cos(20 * t))]
        system = dbctrl.System(hamiltonian, channels, self.controls)
        start, options = ket / ket.norm(), options | {"substeps": 2}
        if mode == "seldom":  # half steps of U are then joined across periods
            mode, options = "free", options | {"substeps": 1, "save_every": 4}
        if mode == "replay":
            options["amplitudes"] = records @ gains
            run = dbctrl.replay(system, start, records, 0.02, [self.observable], **options)
        else:
            if mode != "free":
                law = AffineController(gains[0] / 5, gains, system.controls)
                options |= {"controller": law, "delay": 0.02, "limit": 2.0}
            run = dbctrl.simulate(system, start, 0.12, 0.02, 19, 3, [self.observable], **options)
        loss = run.expect.square().sum() + run.records.sin().sum()
        loss = loss + run.final_state.flatten(1)[:, 1].imag.sum()
        return run, loss + (run.log_likelihood.sum() if mode == "replay" else 0)

    def results(self, mode, **options):
        leaves = {name: value.clone().requires_grad_() for name, value in self.inputs.items()}
        run, loss = self.run(mode, **leaves, **options)
        gradients = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
        assert run.path.startswith(options.get("solver", "compiled"))
        return [run.expect, run.records, run.final_state, *gradients]


@pytest.mark.parametrize("mode", ["free", "seldom", "feedback", "driven", "replay"])
@pytest.mark.parametrize("efficiency", [0.6, 1.0])
@pytest.mark.parametrize("shape", SHAPES)
def test_values_and_gradients_match_the_plain_step(shape, efficiency, mode):
    assert_twins(Case(*shape, efficiency), mode)


@pytest.mark.parametrize("mode", ["feedback", "replay"])
@pytest.mark.parametrize(
    ("efficiency", "learned"),
    [
        (0.6, ["rates", "efficiencies"]),
        (0.6, ["operators", "rates", "efficiencies"]),
        (1.0, ["rates"]),
        (1.0, ["operators"]),
    ],
)
@pytest.mark.parametrize("shape", SHAPES)
def test_the_channels_gradients_match_the_plain_step(shape, efficiency, learned, mode):
    assert_twins(Case(*shape, efficiency, learned), mode)


def assert_twins(case, mode):
    plain = case.results(mode, solver="plain")
    # torch's own matrix exponential is good to about 1e-11.
    for dtype, tolerance in ((torch.complex128, 2e-9), (torch.complex64, 1e-4)):
        for fused, expected in zip(case.results(mode, dtype=dtype), plain, strict=True):
            assert (fused - expected).abs().max() <= tolerance * expected.abs().max()


@pytest.mark.parametrize("mode", ["feedback", "replay"])
@pytest.mark.parametrize("efficiency", [0.6, 1.0])
@pytest.mark.parametrize("shape", SHAPES[2:4])
def test_gradients_match_finite_differences(shape, efficiency, mode):
    case, step = Case(*shape, efficiency, ["rates", *["efficiencies"] * (efficiency < 1)]), 1e-6
    for name, gradient in zip(case.inputs, case.results(mode)[3:], strict=True):
        way = torch.randn_like(gradient)
        up, down = (
            case.run(mode, **case.inputs | {name: case.inputs[name] + sign * step * way})[1]
            for sign in (1, -1)
        )
        slope = (gradient.conj() * way).sum().real
        assert float(slope) == pytest.approx(float(up - down) / (2 * step), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("size", [1e-6, 1.0, 3e3])
@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_closed_system_follows_scipys_exponential(size, as_matrix):
    torch.manual_seed(0)
    hamiltonian, ket = size * random_hermitian(6), random_ket(6)
    expected = torch.from_numpy(scipy.linalg.expm(-0.3j * hamiltonian.numpy())) @ ket
    if as_matrix:
        ket, expected = (torch.outer(k, k.conj()) for k in (ket, expected))
    run = dbctrl.simulate(dbctrl.System(hamiltonian), ket, 0.3, 0.1)
    assert (run.final_state[0] - expected).abs().max() < 1e-14 * max(size, 1)


@pytest.mark.parametrize("efficiency", [1.0, torch.linspace(0.1, 0.9, 21)])
def test_each_trajectory_may_have_its_own_numbers(efficiency):
    torch.manual_seed(0)
    detunings, rates = torch.randn(21), torch.rand(21) + 0.5
    terms = [random_hermitian(3), (random_hermitian(3), detunings)]
    system = dbctrl.System(terms, [dbctrl.Channel(random_matrix(3), rates, efficiency)])
    ket = random_ket(3)
    fused, plain = (
        dbctrl.simulate(system, ket, 0.2, 0.01, system.ensemble, solver=s)
        for s in ("kraus", "plain")
    )
    torch.testing.assert_close(fused.final_state, plain.final_state, rtol=0, atol=1e-9)


@pytest.mark.parametrize("efficiency", [0.5, 1.0])
def test_a_banded_system_loses_nothing_to_the_skipped_zeros(efficiency):
    a = dbctrl.annihilation(24 if efficiency < 1 else 300)  # 300 levels are stored sparsely
    system = dbctrl.System(0.01 * a.mH @ a + a + a.mH, [dbctrl.Channel(a, 0.05, efficiency)])
    ket = torch.eye(len(a))[3]
    fused, plain = (
        dbctrl.simulate(system, ket, 0.3, 0.01, 5, solver=s) for s in ("kraus", "plain")
    )
    torch.testing.assert_close(fused.final_state, plain.final_state, rtol=0, atol=1e-10)
