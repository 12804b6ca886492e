"""The channels of a task, and its T₁ and T₂."""

import math
from dataclasses import dataclass

import numpy as np

from dbctrl.errors import InputError
from dbctrl.tasks.language import keys
from dbctrl.tasks.language.keys import Plain
from dbctrl.tasks.language.reader import Probes, Reader, require_finite, settings_of, truth
from dbctrl.tasks.language.scalars import Scalar, affine, apply, unknown, unknowns, value_of
from dbctrl.tasks.language.syntax import Fault
from dbctrl.tasks.language.values import Terms

_KEYS = (
    "operator",
    "rate",
    "efficiency",
    "phase",
    "heterodyne",
    "counting",
    "dark_rate",
    "displacement",
)


@dataclass(frozen=True)
class Coupling:
    """A channel. Its numbers may hold unknowns; a rate, phase or displacement may be a control.

    `displacement` is empty, or its real part, or that and its imaginary part.
    """

    key: str
    operator: Terms
    rate: Scalar
    efficiency: Scalar = 0.0
    phase: Scalar = 0.0
    heterodyne: bool = False
    counting: bool = False
    dark_rate: Scalar = 0.0
    displacement: tuple[Scalar, ...] = ()


def read_channels(reader: Reader, probes: Probes) -> list[Coupling]:
    couplings = []
    for name, given in reader.section("channels"):
        key = f"channels.{name}"
        entry = settings_of(key, given, _KEYS, "operator")
        if "operator" not in entry:
            raise InputError(f"task.{key}.operator is missing; give an operator")
        rate = _rate(reader, f"{key}.rate", entry.get("rate", 1), probes)
        phase = _control(reader, f"{key}.phase", given := entry.get("phase", 0))
        phase = phase or reader.real(f"{key}.phase", given, low=-math.inf, timed=True)
        if "efficiency" in entry:
            efficiency = reader.real(f"{key}.efficiency", entry["efficiency"], 1)
        else:
            efficiency = reader.real("efficiency", reader.spec.get("efficiency"), 1)
        heterodyne, counting = (
            truth(f"{key}.{word}", entry.get(word, False)) for word in ("heterodyne", "counting")
        )
        dark_rate = reader.real(f"{key}.dark_rate", entry.get("dark_rate", 0))
        if counting and heterodyne:
            raise InputError(f"task.{key} has both counting and heterodyne; keep one of them")
        if dark_rate != 0 and not counting:
            raise InputError(f"task.{key} has a dark_rate but is not counted; add counting: true")
        displacement = _displacement(reader, f"{key}.displacement", entry.get("displacement"))
        numbers = (rate, efficiency, phase, heterodyne, counting, dark_rate, displacement)
        with reader.blaming(f"{key}.operator", entry["operator"]):
            for _, value in reader.members(entry["operator"]):
                operator = reader.operator(value)
                reader.require_constant(operator.names, timed=True)
                require_finite(operator, probes)
                couplings.append(Coupling(key, operator, *numbers))
    return couplings + _decoherence(reader)


def _control(reader: Reader, key: str, given: Plain) -> Scalar | None:
    """The control that `given` names, if it names one."""
    with reader.blaming(key, given):
        value = reader.value(given)
        if not isinstance(value, Scalar) or not (names := unknowns(value) & reader.controls):
            return None
        if value != unknown(name := min(names)):
            raise Fault(f"write the control {name} alone here; the rest belongs in the operator")
    return value


def _rate(reader: Reader, key: str, given: Plain, probes: Probes) -> Scalar:
    if control := _control(reader, key, given):
        return control
    rate = reader.real(key, given, timed=True)
    if "t" in unknowns(rate):
        values = np.asarray(value_of(rate, probes))
        if (wrong := ~(np.isfinite(values) & (values >= 0))).any():
            time = np.asarray(probes["t"])[wrong][0]
            reason = f"it is {values[wrong][0]:g} at t={time:g}; keep it finite and at least 0"
            raise keys.refusal(key, given, reason)
    return rate


def _displacement(reader: Reader, key: str, given: Plain) -> tuple[Scalar, ...]:
    if given is None:
        return ()
    if isinstance(given, list) and len(given) == 2:
        parts = [(part, _control(reader, key, part)) for part in given]
        return tuple(u or reader.real(key, part, low=-math.inf) for part, u in parts)
    with reader.blaming(key, given):
        if not isinstance(value := reader.value(given), Scalar):
            raise Fault("it is no number; give a number, a control, or [real, imaginary]")
        reader.require_constant(unknowns(value) - reader.controls)
        if not unknowns(value) & reader.controls:
            return apply("real", value), apply("imag", value)
        weights = affine(value, frozenset(reader.controls)) or {}
        names = {weight: name for name, weight in weights.items() if name and weight != 0}
        count = sum(weight != 0 for weight in weights.values())
        if not names or set(names) - {1.0, 1j} or len(names) < count:
            raise Fault("write it as a control u, or as u + i*v for two")
        return tuple(unknown(names[unit]) if unit in names else 0.0 for unit in (1.0, 1j))


def _decoherence(reader: Reader) -> list[Coupling]:
    """T₁ is 𝓓[a]/T₁, and T₂ adds (2/T₂ − 1/T₁) 𝓓[N], so that ρ₀₁ decays as exp(−t/T₂)."""
    space = reader.space
    couplings, ladders = [], set(space.ladders)
    rates = zip(_inverse_times(reader, "T1"), _inverse_times(reader, "T2"), strict=True)
    for site, (decay, total) in enumerate(rates, 1):
        if decay is not None:
            couplings.append(Coupling("T1", reader.operator(space.operator("a", site)), decay))
        if total is None:
            continue
        with reader.blaming("T2", reader.spec["T2"]):
            rate = apply("-", apply("*", 2.0, total), 0.0 if decay is None else decay)
            if isinstance(rate, float) and isinstance(decay, float) and rate < -1e-12 * decay:
                raise Fault(f"it exceeds twice task.T1; use at most {2 / decay:g}")
            rate = apply("max", rate, 0.0)
        if rate != 0:
            couplings.append(Coupling("T2", reader.operator(space.operator("N", site)), rate))
    space.ladders = ladders
    return couplings


def _inverse_times(reader: Reader, key: str) -> list[Scalar | None]:
    given, count = reader.spec.get(key), len(reader.space.levels)
    listed = given if isinstance(given, list) else [None if given is None else key] * count
    if len(listed) != count:
        raise keys.refusal(key, given, f"give one time, or {count}: one for each subsystem")
    rates: list[Scalar | None] = []
    for item in listed:
        with reader.blaming(key, given):
            time = None if item is None else reader.real(f"{key}[…]", item, low=-math.inf)
            if isinstance(time, float) and time <= 0:
                raise Fault("it is out of range; use a positive time, or null for none")
            rates.append(None if time is None else apply("/", 1.0, time))
    return rates
