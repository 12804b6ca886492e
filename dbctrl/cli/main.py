"""The `dbctrl` command: picks a subcommand and turns errors into one line."""

import contextlib
import importlib
import io
import os
import sys
import warnings
from collections.abc import Iterator

import dbctrl
from dbctrl import progress
from dbctrl.errors import DbctrlWarning, InputError

COMMANDS = {
    "new": "write a built-in task's file, to start your own from",
    "train": "learn a feedback policy and score it against the baselines",
    "evaluate": "score a policy against the baselines, also off its training point",
    "reproduce": "draw the paper's figures",
    "report": "write one page that compares runs",
    "filter": "turn measured records into state trajectories",
    "fit": "find system parameters from measured records",
    "explain": "rank the numbers of a device by how much they limit a policy",
    "refine": "fit a policy's model to its records, and write the next controller",
    "distil": "turn a policy into a small recurrent one",
    "export": "write one controller step as C, Verilog or ONNX",
}


def _usage() -> str:
    rows = "\n".join(f"  {name:<11}{summary}" for name, summary in COMMANDS.items())
    return (
        "usage: dbctrl COMMAND [ARGUMENT ...]\n       dbctrl --version\n\n"
        f"commands:\n{rows}\n\n"
        "`dbctrl COMMAND --help` lists a command's arguments. "
        "To begin: dbctrl train +task=bell_steer"
    )


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show dbctrl's warnings without the source line that they came from."""
    usual = warnings.formatwarning

    def plain(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        line: str | None = None,
    ) -> str:
        if issubclass(category, DbctrlWarning):
            return f"warning: {message}\n"
        return usual(message, category, filename, lineno, line)

    warnings.formatwarning = plain
    try:
        yield
    finally:
        warnings.formatwarning = usual


def _dispatch(argv: list[str]) -> None:
    if not argv or argv[0] in ("-h", "--help"):
        print(_usage())
    elif argv[0] == "--version":
        print(f"dbctrl {dbctrl.__version__}")
    elif argv[0] in COMMANDS:
        importlib.import_module(f"dbctrl.cli.{argv[0]}").main(argv[1:])
    else:
        raise InputError(f"{argv[0]!r} is no command; use one of {', '.join(COMMANDS)}")


@contextlib.contextmanager
def as_command() -> Iterator[None]:
    """Shows progress, and exits with 2 for bad input, 1 for a failed write, 130 for Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # tables hold η and ±, which some consoles lack
        sys.stdout.reconfigure(errors="replace", line_buffering=True)
    try:
        speaks = os.environ.get("LOCAL_RANK", "0") == "0"  # one process of each machine
        with plain_warnings(), progress.shown() if speaks else contextlib.nullcontext():
            yield
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise SystemExit(130) from None


def main(argv: list[str] | None = None) -> None:
    with as_command():
        _dispatch(sys.argv[1:] if argv is None else argv)
