"""`dbctrl reproduce`: the paper's figures, and our numbers beside its own."""

import argparse
from pathlib import Path


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="dbctrl reproduce",
        description="Draw the paper's figures, and write figures.json with their numbers.",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the output folder")
    parser.add_argument("--seed", type=int, default=0, help="fixes all noise (default: 0)")
    parser.add_argument(
        "--quick", action="store_true", help="a rough trial in seconds; its numbers are no results"
    )
    parser.add_argument("--replace", action="store_true", help="overwrite earlier figures in DIR")
    arguments = parser.parse_args(argv)

    from dbctrl.reproduce.figures import SUMMARY, reproduce, table

    folder = arguments.out.expanduser()
    print(table(reproduce(folder, arguments.seed, arguments.quick, arguments.replace)))
    print(f"\nThe figures and {SUMMARY} are in {folder}")
