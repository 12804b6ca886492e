"""Parameters that each trajectory draws, and that no controller is told."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import numpy as np
from torch import Tensor

from dbctrl.model.spread import Spread
from dbctrl.model.system import System
from dbctrl.solvers.noise import Noise
from dbctrl.solvers.spec import Signals

Values = Mapping[str, Tensor]


@runtime_checkable
class Hidden(Protocol):
    """What a `Task.vary` offers if it comes from spreads.

    Attributes:
        learned: whether a filter learns them without being asked to.
    """

    spreads: Mapping[str, Spread]
    learned: bool

    def paths(self, noise: Noise, periods: int) -> dict[str, Tensor]: ...

    def system(self, values: Values) -> System:
        """With these values [trajectory]. Its first controls are any `signals`."""

    def signals(self, paths: Values) -> Signals | None: ...

    def ranges(self, controls: np.ndarray) -> np.ndarray: ...
