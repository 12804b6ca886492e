"""What a scheduler says of this process, through its environment. Free of torch."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from typing import Any


def is_distributed(trainer: Mapping[str, Any]) -> bool:
    """Whether these arguments of the Trainer ask for DDP."""
    several = trainer.get("devices", 1) != 1 or trainer.get("num_nodes", 1) != 1
    return several or trainer.get("strategy") == "ddp"


def srun_tasks() -> int:
    """How many copies of this command srun has started; 1 without srun.

    SLURM_NTASKS cannot tell: a batch script has it too, and runs once.
    """
    return 1 if "LOCAL_RANK" in os.environ else int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))


def is_first_process(trainer: Mapping[str, Any]) -> bool:
    """Whether this is the one process of the run that writes files."""
    if not is_distributed(trainer):
        return True
    names = ["SLURM_PROCID"] if srun_tasks() > 1 else ["RANK", "LOCAL_RANK", "NODE_RANK"]
    return all(os.environ.get(name, "0") == "0" for name in names)


def is_restarted() -> bool:
    """Whether SLURM has started this job before, and requeued it."""
    return os.environ.get("SLURM_RESTART_COUNT", "0") not in ("", "0")


def job_label(work: Sequence[str | Mapping[str, Any]], trainer: Mapping[str, Any]) -> str:
    """A name for this `work` in this SLURM job, the same after a requeue; "" outside SLURM."""
    job = os.environ.get("SLURM_JOB_ID", "")
    if not job.isdigit():
        return ""
    copy = "0" if is_distributed(trainer) else os.environ.get("SLURM_PROCID", "0")
    digest = hashlib.sha256(json.dumps([work, copy], default=str).encode()).hexdigest()
    return f"slurm{job}-{digest[:6]}"
