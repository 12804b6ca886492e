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
from collections.abc import Iterator
from pathlib import Path

from dbctrl.errors import InputError

# A POSIX lock is not inherited by a fork, but neither does it tell one thread from another.
_owners: dict[tuple[int, Path], int] = {}


@contextlib.contextmanager
def reserved_folder(folder: Path, option: str = "folder") -> Iterator[None]:
    """Hold a folder. If it is made here and stays empty, it is removed again.

    `option` is what the user would change. A thread may reserve again what it already holds.
    """
    with _reserved(folder, folder / ".dbctrl.lock", option):
        yield


@contextlib.contextmanager
def reserved_files(*paths: Path, option: str = "path") -> Iterator[None]:
    """Hold these files, whether they exist or not. Other jobs may write beside them."""
    with contextlib.ExitStack() as stack:
        for path in paths:
            digest = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]  # a name may be long
            stack.enter_context(_reserved(path, path.parent / f".dbctrl-{digest}.lock", option))
            with _refusing(path, option), contextlib.suppress(FileNotFoundError):
                path.lstat()  # fails if the file system cannot have such a name
                if path.is_dir():
                    raise IsADirectoryError(errno.EISDIR, "it is a folder")
        yield


@contextlib.contextmanager
def _refusing(target: Path, option: str) -> Iterator[None]:
    try:
        yield
    except BlockingIOError as error:
        raise InputError(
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
                stack.callback(_remove_if_empty, _missing_folders(lock))
                descriptor = _acquire(lock)
                stack.callback(_release, lock, descriptor)
                # Writing finds a full disk, where an empty file can still be made.
                os.ftruncate(descriptor, 0)
                os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
                os.fsync(descriptor)
        yield


def _missing_folders(path: Path) -> list[Path]:
    missing = [folder for folder in path.parents if not os.path.lexists(folder)]
    if not (nearest := path.parents[len(missing)]).is_dir():
        raise NotADirectoryError(errno.ENOTDIR, f"{nearest} is a file")
    return missing


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()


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
        while True:
            lock.parent.mkdir(parents=True, exist_ok=True)
            try:
                descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            except FileNotFoundError:
                if lock.parent.is_dir():
                    raise
                continue  # the job before has just removed its empty folder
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
