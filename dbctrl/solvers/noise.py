"""Measurement noise that depends on (seed, trajectory, step, channel) and on nothing else."""

import hashlib
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.solvers.compiled import normals
from dbctrl.solvers.compiled.simd.tensors import batch_first, empty


def derive_seed(seed: int, *labels: str | int) -> int:
    """A seed for one purpose, such as ("train", step), independent of those for other labels."""
    text = "/".join(map(str, (seed, *labels)))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "big") >> 1


@dataclass(frozen=True)
class Noise:
    """Unit normals dW/√(γh). Batch size, thread count and precision leave them unchanged."""

    seed: int
    trajectories: int
    first_trajectory: int = 0

    def for_purpose(self, *labels: str | int) -> Self:
        """Independent noise for the same trajectories."""
        return replace(self, seed=derive_seed(self.seed, *labels))

    def draw(
        self, first_step: int, steps: int, channels: int, compiled: bool = True
    ) -> Float[Tensor, "trajectory step channel"]:
        """Trajectories are adjacent in memory, as kernels want."""
        values = empty(torch.float32, steps * channels, self.trajectories)
        key = np.uint64(derive_seed(self.seed, "noise"))
        fill = normals.fill_normals if compiled else _fill_plainly
        fill(values, key, first_step * channels, self.first_trajectory)
        return batch_first(values.reshape(steps, channels, self.trajectories))


def _fill_plainly(out: np.ndarray, seed: np.uint64, first_row: int, first_trajectory: int) -> None:
    """The kernel's own formulas, run by NumPy on whole arrays. They give the same bits."""
    rows, columns = (np.arange(size, dtype=np.uint64) for size in out.shape)
    mix, logarithm, sine = (vars(f)["py_func"] for f in (normals._mix, normals._log, normals._sine))
    keys = mix(seed + (rows + np.uint64(first_row)) * normals._STRIDE)
    bits = mix(keys[:, None] + (columns + np.uint64(first_trajectory)) * normals._STRIDE)
    uniform = ((bits >> 24).astype(np.float32) + 0.5) * 2.0**-40
    angle = ((bits & 0xFFFFFF).astype(np.float32) - 0x800000 + 0.5) * (np.pi / 2**24)
    out[:] = np.sqrt(-2 * logarithm(uniform)) * sine(angle)
