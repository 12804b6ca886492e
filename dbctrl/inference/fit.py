"""Finding a system's parameters from measured records, by maximum likelihood."""

import functools
import inspect
import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dbctrl import progress as stages
from dbctrl.detection.response import Detector
from dbctrl.errors import InputError, warn
from dbctrl.inference import drift
from dbctrl.inference.checks import ModelCheck, checked_model
from dbctrl.inference.detector_search import search_with_detector
from dbctrl.inference.experiment import Experiment, checked_experiment, warn_of_unordered_starts
from dbctrl.inference.fitted import Fit
from dbctrl.inference.likelihood import Likelihood, on_trial
from dbctrl.inference.maximum import AS_GOOD, Curvature, Maximum, moved
from dbctrl.inference.timing import Policies
from dbctrl.inference.timing_search import (
    DELAY,
    SHIFT,
    Timed,
    expecting_a_shift,
    search_with_timing,
    timing_values,
)
from dbctrl.inference.wiring import FAR_BETTER, rewired, rewirings
from dbctrl.loop.substeps.choice import Substeps
from dbctrl.model.system import System, require_system
from dbctrl.model.types import ArrayLike, RealLike
from dbctrl.records.matching import names_of
from dbctrl.records.noise import TOLERANCE
from dbctrl.records.reading import Records, check_records
from dbctrl.records.series import Array, shortest_decimal
from dbctrl.tasks.language.files import load_task
from dbctrl.tasks.language.keys import parameter_names, unused_parameters
from dbctrl.tasks.language.schema import resolve
from dbctrl.tasks.spec import build_system, build_task, override, task_spec
from dbctrl.tasks.task import Task

DETECTOR = "detector"
_GUESSED_RATE = 10.0  # the factor by which the first guess of a rate may be off with no warning
_FINER = 1.4  # times the substeps or values at the first guess, for which the search is made again
_DETECTOR_PARTS = ("gain", "offset", "memory")

TaskLike: TypeAlias = Task | str | Path | Mapping[str, Any]
Guesses: TypeAlias = dict[str, float | None]


def fit(
    model: TaskLike | Callable[..., System],
    records: Records | RealLike,
    parameters: Sequence[str] | Mapping[str, float | None] | str,
    *,
    dt: float | None = None,
    amplitudes: Records | RealLike | None = None,
    policy: Policies | None = None,
    start: ArrayLike | None = None,
    substeps: Substeps = "auto",
    solver: str = "kraus",
    progress: bool | None = None,
) -> Fit:
    """The parameters that make `records` most likely, with their standard errors.

    It maximises the sum of `replay(...).log_likelihood` by its gradient. The statistical errors
    come from the curvature at the maximum. It then tests the model, and warns of what is off.

    The name "detector" also fits what stands between the increments y and the stored numbers x:

        x_k − offset = Σ_j memory_j (x_(k−j) − offset) + gain y_k

    That needs no first guess, and finds the number of terms j by itself. "delay" fits the
    loop's delay, and "shift" the time by which the amplitudes acted later than they were logged.
    Both are whole periods. A spread's size or correlation time is fitted by its parameter, or
    by a name such as "spread.delta.correlation_time". The likelihood is then summed over the
    spread's values, as it is whenever a spread moves. Otherwise a spread has its central value.

    Args:
        model: a task with named parameters, or whatever `load_task` takes; or a function that
            takes the parameters as keywords, each a 0-d tensor, and returns a `System`.
        records: from `read_records`, or [trajectory, period, channel]. They are increments, unless
            the detector is fitted or the task has one.
        parameters: the names to fit, or a mapping from them to first guesses. A task's own values
            are the guesses by default.
        dt: the records' period; by default the file's, or else the task's.
        amplitudes: those applied, [trajectory, period, control], or another file from
            `read_records`; by default the records' own.
        policy: the controller that ran, from which the amplitudes follow; or several, as a list of
            (controller, its number of shots).
        start: the state in which every record begins, or one for each; by default the task's.
        substeps: as for `replay`. All replays of a search share one number.
        solver: likewise.
        progress: count the replays; by default, on a terminal.

    Example:
        >>> lab = dbctrl.load_task("fluorescence", start="unit(|0> + |1>)", duration=1)
        >>> volts = 0.3 - 0.02 * lab.rollout(trajectories=200, seed=0).records
        >>> found = dbctrl.fit(lab, volts, ["detector"])
        >>> round(float(found.detector.gain), 3), round(float(found.detector.offset), 3)
        (-0.02, 0.3)
    """
    given = (dt, amplitudes, policy, start, substeps, solver, progress)
    found = fitted(model, records, parameters, *given)
    assert found.check is not None
    if notes := [*found.doubts, *found.check.findings]:
        warn(";\n".join(notes))
    return found


def fitted(
    model: TaskLike | Callable[..., System],
    records: Records | RealLike,
    parameters: Sequence[str] | Mapping[str, float | None] | str,
    dt: float | None = None,
    amplitudes: Records | RealLike | None = None,
    policy: Policies | None = None,
    start: ArrayLike | None = None,
    substeps: Substeps = "auto",
    solver: str = "kraus",
    progress: bool | None = None,
    strict: bool = True,
) -> Fit:
    """`fit` with no warning. Unless it is `strict`, it bears parameters that are not determined."""
    guesses, task, spec = guesses_of(parameters) if strict or parameters else {}, None, None
    drawn: list[str] = []
    if callable(model):
        wants_detector = _takes_detector(guesses, _named_arguments(model))
        timed = _takes_timing(guesses, _named_arguments(model))
        build = _checked_function(model, guesses, start)
    else:
        task = model if isinstance(model, Task) else load_task(model)
        described = spec = task_spec(task)
        wants_detector = _takes_detector(guesses, parameter_names(spec))
        if (delay := guesses.get(DELAY)) is not None:
            task = build_task(override(spec, {DELAY: delay}))
        timed = _takes_timing(guesses, parameter_names(spec))
        guesses, drawn = (
            _task_guesses(task, spec, guesses, start is None),
            drift.of_spreads(spec, guesses),
        )

        def build(values: Mapping[str, Tensor]) -> System:
            if values.get("T2", 1) <= 0:  # which would pass for no dephasing
                raise InputError(f"T2={float(values['T2']):g} is not allowed; give a time above 0")
            return build_system(described, {k: v for k, v in values.items() if k not in drawn})

    guess = np.array(list(guesses.values()), dtype=np.float64)
    system = build(dict(zip(guesses, torch.tensor(guess), strict=True)))
    if system.ensemble:
        raise InputError("the system varies by trajectory; fit one with single rates")
    known = None if task is None or wants_detector else task.detector
    start = task.start if task is not None and start is None else start
    assert start is not None
    period, is_raw = None if task is None else task.period, wants_detector or known is not None
    names = names_of(task or system)
    data = checked_experiment(
        records, system, start, amplitudes, dt, period, is_raw, names, task, policy
    )
    warn_of_unordered_starts(records, data)
    data = _to_be_timed(data, timed, system)
    if drawn and task is not None and (reason := drift.obstacle(task, data, is_raw)):
        raise InputError(f"{drawn[0]} belongs to a spread, and cannot be fitted: {reason}")
    drifts = bool(drawn) or (task is not None and drift.follows(task, data, is_raw, False))

    hidden = stages.is_shown() or None if progress is None else not progress
    with (
        stages.stage("fitting", announce=False) as stage,
        tqdm(desc="fitting", unit=" replays", disable=hidden, leave=False) as bar,
    ):
        replays = itertools.count(1)

        def tick() -> None:
            bar.update()
            stage.detail = f"replay {next(replays)}"

        with on_trial():
            count = data.substeps(system, substeps)

        def likelihood_of(data: Experiment, count: int, near: Array) -> Likelihood:
            given = (build, list(guesses), data, count, solver, tick, known)
            if not drifts:
                return Likelihood(*given)
            rough = drift.DriftLikelihood(*given, smooth=drawn, task_at=task_at, sizes=[])
            return replace(rough, sizes=drift.sizes_for(rough.task(near), count))

        def task_at(values: Mapping[str, float]) -> Task:
            return build_task(override(described, values))

        likelihood = likelihood_of(data, count, guess)

        def search(likelihood: Likelihood, guess: Array) -> Timed:
            one = functools.partial(_searched, detector=wants_detector)
            if SHIFT in timed or (timed and policy is not None):
                return search_with_timing(one, likelihood, guess, wants_detector)
            return Timed(*one(likelihood, guess), {data.timing: 0.0})

        if not wants_detector:
            _check_noise(likelihood, guess)
        if timed == [SHIFT] and not wants_detector:
            likelihood = expecting_a_shift(likelihood, guess)
        best, signs, heights = search(likelihood, guess)
        needed = data.substeps(best.likelihood.system(best.point), substeps)
        finer = likelihood_of(best.likelihood.data, max(needed, count), best.point[: len(guess)])
        if finer.resolution > _FINER * likelihood.resolution:  # the first guess was too tame
            best, signs, heights = search(finer, best.point[: len(guess)])
        if spec is not None and "T2" in guesses:
            best = _within_twice_t1(best, resolve(spec).numbers().get("T1", math.inf))
        stage.name = "finding the errors"
        times, doubts = timing_values(Timed(best, signs, heights), timed) if timed else ({}, [])
        return _concluded(best, signs + doubts, spec, times, strict)


def check_model(
    model: TaskLike,
    records: Records | RealLike,
    *,
    dt: float | None = None,
    amplitudes: Records | RealLike | None = None,
    policy: Policies | None = None,
    start: ArrayLike | None = None,
    substeps: Substeps = "auto",
) -> ModelCheck:
    """Test a task, with its detector, on the innovations of records. The arguments are `fit`'s.

    Example:
        >>> records = dbctrl.load_task("fluorescence").rollout(trajectories=50, seed=0).records
        >>> print(dbctrl.check_model("fluorescence", records + 0.1).findings[0][:24])
        channel 1 lies 0.71 stan
    """
    task = model if isinstance(model, Task) else load_task(model)
    start, is_raw = task.start if start is None else start, task.detector is not None
    timing = (dt, task.period)
    data = checked_experiment(
        records, task.system, start, amplitudes, *timing, is_raw, names_of(task), task, policy
    )
    warn_of_unordered_starts(records, data)
    return checked_model(drift.filter_of(task, data, data.substeps(task.system, substeps)), data)


def _searched(likelihood: Likelihood, guess: Array, detector: bool) -> tuple[Maximum, list[str]]:
    if detector:
        best, signs = search_with_detector(likelihood, guess)
        height = best.height
        if best.explore() and best.height > height + AS_GOOD:  # the detector's signs may turn too
            return search_with_detector(likelihood, best.point[: len(guess)])
        return best, signs
    best = Maximum(likelihood, guess)
    best.search()
    if best.explore():
        best.search()
    best.keep_guessed_signs(guess)
    return best, _crossed_wires(best, guess)


def _within_twice_t1(best: Maximum, stated: float) -> Maximum:
    """Beyond 2 T₁ the likelihood is level in T₂, so a search that strays there stays."""
    names = best.likelihood.parameters
    place = names.index("T2")

    def limit(point: Array) -> float:
        return 2 * float(point[names.index("T1")] if "T1" in names else stated)

    if best.point[place] >= limit(best.point):
        best = Maximum(best.likelihood, moved(best.point, place, 0.9 * limit(best.point)))
        best.search()
    if best.point[place] >= limit(best.point):
        best.hold_at(place, limit(best.point))
    return best


def _crossed_wires(best: Maximum, guess: Array) -> list[str]:
    """A swapped or negated channel may pass every test, with a parameter of the other sign."""
    likelihood, point = best.likelihood, best.point
    if likelihood.detector is not None:
        return []
    turned = [k for k in best.unbounded if point[k] * guess[k] < 0]
    if not turned:
        return []
    others = [np.where(np.isin(range(len(point)), turned), -point, point)]
    others += [moved(point, k, -point[k]) for k in turned if len(turned) > 1]
    others = [other for other in others if best.height_at(other) < best.height - AS_GOOD]
    found = [
        (replace(likelihood, data=rewired(likelihood.data, matrix)).at(other)[0], words, other)
        for words, matrix in rewirings(likelihood.system(point), likelihood.data)
        for other in others
    ]
    height, words, other = max(found, key=lambda trial: trial[0], default=(-math.inf, "", point))
    if height < best.height - FAR_BETTER:
        return []
    return [
        f"the fit has turned the sign of {' and '.join(best.names[k] for k in turned)}, but with "
        f"{words} the records also fit {best.listed(other)}; check the channels' order and signs"
    ]


def _concluded(
    best: Maximum,
    signs: list[str],
    spec: Mapping[str, Any] | None,
    times: Mapping[str, Array],
    strict: bool,
) -> Fit:
    """`times` are the value and the error of the delay and of the shift, if they were fitted."""
    likelihood, point, curvature = best.likelihood, best.point, best.curvature()
    names, doubts = likelihood.parameters, [*curvature.doubts, *signs]
    for group in curvature.inseparable:
        trouble = "cannot tell apart" if len(group) > 1 else "do not determine"
        listed, own = " and ".join(group), [name for name in group if name in names]
        remedy = f"leave {own[-1]} out of the fit" if own else "change the drive"
        if likelihood.calibration is None and strict:
            raise InputError(
                f"the records {trouble} {listed} (the search ended at {best.listed(point)}); "
                f"{remedy}, or start nearer"
            )
        doubts.append(f"the records {trouble} {listed}; {remedy}, or add shots from other starts")
    doubts += best.free_signs(curvature.covariance) + best.other_maxima(curvature.covariance)
    with torch.no_grad():
        model = likelihood.filter(point)
    data, changes = likelihood.data, dict[str, Any]()
    if DELAY in times and (plant := data.timing.plant) is not None:
        changes[DELAY] = shortest_decimal(round(times[DELAY][0] / data.dt) * plant.period)
        data = replace(data, timing=replace(data.timing, plant=replace(plant, **changes)))
    check = checked_model(model, data)
    shift = curvature.covariance @ likelihood.next_order(point, check.excess)
    count, unknown = len(names), {name for group in curvature.inseparable for name in group}
    covariance, bias = curvature.covariance[:count, :count].copy(), np.abs(shift[:count])
    places = [place for place, name in enumerate(names) if name in unknown]
    covariance[places, places] = math.inf

    def named(values: Array) -> dict[str, float]:
        return dict(zip(names, values[:count].tolist(), strict=True))

    task = None
    if spec is not None:
        changes |= named(point)
        if likelihood.calibration is not None and model.detector is not None:
            changes |= _with_detector(build_task(spec), model.detector, likelihood.data, doubts)
        task = build_task(override(spec, changes))
    errors = {name: float(time[1]) for name, time in times.items()}
    return Fit(
        values=named(point) | {name: shortest_decimal(t[0]) for name, t in times.items()},
        errors=named(np.sqrt(covariance.diagonal() + bias**2)) | errors,
        sampling_errors=named(bias) | dict.fromkeys(times, 0.0),
        covariance=torch.block_diag(
            torch.from_numpy(covariance), torch.tensor([*errors.values()]).double().square().diag()
        ),
        log_likelihood=best.height,
        misfit=check.misfit,
        system=model.system,
        task=task,
        detector=model.detector,
        detector_errors=_detector_errors(likelihood, point, curvature, shift),
        check=check,
        doubts=tuple(doubts),
        _source=(model, data),
        _timed=tuple(times),
        _equals=[named(other) for other in best.equals(curvature.covariance)],
    )


def _with_detector(
    task: Task, detector: Detector, data: Experiment, doubts: list[str]
) -> dict[str, Any]:
    """The changes that give a task its fitted detector, which holds at the records' period."""
    changes: dict[str, Any] = {DETECTOR: detector.to_plain()}
    if task.detector_bandwidth is not None:  # the detector's memory has taken its place
        changes["detector_bandwidth"] = None
    if not math.isclose(data.dt, task.period, rel_tol=1e-3):
        periods = {"delay": task.delay / data.dt, "duration": max(task.duration / data.dt, 1)}
        changes |= {"period": data.dt} | {key: round(n) * data.dt for key, n in periods.items()}
        doubts.append(
            f"the fitted task has the records' period {data.dt:g} in place of {task.period:g}, "
            "since the detector holds only there; its delay and duration are rounded to suit"
        )
    return changes


def _detector_errors(
    likelihood: Likelihood, point: Array, curvature: Curvature, shift: Array
) -> dict[str, Tensor]:
    """By the derivatives of the detector's numbers with respect to the fitted coordinates."""
    if likelihood.calibration is None:
        return {}

    def parts(values: Tensor) -> tuple[Tensor, ...]:
        detector = likelihood.filter(values).detector
        return tuple(getattr(detector, key) for key in _DETECTOR_PARTS)

    errors, at = {}, torch.tensor(point)
    covariance, flat = torch.from_numpy(curvature.covariance), torch.from_numpy(curvature.flat)
    steps = 1e-6 * torch.where(at != 0, at.abs(), 1.0)
    steps[len(likelihood.parameters) :] = 1e-6
    with torch.no_grad():
        centre = parts(at)
        beside = [parts(at - step) for step in torch.diag(steps)]
    for key, middle, *others in zip(_DETECTOR_PARTS, centre, *beside, strict=True):
        slopes = (middle[..., None] - torch.stack(others, -1)) / steps
        variances = ((slopes @ covariance) * slopes).sum(-1) + (
            slopes @ torch.from_numpy(shift)
        ) ** 2
        loose = (slopes @ flat.T).square().sum(-1) > 0.01 * variances
        errors[key] = torch.where(loose, math.inf, variances.sqrt())
    return errors


def _takes_detector(guesses: Guesses, own_names: Sequence[str]) -> bool:
    """Remove the word "detector" from the guesses, unless the model has a parameter so named."""
    if DETECTOR not in guesses or DETECTOR in own_names:
        return False
    if guesses.pop(DETECTOR) is not None:
        raise InputError("the detector takes no first guess; name it alone, or with None")
    return True


def _takes_timing(guesses: Guesses, own_names: Sequence[str]) -> list[str]:
    """Likewise for "delay" and "shift"."""
    names = [name for name in guesses if name in (DELAY, SHIFT) and name not in own_names]
    for name in names:
        del guesses[name]
    return names


def _to_be_timed(data: Experiment, names: Sequence[str], system: System) -> Experiment:
    """A log's own shift needs no policy, unless that is to tell the delay too."""
    timing = data.timing
    if SHIFT in names and timing.log is None:
        raise InputError("shift is that of logged amplitudes; pass them, or fit delay instead")
    if DELAY in names and timing.log is None and not timing.policies:
        raise InputError("to fit the delay, pass the policy that ran, or the amplitudes")
    if list(names) == [SHIFT] and timing.policies:
        return data.timed(replace(timing, policies=(), delay=0), system)
    return data


def _named_arguments(function: Callable[..., System]) -> list[str]:
    return [] if isinstance(function, System) else list(inspect.signature(function).parameters)


def guesses_of(parameters: Sequence[str] | Mapping[str, float | None] | str) -> Guesses:
    parameters = [parameters] if isinstance(parameters, str) else parameters
    guesses = dict(parameters) if isinstance(parameters, Mapping) else dict.fromkeys(parameters)
    if not guesses:
        raise InputError("there is nothing to fit; name a parameter, such as efficiency")
    for name, guess in guesses.items():
        if guess is not None and not (isinstance(guess, numbers.Real) and math.isfinite(guess)):
            raise InputError(f"the first guess {name}={guess!r} is not allowed; give a real number")
    return guesses


def _task_guesses(
    task: Task, spec: Mapping[str, Any], guesses: Guesses, uses_start: bool
) -> Guesses:
    problem = resolve(spec)
    own = {name: drift.stated(task, name) or problem.require_number(name) for name in guesses}
    in_start = set(parameter_names(spec)) - set(unused_parameters(spec, ["start"]))
    if uses_start and (names := in_start.intersection(guesses)):
        raise InputError(
            f"{min(names)} enters task.start, which is not fitted; write the starting state "
            "without it, or leave it out of the fit"
        )
    return {name: own[name] if guess is None else guess for name, guess in guesses.items()}


def _checked_function(
    function: Callable[..., System], guesses: Guesses, start: ArrayLike | None
) -> Callable[[Mapping[str, Tensor]], System]:
    if isinstance(function, System):
        raise InputError("a System has no named parameters; pass a function that builds it")
    if start is None or None in guesses.values():
        raise InputError("to fit a function, pass start= and first guesses, as {'rate': 1.0}")
    try:
        inspect.signature(function).bind(**guesses)
    except TypeError as error:
        raise InputError(f"the function does not take {list(guesses)} ({error})") from None

    def build(values: Mapping[str, Tensor]) -> System:
        require_system(system := function(**values))
        return system

    return build


def _check_noise(likelihood: Likelihood, guess: Array) -> None:
    if likelihood.detector is None:
        data, tolerance = (
            likelihood.data,
            _GUESSED_RATE if _fits_rate(likelihood, guess) else TOLERANCE,
        )
        records = Records(data.stored, data.dt, data.channels)
        check_records(records, likelihood.system(guess), tolerance=tolerance)


def _fits_rate(likelihood: Likelihood, guess: Array) -> bool:
    with torch.enable_grad():
        values = torch.tensor(guess, requires_grad=True)
        system = likelihood.system(values)
        rates = system.rates[system.monitored].sum()
        if rates.requires_grad:
            rates.backward(inputs=[values])
    return values.grad is not None and bool(values.grad.any())
