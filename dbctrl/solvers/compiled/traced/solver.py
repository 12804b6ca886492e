"""The solver that runs traced stages."""

import functools
import hashlib
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from dbctrl.model.control import Control
from dbctrl.model.convert import to_numpy
from dbctrl.model.measurement import Gate, Measurement, Operation
from dbctrl.model.states import States
from dbctrl.model.timing import Evolution, Stage, Stop
from dbctrl.solvers.base import Advance, Block, Model, Solver
from dbctrl.solvers.compiled.kernel import PeriodKernel, run_kernel
from dbctrl.solvers.compiled.simd.layout import Flow
from dbctrl.solvers.compiled.simd.tensors import lanes, needs_gradient
from dbctrl.solvers.compiled.traced import program
from dbctrl.solvers.compiled.traced.numbers import UntraceableError
from dbctrl.solvers.compiled.traced.period import drive_bounds, trace_period
from dbctrl.solvers.compiled.traced.program import Program
from dbctrl.solvers.schedule import Schedule

_LARGEST = 24  # levels: tracing more would take long, only to find the program too long
_KEPT = 64  # traces; training asks for the same ones in every step
# Each with the place among its stages of the operation whose schedule a segment follows.
_traces: dict[bytes, tuple[Program, list[int | None]] | None] = {}


def traced_solver(model: Model, stages: Sequence[Stage], watching: bool) -> "TracedSolver | None":
    """For stages whose numbers are the same in every trajectory, and need no gradient."""
    if model.dimension > _LARGEST or model.device.type != "cpu":
        return None
    evolves, spec = any(isinstance(stage, Evolution) for stage in stages), model.spec
    if evolves and (model.system.channels_vary or len(model.rates) > 1):
        return None
    if evolves and max(len(model.efficiencies), len(model.dark_rates)) > 1:
        return None
    if any(_ensemble_sizes(stage) for stage in stages):
        return None
    numbers = [model.observables, model.idle, *(n for s in stages for n in _numbers_of(s, model))]
    numbers += [] if spec.bounds is None else [spec.bounds]
    if evolves:
        schedule = Schedule(model)
        numbers += [model.hamiltonian, model.generators, model.operators]
        numbers += [model.rates, model.efficiencies, model.dark_rates]
        numbers += [schedule.rates, schedule.phases, schedule.shifts, schedule.offsets]
    if needs_gradient(*numbers):
        return None
    places = [[other is stage for other in model.stages].index(True) for stage in stages]
    sizes = [
        model.period,
        model.substeps,
        model.steps,
        model.ket,
        model.real,
        model.columns,
        places,
    ]
    sizes += [spec.replaying, watching, model.controlled, drive_bounds(model), model.exact]
    sizes += [(type(s), getattr(s, "periods", None) is None) for s in model.stages]
    sizes += [[own.substeps for own in model.evolutions], [n.shape for n in numbers]]
    digest = hashlib.blake2b(repr(sizes).encode())
    for tensor in numbers:
        digest.update(to_numpy(tensor.to_dense()).tobytes())
    if (key := digest.digest()) not in _traces:
        if len(_traces) >= _KEPT:
            _traces.clear()
        try:
            code, schedules = trace_period(model, stages, watching)
            _traces[key] = (
                code,
                [[s is own for s in stages].index(True) if own else None for own in schedules],
            )
        except UntraceableError:
            _traces[key] = None
    if (found := _traces[key]) is None:
        return None
    schedules = [None if k is None else cast(Operation, stages[k]) for k in found[1]]
    watches = watching * (1 + sum(isinstance(stage, Stop) for stage in stages))
    return TracedSolver(model, found[0], schedules, watches * len(model.observables), evolves)


def _ensemble_sizes(stage: Stage) -> Sequence[int]:
    return stage.constant.shape if isinstance(stage, Evolution) else stage.ensemble_sizes


def _numbers_of(stage: Stage, model: Model) -> Iterator[Tensor]:
    """All that its instructions depend on."""
    if isinstance(stage, Evolution):
        yield from (stage.constant, stage.weights, torch.tensor(stage.longest))
        return
    yield torch.tensor([model.system.control_index(u) for u in stage.controls])
    if isinstance(stage, Gate):
        yield stage.operators
        yield from (torch.zeros(0) if isinstance(u, Control) else u for _, u in stage.terms)
    elif isinstance(stage, Measurement):
        yield stage.probed()
        yield torch.zeros(0) if stage.confusion is None else stage.confusion


class TracedKernel(PeriodKernel):
    """If any sample is drawn whole, the last column of `expect` is each period's log p."""

    def __init__(self, solver: "TracedSolver", batch: int) -> None:
        super().__init__(solver.model, batch)
        self.program, self.schedules = solver.program, solver.schedules
        self.observables = solver.watched + solver.model.columns.are_drawn
        self._active = functools.lru_cache(4096)(self._segments)

    def _segments(self, first: int, periods: int) -> np.ndarray:
        span = range(first, first + periods)
        return np.array([[s is None or s.acts_in(k) for s in self.schedules] for k in span])

    def _mask(self, first_period: int, flow: Flow) -> np.ndarray:
        return self._active(first_period * any(self.schedules), len(flow.wanted))

    def forward(self, flow: Flow, first_period: int, tape: np.ndarray, work: np.ndarray) -> None:
        program.forward(self.program, flow, self._mask(first_period, flow), tape, work)

    def backward(
        self,
        coefficients: np.ndarray,
        gradients: Flow,
        grad_values: np.ndarray,
        first_period: int,
        tape: np.ndarray,
        work: np.ndarray,
    ) -> None:
        program.backward(self.program, gradients, self._mask(first_period, gradients), tape, work)

    def tape_size(self, periods: int) -> int:
        return periods * self.program.runs * self.program.inputs * lanes(self.real)

    def work(self, backward: bool) -> np.ndarray:
        return self._work(
            (1 + backward) * self.program.registers + 1 + self.program.states.shape[1]
        )


class TracedSolver(Solver):
    """Gives its twins' results, and first derivatives for the state and the coefficients."""

    name, loops = "compiled step", True

    def __init__(
        self,
        model: Model,
        code: Program,
        schedules: Sequence[Operation | None],
        watched: int,
        evolves: bool,
    ) -> None:
        super().__init__(model)
        self.program, self.schedules, self.watched, self.evolves = code, schedules, watched, evolves
        self.tape_per_step = 1 + -(-code.runs // model.steps)
        self._kernels: dict[int, TracedKernel] = {}

    def kernel(self, batch: int) -> TracedKernel:
        if batch not in self._kernels:
            self._kernels[batch] = TracedKernel(self, batch)
        return self._kernels[batch]

    def results(self, state: States, signal: Tensor, expect: Tensor) -> Advance:
        if not self.model.columns.are_drawn:
            return Advance(state, signal, expect)
        return Advance(state, signal, expect[..., :-1], log_probability=expect[..., -1])

    def advance(self, state: States, block: Block) -> Advance:
        model, inputs = self.model, block.inputs
        assert inputs.shape[2] == model.columns.width  # kernels check no bounds
        advance = self.results(*run_kernel(self.kernel(len(state)), state, block, None)[:3])
        if not (model.spec.replaying and self.evolves) or advance.log_probability is None:
            return advance
        placements = model.columns.placed(inputs, model.steps)[1]
        return advance._replace(log_probability=advance.log_probability + placements)
