"""One job at a time writes to a place, and finds out before it works whether it can."""

import contextlib
import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from dbctrl import InputError
from dbctrl.locks import reserved_files, reserved_folder
from support.other_job import another_job_in


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def enter(reservation):
    with reservation:
        pass


def test_a_lock_ends_with_a_killed_job_and_the_next_job_clears_it():
    os.symlink("run", "link")
    with another_job_in("run") as job:
        for name in ("run", "link", "run/../run"):
            with pytest.raises(InputError, match=f"another job .process {job.pid} on .* {name};"):
                enter(reserved_folder(Path(name)))
    enter(reserved_folder(Path("run")))
    assert os.listdir("run") == []


def test_files_are_held_one_by_one():
    with another_job_in("out/a.c", "out/a.h", files=True):
        enter(reserved_files(Path("out/b.c"), Path("out/b.h")))
        with pytest.raises(InputError, match="writing to out/a.h.*another --out"):
            enter(reserved_files(Path("out/b.c"), Path("out/a.h"), option="--out"))
    enter(reserved_files(Path("out/a.c"), Path("out/a.h")))
    assert os.listdir("out") == []


def test_a_thread_may_reserve_twice_but_two_threads_may_not():
    with reserved_folder(Path("a/b")), ThreadPoolExecutor(1) as pool:
        enter(reserved_folder(Path("a/b")))
        with pytest.raises(InputError, match="another job"):
            pool.submit(enter, reserved_folder(Path("a/b"))).result()
    assert os.listdir() == []


def test_jobs_that_come_and_go_never_overlap():
    code = """if True:
        import os, pathlib, dbctrl.errors, dbctrl.locks
        done = 0
        while done < 100:
            try:
                with dbctrl.locks.reserved_folder(pathlib.Path("run")):
                    os.mkdir("inside"); os.rmdir("inside"); done += 1
            except dbctrl.errors.InputError as error:
                assert "another job" in str(error)
    """
    jobs = [subprocess.Popen([sys.executable, "-c", code]) for _ in range(3)]
    assert [job.wait() for job in jobs] == [0, 0, 0] and not list(Path().rglob("*.lock"))


@pytest.mark.parametrize(
    "name, reason",
    [("file/x", "file is a file"), ("folder", "is a folder"), ("new/" + "x" * 300, "too long")],
)
def test_what_cannot_be_written_is_refused_and_nothing_is_left(name, reason):
    Path("file").touch()
    Path("folder").mkdir()
    with pytest.raises(InputError, match=f"cannot write to .*{reason}"):
        enter(reserved_files(Path(name)))
    assert sorted(map(str, Path().rglob("*"))) == ["file", "folder"]


@pytest.mark.parametrize(
    "call, code, outcome",
    [
        ("os.write", errno.ENOSPC, pytest.raises(InputError, match="No space left")),
        ("fcntl.lockf", errno.ENOLCK, contextlib.nullcontext()),
    ],
)
def test_a_full_disk_is_refused_and_one_without_locks_is_not(monkeypatch, call, code, outcome):
    def failing(*arguments):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch, outcome:
        patch.setattr(call, failing)
        enter(reserved_folder(Path("run")))
    assert os.listdir() == []
