"""The kernels' cache on disk, which every copy of the same source shares.

Each compiled kernel is one file, named after all that it depends on, written in one move and
checked when read. So jobs cannot disturb each other, and a damaged file is only a missing one.
"""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from filelock import FileLock
from numba.core import caching, serialize

_IMPORT = re.compile(r"^from dbctrl\.solvers\.compiled([\w.]*) import ([\w, ]*)", re.M)
_KERNELS = Path(__file__).parents[1]
_PATIENCE = 120  # seconds to wait for a job that is compiling the same kernel


def _sources(path: Path, found: dict[str, str]) -> dict[str, str]:
    """The text of a kernel's file and of all that it imports from the other kernels' files."""
    if (key := f"{path.parent.name}/{path.name}") not in found:
        found[key] = path.read_text("utf-8")
        for module, names in _IMPORT.findall(found[key]):
            place = _KERNELS.joinpath(*module.split("."))
            places = [place / name for name in names.split(", ")] if place.is_dir() else [place]
            for each in places:
                _sources(each.with_suffix(".py"), found)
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
        return cls(py_func, py_file)


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]


class _Cache(caching.NullCache):
    def __init__(self, function: Callable[..., None], name: str) -> None:
        self.storage, self.name = _Storage(function), name
        self.folder = Path(self.storage.locator.get_cache_path())

    def _file(self, signature: Any, codegen: Any) -> Path:
        versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
        digest = hashlib.sha256(repr((signature, codegen.magic_tuple(), versions)).encode())
        return self.folder / f"{self.name}.{digest.hexdigest()[:16]}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        try:
            content = self._file(sig, target_context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:32], content[32:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        return self.storage.rebuild(target_context, pickle.loads(payload))

    def save_overload(self, sig: Any, cres: Any) -> None:
        """With nowhere to write, the kernel is compiled in every process."""
        file, payload = self._file(sig, cres.codegen), serialize.dumps(self.storage.reduce(cres))
        draft = file.with_suffix(f".{uuid.uuid4().hex}")
        with contextlib.suppress(OSError):
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(file)
            finally:
                draft.unlink(missing_ok=True)

    @contextlib.contextmanager
    def alone(self, variant: str) -> Iterator[None]:
        """Wait for a job that is compiling the same. This only saves work, so it may fail."""
        lock = FileLock(self.folder / f"{self.name}.{variant}.lock", timeout=_PATIENCE)
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError, NotImplementedError):
                stack.enter_context(lock)
            yield


def enable_cache(
    kernel: Any, name: str
) -> Callable[[str], contextlib.AbstractContextManager[None]]:
    """Give a Numba function the cache. Returns the lock for compiling a variant of it."""
    cache = kernel._cache = _Cache(kernel.py_func, name)
    return cache.alone
