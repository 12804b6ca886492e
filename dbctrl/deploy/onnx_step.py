"""One step of a controller as an ONNX file, checked in onnxruntime before it is written."""

import contextlib
import io
import json
import logging
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten
from torch.utils.flop_counter import FlopCounterMode

from dbctrl import __version__
from dbctrl.atomic import write_atomically
from dbctrl.controllers.copies import in_precision, traceable
from dbctrl.errors import InputError, import_extra
from dbctrl.loop.feedback import checked_controller
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.task import Task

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


class Step(nn.Module):
    """One period of a controller, clipped, with its memory as one row that starts at zero."""

    limits: Tensor
    start: Tensor

    def __init__(self, controller: Any, limits: Tensor) -> None:
        super().__init__()
        self.controller = controller
        parts, self.structure = tree_flatten(controller.initial_state(1))
        doubled = tree_leaves(controller.initial_state(2))
        self.axes = [_batch_axis(*pair) for pair in zip(parts, doubled, strict=True)]
        self.shapes = [p.movedim(a, 0).shape[1:] for p, a in zip(parts, self.axes, strict=True)]
        self.register_buffer("limits", limits)
        self.register_buffer("start", self._packed(parts) if parts else limits.new_zeros(1, 0))
        self.shifted = bool(self.start.any())

    def _packed(self, parts: list[Tensor]) -> Tensor:
        moved = (part.movedim(axis, 0) for part, axis in zip(parts, self.axes, strict=True))
        return torch.cat([part[..., None].flatten(1) for part in moved], 1)

    def forward(self, record: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        rows = memory + self.start if self.shifted else memory
        pieces = rows.split([math.prod(shape) for shape in self.shapes], 1) if self.axes else ()
        parts = [
            piece.reshape(piece.shape[0], *shape).movedim(0, axis)
            for piece, shape, axis in zip(pieces, self.shapes, self.axes, strict=True)
        ]
        amplitudes, after = self.controller(record[:, None], tree_unflatten(parts, self.structure))
        rows = self._packed(tree_leaves(after)) if self.start.numel() else memory.clone()
        amplitudes = amplitudes[:, 0].clamp(-self.limits, self.limits)
        return amplitudes, rows - self.start if self.shifted else rows


def _batch_axis(single: Any, double: Any) -> int:
    if isinstance(single, Tensor) and single.is_floating_point():
        for axis, sizes in enumerate(zip(single.shape, double.shape, strict=True)):
            if sizes == (1, 2):
                return axis
    raise InputError(
        "the policy's memory cannot be exported; let initial_state(batch) return real "
        "floating-point tensors that each have a batch axis"
    )


def export_policy(
    policy: Any, path: str | Path, task: Task | None = None, *, replace: bool = False
) -> Exported:
    """Write one step of `policy`, input scaling and clip included, as ONNX in float32.

        record [batch, channel], memory [batch, n] → amplitudes [batch, control], next_memory

    Memory starts at zero. `record` is the newest sample to arrive: an increment y_k in the task's
    units, and zero until the first one comes. Nothing is written unless onnxruntime agrees with
    the policy.

    Args:
        policy: a policy, a `LinearLaw` or another controller module.
        path: the file to write.
        task: by default the policy's own.
        replace: allow an existing file.
    """
    path, task = Path(path), getattr(policy, "task", None) if task is None else task
    if task is None:
        raise InputError("the policy carries no task; pass task=")
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name, such as {path / 'policy.onnx'}")
    if path.exists() and not replace:
        raise InputError(f"{path} exists; choose another name, or allow it to be replaced")
    onnx, runtime, _ = (import_extra(m, "onnx") for m in ("onnx", "onnxruntime", "onnxscript"))
    policy, channels = checked_controller(policy, task), len(task.system.monitored)
    if not isinstance(policy, nn.Module):
        raise InputError(f"a {type(policy).__name__} cannot be exported; pass an nn.Module")

    step = Step(traceable(policy, torch.float32, channels), task.limits.float()).eval()
    memory_size = step.start.shape[1]
    model = _traced(step, channels)
    onnx.helper.set_model_props(model, _metadata(task, policy, memory_size))
    onnx.checker.check_model(model)
    data = model.SerializeToString()
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = runtime.InferenceSession(data, options, providers=["CPUExecutionProvider"])
    steps = 2 * task.delay_periods + _CHECKED_STEPS
    error = _disagreement(session, Step(in_precision(policy), task.limits), task, steps)
    weights = sum(weight.numel() for weight in policy.parameters())
    work = multiply_adds(step, channels)
    return Exported(write_atomically(path, data), weights, work, memory_size, steps, error)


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


def _traced(step: Step, channels: int) -> Any:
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


def _metadata(task: Task, policy: nn.Module, memory_size: int) -> dict[str, str]:
    """Every value is JSON."""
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
        "policy": str(getattr(policy, "kind", type(policy).__name__)),
        "period": task.period,
        "delay": task.delay,
        "detector_bandwidth": task.detector_bandwidth,
        "actuator_bandwidth": task.actuator_bandwidth,
        "memory_size": memory_size,
        "rates": torch.atleast_2d(task.system.rates)[0, task.system.monitored].tolist(),
        "limits": [limit if math.isfinite(limit) else None for limit in task.limits.tolist()],
        "control_names": list(task.control_names),
        "controls": parts,
    }
    return {key: json.dumps(value) for key, value in values.items()}


@torch.no_grad()
def _disagreement(session: Any, reference: Step, task: Task, steps: int) -> float:
    """Each step starts from the policy's own memory, so that rounding errors do not compound."""
    loop: Any = {
        "trajectories": 4,
        "seed": derive_seed(0, "export"),
        "duration": steps * task.period,
    }
    records = task.rollout(reference.controller, substeps=4, dtype=torch.complex128, **loop).records
    records = torch.nn.functional.pad(records, (0, 0, task.delay_periods + 1, 0))[:, :steps]
    memory, wanted, found = (
        reference.start.new_zeros(len(records), reference.start.shape[1]),
        [],
        [],
    )
    for record in records.unbind(1):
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
    return errors[0]


def multiply_adds(step: Step, channels: int) -> int:
    def elementwise(*_: Any, out_shape: Any, **__: Any) -> int:
        return 2 * math.prod(out_shape)

    names = ("mul", "mul_", "div", "div_", "lerp", "addcmul")
    products = {getattr(torch.ops.aten, name): elementwise for name in names}
    with torch.no_grad(), FlopCounterMode(display=False, custom_mapping=products) as counter:
        step(torch.zeros(1, channels), torch.zeros_like(step.start))
    return int(counter.get_total_flops()) // 2
