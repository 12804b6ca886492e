"""The names that expressions know without being told."""

import math

from dbctrl.tasks.language.scalars import ARGUMENT_COUNTS, unknown
from dbctrl.tasks.language.space import NUMBERED, OPERATORS, PAULI_STRING
from dbctrl.tasks.language.syntax import NAME, Fault

CONSTANTS = {"pi": math.pi, "π": math.pi, "i": 1j, "t": unknown("t")}
FOLDS = ("sum", "product", "tensor")
COUNTS = ARGUMENT_COUNTS | {"dag": 1, "unit": 1, "ground": 1, "comm": 2, "on": 2}
BUILT_IN = (*CONSTANTS, *OPERATORS, *FOLDS, *COUNTS, "mixed", "for", "in")


def is_built_in(name: str) -> bool:
    return bool(name in BUILT_IN or NUMBERED.fullmatch(name) or PAULI_STRING.fullmatch(name))


def require_free_name(name: str) -> None:
    if not NAME.fullmatch(name):
        raise Fault(f"{name!r} is no name; use letters, digits and _")
    if is_built_in(name):
        meaning = "the imaginary unit" if name == "i" else "built in"
        raise Fault(f"{name} is {meaning}; choose another name")
