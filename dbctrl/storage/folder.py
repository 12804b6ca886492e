"""The names in a run folder, and the rule that one run never overwrites another. Free of torch."""

import contextlib
import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from dbctrl.errors import InputError
from dbctrl.locks import ATTEMPTS, leaving_no_empty, reserved_folder

CONFIG_FILE = "config.yaml"
RESUME_FILE = "resume.pt"
WANDB_FILE = "wandb-run.json"
SWEEP_FILE = "multirun.yaml"  # Hydra writes it into the folder of a sweep
RESULT_FILES = ("results.json", "report.html", "infidelity.png", "plots/trajectory.png")
_MARKS = (CONFIG_FILE, RESUME_FILE, "policy.safetensors", "results.json")


def require_unused(folder: Path, resume: str) -> None:
    """`resume` is the option that would continue the run, as the user would write it."""
    if os.path.isfile(folder):
        raise InputError(f"{folder} is a file; give a folder for the run")
    found = [name for name in _MARKS if os.path.exists(folder / name)]
    if found:
        raise InputError(
            f"{folder} already holds a run ({found[0]}); choose another folder, or continue "
            f"that run with {resume}"
        )


def claim(folder: Path) -> None:
    """Mark the folder as used. Of two runs only one succeeds, even where there are no locks."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / CONFIG_FILE).touch(exist_ok=False)
    except OSError as error:
        require_unused(folder, "resume=true")
        raise InputError(f"cannot write to {folder} ({error.strerror}); choose another") from None


def earlier_folder(parent: Path, label: str) -> Path | None:
    """The newest folder that `new_folder` has made with this label."""
    return max(parent.glob(f"*_{label}*"), default=None) if label else None


@contextlib.contextmanager
def output_folder(
    named: Path | None,
    parent: Path,
    option: str,
    label: str = "",
    names: Iterable[str] = RESULT_FILES,
) -> Iterator[Path]:
    """Reserve the folder that `option` has named, or else a new one under `parent`."""
    with contextlib.ExitStack() as stack:
        if named is None:
            stack.enter_context(leaving_no_empty(parent))
            named = new_folder(parent, label, option)
            stack.callback(_remove_if_empty, named)
        stack.enter_context(reserved_folder(named, option, names))
        yield named


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def new_folder(parent: Path, label: str = "", option: str = "hydra.run.dir") -> Path:
    """Create a folder named after the time, which no other run gets."""
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S") + (label and f"_{label}")
    number, attempts = 1, 0
    while attempts < ATTEMPTS:
        folder = parent / (stamp if number == 1 else f"{stamp}_{number}")
        try:
            folder.mkdir(parents=True)
            return folder
        except OSError:
            taken = os.path.lexists(folder)
            number, attempts = number + taken, attempts + (not taken)
    raise InputError(f"cannot write to {parent}; give a writable folder with {option}")
