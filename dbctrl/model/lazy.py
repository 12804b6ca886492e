"""Values that are made on first use, in a run whose backward pass recomputes its segments."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def for_the_whole_run() -> Iterator[None]:
    """Keeps a tape of its own, since a segment must save the same tensors when it is run again."""
    if torch._C._are_functorch_transforms_active():  # they allow no hooks, and so no segments
        yield
        return
    with torch.autograd.graph.saved_tensors_hooks(torch.Tensor.detach, lambda tensor: tensor):
        yield
