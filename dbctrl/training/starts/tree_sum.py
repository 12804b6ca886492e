"""The exact sum over outcomes for many lookup tables at once, where nothing mixes the state.

With only gates and faithful measurements, ρ = RR† keeps the rank of its start, and histories
share the work for what they have in common. Its plain twin is `Task.histories`.
"""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from dbctrl.model.convert import to_density
from dbctrl.model.operators import dagger
from dbctrl.model.span import is_diagonal
from dbctrl.solvers.base import Model
from dbctrl.solvers.operations import GateUnitary, KrausOperators, operators_of
from dbctrl.solvers.spec import RunSpec
from dbctrl.tasks.task import Task

Roots = Complex[Tensor, "node d rank"]

_NEGLIGIBLE = 1e-4  # the weight of the start that is left out
_UNREACHED = 1e-12


def is_unmixed(task: Task) -> bool:
    system = task.system
    still = not (len(system.channels) or len(system.drives) or system.hamiltonian.to_dense().any())
    faithful = all(getattr(step, "confusion", None) is None for step in system.operations)
    plain = not (task.power_cost or task.slew_cost or task.actuator_bandwidth or system.stops)
    return still and faithful and plain and not system.controls.to_dense().any()


class TreeSum:
    def __init__(self, task: Task) -> None:
        self.task, system = task, task.system
        model = Model.of(RunSpec(system=system, period=task.period, dtype=torch.complex64))
        self.steps = [(step, operators_of(step, model)) for step in system.operations]
        start, idle = to_density(task.start).detach(), task.centres.float()[None]
        # Diagonal measurements keep a diagonal state so, and R is then just its diagonal.
        self.diagonal = is_diagonal(start[None]) and all(
            getattr(operators(idle), "ndim", None) == 3 for _, operators in self.steps
        )
        weights, vectors = torch.linalg.eigh(start)
        roots = (vectors * weights.clamp(min=0).sqrt())[:, weights.cumsum(0) > _NEGLIGIBLE]
        self.start = (start.diagonal().sqrt()[:, None] if self.diagonal else roots).to(model.dtype)

    def __call__(
        self, rows: list[Float[Tensor, "member _ control"]]
    ) -> Float[Tensor, "member history"]:
        """Each history's probability times its cost above the floor, given each period's rows."""
        members = len(rows[0])
        roots = self.start.expand(members, -1, -1)
        for period, given in enumerate(rows):
            given = given.flatten(0, 1)
            for step, operators in self.steps:
                if step.acts_in(period):
                    amplitudes = given.repeat_interleave(len(roots) // len(given), 0)
                    roots = _applied(operators, amplitudes, roots)
        return self._weighted_costs(roots).view(members, -1)

    def _weighted_costs(self, roots: Roots) -> Float[Tensor, " node"]:
        task, populations = self.task, _squares(roots).sum(2)
        chances = populations.sum(1)
        if task.cost is not None:
            scale = 1 / chances.clamp(min=_UNREACHED)[:, None]
            if self.diagonal:
                states = (populations * scale + 0j).diag_embed()
            else:
                states = (roots * scale[..., None]) @ dagger(roots)
            return chances * (task.cost(states).real.nan_to_num() - task.floor)
        if self.diagonal:
            return populations @ (
                task.cost_operator.to_dense().diagonal().real.float() - task.floor
            )
        if task.observable is None and task.target is not None:
            return chances - _squares(task.target.to(roots).conj() @ roots).sum(1)
        means = (roots.conj() * (task.cost_operator.to_dense().to(roots) @ roots)).real.sum((1, 2))
        return means - task.floor * chances


def _squares(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def _applied(
    operators: GateUnitary | KrausOperators, amplitudes: Float[Tensor, "node control"], roots: Roots
) -> Complex[Tensor, "child d rank"]:
    """A measurement gives each node a child for each outcome."""
    if isinstance(operators, GateUnitary):
        return operators(amplitudes).times(roots)
    if isinstance(kraus := operators(amplitudes), list):
        return torch.stack([operator.times(roots) for operator in kraus], 1).flatten(0, 1)
    children = kraus[..., None] * roots[:, None] if kraus.ndim == 3 else kraus @ roots[:, None]
    return children.flatten(0, 1)
