"""Laying torch tensors out as the kernels read them."""

import math

import numpy as np
import torch
from torch import Tensor

from dbctrl.solvers.compiled.simd import threads
from dbctrl.solvers.compiled.simd.packs import PACK_BYTES


def lanes(real: torch.dtype) -> int:
    """The trajectories in a block."""
    return PACK_BYTES // real.itemsize


def padded(tensor: Tensor, real: torch.dtype) -> Tensor:
    """Fill the last block with copies of the last trajectory, whose results are dropped."""
    if missing := -tensor.shape[0] % lanes(real):
        return torch.cat([tensor, tensor[-1:].detach().expand(missing, *tensor.shape[1:])])
    return tensor


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().resolve_conj().contiguous().numpy()


def batch_last(tensor: Tensor) -> np.ndarray:
    """[batch, ...] as contiguous [..., batch]; free if a kernel produced it."""
    return array(tensor.movedim(0, -1))


def batch_first(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values).movedim(-1, 0)


def empty(real: torch.dtype, *shape: int) -> np.ndarray:
    """An array aligned for packs. NumPy asks for huge pages, which are far cheaper to touch."""
    size = math.prod(shape) * real.itemsize
    memory = np.empty(size + PACK_BYTES, np.uint8)
    start = -memory.ctypes.data % PACK_BYTES
    return memory[start : start + size].view(f"f{real.itemsize}").reshape(shape)


def as_packs(values: Tensor, batch: int) -> np.ndarray:
    """Numbers [batch or 1, n] as rows of n packs: one for each block, or one for all."""
    width, numbers = lanes(values.dtype), values.shape[1]
    if len(values) == 1:
        blocks = array(values)[:, None]
    else:
        assert len(values) == batch  # kernels check no bounds
        blocks = array(padded(values, values.dtype)).reshape(-1, width, numbers)
    packs = empty(values.dtype, len(blocks), numbers, width)
    packs[:] = blocks.transpose(0, 2, 1)
    return packs.reshape(len(blocks), -1)


def workers(batch: int, real: torch.dtype) -> int:
    """The threads that have a block to work on."""
    return min(threads.count(), batch // lanes(real))


def trimmed(results: tuple[Tensor, ...], batch: int) -> list[Tensor]:
    """Without the trajectories that `padded` added."""
    return [result[:batch] if result.shape[0] > batch else result for result in results]


def needs_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def room_for_states(like: Tensor, saves: int) -> Tensor:
    """Memory [batch, save, ...] that a kernel fills with states."""
    parts = empty(like.dtype.to_real(), len(like), saves, *like.shape[1:], 2)
    return torch.view_as_complex(torch.from_numpy(parts))
