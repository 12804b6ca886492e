"""The device that a task describes: its Hamiltonian, channels and controls, checked."""

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dbctrl.errors import InputError
from dbctrl.tasks.language import keys
from dbctrl.tasks.language.algebra import MAX_DIMENSION, Matrix, Terms, describe
from dbctrl.tasks.language.expressions import Evaluator, require_free_name, whole_number
from dbctrl.tasks.language.scalars import Formula, Scalar, apply, is_complex, unknowns, value_of
from dbctrl.tasks.language.space import Space
from dbctrl.tasks.language.syntax import Fault

MAX_OPERATORS = 256
_CHANNEL_KEYS = ("operator", "rate", "efficiency", "phase", "heterodyne")
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Coupling:
    """A channel, whose numbers may still hold unknowns."""

    key: str
    operator: Terms
    rate: Scalar
    efficiency: Scalar = 0.0
    phase: Scalar = 0.0
    heterodyne: bool = False


@dataclass(frozen=True)
class Control:
    key: str
    name: str
    operator: Terms
    limit: Any = None  # as written


@dataclass(frozen=True)
class Device:
    """`hamiltonian` is a sum of real coefficients times Hermitian matrices."""

    hamiltonian: list[tuple[Scalar, Matrix]]
    couplings: list[Coupling]
    controls: list[Control]


class DeviceReader(Evaluator):
    """Reads the keys of a task that make up its `System`."""

    space: Space

    def __init__(self, spec: Mapping[str, Any], free: Collection[str] = ()) -> None:
        super().__init__(spec, free)
        for name in keys.parameter_names(spec):
            with self.blaming(name, spec[name]):
                require_free_name(name)
        given = 1 if spec.get("subsystems") is None else spec["subsystems"]
        with self.blaming("subsystems", given):
            self.space = Space(self._levels(given), self.algebra)

    def _levels(self, given: Any) -> tuple[int, ...]:
        if isinstance(given, Mapping):
            for site, name in enumerate(given, 1):
                require_free_name(name)
                if name in self.spec or name in keys.KEYS:
                    raise Fault(f"{name} is also a key or parameter; rename one of them")
                self.sites[name] = site
            given = list(given.values())
        if isinstance(given, list):
            levels = [whole_number(self.value(item), "a number of levels") for item in given]
        else:
            qubits = whole_number(self.value(given), "the number of qubits")
            levels = [2] * min(max(qubits, 0), 64)
        if not levels or min(levels) < 2:
            raise Fault("give one or more subsystems, each of two or more levels")
        if len(levels) > 64 or math.prod(levels) > MAX_DIMENSION:
            raise Fault(f"the dimension exceeds {MAX_DIMENSION:,}; use fewer subsystems or levels")
        return tuple(levels)

    def device(self, probes: Mapping[str, Any]) -> Device:
        """`probes` holds values of t and of the free names, at which H₀ must be Hermitian."""
        with self.blaming("hamiltonian", self.spec.get("hamiltonian")):
            terms = self.operator(self.named("hamiltonian"))
            require_hermitian(terms, probes)
        couplings = [*self._channels(), *self._decoherence()]
        controls = self._controls(probes)
        for key, count in (("channels", len(couplings)), ("controls", len(controls))):
            if count > MAX_OPERATORS:
                raise InputError(f"task.{key} has {count} members; use at most {MAX_OPERATORS}")
        return Device(_real_terms(terms), couplings, controls)

    def operator(self, value: Any, timeless: bool = False) -> Terms:
        """A d×d operator; a number stands for a multiple of the identity."""
        d = self.space.dimension
        if isinstance(value, Scalar):
            value = self.algebra.combine("*", value, self.algebra.identity(d))
        if not isinstance(value, Terms) or value.shape != (d, d):
            raise Fault(
                f"it is {describe(value)}, but task.subsystems has dimension {d}; "
                f"give a {d}×{d} operator"
            )
        if timeless:
            _require_timeless(value.names)
        return value

    def _real(self, key: str, given: Any, high: float = math.inf, low: float = 0) -> Scalar:
        with self.blaming(key, given):
            value = self.named(key) if key in keys.NAMED else self.value(given)
            if not isinstance(value, Scalar) or is_complex(value):
                raise Fault("it is no real number; give one")
            _require_timeless(unknowns(value))
        if isinstance(value, float) and not low <= value <= high:
            named = isinstance(given, str) and given in self.spec
            wanted = f"a value from 0 to {high:g}" if high < math.inf else "a rate of at least 0"
            raise InputError(
                f"task.{given if named else key}={value:g} is out of range; use {wanted}"
            )
        return value

    def _entries(self, key: str, allowed: Collection[str]) -> list[tuple[str, str, dict[str, Any]]]:
        """(key, name, settings) of each member of a section, which is a mapping or a list."""
        given = self.spec.get(key)
        if not isinstance(given, Mapping | list | None):
            raise keys.refusal(key, given, "write it as a list, or as lines of `name: …`")
        entries = []
        for name, entry in given.items() if isinstance(given, Mapping) else enumerate(given or []):
            if not isinstance(entry, Mapping) or "shape" in entry:
                entry = {"operator": entry}
            keys.require_keys(f"{key}.{name}", entry, allowed)
            settings = {word: value for word, value in entry.items() if value is not None}
            if "operator" not in settings:
                raise InputError(f"task.{key}.{name}.operator is missing; give an operator")
            text = settings["operator"]
            plain = isinstance(text, str) and " for " not in text
            shown = name if isinstance(name, str) else text if plain else f"u{name + 1}"
            entries.append((f"{key}.{name}", shown, settings))
        return entries

    def _channels(self) -> list[Coupling]:
        couplings = []
        for key, _, entry in self._entries("channels", _CHANNEL_KEYS):
            rate = self._real(f"{key}.rate", entry.get("rate", 1))
            phase = self._real(f"{key}.phase", entry.get("phase", 0), low=-math.inf)
            if "efficiency" in entry:
                efficiency = self._real(f"{key}.efficiency", entry["efficiency"], 1)
            else:
                efficiency = self._real("efficiency", self.spec.get("efficiency"), 1)
            heterodyne = _TRUTH.get(str(entry.get("heterodyne", False)).lower())
            if heterodyne is None:
                raise keys.refusal(f"{key}.heterodyne", entry["heterodyne"], "use true or false")
            with self.blaming(f"{key}.operator", entry["operator"]):
                for _, value in self.members(entry["operator"]):
                    operator = self.operator(value, timeless=True)
                    couplings.append(Coupling(key, operator, rate, efficiency, phase, heterodyne))
        return couplings

    def _decoherence(self) -> list[Coupling]:
        """T₁ is 𝓓[a]/T₁, and T₂ adds (2/T₂ − 1/T₁) 𝓓[N], so that ρ₀₁ decays as exp(−t/T₂)."""
        couplings, ladders = [], set(self.space.ladders)
        rates = zip(self._inverse_times("T1"), self._inverse_times("T2"), strict=True)
        for site, (decay, total) in enumerate(rates, 1):
            if decay is not None:
                couplings.append(
                    Coupling("T1", self.operator(self.space.operator("a", site)), decay)
                )
            if total is None:
                continue
            with self.blaming("T2", self.spec["T2"]):
                rate = apply("-", apply("*", 2.0, total), 0.0 if decay is None else decay)
                if isinstance(rate, float) and isinstance(decay, float) and rate < -1e-12 * decay:
                    raise Fault(f"it exceeds twice task.T1; use at most {2 / decay:g}")
                rate = apply("max", rate, 0.0)
            if rate != 0:
                couplings.append(
                    Coupling("T2", self.operator(self.space.operator("N", site)), rate)
                )
        self.space.ladders = ladders
        return couplings

    def _inverse_times(self, key: str) -> list[Scalar | None]:
        given, count = self.spec.get(key), len(self.space.levels)
        listed = given if isinstance(given, list) else [None if given is None else key] * count
        if len(listed) != count:
            raise keys.refusal(key, given, f"give one time, or {count}: one for each subsystem")
        rates: list[Scalar | None] = []
        for item in listed:
            with self.blaming(key, given):
                time = None if item is None else self._real(f"{key}[…]", item, low=-math.inf)
                if isinstance(time, float) and time <= 0:
                    raise Fault("it is out of range; use a positive time, or null for none")
                rates.append(None if time is None else apply("/", 1.0, time))
        return rates

    def _controls(self, probes: Mapping[str, Any]) -> list[Control]:
        if isinstance(given := self.spec.get("controls"), str):
            with self.blaming("controls", given):
                strings = self._pauli_strings(given)
                operators = [self.operator(self.space.pauli_string(s)) for s in strings]
            return [Control("controls", *pair) for pair in zip(strings, operators, strict=True)]
        controls = []
        for key, name, entry in self._entries("controls", ("operator", "limit")):
            with self.blaming(key, entry["operator"]):
                for index, value in self.members(entry["operator"]):
                    operator = self.operator(value, timeless=True)
                    require_hermitian(operator, probes)
                    shown = f"{name}_{index}" if index and name[-1:].isdigit() else name + index
                    controls.append(Control(key, shown, operator, entry.get("limit")))
        return controls

    def _pauli_strings(self, kind: str) -> list[str]:
        n = len(self.space.levels)
        if kind == "local":
            return ["I" * k + letter + "I" * (n - k - 1) for k in range(n) for letter in "XYZ"]
        if kind != "all":
            raise Fault("use all, local, or a list of operators such as [X1, Y1]")
        if 4**n > MAX_OPERATORS:
            raise Fault(f"{n} qubits have over {MAX_OPERATORS} Pauli strings; use local or a list")
        return ["".join(letters) for letters in itertools.product("IXYZ", repeat=n)][1:]


def _require_timeless(names: Collection[str]) -> None:
    if "t" in names:
        raise Fault("it depends on t; only task.hamiltonian may")


def require_hermitian(terms: Terms, probes: Mapping[str, Any]) -> None:
    """Compare ⟨v|H|v⟩ with its conjugate for a few random v, at every probe at once."""
    parts = np.random.default_rng(0).normal(size=(2, terms.shape[0], 4))
    vectors = parts[0] + 1j * parts[1]
    total, scale = np.zeros((1, 4), complex), np.zeros((1, 1))
    for coefficient, matrix in terms.parts.items():
        weights = np.reshape(value_of(coefficient, probes), (-1, 1))
        if not (np.abs(weights) < 1e100).all():
            raise Fault("a coefficient in it is not always finite; check divisions, roots and logs")
        total = total + weights * (vectors.conj() * (matrix @ vectors)).sum(0)
        scale = scale + np.abs(weights) * np.linalg.norm(matrix.data)
    if np.abs(total.imag).max() > 1e-6 * scale.max():
        raise Fault("it is not Hermitian; add the missing conjugate terms")


def _real_terms(terms: Terms) -> list[tuple[Scalar, Matrix]]:
    """The Hermitian part of Σ cM, which is Σ Re c (M + M†)/2 + Im c (iM − iM†)/2."""
    real: list[tuple[Scalar, Matrix]] = [(1.0, next(iter(terms.parts.values())) * 0)]
    for coefficient, matrix in terms.parts.items():
        pairs = [(apply("real", coefficient), matrix)]
        if isinstance(coefficient, Formula) and coefficient.is_complex:
            pairs.append((apply("imag", coefficient), 1j * matrix))
        hermitian = [(c, (m + m.conj().T) / 2) for c, m in pairs]
        real += [(c, m) for c, m in hermitian if m.count_nonzero()]
    return real
