"""The names in a run folder, and the rule that one run never overwrites another. Free of torch."""

import itertools
import time
from pathlib import Path

from dbctrl.errors import InputError

CONFIG_FILE = "config.yaml"
RESUME_FILE = "resume.pt"
WANDB_FILE = "wandb-run.json"
_MARKS = (CONFIG_FILE, RESUME_FILE, "policy.safetensors", "results.json")


def require_unused(folder: Path, resume: str) -> None:
    """`resume` is the option that would continue the run, as the user would write it."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the run")
    found = [name for name in _MARKS if (folder / name).exists()]
    if found:
        raise InputError(
            f"{folder} already holds a run ({found[0]}); choose another folder, or continue "
            f"that run with {resume}"
        )


def claim(folder: Path) -> None:
    """Mark the folder as used. Of two runs that start together, only one succeeds."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / CONFIG_FILE).touch(exist_ok=False)
    except OSError as error:
        require_unused(folder, "resume=true")
        raise InputError(f"cannot write to {folder} ({error.strerror}); choose another") from None


def earlier_folder(parent: Path, label: str) -> Path | None:
    """The newest folder that `new_folder` has made with this label."""
    return max(parent.glob(f"*_{label}*"), default=None) if label else None


def new_folder(parent: Path, label: str = "") -> Path:
    """Create a folder named after the time, which no other run gets."""
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S") + (label and f"_{label}")
    for number in itertools.count(1):
        folder = parent / (stamp if number == 1 else f"{stamp}_{number}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            if folder.exists():
                continue
        except OSError:
            pass
        break
    if not folder.is_dir():
        raise InputError(f"cannot create {folder}; give a writable folder with hydra.run.dir=DIR")
    return folder
