"""What `simulate` and `replay` work out before they run: the start, the clock, the saved times."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from dbctrl.errors import InputError, warn
from dbctrl.loop.gradients import with_earlier_draws
from dbctrl.loop.plant import Span
from dbctrl.loop.run import Bookmark, Carry, Run
from dbctrl.loop.substeps.choice import Obeyed, Substeps, as_substeps
from dbctrl.model.convert import as_count, as_states, as_tensor, as_time, to_numpy
from dbctrl.model.operators import projector
from dbctrl.model.states import States
from dbctrl.model.system import System
from dbctrl.model.types import ArrayLike, RealLike
from dbctrl.solvers.memory import require_memory

_SHORTEST_PULSE = 10  # a shorter array of the wrong length is more likely a slip


def bookmark_of(
    state: ArrayLike | Run,
    system: System,
    dt: float,
    substeps: Substeps | Obeyed,
    start_time: float | None,
) -> tuple[Bookmark, Substeps | Obeyed]:
    """Where to begin: at the end of an earlier run, whose substeps stay, or in the given state."""
    obeyed = substeps if isinstance(substeps, Obeyed) else None
    substeps = substeps.substeps if isinstance(substeps, Obeyed) else as_substeps(substeps)
    time = None if start_time is None else as_time(start_time, "start_time")
    if not isinstance(state, Run) or state._bookmark is None:
        given = state.final_state if isinstance(state, Run) else state
        carry = with_earlier_draws(given) if isinstance(given, torch.Tensor) else None
        states = as_states(given if carry is None else carry.state, "state", system.dimension)
        carry = Carry(states, drawn=None if carry is None else carry.drawn)
        return Bookmark(carry, 0, dt, 1, None, time or 0.0), obeyed or substeps
    mark = state._bookmark
    if mark.period != dt or substeps not in ("auto", mark.substeps):
        raise InputError(
            f"the run to continue has dt={mark.period:g} and substeps={mark.substeps}; pass the "
            "same, or start afresh from run.final_state with another seed"
        )
    if mark.carry.state.shape[1] != system.dimension:
        raise InputError(
            f"the run to continue has dimension {mark.carry.state.shape[1]} but the system has "
            f"{system.dimension}; pass the system that it was made with"
        )
    end = mark.start_time + mark.periods * dt
    if time is not None and min(abs(time - end), abs(time - mark.start_time)) > 1e-6 * dt:
        raise InputError(
            f"start_time={time:g}, but the run to continue ends at {end:g} and its clock goes on; "
            "leave start_time out, or start afresh from run.final_state with another seed"
        )
    return mark, obeyed or mark.substeps


def starting_states(
    system: System, mark: Bookmark, trajectories: int | None, kets: bool = False
) -> States:
    """One state for each trajectory; kets turn into matrices unless the system keeps them pure."""
    states = mark.carry.state
    counts = {
        "trajectories": None if trajectories is None else as_count(trajectories, "trajectories"),
        "states": len(states) if len(states) > 1 else None,
        "per-trajectory values in the system": system.ensemble,
    }
    given = {name: count for name, count in counts.items() if count is not None}
    if len(set(given.values())) > 1:
        listed = " but ".join(f"{count} {name}" for name, count in given.items())
        hint = ", or give System the tlist= of its pulses" if system.coefficient_arrays else ""
        raise InputError(f"there are {listed}; make these counts equal{hint}")
    batch = max(given.values(), default=1)
    if mark.periods and batch != len(states):
        raise InputError(
            f"the run to continue has one trajectory, not {batch}; to branch from it, start from "
            "run.final_state with another seed"
        )
    if states.ndim == 2 and not (kets or system.keeps_purity):
        remedy = (
            "an efficiency below 1 needs density matrices: lower trajectories, or use kets=True"
        )
        require_memory({remedy: 8 * batch * 8 * system.dimension**2})
        states = projector(states)
    return states.expand(batch, *states.shape[1:])


def with_arrays_read(system: System, span: Span, mark: Bookmark, count: int | None) -> System:
    """H₀'s arrays give each trajectory a constant. Where they cannot, they are QuTiP's pulses."""
    if not (arrays := system.coefficient_arrays):
        return system
    length, starts = len(arrays[0]), len(mark.carry.state)
    count = count or (starts if starts > 1 else None)
    fits_grid = length == span.periods + 1
    if count is None and not (fits_grid and any(array.imag.any() for array in arrays)):
        warn(
            "an array in the hamiltonian's list gives each trajectory a constant, and is no pulse "
            f"as in QuTiP; give System its tlist= for that, or else pass trajectories={length}"
        )
        return system
    nested = math.gcd(length - 1, span.periods) == min(length - 1, span.periods)
    if count == length and fits_grid:
        warn(
            f"the hamiltonian's array of {length} values gives each of the {count} trajectories a "
            "constant, though it would also fit the run as a pulse; give System its tlist= for "
            "that, or else return the array from a function of t"
        )
    if count == length or not (fits_grid or (nested and length > _SHORTEST_PULSE)):
        return system
    begin = span.start_time + span.first * span.period
    if not fits_grid:
        warn(
            f"the hamiltonian's array of {length} values is taken as a pulse at even times from "
            f"{begin:g} to {begin + span.duration:g}; give System its tlist= to say so"
        )
    return system.with_pulses(np.linspace(begin, begin + span.duration, length))


def as_series(values: RealLike, name: str, width: int, columns: str) -> Tensor:
    """Real numbers [trajectory, period, column], of which the first axis may be left out."""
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


def as_amplitudes(given: RealLike, system: System, batch: int | None, periods: int) -> Tensor:
    amplitudes = as_series(given, "amplitudes", len(system.controls), "controls")
    batch = batch or len(amplitudes)
    if amplitudes.shape[1] != periods or len(amplitudes) not in (1, batch):
        raise InputError(
            f"amplitudes have shape {list(amplitudes.shape)} but the run has {batch} "
            f"trajectories of {periods} periods; pass one row of amplitudes for each sample"
        )
    return amplitudes


def saved_periods(save_at: RealLike | None, save_every: int, span: Span) -> list[int] | None:
    """The periods that are done at each of the times `save_at`."""
    if save_at is None:
        return None
    if save_every != 1:
        raise InputError(f"both save_at and save_every={save_every} are given; pass one of them")
    given = to_numpy(as_tensor(save_at, "save_at"))
    if given.ndim > 1 or not given.size or given.imag.any():
        raise InputError(f"save_at has shape {list(given.shape)}; pass a list of real times")
    times, begin = given.real.reshape(-1), span.start_time + span.first * span.period
    exact = (times - begin) / span.period
    counts = exact.round()
    if (outside := (counts < 0) | (counts > span.periods)).any():
        raise InputError(
            f"save_at holds {times[outside][0]:.10g}, but the run lasts from {begin:.10g} to "
            f"{begin + span.duration:.10g}; pass times between these"
        )
    slack = 3e-7 * (abs(times) + abs(begin)) / span.period + 1e-9  # room for float32
    if (between := abs(exact - counts) > slack).any():
        below = begin + math.floor(exact[between][0]) * span.period
        raise InputError(
            f"save_at holds {times[between][0]:.10g}, which is not the end of a period "
            f"(dt={span.period:.10g}); use {below:.10g} or {below + span.period:.10g}, or a "
            "smaller dt"
        )
    return [int(count) for count in counts]


def at_saved_periods(run: Run, wanted: list[int] | None, span: Span) -> Run:
    """The loop saves each time once, in order, with both ends. This keeps those asked for."""
    if wanted is None:
        return run
    rows = torch.tensor(np.searchsorted(sorted({0, *wanted, span.periods}), wanted))
    states = None if run.states is None else run.states[:, rows]
    return dataclasses.replace(
        run, times=run.times[rows], expect=run.expect[:, rows], states=states
    )
