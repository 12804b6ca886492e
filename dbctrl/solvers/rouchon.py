"""The split Kraus step in plain PyTorch: the definition that the kernels follow.

A step h of the stochastic master equation is, with U = exp(−iHh/2):

    U,   the homodyne map,   the clicks,   the unmonitored map,   U,   normalise

It descends from the method of Rouchon and Ralph (arXiv:1410.5345), and keeps ρ positive at any h.
Weak order 1. Strong order 1 if the monitored channels commute, else ½. It runs on any device.
"""

import functools
from collections.abc import Callable, Iterator
from typing import cast

import torch
from torch import Tensor

from dbctrl.detection.splitting import Splitting
from dbctrl.model.operators import norm_bound
from dbctrl.model.states import (
    States,
    expect,
    exponential_action,
    join,
    normalise,
    transform,
    weighted,
)
from dbctrl.solvers.base import Advance, Block, Model, Solver
from dbctrl.solvers.schedule import Schedule

_LARGEST_EXPONENTIAL = 32  # above this dimension, U acts on kets through its series


class RouchonSolver(Solver):
    name, tape_per_step = "plain", 30

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.terms = join(model.hamiltonian, model.generators)
        self.still, self.decay = model.still, model.fixed_decay() if model.varies else None
        self.schedule = Schedule(model) if model.varies else None
        self.splitting = None if model.varies else model.splitting()

    def advance(self, state: States, block: Block) -> Advance:
        model, substeps, replaying = self.model, self.model.substeps, self.model.spec.replaying
        inputs, placements = block.inputs, cast(Tensor | float, 0.0)
        if replaying:
            inputs, placements = model.columns.placed(inputs, substeps)
        steps = self.steps(block.coefficients, inputs.shape[1], block.first_period)
        signals, expects, logarithms = [], [], []
        for step, (given, (propagate, maps)) in enumerate(
            zip(inputs.unbind(1), steps, strict=True)
        ):
            state, signal, logarithm = maps(propagate(state), given, replaying)
            state = normalise(propagate(state))

            if step % substeps == 0:  # later substeps' prediction has seen the sample in a replay
                signals.append(signal * substeps if replaying else signal)
            elif not replaying:
                signals[-1] = signals[-1] + signal
            if logarithm is not None:
                logarithms.append(logarithm)
            if (step + 1) % substeps == 0:
                expects.append(expect(model.observables, state))
        drawn = None
        if logarithms:
            drawn = torch.stack(logarithms, 1).unflatten(1, (-1, substeps)).sum(2) + placements
        return Advance(state, torch.stack(signals, 1), torch.stack(expects, 1), drawn)

    def steps(
        self, coefficients: Tensor, steps: int, first_period: int
    ) -> Iterator[tuple[Callable[[Tensor], Tensor], Splitting]]:
        """U and the middle maps of each step, made anew only where something has changed."""
        model, schedule, maps, extra = self.model, self.schedule, self.splitting, None
        slots, per_slot = coefficients.unbind(1), steps // coefficients.shape[1]
        timeline = schedule.in_time(first_period, steps // model.substeps) if schedule else None
        for step in range(steps):
            slot = slots[step // per_slot]
            changed = step == 0 or (step % per_slot == 0 and len(slot.T) > 0)
            if schedule and timeline:
                operators, rates = next(timeline)
                if changed or model.system.channels_vary:
                    channels, extra = schedule.at(operators, rates, model.amplitudes(slot))
                    maps = model.splitting(channels, self.decay)
                    changed = changed or extra is not None
            if changed:
                propagate = self._propagator(slot, extra)
            assert maps is not None
            yield propagate, maps

    @functools.cached_property
    def _norms(self) -> Tensor:
        return self.model.rates.new_tensor([norm_bound(term) for term in self.terms])

    def _propagator(self, coefficients: Tensor, extra: Tensor | None) -> Callable[[Tensor], Tensor]:
        """The map of U = exp(−iHh/2), with `extra` [batch, d, d] added to H."""
        model = self.model
        if self.still and extra is None:
            return lambda state: state
        coefficients = coefficients if coefficients.shape[1] else coefficients[:1]
        angles = torch.nn.functional.pad(coefficients, (1, 0), value=1.0) * (model.step / 2)
        if model.wait:
            angles = (
                angles * model.wait.time(model.amplitudes(coefficients))[:, None] / model.period
            )
        large = model.dimension > _LARGEST_EXPONENTIAL and len(angles) > 1
        if model.ket and (large or self.terms.is_sparse) and extra is None:
            bound = float((angles.detach().abs() @ self._norms).nan_to_num(0, 0, 0).max())
            return lambda kets: exponential_action(-1j * angles, self.terms, kets, bound)
        exponent = weighted(angles, self.terms.to_dense())
        if extra is not None:
            exponent = exponent + extra * (model.step / 2)
        return functools.partial(transform, torch.linalg.matrix_exp(-1j * exponent))
