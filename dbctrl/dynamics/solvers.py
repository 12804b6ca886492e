"""Choosing a solver by its name and by the size of the problem."""

from dbctrl.dynamics.kraus import KrausSolver
from dbctrl.dynamics.model import Model, Solver
from dbctrl.errors import InputError


def choose_solver(name: str, model: Model, trajectories: int) -> Solver:
    if name == "torchsde":
        from dbctrl.dynamics.midpoint import MidpointSolver  # torchsde is slow to import

        return MidpointSolver(model)
    if name not in ("kraus", "plain"):
        raise InputError(f"solver={name!r} is unknown; use 'kraus', 'plain' or 'torchsde'")
    return KrausSolver(model)
