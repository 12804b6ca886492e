"""The kernels' cache, when it is damaged, shared or out of reach."""

import io
import multiprocessing
import os

import numpy as np
import pytest
from numba.core import event

import dbctrl.solvers.compiled.simd.compilation
from dbctrl import progress


def fill(works, worker):
    works[worker, 0] = worker + 1


def compilations():
    """Use the kernel as a new process would, and count how often it was compiled."""
    works = np.zeros((2, 1))
    with event.install_recorder("numba:compile") as recorder:
        dbctrl.solvers.compiled.simd.compilation.entry(fill)(works)
    assert works.tolist() == [[1], [2]]
    return sum(e.is_start and e.data["dispatcher"].py_func is fill for _, e in recorder.buffer)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:2000] + bytes([data[2000] ^ 1]) + data[2001:],
    ],
)
def test_a_damaged_file_is_rebuilt(folder, damage):
    assert (compilations(), compilations()) == (1, 0)
    (file,) = folder.rglob("*.kernel")
    file.write_bytes(damage(file.read_bytes()))
    assert (compilations(), compilations()) == (1, 0)


def test_a_folder_that_cannot_be_written_only_costs_time(folder):
    folder.write_text("a file, where the folder should be")
    assert (compilations(), compilations()) == (1, 1)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_jobs_that_start_together_compile_once():
    with multiprocessing.get_context("fork").Pool(3) as pool:
        jobs = [pool.apply_async(compilations) for _ in range(3)]
        assert sum(job.get(timeout=120) for job in jobs) == 1
    assert compilations() == 0


def test_compiling_says_what_it_is_doing(monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := io.StringIO())
    with progress.shown(heartbeat=0.001):
        compilations()
    assert "compiling the kernel test_cache.fill for float64" in screen.getvalue()
