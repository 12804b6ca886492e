"""Sorting users' observables into those that a solver evaluates and those that need the state."""

from collections.abc import Callable
from typing import Any, TypeGuard

import torch
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.model.convert import (
    as_ket,
    as_list,
    as_operator,
    as_tensor,
    hermitian_part,
    is_hermitian,
)
from dbctrl.model.operators import projector
from dbctrl.model.states import expect, join, normalise
from dbctrl.model.system import DENSE_LIMIT, System
from dbctrl.model.terms import Terms, is_timed
from dbctrl.model.types import ArrayLike

_SMALL = 6  # levels
_FULL = 1 / 16  # the share of nonzero entries beyond which a dense product is the faster
_TIMES = 16  # at which an observable that depends on time is tested for being Hermitian


class Observables:
    """Operators, kets that stand for their projectors, or functions of density matrices.

    Solvers evaluate `operators` in every period. Large kets, whose projectors would not fit, and
    operators that need gradients are evaluated by `of_state` at the saved times. So are functions,
    unless the system is small: solvers then evaluate a basis, from which `combine` rebuilds ρ.
    """

    MOST_REBUILT = 24  # levels, where a stop needs the cost within a period

    def __init__(self, given: Any, system: System) -> None:
        d = system.dimension
        given = [given] if is_function(given) else as_list(given)
        self.count, self.timed = len(given), {}
        for index, value in enumerate(given[: self.count]):
            if is_timed(value):  # the mean of each term is taken, and `combine` sums them
                terms = value if isinstance(value, Terms) else Terms(value, f"observables[{index}]")
                self.timed[index], given[index] = (terms, len(given)), terms.constant
                given += terms.operators
        self.functions = {i: value for i, value in enumerate(given) if is_function(value)}
        blank = torch.sparse_coo_tensor(
            torch.zeros(2, 0).long(), torch.zeros(0), (d, d), check_invariants=False
        )
        given = [blank if i in self.functions else value for i, value in enumerate(given)]
        parts = [_checked(value, f"observables[{i}]", d) for i, value in enumerate(given)]
        self.complex = any(part.ndim == 2 and not is_hermitian(part) for part in parts)
        steady = (part for i, part in enumerate(parts[: self.count]) if i not in self.timed)
        self.is_real = all(part.ndim == 1 or is_hermitian(part) for part in steady)
        if self.complex:  # Im⟨O⟩ = Re⟨−iO⟩
            parts += [part * (-1j if part.ndim == 2 else 0) for part in parts]
        parts = [(hermitian_part(p) if p.ndim == 2 else p).to(system.device) for p in parts]
        self.need_state = any(part.ndim == 1 or part.requires_grad for part in parts)
        self.columns, self.basis, self.given = len(parts), None, list(parts)
        most = self.MOST_REBUILT if system.stops else _SMALL
        if self.functions and d <= most and not self.need_state:
            self.basis = _hermitian_basis(d).to(system.device)
            parts += list(self.basis)
        self.need_state |= bool(self.functions) and self.basis is None
        self.parts = parts
        none = torch.zeros(0, d, d, dtype=torch.complex128, device=system.device)
        self.operators = join(none, *(part[None] for part in parts if not self.need_state))

    def require_linear(self) -> None:
        """The mean of anything else depends on how a mixed state is split into kets."""
        if self.functions:
            raise InputError(
                "kets=True gives only the means of operators, but an observable or the cost is a "
                "function of the state; use kets=False"
            )

    def of_state(self, states: Tensor) -> Tensor:
        """[batch, part], for states in the user's basis."""
        columns = [states.real.new_zeros(len(states), 0)]
        for index, part in enumerate(part.to(states.dtype) for part in self.parts):
            if index in self.functions and self.basis is None:
                columns.append(_evaluated(self.functions[index], states, f"observables[{index}]"))
            elif part.ndim == 2:
                stack = join(part[None]) if states.ndim == 2 else part[None].to_dense()
                columns.append(expect(stack, states))
            elif states.ndim == 2:
                columns.append(torch.view_as_real(states @ part.conj()).square().sum(1, True))
            else:
                columns.append((states @ part @ part.conj()).real[:, None])
        return torch.cat(columns, 1)

    def combine(self, values: Tensor, times: Tensor) -> Tensor:
        """From the parts' values [batch, time, part] to the observables'."""
        if self.basis is not None:
            entries = values[..., self.columns :] @ torch.view_as_real(self.basis).flatten(1).to(
                values
            )
            rho = torch.view_as_complex(entries.reshape(-1, *self.basis.shape[1:], 2))
            columns = list(values[..., : self.columns].split(1, 2))
            for index, function in self.functions.items():
                columns[index] = _evaluated(function, rho, f"observables[{index}]").view_as(
                    columns[index]
                )
            values = torch.cat(columns, 2)
        values = torch.complex(*values.chunk(2, -1)) if self.complex else values
        if not self.timed:
            return values
        columns, is_real = list(values[..., : self.count].unbind(2)), self.is_real
        for index, (terms, first) in self.timed.items():
            weights = terms.weights(times.tolist()).to(values.device, values.dtype.to_complex())
            means = values[..., first : first + weights.shape[2]]
            columns[index] = columns[index] + (weights * means).sum(2)
            is_real &= is_hermitian(terms.at(times[:: -(-len(times) // _TIMES)].tolist()))
        values = torch.stack([column + 0j for column in columns], 2)
        return values.real if is_real else values


StateFunction = Callable[[Tensor], Tensor]  # density matrices [batch, d, d] → [batch]


def is_function(value: ArrayLike | StateFunction) -> TypeGuard[StateFunction]:
    return (
        callable(value) and not hasattr(value, "shape") and not is_timed(value)
    )  # a Qobj can be called too


def require_one_by_one(function: StateFunction, name: str, system: System) -> None:
    """Refuse a function whose value for one trajectory depends on the others in its batch."""
    d = system.dimension
    if d > DENSE_LIMIT:
        return
    roots = torch.randn(3, d, d, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    states = normalise(roots @ roots.mH).to(system.device)
    with torch.no_grad():
        first, second = (_evaluated(function, states[rows], name)[0] for rows in ([0, 1], [0, 2]))
    if not torch.allclose(first, second, 1e-6, 1e-12, equal_nan=True):
        raise InputError(
            f"{name} gives a trajectory a value that depends on the others in its batch, so a "
            "score would depend on how they are grouped; return each state's own value, and "
            "leave the mean to dbctrl"
        )


def _hermitian_basis(d: int) -> Tensor:
    """Orthonormal, so that ρ = Σ ⟨B⟩ B."""
    units = torch.eye(d * d, dtype=torch.complex128).view(-1, d, d)
    return hermitian_part(units * (1 + 1j)).contiguous()


def _evaluated(function: StateFunction, states: Tensor, name: str) -> Tensor:
    try:
        values = function(projector(states) if states.ndim == 2 else states)
    except TypeError as error:
        if "required positional argument" not in str(error):
            raise
        raise InputError(
            f"{name} takes more than one argument, as QuTiP's f(t, state) does; pass a function of "
            "density matrices [trajectory, d, d], or a QobjEvo"
        ) from error
    if not isinstance(values, Tensor) or values.shape != (len(states),):
        raise InputError(
            f"{name} returned {list(getattr(values, 'shape', ())) or type(values).__name__} for "
            f"density matrices of shape [{len(states)}, d, d]; return a real tensor [{len(states)}]"
        )
    return values.real.to(states.real.dtype)[:, None]


def _checked(value: Any, name: str, d: int) -> Tensor:
    tensor = as_tensor(value, name, keep_sparse=True)
    if d > 1 and tensor.numel() == d:
        ket = as_ket(tensor, name, d)
        return ket if d > DENSE_LIMIT else projector(ket)
    operator = as_operator(tensor, name, d, keep_sparse=True)
    if d <= DENSE_LIMIT or operator.requires_grad:
        return operator.to_dense()
    is_full = len((sparse := operator.to_sparse().coalesce()).values()) > _FULL * d * d
    return operator.to_dense() if is_full else sparse
