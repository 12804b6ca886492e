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
    r"|a\.? ?u\.?|arb\.?( units?)?|counts?|units?|lsb|adc|-"
)
_TIME_UNIT = re.compile(r"(?<![^\W_])([pnuμm]?s)(?:ecs?)?(?![^\W_])")
_ROLES = {
    "time": "t|times?|timestamps?|tlist|elapsed|zeit|temps|tiempo|tempo|tijd",
    "trajectory": "traj|trajectory|trajectories|shot|run|trace|rep|repetition|trial",
    "counter": "index|idx|period|step|row|unnamed",
}
_SUFFIX = r"(?:[ _]?(?:id|no|nr|num|number|index|idx|stamp|time|0|(?:in )?[pnuμm]?s(?:ec\w*)?))*"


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
    numeric = any(parse_number(cell, mark, stated=True) is not None for mark in ".,")
    return numeric or bool(_MISSING.fullmatch(cell.strip()))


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


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(folded(cell)))


def time_unit(name: str) -> str | None:
    found = _TIME_UNIT.search(folded(name))
    return re.sub("[uμ]", "µ", found.group(1)) if found else None


def shown(cell: str) -> str:
    """A cell as an error message quotes it."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")
