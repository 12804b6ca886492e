"""Counter-based normal deviates: a SplitMix64 hash of the counter, then Box–Muller.

The logarithm and the sine are series, so that the loop over trajectories vectorises.
"""

import functools
from typing import Any

import numpy as np

from dbctrl.solvers.compiled.simd import threads
from dbctrl.solvers.compiled.simd.compilation import entry, inlined, inner

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_WORTH_A_THREAD = 2**15  # numbers
f32, u64 = np.float32, np.uint64


@inlined
def _mix(z: Any) -> Any:
    z = (z ^ (z >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
    return z ^ (z >> u64(31))


@inlined
def _log(x: Any) -> Any:
    # x = 2^e m with m in [1/√2, √2), and log m = 2 atanh((m − 1)/(m + 1))
    bits = f32(x).view(np.int32)
    exponent = np.int32(bits - 0x3F3504F3) >> 23
    m = np.int32(bits - (exponent << 23)).view(f32)
    s = (m - f32(1)) / (m + f32(1))
    z = s * s
    series = f32(1) + z * (f32(1 / 3) + z * (f32(1 / 5) + z * (f32(1 / 7) + z * f32(1 / 9))))
    return f32(exponent) * f32(0.6931471805599453) + f32(2) * s * series


@inlined
def _sine(x: Any) -> Any:
    z = x * x
    tail = f32(1 / 362880) + z * (f32(-1 / 39916800) + z * f32(1 / 6227020800))
    return x * (f32(1) + z * (f32(-1 / 6) + z * (f32(1 / 120) + z * (f32(-1 / 5040) + z * tail))))


@inner
def _fill_row(row: Any, key: Any, first_trajectory: int, angles: Any) -> None:
    """Two loops, since vectors of 64-bit integers hold half as many numbers as those of floats."""
    for i in range(len(row)):
        bits = _mix(key + u64(first_trajectory + i) * _STRIDE)
        # The top 40 bits, in two parts: only AVX-512 converts 64-bit integers to floats.
        high, low = np.int32(bits >> u64(44)), np.int32((bits >> u64(24)) & u64(0xFFFFF))
        row[i], angles[i] = f32(high) * f32(2**20) + f32(low), f32(np.int32(bits & u64(0xFFFFFF)))
    for i in range(len(row)):
        uniform = (row[i] + f32(0.5)) * f32(2.0**-40)
        angle = (angles[i] - f32(0x800000) + f32(0.5)) * f32(np.pi / 2**24)
        row[i] = np.sqrt(f32(-2) * _log(uniform)) * _sine(angle)


@functools.partial(entry, vectorise=True)
def _fill(out: Any, seed: Any, first: tuple[int, int], works: Any, worker: int) -> None:
    for row in range(len(out) * worker // len(works), len(out) * (worker + 1) // len(works)):
        _fill_row(out[row], _mix(seed + u64(first[0] + row) * _STRIDE), first[1], works[worker])


def fill_normals(out: np.ndarray, seed: np.uint64, first_row: int, first_trajectory: int) -> None:
    """Fill out[row, trajectory]; each value depends on the seed and its two indices alone."""
    workers = min(threads.count(), 1 + out.size // _WORTH_A_THREAD)
    works = np.empty((workers, out.shape[1] + 16), out.dtype)  # no two share a cache line
    _fill(out, seed, (int(first_row), int(first_trajectory)), works)
