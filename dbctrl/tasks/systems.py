"""From a described device to a `System`: at its stated numbers, fitted ones, or drawn ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dbctrl.errors import warn
from dbctrl.model.convert import as_tensor
from dbctrl.model.system import DENSE_LIMIT, Channel, System
from dbctrl.solvers.noise import Noise, derive_seed
from dbctrl.tasks.language.algebra import Matrix
from dbctrl.tasks.language.device import Device
from dbctrl.tasks.language.problem import Spread
from dbctrl.tasks.language.scalars import Scalar, unknowns, value_of

_LEAST_EFFICIENCY = 1e-12  # a monitored channel keeps its record, whatever is drawn


def to_tensor(matrix: Matrix) -> Tensor:
    large = matrix.shape[0] > DENSE_LIMIT
    return as_tensor(matrix if large else matrix.toarray(), "an operator", keep_sparse=large)


class Drive(nn.Module):
    """A coefficient as a function of time. Fitted values are buffers, so solvers see them."""

    def __init__(self, coefficient: Scalar, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.coefficient = coefficient
        self.names = sorted(unknowns(coefficient) - {"t"})
        if self.names:
            self.register_buffer("values", torch.stack([values[name] for name in self.names]))

    def forward(self, time: float) -> Any:
        values = zip(self.names, self.get_buffer("values"), strict=True) if self.names else ()
        return value_of(self.coefficient, {"t": float(time), **dict(values)})


def assemble(device: Device, values: Mapping[str, Tensor]) -> System:
    """`values` gives each unknown but t, as a float64 number or one for each trajectory."""

    def total(terms: Any) -> Tensor:
        weighted = [(value_of(c, values), to_tensor(matrix)) for c, matrix in terms]
        if any(isinstance(weight, Tensor) for weight, _ in weighted):
            weighted = [(weight, matrix.to_dense()) for weight, matrix in weighted]
        products = [weight * matrix for weight, matrix in weighted]
        return sum(products[1:], products[0])

    def bounded(scalar: Scalar, low: float, high: float | None = None) -> Any:
        value = value_of(scalar, values)
        return value.clamp(low, high) if getattr(value, "ndim", 0) else value

    constant, varying = [], []
    for coefficient, matrix in device.hamiltonian:
        names = unknowns(coefficient)
        if "t" in names:
            varying.append((to_tensor(matrix), Drive(coefficient, values)))
        elif any(values[name].ndim for name in names):
            varying.append((to_tensor(matrix), value_of(coefficient, values)))
        else:
            constant.append((coefficient, matrix))
    channels = [
        Channel(
            total(c.operator.parts.items()),
            bounded(c.rate, 0),
            bounded(c.efficiency, _LEAST_EFFICIENCY, 1),
            value_of(c.phase, values),
            c.heterodyne,
        )
        for c in device.couplings
    ]
    controls = [total(control.operator.parts.items()) for control in device.controls]
    return System([total(constant), *varying], channels, controls)


@dataclass(frozen=True)
class Ensemble:
    """A `Task.vary` that draws each parameter with a spread anew for each trajectory."""

    device: Device
    spreads: Mapping[str, Spread]

    def draws(self, seed: int, first_trajectory: int, trajectories: int) -> dict[str, Tensor]:
        """Each depends on the seed, the parameter's name and the trajectory's number alone."""
        values = {}
        for name, spread in self.spreads.items():
            noise = Noise(derive_seed(seed, "spread", name), trajectories, first_trajectory)
            normal = noise.draw(0, 1, 1).flatten().double()
            deviate = normal if spread.kind == "normal" else torch.erf(normal / 2**0.5)
            values[name] = spread.centre + spread.width * deviate
        return values

    def __call__(self, seed: int, first_trajectory: int, trajectories: int) -> System:
        return assemble(self.device, self.draws(seed, first_trajectory, trajectories))

    def warn_if_clipped(self) -> None:
        random = np.random.default_rng(0)
        deviates = {"normal": random.normal(size=4000), "uniform": random.uniform(-1, 1, 4000)}
        values = {
            name: spread.centre + spread.width * random.permutation(deviates[spread.kind])
            for name, spread in self.spreads.items()
        }
        for c in self.device.couplings:
            for word, scalar, high in (("rate", c.rate, np.inf), ("efficiency", c.efficiency, 1)):
                drawn = value_of(scalar, values)
                if (share := np.mean((drawn < 0) | (drawn > high))) > 0.01:
                    warn(
                        f"task.spread puts {share:.0%} of the draws of the {word} of task.{c.key} "
                        "out of range, and they are clipped; narrow the spread"
                    )
