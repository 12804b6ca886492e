"""The solver that steps the Stratonovich equation through torchsde, by the midpoint rule.

Weak order 1. Strong order 1 if the monitored channels commute, else ½.
"""

import torch
import torchsde
from torch import Tensor

from dbctrl.errors import DivergedError
from dbctrl.model.operators import dagger
from dbctrl.model.states import expect, join, normalise
from dbctrl.solvers.base import Advance, Block, Model, Solver
from dbctrl.solvers.sde import Equation

_BROKEN = 0.1  # a negative population, or an error in the norm, beyond which a run is refused


class _Block:
    """One block of periods as an SDE and as its Brownian motion, with time counted in steps.

    Whole-number times keep torchsde from adding a step by rounding.
    """

    noise_type = "general"
    sde_type = "stratonovich"
    levy_area_approximation = "none"

    def __init__(
        self, solver: "MidpointSolver", coefficients: Tensor, inputs: Tensor, replaying: bool
    ) -> None:
        self.equation, self.terms, self.step = solver.equation, solver.terms, solver.model.step
        self.weights = torch.nn.functional.pad(coefficients, (1, 0), value=1.0).unbind(1)
        self.steps_per_slot = inputs.shape[1] // coefficients.shape[1]
        unmonitored = len(self.equation.operators) - inputs.shape[2]
        currents = torch.nn.functional.pad(inputs / self.step, (0, unmonitored))
        self.replaying, self.currents = replaying, list(currents.unbind(1))
        idle = inputs.new_zeros(*inputs.shape[:2], max(1, inputs.shape[2]))
        self.noise = inputs if inputs.shape[2] and not replaying else idle
        self.shape = (len(inputs), idle.shape[2])

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        state, step = self.equation.state(y), int(t)
        if t == step and not self.replaying:  # both stages see one dy, as they do in a replay
            self.currents[step] = self.equation.current(state)
        weights = self.weights[step // self.steps_per_slot]
        return self.equation.drift(state, weights, self.terms, self.currents[step]) * self.step

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.equation.diffusion(self.equation.state(y)) * float(self.step**0.5)

    def __call__(self, start: Tensor, end: Tensor) -> Tensor:
        return self.noise[:, int(start)]


class MidpointSolver(Solver):
    name, tape_per_step = "torchsde", 100

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        monitored = list(range(model.records))
        self.equation = Equation(
            model.operators, model.rates, model.efficiencies, model.ket, monitored
        )
        self.terms = join(model.hamiltonian, model.generators)

    def advance(self, state: Tensor, block: Block) -> Advance:
        model, equation, inputs = self.model, self.equation, block.inputs
        replaying = model.spec.replaying
        sde = _Block(self, block.coefficients, inputs, replaying)
        ends = torch.arange(0, inputs.shape[1] + 1, model.substeps).to(inputs)
        start = equation.pack(state, inputs.new_zeros(len(state), model.records))
        path = torchsde.sdeint(sde, start, ends, bm=sde, method="midpoint", dt=1.0)
        path = path.transpose(0, 1)
        states = equation.state(path)
        grid = (len(state), len(ends) - 1)
        if replaying:
            currents = [equation.current(before) for before in states[:, :-1].unbind(1)]
            signal = torch.stack(currents, 1)[..., : model.records] * model.period
        else:
            signal = equation.record(path).diff(dim=1)
        values = expect(model.observables, self.reported(states[:, 1:].flatten(0, 1)))
        return Advance(states[:, -1], signal, values.unflatten(0, grid))

    def reported(self, state: Tensor) -> Tensor:
        """The nearest physical state: the midpoint rule leaves small negative populations."""
        fixed = state.detach()
        if not fixed.isfinite().all():
            raise self._diverged()
        if state.ndim == 2:
            if ((fixed.norm(dim=1) - 1).abs() > 5 * _BROKEN).any():
                raise self._diverged()
            return normalise(state)
        populations, vectors = torch.linalg.eigh(fixed)
        if (populations < -_BROKEN).any():
            raise self._diverged()
        excess = (vectors * populations.clamp(max=0)[:, None]) @ dagger(vectors)
        return normalise(state - excess)

    def _diverged(self) -> DivergedError:
        return DivergedError(
            f"solver='torchsde' left the physical states at a step of {self.model.step:.3g}; use "
            f"substeps={4 * self.model.substeps} or more, or solver='kraus', which cannot"
        )
