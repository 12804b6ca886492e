"""Filtering: the states that given records imply, and how likely those records are."""

from typing import Any

import torch
from torch import Tensor

from dbctrl.detection.kinds import detections
from dbctrl.errors import InputError
from dbctrl.loop.loop import Loop
from dbctrl.loop.observables import Observables
from dbctrl.loop.run import Run
from dbctrl.loop.simulate import bookmark_of, starting_states
from dbctrl.model.convert import as_count, as_number, as_tensor
from dbctrl.model.system import System, require_system
from dbctrl.solvers.base import Model


def replay(
    system: System,
    state: Any,
    records: Any,
    dt: float,
    observables: Any = (),
    *,
    amplitudes: Any = None,
    substeps: int = 1,
    save_every: int = 1,
    save_states: bool = False,
    dtype: torch.dtype = torch.complex128,
    solver: str = "kraus",
    progress: bool | None = None,
) -> Run:
    """The trajectories that produced `records`, with each record's log-likelihood.

    To first order in Δ, a sample is Gaussian with mean 2√η γ⟨A⟩Δ and variance γΔ;
    `log_likelihood` sums the logarithms of these densities, and of the probabilities of counts
    and outcomes. The other arguments are `simulate`'s.

    Args:
        records: as in `Run`, [trajectory, period, column].
        amplitudes: those applied, [trajectory, period, control]; one trajectory's serve for all.
        substeps: integration steps in a period, among which a sample is shared evenly.

    Example:
        >>> filtered = dbctrl.replay(system, state, run.records, dt=0.01, observables=[Z])
        >>> filtered.log_likelihood.sum()
    """
    require_system(system)
    dt, substeps = as_number(dt, "dt"), as_count(substeps, "substeps")
    columns = "channels with efficiency above 0" + " and measurements" * bool(system.operations)
    records = _series(records, "records", system.record_width, columns)
    for place, column in enumerate(detections(system, dt)):
        column.check(records[..., place].detach(), f"column {place} of the records")
    batch, periods, _ = records.shape
    mark = bookmark_of(state, system, dt, substeps)
    states = starting_states(system, mark, batch)
    watched = Observables(observables, system)
    ket, controlled = states.ndim == 2, amplitudes is not None
    model = Model(system, watched.operators, dt, substeps, dtype, ket, controlled)
    records = records.to(model.device, model.real)
    if controlled:
        amplitudes = _series(amplitudes, "amplitudes", len(system.controls), "controls")
        if amplitudes.shape[:2] not in ((batch, periods), (1, periods)):
            raise InputError(
                f"amplitudes have shape {list(amplitudes.shape)} but the records hold {batch} "
                f"trajectories of {periods} periods; pass one row of amplitudes for each sample"
            )
        amplitudes = amplitudes.to(records).expand(batch, -1, -1)
        model.reach = amplitudes.detach().abs().amax((0, 1)).log2().ceil().exp2()
    return Loop(
        model=model,
        solver=solver,
        observables=watched,
        periods=periods,
        first=mark.periods,
        records=records,
        amplitudes=amplitudes,
        save_every=as_count(save_every, "save_every"),
        save_states=save_states,
        progress=progress,
    ).run(mark.carry._replace(state=states))


def _series(values: Any, name: str, width: int, columns: str) -> Tensor:
    series = as_tensor(values, name)
    if series.imag.any():
        raise InputError(f"{name} are complex; pass real values, with a column for each quadrature")
    shape = list(series.shape)
    series = series.real[None] if series.ndim == 2 else series.real
    if series.ndim != 3 or series.shape[2] != width or 0 in series.shape[:2]:
        raise InputError(
            f"{name} have shape {shape} but the system has {width} {columns}; "
            f"pass [trajectory, period, {width}]"
        )
    return series
