"""Discrete measurements and gates against closed forms, and the gradients through outcomes."""

import dataclasses
import math

import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.stats import norm

import dbctrl
from dbctrl import Channel, Control, Gate, InputError, Measurement, System, Task, replay, simulate
from dbctrl.controllers.laws import AffineController
from dbctrl.controllers.recurrent import RecurrentPolicy
from dbctrl.controllers.windowed import LinearPolicy, WindowPolicy
from dbctrl.loop.substeps.choice import Obeyed
from dbctrl.tasks import objective
from dbctrl.tasks.objective import Objective
from support.solvers import I2, LOWER, PLUS, UP, X, Y, Z, assert_close, assert_mean

READ_Z, READ_X = ([(I2 + axis) / 2, (I2 - axis) / 2] for axis in (Z, X))
CONFUSION = [[0.7, 0.1, 0.2], [0.1, 0.7, 0.2]]


@pytest.mark.parametrize("kraus, axis, other", [(READ_Z, Z, X), (READ_X, X, Z)])
def test_the_state_is_conditioned_on_the_reported_outcome_alone(kraus, axis, other):
    start = (I2 + 0.6 * axis + 0.5 * other) / 2
    system = System(0 * Z, measurements=[Measurement(kraus, CONFUSION)])
    run = simulate(system, start, 1, 1, 8000, 0, [axis, other])
    outcomes = run.records[:, 0, 0].long()
    probabilities = torch.tensor([0.58, 0.22, 0.2], dtype=torch.float64)
    assert_mean(torch.nn.functional.one_hot(outcomes).double(), probabilities)
    posterior = torch.tensor([0.54, -0.06, 0.12], dtype=torch.float64) / probabilities
    assert_close(run.expect[:, 1, 0], posterior[outcomes], 1e-12)
    assert_close(run.expect[:, 1, 1], 0, 1e-12)
    again = replay(system, start, run.records[:20], 1, [axis, other])
    assert_close(again.expect, run.expect[:20], 1e-12)
    assert_close(again.log_likelihood, probabilities[outcomes[:20]].log(), 1e-12)


@pytest.mark.parametrize("solver", ["kraus", "plain"])
def test_a_period_is_its_evolution_and_then_its_steps_in_order(solver):
    steps = [Measurement(READ_Z, periods=[0, 2]), Gate(X, periods=[0]), Measurement(READ_Z)]
    system = System(math.pi / 2 * X, [Channel(Z, 1e-12)], measurements=steps)
    run = simulate(system, UP, 3, 1, 3, substeps=2, solver=solver)
    assert_close(run.records[..., 1:], [[1, 0], [0, 1], [0, 0]], 0)
    later = simulate(
        system,
        simulate(system, UP, 1, 1, 3, substeps=2, solver=solver),
        2,
        1,
        substeps=2,
        solver=solver,
    )
    assert_close(later.records, run.records[:, 1:], 1e-12)


def test_a_gate_is_the_exponential_of_its_terms():
    a, u = dbctrl.annihilation(3), Control("u")
    exchange = dbctrl.tensor(a, LOWER.mH) + dbctrl.tensor(a.mH, LOWER)
    detuning = dbctrl.tensor(torch.eye(3), Z)
    system = System(
        0 * exchange, controls=[u], measurements=[Gate([(exchange, u), (detuning, 0.3)])]
    )
    start = torch.arange(6.0).to(torch.complex128) / 55**0.5
    drive = AffineController(
        torch.tensor([0.75]).double(), torch.zeros(0, 1).double(), system.controls
    )
    run = simulate(system, start, 1, 1, controller=drive)
    assert_close(
        run.final_state[0],
        torch.matrix_exp(-1j * (0.75 * exchange + 0.3 * detuning)) @ start,
        1e-12,
    )


def impurity(rho):
    return 1 - (rho * rho.conj()).real.sum((1, 2))


def purification(levels=30, periods=5):
    n = torch.arange(levels, dtype=torch.float64)

    def kraus(g, delta):
        angles = g[:, None] * n + delta[:, None] / 2
        return torch.stack([angles.cos(), angles.sin()], 1)

    controls = [Control("gamma"), Control("delta")]
    system = System(
        0 * n.diag(), controls=controls, measurements=[Measurement(kraus, controls=controls)]
    )
    start = ((2 / 3) ** n / ((2 / 3) ** n).sum()).diag()
    return Task(system=system, start=start, period=1, duration=periods, cost=impurity, goal="final")


class BinaryDigits(dbctrl.Controller):
    memory_size = 2

    def forward(self, samples, memory):
        period, number = memory.unbind(1)
        number = number + samples[:, 0, 0] * 2 ** (period - 1)
        g = math.pi / 2 ** (period + 1)
        return torch.stack([g, -2 * g * number], 1)[:, None], torch.stack([period + 1, number], 1)


def test_the_sum_over_histories_gives_the_known_purities():
    curve = Objective.of(purification()).curve(BinaryDigits(), trajectories=1, seed=0)
    assert_close(1 - curve, [0.384619, 0.670110, 0.924903, 0.996970, 1], 2e-6)


def test_sampled_gradients_of_a_cost_that_is_not_linear_agree_with_the_exact_sum(monkeypatch):
    torch.manual_seed(0)
    task = dataclasses.replace(purification(levels=5, periods=3), power_cost=0.1)
    policy = RecurrentPolicy(task, hidden=4)
    policy.head.bias.data.normal_()

    def gradient(seed):
        curve = Objective.of(task).curve(policy, trajectories=400, seed=seed)
        return torch.autograd.grad(curve[-1], policy.head.bias)[0]

    exact = gradient(0)
    assert torch.equal(exact, gradient(1)) and exact.abs().max() > 0.05
    monkeypatch.setattr(objective, "count_histories", lambda *given: math.inf)
    assert_mean(torch.stack([gradient(seed) for seed in range(24)]), exact)


def test_the_mean_of_a_run_has_the_gradient_of_borns_rule():
    angle = torch.full((8000,), 0.8, dtype=torch.float64, requires_grad=True)
    system = System(0 * Z, measurements=[Gate([(Y / 2, angle)]), Measurement(READ_Z)])
    run = simulate(system, UP, 1, 1, observables=[Z])
    populations = run.final_state[:, 0].abs().square()
    for values, slope in (
        (run.expect[:, 1, 0], -1),
        (run.records[:, 0, 0], 0.5),
        (populations, -0.5),
    ):
        assert_mean(
            torch.autograd.grad(values.sum(), angle, retain_graph=True)[0], slope * math.sin(0.8)
        )


@pytest.mark.parametrize("kind", [RecurrentPolicy, LinearPolicy, WindowPolicy])
@pytest.mark.parametrize("goal", ["hold", "final"])
def test_a_policy_takes_every_kind_of_sample_and_can_start_as_a_law(kind, goal):
    rate = Control("rate", range=(1, 3))
    channels = [Channel(Z, rate), Channel(LOWER, counting=True)]
    system = System(Z, channels, [X, rate], [Measurement(READ_Z, CONFUSION)])
    task = Task(system=system, start=PLUS, target=UP, period=0.1, duration=1, goal=goal)
    law = AffineController(
        torch.tensor([0.3, 2.2]), torch.arange(6.0).view(3, 2) / 9, system.controls
    )
    policy = kind(task)
    policy.start_from(law)
    first, second = (task.rollout(c, trajectories=8, seed=0, substeps=1) for c in (policy, law))
    assert_close(first.amplitudes, second.amplitudes, 1e-5)
    assert first.amplitudes[..., 1].max() == 3 and first.records[..., 2].max() == 2


def test_only_a_policy_for_the_end_counts_periods():
    for goal, count in (("hold", 0), ("final", 1)):
        policy = RecurrentPolicy(dataclasses.replace(purification(3), goal=goal), hidden=4)
        assert policy.memory_size == 4 + count
    samples = torch.randint(2, (3, 5, 1), generator=torch.Generator().manual_seed(0)).float()
    whole, memory = policy(samples, policy.initial_state(3))
    policy.fused = False
    assert_close(
        policy(samples[:, 2:], policy(samples[:, :2], policy.initial_state(3))[1])[0],
        whole[:, 2:].detach(),
        1e-6,
    )
    assert memory[0, -1] == 5


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: Measurement([I2, Z]), "do not sum to 1"),
        (
            lambda: Measurement(
                lambda u: torch.ones(len(u), 1, 2) + u[:, None, None], controls=Control("u")
            ),
            "do not sum",
        ),
        (lambda: Measurement(READ_Z, [[0.5, 0.5], [0.5, 0.4]]), r"row 1 .* sums to 0.9"),
        (lambda: Measurement(READ_Z, [[1.5, -0.5], [0, 1]]), "at least 0"),
        (lambda: Measurement(READ_Z, [[1]]), "a row for each of the 2"),
        (lambda: Measurement(READ_Z, periods=[-1]), "periods=-1"),
        (lambda: Gate(2 * X), "not unitary"),
        (lambda: Gate([(LOWER, 1)]), "not Hermitian"),
        (lambda: System(Z, measurements=[READ_Z]), "wrap it"),
        (lambda: System(torch.eye(3), measurements=Measurement(READ_Z)), "dimension 2"),
        (lambda: replay(System(Z, measurements=Measurement(READ_Z)), UP, [[2]], 1), "from 0 to 1"),
        (lambda: dataclasses.replace(purification(3), goal="end"), "'hold' or 'final'"),
    ],
)
def test_a_measurement_that_makes_no_sense_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


class FirstPulse(dbctrl.Controller):
    memory_size = 1

    def __init__(self, size):
        super().__init__()
        self.size = size

    def forward(self, samples, memory):
        periods = memory + torch.arange(samples.shape[1])
        return self.size * (periods == 0).double()[..., None], memory + samples.shape[1]


@pytest.mark.parametrize("angle", ["swept", None, 2 * math.pi])
def test_the_default_step_resolves_a_decay_that_only_a_gate_sets_off(angle):
    u, decay = dbctrl.Control("u"), dbctrl.Channel(dbctrl.annihilation(2), 1, 0)
    swept = angle == "swept"
    flip = dbctrl.Gate([(X / 2, torch.linspace(0, math.pi, 9) if swept else u)], periods=[0])
    system = dbctrl.System(
        0 * X, [decay], [] if swept else [u], [flip, dbctrl.Measurement([torch.eye(2)])]
    )
    loop = {} if swept else {"controller": FirstPulse(math.pi), "limit": angle}
    run = dbctrl.simulate(system, [1, 0], 1.2, 0.2, observables=[[0, 1]], **loop)
    assert float(run.expect[-1, -1]) == pytest.approx(math.exp(-1), rel=0.012)


def ramped(t):
    return 0.5 + t


@pytest.mark.parametrize("solver", ["kraus", "plain"])
@pytest.mark.parametrize("beside", ["measurement", "phase", "ramp", "counter"])
def test_an_increment_is_predicted_from_the_whole_of_its_period(beside, solver):
    u, rate = dbctrl.Control("u"), ramped if beside == "ramp" else 0.5
    channels = [dbctrl.Channel(Z, rate, 0.6, phase=u if beside == "phase" else 0)]
    channels += [dbctrl.Channel(torch.eye(2), 3, counting=True)] * (beside == "counter")
    coin = [dbctrl.Measurement([0.6 * torch.eye(2), 0.8 * torch.eye(2)])] * (
        beside == "measurement"
    )
    system = dbctrl.System(5 * X, channels, [u] * (beside == "phase"), coin)
    records = torch.zeros(1, 1, system.record_width)
    given = {"amplitudes": [[0.0]]} if beside == "phase" else {}
    steps = Obeyed(200, sums_clicks=False)
    run = dbctrl.replay(system, [1, 0], records, 0.2, substeps=steps, solver=solver, **given)

    def bloch(t, v):
        gamma = ramped(t) if beside == "ramp" else 0.5
        return [-10 * v[1] - 2 * gamma * v[0], 10 * v[0], 2 * 0.6**0.5 * gamma * v[1]]

    mean = solve_ivp(bloch, (0, 0.2), [0, 1, 0], rtol=1e-9).y[2, -1]
    assert float(run.predicted[0, 0, 0]) == pytest.approx(mean, rel=1e-3)
    variance = 0.2 * (ramped(0.1) if beside == "ramp" else 0.5)
    other = {"measurement": math.log(0.36), "counter": -0.6}.get(beside, 0)
    exact = norm.logpdf(0, mean, variance**0.5) + other
    assert float(run.log_likelihood) == pytest.approx(exact, abs=1e-3)
