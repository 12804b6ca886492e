"""Keeping a run within memory: refusing what cannot fit, and cutting the rest into segments."""

from pathlib import Path

import psutil

from dbctrl.errors import InputError

TAPE_BUDGET = 500e6  # bytes kept for the backward pass before segments are recomputed instead
_NOISE_BUDGET = 2**23  # numbers drawn at a time
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def available_bytes() -> float:
    free = float(psutil.virtual_memory().available)
    try:
        return min(free, float(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return free


def require_memory(needs: dict[str, float]) -> None:
    """Refuse a run whose needs, in bytes and keyed by what lowers each, exceed the free memory."""
    total = sum(needs.values())
    if total > 100e6 and total > (free := available_bytes()):
        raise InputError(
            f"this run needs about {total / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB is "
            f"free; {max(needs, key=needs.__getitem__)}"
        )


def segment_length(periods: int, block: int, noise: int, tape: float) -> tuple[int, bool]:
    """Periods in a segment, and whether the backward pass recomputes segments.

    `noise` is the numbers drawn, and `tape` the bytes kept for the backward pass, in one period.
    """
    recompute = tape * periods > TAPE_BUDGET
    length = _NOISE_BUDGET // max(noise, 1)
    if recompute:  # below √periods, the states kept between segments would outweigh the tape
        length = min(length, int(max(TAPE_BUDGET / 4 / tape, periods**0.5)))
    return max(1, length - length % block if length > block else length), recompute
