"""From a described device to a `System`: at its stated numbers, fitted ones, or drawn ones."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from dbctrl.errors import InputError, warn
from dbctrl.model.convert import as_tensor
from dbctrl.model.system import DENSE_LIMIT, Channel, System
from dbctrl.model.types import OperatorLike
from dbctrl.solvers.noise import Noise, derive_seed
from dbctrl.tasks.language.channels import Coupling
from dbctrl.tasks.language.device import Device
from dbctrl.tasks.language.problem import Spread
from dbctrl.tasks.language.scalars import Numeric, Scalar, unknowns, value_of
from dbctrl.tasks.language.values import Matrix

Values = Mapping[str, Tensor]

_LEAST_EFFICIENCY = 1e-12  # a monitored channel keeps its record, whatever is drawn


def to_tensor(matrix: Matrix) -> Tensor:
    large = matrix.shape[0] > DENSE_LIMIT
    return as_tensor(matrix if large else matrix.toarray(), "an operator", keep_sparse=large)


class Drive(nn.Module):
    """A coefficient as a function of time. Fitted values are buffers, so solvers see them."""

    def __init__(self, coefficient: Scalar, values: Values) -> None:
        super().__init__()
        self.coefficient = coefficient
        self.names = sorted(unknowns(coefficient) - {"t"})
        if self.names:
            self.register_buffer("values", torch.stack([values[name] for name in self.names]))

    def forward(self, time: float) -> Numeric:
        values = zip(self.names, self.get_buffer("values"), strict=True) if self.names else ()
        return value_of(self.coefficient, {"t": float(time), **dict(values)})


def assemble(device: Device, values: Values) -> System:
    """`values` gives each unknown but t, as a float64 number or one for each trajectory."""

    plain = [not (c.counting or c.displacement) for c in device.couplings]
    plain += [c.operator is not None and c.range is None for c in device.controls]
    plain += [unknowns(x) <= {"t", *values} for c in device.couplings for x in (c.rate, c.phase)]
    if device.steps or not all(plain):
        raise InputError("the task needs more than homodyne channels; use those alone")

    channels = [_channel(coupling, values) for coupling in device.couplings]
    controls = [_total(c.operator.parts.items(), values) for c in device.controls if c.operator]
    return System(_terms(device.hamiltonian, values), channels, controls)


def _total(terms: Iterable[tuple[Scalar, Matrix]], values: Values) -> Tensor:
    weighted = [(value_of(c, values), to_tensor(matrix)) for c, matrix in terms]
    if any(isinstance(weight, Tensor) for weight, _ in weighted):
        weighted = [(weight, matrix.to_dense()) for weight, matrix in weighted]
    products = [matrix * weight for weight, matrix in weighted]
    return sum(products[1:], products[0])


def _terms(terms: Sequence[tuple[Scalar, Matrix]], values: Values) -> OperatorLike:
    """[O₀, (O₁, f), …], with a pair for each term that varies in time or by trajectory."""
    constant, varying = [], []
    for coefficient, matrix in terms:
        names = unknowns(coefficient)
        if "t" in names or any(values[name].ndim for name in names):
            varying.append((to_tensor(matrix), _number(coefficient, values)))
        else:
            constant.append((coefficient, matrix))
    first = _total(constant or [(1.0, terms[0][1] * 0)], values)
    return [first, *varying] if varying else first


def _number(
    scalar: Scalar, values: Values, low: float | None = None, high: float | None = None
) -> "Numeric | Drive":
    """Values that were drawn are clipped; fitted ones are left for the model to refuse."""
    if "t" in unknowns(scalar):
        return Drive(scalar, values)
    value = value_of(scalar, values)
    drawn = isinstance(value, Tensor) and value.ndim and low is not None
    return value.clamp(low, high) if drawn else value


def _channel(c: Coupling, values: Values) -> Channel:
    return Channel(
        _terms(list(c.operator.parts.items()), values),
        _number(c.rate, values, 0),
        _number(c.efficiency, values, _LEAST_EFFICIENCY, 1),
        _number(c.phase, values),
        c.heterodyne,
    )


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
                drawn = value_of(scalar, values) if unknowns(scalar) <= set(values) else 0
                if (share := np.mean((drawn < 0) | (drawn > high))) > 0.01:
                    warn(
                        f"task.spread puts {share:.0%} of the draws of the {word} of task.{c.key} "
                        "out of range, and they are clipped; narrow the spread"
                    )
