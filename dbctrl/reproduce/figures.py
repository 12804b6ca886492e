"""Drawing every figure into a folder, with figures.json."""

import io
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import torch
from tqdm.auto import tqdm

import dbctrl
from dbctrl.atomic import write_atomically
from dbctrl.errors import InputError
from dbctrl.locks import reserved_folder
from dbctrl.model.convert import as_count
from dbctrl.reproduce import collapse, heisenberg, ordering, preparation, region
from dbctrl.reproduce.drawing import STYLE, Number, Result, Settings

SUMMARY = "figures.json"
FORMAT = 1
# Each figure, and its rough share of the running time in percent.
FIGURES: dict[str, tuple[Callable[[Settings], Result], int]] = {
    "1_heisenberg": (heisenberg.draw, 10),
    "2_qubit": (preparation.draw_qubit, 10),
    "3_two_qubits": (preparation.draw_two_qubits, 25),
    "4_stable_region": (region.draw, 10),
    "5_collapse": (collapse.draw, 10),
    "6_ordering": (ordering.draw, 35),
}


def _entry(number: Number) -> dict[str, Any]:
    if not math.isfinite(number.ours):
        raise FloatingPointError(f"{number.quantity} came out as {number.ours}")
    return number._asdict()


def reproduce(
    folder: str | Path, seed: int = 0, quick: bool = False, replace: bool = False
) -> dict[str, Any]:
    """Write each figure as PNG and PDF, then figures.json, whose content is returned.

    `quick` uses few trajectories and coarse steps: it shows that all works, not the results.
    """
    folder, settings = Path(folder).expanduser(), Settings(as_count(seed, "seed", least=0), quick)
    names = [SUMMARY, *(f"{name}.{kind}" for name in FIGURES for kind in ("png", "pdf"))]
    with reserved_folder(folder, names=names):
        if (folder / SUMMARY).exists() and not replace:
            raise InputError(
                f"{folder} already holds {SUMMARY}; name another folder, or add --replace"
            )
        return _draw(folder, settings)


def _draw(folder: Path, settings: Settings) -> dict[str, Any]:
    quick = settings.quick
    files, figures = {}, {}
    layout = "{desc:<17}{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    bar = tqdm(total=sum(share for _, share in FIGURES.values()), bar_format=layout, smoothing=0)
    with bar, torch.no_grad(), matplotlib.rc_context(STYLE):
        for name, (draw, share) in FIGURES.items():
            bar.set_description_str(name)
            figure, numbers = draw(settings)
            for kind in ("png",) if quick else ("png", "pdf"):
                buffer = io.BytesIO()
                figure.savefig(buffer, format=kind, dpi=settings.size(150, 50))
                files[f"{name}.{kind}"] = buffer.getvalue()
            figures[name] = {
                "title": figure.get_suptitle(),
                "file": f"{name}.png",
                "numbers": [_entry(number) for number in numbers],
            }
            bar.update(share)
    summary = {
        "format": FORMAT,
        "dbctrl": dbctrl.__version__,
        "seed": settings.seed,
        "quick": quick,
        "figures": figures,
    }
    # Written last and together, so that an interrupted run leaves an earlier one whole.
    files[SUMMARY] = (json.dumps(summary, indent=2, ensure_ascii=False) + "\n").encode()
    for name, data in files.items():
        write_atomically(folder / name, data)
    return summary


def table(summary: dict[str, Any]) -> str:
    """The numbers that have a counterpart in the paper, as text for a terminal."""
    rows = [("", "ours", "paper")]
    for name, figure in summary["figures"].items():
        rows.append((name, "", ""))
        for number in figure["numbers"]:
            if number["paper"] is not None:
                error = f" ± {number['error']:.1g}" if number["error"] else ""
                ours, paper = f"{number['ours']:.3g}{error}", number["paper"]
                paper = paper if isinstance(paper, str) else f"{paper:.3g}"
                rows.append((f"  {number['quantity']}", ours, paper))
    first, second = (max(len(row[column]) for row in rows) for column in (0, 1))
    return "\n".join(f"{a:<{first}}  {b:<{second}}  {c}".rstrip() for a, b, c in rows)
