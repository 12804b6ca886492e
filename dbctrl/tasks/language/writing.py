"""Writing a value back as an expression, with its matrices as parameters."""

from collections.abc import Mapping

from dbctrl.tasks.language.arrays import to_entries
from dbctrl.tasks.language.keys import Plain
from dbctrl.tasks.language.scalars import Formula, Table
from dbctrl.tasks.language.values import STATE, Deferred, Terms, Value


class Writer:
    """`parameters` gathers the matrices and tables that the expressions written so far name."""

    def __init__(self) -> None:
        self.parameters: dict[str, Plain] = {}

    def name(self, definition: Plain) -> str:
        known = (name for name, value in self.parameters.items() if value == definition)
        name = next(known, f"M_{len(self.parameters) + 1}")
        self.parameters[name] = definition
        return name

    def expression(self, value: Value, unknowns: Mapping[str, str]) -> str:
        """`unknowns` has the text for each unknown but the state."""
        if isinstance(value, Terms):
            pairs = [(c, self.name(to_entries(matrix))) for c, matrix in value.parts.items()]
            products = [m if c == 1 else f"{self.expression(c, unknowns)}*{m}" for c, m in pairs]
            return f"({' + '.join(products)})"
        if not isinstance(value, Formula | Deferred):
            return f"({value!r})"
        function, parts = value.function, [self.expression(x, unknowns) for x in value.arguments]
        if isinstance(function, Table):
            function = self.name({"step": function.step, "values": to_entries(function.values)})
        if not parts:
            return "rho" if function == STATE else unknowns[function]
        if function in ("+", "-", "*", "/", "^"):
            return f"({function.join(parts)})"
        if function in ("tr*", "expect"):
            return f"tr({'*'.join(parts)})" if function == "tr*" else f"expect({parts[0]})"
        kept = value.sites[1] if isinstance(value, Deferred) else ()
        return f"{function}({', '.join([*parts, *map(str, kept)])})"
