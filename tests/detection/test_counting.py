"""Photon counting against closed forms and the master equation."""

import math

import numpy as np
import pytest
import qutip
import torch
from scipy import stats

import dbctrl
from dbctrl import Channel, Control, DbctrlWarning, InputError, System, replay, simulate
from dbctrl.solvers import memory
from support.solvers import LOWER, PLUS, UP, X, Y, Z, assert_close, assert_mean, assert_physical

both_paths = pytest.mark.parametrize("solver", ["kraus", "plain"])
EXCITED = torch.outer(UP, UP)


class Constant(dbctrl.Controller):
    def __init__(self, *values):
        super().__init__()
        self.values = torch.nn.Parameter(torch.tensor(values, dtype=torch.float64))

    def forward(self, samples, memory):
        return self.values.expand(*samples.shape[:2], -1), memory


def master(hamiltonian, start, duration, jumps, observable):
    h, o, *c = (qutip.Qobj(m.detach().numpy()) for m in (hamiltonian, observable, *jumps))
    return qutip.mesolve(h, qutip.Qobj(start.numpy()), [0, duration], c, e_ops=[o]).expect[0][-1]


@both_paths
@pytest.mark.parametrize("efficiency, dark", [(1, 0), (0.5, 0.7)])
def test_a_period_holds_a_poisson_number_of_clicks(solver, efficiency, dark):
    system = System(0 * Z, [Channel(X, 3, efficiency, counting=True, dark_rate=dark)])
    run = simulate(system, UP, 1, 1, 20000, 0, [Z], substeps=1, solver=solver)
    counts, mean = run.records[:, 0, 0], 3 * efficiency + dark
    for n in range(7):
        assert_mean((counts == n).double(), stats.poisson.pmf(n, mean))
    if not dark:
        assert_close(run.expect[:, -1, 0], (-1) ** counts, 1e-12)


@both_paths
def test_clicks_mix_with_homodyne_records_and_average_to_the_master_equation(solver):
    channels = [
        Channel(LOWER, 1, 0.6, counting=True, dark_rate=0.3),
        Channel(Z, 0.4, 0.5),
        Channel(X, 0.2, 0),
    ]
    run = simulate(
        System(X, channels), UP, 1, 0.02, 3000, 1, [Z, EXCITED], substeps=2, solver=solver
    )
    assert_mean(run.expect[:, -1, 0], master(X, UP, 1, [LOWER, 0.4**0.5 * Z, 0.2**0.5 * X], Z))
    clicks, increments = run.records.unbind(2)
    assert_mean(clicks.sum(1) - 0.6 * torch.trapezoid(run.expect[..., 1], run.times), 0.3)
    assert_mean(
        increments.square().sum(1)
        - (2 * 0.5**0.5 * 0.4 * 0.02 * run.expect[:, 1:, 0]).square().sum(1),
        0.4,
    )
    assert_physical(run.final_state)


@both_paths
def test_a_replay_retraces_the_run_and_gives_the_closed_form_likelihood(solver):
    system = System(0 * Z, [Channel(LOWER, 2, counting=True)])
    run = simulate(system, UP, 1, 0.01, 50, 0, [Z], substeps=1, solver=solver)
    again = replay(system, UP, run.records, 0.01, [Z], substeps=1, solver=solver)
    assert_close(again.expect, run.expect, 1e-12)
    clicked, when = run.records[..., 0].max(1)
    exact = torch.where(clicked > 0, -0.02 * when.double() + math.log(-math.expm1(-0.02)), -2)
    assert_close(again.log_likelihood, exact, 1e-4)


@pytest.mark.parametrize("substeps", [1, 3])
def test_the_likelihood_of_a_count_does_not_depend_on_the_substeps(substeps):
    system, counts = System(0 * Z, [Channel(X, 2, counting=True)]), np.array([0, 1, 5, 2])
    run = replay(system, UP, counts[:, None], 1.0, substeps=substeps)
    assert_close(run.log_likelihood, stats.poisson.logpmf(counts, 2).sum(), 1e-10)


def test_a_click_that_cannot_be_still_leaves_a_state():
    run = replay(
        System(0 * Z, [Channel(LOWER, counting=True)]), UP, [[3], [1]], 0.01, [Z], substeps=1
    )
    assert_close(run.expect[0, :, 0], [1, -1, -1], 1e-12)
    assert -1e3 < run.log_likelihood < -80


def gradients(build, start, observable, duration, dt, count=6000, **options):
    """One estimate of d⟨O⟩/dθ at θ = 1 from each trajectory."""
    theta = torch.ones(count, dtype=torch.float64, requires_grad=True)
    run = simulate(build(theta), start, duration, dt, count, 0, [observable], substeps=1, **options)
    return torch.autograd.grad(run.expect[:, -1, 0].sum(), theta)[0]


def test_gradients_through_clicks_have_their_closed_forms():
    flips = gradients(lambda g: System(0 * Z, [Channel(X, g, counting=True)]), UP, Z, 0.5, 0.05)
    assert_mean(flips, -math.exp(-1))
    decay = gradients(
        lambda g: System(0 * Z, [Channel(LOWER, g, counting=True)]), UP, EXCITED, 1, 0.05
    )
    assert_mean(decay, -math.exp(-1))


def test_the_gradient_for_a_drive_is_the_master_equations():
    channels = [Channel(LOWER, 1.5, 0.8, counting=True), Channel(Z, 0.3)]
    found = gradients(lambda u: System([Z, (X, u)], channels), UP, Z, 1, 0.025, 2000)
    jumps = [1.5**0.5 * LOWER, 0.3**0.5 * Z]
    above, below = (master(Z + u * X, UP, 1, jumps, Z) for u in (1.01, 0.99))
    assert_mean(found, (above - below) / 0.02)


def test_a_continued_run_keeps_the_gradient_of_earlier_clicks():
    rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    system = System(0 * Z, [Channel(X, rate, counting=True)])
    whole = simulate(system, UP, 0.4, 0.1, 64, 0, [Z], substeps=1)
    halves = simulate(
        system,
        simulate(system, UP, 0.2, 0.1, 64, 0, substeps=1),
        0.2,
        0.1,
        observables=[Z],
        substeps=1,
    )
    first, second = (torch.autograd.grad(r.expect[:, -1].mean(), rate)[0] for r in (whole, halves))
    assert_close(first, second, 1e-12)
    assert first != 0


@pytest.mark.parametrize("controlled", [False, True])
def test_a_local_oscillator_changes_the_clicks_but_not_the_mean(controlled):
    u, parts = 0.8 - 0.6j, (Control("re"), Control("im"))
    channel = Channel(LOWER, 1.5, counting=True, displacement=parts if controlled else u)
    system = System(0 * Z, [channel], parts if controlled else ())
    options = {"controller": Constant(u.real, u.imag)} if controlled else {}
    with torch.no_grad():
        run = simulate(system, PLUS, 0.5, 0.01, 3000, 0, [X, Y, Z], substeps=1, **options)
    assert_mean(run.expect[:, -1], [math.exp(-0.375), 0, math.exp(-0.75) - 1])
    # ∫ γ⟨(σ₋ + u)†(σ₋ + u)⟩ dt
    clicks = -math.expm1(-0.75) / 2 + 0.75 - 2 * u.real * math.expm1(-0.375)
    assert_mean(run.records.sum((1, 2)), clicks)


def test_a_controlled_phase_and_rate_act_as_fixed_ones_do():
    phi, rate = Control("phi"), Control("rate", range=(0.5, 3))
    steered = System(X, [Channel(LOWER, rate, 0.7, phi)], [phi, rate])
    fixed = System(X, [Channel(LOWER, 3, 0.7, 0.4)])
    run = simulate(steered, PLUS, 0.2, 0.01, 4, 0, [Y], controller=Constant(0.4, 9), substeps=1)
    expected = simulate(fixed, PLUS, 0.2, 0.01, 4, 0, [Y], substeps=1)
    assert_close(run.expect, expected.expect, 1e-12)
    assert_close(run.records, expected.records, 1e-12)
    records = expected.records
    found = replay(steered, PLUS, records, 0.01, amplitudes=run.amplitudes, substeps=1)
    assert_close(
        found.log_likelihood, replay(fixed, PLUS, records, 0.01, substeps=1).log_likelihood, 1e-10
    )


def test_a_rate_that_depends_on_time_sets_the_decay_and_the_noise():
    system = System(0 * Z, [Channel(LOWER, lambda t: 2 * t, 0.5)])
    run = simulate(system, UP, 1, 0.01, 2000, 0, [EXCITED], substeps=1)
    assert_mean(run.expect[:, -1, 0], math.exp(-1))
    assert_mean(run.records[:, :10, 0].square().sum(1), 0.01)


@pytest.mark.parametrize("count", [-1, 0.5])
def test_a_count_is_a_whole_number(count):
    with pytest.raises(InputError, match=f"count {count} in trajectory 0, period 1"):
        replay(System(X, [Channel(LOWER, counting=True)]), UP, [[0], [count]], 0.1)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: Channel(X, counting=True, heterodyne=True), "choose one"),
        (lambda: Channel(X, dark_rate=1), "counting=True"),
        (lambda: Channel(X, counting=True, dark_rate=-1), "dark_rate=-1"),
        (lambda: Channel(X, rate=Control("k")), "range"),
        (lambda: Control("k", range=(2, 1)), "lower one first"),
        (lambda: System(Z, [Channel(X, phase=Control("phi"))]), "not among"),
        (lambda: System(Z, controls=[Control("u")]), "acts nowhere"),
        (lambda: System(Z, controls=[Control("u", X), Control("u", Y)]), "two controls"),
        (
            lambda: simulate(System(Z, [Channel(X, counting=True)]), UP, 1, 1, solver="torchsde"),
            "kraus",
        ),
    ],
)
def test_a_channel_or_control_that_makes_no_sense_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.parametrize(
    "drive, operator, rate, dt, duration",
    [(0.5, EXCITED, 100, 0.1, 10), (0.5, EXCITED, 20, 0.5, 4), (0.02, LOWER, 1, 10, 200)],
)
def test_the_default_step_resolves_a_decay_that_the_state_hardly_reaches(
    drive, operator, rate, dt, duration
):
    system, ground = System(drive * X, [Channel(operator, rate, counting=True)]), X @ UP
    run = simulate(system, ground, duration, dt, 4000, 0, [EXCITED], save_records=False)
    exact = master(drive * X, ground, duration, [rate**0.5 * operator], EXCITED)
    found = run.expect[:, -1, 0]
    assert abs(found.mean() - exact) < 0.015 * exact + 4 * found.std() / 4000**0.5


@both_paths
@pytest.mark.parametrize("dtype, mean", [(torch.complex64, 120), (torch.complex128, 800)])
@pytest.mark.parametrize("dark", [False, True])
def test_a_bright_counter_gives_all_its_clicks(solver, dtype, mean, dark):
    channel = Channel(Z, 1 if dark else mean, counting=True, dark_rate=(mean - 1) * dark)
    system, options = System(0 * Z, [channel]), {"dtype": dtype, "solver": solver}
    assert_mean(simulate(system, UP, 1, 1, 64, **options).records.flatten().double(), mean)
    likelihood = replay(system, UP, [[mean]], 1, **options).log_likelihood
    assert float(likelihood) == pytest.approx(stats.poisson.logpmf(mean, mean), abs=1e-3)


def test_a_task_of_a_bright_counter_is_rolled_out_with_room_for_its_clicks():
    system = System(0 * Z, [Channel(Z, 200, counting=True)])
    task = dbctrl.Task(system=system, start=UP, target=UP, period=1, duration=1)
    assert_mean(task.rollout(trajectories=64, seed=0).records.flatten().double(), 200)


@pytest.mark.parametrize(
    "go_on",
    [
        lambda run: simulate(System(Z), run, 0.25, 0.05, observables=[Z]),
        lambda run: simulate(System(0 * Z, [Channel(Z, 0.1)]), run, 0.25, 0.05, None, 9, [Z]),
        lambda run: simulate(System(Z), run.final_state, 0.25, 0.05, observables=[Z]),
    ],
)
def test_the_gradient_of_earlier_clicks_outlives_their_system(go_on):
    def gradient(seed):
        rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
        system = System(0 * Z, [Channel(X, rate, counting=True)])
        later = go_on(simulate(system, UP, 0.5, 0.05, 500, seed))
        return torch.autograd.grad(later.expect[:, -1].mean(), rate)[0]

    assert_mean(torch.stack([gradient(seed) for seed in range(12)]), -math.exp(-1))


@pytest.mark.parametrize("name", ["rate", "dark_rate"])
def test_a_gradient_at_a_rate_of_zero_is_reported(name):
    channel = Channel(X, counting=True, **{name: torch.tensor(0.0, requires_grad=True)})
    with pytest.warns(DbctrlWarning, match=f"{name}=0"):
        simulate(System(0 * Z, [channel]), UP, 0.1, 0.1)


@both_paths
@pytest.mark.parametrize("operator, counting", [(LOWER, True), (LOWER, False), (Z, False)])
def test_recomputed_segments_give_the_same_gradients(monkeypatch, solver, operator, counting):
    def gradients():
        rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
        system = System(X, [Channel(operator, rate, 0.6, counting=counting)])
        run = simulate(system, UP, 0.09, 0.01, 16, 0, [Z], substeps=2, solver=solver)
        again = replay(system, UP, run.records.detach(), 0.01, substeps=2, solver=solver)
        return [torch.autograd.grad(x.mean(), rate)[0] for x in (run.expect, again.log_likelihood)]

    whole = gradients()
    monkeypatch.setattr(memory, "TAPE_BUDGET", 1)
    assert_close(torch.stack(gradients()), torch.stack(whole), 1e-10)


@pytest.mark.parametrize("efficiency, pump", [(1, 1), (0.5, 3)])
def test_the_default_step_gives_a_pumped_emitters_stationary_counts(efficiency, pump):
    channels = [Channel(LOWER, 1, efficiency, counting=True), Channel(LOWER.mH, pump, 0)]
    excited = pump / (1 + pump)
    start = torch.tensor([excited, 1 - excited]).diag()
    counts = simulate(System(0 * Z, channels), start, 10, 0.5, 20000, 0).records.sum((1, 2))
    exact = 10 * efficiency * excited
    assert abs(counts.mean() - exact) < 0.01 * exact + 4 * counts.std() / 20000**0.5
