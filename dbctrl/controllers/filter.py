"""The quantum filter inside a controller, fed only by samples and the controller's amplitudes."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.loop.plant import Plant
from dbctrl.loop.subspace import Subspace
from dbctrl.model.convert import to_density
from dbctrl.model.operators import dagger
from dbctrl.solvers.base import Model, Solver
from dbctrl.solvers.choice import choose_solver

_LARGEST = 32  # reachable levels


class Belief(NamedTuple):
    """Density matrices [batch, r, r] in the filter's basis."""

    before: Tensor  # at the start of the period that the newest sample covers
    after: Tensor  # at its end
    now: Tensor  # predicted across the delay, to the start of the period to be driven


class QuantumFilter:
    """Tracks the state up to the newest sample, then averages it forward across the delay.

    It works within the reachable subspace, knows the nominal system, and takes the detector to be
    fast. Its memory is (ρ − ρ₀, the amplitudes applied since the newest sample, how many of those
    there are), so that it starts as zeros. The count stops once samples begin to arrive.
    """

    def __init__(self, plant: Plant) -> None:
        if reason := self.obstacle(plant):
            raise InputError(f"the quantum filter cannot be built: {reason}")
        self.plant, self.space = plant, Subspace(plant.system, plant.start)
        self.levels, self.queue = self.space.system.dimension, plant.delay_periods + 1
        self.sizes = [2 * self.levels**2, self.queue * len(plant.system.controls), 1]
        self.retention = plant.retention(plant.actuator_bandwidth)
        self._solvers: dict[tuple[torch.dtype, bool], tuple[Solver, Solver, Tensor]] = {}
        self._frame = self._prepare(torch.complex128, fused=False)[0].model.basis

    @staticmethod
    def obstacle(plant: Plant) -> str | None:
        if plant.system.time_dependent:
            return "H₀ depends on time, which a controller may not know; use another policy"
        levels = Subspace(plant.system, plant.start).system.dimension
        if levels > _LARGEST:
            return f"the state reaches {levels} levels, above {_LARGEST}; use another policy"
        return None

    def _prepare(self, dtype: torch.dtype, fused: bool) -> tuple[Solver, Solver, Tensor]:
        if (dtype, fused) not in self._solvers:
            system, name = self.space.system, "kraus" if fused else "plain"
            none = system.controls[:0]
            seeing = Model(system, none, self.plant.period, 1, dtype, ket=False, controlled=True)
            solvers = [choose_solver(name, model, 256) for model in (seeing, seeing.unmonitored())]
            start = seeing.enter(to_density(self.space.start)[None])
            self._solvers[dtype, fused] = (solvers[0], solvers[1], start)
        return self._solvers[dtype, fused]

    def inside(self, operators: Tensor) -> Tensor:
        """Operators [..., d, d] of the whole system, in the filter's basis."""
        for basis in (self.space.basis, self._frame):
            operators = operators if basis is None else dagger(basis) @ operators @ basis
        return operators

    def run(
        self,
        samples: Tensor,
        memory: Tensor,
        steer: Callable[[Belief, Tensor], Tensor],
        fused: bool = True,
    ) -> tuple[Tensor, Tensor]:
        """A controller's `forward`, given steer(belief, sample) → clipped amplitudes."""
        update, predict, start = self._prepare(samples.dtype.to_complex(), fused)
        batch, levels = len(samples), self.levels
        offset, queue, count = memory.to(samples.dtype).split(self.sizes, 1)
        state = start + torch.view_as_complex(offset.reshape(batch, levels, levels, 2).contiguous())
        queue, filled = queue.reshape(batch, self.queue, -1), int(count.detach().max())
        drives = self.space.system.drive_coefficients([0.0]).to(samples)

        def driven(amplitudes: Tensor) -> Tensor:
            if not drives.shape[2]:
                return amplitudes
            return torch.cat([drives.expand(*amplitudes.shape[:2], -1), amplitudes], 2)

        commands = []
        for sample in samples.unbind(1):
            before = now = state
            if filled == self.queue:
                now = state = update.advance(state, driven(queue[:, :1]), sample[:, None], True)[0]
            if unseen := min(filled, self.queue - 1):
                silence = samples.new_zeros(batch, unseen, 0)
                now = predict.advance(state, driven(queue[:, -unseen:]), silence).state
            commands.append(steer(Belief(before, state, now), sample))
            applied = commands[-1][:, None]
            if self.retention:
                applied = torch.lerp(applied, queue[:, -1:], self.retention)
            queue = torch.cat([queue[:, 1:], applied], 1) if self.queue > 1 else applied
            filled = min(filled + 1, self.queue)
        parts = [torch.view_as_real(state - start).flatten(1), queue.flatten(1)]
        return torch.stack(commands, 1), torch.cat([*parts, torch.full_like(count, filled)], 1)


def probe_matrix(operators: Tensor) -> Tensor:
    """W such that `probe(ρ, W)` is ⟨O⟩ for each of the Hermitian operators [n, r, r]."""
    return torch.view_as_real(operators.resolve_conj()).flatten(1).T.contiguous()


def probe(rho: Tensor, matrix: Tensor) -> Tensor:
    return torch.view_as_real(rho).flatten(1) @ matrix
