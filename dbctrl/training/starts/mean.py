"""A table of the last few outcomes, from descent on its exact mean."""

from typing import cast

from torch import nn

from dbctrl import progress
from dbctrl.controllers.table import TablePolicy
from dbctrl.evaluation.baselines import obstacle
from dbctrl.evaluation.baselines.table import TableSearch
from dbctrl.tasks.task import Task
from dbctrl.training.starts.base import Context, Start


def _obstacle(task: Task, policy: nn.Module) -> str | None:
    if not isinstance(policy, TablePolicy):
        return "only a table has an exact mean"
    return obstacle(task, "table", asked=True)


def _descended(policy: nn.Module, context: Context) -> None:
    table = cast(TablePolicy, policy)
    with progress.stage("training a table on its exact mean"):
        search = TableSearch.of(context.baselines)
        phases, rows, _ = table.entries.shape
        table.fill(search.policy(phases, rows, context.effort)[0])


MEAN = Start(
    _descended,
    _obstacle,
    lambda task, batch: [("table", 1.0)] * (not obstacle(task, "table")),
    learning_rate=0.002,
)
