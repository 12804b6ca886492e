"""Restricting a system to the states that it can reach, which is exact and can be far cheaper.

The ten-site Heisenberg chain has 1,024 levels, but its controls keep a singlet among 42 of them.
"""

import weakref
from typing import Any

import torch
from jaxtyping import Complex
from torch import Tensor

from dbctrl.loop.controller import CompiledLoop, Controller, ControllerLike
from dbctrl.loop.feedback import checked_controller
from dbctrl.loop.observables import is_function
from dbctrl.loop.plant import Plant
from dbctrl.model.code import with_reference
from dbctrl.model.convert import as_tensor, hermitian_part, is_hermitian, largest_entry
from dbctrl.model.operators import dagger, projector
from dbctrl.model.span import reachable_subspace
from dbctrl.model.structure import FEW_LEVELS
from dbctrl.model.system import DENSE_LIMIT, System
from dbctrl.model.terms import Terms, is_timed
from dbctrl.solvers.base import Solver

_FEW_LEVELS = 64  # up to here, the full search is cheap
_MOST_LEVELS = 64  # of a large system's subspace; its operators are dense there
_WORTH_STRUCTURE = 4  # times fewer levels, which make up for dense gates
_CHECKED: weakref.WeakKeyDictionary[Controller, System] = weakref.WeakKeyDictionary()


class Subspace:
    """`system` and `start` within the smallest subspace that holds the start and is never left.

    With a `code`, the whole space has a reference qubit too, entangled with the two words.
    """

    def __init__(
        self, system: System, start: Tensor, allowed: bool = True, code: Tensor | None = None
    ) -> None:
        self.own_levels = None if code is None else system.dimension
        if code is not None:
            system, start = self.extended(system), code.flatten() / 2**0.5
        self.system, self.start = system, start
        self.basis: Tensor | None = None
        numbers = (start, *system.parameters(), *system.buffers())
        if not allowed or any(n.requires_grad for n in numbers):
            return
        parts = [system.hamiltonian[None], system.drives, system.channel_terms, system.controls]
        for operation in system.operations:
            if (spanning := operation.spanning) is None:
                return
            parts.append(torch.stack(spanning))
        basis = None
        if system.dimension > _FEW_LEVELS:
            basis = _small_subspace([part[k] for part in parts for k in range(len(part))], start)
        if basis is None and system.dimension <= DENSE_LIMIT:
            basis = reachable_subspace(torch.cat(parts), start.to(system.device))
        most = system.dimension - 1
        if system.operations:  # whose structure is lost in another basis
            most = min(most, max(FEW_LEVELS, system.dimension // _WORTH_STRUCTURE))
        if basis is not None and 1 < basis.shape[1] <= most:
            self.basis = basis
            self.system = system.transformed(self.restrict)
            self.start = dagger(basis) @ start if start.ndim == 1 else self.restrict(start)

    def extended(self, system: System) -> System:
        """In the whole space."""
        return system if self.own_levels is None else system.transformed(with_reference)

    def restrict(self, operator: Tensor) -> Tensor:
        if self.basis is None:
            return operator
        inside = dagger(self.basis) @ (operator @ self.basis)
        return hermitian_part(inside) if is_hermitian(operator, 1e-12) else inside

    def restrict_observable(self, observable: Any) -> Any:
        """One of the system's, or an operator of the whole space."""
        if self.basis is None and self.own_levels is None:
            return observable
        if is_function(observable):
            return lambda rho: observable(self.lift(rho))
        if is_timed(observable):
            terms = Terms(observable, "observable")
            return terms.transformed(self.restrict_observable, "observable")
        tensor = as_tensor(observable, "observable")
        if tensor.numel() == self.own_levels:
            tensor = projector(tensor.flatten())
        if len(tensor) == self.own_levels:
            tensor = with_reference(tensor)
        if self.basis is not None and tensor.numel() == len(self.basis):
            return projector(dagger(self.basis) @ tensor.to_dense().flatten().to(self.basis))
        return self.restrict(tensor)

    def restrict_controller(
        self, controller: ControllerLike | None, plant: Plant
    ) -> ControllerLike | None:
        """The controller, checked against the whole system and then freed of its operators."""
        if self.basis is None or controller is None:
            return controller
        if isinstance(controller, Controller) and _CHECKED.get(controller) is plant.system:
            return _AmplitudesOnly(controller)
        checked = checked_controller(controller, plant)
        if isinstance(checked, Controller):  # at 256 levels, checking costs more than a step
            _CHECKED[checked] = plant.system
        return _AmplitudesOnly(checked)

    def lift(self, states: Tensor, kets: bool = False) -> Tensor:
        """A batch of states as the system's own. To stay `kets`, they keep any reference qubit."""
        if self.basis is not None:
            basis = self.basis.to(states.dtype)
            states = states @ basis.T if states.ndim == 2 else basis @ states @ dagger(basis)
        if (d := self.own_levels) is None or kets:
            return states
        if states.ndim == 2:
            return (halves := states.view(-1, 2, d)).mT @ halves.conj()
        return states[:, :d, :d] + states[:, d:, d:]


def _small_subspace(
    operators: list[Complex[Tensor, "d d"]], start: Complex[Tensor, " d *columns"]
) -> Complex[Tensor, "d r"] | None:
    """`reachable_subspace` of a ket under large operators, unless it has many levels.

    Each round applies one random mixture of the operators to the basis, so it costs a few products.
    """
    if start.ndim != 1:
        return None
    scaled = [operator / size for operator in operators if (size := largest_entry(operator))]
    scaled += [dagger(operator) for operator in scaled if not is_hermitian(operator, 1e-12)]
    generator, basis = torch.Generator().manual_seed(0), start[:, None].to(operators[0].device)
    while scaled and (rank := basis.shape[1]) <= _MOST_LEVELS:
        mixtures = torch.randn(len(scaled), rank, rank + 1, generator=generator).to(basis)
        images = [o @ (basis @ mixture) for o, mixture in zip(scaled, mixtures, strict=True)]
        outside = torch.stack(images).sum(0)
        size = float(outside.norm())
        for _ in range(2):  # twice is enough to orthogonalise
            outside = outside - basis @ (dagger(basis) @ outside)
        vectors, sizes, _ = torch.linalg.svd(outside, full_matrices=False)
        if sizes[0] <= 1e-12 * size:
            return basis
        # Faint directions wait for a later round, since their rounding error would spread.
        basis = torch.cat([basis, vectors[:, sizes > max(0.05 * sizes[0], 1e-12 * size)]], 1)
    return None


class _AmplitudesOnly(Controller):
    def __init__(self, controller: Any) -> None:
        super().__init__()
        self.inner = controller
        if hasattr(controller, "tape_per_period"):
            self.tape_per_period = controller.tape_per_period

    def compiled_loop(self, solver: Solver, limits: Tensor) -> CompiledLoop | None:
        offers = isinstance(self.inner, Controller)
        return self.inner.compiled_loop(solver, limits) if offers else None

    def initial_state(self, batch: int) -> Tensor:
        return self.inner.initial_state(batch)

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return self.inner(samples, memory)
