"""The device that a task describes: its Hamiltonian, channels, controls and gates, checked."""

import dataclasses
import itertools
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from dbctrl.errors import InputError
from dbctrl.tasks.language import keys
from dbctrl.tasks.language.channels import Coupling, read_channels
from dbctrl.tasks.language.discrete import Step, TimingStep, read_steps
from dbctrl.tasks.language.keys import Plain
from dbctrl.tasks.language.names import is_built_in, require_free_name
from dbctrl.tasks.language.reader import (
    MAX_OPERATORS,
    Probes,
    Reader,
    require_hermitian,
    settings_of,
    too_many,
)
from dbctrl.tasks.language.scalars import Formula, Scalar, apply, unknowns
from dbctrl.tasks.language.space import SPINS
from dbctrl.tasks.language.syntax import NAME, Fault
from dbctrl.tasks.language.values import Matrix, Terms, Value, names_of

_PROBES = 4  # values of each control at which Kraus operators are checked
_BEFORE_AN_OPERATOR = re.compile(r"\b([a-z]\w*)\s*\*\s*\(?\s*[XYZN]")


@dataclass(frozen=True)
class Control:
    """`operator` is its term of the Hamiltonian, if it has one."""

    key: str
    name: str
    operator: Terms | None
    limit: Plain = None  # as written
    range: tuple[float, float] | None = None
    label: str | None = None  # shown in place of a name that expressions can use


@dataclass(frozen=True)
class Device:
    """`hamiltonian` is a sum of real coefficients times Hermitian matrices."""

    hamiltonian: list[tuple[Scalar, Matrix]]
    couplings: list[Coupling]
    controls: list[Control]
    steps: list[Step]
    named: frozenset[str]  # the controls that the channels and the steps read


class DeviceReader(Reader):
    """Reads the keys of a task that make up its `System`."""

    def __init__(self, spec: Mapping[str, Any], free: Collection[str] = ()) -> None:
        super().__init__(spec, free)
        self._entries = [] if isinstance(spec.get("controls"), str) else self._control_entries()
        named = ((name, entry) for _, name, entry in self._entries if self._is_free(name))
        self.controls = {n for n, entry in named if n not in SPINS or entry.get("operator") != n}

    def _is_free(self, name: str) -> bool:
        taken = name in self.parameters or name in keys.KEYS or name in self.sites
        return bool(NAME.fullmatch(name)) and not taken and not is_built_in(name)

    def _control_entries(self) -> list[tuple[str, str, dict[str, Plain]]]:
        """(key, name, settings). In a list, a name that only other expressions use is a control."""
        others = [
            value for key, value in self.spec.items() if key not in (*keys.VERBATIM, "controls")
        ]
        entries = []
        for name, given in self.section("controls"):
            key = f"controls.{name}"
            entry = settings_of(key, given, ("operator", "limit", "range", "label"), "operator")
            text = entry.get("operator")
            if isinstance(name, int):
                if text is None:
                    raise InputError(f"task.{key}.operator is missing; give an operator")
                name = text if isinstance(text, str) and " for " not in text else f"u{name + 1}"
                is_spin = name in SPINS and keys.version_of(self.spec) >= 3
                is_named = name == text and self._is_free(name) and name in keys.mentions(others)
                if is_named and not is_spin:
                    del entry["operator"]
            entries.append((key, name, entry))
        return entries

    def device(self, probes: Probes) -> Device:
        """`probes` holds values of t and of the free names, at which H₀ must be Hermitian."""
        controls = self._controls(probes)
        with self.blaming("hamiltonian", self.spec.get("hamiltonian")):
            terms = self.by_control(self.operator(cast(Value, self.named("hamiltonian"))), probes)
        for index, control in enumerate(controls):
            if (term := terms.get(control.name)) and control.name in self.controls:
                total = self.operator(self.algebra.combine("+", term, control.operator or 0.0))
                controls[index] = dataclasses.replace(control, operator=total)
        couplings = read_channels(self, probes)
        for key, count in (("channels", len(couplings)), ("controls", len(controls))):
            if count > MAX_OPERATORS:
                raise too_many(key, count)
        steps = read_steps(self, {**probes, **self.control_probes(controls)})
        read = [unknowns(x) for c in couplings for x in (c.rate, c.phase, *c.displacement)]
        named = frozenset().union(*read, *(step.names for step in steps)) & self.controls
        later, nothing = keys.later_keys(self.spec), self.operator(0.0)
        if keys.version_of(self.spec) >= 3 and "cost" in later:
            with self.blaming("cost", later["cost"]):
                priced = names_of(self.value(later["cost"])) - named
            controls = [
                dataclasses.replace(c, operator=c.operator or nothing) if c.name in priced else c
                for c in controls
            ]
        device = Device(real_terms(terms[""]), couplings, controls, steps, named)
        self._check_uses(device)
        return device

    def mistaken_controls(self) -> list[str]:
        """Of controls whose name means something else in the expressions that use it."""
        used = set(keys.mentions([self.spec.get(key) for key in ("gates", "measurements")]))
        used.update(_BEFORE_AN_OPERATOR.findall(str(self.spec.get("hamiltonian"))))
        found = []
        for key, name, entry in self._entries:
            own = entry.get("operator")
            if name in self.controls or not NAME.fullmatch(name):
                continue
            if own != name:
                mistaken = name in used and name not in keys.mentions(own)
            elif (
                is_built_in(name) or name in SPINS and name not in self.parameters
            ):  # a capital is plainly an operator
                mistaken = name.islower() and name in used
            else:
                mistaken = isinstance(self.value(name), Scalar)
            if mistaken:
                meaning = "built in" if is_built_in(name) else "a key or parameter"
                found.append(
                    f"task.{key} is called {name}, but that name is {meaning}, and expressions "
                    "take it so and not as the control; if they mean the control, rename it"
                )
        return found

    def control_probes(self, controls: list[Control]) -> Probes:
        random, probes = np.random.default_rng(0), {}
        for control in controls:
            limit = self.spec.get("limit") if control.limit is None else control.limit
            reach = 1.0 if limit is None or isinstance(limit, list) else self.number("limit", limit)
            probes[control.name] = random.uniform(*control.range or (-reach, reach), _PROBES)
        return {name: values for name, values in probes.items() if name in self.controls}

    def _check_uses(self, device: Device) -> None:
        rates = {name: c.key for c in device.couplings for name in unknowns(c.rate)}
        for control in device.controls:
            if control.operator is None and control.name not in device.named:
                raise InputError(
                    f"task.{control.key}.operator is missing; give an operator, or use "
                    f"{control.name} in a channel, a gate, a measurement, task.order or "
                    "task.hamiltonian"
                )
            is_rate = control.name in self.controls and control.name in rates
            if is_rate and (control.range is None or control.range[0] <= 0):
                raise InputError(
                    f"task.{control.key} is the rate of task.{rates[control.name]}; "
                    "give it a range above 0, such as range: [0.1, 4]"
                )
            for step in device.steps:
                if (
                    isinstance(step, TimingStep)
                    and step.control == control.name
                    and not control.range
                ):
                    raise InputError(
                        f"task.{control.key} is used in task.{step.key}; give it a range, such as "
                        "range: [0, 1]"
                    )
        if missing := sorted(device.named - {c.name for c in device.controls}):
            raise InputError(f"task.controls.{missing[0]} stands for several controls; name each")

    def _controls(self, probes: Probes) -> list[Control]:
        if isinstance(given := self.spec.get("controls"), str):
            with self.blaming("controls", given):
                strings = self._pauli_strings(given)
                operators = [self.operator(self.space.pauli_string(s)) for s in strings]
            return [Control("controls", *pair) for pair in zip(strings, operators, strict=True)]
        controls = []
        for key, name, entry in self._entries:
            label = str(entry["label"]) if "label" in entry else None
            bounds = entry.get("limit"), self._range(key, entry), label
            if "operator" not in entry:
                with self.blaming(key, entry or None):
                    require_free_name(name)
                    if name not in self.controls:
                        raise Fault(
                            f"{name} is also a key or parameter; rename one, or give an operator"
                        )
                controls.append(Control(key, name, None, *bounds))
                continue
            with self.blaming(key, entry["operator"]):
                for index, value in self.members(entry["operator"]):
                    operator = self.operator(value, timeless=True)
                    require_hermitian(operator, probes)
                    shown = f"{name}_{index}" if index and name[-1:].isdigit() else name + index
                    controls.append(Control(key, shown, operator, *bounds))
        return controls

    def _range(self, key: str, entry: Mapping[str, Plain]) -> tuple[float, float] | None:
        if (given := entry.get("range")) is None:
            return None
        if "limit" in entry:
            raise InputError(f"task.{key} has both a limit and a range; keep one of them")
        ends = given if isinstance(given, list) else []
        bounds = [self.number(f"{key}.range", end, low=-math.inf) for end in ends]
        if len(bounds) != 2 or bounds[0] >= bounds[1]:
            raise keys.refusal(f"{key}.range", given, "write it as [lowest, highest]")
        return bounds[0], bounds[1]

    def _pauli_strings(self, kind: str) -> list[str]:
        n = len(self.space.levels)
        if kind == "local":
            return ["I" * k + letter + "I" * (n - k - 1) for k in range(n) for letter in "XYZ"]
        if kind != "all":
            raise Fault("use all, local, or a list of operators such as [X1, Y1]")
        if 4**n > MAX_OPERATORS:
            raise Fault(f"{n} qubits have over {MAX_OPERATORS} Pauli strings; use local or a list")
        return ["".join(letters) for letters in itertools.product("IXYZ", repeat=n)][1:]


def real_terms(terms: Terms) -> list[tuple[Scalar, Matrix]]:
    """The Hermitian part of Σ cM, which is Σ Re c (M + M†)/2 + Im c (iM − iM†)/2."""
    real: list[tuple[Scalar, Matrix]] = [(1.0, next(iter(terms.parts.values())) * 0)]
    for coefficient, matrix in terms.parts.items():
        pairs = [(apply("real", coefficient), matrix)]
        if isinstance(coefficient, Formula) and coefficient.is_complex:
            pairs.append((apply("imag", coefficient), 1j * matrix))
        hermitian = [(c, (m + m.conj().T) / 2) for c, m in pairs]
        real += [(c, m) for c, m in hermitian if m.count_nonzero()]
    return real
