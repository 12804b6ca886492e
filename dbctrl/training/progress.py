"""Showing the current score: a bar on a terminal, else a line at each validation."""

import sys
from typing import Any

from tqdm.auto import tqdm

from dbctrl.training.module import Observer, PolicyTraining


class Progress(Observer):
    def __init__(self) -> None:
        self.bar: Any = None

    def started(self, module: PolicyTraining) -> None:
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            done, steps = module.standing.step, module.settings.steps
            self.bar = tqdm(desc="training", initial=done, total=steps, unit="step")

    def stepped(self, module: PolicyTraining, values: dict[str, float]) -> None:
        if self.bar is not None:
            self.bar.update()

    def validated(self, module: PolicyTraining, row: dict[str, float]) -> None:
        best = module.standing.best or row
        text = (
            f"hold {row['validation_hold']:.4g}, mean {row['validation_mean']:.4g}, "
            f"best at step {best['step']}"
        )
        if self.bar is not None:
            self.bar.set_postfix_str(text)
        else:
            print(f"step {row['step']}/{module.settings.steps}: {text}", file=sys.stderr)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
