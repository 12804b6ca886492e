"""Sharing a batch among processes, so that several give the result of one."""

from torch import Tensor, distributed


def share(trajectories: int, rank: int, ranks: int) -> range:
    """The trajectories that one process runs. Together the processes run each exactly once."""
    return range(trajectories * rank // ranks, trajectories * (rank + 1) // ranks)


def summed(part: Tensor, ranks: int) -> Tensor:
    """The sum of all processes' parts.

    The logarithm of a mean is no mean of logarithms, so processes add up their costs before the
    loss is taken. The gradient is this process's part times `ranks`, since DDP then averages.
    """
    if ranks == 1:
        return part
    whole = part.detach().clone()
    distributed.all_reduce(whole)
    return whole + ranks * (part - part.detach())
