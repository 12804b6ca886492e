"""Running a module on Lightning's Trainer, quietly, and leaving the process as it was found."""

import contextlib
import inspect
import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from dbctrl.errors import InputError
from dbctrl.storage.folder import is_distributed
from dbctrl.training.module import PolicyTraining
from dbctrl.training.settings import require_known

_DEFAULTS = {
    "accelerator": "cpu",
    "devices": 1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
}
_OURS = {
    **dict.fromkeys(
        ("max_steps", "min_steps", "max_epochs", "min_epochs", "max_time", "limit_train_batches"),
        "training.steps",
    ),
    "fast_dev_run": "training.steps",
    "gradient_clip_val": "training.gradient_clip",
    "accumulate_grad_batches": "training.batch",
    "val_check_interval": "training.validation_every",
}


def build_trainer(options: Mapping[str, Any]) -> Trainer:
    """`options` are arguments of the Trainer, such as `devices`."""
    for key in options:
        require_known(key, list(inspect.signature(Trainer).parameters), "trainer")
        if key in _OURS:
            raise InputError(f"trainer.{key} is not used; set {_OURS[key]} instead")
    chosen = {**_DEFAULTS, **options}
    if (strategy := options.get("strategy", "auto")) not in ("auto", "ddp"):
        # The others would leave the best policy in another process.
        raise InputError(f"trainer.strategy={strategy!r} is not supported; use auto or ddp")
    if is_distributed(options):
        # Every rank builds the same buffers, and a user's module may leave weights unused.
        chosen["strategy"] = DDPStrategy(broadcast_buffers=False, find_unused_parameters=True)
    try:
        with _quiet():
            return Trainer(max_epochs=1, **chosen)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer={dict(options)} cannot be used here: {error}") from error


def fit(trainer: Trainer, module: PolicyTraining) -> None:
    """`trainer.fit`. Ctrl-C stays a KeyboardInterrupt, and SIGTERM ends with a failure code."""
    threads, on_interrupt = torch.get_num_threads(), signal.getsignal(signal.SIGINT)
    try:
        with _quiet(), torch.random.fork_rng(devices=[]), torch.enable_grad():
            trainer.fit(module.train(), range(module.standing.step, module.settings.steps))
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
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
            warnings.filterwarnings("ignore", "Total length of")  # no step is left to take
            warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
