"""Measured shots that a `Stop` has ended, and that therefore differ in length."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from dbctrl.detection.kinds import Columns
from dbctrl.errors import InputError
from dbctrl.model.measurement import Measurement
from dbctrl.model.system import System
from dbctrl.model.timing import Evolution, Stop

Series = Float[Tensor, "#shot period column"]


class Shots(NamedTuple):
    """With no gaps. `lengths` are the rows that each shot came with, if they differ."""

    records: Any
    lengths: Int[Tensor, " shot"] | None
    amplitudes: Any


def padded(given: Any) -> Any:
    """Shots in a list, or under a mask, as one array with NaN where they have ended."""
    with contextlib.suppress(TypeError, ValueError, RuntimeError):  # the caller names the fault
        is_list = isinstance(given, list | tuple) or getattr(given, "dtype", 0) == np.dtype(object)
        if is_list and len({len(shot) for shot in given}) > 1:
            shots = [torch.tensor(np.asarray(shot, float)) for shot in given]
            width = max(shot[0].numel() for shot in shots if len(shot))
            rows = [shot.reshape(len(shot), width) for shot in shots]
            return torch.nn.utils.rnn.pad_sequence(rows, True, torch.nan)
        if not isinstance(given, Tensor) and not np.iscomplexobj(given):
            return torch.tensor(np.ma.filled(np.ma.asarray(given, float), np.nan))
    return given


def _has_gaps(values: Any) -> bool:
    return isinstance(values, Tensor) and values.ndim in (2, 3) and bool(values.isnan().any())


def _rows_until_last(marks: Bool[Tensor, "shot period"]) -> Int[Tensor, " shot"]:
    return (marks * torch.arange(1, marks.shape[1] + 1, device=marks.device)).amax(1)


def shot_lengths(values: Any, name: str) -> Int[Tensor, " shot"] | None:
    """Of shots that are filled up with NaN. A stop may also cut their last row short."""
    if not _has_gaps(values):
        return None
    missing = values.isnan().reshape(-1, *values.shape[-2:])
    lengths = _rows_until_last(~missing.all(2))
    if (gaps := missing.any(2) & (torch.arange(missing.shape[1]) < lengths[:, None] - 1)).any():
        shot, period = gaps.nonzero()[0].tolist()
        raise InputError(
            f"a value is missing from {name.rstrip(',')} in trajectory {shot}, period {period}, "
            "though that shot goes on; mend it, or remove the trajectory"
        )
    return lengths


def without_gaps(system: System, records: Any, amplitudes: Any) -> Shots:
    """Zeros and idle controls fill up short shots. Only amplitudes may have the row of a stop."""
    if not system.stops:
        return Shots(records, None, amplitudes)
    records, amplitudes = padded(records), None if amplitudes is None else padded(amplitudes)
    are_shots = all(isinstance(part, Tensor) and part.ndim == 3 for part in (records, amplitudes))
    if are_shots and amplitudes.shape[1] == records.shape[1] + 1:
        records = torch.cat([records, torch.full_like(records[:, :1].double(), torch.nan)], 1)
    if (lengths := shot_lengths(records, "the records")) is not None:
        records = torch.where(records.isnan(), 0, records)
    if (logged := shot_lengths(amplitudes, "the amplitudes")) is not None:
        if lengths is not None and len(logged) == len(lengths) and (logged < lengths).any():
            raise InputError(
                f"the amplitudes of trajectory {int((logged < lengths).nonzero()[0])} end before "
                "its records; pass one row of amplitudes for each sample"
            )
        idle = idle_amplitudes(system).to(amplitudes)
        fill = idle if len(idle) == amplitudes.shape[-1] else 0.0
        amplitudes = torch.where(amplitudes.isnan(), fill, amplitudes)
    return Shots(records, lengths, amplitudes)


def idle_amplitudes(system: System) -> Float[Tensor, " control"]:
    return torch.tensor([u.idle if u else 0.0 for u in system.named_controls], dtype=torch.float64)


def with_stops(system: System, dt: float, shots: Shots) -> tuple[Series, Bool[Tensor, "2 shot"]]:
    """Amplitudes that stop each shot where its records end, and which had been early or late.

    Zeros at the end of a homodyne record are no samples, but those of counts and outcomes may be.
    """
    records, lengths = shots.records.detach(), shots.lengths
    count, periods = records.shape[:2]
    applied = idle_amplitudes(system) if shots.amplitudes is None else shots.amplitudes
    applied = applied.to(records).expand(count, periods, -1).clone()
    least = _rows_until_last((records != 0).any(2))
    if Columns.of(system).diffusive:
        lengths = least
    lengths = torch.full_like(least, periods) if lengths is None else lengths
    if shots.lengths is not None:  # a shot's last row may be that of its stop, with no sample
        least = least.maximum(shots.lengths - 1)
    rows, sampled = torch.arange(periods, device=records.device), False
    early, stopped, ends = torch.zeros_like(least, dtype=torch.bool), lengths == periods, []
    for stage in system.stages(dt):
        sampled |= isinstance(stage, Measurement)
        sampled |= isinstance(stage, Evolution) and bool(system.monitored)
        if isinstance(stage, Stop):
            ends.append((stage, system.control_index(stage.controls[0]), int(sampled)))
    for stop, column, late in ends:
        asked, allowed = applied[..., column] > stop.threshold, rows >= least[:, None] - late
        early |= (asked & ~allowed).any(1)
        stopped |= (asked & allowed & (rows <= lengths[:, None] - late)).any(1)
        applied[..., column][asked & ~allowed] = stop.threshold
    stop, column, late = ends[0]
    assert stop.controls[0].range is not None
    applied[~stopped, (lengths[~stopped] - late).clamp(min=0), column] = stop.controls[0].range[1]
    return applied, torch.stack([early, ~stopped])
