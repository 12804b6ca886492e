"""Sharing each sample evenly among a filter's substeps, and the adjoint of that."""

from typing import Any

from dbctrl.solvers.compiled.simd.arithmetic import fma
from dbctrl.solvers.compiled.simd.compilation import entry
from dbctrl.solvers.compiled.simd.layout import share
from dbctrl.solvers.compiled.simd.packs import block_packs, width


@entry
def subdivide(steps: Any, samples: Any, works: Any, worker: int) -> None:
    """`steps` is [period × substep, record, batch], and `samples` [period, record, batch]."""
    substeps, records = len(steps) // len(samples), samples.shape[1]
    for block in share(samples.shape[2] // width(works), worker, len(works)):
        parts, wholes = block_packs(steps, block), block_packs(samples, block)
        for step in range(len(steps)):
            for k in range(records):
                parts[step * records + k] = wholes[step // substeps * records + k] * (1 / substeps)


@entry
def subdivide_backward(grad_steps: Any, grad_samples: Any, works: Any, worker: int) -> None:
    """Adds to `grad_samples`."""
    substeps, records = len(grad_steps) // len(grad_samples), grad_samples.shape[1]
    for block in share(grad_samples.shape[2] // width(works), worker, len(works)):
        parts, wholes = block_packs(grad_steps, block), block_packs(grad_samples, block)
        for step in range(len(grad_steps)):
            for k in range(records):
                at = step // substeps * records + k
                wholes[at] = fma(parts[step * records + k], 1 / substeps, wholes[at])
