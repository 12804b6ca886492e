"""The kernels' cache on disk, which every copy of the same source shares."""

import contextlib
import hashlib
import inspect
import os
import re
from pathlib import Path
from typing import Any

import platformdirs
from filelock import FileLock
from numba.core import caching

_IMPORT = re.compile(r"^from dbctrl\.solvers\.compiled(?:\.(\w+) import| import ([\w, ]+))", re.M)


def _sources(path: Path, found: dict[str, str]) -> dict[str, str]:
    """The text of a kernel's file and of all that it imports from this folder."""
    if path.name not in found:
        found[path.name] = path.read_text("utf-8")
        for module, modules in _IMPORT.findall(found[path.name]):
            for name in (module or modules).split(", "):
                _sources(path.with_name(f"{name}.py"), found)
    return found


class _Locator(caching.UserProvidedCacheLocator):
    """Numba notices edits to a function's own file only, so the folder is named after them all."""

    def __init__(self, function: Any, file: str) -> None:
        super().__init__(function, file)
        digest = hashlib.sha256(repr(sorted(_sources(Path(file), {}).items())).encode())
        root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("dbctrl")
        self._cache_path = os.path.join(root, digest.hexdigest()[:16])

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        locator = cls(py_func, py_file)
        locator.ensure_cache_path()
        return locator


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]


class _Cache(caching.FunctionCache):
    _impl_class = _Storage


def enable_cache(kernel: Any) -> None:
    """With nowhere to write, the kernel is compiled in every process."""
    with contextlib.suppress(OSError):
        kernel._cache = _Cache(kernel.py_func)
        name = f"{Path(inspect.getfile(kernel.py_func)).stem}.{kernel.__name__}.lock"
        lock, compile_ = FileLock(Path(kernel._cache.cache_path, name)), kernel.compile

        def compile_alone(signature: Any) -> Any:
            with lock:  # Numba takes none, and the second job then finds the first one's result
                return compile_(signature)

        kernel.compile = compile_alone
