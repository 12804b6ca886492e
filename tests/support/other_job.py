"""A second process that holds a place to write to."""

import contextlib
import subprocess
import sys


@contextlib.contextmanager
def another_job_in(*places, files=False):
    """It is killed when the block ends, so it cannot tidy up."""
    kind = "files" if files else "folder"
    code = f"""if True:
        import pathlib, sys, dbctrl.locks
        with dbctrl.locks.reserved_{kind}(*map(pathlib.Path, sys.argv[1:])):
            print(flush=True)
            input()
    """
    command, pipe = [sys.executable, "-c", code, *map(str, places)], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe) as job:
        try:
            assert job.stdout.readline()
            yield job
        finally:
            job.kill()
