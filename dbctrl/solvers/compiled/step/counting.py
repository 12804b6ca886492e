"""Runs with counted channels: the kernel where no gradient is needed, else the plain step."""

import functools

import numpy as np
import torch
from torch import Tensor

from dbctrl.detection.base import UNLIKELY, uniform
from dbctrl.detection.counting import spread_counts
from dbctrl.model.lazy import for_the_whole_run
from dbctrl.model.states import States
from dbctrl.solvers.base import Advance, Block, Model, Solver
from dbctrl.solvers.compiled.kernel import period_mask
from dbctrl.solvers.compiled.simd.tensors import (
    batch_first,
    batch_last,
    empty,
    lanes,
    needs_gradient,
    padded,
    trimmed,
)
from dbctrl.solvers.compiled.step.clicks import WORK_STATES, Clicks
from dbctrl.solvers.compiled.step.packing import learns, pack_counted
from dbctrl.solvers.compiled.step.solver import StepKernel
from dbctrl.solvers.rouchon import RouchonSolver


class CountingSolver(Solver):
    """A filter's solver meets calls with gradients and without."""

    name, tape_per_step = "compiled step", RouchonSolver.tape_per_step

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.diffusive, self.counted = model.columns.diffusive, model.columns.counted
        self._kernels: dict[int, tuple[StepKernel, Clicks]] = {}

    @functools.cached_property
    def _plain(self) -> RouchonSolver:
        with torch.enable_grad(), for_the_whole_run():
            return RouchonSolver(self.model)

    def advance(self, state: States, block: Block) -> Advance:
        model, batch, replaying = self.model, len(state), self.model.spec.replaying
        coefficients, inputs, _, wanted, *_ = block
        if learns(model) or needs_gradient(state, coefficients, inputs):
            return self._plain.advance(state, block)
        assert len(coefficients) == len(inputs) == batch  # kernels check no bounds
        if batch not in self._kernels:
            tables, values, clicks = pack_counted(model)
            self._kernels[batch] = StepKernel(model, tables, values, batch), clicks
        (kernel, clicks), real, substeps = self._kernels[batch], model.real, model.substeps
        state, coefficients, inputs = (padded(t, real) for t in (state, coefficients, inputs))
        columns = inputs.movedim(0, -1)
        placements: Tensor | float = 0.0
        draws = columns[:, self.counted] if self.diffusive else columns
        if replaying:
            counts = draws.unflatten(0, (-1, substeps)).sum(1).round().movedim(-1, 0)
            draws, placements = spread_counts(counts, substeps)
        else:
            draws = uniform(draws.flatten(), real).view(draws.shape).movedim(-1, 0)
        mask, work = period_mask(inputs.shape[1] // substeps, wanted), kernel.work(backward=False)
        flow = kernel.flow(
            state, coefficients, columns[:, self.diffusive].movedim(-1, 0), mask, True
        )
        clicks = clicks._replace(
            inputs=batch_last(draws),
            signal=empty(real, len(mask), len(self.counted), kernel.batch),
            probabilities=empty(real, len(columns), len(self.counted), kernel.batch),
            works=empty(real, len(work), WORK_STATES * flow.state.shape[1] * lanes(real)),
        )
        kernel.code.count(kernel.problem, flow, clicks, replaying, work)

        signal = clicks.signal
        if self.diffusive:
            order = np.argsort(self.diffusive + self.counted)
            signal = np.concatenate([flow.signal, signal], 1).take(order, 1)
        logarithms = torch.from_numpy(clicks.probabilities).clamp_(min=UNLIKELY).log_()
        drawn = logarithms.view(len(mask), -1, kernel.batch).sum(1).T + placements
        results = (kernel.states(flow.state), batch_first(signal), batch_first(flow.expect), drawn)
        return Advance(*trimmed(results, batch))
