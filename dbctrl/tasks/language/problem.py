"""A task's description worked out into numbers and matrices, with every check and no torch."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dbctrl.errors import InputError
from dbctrl.tasks.language import keys
from dbctrl.tasks.language.algebra import MAX_DENSE_DIMENSION, Matrix, Terms, describe
from dbctrl.tasks.language.device import Device, DeviceReader, require_hermitian
from dbctrl.tasks.language.scalars import unknowns
from dbctrl.tasks.language.syntax import Fault

MAX_PERIODS = 10**7
_PROBES = 1000


@dataclass(frozen=True)
class Spread:
    """`width` is the standard deviation of a normal spread, or half the range of a uniform one."""

    kind: str
    centre: float
    width: float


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
        self.start = self._state("start")
        self.target = None if spec.get("target") is None else self._state("target")
        given = spec.get("observable")
        self.observable = None if given is None else self._hermitian("observable", given)
        self.truncations = self._truncations()
        self.spreads = self._spreads()
        self.varied = self._varied() if self.spreads else None
        if self.device.couplings and "efficiency" not in self._reader.used:
            self._refuse_idle("efficiency", "channel")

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

    def _limits(self) -> Any:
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

    def _limit(self, key: str, given: Any) -> float | None:
        return None if given is None else self._reader.number(key, given)

    def _state(self, key: str) -> np.ndarray:
        d, lowest = self._reader.space.dimension, "0" * len(self._reader.space.levels)
        with self._reader.blaming(key, self.spec[key]):
            value = self._reader.named(key)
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
                return state.ravel()
            require_hermitian(value, {})
            weights = np.linalg.eigvalsh(state)
            if weights[0] < -1e-5:
                raise Fault(f"it has the eigenvalue {weights[0]:.3g}; give a density matrix")
            if key == "target" and weights[-1] < 1 - 1e-5:
                raise Fault("it is mixed; give a pure state, or use task.observable")
            return state

    def _hermitian(self, key: str, given: Any) -> Matrix:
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

    def _spreads(self) -> dict[str, Spread]:
        spreads = {}
        for name, given in (self.spec.get("spread") or {}).items():
            centre, key = self.require_number(name, "task.spread."), f"spread.{name}"
            if given is None:
                continue
            if not isinstance(given, Mapping) or len(given) != 1:
                remedy = "write {normal: standard deviation} or {uniform: half the range}"
                raise keys.refusal(key, given, remedy)
            keys.require_keys(key, given, ("normal", "uniform"))
            [(kind, width)] = given.items()
            if width := self._reader.number(f"{key}.{kind}", width):
                spreads[name] = Spread(kind, centre, width)
        return spreads

    def _varied(self) -> Device:
        device = self.device_in(self.spreads)
        fixed = [(f"task.{c.key}", c.operator.names) for c in device.controls]
        for c in device.couplings:
            fixed += [(f"task.{c.key}.operator", c.operator.names)]
            fixed += [(f"task.{c.key}.phase", unknowns(c.phase))]
        terms = [unknowns(coefficient) for coefficient, _ in device.hamiltonian]
        fixed += [("a term that depends on t", names - {"t"}) for names in terms if "t" in names]
        for name in self.spreads:
            if name not in keys.unused_parameters(self.spec, ["start"]) and name not in keys.KEYS:
                fixed += [("task.start", frozenset([name]))]
        remedy = "a spread can enter rates, efficiencies and the constant terms of task.hamiltonian"
        for place, names in fixed:
            if names:
                raise InputError(f"task.spread.{min(names)} enters {place}; {remedy}")
        terms += [unknowns(c.rate) | unknowns(c.efficiency) for c in device.couplings]
        if idle := set(self.spreads).difference(*terms):
            raise InputError(f"task.spread.{min(idle)} has no effect; {remedy}")
        return device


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
