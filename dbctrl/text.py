"""Decoding users' text files, whatever program saved them."""

import codecs
import re
from pathlib import Path

from dbctrl.errors import InputError, warn

MAX_TEXT_BYTES = 2**30

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_FALLBACK = "cp1252"
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


def checked_file(path: str | Path, max_bytes: int | None = None) -> Path:
    """Return `path` if it is a readable file of at most `max_bytes`; otherwise say why not."""
    path = Path(path).expanduser()
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; give the path of a file")
        size = path.stat().st_size
        if path.is_file():
            path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if max_bytes is not None and size > max_bytes:
        raise InputError(
            f"{path} has {size:,} bytes, above the limit of {max_bytes:,} for such a file; "
            "check that it is the right one, or split it"
        )
    return path


def read_text(
    path: str | Path, encoding: str | None = None, max_bytes: int = MAX_TEXT_BYTES
) -> str:
    """Return a file's text, with no byte-order mark and every line ending in a line feed.

    A byte-order mark decides the encoding; without one, `encoding` does. With neither, UTF-16 and
    UTF-32 are known by their zero bytes and UTF-8 by being valid. Anything else is read as
    Windows-1252, with a warning, since a file does not say which code page it is in.
    """
    path = checked_file(path, max_bytes)
    with path.open("rb") as file:
        data = file.read(max_bytes + 1)
    if len(data) > max_bytes:  # A pipe has no size to check beforehand.
        raise InputError(f"{path} is above the limit of {max_bytes:,} bytes; split it")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"encoding={encoding!r} is not a text encoding; use one such as utf-8 or cp1252"
        ) from None
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(
                f"{path} is not valid {encoding} ({error}); save it as UTF-8"
            ) from None
        text = _decode_code_page(path, data, getattr(error, "start", 0))
    _refuse_binary(path, text)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    """Tell unmarked UTF-16 and UTF-32 by the zero bytes that pad ASCII characters."""
    head = data[:4096]
    lanes = [head[offset::4] for offset in range(4)]
    padded = "".join("0" if 2 * lane.count(0) > len(lane) else "x" for lane in lanes)
    layouts = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}
    return layouts.get(padded)


def _decode_code_page(path: Path, data: bytes, first_bad_byte: int) -> str:
    text = data.decode(_FALLBACK, errors="replace")
    _refuse_binary(path, text)
    line = len(data[: first_bad_byte + 1].splitlines())
    warn(
        f"{path}, line {line}, is not UTF-8 and was read as Windows-1252, where it has "
        f"{text[first_bad_byte]!r}; if that is the wrong character, save the file as UTF-8"
    )
    return text


def _refuse_binary(path: Path, text: str) -> None:
    if found := _CONTROL.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(
            f"{path} is not a text file (line {line} has the control character "
            f"{found.group()!r}); save it as plain UTF-8 text"
        )
