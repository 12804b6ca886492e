"""Training on coarser integration steps than scoring, where that does no harm."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl.errors import DivergedError
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.objective import Objective

_SHARE = 0.03  # of a figure: a smaller shift is no harm
_ERRORS = 3.0


@torch.no_grad()
def harmless_substeps(
    objective: Objective, policy: nn.Module, least: int, trajectories: int, seed: int, solver: str
) -> int:
    """The first of `least`, 2 × `least`, … at which the policy scores as it does when scored."""
    task = objective.task
    finest = task.substeps()
    if least >= finest:
        return least
    weighed = (
        torch.tensor([objective.hold_weight, objective.mean_weight, objective.final_weight]) > 0
    )

    def figures(substeps: int) -> Float[Tensor, "trajectory figure"]:
        noise = derive_seed(seed, "substeps")
        run = task.rollout(
            policy, trajectories=trajectories, seed=noise, substeps=substeps, solver=solver
        )
        return objective.figures(task.costs(run)).cpu()[:, weighed] - task.floor

    try:
        fine = figures(finest)
        while least < finest and _differ(figures(least), fine):
            least *= 2
    except DivergedError:
        return finest
    return min(least, finest)


def _differ(
    coarse: Float[Tensor, "trajectory figure"], fine: Float[Tensor, "trajectory figure"]
) -> bool:
    error = ((coarse.var(0) + fine.var(0)) / len(fine)).sqrt()
    allowed = torch.maximum(_ERRORS * error, _SHARE * fine.mean(0)) + 1e-6  # float32's rounding
    return not bool(((coarse.mean(0) - fine.mean(0)).abs() <= allowed).all())
