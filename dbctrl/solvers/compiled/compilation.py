"""How kernels are compiled, cached on disk and given their threads."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
import torch

from dbctrl.solvers.compiled.cache import enable_cache

_numba: Any = numba  # its annotations leave out the options and settings used here
Function = TypeVar("Function", bound=Callable[..., Any])

_launched = threading.local()  # Numba's thread count belongs to the calling thread


def inner(function: Function, inline: bool = False) -> Function:
    """Compile a function that only kernels call. It may not allocate."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    compiled = _numba.njit(error_model="numpy", forceinline=inline, **options)(function)
    # Otherwise every constant argument, such as True or 0, compiles a copy of its own.
    template = compiled.get_call_template
    compiled.get_call_template = lambda kinds, named: template(
        tuple(map(numba.types.unliteral, kinds)), named
    )
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """An `inner` function that is copied into each caller, whose constants then unroll it."""
    return inner(function, inline=True)


@contextlib.contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    """Numba's settings are global, so change them only for the moment."""
    theirs = {name: getattr(numba.config, name) for name in settings}
    vars(numba.config).update(settings)
    try:
        yield
    finally:
        vars(numba.config).update(theirs)


def entry(function: Function, vectorise: bool = False) -> Function:
    """Compile a function that Python calls, whose `prange` runs on as many threads as torch.

    Code written on packs is vectorised already, and compiles twice as fast if LLVM does not try.
    """
    compiled = _numba.njit(parallel=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    if not vectorise:
        light = _configured(OPT=type(_numba.config.OPT)(2), LOOP_VECTORIZE=0)
        compiled.compile = light(compiled.compile)
    enable_cache(compiled)

    def launch(*arguments: Any) -> None:
        wanted, usable = torch.get_num_threads(), threads()
        if getattr(_launched, "threads", None) != usable:
            numba.set_num_threads(usable)
            _launched.threads = usable
        compiled(*arguments)
        if torch.get_num_threads() != wanted:  # the two share one OpenMP pool, and its setting
            torch.set_num_threads(wanted)

    return cast(Function, launch)


def threads() -> int:
    return int(min(torch.get_num_threads(), _numba.config.NUMBA_NUM_THREADS))
