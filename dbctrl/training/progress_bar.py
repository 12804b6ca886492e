"""Showing the current score: a bar on a terminal, else a line at each validation."""

import sys
from typing import Any

from lightning.pytorch import Callback, Trainer
from tqdm.auto import tqdm


class ProgressBar(Callback):
    """While a race is open it prints its news, and then it follows the winner.

    It speaks as the next step begins, so what it has shown is in the checkpoint.
    """

    def __init__(self) -> None:
        self.bar: tqdm | None = None
        self.shown: object = None  # the last row of history

    def on_train_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        race, trial = module.race, module.race.leader
        for line in race.news:
            print(line, file=sys.stderr)
        if race.news and race.is_decided:
            self.shown = trial.history[-1]
        race.news.clear()
        if not race.is_decided:
            return
        if self.bar is None and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            self.bar = tqdm(desc="training", initial=trial.step, total=trial.last_step, unit="step")
        if self.bar is not None:
            self.bar.total = trial.last_step  # it falls when validation stops improving
            self.bar.update(trial.step - self.bar.n)
        if (row := trial.history[-1]) is not self.shown:
            self.shown, best = row, trial.best["step"]
            text = f"{race.evaluator.headline(row)}, best at step {best}"
            if self.bar is not None:
                self.bar.set_postfix_str(text)
            else:
                print(f"step {row['step']}/{trial.last_step}: {text}", file=sys.stderr)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.on_train_batch_start(trainer, module)
        self.on_exception()

    def on_exception(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()
