"""The worked examples, shortened."""

import math

import pytest

from examples import oscillator, spread, transmon, units

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")
QUIET = {"policy": "recurrent", "progress": False, "validation_trajectories": 64}


def test_the_lqg_optimum_has_its_known_limit():
    # A weak, ideal measurement keeps the state coherent, and feedback has little left to do.
    assert oscillator.lqg_optimum(1e-6, 1.0) == pytest.approx(0.5, abs=1e-5)
    assert oscillator.lqg_optimum(1e-6, 0.25) == pytest.approx(0.5 / math.sqrt(0.25), abs=1e-5)


def test_the_oscillator_is_cooled_to_near_the_lqg_optimum_and_not_below():
    score, optimum = oscillator.main(200, 30, steps=80, horizon=12, **QUIET)
    assert -3 * score.hold_error < score.hold - optimum < 0.05 * optimum + 3 * score.hold_error


def test_the_transmon_is_excited_with_little_leakage():
    scores, leakage = transmon.main(200, ["none", "constant"], steps=60, batch=32, **QUIET)
    assert scores["learned"].hold < scores["constant"].hold - 3 * scores["learned"].hold_error
    assert 0 < leakage.mean() < 0.01


def test_seconds_train_as_well_as_lifetimes():
    results = units.main(200, steps=25, **QUIET)
    (seconds, history), (lifetimes, _) = results["seconds"], results["lifetimes"]
    assert history[-1]["validation_hold"] < 0.8 * history[0]["validation_hold"]
    assert seconds.hold == pytest.approx(lifetimes.hold, rel=1e-3)


@pytest.mark.slow
def test_a_race_does_not_depend_on_the_unit_of_time():
    results = units.main(200, steps=20, **QUIET | {"policy": "auto"})
    assert results["seconds"][0].hold == pytest.approx(results["lifetimes"][0].hold, rel=1e-3)


@pytest.mark.slow
def test_training_over_a_spread_beats_training_at_its_centre():
    scores = spread.main(1000, steps=100, **QUIET)
    centre, wide = (scores[key, "spread"].per_trajectory["hold"] for key in ("centre", "spread"))
    gains = centre - wide
    assert gains.mean() > 3 * gains.std() / len(gains) ** 0.5
