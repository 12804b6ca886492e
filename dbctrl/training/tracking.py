"""What goes to the dashboard. A dashboard that fails is dropped, and the run goes on."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, cast

from dbctrl.errors import warn
from dbctrl.evaluation.comparison import Comparison
from dbctrl.storage.results import LEARNED
from dbctrl.training.dashboards import DASHBOARDS, Dashboard, Outcome
from dbctrl.training.module import Observer, PolicyTraining

_SCORES = ("hold", "hold_error", "mean", "mean_error", "final", "final_error", "power", "clipped")


class Tracker(Observer):
    """Logs the curves beside `levels`, the baselines' scores on the validation noise."""

    def __init__(
        self,
        folder: Path,
        task: str,
        config: Mapping[str, Any],
        levels: Mapping[str, Mapping[str, float]],
        resumed: bool = False,
    ) -> None:
        self.kind, self.levels, self.broken = config["logger"]["kind"], levels, False
        self.dashboard: Dashboard | None = None
        with self._guarded():
            self.dashboard = DASHBOARDS[self.kind](folder, task, config, resumed)

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self.broken:
                warn(f"logger={self.kind} failed ({error}); the run goes on without it")
            self.broken = True

    def started(self, module: PolicyTraining) -> None:
        for row in module.standing.history:  # of the race, or of the run that is being resumed
            if "loss" in row and self.dashboard is not None and not self.broken:
                with self._guarded():
                    self.dashboard.log(int(row["step"]), {"train/loss": row["loss"]})
            self.validated(module, row)

    def stepped(self, module: PolicyTraining, values: dict[str, float]) -> None:
        if self.dashboard is not None and not self.broken:
            with self._guarded():
                named = {f"train/{name}": value for name, value in values.items()}
                self.dashboard.log(module.standing.step, named)

    def validated(self, module: PolicyTraining, row: dict[str, float]) -> None:
        if self.dashboard is not None and not self.broken:
            with self._guarded():
                for figure in ("final",) if module.task.goal == "final" else ("hold", "mean"):
                    chart = f"validation_{figure}"
                    levels = {name: scores[figure] for name, scores in self.levels.items()}
                    values = {LEARNED: row[chart], **levels}
                    self.dashboard.log_together(int(row["step"]), chart, values)

    def show(
        self, comparison: Comparison, files: Mapping[str, Path], policy_file: Path | None
    ) -> None:
        if self.dashboard is None or self.broken:
            return
        with self._guarded():
            controllers = cast(dict[str, dict[str, Any]], comparison.to_dict()["controllers"])
            columns = (*_SCORES, "sees", "drives")
            outcome = Outcome(
                scores={f"test/{name}": controllers[LEARNED][name] for name in _SCORES},
                columns=("controller", *columns),
                rows=[[name, *(row[key] for key in columns)] for name, row in controllers.items()],
                text=comparison.table(),
                pictures=[path for path in files.values() if path.suffix == ".png"],
                policy_file=policy_file,
            )
            self.dashboard.show(outcome)

    def close(self, failed: bool) -> None:
        if self.dashboard is not None:
            with self._guarded():
                self.dashboard.close(failed)
