"""Looking along one parameter, such as a frequency, for maxima that lie between a scan's points.

The scan goes by the squared distance of the samples from their predicted means, which is smooth
even where an outcome becomes impossible. Its grid is refined until it follows the predictions.
"""

from collections.abc import Callable

import numpy as np

from dbctrl.records.series import Array

_FEWEST, _MOST = 25, 400  # points of a grid
_ROUGH = 0.6  # a prediction's mean squared step over its variance; 2 if the grid misses its swings
_FOLLOWED = 0.9  # the share of the predictions' variance that a grid must follow
_KEPT, _DEEPEST = 3, 6  # minima of a grid that are followed up, and grids within grids

Residuals = Callable[[float], Array | None]


def promising(residuals: Residuals, low: float, high: float, depth: int = 0) -> list[float]:
    """The few values from `low` to `high`, of one sign, that fit best.

    `residuals` gives the samples less their predictions, or None where there is no such system.
    """
    known: dict[float, Array] = {}
    values = new = np.geomspace(low, high, _FEWEST)
    while True:
        known |= {v: r.astype(np.float32) for v in new.tolist() if (r := residuals(v)) is not None}
        if len(known) < 3:
            return []
        grid = np.array(sorted(known, key=abs))
        table = np.array([known[value] for value in grid.tolist()])
        variances = table.var(0)
        followed = np.square(np.diff(table, axis=0)).mean(0) <= _ROUGH * variances + 1e-12
        share = variances[followed].sum() / (variances.sum() or 1) if variances.any() else 1.0
        if share >= _FOLLOWED or 2 * len(values) > (_MOST if not depth else 4 * _FEWEST):
            break
        values = np.geomspace(low, high, 2 * len(values) - 1)
        new = values[1::2]
    errors = np.square(table[:, followed]).sum(1, dtype=np.float64)
    beside = np.r_[np.inf, errors, np.inf]
    dips = np.flatnonzero((errors < beside[:-2]) & (errors <= beside[2:]))
    dips = dips[errors[dips].argsort()][:_KEPT]
    if share >= _FOLLOWED or depth == _DEEPEST:
        return [_vertex(grid, errors, dip) for dip in dips]
    # The slow samples have told roughly where to look, and there a finer grid follows the others.
    found = []
    for dip in dips[: 1 if depth else _KEPT]:
        ends = grid[max(dip - 3, 0)], grid[min(dip + 3, len(grid) - 1)]
        found += promising(residuals, *ends, depth + 1)[:1]
    return found


def _vertex(grid: Array, errors: Array, dip: int) -> float:
    """Of the parabola through a minimum and its neighbours."""
    if not 0 < dip < len(grid) - 1:
        return float(grid[dip])
    before, middle, after = errors[dip - 1 : dip + 2]
    shift = (before - after) / (2 * (before - 2 * middle + after))
    return float(np.interp(dip + shift, range(len(grid)), grid))
