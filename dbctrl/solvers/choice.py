"""Choosing a solver by its name and by the size of the problem."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import torch

from dbctrl.errors import InputError
from dbctrl.solvers.base import Model, Solver
from dbctrl.solvers.binned import BinnedSolver
from dbctrl.solvers.compiled.step.counting import CountingSolver
from dbctrl.solvers.compiled.step.solver import CompiledSolver
from dbctrl.solvers.compiled.traced.solver import TracedSolver, programs_for
from dbctrl.solvers.rouchon import RouchonSolver

# The kernel computes a whole block of trajectories for even one, and its matrices outgrow the
# cache; BLAS does better with few large ones.
_LARGE_MATRIX, _FEW_TRAJECTORIES, _LARGEST_MATRIX = 32, 4, 128
_plain = ContextVar("plain", default=False)


def kernels_allowed() -> bool:
    """False while a run with solver="plain" is calling its controller."""
    return not _plain.get()


@contextlib.contextmanager
def plain_only(wanted: bool = True) -> Iterator[None]:
    token = _plain.set(wanted or _plain.get())
    try:
        yield
    finally:
        _plain.reset(token)


def usable_solver(name: str) -> str:
    """The kernels cannot read the wrapped tensors of `torch.func`, so the plain step stands in."""
    return "plain" if name == "kraus" and torch._C._are_functorch_transforms_active() else name


def choose_solver(name: str, model: Model, trajectories: int) -> Solver:
    solver = continuous_solver(name, model, trajectories)
    if not model.system.operations:
        return solver
    from dbctrl.solvers.cycle import SequenceSolver  # SciPy is slow to import

    return SequenceSolver(model, solver)


def continuous_solver(name: str, model: Model, trajectories: int) -> Solver:
    if name == "torchsde":
        model.system.require_diffusive("solver='torchsde'")
        model.system.require_constant_channels("solver='torchsde'")
        from dbctrl.solvers.midpoint import MidpointSolver  # torchsde is slow to import

        return MidpointSolver(model)
    if name not in ("kraus", "plain"):
        raise InputError(f"solver={name!r} is unknown; use 'kraus', 'plain' or 'torchsde'")
    if model.most_counts is not None:
        return BinnedSolver(model)
    # Steered channels need their maps in every step, and clicks under feedback their gradient.
    traced = model.varies or (model.counted and model.controlled)
    if name == "kraus" and traced and (programs := programs_for(model)):
        return TracedSolver(model, programs)
    if name == "kraus" and _suits_kernel(model, trajectories):
        return CountingSolver(model) if model.counted else CompiledSolver(model)
    return RouchonSolver(model)


def _suits_kernel(model: Model, trajectories: int) -> bool:
    if model.device.type != "cpu" or model.varies:
        return False
    learning = model.rates.requires_grad or model.efficiencies.requires_grad
    by_series = model.operators.is_sparse and not model.exact and learning
    if by_series and not all(model.channels.diagonal):  # the kernel's series for E has no gradient
        return False
    largest = _LARGEST_MATRIX if trajectories > _FEW_TRAJECTORIES else _LARGE_MATRIX
    return model.ket or model.dimension <= largest
