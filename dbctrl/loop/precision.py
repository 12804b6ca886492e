"""Single precision ends at 1e±38, which products of entries in SI units pass."""

import dataclasses
from collections.abc import Iterable

import torch
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.loop.run import Run
from dbctrl.model.convert import largest_entry
from dbctrl.model.system import System

_WIDEST = 1e12  # a step multiplies up to three of a system's numbers


def working_dtype(
    dtype: torch.dtype, system: System, period: float, others: Iterable[Tensor]
) -> torch.dtype:
    """`dtype`, or double precision if single might overflow or underflow."""
    if dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"dtype={dtype} is not allowed; use torch.complex64 or complex128")
    if dtype != torch.complex64:
        return dtype
    sizes = map(largest_entry, (*system.parameters(), *system.buffers(), *others))
    safe = all(1 / _WIDEST <= size <= _WIDEST for size in (period, *sizes) if size)
    return dtype if safe else torch.complex128


def in_precision(run: Run, dtype: torch.dtype) -> Run:
    """The run's results as `dtype` or its real type. Times stay in double precision."""
    if run.final_state.dtype == dtype:
        return run
    fields = {field.name: getattr(run, field.name) for field in dataclasses.fields(run)}
    for name, value in fields.items():
        if isinstance(value, Tensor) and not name.endswith("times"):
            fields[name] = value.to(dtype if value.is_complex() else dtype.to_real())
    return Run(**fields)
