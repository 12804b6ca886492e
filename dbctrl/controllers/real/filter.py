"""The quantum filter in real arithmetic and without branches, as ONNX and fixed point need it."""

import itertools

import torch
from torch import Tensor, nn

from dbctrl.controllers.filter.law import FilterLaw
from dbctrl.controllers.filter.quantum import QuantumFilter, Steer, steered
from dbctrl.controllers.real.algebra import Exponential, conjugated, embedded
from dbctrl.controllers.real.step import RealStep
from dbctrl.errors import warn

_LONGER = 4  # how many of the task's runs the table of a function of time covers


class RealFilter(nn.Module):
    """Stands in for a `QuantumFilter`, with the same memory and the same `run`."""

    start: Tensor
    drives: Tensor  # [period, slot, drive]; the last row serves all later periods
    dissipation: Tensor

    @torch.no_grad()
    def __init__(self, source: QuantumFilter) -> None:
        super().__init__()
        self.levels, self.ket, self.sizes = source.levels, source.ket, source.sizes
        self.queue, self.slots, self.counts = source.queue, source.slots, source.counts
        self.actuator, self.detector = source.actuator, source.detector
        self.predictor = predictor = source.predictor
        drives = _drive_table(source)
        largest = torch.cat(
            [drives.abs().amax((0, 1)), source.plant.limits + source.plant.centres.abs()]
        )
        self.step = RealStep(source.stepper(torch.float64, fused=False).model, largest, len(drives))
        self.mean = None
        if source.ahead:
            unread = source.stepper(torch.float64, fused=False, purpose="mean").model
            self.mean = RealStep(unread, largest, len(drives))
        self.pending = Exponential(predictor.terms * (predictor.period / self.slots), largest)
        self.register_buffer(
            "start", embedded(source.start[..., None] if self.ket else source.start)
        )
        self.register_buffer("drives", drives)
        self.register_buffer("dissipation", predictor.dissipation.clone())

    def run(
        self,
        samples: Tensor,
        inputs: Tensor,
        memory: Tensor,
        law: FilterLaw | Steer,
        fused: bool = False,
        applied: None = None,
    ) -> tuple[Tensor, Tensor]:
        offset, queue, detected, count = memory.split(self.sizes, 1)
        state, queue = self.start + self._state(offset), queue.unflatten(1, (self.queue, -1))
        commands = []
        for sample, given in zip(samples.unbind(1), inputs.unbind(1), strict=True):
            increment = sample
            if self.detector:
                increment = (sample - self.detector * detected) / (1 - self.detector)
                detected = sample
            # Until the queue is full, its oldest places stand for periods before the start.
            periods = count + torch.arange(-self.queue, 0, dtype=count.dtype)
            coefficients, begun = self._coefficients(queue, periods), periods > -0.5
            updated = self.step(state, coefficients[:, 0], increment, periods[:, 0])
            state = torch.where(begun[:, :1, None], updated, state)
            now = conjugated(state, None) if self.ket else state
            for k in range(1, self.queue) if self.mean else ():
                assert self.mean is not None
                later = self.mean(now, coefficients[:, k], 0 * increment, periods[:, k])
                now = torch.where(begun[:, k, None, None], later, now)
            now = self._coordinates(now)
            if self.queue > 1 and not self.mean:
                now = self._predicted(now, coefficients[:, 1:], begun[:, 1:], count[:, 0])
            commands.append(steered(law, now, given, count[:, 0]))
            newest = commands[-1][:, None]
            if self.actuator:
                newest = newest + self.actuator * (queue[:, -1:] - newest)
            queue = torch.cat([queue[:, 1:], newest], 1) if self.queue > 1 else newest
            count = count + 1 if self.counts else (count + 1).clamp(max=self.queue)
        offset = state - self.start
        offset = offset[:, :, 0] if self.ket else self._coordinates(offset)
        parts = [offset, queue.flatten(1), *([detected] if self.detector else []), count]
        return torch.stack(commands, 1), torch.cat(parts, 1)

    def _state(self, offset: Tensor) -> Tensor:
        if not self.ket:
            return self._matrix(offset)
        real, imaginary = offset[..., None].split(self.levels, 1)
        return embedded(real, imaginary)

    def _matrix(self, coordinates: Tensor) -> Tensor:
        square = coordinates.unflatten(1, (self.levels, self.levels)) / 2
        return embedded(square + square.transpose(1, 2), square - square.transpose(1, 2))

    def _coordinates(self, rho: Tensor) -> Tensor:
        d = self.levels
        return (rho[:, :d, :d] + rho[:, d:, :d]).flatten(1)

    def _coefficients(self, queue: Tensor, periods: Tensor) -> Tensor:
        """Of the drives and controls, [batch, period, slot, generator]."""
        held = queue[:, :, None].expand(-1, -1, self.slots, -1)
        if not self.drives.shape[2]:
            return held
        return torch.cat([self.drives[periods.clamp(0, len(self.drives) - 1).long()], held], 3)

    def _predicted(
        self, state: Tensor, coefficients: Tensor, begun: Tensor, count: Tensor
    ) -> Tensor:
        unitaries = self.pending(coefficients)
        unitaries = torch.where(begun[..., None, None, None], unitaries, self.pending.identity)
        factors, shares = unitaries.flatten(1, 2).unbind(1), self.predictor.shares(count)
        for segment, (begin, end) in enumerate(itertools.pairwise(self.predictor.edges)):
            state = state + shares[:, segment, None] * (state @ self.dissipation[segment].T)
            if begin == end:
                continue
            product = factors[begin * self.slots]
            for unitary in factors[begin * self.slots + 1 : end * self.slots]:
                product = unitary @ product
            state = self._coordinates(conjugated(product, self._matrix(state)))
        return state


class FrozenLaw(nn.Module):
    """A controller's `law`, with its weights multiplied out once."""

    def __init__(self, law: FilterLaw) -> None:
        super().__init__()
        for name, value in law._asdict().items():
            self.register_buffer(name, value.detach().clone())

    def forward(self) -> FilterLaw:
        return FilterLaw(*(getattr(self, name) for name in FilterLaw._fields))


def _drive_table(source: QuantumFilter) -> Tensor:
    """A function of time cannot be traced, so its values are stored."""
    periods = 1
    if source.system.time_dependent:
        periods = getattr(source.plant, "periods", 1)
        try:
            source.drives(_LONGER * periods - 1, 1)
            periods *= _LONGER
        except (ValueError, LookupError, ArithmeticError):  # the drive ends sooner
            pass
        warn(
            f"the system depends on time, so this copy of the filter holds {periods} periods of "
            "it as a table and keeps the last one afterwards; for more, raise the task's duration"
        )
    return source.drives(0, periods).unflatten(0, (periods, source.slots))
