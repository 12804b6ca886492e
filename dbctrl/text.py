"""Decoding users' text files, whatever program saved them."""

import codecs
import io
import re
from collections.abc import Generator
from pathlib import Path
from typing import BinaryIO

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
_HARMLESS = bytes(code for code in range(256) if not _CONTROL.match(chr(code)))
_BLOCK = 2**20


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
    return "".join(text_blocks(path, encoding, max_bytes))


def text_blocks(
    path: str | Path, encoding: str | None = None, max_bytes: int = MAX_TEXT_BYTES
) -> Generator[str, None, None]:
    """The text of `read_text` in blocks of whole lines, so that it need not fit in memory."""
    path = checked_file(path, max_bytes)
    with path.open("rb") as opened:
        file: BinaryIO = opened
        if not path.is_file():  # A pipe has no size to check beforehand, and is read only once.
            if len(data := opened.read(max_bytes + 1)) > max_bytes:
                raise InputError(f"{path} is above the limit of {max_bytes:,} bytes; split it")
            file = io.BytesIO(data)
        head = file.read(4096)
        marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
        encoding = marked or encoding or _wide_encoding(head)
        is_code_page = encoding is None and not _is_utf8(file)
        file.seek(0)
        try:
            if is_code_page:
                _warn_of_code_page(path, file)
                text = io.TextIOWrapper(file, _FALLBACK, errors="replace")
            else:
                text = io.TextIOWrapper(file, encoding or "utf-8")
            lines = 0
            while block := text.read(_BLOCK) + text.readline():
                _refuse_binary(path, block, lines)
                yield (block if lines else block.lstrip("\ufeff")).rstrip("\x1a")
                lines += block.count("\n")
        except LookupError:
            raise InputError(
                f"encoding={encoding!r} is not a text encoding; use one such as utf-8 or cp1252"
            ) from None
        except UnicodeError as error:
            raise InputError(
                f"{path} is not valid {encoding} ({error}); save it as UTF-8"
            ) from None


def _is_utf8(file: BinaryIO) -> bool:
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while data := file.read(_BLOCK):
            decoder.decode(data)
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True


def _wide_encoding(data: bytes) -> str | None:
    """Tell unmarked UTF-16 and UTF-32 by the zero bytes that pad ASCII characters."""
    head = data[:4096]
    lanes = [head[offset::4] for offset in range(4)]
    padded = "".join("0" if 2 * lane.count(0) > len(lane) else "x" for lane in lanes)
    layouts = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}
    return layouts.get(padded)


def _warn_of_code_page(path: Path, file: BinaryIO) -> None:
    lines = 0
    while data := file.read(_BLOCK) + file.readline():
        text = data.decode(_FALLBACK, errors="replace")
        _refuse_binary(path, text, lines)
        try:
            data.decode("utf-8")
        except UnicodeDecodeError as error:
            line = lines + len(data[: error.start + 1].splitlines())
            warn(
                f"{path}, line {line}, is not UTF-8 and was read as Windows-1252, where it has "
                f"{text[error.start]!r}; if that is the wrong character, save the file as UTF-8"
            )
            break
        lines += data.count(b"\n")
    file.seek(0)


def _refuse_binary(path: Path, text: str, lines_before: int) -> None:
    suspect = text.encode(errors="replace").translate(None, _HARMLESS)  # far faster than a search
    if suspect and (found := _CONTROL.search(text)):
        line = lines_before + text.count("\n", 0, found.start()) + 1
        raise InputError(
            f"{path} is not a text file (line {line} has the control character "
            f"{found.group()!r}); save it as plain UTF-8 text"
        )
