"""What happens at once, at the end of a period: discrete measurements and gates."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from dbctrl.errors import InputError
from dbctrl.model.control import Control
from dbctrl.model.convert import TOLERANCE, as_count, as_list, as_operator, as_tensor
from dbctrl.model.dims import Dims, agreed_dims
from dbctrl.model.eager import eager
from dbctrl.model.held import Held, held_numbers, held_operator
from dbctrl.model.operators import dagger
from dbctrl.model.terms import shallow_copy
from dbctrl.model.types import ArrayLike, Operators

Kraus = Complex[Tensor, "#batch outcome d *columns"]  # with three axes, the diagonals
Change = Callable[[Tensor], Tensor]

_LONGEST_PATTERN = 64  # the times that a step may act before its schedule repeats


class Operation(nn.Module):
    """A gate or a measurement. `controls` are those that it reads, in order."""

    dimension: int
    dims: Dims | None = None
    controls: tuple[Control, ...] = ()

    def __init__(self, periods: Iterable[int] | None) -> None:
        super().__init__()
        if periods is not None and not isinstance(periods, Iterable):
            raise InputError(f"periods={periods!r} is no list; pass some, such as [0, 2], or None")
        counts = None if periods is None else {as_count(_item(k), "periods", 0) for k in periods}
        self.periods = None if counts is None else tuple(sorted(counts))
        self._active = counts
        self.cycle: tuple[int, int] | None = None  # from which period on it repeats, and how often

    def acts_in(self, period: int) -> bool:
        if self.cycle is not None and period >= self.cycle[0]:
            period = self.cycle[0] + (period - self.cycle[0]) % self.cycle[1]
        return self._active is None or period in self._active

    def continued(self, periods: int) -> Self:
        """With a schedule that repeats up to the end of so many periods going on beyond them.

        It has to show twice or more, and throughout the second half.
        """
        if not self.periods or self.periods[-1] >= periods:
            return self
        pattern, cycle = bytearray(periods), None
        for period in self.periods:
            pattern[period] = 1
        for earlier in self.periods[-2 : -_LONGEST_PATTERN - 2 : -1]:
            length = self.periods[-1] - earlier
            begin = min(periods // 2, periods - 2 * length)
            if begin >= 0 and pattern[begin + length :] == pattern[begin : periods - length]:
                cycle = (periods - length, length)
                break
        if cycle == self.cycle:
            return self
        other = shallow_copy(self)
        other.cycle = cycle
        return other

    @property
    def ensemble_sizes(self) -> list[int]:
        """The lengths of its values that vary by trajectory."""
        raise NotImplementedError

    @property
    def spanning(self) -> list[Tensor] | None:
        """Operators whose products span all that it can apply, if they are known."""
        raise NotImplementedError

    def transformed(self, change: Change, unread: bool = False) -> Self:
        """A copy with `change` applied to each operator. An `unread` one reports no outcome."""
        raise NotImplementedError


def _item(value: int) -> int:
    return value.item() if hasattr(value, "item") else value


class Gate(Operation):
    """The unitary exp(−i Σ u_j G_j), applied at once.

    Args:
        terms: pairs (G, u) of a Hermitian operator [d, d] and its angle: a `Control`, a number, or
            one number for each trajectory. Or else a fixed unitary [d, d].
        periods: those in which it acts, counted from 0; by default all.

    Example:
        >>> flip = dbctrl.Gate([(dbctrl.pauli("X") / 2, math.pi)], periods=[1])
        >>> Z = dbctrl.pauli("Z")
        >>> system = dbctrl.System(0 * Z, measurements=[flip])
        >>> run = dbctrl.simulate(system, [1, 0], duration=3, dt=1, observables=[Z])
        >>> run.expect[0, :, 0].round().tolist()
        [1.0, 1.0, -1.0, -1.0]
    """

    @eager
    def __init__(
        self,
        terms: ArrayLike | Sequence[tuple[ArrayLike, Control | ArrayLike]],
        periods: Iterable[int] | None = None,
    ) -> None:
        super().__init__(periods)
        pairs = _pairs(terms)
        given = [operator for operator, _ in pairs] or [terms]
        self.dims = agreed_dims(gate=given)
        self.dimension = len(as_operator(given[0], "the gate"))
        self._operators = nn.ModuleList(
            held_operator(operator, "the gate", self.dimension, hermitian=bool(pairs))
            for operator in given
        )
        self._angles: list[Control | Held] = [
            u
            if isinstance(u, Control)
            else held_numbers(u, "angle", -math.inf, math.inf, "radians")
            for _, u in pairs
        ]
        self._fixed_angles = nn.ModuleList(u for u in self._angles if isinstance(u, Held))
        self.controls = tuple(u for u in self._angles if isinstance(u, Control))
        if not pairs and (gap := _incompleteness(self.operators[None])) > TOLERANCE:
            raise InputError(
                f"the gate is not unitary (U†U differs from 1 by {gap:.3g}); pass a unitary, or "
                "[(G, angle)] for exp(−i angle G)"
            )

    @property
    def operators(self) -> Complex[Tensor, "n d d"]:
        """The generators, or the one unitary."""
        return torch.stack([held().to_dense() for held in self._operators])

    @property
    def unitary(self) -> Tensor | None:
        return None if self._angles else self.operators[0]

    @property
    def angles(self) -> list[Control | Tensor]:
        return [u if isinstance(u, Control) else u() for u in self._angles]

    @property
    def terms(self) -> list[tuple[Tensor, Control | Tensor]]:
        return list(zip(self.operators, self.angles, strict=False))

    @property
    def ensemble_sizes(self) -> list[int]:
        return [len(held()) for held in self._fixed_angles if held().ndim]

    def member(self, index: int) -> Self:
        """A copy with the angles of one trajectory."""
        other = shallow_copy(self)
        other._angles = [u if isinstance(u, Control) else u.member(index) for u in self._angles]
        other._fixed_angles = nn.ModuleList(u for u in other._angles if isinstance(u, Held))
        return other

    @property
    def spanning(self) -> list[Tensor]:
        return list(self.operators)

    def transformed(self, change: Change, unread: bool = False) -> Self:
        other = shallow_copy(self)
        changed = [change(operator) for operator in self.operators]
        other._operators = nn.ModuleList(held_operator(g, "the gate") for g in changed)
        other.dimension, other.dims = len(changed[0]), None
        return other


def _pairs(terms: ArrayLike | Sequence[tuple[ArrayLike, Control | ArrayLike]]) -> list[tuple]:
    """The (operator, angle) pairs, or none if `terms` is a matrix. One pair may stand alone."""

    def is_pair(item: ArrayLike | tuple) -> bool:
        if not isinstance(item, list | tuple) or len(item) != 2:
            return False
        first = item[0]
        nested = isinstance(first, list) and bool(first) and isinstance(first[0], list)
        return nested or len(getattr(first, "shape", ())) == 2

    if isinstance(terms, list | tuple) and terms and all(map(is_pair, terms)):
        return [tuple(term) for term in terms]
    return [tuple(terms)] if isinstance(terms, list | tuple) and is_pair(terms) else []


class Measurement(Operation):
    """A discrete measurement, whose sample is the reported outcome j, counted from 0.

        p_j = Σ_i P(j|i) Tr M_i ρ M_i†,   ρ → Σ_i P(j|i) M_i ρ M_i† / p_j

    Args:
        operators: the Kraus operators M_i [d, d], with Σ M†M = 1. Or a function of the `controls`,
            each a float64 tensor [batch], that returns [batch, outcome, d, d], or for diagonal
            operators their diagonals [batch, outcome, d].
        confusion: P(reported j | true i), [i, j] or [trajectory, i, j]. Each row sums to 1.
        periods: those in which it acts, counted from 0; by default all. The others have sample 0.
        controls: the `Control`s that the function takes.

    Example:
        >>> readout = dbctrl.Measurement([[[1, 0], [0, 0]], [[0, 0], [0, 1]]])
        >>> system = dbctrl.System(0 * dbctrl.pauli("Z"), measurements=[readout])
        >>> dbctrl.simulate(system, [0, 1], duration=2, dt=1).records.flatten().tolist()
        [1.0, 1.0]
    """

    @eager
    def __init__(
        self,
        operators: Operators | Callable[..., Tensor],
        confusion: ArrayLike | None = None,
        periods: Iterable[int] | None = None,
        controls: Sequence[Control] | Control = (),
    ) -> None:
        super().__init__(periods)
        self.controls = (controls,) if isinstance(controls, Control) else tuple(controls)
        if not all(isinstance(control, Control) for control in self.controls):
            raise InputError(
                f"the measurement has controls={controls!r}; pass dbctrl.Control(name)s"
            )
        is_function = callable(operators) and not hasattr(operators, "shape")
        if self.controls and not is_function:
            raise InputError(
                "the measurement has controls; pass a function of them as its operators"
            )
        self.function = operators if callable(operators) and is_function else None
        self._changes: tuple[Change, ...] = ()
        given = [] if is_function else as_list(operators)
        if not is_function and not given:
            raise InputError("the measurement has no Kraus operators; pass at least one")
        self.dims = agreed_dims(operators=given)
        d = len(as_operator(given[0], "Kraus operator 0")) if given else None
        self._operators = nn.ModuleList(
            held_operator(m, f"Kraus operator {i}", d) for i, m in enumerate(given)
        )
        kraus = self.probed()
        self.outcomes, self.dimension = kraus.shape[1:3]
        self._confusion = None if confusion is None else _confusion(confusion, self.outcomes)

    def probed(self) -> Tensor:
        """The operators at a few values of the controls, checked."""
        values = []
        for place, control in enumerate(self.controls):
            low, high = control.range or (0.0, 0.5)
            shares = torch.tensor([0.0, 0.618, 0.236, 0.854], dtype=torch.float64) ** (1 + place)
            values.append(low + (high - low) * shares)
        kraus = self.kraus(values)
        if (gap := _incompleteness(kraus)) > TOLERANCE or math.isnan(gap):
            raise InputError(
                f"the Kraus operators do not sum to 1: Σ M†M differs from it by {gap:.3g}; add the "
                "missing outcome, or mend their norms"
            )
        return kraus

    def kraus(self, values: Sequence[Float[Tensor, " batch"]] = ()) -> Kraus:
        """The operators at these values of the controls."""
        if self.function is None:
            return torch.stack([held().to_dense() for held in self._operators])[None]
        diagonal = getattr(self.function, "is_diagonal", False)
        kraus = (self.function.diagonal if diagonal else self.function)(*values)  # type: ignore[attr-defined]
        batches = (1, len(values[0])) if values else None
        shape = list(getattr(kraus, "shape", ()))
        square = len(shape) == 3 or (len(shape) == 4 and shape[2] == shape[3])
        if not isinstance(kraus, Tensor) or not square or (batches and shape[0] not in batches):
            raise InputError(
                f"the measurement's function returned a {type(kraus).__name__} of shape {shape}; "
                "return a tensor [batch, outcome, d, d], or the diagonals [batch, outcome, d]"
            )
        kraus = kraus.to(torch.complex128)
        for change in self._changes:
            kraus = change(kraus.diag_embed() if kraus.ndim == 3 else kraus)
        return kraus

    @property
    def is_transformed(self) -> bool:
        """Whether `kraus` is no longer just what its `function` returns."""
        return bool(self._changes)

    @property
    def confusion(self) -> Tensor | None:
        return None if self._confusion is None else self._confusion()

    @property
    def reported(self) -> int:
        """How many values a sample can take."""
        return self.outcomes if self.confusion is None else self.confusion.shape[-1]

    @property
    def ensemble_sizes(self) -> list[int]:
        sizes = [] if self.controls else [len(self.kraus())]
        sizes += [] if self.confusion is None else self.confusion.shape[:-2]
        return [size for size in sizes if size > 1]

    @property
    def spanning(self) -> list[Tensor] | None:
        return list(self.kraus()[0]) if self.function is None else None

    def transformed(self, change: Change, unread: bool = False) -> Self:
        other, identity = shallow_copy(self), torch.eye(self.dimension, dtype=torch.complex128)
        if self.function is None:
            changed = (held_operator(change(m), "a Kraus operator") for m in self.kraus()[0])
            other._operators = nn.ModuleList(changed)
        elif change(identity) is not identity:
            other._changes = (*self._changes, change)
        other.dimension, other.dims = len(change(identity)), None
        if unread:
            other._confusion = _confusion(torch.ones(self.outcomes, 1), self.outcomes)
        return other


def _incompleteness(kraus: Kraus) -> float:
    """The largest entry of Σ M†M − 1."""
    kraus = kraus.detach()
    if kraus.ndim == 3:
        return float((kraus.abs().square().sum(1) - 1).abs().max())
    identity = torch.eye(kraus.shape[-1], device=kraus.device)
    return float(((dagger(kraus) @ kraus).sum(1) - identity).abs().max())


def _confusion(given: ArrayLike, outcomes: int) -> Held:
    matrix = as_tensor(given, "confusion")
    if matrix.ndim not in (2, 3) or matrix.shape[-2] != outcomes or not matrix.numel():
        raise InputError(
            f"confusion has shape {list(matrix.shape)}; pass a row for each of the {outcomes} "
            "Kraus operators, with a column for each outcome that can be reported"
        )
    rows = matrix.detach().flatten(0, -2)
    totals, lowest = rows.real.sum(1), rows.real.amin(1)
    wrong = ((totals - 1).abs() > TOLERANCE) | (lowest < 0) | (rows.imag != 0).any(1)
    if wrong.any():
        row = int(wrong.nonzero()[0])
        entries = ", ".join(f"{p if p.imag else p.real:g}" for p in rows[row].tolist())
        raise InputError(
            f"row {row % outcomes} of the confusion matrix is [{entries}], which sums to "
            f"{float(totals[row]):.6g}; give probabilities of at least 0 that sum to 1 in each row"
        )
    return Held(given, matrix.real)
