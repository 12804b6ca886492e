"""Writing a comparison into a run folder: results.json, the plots and report.html."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dbctrl.atomic import write_atomically
from dbctrl.errors import InputError
from dbctrl.evaluation.comparison import Comparison
from dbctrl.locks import reserved_folder
from dbctrl.reports import plots
from dbctrl.reports.pages import run_page
from dbctrl.reports.response import response_columns, response_plot
from dbctrl.reports.sensing import observables_plot, posterior_plot
from dbctrl.reports.showcase import oscillator_plot, showcase, trajectory_plot
from dbctrl.reports.tree import decision_tree, has_tree, tree_plot
from dbctrl.storage.folder import RESULT_FILES
from dbctrl.storage.result_types import SweepPoint
from dbctrl.storage.results import FILE_NAME, write_results

_MOST_HISTORY = 2000


def write_outputs(
    folder: str | Path,
    comparison: Comparison,
    history: Sequence[Mapping[str, Any]] | None = None,
    config: Mapping[str, Any] | str | None = None,
    *,
    sweep: Sequence[SweepPoint] = (),
    replace: bool = False,
) -> dict[str, Path]:
    """Write the scores first, then what is drawn from them.

    Args:
        folder: created if need be.
        comparison: from `evaluate`.
        history: rows of "step" and any of "loss", "validation_hold" and "validation_mean".
        config: shown in the report; a mapping, or text. By default the task's description.
        sweep: the points that `sweeps.sweep` returned.
        replace: allow a folder that already holds results, as a resumed run needs.

    Returns:
        The paths written, by file name.
    """
    folder = Path(folder)
    with reserved_folder(folder, names=RESULT_FILES):
        if not replace and (folder / FILE_NAME).exists():
            raise InputError(f"{folder} already holds the results of a run; choose another folder")
        return _write(folder, comparison, history, config, sweep)


def _write(
    folder: Path,
    comparison: Comparison,
    history: Sequence[Mapping[str, Any]] | None,
    config: Mapping[str, Any] | str | None,
    sweep: Sequence[SweepPoint],
) -> dict[str, Path]:
    results = comparison.to_dict()
    if history:
        results["history"] = _thinned_history(history)
    if sweep:
        results["sweep"] = list(sweep)
    paths = [write_results(folder / FILE_NAME, results)]

    pictures = plots.result_plots(results)
    show = showcase(comparison)
    pictures["trajectory"] = trajectory_plot(show)
    if has_tree(comparison.task):
        pictures["tree"] = tree_plot(decision_tree(show), comparison.task)
    elif response_columns(comparison.task):
        pictures["response"] = response_plot(show)
    own = {"posterior": posterior_plot(show), "observables": observables_plot(show)}
    own["wigner"] = oscillator_plot(show)
    pictures |= {name: picture for name, picture in own.items() if picture}
    for name, picture in pictures.items():
        place = folder if name == "infidelity" else folder / "plots"
        paths.append(write_atomically(place / f"{name}.png", picture))
    if config is None and comparison.task.spec is not None:
        config = {"task": comparison.task.spec}
    paths.append(write_atomically(folder / "report.html", run_page(results, pictures, config)))
    return {path.name: path for path in paths}


def _thinned_history(history: Sequence[Mapping[str, Any]]) -> list[dict[str, float]]:
    """Plain numbers: every validation, and at most a few thousand other steps."""
    stride = len(history) // _MOST_HISTORY + 1
    return [
        {k: int(v) if k == "step" else float(v) for k, v in row.items() if v is not None}
        for i, row in enumerate(history)
        if i % stride == 0 or any(k.startswith("validation") and row[k] is not None for k in row)
    ]
