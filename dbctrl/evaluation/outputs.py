"""Writing a comparison into a run folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dbctrl.errors import InputError
from dbctrl.evaluation import plots
from dbctrl.evaluation.comparison import Comparison
from dbctrl.io.atomic import write_atomically
from dbctrl.io.results import FILE_NAME, write_results


def write_outputs(
    folder: str | Path,
    comparison: Comparison,
    history: Sequence[Mapping[str, Any]] | None = None,
    config: Mapping[str, Any] | str | None = None,
    *,
    replace: bool = False,
) -> dict[str, Path]:
    """Write results.json and the plots, and return their paths by file name."""
    folder = Path(folder)
    if (folder / FILE_NAME).exists() and not replace:
        raise InputError(f"{folder} already holds results; choose another folder")
    results = comparison.to_dict()
    picture = plots.cost_plot(results)
    paths = [write_results(folder / FILE_NAME, results)]
    paths.append(write_atomically(folder / "infidelity.png", picture))
    return {path.name: path for path in paths}
