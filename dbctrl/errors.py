"""The error and the warning that dbctrl raises for its users."""

import importlib
import inspect
import os
import warnings
from types import ModuleType


class InputError(ValueError):
    """A value or file that dbctrl cannot use. The message names it and the remedy."""


class DivergedError(InputError):
    """A solver has left the physical states, which training takes as a loss of NaN."""


class DbctrlWarning(UserWarning):
    """A result that was computed but may mislead."""


def warn(message: str) -> None:
    """Warn, pointing at the nearest caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DbctrlWarning, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{module} is not installed; run `pip install '.[{extra}]'` in the dbctrl checkout"
        ) from error
