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


def job(settings: str, parent: Path = RUNS) -> Path:
    """The folder of `dbctrl train +task=SETTINGS`, which holds its processor time too."""
    folder = parent / Path(settings).name.replace(" ", "_").replace("=", "_")
    if not (folder / "seconds").exists():
        line = [sys.executable, "-m", "dbctrl", "train", *f"+task={settings}".split()]
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        line.append(f"hydra.run.dir={folder}")
        subprocess.run(line, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True, stdout=2)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        (folder / "seconds").write_text(f"{sum(after[:2]) - sum(before[:2]):.0f}")
    return folder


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
