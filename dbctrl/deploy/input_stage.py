"""The start of a step: from a record as the hardware has it to the inputs of a network."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl.controllers.policy import Policy, natural_scales
from dbctrl.deploy.graph import Affine, Graph, Lookup, Memory, Part, Record, Sum, Term
from dbctrl.detection.kinds import detections
from dbctrl.detection.response import Detector
from dbctrl.errors import InputError
from dbctrl.tasks.task import Task


def sample_scale(policy: nn.Module, task: Task) -> Float[Tensor, " column"]:
    """The typical size of each column's increments."""
    return (policy.sample_scale if isinstance(policy, Policy) else natural_scales(task)[0]).double()


def input_gain(
    task: Task, scale: Float[Tensor, " column"], detector: Detector | None
) -> Float[Tensor, " column"]:
    """What brings stored samples, less their offset, to the order of 1."""
    spread = scale if detector is None else (detector.gain * scale).norm(dim=1)
    whole = torch.tensor(_whole_columns(task, detector), dtype=torch.bool)
    return torch.where(whole, 1, 1 / spread).float()


def _whole_columns(task: Task, detector: Detector | None) -> list[bool]:
    return [
        not (column.is_gaussian or task.detector_bandwidth or is_altered(detector, k))
        for k, column in enumerate(detections(task.system, task.period))
    ]


def is_altered(detector: Detector | None, k: int) -> bool:
    if detector is None:
        return False
    changes = torch.cat([(detector.gain - torch.eye(detector.channels))[None], detector.memory])
    return bool(changes[:, k].any() or changes[:, :, k].any() or detector.offset[k])


class InputStage:
    """Counts and outcomes enter as the whole numbers that they are, and other columns scaled.

    Attributes:
        port: the first three fields of `Ports`.
    """

    def __init__(
        self, task: Task, scale: Float[Tensor, " column"], detector: Detector | None
    ) -> None:
        self.columns, self.scale = detections(task.system, task.period), scale
        self.detector = detector
        self.whole = _whole_columns(task, detector)
        self.real = [k for k, whole in enumerate(self.whole) if not whole]
        if outcomes := [k for k in self.real if self.columns[k].is_index]:
            raise InputError(
                f"the detector alters column {outcomes[0]}, which holds the index of an outcome; "
                "give that column a gain of 1 alone"
            )
        offset = torch.zeros_like(scale) if detector is None else detector.offset
        gain = input_gain(task, scale, detector)
        self.port = torch.stack([offset, offset - offset.float()]).float(), gain, bool(offset.any())

    def inputs(self, graph: Graph, one_hot: bool) -> list[Part]:
        """What `Policy.encode` gives, or without `one_hot` each column over its scale."""
        whole = (*self.whole, *[True] * graph.ports.flagged)
        record = graph.add(Record(whole), len(whole))
        real = [record.cut(k, 1) for k in self.real]
        if self.detector is not None and real:
            real = self._whitened(graph, real, record.cut(len(self.columns), 1), self.detector)
        x: list[Part] = []
        for k, column in enumerate(self.columns):
            sample, scale = record.cut(k, 1), self.scale[k : k + 1]
            if k in self.real:
                x.append(real[self.real.index(k)])
            elif one_hot and column.is_index:
                table = column.encode(torch.arange(column.width).double())
                x.append(graph.add(Lookup(sample, table), column.width))
            else:
                x.append(graph.affine([sample], 1 / scale[None], 0 * scale))
        return x

    def _whitened(self, graph: Graph, x: list[Part], flag: Part, detector: Detector) -> list[Part]:
        real, scale = self.real, self.scale[self.real]
        if graph.ports.flagged:  # the zeros before the first sample are no reading of −offset
            before = graph.add(Memory(), 1)
            either = Affine((before, flag), scale.new_ones(1, 2), scale.new_zeros(1))
            begun = graph.add(either, 1, "whole", (0, 1))
            graph.stored[before.node] = (begun,)
            x = [graph.add(Sum((Term(1, (sample, begun)),)), 1) for sample in x]
        unmixing = detector.inverse_gain / graph.ports.gain
        blocks = [*(-detector.taps.flip(0) @ unmixing), unmixing]
        weight = torch.cat([block[real][:, real] for block in blocks], 1) / scale[:, None]
        increments = graph.affine([*graph.delay_line(x, detector.order), *x], weight, 0 * scale)
        return [increments.cut(i, 1) for i in range(len(real))]
