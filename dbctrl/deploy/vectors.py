"""Test vectors: samples from the policy's own loop, and what a right build answers to them."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl.controllers.copies import in_precision
from dbctrl.deploy.twin import IntegerPolicy, Source
from dbctrl.loop.whitening import with_detector

TOLERANCE = 1e-3  # of a float32 step, relative to the largest value that an amplitude takes
_ROWS = 400
_STRAIN = 100.0  # one run's samples are this many times too large, so that its integers saturate
_FAULTS = (math.nan, -math.nan, math.inf, -math.inf)
_AFTER_A_FAULT = 3  # sound samples, which show what it has done to the memory


class Vectors(NamedTuple):
    """Runs that each start from a zeroed memory. `input` and `output` are an integer step's own."""

    record: Float[Tensor, "run period column"]
    amplitudes: Float[Tensor, "run period control"]
    input: Float[Tensor, "run period input"] | None = None
    output: Float[Tensor, "run period control"] | None = None

    @property
    def periods(self) -> Tensor:
        """Each row's period within its run."""
        return torch.arange(self.record.shape[1]).repeat(len(self.record))

    @property
    def tolerance(self) -> Float[Tensor, " control"]:
        largest = self.amplitudes.abs().amax((0, 1))
        return (largest + 0.01 * largest.max()) * (TOLERANCE if self.input is None else 0)

    def csv(self) -> str:
        """Nine digits give back each float32 exactly."""
        parts = {name: x.flatten(0, 1) for name, x in self._asdict().items() if x is not None}
        names = [f"{name}_{i}" for name, x in parts.items() for i in range(x.shape[1])]
        rows = torch.cat([self.periods[:, None], *(x.float() for x in parts.values())], 1).tolist()
        lines = [["period", *names], *([f"{value + 0:.9g}" for value in row] for row in rows)]
        return "".join(",".join(line) + "\n" for line in lines)


def _samples(source: Source) -> Float[Tensor, "run period column"]:
    task = source.task
    periods = min(task.periods, _ROWS // 2 + 2 * task.delay_periods)
    return source.samples(max(math.ceil(_ROWS / periods), 2), "vectors", periods)


def with_faults(record: Float[Tensor, "period column"]) -> Float[Tensor, "1 longer column"]:
    """A run made of the last samples of this one, with NaNs and then infinities among them."""
    spacing = 1 + _AFTER_A_FAULT
    faulty = record[torch.arange(-spacing * len(_FAULTS), 0) % len(record)].float()
    for k, fault in enumerate(_FAULTS if record.shape[1] else ()):
        faulty[k * spacing, k % record.shape[1]] = fault
    return faulty[None]


@torch.no_grad()
def float_vectors(source: Source, low: Tensor, high: Tensor) -> Vectors:
    """The answers are the policy's own, in float64 and clipped to `low` and `high`."""
    record = _samples(source)
    policy: nn.Module = with_detector(in_precision(source.policy), source.detector)
    memory = policy.initial_state(len(record))  # type: ignore[operator]
    return Vectors(record, policy(record.double(), memory)[0].clamp(low, high))


@torch.no_grad()
def integer_vectors(source: Source, twin: IntegerPolicy) -> Vectors:
    record = _samples(source)
    offset = twin.integers.ports.offset[0]
    record = torch.cat([record, offset + _STRAIN * (record[-1:] - offset)])
    given, memory, rows = twin.integers.read(record), twin.initial_state(len(record)), []
    for row in given.unbind(1):
        output, memory = twin.step(row, memory)
        rows.append(output)
    output = torch.stack(rows, 1)
    return Vectors(record, twin.integers.write(output), given, output)
