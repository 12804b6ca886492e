"""A number that the controller sets for a period."""

import math
from dataclasses import dataclass

from dbctrl.errors import InputError
from dbctrl.model.types import ArrayLike


@dataclass(frozen=True, eq=False)
class Control:
    """A named amplitude u, held for a period. List it in `System(controls=...)`.

    With an `operator` G it adds u G to the Hamiltonian. It also acts wherever else it is used: as
    the `rate`, `phase` or `displacement` of a `Channel`, as the angle of a `Gate`, or as an
    argument of a `Measurement`. With no controller it is 0, or the nearest value in its range.

    Args:
        name: controls are matched by it.
        operator: G, Hermitian, [d, d].
        range: (lowest, highest), in place of the loop's symmetric limit. A rate needs one.

    Example:
        >>> phi = dbctrl.Control("phi")
        >>> emitter = dbctrl.Channel(dbctrl.annihilation(2), phase=phi)
        >>> dbctrl.System(0 * dbctrl.pauli("Z"), [emitter], controls=[phi]).control_names
        ['phi']
    """

    name: str
    operator: ArrayLike | None = None
    range: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"a control's name is {self.name!r}; pass text, as in Control('phi')")
        if self.range is None:
            return
        try:
            low, high = map(float, self.range)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise InputError(
                f"the control {self.name!r} has range={self.range!r}; pass two finite numbers, "
                "the lower one first"
            )
        object.__setattr__(self, "range", (low, high))

    @property
    def idle(self) -> float:
        """Its value with no controller."""
        return min(max(0.0, self.range[0]), self.range[1]) if self.range else 0.0
