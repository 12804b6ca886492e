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
        if mode == "saving":
            mode, options = "free", options | {"save_every": 2, "save_states": True}
        if mode == "saving feedback":
            options["save_states"] = True
        if mode == "replay":
            options["amplitudes"] = records @ gains if self.controls else None
            run = dbctrl.replay(system, start, records, 0.02, [self.observable], **options)
        else:
            if mode != "free":
                law = AffineController(gains[0] / 5, gains, system.controls)
                options |= {"controller": law, "delay": 0.02, "limit": 2.0}
            run = dbctrl.simulate(system, start, 0.12, 0.02, 19, 3, [self.observable], **options)
        loss = run.expect.square().sum() + run.records.sin().sum()
        loss = loss + run.final_state.flatten(1)[:, 1].imag.sum()
        loss = loss + (0 if run.states is None else (run.states * (1 + 2j)).real.sin().sum())
        return run, loss + (run.log_likelihood.sum() if mode == "replay" else 0)

    def results(self, mode, **options):
        leaves = {name: value.clone().requires_grad_() for name, value in self.inputs.items()}
        run, loss = self.run(mode, **leaves, **options)
        gradients = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
        assert run.path.startswith(options.get("solver", "compiled"))
        return [run.expect, run.records, run.final_state, *gradients]


@pytest.mark.parametrize("mode", ["free", "seldom", "feedback", "driven", "replay", "saving"])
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


@pytest.mark.parametrize("efficiency", [0.6, 1.0])
def test_states_saved_under_feedback_match_the_plain_step(efficiency):
    assert_twins(Case(*SHAPES[3], efficiency), "saving feedback")


@pytest.mark.parametrize("mode", ["free", "seldom", "saving", "replay"])
@pytest.mark.parametrize("learned", ["nothing", "ket"])
@pytest.mark.parametrize(
    "shape", [(2, "dense", 3), (2, "commuting", 3), (2, "partly commuting", 1), *SHAPES[4:6]]
)
def test_a_run_with_constant_numbers_matches_the_plain_step(shape, learned, mode):
    """A qubit then has a kernel of its own, and with no gradient the states are not copied."""
    for efficiency in (0.6, 1.0):
        case = Case(*shape, efficiency)
        case.numbers["rates"] = 0.5 + torch.rand(len(case.numbers["rates"]), 19).double()
        case.controls = case.controls if mode != "replay" else []
        case.inputs["gains"] = case.inputs["gains"][:, : len(case.controls)]
        ket, found = case.inputs["ket"].requires_grad_(learned == "ket"), []
        for solver in ("kraus", "plain"):
            run, loss = case.run(mode, **case.inputs, solver=solver)
            slope = torch.autograd.grad(loss, ket) if ket.requires_grad else []
            found.append([run.expect, run.records, run.final_state, run.states, loss, *slope])
        torch.testing.assert_close(*found, rtol=1e-9, atol=1e-9)


def test_sparse_kets_with_collective_decay_match_the_plain_step():
    """C†C is not diagonal, so E acts through its series."""
    lower, one = dbctrl.annihilation(17), torch.eye(17)
    a, b = dbctrl.tensor(lower, one), dbctrl.tensor(one, lower)
    system = dbctrl.System(a + a.mH + 1j * (b - b.mH), [dbctrl.Channel(a + b, 0.7)])
    torch.manual_seed(0)
    ket, found = random_ket(289).requires_grad_(), []
    for solver in ("kraus", "plain"):
        run = dbctrl.simulate(
            system, ket / ket.norm(), 0.03, 0.01, 3, 0, [a + a.mH], substeps=1, solver=solver
        )
        found.append([run.final_state, *torch.autograd.grad(run.expect.sum(), ket)])
    torch.testing.assert_close(*found, rtol=0, atol=1e-9)


@pytest.mark.parametrize("d", [2, 6])
def test_a_loss_of_zero_has_its_gradient(d):
    torch.manual_seed(0)
    jumps, ket, observable = [random_matrix(d) for _ in "ab"], random_ket(d), random_hermitian(d)
    rate, found = torch.zeros((), dtype=torch.float64, requires_grad=True), []
    channels = [dbctrl.Channel(jumps[0], 1.0, 0.5), dbctrl.Channel(jumps[1], rate, 0.0)]
    system = dbctrl.System(observable, channels)
    for solver in ("kraus", "plain"):
        run = dbctrl.simulate(system, ket, 0.1, 0.01, 3, 0, [observable], substeps=1, solver=solver)
        found.append(torch.autograd.grad(run.expect.sum(), rate)[0])
    assert found[0].abs() > 0.01
    torch.testing.assert_close(*found, rtol=1e-8, atol=0)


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
