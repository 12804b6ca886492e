"""What the controllers that run a `FilterLaw` on a `QuantumFilter` share."""

import functools

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.controllers.filter.law import FilterLaw
from dbctrl.controllers.filter.loop import run_loop
from dbctrl.controllers.filter.quantum import QuantumFilter, Steer
from dbctrl.controllers.hooks import is_altered
from dbctrl.loop.controller import CompiledLoop, Controller
from dbctrl.solvers.base import Solver


class FilterController(Controller):
    """A subclass sets `filter` and `limits`, and gives its `law`."""

    filter: QuantumFilter
    limits: Tensor
    fused = True

    @property
    def tape_per_period(self) -> int:
        return self.filter.tape_per_period

    def law(self) -> FilterLaw:
        raise NotImplementedError

    def encode(self, samples: Tensor) -> Tensor:
        """The law's inputs."""
        return samples

    def steering(self) -> FilterLaw | Steer:
        """What `forward` applies to each prediction."""
        return self.law()

    def forward(
        self, samples: Tensor, memory: Tensor, *, applied: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        samples = samples.to(self.limits.dtype)
        inputs = self.encode(samples)
        return self.filter.run(samples, inputs, memory, self.steering(), self.fused, applied)

    def advise(
        self,
        samples: Float[Tensor, "batch period record"],
        applied: Float[Tensor, "batch period control"],
    ) -> Float[Tensor, "batch period control"]:
        """What it would command along a run from time 0 in which `applied` were the amplitudes."""
        memory, applied = self.initial_state(len(samples)), applied.to(self.limits)
        # A subclass's own `forward` knows no `applied`.
        call = self if type(self).forward.__module__.startswith("dbctrl.") else self._unaltered
        amplitudes: Tensor = call(samples, memory, applied=applied)[0]
        return amplitudes

    _unaltered = forward

    def compiled_loop(self, solver: Solver, limits: Tensor) -> CompiledLoop | None:
        tracker, real = self.filter, solver.model.real
        if is_altered(self) or not self.fused or tracker.extras:
            return None
        if self.limits.dtype != real or (limits < self.limits).any():
            return None
        if tracker.detector or tracker.actuator or solver.values.requires_grad:
            return None
        if not torch.equal(tracker.system.centres, solver.model.centres):
            return None
        if len(tracker.system.drives) or not tracker.stepper(real, True).solver.loops:
            return None
        if tracker.ahead and not tracker.stepper(real, True, purpose="mean").solver.loops:
            return None
        return functools.partial(run_loop, tracker, self.law(), solver)
