"""A start for tasks with few histories of outcomes: a search over lookup tables.

Such tasks have many local optima, and a network that descends from random weights settles in the
nearest. A table has a row of controls for each history, and its exact cost is a sum over branches
that do not affect each other. So a population of tables descends from random rows, and then each
branch of the best one is drawn again, level by level, and keeps its best rows. In the end a policy
is fitted to that table.
"""

import math
from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl import progress
from dbctrl.controllers.policy import Policy
from dbctrl.loop.controller import Controller, Memory, Samples
from dbctrl.loop.histories import branches, count_histories
from dbctrl.model.measurement import Gate
from dbctrl.solvers.noise import derive_seed
from dbctrl.tasks.task import Task
from dbctrl.training.tree_sum import TreeSum, is_unmixed

Table = list[Tensor]  # for each period, [member, history so far, control] in units of the reach

_MOST_HISTORIES, _MOST_PERIODS = 256, 16
_STEPS, _RATE = 60, 0.05  # of one descent
_WORK = 4e8  # entries of the final states, summed over histories, members and steps
_PLAIN_COST = 3  # of a period in the loop, against a whole `TreeSum`
_FEWEST, _MOST = 3, 16  # members that try each branch again; the first population is larger
_FIT_STEPS, _RIDGE = 800, 1e-9


def applies(task: Task) -> bool:
    few = 1 < count_histories(task.system, min(task.periods, _MOST_PERIODS)) <= _MOST_HISTORIES
    return few and task.goal == "final" and task.periods <= _MOST_PERIODS and task.vary is None


def reach(task: Task) -> Float[Tensor, " control"]:
    """How far random rows go: half a turn of whatever the control turns, within its limit."""
    system, reaches = task.system, []
    gates = [term for step in system.operations if isinstance(step, Gate) for term in step.terms]
    for index, (control, limit) in enumerate(zip(system.named_controls, task.limits, strict=True)):
        generators = [g for g, u in gates if control and getattr(u, "name", None) == control.name]
        entries = torch.stack([task.period * system.controls[index].to_dense(), *generators]).abs()
        turn = math.pi if math.isinf(limit) else math.inf
        if entries.any():
            turn = math.pi / 2 / float(entries[entries >= entries.max() / 10].min())
        reaches.append(min(turn, float(limit)) or 1.0)
    return torch.tensor(reaches)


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
        self.task, self.substeps, self.reach = task, substeps, reach(task)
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
        return torch.stack(rows, 2).flatten(0, 1) * self.reach + self.task.centres.float()

    def costs(self, table: Table) -> Float[Tensor, "member history"]:
        """Each history's final cost times its probability."""
        if self.tree is not None:
            return self.tree([rows * self.reach + self.task.centres.float() for rows in table])
        members, playback = len(table[0]), _Playback(self.amplitudes(table))
        run, chances = self.task.histories(playback, copies=members, substeps=self.substeps)
        return (chances * (self.task.costs(run)[:, -1] - self.task.floor)).view(members, -1)

    def descend(self, table: Table, first: int, steps: int, rate: float) -> Table:
        """Adam on the rows from period `first` on. It scales each row's gradient by itself."""
        table = [rows.clone().requires_grad_(k >= first) for k, rows in enumerate(table)]
        optimizer = torch.optim.Adam(table[first:], betas=(0.9, 0.95), eps=1e-20)
        edge = (self.task.limits / self.reach).float()
        for step in range(steps):
            optimizer.param_groups[0]["lr"] = rate * min(1.0, 2 * (1 - step / steps))
            optimizer.zero_grad()
            self.costs(table).sum().backward()
            for rows in table[first:]:
                rows.grad = None if rows.grad is None else rows.grad.nan_to_num(0, 0, 0)
            optimizer.step()
            for rows in table[first:]:
                rows.data.clamp_(-edge, edge)
        return [rows.detach() for rows in table]

    def redrawn(self, best: Table | None, first: int, members: int) -> Table:
        """The best rows for each branch that begins in period `first`, among old and new ones."""
        shapes = [(members, count, len(self.reach)) for count in self.known]
        table = [2 * torch.rand(shape, generator=self.random) - 1 for shape in shapes]
        for period, rows in enumerate(best or ()):
            table[period][: members if period < first else 1] = rows
        table = self.descend(table, first, self.steps, _RATE)
        if best is not None:  # so that no branch gets worse
            table = [torch.cat(pair) for pair in zip(table, best, strict=True)]
        with torch.no_grad():
            costs = self.costs(table).nan_to_num(math.inf)
        winners = costs.unflatten(1, (self.known[first], -1)).sum(2).argmin(0)
        chosen = [
            rows[winners.repeat_interleave(count // len(winners)), torch.arange(count)][None]
            for rows, count in zip(table[first:], self.known[first:], strict=True)
        ]
        return self.descend([*(best or [])[:first], *chosen], 0, self.steps // 2, _RATE / 4)

    def run(self) -> Table:
        with progress.stage("searching lookup tables") as stage:
            best = self.redrawn(None, 0, 3 * self.members)
            for done, level in enumerate(self.levels):
                stage.detail = f"level {done + 1} of {len(self.levels)}"
                best = self.redrawn(best, level, self.members)
            return self.descend(best, 0, 2 * self.steps, _RATE / 4)


@torch.enable_grad()
def start_from_table(
    policy: Policy, task: Task, seed: int, budget: float = 1.0, substeps: int = 1
) -> None:
    """Set the policy's weights so that it acts as the best table that the search finds."""
    search = TableSearch(task, seed, budget, substeps)
    fit_to_table(policy, search, search.run(), round(_FIT_STEPS * min(1.0, budget**0.5)))


def fit_to_table(policy: Policy, search: TableSearch, table: Table, steps: int) -> None:
    """By descent, until the network tells the histories apart, and then by least squares."""
    task, wanted = search.task, search.amplitudes(table)
    with torch.no_grad():
        run, chances = task.histories(_Playback(wanted), substeps=search.substeps)
    samples = nn.functional.pad(run.records, (0, 0, task.delay_periods + 1, 0))[:, : task.periods]
    weights = (chances.sqrt() + 0.01).sqrt()[:, None, None] / search.reach

    def residuals() -> Float[Tensor, "history period control"]:
        return weights * (policy(samples, policy.initial_state(len(samples)))[0] - wanted)

    limits, policy.limits = policy.limits, torch.full_like(policy.limits, math.inf)
    optimizer = torch.optim.Adam(policy.parameters(), betas=(0.9, 0.99))
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.02 * min(1.0, 2 * (1 - step / steps), (step + 1) / 50)
        residuals().square().sum().log().backward()
        optimizer.step()
        optimizer.zero_grad()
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
