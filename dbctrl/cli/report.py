"""`dbctrl report`: one page that compares runs."""

import argparse
import itertools
import os
from pathlib import Path

from dbctrl.atomic import write_atomically
from dbctrl.errors import InputError
from dbctrl.storage.results import FILE_NAME, read_results


def run_names(sources: list[Path]) -> dict[str, Path]:
    """Each distinct run, named by its path below the folder that all of them share."""
    places = {}
    for source in sources:
        path = source.expanduser().resolve()
        places[path.parent if path.name == FILE_NAME else path] = source
    try:
        shared = Path(os.path.commonpath([place.parent for place in places]))
    except ValueError:  # on different drives
        return {str(place): source for place, source in places.items()}
    return {place.relative_to(shared).as_posix(): source for place, source in places.items()}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "dbctrl report", description="Write one self-contained page that compares runs."
    )
    add = parser.add_argument
    add("runs", nargs="+", type=Path, metavar="RUN", help=f"a run folder or its {FILE_NAME}")
    add("--out", type=Path, metavar="FILE", help="default: comparison.html, numbered if taken")
    add("--force", action="store_true", help="replace the page if it exists")
    arguments = parser.parse_intermixed_args(argv)
    runs = {name: read_results(source) for name, source in run_names(arguments.runs).items()}
    if arguments.out is None:
        pages = (Path(f"comparison{f'-{n}' if n > 1 else ''}.html") for n in itertools.count(1))
        out = next(page for page in pages if arguments.force or not page.exists())
    elif (out := arguments.out.expanduser()).is_dir() or out.suffix.lower() not in (
        ".html",
        ".htm",
    ):
        raise InputError(f"--out {out} is no name for a page; give a file that ends in .html")
    elif out.exists() and not arguments.force:
        raise InputError(f"{out} exists; choose another --out, or add --force to replace it")

    from dbctrl.evaluation.tables import summary_header, summary_row
    from dbctrl.evaluation.verdict import judged
    from dbctrl.formatting import aligned
    from dbctrl.reports.pages import runs_page

    figures = {name: judged(run["task"])[0] for name, run in runs.items()}
    rows = [
        [n, r["task"]["name"], *summary_row(r["controllers"], figures[n])] for n, r in runs.items()
    ]
    print(aligned([["run", "task", *summary_header("/".join(sorted({*figures.values()})))], *rows]))
    print(f"\nReport: {write_atomically(out, runs_page(runs))}")
