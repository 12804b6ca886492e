"""Runs the benchmarks, and puts their tables in place in docs/speed.md."""

import argparse
import importlib.util
import re
from pathlib import Path

from benchmarks.board import board
from benchmarks.filter_step import filter_step
from benchmarks.gkp import gkp
from benchmarks.ppo import ppo
from benchmarks.purification import purification
from benchmarks.reading import reading
from benchmarks.released import released
from benchmarks.sections import Rows, accuracy, commands, counting, extras, growth, kernel, solvers
from benchmarks.toolbox import toolbox
from dbctrl.atomic import write_atomically

PAGE = Path(__file__).parents[1] / "docs" / "speed.md"
_SIMULATION = (solvers, toolbox, accuracy, counting, extras, kernel, released)
_JOBS = (filter_step, gkp, purification, board, reading, growth, commands, ppo)
SECTIONS = {section.__name__: section for section in (*_SIMULATION, *_JOBS)}


def markdown(rows: Rows) -> str:
    """A table, without the columns that are empty."""
    rows = [
        list(row) for row in zip(*(c for c in zip(*rows, strict=True) if any(c[1:])), strict=True)
    ]
    lines = [f"| {' | '.join(row)} |\n" for row in rows]
    return "".join([lines[0], "|---" * len(rows[0]) + "|\n", *lines[1:]])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(SECTIONS), default=list(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="fewer repeats, sizes and methods")
    options = parser.parse_args()
    if not all(map(importlib.util.find_spec, ("dynamiqs", "qutip", "feedback_grape"))):
        parser.error('the peers are missing; run pip install ".[bench]"')
    for name in options.only:
        table = markdown(SECTIONS[name](PAGE.parent, options.quick))
        table += "\nMeasured with `--quick`.\n" * options.quick
        print(f"\n{table}", flush=True)
        before, after = re.split(
            f"<!-- {name} -->.*<!-- /{name} -->", PAGE.read_text("utf-8"), flags=re.S
        )
        write_atomically(PAGE, f"{before}<!-- {name} -->\n\n{table}\n<!-- /{name} -->{after}")


if __name__ == "__main__":
    main()
