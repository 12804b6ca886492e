"""Simulating trajectories, with or without feedback."""

from typing import Any

import torch
from torch import Tensor

from dbctrl.errors import InputError, warn
from dbctrl.loop.feedback import Feedback
from dbctrl.loop.loop import Loop
from dbctrl.loop.observables import Observables
from dbctrl.loop.plant import Plant, count_periods
from dbctrl.loop.run import Bookmark, Carry, Run
from dbctrl.model.convert import as_count, as_number, as_states
from dbctrl.model.operators import projector
from dbctrl.model.system import System, require_system
from dbctrl.solvers.base import Model
from dbctrl.solvers.memory import require_memory
from dbctrl.solvers.noise import Noise


def simulate(
    system: System,
    state: Any,
    duration: float,
    dt: float,
    trajectories: int | None = None,
    seed: int | None = None,
    observables: Any = (),
    *,
    controller: Any = None,
    delay: float = 0.0,
    limit: Any = None,
    detector_bandwidth: float | None = None,
    actuator_bandwidth: float | None = None,
    substeps: int = 1,
    save_every: int = 1,
    save_states: bool = False,
    first_trajectory: int = 0,
    dtype: torch.dtype = torch.complex128,
    solver: str = "kraus",
    progress: bool | None = None,
) -> Run:
    """Trajectories of a monitored system in the sampled loop.

    Sample y_k is the integral of dy over period k. During that period the Hamiltonian is
    H₀ + Σ u_j G_j, with amplitudes that the controller computed from y_(k − 1 − delay/dt).

    Args:
        system: the system.
        state: a ket or a density matrix, one for each trajectory, or a `Run` to continue.
            A ket stays a ket while every η is 1.
        duration: a whole number of periods.
        dt: the period Δ of the samples and of the controller.
        trajectories: how many; by default 1, or as many as `state` or `system` has.
        seed: fixes the noise; by default 0, or that of the continued run.
        observables: operators, kets that stand for their projectors, or functions from density
            matrices [trajectory, d, d] to real numbers [trajectory].
        controller: a `Controller`, a policy or a `LinearLaw`.
        delay: a whole number of periods, as a time.
        limit: the largest |u_j|: one number, or one for each control.
        detector_bandwidth: rate of a first-order low pass on what the controller is shown.
        actuator_bandwidth: rate of a first-order low pass on the clipped amplitudes.
        substeps: integration steps in a period.
        save_every: periods between saved times.
        save_states: also keep the states at the saved times.
        first_trajectory: index of the first trajectory, for cutting an ensemble into batches.
        dtype: torch.complex128 or torch.complex64.
        solver: "kraus" (the Kraus step, compiled where it can be), "plain" (the same step in plain
            PyTorch) or "torchsde".
        progress: show a bar; by default, for long runs on a terminal.

    Example:
        >>> Z = dbctrl.pauli("Z")
        >>> system = dbctrl.System(dbctrl.pauli("X"), [dbctrl.Channel(Z, efficiency=0.7)])
        >>> run = dbctrl.simulate(system, [1, 0], 2.0, 0.01, trajectories=100, observables=[Z])
        >>> run.expect.shape
        torch.Size([100, 201, 1])
    """
    require_system(system)
    dt, substeps = as_number(dt, "dt"), as_count(substeps, "substeps")
    periods = count_periods(as_number(duration, "duration"), dt, "duration")
    count_periods(as_number(delay, "delay", allow_zero=True), dt, "delay")
    mark = bookmark_of(state, system, dt, substeps)
    states = starting_states(system, mark, trajectories)
    if trajectories is None and len(mark.carry.state) < len(system.drive_coefficients([0.0])):
        warn(
            "an array in the hamiltonian's list gives each trajectory a constant, and is no pulse "
            f"as in QuTiP; pass a function of time for that, or else trajectories={len(states)}"
        )
    noise = Noise(
        as_count(0 if seed is None else seed, "seed", least=0),
        len(states),
        as_count(first_trajectory, "first_trajectory", least=0),
    )
    if seed is None and mark.noise is not None:
        noise = mark.noise

    watched = Observables(observables, system)
    ket, controlled = states.ndim == 2, controller is not None
    model = Model(system, watched.operators, dt, substeps, dtype, ket, controlled)
    plant = Plant(
        system=system,
        start=states[0].detach() if mark.periods == 0 else _physical(state),
        period=dt,
        delay=delay,
        limit=limit,
        detector_bandwidth=detector_bandwidth,
        actuator_bandwidth=actuator_bandwidth,
    )
    return Loop(
        model=model,
        solver=solver,
        observables=watched,
        periods=periods,
        first=mark.periods,
        noise=noise,
        feedback=Feedback(controller, plant, model.real) if controlled else None,
        save_every=as_count(save_every, "save_every"),
        save_states=save_states,
        progress=progress,
    ).run(mark.carry._replace(state=states))


def _physical(run: Run) -> Tensor:
    return run.final_state[0].detach()


def bookmark_of(state: Any, system: System, dt: float, substeps: int) -> Bookmark:
    """Where to begin: at the end of an earlier run, or at time 0 in the given state."""
    if not isinstance(state, Run) or state._bookmark is None:
        given = state.final_state if isinstance(state, Run) else state
        return Bookmark(Carry(as_states(given, "state", system.dimension)), 0, dt, substeps, None)
    mark = state._bookmark
    if (mark.period, mark.substeps) != (dt, substeps):
        raise InputError(
            f"the run to continue has dt={mark.period:g} and substeps={mark.substeps}; pass the "
            "same, or start afresh from run.final_state with another seed"
        )
    if mark.carry.state.shape[1] != system.dimension:
        raise InputError(
            f"the run to continue has dimension {mark.carry.state.shape[1]} but the system has "
            f"{system.dimension}; pass the system that it was made with"
        )
    return mark


def starting_states(system: System, mark: Bookmark, trajectories: int | None) -> Tensor:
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
        raise InputError(f"there are {listed}; make these counts equal")
    batch = max(given.values(), default=1)
    if mark.periods and batch != len(states):
        raise InputError(
            f"the run to continue has one trajectory, not {batch}; to branch from it, start from "
            "run.final_state with another seed"
        )
    if states.ndim == 2 and not system.keeps_purity:
        remedy = "an efficiency below 1 needs density matrices: lower trajectories or the dimension"
        require_memory({remedy: 8 * batch * 8 * system.dimension**2})
        states = projector(states)
    return states.expand(batch, *states.shape[1:])
