"""`dbctrl report`: one page that compares runs."""

import argparse
import contextlib
import itertools
import os
import re
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path

import yaml

from dbctrl.atomic import write_atomically
from dbctrl.errors import InputError, warn
from dbctrl.locks import BusyError, reserved_files
from dbctrl.storage.folder import CONFIG_FILE, SWEEP_FILE
from dbctrl.storage.result_types import Results
from dbctrl.storage.results import FILE_NAME, read_results
from dbctrl.text import read_text


def _runs_in(source: Path) -> list[Path]:
    """The finished jobs of a sweep's folder, in order; or else the one run."""
    folder = source.expanduser()
    if not (folder / SWEEP_FILE).is_file() or (folder / FILE_NAME).exists():
        return [source]
    finished = {path.parent for path in folder.rglob(FILE_NAME)}
    for job in sorted(folder.glob("[!.]*/"), key=_in_numerical_order):
        if job.is_dir() and not any(run.is_relative_to(job) for run in finished):
            warn(f"{job} has no {FILE_NAME}, so it is left out")
    return sorted(finished, key=_in_numerical_order) or [source]


def _in_numerical_order(path: Path) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(12), str(path))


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


def _settings_of(source: Path) -> dict[str, str] | None:
    """The settings in the command that trained a run, if its folder has kept that."""
    folder = source.expanduser()
    path = (folder.parent if folder.name == FILE_NAME else folder) / CONFIG_FILE
    if not path.is_file():
        return None
    try:
        command = yaml.safe_load(read_text(path))["command"]
        words = shlex.split(command) if isinstance(command, str) else []
    except (OSError, ValueError, yaml.YAMLError, KeyError, TypeError, RecursionError):
        warn(f"{path} is damaged, so the report cannot name this run's settings")
        return None
    pairs = (word.lstrip("+").partition("=") for word in words)
    return {key: value for key, equals, value in pairs if equals} or None


def differing_settings(sources: Mapping[str, Path]) -> dict[str, str]:
    """For each run, its settings that not all runs share, such as those that a sweep varied."""
    known = {name: own for name, source in sources.items() if (own := _settings_of(source))}
    keys = {key for own in known.values() for key in own}
    varied = {key for key in keys if len({own.get(key) for own in known.values()}) > 1}
    return {
        name: " ".join(f"{k}={value}" for k, value in known.get(name, {}).items() if k in varied)
        for name in sources
    }


@contextlib.contextmanager
def _page(out: Path | None, force: bool) -> Iterator[Path]:
    """Reserve the page that --out names, or else the first free comparison-N.html."""
    if out is not None and (os.path.isdir(out) or out.suffix.lower() not in (".html", ".htm")):
        raise InputError(f"--out {out} is no name for a page; give a file that ends in .html")
    numbered = (Path(f"comparison{f'-{n}' if n > 1 else ''}.html") for n in itertools.count(1))
    for page in numbered if out is None else [out]:
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(reserved_files(page, option="--out"))
            except BusyError:
                if out is None:
                    continue
                raise
            if force or not page.exists():
                yield page
                return
    raise InputError(f"{out} exists; choose another --out, or add --force to replace it")


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "dbctrl report", description="Write one self-contained page that compares runs."
    )
    add, meaning = parser.add_argument, f"a run folder, its {FILE_NAME}, or a sweep's folder"
    add("runs", nargs="+", type=Path, metavar="RUN", help=meaning)
    add("--out", type=Path, metavar="FILE", help="default: comparison.html, numbered if taken")
    add("--force", action="store_true", help="replace the page if it exists")
    arguments = parser.parse_intermixed_args(argv)
    sources = run_names([run for source in arguments.runs for run in _runs_in(source)])
    runs = {name: read_results(source) for name, source in sources.items()}
    with _page(arguments.out and arguments.out.expanduser(), arguments.force) as page:
        _report(runs, differing_settings(sources), page)


def _report(runs: Mapping[str, Results], settings: Mapping[str, str], page: Path) -> None:
    from dbctrl.evaluation.tables import summary_header, summary_row
    from dbctrl.evaluation.verdict import judged
    from dbctrl.formatting import aligned
    from dbctrl.reports.pages import runs_page

    figures = {name: judged(run["task"])[0] for name, run in runs.items()}
    rows = [["run", "settings", "task", *summary_header("/".join(sorted({*figures.values()})))]]
    for name, run in runs.items():
        scores = summary_row(run["controllers"], figures[name])
        rows.append([name, settings[name], run["task"]["name"], *scores])
    print(aligned(rows if any(settings.values()) else [[row[0], *row[2:]] for row in rows]))
    print(f"\nReport: {write_atomically(page, runs_page(runs, settings))}")
