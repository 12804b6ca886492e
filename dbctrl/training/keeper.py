"""Keeping the best policy and the resume checkpoint on disk while training runs."""

import dataclasses
import io
import json
import platform
import tempfile
from pathlib import Path
from typing import Any

import platformdirs
import torch

from dbctrl import __version__
from dbctrl.atomic import write_atomically
from dbctrl.errors import InputError, warn
from dbctrl.storage.folder import RESUME_FILE
from dbctrl.storage.policy_file import FILE_NAME, MAX_BYTES, policy_bytes, policy_metadata
from dbctrl.text import checked_file
from dbctrl.training.module import Observer, PolicyTraining, Standing

FORMAT = "dbctrl-resume"
FORMAT_VERSION = 1


def provenance(module: PolicyTraining, origin: dict[str, Any]) -> dict[str, Any]:
    """How a policy came about. `origin` has what it started from, and the command if any."""
    standing = module.standing
    return {
        **origin,
        "seed": module.seed,
        "solver": module.solver,
        "training": dataclasses.asdict(module.settings),
        "steps_done": standing.step,
        "diverged_at": standing.diverged_at,
        "best": standing.best,
        "versions": {
            "dbctrl": __version__,
            "torch": str(torch.__version__),
            "python": platform.python_version(),
        },
    }


class Keeper(Observer):
    """Writes both files at each validation. A write that fails never stops training."""

    def __init__(self, folder: Path, module: PolicyTraining, origin: dict[str, Any]) -> None:
        self.folder, self.origin = folder, origin
        self.metadata = policy_metadata(module.policy, module.task)
        self.warned = False

    def validated(self, module: PolicyTraining, row: dict[str, float]) -> None:
        self._write(RESUME_FILE, self._checkpoint(module))
        if row is module.standing.best:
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

    def restore(self, module: PolicyTraining) -> None:
        """Bring the module to the folder's last checkpoint, if there is one."""
        path = self.folder / RESUME_FILE
        if not path.exists():
            if (self.folder / FILE_NAME).exists() or (self.folder / "results.json").exists():
                raise InputError(
                    f"{self.folder} holds a run with no {RESUME_FILE}; to train its policy "
                    f"further, use another folder and training.start={self.folder}"
                )
            return
        saved = _read_checkpoint(path)
        for name, value in self._identity(module).items():
            if saved["identity"].get(name) != value:
                before = "" if name == "task" else f" ({saved['identity'].get(name)}, not {value})"
                raise InputError(
                    f"the run in {self.folder} had another {name}{before}; resume it unchanged, "
                    f"or use another folder and training.start={self.folder}"
                )
        module.policy.load_state_dict(saved["weights"])
        module.optimizer.load_state_dict(saved["optimizer"])
        module.schedule.load_state_dict(saved["schedule"])
        module.standing = Standing(**saved["standing"])
        self.origin.update(saved["origin"])

    def _identity(self, module: PolicyTraining) -> dict[str, Any]:
        """All that must be the same for a resumed run to end as the first would have."""
        settings = dataclasses.asdict(module.settings)
        return {
            "task": json.loads(self.metadata["task"]),
            "policy": f"{self.metadata['kind']} {self.metadata['settings']}",
            "seed": module.seed,
            "solver": module.solver,
            **{f"training.{name}": value for name, value in settings.items()},
        }

    def _policy(self, module: PolicyTraining) -> bytes:
        notes = provenance(module, self.origin)
        return policy_bytes(module.standing.best_weights, self.metadata, notes)

    def _checkpoint(self, module: PolicyTraining) -> bytes:
        contents = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "identity": self._identity(module),
            "origin": self.origin,
            "weights": module.policy.state_dict(),
            "optimizer": module.optimizer.state_dict(),
            "schedule": module.schedule.state_dict(),
            "standing": vars(module.standing),
        }
        buffer = io.BytesIO()
        torch.save(contents, buffer)
        return buffer.getvalue()


def _read_checkpoint(path: Path) -> dict[str, Any]:
    checked_file(path, 4 * MAX_BYTES)
    remedy = f"train on from the best policy in another folder, with training.start={path.parent}"
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises many kinds for a file that is not its own
        raise InputError(f"{path} is damaged, or is no resume checkpoint; {remedy}") from error
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise InputError(f"{path} is no resume checkpoint of dbctrl; {remedy}")
    if saved.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{path} is from another version of dbctrl; use that one, or {remedy}")
    return saved
