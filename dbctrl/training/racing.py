"""The LightningModule of a race: the entrants take turns, and the winner trains on alone."""

import copy
import math
from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from dbctrl import progress
from dbctrl.tasks.task import Task
from dbctrl.training.entrant import Bar, Entrant, Weights
from dbctrl.training.learner import Row
from dbctrl.training.module import PolicyTraining
from dbctrl.training.race import CLOSE, Race, steadiest_hold

_LEAST_RATE = 0.05  # of the learning rate; a leader that still diverges there stops
_LEAST_REACH = 0.05  # of the horizon
_MOST_CONFIRMING, _PARTS = 4096, 8  # trajectories, and the parts whose scatter gives an error


class RaceTraining(PolicyTraining):
    """`learner` is the entrant whose turn it is, and in the end the winner."""

    learner: Entrant

    def __init__(self, task: Task, race: Race, seed: int, solver: str) -> None:
        self.race = race
        super().__init__(task, race.entrants[0], seed, solver)
        self._news: list[str] = []
        self._is_announced = False
        self._confirmed: dict[tuple[Entrant, float], Tensor] = {}

    @property
    def learners(self) -> Sequence[Entrant]:
        return self.race.entrants

    @property
    def steps_left(self) -> int:
        if self.race.is_decided:
            return self._spare(self.race.leader)
        return sum(map(self._spare, self.race.running))

    @staticmethod
    def _spare(entrant: Entrant) -> int:
        """A retreat after a NaN repeats a step, and only a few are allowed."""
        left = entrant.last_step - entrant.standing.step
        return left and left + 8

    def _begin(self) -> None:
        race, broadcast = self.race, self.trainer.strategy.broadcast
        race.baselines = broadcast(race.baselines)
        for entrant in race.entrants:
            entrant.start = broadcast(entrant.start)
        if not any(entrant.standing.history for entrant in race.entrants):
            for self.learner in race.entrants:
                self._validate()
            race.set_bar()
            if race.leader.standing.best is None:
                self.trainer.should_stop = True
                return
            self._news.append(f"racing {', '.join(map(race.name, race.running))}")
        self._move_on(None)

    def _stepped(self, values: dict[str, float], is_dead: bool) -> None:
        entrant, race = self.learner, self.race
        if is_dead and entrant.start != "random" and race.retire(entrant, "dead gradient"):
            self._news.append(f"dropped {race.name(entrant)}: its gradient is dead")
            self._move_on(None)
            return
        if is_dead:
            entrant.nudge(self.seed)
        if self._is_announced:
            for observer in self.observers:
                observer.stepped(self, values)
        step = entrant.standing.step
        if step >= race.round_end(entrant) or step % self.settings.validation_every == 0:
            if (row := self._validate()) is None:
                return
            entrant.adapt()
            self._move_on(row)

    def _diverged(self, step: int) -> None:
        entrant, race = self.learner, self.race
        if entrant.standing.best is None:
            if len(race.running) > 1:
                entrant.pace.outcome = "diverged"
            entrant.pace.stop_at = 0
            return
        if race.retire(entrant, "diverged"):
            self._news.append(f"dropped {race.name(entrant)}: its loss or gradient turned NaN")
        elif self._attempts and self.task.goal == "hold" and entrant.pace.reach > _LEAST_REACH:
            # Under a high gain the gradient grows exponentially with the length of a run.
            entrant.pace.reach /= 4 if self._attempts > 1 else 1
            entrant.retreat()
        elif entrant.pace.rate > _LEAST_RATE:
            entrant.retreat()
        else:  # it trains no more, and wins if no other overtakes it
            entrant.standing.diverged_at, entrant.pace.stop_at = step, entrant.standing.step
        self._move_on(None)

    def _move_on(self, row: Row | None) -> None:
        """Find whose turn it is, and tell the observers. `row` is the validation just made."""
        race, validated = self.race, self.learner
        while not race.is_decided and race.next() is None:
            if dropped := race.decide(self._final()) if race.is_spent else race.end_round():
                self._news.append(f"dropped {', '.join(map(race.name, dropped))}")
        self.learner = race.next() or race.leader
        if self._is_announced:
            if row is not None:
                self._report(row)
        else:
            if row is not None:
                self._news.insert(0, self._line(validated, row))
            if race.is_decided:
                self._news.append(f"{race.name(self.learner)} wins the race")
            for observer in self.observers:
                observer.raced(self, self._news)
            self._news, self._is_announced = [], race.is_decided
            for observer in self.observers if race.is_decided else ():
                observer.started(self)
        if race.next() is None:
            self._final()
            self.trainer.should_stop = True

    def _final(self) -> Entrant:
        """The best of many validations is partly luck, so close results meet again on new noise.

        Returns the entrant that wins, with the winning weights as its best.
        """
        race, best = self.race, self.race.leader.standing.best
        if best is None:
            return race.leader
        close = [
            (entrant, row, weights)
            for entrant in race.running
            for row, weights in entrant.results()
            if row["validation_loss"] <= best["validation_loss"] + CLOSE
        ]
        if len(close) > 1:
            with progress.stage(f"comparing {len(close)} results on new noise", announce=False):
                parts = torch.stack([self._confirmation(*result) for result in close])
            starts = [entrant.start != "random" and not row["step"] for entrant, row, _ in close]
            close = [close[self._pick(parts, torch.tensor(starts))]]
        winner, row, weights = close[0]
        winner.standing.best, winner.standing.best_weights = row, weights
        return winner

    def _pick(
        self, parts: Float[Tensor, "result part figure"], is_start: Bool[Tensor, " result"]
    ) -> int:
        """The best result, unless its lead over the best baseline's own weights may be noise."""
        figures = parts.mean(1)
        holds, rows = figures[:, 0].tolist(), figures[:, [0, -1]].tolist()
        judged = [{"hold": hold, "long_hold": late} for hold, late in rows]
        bar = Bar(self.race.bar.floor, hold=steadiest_hold(judged * self.race.judged_by_hold))
        worse = torch.where(
            figures[:, None, 0] < figures[:, None, -1], parts[..., -1], parts[..., 0]
        )
        parts = torch.cat([worse[..., None], parts[..., 1:3]], 2)
        losses = self.objective.loss(parts.mean(1)).tolist()
        pairs = zip(holds, losses, strict=True)
        merits = torch.tensor(
            [bar.merit({"validation_hold": hold, "validation_loss": loss}) for hold, loss in pairs],
            dtype=torch.float64,
        ).nan_to_num(math.inf, math.inf)
        best, start = int(merits.argmin()), int(merits.where(is_start, math.inf).argmin())
        if not is_start[start] or parts.shape[1] == 1:
            return best
        by_part = [self.objective.loss(parts), *[parts[..., 0]] * self.race.judged_by_hold]
        leads = torch.stack([values[start] - values[best] for values in by_part])
        return best if (leads.mean(1) > 2 * leads.std(1) / _PARTS**0.5).any() else start

    def _confirmation(
        self, entrant: Entrant, row: Row, weights: Weights
    ) -> Float[Tensor, "part figure"]:
        """Hold, mean, final cost and the long run's hold, on independent parts of the noise."""
        if (key := (entrant, row["step"])) not in self._confirmed:
            size = self.settings.validation_trajectories
            count = min(size, max(_MOST_CONFIRMING, size) // _PARTS)
            policy, latest = entrant.policy, copy.deepcopy(entrant.policy.state_dict())
            policy.load_state_dict(weights)
            rows = [
                self._scores(policy.eval(), f"confirmation {part}", count)
                for part in range(1 if self.objective.is_exact(count) else _PARTS)
            ]
            policy.train().load_state_dict(latest)
            figures = [
                [r["hold"], r["mean"], r["final"], r.get("long_hold", r["hold"])] for r in rows
            ]
            self._confirmed[key] = torch.tensor(figures, dtype=torch.float64)
        return self._confirmed[key]

    def _line(self, entrant: Entrant, row: Row) -> str:
        where = f"step {row['step']}/{entrant.last_step} of {self.race.name(entrant)}"
        return f"{where}: {self.headline(row)}"
