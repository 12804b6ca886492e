"""The filter against the true state, its predictor against the master equation, and its kernels."""

import dataclasses
import math

import pytest
import torch

import dbctrl
from dbctrl.controllers.filter.features import relevant_operators
from dbctrl.controllers.filter.policy import FilterPolicy
from dbctrl.controllers.filter.prediction import to_coordinates
from dbctrl.controllers.filter.quantum import QuantumFilter
from dbctrl.controllers.filter.steering import Steering, cost_to_go, greedy_rule, ground_state_rule
from dbctrl.controllers.laws import AffineController
from dbctrl.controllers.policy import natural_scales
from dbctrl.controllers.typical import at_time_zero
from dbctrl.model.convert import to_density
from dbctrl.solvers import memory
from support.filters import EVERY_TASK, OTHER_KINDS, TASKS, any_policy, greedy
from support.small_tasks import LOWER, X, Y, Z, affine, decay_task
from support.solvers import assert_close

DOUBLE = {"dtype": torch.complex128}


class Spy(dbctrl.Controller):
    """Drives by `gain` × the sample plus `bias`, and notes ⟨O⟩ of each prediction."""

    def __init__(self, task, operators, gain=0.0, bias=0.0, substeps=1):
        super().__init__()
        self.filter, self.noted = QuantumFilter(task, substeps), []
        self.probes = self.filter.predictor.probes(
            torch.stack([*map(self.filter.inside, operators)])
        )
        self.memory_size, self.law = sum(self.filter.sizes), (gain, bias)

    def forward(self, samples, memory):
        def steer(state, sample, count):
            self.noted.append(state @ self.probes.T)
            return (self.law[0] * sample[:, :1] + self.law[1]).expand(-1, 2).clamp(-20, 20)

        return self.filter.run(samples, samples, memory, steer)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"detector_bandwidth": 15, "actuator_bandwidth": 20},
        {
            "system": dbctrl.System(
                [Z, (X, lambda t: 9 * math.sin(8 * t))], [dbctrl.Channel(LOWER)], [X, Y]
            )
        },
    ],
    ids=["plain", "low passes", "time-dependent"],
)
def test_with_no_delay_the_filter_knows_the_true_state(changes):
    task = decay_task(delay=0, duration=0.4, **changes)
    spy = Spy(task, [X, Y, Z], gain=30, bias=2)
    run = task.rollout(spy, trajectories=3, seed=0, observables=[X, Y, Z], substeps=1, **DOUBLE)
    assert_close(torch.stack(spy.noted, 1), run.expect[:, :-1, 1:], 1e-11)


@pytest.mark.parametrize(
    ("hamiltonian", "rate", "bias", "tolerance"),
    [(7 * X, 2, 0, 1e-12), (7 * Z, 1e-14, 9, 1e-12), (7 * Z, 2, 9, 0.03)],
    ids=["no control", "no dissipation", "both"],
)
def test_the_prediction_is_the_mean_state_at_the_end_of_the_delay(
    hamiltonian, rate, bias, tolerance
):
    system = dbctrl.System(hamiltonian, [dbctrl.Channel(LOWER, rate, 0.8)], [X, Y])
    task = decay_task(system=system, delay=0.2, duration=0.5)
    spy = Spy(task, [X, Y, Z], bias=bias)
    loop = {"controller": spy, "delay": 0.2, "save_states": True, "substeps": 1}
    run = dbctrl.simulate(system, task.start, 0.5, 0.02, 1, **loop, **DOUBLE)
    driven = dbctrl.System(hamiltonian + bias * (X + Y), system.channels)
    mean = dbctrl.average_states(driven, run.states[0, 14], [0, 0.2])[1]
    assert_close(
        spy.noted[24][0], to_coordinates(torch.stack([X, Y, Z])) @ to_coordinates(mean), tolerance
    )


@pytest.mark.parametrize(
    "channel",
    [
        dbctrl.Channel(LOWER, lambda t: 2 + 1e-9 * t, 0.8),
        dbctrl.Channel(LOWER, lambda t: 2.0 * (t > 0), 0.8),
        dbctrl.Channel([0 * Z, [LOWER, lambda t: 1.0 * (t > 0)]], 2, 0.8),
        dbctrl.Channel(LOWER, 2, 0.8, phase=lambda t: 1e-9 * t),
    ],
    ids=["rate", "rate from zero", "operator from zero", "phase"],
)
@pytest.mark.parametrize("hamiltonian", [7 * Z, [0 * Z, [Z, 7.0]], [0 * Z, [Z, lambda t: 7.0]]])
def test_the_same_device_written_as_functions_of_time_gets_the_same_prediction(
    hamiltonian, channel
):
    def noted(system):
        task = decay_task(system=system, delay=0.1, duration=0.2)
        spy = Spy(task, [X, Y, Z], bias=9, substeps=3)
        task.rollout(spy, trajectories=2, seed=0, substeps=3, **DOUBLE)
        return torch.stack(spy.noted), *natural_scales(task)

    steady = noted(dbctrl.System(7 * Z, [dbctrl.Channel(LOWER, 2, 0.8)], [X, Y]))
    found = noted(dbctrl.System(hamiltonian, [channel], [X, Y]))
    torch.testing.assert_close(found, steady, rtol=1e-6, atol=1e-6)


def test_a_stored_policy_that_predicted_with_time_zero_still_does():
    task = OTHER_KINDS["fading"]()
    new = FilterPolicy(task, hidden=2)
    stored = {key: value for key, value in new.settings.items() if key != "averaged"}
    again, old = FilterPolicy(task, **new.settings), FilterPolicy(task, **stored)
    mean = 3 * (1 - math.exp(-0.3)) / 0.3
    assert float(again.filter.typical.rates) == pytest.approx(mean, rel=1e-3)
    assert float(old.filter.typical.rates) == 3


@pytest.mark.parametrize("name", OTHER_KINDS)
def test_the_filter_follows_clicks_outcomes_and_controls_of_the_measurement(name):
    """Its state is the true one as of m + 1 periods ago, so it has skipped the first zeros."""
    task = OTHER_KINDS[name]()
    torch.manual_seed(0)
    policy, lag = FilterPolicy(task, hidden=3, substeps=1).double(), task.delay_periods + 1
    torch.nn.init.normal_(policy.direct.weight)
    policy.fused = False  # as in the run: such gains amplify the kernel's rounding in every period
    with torch.no_grad():
        run = task.rollout(policy, trajectories=6, seed=0, substeps=1, solver="plain", **DOUBLE)
        samples = torch.nn.functional.pad(run.records, (0, 0, lag, 0))
        memory = policy(samples, policy.initial_state(6))[1]
    found = policy.filter.coordinates(policy.filter.unpack(memory).state)
    states = [policy.filter.inside(to_density(state)) for state in run.final_state]
    assert run.records.std(0).max() > 0
    assert_close(found, to_coordinates(torch.stack(states)), 1e-7)


def test_the_prediction_passes_through_the_gates_and_the_unread_measurements_under_way():
    steps = [
        dbctrl.Measurement([(X @ X + 0.6 * s * Z) / 2.72**0.5 for s in (1, -1)]),
        dbctrl.Gate([(Y, 0.4)]),
    ]
    task = decay_task(system=dbctrl.System(3 * Z, [], [X, Y], steps), delay=0.06, duration=0.08)
    spy = Spy(task, [X, Y, Z], bias=5)
    task.rollout(spy, trajectories=1, seed=0, substeps=1, **DOUBLE)
    unread = dataclasses.replace(task, system=task.system.transformed(efficiency=0.0))
    steady = AffineController(torch.tensor([5.0, 5.0]), torch.zeros(1, 2), task.system.controls)
    mean = unread.rollout(steady, trajectories=1, seed=0, observables=[X, Y, Z], **DOUBLE)
    assert_close(torch.cat(spy.noted), mean.expect[0, :4, 1:], 1e-7)


def amplitudes_and_gradients(task, policy, **options):
    policy.zero_grad()
    run = task.rollout(policy, trajectories=3, seed=1, substeps=2, **DOUBLE, **options)
    (task.costs(run).mean() + 1e-3 * run.amplitudes.square().mean()).backward()
    gradients = torch.cat([weight.grad.flatten() for weight in policy.parameters()])
    return run.path, run.amplitudes.detach(), gradients / gradients.abs().max()


@pytest.mark.parametrize("name", TASKS)
def test_the_kernels_give_the_plain_amplitudes_and_gradients(name):
    task, policy = TASKS[name](), any_policy(name)
    path, *found = amplitudes_and_gradients(task, policy)
    _, *wanted = amplitudes_and_gradients(task, policy, solver="plain")
    assert path == ("compiled step" if name in ("low passes", "driven") else "compiled loop")
    assert wanted[0].std() > 0.1
    torch.testing.assert_close(found, wanted, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "name", ["clicks", "displaced", "phase", "phase and rate", "gates", "stages"]
)
def test_the_kernels_serve_every_kind_of_measurement_and_control(name):
    task, policy = EVERY_TASK[name](), any_policy(name)
    found, wanted = (amplitudes_and_gradients(task, policy, solver=s) for s in ("kraus", "plain"))
    assert (found[0] == "compiled loop") == (name != "gates")
    torch.testing.assert_close(found[1:], wanted[1:], rtol=0, atol=1e-6)


@pytest.mark.parametrize("delay", [0.02, 0.2])
def test_the_compiled_loop_serves_a_delay_that_the_filter_does_not_expect(delay):
    task, policy = dataclasses.replace(TASKS["lossy"](), delay=delay), any_policy("lossy")
    found, wanted = (amplitudes_and_gradients(task, policy, solver=s) for s in ("kraus", "plain"))
    assert found[0] == "compiled loop"
    torch.testing.assert_close(found[1:], wanted[1:], rtol=0, atol=1e-8)


def test_a_run_in_segments_that_are_computed_again_has_the_same_gradient(monkeypatch):
    task, policy = TASKS["lossy"](), any_policy("lossy")
    whole = amplitudes_and_gradients(task, policy)
    monkeypatch.setattr(memory, "segment_length", lambda periods, block, *_: (block, True))
    torch.testing.assert_close(amplitudes_and_gradients(task, policy)[1:], whole[1:])


def test_rounding_in_the_predictor_does_not_build_up_over_a_long_run():
    task, policy = TASKS["lossy"](), any_policy("lossy").float()
    with torch.no_grad():
        run = task.rollout(policy, trajectories=2, seed=0, substeps=1, duration=200)
        samples = torch.nn.functional.pad(run.records, (0, 0, task.delay_periods + 1, 0))
        afresh = policy.advise(samples[:, : run.amplitudes.shape[1]], run.amplitudes)
    assert (afresh - run.amplitudes)[:, -2000:].abs().mean() < 1e-4 * run.amplitudes.abs().mean()


def chain_rule(task):
    tracker = QuantumFilter(task)
    return Steering(tracker, *ground_state_rule(tracker, 0.01), torch.tensor([0, 1, 0, 0, 1, 0.7]))


@pytest.mark.parametrize(
    ("task", "build"),
    [
        (decay_task, greedy),
        (
            lambda: dbctrl.load_task("photon_box", duration=20, **{"controls.push.limit": 2}),
            lambda task: greedy(task, (1.5, 0.1, 0.3, 0.2, 0.6, 0.0)),
        ),
        (OTHER_KINDS["phase and rate"], greedy),
        (OTHER_KINDS["phase and rate"], lambda task: affine(task, (1.0, 2.0), gain=0.1)),
        (decay_task, lambda task: affine(task, (1.0, -2.0))),
        (decay_task, lambda task: affine(task, (1.0, -2.0), gain=-1.1)),
        (lambda: dbctrl.load_task("heisenberg_ground", n=6, duration=0.1), greedy),
        (lambda: dbctrl.load_task("heisenberg_ground", n=6, duration=0.1), chain_rule),
    ],
)
def test_a_policy_starts_exactly_as_a_baseline_and_keeps_it_in_its_file(task, build, tmp_path):
    task = task()
    baseline, policy = build(task), FilterPolicy(task, hidden=4)
    policy.start_from(baseline)
    policy = dbctrl.load_policy(dbctrl.save_policy(tmp_path, policy, task))
    with torch.no_grad():
        wanted, found = (
            task.rollout(c, trajectories=4, seed=0, substeps=1) for c in (baseline.float(), policy)
        )
    assert wanted.amplitudes.abs().max() > 0.2
    assert_close(found.amplitudes, wanted.amplitudes, 2e-3)


def test_no_correction_moves_a_goal_that_rests():
    task = dbctrl.load_task("half_parity", start="unit(|01> + |10>)", duration=0.1)
    policy = FilterPolicy(task, hidden=4)
    for weight in policy.parameters():
        torch.nn.init.normal_(weight, std=0.1, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        assert task.rollout(policy, trajectories=2, seed=0).amplitudes.abs().max() < 1e-3


@torch.no_grad()
def test_the_network_never_sees_the_count_of_periods():
    still = dbctrl.System([Z, (X, lambda t: 0.5)], [dbctrl.Channel(LOWER)], [X, Y])
    policy, samples = FilterPolicy(decay_task(system=still)).double(), torch.randn(2, 9, 1).double()
    memory = policy(samples / 7, policy.initial_state(2))[1]
    later = torch.cat([memory[:, :-1], memory[:, -1:] + 1000], 1)
    assert memory[0, -1] == 9
    assert_close(policy(samples / 7, later)[0], policy(samples / 7, memory)[0], 1e-12)


def test_the_features_are_orthonormal_and_leave_out_what_can_never_matter():
    system = dbctrl.System(0 * Z, [dbctrl.Channel(Z)], [Y])  # the state stays in the XZ plane
    features = relevant_operators(system, at_time_zero(system), Z[None])
    assert_close(features.abs(), to_coordinates(torch.stack([Z, X])).abs() / 2**0.5, 1e-12)


def test_the_lyapunov_function_makes_every_wrong_fock_state_unstable():
    a = dbctrl.annihilation(8)
    system = dbctrl.System(0 * a, [dbctrl.Channel(a.mH @ a)], [a + a.mH, 1j * (a - a.mH)])
    levels = torch.eye(8)
    task = decay_task(system=system, start=levels[0], target=levels[2])
    tracker = QuantumFilter(task)
    cost = tracker.inside(task.cost_operator)
    numbers = tracker.inside(a.mH @ a).diagonal().real.round()
    for foresight, unstable in ((0, [1, 3]), (15, [0, 1, 3, 4, 5, 6, 7])):
        operators, _ = greedy_rule(tracker, cost, cost_to_go(tracker, cost, foresight, True))
        assert sorted(numbers[operators[3].diagonal().real < -1e-9].tolist()) == unstable
