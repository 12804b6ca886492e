"""The exported step as a controller in Python: in floats, or bit for bit in integers."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl import progress
from dbctrl.controllers.copies import in_precision
from dbctrl.controllers.laws import LinearLaw
from dbctrl.deploy.describe import describe
from dbctrl.deploy.graph import Graph
from dbctrl.deploy.integers import IntegerGraph, as_word_length
from dbctrl.detection.response import Detector
from dbctrl.errors import InputError
from dbctrl.evaluation.scores import require_task
from dbctrl.loop.controller import Controller
from dbctrl.loop.feedback import checked_controller
from dbctrl.loop.whitening import Whitened, on_increments
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.task import Task
from dbctrl.training.imitation import observe

_CALIBRATION_SAMPLES = 100_000
TRAINED_WORDS = "words"  # the key of a policy's provenance that holds {"bits": …, "ranges": …}


class Source(NamedTuple):
    """What is exported: a policy of increments, its task, and the detector in front of it."""

    policy: nn.Module
    task: Task
    detector: Detector | None

    @classmethod
    def of(cls, policy: nn.Module | LinearLaw, task: Task | None) -> "Source":
        task = getattr(policy, "task", None) if task is None else task
        if task is None:
            raise InputError("the policy carries no task; pass task=")
        require_task(task)
        own = policy.detector if isinstance(policy, Whitened) else None
        inner = checked_controller(on_increments(policy), task)
        if not isinstance(inner, nn.Module):
            raise InputError(f"a {type(inner).__name__} cannot be exported; pass an nn.Module")
        return cls(inner, task, own or task.detector)

    @property
    def kind(self) -> str:
        return str(getattr(self.policy, "kind", type(self.policy).__name__))

    @property
    def columns(self) -> int:
        return self.task.system.record_width

    def graph(self) -> Graph:
        graph = describe(in_precision(self.policy), self.task, self.detector)
        if not all(weight.isfinite().all() for weight in self.policy.parameters()):
            raise InputError("the policy's weights are not finite; train it again")
        return graph

    def samples(
        self, trajectories: int, purpose: str, periods: int | None = None
    ) -> Float[Tensor, "batch period column"]:
        """What an exported step is given in the policy's own loop."""
        seed = derive_seed(0, purpose)
        signals = observe(self.task, self.policy, trajectories, seed, periods)
        return as_stored(signals.samples, self.task, self.detector)


def run_graph(
    graph: Graph, samples: Float[Tensor, "batch period column"]
) -> tuple[Float[Tensor, "batch period control"], list[Tensor]]:
    """The amplitudes from a fresh memory, and the largest size of each entry of each node."""
    memory = torch.zeros(len(samples), graph.memory_size, dtype=torch.float64)
    ranges = [memory.new_zeros(node.size) for node in graph.nodes]
    outputs = []
    for record in samples.unbind(1):
        values = graph.evaluate(record, memory)
        memory = graph.kept(values)
        outputs.append(values[-1])
        if graph.ports.flagged:  # the zeros before the first sample may saturate
            values[0] = values[0] * values[0][:, -1:]
        for reached, value in zip(ranges, values, strict=True):
            torch.maximum(reached, value.abs().amax(0), out=reached)
    return graph.ports.write(torch.stack(outputs, 1)), ranges


def calibrated_ranges(source: Source, graph: Graph, bits: int) -> list[Tensor]:
    """The ranges that the policy was trained with at this word length, or else that it reaches."""
    notes = getattr(source.policy, "provenance", {}).get(TRAINED_WORDS)
    if isinstance(notes, dict) and notes.get("bits") == bits:
        try:
            ranges = [torch.tensor(row, dtype=torch.float64) for row in notes["ranges"]]
        except (KeyError, TypeError, ValueError):
            ranges = []
        fits = [row.shape for row in ranges] == [(node.size,) for node in graph.nodes]
        if fits and all(row.isfinite().all() for row in ranges):
            return ranges
    with progress.stage("placing the binary points", announce=False):
        trajectories = min(max(_CALIBRATION_SAMPLES // source.task.periods, 32), 4096)
        ranges = run_graph(graph, source.samples(trajectories, "calibration"))[1]
    if not all(row.isfinite().all() for row in ranges):
        raise InputError("the policy's own loop turns NaN; check it with `dbctrl evaluate`")
    return ranges


class IntegerPolicy(Controller):
    """The Python twin of an exported integer step, which gives the same bits as its C and Verilog.

    Each signal is an integer n of `bits` bits that stands for n × 2ᵉ. A sum s is exact, and then

        n = clip(⌊s / 2^shift + ½⌋, low, high)

    `forward` is the C function `policy_step` for samples [batch, period, column], and `step` is
    `policy_step_integers`.

    Args:
        policy: a built-in policy with no quantum filter, or a `LinearLaw`. It is left unchanged.
        bits: the word length, from 2 to 24.
        task: by default the policy's own.

    Example:
        >>> task = dbctrl.load_task("qubit_prep", duration=0.2)
        >>> twin = dbctrl.IntegerPolicy(dbctrl.load_policy("qubit_prep"), 12, task)
        >>> amplitudes, memory = twin(torch.zeros(8, 1, 2), twin.initial_state(8))
        >>> amplitudes.shape, torch.equal(memory, memory.round())
        (torch.Size([8, 1, 3]), True)
    """

    def __init__(self, policy: nn.Module | LinearLaw, bits: int, task: Task | None = None) -> None:
        super().__init__()
        self.bits, source = as_word_length(bits), Source.of(policy, task)
        graph = source.graph()
        self.ranges: Sequence[Tensor] = calibrated_ranges(source, graph, self.bits)
        self.integers = IntegerGraph(graph, self.ranges, self.bits)
        self.task, self.reads_stored = source.task, source.detector
        self.controls = source.task.system.controls.detach()
        self.channels, self.memory_size = len(graph.ports.gain), graph.memory_size

    def initial_state(self, batch: int) -> Float[Tensor, "batch memory"]:
        return torch.zeros(batch, self.memory_size, dtype=torch.float64)

    @torch.no_grad()
    def step(
        self, record: Float[Tensor, "batch input"], memory: Float[Tensor, "batch memory"]
    ) -> tuple[Float[Tensor, "batch control"], Float[Tensor, "batch memory"]]:
        """One period in integers, which float64 holds: the output and the next memory."""
        return self.integers.step(record.double().nan_to_num(0), memory.double())

    def forward(
        self, samples: Float[Tensor, "..."], memory: Float[Tensor, "..."]
    ) -> tuple[Float[Tensor, "batch period control"], Float[Tensor, "batch memory"]]:
        wanted = (self.channels,), (len(samples), self.memory_size)
        if (samples.shape[2:], memory.shape) != wanted or not samples.shape[1]:
            raise InputError(
                f"samples and memory have the shapes {list(samples.shape)} and "
                f"{list(memory.shape)}; pass [batch, period, {self.channels}] and "
                f"[batch, {self.memory_size}]"
            )
        outputs = []
        for record in self.integers.read(samples).unbind(1):
            output, memory = self.step(record, memory)
            outputs.append(output)
        return self.integers.write(torch.stack(outputs, 1)), memory


def as_stored(
    samples: Float[Tensor, "batch period column"], task: Task, detector: Detector | None
) -> Float[Tensor, "batch period column"]:
    """Delayed increments as an exported step gets them: from the detector, in float32."""
    if detector is None:
        return samples.float()
    stored = detector.store(samples)[0].float()
    stored[:, : task.delay_periods + 1] = 0
    return stored
