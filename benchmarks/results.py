"""Runs the default jobs of the built-in tasks, and writes docs/results.md and the gallery.

    python -m benchmarks.results --only laboratory

It takes hours. Each job has one thread, and keeps its folder under runs/results, where a later
call finds it. Delete a folder to run its job again.
"""

import argparse
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path

import dbctrl
from benchmarks import devices
from benchmarks.jobs import CONTEST, contest, evaluation, job, minutes, results_of
from benchmarks.pages import DOCS, Rows, markdown, place
from dbctrl.atomic import write_atomically
from dbctrl.resources import conf_folder
from dbctrl.tasks.goals.base import figure_text

_SEEDS = ("", " seed=1", " seed=2")
_LABORATORY = [
    *(task + seed for task in ("reset", "binomial", "ramsey", "tracking") for seed in _SEEDS),
    *("gkp", "bit_flip_memory", "magnetometer"),
]
_HOMODYNE = ["fock", "bit_flip", "dicke", "qubit_prep", "fluorescence", "half_parity"]
_HOMODYNE += ["heisenberg_ground", "heisenberg_ground task.n=10"]
_DETECTION = ["dolinar", "adaptive_phase", "purification", "cavity_superposition", "photon_box"]
_SHIPPED = [f"bell_steer_{variant}" for variant in ("ideal", "mild", "lossy", "local")]
_SHIPPED += ["heisenberg_ground --trajectories 20000", "heisenberg_ground_6"]
_SMALL = [(f"{name}_small", None) for name in ("fock", "dicke", "bit_flip", "tracking")]
_SMALL += [("bell_steer", 16), ("bell_steer", 8), ("qubit_prep", 8)]
_PICTURES = {
    **dict.fromkeys(("fock", "bit_flip_memory"), "infidelity"),
    **dict.fromkeys(("tracking", "magnetometer"), "posterior"),
    **{"reset": "times", "binomial": "lifetimes", "gkp": "wigner", "ramsey": "shots"},
}


def _again(folder: Path, figure: str) -> str:
    """The policy's score on more trajectories, which the job did not draw."""
    if not (kept := folder / "again").exists():
        policy = dbctrl.load_policy(folder)
        if policy.kind == "table":  # its validation is the exact mean
            text = f"{results_of(folder)['history'][-1]['validation_final']:.4f}, exact"
        else:
            text = figure_text(dbctrl.score(policy.task, policy, 8000, seed=100).figures, figure)
        kept.write_text(text, "utf-8")
    return kept.read_text("utf-8")


def _jobs(jobs: list[str], again: bool = False) -> Rows:
    rows = [["task", "policy", *CONTEST, *["on 8,000 more", "gain"] * again, "minutes"]]
    for settings in jobs:
        results = results_of(folder := job(settings))
        cells, learned = contest(results), results["controllers"]["learned"]
        if again:
            cells.append(_again(folder, cells[0]))
            cells.append(figure_text(learned, "gain") if "gain" in learned else "")
        rows.append([f"`{settings}`", results["policy"]["kind"], *cells, minutes(folder)])
    return rows


def _main_job() -> Rows:
    rows = results_of(job("bell_steer"))["controllers"]
    return [["controller", "hold", "mean", "power"]] + [
        [f"`{name}`", figure_text(row, "hold"), figure_text(row, "mean"), f"{row['power']:.3g}"]
        for name, row in sorted(rows.items(), key=lambda pair: pair[1]["hold"])
    ]


def _shipped() -> Rows:
    rows = [["policy", *CONTEST]]
    for settings in _SHIPPED:
        rows.append([f"`{settings.split()[0]}`", *contest(results_of(evaluation(settings)))])
    return rows


def _small_steps() -> Rows:
    rows = [["step", "multiply-adds", "hold", "above the original's"]]
    for name, bits in _SMALL:
        original = dbctrl.load_policy(name.removesuffix("_small"))
        with tempfile.TemporaryDirectory() as scratch:
            step = dbctrl.load_policy(name)
            done = dbctrl.export_c(step, Path(scratch, "policy.c"), bits=bits)
        ours, theirs = (dbctrl.score(original.task, p) for p in (done.twin or step, original))
        excess = (100 * ours.minus(theirs)[key] / theirs.hold for key in ("hold", "hold_error"))
        cells = [f"{done.multiply_adds:,}", figure_text(ours.figures, "hold")]
        title = f"`{name}`" + f" in {bits} bits" * bool(bits)
        rows.append([title, *cells, "{:.1f}% ± {:.1f}%".format(*excess)])
    return rows


def gallery() -> None:
    for name, picture in _PICTURES.items():
        page, folder = DOCS / "gallery" / f"{name}.md", job(name)
        (source,) = folder.rglob(f"{picture}.png")
        write_atomically(page.with_suffix(".png"), source.read_bytes())
        place(page, "verdict", "".join(f"> {line}\n" for line in results_of(folder)["verdict"]))
        text = (conf_folder() / "task" / f"{name}.yaml").read_text("utf-8")
        place(page, "file", f"```yaml\n{text}```\n")


SECTIONS: dict[str, Callable[[], Rows]] = {
    "main": _main_job,
    "laboratory": functools.partial(_jobs, _LABORATORY, again=True),
    "homodyne": functools.partial(_jobs, _HOMODYNE),
    "detection": functools.partial(_jobs, _DETECTION),
    "devices": devices.table,
    "small": _small_steps,
    "shipped": _shipped,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.results", description=__doc__)
    parts = [*SECTIONS, "gallery"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    for name in parser.parse_args().only:
        if name in SECTIONS:
            place(DOCS / "results.md", name, markdown(SECTIONS[name]()))
        else:
            gallery()


if __name__ == "__main__":
    main()
