"""Choosing how a run is computed. All paths take the same step."""

from typing import NamedTuple

from dbctrl.loop.controller import CompiledLoop
from dbctrl.loop.feedback import Feedback
from dbctrl.solvers.base import Model, Solver
from dbctrl.solvers.choice import choose_solver


class Path(NamedTuple):
    solver: Solver
    loop: CompiledLoop | None  # the controller and the step in one call, in place of blocks

    @property
    def name(self) -> str:
        """ "compiled loop", "compiled step", "plain" or "torchsde"."""
        return "compiled loop" if self.loop else self.solver.name


def choose_path(
    solver: str, model: Model, trajectories: int, feedback: Feedback | None, needs_states: bool
) -> Path:
    """The fastest path that the solver of this name has for a run."""
    if feedback is not None:
        model.reach = feedback.reach
    chosen = choose_solver(solver, model, trajectories)
    if feedback is None or needs_states or not chosen.compiled:
        return Path(chosen, None)
    return Path(chosen, feedback.compiled_loop(chosen))
