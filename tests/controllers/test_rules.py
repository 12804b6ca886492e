"""A textbook rule does as well in any range and loop that leave it what it needs."""

import pytest

import dbctrl
from dbctrl.tasks.rules import named_rules


def final(name, rule, trajectories=200, **changes):
    task = dbctrl.load_task(name, **changes)
    return dbctrl.score(task, named_rules(task)[rule], trajectories)


@pytest.mark.parametrize(
    ("rule", "control"),
    [
        ("heterodyne", {"range": [0, "pi/2"]}),
        ("heterodyne", {"range": [1, 3]}),
        ("heterodyne", {"limit": "pi/4"}),
        ("wiseman", {"range": [0, "pi"]}),
        ("wiseman", {"range": [5, 9]}),
        ("wiseman", {"limit": "pi/2"}),
    ],
)
def test_a_phase_needs_only_its_share_of_a_turn(rule, control):
    free, bounded = (
        final("adaptive_phase", rule, duration=3, period=0.05, controls=controls)
        for controls in (["phi"], {"phi": control})
    )
    assert abs(bounded.final - free.final) < 3 * 2**0.5 * free.final_error


@pytest.mark.parametrize("delta", [{"range": [0, "2*pi"]}, {"limit": "pi"}])
def test_binary_digits_are_read_in_any_range_of_a_turn(delta):
    controls = {"gamma": {"range": [0, "pi/2"]}, "delta": delta}
    assert final("purification", "binary_digits", 20, controls=controls).final < 1e-9


def test_dolinars_rule_undoes_a_slow_detector_and_uses_all_of_a_lopsided_range():
    usual = final("dolinar", "dolinar", period=0.05).final
    slow = final("dolinar", "dolinar", period=0.05, detector_bandwidth=10).final
    lopsided = final("dolinar", "dolinar", period=0.05, controls={"beta": {"range": [-5, 3]}})
    assert slow == pytest.approx(usual, rel=1e-6) == lopsided.final


def test_wisemans_rule_follows_a_rate_that_rises_from_zero():
    """∫γ dt is 4 in both, and a slow start only samples the first photons more finely."""
    steady, rising = (
        final("adaptive_phase", "wiseman", duration=4, period=0.04, **{"channels.homodyne.rate": r})
        for r in (1, "t/2")
    )
    assert rising.final - steady.final < 3 * 2**0.5 * steady.final_error


def test_lyapunovs_rule_pushes_to_the_ends_of_its_range():
    push = {"operator": "i*(a' - a)", "range": [-0.02, 0.1]}
    task = dbctrl.load_task("photon_box", duration=60, controls={"push": push})
    amplitudes = task.rollout(named_rules(task)["lyapunov"], trajectories=32, seed=0).amplitudes
    assert (amplitudes.min(), amplitudes.max()) == pytest.approx((-0.02, 0.1))
