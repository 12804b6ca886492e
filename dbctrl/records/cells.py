"""What one cell of a table means: a number, a missing value, a unit or a column's name."""

import re
import unicodedata

_PLAIN = str.maketrans("\u2212\u2013\uff0d\uff0b\uff0e\uff0cDd", "---+.,ee")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[\u00a0\u2009\u202f'\u2019](?=\d{3}(?!\d))")
_THOUSANDS = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_MISSING = re.compile(r"[-+]?(nan|inf|infinity|∞)|n/?a|null|none|#[#a-z/0]+[!?]?", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[pnuμmk]?(s|secs?|v|a|w|hz)|(nano|micro|milli)?(second|volt|amp|ampere)s?"
    r"|a\.? ?u\.?|arb\.?( units?)?|counts?|units?|lsb|adc|sequence|-"
)
_COMPLEX = re.compile(r"\(?([-+]?[\d.]+(e[-+]?\d+)? ?[-+] ?|[-+]?)[\d.]+(e[-+]?\d+)?[ij]\)?", re.I)
_INSTANT = re.compile(
    r"(?:(?P<date>\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|\w{1,9} \w{1,9},? \d{4},?)[T_ ] ?"
    r"|(?P<days>\d{1,5}) days?,? )?"
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d):(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?"
    r" ?(?P<half>[AP]M)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_PREFIXES = {"pico": "p", "nano": "n", "micro": "μ", "milli": "m", "": ""}
_SPELT_SECONDS = re.compile(f"(?<![^\\W_])({'|'.join(_PREFIXES)})seconds?(?![^\\W_])")
_TIME_UNIT = re.compile(r"(?<![^\W_])([pnuμm]?s)(?:ecs?)?(?![^\W_])")
SHOT_WORDS = "trajectory|trajectories|traj|shot|run|trace|repetition|rep|trial|segment"
_ROLES = {
    "time": "t|times?|timestamps?|tlist|tvec|elapsed|seconds?|in s|zeit|temps|tiempo|tempo|tijd",
    "trajectory": SHOT_WORDS,
    "counter": "index|idx|period|step|row|unnamed",
}
_SUFFIX = (
    r"(?:[ _]?(?:id|no|nr|num|number|index|idx|stamp|time|axis|0|(?:in )?[pnuμm]?s(?:ec\w*)?))*"
)


def parse_number(cell: str, decimal: str, stated: bool = False) -> float | None:
    """The number in a cell whose decimal mark is `decimal`, if it holds one.

    1,234 counts as grouped thousands only where the user has `stated` the decimal mark.
    """
    text = _SPACED_THOUSANDS.sub("", cell.strip()).translate(_PLAIN)
    grouping = "," if decimal == "." else "."
    if grouping in text:
        if not (_THOUSANDS[decimal].fullmatch(text) and (stated or decimal in text)):
            return None
        text = text.replace(grouping, "")
    text = text.replace(decimal, ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def decimal_mark(cell: str) -> str | None:
    """The only decimal mark with which the cell is a number; none for 12 or 1,234."""
    marks = [mark for mark in ".," if parse_number(cell, mark, stated=True) is not None]
    return marks[0] if len(marks) == 1 else None


def is_value(cell: str) -> bool:
    """Whether the cell is a number, or stands in for one as NaN and #DIV/0! do."""
    if _NUMBER.fullmatch(cell):
        return True
    numeric = any(parse_number(cell, mark, stated=True) is not None for mark in ".,")
    return numeric or is_complex(cell) or bool(_MISSING.fullmatch(cell.strip()))


def is_complex(cell: str) -> bool:
    """Whether the cell is written as Python's (1+2j) or MATLAB's 1+2i."""
    return len(cell) < 80 and bool(_COMPLEX.fullmatch(cell.strip()))


def parse_complex(cell: str) -> complex | None:
    try:
        return complex(cell.replace(" ", "").lower().replace("i", "j"))
    except ValueError:
        return None


def parse_instant(cell: str) -> tuple[int, bool] | None:
    """The nanoseconds in a duration or a time of day, and whether a date stands before it.

    The date itself is not read, so the order of its day and month does not matter.
    """
    if not (parts := _INSTANT.fullmatch(cell.strip(' "'))):
        return None
    hour = int(parts["hour"])
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    minutes = (24 * int(parts["days"] or 0) + hour) * 60 + int(parts["minute"])
    fraction = int((parts["fraction"] or "")[:9].ljust(9, "0"))
    return (60 * minutes + int(parts["second"])) * 10**9 + fraction, bool(parts["date"])


def folded(name: str) -> str:
    """A name without the differences of case, width and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def bare_name(name: str) -> str:
    """A column's folded name without its unit: "Time (µs)" and "time/µs" give "time"."""
    return re.split(r"[(\[/,]", folded(name))[0].strip(" #.:")


def role_of(name: str) -> str | None:
    """ "time", "trajectory" or "counter", if a column of this name is one."""
    bare = bare_name(name)[:40]
    matches = (
        role for role, words in _ROLES.items() if re.fullmatch(f"({words}):?{_SUFFIX}", bare)
    )
    return next(matches, None)


def words_of(name: str) -> list[str]:
    """The words and numbers of a name: "adc_shotNo2 (V)" gives adc, shot, no and 2."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200])
    return re.findall(r"[^\W\d_]+|[0-9]+", bare_name(parted))


def natural_key(name: str) -> list[tuple[int, str]]:
    """Sorts shot_9 before shot_10."""
    parts = re.split(r"([0-9]{1,18})", folded(name))
    return [(int(part), "") if place % 2 else (0, part) for place, part in enumerate(parts)]


def stated_order(names: list[str]) -> list[int] | None:
    """The order of channels, if their names state one, as y2, y1 and Q, I do."""
    words = [words_of(name) for name in names]
    if len(words) < 2 or len(set(map(len, words))) > 1:
        return None
    varying = [column for column in zip(*words, strict=True) if len(set(column)) > 1]
    if len(varying) != 1 or len(set(keys := varying[0])) < len(keys):
        return None
    if all(key.isdigit() and key.isascii() for key in keys):
        return sorted(range(len(keys)), key=lambda place: int(keys[place]))
    pairs = [("i", "q"), ("re", "im"), ("real", "imag"), ("vi", "vq"), ("idata", "qdata")]
    return next(([keys.index(key) for key in pair] for pair in pairs if {*pair} == {*keys}), None)


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(folded(cell)))


def time_unit(name: str) -> str | None:
    short = _SPELT_SECONDS.sub(lambda found: f"{_PREFIXES[found[1]]}s", folded(name))
    found = _TIME_UNIT.search(short)
    return re.sub("[uμ]", "µ", found.group(1)) if found else None


def shown(cell: str) -> str:
    """A cell as an error message quotes it."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")
