import dataclasses

import pytest
import torch

import dbctrl
from dbctrl.controllers.recurrent import RecurrentPolicy
from dbctrl.detection.response import Detector
from dbctrl.loop.whitening import Whitened, on_increments

PLAIN = {"gain": [[-2e-3, 4e-4], [1e-4, 5e-3]], "offset": [0.4, -0.02], "memory": [0.7, -0.1]}


@pytest.fixture(scope="module")
def policy():
    torch.manual_seed(0)
    inner = RecurrentPolicy(dbctrl.load_task("qubit_prep"), hidden=4).requires_grad_(False)
    inner.fused = False
    return Whitened(Detector.from_plain(PLAIN, 2), inner)


def in_blocks(controller, samples, sizes):
    memory, parts = controller.initial_state(len(samples)), []
    assert not memory.any()
    for block in samples.split(sizes, 1):
        amplitudes, memory = controller(block, memory)
        parts.append(amplitudes)
    return torch.cat(parts, 1)


def late(samples):
    return torch.cat([torch.zeros_like(samples[:, :3]), samples], 1)


@pytest.mark.parametrize("sizes", [1, 2, 23])
def test_stored_samples_act_as_their_increments_do_after_the_leading_zeros(policy, sizes):
    y = 0.1 * torch.randn(4, 20, 2, generator=torch.Generator().manual_seed(1))
    wanted, stored = in_blocks(policy.inner, late(y), 23), policy.detector.store(y)[0]
    torch.testing.assert_close(in_blocks(policy, late(stored), sizes), wanted, atol=1e-4, rtol=0)
    single = in_blocks(policy, late(stored.float()), sizes)
    torch.testing.assert_close(single, wanted, atol=1e-3 * float(wanted.abs().max()), rtol=0)


def test_a_stored_zero_is_a_sample_once_the_record_has_begun(policy):
    stored = torch.tensor([[[0.4, -0.02], [0.0, 0.0]]], dtype=torch.float64)
    wanted = in_blocks(policy.inner, policy.detector.whiten(stored)[0].float(), 2)
    torch.testing.assert_close(in_blocks(policy, stored, 1), wanted)


def test_only_another_detector_is_simulated(policy):
    assert on_increments(policy) is on_increments(policy, Detector.from_plain(PLAIN, 2))
    assert on_increments(policy) is policy.inner and policy.controls is policy.inner.controls
    drifted = Detector.from_plain(PLAIN | {"offset": [0.4001, -0.02], "memory": [0.5]}, 2)
    y = 0.1 * torch.randn(4, 20, 2, generator=torch.Generator().manual_seed(2))
    wanted = in_blocks(policy, late(drifted.store(y)[0]), 23)
    found = in_blocks(on_increments(policy, drifted), late(y), 2)
    torch.testing.assert_close(found, wanted, atol=1e-4, rtol=0)


def test_the_loop_runs_a_policy_of_stored_samples_as_a_laboratory_would(policy):
    task = dataclasses.replace(policy.plant, duration=0.4, detector=PLAIN)
    drifted = dataclasses.replace(task, detector=PLAIN | {"gain": [-3e-3, 4e-3]})
    for plant in (task, drifted):
        run = plant.rollout(policy, trajectories=3, seed=0, solver="plain")
        stored = plant.detector.store(run.records)[0]
        arriving = torch.nn.functional.pad(stored, (0, 0, task.delay_periods + 1, 0))[:, :40]
        wanted = in_blocks(policy, arriving, 1)
        torch.testing.assert_close(run.amplitudes, wanted, atol=1e-4, rtol=0)
    with pytest.raises(dbctrl.InputError, match="measured at a period of 0.02"):
        dataclasses.replace(task, detector=PLAIN | {"period": 0.02})


def test_a_task_with_a_detector_trains_saves_and_scores_a_policy_of_stored_samples(tmp_path):
    bare = dbctrl.load_task("qubit_prep", duration=0.5)
    task = dbctrl.load_task("qubit_prep", duration=0.5, detector=PLAIN)
    trained = dbctrl.train(task, "recurrent", steps=2, batch=16, progress=False)
    loaded = dbctrl.load_policy(dbctrl.save_policy(tmp_path, trained, task))
    assert loaded.detector.same_as(task.detector) and loaded.task.detector.same_as(task.detector)
    with torch.no_grad():
        run = task.rollout(loaded, trajectories=4, seed=0)
        stored = task.detector.store(run.records)[0]
        arriving = torch.nn.functional.pad(stored, (0, 0, task.delay_periods + 1, 0))[:, :50]
        torch.testing.assert_close(
            in_blocks(trained, arriving, 7), run.amplitudes, atol=1e-3, rtol=0
        )
    assert run.path == "compiled loop"
    options = {"trajectories": 32, "substeps": 1}
    scores = dbctrl.evaluate(loaded, baselines=["causal"], **options).scores
    wanted = dbctrl.evaluate(trained.inner, bare, baselines=["causal"], **options).scores
    assert all(scores[name].hold == wanted[name].hold for name in ("learned", "causal"))


def test_a_hook_on_the_stage_runs_in_the_loop():
    task = dbctrl.load_task("fluorescence", duration=0.1, detector={"gain": 2.0, "offset": 1.0})
    policy = dbctrl.make_policy(task)
    policy.register_forward_hook(lambda _, given, made: (0 * made[0], made[1]))
    assert not task.rollout(policy, trajectories=2, seed=0).amplitudes.any()
