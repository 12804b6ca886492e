"""An operator that may depend on time, O(t) = O₀ + Σ c_k(t) O_k, from any of QuTiP's forms."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar, cast

import torch
from jaxtyping import Complex
from torch import Tensor, nn

from dbctrl.errors import InputError
from dbctrl.model.coefficients import Coefficient, Function, as_coefficient
from dbctrl.model.convert import as_operator
from dbctrl.model.dims import agreed_dims
from dbctrl.model.held import held_operator, stack_operators
from dbctrl.model.types import Args, ArrayLike, CoefficientLike, OperatorLike

M = TypeVar("M", bound=nn.Module)

_LARGEST_FUNCTION = 32  # a function that returns an operator takes d² terms
_FEEDBACK = ("_feedback_functions", "_solver_only_feedback")  # where a QobjEvo keeps it


class Entries(Coefficient):
    """A function that returns an operator, as its components in `hermitian_basis`."""

    def __init__(self, function: Function) -> None:
        super().__init__()
        self.function = function

    def with_args(self, args: Args) -> "Entries":
        return Entries(self.function.with_args(args))

    def at(self, times: Sequence[float]) -> Complex[Tensor, "#batch time column"]:
        matrices = self.function.finite(times)
        basis = hermitian_basis(matrices.shape[-1]).to(matrices.device)
        return torch.einsum("kij,tji->tk", basis, matrices)[None]


@functools.lru_cache(2)
def hermitian_basis(d: int) -> Complex[Tensor, "n d d"]:
    """The d² Hermitian matrices with one entry or a mirrored pair, orthonormal under the trace."""
    units = torch.eye(d * d, dtype=torch.complex128).reshape(d * d, d, d)
    rows, columns = torch.triu_indices(d, d, 1)
    upper = units[rows * d + columns] / math.sqrt(2)
    return torch.cat([units[:: d + 1], upper + upper.mT, 1j * (upper - upper.mT)])


class Terms(nn.Module):
    """The constant operators, and the operators with their coefficients.

    `given` is an operator, a `QobjEvo`, a function that returns an operator, a pair
    `[operator, coefficient]`, or a list of these.
    """

    def __init__(
        self, given: OperatorLike, name: str, args: Args = None, tlist: ArrayLike | None = None
    ) -> None:
        super().__init__()
        for key, value in (args or {}).items():
            if type(value).__module__.startswith("qutip") and "Feedback" in type(value).__name__:
                raise InputError(f"args[{key!r}] asks for QuTiP's feedback; pass a controller")
        constant: list[ArrayLike] = []
        operators: list[ArrayLike] = []
        self.coefficients: list[Coefficient] = []
        stated = [given]
        for item in _listed(given, name, args):
            if _is_pair(item):
                operators.append(item[0])
                label = f"a coefficient of {name}"
                self.coefficients.append(as_coefficient(item[1], label, args, tlist))
            elif _is_function(item):
                function = Function(item, f"a term of {name}", args)
                operators += hermitian_basis(_dimension_of(function))
                self.coefficients.append(Entries(function))
                stated.append(cast(ArrayLike, function.example))
            else:
                constant.append(item)
        self.dims = agreed_dims(**{name: stated if len(stated) > 1 else given})
        self.dimension = len(as_operator([*constant, *operators][0], name, keep_sparse=True))
        self._hold(constant, operators, name)

    def _hold(self, constant: list[ArrayLike], operators: list[ArrayLike], name: str) -> None:
        self._constant = nn.ModuleList(held_operator(o, name, self.dimension) for o in constant)
        self._operators = nn.ModuleList(held_operator(o, name, self.dimension) for o in operators)
        self._coefficients = nn.ModuleList(self.coefficients)

    @property
    def varies(self) -> bool:
        return any(coefficient.varies for coefficient in self.coefficients)

    @property
    def device(self) -> torch.device:
        device: torch.device = (self._constant or self._operators)[0]().device
        return device

    @property
    def constant(self) -> Complex[Tensor, "d d"]:
        """O₀."""
        parts: list[Tensor] = [held() for held in self._constant] or [self._operators[0]() * 0]
        if not all(part.is_sparse for part in parts):
            parts = [part.to_dense() for part in parts]
        return sum(parts[1:], parts[0])

    @property
    def operators(self) -> list[Tensor]:
        """The O_k."""
        return [held() for held in self._operators]

    def functions(self) -> list[tuple[Coefficient, list[Tensor]]]:
        """Each coefficient that varies, with the operators of its columns."""
        operators, found = iter(self.operators), []
        for coefficient in self.coefficients:
            columns = self.dimension**2 if isinstance(coefficient, Entries) else 1
            found.append((coefficient, list(itertools.islice(operators, columns))))
        return [pair for pair in found if pair[0].varies]

    def weights(self, times: Sequence[float]) -> Complex[Tensor, "#batch time term"]:
        """The c_k."""
        columns = [coefficient.at(times).to(self.device) for coefficient in self.coefficients]
        batch = max((len(column) for column in columns), default=1)
        none = torch.zeros(1, len(times), 0, dtype=torch.complex128, device=self.device)
        return torch.cat([column.expand(batch, -1, -1) for column in [none, *columns]], 2)

    def at(self, times: Sequence[float]) -> Complex[Tensor, "time d d"]:
        """O(t), for coefficients that all trajectories share."""
        stack = stack_operators([self.constant, *self.operators], self.dimension, self.device)
        weights = nn.functional.pad(self.weights(times)[0], (1, 0), value=1.0)
        if not stack.is_sparse:
            return torch.tensordot(weights, stack, 1)
        sums = [functools.reduce(torch.add, map(torch.mul, row, stack)) for row in weights]
        return torch.stack(sums).coalesce()

    def transformed(self, change: Callable[[Tensor], Tensor], name: str) -> Self:
        """A copy with `change` applied to every operator."""
        other, constant = shallow_copy(self), change(self.constant)
        other.dimension = len(constant)
        other.dims = self.dims if other.dimension == self.dimension else None
        other._hold([constant], [change(operator) for operator in self.operators], name)
        return other

    def with_coefficients(self, change: Callable[[Coefficient], Coefficient]) -> Self:
        """A copy with `change` applied to every coefficient."""
        other = shallow_copy(self)
        other.coefficients = [change(coefficient) for coefficient in self.coefficients]
        other._coefficients = nn.ModuleList(other.coefficients)
        return other


def shallow_copy(module: M) -> M:
    """A module with the same parts, any of which can be replaced without touching the original."""
    other = copy.copy(module)
    other._modules = dict(module._modules)
    return other


def is_timed(given: Any) -> bool:
    """Whether it is a `QobjEvo`, or an operator in a list with a coefficient."""
    if isinstance(given, list | tuple) and not _is_matrix(given):
        return _is_pair(given) or any(map(_is_pair, given))
    return isinstance(given, Terms) or (hasattr(given, "to_list") and hasattr(given, "isconstant"))


def _is_matrix(item: Any) -> bool:
    if isinstance(item, list | tuple):
        row = item[0] if item else None
        if isinstance(row, list | tuple):
            return bool(row) and all(_is_number(entry) for entry in row)
        return len(getattr(row, "shape", ())) == 1
    return len(getattr(item, "shape", ())) == 2


def _is_number(item: Any) -> bool:
    return isinstance(item, int | float | complex) or getattr(item, "shape", None) == ()


def _is_function(item: Any) -> bool:
    return callable(item) and not hasattr(item, "data_as")


def _is_pair(item: Any) -> bool:
    listed = isinstance(item, list | tuple) and len(item) == 2
    return listed and _is_matrix(item[0]) and not _is_matrix(item[1]) and not _is_pair(item[1])


def _listed(given: Any, name: str, args: Args) -> list[Any]:
    """The terms, with each `QobjEvo` taken apart."""
    if hasattr(given, "to_list") and hasattr(given, "isconstant"):
        if any(getattr(given, kind, None) for kind in _FEEDBACK):
            raise InputError(
                f"{name} is fed the solver's state, clicks or noise; pass a controller for feedback"
            )
        evolving = type(given)(given, args=args) if args else given
        parts = evolving.to_list()
        plain = all(_is_matrix(part) or _is_pair(part) for part in parts)
        return parts if plain else [lambda t, **args: evolving(t, **args)]
    if not isinstance(given, list | tuple) or _is_matrix(given) or not given:
        return [given]
    if _is_pair(given) and not _returns_operator(given[1], name, args):
        return [given]
    if not any(_is_matrix(item) or _is_pair(item) or callable(item) for item in given):
        return [given]
    nested = [[item] if _is_pair(item) else _listed(item, name, args) for item in given]
    return [term for terms in nested for term in terms]


def _returns_operator(item: CoefficientLike, name: str, args: Args) -> bool:
    if not callable(item):
        return False
    with torch.no_grad():
        return _is_matrix(Function(item, f"a coefficient of {name}", args).example)


def _dimension_of(function: Function) -> int:
    if function.example is None or not _is_matrix(function.example):
        raise InputError(
            f"{function.name} is a function that returns no operator at t=0; pair it with one, "
            "as in [H0, [H1, f]]"
        )
    d = len(as_operator(function.example, function.name, keep_sparse=True))
    if d > _LARGEST_FUNCTION:
        raise InputError(
            f"{function.name} is a function that returns an operator of dimension {d}, and at "
            f"most {_LARGEST_FUNCTION} is allowed; write it as a list [H0, [H1, f], ...]"
        )
    return d
