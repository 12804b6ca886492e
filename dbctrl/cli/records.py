"""What `dbctrl filter` and `dbctrl fit` share: the options that name a task and its records."""

import argparse
import contextlib
import dataclasses
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dbctrl.cli.evaluate import add_substeps, parse_changes
from dbctrl.errors import DbctrlWarning, InputError
from dbctrl.records.cells import natural_key
from dbctrl.text import checked_file, read_text

if TYPE_CHECKING:
    from torch import Tensor

    from dbctrl.records.reading import Records
    from dbctrl.tasks.task import Task

_KEYWORD = re.compile(
    r"(?<![\w.·])(currents|gain|offset|time_scale|channels|dataset|axes|encoding|decimal|substeps"
    r"|time_zero|amplitudes|(?<=pass )dt)=(True)?"
)


def _columns(text: str) -> list[str | int] | str:
    """Numbers are places, even where a column has such a name."""
    names = [name.strip() for name in text.split(",")]
    places = [name.isascii() and name.isdigit() for name in names]
    return [int(n) if p else n for n, p in zip(names, places, strict=True)] if any(places) else text


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 0.5,2") from None


def _time(text: str) -> float | str:
    try:
        return text if text == "first" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a time nor 'first'") from None


def records_parser(command: str, description: str, examples: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"dbctrl {command}",
        description=description,
        epilog=f"examples:\n{examples}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add(
        "records", type=Path, metavar="RECORDS", help="a file, a folder, a pattern or several files"
    )
    add("changes", nargs="*", default=[], metavar="task.KEY=VALUE", help="changes the task")
    add("--task", metavar="TASK", help="a task's name or file; +task=TASK does the same")
    add("--start", type=Path, metavar="FILE", help="each shot's start, as a line or an NPY row")
    add("--policy", metavar="POLICY", help="the one that ran, from which the amplitudes follow")
    add("--trust", action="store_true", help="import the class that the policy file names")
    add_substeps(parser)
    add_reading(parser)
    return parser


def add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the records").add_argument
    add("--dt", type=float, help="the period of a file with no times; default: the task's")
    add("--time-scale", type=float, default=1.0, metavar="X", help="multiplies the file's times")
    add("--time-zero", type=_time, metavar="T|first", help="when each shot was in its start")
    add("--currents", action="store_true", help="the file holds dy/dt, not increments")
    add("--gain", type=_numbers, default=1.0, metavar="G[,G]", help="stored = gain * y + offset")
    add("--offset", type=_numbers, default=0.0, metavar="O[,O]", help="in the file's units")
    add("--channels", type=_columns, metavar="A,B", help="columns or arrays, by name or from 0")
    add("--amplitudes", metavar="FILE|A,B", help="those applied: a file, or columns of RECORDS")
    add("--dataset", metavar="NAME", help="the array, group or sheet, in a file with several")
    add("--axes", metavar="A,B", help="what each axis counts: shot, time or channel")
    add("--encoding", metavar="NAME", help="a code page other than Windows-1252")
    add("--decimal", choices=".,", metavar="MARK", help="'.' or ',', if the table leaves a doubt")


def parsed(parser: argparse.ArgumentParser, argv: list[str]) -> argparse.Namespace:
    """The arguments, with `records` as a list of paths."""
    words: list[str] = []
    for word in argv:  # argparse takes -2e-3 and -1,2 for options
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-\.?\d", word):
            word = f"{words.pop()}={word}"
        words.append(word)
    arguments = parser.parse_intermixed_args(words)
    files = [word for word in arguments.changes if "=" not in word and Path(word).exists()]
    arguments.changes = [word for word in arguments.changes if word not in files]
    paths = [arguments.records.expanduser(), *map(Path, files)]
    arguments.records = sorted(paths, key=lambda path: natural_key(str(path)))  # as a pattern is
    return arguments


def named_spec(arguments: argparse.Namespace) -> dict[str, Any]:
    """The checked description of the task, with its changes. It needs no torch."""
    from dbctrl.tasks.language.files import find_task, read_task_file
    from dbctrl.tasks.language.schema import check_spec, override

    if not (first := arguments.records[0]).is_dir() and not re.search(r"[*?[]", str(first)):
        checked_file(first)
    naming = [word for word in arguments.changes if word.lstrip("+").startswith("task=")]
    names = [word.partition("=")[2] for word in naming] + [arguments.task] * bool(arguments.task)
    if len(names) != 1:
        raise InputError("name the one task that describes the device, as --task device.yaml")
    fixed, swept = parse_changes([word for word in arguments.changes if word not in naming])
    if swept:
        raise InputError(f"task.{min(swept)} has several values; give one")
    spec = override(read_task_file(find_task(names[0])), fixed)
    check_spec(spec)
    return spec


def named_records(arguments: argparse.Namespace, task: "Task") -> "Records":
    """The records with their period and amplitudes, checked for shape but not yet for noise."""
    from dbctrl.records.formats import read_series
    from dbctrl.records.matching import from_time_zero, matched, names_of, with_amplitudes
    from dbctrl.records.names import Names
    from dbctrl.records.reading import as_stored, calibrated, in_file

    given, saved = arguments.amplitudes, {k: getattr(arguments, k) for k in ("encoding", "decimal")}
    separate = given is not None and (Path(given).is_file() or "/" in given and "." in given)
    columns = [] if given is None or separate else _columns(given)
    chosen = (arguments.channels, columns, arguments.dataset)
    names, width, scale = names_of(task), task.system.record_width, arguments.time_scale
    known = Names(names.channels) if separate else names
    saved["ragged"] = bool(task.system.stops)
    bins = in_file(task.period if arguments.dt is None else arguments.dt, scale)
    series = read_series(
        arguments.records, *chosen, axes=arguments.axes, fewest=width, known=known, dt=bins, **saved
    )
    dt = task.period if arguments.dt is None and series.dt is None else arguments.dt
    scaling = (arguments.currents, arguments.gain, arguments.offset, scale)
    records = from_time_zero(
        calibrated(series, dt, *scaling, task.system, names), arguments.time_zero
    )
    if separate:
        count = len(names.controls)
        applied = read_series(given, fewest=count, known=Names(names.controls), **saved)
        applied = applied if series.dt else dataclasses.replace(applied, dt=None)
        records = with_amplitudes(records, as_stored(applied, scale), f"the amplitudes in {given}")
        records = matched(records, Names(controls=names.controls), width)
    arguments.shots = records.shots  # by which `named_starts` orders its states
    return records


def named_policy(arguments: argparse.Namespace) -> Any:
    from dbctrl.storage.policy_file import load_policy

    return arguments.policy and load_policy(arguments.policy, trust=arguments.trust)


def named_starts(arguments: argparse.Namespace, task: "Task") -> "Tensor":
    """The task's start, or those of the file: kets, matrices, levels or expressions like |01>."""
    import numpy as np
    import torch

    from dbctrl.model.convert import as_states, to_density
    from dbctrl.records.archive import as_input_error
    from dbctrl.records.matching import shot_order
    from dbctrl.records.names import shot_labels
    from dbctrl.tasks.spec import build_task, override, task_spec

    if arguments.start is None:
        return task.start
    path, d = checked_file(arguments.start), task.system.dimension
    shots, labels = getattr(arguments, "shots", ()), tuple[str, ...]()

    def in_order(states: "Tensor") -> "Tensor":
        rows = shot_order(shots, len(shots), labels, len(states), f"the starts in {path}")
        return states[rows] if rows else states

    if path.suffix.lower() == ".npy":
        with as_input_error(path, "NPY"):
            stored = np.load(path, allow_pickle=False)
        if stored.ndim != 1 or stored.dtype.kind not in "iu":
            return in_order(as_states(stored, str(path), d))
        lines = [str(level) for level in stored]
    else:
        lines = [line.strip(' ,;\t"') for line in read_text(path, arguments.encoding).splitlines()]
        lines = [line for line in lines if line and not line.startswith("#")]
        header = re.split(r'["\s]*[,;\s]["\s]*', lines[0].lower()) if lines else [""]
        if header[-1] in ("start", "state"):
            lines = lines[1:]
            if len(header) == 2:  # shot,start
                rows = [
                    [*re.split(r'"?\s*[,;\t]\s*"?|\s+(?=\S+$)', n, maxsplit=1), ""] for n in lines
                ]
                labels, lines = shot_labels(row[0] for row in rows), [row[1] for row in rows]
    states = {}
    for line in dict.fromkeys(lines):
        is_level = line.isascii() and line.isdigit()
        if is_level and (int(line) >= d or line != str(int(line))):
            raise InputError(
                f"{path} has the start {line}; give a level below {d}, or write |{line}>"
            )
        spec = None if is_level else override(task_spec(task), {"start": line})
        states[line] = build_task(spec).start if spec else torch.eye(d).to(task.start)[int(line)]
    if not states:
        raise InputError(f"{path} holds no states; write one a line, such as |0> or 3")
    mixed = any(state.ndim == 2 for state in states.values())
    return in_order(torch.stack([to_density(states[n]) if mixed else states[n] for n in lines]))


def describe(records: "Records") -> str:
    trajectories, periods, channels = records.values.shape
    driven = "no" if records.amplitudes is None else records.amplitudes.shape[2]
    return (
        f"Read {trajectories:,} × {periods:,} × {channels} samples (trajectory × period × channel) "
        f"with dt = {records.dt:g}, and {driven} columns of amplitudes."
    )


@contextlib.contextmanager
def speaking_of_options() -> Iterator[None]:
    """Let errors and warnings say --gain 2 where Python's say gain=2."""

    def reworded(message: object) -> str:
        return _KEYWORD.sub(
            lambda found: f"--{found[1].replace('_', '-')}{'' if found[2] else ' '}", str(message)
        ).strip()

    show = warnings.showwarning

    def shown(message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> None:
        ours = issubclass(category, DbctrlWarning)
        show(category(reworded(message)) if ours else message, category, *place, **options)

    warnings.showwarning = shown
    try:
        yield
    except InputError as error:
        raise InputError(reworded(error)) from None
    finally:
        warnings.showwarning = show
