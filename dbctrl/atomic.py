"""Writing a file so that a crash or a full disk leaves either the old one or the new one."""

import contextlib
import os
import uuid
from pathlib import Path


def write_atomically(path: str | Path, data: bytes | str) -> Path:
    """Write beside `path`, flush to disk, then rename over it. Text is stored as UTF-8."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(data.encode() if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    return path
