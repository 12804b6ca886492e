"""The names in a run folder, and the rule that one run never overwrites another. Free of torch."""

import itertools
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dbctrl.errors import InputError

CONFIG_FILE = "config.yaml"
RESUME_FILE = "resume.pt"
_MARKS = (CONFIG_FILE, RESUME_FILE, "policy.safetensors", "results.json")


def is_distributed(trainer: Mapping[str, Any]) -> bool:
    """Whether these arguments of the Trainer ask for DDP."""
    several = trainer.get("devices", 1) != 1 or trainer.get("num_nodes", 1) != 1
    return several or trainer.get("strategy") == "ddp"


def is_first_process(trainer: Mapping[str, Any]) -> bool:
    """Whether this is the one process of the run that writes files."""
    if not is_distributed(trainer):
        return True
    ranks = (os.environ.get(name, "0") for name in ("RANK", "LOCAL_RANK", "NODE_RANK"))
    scheduled = "LOCAL_RANK" not in os.environ and os.environ.get("SLURM_PROCID", "0") != "0"
    return not scheduled and all(rank == "0" for rank in ranks)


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


def new_folder(parent: Path) -> Path:
    """Create a folder named after the time, which no other run gets."""
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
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
