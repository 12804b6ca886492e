"""A task's description worked out into numbers and matrices, with every check and no torch."""

import functools
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any, cast

import numpy as np

from dbctrl.errors import InputError
from dbctrl.tasks.language import keys
from dbctrl.tasks.language.algebra import MAX_DENSE_DIMENSION
from dbctrl.tasks.language.costs import read_cost, sees_only_the_state
from dbctrl.tasks.language.device import Device, DeviceReader
from dbctrl.tasks.language.discrete import TimingStep
from dbctrl.tasks.language.expressions import whole_number
from dbctrl.tasks.language.keys import Plain
from dbctrl.tasks.language.reader import Reader, require_hermitian, settings_of
from dbctrl.tasks.language.scalars import Scalar, unknowns
from dbctrl.tasks.language.spreads import PLACES, check_places, read_spreads, trial_values
from dbctrl.tasks.language.syntax import Fault
from dbctrl.tasks.language.values import (
    Deferred,
    Matrix,
    Terms,
    Value,
    describe,
    names_of,
)

MAX_PERIODS = 10**7
_PROBES, _MOST_OBSERVABLES = 1000, 16


class Problem:
    """What a task's description says, once `keys.check_keys` has passed it."""

    def __init__(self, spec: Mapping[str, Any]) -> None:
        self.spec, self._reader = spec, DeviceReader(spec)
        self.settings = self._settings()
        periods = round(self.settings["duration"] / self.settings["period"])
        self._times = np.unique(np.linspace(0, periods - 1, _PROBES).round()) + 0.5
        self._times *= self.settings["period"]
        self.device = self._reader.device({"t": self._times})
        self.limits = self._limits()
        self.start = None if spec.get("start") is None else self._state("start")
        self.target = None if spec.get("target") is None else self._state("target")
        given = spec.get("observable")
        self.observable = None if given is None else self._hermitian("observable", given)
        self.levels, self.later = self._reader.space.levels, keys.later_keys(spec)
        self.rules = self._rules()
        if "time_cost" in self.later:
            self.settings["time_cost"] = self._reader.number("time_cost", self.later["time_cost"])
        self.memory, self.observables = self._memory(), self._observables()
        self.truncations = self._truncations()
        centre_of = functools.partial(self.require_number, prefix="task.spread.")
        self.spreads = read_spreads(self._reader, centre_of, self.settings["period"])
        self._read_aim()
        if self.device.couplings and "efficiency" not in self._reader.used:
            self._refuse_idle("efficiency", "channel")
        self._require_room()

    def _require_room(self) -> None:
        """A ket that becomes a density matrix has that one's limit."""
        couplings, d = self.device.couplings, self._reader.space.dimension
        mixes = any(c.efficiency != 1 or c.dark_rate != 0 for c in couplings)
        if d > 2 * MAX_DENSE_DIMENSION and (mixes or "efficiency" in self.spreads):
            raise InputError(
                f"task.subsystems has dimension {d:,}, and a density matrix at most "
                f"{2 * MAX_DENSE_DIMENSION:,}; the start becomes one through an efficiency below "
                "1, a dark rate, T1 or T2, so leave these out or use fewer levels"
            )

    def doubts(self) -> list[str]:
        """What the task says, but may not mean."""
        found = [] if self.spec.get("truncations") == {} else sorted(self._reader.algebra.truncated)
        central = ["target", "observable", *["cost"] * (keys.version_of(self.spec) < 3)]
        for key in set(central) - self._reader.parameters:
            reached = self._reader.parameters - set(keys.unused_parameters(self.spec, [key]))
            found += [
                f"task.{key} takes {name} at its central value, and not as task.spread draws it "
                "for each trajectory"
                for name in self.spreads
                if name in reached or name in keys.mentions(self.spec.get(key))
            ]
        return found + self._reader.mistaken_controls()

    def _refuse_idle(self, key: str, member: str) -> None:
        if self.spec.get(key) is not None:
            reason = f"it has no effect, since no {member} takes it; set the {member}'s own"
            raise keys.refusal(key, self.spec[key], reason)

    def _settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {}
        for key in ("period", "duration", "detector_bandwidth", "actuator_bandwidth"):
            given = self.spec.get(key)
            settings[key] = (
                None if given is None else self._reader.number(key, given, positive=True)
            )
        for key in ("delay", "power_cost", "slew_cost"):
            given = self.spec.get(key)
            settings[key] = self._reader.number(key, 0 if given is None else given)
        for key in ("delay", "duration"):
            _require_whole_periods(key, settings[key], settings["period"])
        return settings

    def _limits(self) -> float | list[float | None] | None:
        """One limit or None for all controls, or else a list of them."""
        shared, controls = self.spec.get("limit"), self.device.controls
        if not isinstance(shared, list) and all(control.limit is None for control in controls):
            return self._limit("limit", shared)
        listed = shared if isinstance(shared, list) else [shared] * len(controls)
        if len(listed) != len(controls):
            raise keys.refusal("limit", shared, f"give one, or {len(controls)}: one a control")
        limits = [
            self._limit("limit", given)
            if c.limit is None
            else self._limit(f"{c.key}.limit", c.limit)
            for c, given in zip(controls, listed, strict=True)
        ]
        taken = "limit" in self._reader.used or any(c.limit is None for c in controls)
        if controls and not taken:
            self._refuse_idle("limit", "control")
        return limits

    def _limit(self, key: str, given: Plain) -> float | None:
        return None if given is None else self._reader.number(key, given)

    def _state(self, key: str) -> np.ndarray:
        d, lowest = self._reader.space.dimension, "0" * len(self._reader.space.levels)
        with self._reader.blaming(key, self.spec[key]):
            value = cast(Value, self._reader.named(key))
            if not isinstance(value, Terms) or value.shape not in ((d, 1), (1, d), (d, d)):
                raise Fault(
                    f"it is {describe(value)}, but task.subsystems has dimension {d}; "
                    f'give a state of that dimension, such as "|{lowest}>"'
                )
            is_ket = 1 in value.shape
            if not is_ket and d > 2 * MAX_DENSE_DIMENSION:
                raise Fault(f"above dimension {2 * MAX_DENSE_DIMENSION:,}, give a ket")
            state: np.ndarray = value.fixed("a state").toarray()
            measure, size = ("norm", np.linalg.norm(state)) if is_ket else ("trace", state.trace())
            if abs(size - 1) > 1e-5:
                raise Fault(f"it has {measure} {abs(size):.6g}, not 1; write it as unit(…)")
            if is_ket:
                return state.conj().ravel() if self._is_bra(key, value) else state.ravel()
            require_hermitian(value, {})
            weights = np.linalg.eigvalsh(state)
            if weights[0] < -1e-5:
                raise Fault(f"it has the eigenvalue {weights[0]:.3g}; give a density matrix")
            if key == "target" and weights[-1] < 1 - 1e-5:
                raise Fault("it is mixed; give a pure state, or use task.observable")
            return state

    def _memory(self) -> dict[str, Any]:
        """Those of its keys that are given. `Task` checks what they say together."""
        reader, later, d = self._reader, self.later, self._reader.space.dimension
        found: dict[str, Any] = {}
        if (words := later.get("code")) is not None:
            with reader.blaming("code", words):
                if not isinstance(words, list) or len(words) != 2:
                    raise Fault('give the logical 0 and 1, as in ["|000>", "|111>"]')
                for word in map(reader.value, words):
                    if not isinstance(word, Terms) or word.shape != (d, 1):
                        raise Fault(f"a word is {describe(word)}; give kets of dimension {d}")
                    ket = cast(Terms, reader.algebra.unit(word)).fixed("a word").toarray()
                    found.setdefault("code", []).append(ket.ravel())
        if (given := later.get("logical")) is not None:
            if not isinstance(given, Mapping) or set(given) != set("XZ"):
                raise keys.refusal("logical", given, "write it as {X: operator, Z: operator}")
            found["logical"] = {n: self._hermitian(f"logical.{n}", given[n]) for n in given}
        if (given := later.get("break_even")) is not None:
            found["break_even"] = reader.number("break_even", given, positive=True)
        if (given := later.get("score_every")) is not None:
            with reader.blaming("score_every", given):
                found["score_every"] = whole_number(reader.value(given), "it")
        return found

    def _observables(self) -> dict[str, Matrix | Deferred]:
        found: dict[str, Matrix | Deferred] = {}
        if len(members := self._reader.section("observables")) > _MOST_OBSERVABLES:
            raise InputError(
                f"task.observables has {len(members)}; use at most {_MOST_OBSERVABLES}"
            )
        for name, given in members:
            key, title = f"observables.{name}", str(given if isinstance(name, int) else name)
            with self._reader.blaming(key, given):
                value = self._reader.value(given)
            if isinstance(value, Deferred) and not value.shape and sees_only_the_state(value):
                found[title] = value
            else:
                found[title] = self._hermitian(key, given)
        return found

    def _is_bra(self, key: str, value: Terms) -> bool:
        """A plain row of numbers is a ket, but one that was written as a bra is conjugated."""
        if value.shape[0] != 1:
            return False
        alone = Reader(self.spec)
        alone.named(key)
        return alone.has_bra

    def _rules(self) -> dict[str, dict[str, float]]:
        rules = {}
        for name, given in self._reader.section("rules"):
            name, given = (str(given), None) if isinstance(name, int) else (name, given)
            if not keys.is_class(name):
                keys.require_keys("rules", {name: name}, keys.RULES)
            own = tuple(map(str, given)) if isinstance(given, Mapping) else ()
            wanted, key = keys.RULES.get(name, own), f"rules.{name}"
            if not isinstance(given, Mapping | None):
                raise keys.refusal(key, given, f"write {{{', '.join(f'{n}: …' for n in wanted)}}}")
            entry = settings_of(key, given or {}, wanted, "")
            if missing := [word for word in wanted if word not in entry]:
                raise InputError(f"task.{key}.{missing[0]} is missing; give a number")
            rules[name] = {
                n: self._reader.number(f"{key}.{n}", entry[n], -math.inf) for n in wanted
            }
        return rules

    def _hermitian(self, key: str, given: Plain) -> Matrix:
        with self._reader.blaming(key, given):
            terms = self._reader.operator(self._reader.value(given), timeless=True)
            require_hermitian(terms, {})
            return terms.fixed("it")

    def _truncations(self) -> dict[str, Matrix]:
        if (given := self.spec.get("truncations")) is not None:
            return {name: self._hermitian(f"truncations.{name}", given[name]) for name in given}
        space = self._reader.space
        names = {site: name for name, site in self._reader.sites.items()}
        with self._reader.blaming("subsystems", self.spec.get("subsystems")):
            return {
                names.get(k, f"subsystem {k}"): self._reader.operator(space.top_level(k)).fixed(
                    "it"
                )
                for k in sorted(space.ladders)
                if space.levels_of(k) > 2
            }

    def numbers(self) -> dict[str, float]:
        """The names that can be given a spread or be fitted, with their values."""
        names = [*keys.parameter_names(self.spec), "efficiency"]
        names += [key for key in ("T1", "T2") if not isinstance(self.spec.get(key), list | None)]
        values = {name: self._reader.named(name) for name in names}
        return {name: value for name, value in values.items() if isinstance(value, float)}

    def require_number(self, name: str, prefix: str = "") -> float:
        numbers = self.numbers()
        if name not in numbers:
            remedy = keys.suggestion(name, numbers, f"use one of {', '.join(numbers)}")
            raise InputError(f"{prefix}{name} names no real parameter of the task; {remedy}")
        return numbers[name]

    def device_in(self, names: Collection[str]) -> Device:
        """The device with these parameters left as unknowns."""
        centres = {name: self.require_number(name) for name in names}
        return DeviceReader(self.spec, names).device({"t": self._times, **centres})

    def _read_aim(self) -> None:
        """`cost` and `estimate`, and the device in the `spreads`."""
        spec, later, version = self.spec, self.later, keys.version_of(self.spec)
        reader = DeviceReader(spec, self.spreads) if version >= 3 else self._reader
        self.cost: Value | None = None
        if "cost" in later:
            others = {**reader.control_probes(self.device.controls), **trial_values(self.spreads)}
            self.cost = read_cost(reader, later["cost"], others if version >= 3 else None)
        self.estimated = self._estimated(reader, later["estimate"]) if "estimate" in later else []
        self.varied = self.device_in(self.spreads) if self.spreads else None
        if self.varied is None:
            return
        remedy = f"a spread can enter {PLACES[version >= 3]}"
        for name, key in itertools.product(self.spreads, {"start", "code", "logical"}):
            reached = name not in (*keys.unused_parameters(spec, [key]), *keys.KEYS)
            if reached and key not in reader.parameters:
                raise InputError(f"task.spread.{name} enters task.{key}; {remedy}")
        acting = check_places(self.varied, self.spreads, version)
        if idle := self.spreads.keys() - acting - names_of(self.cost or 0.0):
            raise InputError(f"task.spread.{min(idle)} has no effect; {remedy}")

    def _estimated(self, reader: Reader, given: Plain) -> list[Scalar]:
        listed = given if isinstance(given, list) else [given]
        quantities = [reader.real("estimate", each, low=-math.inf) for each in listed]
        if not quantities or not all(map(unknowns, quantities)):
            reason = "it has no spread, so it is known already; give it one under task.spread"
            raise keys.refusal("estimate", given, reason)
        for name, spread in self.spreads.items():
            if len(spread.times) > 1:
                raise InputError(
                    f"task.estimate needs an exact posterior, but task.spread.{name} has several "
                    "correlation times; give it one, or write a squared error as task.cost"
                )
        if any(isinstance(s, TimingStep) and s.offset is None for s in self.device.steps):
            raise InputError("task.estimate cannot go with a stop; give it a fixed duration")
        return quantities


def _require_whole_periods(key: str, time: float, period: float) -> None:
    exact = time / period
    if exact > MAX_PERIODS:
        raise InputError(
            f"task.{key}={time:.10g} is over {MAX_PERIODS:,} periods (task.period={period:.10g}); "
            "give both in the same unit"
        )
    if not math.isclose(exact, round(exact), rel_tol=3e-7) or (time and not round(exact)):
        counts = [n for n in (math.floor(exact), math.floor(exact) + 1) if n or key == "delay"]
        raise InputError(
            f"task.{key}={time:.10g} is not a whole number of periods (task.period={period:.10g}); "
            f"use {' or '.join(f'{count * period:.10g}' for count in counts)}"
        )
