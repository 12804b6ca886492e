"""Showing the current score: a bar on a terminal, else a line at each validation."""

import sys
from collections.abc import Sequence

from tqdm.auto import tqdm

from dbctrl.training.module import Observer, PolicyTraining


class Progress(Observer):
    def __init__(self) -> None:
        self.bar: tqdm | None = None

    def started(self, module: PolicyTraining) -> None:
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            done, steps = module.standing.step, module.learner.last_step
            self.bar = tqdm(desc="training", initial=done, total=steps, unit="step")

    def stepped(self, module: PolicyTraining, values: dict[str, float]) -> None:
        if self.bar is not None:
            self.bar.update()

    def validated(self, module: PolicyTraining, row: dict[str, float]) -> None:
        best = module.standing.best or row
        text, last = (
            f"{module.headline(row)}, best at step {best['step']}",
            module.learner.last_step,
        )
        if self.bar is not None:
            self.bar.total = last  # it falls when validation stops improving
            self.bar.set_postfix_str(text)
        else:
            print(f"step {row['step']}/{last}: {text}", file=sys.stderr)

    def raced(self, module: PolicyTraining, news: Sequence[str]) -> None:
        for line in news:
            print(line, file=sys.stderr)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
