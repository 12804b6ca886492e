"""Successive halving among trials (Jamieson and Talwalkar, arXiv:1502.07943).

All train for a small share of their steps. The more promising half goes on to twice that share,
and so on until one is left. The trial that has validated best is never dropped, so the winner is
no worse than any start. One policy is a race of one.
"""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dbctrl import progress
from dbctrl.storage.policy_kinds import kind_name
from dbctrl.training.evaluator import Evaluator, Row, scores_in, worse_hold
from dbctrl.training.trial import Benchmark, Trial, Weights

_FIRST_ROUND = 1 / 24  # of each trial's steps
_CLOSE = 0.15  # of the loss, which is a logarithm: a gap that validation noise may explain
_CATCHING_UP = 0.25  # what may yet be gained, for each factor e of steps to come
_MANY_MORE = 6  # times the leader's steps, whose lead then says little about the end
_DEAD = 1e-5  # a gradient's norm, which has no unit either
_LEAST_SHARE = 0.05  # of the learning rate and the horizon; a leader that diverges there stops
_MOST_CONFIRMING, _PARTS = 4096, 8  # trajectories, and the parts whose scatter gives an error


class Race:
    """Says whose turn it is. Every process of a job comes to the same decisions.

    Attributes:
        guards_hold: whether a result has to reach the best baseline's hold, beside its loss.
        guards_start: whether a lone trial must prove on new noise that it beats its start.
        baselines: their scores on the validation noise, by name.
        news: a line for each thing that has happened while the race was open.
    """

    def __init__(
        self,
        trials: Sequence[Trial],
        evaluator: Evaluator,
        guards_hold: bool = False,
        guards_start: bool = False,
    ) -> None:
        self.trials, self.evaluator = list(trials), evaluator
        self.guards_hold, self.guards_start = guards_hold, guards_start
        self.benchmark, self.round = Benchmark(evaluator.task.floor), 0
        self.baselines: dict[str, Row] = {}
        self.news: list[str] = []
        self._confirmed: dict[tuple[Trial, float], list[Row]] = {}

    @property
    def running(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.outcome == "running"]

    @property
    def is_decided(self) -> bool:
        return len(self.running) == 1

    @property
    def leader(self) -> Trial:
        """The trial that has validated best."""
        return min(self.running, key=lambda trial: self.benchmark.rank(trial.best))

    @property
    def turn(self) -> Trial | None:
        """Who takes the next step of this round, if anyone."""
        return next((each for each in self.running if each.step < self._round_end(each)), None)

    def name(self, trial: Trial) -> str:
        names = [f"{kind_name(type(each.policy))} from {each.start}" for each in self.trials]
        index = self.trials.index(trial)
        same = names[: index + 1].count(names[index])
        return names[index] + (f" {same}" if names.count(names[index]) > 1 else "")

    def is_due(self, trial: Trial) -> bool:
        """Whether the trial has to be validated before the race goes on."""
        regular = trial.step % trial.settings.validation_every == 0
        return trial.outcome == "running" and (regular or trial.step >= self._round_end(trial))

    def begin(self) -> None:
        """Validate the starts, unless the race is being resumed."""
        if is_new := not any(trial.history for trial in self.trials):
            for trial in self.trials:
                self._validate(trial)
        starts = [row for trial in self.trials for row in trial.history[:1]]
        self.benchmark.loss = min((row["validation_loss"] for row in starts), default=math.inf)
        if self.guards_hold:
            self.benchmark.hold = _steadiest([*self.baselines.values(), *map(scores_in, starts)])
        if is_new and not self.is_decided:
            self.news.append(f"racing {', '.join(map(self.name, self.running))}")
        elif len(self.trials) > 1 and self.is_decided:
            self.news.append(f"{self.name(self.leader)} wins the race")
        self._move_on()

    def stepped(self, trial: Trial, loss: float, gradient_norm: float) -> None:
        """A start with a dead gradient is dropped. The leader or random weights are nudged."""
        trial.stepped(loss)
        never_moved = trial.nudges == trial.step - 1 and not self.evaluator.loss
        if not (never_moved and gradient_norm < _DEAD):
            return
        if trial.start != "random" and trial is not self.leader:
            self._drop([trial], "dead gradient", ": its gradient is dead")
            self._move_on()
        elif trial.settings.start in ("auto", "controller") and trial.start != "given":
            trial.nudge(self.evaluator.seed)

    def diverged(self, trial: Trial, in_a_step: bool = True) -> None:
        """The leader goes back to its best weights, and tries gentler steps."""
        trial.attempts += in_a_step
        shortens = trial.attempts and not self.evaluator.objective.goal.has_deadline
        if trial is not self.leader:
            self._drop([trial], "diverged", ": its loss or gradient turned NaN")
        elif shortens and trial.horizon_share > _LEAST_SHARE and not self.evaluator.loss:
            # Under a high gain the gradient grows exponentially with the length of a run.
            trial.horizon_share /= 4 if trial.attempts > 1 else 1
            trial.retreat()
        elif trial.rate > _LEAST_SHARE:
            trial.retreat()
        else:  # it trains no more, and wins if no other overtakes it
            trial.diverged_at, trial.stop_at = trial.step + in_a_step, trial.step
            trial.retreat()
        self._move_on()

    def validate(self, trial: Trial) -> Row:
        """Score the trial, let it answer to that, and find whose turn it is."""
        scores = self._validate(trial)
        if not trial.is_validated:
            self.diverged(trial, in_a_step=False)
            return scores
        if not self.is_decided:
            where = f"step {trial.step}/{trial.last_step} of {self.name(trial)}"
            self.news.append(f"{where}: {self.evaluator.headline(trial.history[-1])}")
        if not self.evaluator.loss:  # a loss of the user's has units that we do not know
            trial.adapt(self.benchmark)
        self._move_on()
        return scores

    def finish(self) -> None:
        """Decide, even if training was stopped early, and leave the winner its best weights."""
        if (trial := self.turn or self.leader).losses and trial.diverged_at is None:
            self._validate(trial)
        self._decide()

    def _validate(self, trial: Trial) -> Row:
        with trial.as_returned() as policy:
            scores = self.evaluator.scores(policy)
            if math.isfinite(scores["loss"]):
                trial.record(scores, self.benchmark)
                if trial.needs_finer_steps():
                    trial.refine(self.evaluator.harmless_substeps(policy, trial.substeps))
        if trial.best is None:
            trial.stop_at, trial.outcome = 0, "running" if self.is_decided else "diverged"
        return scores

    def _round_end(self, trial: Trial) -> int:
        """The step at which the trial is next compared with the others."""
        share = 1 if self.is_decided else _FIRST_ROUND * 2**self.round
        return min(math.ceil(share * trial.steps), trial.last_step)

    def _drop(self, trials: Sequence[Trial], outcome: str = "dropped", reason: str = "") -> None:
        for trial in trials:
            trial.outcome = outcome
        if trials:
            self.news.append(f"dropped {', '.join(map(self.name, trials))}{reason}")
            self.news += [f"{self.name(self.leader)} wins the race"] * self.is_decided

    def _move_on(self) -> None:
        while not self.is_decided and self.turn is None:
            is_spent = all(trial.step >= trial.last_step for trial in self.running)
            self._decide() if is_spent else self.halve()

    def halve(self) -> None:
        """Drop the less promising half.

        A baseline is often a local optimum that random weights pass only late, so the best of each
        sort stays while it is within reach of the leader. So does the best of those that can afford
        many more steps than the leader.
        """

        def loss(trial: Trial) -> float:
            return min(row["validation_loss"] for row in trial.history)

        ranked = sorted(self.running, key=lambda trial: trial.promise(self.benchmark))
        kept = [self.leader, *(t for t in ranked[: len(ranked) // 2] if t.step < t.last_step)]
        gap = _CLOSE + _CATCHING_UP * max(-math.log(_FIRST_ROUND * 2**self.round), 0)
        sorts = [[t for t in ranked if (t.start == "random") == is_new] for is_new in (True, False)]
        sorts.append([t for t in ranked if t.steps > _MANY_MORE * self.leader.steps])
        kept += [t for sort in sorts for t in sort[:1] if loss(t) <= loss(self.leader) + gap]
        kept += [t for t in ranked if not t.steps and loss(t) <= loss(self.leader) + _CLOSE]
        self._drop([trial for trial in self.running if trial not in kept])
        self.round += 1

    def _decide(self) -> None:
        """The best of many validations is partly luck, so close results meet again on new noise."""
        winner, best = self.leader, self.leader.best
        if best is None or not (len(self.trials) > 1 or self.guards_start):
            return
        bound = math.inf if self.guards_start else best["validation_loss"] + _CLOSE
        results = [(trial, *result) for trial in self.running for result in trial.results()]
        close = [result for result in results if result[1]["validation_loss"] <= bound]
        if len(close) > 1:
            with progress.stage(f"comparing {len(close)} results on new noise", announce=False):
                parts = [self._confirmation(*result) for result in close]
            starts = [trial.start != "random" and not row["step"] for trial, row, _ in close]
            winner, winner.best, winner.best_weights = close[self.pick(parts, starts)]
        self._drop([trial for trial in self.running if trial is not winner])

    def pick(self, parts: Sequence[Sequence[Row]], is_start: Sequence[bool]) -> int:
        """The best result, unless its lead over the best start's own weights may be noise."""
        rows = [self.evaluator.pooled(each) for each in parts]
        benchmark = Benchmark(self.benchmark.floor, hold=_steadiest(rows * self.guards_hold))
        merits = [benchmark.merit(row, prefix="") for row in rows]
        ranked = sorted(
            range(len(rows)), key=lambda k: math.inf if math.isnan(merits[k]) else merits[k]
        )
        if (start := next((k for k in ranked if is_start[k]), None)) is None:
            return ranked[0]
        if self.guards_start and self.guards_hold:
            ranked = [k for k in ranked if k == start or rows[k]["hold"] <= rows[start]["hold"]]
        for figure in (lambda row: row["loss"], *[worse_hold] * self.guards_hold):
            pairs = zip(parts[start], parts[ranked[0]], strict=True)
            leads = [figure(theirs) - figure(ours) for theirs, ours in pairs]
            if len(leads) == 1 or not math.isfinite(sum(leads)):
                return ranked[0]
            if statistics.fmean(leads) > 2 * statistics.stdev(leads) / len(leads) ** 0.5:
                return ranked[0]
        return start

    def _confirmation(self, trial: Trial, row: Row, weights: Weights) -> list[Row]:
        """The scores on independent parts of new noise."""
        if (key := (trial, row["step"])) not in self._confirmed:
            evaluator, size = self.evaluator, trial.settings.validation_trajectories
            count = min(size, max(_MOST_CONFIRMING, size) // _PARTS)
            exact = evaluator.objective.is_exact(count) and not (
                evaluator.loss or evaluator.endures
            )
            with trial.as_returned(weights) as policy:
                noises = (f"confirmation {part}" for part in range(1 if exact else _PARTS))
                self._confirmed[key] = [evaluator.scores(policy, noise, count) for noise in noises]
        return self._confirmed[key]

    def summary(self) -> dict[str, Any]:
        """The race as plain data, for the policy's provenance and the report."""
        leader = self.leader
        stopped = "steps done" if leader.exact else "budget spent"
        stopped = "validation stopped improving" if leader.last_step < leader.steps else stopped
        stopped = stopped if leader.diverged_at is None else "diverged"
        entrants = [
            {
                "name": self.name(trial),
                "kind": kind_name(type(trial.policy)),
                "start": trial.start,
                "steps": trial.step,
                "outcome": "won" if self.running == [trial] else trial.outcome,
                "history": trial.history,
            }
            for trial in self.trials
            if trial.history
        ]
        return {
            "winner": self.name(leader),
            "stopped": "unfinished" if self.turn else stopped,
            "baselines": self.baselines,
            "entrants": entrants,
        }

    def state(self) -> dict[str, Any]:
        entrants = [trial.state() for trial in self.trials]
        return {"round": self.round, "baselines": self.baselines, "entrants": entrants}

    def load(self, state: Mapping[str, Any]) -> None:
        self.round, self.baselines = state["round"], state["baselines"]
        for trial, saved in zip(self.trials, state["entrants"], strict=True):
            trial.load(saved)


def _steadiest(rows: Iterable[Row]) -> float:
    """The hold of the controller whose worse one, of the usual and the long run, is least."""
    finite = [row for row in rows if math.isfinite(row["loss"])]
    return min(finite, key=worse_hold)["hold"] if finite else math.inf
