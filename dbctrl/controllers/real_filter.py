"""The quantum filter in real arithmetic and without branches, as ONNX and fixed point need it.

A complex matrix A is held as [[Re A, −Im A], [Im A, Re A]], so that products carry over and the
adjoint is the transpose. The step is that of dynamics/kraus.py.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from dbctrl.controllers.filter import Belief, QuantumFilter
from dbctrl.model.convert import to_density
from dbctrl.model.operators import dagger, trace
from dbctrl.model.states import weighted
from dbctrl.solvers.base import Model

_ORDER, _SERIES_ANGLE = 7, 0.5  # the series for U is then good to 1e-7
_UNLIMITED_ANGLE = 8.0  # assumed for a control that has no limit


def _embedded(real: Tensor, imaginary: Tensor) -> Tensor:
    return torch.cat([torch.cat([real, -imaginary], -1), torch.cat([imaginary, real], -1)], -2)


def _conjugated(operator: Tensor, state: Tensor) -> Tensor:
    return operator @ state @ operator.transpose(-1, -2)


class RealFilter(nn.Module):
    """Stands in for a `QuantumFilter`, with the same memory and the same `run`."""

    start: Tensor
    identity: Tensor
    drift: Tensor  # −iHΔ/2 of H₀ and of each control, halved `squarings` times
    generators: Tensor
    kicks: Tensor  # √η C of each record
    # In these three, row 0 is for a period that has a sample and row 1 for one that has none yet.
    decay: Tensor
    jumps: Tensor
    dephasing: Tensor

    def __init__(self, source: QuantumFilter) -> None:
        super().__init__()
        self.levels, self.queue, self.sizes = source.levels, source.queue, source.sizes
        self.retention, self.inside = source.retention, source.inside
        system, period = source.space.system, source.plant.period
        model = Model(system, system.controls[:0], period, 1, torch.complex128, False, True)
        self.diagonal = model.eigenvalues is not None
        constants = {
            "start": model.enter(to_density(source.space.start)[None]),
            "identity": torch.eye(self.levels, dtype=model.dtype),
            **self._turns(model, source.plant.limits),
            **self._measurement(model),
        }
        for name, value in constants.items():
            value = _embedded(value.real, value.imag) if value.is_complex() else value
            self.register_buffer(name, value.detach().contiguous())

    def _turns(self, model: Model, limits: Tensor) -> dict[str, Tensor]:
        drives = model.system.drive_coefficients([0.0])[0]
        fixed, controls = model.generators.split([drives.shape[1], len(limits)])
        terms = torch.cat([model.hamiltonian + weighted(drives, fixed), controls])
        phases = trace(terms)[:, None, None] * torch.eye(self.levels) / self.levels
        terms = (terms - phases) * (-0.5j * model.period)
        sizes = torch.linalg.matrix_norm(terms, 2)
        angle = float(sizes[0] + (sizes[1:] * limits).nan_to_num(0, _UNLIMITED_ANGLE).sum())
        self.squarings = math.ceil(math.log2(max(angle / _SERIES_ANGLE, 1)))
        terms = terms / 2**self.squarings
        return {"drift": terms[0], "generators": terms[1:]}

    def _measurement(self, model: Model) -> dict[str, Tensor]:
        operators, strengths = model.operators, model.rates * model.period
        seen = torch.cat([strengths * model.efficiencies, 0 * strengths])
        lost, roots = strengths - seen, model.efficiencies[0, : model.records].sqrt()
        if model.eigenvalues is None:
            decay = weighted(strengths, dagger(operators) @ operators)
            decay = decay + weighted(seen, operators @ operators)
            return {
                "kicks": roots[:, None, None] * operators[: model.records],
                "decay": torch.eye(self.levels) - decay / 2,
                "jumps": lost.sqrt()[..., None, None] * operators,
            }
        values = model.eigenvalues.repeat(1, 2)
        gaps = (values[:, :, None] - values[:, None, :]).square()
        return {
            "kicks": roots[:, None] * values[: model.records],
            "decay": seen[:1] @ values.square(),
            "dephasing": (-weighted(lost, gaps) / 2).exp(),
        }

    def _half_turns(self, amplitudes: Tensor) -> Tensor:
        """U = exp(−iHΔ/2) for amplitudes [batch, period, control], by scaling and squaring."""
        exponent = self.drift + weighted(amplitudes, self.generators)
        turn = self.identity + exponent / _ORDER
        for order in range(_ORDER - 1, 0, -1):
            turn = self.identity + exponent @ turn / order
        for _ in range(self.squarings):
            turn = turn @ turn
        return turn

    def _step(self, state: Tensor, turn: Tensor, sample: Tensor | None) -> Tensor:
        state, row = _conjugated(turn, state), int(sample is None)
        kick = None if sample is None or not len(self.kicks) else weighted(sample, self.kicks)
        if self.diagonal:
            if kick is not None:
                exponents = kick - self.decay[0]
                factors = (exponents - exponents.amax(1, keepdim=True)).exp()
                state = factors[:, :, None] * state * factors[:, None, :]
            return _conjugated(turn, state * self.dephasing[row])
        operator = self.decay[row] if kick is None else self.decay[row] + kick + kick @ kick / 2
        measured = _conjugated(operator, state)
        if self.jumps.shape[1]:
            measured = measured + _conjugated(self.jumps[row], state[:, None]).sum(1)
        return _conjugated(turn, measured)

    def _normalised(self, state: Tensor) -> Tensor:
        state = state + state.transpose(1, 2)
        return state / ((state * self.identity).sum((1, 2), keepdim=True) / 2)

    def _pairs(self, state: Tensor) -> Tensor:
        """[batch, level, level, (Re, Im)]."""
        r = self.levels
        return torch.stack([state[:, :r, :r], state[:, r:, :r]], -1)

    def run(
        self,
        samples: Tensor,
        memory: Tensor,
        steer: Callable[[Belief, Tensor], Tensor],
        fused: bool = False,
    ) -> tuple[Tensor, Tensor]:
        offset, queue, count = memory.split(self.sizes, 1)
        state = self.start + _embedded(*offset.unflatten(1, (self.levels, -1, 2)).unbind(3))
        queue, commands = queue.unflatten(1, (self.queue, -1)), []
        for sample in samples.unbind(1):
            before, turns = state, self._half_turns(queue).unbind(1)
            # Until the queue is full, its oldest places stand for periods before the start.
            begun = [count[..., None] > self.queue - place - 0.5 for place in range(self.queue)]
            updated = self._normalised(self._step(state, turns[0], sample))
            now = state = torch.where(begun[0], updated, state)
            for real_period, turn in zip(begun[1:], turns[1:], strict=True):
                now = torch.where(real_period, self._step(now, turn, None), now)
            states = (before, state, self._normalised(now))
            belief = Belief(*(torch.view_as_complex(self._pairs(rho)) for rho in states))
            commands.append(steer(belief, sample))
            applied = commands[-1][:, None]
            if self.retention:
                applied = applied + self.retention * (queue[:, -1:] - applied)
            queue = torch.cat([queue[:, 1:], applied], 1) if self.queue > 1 else applied
            count = (count + 1).clamp(max=self.queue)
        parts = [self._pairs(state - self.start).flatten(1), queue.flatten(1), count]
        return torch.stack(commands, 1), torch.cat(parts, 1)
