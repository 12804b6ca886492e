"""From what users type to Hydra's overrides, and back.

Hydra would look for `+task=` in conf/ alone, and refuse keys that a task leaves at their defaults.
So the task is named by the key `task_file`, and the open sections take any key and check it later.
Its grammar has no room for most of a task's expressions, so they are quoted for it.
"""

import contextlib
import itertools
import os
import re
import shlex
from collections.abc import Sequence
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString, ValueType
from hydra.errors import HydraException

from dbctrl.errors import InputError

OPEN_SECTIONS = ("task", "training", "evaluation")
OPTIMIZER = "training/optimizer"  # a config group, which users also write with a dot
_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")
_PATHS = ("task_file", "resume", "training.start", *_FOLDERS)
_PARSER = OverridesParser.create()
_MOST_VALUES = 10_000
_DEEPEST = 20  # brackets that are Hydra's; a matrix in a channel's mapping has four
# What a value may begin with whose commas part nothing: quoted text, or a function's "j, k ->".
_START = re.compile(r"""\s*(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|\w+(?:\s*,\s*\w+)+\s*->)""")
# And anywhere: an escape, a bra with or without its ket, or a ket.
_WHOLE = re.compile(r"\\.|[<⟨][^|<>⟨⟩]*\|(?:[^|<>⟨⟩]*(?<!-)[>⟩])?|\|[^|<>⟨⟩]*[>⟩]")
_CALL = re.compile(r"(choice|sort|shuffle|tag)\s*\((.*)\)", re.S)
_SWEEP = re.compile(r"(range|interval|choice)\s*\(.*\)", re.S)
_NAMED = re.compile(r"([\w.-]+\s*[:=]\s*)(.*)", re.S)


def quoted(text: str) -> str:
    return str(QuotedString(text, Quote.single).with_quotes())


def parse(line: str) -> Override:
    return _PARSER.parse_override(line)


def _parsed(value: str) -> Override | None:
    try:
        return parse(f"value={value}")
    except (HydraException, RecursionError):
        return None


def value_of(value: str) -> Any:
    """One value in Hydra's grammar, as plain Python."""
    return parse(f"value={value}").value()


def _split(text: str) -> list[str] | None:
    """The parts between the commas that no bracket, ket or quote holds. None if brackets clash."""
    parts, begin, place, depth = [], 0, 0, 0
    while place < len(text):
        begins = place == 0 or text[place - 1] in ",([{:="
        if whole := (begins and _START.match(text, place)) or _WHOLE.match(text, place):
            place = whole.end()
            continue
        depth += (text[place] in "([{") - (text[place] in ")]}")
        if depth < 0:
            return None
        if text[place] == "," and not depth:
            parts.append(text[begin:place].strip())
            begin = place + 1
        place += 1
    return None if depth else [*parts, text[begin:].strip()]


def _in_grammar(value: str, depth: int = 0) -> str:
    """One value, with each expression in it quoted unless Hydra can read it as it is."""
    if value and _parsed(value) is not None:
        return value
    call = _CALL.fullmatch(value)
    if depth < _DEEPEST and (call or value[:1] + value[-1:] in ("[]", "{}")):
        opening = value[: call.start(2) if call else 1]
        items = []
        for item in _split(value[len(opening) : -1]) or ():
            named = None if opening == "[" else _NAMED.fullmatch(item)
            name, rest = named.groups() if named else ("", item)
            items.append(name + _in_grammar(rest, depth + 1))
        if items and _parsed(whole := opening + ",".join(items) + value[-1]) is not None:
            return whole
    return quoted(value)


def _written(element: Any) -> str:
    """An element of a sweep. Hydra's own writer leaves out the quotes that choice() has removed."""
    if isinstance(element, list):
        return f"[{','.join(map(_written, element))}]"
    if isinstance(element, dict):
        return "{" + ",".join(f"{key}:{_written(item)}" for key, item in element.items()) + "}"
    if isinstance(element, str | QuotedString):
        return quoted(element if isinstance(element, str) else element.text)
    return "null" if element is None else str(element)


def _is_expression(key: str, text: str) -> bool:
    return key.startswith("task.") and key != "task.name" and not os.path.isfile(text)


def values_in(key: str, text: str) -> list[str]:
    """Each value that was typed for a key, in Hydra's grammar.

    Sweeps are spelt out here, so that a shuffled one has the same order wherever it is read.
    """
    if (parts := [text] if os.path.isfile(text) else _split(text)) is None:
        if _is_expression(key, text):
            raise InputError(
                f"the value in {f'{key}={text}'!r} cannot be read; close each bracket once"
            )
        parts = text.split(",")
    values: list[str] = []
    for part in parts:
        value = _in_grammar(part)
        parsed = _parsed(value)
        if parsed is None or (value == quoted(part) and _SWEEP.fullmatch(part)):
            raise InputError(
                f"the value in {f'{key}={text}'!r} cannot be read; give range(start,stop,step) "
                "plain numbers, or list the values as a,b,c"
            )
        if parsed.is_interval_sweep() or parsed.value_type is ValueType.GLOB_CHOICE_SWEEP:
            raise InputError(
                f"{key}={text} does not list its values; write them as a,b,c or range(0,3)"
            )
        each = map(_written, parsed.sweep_iterator()) if parsed.is_sweep_override() else [value]
        values += itertools.islice(each, _MOST_VALUES + 1)
    if not values:
        raise InputError(f"{key}={text} has no values; let the range stop after its start")
    if len(values) > _MOST_VALUES:
        raise InputError(f"{key}={text} has too many values; use at most {_MOST_VALUES:,}")
    return values


def to_hydra(typed: str, sweep: bool) -> str:
    """One override. Text that Hydra's grammar lacks, such as accents or cos(1), is quoted."""
    key, equals, text = typed.partition("=")
    if not equals or not key or key.startswith("~"):
        raise InputError(f"{typed!r} is not a setting; write key=value, as in +task=bell_steer")
    name = key.lstrip("+")
    if name == "task":
        key = name = "task_file"
    elif name.replace(".", "/") == OPTIMIZER:
        key = name = OPTIMIZER
    elif name.split(".")[0] in OPEN_SECTIONS:
        key = f"++{name}"
    try:
        parse(f"{key}=0")
    except HydraException:
        raise InputError(f"{name!r} is not a setting; see dbctrl train --help") from None
    parsed = _parsed(text)
    if name in _PATHS and (not sweep or name in _FOLDERS or os.path.exists(text)):
        plain = parsed is not None and (text[:1] in ("'", '"') or isinstance(parsed.value(), bool))
        if not plain:
            return f"{key}={quoted(text)}"
    if parsed is None and not sweep and not _is_expression(name, text):
        return f"{key}={_in_grammar(text)}"
    values = values_in(name, text)
    if len(values) > 1 and not sweep:
        raise InputError(f"{typed} has several values; add --multirun, or write a list as [a,b]")
    return f"{key}={','.join(values)}"


def key_of(line: str) -> str:
    return line.partition("=")[0].lstrip("+")


def _as_typed(key: str, value: str) -> str:
    """Text without Hydra's quotes and escapes, wherever it means the same without them."""
    text = value_of(value)
    if isinstance(text, str) and text != value:
        with contextlib.suppress(InputError):
            if parse(to_hydra(f"{key}={text}", sweep=False)).value() == text:
                return text
    return value


def command_of(lines: Sequence[str]) -> str:
    """The command that repeats one job, without where its files went."""
    words = ["dbctrl", "train"]
    for line in lines:
        key, value = key_of(line), line.partition("=")[2]
        if key.startswith("hydra") or key == "resume":
            continue
        value = _as_typed(key, value)
        prefix = "" if key.split(".")[0] in OPEN_SECTIONS else line[: line.index(key)]
        key = key.replace("/", ".")
        words.append(f"+task={value}" if key == "task_file" else f"{prefix}{key}={value}")
    return shlex.join(words)
