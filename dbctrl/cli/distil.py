"""`dbctrl distil`: small recurrent students of any policy, with their score against their cost."""

import argparse
import contextlib
import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from dbctrl.atomic import write_atomically
from dbctrl.errors import InputError, warn
from dbctrl.formatting import printable
from dbctrl.locks import reserved_files, reserved_folder

if TYPE_CHECKING:
    from dbctrl.deploy.distillation import Distillation, Student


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
    files = _Files(out if single else out / "policy.safetensors", folder, prefix)
    with (
        contextlib.nullcontext() if single else reserved_folder(out, "--out"),
        reserved_files(files.best, files.table, files.plot, option="--out"),
    ):
        if files.best.exists() and not files.table.exists():
            raise InputError(
                f"{files.best} exists, and is no distilled policy; choose another --out"
            )
        if files.table.exists() and not arguments.force:
            raise InputError(
                f"{files.table} exists; choose another --out, or add --force to replace it"
            )
        _distil(arguments, files, shlex.join(["dbctrl", "distil", *argv]))
    print(f"\nScored on the same {arguments.trajectories:,} fresh trajectories.")
    print(
        printable(f"Wrote the best student to {files.best}, the others beside it, and {files.plot}")
    )
    print(printable(f"Next: dbctrl export {shlex.quote(str(out))} --out policy.c"))


def _distil(arguments: argparse.Namespace, files: "_Files", command: str) -> None:
    from dbctrl.deploy.distillation import distil
    from dbctrl.storage.policy_file import load_policy

    def keep(found: "Distillation") -> None:
        try:
            files.write(found, command)
        except OSError as error:
            warn(f"cannot keep the students ({error}); distilling goes on, so make room")

    teacher = load_policy(arguments.policy, trust=arguments.trust)
    options = {
        name: getattr(arguments, name) for name in ("sizes", "effort", "trajectories", "seed")
    }
    found = distil(teacher, arguments.budget, on_student=keep, **options)
    print(found.table(), flush=True)
    if files.students < len(found.students):
        files.write(found, command)


class _Files:
    """What a distillation writes. `students` counts those that are on disk."""

    def __init__(self, best: Path, folder: Path, prefix: str) -> None:
        self.best, self.folder, self.prefix, self.students = best, folder, prefix, 0
        self.table, self.plot = (
            folder / f"{prefix}score_against_cost.{kind}" for kind in ("json", "png")
        )

    def write(self, found: "Distillation", command: str) -> None:
        from dbctrl.storage.policy_file import save_policy
        from dbctrl.storage.results import FIGURES

        def save(path: Path, student: "Student") -> str:
            notes = {**getattr(student.policy, "provenance", {}), "command": command}
            return save_policy(path, student.policy, found.task, notes).name

        keys = [figure + ending for ending in ("", "_error") for figure in FIGURES]
        rows = [
            {
                "file": save(self.folder / f"{self.prefix}{each.hidden}_units.safetensors", each),
                "hidden": each.hidden,
                "multiply_adds": each.multiply_adds,
                **{key: getattr(each.score, key) for key in keys},
            }
            for each in found.students
        ]
        level = {key: getattr(found.teacher, key) for key in keys}
        text = json.dumps({"teacher": level, "students": rows}, indent=1) + "\n"
        write_atomically(self.table, text)  # first, since it marks `best` as one to replace
        save(self.best, found.best)
        write_atomically(self.plot, found.plot())
        self.students = len(rows)
