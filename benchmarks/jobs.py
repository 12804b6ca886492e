"""Running a default job once, and reading how its policy fared."""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

from dbctrl.evaluation.verdict import best_baseline, best_outcome, judged
from dbctrl.tasks.goals.base import figure_text

RUNS = Path("runs", "results")
_AGAINST = {"wins": "loses", "loses": "wins"}  # a baseline's outcome, as the policy sees it
CONTEST = ["figure", "learned", "best baseline", "against it"]


def _once(folder: Path, arguments: list[str]) -> Path:
    """Run a command of dbctrl on one thread, and note its processor time in its folder."""
    if not (folder / "seconds").exists():
        line = [sys.executable, "-m", "dbctrl", *arguments]
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run(line, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True, stdout=2)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        (folder / "seconds").write_text(f"{sum(after[:2]) - sum(before[:2]):.0f}")
    return folder


def job(settings: str, parent: Path = RUNS) -> Path:
    """The folder of `dbctrl train +task=SETTINGS`."""
    folder = parent / Path(settings).name.replace(" ", "_").replace("=", "_")
    return _once(folder, ["train", *f"+task={settings}".split(), f"hydra.run.dir={folder}"])


def evaluation(settings: str, parent: Path = RUNS) -> Path:
    """The folder of `dbctrl evaluate SETTINGS`."""
    folder = parent / f"shipped_{settings.split()[0]}"
    return _once(folder, ["evaluate", *settings.split(), "--out", str(folder)])


def results_of(folder: Path) -> Any:
    return json.loads((folder / "results.json").read_text("utf-8"))


def contest(results: Any) -> list[str]:
    """The cells under `CONTEST`."""
    rows, figure = results["controllers"], judged(results["task"])[0]
    best, outcome = best_baseline(rows, figure) or "none", best_outcome(rows, figure)
    rival = f"`{best}`, {figure_text(rows[best], figure)}"
    return [figure, figure_text(rows["learned"], figure), rival, _AGAINST.get(outcome, outcome)]


def minutes(folder: Path) -> str:
    return f"{int((folder / 'seconds').read_text()) / 60:.1f}"
