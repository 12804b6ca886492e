"""What goes into a controller and comes out of it while it closes its task's loop."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl.loop.feedback import low_pass
from dbctrl.loop.whitening import on_increments
from dbctrl.tasks.task import Task


class Signals(NamedTuple):
    """The delayed samples that the controller was given, and the amplitudes that were applied."""

    samples: Float[Tensor, "batch period column"]
    applied: Float[Tensor, "batch period control"]


@torch.no_grad()
def observe(
    task: Task,
    controller: nn.Module,
    trajectories: int,
    seed: int,
    periods: int | None = None,
    substeps: int = 1,
) -> Signals:
    """One rollout's signals. The samples are increments, also if the task has a detector."""
    duration = task.duration if periods is None else periods * task.period
    run = task.rollout(
        on_increments(controller),
        trajectories=trajectories,
        seed=seed,
        duration=duration,
        substeps=substeps,
    )
    samples = low_pass(run.records, None, task.retention(task.detector_bandwidth))[0]
    late = nn.functional.pad(samples, (0, 0, task.delay_periods + 1, 0))
    return Signals(late[:, : samples.shape[1]], run.amplitudes)
