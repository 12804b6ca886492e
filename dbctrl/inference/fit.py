"""Finding a system's parameters from measured records, by maximum likelihood."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dbctrl.atomic import write_atomically
from dbctrl.errors import InputError, warn
from dbctrl.formatting import aligned, estimate
from dbctrl.inference.likelihood import Likelihood
from dbctrl.inference.maximum import Maximum
from dbctrl.loop.replay import replay
from dbctrl.model.convert import as_number, as_state, as_tensor
from dbctrl.model.system import System, require_system
from dbctrl.records.noise import TOLERANCE
from dbctrl.records.reading import Records, check_records
from dbctrl.tasks.language.files import load_task, write_task_file
from dbctrl.tasks.language.keys import parameter_names, unused_parameters
from dbctrl.tasks.language.schema import resolve
from dbctrl.tasks.spec import build_system, build_task, override, task_spec
from dbctrl.tasks.task import Task

_MOST_MISFIT = 4.0  # χ² per degree of freedom
_GUESSED_RATE = 10.0  # the factor by which the first guess of a rate may be off with no warning


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`.

    Attributes:
        values: the parameters of greatest likelihood, by name.
        errors: their standard errors: the statistical and the sampling error in quadrature.
        sampling_errors: the bias to expect from a likelihood of first order in the period.
        covariance: the statistical one, [parameter, parameter].
        log_likelihood: of all the records, at `values`.
        misfit: χ² per degree of freedom of the mean record; near 1 if the model describes it.
        system: the system at `values`.
        task: the task at `values`, if a task was fitted.
    """

    values: dict[str, float]
    errors: dict[str, float]
    sampling_errors: dict[str, float]
    covariance: Tensor = field(repr=False)
    log_likelihood: float
    misfit: float
    system: System = field(repr=False)
    task: Task | None = field(repr=False)

    def table(self) -> str:
        """The values and their errors as plain text."""
        rows = [["parameter", "value", "statistical error", "sampling error"]]
        for name, variance in zip(self.values, self.covariance.diagonal().tolist(), strict=True):
            parts = (f"{error:.2g}" for error in (variance**0.5, self.sampling_errors[name]))
            rows.append([name, estimate(self.values[name], self.errors[name]), *parts])
        return (
            f"{aligned(rows)}\n± is one standard error. Log-likelihood {self.log_likelihood:.2f}, "
            f"misfit {self.misfit:.2f} (about 1 for a good model)."
        )

    def save(self, path: str | Path) -> Path:
        """Write the fitted task as a file for `dbctrl train`, with the errors as a comment."""
        if self.task is None:
            raise InputError("a function was fitted, not a task; build a Task from .system")
        path = write_task_file(Path(path).expanduser(), task_spec(self.task))
        comment = "".join(f"# {line}\n" for line in self.table().splitlines())
        return write_atomically(path, comment.encode() + path.read_bytes())


def fit(
    model: Task | str | Path | Mapping[str, Any] | Callable[..., System],
    records: Any,
    parameters: Sequence[str] | Mapping[str, float | None] | str,
    *,
    dt: float | None = None,
    amplitudes: Any = None,
    start: Any = None,
    substeps: int = 1,
    solver: str = "kraus",
    progress: bool | None = None,
) -> Fit:
    """The parameters that make `records` most likely, with their standard errors.

    It maximises the sum of `replay(...).log_likelihood` by its gradient. The statistical errors
    come from the curvature at the maximum.

    Args:
        model: a task with named parameters, or whatever `load_task` takes; or a function that
            takes the parameters as keywords, each a 0-d tensor, and returns a `System`.
        records: from `read_records`, or increments [trajectory, period, channel].
        parameters: the names to fit, or a mapping from them to first guesses. A task's own values
            are the guesses by default.
        dt: the records' period; by default the file's, or else the task's.
        amplitudes: those applied, [trajectory, period, control]; by default the file's.
        start: the state in which every record begins; by default the task's.
        substeps: as for `replay`.
        solver: likewise.
        progress: count the replays; by default, on a terminal.

    Example:
        >>> records = dbctrl.read_records("lab.csv")
        >>> found = dbctrl.fit("device.yaml", records, ["efficiency", "detuning"])
        >>> policy = dbctrl.train(found.task)
    """
    guesses = _guesses(parameters)
    if callable(model):
        spec, build = None, _checked_function(model, guesses, start)
        period = None
    else:
        task = model if isinstance(model, Task) else load_task(model)
        described = spec = task_spec(task)
        guesses = _task_guesses(spec, guesses)
        period, start = task.period, task.start if start is None else start

        def build(values: Mapping[str, Tensor]) -> System:
            return build_system(described, values)

    guess = np.array(list(guesses.values()), dtype=np.float64)
    system = build(dict(zip(guesses, torch.tensor(guess), strict=True)))
    if system.ensemble:
        raise InputError("the system varies by trajectory; fit one with single rates")
    start = as_state(start, "start", system.dimension)
    data = _checked_records(records, dt, period, amplitudes, system, start, substeps)
    assert data.dt is not None
    likelihood = Likelihood(
        build, list(guesses), start, data.values, data.amplitudes, data.dt, substeps, solver
    )
    check_records(
        data, system, tolerance=_GUESSED_RATE if _fits_rate(likelihood, guess) else TOLERANCE
    )

    hidden = None if progress is None else not progress
    with tqdm(desc="fitting", unit=" replays", disable=hidden, leave=False) as bar:
        best = Maximum(likelihood, guess, bar.update)
    pull, misfit = likelihood.diagnose(best.point)
    if misfit > _MOST_MISFIT:
        warn(
            f"the fitted model does not describe the mean record (misfit {misfit:.3g}, not about "
            "1), so the errors are too small; check the starting state, the amplitudes, the "
            "offset and the first guesses"
        )
    bias = np.abs(best.covariance @ pull)

    def named(values: Any) -> dict[str, float]:
        return dict(zip(guesses, values.tolist(), strict=True))

    return Fit(
        values=named(best.point),
        errors=named(np.sqrt(best.covariance.diagonal() + bias**2)),
        sampling_errors=named(bias),
        covariance=torch.from_numpy(best.covariance),
        log_likelihood=best.height,
        misfit=misfit,
        system=likelihood.system(best.point),
        task=None if spec is None else build_task(override(spec, named(best.point))),
    )


def _guesses(parameters: Any) -> dict[str, float | None]:
    parameters = [parameters] if isinstance(parameters, str) else parameters
    guesses = dict(parameters) if isinstance(parameters, Mapping) else dict.fromkeys(parameters)
    if not guesses:
        raise InputError("there is nothing to fit; name a parameter, such as efficiency")
    for name, guess in guesses.items():
        if guess is not None and not (isinstance(guess, numbers.Real) and math.isfinite(guess)):
            raise InputError(f"the first guess {name}={guess!r} is not allowed; give a real number")
    return guesses


def _task_guesses(spec: Mapping[str, Any], guesses: dict[str, Any]) -> dict[str, float | None]:
    problem = resolve(spec)
    own = {name: problem.require_number(name) for name in guesses}
    in_start = set(parameter_names(spec)) - set(unused_parameters(spec, ["start"]))
    if names := in_start.intersection(guesses):
        raise InputError(
            f"{min(names)} enters task.start, which is not fitted; write the starting state "
            "without it, or leave it out of the fit"
        )
    return own | {name: guess for name, guess in guesses.items() if guess is not None}


def _checked_function(
    function: Callable[..., System], guesses: Mapping[str, Any], start: Any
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


def _checked_records(
    given: Any,
    dt: float | None,
    period: float | None,
    amplitudes: Any,
    system: System,
    start: Tensor,
    substeps: int,
) -> Records:
    names: tuple[str, ...] = ()
    if isinstance(given, Records):
        if dt is not None and given.dt is not None and not math.isclose(dt, given.dt, rel_tol=1e-3):
            raise InputError(f"dt={dt:g} but the records have dt={given.dt:g}; leave it out")
        amplitudes = given.amplitudes if amplitudes is None else amplitudes
        given, period, names = given.values, given.dt or period, given.channels
    elif isinstance(given, str | Path):
        raise InputError(f"records={given!r} is a path; pass dbctrl.read_records({given!r})")
    dt = as_number(period if dt is None else dt, "dt")
    with torch.no_grad():  # checks every shape, and warns of a coarse step
        first = replay(
            system, start, given, dt, amplitudes=amplitudes, substeps=substeps, progress=False
        )
    if amplitudes is not None:
        amplitudes = as_tensor(amplitudes, "amplitudes").real.detach()
        amplitudes = amplitudes.reshape(-1, *amplitudes.shape[-2:])
    return Records(first.records.detach(), dt, names, amplitudes)


def _fits_rate(likelihood: Likelihood, guess: Any) -> bool:
    with torch.enable_grad():
        values = torch.tensor(guess, requires_grad=True)
        system = likelihood.system(values)
        rates = system.rates[system.monitored].sum()
        if rates.requires_grad:
            rates.backward(inputs=[values])
    return values.grad is not None and bool(values.grad.any())
