"""From what users type to Hydra's overrides, and back.

Hydra would look for `+task=` in conf/ alone, and refuse keys that a task leaves at their defaults.
So the task is named by the key `task_file`, and the open sections take any key and check it later.
"""

import shlex
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString, ValueType
from hydra.errors import HydraException

from dbctrl.errors import InputError

OPEN_SECTIONS = ("task", "training", "evaluation")
_PATHS = ("task_file", "resume", "training.start", "hydra.run.dir", "hydra.sweep.dir")


def quoted(text: str) -> str:
    return str(QuotedString(text, Quote.single).with_quotes())


def parse(line: str) -> Override:
    return OverridesParser.create().parse_override(line)


def to_hydra(typed: str, sweep: bool) -> str:
    """One override. Text that Hydra's grammar lacks, such as accents, is quoted."""
    key, equals, value = typed.partition("=")
    if not equals or not key or key.startswith("~"):
        raise InputError(f"{typed!r} is not a setting; write key=value, as in +task=bell_steer")
    name = key.lstrip("+")
    if name == "task":
        key = name = "task_file"
    elif name.split(".")[0] in OPEN_SECTIONS:
        key = f"++{name}"
    pieces = value.split(",") if sweep and not set("([{") & set(value) else [value]
    as_text = f"{key}={','.join(map(quoted, pieces))}"
    try:
        parsed = parse(f"{key}={value}")
    except HydraException:
        try:
            parse(as_text)
        except HydraException:
            raise InputError(f"{name!r} is not a setting; see dbctrl train --help") from None
        return as_text
    if name in _PATHS and not sweep and not value.startswith(("'", '"')):
        return f"{key}={value}" if isinstance(parsed.value(), bool) else as_text
    if parsed.is_sweep_override() and not sweep:
        raise InputError(f"{typed} has several values; add --multirun, or write a list as [a,b]")
    if parsed.is_interval_sweep() or parsed.value_type is ValueType.GLOB_CHOICE_SWEEP:
        raise InputError(f"{typed} does not list its values; write them as a,b,c or range(0,3)")
    return f"{key}={value}"


def key_of(line: str) -> str:
    return line.partition("=")[0].lstrip("+")


def command_of(lines: Sequence[str]) -> str:
    """The command that repeats one job, without where its files went."""
    words = ["dbctrl", "train"]
    for line in lines:
        key, value = key_of(line), line.partition("=")[2]
        if key.startswith("hydra") or key == "resume":
            continue
        if key in _PATHS and "," not in value:
            value = str(parse(line).value())
        prefix = "" if key.split(".")[0] in OPEN_SECTIONS else line[: line.index(key)]
        words.append(f"+task={value}" if key == "task_file" else f"{prefix}{key}={value}")
    return shlex.join(words)
