"""The baselines against values from a separate NumPy implementation, and against closed forms."""

import math

import pytest

import dbctrl
from dbctrl.evaluation.baselines import Baselines
from dbctrl.evaluation.baselines.paper import continuous_references
from support.small_tasks import decay_task


def scored(task, name, trajectories, effort=1.0):
    (baseline,) = Baselines(task, effort=effort).named([name])
    return dbctrl.score(task, baseline.controller, trajectories)


@pytest.mark.parametrize(
    ("name", "changes", "law", "hold", "mean"),
    [
        ("bell_steer", {}, "published", 4.52e-3, 0.057),
        ("bell_steer", {}, "causal", 3.62e-3, 0.057),
        ("bell_steer", {"delay": 0.8}, "published", 1.07e-2, 0.049),
        ("bell_steer", {"delay": 0.8}, "causal", 8.9e-3, 0.048),
        ("qubit_prep", {}, "published", 0.133, 0.156),
        ("qubit_prep", {}, "causal", 0.126, 0.148),
    ],
)
def test_the_laws_land_on_the_reference_values(name, changes, law, hold, mean):
    # The references come from 2,000 trajectories too, and are rounded.
    found = scored(dbctrl.load_task(name, **changes), law, 2000)
    assert abs(found.hold - hold) < 3 * 2**0.5 * found.hold_error + hold / 200
    assert abs(found.mean - mean) < 3 * 2**0.5 * found.mean_error + 5e-4


@pytest.mark.parametrize(("name", "best"), [("bell_steer", 3.81e-3), ("qubit_prep", 0.210)])
def test_the_search_finds_the_best_constant_drive(name, best):
    task = dbctrl.load_task(name, training={"mean_weight": 0.0})
    drive = Baselines(task).tuned("constant").law(task.period).hamiltonian
    rho = dbctrl.stationary_state(dbctrl.System(drive, task.system.channels))
    assert 1 - (task.target.conj() @ rho @ task.target).real == pytest.approx(best, rel=0.02)


@pytest.mark.slow
def test_the_tuned_linear_law_reaches_wang_and_wisemans_optimum():
    found = scored(decay_task(delay=0, period=0.005, duration=3, limit=None), "linear", 2000)
    continuous = 1 - 1 / (2 - 0.8)  # which sampling raises by a few times Δ
    assert found.hold == pytest.approx(continuous, abs=3 * found.hold_error + 2 * 0.005)


def test_the_greedy_filter_matches_the_bang_bang_law_on_a_filter():
    found = scored(dbctrl.load_task("fluorescence"), "filter", 1000)
    assert found.last_third < 1 - 0.888 + 3 * found.last_third_error
    assert found.last_third > 1 - 0.916  # what the true state allows


def test_the_greedy_filter_comes_near_the_optimum_of_martin_et_al_and_not_above():
    found = scored(dbctrl.load_task("half_parity"), "filter", 1000)
    assert -3 * found.final_error < found.final - math.exp(-2) / 2 < 0.005


def test_ground_state_feedback_cools_the_chain_on_a_filter_and_as_a_flow():
    task = dbctrl.load_task("heisenberg_ground", duration=0.4)
    assert scored(task, "ground_filter", 64, effort=0.3).final < (1 - 0.933013) / 10
    odds = (1 / 0.933013 - 1) * math.exp(-0.8 * (18.464102**2 - 11.535898**2) * task.period)
    first = float(continuous_references(task)["ground_flow"].curve[0])
    assert first == pytest.approx(odds / (1 + odds), rel=1e-4)


def test_a_baseline_that_cannot_be_built_is_left_out():
    local = dbctrl.load_task("bell_steer", controls="local")
    found = Baselines(local).named(["none", "published", "causal", "ground_filter"])
    assert [baseline.name for baseline in found] == ["none"]
