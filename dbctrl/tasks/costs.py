"""Costs that are not linear in the state, written as expressions so that they can be saved."""

import functools
from collections.abc import Mapping, Sequence

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.model.convert import hermitian_part
from dbctrl.model.types import ArrayLike
from dbctrl.tasks.language.costs import read_cost, sees_only_the_state
from dbctrl.tasks.language.numerics import Program
from dbctrl.tasks.language.reader import Reader
from dbctrl.tasks.language.schema import plain_spec
from dbctrl.tasks.language.values import STATE, Deferred, degree_in


class Cost:
    """A real function c(ρ) of the conditional state, for `Task(cost=...)`.

    It is written as the key `cost` of a task file is, with `rho` for the state. Unlike a Python
    function, it is saved with a policy. Called on density matrices [..., d, d], it returns [...].

        1 - purity(rho)                             impurity, 1 − Tr ρ²
        1 - max(expect(|k><k|) for k in 0..3)       the error of the best guess of a level
        1 - 2*abs(<0|ptrace(rho, 1)|1>)             lost coherence of the first of two qubits

    Args:
        expression: the cost.
        subsystems: a number of qubits, their levels as a list, or levels by name.
        parameters: numbers, operators or states that the expression uses by name.

    Example:
        >>> impurity = dbctrl.Cost("1 - purity(rho)", subsystems=[2])
        >>> float(impurity(torch.eye(2) / 2 + 0j))
        0.5
    """

    def __init__(
        self,
        expression: str,
        subsystems: int | Sequence[int] | Mapping[str, int] = 1,
        **parameters: ArrayLike | str,
    ) -> None:
        reader = Reader(plain_spec({"format": 2, "subsystems": subsystems, **parameters}))
        formula = read_cost(reader, expression)
        if not (isinstance(formula, Deferred) and sees_only_the_state(formula)):
            raise InputError(
                f"{expression!r} has a mean over trajectories; give it to load_task, as cost="
            )
        self._hold(formula, reader.space.levels)

    @classmethod
    def from_formula(cls, formula: Deferred, levels: tuple[int, ...]) -> "Cost":
        cost = cls.__new__(cls)
        cost._hold(formula, levels)
        return cost

    def _hold(self, formula: Deferred, levels: tuple[int, ...]) -> None:
        self.formula, self.levels, self._program = formula, levels, Program("torch")
        self.dimension = int(torch.tensor(levels).prod())

    @functools.cached_property
    def _operator(self) -> Complex[Tensor, "d d"] | None:
        """The O of c(ρ) = Tr Oρ, if the expression is linear."""
        if degree_in(self.formula, STATE) > 1:
            return None
        with torch.inference_mode(False), torch.enable_grad():
            identity = torch.eye(self.dimension, dtype=torch.complex128)
            rho = (identity / self.dimension).requires_grad_()
            value = torch.as_tensor(Program("torch").compact(self.formula, {STATE: rho})).real
            slope = hermitian_part(torch.autograd.grad(value, rho)[0])
            return slope + (value.detach() - slope.trace().real / self.dimension) * identity

    def __call__(self, rho: Complex[Tensor, "*batch d d"]) -> Float[Tensor, "*batch"]:
        if rho.shape[-2:] != (self.dimension,) * 2:
            raise InputError(
                f"the cost is for subsystems={list(self.levels)}, but was given states of shape "
                f"{list(rho.shape)}; give it the system's subsystems"
            )
        cost = self._program.compact(self.formula, {STATE: rho.to(torch.complex128)})
        return torch.as_tensor(cost).real.to(rho.dtype.to_real())
