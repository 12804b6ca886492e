"""How kernels are compiled, cached on disk and given their threads."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
import torch

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba notices edits to a cached function's own file only, so key the cache on all of them.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_CACHE = Path(
    os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("dbctrl"),
    hashlib.sha256(_SOURCES).hexdigest()[:16],
)


def inner(function: Function) -> Function:
    """Compile a function that only kernels call. It may not allocate."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def entry(function: Function) -> Function:
    """Compile a function that Python calls, whose `prange` runs on as many threads as torch."""
    compiled = numba.njit(parallel=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    numba.config.CACHE_DIR, theirs = str(_CACHE), numba.config.CACHE_DIR
    try:
        compiled.enable_caching()
    except RuntimeError:  # nowhere to write: compile in every process
        pass
    finally:
        numba.config.CACHE_DIR = theirs

    def launch(*arguments: Any) -> Any:
        wanted, usable = torch.get_num_threads(), threads()
        if numba.get_num_threads() != usable:
            numba.set_num_threads(usable)
        result = compiled(*arguments)
        if torch.get_num_threads() != wanted:  # the two share one OpenMP pool, and its setting
            torch.set_num_threads(wanted)
        return result

    return cast(Function, launch)


def threads() -> int:
    return int(min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS))
