"""Photons' time tags, from Photon-HDF5 or PicoQuant's PTU, counted in each period."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dbctrl.errors import InputError, import_extra, warn
from dbctrl.records.archive import MAX_NUMBERS, as_input_error, texts_of
from dbctrl.records.cells import natural_key
from dbctrl.records.series import Request, Series, find_named
from dbctrl.solvers.memory import require_memory

if TYPE_CHECKING:
    import h5py

_ROUNDING = 1e-6  # of a bin: a tag this near to its end belongs to the next


def _spots(file: "h5py.File") -> list["h5py.Group"]:
    names = sorted(filter(re.compile(r"photon_data\d*").fullmatch, file), key=natural_key)
    return [file[name] for name in names if f"{name}/timestamps" in file]


def is_photon_hdf5(file: "h5py.File") -> bool:
    return bool(_spots(file))


def photon_hdf5_series(file: "h5py.File", path: Path, request: Request) -> Series:
    setup, spots = file.get("setup/detectors", {}), _spots(file)
    listed = np.ravel(setup["id"][()]).tolist() if "id" in setup else []
    labels = (
        dict(zip(listed, texts_of(setup["label"][()]), strict=False)) if "label" in setup else {}
    )
    times = {}
    for place, spot in enumerate(spots):
        if "timestamps_specs/timestamps_unit" not in spot:
            raise InputError(f"{path} does not state its timestamps_unit; add that, in seconds")
        seconds = spot["timestamps"][()] * _number(spot["timestamps_specs/timestamps_unit"])
        if "nanotimes" in spot and "nanotimes_specs/tcspc_unit" in spot:
            seconds += spot["nanotimes"][()] * _number(spot["nanotimes_specs/tcspc_unit"])
        detectors = spot["detectors"][()] if "detectors" in spot else np.zeros(len(seconds), int)
        kinds = spot.get("measurement_specs/detectors_specs", {})
        markers = {k for n in kinds if n.startswith("non_photon") for k in np.ravel(kinds[n][()])}
        # A detector that never clicked has a record too.
        every = {
            *np.unique(detectors).tolist(),
            *listed * (len(spots) == 1 and "detectors" in spot),
        }
        for number in sorted(every - markers or {0}):
            name = labels.get(number) or f"detector {number}"
            times[f"spot {place} {name}" if spots[1:] else name] = seconds[detectors == number]
    duration = _number(file["acquisition_duration"]) if "acquisition_duration" in file else 0.0
    return _counted(times, duration, path, request)


def _number(stored: "h5py.Dataset") -> float:
    return float(str(np.ravel(stored[()])[0]))  # 1e-9, also in single precision


def ptu_series(path: Path, request: Request) -> Series:
    library = import_extra("ptufile", "ptu")
    with as_input_error(path, "PTU"), library.PtuFile(path) as file:
        events = file.decode_records()
        if len(events) < file.number_records:
            raise EOFError(f"{len(events):,} of {file.number_records:,} records")
        seconds = events["time"] * file.global_resolution
        duration = float(seconds.max(initial=0))  # overflows and markers have times too
        seconds += events["dtime"] * file.tcspc_resolution if file.is_t3 else 0
        numbers = file.active_channels or (0,)
    times = {f"detector {number}": seconds[events["channel"] == number] for number in numbers}
    return _counted(times, duration, path, request)


def _counted(
    times: Mapping[str, np.ndarray], duration: float, path: Path, request: Request
) -> Series:
    """`times` are each detector's, in seconds. The record lasts `duration`, or to its last tag."""
    if (dt := request.dt) is None:
        raise InputError(f"{path} holds time tags; pass dt=, the period in which to count them")
    names = list(times)
    names = [names[find_named(n, names, str(path))] for n in request.among(names).channels] or names
    bins = {name: np.floor(tags / dt + _ROUNDING) for name, tags in times.items()}
    first = min((own.min() for own in bins.values() if len(own)), default=0)
    last = max((own.max() for own in bins.values() if len(own)), default=0)
    periods = math.floor(duration / dt + _ROUNDING)
    if not (0 < periods < first or first < 0):  # else the tags are a clock's that ran before
        first = 0
    periods = int(max(periods, last - first + 1))
    if periods * len(names) > MAX_NUMBERS:
        raise InputError(f"{path} has {periods:,} periods of {dt:g} s; count in a longer dt=")
    require_memory({"count in a longer dt=": 32 * periods * len(names)})
    if periods == 1:
        warn(f"{path} is shorter than one period of {dt:g} s; convert its seconds with time_scale=")
    counts = [np.bincount((bins[name] - first).astype(int), minlength=periods) for name in names]
    values, begins = np.stack(counts, -1)[None].astype(np.float64), np.array([float(first)])
    return Series(values, tuple(names), str(path), dt, "s", begins=begins, are_counts=True)
