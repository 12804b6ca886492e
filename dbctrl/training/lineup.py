"""Building the entrants of a race, and starting policies as the best baseline that they can run."""

import math
from collections.abc import Mapping
from typing import Any, cast

import torch

from dbctrl import progress
from dbctrl.controllers.policy import Policy
from dbctrl.evaluation.baselines import Baselines, starting_law
from dbctrl.solvers.noise import derive_seed
from dbctrl.storage.policy_kinds import kind_of
from dbctrl.tasks.task import Task
from dbctrl.training.descent import Descent
from dbctrl.training.entrant import Bar, Entrant
from dbctrl.training.imitation import Imitation
from dbctrl.training.module import PolicyTraining
from dbctrl.training.plan import length, lineup, planned
from dbctrl.training.race import Race
from dbctrl.training.racing import RaceTraining
from dbctrl.training.start import random_policy, start_as
from dbctrl.training.tables import start_from_table

_AFFINE = ("constant", "published", "causal", "linear")  # any built-in kind can run these
_ON_A_FILTER = ("filter", "ground_filter")
_IMITATION_STEPS = 400
_WEIGHTS = {"hold_weight", "mean_weight", "final_weight"}


def enter(task: Task, given: Mapping[str, Any], seed: int) -> Race:
    """The race before its baselines are tuned, which only the first process does."""
    bar, entrants = Bar(task.floor), []
    for number, entry in enumerate(lineup(task, given.get("batch", math.inf))):
        policy = random_policy(task, entry.kind, {}, derive_seed(seed, "weights", number))
        if entry.start == "law" and (law := starting_law(task)) is not None:
            start_as(policy, law, task)
        with torch.no_grad():
            for weight in cast(Policy, policy).head.parameters():
                weight.mul_(entry.spread)
        settings = planned(task, entry, given)
        entrants.append(Entrant(policy, settings, entry.start, bar, exact="steps" in given))
    return Race(entrants, bar, judged_by_hold=task.goal == "hold" and not given.keys() & _WEIGHTS)


def start_from_baselines(
    module: PolicyTraining, baselines: Baselines, fixed: Mapping[str, Any]
) -> None:
    """Give weights to the learners that start as anything but the law or at random."""
    task = module.task
    if module.learner.start == "linear":
        assert baselines.linear is not None
        start_as(module.policy, baselines.linear, task)
    for learner in module.learners:
        policy, effort = cast(Policy, learner.policy), learner.settings.budget * length(fixed)
        if learner.start == "table":
            start_from_table(policy, task, module.seed, effort, learner.substeps)
        if learner.start == "lookahead" and (teacher := baselines.lookahead) is not None:
            with progress.stage("imitating the baseline lookahead", announce=False) as stage:
                steps = math.ceil(_IMITATION_STEPS * min(effort, 1))
                imitation = Imitation(teacher, Descent(task, module.seed))
                imitation.fit(policy, imitation.teacher, steps, stage)
    waiting = [learner for learner in module.learners if learner.start == "baseline"]
    if not waiting:
        return
    with progress.stage("validating the baselines", announce=False):
        tuned = {each.name: each.controller for each in baselines.named(_AFFINE + _ON_A_FILTER)}
        scores = {name: module.validation_scores(controller) for name, controller in tuned.items()}
    scores = {name: row for name, row in scores.items() if math.isfinite(row["loss"])}
    if isinstance(module, RaceTraining):
        module.race.baselines = scores
    for learner in waiting:
        has_filter = kind_of(learner.policy)[0] == "filter"
        names = [name for name in scores if has_filter or name in _AFFINE]
        learner.start = min(names, key=lambda name: scores[name]["loss"], default="random")
        if (baseline := tuned.get(learner.start)) is not None:
            start_as(learner.policy, baseline, task)
