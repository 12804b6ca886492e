"""A start for tasks with few histories of outcomes: a search over lookup tables.

Such tasks have many local optima, and a network that descends from random weights settles in the
nearest. A table has a row of controls for each history, and its exact cost is a sum over branches
that do not affect each other. So a population of tables descends from random rows, and then each
branch of the best one is drawn again, level by level, and keeps its best rows. In the end a policy
is fitted to that table.
"""

import math
from collections.abc import Callable
from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl import progress
from dbctrl.controllers.policy import Policy
from dbctrl.evaluation.descend import descend, trapezoid
from dbctrl.loop.controller import Controller, Memory, Samples
from dbctrl.loop.histories import branches, count_histories
from dbctrl.model.measurement import Gate
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.objective import SMALL_TREE
from dbctrl.tasks.run_costs import RunCost
from dbctrl.tasks.task import Task
from dbctrl.training.starts.base import Context, Start, own_class
from dbctrl.training.starts.tree_sum import TreeSum, is_unmixed

Table = list[Tensor]  # for each period, [member, history so far, control] in units of its span

_MOST_PERIODS = 16
_STEPS, _RATE = 60, 0.05  # of one descent
_WORK = 4e8  # entries of the final states, summed over histories, members and steps
_PLAIN_COST = 3  # of a period in the loop, against a whole `TreeSum`
_FEWEST, _MOST = 3, 16  # members that try each branch again; the first population is larger
_FIT_STEPS, _RIDGE = 800, 1e-9


def _applies(task: Task, batch: float = math.inf) -> bool:
    if not task.deadline or task.periods > _MOST_PERIODS or task.vary or task.system.stops:
        return False
    if isinstance(task.cost, RunCost):
        return False
    return 1 < count_histories(task.system, task.periods) <= min(SMALL_TREE, batch)


def _obstacle(task: Task, policy: nn.Module) -> str | None:
    if getattr(policy, "kind", None) not in ("recurrent", "window") or own_class(policy):
        return "only a recurrent or window policy can copy a table"
    return None if _applies(task) else "a table needs a deadline and few histories of outcomes"


def _spans(task: Task) -> Float[Tensor, " control"]:
    """How far random rows go: half a turn of whatever the control turns, within its limit."""
    system, spans = task.system, []
    gates = [term for step in system.operations if isinstance(step, Gate) for term in step.terms]
    for index, (control, limit) in enumerate(zip(system.named_controls, task.limits, strict=True)):
        generators = [g for g, u in gates if control and getattr(u, "name", None) == control.name]
        entries = torch.stack([task.period * system.controls[index].to_dense(), *generators]).abs()
        turn = math.pi if math.isinf(limit) else math.inf
        if entries.any():
            turn = math.pi / 2 / float(entries[entries >= entries.max() / 10].min())
        spans.append(min(turn, float(limit)) or 1.0)
    return torch.tensor(spans)


class _Playback(Controller):
    """Amplitudes that are known in advance, as they are along a given history."""

    memory_size = 1

    def __init__(self, amplitudes: Float[Tensor, "batch period control"]) -> None:
        super().__init__()
        self.amplitudes = amplitudes

    def forward(self, samples: Samples, memory: Memory) -> tuple[Tensor, Memory]:
        done, count = int(memory[0, 0]), samples.shape[1]
        return self.amplitudes[:, done : done + count].to(samples.dtype), memory + count


class TableSearch:
    """`known[k]` is the number of histories that the controller can tell apart in period k."""

    def __init__(self, task: Task, seed: int, budget: float = 1.0, substeps: int = 1) -> None:
        self.task, self.substeps, self.spans = task, substeps, _spans(task)
        self.random = torch.Generator().manual_seed(derive_seed(seed, "tables"))
        counts, width = branches(task.system, task.periods), task.system.record_width
        self.histories = math.prod(counts)
        arrived = [max(period - task.delay_periods, 0) for period in range(task.periods)]
        self.known = [math.prod(counts[: periods * width]) for periods in arrived]
        self.levels = [k for k in range(1, task.periods) if self.known[k] > self.known[k - 1]]
        self.tree = TreeSum(task) if is_unmixed(task) else None
        entries = self.histories * (task.system.dimension**2 + 100)
        entries *= 1 if self.tree else _PLAIN_COST * task.periods * substeps
        members = budget * _WORK / entries / _STEPS / (3 + len(self.levels))
        self.members = min(max(round(members), _FEWEST), _MOST)
        self.steps = max(round(_STEPS * min(1.0, members / _FEWEST)), 1)

    def amplitudes(self, table: Table) -> Float[Tensor, "batch period control"]:
        """Along each history of each member."""
        rows = [rows.repeat_interleave(self.histories // rows.shape[1], 1) for rows in table]
        return torch.stack(rows, 2).flatten(0, 1) * self.spans + self.task.centres.float()

    def costs(self, table: Table) -> Float[Tensor, "member history"]:
        """Each history's final cost times its probability."""
        if self.tree is not None:
            return self.tree([rows * self.spans + self.task.centres.float() for rows in table])
        members, playback = len(table[0]), _Playback(self.amplitudes(table))
        run, chances = self.task.histories(playback, copies=members, substeps=self.substeps)
        return (chances * (self.task.costs(run)[:, -1] - self.task.floor)).view(members, -1)

    def descended(self, table: Table, first: int, steps: int, rate: float) -> Table:
        """Adam on the rows from period `first` on. It scales each row's gradient by itself."""
        table = [rows.clone().requires_grad_(k >= first) for k, rows in enumerate(table)]
        for rows in table[first:]:  # one member's NaN must not hold up the others
            rows.register_hook(lambda gradient: gradient.nan_to_num(0, 0, 0))
        adam = torch.optim.Adam(table[first:], betas=(0.9, 0.95), eps=1e-20)
        edge = (self.task.limits / self.spans).float()
        for _ in descend(adam, lambda _: self.costs(table).sum(), steps, trapezoid(rate, steps)):
            for rows in table[first:]:
                rows.data.clamp_(-edge, edge)
        return [rows.detach() for rows in table]

    def redrawn(self, best: Table | None, first: int, members: int) -> Table:
        """The best rows for each branch that begins in period `first`, among old and new ones."""
        shapes = [(members, count, len(self.spans)) for count in self.known]
        table = [2 * torch.rand(shape, generator=self.random) - 1 for shape in shapes]
        for period, rows in enumerate(best or ()):
            table[period][: members if period < first else 1] = rows
        table = self.descended(table, first, self.steps, _RATE)
        if best is not None:  # so that no branch gets worse
            table = [torch.cat(pair) for pair in zip(table, best, strict=True)]
        with torch.no_grad():
            costs = self.costs(table).nan_to_num(math.inf)
        winners = costs.unflatten(1, (self.known[first], -1)).sum(2).argmin(0)
        chosen = [
            rows[winners.repeat_interleave(count // len(winners)), torch.arange(count)][None]
            for rows, count in zip(table[first:], self.known[first:], strict=True)
        ]
        return self.descended([*(best or [])[:first], *chosen], 0, self.steps // 2, _RATE / 4)

    def run(self) -> Table:
        with progress.stage("searching lookup tables") as stage:
            best = self.redrawn(None, 0, 3 * self.members)
            for done, level in enumerate(self.levels):
                stage.detail = f"level {done + 1} of {len(self.levels)}"
                best = self.redrawn(best, level, self.members)
            return self.descended(best, 0, 2 * self.steps, _RATE / 4)


@torch.enable_grad()
def _as_table(policy: nn.Module, context: Context) -> None:
    evaluator, given = context.evaluator, context.evaluator.settings.substeps
    substeps = given if isinstance(given, int) else 1
    search = TableSearch(evaluator.task, evaluator.seed, context.effort, substeps)
    steps = round(_FIT_STEPS * min(1.0, context.effort**0.5))
    fit_to_table(cast(Policy, policy), search, search.run(), steps)


def fit_to_table(policy: Policy, search: TableSearch, table: Table, steps: int) -> None:
    """By descent, until the network tells the histories apart, and then by least squares."""
    task, wanted = search.task, search.amplitudes(table)
    with torch.no_grad():
        run, chances = task.histories(_Playback(wanted), substeps=search.substeps)
    samples = nn.functional.pad(run.records, (0, 0, task.delay_periods + 1, 0))[:, : task.periods]
    weights = (chances.sqrt() + 0.01).sqrt()[:, None, None] / search.spans

    def residuals() -> Float[Tensor, "history period control"]:
        return weights * (policy(samples, policy.initial_state(len(samples)))[0] - wanted)

    limits, policy.limits = policy.limits, torch.full_like(policy.limits, math.inf)
    adam, rate = (
        torch.optim.Adam(policy.parameters(), betas=(0.9, 0.99)),
        trapezoid(0.02, steps, 50),
    )
    list(descend(adam, lambda _: residuals().square().sum().log(), steps, rate))
    _solve_head(policy, residuals)
    policy.limits = limits


def _solve_head(policy: Policy, residuals: Callable[[], Tensor]) -> None:
    """The amplitudes are linear in the output layer, and each of its outputs feeds one control."""
    passed: list[Tensor] = []
    fused, policy.fused = policy.fused, False
    with policy.head.register_forward_hook(lambda _, given, made: passed.extend((*given, made))):
        errors = residuals()
    policy.fused, controls = fused, errors.shape[2]
    slopes = torch.autograd.grad(errors.sum(), passed[1])[0].flatten(0, 1).double()
    features = nn.functional.pad(passed[0].detach().flatten(0, 1), (0, 1), value=1.0).double()
    for control, error in enumerate(errors.detach().flatten(0, 1).double().T):
        design = (slopes[:, control::controls, None] * features[:, None]).flatten(1)
        normal = design.T @ design
        normal += _RIDGE * normal.trace() * torch.eye(len(normal))
        change = torch.linalg.solve(normal, design.T @ error).view(-1, features.shape[1]).float()
        policy.head.weight.data[control::controls] -= change[:, :-1]
        policy.head.bias.data[control::controls] -= change[:, -1]


TABLE = Start(
    _as_table,
    _obstacle,
    lambda task, batch: [("recurrent", 1.0)] * _applies(task, batch),
    learning_rate=0.0003,
    most_steps=96,  # it begins at an optimum, which is left to polish
    replaces=(
        "random",
        "lookahead",
        "mean",
    ),  # its search makes many random starts, and cheaper ones
)
