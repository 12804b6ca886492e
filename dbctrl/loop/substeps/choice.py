"""Choosing the substeps of a period, so that means are right to about 1% of their size.

Bounds from norms settle easy systems. Any other is tried in a `Pilot`, whose noise is fixed, so
that the choice depends on neither the seed nor the number of trajectories.
"""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.kinds import jumping
from dbctrl.errors import DbctrlWarning, InputError, warn
from dbctrl.loop.plant import Span
from dbctrl.loop.run import Run
from dbctrl.loop.substeps import step_size
from dbctrl.loop.substeps.motion import Matrix, Motion, gentle_amplitudes, matrices
from dbctrl.loop.substeps.pilot import Pilot
from dbctrl.loop.substeps.step_size import TOLERANCE, Term, need
from dbctrl.model.convert import as_count, to_numpy
from dbctrl.model.states import States, form_of
from dbctrl.model.structure import FEW_LEVELS
from dbctrl.model.system import System
from dbctrl.solvers.base import Model
from dbctrl.solvers.spec import RunSpec
from dbctrl.solvers.waits import closed_form

Substeps: TypeAlias = int | Literal["auto"]

_COARSE = 2 * TOLERANCE  # the error that draws a warning
_REACH = 4  # a pilot speaks for up to this many times its own substeps
_MEMBERS = 6  # of a batch of starts or rates, that get a pilot
_OUTRUN = 0.05  # the same for applied amplitudes, whose noise averages part of the error away
_MOST_STEPS, _MANY_SUBSTEPS = 2**17, 256  # "auto" gives up where a run would pass both
_SHORT = 16  # a continuation of fewer steps is judged from its start alone

_FEW_PERIODS = 32  # in a shorter run a figure may still be growing from 0, as a power of the time
_MOST_WATCHED = 8  # observables
_MOST_FOR_COSTS = 4  # substeps, which leave a sixteenth of an error of second order

_remembered: dict[tuple[object, ...], list[Term]] = {}


def _recalled(key: tuple[object, ...], find: Callable[[], list[Term]]) -> list[Term]:
    """What was found before for the digest that begins the key, if that is not None."""
    if (terms := _remembered.get(key)) is None:
        terms = find()
        if len(_remembered) >= 4096:
            _remembered.clear()
        if key[0] is not None:
            _remembered[key] = terms
    return terms


class Obeyed(NamedTuple):
    """Substeps that are taken with no estimate of their error, as training and fits need.

    They are raised only where a step could not hold its clicks.
    """

    substeps: int
    sums_clicks: bool = True  # else a replay spreads them evenly, as a controller's filter does


def as_substeps(value: Substeps, name: str = "substeps") -> Substeps:
    if not isinstance(value, str):
        return as_count(value, name)
    if value != "auto":
        raise InputError(f"{name}={value!r} is not allowed; use 'auto' or a whole number")
    return value


def ranges_of(amplitudes: Float[Tensor, "batch period control"]) -> np.ndarray:
    """[2, control]: the amplitudes' mean, less and plus the swing that carries their power."""
    values = np.nan_to_num(to_numpy(amplitudes[:256].flatten(0, 1)).astype(float))
    centres, scales = values.mean(0), np.ptp(values, axis=0)
    squares = ((values - centres) / np.where(scales > 0, scales, 1)) ** 2
    swings = scales * np.sqrt((squares**2).sum(0) / squares.sum(0).clip(1e-300))
    return np.stack([centres - swings, centres + swings]).clip(values.min(0), values.max(0))


@dataclass
class StepChoice:
    """For runs of `system` from `states` over `span`.

    `ranges` [2, control] are the lowest and highest amplitudes, infinite where there is no limit,
    or None with no controller. `most_clicks` in a period are known if a record is replayed.
    The means of the `watched` operators have to be right too, however small. If they
    `are_costs`, "auto" also allows for feedback, under which they are smaller than in any pilot.
    With `kets`, the states are kets even if the system would mix them.
    """

    system: System
    states: States
    span: Span
    ranges: np.ndarray | None = None
    solver: str = "kraus"
    most_clicks: float = math.inf
    watched: Sequence[Tensor] = ()
    are_costs: bool = False
    kets: bool = False
    warned: bool = False

    @functools.cached_property
    def _is_exact(self) -> bool:
        """Whether every evolution of a period has a closed form."""
        system, ranges = self.system, self.ranges
        if system.monitored or not (self.kets or system.dimension > FEW_LEVELS and system.cycle):
            return False
        bounds = None if ranges is None else torch.from_numpy(abs(ranges).max(0))
        given: dict[str, Any] = {"form": form_of(self.states), "solver": self.solver}
        model = Model.of(RunSpec(system=system, period=self.span.period, bounds=bounds, **given))
        return all(map(closed_form, model.evolutions))

    @functools.cached_property
    def _stepped(self) -> System:
        return self.system.perfectly_detected() if self.kets else self.system

    def resolve(self, substeps: Substeps | Obeyed) -> int:
        """The number to use. One that is too coarse is obeyed, with a warning."""
        if isinstance(substeps, Obeyed):
            if not jumping(self.system):
                return substeps.substeps
            with torch.no_grad():  # a fit tries rates far beyond any that its records allow
                crowding = step_size.crowding(self._motion(), _REACH * self.most_clicks)
            return max(substeps.substeps, need([crowding]))
        if self._is_exact:
            return 1 if substeps == "auto" else substeps
        if substeps == "auto":
            most = max(_MANY_SUBSTEPS, _MOST_STEPS // self.span.periods)
            terms = self._errors(1, TOLERANCE, most // _REACH)
            substeps = need(terms) if need(terms) <= most else 1
            if self.are_costs and len(self.system.controls) and substeps < _MOST_FOR_COSTS:
                with torch.no_grad():
                    motion = self._motion()
                    more = [step_size.sampling_error(motion), step_size.double_jump_error(motion)]
                substeps = min(need(terms + more), _MOST_FOR_COSTS)
        else:
            short = self.span.first and self.span.periods * substeps < _SHORT
            terms = self._errors(substeps, _COARSE, 0 if short else _REACH * substeps)
        self._warn_if_coarse(terms, substeps)
        return substeps

    def _motion(self, weak: bool = True) -> Motion:
        """A control with no limit counts as weak, or else as off."""
        ranges = self.ranges
        if ranges is not None and not np.isfinite(ranges).all():
            gentle = weak * np.sign(ranges) * gentle_amplitudes(self.system, self.span)
            ranges = np.where(np.isfinite(ranges), ranges, gentle)
        watched = [_matrix(part.detach()) for part in self.watched[:_MOST_WATCHED] if part.ndim > 1]
        return Motion(self._stepped, self.span, ranges, watched, self.are_costs, self.kets)

    def review(self, run: Run) -> None:
        """Warn if controls that have no limit outran the step."""
        if self.ranges is None or np.isfinite(self.ranges).all() or self.warned:
            return
        if not run.final_state.isfinite().all() or self._is_exact:
            return
        with torch.no_grad():
            motion = Motion(self._stepped, self.span, ranges_of(run.amplitudes))
            terms = step_size.bounds(motion)
            if _within(terms, run.substeps, _OUTRUN):
                return
            ends = to_numpy(run.final_state[:32]).astype(complex)
            terms = _standing_errors(motion, ends)
        cause = "the amplitudes that the controller applied, which have no limit"
        if not _within(terms, run.substeps, _OUTRUN):
            self._warn_if_coarse([term._replace(cause=cause) for term in terms], run.substeps)

    def _warn_if_coarse(self, terms: list[Term], substeps: int) -> None:
        if _within(terms, substeps, _COARSE):
            return
        worst, better = max(terms, key=lambda term: term.at(substeps)), need(terms)
        total = step_size.error(terms, substeps)
        error = f"about {total:.0%}" if total < 1 else "100% or more"
        self.warned = True
        warn(
            f"the step {self.span.period / substeps:.3g} is too coarse for {worst.cause}: means "
            f"may be off by {error}; use a step of {self.span.period / better:.3g}, with "
            f"substeps={better}"
        )

    def _errors(self, substeps: int, tolerance: float, finest: int) -> list[Term]:
        """Bounds, if they pass at `substeps`. Pilots take no more than `finest` substeps."""
        with torch.no_grad():
            motion, system, digest = self._motion(), self.system, None
            shared = len(self.states) == 1 or self.states.stride(0) == 0
            if shared and not (system.cycle or system.time_dependent or system.ensemble):
                digest = motion.digest(to_numpy(self.states[0]))
            given = (substeps, tolerance, finest)
            return _recalled((digest, self.solver, *given), lambda: self._estimated(motion, *given))

    def _estimated(
        self, motion: Motion, substeps: int, tolerance: float, finest: int
    ) -> list[Term]:
        extra = [step_size.crowding(motion)]
        if self.solver == "torchsde":
            extra += step_size.midpoint_rule_errors(self._motion(weak=False))
        bounds = step_size.bounds(motion)
        # Bounds are relative to an operator's norm, and so say nothing of a rare event.
        brief = self.span.periods * substeps < _FEW_PERIODS and not self.span.first
        rare = (brief or self.system.cycle) and any(c.undetected for c in motion.couplings)
        rare = rare and bool(motion.watched) and bool(finest)
        if _within(bounds, substeps, min(tolerance, TOLERANCE)) and not rare:
            return bounds + extra
        found = [self._measured(*member, finest) for member in self._members(motion)]
        worst = max(found, key=need)
        return (worst if motion.watched else min(bounds, worst, key=need)) + extra

    def _members(self, motion: Motion) -> Iterator[tuple[Motion, Tensor]]:
        """The systems and starts of the batch that are likely to need the most."""
        shared = len(self.states) == 1 or self.states.stride(0) == 0
        states = to_numpy(self.states[:1] if shared else self.states).astype(complex)
        chosen = [0]
        if not shared or self.system.ensemble:
            chosen = step_size.extremes(motion, states, 2 if self.span.first else _MEMBERS)
        for index in chosen:
            start = torch.tensor(states[0 if shared else index], device=self.system.device)
            if self.system.ensemble:
                yield replace(motion, system=motion.system.member(index)), start
            else:
                yield motion, start

    def _measured(self, motion: Motion, start: Tensor, finest: int) -> list[Term]:
        state = to_numpy(start)
        fixed = [*step_size.roughness(motion), step_size.crowding(motion)]
        terms = fixed + _standing_errors(motion, state[None])
        digest = None if motion.system.cycle else motion.digest(state)
        substeps = 0
        while substeps < finest and need(terms) <= _REACH**2 * finest:
            # A comparison of two steps means nothing until both resolve every rotation.
            resolving = need([term for term in terms if term.cause in step_size.ALIASING])
            if substeps >= resolving and need(terms) <= _REACH * substeps:
                break
            wanted = min(math.ceil(need(terms) / (_REACH - 1)), 8 * max(substeps, 1))
            substeps = min(max(wanted, resolving, 2 * substeps), finest)
            terms = fixed + self._piloted(motion, start, substeps, digest)
        return terms

    def _piloted(
        self, motion: Motion, start: Tensor, substeps: int, digest: bytes | None
    ) -> list[Term]:
        with warnings.catch_warnings():  # the run itself reports what is wrong with it
            warnings.simplefilter("ignore", DbctrlWarning)
            pilot = Pilot(motion, start, substeps, self.solver)
            return _recalled((digest, substeps), pilot.errors)


def _standing_errors(motion: Motion, states: np.ndarray) -> list[Term]:
    """As if the states [trajectory, ...] lasted for a period."""
    times = np.array([0, motion.span.period])
    return step_size.local_errors(motion, times, np.stack([states, states]))


def _within(terms: list[Term], substeps: int, tolerance: float) -> bool:
    return step_size.error(terms, substeps) <= tolerance * (1 + 1e-6)


def _matrix(operator: Tensor) -> Matrix:
    return matrices(operator[None])[0]
