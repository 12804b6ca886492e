"""Recognising a task's channels and controls, and the labels of shots, among a file's names."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

from dbctrl.records.cells import folded, role_of, words_of

_QUADRATURES = {"re": "i", "real": "i", "x": "i", "im": "q", "imag": "q", "y": "q"}
_UNIT = re.compile(r"\s*[(\[][^\d()\[\]]*[)\]]\s*$")


class Names(NamedTuple):
    """What a task calls the columns of its record, and its controls; "" where it has no name.

    A heterodyne channel `out` has the columns "out I" and "out Q".
    """

    channels: tuple[str, ...] = ()
    controls: tuple[str, ...] = ()


def _without_unit(name: str) -> str:
    return _UNIT.sub("", name)


def _words(name: str) -> tuple[str, ...]:
    """out_re, outI and "out I (V)" are one name."""
    words = words_of(re.sub(r"[(\[/,]", " ", _without_unit(name)))
    return (*words[:-1], _QUADRATURES.get(words[-1], words[-1])) if words[1:] else tuple(words)


def _last_part(name: str) -> tuple[str, ...]:
    """Without the instrument or the group, as in "Digitizer - z" and "adc/z"."""
    return _words(re.split(r" - |/(?!\d)", name)[-1])


def places_of(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Where each wanted name stands, if just one of `names` is a spelling of it."""
    places: list[int | None] = [None] * len(wanted)
    spellings: list[Callable[[str], Hashable]] = [str, _without_unit, folded, _words, _last_part]
    for spell in spellings:
        sought = {k: spell(name) for k, name in enumerate(wanted) if name and places[k] is None}
        free = {p: spell(name) for p, name in enumerate(names) if name and p not in places}
        asked = Counter(sought.values())
        for k, key in sought.items():
            found = [place for place in free if free[place] == key]
            if key and len(found) == 1 == asked[key]:
                places[k] = found[0]
    return places


def places_within(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """As `places_of`, and then where a name is a part of just one other, as z is of z_raw."""
    places = places_of(wanted, names)
    spelt = [f" {' '.join(words_of(name))} " for name in names]
    for k, name in enumerate(wanted):
        part = f" {' '.join(words_of(name))} "
        found = [p for p, whole in enumerate(spelt) if p not in places and part in whole]
        if places[k] is None and part.strip() and len(found) == 1:
            places[k] = found[0]
    return places


def named_channels(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """Those of `names` that hold all the wanted channels, or none. One may hold I + iQ."""
    names = [name for name in names if not role_of(name)]
    places = places_of(wanted, names)
    for k, name in enumerate(wanted):
        if places[k] is None and name.endswith((" I", " Q")):
            places[k] = places_of([name[:-2]], names)[0]
    return [] if None in places else list(dict.fromkeys(names[p] for p in places if p is not None))


def named_controls(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """Likewise. A single letter must agree in case, since a column y is no control Y."""
    found = named_channels(wanted, names)
    pairs = zip(wanted, found, strict=False)
    agree = all(len(ours) > 1 or ours in _without_unit(theirs) for ours, theirs in pairs)
    return found if agree else []


def column_names(names: Sequence[str], widths: Iterable[int]) -> tuple[str, ...]:
    """The name of each column of values. A complex array is the two columns I and Q."""
    columns: list[str] = []
    for name, width in zip(names, widths, strict=True):
        pair = width == 2 and name and len(names) > 1
        columns += (
            [f"{_without_unit(name)} {part}" for part in "IQ"]
            if pair
            else ([name] if width == 1 else [""] * width)
        )
    return tuple(columns)


def shot_labels(labels: Iterable[object]) -> tuple[str, ...]:
    """3, 3.0, "003" and "shot_3" are one label. There are none if two shots have the same."""
    texts = [
        label.decode(errors="replace") if isinstance(label, bytes) else str(label)
        for label in labels
    ]
    numbers = [re.fullmatch(r"(?:\D*[^\d-]|\D+-)?(-?[0-9]{1,30})(?:\.0*)?", text) for text in texts]
    short = [str(int(n[1])) if n else folded(text) for n, text in zip(numbers, texts, strict=True)]
    return next((tuple(form) for form in (short, texts) if len(set(form)) == len(form)), ())


def are_rising(labels: Sequence[str]) -> bool:
    """Whether shots stand in the order of their numbers, if they are numbered."""
    if not all(re.fullmatch("-?[0-9]{1,30}", label) for label in labels):
        return True
    return list(labels) == sorted(labels, key=int)
