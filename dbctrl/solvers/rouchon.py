"""The split Kraus step in plain PyTorch: the definition that the kernels follow.

A step h of the stochastic master equation is, with U = exp(−iHh/2):

    U,   the monitored channels' map,   the unmonitored map,   U,   normalise

It descends from the method of Rouchon and Ralph (arXiv:1410.5345), and keeps ρ positive at any h.
Weak order 1. Strong order 1 if the monitored channels commute, else ½. It runs on any device.
"""

import functools
from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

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
from dbctrl.solvers.base import Advance, Model, Solver
from dbctrl.solvers.splitting import Splitting

_LARGEST_EXPONENTIAL = 32  # above this dimension, U acts on kets through its series


class RouchonSolver(Solver):
    name, tape_per_step = "plain", 30

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.terms = join(model.hamiltonian, model.generators)
        self.splitting = Splitting(model, model.channels)

    def advance(
        self,
        state: States,
        coefficients: Float[Tensor, "batch slot generator"],
        inputs: Float[Tensor, "batch step record"],
        replaying: bool = False,
        wanted: Sequence[int] | None = None,
    ) -> Advance:
        model, maps = self.model, self.splitting
        steps_per_slot = inputs.shape[1] // coefficients.shape[1]
        slots = coefficients.unbind(1)
        signals, expects = [], []
        for step, given in enumerate(inputs.unbind(1)):
            if step == 0 or (step % steps_per_slot == 0 and coefficients.shape[2]):
                propagate = self._propagator(slots[step // steps_per_slot])
            state, signal = propagate(state), given
            if maps.homodyne:
                state, signal, _ = maps.homodyne(state, given, replaying)
            if maps.unmonitored:
                state = maps.unmonitored(state)
            state = normalise(propagate(state))

            if step % model.substeps == 0:  # later substeps' ⟨A⟩ has seen the sample in a replay
                signals.append(signal * model.substeps if replaying else signal)
            elif not replaying:
                signals[-1] = signals[-1] + signal
            if (step + 1) % model.substeps == 0:
                expects.append(expect(model.observables, state))
        return Advance(state, torch.stack(signals, 1), torch.stack(expects, 1))

    @functools.cached_property
    def _norms(self) -> Tensor:
        return self.model.rates.new_tensor([norm_bound(term) for term in self.terms])

    def _propagator(self, coefficients: Tensor) -> Callable[[Tensor], Tensor]:
        """The map of U = exp(−iHh/2)."""
        model = self.model
        coefficients = coefficients if coefficients.shape[1] else coefficients[:1]
        angles = torch.nn.functional.pad(coefficients, (1, 0), value=1.0) * (model.step / 2)
        large = model.dimension > _LARGEST_EXPONENTIAL and len(angles) > 1
        if model.ket and (large or self.terms.is_sparse):
            bound = float((angles.detach().abs() @ self._norms).nan_to_num(0, 0, 0).max())
            return lambda kets: exponential_action(-1j * angles, self.terms, kets, bound)
        return functools.partial(
            transform, torch.linalg.matrix_exp(-1j * weighted(angles, self.terms))
        )
