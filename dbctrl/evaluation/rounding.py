"""Rounding every operation of any policy: a model of fixed point. deploy/ has the exact step."""

import collections
import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from jaxtyping import Inexact
from torch import Tensor, nn
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from dbctrl.controllers.copies import traceable
from dbctrl.errors import InputError
from dbctrl.loop.controller import Controller, ControllerLike, Samples
from dbctrl.loop.feedback import checked_controller
from dbctrl.model.convert import as_count
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.task import Task

_CALIBRATION_TRAJECTORIES = 64
_MOST_BITS = 52
# Operations that move or allocate numbers and compute none. Views are known by their schema.
_MOVES = (
    *("cat", "stack", "clone", "copy", "to_copy", "index_select", "gather", "repeat", "roll"),
    *("flip", "unsafe_", "empty", "new_", "zero", "ones", "full", "constant_pad", "scalar_tensor"),
)


def as_bits(bits: int) -> int:
    if (count := as_count(bits, "bits", least=2)) > _MOST_BITS:
        raise InputError(f"bits={count} is finer than float64; use at most {_MOST_BITS}")
    return count


def to_fixed_point(
    values: Inexact[Tensor, "*shape"], bits: int, largest: float
) -> Inexact[Tensor, "*shape"]:
    """The nearest n·2ᵉ with |n| < 2^(bits − 1), for the least e whose range holds `largest`."""
    if values.is_complex():
        parts = (to_fixed_point(part, bits, largest) for part in (values.real, values.imag))
        return torch.complex(*parts)
    if not largest:
        return values
    top = 2 ** (bits - 1) - 1
    step = 2.0 ** math.ceil(math.log2(largest / top))
    return (values / step).round_().nan_to_num_().clamp_(-top, top).mul_(step)  # 0/0 gives 0


def _is_number(value: Any) -> bool:
    dense = isinstance(value, Tensor) and not value.is_sparse
    return dense and (value.is_floating_point() or value.is_complex())


def _largest(values: Tensor) -> float:
    return float(values.abs().nan_to_num(0, 0).max()) if values.numel() else 0.0


class Rounded(Controller):
    """A policy whose samples, weights and intermediate results are signed fixed-point numbers.

    Each weight tensor and each operation of a step has its own binary point, placed so that the
    largest value of a calibration run fits. Larger values saturate. A matrix product is rounded
    once, as with a wide accumulator.
    """

    def __init__(self, policy: ControllerLike, task: Task, bits: int, substeps: int = 1) -> None:
        super().__init__()
        policy = checked_controller(policy, task)
        if not isinstance(policy, nn.Module):
            raise InputError(f"a {type(policy).__name__} cannot be rounded; pass an nn.Module")
        self.bits = as_bits(bits)
        self.inner = traceable(policy, torch.float64, task.system.record_width)
        self.controls = task.system.controls
        self.ranges: dict[tuple[str, int], float] = {}
        self.calibrating = True
        with torch.no_grad():
            task.rollout(
                self,
                trajectories=_CALIBRATION_TRAJECTORIES,
                seed=derive_seed(0, "calibration"),
                substeps=substeps,
                dtype=torch.complex128,
            )
            loose = (value for part in self.inner.modules() for value in vars(part).values())
            for weight in (*self.inner.parameters(), *self.inner.buffers(), *loose):
                if _is_number(weight):
                    rounded = to_fixed_point(weight, self.bits, _largest(weight))
                    weight.copy_(torch.where(weight.isfinite(), rounded, weight))  # "no limit"
        self.calibrating = False

    def initial_state(self, batch: int) -> Tensor:
        return cast(Controller, self.inner).initial_state(batch)

    def forward(self, samples: Samples, memory: Tensor) -> tuple[Tensor, Tensor]:
        rows = []
        # Torch picks operations by shape and layout, so every call gets the same of both.
        for sample in samples.split(1, 1):
            sample, memory = tree_map_only(
                Tensor,
                lambda part: part.clone(memory_format=torch.contiguous_format),
                (self.round(("samples", 0), sample), memory),
            )
            with _EveryResult(self):
                amplitudes, memory = self.inner(sample, memory)
            rows.append(amplitudes)
        return torch.cat(rows, 1), memory

    def round(self, site: tuple[str, int], values: Tensor) -> Tensor:
        if self.calibrating:
            self.ranges[site] = max(self.ranges.get(site, 0.0), _largest(values))
            return values
        return to_fixed_point(values, self.bits, self.ranges.get(site) or _largest(values))


class _EveryResult(TorchDispatchMode):
    """Rounds what each operation returns. The n-th use of an operation in a step is one site."""

    def __init__(self, owner: Rounded) -> None:
        super().__init__()
        self.owner = owner
        self.uses: collections.Counter[str] = collections.Counter()

    def __torch_dispatch__(
        self,
        func: OpOverload,
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        is_view = func.is_view or torch.Tag.inplace_view in func.tags
        if is_view or name.lstrip("_").startswith(_MOVES):
            return result
        name = "mm" if name.endswith(("mm", "mv")) else name  # one product, whatever the batch
        results = result if isinstance(result, tuple) else (result,)
        for value in results:
            if _is_number(value):
                self.uses[name] += 1
                value.copy_(self.owner.round((name, self.uses[name]), value))
        return result
