"""Records that are spread over many files or sheets."""

import glob
import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dbctrl.errors import InputError, warn
from dbctrl.records.cells import bare_name, folded, natural_key
from dbctrl.records.series import Series

_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".lvm", ".npy", ".npz", ".mat", ".nc", ".cdf"}
_SUFFIXES |= {".nc4", ".h5", ".hdf", ".hdf5", ".xlsx", ".xlsm"}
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


def as_shots(parts: Sequence[Series], source: str) -> Series:
    """The shots of all parts, one after another. Channels are matched by their names."""
    first, shots, applied = parts[0], [], []
    names = [bare_name(name) for name in first.names]
    for part in parts:
        _require_same_times(first, part)
        theirs = [bare_name(name) for name in part.names]
        matched = sorted(theirs) == sorted(names) and len(set(names)) == len(names)
        if len(theirs) != len(names) or (len(names) > 1 and not matched and theirs != names):
            raise InputError(
                f"{part.source} has the channels {list(part.names)} but {first.source} has "
                f"{list(first.names)}; give all the same, or choose with channels="
            )
        if (part.amplitudes is None) != (first.amplitudes is None):
            raise InputError(f"only one of {part.source} and {first.source} has amplitudes")
        shots.append(part.values[..., [theirs.index(n) for n in names]] if matched else part.values)
        if part.amplitudes is not None:
            repeats = len(part.values) if len(part.amplitudes) == 1 else 1
            applied.append(part.amplitudes.repeat(repeats, 0))
    if len({part.shape[1:] for part in applied}) > 1:
        raise InputError(f"the amplitudes in {source} differ in shape; give all shots the same")
    amplitudes = np.concatenate(applied) if applied else None
    return replace(first, values=np.concatenate(shots), source=source, amplitudes=amplitudes)


def as_channels(parts: Mapping[str, Series], source: str) -> Series:
    first = next(iter(parts.values()))
    for part in parts.values():
        _require_same_times(first, part)
        if part.values.shape != (*first.values.shape[:2], 1):
            raise InputError(
                f"{part.source} is not one channel of {len(first.values)} shots; if each column "
                "is a shot, pass axes='time,shot', or else choose one sheet with dataset="
            )
    values = np.concatenate([part.values for part in parts.values()], 2)
    return replace(first, values=values, names=tuple(parts), source=source)


def _require_same_times(first: Series, part: Series) -> None:
    ours, theirs = first.values.shape[1], part.values.shape[1]
    if ours != theirs:
        raise InputError(
            f"{part.source} has {theirs} samples but {first.source} has {ours}; cut all to one "
            "length, or leave one out"
        )
    if first.dt and part.dt and not math.isclose(first.dt, part.dt, rel_tol=1e-3):
        raise InputError(
            f"{part.source} has times in steps of {part.dt:g} but {first.source} in steps of "
            f"{first.dt:g}; read records of one period together"
        )
