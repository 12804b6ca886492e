"""The result of a fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.atomic import write_atomically
from dbctrl.detection.response import MAX_ORDER, Detector
from dbctrl.errors import InputError, warn
from dbctrl.formatting import aligned, estimate
from dbctrl.inference.checks import ModelCheck, checked_model
from dbctrl.inference.experiment import Experiment, checked_experiment
from dbctrl.inference.filtering import Filter, homodyne_columns
from dbctrl.inference.likelihood import on_trial
from dbctrl.inference.timing import Policies, periods_of
from dbctrl.loop.run import Run
from dbctrl.model.system import System
from dbctrl.model.types import ArrayLike, Operators, RealLike
from dbctrl.records.matching import names_of
from dbctrl.records.reading import Records
from dbctrl.tasks.language.files import write_task_file
from dbctrl.tasks.spec import task_spec
from dbctrl.tasks.task import Task

_UNKNOWN, _LAGS_SHOWN = "not determined", 3


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`.

    Attributes:
        values: the parameters of greatest likelihood, by name.
        errors: their standard errors: the statistical and the sampling error in quadrature.
            Infinite for a parameter that the records cannot part from others.
        sampling_errors: the bias to expect from a likelihood of first order in the period.
        covariance: the statistical one, [parameter, parameter].
        log_likelihood: of all the records, at `values`.
        misfit: χ² per degree of freedom of the mean record; near 1 if the model describes it.
        system: the system at `values`.
        task: the task at `values`, with the detector, if a task was fitted.
        detector: the fitted one, or else the task's.
        detector_errors: the standard errors of its gain, offset and memory, if it was fitted.
        check: the tests of the fitted model on its innovations.
        doubts: what the records leave open, in plain words.

    Example:
        >>> task = dbctrl.load_task("fluorescence", efficiency=0.8)
        >>> records = task.rollout(trajectories=100, seed=0).records
        >>> found = dbctrl.fit("fluorescence", records, {"efficiency": 0.5})
        >>> abs(found.values["efficiency"] - 0.8) < 3 * found.errors["efficiency"]
        True
        >>> found.replay(records[:2]).final_state.shape
        torch.Size([2, 2, 2])
    """

    values: dict[str, float]
    errors: dict[str, float]
    sampling_errors: dict[str, float]
    covariance: Float[Tensor, "parameter parameter"] = field(repr=False)
    log_likelihood: float
    misfit: float
    system: System = field(repr=False)
    task: Task | None = field(repr=False)
    detector: Detector | None = field(default=None, repr=False)
    detector_errors: dict[str, Tensor] = field(default_factory=dict, repr=False)
    check: ModelCheck | None = field(default=None, repr=False)
    doubts: tuple[str, ...] = field(default=(), repr=False)
    _source: tuple[Filter, Experiment] | None = field(default=None, repr=False)
    _timed: tuple[str, ...] = field(default=(), repr=False)  # the values that are whole periods
    _equals: Sequence[dict[str, float]] = field(default=(), repr=False)  # other maxima, as high

    def rows(self) -> list[list[str]]:
        """Each parameter, its value, and its statistical and sampling errors."""
        rows = []
        for name, variance in zip(self.values, self.covariance.diagonal().tolist(), strict=True):
            parts = [f"{error:.2g}" for error in (variance**0.5, self.sampling_errors[name])]
            parts = parts if math.isfinite(variance) else ["", ""]
            shown = _shown(self.values[name], self.errors[name])
            if name in self._timed and self._source is not None:
                periods = periods_of(round(self.values[name] / self._source[1].dt))
                shown = f"{shown if variance else format(self.values[name], 'g')} ({periods})"
            rows.append([name, shown, *parts])
        return rows

    def detector_rows(self, lags: int = MAX_ORDER) -> list[list[str]]:
        """Each of the detector's numbers, as `detector.gain[0, 1]`, and its value."""
        rows, columns = [], set(homodyne_columns(self.system))
        for key, errors in self.detector_errors.items():
            values, lagged = getattr(self.detector, key), key == "memory"
            for index in np.ndindex(*errors.shape):
                if set(index[lagged:]) <= columns and not (lagged and index[0] >= lags):
                    shown = _shown(float(values[index]), float(errors[index]))
                    rows.append([f"detector.{key}{list(index)}", shown])
        return rows

    def table(self) -> str:
        """The values and their errors as plain text."""
        rows = [["parameter", "value", "statistical error", "sampling error"], *self.rows()]
        rows += [[*row, "", ""] for row in self.detector_rows(_LAGS_SHOWN)]
        lags = self.detector_errors.get("memory")
        order = "" if lags is None else f" The detector's memory has the order {len(lags)}."
        order += f" Its first {_LAGS_SHOWN} lags are shown." * (
            lags is not None and len(lags) > _LAGS_SHOWN
        )
        return (
            f"{aligned(rows)}\n± is one standard error. Log-likelihood {self.log_likelihood:.2f}, "
            f"misfit {self.misfit:.2f} (about 1 for a good model).{order}"
        )

    def save(self, path: str | Path) -> Path:
        """Write the fitted task as a file for `dbctrl train`, with the errors as a comment."""
        if self.task is None:
            raise InputError("a function was fitted, not a task; build a Task from .system")
        path = write_task_file(Path(path).expanduser(), task_spec(self.task))
        lines = "\n".join([self.table(), *self.doubts]).splitlines()
        comment = "".join(f"# {line}\n" for line in lines)
        return write_atomically(path, comment.encode() + path.read_bytes())

    def replay(
        self,
        records: Records | RealLike,
        observables: Operators = (),
        *,
        start: ArrayLike | None = None,
        amplitudes: Records | RealLike | None = None,
        policy: Policies | None = None,
        save_every: int = 1,
        save_states: bool = False,
        progress: bool | None = None,
    ) -> Run:
        """The states that records imply, given as they were stored. It warns if the model is off.

        The run's `records` are the whitened increments, and its `log_likelihood` is that of the
        stored numbers. The arguments are those of `fit` and `dbctrl.replay`.

        Args:
            records: [trajectory, period, channel], taken as those that were fitted.
            start: one state, or one for each shot; by default the fit's.
            amplitudes: as they were logged; a fitted shift is applied to them.
        """
        assert self._source is not None
        model, fitted = self._source
        given = fitted.starts[0] if start is None else start
        has_detector, names = self.detector is not None, names_of(self.task or self.system)
        if not any(names.channels):  # then they follow those that were fitted
            names = names._replace(channels=fitted.channels)
        known = (None, fitted.dt, has_detector, names, fitted.timing.plant, policy)
        data = checked_experiment(records, self.system, given, amplitudes, *known)
        is_fitted = torch.equal(data.stored, fitted.stored)
        if start is None and len(fitted.starts) > 1:
            if not is_fitted:
                raise InputError(
                    "each fitted shot had a start of its own; pass start= for these too"
                )
            data = replace(data, starts=fitted.starts)
        ours, theirs = data.timing, fitted.timing
        if is_fitted and policy is None and (ours.log is None or theirs.policies):
            data = replace(
                data, amplitudes=fitted.amplitudes, earlier=fitted.earlier, timing=theirs
            )
        elif bool(ours.policies) == bool(theirs.policies):
            data = data.timed(replace(theirs, policies=ours.policies, log=ours.log), self.system)
        elif "shift" in self._timed and not ours.policies:
            data = data.timed(
                replace(ours, shift=round(self.values["shift"] / data.dt)), self.system
            )
        run = model.run(data, observables, save_every, save_states, progress)
        with on_trial():
            findings = checked_model(model, data).findings
        if news := [f for f in findings if self.check is None or f not in self.check.findings]:
            warn(";\n".join(news))
        return run


def _shown(value: float, error: float) -> str:
    return estimate(value, error) if math.isfinite(error) else f"{value:.4g}, {_UNKNOWN}"
