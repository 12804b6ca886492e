"""Keeping the best policy and the resume checkpoint on disk while training runs."""

import dataclasses
import io
import json
import platform
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import platformdirs
import torch

from dbctrl import __version__
from dbctrl.atomic import write_atomically
from dbctrl.errors import InputError, warn
from dbctrl.storage.folder import RESUME_FILE
from dbctrl.storage.policy_file import FILE_NAME, MAX_BYTES, policy_bytes, policy_metadata
from dbctrl.storage.policy_kinds import kind_of
from dbctrl.text import checked_file
from dbctrl.training.learner import Learner, Row
from dbctrl.training.module import Observer, PolicyTraining
from dbctrl.training.racing import RaceTraining

FORMAT = "dbctrl-resume"
FORMAT_VERSION = 2  # 1 has no race, and no settings that came after it


def provenance(module: PolicyTraining, command: str | None) -> dict[str, Any]:
    """How the policy that is best so far came about."""
    learner = _best(module)
    standing = learner.standing
    settings = dataclasses.replace(learner.settings, substeps=learner.substeps)
    return {
        "command": command,
        "start": learner.start,
        "seed": module.seed,
        "solver": module.solver,
        "training": dataclasses.asdict(settings),
        "steps_done": standing.step,
        "diverged_at": standing.diverged_at,
        "best": standing.best,
        **({"race": module.race.summary()} if isinstance(module, RaceTraining) else {}),
        "versions": {
            "dbctrl": __version__,
            "torch": str(torch.__version__),
            "python": platform.python_version(),
        },
    }


def _best(module: PolicyTraining) -> Learner:
    return module.race.leader if isinstance(module, RaceTraining) else module.learner


class Keeper(Observer):
    """Writes both files at each validation. A write that fails never stops training."""

    def __init__(self, folder: Path, module: PolicyTraining, origin: dict[str, Any]) -> None:
        self.folder, self.origin = folder, origin
        self.metadata = [policy_metadata(each.policy, module.task) for each in module.learners]
        self.identity = self._identity(module)
        self.warned = False

    def validated(self, module: PolicyTraining, row: Row) -> None:
        self._write(RESUME_FILE, self._checkpoint(module))
        if row is module.standing.best:
            self._write(FILE_NAME, self._policy(module))

    def raced(self, module: PolicyTraining, news: Sequence[str]) -> None:
        self._write(RESUME_FILE, self._checkpoint(module))
        self._write(FILE_NAME, self._policy(module))

    def _write(self, name: str, data: bytes) -> None:
        try:
            write_atomically(self.folder / name, data)
        except OSError as error:
            if not self.warned:
                warn(f"cannot write to {self.folder} ({error}); training goes on, so make room")
            self.warned = True

    def finish(self, module: PolicyTraining) -> Path | None:
        """Write the best policy, elsewhere if the run folder fails, and return where it is."""
        data, failure = self._policy(module), None
        try:
            return write_atomically(self.folder / FILE_NAME, data)
        except OSError as error:
            failure = f"cannot write {self.folder / FILE_NAME} ({error})"
        for parent in (None, platformdirs.user_data_dir("dbctrl")):
            try:
                if parent is not None:
                    Path(parent).mkdir(parents=True, exist_ok=True)
                refuge = Path(tempfile.mkdtemp(prefix="dbctrl-", dir=parent))
                path = write_atomically(refuge / FILE_NAME, data)
            except OSError:
                continue
            warn(f"{failure}; the policy is in {path} instead")
            return path
        try:
            path = self._over_checkpoint(data)
        except OSError:
            warn(f"{failure} or anywhere else; make room, then resume the run or use save_policy")
            return None
        warn(f"the disk is full, so {path} has taken the place of {RESUME_FILE}")
        return path

    def _over_checkpoint(self, data: bytes) -> Path:
        """The last resort needs no new room, since the checkpoint is the larger file."""
        checkpoint = self.folder / RESUME_FILE
        with checkpoint.open("r+b") as file:
            file.write(data)
            file.truncate()
        return checkpoint.replace(self.folder / FILE_NAME)

    def restore(self, module: PolicyTraining, saved: Mapping[str, Any]) -> None:
        """Bring the module to a checkpoint of the same run."""
        theirs = saved["identity"]
        for name, value in self.identity.items():
            before = theirs.get(name, value)  # a setting that came later has its default
            if name == "task":  # its suggestions are among the settings, if they were followed
                before, value = (_device_only(task) for task in (before, value))
            elif name == "policy" and is_released(saved):
                before = _described(*released_policy(saved))
            if before != value:
                change = "" if name == "task" else f" ({before}, not {value})"
                raise InputError(
                    f"the run in {self.folder} had another {name}{change}; resume it unchanged, "
                    f"or use another folder and training.start={self.folder}"
                )
        if isinstance(module, RaceTraining):
            module.race.load(saved["race"])
        else:
            module.learner.load(dict(saved))
            module.learner.start = saved["origin"]["start"]
        self.origin["command"] = saved["origin"]["command"]
        if is_released(saved):
            self.origin["from_format"] = 1

    def _identity(self, module: PolicyTraining) -> dict[str, Any]:
        """All that must be the same for a resumed run to end as the first would have."""
        policies = [_described(*kind_of(each.policy)) for each in module.learners]
        settings = dataclasses.asdict(module.learners[0].settings)
        return {
            "task": json.loads(self.metadata[0]["task"]),
            "policy": policies[0] if len(policies) == 1 else f"auto ({len(policies)} entrants)",
            "seed": module.seed,
            "solver": module.solver,
            **{f"training.{name}": value for name, value in settings.items()},
        }

    def _policy(self, module: PolicyTraining) -> bytes:
        best = _best(module)
        metadata = self.metadata[module.learners.index(best)]
        notes = provenance(module, self.origin["command"])
        return policy_bytes(best.standing.best_weights, metadata, notes)

    def _checkpoint(self, module: PolicyTraining) -> bytes:
        """The learner whose turn it is, and the race if there is one. Tensors are stored once."""
        contents = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "origin": {**self.origin, "start": module.learner.start},
            **module.learner.state(),
            **({"race": module.race.state()} if isinstance(module, RaceTraining) else {}),
        }
        buffer = io.BytesIO()
        torch.save(contents, buffer)
        return buffer.getvalue()


def _described(kind: str, settings: Mapping[str, Any]) -> str:
    return f"{kind} {json.dumps(settings, sort_keys=True, default=str)}"


def _device_only(task: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in task.items() if key not in ("training", "format")}


def is_released(saved: Mapping[str, Any]) -> bool:
    """Whether the run began in format 1, when defaults and tasks' suggestions were others."""
    return bool(saved["origin"].get("from_format", saved["format_version"]) == 1)


def released_policy(saved: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The kind and settings that build the policy of a checkpoint in format 1."""
    kind, _, settings = saved["identity"]["policy"].partition(" ")
    return kind, json.loads(settings) | ({"version": 1} if kind == "filter" else {})


def stored_settings(saved: Mapping[str, Any]) -> dict[str, Any]:
    names = (name for name in saved["identity"] if name.startswith("training."))
    return {name.removeprefix("training."): saved["identity"][name] for name in names}


def read_checkpoint(folder: Path) -> dict[str, Any] | None:
    """The folder's last checkpoint, if a run has begun there."""
    path = folder / RESUME_FILE
    if not path.exists():
        if (folder / FILE_NAME).exists() or (folder / "results.json").exists():
            raise InputError(
                f"{folder} holds a run with no {RESUME_FILE}; to train its policy "
                f"further, use another folder and training.start={folder}"
            )
        return None
    checked_file(path, 4 * MAX_BYTES)
    remedy = f"train on from the best policy in another folder, with training.start={folder}"
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises many kinds for a file that is not its own
        raise InputError(f"{path} is damaged, or is no resume checkpoint; {remedy}") from error
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise InputError(f"{path} is no resume checkpoint of dbctrl; {remedy}")
    if saved.get("format_version") not in (1, FORMAT_VERSION):
        raise InputError(f"{path} is from another version of dbctrl; use that one, or {remedy}")
    return saved
