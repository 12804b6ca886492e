"""A race among policies: successive halving (Jamieson and Talwalkar, arXiv:1502.07943).

All entrants train for a small share of their steps. The more promising half goes on to twice that
share, and so on until one is left. The entrant that has validated best is never dropped, so the
winner is no worse than any start. A baseline is often a local optimum that random weights pass
only late, so the best of each sort stays while it is within reach of the leader.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from dbctrl.storage.policy_kinds import kind_of
from dbctrl.training.entrant import Bar, Entrant
from dbctrl.training.learner import Learner, Row

FIRST_ROUND = 1 / 24  # of each entrant's steps
CLOSE = 0.15  # of the loss, which is a logarithm: a gap that validation noise may explain
_CATCHING_UP = 0.25  # what may yet be gained, for each factor e of steps to come


def steadiest_hold(rows: Iterable[Row]) -> float:
    """That of the controller whose worse hold, of the usual and the long run, is least."""
    holds = ((max(row["hold"], row.get("long_hold", -math.inf)), row["hold"]) for row in rows)
    return min((pair for pair in holds if math.isfinite(sum(pair))), default=(0, math.inf))[1]


class Race:
    """Says whose turn it is. Every process of a job comes to the same decisions.

    Attributes:
        baselines: their scores on the validation noise, by name.
    """

    def __init__(self, entrants: Sequence[Entrant], bar: Bar, judged_by_hold: bool) -> None:
        self.entrants, self.bar, self.judged_by_hold = list(entrants), bar, judged_by_hold
        self.baselines: dict[str, Row] = {}
        self.round = 0

    @property
    def running(self) -> list[Entrant]:
        return [entrant for entrant in self.entrants if entrant.pace.outcome == "running"]

    @property
    def is_decided(self) -> bool:
        return len(self.running) == 1

    @property
    def leader(self) -> Entrant:
        """The entrant that has validated best."""

        def rank(entrant: Entrant) -> tuple[bool, float]:
            best = entrant.standing.best
            return (True, math.inf) if best is None else self.bar.rank(best)

        return min(self.running, key=rank)

    def name(self, learner: Learner) -> str:
        names = [f"{kind_of(each.policy)[0]} from {each.start}" for each in self.entrants]
        index = next(k for k, entrant in enumerate(self.entrants) if entrant is learner)
        same = names[: index + 1].count(names[index])
        return names[index] + (f" {same}" if names.count(names[index]) > 1 else "")

    def set_bar(self) -> None:
        """Once the baselines and the starts have been validated."""
        starts = [row for entrant in self.entrants for row in entrant.standing.history[:1]]
        self.bar.loss = min((row["validation_loss"] for row in starts), default=math.inf)
        if self.judged_by_hold:
            self.bar.hold = steadiest_hold(self.baselines.values())

    def round_end(self, entrant: Entrant) -> int:
        """The step at which the entrant is next compared with the others."""
        if self.is_decided:
            return entrant.last_step
        return min(math.ceil(FIRST_ROUND * 2**self.round * entrant.pace.steps), entrant.last_step)

    def next(self) -> Entrant | None:
        """Who takes the next step of this round, if anyone."""
        waiting = (each for each in self.running if each.standing.step < self.round_end(each))
        return next(waiting, None)

    def end_round(self) -> list[Entrant]:
        """Drop the less promising half, and return those."""
        running = self.running
        ranked = sorted(running, key=Entrant.promise)
        rivals = [e for e in ranked[: len(running) // 2] if e.standing.step < e.last_step]
        kept = [self.leader, *rivals, *self._within_reach()]
        dropped = [entrant for entrant in running if entrant not in kept]
        for entrant in dropped:
            entrant.pace.outcome = "dropped"
        self.round += 1
        return dropped

    def _within_reach(self) -> list[Entrant]:
        """The best from random weights and the best of the others, unless they are far behind."""

        def loss(entrant: Entrant) -> float:
            return min(
                (row["validation_loss"] for row in entrant.standing.history), default=math.inf
            )

        reach = CLOSE + _CATCHING_UP * max(-math.log(FIRST_ROUND * 2**self.round), 0)
        sorts = ([e for e in self.running if (e.start == "random") == new] for new in (True, False))
        best = (min(sort, key=Entrant.promise) for sort in sorts if sort)
        return [entrant for entrant in best if loss(entrant) <= loss(self.leader) + reach]

    @property
    def is_spent(self) -> bool:
        return all(entrant.standing.step >= entrant.last_step for entrant in self.running)

    def decide(self, winner: Entrant) -> list[Entrant]:
        """Drop all the others, and return those."""
        dropped = [entrant for entrant in self.running if entrant is not winner]
        for entrant in dropped:
            entrant.pace.outcome = "dropped"
        return dropped

    def retire(self, entrant: Entrant, reason: str) -> bool:
        """Take an entrant out at once, unless it is the leader. Returns whether it is out."""
        if entrant is self.leader:
            return False
        entrant.pace.outcome = reason
        return True

    def summary(self) -> dict[str, Any]:
        """The race as plain data, for the policy's provenance and the report."""
        leader = self.leader
        stopped = "steps done" if leader.exact else "budget spent"
        if leader.last_step < leader.pace.steps:
            stopped = "validation stopped improving"
        if leader.standing.diverged_at is not None:
            stopped = "diverged"
        over = self.is_decided and leader.standing.step >= leader.last_step
        won = {"running": "won"} if self.is_decided else {}
        return {
            "winner": self.name(leader),
            "stopped": stopped if over else "unfinished",
            "baselines": self.baselines,
            "entrants": [
                {
                    "name": self.name(entrant),
                    "kind": kind_of(entrant.policy)[0],
                    "start": entrant.start,
                    "steps": entrant.standing.step,
                    "outcome": won.get(entrant.pace.outcome, entrant.pace.outcome),
                    "history": entrant.standing.history,
                }
                for entrant in self.entrants
                if entrant.standing.history
            ],
        }

    def state(self) -> dict[str, Any]:
        entrants = [entrant.state() for entrant in self.entrants]
        return {"round": self.round, "baselines": self.baselines, "entrants": entrants}

    def load(self, state: dict[str, Any]) -> None:
        self.round, self.baselines = state["round"], state["baselines"]
        for entrant, saved in zip(self.entrants, state["entrants"], strict=True):
            entrant.load(saved)
        self.set_bar()
