"""Keeping the best policy and the resume checkpoint on disk while training runs."""

import dataclasses
import io
import json
import platform
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import platformdirs
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint

from dbctrl import __version__
from dbctrl.atomic import write_atomically
from dbctrl.errors import InputError, warn
from dbctrl.storage.folder import RESUME_FILE
from dbctrl.storage.policy_file import FILE_NAME, MAX_BYTES, policy_bytes, policy_metadata
from dbctrl.text import checked_file
from dbctrl.training.race import Race
from dbctrl.training.starts.given import described

FORMAT = "dbctrl-resume"
FORMAT_VERSION = 3  # 1 has no race; 2 has one policy apart from a race, and no trial's settings
_OWN = ("steps", "batch", "learning_rate", "validation_every")  # what differs among trials


def provenance(race: Race, command: str | None) -> dict[str, Any]:
    """How the policy that is best so far came about."""
    trial, versions = race.leader, (__version__, str(torch.__version__), platform.python_version())
    return {
        "command": command,
        "start": trial.start,
        **_method(race),
        "training": dataclasses.asdict(trial.settings) | {"substeps": trial.substeps},
        "steps_done": trial.step,
        "diverged_at": trial.diverged_at,
        "best": trial.best,
        **({"race": race.summary()} if len(race.trials) > 1 else {}),
        "versions": dict(zip(("dbctrl", "torch", "python"), versions, strict=True)),
    }


def _method(race: Race) -> dict[str, Any]:
    evaluator = race.evaluator
    return {
        "seed": evaluator.seed,
        "solver": evaluator.solver,
        "optimizer": type(race.leader.optimizer).__name__,
        "loss": evaluator.loss and getattr(evaluator.loss, "__name__", "own"),
    }


def require_same(
    folder: Path, before: Mapping[str, Any], now: Mapping[str, Any], prefix: str = ""
) -> None:
    for name, value in now.items():
        if before.get(name) != value:
            change = "" if name == "task" else f" ({before.get(name)}, not {value})"
            raise InputError(
                f"the run in {folder} had another {prefix}{name}{change}; resume it unchanged, or "
                f"use another folder and training.start={folder}"
            )


class RunFolder(Checkpoint):
    """Writes both files after each validation. A write that fails never stops training.

    Given a `saved` checkpoint of the same run, it first brings the race there.
    """

    def __init__(
        self, folder: Path, race: Race, command: str | None, saved: Mapping[str, Any] | None
    ) -> None:
        self.folder, self.race, self.command, self.saved = folder, race, command, saved or {}
        self.metadata = [policy_metadata(each.policy, race.evaluator.task) for each in race.trials]
        self.identity = {"task": json.loads(self.metadata[0]["task"]), **_method(race)}
        self.policy_file: Path | None = None
        self.warned = False
        if saved is not None:
            require_same(folder, _essence(saved["identity"]), _essence(self.identity))
            race.load(saved["race"])
            self.command = saved["origin"]["command"]

    def restore_callbacks(self, trainer: Trainer) -> None:
        for key, callback in _stateful(trainer).items():
            if state := self.saved.get("callbacks", {}).get(key):
                callback.load_state_dict(state)

    def on_train_epoch_end(self, trainer: Trainer, *_: Any) -> None:
        race = self.race.state()
        for entrant, trial in zip(race["entrants"], self.race.trials, strict=True):
            entrant |= {"policy": described(trial.policy), "settings": vars(trial.settings)}
        contents = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "identity": json.loads(json.dumps(self.identity)),
            "origin": {"command": self.command},
            "callbacks": {key: each.state_dict() for key, each in _stateful(trainer).items()},
            "race": race,
            **race["entrants"][self.race.trials.index(self.race.leader)],  # tensors are stored once
        }
        torch.save(contents, buffer := io.BytesIO())
        self._write(RESUME_FILE, buffer.getvalue())
        self._write(FILE_NAME, self._policy())

    on_train_start = on_train_epoch_end  # type: ignore[assignment]

    def _policy(self) -> bytes:
        metadata = self.metadata[self.race.trials.index(self.race.leader)]
        notes = provenance(self.race, self.command)
        return policy_bytes(self.race.leader.best_weights, metadata, notes)

    def _write(self, name: str, data: bytes) -> None:
        try:
            write_atomically(self.folder / name, data)
        except OSError as error:
            if not self.warned:
                warn(f"cannot write to {self.folder} ({error}); training goes on, so make room")
            self.warned = True

    def finish(self) -> None:
        self.policy_file = self._kept(self._policy())

    def _kept(self, data: bytes) -> Path | None:
        """Write the best policy, elsewhere if the run folder fails, and return where it is."""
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


def _essence(identity: Mapping[str, Any]) -> dict[str, Any]:
    """Without the task's suggestions, which are among the settings, if they were followed."""
    task = {k: value for k, value in identity["task"].items() if k not in ("training", "format")}
    return {**identity, "task": task}


def _stateful(trainer: Any) -> dict[str, Any]:
    """The callbacks that count validations. Others' states may hold more than a safe load takes."""
    kinds = (EarlyStopping, ModelCheckpoint)
    return {each.state_key: each for each in trainer.callbacks if isinstance(each, kinds)}


def _upgraded(saved: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint in format 1 or 2, laid out as in format 3."""
    identity, is_race = saved["identity"], "race" in saved
    settings = {k.partition(".")[2]: v for k, v in identity.items() if k.startswith("training.")}
    race = saved.get("race") or {"round": 0, "baselines": {}, "entrants": [saved | saved["origin"]]}
    for entrant in race["entrants"]:
        pace, weights = dict(entrant.get("pace", {})), entrant["weights"]
        pace["horizon_share"] = pace.pop("reach", 1.0)
        kept = ("start", "averages", "first_weights", "last_weights")
        entrant["standing"] |= pace | {key: entrant[key] for key in kept if key in entrant}
        if not is_race:
            kind, _, sizes = identity["policy"].partition(" ")
            first = {"version": 1} if kind == "filter" and saved["format_version"] == 1 else {}
            entrant["policy"] = {"kind": kind, **json.loads(sizes), **first}
        elif "features" in weights:
            entrant["policy"] = {"kind": "filter", "features": len(weights["features"])}
            entrant["policy"]["averaged"] = False
        else:
            entrant["policy"] = {"kind": "recurrent"}
        is_first = entrant is race["entrants"][0]  # the only one whose own plan is on record
        entrant["settings"] = {k: v for k, v in settings.items() if is_first or k not in _OWN}
    return saved | {"race": race, "identity": identity | {"optimizer": "Adam"}}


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
    if saved.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{path} is from another version of dbctrl; use that one, or {remedy}")
    return saved if saved["format_version"] == FORMAT_VERSION else _upgraded(saved)
