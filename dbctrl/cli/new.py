"""`dbctrl new`: a built-in task's file, to be changed into one's own."""

import argparse
import shlex
from pathlib import Path

from dbctrl.errors import InputError
from dbctrl.formatting import printable
from dbctrl.resources import conf_folder


def main(argv: list[str]) -> None:
    files = {path.stem: path for path in sorted((conf_folder() / "task").glob("*.yaml"))}
    summaries = (
        f"  {n:<22}{p.read_text('utf-8').split('. ')[0].splitlines()[0][2:]}"
        for n, p in files.items()
    )
    parser = argparse.ArgumentParser(
        prog="dbctrl new",
        description="Write a built-in task's file, with its comments, into the working folder.",
        epilog="\n".join(["tasks:", *summaries]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", metavar="NAME", help="the task to start from")
    parser.add_argument("--out", type=Path, metavar="FILE", help="by default NAME.yaml")
    arguments = parser.parse_args(argv)
    if (source := files.get(arguments.name.removesuffix(".yaml"))) is None:
        raise InputError(f"{arguments.name!r} is no built-in task; use one of {', '.join(files)}")
    path = (arguments.out or Path()).expanduser()
    path = path / source.name if path.is_dir() else path
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("xb") as file:
            file.write(source.read_bytes())
    except FileExistsError:
        raise InputError(f"{path} exists already; choose another file with --out") from None
    print(
        printable(f"wrote {path}; edit it, then run: dbctrl train +task={shlex.quote(str(path))}")
    )
