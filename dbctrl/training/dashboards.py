"""W&B and TensorBoard behind one small interface, and the callback that feeds them."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from lightning.pytorch import Callback, Trainer

from dbctrl.atomic import write_atomically
from dbctrl.errors import import_extra, warn
from dbctrl.evaluation.comparison import Comparison
from dbctrl.storage.folder import WANDB_FILE
from dbctrl.storage.results import LEARNED

if TYPE_CHECKING:
    from wandb import Run

_CONNECT_SECONDS = 20
_SCORES = ("hold", "hold_error", "mean", "mean_error", "final", "final_error", "power", "clipped")


@dataclass(frozen=True)
class Outcome:
    """What a dashboard shows once a run has been scored."""

    scores: Mapping[str, float]
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float]]
    text: str
    pictures: Sequence[Path]
    policy_file: Path | None


class Dashboard(Protocol):
    def log(self, step: int, values: Mapping[str, float]) -> None:
        """Numbers, each with a chart of its own."""

    def log_together(self, step: int, chart: str, values: Mapping[str, float]) -> None:
        """Numbers that share a chart."""

    def show(self, outcome: Outcome) -> None: ...

    def close(self, failed: bool) -> None: ...


def wandb_mode(wanted: str) -> str:
    """Online only if W&B finds a key, so that it never asks for one. No server is contacted."""
    import wandb

    own = wandb.setup().settings
    mode = own.mode if wanted == "auto" else wanted
    if mode in ("offline", "dryrun", "disabled"):
        return mode
    before = own.mode, own.silent
    own.mode, own.silent = "online", True  # else it would not look, or would ask the server
    try:
        if wandb.login(prompt=False, verify=False):
            return mode
        if wanted == "online":
            warn("logger.mode=online, but W&B has no key, so it logs offline; run `wandb login`")
    except wandb.Error as error:
        warn(f"W&B cannot use its key ({error}), so it logs offline; run `wandb login --relogin`")
    finally:
        own.mode, own.silent = before
    return "offline"


def _earlier_run(folder: Path) -> dict[str, Any]:
    """The W&B run that this folder has logged to, and the step that it had reached."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads((folder / WANDB_FILE).read_bytes())
        return {key: stored[key] for key in ("id", "project", "entity", "step")}
    newest = max(folder.glob("wandb/*run-*/run-*.wandb"), key=os.path.getmtime, default=None)
    return {"id": newest.stem.removeprefix("run-")} if newest else {}


class Wandb:
    """The folder's one W&B run. What the user has told W&B goes before our defaults.

    So WANDB_RUN_GROUP, WANDB_NAME and WANDB_DIR replace the task's name, the last two parts of the
    run folder, and that folder. W&B's error reports and its system monitor are off by default.
    """

    def __init__(self, folder: Path, task: str, config: Mapping[str, Any], resumed: bool) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        options, own = config["logger"], wandb.setup().settings
        earlier = _earlier_run(folder) if resumed else {}
        mode = wandb_mode(options["mode"])
        elsewhere = os.environ.get("WANDB_DIR") or own.root_dir != os.getcwd()
        self.arguments: dict[str, Any] = {
            "dir": own.root_dir if elsewhere else folder,
            "project": options["project"] or own.project or earlier.get("project") or "dbctrl",
            "entity": options["entity"] or own.entity or earlier.get("entity") or None,
            "group": own.run_group or task,
            "name": own.run_name or f"{folder.parent.name}/{folder.name}",
            "job_type": own.run_job_type or "train",
            "config": dict(config),
        }
        if earlier and own.run_id in (None, earlier["id"]):
            self.arguments |= {"id": earlier["id"], "resume": "allow", "allow_val_change": True}
        self.folder = folder
        self.charts: dict[str, dict[str, dict[int, float]]] = {}
        try:
            self.run = self._start(mode)
        except Exception as error:
            if mode == "offline":
                raise
            warn(f"W&B could not go online ({error}), so it logs offline; `wandb sync` it later")
            wandb.teardown()
            self.run = self._start("offline")
        # A resumed job repeats the steps since its checkpoint, which the run may have already.
        self.first_step = 0
        if "id" in self.arguments:
            asks_server = not self.run.offline and mode != "shared"  # a shared run has no step
            self.first_step = self.run.step if asks_server else earlier.get("step", 0)
        self._note(self.first_step)

    def _start(self, mode: str) -> "Run":
        import wandb

        defaults = {"init_timeout": _CONNECT_SECONDS, "silent": mode != "online", "console": "off"}
        chosen: dict[str, Any] = {
            key: defaults[key] for key in defaults if f"WANDB_{key.upper()}" not in os.environ
        }
        # The system monitor costs time and probes for cloud metadata, even offline.
        chosen |= {"x_disable_stats": True, "x_disable_meta": True, "x_disable_machine_info": True}
        arguments: dict[str, Any] = {**self.arguments, "mode": mode}
        return wandb.init(settings=wandb.Settings(**chosen), **arguments)

    def _note(self, step: int) -> None:
        if not self.run.disabled:
            run = {"id": self.run.id, "project": self.run.project, "entity": self.run.entity}
            with contextlib.suppress(OSError):  # a full disk is reported by the checkpoint
                write_atomically(self.folder / WANDB_FILE, json.dumps({**run, "step": step}))

    def log(self, step: int, values: Mapping[str, float]) -> None:
        if step >= self.first_step:
            self.run.log(dict(values), step=step)

    def log_together(self, step: int, chart: str, values: Mapping[str, float]) -> None:
        self.log(step, {f"{chart}/{name}": value for name, value in values.items()})
        for name, value in values.items():
            self.charts.setdefault(chart, {}).setdefault(name, {})[step] = value
        self._note(max(step, self.first_step))

    def show(self, outcome: Outcome) -> None:
        import wandb

        rows = [list(row) for row in outcome.rows]
        media: dict[str, Any] = {
            "test/comparison": wandb.Table(columns=list(outcome.columns), data=rows)
        }
        media |= {f"plots/{path.stem}": wandb.Image(str(path)) for path in outcome.pictures}
        for chart, lines in self.charts.items():
            steps = [list(line) for line in lines.values()]
            values = [list(line.values()) for line in lines.values()]
            media[f"{chart}/all"] = wandb.plot.line_series(steps, values, list(lines), chart)
        self.run.log(media)
        self.run.summary.update(dict(outcome.scores))
        if outcome.policy_file is not None:
            artifact = wandb.Artifact(f"policy-{self.run.id}", type="model")
            artifact.add_file(str(outcome.policy_file), skip_cache=True, policy="immutable")
            self.run.log_artifact(artifact)

    def close(self, failed: bool) -> None:
        import wandb

        try:
            self.run.finish(exit_code=int(failed))
        finally:
            wandb.teardown()


class TensorBoard:
    """Event files under tensorboard/ in the run folder."""

    def __init__(self, folder: Path, task: str, config: Mapping[str, Any], resumed: bool) -> None:
        writers = import_extra("torch.utils.tensorboard", "tensorboard")
        self.writer = writers.SummaryWriter(str(folder / "tensorboard"), flush_secs=5)

    def log(self, step: int, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self.writer.add_scalar(name, value, step)

    def log_together(self, step: int, chart: str, values: Mapping[str, float]) -> None:
        self.writer.add_scalars(chart, dict(values), step)

    def show(self, outcome: Outcome) -> None:
        from matplotlib.image import imread

        self.log(0, outcome.scores)
        # Indented, Markdown shows the table and the names in it as they are.
        lines = [f"    {line}" for line in outcome.text.splitlines()]
        self.writer.add_text("test/comparison", "\n".join(lines))
        for path in outcome.pictures:
            self.writer.add_image(f"plots/{path.stem}", imread(path), dataformats="HWC")

    def close(self, failed: bool) -> None:
        self.writer.close()


DASHBOARDS: dict[str, Callable[..., Dashboard]] = {"wandb": Wandb, "tensorboard": TensorBoard}


class Tracker(Callback):
    """Logs the winner's curves beside `levels`, the baselines' scores on the validation noise.

    A dashboard that fails is dropped, and the run goes on.
    """

    def __init__(
        self,
        folder: Path,
        task: str,
        config: Mapping[str, Any],
        levels: Mapping[str, Mapping[str, float]],
        resumed: bool = False,
    ) -> None:
        self.kind, self.levels, self.broken = config["logger"]["kind"], levels, False
        self.rows, self.step = 0, 0  # how far the winner has been logged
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

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if self.broken or not module.race.is_decided:
            return
        winner, judged = module.race.leader, module.race.evaluator.objective.goal.judged
        with self._guarded():
            for row in winner.history[self.rows :]:  # at first also of the race, or of a past run
                if row["step"] > self.step:
                    self.dashboard.log(row["step"], {"train/loss": row["loss"]})
                for figure in (name for name in judged if f"validation_{name}" in row):
                    chart = f"validation_{figure}"
                    levels = {name: scores[figure] for name, scores in self.levels.items()}
                    self.dashboard.log_together(row["step"], chart, {LEARNED: row[chart], **levels})
            if winner.losses and winner is module.trial and winner.step > self.step:
                values = {f"train/{name}": value for name, value in module.step_values.items()}
                self.dashboard.log(winner.step, values)
        self.rows, self.step = len(winner.history), winner.step

    on_train_start = on_train_epoch_end = on_train_batch_end  # type: ignore[assignment]

    def show(self, result: Comparison, files: Mapping[str, Path], policy_file: Path | None) -> None:
        rows: Mapping[str, Any] = result.to_dict()["controllers"]
        columns = (*_SCORES, "sees", "drives")
        outcome = Outcome(
            scores={f"test/{name}": rows[LEARNED][name] for name in _SCORES},
            columns=("controller", *columns),
            rows=[[name, *(row[key] for key in columns)] for name, row in rows.items()],
            text=result.table(),
            pictures=[path for path in files.values() if path.suffix == ".png"],
            policy_file=policy_file,
        )
        if not self.broken:
            with self._guarded():
                self.dashboard.show(outcome)

    def close(self, failed: bool) -> None:
        with self._guarded():  # also if it never opened, which has been reported
            self.dashboard.close(failed)
