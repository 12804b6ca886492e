"""Runs the benchmarks, and puts their tables in place in docs/speed.md."""

import argparse
import importlib.util

from benchmarks.board import board
from benchmarks.filter_step import filter_step
from benchmarks.gkp import gkp
from benchmarks.pages import DOCS, markdown, place
from benchmarks.ppo import ppo
from benchmarks.purification import purification
from benchmarks.reading import reading
from benchmarks.released import released
from benchmarks.sections import accuracy, commands, counting, extras, growth, kernel, solvers
from benchmarks.toolbox import toolbox

PAGE = DOCS / "speed.md"
_SIMULATION = (solvers, toolbox, accuracy, counting, extras, kernel, released)
_JOBS = (filter_step, gkp, purification, board, reading, growth, commands, ppo)
_PEERS = dict.fromkeys(("solvers", "accuracy", "counting"), "dynamiqs")
_PEERS["purification"] = "feedback_grape"
SECTIONS = {section.__name__: section for section in (*_SIMULATION, *_JOBS)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(SECTIONS), default=list(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="fewer repeats, sizes and methods")
    options = parser.parse_args()
    if not all(importlib.util.find_spec(_PEERS.get(name, "qutip")) for name in options.only):
        parser.error('the peers are missing; run pip install ".[bench]"')
    for name in options.only:
        table = markdown(SECTIONS[name](PAGE.parent, options.quick))
        table += "\nMeasured with `--quick`.\n" * options.quick
        place(PAGE, name, table)


if __name__ == "__main__":
    main()
