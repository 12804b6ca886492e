"""Records that are spread over many files or sheets."""

import glob
import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dbctrl.errors import InputError, warn
from dbctrl.records.archive import RECORD_NAMES
from dbctrl.records.axes import numbered_shots, shot_numbers
from dbctrl.records.cells import bare_name, folded, natural_key, role_of, stated_order
from dbctrl.records.names import places_of, shot_labels
from dbctrl.records.series import UNLESS_STOPPED, Request, Series, find_named

_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".lvm", ".npy", ".npz", ".mat", ".nc", ".cdf"}
_SUFFIXES |= {".nc4", ".h5", ".hdf", ".hdf5", ".xlsx", ".xlsm", ".parquet", ".feather", ".tdms"}
_SUFFIXES |= {".ptu"}
_NOTES = re.compile(r"readme|notes?|log|info|licen[cs]e")
_CHANNEL_NUMBER = re.compile(r"(?<![a-z])(?:c|ch|chan|channel)[ _-]?([0-9])(?![0-9])")


def files_of(path: Path) -> list[Path]:
    """The file itself, or those of a folder or a pattern, with shot_9 before shot_10."""
    if path.is_dir():
        return _in_folder(path)
    if path.exists() or not re.search(r"[*?[]", str(path)):
        return [path]
    files = [Path(name) for name in glob.glob(str(path), recursive=True) if Path(name).is_file()]
    if not files:
        raise InputError(f"no file matches {path}; check the pattern")
    return in_order(files)


def in_order(files: Sequence[Path]) -> list[Path]:
    return sorted(files, key=lambda file: natural_key(str(file)))


def _in_folder(folder: Path) -> list[Path]:
    """The largest family of files whose names differ only in their numbers."""
    try:
        files = [file for file in folder.iterdir() if file.suffix.lower() in _SUFFIXES]
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}; check the path") from None
    parts = [part for part in folder.glob("*=*/*.parquet") if not files]
    if parts and all(role_of(part.parent.name.partition("=")[0]) == "trajectory" for part in parts):
        return in_order(parts)  # a Parquet data set, partitioned by shot
    files = [f for f in files if f.name[0] not in ".~" and not _NOTES.fullmatch(folded(f.stem))]
    families: dict[str, list[Path]] = defaultdict(list)
    for file in in_order([file for file in files if file.is_file()]):
        families[re.sub("[0-9]+", "*", folded(file.name))].append(file)
    if not families:
        raise InputError(
            f"{folder} is a folder with no file of records; give a file, or a pattern such as "
            f"'{folder / '*' / '*.csv'}'"
        )
    largest, *others = sorted(families.values(), key=len, reverse=True)
    if others and 2 * len(others[0]) > len(largest):
        raise InputError(
            f"{folder} holds files named {list(families)[:8]}; choose those that are shots with "
            f"a pattern, such as '{folder / re.sub('[0-9]+', '*', largest[0].name)}', or "
            f"'{folder / ('*' + largest[0].suffix)}' for all"
        )
    if len({tuple(_CHANNEL_NUMBER.findall(folded(file.name))) for file in largest}) > 1:
        raise InputError(
            f"{folder} seems to hold a file for each channel, such as {largest[0].name}; join "
            f"the channels in one table, or pass '{folder / '*'}' if each file is a shot"
        )
    if others:
        names = [file.name for family in others for file in family]
        warn(f"{folder}: {names[:8]} were left out; to read other files, give a pattern")
    return largest


def file_numbers(files: Sequence[Path]) -> tuple[str, ...]:
    """The labels of files that hold a shot each: the one number by which their names differ."""
    numbers = [re.findall("[0-9]+", f"{file.parent.name} {file.stem}") for file in files]
    varying = [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]
    return shot_labels(varying[0]) if len(varying) == 1 else ()


def joined_tables(
    sizes: Mapping[str, int],
    read: Callable[[str, Request], Series],
    request: Request,
    path: str,
    noun: str,
) -> Series:
    """The one table of numbers among sheets or groups; or those named as shots or as channels."""
    names = list(sizes)
    if request.dataset is not None:
        return read(names[find_named(request.dataset, names, path)], request)
    names = [name for name in names if sizes[name] and 4 * sizes[name] >= max(sizes.values())]
    names = [name for name in names if bare_name(name) in RECORD_NAMES] or names or [*sizes][:1]
    if len(names) == 1:
        if passed := [name for name in sizes if sizes[name] > 2 and name != names[0]]:
            warn(f"{path}: {noun} {names[0]!r} was read and not {passed}; choose with dataset=")
        return read(names[0], request)
    if len(shots := numbered_shots(names) or {}) == 1:
        names = [names[place] for place in shots.popitem()[1]]
        return as_shots(
            [read(name, request) for name in names], path, shot_numbers(names), request.ragged
        )
    order, named = stated_order(names), request.choosing(None, ()).among(names).channels
    if named or order and not bare_name(names[0])[-1:].isdigit() or bare_name(names[0])[:2] == "ch":
        places = [find_named(name, names, path) for name in request.channels or named] or order
        whole = request.choosing(None, channels=())
        parts = {names[k]: read(names[k], whole) for k in places or range(len(names))}
        return as_channels(parts, path)
    raise InputError(
        f"{path} has numbers in the {noun}s {names[:20]}; choose one with dataset=, or name "
        "them shot 1, shot 2, … if each is a shot"
    )


def as_shots(parts: Sequence[Series], source: str, labels: Sequence[str], ragged: bool) -> Series:
    """The shots of all parts, one after another. Channels and controls are matched by name.

    `labels` are those of the parts, which serve if each is one shot that has none of its own.
    """
    first, shots, applied, begins = parts[0], [], [], []
    if ragged:
        longest = max(part.values.shape[1] for part in parts)
        parts = [_lengthened(part, longest) for part in parts]
        first = next((part for part in parts if part.dt), parts[0])
    for part in parts:
        _require_same_times(first, part)
        if (order := _same_columns(first.names, part.names)) is None:
            raise InputError(
                f"{part.source} has the channels {list(part.names)} but {first.source} has "
                f"{list(first.names)}; give all the same, or choose with channels="
            )
        if (part.amplitudes is None) != (first.amplitudes is None):
            raise InputError(f"only one of {part.source} and {first.source} has amplitudes")
        shots.append(part.values[..., order])
        if part.amplitudes is not None:
            repeats = len(part.values) if len(part.amplitudes) == 1 else 1
            order = _same_columns(first.controls, part.controls)
            applied.append(part.amplitudes[..., order or slice(None)].repeat(repeats, 0))
        if part.begins is not None:
            begins.append(np.broadcast_to(part.begins, len(part.values)))
    if len({part.shape[1:] for part in applied}) > 1:
        raise InputError(f"the amplitudes in {source} differ in shape; give all shots the same")
    values, own = np.concatenate(shots), shot_labels(n for part in parts for n in part.shots)
    return replace(
        first,
        values=values,
        source=source,
        amplitudes=np.concatenate(applied) if applied else None,
        shots=next((tuple(given) for given in (own, labels) if len(given) == len(values)), ()),
        begins=np.concatenate(begins) if len(begins) == len(parts) else None,
    )


def _lengthened(part: Series, periods: int) -> Series:
    gap = [(0, 0), (0, periods - part.values.shape[1]), (0, 0)]
    applied = None if part.amplitudes is None else np.pad(part.amplitudes, gap)
    return replace(
        part, values=np.pad(part.values, gap, constant_values=np.nan), amplitudes=applied
    )


def _same_columns(ours: Sequence[str], theirs: Sequence[str]) -> list[int] | None:
    if len(ours) != len(theirs):
        return None
    if None not in (places := places_of(ours, theirs)):
        return [place for place in places if place is not None]
    alike = len(ours) == 1 or [*map(bare_name, ours)] == [*map(bare_name, theirs)]
    return list(range(len(ours))) if alike else None


def as_channels(parts: Mapping[str, Series], source: str) -> Series:
    first = next(iter(parts.values()))
    for part in parts.values():
        _require_same_times(first, part)
        if part.values.shape != (*first.values.shape[:2], 1):
            raise InputError(
                f"{part.source} is not one channel of {len(first.values)} shots; if each column "
                "is a shot, pass axes='time,shot', or else choose one sheet with dataset="
            )
    aligned = [
        part.values[[part.shots.index(label) for label in first.shots]]
        if first.shots != part.shots and set(first.shots) == set(part.shots)
        else part.values
        for part in parts.values()
    ]
    values = np.concatenate(aligned, 2)
    return replace(first, values=values, names=tuple(parts), source=source)


def _require_same_times(first: Series, part: Series) -> None:
    ours, theirs = first.values.shape[1], part.values.shape[1]
    if ours != theirs:
        raise InputError(
            f"{part.source} has {theirs} samples but {first.source} has {ours}; cut all to one "
            f"length, leave one out, or {UNLESS_STOPPED}"
        )
    if first.dt and part.dt and not math.isclose(first.dt, part.dt, rel_tol=1e-3):
        raise InputError(
            f"{part.source} has times in steps of {part.dt:g} but {first.source} in steps of "
            f"{first.dt:g}; read records of one period together"
        )
