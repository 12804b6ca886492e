"""Choosing the solver of a run. All of them but torchsde's take the same step."""

import itertools

import torch

from dbctrl.errors import InputError
from dbctrl.model.measurement import Operation
from dbctrl.model.timing import Evolution, Stage, Stop
from dbctrl.solvers.base import Model, Solver
from dbctrl.solvers.binned import BinnedSolver
from dbctrl.solvers.compiled.step.counting import CountingSolver
from dbctrl.solvers.compiled.step.solver import CompiledSolver
from dbctrl.solvers.compiled.traced.solver import traced_solver
from dbctrl.solvers.cycle import CycleSolver, Evolving, OperationSolver
from dbctrl.solvers.prediction import PeriodMeans, needs_period_means
from dbctrl.solvers.rouchon import RouchonSolver
from dbctrl.solvers.waits import closed_form

# The kernel computes a whole block of trajectories for even one, and its matrices outgrow the
# cache; BLAS does better with few large ones, unless they have no more than a band of entries.
_LARGE_MATRIX, _FEW_TRAJECTORIES, _LARGEST_MATRIX, _BAND = 32, 4, 128, 8
# The general kernel is about three times as fast as a traced step. Beyond so many multiplications
# in a period's evolution, that outweighs calling it from Python.
_HEAVY_EVOLUTION = 150_000


def usable_solver(name: str) -> str:
    """The kernels cannot read the wrapped tensors of `torch.func`, so the plain step stands in."""
    return "plain" if name == "kraus" and torch._C._are_functorch_transforms_active() else name


def choose_solver(model: Model) -> Solver:
    """The fastest that the solver named in the model's spec has for it."""
    spec = model.spec
    if spec.solver == "torchsde":
        model.system.require_diffusive("solver='torchsde'")
        model.system.require_constant_channels("solver='torchsde'")
    if len(model.stages) == 1 and not closed_form(model):
        return _for_evolution(model)
    if spec.replaying and len(model.evolutions) > 1 and not model.columns.are_diffusive:
        raise InputError(
            "a count does not say in which of a period's several waits its clicks came, so it "
            "cannot be replayed; use one wait that lasts the whole period"
        )
    obeys = spec.stops == "obey" and any(isinstance(stage, Stop) for stage in model.stages)
    if not obeys and (whole := _traced(model, list(model.stages), watching=True)):
        return whole
    parts: list[Solver | Stop] = []
    for is_stop, group in itertools.groupby(model.stages, lambda stage: isinstance(stage, Stop)):
        stages = list(group)
        parts += [s for s in stages if isinstance(s, Stop)] if is_stop else _parts(model, stages)
    return CycleSolver(model, parts)


def _traced(model: Model, stages: list[Stage], watching: bool = False) -> Solver | None:
    evolutions = [e for e in model.evolutions if any(e.stages[0] is stage for stage in stages)]
    if model.spec.solver != "kraus" or model.spec.most_counts is not None and evolutions:
        return None
    if model.ket and not model.system.keeps_purity:  # its kets draw what nobody sees
        return None
    if any(map(needs_period_means, evolutions)):
        return None
    steady = [e for e in evolutions if not e.varies and e.columns.are_diffusive and e.substeps > 2]
    if sum(e.substeps * 12 * e.dimension ** (3 - e.ket) for e in steady) > _HEAVY_EVOLUTION:
        return None
    return traced_solver(model, stages, watching)


def _parts(model: Model, stages: list[Stage]) -> list[Solver]:
    """Solvers for stages that follow each other: one for all if that can be traced."""
    if together := _traced(model, stages):
        return [together]
    parts: list[Solver] = []
    for stage in stages:
        if isinstance(stage, Operation):
            parts.append(_traced(model, [stage]) or OperationSolver(model, stage))
        elif isinstance(stage, Evolution) and (not model.still or len(model.operators)):
            index = [e.stages[0] is stage for e in model.evolutions].index(True)
            own = model.evolutions[index]
            parts.append(Evolving(model, index, closed_form(own) or _for_evolution(own)))
    return parts


def _for_evolution(model: Model) -> Solver:
    solver = _stepping(model)
    return PeriodMeans(solver, _stepping) if needs_period_means(model) else solver


def _stepping(model: Model) -> Solver:
    spec, counts = model.spec, not model.columns.are_diffusive
    if spec.solver == "torchsde":
        from dbctrl.solvers.midpoint import MidpointSolver  # torchsde is slow to import

        return MidpointSolver(model)
    if spec.most_counts is not None:
        return BinnedSolver(model)
    if spec.solver == "plain":
        return RouchonSolver(model)
    # Steered channels need their maps in every step, and clicks under feedback their gradient.
    wanted = model.varies or (counts and model.controlled)
    if wanted and (traced := traced_solver(model, list(model.stages), watching=True)):
        return traced
    if not _suits_kernel(model) or (counts and spec.differentiable):
        return RouchonSolver(model)
    return CountingSolver(model) if counts else CompiledSolver(model)


def _suits_kernel(model: Model) -> bool:
    if model.device.type != "cpu" or model.varies:
        return False
    learning = model.rates.requires_grad or model.efficiencies.requires_grad
    by_series = model.operators.is_sparse and not model.exact and learning
    if by_series and not all(model.channels.diagonal):  # the kernel's series for E has no gradient
        return False
    if model.ket or (d := model.dimension) <= _LARGE_MATRIX:
        return True
    parts = torch.cat([model.hamiltonian, model.generators, model.operators]).detach()
    is_banded = (parts != 0).any(0).sum() <= _BAND * d
    return d <= _LARGEST_MATRIX and (model.spec.trajectories > _FEW_TRAJECTORIES or bool(is_banded))
