"""Periods that end with gates and discrete measurements, whatever solves the rest."""

from collections.abc import Sequence
from typing import cast

import torch
from jaxtyping import Complex, Float
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from dbctrl.detection.discrete import measure
from dbctrl.model.control import Control
from dbctrl.model.measurement import Gate, Kraus, Measurement, Operation
from dbctrl.model.operators import trace
from dbctrl.model.span import is_diagonal
from dbctrl.model.states import States, expect, transform
from dbctrl.solvers.base import Advance, Model, Solver

Amplitudes = Float[Tensor, "#batch control"]


class GateUnitary:
    """exp(−i Σ u G), taken on each block of levels that the generators join."""

    def __init__(self, gate: Gate, model: Model) -> None:
        operators, self.dimension = gate.operators.to(model.device, model.dtype), model.dimension
        self.fixed = operators if gate.unitary is not None else None
        self.angles = [
            model.system.control_index(u)
            if isinstance(u, Control)
            else u.to(model.real).reshape(-1)
            for _, u in gate.terms
        ]
        joined = (operators.detach() != 0).any(0) | operators.requires_grad
        labels = torch.from_numpy(connected_components(joined.cpu().numpy(), directed=False)[1])
        blocks = [(labels == label).nonzero()[:, 0] for label in labels.unique()]
        # Short blocks are filled up with a spare level, d.
        levels = torch.nn.utils.rnn.pad_sequence(blocks, True, self.dimension).to(model.device)
        self.rows, self.columns = levels[:, :, None], levels[:, None, :]
        padded = torch.nn.functional.pad(operators, (0, 1, 0, 1))
        self.generators = -1j * padded[:, self.rows, self.columns]
        if self.fixed is None and not gate.controls:
            self.fixed = self(model.rates.new_zeros(1, 0))

    def __call__(self, amplitudes: Amplitudes) -> Complex[Tensor, "#batch d d"]:
        if self.fixed is not None:
            return self.fixed
        blocks = self.blocks(amplitudes)
        d = self.dimension
        unitary = blocks.new_zeros(len(blocks), d + 1, d + 1)
        unitary[:, self.rows, self.columns] = blocks
        return unitary[:, :d, :d]

    def blocks(self, amplitudes: Amplitudes) -> Complex[Tensor, "#batch block size size"]:
        columns = (amplitudes[:, u] if isinstance(u, int) else u for u in self.angles)
        angles = torch.stack(torch.broadcast_tensors(*columns), 1).to(self.generators.dtype)
        exponents = torch.tensordot(angles, self.generators, 1)
        if exponents.shape[-1] != 2:
            return torch.linalg.matrix_exp(exponents)
        # exp(m + A) = exp(m) (cos θ + A sin θ / θ), for a traceless A with A² = −θ².
        identity = torch.eye(2, device=exponents.device)
        mean = trace(exponents)[..., None, None] / 2
        traceless = exponents - mean * identity
        squares = torch.view_as_real(traceless).square().sum((-3, -2, -1))[..., None, None] / 2
        angle = (squares + torch.finfo(squares.dtype).eps ** 2).sqrt()
        return mean.exp() * (angle.cos() * identity + angle.sin() / angle * traceless)


class KrausOperators:
    """A measurement's operators and confusion matrix in a model's precision."""

    def __init__(self, measurement: Measurement, model: Model) -> None:
        self.measurement, self.model = measurement, model
        self.places = [model.system.control_index(control) for control in measurement.controls]
        self.fixed = None if self.places else measurement.kraus().to(model.device, model.dtype)
        fixed, confusion = self.fixed, measurement.confusion
        if fixed is not None and fixed.ndim == 4 and not fixed.requires_grad and is_diagonal(fixed):
            self.fixed = fixed.diagonal(0, 2, 3).contiguous()
        self.confusion = None
        if confusion is not None:
            self.confusion = confusion.to(model.device, model.real).reshape(
                -1, *confusion.shape[-2:]
            )

    def __call__(self, amplitudes: Amplitudes) -> Kraus:
        if self.fixed is not None:
            return self.fixed
        values = [amplitudes[:, place].double() for place in self.places]
        return self.measurement.kraus(values).to(self.model.dtype)


def operators_of(step: Operation, model: Model) -> GateUnitary | KrausOperators:
    if isinstance(step, Gate):
        return GateUnitary(step, model)
    return KrausOperators(cast(Measurement, step), model)


class SequenceSolver(Solver):
    """Each period is its continuous evolution, if it has any, and then `steps` in order."""

    def __init__(self, model: Model, continuous: Solver) -> None:
        super().__init__(model)
        self.continuous = None if model.still and not len(model.operators) else continuous
        self.name = "plain" if self.continuous is None else continuous.name
        self.tape_per_step = continuous.tape_per_step + 6 * len(model.system.operations)
        self.steps = [(step, operators_of(step, model)) for step in model.system.operations]

    def advance(
        self,
        state: States,
        coefficients: Float[Tensor, "batch slot generator"],
        inputs: Float[Tensor, "batch step record"],
        replaying: bool = False,
        wanted: Sequence[int] | None = None,
        first_period: int = 0,
    ) -> Advance:
        model, periods = self.model, inputs.shape[1] // self.model.substeps
        slots = (
            coefficients.chunk(periods, 1)
            if coefficients.shape[1] >= periods
            else [coefficients] * periods
        )
        signals, expects, logarithms = [], [], []
        for period, (slot, given) in enumerate(
            zip(slots, inputs.chunk(periods, 1), strict=True), first_period
        ):
            signal, logarithm = [given[:, 0, :0]], given.new_zeros(len(given))
            if self.continuous is not None:
                part = self.continuous.advance(
                    state, slot, given[..., : model.records], replaying, [], period
                )
                state, signal = self.continuous.reported(part.state), [part.signal[:, 0]]
                self.name = self.continuous.name  # a gradient may have changed it
                if part.log_probability is not None:
                    logarithm = part.log_probability[:, 0]
            draws = iter((given.sum(1) if replaying else given[:, 0]).unbind(1)[model.records :])
            amplitudes = model.amplitudes(slot[:, 0])
            for operation, operators in self.steps:
                acts = operation.acts_in(period)
                if isinstance(operators, GateUnitary):
                    state = transform(operators(amplitudes), state) if acts else state
                    continue
                draw, sample = next(draws), given.new_zeros(len(given), 1)
                if acts:
                    kraus, confusion = operators(amplitudes), operators.confusion
                    state, sample, drawn = measure(state, kraus, confusion, draw, replaying)
                    logarithm = logarithm + cast(Tensor, drawn)
                signal.append(sample)
            signals.append(torch.cat(signal, 1))
            logarithms.append(logarithm)
            expects.append(expect(model.observables, state))
        record, values, chances = (torch.stack(part, 1) for part in (signals, expects, logarithms))
        return Advance(state, record, values, log_probability=chances)
