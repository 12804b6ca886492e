"""Tables of the nonzero entries of operators, and a light Numba type that points at one."""

import operator
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from dbctrl.solvers.compiled.simd.packs import intrinsic

# A problem's tables. The last two are for density matrices, and the seven before them for kets.
(
    HAMILTONIAN,  # H₀, and then each generator
    OPERATORS,  # each monitored C
    KRAUS,  # the terms of M; see `measurement`
    OBSERVABLES,
    BASIS,  # the unitary that takes saved states to the user's basis, if there is one
    NOTHING,
    REAL_PART,  # the real entries of H₀, which are the cheapest to apply
    OTHER_PART,  # the rest of HAMILTONIAN
    MERGED,  # if H's terms overlap: what each adds to the entry `slot` of OTHER_PART
    DECAY,  # each C†C, if E is not part of KRAUS
    HALF_STEP,  # U, if it is constant and cheaper than its series
    WHOLE_STEP,  # and U²
    CLICKS,  # see `clicks`
    DEPHASING,  # a map on ρ; see `superoperators`
    UNMONITORED,  # another, to which the dense jump operators add
) = TABLES = range(15)
SUMMED = 2**32 - 1  # the slot of a merged entry, whose value is a complex pack among the weights


def entry_dtype(real: Any) -> np.dtype:
    """An entry of operator `term` of a list. Tables of entries are sorted by row.

    If each trajectory may have a value of its own, that is the complex pack `slot` of the
    constants. A value's gradient has the same place among the gradients.
    """
    indices = [(name, np.uint32) for name in ("row", "column", "term", "slot")]
    return np.dtype([*indices, ("value", np.result_type(real, np.complex64))], align=True)


class Table(types.Type):
    """Entries side by side, with `len(t)` and `t[i]`, and no bounds checks."""

    def __init__(self, entry: Any) -> None:
        self.entry = entry
        super().__init__(f"Table({entry})")


@register_model(Table)
class _TableModel(models.StructModel):
    def __init__(self, manager: Any, kind: Table) -> None:
        super().__init__(manager, kind, [("data", types.voidptr), ("length", types.intp)])


@type_callable(len)
def _type_length(context: Any) -> Any:
    return lambda table: types.intp if isinstance(table, Table) else None


@lower_builtin(len, Table)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


@type_callable(operator.getitem)
def _type_entry(context: Any) -> Any:
    return lambda table, index: table.entry if isinstance(table, Table) else None


@lower_builtin(operator.getitem, Table, types.Integer)
def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    entry = signature.return_type
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    offset = builder.mul(index, index.type(entry.size))
    address = builder.gep(builder.extract_value(arguments[0], 0), [offset])
    return builder.bitcast(address, context.get_value_type(entry))


@intrinsic
def part(typing: Any, entries: Any, first: Any, stop: Any) -> Any:
    """entries[first:stop]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _slice(builder, entries, builder.extract_value(arguments[0], 0), *arguments[1:])

    return entries(entries, types.intp, types.intp), generate


def _slice(builder: Any, kind: Table, data: Any, first: Any, stop: Any) -> Any:
    offset = builder.mul(first, first.type(kind.entry.size))
    start = builder.gep(builder.bitcast(data, cgutils.voidptr_t), [offset])
    return cgutils.make_anonymous_struct(builder, [start, builder.sub(stop, first)])


def _selection(parts: int) -> Any:
    def select(typing: Any, problem: Any, which: Any) -> Any:
        if not isinstance(which, types.IntegerLiteral):
            return None
        at_entries, at_bounds = map(problem.fields.index, ("entries", "bounds"))
        result = Table(problem[at_entries].dtype)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first, stop = (
                builder.extract_value(arguments[0], [at_bounds, 2 * which.literal_value + edge])
                for edge in (0, parts)
            )
            given = builder.extract_value(arguments[0], at_entries)
            data = context.make_array(problem[at_entries])(context, builder, given).data
            return _slice(builder, result, data, first, stop)

        return result(problem, which), generate

    select.__name__ = f"select_{parts}"
    return intrinsic(prefer_literal=True)(select)


table = _selection(1)  # (problem, which): the nonzero entries
whole_table = _selection(2)  # and then the zeros that have a gradient
