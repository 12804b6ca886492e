"""Teaching a network a controller's amplitudes, along the teacher's trajectories and then its own.

The second part is DAgger (Ross, Gordon and Bagnell, arXiv:1011.0686), which shows the student the
states that its own mistakes lead to.
"""

import copy
import math
from typing import NamedTuple, cast

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl.controllers.copies import in_precision
from dbctrl.controllers.filter.policy import FilterPolicy
from dbctrl.controllers.policy import Policy
from dbctrl.detection.kinds import kind_of
from dbctrl.errors import InputError
from dbctrl.loop.controller import Controller
from dbctrl.loop.feedback import low_pass
from dbctrl.loop.whitening import on_increments
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.task import Task
from dbctrl.training.descent import Descent
from dbctrl.training.soap import soap_descent

_RATE, _FAST_STEPS = 0.02, 1200  # a longer lesson goes at a lower rate
_BATCH, _LEAST_SAMPLES = 16, 6400  # trajectories in a step, and more of them if they are short
_ROUND_STEPS, _ROUND_BATCHES = 100, 8  # between new trajectories, and how many come then
_KEPT_ROUNDS = 8
_OWN_SHARE, _OWN_RATE = 0.125, 0.005  # of the steps, on the student's own trajectories
_WINDOW, _UNAVERAGED = 8, 0.03  # periods that errors are averaged over; the plain errors' weight


class Signals(NamedTuple):
    """The delayed samples that the controller was given, and the amplitudes that were applied."""

    samples: Float[Tensor, "batch period column"]
    applied: Float[Tensor, "batch period control"]


@torch.no_grad()
def observe(
    task: Task,
    controller: nn.Module,
    trajectories: int,
    seed: int,
    periods: int | None = None,
    substeps: int = 1,
) -> Signals:
    """One rollout's signals. The samples are increments, also if the task has a detector."""
    duration = task.duration if periods is None else periods * task.period
    run = task.rollout(
        on_increments(controller),
        trajectories=trajectories,
        seed=seed,
        duration=duration,
        substeps=substeps,
    )
    samples = low_pass(run.records, None, task.retention(task.detector_bandwidth))[0]
    late = nn.functional.pad(samples, (0, 0, task.delay_periods + 1, 0))
    return Signals(late[:, : samples.shape[1]], run.amplitudes)


class Imitation:
    """A teacher, and the trajectories that it has labelled most recently, for all its students."""

    def __init__(self, teacher: nn.Module, descent: Descent) -> None:
        self.teacher, self.descent, self.rounds = in_precision(teacher, torch.float32), descent, 0
        self.batch = _BATCH * math.ceil(_LEAST_SAMPLES / _BATCH / descent.periods)
        self.labelled: list[tuple[Tensor, Tensor, Tensor]] = []

    @torch.no_grad()
    def label(self, driver: nn.Module) -> None:
        """Let `driver` close the loop, and ask the teacher what it would have done."""
        descent, teacher, self.rounds = self.descent, self.teacher, self.rounds + 1
        count, seed = self.batch * _ROUND_BATCHES, derive_seed(descent.seed, "label", self.rounds)
        signals = observe(descent.task, driver, count, seed, descent.periods, descent.substeps)
        if driver is teacher and not descent.task.actuator_bandwidth:
            wanted = signals.applied
        elif advise := getattr(teacher, "advise", None):  # a filter must know what was applied
            wanted = advise(*signals)
        else:
            wanted = teacher(signals.samples, cast(Controller, teacher).initial_state(count))[0]
        centres, limits = descent.task.centres, descent.task.limits
        wanted = wanted.clamp(centres - limits, centres + limits).float()
        finite = wanted.isfinite().flatten(1).all(1)
        if not finite.any():
            raise InputError("the teacher's amplitudes are NaN; check it with `dbctrl evaluate`")
        new = (signals.samples[finite], signals.applied[finite], wanted[finite])
        self.labelled = [*self.labelled, new][-_KEPT_ROUNDS:]

    def teach(self, student: Policy, steps: int) -> None:
        """The second part is undone if it validates worse.

        That happens with a teacher of high gain: away from its own trajectories, its commands
        mostly cancel small past amplitudes that the student cannot know as well.
        """
        own, self.labelled = math.ceil(_OWN_SHARE * steps), []
        rate = _RATE * min(_FAST_STEPS / steps, 1) ** 0.5
        self.fit(student, self.teacher, steps - own, rate)
        loss, kept = self.descent.validation_loss(student), copy.deepcopy(student.state_dict())
        self.fit(student, student, own, _OWN_RATE)
        if self.descent.validation_loss(student) > loss:
            student.load_state_dict(kept)

    def fit(self, student: Policy, driver: nn.Module, steps: int, rate: float = _RATE) -> None:
        """On the trajectories of `driver`."""
        generator = torch.Generator().manual_seed(derive_seed(self.descent.seed, "batches"))
        lessons: list[Tensor] = []

        def loss(step: int) -> Tensor:
            if step % _ROUND_STEPS == 0:
                self.label(driver)
                samples, applied, wanted = map(torch.cat, zip(*self.labelled, strict=True))
                spread = self._size((wanted - wanted.mean((0, 1))) / student.steady_scale) + 1e-6
                lessons[:] = samples, applied, wanted, spread
            samples, applied, wanted, spread = lessons
            rows = torch.randint(len(samples), (self.batch,), generator=generator)
            if isinstance(student, FilterPolicy):
                found = student.advise(samples[rows], applied[rows])
            else:
                found = student(samples[rows], student.initial_state(self.batch))[0]
            return self._size(self._gaps(found, wanted[rows]) / student.steady_scale) / spread

        list(soap_descent(student, loss, steps, rate))

    def _gaps(self, found: Tensor, wanted: Tensor) -> Float[Tensor, "batch period control"]:
        """A phase comes round after 2π, or π where that only flips a homodyne sample's sign."""
        system, gaps = self.descent.task.system, found - wanted
        is_phase = torch.tensor([places == {"phase"} for places in system.control_places])
        periods = (kind_of(system.rows[k]).phase_period for k in system.monitored)
        return torch.where(is_phase, (gaps * (math.pi / max(periods, default=math.pi))).sin(), gaps)

    def _size(self, errors: Float[Tensor, "batch period control"]) -> Float[Tensor, ""]:
        """A Hamiltonian acts through its integral, so errors that soon cancel count for little."""
        system, plain = self.descent.task.system, errors.square().mean()
        if not system.diffusive or errors.shape[1] <= _WINDOW:
            return plain
        sums = nn.functional.pad(errors.cumsum(1), (0, 0, _WINDOW, 0))
        averages = (sums[:, _WINDOW:] - sums[:, :-_WINDOW]) / _WINDOW
        return averages.square().mean() + _UNAVERAGED * plain
