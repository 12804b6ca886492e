"""The split step through the compiled kernels, as a differentiable torch function."""

import functools
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.model.states import States
from dbctrl.solvers.base import Advance, Block, Model, Solver
from dbctrl.solvers.compiled.kernel import PeriodKernel, run_kernel
from dbctrl.solvers.compiled.simd.layout import Flow, Problem
from dbctrl.solvers.compiled.simd.tensors import (
    lanes,
    needs_gradient,
)
from dbctrl.solvers.compiled.step import density, kets, qubit
from dbctrl.solvers.compiled.step.packing import for_batch, learns, pack
from dbctrl.solvers.compiled.step.qubit_packing import pack_qubit


class QubitKernel(PeriodKernel):
    def __init__(self, model: Model, batch: int) -> None:
        super().__init__(model, batch)
        self.problem = pack_qubit(model, batch)

    def forward(self, flow: Flow, first_period: int, tape: np.ndarray, work: np.ndarray) -> None:
        qubit.forward(self.problem, flow, self.replaying, work)

    def work(self, backward: bool) -> np.ndarray:
        return self._work(qubit.work_packs(self.problem))


class StepKernel(PeriodKernel):
    """The general kernel for one model and batch."""

    def __init__(self, model: Model, tables: Problem, values: Tensor, batch: int) -> None:
        super().__init__(model, batch)
        self.code: Any = kets if model.ket else density
        self.problem, self.value_rows = for_batch(tables, values, batch), len(values)

    def forward(self, flow: Flow, first_period: int, tape: np.ndarray, work: np.ndarray) -> None:
        self.code.forward(self.problem, flow, self.replaying, tape, work)

    def backward(
        self,
        coefficients: np.ndarray,
        gradients: Flow,
        grad_values: np.ndarray,
        first_period: int,
        tape: np.ndarray,
        work: np.ndarray,
    ) -> None:
        given = (self.problem, coefficients, gradients, grad_values)
        self.code.backward(*given, self.replaying, tape, work)

    def tape_size(self, periods: int) -> int:
        return int(periods * self.steps * self.code.tape_packs(self.problem) * lanes(self.real))

    def work(self, backward: bool) -> np.ndarray:
        return self._work(self.code.work_packs(self.problem, self.generators, backward))

    def value_gradients(self, wanted: bool) -> Tensor:
        """One row a block, summed afterwards, so that threads cannot change the rounding."""
        numbers = 2 * self.problem.slots * (1 if self.value_rows == 1 else lanes(self.real))
        return torch.zeros(self.blocks, numbers * wanted, dtype=self.real)

    def summed(self, grad_values: Tensor) -> Tensor | None:
        """The gradient of the solver's `values`, from the rows of `value_gradients`."""
        if not grad_values.numel():
            return None
        if self.value_rows == 1:
            return grad_values.sum(0, keepdim=True)
        each = grad_values.view(self.blocks, -1, lanes(self.real)).mT
        return each.reshape(self.batch, -1)[: self.value_rows]


class CompiledSolver(Solver):
    """Gives `RouchonSolver`'s results and first derivatives.

    `values` are the numbers of H and of the channels' maps. torch computes them, and the kernel
    returns their gradient.
    """

    name, loops, saves_states, tape_per_step = "compiled step", True, True, 2

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        free_qubit = model.dimension == 2 and not model.ket and not len(model.generators)
        self._qubit = free_qubit and not learns(model) and not model.operators.requires_grad
        self._packed = None if self._qubit else pack(model)
        self._kernels: dict[int, StepKernel] = {}
        self._qubit_kernel = functools.cache(functools.partial(QubitKernel, model))

    def _pack(self) -> tuple[Problem, Tensor]:
        if self._packed is None:
            self._packed = pack(self.model)
        return self._packed

    @property
    def values(self) -> Float[Tensor, "#batch number"]:
        return self._pack()[1]

    def kernel(self, batch: int) -> StepKernel:
        if batch not in self._kernels:
            self._kernels[batch] = StepKernel(self.model, *self._pack(), batch)
        return self._kernels[batch]

    def advance(self, state: States, block: Block) -> Advance:
        if self._qubit and not needs_gradient(state, block.coefficients, block.inputs):
            return Advance(*run_kernel(self._qubit_kernel(len(state)), state, block, None))
        return Advance(*run_kernel(self.kernel(len(state)), state, block, self.values))
