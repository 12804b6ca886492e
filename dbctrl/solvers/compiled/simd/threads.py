"""Running a kernel's workers on plain threads.

Numba's own thread pools do not survive a fork, or abort when two threads call them. Kernels
release the interpreter's lock instead, and so need no more than Python's pool.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import torch

Task = Callable[[int], None]  # does the share of the worker with this number


class _Deferred(threading.local):
    calls: list[tuple[Task, int]] | None = None


_deferred = _Deferred()
_pool = ThreadPoolExecutor(os.cpu_count(), "dbctrl")


def _after_fork() -> None:
    """A child has none of its parent's threads, and torch would wait for its own for ever."""
    global _pool
    _pool = ThreadPoolExecutor(os.cpu_count(), "dbctrl")
    torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def count() -> int:
    return min(torch.get_num_threads(), os.cpu_count() or 1)


def run(task: Task, workers: int) -> None:
    """Call `task` for each worker. The caller does every share that no thread has begun."""
    if _deferred.calls is not None:
        _deferred.calls.append((task, workers))
        return
    futures: dict[int, Future[None]] = {}
    with contextlib.suppress(RuntimeError):  # no thread can start, as while Python exits
        for worker in range(1, workers):
            futures[worker] = _pool.submit(task, worker)
    for worker in range(workers):
        if worker not in futures or futures[worker].cancel():
            futures.pop(worker, None)
            task(worker)
    for future in futures.values():
        future.result()


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Collect the calls of kernels, and run them all at the end, waking the threads only once.

    The workers do not wait for each other, so every call must give a worker the same trajectories,
    and nothing inside may read a result.
    """
    calls: list[tuple[Task, int]] = []
    _deferred.calls = calls
    try:
        yield
    finally:
        _deferred.calls = None

    def in_order(worker: int) -> None:
        for task, _ in calls:
            task(worker)

    (workers,) = {workers for _, workers in calls} or {0}
    run(in_order, workers)
