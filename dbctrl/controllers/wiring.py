"""The arrays between a controller's kernel and a step's, for all the periods of a compiled loop."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from dbctrl.detection.base import Detection
from dbctrl.solvers.compiled.networks import wiring
from dbctrl.solvers.compiled.networks.wiring import Wires
from dbctrl.solvers.compiled.simd.tensors import batch_last, empty

_PLAIN = -1  # a wire that carries a number, and no outcome


class Link:
    """`target` [row, column, batch] follows `source` [period, column, batch].

    With no wires they are the same array, and nothing needs doing.
    """

    def __init__(self, source: np.ndarray, target: np.ndarray, wires: Wires | None) -> None:
        self.source, self.target, self.wires = source, target, wires
        self._rows = len(target) // len(source)

    def rows(self, periods: slice) -> np.ndarray:
        return self.target[periods.start * self._rows : periods.stop * self._rows]

    def forward(self, periods: slice, work: np.ndarray) -> np.ndarray:
        if self.wires is not None:
            wiring.carry(self.wires, self.rows(periods), self.source[periods], work)
        return self.rows(periods)

    def gradient(self, grad_source: np.ndarray) -> "Link":
        """The same link between the two gradients."""
        grad_target = grad_source if self.wires is None else np.zeros_like(self.target)
        return Link(grad_source, grad_target, self.wires)

    def backward(self, periods: slice, work: np.ndarray) -> None:
        if self.wires is not None:
            wiring.carry_back(self.wires, self.rows(periods), self.source[periods], work)


def _wires(columns: Sequence[Sequence[int]], offsets: np.ndarray, scale: float = 1.0) -> Wires:
    return Wires(np.array(columns, np.int64).reshape(-1, 3), offsets, scale)


def to_coefficients(amplitudes: np.ndarray, drives: Tensor, centres: Tensor | None = None) -> Link:
    """The drives [batch, slot, drive], and then the amplitudes with the `centres` added."""
    count, controls = drives.shape[2], amplitudes.shape[1]
    if not count and (centres is None or not centres.any()):
        return Link(amplitudes, amplitudes, None)
    slots = drives.shape[1] if count else len(amplitudes)
    target = empty(drives.dtype, slots, count + controls, len(drives))
    if count:
        target[:, :count] = batch_last(drives)
    offsets = np.zeros(controls) if centres is None else centres.numpy()
    columns = [(count + j, j, _PLAIN) for j in range(controls)]
    return Link(amplitudes, target, _wires(columns, offsets.astype(target.dtype)))


def to_inputs(
    line: np.ndarray, like: Tensor, detections: Sequence[Detection], clock: Tensor | None = None
) -> Link:
    """The samples as `Detection.encode` gives them but for their scale, and then the `clock`."""
    sources = [
        (k, j if d.width > 1 else _PLAIN) for k, d in enumerate(detections) for j in range(d.width)
    ]
    if len(sources) == len(detections) and clock is None:
        return Link(line, line, None)
    target = empty(like.dtype, len(line), len(sources) + (clock is not None), line.shape[2])
    if clock is not None:
        target[: len(clock), -1] = clock.numpy()[:, None]
    columns = [(place, *source) for place, source in enumerate(sources)]
    return Link(line, target, _wires(columns, np.zeros(len(columns), target.dtype)))


def to_steps(line: np.ndarray, like: Tensor, steps: int, apart: bool = False) -> Link:
    """Each sample shared evenly among its period's steps."""
    if steps == 1 and not apart:
        return Link(line, line, None)
    target = empty(like.dtype, steps * len(line), *line.shape[1:])
    columns = [(k, k, _PLAIN) for k in range(line.shape[1])]
    return Link(line, target, _wires(columns, np.zeros(len(columns), target.dtype), 1 / steps))
