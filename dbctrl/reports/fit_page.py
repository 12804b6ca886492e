"""The page of a fit or a filter: the model's values, and its tests on the innovations."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from dbctrl.inference.checks import ColumnCheck, ModelCheck, sentences
from dbctrl.inference.fitted import Fit
from dbctrl.records.series import Array
from dbctrl.reports.pages import render
from dbctrl.reports.plots import COLOURS, GREY, canvas, legend, png, short

_MOST_COLUMNS, _MOST_GROUPS, _POINTS, _SIGNAL_BINS = 6, 4, 40, 12


def fit_page(found: Fit, source: str) -> bytes:
    assert found.check is not None
    return _page(found.check, "task" if found.task is None else found.task.name, source, found)


def check_page(check: ModelCheck, name: str, source: str) -> bytes:
    return _page(check, name, source, None)


def _page(check: ModelCheck, name: str, source: str, found: Fit | None) -> bytes:
    doubts = sentences(found.doubts) if found else []
    pictures = {
        "record": _mean_record(check),
        "time": _panels(check, _mean_over_time, _variance_over_time),
        "memory": _panels(check, _autocorrelation, _against_signal),
    }
    values = {"check": check, "name": name, "source": source, "found": found, "doubts": doubts}
    return render("fit.html", pictures=pictures, **values)


def _binned(values: Array) -> tuple[Array, Array]:
    """The mean of [shot, period] in windows of time, and the samples in each."""
    windows = np.array_split(values, min(_POINTS, values.shape[1]), 1)
    counts = np.array([np.isfinite(w).sum() or np.nan for w in windows], dtype=float)
    return np.array([np.nansum(w) for w in windows]) / counts, counts


def _points(axes: Axes, x: Array, y: Array, errors: Array, colour: str = COLOURS[0]) -> None:
    axes.errorbar(x, y, 2 * errors, fmt="o", ms=3, lw=0.8, color=colour)
    axes.margins(x=0.02)


def _time_label(check: ModelCheck) -> str:
    return f"time ({check.time_unit})" if check.time_unit else "time"


def _mean_record(check: ModelCheck) -> bytes:
    columns, times = check.columns[:_MOST_COLUMNS], _binned(check.times[None])[0]
    firsts = sorted(np.unique(check.groups, return_index=True)[1].tolist())
    with canvas(0.5 + 2.3 * len(columns)) as figure:
        panels = figure.subplots(len(columns), sharex=True, squeeze=False)[:, 0]
        for axes, column in zip(panels, columns, strict=True):
            handles, noise = {}, float(np.nanstd(column.innovations))
            for first, colour in zip(firsts[:_MOST_GROUPS], COLOURS, strict=False):
                shots = check.groups == check.groups[first]
                signal = column.signal[shots]
                means, counts = _binned(column.innovations[shots] + signal)
                _points(axes, times, means, noise / np.sqrt(counts), colour)
                label = f"start of shot {first + 1}" if len(firsts) > 1 else "model"
                handles[label] = axes.plot(times, _binned(signal)[0], color=colour)[0]
            axes.set(title=short(column.title, 60), ylabel="standard deviations")
            legend(axes, handles if axes is panels[0] else {})
        panels[-1].set_xlabel(_time_label(check))
        return png(figure)


def _panels(check: ModelCheck, *drawings: Callable[[Axes, ModelCheck, ColumnCheck], str]) -> bytes:
    columns = check.columns[:_MOST_COLUMNS]
    with canvas(2.6 * len(columns)) as figure:
        rows = figure.subplots(len(columns), len(drawings), squeeze=False)
        for row, column in zip(rows, columns, strict=True):
            for axes, draw in zip(row, drawings, strict=True):
                axes.set_title(f"{short(column.title)}: {draw(axes, check, column)}")
        return png(figure)


def _over_time(axes: Axes, check: ModelCheck, values: Array, level: float) -> None:
    means, counts = _binned(values)
    _points(axes, _binned(check.times[None])[0], means, np.nanstd(values) / np.sqrt(counts))
    axes.axhline(level, color=GREY)
    axes.set_xlabel(_time_label(check))


def _mean_over_time(axes: Axes, check: ModelCheck, column: ColumnCheck) -> str:
    _over_time(axes, check, column.innovations, 0)
    return "mean"


def _variance_over_time(axes: Axes, check: ModelCheck, column: ColumnCheck) -> str:
    _over_time(axes, check, np.square(column.innovations - np.nanmean(column.innovations)), 1)
    return "variance"


def _autocorrelation(axes: Axes, check: ModelCheck, column: ColumnCheck) -> str:
    values, errors = column.autocorrelation
    _points(axes, np.arange(1.0, len(values) + 1), values, errors)
    axes.axhline(0, color=GREY)
    axes.set_xlabel("lag (periods)")
    axes.locator_params("x", integer=True)
    return "autocorrelation"


def _against_signal(axes: Axes, check: ModelCheck, column: ColumnCheck) -> str:
    live = np.isfinite(column.innovations)
    signal, innovations = column.signal[live], column.innovations[live]
    bins = np.array_split(np.argsort(signal), min(_SIGNAL_BINS, len(signal)))
    errors = np.array([innovations.std() / math.sqrt(len(part)) for part in bins])
    means = (np.array([values[part].mean() for part in bins]) for values in (signal, innovations))
    _points(axes, next(means), next(means), errors)
    axes.axhline(0, color=GREY)
    axes.set_xlabel("predicted signal (standard deviations)")
    return "mean against the signal"
