"""`dbctrl distil`: small recurrent students of any policy, with their score against their cost."""

import argparse
import json
import shlex
from pathlib import Path

from dbctrl.atomic import write_atomically
from dbctrl.errors import InputError
from dbctrl.formatting import printable


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "dbctrl distil",
        description="Turn a policy into small recurrent ones, which can be exported as C.",
    )
    add = parser.add_argument
    add("policy", metavar="POLICY", help="a shipped name, a run folder or a policy file")
    add("--budget", type=int, required=True, metavar="N", help="the most multiply-adds in a step")
    add(
        "--out",
        type=Path,
        default="distilled",
        metavar="FOLDER",
        help="default: distilled; or a .safetensors file, for the best student",
    )
    add("--sizes", type=int, default=3, metavar="N", help="students, for N, N/3, ...; default: 3")
    add("--effort", type=float, default=1.0, metavar="X", help="scales the steps of training")
    add("--trajectories", type=int, default=2000, metavar="N", help="for the scores")
    add("--seed", type=int, default=0, metavar="N", help="fixes the first weights and all noise")
    add("--force", action="store_true", help="replace an earlier distillation")
    add("--trust", action="store_true", help="import the class that the policy file names")
    arguments = parser.parse_args(argv)
    out = arguments.out.expanduser()
    single = out.suffix.lower() == ".safetensors"
    folder, prefix = (out.parent, f"{out.stem}_") if single else (out, "")
    best = out if single else out / "policy.safetensors"
    table, plot = (folder / f"{prefix}score_against_cost.{kind}" for kind in ("json", "png"))
    _require_room(best, table, arguments.force)

    from dbctrl.deploy.distillation import distil
    from dbctrl.storage.policy_file import load_policy, save_policy
    from dbctrl.storage.results import FIGURES

    teacher = load_policy(arguments.policy, trust=arguments.trust)
    options = {
        name: getattr(arguments, name) for name in ("sizes", "effort", "trajectories", "seed")
    }
    found = distil(teacher, arguments.budget, **options)
    print(found.table())
    command = shlex.join(["dbctrl", "distil", *argv])
    keys = [figure + ending for ending in ("", "_error") for figure in FIGURES]
    rows = []
    for student in found.students:
        notes = {**getattr(student.policy, "provenance", {}), "command": command}
        file = folder / f"{prefix}{student.hidden}_units.safetensors"
        for path in (file, *[best] * (student is found.best)):
            save_policy(path, student.policy, found.task, notes)
        sizes = {
            "file": file.name,
            "hidden": student.hidden,
            "multiply_adds": student.multiply_adds,
        }
        rows.append(sizes | {key: getattr(student.score, key) for key in keys})
    level = {key: getattr(found.teacher, key) for key in keys}
    write_atomically(table, json.dumps({"teacher": level, "students": rows}, indent=1) + "\n")
    write_atomically(plot, found.plot())
    print(f"\nScored on the same {arguments.trajectories:,} fresh trajectories.")
    print(printable(f"Wrote the best student to {best}, the others beside it, and {plot}"))
    print(printable(f"Next: dbctrl export {shlex.quote(str(out))} --out policy.c"))


def _require_room(best: Path, table: Path, force: bool) -> None:
    """Refuse now what would otherwise fail, or destroy a trained policy, after the training."""
    nearest = next(folder for folder in best.absolute().parents if folder.exists())
    if not nearest.is_dir() or best.is_dir():
        raise InputError(
            f"{best if best.is_dir() else nearest} is in the way; choose another --out"
        )
    if best.exists() and not table.exists():
        raise InputError(f"{best} exists, and is no distilled policy; choose another --out")
    if table.exists() and not force:
        raise InputError(f"{table} exists; choose another --out, or add --force to replace it")
    write_atomically(nearest / f".{table.name}.probe", "").unlink()
