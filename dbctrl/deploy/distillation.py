"""From any policy to small recurrent ones, with the score and the cost of each."""

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from matplotlib.ticker import NullFormatter, StrMethodFormatter
from torch import nn

from dbctrl import __version__, progress
from dbctrl.controllers.laws import LinearLaw
from dbctrl.controllers.recurrent import RecurrentPolicy
from dbctrl.deploy.margins import excess, judged_by, shown
from dbctrl.deploy.onnx_step import multiply_adds, onnx_step
from dbctrl.deploy.twin import Source
from dbctrl.errors import InputError
from dbctrl.evaluation.scores import Score, score
from dbctrl.formatting import aligned, printable
from dbctrl.loop.whitening import with_detector
from dbctrl.model.convert import as_count, as_number
from dbctrl.reports.plots import COLOURS, GREY, canvas, png
from dbctrl.solvers.noise import derive_seed
from dbctrl.storage.policy_kinds import MAX_SIZE
from dbctrl.tasks.task import Task
from dbctrl.training.descent import Descent
from dbctrl.training.imitation import Imitation

_IMITATION_STEPS, _LOOP_STEPS = 12_000, 700
_RATE, _BATCH, _VALIDATIONS = 3e-3, 64, 4
_SPACING = 3  # the ratio of one student's budget to the next one's
_SMALLER_EFFORT = 0.2


class Student(NamedTuple):
    """A recurrent policy, with its `loss` in validation and its `score` on fresh noise."""

    policy: nn.Module
    hidden: int
    multiply_adds: int
    loss: float
    score: Score


@dataclass(frozen=True)
class Distillation:
    """What `distil` found: the teacher's `Score`, and the `students`, cheapest first."""

    task: Task = field(repr=False)
    teacher: Score
    students: list[Student]

    @property
    def best(self) -> Student:
        """The student that validated best. Scores play no part in the choice."""
        return min(self.students, key=lambda student: student.loss)

    @property
    def policy(self) -> nn.Module:
        return self.best.policy

    def table(self) -> str:
        """Score against cost, with each student's excess over the teacher on the same noise."""
        figure = judged_by(self.task)
        rows = [["policy", "multiply-adds", figure, "against the teacher"]]
        for student in self.students:
            name = f"{student.hidden} units" + " (best)" * (student is self.best)
            cells = (shown(student.score, figure), excess(student.score, self.teacher, figure))
            rows.append([name, f"{student.multiply_adds:,}", *cells])
        return aligned([*rows, ["teacher", "", shown(self.teacher, figure), ""]])

    def plot(self) -> bytes:
        """The same as a PNG file."""
        figure, costs = judged_by(self.task), [student.multiply_adds for student in self.students]
        (*values, level), (*errors, error) = (
            [s.figures[name] for s in (*(one.score for one in self.students), self.teacher)]
            for name in (figure, f"{figure}_error")
        )
        with canvas(4) as picture:
            axes = picture.subplots()
            axes.axhspan(level - error, level + error, color=GREY, alpha=0.25, linewidth=0)
            axes.axhline(level, color=GREY, label="teacher")
            axes.errorbar(costs, values, errors, fmt="o-", color=COLOURS[0], label="students")
            for student, value in zip(self.students, values, strict=True):
                place = (student.multiply_adds, value)
                axes.annotate(f"{student.hidden} units", place, (7, 7), textcoords="offset points")
            axes.set(xscale="log", xticks=costs, xlim=(costs[0] / 1.5, costs[-1] * 1.5))
            axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
            axes.xaxis.set_minor_formatter(NullFormatter())
            axes.set(xlabel="multiply-adds a step", ylabel=f"{self.task.cost_name}, {figure}")
            axes.set_title(f"{printable(self.task.name)}: score against cost, ± one standard error")
            axes.margins(y=0.12)
            axes.legend()
            return png(picture)


def distil(
    teacher: nn.Module | LinearLaw,
    budget: int,
    task: Task | None = None,
    *,
    sizes: int = 3,
    effort: float = 1.0,
    trajectories: int = 2000,
    seed: int = 0,
    on_student: Callable[[Distillation], object] | None = None,
) -> Distillation:
    """Turn any policy into small recurrent ones, of at most `budget` multiply-adds a step.

    A student first minimises ⟨(u − u_teacher)²⟩ along its own trajectories, and then the task's
    loss through the loop. With H units, c inputs and m controls its step costs about

        3H(H + c) + (1 + c)mH

    Args:
        teacher: a policy, a law or any controller. One that tracks its own amplitudes should offer
            `advise(samples, applied)`, as the filters do: its commands [batch, period, control]
            along a run in which `applied` were the amplitudes.
        budget: the most multiply-adds in a step, the detector and the scaling included.
        task: by default the teacher's own.
        sizes: the number of students. Each has a third of the last one's budget.
        effort: scales the steps of training. The smaller students get a fifth of them.
        trajectories: for the scores, on noise that training and selection never saw.
        seed: fixes the first weights and all noise.
        on_student: called with all that has been found so far, each time that a student is done.

    Example:
        >>> task = dbctrl.load_task("qubit_prep", duration=0.1)
        >>> teacher = dbctrl.load_policy("qubit_prep")
        >>> found = dbctrl.distil(teacher, 200, task, sizes=1, effort=0.002, trajectories=16)
        >>> found.best.hidden, found.best.multiply_adds
        (5, 174)
    """
    source, effort = Source.of(teacher, task), as_number(effort, "effort")
    seed, trajectories = as_count(seed, "seed", least=0), as_count(trajectories, "trajectories", 2)
    task, cost = source.task, functools.cache(functools.partial(_cost, source))
    budget, widths = as_count(budget, "budget"), []
    if budget < cost(1):
        raise InputError(
            f"budget={budget} is too small; a recurrent policy for this task takes at least "
            f"{cost(1)} multiply-adds"
        )
    for k in range(min(as_count(sizes, "sizes"), budget.bit_length())):
        share = budget // _SPACING**k
        options = range(1, min(math.isqrt(share // 3), MAX_SIZE) + 1)
        if (hidden := bisect.bisect_right(options, share, key=cost)) and hidden not in widths:
            widths.append(hidden)

    def scored(controller: nn.Module, name: str) -> Score:
        with progress.stage(f"scoring {name}"):
            return score(task, controller, trajectories, seed=seed)

    descent = Descent(task, seed)
    students: list[Student] = []
    imitation, level = Imitation(source.policy, descent), scored(source.policy, "the teacher")
    for hidden in widths:
        policy, work = _student(task, hidden, seed), effort * (_SMALLER_EFFORT if students else 1)
        steps = [math.ceil(work * count) for count in (_IMITATION_STEPS, _LOOP_STEPS)]
        with progress.stage(f"{hidden} units: imitating the teacher"):
            imitation.teach(policy, steps[0])
        with progress.stage(f"{hidden} units: training through the loop"):
            loss = descent.improve(
                policy, steps=steps[1], rate=_RATE, batch=_BATCH, validations=_VALIDATIONS
            )
        notes = {"teacher": source.kind, "multiply_adds": cost(hidden), "effort": effort}
        policy.task, policy.provenance = (
            task,
            {"dbctrl": __version__, "seed": seed, "distil": notes},
        )
        result = scored(policy.eval(), f"{hidden} units")
        student = with_detector(policy, source.detector)
        students.append(Student(student, hidden, cost(hidden), loss, result))
        if on_student is not None:
            on_student(Distillation(task, level, students[::-1]))
    return Distillation(task, level, students[::-1])


def _student(task: Task, hidden: int, seed: int) -> Any:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(derive_seed(seed, "weights"))
        return RecurrentPolicy(task, hidden)


def _cost(source: Source, hidden: int) -> int:
    """The larger of the counts for C and for ONNX."""
    student = source._replace(policy=_student(source.task, hidden, 0))
    return max(student.graph().multiply_adds, multiply_adds(onnx_step(student), student.columns))
