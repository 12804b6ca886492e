"""The spreads of a task, and how their values reach its device.

A value that stands still in a rate, an efficiency, a wait or H₀ is a number for each trajectory.
Everywhere else it acts through a signal: a control that the run sets, and no controller sees.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, cast

import numpy as np

from dbctrl.errors import InputError
from dbctrl.model.spread import Spread
from dbctrl.tasks.language import keys
from dbctrl.tasks.language.channels import Coupling
from dbctrl.tasks.language.device import Control, Device, real_terms
from dbctrl.tasks.language.discrete import GateStep, MeasurementStep, Step, TimingStep
from dbctrl.tasks.language.keys import Plain
from dbctrl.tasks.language.reader import Reader
from dbctrl.tasks.language.scalars import Scalar, apply, unknown, unknowns, value_of
from dbctrl.tasks.language.values import Terms

_KINDS = ("normal", "uniform", "telegraph")
_MOST_PARTS, _TRIED = 16, 4000
_SMALL = 6  # levels: a cycle this small is traced whole if its rates are signals
_FAINTEST = 1e-12  # of its largest value: a channel whose rate is drawn keeps its record


class Signal(NamedTuple):
    """`value`, times the amplitude of the control `factor` if it names one."""

    value: Scalar
    factor: str | None = None


def read_spreads(
    reader: Reader, centre_of: Callable[[str], float], period: float
) -> dict[str, Spread]:
    spreads = {}
    for name, given in (reader.spec.get("spread") or {}).items():
        centre, key = centre_of(name), f"spread.{name}"
        if given is None:
            continue
        remedy = "write {normal: standard deviation} or {uniform: half the range}"
        if not isinstance(given, Mapping):
            raise keys.refusal(key, given, remedy)
        keys.require_keys(key, given, (*_KINDS, "correlation_time"))
        if len(kinds := [kind for kind in _KINDS if kind in given]) != 1:
            raise keys.refusal(key, dict(given), remedy)
        times = _times(reader, f"{key}.correlation_time", given.get("correlation_time"), period)
        if times and kinds == ["uniform"]:
            raise keys.refusal(key, dict(given), "it cannot move; use normal or telegraph")
        if width := reader.number(f"{key}.{kinds[0]}", given[kinds[0]]):
            spreads[name] = Spread(kinds[0], centre, width, times)
    return spreads


def _times(reader: Reader, key: str, given: Plain, period: float) -> tuple[float, ...]:
    if given is None:
        return ()
    listed = given if isinstance(given, list) else [given]
    if not 0 < len(listed) <= _MOST_PARTS:
        raise keys.refusal(key, given, f"give one time, or a list of up to {_MOST_PARTS}")
    times = tuple(reader.number(key, time, positive=True) for time in listed)
    if min(times) < period * (1 - 1e-9):
        raise InputError(
            f"task.{key}={min(times):g} is shorter than the period, {period:g}, within which a "
            "spread stands still; shorten the period, or write such fast noise as a channel"
        )
    return times


def trial_values(spreads: Mapping[str, Spread]) -> dict[str, np.ndarray]:
    """Draws that show how far the numbers of a device go."""
    random = np.random.default_rng(0)
    return {
        name: spread.path(random.normal(size=(_TRIED, 1, len(spread.times) or 1)), 1.0)[:, 0]
        for name, spread in spreads.items()
    }


def check_places(device: Device, spreads: Mapping[str, Spread], version: int) -> set[str]:
    """Refuse a spread where it cannot act, and return the names that do act on the device."""
    still = [(f"task.{c.key}.efficiency", unknowns(c.efficiency)) for c in device.couplings]
    still += [(f"task.{c.key}.dark_rate", unknowns(c.dark_rate)) for c in device.couplings]
    newer = [(f"task.{c.key}", c.operator.names) for c in device.controls if c.operator]
    never = [(f"task.{c.key}.operator", c.operator.names) for c in device.couplings]
    numbers = [unknowns(coefficient) for coefficient, _ in device.hamiltonian]
    for c in device.couplings:
        numbers.append(unknowns(c.rate))
        newer += [(f"task.{c.key}.phase", unknowns(c.phase))]
        newer += [(f"task.{c.key}.displacement", unknowns(part)) for part in c.displacement]
    timed = [*numbers, *(names for _, names in newer)]
    never += [
        ("a term that depends on t, or such a rate", names - {"t"})
        for names in timed
        if "t" in names
    ]
    for step in device.steps:
        if isinstance(step, GateStep) and step.unitary is not None:
            never += [(f"task.{step.key}, which is no generator or exp(…)", step.names)]
        newer += [(f"task.{step.key}", step.names)]
        if isinstance(step, MeasurementStep):
            entries = [entry for row in step.confusion for entry in row]
            still += [(f"task.{step.key}.confusion", unknowns(entry)) for entry in entries]
        elif isinstance(step, TimingStep) and step.offset is not None:
            still += [(f"task.{step.key}", unknowns(step.offset))]
    moving = [name for name, spread in spreads.items() if spread.times]
    _refuse(never, spreads, f"a spread can enter {PLACES[version >= 3]}")
    _refuse(
        newer,
        spreads if version < 3 else (),
        f"it can enter {PLACES[False]}, or more with format: 3",
    )
    _refuse(still, moving, "only a spread with no correlation_time can")
    return set(spreads) & set().union(*numbers, *(names for _, names in still + newer))


PLACES = {
    False: "rates, efficiencies, confusion matrices and the constant terms of task.hamiltonian",
    True: "H, a channel's numbers, gates, measurements, waits and the cost",
}


def _refuse(places: list[tuple[str, frozenset[str]]], names: Collection[str], remedy: str) -> None:
    for place, found in places:
        if found := found.intersection(names):
            raise InputError(f"task.spread.{min(found)} enters {place}; {remedy}")


class Rewired:
    """`device`, whose first controls are the `signals`. A `newer` task has format 3 or later."""

    def __init__(self, device: Device, spreads: Mapping[str, Spread], newer: bool) -> None:
        self._drawn, self._trials = frozenset(spreads), trial_values(spreads)
        self._moving = frozenset(name for name in spreads if spreads[name].times)
        is_traced = newer and device.steps and device.hamiltonian[0][1].shape[0] <= _SMALL
        self._in_rates = self._drawn if is_traced else self._moving
        self.signals: list[Signal] = []
        self._controls: list[Control] = []
        self._named = set(device.named)
        hamiltonian = [(c, m) for c, m in device.hamiltonian if not unknowns(c) & self._moving]
        for c, matrix in device.hamiltonian:
            if unknowns(c) & self._moving:
                self._signal(Signal(c), operator=Terms({1.0: matrix}))
        controls = [self._control(control) for control in device.controls]
        couplings = [self._coupling(coupling) for coupling in device.couplings]
        steps = [self._step(step) for step in device.steps]
        controls = [*self._controls, *controls]
        self.device = Device(hamiltonian, couplings, controls, steps, frozenset(self._named))

    def ends(self, value: Scalar) -> tuple[float, float]:
        values = np.nan_to_num(np.asarray(value_of(value, self._trials)).real)
        return float(values.min()), float(values.max())

    def _signal(
        self,
        signal: Signal,
        operator: Terms | None = None,
        bounds: tuple[float, float] | None = None,
        name: str = "",
    ) -> str:
        name = name or f"signal {len(self.signals)}"
        self.signals.append(signal)
        self._controls.append(Control("spread", name, operator, range=bounds))
        self._named.update([name] * (operator is None))
        return name

    def _split(self, terms: Terms) -> tuple[Terms, list[tuple[Scalar, Terms]]]:
        """The part that no spread enters, and the real coefficient and operator of each other."""
        if not terms.names & self._drawn:
            return terms, []
        parts = real_terms(terms)
        fixed = sum(cast(float, c) * m for c, m in parts if not unknowns(c))
        return Terms({1.0: fixed}), [(c, Terms({1.0: m})) for c, m in parts if unknowns(c)]

    def _control(self, control: Control) -> Control:
        if control.operator is None:
            return control
        fixed, drawn = self._split(control.operator)
        for c, operator in drawn:
            self._signal(Signal(c, control.name), operator)
        return dataclasses.replace(control, operator=fixed)

    def _coupling(self, c: Coupling) -> Coupling:
        def number(value: Scalar) -> Scalar:
            return unknown(self._signal(Signal(value))) if unknowns(value) & self._drawn else value

        rate = c.rate
        if unknowns(rate) & self._in_rates:
            most = max(self.ends(rate)[1], _FAINTEST)
            clipped = Signal(apply("max", rate, _FAINTEST * most))
            rate = unknown(self._signal(clipped, bounds=(_FAINTEST * most, most)))
        shifts = tuple(map(number, c.displacement))
        return dataclasses.replace(c, rate=rate, phase=number(c.phase), displacement=shifts)

    def _step(self, step: Step) -> Step:
        if isinstance(step, MeasurementStep):
            for name in sorted(step.names & self._drawn - self._named):
                usual = np.quantile(self._trials[name], [0.05, 0.95])  # where it is checked
                self._signal(Signal(unknown(name)), bounds=(usual[0], usual[1]), name=name)
        if not isinstance(step, GateStep):
            return step
        generators = {}
        for name, terms in step.generators.items():
            generators[name], drawn = self._split(terms)
            generators |= {self._signal(Signal(c, name or None)): g for c, g in drawn}
        return dataclasses.replace(step, generators=generators)
