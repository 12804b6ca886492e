"""Whether records would fit as well, or better, with two channels swapped or one negated."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import torch

from dbctrl.detection.kinds import Columns
from dbctrl.inference.experiment import Experiment
from dbctrl.inference.filtering import homodyne_columns
from dbctrl.model.system import System

FAR_BETTER = 16.0  # a gain of log-likelihood that a wrong model has with a chance below exp(−16)
_MOST_SWAPPED = 4  # among more columns, only neighbours are swapped


def rewirings(system: System, data: Experiment) -> Iterator[tuple[str, torch.Tensor]]:
    """Each in words, and as the matrix that multiplies the increments from the right."""
    columns, unit = homodyne_columns(system), torch.eye(data.stored.shape[2], dtype=torch.float64)
    for column in columns:
        yield f"{data.title(column)} negated", unit - 2 * unit[column].outer(unit[column])
    if len(columns) > 1:
        yield "every homodyne channel negated", unit - 2 * unit[columns].T @ unit[columns]
    yield from swaps(system, data)


def swaps(system: System, data: Experiment) -> Iterator[tuple[str, torch.Tensor]]:
    unit = torch.eye(data.stored.shape[2], dtype=torch.float64)
    for alike in Columns.of(system).alike:
        few = len(alike) <= _MOST_SWAPPED
        for a, b in itertools.combinations(alike, 2) if few else itertools.pairwise(alike):
            step = unit[a] - unit[b]
            yield f"{data.title(a)} and {data.title(b)} swapped", unit - step.outer(step)


def rewired(data: Experiment, matrix: torch.Tensor) -> Experiment:
    return replace(data, stored=data.stored @ matrix)
