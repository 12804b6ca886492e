"""When the controls acted: the amplitudes of a policy at some delay, or of a log at some shift."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl.errors import InputError
from dbctrl.loop.controller import ControllerLike, first_real_tensor
from dbctrl.loop.feedback import Wiring, checked_controller, low_pass
from dbctrl.loop.plant import Plant
from dbctrl.loop.run import Carry
from dbctrl.loop.stopped import idle_amplitudes
from dbctrl.model.system import System
from dbctrl.records.series import Array

Amplitudes = Float[Tensor, "#shot period control"]
Policies: TypeAlias = ControllerLike | Sequence[tuple[ControllerLike, int]]

_UNUSUAL = 4.0  # of log-likelihood, by which a timing that the task does not allow for has to win
_LAGS, _MOST_SAMPLES = range(-4, 33), 2**17
_CLEAR, _FAINT, _ONSET = 6.0, 0.05, 0.2  # standard errors; a correlation; its share of the peak


@dataclass(frozen=True)
class Timing:
    """The policies see each sample `delay` periods late; they or the `log` act `shift` later.

    Attributes:
        plant: the loop, if it is known.
        policies: each with the number of shots that it ran, in order.
        waits: whether the controls are idle until the first shifted amplitudes come, or else
            have the values of these.
        expected: the log's shift, if its feedback and the task's delay tell it.
    """

    plant: Plant | None = field(default=None, compare=False)
    policies: Sequence[tuple[nn.Module, int]] = field(default=(), compare=False)
    log: Amplitudes | None = field(default=None, compare=False)
    delay: int = 0
    shift: int = 0
    waits: bool = False
    expected: int | None = field(default=None, compare=False)

    @property
    def handicap(self) -> float:
        return _UNUSUAL * (
            bool(self.shift) if self.policies else self.expected not in (None, self.shift)
        )

    def near(self, reach: int) -> Iterator["Timing"]:
        """Other timings of the same policies or log."""
        if not self.policies:
            shifts = range(self.shift - reach, self.shift + reach + 1)
            yield from (replace(self, shift=s, waits=False) for s in shifts)
            yield from (replace(self, shift=s, waits=True) for s in shifts if s > 0)
            return
        assert self.plant is not None
        total = self.delay + self.shift
        for late in range(max(total - reach, 0), total + reach + 1):
            # Hardware may also hold back the amplitudes, by the whole delay or by what it adds.
            for delay in {late, 0, min(self.plant.delay_periods, late)}:
                yield replace(self, delay=delay, shift=late - delay, waits=delay < late)

    def amplitudes(self, stored: Tensor, system: System) -> Amplitudes | None:
        applied = self.commanded(stored) if self.policies else self.log
        if applied is None or not self.shift:
            return applied
        rows = torch.arange(applied.shape[1]) - self.shift
        shifted = applied[:, rows.clamp(0, len(rows) - 1)]
        if self.waits:
            shifted[:, rows < 0] = idle_amplitudes(system)
        if not self.policies:  # the ends of the shots confirm a log's stops
            stops = [system.control_index(stop.controls[0]) for stop in system.stops]
            shifted[..., stops] = applied[..., stops]
        return shifted

    @torch.no_grad()
    def commanded(self, stored: Float[Tensor, "shot period column"]) -> Amplitudes:
        """A controller's output is a function of its samples, so the records tell it."""
        assert self.plant is not None
        wiring, parts = Wiring(self.plant, torch.float64), []
        seen = low_pass(stored, None, wiring.detector)[0]
        seen = nn.functional.pad(seen, (0, 0, self.delay + 1, 0))[:, : stored.shape[1]]
        shots = seen.split([count for _, count in self.policies])
        for (policy, count), samples in zip(self.policies, shots, strict=True):
            like = first_real_tensor(policy)
            memory = policy.initial_state(count)  # type: ignore[operator]
            parts.append(policy(samples if like is None else samples.to(like), memory)[0].cpu())
        commands = torch.cat(parts)
        if commands.shape[2] != len(wiring.limits) or not commands.isfinite().all():
            raise InputError(
                f"the policy does not give {len(wiring.limits)} finite amplitudes for each sample; "
                "pass the policy that ran, and the records as it saw them"
            )
        return wiring.actuate(Carry(stored), commands)[0]


def timing_of(plant: Plant | None, given: Policies | None, shots: int, dt: float) -> Timing:
    if given is None:
        is_known = plant is not None and math.isclose(dt, plant.period, rel_tol=1e-3)
        return Timing(plant if is_known else None)
    runs: list[Any] = list(given) if isinstance(given, list | tuple) else [(given, shots)]
    if not all(isinstance(run, list | tuple) and len(run) == 2 for run in runs):
        raise InputError("policy takes one policy, or a list of (policy, its number of shots)")
    if (total := sum(count for _, count in runs)) != shots:
        raise InputError(f"the policies ran {total:,} shots, but the records hold {shots:,}")
    if (plant := plant or getattr(runs[0][0], "task", None)) is None:
        raise InputError("the policy's delay and limits are not known; fit a task, not a function")
    if not math.isclose(dt, plant.period, rel_tol=1e-3):
        raise InputError(
            f"the records have dt={dt:g}, but the policy runs with the period {plant.period:g}; "
            "pass the samples that it saw, or the amplitudes"
        )
    checked = [checked_controller(policy, plant) for policy, _ in runs]  # a law becomes a module
    policies = [
        (own if hasattr(policy, "sampled") else policy, count)
        for (policy, count), own in zip(runs, checked, strict=True)
    ]
    return Timing(plant, policies, delay=plant.delay_periods)


class Response(NamedTuple):
    """Amplitudes first follow the sample `lag` periods before them: the delay and one more."""

    lag: int
    strength: float  # their largest correlation with any earlier sample


def response(amplitudes: Array, innovations: Array) -> Response | None:
    """None if there is no feedback. Both are [shot, period, column], with NaN after a stop.

    No amplitude can depend on an innovation that has not reached the controller. What is new in
    an amplitude is what its last value does not explain.
    """
    shots, periods = max(_MOST_SAMPLES // amplitudes.shape[1], 1), amplitudes.shape[1]
    if len(amplitudes) < len(innovations) or periods < 3:
        return None
    innovations, amplitudes = innovations[:shots], amplitudes[:shots]
    live = np.isfinite(innovations[..., :1])
    mean = (amplitudes * live).sum(0) / live.sum(0).clip(1) if len(live) > 1 else amplitudes.mean(1)
    u = (amplitudes - mean) * live
    u[np.abs(u) <= 1e-6 * np.abs(amplitudes).max((0, 1))] = 0  # rounding, of equal amplitudes
    kept = (u[:, 1:] * u[:, :-1]).sum((0, 1)) / np.square(u[:, :-1]).sum((0, 1)).clip(1e-300)
    u[:, 1:] -= kept * u[:, :-1] * live[:, 1:]
    noise, found = np.nan_to_num(innovations), {}
    for lag in (lag for lag in _LAGS if abs(lag) < periods - 1):
        later, earlier = (slice(max(k, 0), periods + min(k, 0)) for k in (lag, -lag))
        a, b = u[:, later].reshape(-1, u.shape[2]), noise[:, earlier].reshape(-1, noise.shape[2])
        sums, errors = np.abs(a.T @ b), np.sqrt(np.square(a).T @ np.square(b))
        sizes = np.sqrt(np.outer(np.square(a).sum(0), np.square(b).sum(0))).clip(1e-300)
        found[lag] = float((sums / sizes * (sums > _CLEAR * errors)).max(initial=0))
    if (peak := max(found.values(), default=0)) < _FAINT:
        return None
    return Response(next(lag for lag, size in found.items() if size >= _ONSET * peak), peak)


def periods_of(count: int) -> str:
    return f"{abs(count)} period{'s' * (abs(count) != 1)}"
