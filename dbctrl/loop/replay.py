"""Filtering: the states that given records imply, and how likely those records are."""

from collections.abc import Sequence

import torch

from dbctrl.detection.kinds import Columns, detections
from dbctrl.errors import warn
from dbctrl.loop.loop import Loop
from dbctrl.loop.observables import Observables, StateFunction
from dbctrl.loop.plant import Span
from dbctrl.loop.precision import in_precision, working_dtype
from dbctrl.loop.run import Run
from dbctrl.loop.start import (
    as_amplitudes,
    as_series,
    at_saved_periods,
    bookmark_of,
    saved_periods,
    starting_states,
    with_arrays_read,
)
from dbctrl.loop.stopped import Shots, with_stops, without_gaps
from dbctrl.loop.substeps.choice import Obeyed, StepChoice, Substeps, ranges_of
from dbctrl.model.convert import as_count, as_number
from dbctrl.model.dims import agreed_dims
from dbctrl.model.eager import eager
from dbctrl.model.operators import projector
from dbctrl.model.system import System, require_system
from dbctrl.model.timing import Evolution
from dbctrl.model.types import ArrayLike, Operators, RealLike
from dbctrl.solvers.binned import most_counts
from dbctrl.solvers.choice import usable_solver
from dbctrl.solvers.spec import RunSpec

ONE_WAIT = "let one wait last the whole period, or make each part a period of its own"


def split_sample(system: System, dt: float) -> str | None:
    """In words, if a homodyne sample spans several waits. A replay shares it among them."""
    waits = sum(isinstance(stage, Evolution) for stage in system.stages(dt))
    if waits < 2 or not Columns.of(system).diffusive:
        return None
    return (
        f"a period evolves in {waits} separate waits, and a homodyne sample does not say how much "
        "of it came in each"
    )


@eager
def replay(
    system: System,
    state: ArrayLike | Run,
    records: RealLike,
    dt: float,
    observables: Operators | Sequence[ArrayLike | StateFunction] = (),
    *,
    amplitudes: RealLike | None = None,
    substeps: Substeps | Obeyed = "auto",
    save_every: int = 1,
    save_at: RealLike | None = None,
    save_states: bool = False,
    start_time: float | None = None,
    dtype: torch.dtype = torch.complex128,
    solver: str = "kraus",
    progress: bool | None = None,
) -> Run:
    """The trajectories that produced `records`, with each record's log-likelihood.

    To first order in Δ, a sample is Gaussian with mean 2√η γ⟨A⟩Δ and variance γΔ;
    `log_likelihood` sums the logarithms of these densities, and of the probabilities of counts
    and outcomes. The other arguments are `simulate`'s.

    Args:
        records: as in `Run`, [trajectory, period, column]. Shots that a `Stop` has ended may be
            shorter, in a list, or filled up with NaN; so may their amplitudes.
        amplitudes: those applied, [trajectory, period, control]; one trajectory's serve for all.
        substeps: integration steps in a period, among which an increment is shared evenly.
            A count is summed over the steps in which its clicks may have come, so with more than
            one, kets become density matrices. "auto" chooses as `simulate` does.

    Example:
        >>> Z = dbctrl.pauli("Z")
        >>> system = dbctrl.System(dbctrl.pauli("X"), [dbctrl.Channel(Z, efficiency=0.7)])
        >>> run = dbctrl.simulate(system, [1, 0], 1.0, 0.01, trajectories=4, observables=[Z])
        >>> filtered = dbctrl.replay(system, [1, 0], run.records, dt=0.01, observables=[Z])
        >>> torch.allclose(filtered.expect, run.expect), filtered.log_likelihood.shape
        (True, torch.Size([4]))
    """
    require_system(system)
    agreed_dims(system=system, state=state, observables=observables)
    dt = as_number(dt, "dt")
    columns = "channels with efficiency above 0" + " and measurements" * bool(system.operations)
    records, lengths, amplitudes = without_gaps(system, records, amplitudes)
    records = as_series(records, "records", system.record_width, columns)
    for place, column in enumerate(detections(system, dt)):
        column.check(records[..., place].detach(), f"column {place} of the records")
    batch, periods, _ = records.shape
    mark, substeps = bookmark_of(state, system, dt, substeps, start_time)
    is_obeyed, sums_clicks = isinstance(substeps, Obeyed), getattr(substeps, "sums_clicks", True)
    span = Span(dt, periods, mark.periods, mark.start_time)
    wanted = saved_periods(save_at, as_count(save_every, "save_every"), span)
    system = with_arrays_read(system, span, mark, batch)
    states = starting_states(system, mark, batch)
    watched = Observables(observables, system)
    if amplitudes is not None:
        amplitudes = as_amplitudes(amplitudes, system, batch, periods)
    if lengths is not None or (system.stops and amplitudes is None and not is_obeyed):
        amplitudes = with_stops(system, dt, Shots(records, lengths, amplitudes))[0]
    if not is_obeyed and (trouble := split_sample(system, dt)):
        warn(f"{trouble}, so the states are approximate and the likelihood is biased; {ONE_WAIT}")
    solver = usable_solver(solver)
    ranges = None if amplitudes is None or is_obeyed else ranges_of(amplitudes)
    clicks = max(Columns.of(system).largest(records), default=0)
    substeps = StepChoice(system, states, span, ranges, solver, clicks).resolve(substeps)
    counts = most_counts(system, records, substeps) if sums_clicks else None
    if counts is not None and states.ndim == 2:
        states = projector(states)
    spec = RunSpec(
        system=system,
        period=dt,
        substeps=substeps,
        start_time=span.start_time,
        dtype=working_dtype(dtype, system, dt, watched.parts),
        solver=solver,
        predicts=True,
        most_counts=counts,
    )
    records = records.to(system.device, spec.dtype.to_real())
    if amplitudes is not None:
        amplitudes = amplitudes.to(records).expand(batch, -1, -1)
    run = Loop(
        spec=spec,
        observables=watched,
        periods=periods,
        first=mark.periods,
        records=records,
        amplitudes=amplitudes,
        save_every=as_count(save_every, "save_every"),
        save_at=wanted,
        save_states=save_states,
        progress=progress,
    ).run(mark.carry._replace(state=states))
    return in_precision(at_saved_periods(run, wanted, span), dtype)
