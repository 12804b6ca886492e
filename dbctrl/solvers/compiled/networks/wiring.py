"""What lies between a controller's kernel and a step's: shifts, shares and one-hot codes."""

from typing import Any, NamedTuple

from dbctrl.solvers.compiled.simd.arithmetic import fma, larger
from dbctrl.solvers.compiled.simd.compilation import entry
from dbctrl.solvers.compiled.simd.layout import share
from dbctrl.solvers.compiled.simd.packs import block_packs, width


class Wires(NamedTuple):
    """target[column] = scale × source[column] + offset, or 1 where the source is an outcome.

    A source [period, column, batch] serves equally many rows of its target in each period.
    """

    columns: Any  # [wire, (in the target, in the source, the outcome or −1)]
    offsets: Any
    scale: float


@entry
def carry(wires: Any, target: Any, source: Any, works: Any, worker: int) -> None:
    rows = len(target) // len(source)
    for block in share(source.shape[2] // width(works), worker, len(works)):
        into, given = block_packs(target, block), block_packs(source, block)
        for row in range(len(target)):
            for k in range(len(wires.columns)):
                value = given[row // rows * source.shape[1] + wires.columns[k, 1]]
                value = fma(value, wires.scale, wires.offsets[k])
                if wires.columns[k, 2] >= 0:
                    value = value - wires.columns[k, 2]
                    value = larger(1 - larger(value, 0 - value), 0)
                into[row * target.shape[1] + wires.columns[k, 0]] = value


@entry
def carry_back(wires: Any, grad_target: Any, grad_source: Any, works: Any, worker: int) -> None:
    """Adds to `grad_source`."""
    rows = len(grad_target) // len(grad_source)
    for block in share(grad_source.shape[2] // width(works), worker, len(works)):
        given, into = block_packs(grad_target, block), block_packs(grad_source, block)
        for row in range(len(grad_target)):
            for k in range(len(wires.columns)):
                if wires.columns[k, 2] < 0:
                    at = row // rows * grad_source.shape[1] + wires.columns[k, 1]
                    value = given[row * grad_target.shape[1] + wires.columns[k, 0]]
                    into[at] = fma(value, wires.scale, into[at])
