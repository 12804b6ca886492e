"""Running a module on Lightning's Trainer, quietly, and leaving the process as it was found."""

import contextlib
import inspect
import logging
import os
import signal
import threading
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from dbctrl.cluster import is_distributed, is_first_process, srun_tasks
from dbctrl.errors import InputError
from dbctrl.training.settings import TrainingSettings, require_known

_DEFAULTS = {
    "accelerator": "cpu",
    "devices": 1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
    # Under SLURM, Lightning loads any hpc_ckpt_*.ckpt in this folder, by default the working one.
    "default_root_dir": "runs/lightning",
}
_UNSET_EPOCHS = 1000  # what Lightning puts in place of no max_epochs
_OURS = {
    **dict.fromkeys(
        ("max_steps", "min_steps", "max_epochs", "min_epochs", "max_time", "limit_train_batches"),
        "training.steps",
    ),
    "fast_dev_run": "training.steps",
    "overfit_batches": "training.steps",
    "gradient_clip_val": "training.gradient_clip",
    "accumulate_grad_batches": "training.batch",
    "val_check_interval": "training.validation_every",
}


def trainer_of(options: Trainer | Mapping[str, Any]) -> Trainer:
    """The user's own, or a quiet one with these arguments, such as `devices`."""
    if isinstance(options, Trainer) and not options.global_step:
        return options
    if not isinstance(options, Mapping):
        what = "has been used before" if isinstance(options, Trainer) else "is of another class"
        raise InputError(f"trainer {what}; pass a new lightning.Trainer, or a mapping of arguments")
    for key in options:
        require_known(key, list(inspect.signature(Trainer).parameters), "trainer")
        if key in _OURS:
            raise InputError(f"trainer.{key} is not used; set {_OURS[key]} instead")
    chosen = {**_DEFAULTS, **options}
    if (strategy := options.get("strategy", "auto")) not in ("auto", "ddp"):
        raise InputError(f"trainer.strategy={strategy!r} is not supported; use auto or ddp")
    if is_distributed(options):
        # Every rank builds the same buffers, and a step uses the weights of one trial at most.
        chosen["strategy"] = DDPStrategy(broadcast_buffers=False, find_unused_parameters=True)
    plugins = chosen.pop("plugins", None) or []
    plugins = list(plugins) if isinstance(plugins, list | tuple) else [plugins]
    try:
        with _quiet():
            if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
                plugins += _environment(options)
            trainer = Trainer(max_epochs=-1, plugins=plugins, **chosen)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer={dict(options)} cannot be used here: {error}") from error
    _require_all_processes(trainer)
    return trainer


def is_first(trainer: Trainer) -> bool:
    """Known before the processes have met."""
    return is_first_process({"devices": trainer.num_devices, "num_nodes": trainer.num_nodes})


def implied_settings(trainer: Trainer, validation_every: int) -> dict[str, int]:
    """The `validation_every` and the `steps` from here on that the Trainer's own arguments set."""
    batches = [
        n for n in (trainer.val_check_interval, trainer.limit_train_batches) if type(n) is int
    ]
    implied = {}
    if batches:
        validation_every = max(min(batches) // trainer.accumulate_grad_batches, 1)
        implied["validation_every"] = validation_every
    limits = [trainer.max_steps - trainer.global_step] * (trainer.max_steps >= 0)
    if trainer.max_epochs is not None and trainer.max_epochs not in (-1, _UNSET_EPOCHS):
        limits.append((trainer.max_epochs - trainer.current_epoch) * validation_every)
    return implied | ({"steps": max(min(limits), 0)} if limits else {})


def limits_of(
    trainer: Trainer, settings: TrainingSettings, given: Collection[str]
) -> dict[str, int]:
    """The same, but with no more steps than were given."""
    implied = implied_settings(trainer, settings.validation_every)
    if "steps" in implied and "steps" in given:
        implied["steps"] = min(implied["steps"], settings.steps)
    return implied


def require_usable(trainer: Any, is_race: bool, own_loss: bool = False) -> None:
    """Refuse, by name, what cannot work."""
    strategy, shares = trainer.strategy, ("val_check_interval", "limit_train_batches")
    is_plain = type(strategy).__name__ in ("SingleDeviceStrategy", "DDPStrategy")
    never = {
        "overfit_batches, since every step has fresh noise": trainer.overfit_batches,
        f"precision={trainer.precision}, since states need float32": trainer.precision != "32-true",
        "a strategy but ddp, since the best policy would stay in another process": (
            not is_plain or getattr(strategy, "_start_method", "popen") != "popen"
        ),
    }
    for name in shares:
        is_share = type(value := getattr(trainer, name)) is float and value != 1
        never[f"{name} as a share, since an epoch has no set length"] = is_share
    if found := [what for what in never if never[what]]:
        raise InputError(f"the Trainer cannot be used with {found[0]}; leave that out")
    watchers = (EarlyStopping, ModelCheckpoint)
    alone = {type(c).__name__: c.monitor for c in trainer.callbacks if isinstance(c, watchers)} | {
        "loss=": own_loss,
        "max_steps": trainer.max_steps >= 0,
        "max_epochs": trainer.max_epochs not in (None, -1, _UNSET_EPOCHS),
        "check_val_every_n_epoch": trainer.check_val_every_n_epoch != 1,
        "limit_val_batches": not trainer.limit_val_batches,
        **{name: type(getattr(trainer, name)) is not float for name in shares},
    }
    if is_race and (found := [name for name in alone if alone[name]]):
        raise InputError(
            f"a race trains several policies in turn, so it cannot work with {', '.join(found)}; "
            'name one policy, as in train(task, "recurrent", ...), or leave that out'
        )


class _Srun(SLURMEnvironment):
    """The tasks of one srun, however the allocation was asked for. Requeueing is left to SLURM."""

    def __init__(self) -> None:
        self.auto_requeue, self.requeue_signal = False, signal.SIGUSR1

    @property
    def main_address(self) -> str:
        nodes = os.environ.get("SLURM_STEP_NODELIST", "127.0.0.1")
        return os.environ.get("MASTER_ADDR") or self.resolve_root_node_address(nodes)

    @property
    def main_port(self) -> int:
        job, step = (int(os.environ.get(f"SLURM_{name}_ID", "0")) for name in ("JOB", "STEP"))
        return int(os.environ.get("MASTER_PORT") or 15000 + (job + 997 * step) % 10000)

    def world_size(self) -> int:
        return srun_tasks()

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """`_require_all_processes` has done so, before any work."""


def _environment(options: Mapping[str, Any]) -> list[ClusterEnvironment]:
    """Lightning would count a SLURM allocation's tasks as ours, even in a job with one process."""
    if not is_distributed(options):
        return [LightningEnvironment()]
    if srun_tasks() > 1:
        return [_Srun()]
    if SLURMEnvironment.detect() and not TorchElasticEnvironment.detect():
        return [LightningEnvironment()]
    return []


def _require_all_processes(trainer: Trainer) -> None:
    """DDP would wait half an hour for a process that nobody starts."""
    environment = getattr(trainer.strategy, "cluster_environment", None)
    nodes, devices = trainer.num_nodes, trainer.num_devices
    if isinstance(environment, _Srun) and (
        srun_tasks() != nodes * devices or environment.local_rank() >= devices
    ):
        raise InputError(
            f"srun started {srun_tasks()} tasks, but trainer.num_nodes={nodes} and "
            f"trainer.devices={devices}; use srun --nodes={nodes} --ntasks-per-node={devices}"
        )
    unmanaged = isinstance(environment, LightningEnvironment)
    if unmanaged and nodes > 1 and "MASTER_PORT" not in os.environ:
        raise InputError(
            f"trainer.num_nodes={nodes}, but nothing says where the others are; start the job "
            "with srun, or on each node with MASTER_ADDR, MASTER_PORT and NODE_RANK set"
        )


def fit(trainer: Any, module: LightningModule, callbacks: Sequence[Callback]) -> None:
    """With more callbacks. Ctrl-C stays a KeyboardInterrupt; SIGTERM ends with a failure code."""
    own, trainer.callbacks = trainer.callbacks, [*trainer.callbacks, *callbacks]
    threads, on_interrupt = torch.get_num_threads(), signal.getsignal(signal.SIGINT)
    try:
        with _quiet(), torch.enable_grad():
            trainer.fit(module)
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        trainer.callbacks = own
        torch.set_num_threads(threads)
        if on_interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Without Lightning's banners, and its advice on data loaders, which there are none of."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
