"""A control problem: a system in its loop, and the cost to be kept low."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.kinds import detections
from dbctrl.detection.response import Detector
from dbctrl.errors import InputError
from dbctrl.loop.controller import ControllerLike
from dbctrl.loop.feedback import Feedback
from dbctrl.loop.gradients import likelihood_ratios, reweighted, warn_of_zero_rates
from dbctrl.loop.hidden import Hidden, Values
from dbctrl.loop.histories import count_histories, every_record
from dbctrl.loop.loop import Loop
from dbctrl.loop.observables import Observables, StateFunction, is_function, require_one_by_one
from dbctrl.loop.plant import Plant, Span, count_periods
from dbctrl.loop.precision import in_precision, working_dtype
from dbctrl.loop.run import Bookmark, Carry, Run
from dbctrl.loop.start import starting_states
from dbctrl.loop.stepper import Stepper
from dbctrl.loop.subspace import Subspace
from dbctrl.loop.substeps.choice import Obeyed, StepChoice, Substeps, as_substeps
from dbctrl.loop.whitening import on_increments
from dbctrl.model.code import correlations, logical_operators, logical_paulis, orthonormal_words
from dbctrl.model.convert import as_count, as_ket, as_list, as_number, as_operator, to_density
from dbctrl.model.dims import agreed_dims
from dbctrl.model.eager import eager
from dbctrl.model.operators import norm_bound, projector
from dbctrl.model.states import KETS, MATRICES
from dbctrl.model.system import DENSE_LIMIT, System, require_system
from dbctrl.model.types import ArrayLike
from dbctrl.solvers.choice import usable_solver
from dbctrl.solvers.cycle import stop_places
from dbctrl.solvers.noise import Noise
from dbctrl.solvers.spec import RunSpec, Signals, Stops
from dbctrl.solvers.unravelling import are_kets_faster, drawn_kets, typical_kets
from dbctrl.tasks.run_costs import RunCost, Seen

_LARGEST_CODE = 1024  # levels: with the reference, a density matrix has twice as many
_TYPICAL_DRAWS = 64  # of a task's spread, among which the step serves the hardest


@dataclass(frozen=True, kw_only=True, eq=False)
class Task(Plant):
    """What to control, through which loop, and to what end.

    The cost at the end of a period is 1 − ⟨q|ρ|q⟩ for a `target` q, ⟨observable⟩ or cost(ρ),
    plus power_cost Σ u² + slew_cost Σ (du/dt)². For the goal "final" these two are averaged over
    the periods so far.

    Attributes:
        system: the system, with its controls.
        start: the ket or density matrix at time 0. For a `code` it is the mixture of its words.
        period: the time Δ between samples.
        duration: the length of a run.
        delay: the age of a sample, beyond one period, when it reaches the controls.
        limit: the largest |u_j|: one number, or one for each control.
        detector_bandwidth: rate of a first-order low pass on the samples.
        actuator_bandwidth: rate of a first-order low pass on the amplitudes.
        detector: what the laboratory stores of the increments, as a `Detector` or its mapping.
            A policy trained for the task takes those stored samples.
        target: a pure state.
        observable: a Hermitian operator, whose expectation replaces the infidelity as the cost.
        cost: in place of both, a function from density matrices [batch, d, d] to costs [batch].
            It is taken never to fall below 0, or below its attribute `floor`. It must not average
            over its batch.
        goal: "hold" scores the whole run. "final" scores its end alone, and lets a controller
            count the periods.
        code: two kets, in place of a start and a target. The goal is then "memory": to keep any
            state of this qubit, at the cost 1 − F for the average fidelity F.
        logical: {"X": …, "Z": …}, the operators that read that qubit; by default the code's own.
        break_even: the lifetime that a memory's gain is measured against.
        score_every: the periods from one reading of a memory to the next.
        time_cost: with a `Stop`, the price of each unit of time until a trajectory ends.
        name: shown in tables and logs.
        control_names: likewise.
        truncations: the projector on each top level that should stay empty, by name.
        vary: (seed, first_trajectory, trajectories) → the system with per-trajectory numbers.
        training: suggested training settings.
        spec: the description that the task was built from, if any.

    Example:
        >>> X, Y, Z = map(dbctrl.pauli, "XYZ")
        >>> system = dbctrl.System(X, [dbctrl.Channel(Z, efficiency=0.7)], controls=[Y])
        >>> loop = {"period": 0.01, "delay": 0.02, "limit": 10}
        >>> task = dbctrl.Task(system=system, start=[0, 1], target=[1, 0], duration=0.5, **loop)
        >>> task.costs(task.rollout(trajectories=8, seed=0)).shape
        torch.Size([8, 50])
    """

    duration: float
    start: Tensor = cast(Tensor, None)
    detector: Detector | None = None
    target: Tensor | None = None
    observable: Tensor | None = None
    cost: StateFunction | None = None
    goal: str = "hold"
    power_cost: float = 0.0
    slew_cost: float = 0.0
    time_cost: float = 0.0
    code: Any = None
    logical: Mapping[str, Tensor] | None = None
    break_even: float | None = None
    score_every: int = 1
    name: str = "task"
    control_names: Sequence[str] = ()
    truncations: Sequence[tuple[str, Tensor]] = ()
    vary: Callable[[int, int, int], System] | None = None
    training: Mapping[str, Any] = field(default_factory=dict)
    spec: Mapping[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self._check_memory()
        super().__post_init__()
        d, controls = self.system.dimension, len(self.system.controls)
        self._set("duration", as_number(self.duration, "duration"))
        count_periods(self.duration, self.period, "duration", "period")
        for name in ("power_cost", "slew_cost", "time_cost"):
            self._set(name, as_number(getattr(self, name), name, allow_zero=True))
        if self.periods % self.score_every:
            raise InputError(
                f"duration={self.duration:g} has {self.periods} periods, so it does not end at a "
                f"reading; make them a multiple of score_every={self.score_every}"
            )
        if all(aim is None for aim in (self.target, self.observable, self.cost, self.code)):
            raise InputError(
                "the task has no objective; give a target state or an observable, or a cost"
            )
        if self.cost is not None and (self.observable is not None or not is_function(self.cost)):
            raise InputError(
                "cost takes a function of density matrices, in place of an observable; give an "
                "operator as observable=, and only one of the two"
            )
        if self.cost is not None and not isinstance(self.cost, RunCost):
            require_one_by_one(self.cost, "cost", self.system)
        if self.goal not in ("hold", "final") and self.code is None:
            raise InputError(f"goal={self.goal!r} is unknown; use 'hold' or 'final'")
        if self.system.stops and self.goal != "final":
            raise InputError(
                f"the task has a stop, but its goal is {self.goal}, which never ends; use the goal "
                "final"
            )
        if self.time_cost and not self.system.stops:
            raise InputError(
                f"time_cost={self.time_cost:g} has no effect, since every trajectory lasts the "
                "whole duration; add a stop, or leave it out"
            )
        if self.target is not None:
            self._set("target", as_ket(self.target, "target", d))
        if self.observable is not None:
            operator = as_operator(self.observable, "observable", d, True, d > DENSE_LIMIT)
            self._set("observable", operator)
        names = tuple(self.control_names) or tuple(
            name or f"u{j + 1}" for j, name in enumerate(self.system.control_names)
        )
        if len(names) != controls:
            raise InputError(
                f"control_names has {len(names)} names for {controls} controls; give one for each"
            )
        self._set("control_names", names)
        tops = dict(self.truncations).items()
        checked = [
            (n, as_operator(top, f"truncations[{n!r}]", d, True, d > DENSE_LIMIT))
            for n, top in tops
        ]
        self._set("truncations", tuple(checked))
        if (given := self.detector) is not None:
            plain = given.to_plain() if isinstance(given, Detector) else given
            detector = Detector.from_plain(plain, len(detections(self.system, self.period)))
            detector.require_period(self.period, "period")
            self._set("detector", detector)
        if not self.deadline:
            self._set("system", self.system.continued(self.periods))
        if self.system.ensemble:
            raise InputError(
                f"the system has values for {self.system.ensemble} trajectories, but a task runs "
                "any number; give it single values, and draw them with load_task(..., spread=...)"
            )

    def _check_memory(self) -> None:
        require_system(self.system)
        self._set("score_every", as_count(self.score_every, "score_every"))
        if self.code is None:
            if self.start is None:
                raise InputError("the task has no start; give the state at time 0, or a code")
            if self.logical or self.break_even is not None or self.score_every > 1:
                raise InputError("logical, break_even and score_every need a code; give one")
            return
        if any(aim is not None for aim in (self.target, self.observable, self.cost)):
            raise InputError("a code stands in place of a target, observable or cost; give one")
        if self.system.dimension > _LARGEST_CODE:
            raise InputError(f"a code takes at most {_LARGEST_CODE:,} levels; use fewer")
        agreed_dims(
            system=self.system, code=self.code, logical=[*dict(self.logical or {}).values()]
        )
        words = orthonormal_words(self.code, self.system.dimension)
        logical = logical_operators(self.logical, words)
        settled = {"code": words, "start": words.T @ words.conj() / 2, "goal": "memory"}
        if self.break_even is not None:
            settled["break_even"] = as_number(self.break_even, "break_even")
        for name, value in (settled | {"logical": self.logical and logical}).items():
            self._set(name, value)

    @functools.cached_property
    def correlations(self) -> Tensor:
        """Of a memory: the operators for λ_X, λ_Y and λ_Z, on a reference qubit and the system."""
        return correlations(logical_paulis(self.logical, self.code))

    @property
    def periods(self) -> int:
        return round(self.duration / self.period)

    @property
    def deadline(self) -> int | None:
        return self.periods if self.goal == "final" else None

    @property
    def cost_name(self) -> str:
        plain = (
            self.observable is None
            and self.cost is None
            and not self.power_cost
            and not self.slew_cost
            and not self.time_cost
        )
        return (
            "infidelity" if plain else self.cost.name if isinstance(self.cost, RunCost) else "cost"
        )

    @functools.cached_property
    def floor(self) -> float:
        """A value that the cost cannot go below."""
        if self.cost is not None and self.is_linear and not hasattr(self.cost, "floor"):
            lowest = float(torch.linalg.eigvalsh(self.cost_operator)[0])
            return lowest if lowest < -1e-12 * norm_bound(self.cost_operator) else 0.0
        if self.observable is None:
            return float(getattr(self.cost, "floor", 0.0))
        if self.observable.is_sparse:
            return -norm_bound(self.observable)
        return float(torch.linalg.eigvalsh(self.observable.detach())[0])

    @property
    def is_linear(self) -> bool:
        """Whether the cost is the mean of `cost_operator`."""
        return self.cost is None or getattr(self.cost, "_operator", None) is not None

    @property
    def cost_operator(self) -> Tensor:
        """The observable, 1 − |q⟩⟨q|, or the operator of a `Cost` that is linear.

        That of a memory acts on a reference qubit and the system.
        """
        if self.observable is not None:
            return self.observable
        if self.code is not None:
            return torch.eye(2 * self.system.dimension) / 2 - self.correlations.sum(0) / 6
        if (operator := getattr(self.cost, "_operator", None)) is not None:
            return cast(Tensor, operator)
        if self.cost is not None or self.target is None:
            raise InputError(
                "the task's cost is not linear in ρ, so it has no operator; use task.cost"
            )
        return torch.eye(len(self.target)).to(self.target) - projector(self.target)

    @functools.cached_property
    def subspace(self) -> Subspace:
        return Subspace(self.system, self.start, self.vary is None, self.code)

    @functools.cached_property
    def prefers_kets(self) -> bool:
        """Whether training and scoring run with `kets=True`."""
        space = self.subspace
        return self.is_linear and are_kets_faster(space.system, space.start)

    def substeps(self, duration: float | None = None, kets: bool | None = None) -> int:
        """What `substeps="auto"` means in this task, whatever the controller and the noise."""
        key = (self._span(duration), self.prefers_kets if kets is None else kets)
        if key not in self._chosen_substeps:
            self._chosen_substeps[key] = self._step_choice(duration, kets=key[1]).resolve("auto")
        return self._chosen_substeps[key]

    def check_substeps(self, substeps: int, duration: float | None = None) -> None:
        """Warn if `substeps` is too coarse. `rollout` obeys a number without this check."""
        self._step_choice(duration).resolve(as_count(substeps, "substeps"))

    @functools.cached_property
    def _chosen_substeps(self) -> dict[tuple[Span, bool], int]:
        return {}

    @functools.cached_property
    def _typical_system(self) -> System:
        return self._drawn_system(Noise(0, _TYPICAL_DRAWS))

    def _drawn_system(self, noise: Noise) -> System:
        if self.vary is None:
            return self.subspace.system
        system = self.vary(noise.seed, noise.first_trajectory, noise.trajectories)
        system = system if system.device == self.system.device else system.to(self.system.device)
        return self.subspace.extended(system if self.deadline else system.continued(self.periods))

    def _span(self, duration: float | None) -> Span:
        length = as_number(self.duration if duration is None else duration, "duration")
        return Span(self.period, count_periods(length, self.period, "duration", "period"))

    def _step_choice(
        self, duration: float | None, solver: str = "kraus", kets: bool | None = None
    ) -> StepChoice:
        span, kets = self._span(duration), self.prefers_kets if kets is None else kets
        system, starts = self._typical_system, self.subspace.start[None]
        if kets:
            starts = typical_kets(starts)
        elif not system.keeps_purity:
            starts = to_density(starts[0])[None]
        watched = self.watched(self.subspace.system).given
        return StepChoice(
            system,
            starts,
            span,
            self._run_ranges,
            solver,
            watched=watched,
            are_costs=True,
            kets=kets,
        )

    @eager
    def rollout(
        self,
        controller: ControllerLike | None = None,
        *,
        trajectories: int,
        seed: int,
        first_trajectory: int = 0,
        duration: float | None = None,
        substeps: Substeps = 1,
        dtype: torch.dtype = torch.complex64,
        solver: str = "kraus",
        observables: ArrayLike = (),
        stops: Stops = "obey",
        kets: bool = False,
    ) -> Run:
        """`simulate` in this task's loop.

        Observable 0 of the result is the infidelity or the task's observable; yours follow it.
        A number of `substeps` is obeyed with no warning, as training needs. With
        `stops="watch"` no trajectory stops, and `stop_costs` tells what stopping would have cost.
        With `kets`, a memory's final kets have its reference qubit as their leftmost factor.
        """
        agreed_dims(system=self.system, observables=observables)
        solver, is_chosen = usable_solver(solver), as_substeps(substeps) == "auto"
        if is_chosen and solver == "kraus":
            substeps = self.substeps(duration, kets)
        elif is_chosen:  # torchsde needs more, and "plain" may run no kernel in choosing
            substeps = self._step_choice(duration, solver, kets).resolve("auto")
        noise = Noise(
            as_count(seed, "seed", least=0),
            as_count(trajectories, "trajectories"),
            as_count(first_trajectory, "first_trajectory", least=0),
        )
        spec = self.run_spec(noise, cast(int, substeps), dtype, solver, stops, kets, duration)
        warn_of_zero_rates(spec.system)
        loop = self._loop(
            spec, on_increments(controller, self.detector, runs=True), duration, observables
        )
        if kets:
            loop.observables.require_linear()
        run = in_precision(replace(loop, noise=noise).run(self.first_carry(spec)), dtype)
        scoring = not torch.is_grad_enabled() and not self.limits.isfinite().all()
        if is_chosen or (scoring and run.substeps >= self.substeps(duration, kets)):
            self._step_choice(duration, kets=kets).review(_with_signals(run, spec.signals))
        return self._as_rollout(run, solver, self.drawn_values(noise, duration), kets)

    def histories(
        self,
        controller: ControllerLike | None = None,
        *,
        duration: float | None = None,
        substeps: int = 1,
        dtype: torch.dtype = torch.complex64,
        solver: str = "kraus",
        copies: int = 1,
        stops: Stops = "obey",
    ) -> tuple[Run, Float[Tensor, " history"]]:
        """A rollout for each record that discrete measurements can give, and its probability."""
        periods = self._span(duration).periods
        count = int(count_histories(self.system, periods)) * copies
        spec = self.run_spec(Noise(0, count), substeps, dtype, usable_solver(solver), stops)
        records = every_record(spec.system, periods, spec.dtype.to_real()).repeat(copies, 1, 1)
        loop = replace(self._loop(spec, controller, duration, ()), records=records)
        run = in_precision(loop.run(self.first_carry(spec)), dtype)
        return self._as_rollout(run, spec.solver, {}), cast(Tensor, run.log_likelihood).exp()

    def run_spec(
        self,
        noise: Noise,
        substeps: int = 1,
        dtype: torch.dtype = torch.complex64,
        solver: str = "kraus",
        stops: Stops = "obey",
        kets: bool = False,
        duration: float | None = None,
    ) -> RunSpec:
        """How the trajectories of this noise are run, within the subspace and with their draws."""
        system, start = self._drawn_system(noise), self.subspace.start
        if system.ensemble not in (None, noise.trajectories):
            raise InputError(
                f"vary gave values for {system.ensemble} trajectories, and was asked for "
                f"{noise.trajectories}; return one value for each"
            )
        watched, hidden = self.watched(system), self.hidden
        choice = StepChoice(system, start[None], self._span(None), self._run_ranges, kets=kets)
        return RunSpec(
            system=system,
            period=self.period,
            substeps=choice.resolve(Obeyed(substeps)),
            dtype=working_dtype(dtype, system, self.period, watched.parts),
            form=KETS if kets or (start.ndim == 1 and system.keeps_purity) else MATRICES,
            noise=noise,
            observables=watched.operators,
            bounds=self.limits + self.centres.abs(),
            trajectories=noise.trajectories,
            solver=solver,
            stops=stops,
            signals=hidden.signals(self.drawn_values(noise, duration)) if hidden else None,
        )

    @property
    def hidden(self) -> Hidden | None:
        return self.vary if isinstance(self.vary, Hidden) else None

    def drawn_values(self, noise: Noise, duration: float | None = None) -> Values:
        """Those of the spreads, [trajectory, period], or [trajectory, 1] if they stand still."""
        return self.hidden.paths(noise, self._span(duration).periods) if self.hidden else {}

    @property
    def _run_ranges(self) -> np.ndarray:
        return self.hidden.ranges(self.ranges) if self.hidden else self.ranges

    def first_carry(self, spec: RunSpec) -> Carry:
        if spec.form is KETS and spec.noise is not None:
            return Carry(drawn_kets(self.subspace.start[None], spec.noise))
        mark = Bookmark(Carry(self.subspace.start[None]), 0, self.period, spec.substeps, None)
        return Carry(starting_states(spec.system, mark, spec.trajectories))

    def path(self, trajectories: int = 64) -> str:
        """The fastest path that a training step can take, as `run.path` names it."""
        with torch.no_grad():
            spec = self.run_spec(Noise(0, trajectories), stops="watch", kets=self.prefers_kets)
            solver = Stepper(replace(spec, differentiable=True)).solver
        filtered = self.detector_bandwidth or self.actuator_bandwidth
        looks = self.watched(spec.system).need_state or (spec.signals and spec.signals.multiply)
        return "compiled loop" if solver.loops and not (filtered or looks) else solver.name

    def _loop(
        self,
        spec: RunSpec,
        controller: ControllerLike | None,
        duration: float | None,
        observables: ArrayLike,
    ) -> Loop:
        feedback, inside = None, self.subspace.restrict_controller(controller, self)
        if inside is not None:
            feedback = Feedback(inside, self, spec.dtype.to_real(), spec.solver)
        return Loop(
            spec=spec,
            observables=self.watched(spec.system, observables),
            periods=self._span(duration).periods,
            feedback=feedback,
            progress=False,
        )

    @property
    def _by_overlap(self) -> bool:
        """Whether the fidelity is watched, because the cost's operator would be too large."""
        is_target = self.observable is None and self.cost is None and self.code is None
        return is_target and self.system.dimension > DENSE_LIMIT

    def watched(self, system: System, observables: ArrayLike = ()) -> Observables:
        """Within the subspace: what `state_costs` takes, and then the `observables`."""
        first = self.target if self._by_overlap else self.cost
        first = self.cost_operator if self.is_linear and not self._by_overlap else first
        own = self.cost.watched if isinstance(self.cost, RunCost) else [first]
        inside = map(self.subspace.restrict_observable, (*own, *as_list(observables)))
        return Observables(list(inside), system)

    def state_costs(self, means: Tensor) -> Tensor:
        return 1 - means if self._by_overlap else means

    def _as_rollout(self, run: Run, solver: str, values: Values, kets: bool = False) -> Run:
        """With the cost as observable 0, and the system's own last states."""
        if run._pathwise is not None:
            inner = self._as_rollout(run._pathwise, solver, values, kets)
            ratios = likelihood_ratios(cast(Tensor, inner._draws))
            run = replace(
                run, expect=reweighted(inner.expect, ratios), _draws=inner._draws, _pathwise=inner
            )
        elif isinstance(self.cost, RunCost):
            run = self._with_cost(run, self.cost, solver, values)
        elif self._by_overlap:
            costs = self.state_costs(run.expect[..., :1])
            run = replace(run, expect=torch.cat([costs, run.expect[..., 1:]], -1))
        lifted = self.subspace.lift(run.final_state, kets)
        return replace(run, final_state=lifted, _values=values, _bookmark=None)

    def _with_cost(self, run: Run, cost: RunCost, solver: str, values: Values) -> Run:
        """At time 0 it has the value of the first period."""
        count, stops, at_stops = len(cost.watched), len(self.system.stops), run._at_stops
        if run.stop_times is not None:  # a trajectory keeps what it had in its last period
            asked = stop_places(self.system.stages(self.period), self.system, run.amplitudes)
            stopping = torch.stack([each for _, each in asked]).any(0)
            rows = (stopping.cumsum(1) == stopping).cumsum(1) - 1
            values = {n: v.expand_as(rows).gather(1, rows) for n, v in values.items()}
            amplitudes = run.amplitudes.take_along_dim(rows[..., None], 1)
        else:
            amplitudes = run.amplitudes
        seen = Seen(
            run.expect[:, 1:, :count].real, amplitudes, run.records, values, 0, run.substeps, solver
        )
        costs, _, draws = cost.of(self, seen)
        if at_stops is not None:
            each = (seen._replace(means=at_stops[:, k::stops, :count].real) for k in range(stops))
            at_stops = torch.stack([cost.of(self, s).costs for s in each], 2).flatten(1)[..., None]
        costs = torch.cat([costs[:, :1], costs], 1)[..., None]
        return replace(
            run,
            expect=torch.cat([costs, run.expect[..., count:]], 2),
            _at_stops=at_stops,
            _draws=run._draws if draws is None else torch.nn.functional.pad(draws, (1, 0)),
        )

    def costs(self, run: Run) -> Float[Tensor, "trajectory period"]:
        """The cost at the end of each period of a rollout. Its mean has an unbiased gradient."""
        if run._pathwise is not None and run._draws is not None:
            return reweighted(self.costs(run._pathwise), likelihood_ratios(run._draws)[:, 1:])
        costs = self.readings(run.expect[..., 0].real)
        if self.time_cost:
            times = (
                run.times[1:]
                if run.stop_times is None
                else run.times[1:].minimum(run.stop_times[:, None])
            )
            costs = costs + self.time_cost * times.to(costs)
        return costs + self._spent(run) if self.power_cost or self.slew_cost else costs

    def readings(self, means: Tensor) -> Tensor:
        """From means [trajectory, time, ...] to the newest reading at the end of each period."""
        if (every := self.score_every) == 1:
            return means[:, 1:]
        return means[:, torch.arange(1, means.shape[1]) // every * every]

    def stop_costs(self, run: Run) -> tuple[Float[Tensor, "trajectory place"], Tensor]:
        """For a rollout that watched its stops: the cost of ending at each, in order of time.

        Also returns each one's command, which runs from −1 to 1 and stops above 0. Like the
        `_pathwise` run, these lack the likelihood ratios of clicks and outcomes.
        """
        run, stops = run._pathwise or run, self.system.stops
        assert run._at_stops is not None
        places = stop_places(self.system.stages(self.period), self.system, run.amplitudes)
        times = torch.stack([time for time, _ in places], 2) + run.times[:-1, None].to(
            run.amplitudes
        )
        costs = run._at_stops[..., 0].real + self.time_cost * times.flatten(1)
        if self.power_cost or self.slew_cost:  # what was spent until then, over the whole duration
            shares = (
                torch.arange(1, run.amplitudes.shape[1] + 1).to(costs) / run.amplitudes.shape[1]
            )
            costs = costs + (self._spent(run) * shares).repeat_interleave(len(stops), 1)
        columns = [self.system.control_index(stop.controls[0]) for stop in stops]
        centres, limits = (values[columns].to(costs) for values in (self.centres, self.limits))
        return costs, ((run.amplitudes[..., columns] - centres) / limits).flatten(1)

    def effort(self, amplitudes: Tensor, before: Tensor) -> Float[Tensor, "trajectory period"]:
        """The costs on power and slew, of amplitudes that follow the one period `before`."""
        effort = (amplitudes * self.power_cost**0.5).square().sum(2)
        if self.slew_cost:
            changes = amplitudes.diff(dim=1, prepend=before)
            effort = effort + (changes * (self.slew_cost**0.5 / self.period)).square().sum(2)
        return effort

    def _spent(self, run: Run) -> Float[Tensor, "trajectory period"]:
        effort = self.effort(run.amplitudes, torch.zeros_like(run.amplitudes[:, :1]))
        if self.goal == "final":
            effort = effort.cumsum(1) / torch.arange(1, effort.shape[1] + 1).to(effort)
        return effort


def _with_signals(run: Run, signals: Signals | None) -> Run:
    """Its amplitudes for all the controls of the run's system."""
    if signals is None:
        return run
    values = signals.values.to(run.amplitudes).expand(-1, run.amplitudes.shape[1], -1)
    return replace(
        run, amplitudes=torch.cat([signals.scaled(values, run.amplitudes), run.amplitudes], 2)
    )
