"""Simulating trajectories, with or without feedback."""

from collections.abc import Sequence

import torch

from dbctrl.errors import InputError
from dbctrl.loop.controller import ControllerLike
from dbctrl.loop.feedback import Feedback, Wiring
from dbctrl.loop.gradients import warn_of_zero_rates
from dbctrl.loop.loop import Loop
from dbctrl.loop.observables import Observables, StateFunction, require_one_by_one
from dbctrl.loop.plant import Plant, Span, count_periods
from dbctrl.loop.precision import in_precision, working_dtype
from dbctrl.loop.run import Run
from dbctrl.loop.start import (
    as_amplitudes,
    at_saved_periods,
    bookmark_of,
    saved_periods,
    starting_states,
    with_arrays_read,
)
from dbctrl.loop.substeps.choice import StepChoice, Substeps, ranges_of
from dbctrl.model.convert import as_count, as_number
from dbctrl.model.dims import agreed_dims
from dbctrl.model.eager import eager
from dbctrl.model.system import System, require_system
from dbctrl.model.types import ArrayLike, Operators, RealLike
from dbctrl.solvers.choice import usable_solver
from dbctrl.solvers.noise import Noise
from dbctrl.solvers.spec import RunSpec
from dbctrl.solvers.unravelling import drawn_kets, typical_kets


@eager
def simulate(
    system: System,
    state: ArrayLike | Run,
    duration: float,
    dt: float,
    trajectories: int | None = None,
    seed: int | None = None,
    observables: Operators | Sequence[ArrayLike | StateFunction] = (),
    *,
    controller: ControllerLike | None = None,
    delay: float = 0.0,
    limit: RealLike | Sequence[float | None] | None = None,
    detector_bandwidth: float | None = None,
    actuator_bandwidth: float | None = None,
    substeps: Substeps = "auto",
    save_every: int = 1,
    save_at: RealLike | None = None,
    save_states: bool = False,
    save_records: bool = True,
    start_time: float | None = None,
    first_trajectory: int = 0,
    dtype: torch.dtype = torch.complex128,
    solver: str = "kraus",
    progress: bool | None = None,
    amplitudes: RealLike | None = None,
    kets: bool = False,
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
        substeps: integration steps in a period. "auto" takes the fewest that leave means right to
            about 1% of their size, and `run.substeps` tells which. A number is obeyed, with a
            warning if it is too coarse.
        save_every: periods between saved times.
        save_at: the saved times themselves, each the end of a period.
        save_states: also keep the states at the saved times.
        save_records: False leaves `run.records` as None, which saves time and memory.
        start_time: the time at the start, by default 0. Coefficients, `save_at` and `run.times`
            read this clock.
        first_trajectory: index of the first trajectory, for cutting an ensemble into batches.
        dtype: torch.complex128 or torch.complex64.
        solver: "kraus" (the Kraus step, compiled where it can be), "plain" (the same step in plain
            PyTorch) or "torchsde".
        progress: show a bar; by default, for long runs on a terminal.
        amplitudes: commands [trajectory, period, control] in place of a controller; one
            trajectory's serve for all. They meet the same clip and low pass.
        kets: keep a ket for each trajectory, by also drawing all that no detector sees. That takes
            d numbers in place of d². The records, and the means over trajectories, are as without
            it, but a trajectory's state is no longer the one given its record.

    Example:
        >>> Z = dbctrl.pauli("Z")
        >>> system = dbctrl.System(dbctrl.pauli("X"), [dbctrl.Channel(Z, efficiency=0.7)])
        >>> run = dbctrl.simulate(system, [1, 0], 2.0, 0.01, trajectories=100, observables=[Z])
        >>> run.expect.shape
        torch.Size([100, 201, 1])
    """
    require_system(system)
    agreed_dims(system=system, state=state, observables=observables)
    dt = as_number(dt, "dt")
    periods = count_periods(as_number(duration, "duration"), dt, "duration")
    count_periods(as_number(delay, "delay", allow_zero=True), dt, "delay")
    mark, steps = bookmark_of(state, system, dt, substeps, start_time)
    span = Span(dt, periods, mark.periods, mark.start_time)
    wanted = saved_periods(save_at, as_count(save_every, "save_every"), span)
    count = None if trajectories is None else as_count(trajectories, "trajectories")
    if amplitudes is not None:
        if controller is not None:
            raise InputError("both amplitudes and a controller are given; pass one of them")
        amplitudes = as_amplitudes(amplitudes, system, count, periods)
        count = len(amplitudes) if len(amplitudes) > 1 else count
    system = with_arrays_read(system, span, mark, count)
    states = starting_states(system, mark, count, kets)
    noise = Noise(
        as_count(0 if seed is None else seed, "seed", least=0),
        len(states),
        as_count(first_trajectory, "first_trajectory", least=0),
    )
    if seed is None and mark.noise is not None:
        noise = mark.noise

    warn_of_zero_rates(system)
    watched = Observables(observables, system)
    for index, function in watched.functions.items():
        require_one_by_one(function, f"observables[{index}]", system)
    typical = states
    if kets:
        watched.require_linear()
        states, typical = drawn_kets(states, noise), typical_kets(states)
    plant = Plant(
        system=system,
        start=(state.final_state if isinstance(state, Run) else states)[0].detach(),
        period=dt,
        delay=delay,
        limit=limit,
        detector_bandwidth=detector_bandwidth,
        actuator_bandwidth=actuator_bandwidth,
    )
    solver, working = usable_solver(solver), working_dtype(dtype, system, dt, watched.parts)
    carry, ranges, feedback = mark.carry._replace(state=states), None, None
    if controller is not None:
        feedback, ranges = Feedback(controller, plant, working.to_real(), solver), plant.ranges
    elif amplitudes is not None:
        commands = amplitudes.to(system.device).expand(len(states), -1, -1)
        amplitudes, carry = Wiring(plant, working.to_real()).actuate(carry, commands)
        ranges = ranges_of(amplitudes)
    choice = StepChoice(system, typical, span, ranges, solver, watched=watched.given, kets=kets)
    run = Loop(
        spec=RunSpec(
            system=system,
            period=dt,
            substeps=choice.resolve(steps),
            start_time=span.start_time,
            dtype=working,
            solver=solver,
        ),
        observables=watched,
        periods=periods,
        first=mark.periods,
        noise=noise,
        feedback=feedback,
        amplitudes=amplitudes,
        save_every=as_count(save_every, "save_every"),
        save_at=wanted,
        save_states=save_states,
        save_records=save_records,
        progress=progress,
    ).run(carry)
    choice.review(run)
    return in_precision(at_saved_periods(run, wanted, span), dtype)
