"""Filters that cross the delay by the solver's steps: periods with stages, and many levels."""

import numpy as np
import pytest
import qutip
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import dbctrl
from dbctrl.controllers.copies import traceable
from dbctrl.controllers.filter.lookahead import Lookahead
from dbctrl.controllers.filter.policy import FilterPolicy
from dbctrl.controllers.filter.quantum import QuantumFilter
from dbctrl.controllers.filter.steering import cost_to_go
from dbctrl.controllers.policy import half_ranges
from dbctrl.evaluation.baselines import Baselines
from dbctrl.model.operators import expectation
from dbctrl.tasks.spec import build_task
from support.filters import OTHER_KINDS, greedy
from support.small_tasks import LOWER, X, Y, Z, decay_task
from support.solvers import assert_close

DOUBLE = {"dtype": torch.complex128}


def predictions(tracker, applied):
    """The predicted states along a record of zeros, in the user's basis."""
    noted, samples = [], applied.new_zeros(1, len(applied), tracker.system.record_width)

    def steer(state, sample, count):
        noted.append(tracker.predictor.completed(state)[0])
        return applied[:1]

    tracker.run(
        samples, samples, samples.new_zeros(1, sum(tracker.sizes)), steer, True, applied[None]
    )
    return tracker.basis @ torch.stack(noted) @ tracker.basis.mH


def test_the_prediction_takes_waits_gates_and_measurements_in_their_order():
    angle, tau = dbctrl.Control("angle"), dbctrl.Control("tau", range=(0, 0.02))
    kraus = [(X @ X + 0.6 * s * Z) / 2.72**0.5 for s in (1, -1)]
    turn = dbctrl.Gate([(Y, angle)], periods=[0, 2])
    stages = [turn, dbctrl.Wait(tau), dbctrl.Measurement(kraus), dbctrl.Gate([(X, 0.4)])]
    system = dbctrl.System(40 * Z, [dbctrl.Channel(LOWER, 20, 0)], [angle, tau], stages)
    task = decay_task(system=system, delay=0.06, duration=0.08, limit=None)
    applied = torch.tensor([[0.7, 0.015], [1.1, 0.002], [-0.4, 0.01], [0, 0]]).double()

    x, y, z, lower, *kraus = (qutip.Qobj(o.numpy()) for o in (X, Y, Z, LOWER, *kraus))
    motion = qutip.liouvillian(40 * z, [20**0.5 * lower])
    states = [qutip.Qobj(task.start.numpy()).proj()]
    for period, (u, time) in enumerate(applied[:3].tolist()):
        rho = states[-1].transform((-1j * u * (period != 1) * y).expm())
        rho = (motion * time).expm()(rho)
        rho = sum(m * rho * m.dag() for m in kraus).transform((-0.4j * x).expm())
        states.append((motion * (0.02 - time)).expm()(rho))
    wanted = torch.tensor(np.stack([rho.full() for rho in states]))
    assert_close(predictions(QuantumFilter(task, 1), applied), wanted, 1e-7)


def test_a_stored_policy_keeps_its_way_across_the_delay():
    task = OTHER_KINDS["stages"]()
    new = FilterPolicy(task, hidden=2)
    stored = {key: value for key, value in new.settings.items() if key != "stepped"}
    assert FilterPolicy(task, **new.settings).filter.ahead == task.delay_periods
    assert not FilterPolicy(task, **stored).filter.ahead


def cavity(levels, **changes):
    channels = [{"operator": "a", "rate": 1, "efficiency": 0.7}]
    device = {"subsystems": [levels], "hamiltonian": "N", "channels": channels}
    loop = {"controls": ["x"], "limit": 3, "period": 0.02, "delay": 0.04, "duration": 0.08}
    return build_task(device | loop | {"start": "coherent(1.5)", "observable": "N"} | changes)


class LargestArray(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, arguments=(), named=None):
        result = function(*arguments, **(named or {}))
        dense = (t for t in tree_leaves(result) if torch.is_tensor(t) and not t.is_sparse)
        self.size = max([self.size, *(tensor.numel() for tensor in dense)])
        return result


def test_a_filter_of_many_levels_predicts_the_mean_and_forms_no_fourth_power():
    task = cavity(56)
    applied = torch.tensor([[3.0], [-2.0], [0.0]]).double()
    with LargestArray() as largest:
        found = predictions(QuantumFilter(task, 1), applied)[2]
        policy = FilterPolicy(task, hidden=2, features=6, substeps=1)
        policy.start_from(greedy(task, substeps=1))
        task.costs(task.rollout(policy, trajectories=1, seed=0, substeps=1)).mean().backward()
        ahead = Lookahead(policy.filter, lambda rho: expectation(task.observable, rho), 10**6, 0)
        ahead(torch.zeros(1, 1, 1), ahead.initial_state(1))
    assert largest.size < 56**4 / 10
    assert policy.direct.weight.grad.abs().max() > 0

    amplitude, rate = 1.5, -1j - 0.5  # of a damped oscillator under the force u x
    for u in (3, -2):
        rest = 1j * u / 2**0.5 / rate
        amplitude = rest + (amplitude - rest) * np.exp(0.02 * rate)
    assert complex((dbctrl.annihilation(56) @ found).trace()) == pytest.approx(amplitude, abs=1e-4)


def test_only_a_filter_that_is_asked_for_has_many_levels():
    baselines = Baselines(cavity(56))
    assert "asked for" in baselines.left_out()["filter"]
    assert not baselines.left_out(["filter"])


@pytest.mark.parametrize(
    "channel",
    [{"operator": "a"}, {"operator": "x", "efficiency": 0.5}, {"operator": "x", "counting": True}],
)
def test_every_path_takes_the_same_mean_steps(channel):
    task = cavity(5, format=2, channels=[channel], start="|1>", duration=0.2)
    torch.manual_seed(0)
    policy = FilterPolicy(task, hidden=2, substeps=2, stepped=True).double()
    torch.nn.init.normal_(policy.direct.weight, std=0.1)
    results = []
    for solver in ("kraus", "plain"):
        policy.zero_grad()
        run = task.rollout(policy, trajectories=3, seed=0, substeps=1, solver=solver, **DOUBLE)
        task.costs(run).mean().backward()
        results.append((run.amplitudes.detach(), policy.direct.weight.grad.clone()))
        assert (run.path == "compiled loop") == (solver == "kraus")
    torch.testing.assert_close(*results, rtol=0, atol=1e-8)
    samples = torch.nn.functional.pad(run.records.detach(), (0, 0, 3, -3))
    twin = traceable(policy, torch.float64, 1)
    assert_close(twin(samples, twin.initial_state(3))[0], results[0][0], 1e-5)


@pytest.mark.parametrize("absorbing", [False, True])
def test_the_cost_to_go_solves_its_equation_however_fast_the_hamiltonian(absorbing):
    task = cavity(6, hamiltonian="300*N*N + 40*x", start="|1>")
    tracker = QuantumFilter(task, 1)
    (jump,), (control,) = tracker.typical.jumps, tracker.system.controls
    rate, cost = float(half_ranges(jump[None])) ** 2, tracker.inside(task.cost_operator)
    noise = rate**0.5 * control / half_ranges(control[None])
    h, *jumps = (qutip.Qobj(o.numpy()) for o in (tracker.typical.hamiltonian, jump, noise))
    value = cost_to_go(tracker, cost, 15.0, absorbing)
    change = torch.tensor(qutip.liouvillian(h, jumps).dag()(qutip.Qobj(value.numpy())).full())
    kept = slice(int(absorbing), None)
    assert_close((value - 15 / rate * change)[kept, kept], cost[kept, kept], 1e-7)
    assert bool(value[0].abs().max() < 1e-12) == absorbing
