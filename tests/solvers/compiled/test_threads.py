"""Kernels under threads and forks."""

import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import dbctrl
from dbctrl.controllers.recurrent import RecurrentPolicy
from dbctrl.solvers.compiled.simd import threads
from support.systems import bell_task

forking = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork")


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def records(seed):
    """Large enough for torch, too, to use its threads."""
    task = bell_task()
    return dbctrl.simulate(
        task.system, task.start, 0.2, 0.01, 4096, seed, substeps=1
    ).records.numpy()


@forking
def test_forked_workers_simulate_after_their_parent():
    expected = [records(seed) for seed in range(2)]
    with multiprocessing.get_context("fork").Pool(2) as pool:
        found = pool.map_async(records, range(2)).get(timeout=120)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@forking
def test_a_data_loaders_workers_simulate_after_their_parent():
    expected = [records(seed) for seed in range(2)]
    options = {"collate_fn": records, "multiprocessing_context": "fork", "timeout": 120}
    loader = torch.utils.data.DataLoader(range(2), None, num_workers=1, **options)
    torch.testing.assert_close(list(loader), expected, rtol=0, atol=0)


def test_threads_simulate_at_once():
    expected = [records(seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(list(pool.map(records, range(4))), expected, rtol=0, atol=0)


def test_the_count_of_threads_changes_no_bit_of_a_gradient():
    torch.manual_seed(0)
    task, found = bell_task(duration=0.23, delay=0.04), []
    policy = RecurrentPolicy(task, hidden=5)
    torch.nn.init.normal_(policy.head.weight, std=0.5)
    for count in (1, 2):
        torch.set_num_threads(count)
        run = task.rollout(policy, trajectories=70, seed=0, substeps=1)
        found.append(torch.autograd.grad(run.expect.sum(), list(policy.parameters())))
    assert run.path == "compiled loop"
    torch.testing.assert_close(*found, rtol=0, atol=0)


def test_workers_run_side_by_side_and_their_errors_arrive():
    meeting = threading.Barrier(2, timeout=60)

    def task(worker):
        meeting.wait()
        if worker:
            raise KeyError(worker)

    with pytest.raises(KeyError):
        threads.run(task, 2)
