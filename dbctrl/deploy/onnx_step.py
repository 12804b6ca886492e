"""One step of a controller as an ONNX file, checked in onnxruntime before it is written."""

import contextlib
import io
import json
import logging
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from dbctrl import __version__, progress
from dbctrl.atomic import write_atomically
from dbctrl.controllers.copies import in_precision, traceable
from dbctrl.controllers.laws import LinearLaw
from dbctrl.controllers.packed import Packing
from dbctrl.controllers.policy import Policy
from dbctrl.deploy.c.export import PREFIX, export_c
from dbctrl.deploy.graph import LARGEST_INPUT
from dbctrl.deploy.input_stage import input_gain, is_altered, sample_scale
from dbctrl.deploy.twin import Source
from dbctrl.deploy.vectors import Vectors
from dbctrl.detection.kinds import detections
from dbctrl.detection.response import Detector
from dbctrl.errors import InputError, import_extra
from dbctrl.locks import reserved_files
from dbctrl.tasks.task import Task

if TYPE_CHECKING:
    from onnx import ModelProto
    from onnxruntime import InferenceSession

INPUTS, OUTPUTS = ("record", "memory"), ("amplitudes", "next_memory")
_OPSET = 18
_CHECKED_STEPS = 60  # after the first answer to a sample has come back
_TOLERANCE = 1e-3
_MOST_ENTRIES = 4_000_000  # of the control operators in the metadata


class Exported(NamedTuple):
    """What `export_policy` wrote and measured.

    Attributes:
        path: the file.
        weights: the trainable numbers.
        multiply_adds: in one step, counting matrix products and elementwise products.
        memory_size: the numbers carried from step to step.
        checked_steps: the steps on which onnxruntime was compared with the policy.
        error: the largest difference in an amplitude there, relative to the largest amplitude.
    """

    path: Path
    weights: int
    multiply_adds: int
    memory_size: int
    checked_steps: int
    error: float


class _Saturation(nn.Module):
    """As in C, a NaN counts as no signal, and a sample beyond its bounds saturates."""

    least: Tensor
    most: Tensor

    def __init__(self, source: Source, real: torch.dtype) -> None:
        super().__init__()
        policy, task = source.policy, source.task
        most = LARGEST_INPUT / input_gain(task, sample_scale(policy, task), source.detector).to(
            real
        )
        least = -most
        for k, column in enumerate(detections(task.system, task.period)):
            plain = source.detector is None or not is_altered(source.detector, k)
            if column.is_index and plain and isinstance(policy, Policy):
                least[k], most[k] = 0, column.width - 1  # the nearest outcome
        self.register_buffer("least", least)
        self.register_buffer("most", most)

    def forward(self, x: Float[Tensor, "batch column"]) -> Float[Tensor, "batch column"]:
        return torch.where(x.isnan(), 0, x).clamp(self.least, self.most)


class Step(nn.Module):
    """One period of a controller, clipped, with its memory as one row that starts at zero."""

    limits: Tensor
    centres: Tensor
    start: Tensor

    def __init__(
        self,
        controller: Any,
        limits: Tensor,
        centres: Tensor | None = None,
        saturation: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.controller, self.saturation = controller, saturation or nn.Identity()
        self.packing = Packing(controller)
        self.register_buffer("limits", limits)
        self.register_buffer("centres", torch.zeros_like(limits) if centres is None else centres)
        self.register_buffer(
            "start", self.packing.packed(controller.initial_state(1), limits[None])
        )
        self.shifted = bool(self.start.any())

    def forward(
        self, record: Float[Tensor, "batch column"], memory: Float[Tensor, "batch memory"]
    ) -> tuple[Float[Tensor, "batch control"], Float[Tensor, "batch memory"]]:
        rows = memory + self.start if self.shifted else memory
        samples = self.saturation(record)[:, None]
        amplitudes, after = self.controller(samples, self.packing.unpacked(rows))
        rows = self.packing.packed(after, memory) if self.start.numel() else memory.clone()
        amplitudes = amplitudes[:, 0].clamp(self.centres - self.limits, self.centres + self.limits)
        return amplitudes, rows - self.start if self.shifted else rows


class _Whitening(nn.Module):
    """`step` behind a detector, with the memory of `Whitened` and with real constants only."""

    offset: Tensor
    unmixing: Tensor
    taps: Tensor

    def __init__(self, step: Step, detector: Detector, saturation: nn.Module) -> None:
        super().__init__()
        self.step, self.size, self.saturation = step, detector.memory_size, saturation
        self.start = torch.cat([step.start.new_zeros(1, self.size + 1), step.start], 1)
        # Two parts, since one float32 can miss the offset by a good part of the noise.
        offset = torch.stack([detector.offset, detector.offset - detector.offset.to(step.start)])
        matrices = {"unmixing": detector.inverse_gain.T, "taps": detector.taps.mT.flatten(0, 1)}
        for name, value in {"offset": offset, **matrices}.items():
            self.register_buffer(name, value.to(step.start))

    def forward(
        self, record: Float[Tensor, "batch column"], memory: Float[Tensor, "batch memory"]
    ) -> tuple[Float[Tensor, "batch control"], Float[Tensor, "batch memory"]]:
        past, before = memory[:, : self.size], memory[:, self.size : self.size + 1]
        begun = before + (record != 0).to(record.dtype).sum(1, keepdim=True) > 0
        shifted = torch.where(begun, self.saturation(record - self.offset[0] - self.offset[1]), 0)
        z = increments = shifted @ self.unmixing
        kept = [begun.to(record.dtype)]
        if self.size:
            increments = z - past @ self.taps
            kept.insert(0, torch.cat([z, past], 1)[:, : self.size])
        amplitudes, rest = self.step(increments, memory[:, self.size + 1 :])
        return amplitudes, torch.cat([*kept, rest], 1)


class _Finite(nn.Module):
    """Skips a step that turns NaN, as a filter does on a sample that its state rules out."""

    centres: Tensor

    def __init__(self, step: Step | _Whitening, centres: Tensor) -> None:
        super().__init__()
        self.step, self.start = step, step.start
        self.register_buffer("centres", centres.to(step.start))

    def forward(
        self, record: Float[Tensor, "batch column"], memory: Float[Tensor, "batch memory"]
    ) -> tuple[Float[Tensor, "batch control"], Float[Tensor, "batch memory"]]:
        amplitudes, after = self.step(record, memory)
        finite = (torch.cat([amplitudes, after], 1).abs() < math.inf).all(1, keepdim=True)
        return torch.where(finite, amplitudes, self.centres), torch.where(finite, after, memory)


def _whole_step(source: Source, controller: nn.Module, real: torch.dtype) -> Step | _Whitening:
    ranges = (source.task.limits.to(real), source.task.centres.to(real))
    saturation = _Saturation(source, real)
    if source.detector is None:
        return Step(controller, *ranges, saturation).eval()
    return _Whitening(Step(controller, *ranges), source.detector, saturation).eval()


def onnx_step(source: Source) -> _Finite:
    """The module that is traced."""
    real = torch.float32
    step = _whole_step(source, traceable(source.policy, real, source.columns), real)
    return _Finite(step, source.task.centres).eval()


def vectors_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}_onnx_vectors.csv")


def export_policy(
    policy: nn.Module | LinearLaw,
    path: str | Path,
    task: Task | None = None,
    *,
    replace: bool = False,
    bits: int | None = None,
    prefix: str = PREFIX,
) -> Exported:
    """Write one step of `policy`, with its detector, input scaling and clip, as ONNX in float32.

        record [batch, column], memory [batch, n] → amplitudes [batch, control], next_memory

    Memory starts at zero. `record` is the newest sample to arrive, and zero until the first one
    comes. Test vectors go beside the file, as NAME_onnx_vectors.csv. Nothing is written unless
    onnxruntime agrees with the policy.

    Args:
        policy: a policy, a `LinearLaw` or another controller module.
        path: the file to write. One that ends in .c is left to `export_c`.
        task: by default the policy's own.
        replace: allow an existing file.
        bits: for a C file, the word length of its integers.
        prefix: for a C file, the start of its names.

    Example:
        >>> done = dbctrl.export_policy(dbctrl.load_policy("qubit_prep"), "step.c")
        >>> done.weights, done.memory_size
        (3753, 32)
    """
    path, source = Path(path).expanduser(), Source.of(policy, task)
    task, weights = source.task, sum(weight.numel() for weight in source.policy.parameters())
    if path.suffix.lower() == ".c":
        c = export_c(policy, path, task, bits=bits, replace=replace, prefix=prefix)
        return Exported(
            c.files[0], weights, c.multiply_adds, c.memory_size, c.checked_steps, c.error
        )
    if bits is not None:
        raise InputError(f"bits={bits} needs a C file, since ONNX stays in float32; end it in .c")
    if prefix != PREFIX:
        raise InputError(f"prefix={prefix!r} needs a C file, whose names it begins; end it in .c")
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder; give a file name, such as {path / 'policy.onnx'}")
    with reserved_files(path, vectors_path(path)):
        if path.exists() and not replace:
            raise InputError(f"{path} exists; choose another name, or allow it to be replaced")
        return _write_onnx(source, path, weights)


def _write_onnx(source: Source, path: Path, weights: int) -> Exported:
    onnx, runtime, _ = (import_extra(m, "onnx") for m in ("onnx", "onnxruntime", "onnxscript"))

    step = onnx_step(source)
    memory_size = step.start.shape[1]
    with progress.stage("tracing the step", announce=False):
        model = _traced(step, source.columns)
    onnx.helper.set_model_props(model, _metadata(source, memory_size))
    onnx.checker.check_model(model)
    data = model.SerializeToString()
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = runtime.InferenceSession(data, options, providers=["CPUExecutionProvider"])
    steps = 2 * source.task.delay_periods + _CHECKED_STEPS
    error, vectors = _disagreement(session, source, steps)
    work = multiply_adds(step, source.columns)
    write_atomically(path, data)
    write_atomically(vectors_path(path), vectors.csv())
    return Exported(path, weights, work, memory_size, steps, error)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The exporter reports at length on torch's own internals."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(level)


def _traced(step: _Finite, channels: int) -> "ModelProto":
    example = (torch.zeros(3, channels), torch.zeros(3, step.start.shape[1]))
    batch = {0: torch.export.Dim("batch")}
    try:
        with _quiet():
            program = torch.onnx.export(
                step,
                example,
                input_names=INPUTS,
                output_names=OUTPUTS,
                dynamic_shapes=(batch, batch),
                opset_version=_OPSET,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0][:200]
        raise InputError(
            f"the policy cannot be written as ONNX ({cause}); use plain torch operations in its "
            "forward, and torch.where in place of a branch on a tensor's value"
        ) from error
    assert program is not None
    model = program.model_proto
    graph = model.graph
    if any(port.type.tensor_type.shape.dim[0].dim_value for port in graph.input):
        raise InputError(
            "the policy cannot be written as ONNX, since its forward fixes the batch size; write "
            "x.shape[0] in place of len(x), and do not loop over the batch"
        )
    for part in (graph, *graph.node, *graph.value_info, *graph.input, *graph.output):
        del part.metadata_props[:]  # stack traces, with the paths of the exporting computer
    model.producer_name, model.producer_version = "dbctrl", __version__
    return model


def _metadata(source: Source, memory_size: int) -> dict[str, str]:
    """Every value is JSON."""
    task = source.task
    controls, parts = task.system.controls.detach(), None
    if controls.numel() <= _MOST_ENTRIES:
        parts = {
            "real": controls.to_dense().real.tolist(),
            "imag": controls.to_dense().imag.tolist(),
        }
    values = {
        "format": "dbctrl-step",
        "format_version": 1,
        "task": task.name,
        "policy": source.kind,
        "period": task.period,
        "delay": task.delay,
        "detector_bandwidth": task.detector_bandwidth,
        "actuator_bandwidth": task.actuator_bandwidth,
        "memory_size": memory_size,
        "rates": torch.atleast_2d(task.system.rates)[0, task.system.monitored].tolist(),
        "limits": [limit if math.isfinite(limit) else None for limit in task.limits.tolist()],
        "centres": task.centres.tolist(),
        "columns": [column.kind for column in detections(task.system, task.period)],
        "control_names": list(task.control_names),
        "controls": parts,
        "detector": None if source.detector is None else source.detector.to_plain(),
    }
    return {key: json.dumps(value) for key, value in values.items()}


@torch.no_grad()
def _disagreement(session: "InferenceSession", source: Source, steps: int) -> tuple[float, Vectors]:
    """Each step starts from the policy's own memory, so that rounding errors do not compound."""
    reference = _whole_step(source, in_precision(source.policy), torch.float64)
    periods = source.task.deadline or steps
    records = source.samples(max(4, math.ceil(steps / periods)), "export", periods)
    memory = reference.start.new_zeros(len(records), reference.start.shape[1])
    wanted, found = [], []
    for record in records.double().unbind(1):
        feed = {name: x.float().numpy() for name, x in zip(INPUTS, (record, memory), strict=True)}
        found.append([torch.from_numpy(output) for output in session.run(OUTPUTS, feed)])
        wanted.append(reference(record, memory))
        memory = wanted[-1][1]
    errors = []
    for i, name in enumerate(OUTPUTS):
        ours, theirs = (torch.cat([step[i] for step in steps]) for steps in (wanted, found))
        if not ours.numel():
            continue
        gaps, largest = (ours - theirs).abs(), float(ours.abs().max())
        if not (gaps <= _TOLERANCE * (ours.abs().amax(0) + 0.01 * largest)).all():
            raise InputError(
                f"onnxruntime's {name} differ from the policy's by up to {float(gaps.max()):.3g}, "
                "so nothing was written; the policy must be finite, accurate in float32, and keep "
                "all of its state in its memory"
            )
        errors.append(float(gaps.max()) / (largest or 1))
    return errors[0], Vectors(records, torch.stack([step[0] for step in wanted], 1))


def multiply_adds(step: _Finite, channels: int) -> int:
    def elementwise(
        *_: Sequence[int] | float, out_shape: Sequence[int], **__: Sequence[int] | float
    ) -> int:
        return 2 * math.prod(out_shape)

    names = ("mul", "mul_", "div", "div_", "lerp", "addcmul")
    products = {getattr(torch.ops.aten, name): elementwise for name in names}
    with torch.no_grad(), FlopCounterMode(display=False, custom_mapping=products) as counter:
        step(torch.zeros(1, channels), torch.zeros_like(step.start))
    return int(counter.get_total_flops()) // 2
