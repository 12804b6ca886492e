"""Checking that a system's channels, measurements and controls fit together."""

from collections.abc import Sequence

from dbctrl.errors import InputError
from dbctrl.model.channel import Channel
from dbctrl.model.control import Control
from dbctrl.model.convert import as_operator
from dbctrl.model.measurement import Gate, Measurement, Operation
from dbctrl.model.timing import Entry, Stop, Wait

_PLACES = {Measurement: "measurement", Gate: "gate", Wait: "wait", Stop: "stop"}


def checked_channels(given: Sequence[Channel] | Channel, dimension: int) -> list[Channel]:
    channels = [given] if isinstance(given, Channel) else list(given)
    for index, channel in enumerate(channels):
        if not isinstance(channel, Channel):
            raise InputError(
                f"channels[{index}] is a {type(channel).__name__}; "
                "wrap it as dbctrl.Channel(operator, rate=..., efficiency=...)"
            )
        as_operator(channel.terms.constant, f"channels[{index}]", dimension, keep_sparse=True)
    return channels


def checked_cycle(given: Sequence[Entry] | Entry, dimension: int) -> list[Entry]:
    entries = [given] if isinstance(given, Entry) else list(given)
    for index, entry in enumerate(entries):
        if not isinstance(entry, Entry):
            raise InputError(
                f"measurements[{index}] is a {type(entry).__name__}; "
                "wrap it as dbctrl.Measurement([M0, M1]) or dbctrl.Gate(unitary)"
            )
        if isinstance(entry, Operation) and entry.dimension != dimension:
            raise InputError(
                f"measurements[{index}] has dimension {entry.dimension}, but the system has "
                f"dimension {dimension}; pass {dimension}×{dimension} matrices"
            )
    return entries


def control_places(
    controls: Sequence[Control | None],
    in_hamiltonian: Sequence[bool],
    channels: Sequence[Channel],
    cycle: Sequence[Entry],
) -> list[set[str]]:
    """Where each control acts: hamiltonian, rate, phase, displacement, gate, measurement, wait
    or stop.

    A bare operator is None among the `controls`.
    """
    names = [control.name if control else None for control in controls]
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"two controls are called {twice[0]!r}; give each a name of its own")
    places = [{"hamiltonian"} if acts else set() for acts in in_hamiltonian]
    uses = [use for channel in channels for use in channel.controls]
    for step in cycle:
        place = next(place for kind, place in _PLACES.items() if isinstance(step, kind))
        uses += [(place, control) for control in step.controls]
    for place, control in uses:
        listed = controls[names.index(control.name)] if control.name in names else None
        if listed is None or listed.range != control.range:
            raise InputError(
                f"a {place} uses the control {control.name!r}, which is not among the "
                "system's; list that same Control in System(..., controls=[...])"
            )
        places[names.index(control.name)].add(place)
    if idle := [name for name, acts in zip(names, places, strict=True) if not acts]:
        raise InputError(
            f"the control {idle[0]!r} acts nowhere; give it an operator, or use it in a "
            "Channel, a Gate, a Measurement, a Wait or a Stop"
        )
    return places
