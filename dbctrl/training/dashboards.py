"""W&B and TensorBoard behind one small interface."""

import netrc
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import urlsplit

from dbctrl.errors import import_extra, warn

_CONNECT_SECONDS = 20


@dataclass(frozen=True)
class Outcome:
    """What a dashboard shows once a run has been scored."""

    scores: Mapping[str, float]
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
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


def wandb_mode(wanted: str, own: Any) -> str:
    """Online only if the user has a key, so that W&B never asks for one. `own`: its settings."""
    mode = own.mode if wanted == "auto" else wanted
    if mode in ("offline", "dryrun", "disabled") or _has_key(own):
        return str(mode)
    if wanted == "online":
        warn("logger.mode=online, but W&B has no key, so it logs offline; run `wandb login`")
    return "offline"


def _has_key(own: Any) -> bool:
    if own.api_key or os.environ.get("WANDB_API_KEY") or own.identity_token_file:
        return True
    named = os.environ.get("NETRC")
    for path in [named] if named else ["~/.netrc", "~/_netrc"]:
        try:
            if urlsplit(own.base_url).netloc in netrc.netrc(os.path.expanduser(path)).hosts:
                return True
        except (OSError, ValueError, netrc.NetrcParseError):
            continue
    return False


class Wandb:
    """One W&B run, grouped with the others of its task."""

    def __init__(self, folder: Path, task: str, config: Mapping[str, Any]) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        self.wandb: Any = wandb
        options = config["logger"]
        own = self.wandb.setup().settings
        mode = wandb_mode(options["mode"], own)
        self.arguments = {
            "dir": folder,
            "project": options["project"] or own.project or "dbctrl",
            "entity": options["entity"],
            "group": task,
            "name": f"{folder.parent.name}/{folder.name}",
            "job_type": "train",
            "config": dict(config),
        }
        self.charts: dict[str, dict[str, dict[int, float]]] = {}
        try:
            self.run = self._start(mode)
        except Exception as error:
            if mode == "offline":
                raise
            warn(f"W&B could not go online ({error}), so it logs offline; `wandb sync` it later")
            self.wandb.teardown()
            self.run = self._start("offline")

    def _start(self, mode: str) -> Any:
        settings = self.wandb.Settings(
            init_timeout=_CONNECT_SECONDS,
            silent=mode != "online",
            console="off",
            # The system monitor costs time and probes for cloud metadata, even offline.
            x_disable_stats=True,
            x_disable_meta=True,
            x_disable_machine_info=True,
        )
        return self.wandb.init(mode=mode, settings=settings, **self.arguments)

    def log(self, step: int, values: Mapping[str, float]) -> None:
        self.run.log(dict(values), step=step)

    def log_together(self, step: int, chart: str, values: Mapping[str, float]) -> None:
        self.log(step, {f"{chart}/{name}": value for name, value in values.items()})
        for name, value in values.items():
            self.charts.setdefault(chart, {}).setdefault(name, {})[step] = value

    def show(self, outcome: Outcome) -> None:
        wandb = self.wandb
        rows = [list(row) for row in outcome.rows]
        media = {"test/comparison": wandb.Table(columns=list(outcome.columns), data=rows)}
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
        try:
            self.run.finish(exit_code=int(failed))
        finally:
            self.wandb.teardown()


class TensorBoard:
    """Event files under tensorboard/ in the run folder."""

    def __init__(self, folder: Path, task: str, config: Mapping[str, Any]) -> None:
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
