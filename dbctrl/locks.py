"""Reserving a folder or files before the work begins: they can be written, and by this job alone.

The lock is the operating system's, so it ends with its process, however that dies. It is taken on
a hidden file, since a folder cannot be locked across NFS. Whoever holds that file last removes it.
"""

import contextlib
import errno
import hashlib
import os
import socket
import sys
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

from dbctrl.errors import InputError

ATTEMPTS = 20  # at making a folder, which a job that has just ended may remove as empty
# A POSIX lock is not inherited by a fork, but neither does it tell one thread from another.
_owners: dict[tuple[int, Path], int] = {}


class BusyError(InputError):
    """Another job holds the place."""


@contextlib.contextmanager
def reserved_folder(
    folder: Path, option: str = "folder", names: Iterable[str] = ()
) -> Iterator[None]:
    """Hold a folder for files of these `names`. If it is made here and stays empty, it is removed.

    `option` is what the user would change. A thread may reserve again what it already holds.
    """
    with _reserved(folder, folder / ".dbctrl.lock", option):
        for name in names:
            _require_file_name(folder / name, option)
        yield


@contextlib.contextmanager
def reserved_files(*paths: Path, option: str = "path") -> Iterator[None]:
    """Hold these files, whether they exist or not. Other jobs may write beside them."""
    with contextlib.ExitStack() as stack:
        for path in paths:
            digest = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]  # a name may be long
            stack.enter_context(_reserved(path, path.parent / f".dbctrl-{digest}.lock", option))
            _require_file_name(path, option)
        yield


def _require_file_name(path: Path, option: str) -> None:
    with _refusing(path, option), contextlib.suppress(FileNotFoundError):
        path.lstat()  # fails if the file system cannot have such a name
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, "it is a folder")


@contextlib.contextmanager
def _refusing(target: Path, option: str) -> Iterator[None]:
    try:
        yield
    except BlockingIOError as error:
        raise BusyError(
            f"another job{error.strerror} is writing to {target}; wait until it has ended, or "
            f"choose another {option}"
        ) from None
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"cannot write to {target} ({reason}); choose another {option}") from None


@contextlib.contextmanager
def _reserved(target: Path, lock: Path, option: str) -> Iterator[None]:
    lock = Path(os.path.realpath(lock.parent), lock.name)
    key, thread = (os.getpid(), lock), threading.get_ident()
    with contextlib.ExitStack() as stack:
        if _owners.get(key) != thread:
            with _refusing(target, option):
                if _owners.setdefault(key, thread) != thread:
                    raise BlockingIOError(errno.EAGAIN, " (of this process)")
                stack.callback(_owners.pop, key)
                if file := next(filter(os.path.isfile, lock.parents), None):
                    raise NotADirectoryError(errno.ENOTDIR, f"{file} is a file")
                stack.enter_context(leaving_no_empty(lock.parent))
                descriptor = _acquire(lock)
                stack.callback(_release, lock, descriptor)
                # Writing finds a full disk, where an empty file can still be made.
                os.ftruncate(descriptor, 0)
                os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
                os.fsync(descriptor)
        yield


@contextlib.contextmanager
def leaving_no_empty(folder: Path) -> Iterator[None]:
    """Afterwards, remove those of the folder and its parents that are new and hold nothing."""
    missing = [each for each in (folder, *folder.parents) if not os.path.lexists(each)]
    try:
        yield
    finally:
        for each in missing:
            with contextlib.suppress(OSError):
                each.rmdir()


if sys.platform == "win32":

    def _acquire(lock: Path) -> int:
        lock.parent.mkdir(parents=True, exist_ok=True)
        try:  # Windows removes the file when its process ends
            return os.open(lock, os.O_RDWR | os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except FileExistsError:
            raise BlockingIOError(errno.EAGAIN, "") from None

    def _release(lock: Path, descriptor: int) -> None:
        os.close(descriptor)

else:
    import fcntl

    def _acquire(lock: Path) -> int:
        attempts = 0
        while True:
            try:
                lock.parent.mkdir(parents=True, exist_ok=True)
                descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            except (FileNotFoundError, FileExistsError):
                if (attempts := attempts + 1) == ATTEMPTS:
                    raise
                continue
            try:
                fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                holder = os.read(descriptor, 100).decode(errors="replace")
                os.close(descriptor)
                known = holder and holder.isprintable()
                raise BlockingIOError(errno.EAGAIN, f" ({holder})" if known else "") from None
            except OSError:  # a file system without locks is no reason to refuse the work
                return descriptor
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), lock.stat()):
                    return descriptor
            os.close(descriptor)  # the job before has just removed this file

    def _release(lock: Path, descriptor: int) -> None:
        with contextlib.suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                lock.unlink()
        with contextlib.suppress(OSError):
            os.close(descriptor)
