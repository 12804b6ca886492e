"""Saying what a long call is doing. Any layer names its stage; only `shown` makes that print.

    with progress.stage("fitting") as fitting:
        for round in range(rounds):
            fitting.detail = f"round {round} of {rounds}"

Every command runs inside `shown`. A library call is quiet unless its caller does the same.
"""

import contextlib
import dataclasses
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TextIO, cast

from dbctrl.errors import InputError
from dbctrl.formatting import printable

HEARTBEAT = 6.0  # seconds of silence; $DBCTRL_HEARTBEAT replaces it, and 0 there means never


@dataclasses.dataclass(eq=False)
class Stage:
    """A part of the work. The heartbeat reads `detail`, so setting it often costs nothing."""

    name: str
    detail: str | Callable[[], str] = ""
    began: float = dataclasses.field(default_factory=time.monotonic)

    def __str__(self) -> str:
        detail = self.detail() if callable(self.detail) else self.detail
        return f"{self.name}: {detail}" if detail else self.name


class _Watched:
    """A stream that knows when it was last written to, and whether a line is still open."""

    def __init__(self, stream: TextIO) -> None:
        self.stream, self.written_at, self.line_open = stream, time.monotonic(), False

    def write(self, text: str) -> int:
        count = self.stream.write(text)
        if text:
            self.written_at, self.line_open = time.monotonic(), not text.endswith("\n")
        return count

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


_stages: list[Stage] = []
_screen: _Watched | None = None


@contextlib.contextmanager
def stage(name: str, *, announce: bool = True) -> Iterator[Stage]:
    """Name the work of a block, or of a function that this decorates. Stages may nest.

    With `announce=False` only the heartbeat names it, which suits work that is mostly short.
    """
    current = Stage(name)
    if announce:
        say(name)
    _stages.append(current)
    try:
        yield current
    finally:
        _stages.remove(current)


def say(text: str) -> None:
    """Print a line on stderr, if progress is shown."""
    screen = _screen
    if screen is not None:
        with contextlib.suppress(OSError, ValueError):  # a closed log must not end the work
            screen.write("\n" * screen.line_open + printable(text) + "\n")
            screen.flush()


def is_shown() -> bool:
    return _screen is not None


@contextlib.contextmanager
def shown(heartbeat: float | None = None) -> Iterator[None]:
    """Print stages on stderr, and name the current one after `heartbeat` seconds of silence."""
    global _screen
    if _screen is not None or sys.stderr is None:
        yield
        return
    seconds = _chosen_heartbeat() if heartbeat is None else heartbeat
    screen, stop = _Watched(sys.stderr), threading.Event()
    beating = threading.Thread(target=_beat, args=(screen, seconds, stop), daemon=True)
    _screen, sys.stderr = screen, cast(TextIO, screen)
    if seconds:
        beating.start()
    try:
        yield
    finally:
        stop.set()
        if beating.is_alive():
            beating.join()
        _screen, sys.stderr = None, screen.stream


def _chosen_heartbeat() -> float:
    text = os.environ.get("DBCTRL_HEARTBEAT") or HEARTBEAT
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise InputError(f"DBCTRL_HEARTBEAT is {text!r}; give a number of seconds, or 0 for none")


def _beat(screen: _Watched, seconds: float, stop: threading.Event) -> None:
    began = beaten_at = time.monotonic()
    while not stop.wait(max(screen.written_at, beaten_at) + seconds - time.monotonic()):
        now = time.monotonic()
        if now - screen.written_at >= seconds:
            stages, beaten_at = list(_stages), now
            names = "; ".join(map(str, stages[-2:])) or _unnamed()
            say(f"  ... {names} ({now - (stages[-1].began if stages else began):.0f} s)")


def _unnamed() -> str:
    """Outside any stage, the long waits are mostly the first imports of torch and Lightning."""
    frame = sys._current_frames().get(threading.main_thread().ident or 0)
    while frame is not None:
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return "loading libraries"
        frame = frame.f_back
    return "working"
