"""What the step kernels are handed, and the moves between that and their working memory."""

from typing import Any, NamedTuple

import numpy as np

from dbctrl.solvers.compiled.simd.compilation import inlined, inner
from dbctrl.solvers.compiled.simd.packs import width, zero


class Problem(NamedTuple):
    """A model as tables. The batch is a whole number of packs."""

    dimension: int
    substeps: int
    records: int
    step: float
    tolerance: float  # where series stop
    exact: bool  # whether M is the exponential of a diagonal matrix
    plain_maps: bool  # whether the entries of M on kets, or of the maps on ρ, are shared and real
    jumps: int  # the count of dense jump operators
    first_jump: int  # and their place in the constants
    slots: int  # the complex packs of all gradients
    learns_hamiltonian: bool
    learns_channels: bool
    bounds: tuple[int, ...]  # where each table starts, and where its zeros do
    entries: Any
    patterns: Any  # for density matrices; see `matrices`
    found: Any  # room for each block's pattern of U
    frames: Any  # for kets: [out of or into the basis of the exact form, part, d, d]; see `kets`
    constants: Any  # [block or 1, packs]; see `measurement.Constants`


class Flow(NamedTuple):
    """The arrays of one call, or their gradients."""

    state: Any  # [batch, real and imaginary part of each entry], changed in place
    coefficients: Any  # [slot, generator, batch]; the steps are shared evenly among the slots
    inputs: Any  # [step, record, batch]
    signal: Any  # [period, record, batch]; with one row, only the last period is kept
    expect: Any  # [period, observable, batch]; left unset in periods that are not wanted
    wanted: Any  # [period], bool
    states: Any  # [trajectory, the parts of each saved state], or empty; a wanted period saves one
    first_save: int = 0  # where the first of them goes


@inlined
def joins_next(step: int, slot_steps: int, substeps: int, watched: bool, wanted: Any) -> bool:
    """Whether the step's last half step of U and the next step's first are taken as one.

    They are if H stays the same, and nothing looks at the state between them.
    """
    if (step + 1) % slot_steps == 0:
        return False
    period = (step + 1) // substeps
    return period * substeps != step + 1 or not (watched and wanted[period - 1])


@inner
def share(blocks: int, worker: int, workers: int) -> Any:
    """A worker's blocks. They are neighbours, so that two cores seldom write side by side."""
    return range(blocks * worker // workers, blocks * (worker + 1) // workers)


@inner
def read_rows(work: Any, rows: Any, block: int, first: int, count: int) -> None:
    """Read `count` columns of a block's rows into the first real packs of `work`.

    The last block may lack rows, which count as zeros.
    """
    lanes = width(rows)
    for lane in range(lanes):
        at = np.uint64(block * lanes + lane)
        for index in range(count):
            value = rows[at, np.uint64(first + index)] if at < len(rows) else 0
            work[np.uint64(index * lanes + lane)] = value


@inner
def write_rows(rows: Any, block: int, first: int, count: int, work: Any) -> None:
    lanes, left = width(rows), len(rows) - block * width(rows)
    for lane in range(lanes if lanes < left else left):
        row = rows[block * lanes + lane]
        for index in range(count):
            row[np.uint64(first + index)] = work[np.uint64(index * lanes + lane)]


@inner
def gather(work: Any, states: Any, block: int) -> None:
    """Read a block's states into the first complex packs of `work`."""
    read_rows(work, states, block, 0, states.shape[1])


@inner
def scatter(states: Any, block: int, work: Any) -> None:
    write_rows(states, block, 0, states.shape[1], work)


@inner
def count_true(flags: Any, length: int) -> int:
    total = 0
    for index in range(length):
        total += flags[index]
    return total


@inner
def clear(packs: Any, count: int) -> None:
    for index in range(count):
        packs[index] = zero(packs)


@inner
def copy(target: Any, source: Any, count: int) -> None:
    for index in range(count):
        target[index] = source[index]
