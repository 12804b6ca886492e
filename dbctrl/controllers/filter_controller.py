"""What the controllers that run a `FilterLaw` on a `QuantumFilter` share."""

import functools
from typing import TypeGuard

from jaxtyping import Float
from torch import Tensor

from dbctrl.controllers.filter import QuantumFilter
from dbctrl.controllers.filter_law import FilterLaw
from dbctrl.controllers.filter_loop import run_loop
from dbctrl.loop.controller import CompiledLoop, Controller
from dbctrl.solvers.base import Solver
from dbctrl.solvers.choice import kernels_allowed
from dbctrl.solvers.compiled.step import CompiledSolver
from dbctrl.solvers.compiled.traced import TracedSolver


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

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return self._run(samples, memory, None)

    def advise(
        self,
        samples: Float[Tensor, "batch period record"],
        applied: Float[Tensor, "batch period control"],
    ) -> Float[Tensor, "batch period control"]:
        """What it would command along a run from time 0 in which `applied` were the amplitudes."""
        return self._run(samples, self.initial_state(len(samples)), applied.to(self.limits))[0]

    def _run(
        self, samples: Tensor, memory: Tensor, applied: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        samples, fused = samples.to(self.limits.dtype), self.fused and kernels_allowed()
        return self.filter.run(samples, self.encode(samples), memory, self.law(), fused, applied)

    def compiled_loop(self, solver: Solver, limits: Tensor) -> CompiledLoop | None:
        tracker, real = self.filter, solver.model.real
        altered = not type(self).forward.__module__.startswith("dbctrl.") or self._forward_hooks
        if altered or not self.fused or self.limits.dtype != real or (limits < self.limits).any():
            return None
        if tracker.detector or tracker.actuator or tracker.plant.centres.any():
            return None
        if len(tracker.system.drives) or not _loops(tracker.solver(real, True)):
            return None
        if not _loops(solver) or solver.values.requires_grad:
            return None
        return functools.partial(run_loop, tracker, self.law(), solver)


def _loops(solver: Solver) -> TypeGuard[CompiledSolver | TracedSolver]:
    """Whether its kernel runs whole periods, forward and backward."""
    whole = isinstance(solver, CompiledSolver) and not solver.model.counted
    return whole or isinstance(solver, TracedSolver)
