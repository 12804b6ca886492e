"""From a described device to a `System`: at its stated numbers, fitted ones, or drawn ones."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import cast

import numpy as np
import torch
from jaxtyping import Complex, Inexact
from torch import Tensor, nn

from dbctrl.model.channel import Part
from dbctrl.model.control import Control
from dbctrl.model.convert import as_tensor
from dbctrl.model.measurement import Gate, Measurement
from dbctrl.model.system import DENSE_LIMIT, Channel, System
from dbctrl.model.timing import Entry, Stop, Wait
from dbctrl.model.types import OperatorLike
from dbctrl.tasks.language.channels import Coupling
from dbctrl.tasks.language.device import Device
from dbctrl.tasks.language.discrete import GateStep, MeasurementStep, Step
from dbctrl.tasks.language.numerics import Program
from dbctrl.tasks.language.scalars import Numeric, Scalar, knots, unknowns, value_of
from dbctrl.tasks.language.values import Matrix, Value, is_diagonal, names_of, shape_of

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

    @property
    def knots(self) -> np.ndarray:
        return np.concatenate([[], *knots(self.coefficient)])

    def forward(self, time: float | np.ndarray) -> Numeric:
        time = time if isinstance(time, np.ndarray) else float(time)
        values = zip(self.names, self.get_buffer("values"), strict=True) if self.names else ()
        return value_of(self.coefficient, {"t": time, **dict(values)})


class Kraus(nn.Module):
    """Kraus operators as a function of controls [batch]. Fitted values are buffers."""

    def __init__(self, operators: Sequence[Value], controls: Sequence[str], values: Values) -> None:
        super().__init__()
        self.operators, self.controls, self._program = operators, controls, Program("torch")
        self.is_diagonal = all(map(is_diagonal, operators))
        self.names = sorted(frozenset().union(*map(names_of, operators)) - set(controls))
        if self.names:
            self.register_buffer("values", torch.stack([values[name] for name in self.names]))

    def _stacked(
        self, compute: Callable[[Value, Values], Numeric], controls: Sequence[Tensor]
    ) -> Tensor:
        fitted = zip(self.names, self.get_buffer("values"), strict=True) if self.names else ()
        values = dict(zip(self.controls, controls, strict=True)) | dict(fitted)
        parts = [torch.as_tensor(compute(operator, values)) for operator in self.operators]
        return torch.stack(torch.broadcast_tensors(*parts), 1)

    def diagonal(self, *controls: Tensor) -> Inexact[Tensor, "batch outcome d"]:
        return self._stacked(self._program.compact, controls)

    def on_objects(self, *controls: object) -> list[np.ndarray]:
        """The matrices for controls that are objects with NumPy's arithmetic, as tracing needs."""
        values: dict[str, Numeric] = {
            n: np.array([u]) for n, u in zip(self.controls, controls, strict=True)
        }
        values |= zip(
            self.names, self.get_buffer("values").tolist() if self.names else (), strict=True
        )
        d = shape_of(self.operators[0])
        return [Program().matrix(operator, values).reshape(d) for operator in self.operators]

    def forward(self, *controls: Tensor) -> Complex[Tensor, "batch outcome d d"]:
        return self._stacked(self._program.matrix, controls)


def assemble(device: Device, values: Values) -> System:
    """`values` gives each unknown but t and the controls: a float64, or one for each trajectory."""
    named = {
        c.name: Control(c.name, range=c.range) for c in device.controls if c.name in device.named
    }
    controls: list[Control | Tensor] = []
    for c in device.controls:
        operator = None if c.operator is None else _total(c.operator.parts.items(), values)
        is_term = operator is not None and c.range is None and c.name not in named
        controls.append(
            operator if operator is not None and is_term else Control(c.name, operator, c.range)
        )
    channels = [_channel(coupling, values, named) for coupling in device.couplings]
    steps = [_entry(step, values, named) for step in device.steps]
    return System(_terms(device.hamiltonian, values), channels, controls, measurements=steps)


def _total(terms: Iterable[tuple[Scalar, Matrix]], values: Values) -> Tensor:
    weighted = [(value_of(c, values), to_tensor(matrix)) for c, matrix in terms]
    if any(isinstance(weight, Tensor) for weight, _ in weighted):
        weighted = [(weight, matrix.to_dense()) for weight, matrix in weighted]
    products = [matrix * weight for weight, matrix in weighted]
    return cast(Tensor, sum(products[1:], products[0]))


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
    if isinstance(value, Tensor) and value.ndim and low is not None:
        return value.clamp(low, high)
    return value


def _channel(c: Coupling, values: Values, named: Mapping[str, Control]) -> Channel:
    def setting(scalar: Scalar, low: float | None = None) -> "Control | Numeric | Drive":
        controls = [named[name] for name in unknowns(scalar) if name in named]
        return controls[0] if controls else _number(scalar, values, low)

    parts = cast(list[Part], [None if u == 0 else setting(u) for u in c.displacement])
    return Channel(
        _terms(list(c.operator.parts.items()), values),
        setting(c.rate, 0),
        cast(Numeric, _number(c.efficiency, values, _LEAST_EFFICIENCY, 1)),
        setting(c.phase),
        c.heterodyne,
        counting=c.counting,
        dark_rate=cast(Numeric, _number(c.dark_rate, values, 0)),
        displacement=(parts[0] if parts[1] is None else (parts[0], parts[1])) if parts else None,
    )


def _matrix(operator: Value, values: Values) -> Tensor:
    return torch.as_tensor(Program("torch").matrix(operator, values))


def _entry(step: Step, values: Values, named: Mapping[str, Control]) -> Entry:
    if isinstance(step, GateStep):
        return _gate(step, values, named)
    if isinstance(step, MeasurementStep):
        return _measurement(step, values, named)
    if step.offset is None:
        return Stop(named[str(step.control)])
    offset = cast(Numeric, _number(step.offset, values, None if step.control else 0))
    return Wait(named[step.control], step.scale, offset) if step.control else Wait(offset)


def _gate(step: GateStep, values: Values, named: Mapping[str, Control]) -> Gate:
    if step.unitary is not None:
        return Gate(_matrix(step.unitary, values), step.periods)
    pairs = [
        (_matrix(generator, values), named[name] if name else 1.0)
        for name, generator in step.generators.items()
        if len(step.generators) == 1
        or name
        or any(m.count_nonzero() for m in generator.parts.values())
    ]
    return Gate(pairs, step.periods)


def _measurement(
    step: MeasurementStep, values: Values, named: Mapping[str, Control]
) -> Measurement:
    confusion = None
    if step.confusion:
        entries = [_number(entry, values, 0, 1) for row in step.confusion for entry in row]
        entries = torch.broadcast_tensors(
            *(torch.as_tensor(p, dtype=torch.float64) for p in entries)
        )
        confusion = torch.stack(entries, -1).unflatten(-1, (len(step.confusion), -1))
        confusion = confusion / confusion.sum(-1, keepdim=True)  # draws may have been clipped
    if used := [name for name in named if name in step.names]:
        function = Kraus(step.kraus, used, values)
        return Measurement(function, confusion, step.periods, [named[name] for name in used])
    return Measurement([_matrix(m, values) for m in step.kraus], confusion, step.periods)
