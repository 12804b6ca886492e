"""What holds for every system, tried on seeded random ones and on every solver."""

import math

import numpy as np
import pytest
import qutip
import torch

from dbctrl import Channel, System, replay, simulate
from support.solvers import (
    Leaky,
    as_matrices,
    assert_close,
    assert_physical,
    every_solver,
)

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

# (dimension, kind of channel operators): each kind takes its own path through the step.
CASES = [(2, "general"), (3, "commuting"), (3, "hermitian"), (4, "sparse"), (5, "general")]
every_case = pytest.mark.parametrize(("dimension", "kind"), CASES)


class Draw:
    """The numbers of a random system with three channels, two controls and a drive."""

    def __init__(self, dimension, kind, efficiencies=(0.7, 0.0, 1.0)):
        self.rng, self.dimension = np.random.default_rng([dimension, len(kind)]), dimension
        self.unitary = torch.linalg.qr(self.matrix()).Q
        shared = self.hermitian()
        make = {
            "general": self.matrix,
            "hermitian": self.hermitian,
            "commuting": lambda: shared @ shared + self.rng.normal() * shared,
            "sparse": lambda: self.matrix().diag(self.rng.integers(-1, 2)),
        }[kind]
        operators = [make() for _ in range(3)]
        if kind == "sparse":
            operators = [band.diag(int(len(band) < dimension)) for band in operators]
        self.operators, self.efficiencies = torch.stack(operators), efficiencies
        self.hamiltonians = torch.stack([self.hermitian() for _ in range(4)])
        self.rates = torch.tensor(self.rng.uniform(0.3, 1.5, 3))
        self.ket = self.unitary @ torch.linalg.qr(self.matrix()).Q[0]
        square = self.matrix()
        self.mixed = square @ square.mH / square.norm() ** 2

    def matrix(self):
        parts = self.rng.normal(size=(2, self.dimension, self.dimension))
        return torch.tensor(parts[0] + 1j * parts[1]) / (2 * self.dimension**0.5)

    def hermitian(self):
        matrix = self.matrix()
        return (matrix + matrix.mH) / 2

    def system(self, change=lambda operator: operator):
        constant, drive, *controls = (change(operator) for operator in self.hamiltonians)
        numbers = zip(self.operators, self.rates, self.efficiencies, strict=True)
        channels = [Channel(change(operator), rate, eta) for operator, rate, eta in numbers]
        return System([3 * constant, (drive, lambda t: math.cos(9 * t))], channels, controls)


def closed_loop(system, state, solver, **options):
    loop = {"controller": Leaky(system), "delay": 0.02, "limit": 2.5, "substeps": 2}
    return simulate(system, state, 0.12, 0.01, 5, seed=3, solver=solver, **loop, **options)


@every_solver
@every_case
@torch.no_grad()
def test_states_keep_their_trace_hermiticity_and_positivity(solver, dimension, kind):
    draw = Draw(dimension, kind)
    for start in (draw.ket, draw.mixed):
        run = closed_loop(draw.system(), start, solver, save_states=True)
        assert_physical(run.states)
        assert (run.states[0, -1] - run.states[1, -1]).norm() > 1e-3


@every_solver
@every_case
@torch.no_grad()
def test_a_pure_state_stays_pure_and_follows_its_ket_at_full_efficiency(solver, dimension, kind):
    draw = Draw(dimension, kind, efficiencies=(1.0, 1.0, 1.0))
    kets = closed_loop(draw.system(), draw.ket, solver).final_state
    matrices = closed_loop(draw.system(), as_matrices(draw.ket, True), solver).final_state
    assert_close(kets.norm(dim=1), 1, 1e-12)
    # The midpoint rule keeps purity only to the order of its step; the Kraus step does exactly.
    strength = draw.rates @ torch.linalg.matrix_norm(draw.operators, 2) ** 2
    tolerance = float(strength) * 0.005 if solver == "torchsde" else 1e-12
    assert_close(matrices.norm(dim=(1, 2)), 1, tolerance)
    assert_close(matrices, as_matrices(kets, True), tolerance)


@every_solver
@every_case
@torch.no_grad()
def test_a_change_of_basis_changes_nothing_that_is_measured(solver, dimension, kind):
    draw = Draw(dimension, kind)

    def turned(operator):
        return draw.unitary @ operator @ draw.unitary.mH

    observable = draw.matrix()
    run = closed_loop(draw.system(), draw.mixed, solver, observables=[observable])
    other = closed_loop(
        draw.system(turned), turned(draw.mixed), solver, observables=[turned(observable)]
    )
    assert_close(other.records, run.records, 1e-11)
    assert_close(other.expect, run.expect, 1e-11)
    assert_close(other.final_state, turned(run.final_state), 1e-11)


@every_solver
@every_case
def test_a_replay_follows_the_linear_equation_in_qutip_superoperators(solver, dimension, kind):
    # For a record that is constant in time, the Stratonovich equation is an ordinary linear one.
    draw, currents = Draw(dimension, kind), np.array([1.5, 0.0, -2.0])
    constant, drive, control, _ = (qutip.Qobj(h.numpy()) for h in draw.hamiltonians)
    generator = qutip.liouvillian(3 * constant + 2 * control)
    for c, rate, eta, current in zip(
        draw.operators, draw.rates.tolist(), draw.efficiencies, currents, strict=True
    ):
        c = qutip.Qobj(c.numpy())
        kick = qutip.spre(c) + qutip.spost(c.dag())
        generator += rate * (qutip.lindblad_dissipator(c) - eta / 2 * kick * kick)
        generator += eta**0.5 * current * kick
    terms = [generator, [qutip.liouvillian(drive), lambda t: math.cos(9 * t)]]
    start, options = qutip.Qobj(draw.mixed.numpy()), {"normalize_output": False}
    exact = qutip.mesolve(terms, start, [0, 0.2], options=options).final_state.full()

    records, amplitudes = np.tile(currents[::2] * 0.005, (40, 1)), np.tile([2.0, 0.0], (40, 1))
    seen = replay(draw.system(), draw.mixed, records, 0.005, amplitudes=amplitudes, solver=solver)
    assert_close(seen.final_state[0], exact / exact.trace(), 1e-3)


@every_case
@pytest.mark.parametrize("pure", [False, True], ids=["matrix", "ket"])
@pytest.mark.parametrize("learned", ["hamiltonians", "rates", "operators"])
def test_the_kernel_has_the_values_and_gradients_of_its_twin(dimension, kind, pure, learned):
    results = []
    for solver in ("kraus", "plain"):
        draw = Draw(dimension, kind, *[(1.0, 1.0, 1.0)] * pure)
        leaf, start = getattr(draw, learned).requires_grad_(), draw.ket.requires_grad_()
        run = closed_loop(draw.system(), start, solver, observables=[draw.hermitian()])
        seen = replay(draw.system(), start, run.records.detach().flip(1), 0.01, solver=solver)
        loss = run.expect.square().sum() + run.records.sum() + run.amplitudes.square().mean()
        loss = loss + run.final_state.real.sum() + seen.log_likelihood.sum()
        gradients = torch.autograd.grad(loss, [leaf, start])
        results.append([run.expect, run.records, run.final_state, seen.log_likelihood, *gradients])
    for fast, plain in zip(*results, strict=True):
        assert_close(fast, plain.detach(), 1e-9)


@every_solver
@every_case
def test_gradients_match_a_finite_difference_along_a_random_direction(solver, dimension, kind):
    def loss(shift):
        draw = Draw(dimension, kind)
        draw.hamiltonians = draw.hamiltonians + shift * draw.hermitian()
        draw.operators, draw.rates = draw.operators * (1 + shift), draw.rates + shift
        draw.efficiencies = (0.7 - shift, 0.0, 1.0)
        run = closed_loop(draw.system(), draw.mixed, solver, observables=[draw.hermitian()])
        return run.expect.square().sum() + run.records.square().sum()

    shift = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(shift), shift)
    with torch.no_grad():
        difference = (loss(shift + 1e-5) - loss(shift - 1e-5)) / 2e-5
    assert float(gradient) == pytest.approx(float(difference), rel=1e-5)
