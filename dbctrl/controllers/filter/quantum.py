"""The quantum filter inside a controller, fed only by samples and the controller's amplitudes."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from dbctrl.controllers.filter.law import FilterLaw
from dbctrl.controllers.filter.prediction import (
    LARGEST_TABLE,
    Predictor,
    coordinate_operators,
    needs_steps,
    to_coordinates,
    to_matrices,
)
from dbctrl.controllers.filter.substeps import needed_substeps
from dbctrl.controllers.typical import at_time_zero, averaged
from dbctrl.detection.kinds import Columns, jumping
from dbctrl.errors import InputError
from dbctrl.loop.plant import Plant
from dbctrl.loop.run import Carry
from dbctrl.loop.stepper import Stepper
from dbctrl.loop.subspace import Subspace
from dbctrl.model.convert import to_density
from dbctrl.model.operators import dagger, projector
from dbctrl.model.span import without_rounding
from dbctrl.model.states import KETS, MATRICES, States
from dbctrl.model.system import DENSE_LIMIT
from dbctrl.model.timing import Evolution
from dbctrl.solvers.base import Advance, Model
from dbctrl.solvers.choice import usable_solver
from dbctrl.solvers.compiled.networks.filter.calls import fused_steering, pack_window
from dbctrl.solvers.compiled.networks.filter.prediction import Window
from dbctrl.solvers.compiled.networks.filter.steering import Span
from dbctrl.solvers.spec import RunSpec

_CPU = torch.device("cpu")
# Reachable levels: the most, and the most at which a job tunes and races a filter unasked.
LARGEST, LARGEST_BY_DEFAULT = DENSE_LIMIT, 48
Purpose = Literal["tracking", "trial", "mean"]
# (predicted state, inputs, the number of earlier periods) → clipped amplitudes
Steer = Callable[[Tensor, Tensor, Tensor], Tensor]


class Belief(NamedTuple):
    """A filter's memory, taken apart."""

    state: Tensor  # a ket or density matrix, at the end of the newest sample's period
    queue: Tensor  # the amplitudes applied since then, oldest first, [batch, m + 1, control]
    detected: Tensor  # the newest sample if the detector is slow, [batch, record or 0]
    elapsed: int  # the periods so far; it stops at m + 1 unless the filter `counts`


class QuantumFilter:
    """Tracks the state up to the newest sample, then predicts its mean across the delay.

    Tracking is the solver's own step on the given samples. The filter knows the nominal system,
    works within the reachable subspace, and undoes the detector's low pass, which is exact. Its
    memory is a `Belief` less the starting state, so that it begins as zeros.

    Args:
        plant: what the filter knows.
        substeps: in a period; by default as many as accuracy needs.
        original: the model of the first policy files: a fast detector, and dissipation in every
            period of the delay.
        averages: predict with the run's mean of what depends on time, and not with time 0.
        stepped: cross the delay by the solver's steps; by default where a table would not serve.

    Attributes:
        ahead: the periods that are crossed so, which are all of the delay or none.
    """

    extras = 0  # numbers that a law is shown beside the state

    def __init__(
        self,
        plant: Plant,
        substeps: int | None = None,
        original: bool = False,
        averages: bool = True,
        stepped: bool | None = None,
        space: Subspace | None = None,
    ) -> None:
        self.plant, self.space = plant, space or _subspace(plant)
        if reason := _obstacle(self.space, plant, asked=True):
            raise InputError(f"the quantum filter cannot be built: {reason}; use another policy")
        if stepped is None:
            stepped = needs_steps(self.space.system, plant.period)
        self.ahead = plant.delay_periods * (stepped or self.space.system.dimension > LARGEST_TABLE)
        with torch.no_grad():
            self._restrict()
        system, self.queue = self.system, plant.delay_periods + 1
        self.substeps = needed_substeps(plant, self.space) if substeps is None else substeps
        self.slots = self.substeps if system.time_dependent else 1
        scheduled = any(step.periods is not None for step in system.operations)
        self.counts = system.time_dependent or scheduled or plant.deadline is not None
        self.actuator = plant.retention(plant.actuator_bandwidth)
        self.detector = 0.0 if original else plant.retention(plant.detector_bandwidth)
        with torch.no_grad():
            self.typical = averaged(system, plant) if averages else at_time_zero(system)
            window = (plant.period, self.queue - 1 - self.ahead, self.slots, original)
            self.predictor = Predictor(system, self.typical, *window)
        self.sizes = [
            2 * self.levels if self.ket else self.levels**2,
            self.queue * len(system.controls),
            system.record_width if self.detector else 0,
            1,
        ]
        # What the loop should plan for: this step's tape, the predictor's and the network's.
        steps = self.substeps * (1 + self.ahead * max(len(system.stages(plant.period)), 1))
        self.tape_per_period = (4 * steps + 4 * self.slots + 3) * self.levels**2 + 400
        self._steppers: dict[tuple[torch.dtype, bool, torch.device, Purpose], Stepper] = {}
        self._windows: dict[torch.dtype, Window] = {}

    def _restrict(self) -> None:
        """To the reachable subspace, in the basis in which the solver steps it."""
        system, start = self.space.system, self.space.start.detach()
        self.levels, self.ket = system.dimension, start.ndim == 1 and system.keeps_purity
        form = KETS if self.ket else MATRICES
        # Clicks are stepped in any basis, so there the mean steps choose it.
        chooser = system.transformed(efficiency=0.0) if self.ahead and jumping(system) else system
        model = Model.of(RunSpec(system=chooser, period=self.plant.period, form=form))
        frame = torch.eye(self.levels).to(start) if model.basis is None else model.basis
        self.basis = frame if self.space.basis is None else self.space.basis @ frame
        self.system, self.is_whole = system, model.basis is None and self.space.basis is None
        if model.basis is not None:
            self.system = system.transformed(lambda o: without_rounding(dagger(frame) @ o @ frame))
        self.start = model.enter((start if self.ket else to_density(start))[None])

    @staticmethod
    def obstacle(plant: Plant, asked: bool = False) -> str | None:
        """Why no filter can be built, or why none is built unless it is `asked` for."""
        return _obstacle(_subspace(plant), plant, asked)

    def inside(self, operator: Complex[Tensor, "full full"]) -> Complex[Tensor, "d d"]:
        """An operator of the whole system, in the filter's basis."""
        return dagger(self.basis) @ (operator.detach().cpu() @ self.basis)

    def stepper(
        self,
        real: torch.dtype,
        fused: bool,
        device: torch.device = _CPU,
        purpose: Purpose = "tracking",
    ) -> Stepper:
        """One whose kernel loops hands out each period's state as the means of its coordinates.

        Those for a "trial" and for the "mean", in which nothing is read, take density matrices.
        """
        fused = fused and usable_solver("kraus") == "kraus"
        if (key := (real, fused, device, purpose)) not in self._steppers:
            with torch.no_grad():
                system = self.system if device == _CPU else copy.deepcopy(self.system).to(device)
                spec = RunSpec(
                    system=system.transformed(efficiency=0.0) if purpose == "mean" else system,
                    period=self.plant.period,
                    substeps=self.substeps,
                    dtype=real.to_complex(),
                    form=KETS if self.ket and purpose == "tracking" else MATRICES,
                    bounds=self.plant.limits + self.plant.centres.abs(),
                    solver="kraus" if fused else "plain",
                    replaying=True,
                    stops="ignore",
                )
                stepper = None
                if fused and purpose == "tracking":
                    watched = coordinate_operators(self.levels)
                    stepper = Stepper(replace(spec, observables=watched.to(device)))
                self._steppers[key] = stepper if stepper and stepper.solver.loops else Stepper(spec)
        return self._steppers[key]

    @staticmethod
    def advance(
        stepper: Stepper,
        state: States,
        amplitudes: Float[Tensor, "batch period control"],
        samples: Float[Tensor, "batch period record"],
        first_period: int,
    ) -> Advance:
        return stepper.step(Carry(state), stepper.given(samples, first_period, amplitudes))[1]

    def window(self, real: torch.dtype, count: int, periods: int) -> Window:
        """The predictor's tables, for the periods that follow `count`."""
        if real not in self._windows:
            own = self.predictor
            tables = (own.terms, own.dissipation, own.edges, own.spans, own.slots, own.period)
            self._windows[real] = pack_window(*tables, real)
        drives = self.drives(count - self.queue, self.queue + periods - 1).to(real).contiguous()
        return self._windows[real]._replace(drives=drives.numpy(), first_row=self.queue - count)

    def drives(self, first: int, periods: int) -> Float[Tensor, "slot drive"]:
        """Their coefficients from period `first` on. Those before time 0 are never used."""
        slots = range(first * self.slots, (first + periods) * self.slots)
        times = [(max(slot, 0) + 0.5) * self.plant.period / self.slots for slot in slots]
        return self.system.drive_coefficients(times or [0.0])[0, : len(times)].detach()

    def unpack(self, memory: Float[Tensor, "batch memory"]) -> Belief:
        offset, queue, detected, count = memory.split(self.sizes, 1)
        offset = torch.complex(*offset.chunk(2, 1)) if self.ket else to_matrices(offset)
        queue = queue.unflatten(1, (self.queue, -1))
        seen = round(float(count.detach().max())) if len(count) else 0
        return Belief(self.start.to(offset) + offset, queue, detected, seen)

    def pack(self, belief: Belief) -> Float[Tensor, "batch memory"]:
        offset = belief.state - self.start.to(belief.state)
        parts = [offset.real, offset.imag] if self.ket else [to_coordinates(offset)]
        count = belief.elapsed if self.counts else min(belief.elapsed, self.queue)
        counts = torch.full_like(parts[0][:, :1], count)
        return torch.cat([*parts, belief.queue.flatten(1), belief.detected, counts], 1)

    def coordinates(self, state: Complex[Tensor, "batch ..."]) -> Float[Tensor, "batch entry"]:
        return to_coordinates(projector(state) if self.ket else state)

    def run(
        self,
        samples: Float[Tensor, "batch period record"],
        inputs: Float[Tensor, "batch period input"],
        memory: Float[Tensor, "batch memory"],
        law: FilterLaw | Steer,
        fused: bool = True,
        applied: Float[Tensor, "batch period control"] | None = None,
    ) -> tuple[Float[Tensor, "batch period control"], Float[Tensor, "batch memory"]]:
        """A controller's `forward`. The law gets `inputs`, and the filter `samples`.

        With `applied`, those amplitudes join the queue in place of the law's own.
        """
        belief, periods = self.unpack(memory.to(samples.dtype)), samples.shape[1]
        fused = (
            fused
            and usable_solver("kraus") == "kraus"
            and samples.is_cpu
            and samples.dtype in (torch.float32, torch.float64)
        )
        length = self.queue if applied is None else max(self.queue, 2**14 // self.levels**2)
        commands = [belief.queue[:, :0]]
        if not len(samples):
            return samples.new_zeros(0, periods, belief.queue.shape[2]), memory
        for start in range(0, periods, length):
            block, queue = slice(start, start + length), belief.queue
            if applied is not None:
                queue = torch.cat([queue, applied[:, block]], 1)
            increments, detected = self._deconvolved(samples[:, block], belief.detected)
            states, state = self._tracked(belief, queue, increments, fused)
            given, count = (states, inputs[:, block], queue), increments.shape[1]
            if fused and isinstance(law, FilterLaw) and not (self.ahead or self.extras):
                span = Span(0, count, belief.elapsed, self.actuator, applied is None)
                window = self.window(samples.dtype, belief.elapsed, count)
                amplitudes, queue = fused_steering(law, window, span, *given)
            else:
                amplitudes, queue = self._steered(law, belief.elapsed, *given, fused)
            commands.append(amplitudes)
            belief = Belief(state, queue[:, -self.queue :], detected, belief.elapsed + count)
        return commands[1] if len(commands) == 2 else torch.cat(commands, 1), self.pack(belief)

    def _deconvolved(self, samples: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """y_k = (z_k − a z_(k−1))/(1 − a), and the newest z."""
        if not self.detector:
            return samples, last
        earlier = torch.cat([last[:, None], samples[:, :-1]], 1)
        return (samples - self.detector * earlier) / (1 - self.detector), samples[:, -1]

    def _coefficients(self, amplitudes: Tensor, first: int) -> Tensor:
        """Of the drives and controls, in each slot."""
        held = amplitudes if self.slots == 1 else amplitudes.repeat_interleave(self.slots, 1)
        if not len(self.system.drives):
            return held
        drives = self.drives(first, amplitudes.shape[1]).to(amplitudes)
        return torch.cat([drives.expand(len(held), -1, -1), held], 2)

    def _tracked(
        self, belief: Belief, queue: Tensor, samples: Tensor, fused: bool
    ) -> tuple[Tensor, Tensor]:
        """The state's coordinates after each sample, and the last state.

        The first m + 1 inputs are no samples, and are skipped.
        """
        stepper = self.stepper(samples.dtype, fused, samples.device)
        state, periods, whole = belief.state, samples.shape[1], stepper.solver.loops
        skipped = min(max(self.queue - belief.elapsed, 0), periods)
        states = [self.coordinates(state)[:, None].expand(-1, skipped, -1)] if skipped else []
        length = periods if whole else 1
        for start in range(skipped, periods, length):
            block = slice(start, min(start + length, periods))
            first = belief.elapsed - self.queue + start
            advance = self.advance(stepper, state, queue[:, block], samples[:, block], first)
            state = advance.state
            states.append(advance.expect if whole else self.coordinates(state)[:, None])
        return states[0] if len(states) == 1 else torch.cat(states, 1), state

    def _stepped(self, state: Tensor, pending: Tensor, elapsed: int, fused: bool) -> Tensor:
        """The mean state after those `pending` amplitudes that belong to periods of the run."""
        if not (periods := min(self.ahead, elapsed)):
            return state
        return self.mean_after(state, pending[:, -periods:], elapsed - periods, fused)

    def mean_after(self, state: Tensor, amplitudes: Tensor, first: int, fused: bool) -> Tensor:
        """Coordinates, taken through periods in which nothing is read."""
        stepper = self.stepper(state.dtype, fused, state.device, "mean")
        unread = state.new_zeros(*amplitudes.shape[:2], stepper.model.columns.width)
        return to_coordinates(
            self.advance(stepper, to_matrices(state), amplitudes, unread, first).state
        )

    def _steered(
        self,
        law: FilterLaw | Steer,
        count: int,
        states: Tensor,
        inputs: Tensor,
        queue: Tensor,
        fused: bool,
    ) -> tuple[Tensor, Tensor]:
        """The twin of `fused_steering`."""
        commands, delay = [], self.queue - 1 - self.ahead
        turns = self.predictor.unitaries(self._coefficients(queue[:, 1 : 1 + delay], count - delay))
        for period, state in enumerate(states.unbind(1)):
            elapsed = count + period
            if period and delay:  # the delay moves on by one period
                newest = self._coefficients(queue[:, period + delay, None], elapsed - 1)
                added = self.predictor.unitaries(newest)
                turns = torch.cat([turns[:, added.shape[1] :], added], 1)
            state = self._stepped(state, queue[:, : period + self.queue], elapsed, fused)
            now = self.predictor(state, turns, elapsed)
            commands.append(
                steered(law, now, inputs[:, period], torch.full_like(now[:, 0], elapsed))
            )
            if queue.shape[1] == period + self.queue:
                applied = torch.lerp(commands[-1], queue[:, -1], self.actuator)
                queue = torch.cat([queue, applied[:, None]], 1)
        return torch.stack(commands, 1), queue


def steered(
    law: FilterLaw | Steer,
    state: Float[Tensor, "batch entry"],
    inputs: Float[Tensor, "batch input"],
    count: Float[Tensor, " batch"],
) -> Float[Tensor, "batch control"]:
    if not isinstance(law, FilterLaw):
        return law(state, inputs, count)
    last = law.biases.shape[0] - 1
    return law(state, inputs, law.biases[count.clamp(max=last).long()] if last else law.biases)


def _subspace(plant: Plant) -> Subspace:
    """A task has found its own already, unless its numbers vary."""
    known: Subspace | None = (
        None if getattr(plant, "vary", None) else getattr(plant, "subspace", None)
    )
    return known or Subspace(plant.system, plant.start, code=getattr(plant, "code", None))


def _obstacle(space: Subspace, plant: Plant, asked: bool) -> str | None:
    waits = sum(isinstance(stage, Evolution) for stage in space.system.stages(plant.period))
    if waits > 1 and not Columns.of(space.system).are_diffusive:
        return "a count does not say in which of a period's waits its clicks came"
    levels = space.system.dimension
    if levels > LARGEST:
        return f"the state reaches {levels} levels, above {LARGEST}"
    if levels > LARGEST_BY_DEFAULT and not asked:
        return f"a filter of {levels} levels is slow, so it runs only if it is asked for by name"
    return None
