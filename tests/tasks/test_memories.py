"""Memories, against the six cardinal states and closed forms."""

import math

import numpy as np
import pytest
import torch

import dbctrl
from dbctrl import InputError, load_task
from dbctrl.tasks.spec import build_task, task_spec
from support.solvers import X, Y, Z

BARE = {"subsystems": [3], "code": ["|0>", "|1>"], "T1": 2, "period": 0.25, "duration": 2}
CHECKED = {
    "subsystems": 2,
    "code": ["|00>", "unit(|11> + 0.3*i*|01>)"],
    "logical": {"X": "XX", "Z": "Z1"},
    "hamiltonian": "0.4*Y1",
    "channels": [{"operator": "ZZ", "efficiency": 0.8}, {"operator": "X2", "efficiency": 0}],
    "controls": ["X2"],
    "period": 0.1,
    "duration": 1,
}


def test_the_two_lowest_levels_of_a_lossy_cavity():
    result = dbctrl.score(load_task(BARE), None, 2)
    decays = 2 * (-result.times / 4).exp() + (-result.times / 2).exp()
    torch.testing.assert_close(result.curve, 0.5 - decays / 6)


def test_the_cost_is_the_mean_over_the_six_cardinal_states():
    task, count = load_task(CHECKED), 4000
    law = dbctrl.LinearLaw(0 * task.system.controls[0], [0.7 * task.system.controls[0]])
    x, z = task.logical["X"], task.logical["Z"]
    total, variance = 0.0, 0.0
    for pauli, reader in ((X, x), (Y, 0.5j * (x @ z - z @ x)), (Z, z)):
        for sign, vector in zip((-1, 1), torch.linalg.eigh(pauli)[1].T, strict=True):
            start, seed = vector @ task.code, int(abs(total) * 1e6)
            run = dbctrl.simulate(task.system, start, 1, 0.1, count, seed, [reader], controller=law)
            costs = (1 - sign * run.expect[:, -1, 0].real) / 12
            total, variance = total + float(costs.mean()), variance + float(costs.var()) / count
    result = dbctrl.score(task, law, count)
    assert result.final == pytest.approx(
        total, abs=4 * math.hypot(variance**0.5, result.final_error)
    )


def test_a_rollout_gives_the_systems_own_states_and_means():
    task = load_task(BARE)
    run = task.rollout(trajectories=1, seed=0, observables=[[0, 1, 0]], dtype=torch.complex128)
    excited = math.exp(-1) / 2
    assert run.final_state[0].diagonal().real.tolist() == pytest.approx([1 - excited, excited, 0])
    assert float(run.expect[0, -1, 1]) == pytest.approx(excited)


def test_the_cost_keeps_its_value_between_readings():
    every = dbctrl.score(load_task(BARE), None, 2).curve.tolist()
    sparse = dbctrl.score(load_task(BARE, score_every=4), None, 2).curve.tolist()
    assert sparse == pytest.approx([0] * 3 + [every[3]] * 4 + [every[7]], abs=1e-12)


def test_a_spread_dephases_a_memory():
    drawn = {"T1": None, "w": 0, "hamiltonian": "w*N", "spread": {"w": {"normal": 0.6}}}
    result = dbctrl.score(load_task(BARE | drawn), None, 4000)
    exact = (1 - math.exp(-(1.2**2) / 2)) / 3
    assert result.final == pytest.approx(exact, abs=4 * result.final_error)


def test_words_that_overlap_move_apart_alike():
    with pytest.warns(dbctrl.DbctrlWarning, match=r"overlap by 0\.6"):
        words = load_task(BARE, code=["2*|0> + 2*|1>/3", "|0>/3 + |1>"]).code
    torch.testing.assert_close(words, torch.eye(3).to(words)[:2])


def test_a_gkp_word_is_a_comb():
    spec = BARE | {"subsystems": [60], "code": ["gkp(0, 0.34)", "gkp(1, 0.34)"]}
    words, a = load_task(spec).code.numpy(), dbctrl.annihilation(60).numpy()
    places, basis = np.linalg.eigh((a + a.T) / 2**0.5)
    combs = abs(words @ basis) ** 2 @ np.cos(math.pi**0.5 * places)
    assert combs == pytest.approx(np.array([1, -1]) * math.exp(-math.pi * 0.34**2 / 4), abs=0.005)


def test_a_memory_made_in_python_is_described_whole():
    given = load_task(CHECKED)
    fields = {"code": list(given.code), "logical": given.logical, "break_even": 3, "score_every": 2}
    task = dbctrl.Task(system=given.system, period=0.1, duration=1, **fields)
    again = build_task(spec := task_spec(task))
    assert (spec["format"], again.break_even, again.score_every) == (3, 3, 2)
    torch.testing.assert_close(again.cost_operator, task.cost_operator)


def test_in_an_earlier_format_the_new_words_are_parameters():
    spec = {"format": 2, "code": "|1>", "start": "code", "target": "code", "estimate": 2}
    task = load_task(spec | {"period": 1, "duration": "estimate"})
    assert (task.code, task.periods, task.spec["format"]) == (None, 2, 2)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"code": ["|0>", "-2*|0>"]}, "not independent"),
        ({"code": ["|0>"]}, "give the logical 0 and 1"),
        ({"code": ["|0>", "N"]}, "give kets of dimension 3"),
        ({"start": "|0>"}, "in place of task.start"),
        ({"target": "|0>"}, "in place of task.target"),
        ({"goal": "hold"}, "sets the goal"),
        ({"logical": {"X": "x"}}, "write it as {X: operator, Z: operator}"),
        ({"logical": {"X": "a + a'", "Z": "2*N - 1"}}, "reads the code's own Z as -1"),
        ({"score_every": 3}, "a multiple of score_every=3"),
        ({"code": None, "start": "|0>", "target": "|0>", "break_even": 1}, "need a code"),
    ],
)
def test_a_bad_memory_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        load_task(BARE | changes)
