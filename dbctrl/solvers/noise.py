"""Measurement noise that depends on (seed, trajectory, step, channel) and on nothing else."""

import hashlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dbctrl.solvers.compiled.normals import fill_normals
from dbctrl.solvers.compiled.tensors import batch_first, empty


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

    def draw(self, first_step: int, steps: int, channels: int) -> Tensor:
        """[trajectory, step, channel], with trajectories adjacent in memory as kernels want."""
        values = empty(torch.float32, steps * channels, self.trajectories)
        key = np.uint64(derive_seed(self.seed, "noise"))
        fill_normals(values, key, first_step * channels, self.first_trajectory)
        return batch_first(values.reshape(steps, channels, self.trajectories))
