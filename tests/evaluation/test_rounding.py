import pytest
import torch

import dbctrl
from dbctrl.controllers.policies import POLICIES
from dbctrl.evaluation.rounding import Rounded, to_fixed_point
from support.filters import OTHER_KINDS
from support.small_tasks import OwnNetwork, affine, decay_task, good_feedback


def test_fixed_point_rounds_to_the_nearest_step_and_saturates():
    values = torch.tensor([0.3, -0.9, 1.7, 40.0, -torch.inf, torch.nan])
    assert to_fixed_point(values, 4, 1.7).tolist() == [0.25, -1.0, 1.75, 1.75, -1.75, 0]
    assert to_fixed_point(values * 2**20, 4, 1.7 * 2**20)[0] == 2**18


def test_samples_weights_and_the_result_are_all_rounded():
    task = decay_task(duration=0.1)
    rounded = Rounded(affine(task, bias=(0.3, 0.0), gain=-0.7), task, bits=4)
    assert rounded.inner.bias.tolist() == [0.3125, 0]  # 5/16
    assert rounded.inner.gains.tolist() == [[0, -32]]  # −35, in steps of 8
    # Samples reach about 3√Δ = 0.42, so their step is 1/16; results reach 15, so theirs is 2 or 4.
    amplitudes, _ = rounded(torch.tensor([[[0.02], [0.27]]]).double(), rounded.initial_state(1))
    assert amplitudes.tolist() == [[[0, 0], [0, -8]]]


@pytest.mark.parametrize("build", [*POLICIES.values(), OwnNetwork])
def test_the_error_shrinks_with_the_word_length(build):
    torch.manual_seed(0)
    task = decay_task(duration=0.2)
    policy, samples = build(task).eval(), 0.04 * torch.randn(6, 8, 1)
    before = [weight.clone() for weight in policy.parameters()]
    exact = policy(samples, policy.initial_state(6))[0].detach()
    errors = {}
    for bits in (8, 16):
        rounded = Rounded(policy, task, bits)
        amplitudes = rounded(samples.double(), rounded.initial_state(6))[0]
        errors[bits] = float((amplitudes - exact).abs().median() / exact.abs().max())
    assert errors[16] < 2**-11
    assert 2**6 < errors[8] / errors[16] < 2**10
    alone = rounded(samples[:1].double(), rounded.initial_state(1))[0]
    assert torch.equal(alone, amplitudes[:1])  # no binary point depends on the batch
    assert all(map(torch.equal, before, policy.parameters()))


@pytest.mark.parametrize("kind", ["recurrent", "filter"])
@pytest.mark.parametrize("name", ["atoms", "gates", "clicks"])
def test_outcomes_and_clicks_are_rounded_too(name, kind):
    torch.manual_seed(0)
    task = OTHER_KINDS[name]()
    scores = dbctrl.evaluate(POLICIES[kind](task), task, [], 8, 1, long_run=False, bits=30).scores
    assert scores["learned, 30 bits"].final == pytest.approx(scores["learned"].final, abs=1e-4)


def test_rounded_rows_are_reported_but_are_no_baselines():
    task = decay_task(delay=0)
    options = {"trajectories": 200, "substeps": 1, "long_run": False, "bits": [2, 20]}
    results = dbctrl.evaluate(good_feedback(task), task, ["none"], **options).to_dict()
    rows = results["controllers"]
    assert rows["learned, 20 bits"]["hold"] == pytest.approx(rows["learned"]["hold"], rel=1e-3)
    assert rows["learned, 2 bits"]["hold"] > 1.5 * rows["learned"]["hold"]
    assert results["verdict"][0] == "Judged by hold, the learned policy beats every baseline."
    assert results["verdict"][-2].startswith("Rounded to 2 bits, its hold is")
