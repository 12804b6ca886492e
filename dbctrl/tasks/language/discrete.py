"""The gates, discrete measurements, waits and stops of a task, in the order of a period."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dbctrl.errors import InputError
from dbctrl.tasks.language import keys
from dbctrl.tasks.language.algebra import MAX_DENSE_DIMENSION
from dbctrl.tasks.language.expressions import whole_number
from dbctrl.tasks.language.keys import Plain
from dbctrl.tasks.language.numerics import Program
from dbctrl.tasks.language.reader import MAX_OPERATORS, Probes, Reader, settings_of, too_many
from dbctrl.tasks.language.scalars import Scalar, affine, is_complex, unknowns, value_of
from dbctrl.tasks.language.syntax import Fault
from dbctrl.tasks.language.values import Deferred, Terms

_TOLERANCE = 1e-5
_MOST_PERIODS = 10**5


@dataclass(frozen=True)
class GateStep:
    """A `unitary`, or exp(−i(G[""] + Σ u G[u])) for `generators` G by the names of controls u."""

    key: str
    periods: tuple[int, ...] | None
    generators: dict[str, Terms]
    unitary: Terms | Deferred | None = None

    @property
    def names(self) -> frozenset[str]:
        parts = self.generators.values() if self.unitary is None else [self.unitary]
        return frozenset(self.generators).union(*(part.names for part in parts)) - {""}


@dataclass(frozen=True)
class MeasurementStep:
    key: str
    periods: tuple[int, ...] | None
    kraus: tuple[Terms | Deferred, ...]
    confusion: tuple[tuple[Scalar, ...], ...]  # empty for none

    @property
    def names(self) -> frozenset[str]:
        """The unknowns of the Kraus operators."""
        return frozenset().union(*(operator.names for operator in self.kraus))


@dataclass(frozen=True)
class TimingStep:
    """A wait of offset + scale × control, or with no offset a stop on that control."""

    key: str
    control: str | None
    scale: float = 1.0
    offset: Scalar | None = None
    periods = None

    @property
    def names(self) -> frozenset[str]:
        return frozenset([self.control] if self.control else [])


Step = GateStep | MeasurementStep | TimingStep


def read_steps(reader: Reader, probes: Probes) -> list[Step]:
    """In the order of `order`, or else as they stand in the task."""
    later = keys.later_keys(reader.spec)
    steps: list[tuple[str, Step]] = []
    for section in filter({"gates", "measurements"}.__contains__, later):
        if reader.section(section) and reader.space.dimension > MAX_DENSE_DIMENSION:
            raise InputError(
                f"task.{section} take at most {MAX_DENSE_DIMENSION:,} levels; use fewer"
            )
        read = _gate if section == "gates" else _measurement
        for name, given in reader.section(section):
            if given is not None:
                steps.append((str(name), read(reader, f"{section}.{name}", given, probes)))
    if (order := later.get("order")) is None:
        return [step for _, step in steps]
    named = dict(steps)
    if len(named) < len(steps):
        raise keys.refusal("order", order, "give each gate and measurement a name of its own")
    if not isinstance(order, list) or len(order) > MAX_OPERATORS:
        raise keys.refusal(
            "order", order, f"write it as a list of names, such as [{', '.join(named)}]"
        )
    for name in (names := [str(name) for name in order if not isinstance(name, Mapping)]):
        if name not in named:
            forms = {"wait": "write {wait: time}", "stop": "write {stop: control}"}
            remedy = keys.suggestion(
                name, named, forms.get(name.split()[0] if name else "", "remove it")
            )
            raise keys.refusal("order", order, f"{name} is no gate or measurement; {remedy}")
    if missing := [name for name in named if name not in names]:
        raise keys.refusal("order", order, f"it leaves out {missing[0]}; add that")
    return [
        _timing(reader, f"order.{k}", entry) if isinstance(entry, Mapping) else named[str(entry)]
        for k, entry in enumerate(order)
    ]


def _timing(reader: Reader, key: str, given: Mapping[str, Plain]) -> TimingStep:
    keys.require_keys(key, given, ("wait", "stop"))
    if len(given) != 1:
        raise keys.refusal(key, dict(given), "write {wait: time} or {stop: control}")
    [(word, text)] = given.items()
    with reader.blaming(f"{key}.{word}", text):
        value = reader.value(text)
        if not isinstance(value, Scalar) or is_complex(value):
            raise Fault("it is no real number; give one, or the name of a control")
        reader.require_constant(unknowns(value) - reader.controls)
        parts = affine(value, frozenset(reader.controls))
        if parts is None or len(parts.keys() - {""}) > 1:
            raise Fault("it is not linear in one control; write it as a*control + b")
        offset = parts.pop("", 0.0)
        control, scale = next(iter(parts.items()), (None, 1.0))
        if not isinstance(scale, float):
            raise Fault(f"the factor on {control} varies; make it a fixed number")
        if word == "stop" and (control is None or scale != 1 or offset != 0):
            raise Fault("it is no control; name one, whose upper half of its range means stop")
    return TimingStep(key, control, scale, offset if word == "wait" else None)


def _periods(reader: Reader, key: str, given: Plain) -> tuple[int, ...] | None:
    """A number, `first..last`, `2*k for k in 0..9`, or a list of these."""
    if given is None:
        return None
    periods: set[int] = set()
    with reader.blaming(f"{key}.periods", given):
        for item in given if isinstance(given, list) else [given]:
            if isinstance(item, str) and ".." in item and " for " not in item:
                first, last = (
                    whole_number(reader.value(end), "an end of it") for end in item.split("..", 1)
                )
                periods.update(range(first, min(last, first + _MOST_PERIODS) + 1))
            else:
                periods.update(whole_number(k, "a period") for _, k in reader.members(item))
            if len(periods) > _MOST_PERIODS:
                raise Fault(f"it has over {_MOST_PERIODS:,} periods; leave it out for all of them")
        if min(periods, default=0) < 0:
            raise Fault("it has a negative period; count from 0")
    return tuple(sorted(periods))


def _gate(reader: Reader, key: str, given: Plain, probes: Probes) -> GateStep:
    remedy = "write {generator: G} for exp(-i*G), or {unitary: U}"
    if not isinstance(given, Mapping) or "shape" in given:
        raise keys.refusal(key, given, remedy)
    entry = settings_of(key, given, ("generator", "unitary", "periods"), "unitary")
    periods = _periods(reader, key, entry.pop("periods", None))
    if len(entry) != 1:
        raise keys.refusal(key, given, remedy)
    [(word, text)] = entry.items()
    with reader.blaming(f"{key}.{word}", text):
        value = _timeless(reader, reader.square(reader.value(text)))
        if word == "generator":
            return GateStep(key, periods, reader.by_control(reader.operator(value), probes))
        if _incompleteness(reader, [value], probes) > _TOLERANCE:
            raise Fault("it is not unitary; check it, or give it as the generator G of exp(-i*G)")
        is_exponential = isinstance(value, Deferred) and value.function == "exp"
        is_linear = isinstance(value, Deferred) and isinstance(value.arguments[0], Terms)
        if not (value.names & reader.controls or (is_exponential and is_linear)):
            return GateStep(key, periods, {}, value)
        if not (isinstance(value, Deferred) and is_exponential):
            raise Fault(
                "a gate with controls is one exp(…); write each factor as a gate of its own"
            )
        generator = reader.operator(reader.algebra.combine("*", 1j, value.arguments[0]))
        return GateStep(key, periods, reader.by_control(generator, probes))


def _measurement(reader: Reader, key: str, given: Plain, probes: Probes) -> MeasurementStep:
    entry = settings_of(key, given, ("kraus", "confusion", "periods"), "kraus")
    if "kraus" not in entry:
        raise InputError(f"task.{key}.kraus is missing; give a list of Kraus operators")
    listed = entry["kraus"]
    with reader.blaming(f"{key}.kraus", listed):
        members = [
            reader.members(item) for item in (listed if isinstance(listed, list) else [listed])
        ]
        kraus = [_timeless(reader, reader.square(value)) for each in members for _, value in each]
        if len(kraus) > MAX_OPERATORS:
            raise too_many(f"{key}.kraus", len(kraus))
        if not kraus:
            raise Fault("it has no outcome; list an operator for each, as [M0, M1]")
        if not (gap := _incompleteness(reader, kraus, probes)) <= _TOLERANCE:
            varying = any(operator.names & reader.controls for operator in kraus)
            raise Fault(
                f"Σ M†M differs from 1 by {gap:.3g}{' for some controls' * varying}; "
                "add the missing outcome, or correct the factors"
            )
    confusion = _confusion(reader, f"{key}.confusion", entry.get("confusion"), len(kraus), probes)
    return MeasurementStep(
        key, _periods(reader, key, entry.get("periods")), tuple(kraus), confusion
    )


def _timeless(reader: Reader, operator: Terms | Deferred) -> Terms | Deferred:
    reader.require_constant(operator.names - reader.controls)
    return operator


def _incompleteness(reader: Reader, operators: list[Terms | Deferred], probes: Probes) -> float:
    """The largest entry of Σ M†M − 1 at the probes."""
    d, program = reader.space.dimension, Program()
    reader.algebra.spend(len(operators) * d**3 / 10)
    with np.errstate(all="ignore"):
        matrices = (program.matrix(operator, probes) for operator in operators)
        gaps = np.abs(sum(m.conj().swapaxes(-1, -2) @ m for m in matrices) - np.eye(d))
    return float(np.nan_to_num(gaps, nan=np.inf).max())


def _confusion(
    reader: Reader, key: str, given: Plain, outcomes: int, probes: Probes
) -> tuple[tuple[Scalar, ...], ...]:
    if given is None:
        return ()
    rows = given
    if isinstance(given, str) and isinstance(reader.spec.get(given), list):
        rows = reader.spec[given]  # a parameter, whose entries may hold unknowns
    with reader.blaming(key, given):
        if not isinstance(rows, list):
            matrix = reader.value(given)
            if not isinstance(matrix, Terms) or matrix.fixed("it").imag.count_nonzero():
                raise Fault("it is no real matrix; write a row for each true outcome")
            if matrix.shape[0] == outcomes and matrix.shape[1] <= MAX_OPERATORS:
                rows = matrix.fixed("it").real.toarray().tolist()
        table = [row for row in rows if isinstance(row, list)] if isinstance(rows, list) else []
        if len(table) != outcomes or len({len(row) for row in table}) != 1:
            raise Fault(f"give {outcomes} rows of one length, one for each Kraus operator")
    confusion = tuple(tuple(reader.real(f"{key}[…]", p, 1) for p in row) for row in table)
    for index, row in enumerate(confusion):
        names = sorted(frozenset().union(*map(unknowns, row)))
        for name in [None, *names]:  # the sum must not move when a parameter does
            moved = {**probes, **({name: probes[name] * 0.99 + 1e-3} if name else {})}
            total = sum(complex(value_of(p, moved)).real for p in row)
            if abs(total - 1) > _TOLERANCE:
                reason = (
                    f"row {index} sums to {total:.6g}, not 1; row i holds P(reported j | true i)"
                )
                varying = f"the sum of row {index} varies with {name}; write one entry as 1 - …"
                raise keys.refusal(key, given, varying if name else reason)
    return confusion
