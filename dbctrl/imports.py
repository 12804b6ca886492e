"""Importing a class that a user has named."""

import functools
import importlib
import os
import sys
from collections.abc import Callable
from typing import Any

from dbctrl.errors import InputError


def search_working_folder() -> None:
    """An installed command does not look there by itself."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def imported(path: str, what: str) -> Callable[..., Any] | None:
    """What module:Class or module.Class names, or None if the text has neither form."""
    module, _, name = path.rpartition(":" if ":" in path else ".")
    if not module or module.startswith("."):
        return None
    search_working_folder()
    try:
        found: Any = functools.reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"{what} {path!r} cannot be imported ({error}); write it as module:Class, with the "
            "module installed or in the working folder"
        ) from error
    return found if callable(found) else None
