"""One job, as the command line asks for it. Free of torch and of Hydra."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Request:
    """The sections of config.yaml, and where the job reads and writes."""

    task: dict[str, Any]
    policy: dict[str, Any]
    training: dict[str, Any]
    evaluation: dict[str, Any]
    solver: str
    seed: int
    logger: dict[str, Any]
    trainer: dict[str, Any]

    folder: Path | None  # None: a new one under runs/
    resume: bool  # with no folder: the one that this SLURM job made before it was requeued
    command: str
