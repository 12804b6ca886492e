"""Numbers, names and columns as text for a terminal."""

import math
from collections.abc import Sequence


def estimate(value: float, error: float = 0.0, sign: str = "") -> str:
    """A value with its standard error, as in (2.231 ± 0.034)e-3.

    By the Particle Data Group's rule, an error keeps two digits if they are up to 35, else one.
    """
    if not (math.isfinite(value) and math.isfinite(error)):
        return "not finite"
    size = max(abs(value), error)
    if size == 0:
        return "0"
    power = math.floor(math.log10(size))
    exact = error <= 1e-6 * size
    last = power - 5 if exact else max(math.floor(math.log10(error / 3.55)), power - 6)
    shift = 0 if -2 <= power <= 3 else max(power, -300)
    digits, scale = max(shift - last, 0), 10.0**shift
    value, error = round(value, -last), round(error, -last)
    text = f"{value / scale:{sign}.{digits}f}"
    if not exact:
        text += f" ± {error / scale:.{digits}f}"
    return text if not shift else f"{text}e{shift}" if exact else f"({text})e{shift}"


def printable(text: str) -> str:
    """With control characters spelt out, so that a name cannot move the terminal's cursor."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Columns under a ruled header."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
