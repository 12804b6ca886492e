"""The values that a file marks as missing, by netCDF's and the CF conventions' attributes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

MARKS = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
OVERFLOW = 9.9e36  # netCDF fills with 9.97e36, and instruments report 9.9e37 for no reading
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}  # of what netCDF never wrote; bytes have none


def masked(values: np.ndarray, marks: Mapping[str, Any]) -> np.ndarray:
    """Stored values, with a mask over those that `marks` rule out."""
    if values.dtype.kind not in "iufc":
        return values
    numbers = {key: np.ravel(marks[key]) for key in MARKS if marks.get(key) is not None}
    numbers = {key: given for key, given in numbers.items() if given.dtype.kind in "iufc"}
    if values.dtype.kind == "f":  # -999.9 in double precision is not -999.9 in single
        numbers = {key: given.real.astype(values.dtype) for key, given in numbers.items()}
    mask = np.zeros(values.shape, bool) if numbers else np.ma.nomask
    for key, given in numbers.items():
        if key in ("_FillValue", "missing_value"):
            mask = mask | np.isin(values, given)
        elif given.size:
            mask = mask | (values.real < given[0]) if key != "valid_max" else mask
            mask = mask | (values.real > given[-1]) if key != "valid_min" else mask
    return np.ma.masked_array(values, mask)


def masked_after_unpacking(
    values: np.ndarray, attributes: Mapping[str, Any], encoding: Mapping[str, Any]
) -> np.ndarray:
    """xarray applies `_FillValue`, but neither the default one nor a valid range."""
    stored = np.dtype(encoding.get("dtype", values.dtype))
    if stored.kind not in "iuf" or values.dtype.kind not in "iuf":
        return values
    limits = {key: np.ravel(attributes[key]) for key in MARKS if key in attributes}
    if str(encoding.get("_Unsigned")).lower() == "true":
        limits = {
            key: given.astype(stored).view(f"u{stored.itemsize}") for key, given in limits.items()
        }
    elif "dtype" in encoding and encoding.get("_FillValue") is None:
        limits.setdefault("_FillValue", np.ravel(_DEFAULT_FILLS.get(stored.str[1:], [])))
    if not any(given.size for given in limits.values()):
        return values
    if not {"scale_factor", "add_offset"} & set(encoding):
        return masked(values, limits)
    packed = (values - np.float64(encoding.get("add_offset", 0))) / encoding.get("scale_factor", 1)
    packed = packed.round() if stored.kind != "f" else packed
    # Limits of another type than the stored one are meant for the unpacked values.
    unpacked = {k: v for k, v in limits.items() if v.dtype.kind == "f" != stored.kind}
    mask = np.ma.getmask(masked(packed, {k: v for k, v in limits.items() if k not in unpacked}))
    return np.ma.masked_array(values, mask | np.ma.getmask(masked(values, unpacked)))
