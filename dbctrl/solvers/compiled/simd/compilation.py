"""How kernels are compiled, cached on disk and launched.

Numba would optimise each function and turn it into machine code, and then again inside every
caller. Here that happens once, for a whole kernel, which is several times faster.
"""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core import codegen, compiler

from dbctrl import progress
from dbctrl.solvers.compiled.simd import threads
from dbctrl.solvers.compiled.simd.cache import enable_cache

_numba: Any = numba  # its annotations leave out the options and settings used here
Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


class _InnerLibrary(codegen.JITCodeLibrary):
    """Only kept as LLVM's source, for kernels to link."""

    @property
    def codegen(self) -> Any:
        if self._finalized:  # with no machine code, there is no place for Numba's environment
            return SimpleNamespace(set_env=lambda name, environment: None)
        return self._codegen

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _KernelLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = binding.Linkage.internal  # lets LLVM drop unused arguments
        manager, builder = self._codegen._module_pass_manager(**self.passes)
        manager.run(self._final_module, builder)

    passes = {"opt": 2, "loop_vectorize": False, "slp_vectorize": False}


class _VectorisedLibrary(_KernelLibrary):
    passes = {"opt": 3, "loop_vectorize": True, "slp_vectorize": False}


@functools.cache
def _pipeline(library: type) -> type:
    class Pipeline(compiler.Compiler):
        def compile_extra(self, func: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), func.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(func)

    return Pipeline


def inner(function: Function, inline: bool = False) -> Function:
    """Compile a function that only kernels call. It may not allocate."""
    options = _OPTIONS | {"pipeline_class": _pipeline(_InnerLibrary), "forceinline": inline}
    compiled = _numba.njit(no_cpython_wrapper=True, **options)(function)
    # Otherwise every constant argument, such as True or 0, compiles a copy of its own.
    template = compiled.get_call_template
    compiled.get_call_template = lambda kinds, named: template(
        tuple(map(numba.types.unliteral, kinds)), named
    )
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """An `inner` function that is copied into each caller, whose constants then unroll it."""
    return inner(function, inline=True)


def entry(function: Callable[..., None], vectorise: bool = False) -> Callable[..., None]:
    """Compile a kernel that Python calls. Its last parameters are `works` and `worker`.

    Callers leave out `worker`: the kernel runs once for each row of `works`, on threads. Code
    written on packs is vectorised already, and compiles twice as fast if LLVM does not try.
    """
    pipeline = _pipeline(_VectorisedLibrary if vectorise else _KernelLibrary)
    compiled = _numba.njit(nogil=True, pipeline_class=pipeline, **_OPTIONS)(function)
    name = f"{Path(inspect.getfile(function)).stem}.{function.__name__}"
    alone, ready = enable_cache(compiled, name), set()

    def launch(*arguments: Any) -> None:
        works = arguments[-1]
        if works.dtype not in ready:  # in the caller's thread, where Ctrl-C arrives
            doing = f"compiling the kernel {name} for {works.dtype}, which is done once"
            with progress.stage(doing, announce=False), alone(works.dtype.name):
                compiled.compile(tuple(map(numba.typeof, (*arguments, 0))))
            ready.add(works.dtype)
        threads.run(functools.partial(compiled, *arguments), len(works))

    return launch
