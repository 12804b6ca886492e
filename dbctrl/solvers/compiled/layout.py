"""What the step kernels are handed, and the moves between that and their working memory."""

from typing import Any, NamedTuple

import numpy as np

from dbctrl.solvers.compiled.compilation import inlined, inner
from dbctrl.solvers.compiled.packs import width, zero


def entry_dtype(real: Any) -> np.dtype:
    """A nonzero entry of operator `term` of a list. Tables of entries are sorted by row."""
    indices = [(name, np.uint32) for name in ("row", "column", "term")]
    return np.dtype([*indices, ("value", np.result_type(real, np.complex64))], align=True)


class Problem(NamedTuple):
    """A model as tables. The batch is a whole number of packs; monitored channels come first."""

    dimension: int
    substeps: int
    records: int
    step: float
    tolerance: float  # where series stop
    hamiltonian: Any  # entries of H₀ and then of each generator
    operators: Any  # entries of each C
    kraus: Any  # entries of the operators of which M is a sum; see `measurement`
    observables: Any
    eigenvalues: Any  # [channel, d] if the step has its exact form, else empty
    patterns: Any  # for density matrices; see `matrices`
    found: Any  # room for each block's pattern of a constant U
    strengths: Any  # γh, [channel, batch]
    efficiencies: Any


class Flow(NamedTuple):
    """The arrays of one call, or their gradients."""

    state: Any  # [batch, real and imaginary part of each entry], changed in place
    coefficients: Any  # [slot, generator, batch]; the steps are shared evenly among the slots
    inputs: Any  # [step, record, batch]
    signal: Any  # [period, record, batch]
    expect: Any  # [period, observable, batch]; left unset in periods that are not wanted
    wanted: Any  # [period], bool


@inlined
def joins_next(step: int, slot_steps: int, substeps: int, flow: Any) -> bool:
    """Whether the step's last half turn and the next step's first are taken as one.

    They are if H stays the same, and nothing looks at the state between them.
    """
    if (step + 1) % slot_steps == 0:
        return False
    period, substep = divmod(step + 1, substeps)
    return substep > 0 or not (flow.expect.shape[1] > 0 and flow.wanted[period - 1])


@inner
def share(blocks: int, worker: Any, workers: int) -> Any:
    """A worker's blocks. They are neighbours, so that two cores seldom write side by side."""
    return range(blocks * np.int64(worker) // workers, blocks * (np.int64(worker) + 1) // workers)


@inner
def gather(work: Any, states: Any, block: int) -> None:
    """Read a block's states into the first complex packs of `work`."""
    lanes = width(states)
    for lane in range(lanes):
        for index in range(states.shape[1]):
            work[index * lanes + lane] = states[block * lanes + lane, index]


@inner
def scatter(states: Any, block: int, work: Any) -> None:
    lanes = width(states)
    for lane in range(lanes):
        for index in range(states.shape[1]):
            states[block * lanes + lane, index] = work[index * lanes + lane]


@inner
def clear(packs: Any, count: int) -> None:
    for index in range(count):
        packs[index] = zero(packs)


@inner
def copy(target: Any, source: Any, count: int) -> None:
    for index in range(count):
        target[index] = source[index]
