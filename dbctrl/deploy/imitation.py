"""Teaching a network a controller's amplitudes on the network's own trajectories.

This is DAgger (Ross, Gordon and Bagnell, arXiv:1011.0686). Imitating the teacher's trajectories
alone would leave the student ignorant of the states that its own mistakes lead to.
"""

import math

import torch
from torch import Tensor, nn

from dbctrl import progress
from dbctrl.controllers.copies import in_precision
from dbctrl.controllers.recurrent import RecurrentPolicy
from dbctrl.deploy.descent import Descent
from dbctrl.deploy.signals import observe
from dbctrl.deploy.soap import Soap
from dbctrl.errors import InputError
from dbctrl.solvers.noise import derive_seed

_RATE = 0.02
_BATCH, _LEAST_SAMPLES = 16, 6400  # trajectories in a step, and more of them if they are short
_ROUND_STEPS, _ROUND_BATCHES = 100, 8  # between new trajectories, and how many come then
_KEPT_ROUNDS = 8


class Imitation:
    """A teacher, and the trajectories that it has labelled most recently, for all its students."""

    def __init__(self, teacher: nn.Module, descent: Descent) -> None:
        self.teacher, self.descent, self.rounds = in_precision(teacher, torch.float32), descent, 0
        self.batch = _BATCH * math.ceil(_LEAST_SAMPLES / _BATCH / descent.periods)
        self.labelled: list[tuple[Tensor, Tensor]] = []

    @torch.no_grad()
    def label(self, driver: nn.Module) -> None:
        """Let `driver` close the loop, and ask the teacher what it would have done."""
        descent, teacher, self.rounds = self.descent, self.teacher, self.rounds + 1
        count, seed = self.batch * _ROUND_BATCHES, derive_seed(descent.seed, "label", self.rounds)
        signals = observe(descent.task, driver, count, seed, descent.periods, descent.substeps)
        if hasattr(teacher, "advise"):  # a filter must know which amplitudes were really applied
            wanted = teacher.advise(*signals)
        else:
            wanted = teacher(signals.samples, teacher.initial_state(count))[0]
        centres, limits = descent.task.centres, descent.task.limits
        wanted = wanted.clamp(centres - limits, centres + limits).float()
        finite = wanted.isfinite().flatten(1).all(1)
        if not finite.any():
            raise InputError("the teacher's amplitudes are NaN; check it with `dbctrl evaluate`")
        self.labelled = [*self.labelled, (signals.samples[finite], wanted[finite])][-_KEPT_ROUNDS:]

    def teach(self, student: RecurrentPolicy, steps: int, stage: progress.Stage) -> None:
        optimiser = Soap(student, _RATE, steps)
        generator = torch.Generator().manual_seed(derive_seed(self.descent.seed, "batches"))
        for step in range(steps):
            stage.detail = f"step {step + 1} of {steps}"
            if step % _ROUND_STEPS == 0:
                self.label(student if step else self.teacher)
                samples, wanted = map(torch.cat, zip(*self.labelled, strict=True))
                spread = (wanted / student.steady_scale).var((0, 1)).mean().clamp(min=1e-6).sqrt()
            rows = torch.randint(len(samples), (self.batch,), generator=generator)
            found = student(samples[rows], student.initial_state(self.batch))[0]
            optimiser.step(((found - wanted[rows]) / student.steady_scale / spread).square().mean())
