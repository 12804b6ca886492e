"""This checkout beside the last release, which git unpacks. They take turns at each row."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks import workloads
from benchmarks.pages import Rows

RELEASE = "f326cf2"
_ROUNDS = 3


@contextlib.contextmanager
def _timer(code: str) -> Iterator[Callable[[str, str], float]]:
    """From a table and a row to its processor time, with the code in that folder."""
    settings = os.environ | {"PYTHONPATH": code, "OMP_NUM_THREADS": "1"}
    command, pipe = [sys.executable, "-P", "-W", "ignore", workloads.__file__], subprocess.PIPE
    with (
        tempfile.TemporaryDirectory() as cwd,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, env=settings, cwd=cwd, text=True) as job,
    ):

        def seconds(table: str, row: str) -> float:
            assert job.stdin and job.stdout
            print(json.dumps([table, row]), file=job.stdin, flush=True)
            return float(job.stdout.readline())

        yield seconds


def _times(rounds: int) -> Iterator[tuple[str, str, float, float]]:
    """The table, the row, and the least time now and then."""
    root = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", RELEASE], cwd=root, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"git does not have {RELEASE}; fetch the whole history")
    with tempfile.TemporaryDirectory() as old:
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=old, check=True)
        with _timer(str(root)) as new, _timer(old) as before:
            for table, rows in workloads.TABLES.items():
                for row, _ in rows():
                    pairs = [(new(table, row), before(table, row)) for _ in range(rounds)]
                    now, then = map(min, zip(*pairs, strict=True))
                    print(f"{table}: {row}: {now:.3g} s, {then / now:.2f}×", file=sys.stderr)
                    yield table, row, now, then


def released(folder: Path, quick: bool) -> Rows:
    rows = [["work, on one thread", "now", RELEASE, "factor"]]
    factors: dict[str, dict[str, float]] = {}
    for table, row, now, then in _times(1 if quick else _ROUNDS):
        if table == workloads.OWN:
            rows.append([row, f"{1e3 * now:.3g} ms", f"{1e3 * then:.3g} ms", f"{then / now:.1f}×"])
        else:
            factors.setdefault(table, {})[row] = then / now
    for table, each in factors.items():
        worst, median = min(each, key=each.__getitem__), statistics.median(each.values())
        spread = f"{median:.2f}×; the least of {len(each)} is {each[worst]:.2f}× ({worst})"
        rows.append([f"the table of {table}", "", "", spread])
    return rows
