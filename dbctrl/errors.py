"""The error and the warning that dbctrl raises for its users."""

import importlib
import inspect
import os
import warnings
from types import ModuleType


class InputError(ValueError):
    """A value or file that dbctrl cannot use. The message names it and the remedy.

    Example:
        >>> dbctrl.Channel(dbctrl.pauli("Z"), efficiency=70)
        Traceback (most recent call last):
        dbctrl.errors.InputError: efficiency=70 is out of range; use a value from 0 to 1
    """


class DivergedError(InputError):
    """A solver has left the physical states, which training takes as a loss of NaN."""


class DbctrlWarning(UserWarning):
    """A result that was computed but may mislead.

    Example:
        >>> import warnings
        >>> system = dbctrl.System(dbctrl.pauli("X"), [dbctrl.Channel(dbctrl.pauli("Z"), 50)])
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     run = dbctrl.simulate(system, [1, 0], duration=1, dt=0.5, substeps=1)
        >>> caught[0].category is dbctrl.DbctrlWarning
        True
    """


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
